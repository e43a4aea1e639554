"""The column "in_flight" of a run's row, which has the steps that its owner is running.

Each save names the steps that are running or that begin when it is done, so an ordinary step costs
no further write. An owner's last save names none. So if a claim ends and the column still has
steps, those attempts were killed, and the history is told.
"""

from __future__ import annotations

import json
from collections.abc import Sequence

from .._handle import StepInFlight
from .._store import StepRecord
from . import history
from .backend import Transaction
from .runs import RunRow


def of_run(run: RunRow) -> tuple[StepInFlight, ...]:
    if run.in_flight is None:
        return ()
    return tuple(StepInFlight(*fields) for fields in json.loads(run.in_flight))


def as_column(steps: Sequence[StepInFlight]) -> str | None:
    if not steps:
        return None
    return json.dumps([(step.node, step.child, step.since) for step in steps])


def record_as_killed(tx: Transaction, run: RunRow, cause: str) -> dict[str, object]:
    """Returns columns of the run's row, which the caller has to write."""
    if run.in_flight is None:
        return {}
    now = tx.now()
    records = [
        StepRecord(step.node, step.child, step.since, now, None, cause, kind="killed")
        for step in of_run(run)
    ]
    return {"in_flight": None, "last_history": history.add(tx, run, records)}
