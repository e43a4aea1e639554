"""The table "waits", which lists each run's open waits for those who cannot read its document.

The column "expect" has the ``schema`` of a WAIT that expects a type, as JSON.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

from ...types import Wait
from . import runs
from .backend import Transaction, in_groups, marks, rows_in_groups, to_bytes, to_text
from .runs import RunRow


def add(tx: Transaction, run: RunRow, opened: Sequence[Wait]) -> int:
    """Returns the new value of the row's ``last_wait``, which the caller has to write.

    A wait that is open already keeps its number, and gets all else anew.
    """
    # PostgreSQL refuses a statement that would write the same row twice.
    latest = {wait.id: wait for wait in opened}
    rows = []
    for number, wait in enumerate(latest.values(), run.last_wait + 1):
        name = None if wait.name is None else to_bytes(wait.name)
        expect = None if wait.schema is None else json.dumps(wait.schema).encode()
        rows.append((run.id, to_bytes(wait.id), number, name, wait.deadline, expect))
    for group in rows_in_groups(rows):
        tx.do(
            "INSERT INTO waits (run, id, number, name, deadline, expect) "
            f"VALUES {marks(len(group), '(?, ?, ?, ?, ?, ?)')} ON CONFLICT (run, id) "
            "DO UPDATE SET name = excluded.name, deadline = excluded.deadline, "
            "expect = excluded.expect",
            *chain.from_iterable(group),
        )
    return run.last_wait + len(opened)


def remove(tx: Transaction, run: RunRow, wait_ids: Sequence[str]) -> None:
    runs.delete_from(tx, "waits", run, "id", [to_bytes(wait_id) for wait_id in wait_ids])


def remove_all(tx: Transaction, run: RunRow) -> None:
    tx.do("DELETE FROM waits WHERE run = ?", run.id)


def of_run(tx: Transaction, run: RunRow) -> list[Wait]:
    """The run's open waits, oldest first."""
    if not run.last_wait:
        return []
    sql = "SELECT id, name, deadline, expect FROM waits WHERE run = ? ORDER BY number"
    return [_wait_from(*row) for row in tx.rows(sql, run.id)]


def of_runs(tx: Transaction, found: Iterable[RunRow]) -> dict[int, list[Wait]]:
    """As ``of_run``, by the id of each run's row. A run that has no waits is left out."""
    waits = defaultdict(list)
    for group in in_groups(run.id for run in found if run.last_wait):
        rows = tx.rows(
            "SELECT run, id, name, deadline, expect FROM waits "
            f"WHERE run IN ({marks(len(group))}) ORDER BY number",
            *group,
        )
        for row_id, *row in rows:
            waits[row_id].append(_wait_from(*row))
    return dict(waits)


def _wait_from(
    wait_id: bytes, name: bytes | None, deadline: float | None, expect: bytes | None
) -> Wait:
    name_text = None if name is None else to_text(name)
    if expect is None:
        return Wait(to_text(wait_id), name_text, deadline)
    schema = json.loads(expect)
    return Wait(to_text(wait_id), name_text, deadline, expect=schema["title"], schema=schema)
