"""The table "history", which has each run's last steps and the other things that happened to it.

A run has ``KEPT_STEPS`` slots there. Each record goes into the slot of its number modulo that
bound, so it replaces the oldest one and nothing ever has to be deleted.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import chain

from .._store import KEPT_STEPS, StepRecord
from .backend import Transaction, marks, rows_in_groups, to_bytes, to_text
from .runs import RunRow

_COLUMNS = ("number", "started", "ended", "attempt", "node", "child", "error", "kind", "step")


def add(
    tx: Transaction, run: RunRow, records: Sequence[StepRecord], steps: int | None = None
) -> int:
    """Returns the new value of the row's ``last_history``, which the caller has to write.

    ``steps`` is the count of steps in the save that brings these records, if a save does.
    """
    records = records[-KEPT_STEPS:]
    rows = []
    for number, record in enumerate(records, run.last_history + 1):
        slot = number % KEPT_STEPS
        node = to_bytes(record.node)
        error = None if record.error is None else to_bytes(record.error)
        kind = None if record.kind == "step" else record.kind  # As in the rows of format 2.
        step = steps if record.kind == "step" else None
        when = (number, record.started, record.ended)
        rows.append((run.id, slot, *when, record.attempt, node, record.child, error, kind, step))
    for group in rows_in_groups(rows):
        tx.do(_insertion(len(group)), *chain.from_iterable(group))
    return run.last_history + len(records)


@functools.cache
def _insertion(row_count: int) -> str:
    row = f"({marks(2 + len(_COLUMNS))})"
    replacements = ", ".join(f"{name} = excluded.{name}" for name in _COLUMNS)
    return (
        f"INSERT INTO history (run, slot, {', '.join(_COLUMNS)}) VALUES {marks(row_count, row)} "
        f"ON CONFLICT (run, slot) DO UPDATE SET {replacements}"
    )


def of_run(tx: Transaction, run: RunRow) -> list[StepRecord]:
    """The run's records, oldest first."""
    rows = tx.rows(
        "SELECT node, child, started, ended, attempt, error, kind, step FROM history "
        "WHERE run = ? ORDER BY number",
        run.id,
    )
    records = []
    for node, child, started, ended, attempt, error, kind, step in rows:
        text = None if error is None else to_text(error)
        fields = (to_text(node), child, started, ended, attempt, text)
        records.append(StepRecord(*fields, kind=kind or "step", step=step))
    return records
