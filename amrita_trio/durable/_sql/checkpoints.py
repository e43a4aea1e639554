"""The earlier saves that a run keeps for ``fork``, in "checkpoints" and "checkpoint_parts".

Theory of operation
-------------------
A *checkpoint* is the first save with a given count of steps, and so the run as that step left it.
Later saves with the same count, such as a parking, a failure or an edit, make none. Children may
share a save, so the counts have gaps, and a run numbers its checkpoints 1, 2, 3 and so on. Its row
has the newest number, and how many it keeps.

A checkpoint has its own copy of the short document, but none of the parts. Those are copied only
when they change: before a part is first written after checkpoint k, what it holds goes into
"checkpoint_parts" under k. A part that is new gets a row with no body.

So a part as it was at checkpoint k is its copy with the lowest number from k on. If there is no
such copy, the part has not changed since. No checkpoint needs a copy with a lower number than its
own, so dropping the oldest is one range in each table.

The database makes the copies, so a step sends no part twice, and it asks no question, which would
cost PostgreSQL a round trip. The checksums are copied along, and are checked as in ``documents``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._handle import Change, Stored
from . import documents, runs
from .backend import Transaction, marks, to_bytes
from .runs import RunRow

# What the row of a run has if it keeps no checkpoints.
TURNED_OFF: Mapping[str, int] = {"checkpoints": 0, "last_checkpoint": 0}


def columns_for(run: RunRow, change: Change) -> dict[str, int]:
    """Which of the run's two columns this save changes. ``update`` has to follow the save."""
    limit = run.checkpoints if change.checkpoints is None else change.checkpoints
    if limit == 0:
        return dict(TURNED_OFF) if run.checkpoints else {}
    columns = {}
    if limit != run.checkpoints:
        columns["checkpoints"] = limit
    is_the_beginning = change.steps == 0 and run.last_checkpoint == 0
    if change.steps > run.steps or is_the_beginning:
        columns["last_checkpoint"] = run.last_checkpoint + 1
    return columns


def update(tx: Transaction, run: RunRow, columns: Mapping[str, int]) -> None:
    """Add and drop checkpoints, to match the ``columns`` that have just been written to ``run``."""
    limit = columns.get("checkpoints", run.checkpoints)
    last = columns.get("last_checkpoint", run.last_checkpoint)
    if last > run.last_checkpoint:
        _add(tx, run)
    _drop_up_to(tx, run, last - limit if limit else run.last_checkpoint)


def _drop_up_to(tx: Transaction, run: RunRow, number: int) -> None:
    # Without a lower bound, PostgreSQL would pass all the rows that it has yet to vacuum.
    oldest = max(run.last_checkpoint - run.checkpoints + 1, 1)
    if number >= oldest:
        for table in ("checkpoints", "checkpoint_parts"):
            sql = f"DELETE FROM {table} WHERE run = ? AND number BETWEEN ? AND ?"
            tx.do(sql, run.id, oldest, number)


def preserve_parts(tx: Transaction, run: RunRow, names: Sequence[str]) -> None:
    """Call this before writing one group of parts, if the run has a checkpoint."""
    keys = [to_bytes(name) for name in names]
    is_changed, parameters = runs.one_of("key", keys)
    # SQLite needs a WHERE to tell the ON of the conflict from that of the join.
    tx.do(
        "INSERT INTO checkpoint_parts (run, number, key, checksum, body) "
        f"SELECT ?, ?, column1, checksum, body FROM (VALUES {marks(len(keys), '(?)')}) AS changed "
        f"LEFT JOIN parts ON run = ? AND key = column1 AND {is_changed} "
        "WHERE TRUE ON CONFLICT DO NOTHING",
        *(run.id, run.last_checkpoint, *keys, run.id, *parameters),
    )


def _add(tx: Transaction, run: RunRow) -> None:
    """Keep the save that has just been written."""
    columns = "steps, shape, parts_checksum, checksum, document"
    tx.do(
        f"INSERT INTO checkpoints (run, number, {columns}) "
        f"SELECT id, last_checkpoint, {columns} FROM runs WHERE id = ?",
        run.id,
    )


def kept_steps(tx: Transaction, run: RunRow) -> list[int]:
    """The count of steps of each checkpoint, oldest first."""
    rows = tx.rows("SELECT steps FROM checkpoints WHERE run = ? ORDER BY number", run.id)
    return [steps for (steps,) in rows]


def read(tx: Transaction, run: RunRow, steps: int) -> tuple[Stored, str | None]:
    """The kept save with so many steps, and the digest of its graph if it had begun."""
    [(number, shape, parts_checksum, checksum, document)] = tx.rows(
        "SELECT number, shape, parts_checksum, checksum, document FROM checkpoints "
        "WHERE run = ? AND steps = ?",
        *(run.id, steps),
    )
    copies = tx.rows(
        "SELECT key, checksum, body FROM checkpoint_parts WHERE run = ? AND (number, key) IN "
        "(SELECT min(number), key FROM checkpoint_parts WHERE run = ? AND number >= ? "
        "GROUP BY key)",
        *(run.id, run.id, number),
    )
    rows_by_key = {row[0]: row for row in (*documents.part_rows(tx, run), *copies)}
    rows = [(key, total, body) for key, total, body in rows_by_key.values() if body is not None]

    run_then = runs.evolved(run, {"steps": steps, "parts_checksum": parts_checksum})
    text = documents.checked_document(tx, run_then, checksum, document)
    parts = documents.checked_whole(tx, run_then, rows)
    return Stored("running", steps, text, parts, waits=(), workflow=run.workflow), shape
