"""How a claim on a run can end, and what each ending writes to the run's row.

``RULES`` is the whole policy. Whoever ends a claim only says which ``ClaimEnding`` it was, and
``columns_after`` turns that into the row's new values. So all that is known about a run that is in
trouble is in its row, where every worker and every operator can see it.

An ending that *counts* adds one to the row's ``stalls``. Saving a step or parking sets that back to
zero. A worker that claims a run with ``max_crashes`` stalls sets it aside and does not run it.

If a pause has been requested, every ending that would let the run go on suspends it instead.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping

import attrs

from .._handle import PAUSABLE
from .._store import FINAL, Failure, Status, failure_as_json
from .runs import RunRow

_FIRST_BACK_OFF_SECONDS = 0.5
_LONGEST_BACK_OFF_SECONDS = 60.0


class ClaimEnding(enum.Enum):
    """Why a claim has ended. ``RULES`` says what follows from each."""

    FINISHED = enum.auto()
    CANCELLED = enum.auto()
    FAILED = enum.auto()
    SUSPENDED = enum.auto()
    PARKED = enum.auto()
    HANDED_BACK = enum.auto()  # The worker is stopping.
    LEFT = enum.auto()  # The caller of ``claim`` or ``run_durable`` has left the block.
    SAVE_FAILED = enum.auto()
    LEASE_LOST = enum.auto()  # The owner could not renew its lease, and has cancelled the run.
    OWNER_DIED = enum.auto()  # The lease has run out. The next owner writes this ending.
    CANNOT_LOAD = enum.auto()


class NextDue(enum.Enum):
    """When the run is next due."""

    NEVER = enum.auto()
    AT_ONCE = enum.auto()
    AS_SAVED = enum.auto()  # When the status of its last save says, or a cancellation is pending.
    AFTER_BACK_OFF = enum.auto()
    # After a back-off, and in the queue of refused runs, which workers serve one run at a time.
    AFTER_BACK_OFF_ASIDE = enum.auto()


@attrs.frozen
class EndingRule:
    """What one ending does to the run's row."""

    status: Status | None  # None keeps the status of the last save.
    due: NextDue
    counts: bool = False  # Whether it adds one to ``stalls``.
    is_crash: bool = False  # Whether the run may be what ended its owner. See ``queues.py``.


RULES = {
    ClaimEnding.FINISHED: EndingRule("finished", NextDue.NEVER),
    ClaimEnding.CANCELLED: EndingRule("cancelled", NextDue.NEVER),
    ClaimEnding.FAILED: EndingRule("failed", NextDue.AS_SAVED),
    ClaimEnding.SUSPENDED: EndingRule("suspended", NextDue.AS_SAVED),
    ClaimEnding.PARKED: EndingRule("waiting", NextDue.AS_SAVED),
    ClaimEnding.HANDED_BACK: EndingRule("pending", NextDue.AT_ONCE),
    ClaimEnding.LEFT: EndingRule(None, NextDue.AS_SAVED),
    ClaimEnding.SAVE_FAILED: EndingRule(None, NextDue.AFTER_BACK_OFF, counts=True),
    ClaimEnding.LEASE_LOST: EndingRule(None, NextDue.AFTER_BACK_OFF, counts=True, is_crash=True),
    # Waiting for the lease to run out has been its back-off.
    ClaimEnding.OWNER_DIED: EndingRule(None, NextDue.AT_ONCE, counts=True, is_crash=True),
    # This does not count. No step has been repeated, and a worker with other code may load the run.
    ClaimEnding.CANNOT_LOAD: EndingRule(None, NextDue.AFTER_BACK_OFF_ASIDE),
}

# What a run's row holds once nothing is wrong with it.
UNTROUBLED: Mapping[str, object] = {"stalls": 0, "crashes": 0, "refusals": 0, "setback": None}


@attrs.frozen
class ClaimEnd:
    """How one claim has ended. ``cause`` says what went wrong, if it made no progress."""

    ending: ClaimEnding
    cause: str | None = None


LEFT = ClaimEnd(ClaimEnding.LEFT)


def ending_with(status: Status) -> ClaimEnd:
    """How a claim ends whose last save has this status."""
    for ending, rule in RULES.items():
        if rule.status == status:
            return ClaimEnd(ending)
    return LEFT


def columns_after(
    run: RunRow, end: ClaimEnd, now: float, saved_due: float | None = None
) -> dict[str, object]:
    """The values to write to the run's row. They give up the lease, and move the fence on.

    ``saved_due`` is when the run has reason to go on, if its last save has left it "waiting".
    """
    rule = RULES[end.ending]
    status = rule.status or run.status
    stalls = run.stalls + rule.counts
    columns: dict[str, object] = {
        "status": status,
        "owner": None,
        "lease_until": None,
        "fence": run.fence + 1,
        "stalls": stalls,
        "crashes": run.crashes + rule.is_crash,
        "setback": end.cause,
    }
    match rule.due:
        case NextDue.NEVER:
            columns["due"] = None
        case NextDue.AT_ONCE:
            columns["due"] = now
        case NextDue.AS_SAVED:
            columns["due"] = _due_as_saved(run, status, now, saved_due)
        case NextDue.AFTER_BACK_OFF:
            columns["due"] = now + _back_off(stalls)
        case NextDue.AFTER_BACK_OFF_ASIDE:
            columns["due"] = None
            columns["refusals"] = run.refusals + 1
            columns["next_try"] = now + _back_off(run.refusals + 1)
            if run.refusals == 0:
                columns["refused_since"] = now
    if end.cause is not None and run.cancel_requested is not None:
        # Whoever has cancelled the run is looking at it, and expects it to end.
        held_up = Failure(None, f"its cancellation is held up: {end.cause}", "")
        columns["failure"] = failure_as_json(held_up)
    return columns | columns_for_any_pause(run, status)


def columns_for_any_pause(run: RunRow, status: Status) -> dict[str, object]:
    """The values that settle a request to pause, for a run that has halted with this status."""
    if run.pause_requested is None:
        return {}
    if status not in PAUSABLE or run.cancel_requested is not None:
        return {"pause_requested": None}
    return {"pause_requested": None, "status": "suspended", "due": None, "next_try": None}


def _due_as_saved(run: RunRow, status: Status, now: float, saved_due: float | None) -> float | None:
    if status in FINAL:
        return None
    if status in ("pending", "running") or run.cancel_requested is not None:
        return now
    if status == "waiting":
        return saved_due
    return None


def _back_off(count: int) -> float:
    """The seconds to wait after so many claims in a row have got nowhere."""
    doublings = min(count - 1, 30)  # Without a bound, the power would overflow in the end.
    return min(_FIRST_BACK_OFF_SECONDS * 2.0**doublings, _LONGEST_BACK_OFF_SECONDS)
