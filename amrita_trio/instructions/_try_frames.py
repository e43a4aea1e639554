"""How a Try runs.

Theory of operation
-------------------
Each part of a Try is a region with a frame of its own. Only one of those frames is open at a time,
and each hands over to the next:

    body -- no error --> THEN ---.
       '--- error -----> CATCH --+--> FINALLY --> on, or on with the exit that was pending
                        (one for each clause that matches part of a group)

The machine unwinds in two phases (see ``_machine.py``). It first asks each frame whether it
``takes`` an exit, and only then drops frames and calls ``receive``. So an error that no frame takes
halts the run right at the step that failed, and the next run goes on there. That is why these
frames take an exit only when they have something to do about it.

A part that takes an exit keeps it in the next frame, until that has run:

- A CATCH keeps what it leaves of a group of errors, for the later clauses. It also keeps the exit
  by which an earlier handler of the same group has ended.
- A FINALLY keeps the exit that it holds up, which is called *pending*.

When the last part has run, ``TryHead.depart`` passes the exit on from the head of the Try. If the
run then fails or stops, the next run starts the whole Try again, and so runs the FINALLY again too.

A FINALLY can itself be left by an exit. The table at the end of this file says which of the two
exits then goes on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import attrs

from .._errors import ErrorTypes
from ..di._binding import Values
from ..exceptions import search_exceptions
from ..machine._codec import NodeResult
from ..machine._env import Env, Timer
from ..machine._exits import Abort, Exit, Jump, Raise, Why
from ..machine._machine import Frame, Handled, Machine
from ..node._graph import Region
from ..node.core import Op


class TryHead(Op):
    """The first slot of a Try. It knows the Try's parts, and leads the run from one to the next.

    ``TryClause._lay_out`` sets the fields, and they do not change afterwards. Each method that
    moves the machine returns the exit that is to be unwound next, or None if the run just goes on.
    """

    __slots__ = ("body", "catches", "then", "finally_", "exit")
    drawn = True
    body: BodyRegion
    catches: list[CatchRegion]
    then: ThenRegion | None
    finally_: FinallyRegion | None
    exit: int  # The slot of the NOP that ends the Try.

    def execute(self, machine: Machine) -> None:
        _BodyFrame(machine, self.body)
        machine.ip = self.body.start

    def _shape(self) -> str:
        return f"Try {len(self.catches)} {self.then is not None} {self.finally_ is not None}"

    def edges(self, slot: int) -> list[tuple[int, str]]:
        edges = [(slot + 1, "")]
        for clause in self.catches:
            edges.append((clause.start, ", ".join(cls.__name__ for cls in clause.types)))
        return edges

    def run_next_handler(
        self,
        machine: Machine,
        clauses: list[CatchRegion],
        uncaught: Raise | None,
        earlier_exit: Exit | None,
    ) -> Exit | None:
        """Start the first of ``clauses`` that matches some of ``uncaught``, or else leave the Try.

        ``earlier_exit`` is how the earlier handlers of the same group have ended, if not normally.
        """
        if uncaught is None:
            return self.leave(machine, earlier_exit)
        for clause in clauses:
            caught, rest = clause.split(machine, uncaught.error)
            if caught is None:
                continue
            if machine.handled is not None:
                machine.handled.append(Handled(self.body.head, caught))
            left = None if rest is None else Raise(rest, uncaught.trail, uncaught.attempt)
            _CatchFrame(machine, clause, caught=caught, left=left, before=earlier_exit)
            machine.ip = clause.start
            return None
        return self.leave(machine, _merge_exits(earlier_exit, uncaught))

    def leave(self, machine: Machine, exit: Exit | None) -> Exit | None:
        """Leave the Try through its FINALLY: by ``exit`` or, if that is None, in the normal way."""
        stays_in_the_try = isinstance(exit, Jump) and exit.within(self.body.start, self.exit)
        if self.finally_ is None or stays_in_the_try:
            return self.depart(machine, exit)
        FinallyFrame(machine, self.finally_, exit, machine.value)
        machine.ip = self.finally_.start
        return None

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        """Leave the Try, which has nothing more to run."""
        # If the exit halts the machine, the head is where the next run begins.
        machine.ip = self.exit if exit is None else self.body.head
        return exit


def _merge_exits(first: Exit | None, second: Exit | None) -> Exit | None:
    """Make one exit of those by which two handlers of one group have ended.

    Errors outrank a break or a jump, and are never dropped. Of two other exits, the first wins.
    """
    faults = [exit for exit in (first, second) if isinstance(exit, Raise) and not exit.is_break]
    if len(faults) == 2:
        leaves = search_exceptions(fault.error for fault in faults)
        return Raise(BaseExceptionGroup("errors left by a Try", leaves), faults[0].trail)
    if faults:
        return faults[0]
    return second if first is None else first


def _errors_of(exit: Exit | None) -> tuple[BaseException, ...]:
    """The errors that would be lost if the exit were dropped. A break is not one."""
    if isinstance(exit, Abort):
        return exit.errors
    if isinstance(exit, Raise) and not exit.is_break:
        return (exit.error,)
    return ()


# What the parts have in common


@attrs.define(eq=False)
class _PartRegion(Region):
    """One part of a Try."""

    owner: TryHead

    def successor(self) -> int:
        finally_ = self.owner.finally_
        return self.owner.exit if finally_ is None else finally_.start


class _PartFrame(Frame):
    """The frame of a THEN, and the base of those of a body and a CATCH.

    It sees to it that every way out of the part leads through the FINALLY. The machine looks ahead
    to the next step, so the frame can exist before the run has begun any step in it.
    """

    __slots__ = ("owner", "_steps_before")

    def __init__(self, machine: Machine, part: _PartRegion, begun: bool = False) -> None:
        """``begun`` is true for a restored frame in which a step had begun."""
        super().__init__(machine, part)
        self.owner = part.owner
        self._steps_before = machine.steps - 1 if begun else machine.steps

    def has_begun(self, machine: Machine) -> bool:
        return machine.steps > self._steps_before

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"begun": self.has_begun(machine)}

    def finish(self, machine: Machine) -> Exit | None:
        return self.owner.leave(machine, None)

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return self.owner.finally_ is not None

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        return self.owner.leave(machine, exit)


# The body and THEN


@attrs.define(eq=False)
class BodyRegion(_PartRegion):
    """The body of a Try."""

    kind = "Try"

    def enter(self, machine: Machine, **state: Any) -> None:
        _BodyFrame(machine, self, **state)

    def successor(self) -> int:
        if self.owner.then is not None:
            return self.owner.then.start
        return super().successor()


class _BodyFrame(_PartFrame):
    """The frame of the body, which is the only part that the CATCH clauses guard."""

    __slots__ = ()

    def finish(self, machine: Machine) -> Exit | None:
        then = self.owner.then
        if then is None:
            return self.owner.leave(machine, None)
        _PartFrame(machine, then)
        machine.ip = then.start
        return None

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort) and not self.has_begun(machine):
            return False  # The run has not entered this Try yet, so there is nothing to clean up.
        if self.owner.finally_ is not None:
            return True
        if isinstance(exit, Raise):
            for clause in self.owner.catches:
                caught, _ = clause.split(machine, exit.error)
                if caught is not None:
                    return True
        return False

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        for clause in self.owner.catches:
            _, rest = clause.split(machine, error)
            if rest is None:
                return None
            error = rest
        return error

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        if isinstance(exit, Raise):
            return self.owner.run_next_handler(machine, self.owner.catches, exit, None)
        return self.owner.leave(machine, exit)


@attrs.define(eq=False)
class ThenRegion(_PartRegion):
    """The THEN of a Try."""

    kind = "THEN"

    def enter(self, machine: Machine, **state: Any) -> None:
        _PartFrame(machine, self, **state)


# CATCH


@attrs.define(eq=False)
class CatchRegion(_PartRegion):
    """The handler of one CATCH clause, with the classes that the clause names."""

    kind = "CATCH"
    types: ErrorTypes

    def enter(self, machine: Machine, **state: Any) -> None:
        _CatchFrame(machine, self, **state)

    def catches_as_a_group(self, error: BaseException) -> bool:
        """Whether the clause names a class of groups of which ``error`` is one.

        A broader class does not count: ``CATCH(Exception, ...)`` is for the errors in a group.
        """
        group_types = tuple(cls for cls in self.types if issubclass(cls, BaseExceptionGroup))
        return isinstance(error, group_types)

    def split(
        self, machine: Machine, error: BaseException
    ) -> tuple[BaseException | None, BaseException | None]:
        """What this clause catches of ``error``, and what it leaves. Either may be None."""
        if not isinstance(error, BaseExceptionGroup):
            if isinstance(error, self.types) and machine.catchable(error):
                return error, None
            return None, error

        leaves = search_exceptions(error)
        types = BaseException if self.catches_as_a_group(error) else self.types
        caught_ids = {
            id(leaf) for leaf in leaves if isinstance(leaf, types) and machine.catchable(leaf)
        }
        if len(caught_ids) == len(leaves):
            return error, None
        if not caught_ids:
            return None, error
        return error.split(lambda leaf: id(leaf) in caught_ids)


class _CatchFrame(_PartFrame):
    """A handler that is running. It owns the error, and all that the later clauses will need."""

    __slots__ = ("_later_clauses", "_caught", "_uncaught", "_earlier_exit")

    def __init__(
        self,
        machine: Machine,
        part: CatchRegion,
        begun: bool = False,
        caught: BaseException | None = None,
        left: Raise | None = None,
        before: Exit | None = None,
    ) -> None:
        """The names of the keywords are those of ``state``, and are stored.

        ``caught`` is the handler's error, or None if the run has jumped into the handler. ``left``
        is the rest of the group, and ``before`` the exit by which earlier handlers have ended.
        """
        super().__init__(machine, part, begun)
        clauses = part.owner.catches
        self._later_clauses = clauses[clauses.index(part) + 1 :]
        self._caught = caught
        self._uncaught = left
        self._earlier_exit = before
        if caught is None:
            return

        # The handler's nodes can ask for these operands by name. ``exc_val`` is a single error,
        # unless the clause has asked for a group.
        shown: BaseException
        if isinstance(caught, BaseExceptionGroup):
            group = caught
            shown = caught if part.catches_as_a_group(caught) else search_exceptions(caught)[0]
        else:
            group = BaseExceptionGroup("", [caught])
            shown = caught
        outer = self.env
        keywords = {
            **outer.operands.kwargs,
            "exc_type": type(shown),
            "exc_val": shown,
            "exc_tb": shown.__traceback__,
            "exc_group": group,
        }
        self.env = Env(Values(outer.operands.args, keywords), outer.guard, caught)

    def state(self, machine: Machine) -> dict[str, Any]:
        own = {"caught": self._caught, "left": self._uncaught, "before": self._earlier_exit}
        return super().state(machine) | own

    def finish(self, machine: Machine) -> Exit | None:
        return self.owner.run_next_handler(
            machine, self._later_clauses, self._uncaught, self._earlier_exit
        )

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if self.owner.finally_ is not None:
            return True
        if isinstance(exit, Abort):
            return False  # The machine collects this frame's errors, through ``abandoned``.
        return self._uncaught is not None or self._earlier_exit is not None

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        if isinstance(exit, Abort):
            return self.owner.leave(machine, exit.carrying(*self.abandoned(machine)))
        # As with ``except*``, the later clauses run even if this handler has failed.
        exits_so_far = _merge_exits(self._earlier_exit, exit)
        return self.owner.run_next_handler(
            machine, self._later_clauses, self._uncaught, exits_so_far
        )

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        errors = (*_errors_of(self._earlier_exit), *_errors_of(self._uncaught))
        # The caught error counts as handled only once a step of its handler has begun.
        if self._caught is not None and not self.has_begun(machine):
            return (self._caught, *errors)
        return errors


# FINALLY


@attrs.define(eq=False)
class FinallyRegion(_PartRegion):
    """The FINALLY of a Try."""

    kind = "FINALLY"

    def enter(self, machine: Machine, **state: Any) -> None:
        FinallyFrame(machine, self, **state)

    def successor(self) -> int:
        return self.owner.exit

    def caption(self) -> str:
        return "FINALLY"


class FinallyFrame(Frame):
    """A FINALLY that is running. Its guard shields its steps from cancellation.

    The frame owns the pending exit, and the value that the Try is to have. Its timer is the time
    that the steps are allowed after a cancellation. The driver sets that to ``cleanup_timeout`` and
    starts it, if a cancellation comes.
    """

    __slots__ = ("timer", "abort", "_pending", "_value")
    timer: Timer

    def __init__(
        self, machine: Machine, region: Region, pending: Exit | None = None, value: Any = None
    ) -> None:
        self.timer = Timer(0)
        self.abort = pending if isinstance(pending, Abort) else None
        self._pending = pending
        self._value = value

        outer = machine.frame.env
        guard = outer.guard.with_finally(self.timer, aborting=self.abort is not None)
        # As in Python, an error in a FINALLY has the pending error as its context.
        handling = outer.handling
        if pending is not None:
            pending_errors = _errors_of(pending)
            if pending_errors:
                handling = pending_errors[0]
        super().__init__(machine, region, Env(outer.operands, guard, handling))

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"pending": self._pending, "value": NodeResult(self._value)}

    def replenish(self, machine: Machine) -> None:
        self.timer.reset(0)

    def postpone(self, machine: Machine, exit: Exit) -> None:
        self._pending = exit

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        """Go on by ``exit`` after the clean-up. A subclass with another region overrides this."""
        assert isinstance(self.region, FinallyRegion)
        return self.region.owner.depart(machine, exit)

    def finish(self, machine: Machine) -> Exit | None:
        machine.value = self._value
        return self.depart(machine, self._pending)

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort) and exit.timer is self.timer:
            return True
        # If no abort and no error is pending, an exit passes by. An error that nobody handles then
        # halts the run at the node that raised it, and the next run does not repeat the Try's body.
        return isinstance(self._pending, Abort) or bool(_errors_of(self._pending))

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        pending = self._pending
        left_by: _LeftBy
        if not isinstance(exit, Abort):
            left_by = "error, break or jump"
        elif exit.timer is self.timer:
            left_by = "cleanup_timeout"
        elif isinstance(pending, Abort) and (exit.why is Why.EXPIRED or exit.why < pending.why):
            left_by = "lesser abort"
        else:
            left_by = "abort"
        rule = _EARLY_EXITS[isinstance(pending, Abort), left_by]
        return self.depart(machine, rule(machine, pending, exit))


# A FINALLY that is left before its end has two exits: the one that was pending, and its own. Only
# one can go on, and the table below says which. Its rows follow from three principles:
#
# - An abort is never undone. It gives way only to an abort that is at least as strong, and then
#   never to an expiry. The abort that goes on carries the errors of the other exit.
# - Without an abort, the FINALLY's own exit replaces the pending one, as in Python.
# - The end of ``cleanup_timeout`` ends only the FINALLY. The pending exit goes on, unless the
#   FINALLY was in the middle of errors of its own.

_LeftBy = Literal["error, break or jump", "cleanup_timeout", "lesser abort", "abort"]


def _own(machine: Machine, pending: Exit | None, own: Exit) -> Exit:
    return own


def _own_errors_else_pending(machine: Machine, pending: Exit | None, own: Abort) -> Exit | None:
    return machine.fail_with(own.errors) if own.errors else pending


def _own_with_all_errors(machine: Machine, pending: Exit | None, own: Abort) -> Exit:
    return own.carrying(*_errors_of(pending))


def _pending_with_all_errors(machine: Machine, pending: Abort, own: Exit) -> Exit:
    return pending.carrying(*_errors_of(own))


_EARLY_EXITS: dict[tuple[bool, _LeftBy], Callable[[Machine, Any, Any], Exit | None]] = {
    # (an abort is pending, the FINALLY is left by): what goes on
    (False, "error, break or jump"): _own,
    (False, "cleanup_timeout"): _own_errors_else_pending,
    (False, "abort"): _own_with_all_errors,
    (True, "error, break or jump"): _pending_with_all_errors,
    (True, "cleanup_timeout"): _pending_with_all_errors,
    (True, "lesser abort"): _pending_with_all_errors,
    (True, "abort"): _own_with_all_errors,
}
