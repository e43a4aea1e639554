"""What an operator reads: the ``RunInfo`` of one run or of many."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import attrs

from ...types import Wait
from .._store import Failure, Status
from . import runs
from .backend import Transaction, in_groups, marks
from .runs import PLACEHOLDER, SELECT_RUNS, Run
from .workers import Obstacles


@attrs.frozen
class RunInfo:
    """A stored run. Times are in seconds since the epoch, and ``state`` is plain data.

    ``waits`` are its open waits, oldest first. ``due`` is when a "waiting" run has reason to go on,
    if it has any. ``signals`` counts those that it has been sent and has not taken. ``owner``
    names the process that has its lease, and ``crashes`` counts those that lost it in a row.
    ``blocked`` says why a run that should be going on is not.
    """

    run_id: str
    status: Status
    steps: int
    updated: float
    state: Any = None
    waits: tuple[Wait, ...] = attrs.field(default=(), kw_only=True)
    due: float | None = attrs.field(default=None, kw_only=True)
    signals: int = attrs.field(default=0, kw_only=True)
    workflow: str | None = attrs.field(default=None, kw_only=True)
    created: float = attrs.field(default=0.0, kw_only=True, eq=False)
    owner: str | None = attrs.field(default=None, kw_only=True)
    crashes: int = attrs.field(default=0, kw_only=True)
    cancel_requested: bool = attrs.field(default=False, kw_only=True)
    failure: Failure | None = attrs.field(default=None, kw_only=True)
    # It depends on the workers of the moment, so it does not make two records of a run differ.
    blocked: str | None = attrs.field(default=None, kw_only=True, eq=False)


def inspect(tx: Transaction, run_id: str) -> RunInfo | None:
    run = runs.find(tx, run_id)
    if run is None:
        return None
    return _info(run, runs.state_of(tx, run), runs.waits_of(tx, run), Obstacles(tx))


def listing(
    status: str | None, workflow: str | None, after: str | None, limit: int, tx: Transaction
) -> list[RunInfo]:
    tests = {"status = ?": status, "workflow = ?": workflow, "run_id > ?": after}
    given = {test: value for test, value in tests.items() if value is not None}
    given["status <> ?"] = PLACEHOLDER
    sql = f"{SELECT_RUNS} WHERE {' AND '.join(given)} ORDER BY run_id LIMIT ?"
    found = [Run(*row) for row in tx.rows(sql, *given.values(), limit)]
    waits = defaultdict(list)
    for group in in_groups(run.id for run in found if run.last_wait):
        sql = f"SELECT run, id, name, deadline FROM waits WHERE run IN ({marks(len(group))})"
        for number, *wait in tx.rows(f"{sql} ORDER BY number", *group):
            waits[number].append(runs.wait_from(*wait))
    obstacles = Obstacles(tx)
    return [_info(run, None, waits.get(run.id, ()), obstacles) for run in found]


def _info(run: Run, state: Any, waits: Sequence[Wait], obstacles: Obstacles) -> RunInfo:
    if run.lease_until is not None:
        due = None  # The column holds the end of the lease.
    elif run.due is None:
        due = run.next_try
    else:
        due = run.due
    return RunInfo(
        *(run.run_id, run.status, run.steps, run.updated, state),
        waits=tuple(waits),
        due=due,
        signals=run.inbox,
        workflow=run.workflow,
        created=run.created,
        owner=None if run.lease_until is None else run.owner,
        crashes=run.crashes,
        cancel_requested=run.cancel_requested is not None,
        failure=runs.failure_of(run),
        blocked=obstacles.of(run),
    )
