"""The table "output", which has what each run has yielded, in order.

Only the run's owner appends items, under its lease, so a run's events are numbered without gaps.
A step is *open* from its first item until its end is saved or it is retracted. The run's row has
all that writers and readers need to know, so that appending asks the database nothing:

    last_output      The number of the last event.
    open_output      JSON: the name of each open step, with the number of its first item.
    settled_output   No event up to this number belongs to an open step.
    dropped_output   The events up to this number have been dropped, to stay within the bounds.
    output_bytes     The size of all events so far, the dropped ones too.

An owner that dies cannot retract its open steps. So whoever ends or takes over its lease does that
for it, in the same transaction. Nothing that a later owner appends can come before the retraction.

A retraction also marks the rows of its items as "withdrawn". A reader of committed items can then
pass over them without looking ahead for the retraction.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from .._handle import NewEvent, OutputChange
from .._output import KEPT_BYTES, EventKind
from .backend import Transaction, damaged, in_groups, marks, rows_in_groups, to_bytes, to_text
from .runs import RunRow


class StoredEvent(NamedTuple):
    offset: int
    kind: EventKind
    step: str
    payload: bytes


# Writing. Each function returns columns of the run's row, which the caller has to write.


def append(tx: Transaction, run: RunRow, change: OutputChange) -> dict[str, object]:
    last, size = _insert(tx, run, change.events)
    dropped = _drop_oldest(tx, run, last - change.kept, size - KEPT_BYTES)
    return _columns(last, size, change.open_steps) | {"dropped_output": dropped}


def retract_open_steps(tx: Transaction, run: RunRow) -> dict[str, object]:
    """Call this when a claim ends. The steps that are still open will be repeated, if at all."""
    retractions = [NewEvent("retracted", step) for step in _open_steps_of(run)]
    if not retractions:
        return {}
    last, size = _insert(tx, run, retractions)
    return _columns(last, size, {})


def _open_steps_of(run: RunRow) -> dict[str, int]:
    return {} if run.open_output is None else json.loads(run.open_output)


def _columns(last: int, size: int, open_steps: Mapping[str, int]) -> dict[str, object]:
    return {
        "last_output": last,
        "output_bytes": size,
        "settled_output": min(open_steps.values(), default=last + 1) - 1,
        "open_output": json.dumps(open_steps) if open_steps else None,
    }


def _insert(tx: Transaction, run: RunRow, events: Sequence[NewEvent]) -> tuple[int, int]:
    """Returns the new values of ``last_output`` and ``output_bytes``."""
    number = run.last_output
    size = run.output_bytes
    rows = []
    for event in events:
        number += 1
        step = to_bytes(event.step)
        value = to_bytes(event.payload)
        rows.append((run.id, number, size, event.kind, step, value))
        size += len(step) + len(value)
    for group in rows_in_groups(rows):
        tx.do(
            "INSERT INTO output (run, number, bytes_before, kind, step, value) "
            f"VALUES {marks(len(group), f'({marks(6)})')}",
            *chain.from_iterable(group),
        )
    retracted = (to_bytes(event.step) for event in events if event.kind == "retracted")
    for steps in in_groups(retracted):
        tx.do(
            "UPDATE output SET kind = 'withdrawn' "
            f"WHERE run = ? AND number > ? AND kind = 'item' AND step IN ({marks(len(steps))})",
            *(run.id, run.settled_output, *steps),
        )
    return number, size


def _drop_oldest(tx: Transaction, run: RunRow, excess_events: int, excess_bytes: int) -> int:
    """Drop at least so many of all the run's events and bytes. Returns ``dropped_output``."""
    dropped = max(run.dropped_output, excess_events)
    if excess_bytes > 0:
        [(first_kept,)] = tx.rows(
            "SELECT number FROM output WHERE run = ? AND number > ? AND bytes_before >= ? "
            "ORDER BY number LIMIT 1",
            *(run.id, dropped, excess_bytes),
        )
        dropped = first_kept - 1
    if dropped > run.dropped_output:
        sql = "DELETE FROM output WHERE run = ? AND number > ? AND number <= ?"
        tx.do(sql, run.id, run.dropped_output, dropped)
    return dropped


# Reading


def read(
    tx: Transaction, run: RunRow, after: int, until: int, committed: bool
) -> list[StoredEvent]:
    """The events whose number is above ``after`` and at most ``until``, all of which must exist."""
    rows = tx.rows(
        "SELECT number, kind, step, value FROM output "
        "WHERE run = ? AND number > ? AND number <= ? ORDER BY number",
        *(run.id, after, until),
    )
    if len(rows) != until - after:
        raise damaged(tx, run.run_id)
    events = []
    for number, stored_kind, step, value in rows:
        if committed and stored_kind != "item":
            continue
        kind: EventKind = "retracted" if stored_kind == "retracted" else "item"
        events.append(StoredEvent(number, kind, to_text(step), value))
    return events
