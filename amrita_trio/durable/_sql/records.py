"""What an operator reads: the ``RunInfo`` of one run or of many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from ...types import Wait
from .._handle import StepInFlight
from .._store import Failure, Status
from . import in_flight, runs, saves, waits
from .backend import Transaction
from .runs import RunRow
from .workers import BlockedRuns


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
    # This depends on the workers of the moment, so it is left out when records are compared.
    blocked: str | None = attrs.field(default=None, kw_only=True, eq=False)
    in_flight: tuple[StepInFlight, ...] = attrs.field(default=(), kw_only=True, eq=False)
    pause_requested: bool = attrs.field(default=False, kw_only=True)


def inspect(tx: Transaction, run_id: str) -> RunInfo | None:
    run = runs.find(tx, run_id)
    if run is None:
        return None
    return _info(run, saves.state_of(tx, run), waits.of_run(tx, run), BlockedRuns(tx))


def listing(tx: Transaction, found: Sequence[RunRow]) -> list[RunInfo]:
    """The records of one page of runs, without their state."""
    open_waits = waits.of_runs(tx, found)
    blocked = BlockedRuns(tx)
    return [_info(run, None, open_waits.get(run.id, ()), blocked) for run in found]


def _info(run: RunRow, state: Any, open_waits: Sequence[Wait], blocked: BlockedRuns) -> RunInfo:
    if run.lease_until is not None:
        owner = run.owner
        due = None  # The column holds the end of the lease.
    else:
        owner = None  # The row may name the holder of a ``LockLease``, which may be long gone.
        due = run.next_try if run.due is None else run.due
    return RunInfo(
        run_id=run.run_id,
        status=run.status,
        steps=run.steps,
        updated=run.updated,
        state=state,
        waits=tuple(open_waits),
        due=due,
        signals=run.inbox,
        workflow=run.workflow,
        created=run.created,
        owner=owner,
        crashes=run.crashes,
        cancel_requested=run.cancel_requested is not None,
        failure=runs.failure_of(run),
        blocked=blocked.reason_for(run),
        in_flight=in_flight.of_run(run),
        pause_requested=run.pause_requested is not None,
    )
