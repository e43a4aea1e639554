"""Writing a ``Change`` to all the tables that it touches, and reading the last save back.

Nothing here asks who owns the run. The caller has done so, in the same transaction.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...exceptions import SnapshotError
from .._claim.document import RunDocument
from .._handle import Change, Repair, Stored, all_parts, fields_of
from .._state.keeper import plain_state
from .._store import ENDED, FINAL, StoreError, failure_as_json
from . import checkpoints, documents, history, runs, signals, waits
from .backend import Transaction, damaged, in_groups, marks, to_bytes
from .runs import RunRow

_FORMATS_WITH_PARTS = (2, 3)


def write(
    tx: Transaction, run: RunRow, change: Change, now: float, more: Mapping[str, object]
) -> None:
    """Save the change. ``more`` has further columns for the same update of the run's row."""
    columns = _changed_columns(run, change, now, more)
    if change.opened:
        columns["last_wait"] = waits.add(tx, run, change.opened)
    if change.closed:
        waits.remove(tx, run, change.closed)
    if change.status in FINAL and (run.last_wait or change.opened):
        waits.remove_all(tx, run)
    if change.undecodable:
        signals.set_aside(tx, run, change.undecodable)
    if change.taken:
        columns["inbox"] = run.inbox - _remove_signals(tx, run, change.taken)
    if change.history:
        columns["last_history"] = history.add(tx, run, change.history, change.steps)
    checkpoint_columns = checkpoints.columns_for(run, change)
    columns.update(checkpoint_columns)
    _write_row_and_parts(tx, run, columns, change.parts)
    if checkpoint_columns:
        checkpoints.update(tx, run, checkpoint_columns)


def replace(
    tx: Transaction,
    run: RunRow,
    document: str,
    parts: Mapping[str, str | None],
    more: Mapping[str, object],
) -> None:
    """Replace the document and these parts of the last save. All else stays, but for ``more``."""
    columns = {**_document_columns(run.steps, document), **more}
    _write_row_and_parts(tx, run, columns, parts)


def _write_row_and_parts(
    tx: Transaction, run: RunRow, columns: Mapping[str, object], parts: Mapping[str, str | None]
) -> None:
    if not parts:
        runs.update(tx, run, columns)
        return
    for group in in_groups(sorted(parts.items())):
        if run.last_checkpoint:
            checkpoints.preserve_parts(tx, run, [name for name, _ in group])
        documents.write_parts(tx, run, group, columns)
        columns = {}  # They have gone along with the first group.


def _document_columns(steps: int, document: str) -> dict[str, object]:
    data = to_bytes(document)
    return {"steps": steps, "checksum": documents.document_checksum(steps, data), "document": data}


def _changed_columns(
    run: RunRow, change: Change, now: float, more: Mapping[str, object]
) -> dict[str, object]:
    columns = _document_columns(change.steps, change.document)
    columns["updated"] = now
    seldom_changed = {
        **more,
        "status": change.status,
        "shape": change.shape or run.shape,
        "failure": None if change.failure is None else failure_as_json(change.failure),
        "traceparent": run.traceparent or change.traceparent,
    }
    # The owner carries a repair out before its first save. If that could not be made, the repair
    # has to stay, or a fork would later go on with the keys of its original.
    only_marks_the_last_save = change.failure is not None and change.shape is None
    if not only_marks_the_last_save:
        seldom_changed["repair"] = None
    else:
        repair = runs.repair_of(run)
        if repair is not None:
            # Its skip or its jump may be what has failed, and would then fail for ever.
            seldom_changed["repair"] = runs.repair_as_json(Repair(repair.new_keys))
    # A statement that names a column rewrites its indexes, even if the value is the same.
    for name, value in seldom_changed.items():
        if value != getattr(run, name):
            columns[name] = value
    if change.status in ENDED:
        columns["ended"] = now
    elif run.status in ENDED:
        columns["ended"] = None
    return columns


def _remove_signals(tx: Transaction, run: RunRow, numbers: Sequence[int]) -> int:
    """Returns how many of them were still there."""
    count = 0
    for group in in_groups(numbers):
        sql = f"DELETE FROM signals WHERE run = ? AND number IN ({marks(len(group))})"
        count += tx.change(sql, run.id, *group)
    return count


def clear(tx: Transaction, run: RunRow) -> RunRow:
    """Remove the parts, waits and shape, before a whole document is saved. Returns the new row.

    The checkpoints go too, since they share those parts.
    """
    if run.shape is None and not (run.parts_checksum or run.last_wait or run.checkpoints):
        return run
    tx.do("DELETE FROM parts WHERE run = ?", run.id)
    waits.remove_all(tx, run)
    columns = {"shape": None, "parts_checksum": 0, "last_wait": 0, **checkpoints.TURNED_OFF}
    runs.update(tx, run, columns)
    checkpoints.update(tx, run, checkpoints.TURNED_OFF)
    return runs.evolved(run, columns)


def read(tx: Transaction, run: RunRow) -> Stored:
    return Stored(
        status=run.status,
        steps=run.steps,
        document=documents.read_document(tx, run),
        parts=documents.read_parts(tx, run),
        waits=waits.of_run(tx, run),
        workflow=run.workflow,
        traceparent=run.traceparent,
        failure=runs.failure_of(run),
        repair=runs.repair_of(run),
        last_output=run.last_output,
    )


def state_of(tx: Transaction, run: RunRow) -> Any:
    """The state as plain data, or None if the document is opaque. This needs no user's class."""
    fields = fields_of(documents.read_document(tx, run))
    if fields is None or "state" not in fields:
        return None
    if fields.get("format") not in _FORMATS_WITH_PARTS:
        return fields["state"]
    parts = documents.read_parts_between(tx, run, *documents.STATE_PARTS)
    try:
        return plain_state(fields["state"], all_parts(fields, parts))
    except (LookupError, TypeError, ValueError, SnapshotError) as error:
        raise damaged(tx, run.run_id) from error


def standing_at(tx: Transaction, run: RunRow) -> str | None:
    """The node at the run's position, if that can be told.

    This leaves the state unread, since loading that may be what the run's workers die of.
    """
    try:
        shape = documents.read_parts_between(tx, run, *documents.SHAPE_PART)
        stored = Stored(run.status, run.steps, documents.read_document(tx, run), shape, ())
        return RunDocument(stored, run.run_id).standing_at()
    except (SnapshotError, StoreError):
        return None
