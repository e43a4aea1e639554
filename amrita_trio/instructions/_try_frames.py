"""How a Try runs.

Each part of a Try is a region with a frame of its own, and one part hands over to the next:

    body -- no error --> THEN ---.
       '--- error -----> CATCH --+--> FINALLY --> on, or on with the exit that was pending
                        (one for each clause that matches part of a group)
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
    __slots__ = ("body", "catches", "then", "last", "exit")
    drawn = True
    body: Body
    catches: list[Catch]
    then: Part | None
    last: Finally | None
    exit: int

    def execute(self, machine: Machine) -> None:
        _BodyFrame(machine, self.body)
        machine.ip = self.body.start

    def _shape(self) -> str:
        return f"Try {len(self.catches)} {self.then is not None} {self.last is not None}"

    def edges(self, slot: int) -> list[tuple[int, str]]:
        caught = [(c.start, ", ".join(kind.__name__ for kind in c.types)) for c in self.catches]
        return [(slot + 1, ""), *caught]

    def handle(
        self, machine: Machine, clauses: list[Catch], error: Raise | None, before: Exit | None
    ) -> Exit | None:
        """Start the first clause that matches ``error``. ``before`` is how earlier ones ended."""
        if error is None:
            return self.leave(machine, before)
        for clause in clauses:
            caught, rest = clause.split(machine, error.error)
            if caught is not None:
                left = None if rest is None else Raise(rest, error.trail, error.attempt)
                if machine.handled is not None:
                    machine.handled.append(Handled(self.body.head, caught))
                _CatchFrame(machine, clause, False, caught, left, before)
                machine.ip = clause.start
                return None
        return self.leave(machine, _both(before, error))

    def leave(self, machine: Machine, exit: Exit | None) -> Exit | None:
        """Take ``exit``, or the normal way on, by way of the FINALLY."""
        stays = isinstance(exit, Jump) and exit.within(self.body.start, self.exit)
        if self.last is None or stays:
            return self.depart(machine, exit)
        FinallyFrame(machine, self.last, exit, machine.value)
        machine.ip = self.last.start
        return None

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        machine.ip = self.exit if exit is None else self.body.head
        return exit


def _both(first: Exit | None, second: Exit | None) -> Exit | None:
    """Merge the ends of two handlers of one group. Errors outrank a break or a jump."""
    faults = [exit for exit in (first, second) if isinstance(exit, Raise) and not exit.is_break]
    if len(faults) == 2:
        leaves = search_exceptions(fault.error for fault in faults)
        return Raise(BaseExceptionGroup("errors left by a Try", leaves), faults[0].trail)
    return faults[0] if faults else first or second


def _errors_of(exit: Exit | None) -> tuple[BaseException, ...]:
    if isinstance(exit, Abort):
        return exit.errors
    return (exit.error,) if isinstance(exit, Raise) and not exit.is_break else ()


@attrs.define(eq=False)
class Part(Region):
    """A THEN, and the base of the other parts."""

    kind = "THEN"
    owner: TryHead

    def enter(self, machine: Machine, **state: Any) -> None:
        _PartFrame(machine, self, **state)

    def successor(self) -> int:
        return self.owner.exit if self.owner.last is None else self.owner.last.start


class _PartFrame(Frame):
    __slots__ = ("owner", "_born")

    def __init__(self, machine: Machine, part: Part, begun: bool = False) -> None:
        super().__init__(machine, part)
        self.owner = part.owner
        self._born = machine.steps - begun

    def begun(self, machine: Machine) -> bool:
        return machine.steps > self._born

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"begun": self.begun(machine)}

    def finish(self, machine: Machine) -> Exit | None:
        return self.owner.leave(machine, None)

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return self.owner.last is not None

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        return self.owner.leave(machine, exit)


@attrs.define(eq=False)
class Body(Part):
    kind = "Try"

    def enter(self, machine: Machine, **state: Any) -> None:
        _BodyFrame(machine, self, **state)

    def successor(self) -> int:
        return Part.successor(self) if self.owner.then is None else self.owner.then.start


class _BodyFrame(_PartFrame):
    __slots__ = ()

    def finish(self, machine: Machine) -> Exit | None:
        if self.owner.then is None:
            return self.owner.leave(machine, None)
        _PartFrame(machine, self.owner.then)
        machine.ip = self.owner.then.start
        return None

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort) and not self.begun(machine):
            return False  # The machine looks ahead, but the run has not entered this Try yet.
        if self.owner.last is not None:
            return True
        return isinstance(exit, Raise) and any(
            clause.split(machine, exit.error)[0] is not None for clause in self.owner.catches
        )

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        for clause in self.owner.catches:
            left = clause.split(machine, error)[1]
            if left is None:
                return None
            error = left
        return error

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        if isinstance(exit, Raise):
            return self.owner.handle(machine, self.owner.catches, exit, None)
        return self.owner.leave(machine, exit)


@attrs.define(eq=False)
class Catch(Part):
    kind = "CATCH"
    types: ErrorTypes

    def enter(self, machine: Machine, **state: Any) -> None:
        _CatchFrame(machine, self, **state)

    def wants_whole(self, error: BaseException) -> bool:
        groups = tuple(kind for kind in self.types if issubclass(kind, BaseExceptionGroup))
        return isinstance(error, groups)

    def split(
        self, machine: Machine, error: BaseException
    ) -> tuple[BaseException | None, BaseException | None]:
        """What this clause handles of ``error``, and what it leaves."""
        if not isinstance(error, BaseExceptionGroup):
            matches = isinstance(error, self.types) and machine.catchable(error)
            return (error, None) if matches else (None, error)
        leaves = search_exceptions(error)
        types = BaseException if self.wants_whole(error) else self.types
        mine = {id(leaf) for leaf in leaves if isinstance(leaf, types) and machine.catchable(leaf)}
        if len(mine) == len(leaves):
            return error, None
        return error.split(lambda leaf: id(leaf) in mine) if mine else (None, error)


class _CatchFrame(_PartFrame):
    __slots__ = ("_later", "_caught", "_left", "_before")

    def __init__(
        self,
        machine: Machine,
        part: Catch,
        begun: bool = False,
        caught: BaseException | None = None,  # None after a jump into the handler.
        left: Raise | None = None,
        before: Exit | None = None,
    ) -> None:
        super().__init__(machine, part, begun)
        self._later = part.owner.catches[part.owner.catches.index(part) + 1 :]
        self._caught, self._left, self._before = caught, left, before
        if caught is not None:
            is_group = isinstance(caught, BaseExceptionGroup)
            whole = not is_group or part.wants_whole(caught)
            value = caught if whole else search_exceptions(caught)[0]
            details = {
                "exc_type": type(value),
                "exc_val": value,
                "exc_tb": value.__traceback__,
                "exc_group": caught if is_group else BaseExceptionGroup("", [caught]),
            }
            operands = Values(self.env.operands.args, {**self.env.operands.kwargs, **details})
            self.env = Env(operands, self.env.guard, caught)

    def state(self, machine: Machine) -> dict[str, Any]:
        errors = {"caught": self._caught, "left": self._left, "before": self._before}
        return super().state(machine) | errors

    def finish(self, machine: Machine) -> Exit | None:
        return self.owner.handle(machine, self._later, self._left, self._before)

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if self.owner.last is not None:
            return True
        return not isinstance(exit, Abort) and (self._left or self._before) is not None

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        if isinstance(exit, Abort):
            return self.owner.leave(machine, exit.carrying(*self.abandoned(machine)))
        return self.owner.handle(machine, self._later, self._left, _both(self._before, exit))

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        unseen = () if self._caught is None or self.begun(machine) else (self._caught,)
        return (*unseen, *_errors_of(self._before), *_errors_of(self._left))


@attrs.define(eq=False)
class Finally(Part):
    kind = "FINALLY"

    def enter(self, machine: Machine, **state: Any) -> None:
        FinallyFrame(machine, self, **state)

    def successor(self) -> int:
        return self.owner.exit

    def caption(self) -> str:
        return "FINALLY"


class FinallyFrame(Frame):
    __slots__ = ("timer", "abort", "_pending", "_value")
    timer: Timer

    def __init__(
        self, machine: Machine, region: Region, pending: Exit | None = None, value: Any = None
    ) -> None:
        self.timer = Timer(0)
        self._pending, self._value = pending, value
        self.abort = pending if isinstance(pending, Abort) else None
        outer = machine.frame.env
        guard = outer.guard.with_finally(self.timer, aborting=isinstance(pending, Abort))
        handling = outer.handling if pending is None else (*_errors_of(pending), outer.handling)[0]
        super().__init__(machine, region, Env(outer.operands, guard, handling))

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"pending": self._pending, "value": NodeResult(self._value)}

    def replenish(self, machine: Machine) -> None:
        self.timer.reset(0)

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        assert isinstance(self.region, Finally)
        return self.region.owner.depart(machine, exit)

    def finish(self, machine: Machine) -> Exit | None:
        machine.value = self._value
        return self.depart(machine, self._pending)

    def takes(self, machine: Machine, exit: Exit) -> bool:
        # With nothing at stake, an error passes by: if nobody handles it, a later run() resumes
        # at the node that raised it, and the finished body is not repeated.
        at_stake = isinstance(self._pending, Abort) or bool(_errors_of(self._pending))
        return at_stake or (isinstance(exit, Abort) and exit.timer is self.timer)

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        pending = self._pending
        if not isinstance(exit, Abort):
            left_by: _LeftBy = "error, break or jump"
        elif exit.timer is self.timer:
            left_by = "cleanup_timeout"
        elif isinstance(pending, Abort) and (exit.why is Why.EXPIRED or exit.why < pending.why):
            left_by = "lesser abort"
        else:
            left_by = "abort"
        rule = _EARLY_EXITS[isinstance(pending, Abort), left_by]
        return self.depart(machine, rule(machine, pending, exit))


# A FINALLY that is left early has two exits on its hands: the one that was pending, and its own.
# An abort is never undone, and carries the errors of the exit that gives way to it.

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
