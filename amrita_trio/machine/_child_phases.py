"""The phases of an instruction's children, and of the group that they form, as tables.

Theory of operation
-------------------
BATCH_RUN, RACE, MAP and a resumable FUN_BLOCK each run a *group* of children within one step of
their parent. Each child is in one phase, and so is the group. ``ChildTable`` keeps these values. It
changes them only by the two tables below, except that a child from a snapshot is added in the phase
that the snapshot shows. The scheduler in ``runtime/_children/`` tells the table what has happened,
and then does what the new phases call for.

A child's phases:

    new         It has not begun.
    ready       It has a position, and the scheduler is to give it a task.
    running     It has a task. That may be waiting for a permit under a MAP's ``limit``.
    idle        It has a task, which waits for a signal or for time to pass.
    parked      It stands in place with no task, and still owes its FINALLYs. It has halted there,
                or a snapshot has put it there.
    suspended   It has halted at a SUSPEND, which the parent has not passed on yet.
    failed      It has raised an error, which the parent has not passed on yet. Its FINALLYs ran.
    held        It has failed under ``on_error="hold"``, so its FINALLYs are still owed.
    unwound     It was stopped or cancelled, or it has failed and its error was passed on. Its
                FINALLYs have had their one chance to run.
    done        It has a result, or was ended on its own and so will never have one.

A group's phases, of which all but "open" and "won" last only until the parent's step ends:

    open        Children start and run. A group is also open between two steps of its parent.
    parking     The children halt in place, because the run is being parked or is to suspend.
    holding     The children halt in place, because one of them is held.
    stopping    The parent was told to stop, so each child stops after its step.
    cancelling  The children are cancelled, by a sibling's error or from outside.
    expired     The children are cancelled by a TIMEOUT around the instruction.
    won         A body has won the RACE, and the others are cancelled.
    cleaning    The parent has left the instruction, and the halted children run their FINALLYs.

So what happens to a child that waits for a signal when its sibling fails? A WAIT in a body makes
the instruction resumable, so the answer is about a resumable child.

- If the instruction collects errors, as a RACE does, the group stays open and the child goes on
  waiting. An error that no CATCH can see, such as ``BreakLoop``, is never collected.
- If the sibling is held, the group goes to "holding". The child parks with its wait still open, and
  runs no FINALLY.
- Otherwise the group goes to "cancelling". The child's task is cancelled, and it becomes "unwound".
  If a Try with a FINALLY is around the wait, that FINALLY runs and the wait is closed. If not, the
  child stays at its wait. Until the parent's step has ended, that wait takes only a signal that
  names its id. Then it opens again, for a later run that goes on with the instruction. But if the
  parent leaves the instruction, as for a CATCH or a FINALLY around it, the wait is closed.
- A wait that is itself inside a FINALLY is shielded from that cancellation. It goes on taking
  signals for up to ``cleanup_timeout`` seconds, and the sibling's error is raised after that.
"""

from __future__ import annotations

from typing import Literal

import attrs

ChildPhase = Literal[
    "new", "ready", "running", "idle", "parked", "suspended", "failed", "held", "unwound", "done"
]
ChildEvent = Literal[
    "start",  # The scheduler has given it a task.
    "go idle",
    "wake",  # Its wait is over.
    "requeue",  # It has no task, and is to get one.
    "finish",
    "park",
    "suspend",
    "fail",
    "hold",
    "unwind",  # A stop or a cancellation has ended its run.
    "start over",  # Its run has only completed a FINALLY that a crash had broken into.
    "pass on",  # The parent has passed its SUSPEND or its error on, or a winner has overruled it.
    "give up",  # The clean-up step is over, so a FINALLY that has not run by now never will.
]

# An event that is not in a phase's row cannot happen, so it is a bug in the scheduler.
CHILD_TRANSITIONS: dict[ChildPhase, dict[ChildEvent, ChildPhase]] = {
    "new": {"start": "running"},
    "ready": {"start": "running", "give up": "unwound"},
    "running": {
        "go idle": "idle",
        "finish": "done",
        "park": "parked",
        "suspend": "suspended",
        "fail": "failed",
        "hold": "held",
        "unwind": "unwound",
        "start over": "ready",
    },
    "idle": {"wake": "running"},
    "parked": {"requeue": "ready", "give up": "unwound"},
    "suspended": {"pass on": "parked", "requeue": "ready", "give up": "unwound"},
    "failed": {"pass on": "unwound", "requeue": "ready"},
    "held": {"pass on": "parked", "requeue": "ready", "give up": "unwound"},
    # An unwound child starts without being "ready" first. Otherwise a step that ended in between
    # would forget that its FINALLYs have run.
    "unwound": {"start": "running"},
    "done": {},
}

HAS_A_TASK: tuple[ChildPhase, ...] = ("running", "idle")
HAS_FAILED: tuple[ChildPhase, ...] = ("failed", "held")
HAS_UNWOUND: tuple[ChildPhase, ...] = ("failed", "unwound")

GroupPhase = Literal[
    "open", "parking", "holding", "stopping", "cancelling", "expired", "won", "cleaning"
]
GroupEvent = Literal["park", "hold", "stop", "cancel", "expire", "win", "clean up", "end step"]

# Several causes can come to end one step, and each is reported as it comes. An event that is not in
# a phase's row is overruled by the cause that the group has already, so it changes nothing.
#
# A body that finishes wins only where the row has "win". After a stop or a cancellation it does,
# since a later run can use its value. After a TIMEOUT or beside a held sibling, the instruction is
# bound to fail, and a win would drop the errors that it has to raise.
GROUP_TRANSITIONS: dict[GroupPhase, dict[GroupEvent, GroupPhase]] = {
    "open": {
        "park": "parking",
        "hold": "holding",
        "stop": "stopping",
        "cancel": "cancelling",
        "expire": "expired",
        "win": "won",
        "clean up": "cleaning",
    },
    "parking": {
        "hold": "holding",
        "stop": "stopping",
        "cancel": "cancelling",
        "expire": "expired",
        "win": "won",
        "end step": "open",
    },
    "holding": {
        "stop": "stopping",
        "cancel": "cancelling",
        "expire": "expired",
        "end step": "open",
    },
    "stopping": {"cancel": "cancelling", "expire": "expired", "win": "won", "end step": "open"},
    "cancelling": {"expire": "expired", "win": "won", "end step": "open"},
    "expired": {"end step": "open"},
    "won": {"clean up": "cleaning"},
    "cleaning": {"end step": "open"},
}


@attrs.frozen
class Allowed:
    """What the children of a group may do in one of its phases."""

    # The scheduler starts further children.
    start: bool
    # The waits of a child that has no task take signals. Once the group is being ended, they
    # would keep a signal from a FINALLY that is waiting for it.
    take_signals: bool
    # A child may SUSPEND. That needs a later run to come back to the instruction.
    suspend: bool


ALLOWED: dict[GroupPhase, Allowed] = {
    "open": Allowed(start=True, take_signals=True, suspend=True),
    "parking": Allowed(start=False, take_signals=True, suspend=True),
    "holding": Allowed(start=False, take_signals=True, suspend=True),
    "stopping": Allowed(start=False, take_signals=False, suspend=True),
    "cancelling": Allowed(start=False, take_signals=False, suspend=True),
    "expired": Allowed(start=False, take_signals=False, suspend=False),
    "won": Allowed(start=False, take_signals=False, suspend=False),
    "cleaning": Allowed(start=False, take_signals=False, suspend=False),
}
