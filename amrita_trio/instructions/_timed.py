"""TIMEOUT. It is a frame, so its body is ordinary steps."""

from __future__ import annotations

from typing import Any

import attrs

from .._util import check_seconds, written
from ..machine._env import Timer
from ..machine._exits import Abort, Exit, Raise
from ..machine._machine import Frame, Machine
from ..node._graph import Region
from ..node.core import Composable, check_composable
from ..node.self_compile import BuiltIn
from ._framed import Framed


@attrs.define(eq=False)
class _Timeout(Region):
    kind = "TIMEOUT"
    seconds: float

    def enter(
        self,
        machine: Machine,
        timer: Timer | None = None,
        postponed: Exit | None = None,
        **state: Any,
    ) -> None:
        frame = _TimeoutFrame(machine, self, timer or Timer(self.seconds, made_at=machine.steps))
        if postponed is not None:
            frame.postpone(machine, postponed)

    def caption(self) -> str:
        return f"TIMEOUT {self.seconds:g} s"


class _TimeoutFrame(Frame):
    __slots__ = ("timer", "_error", "_postponed")
    timer: Timer
    region: _Timeout

    def __init__(self, machine: Machine, region: _Timeout, timer: Timer) -> None:
        outer = machine.frame.env
        super().__init__(machine, region, outer.under(outer.guard.with_timeout(timer)))
        self.timer = timer
        self._error: TimeoutError | None = None
        self._postponed: tuple[Exit, int] | None = None

    def postpone(self, machine: Machine, exit: Exit) -> None:
        """Keep the jump, RET or break by which the body was leaving when the run was held."""
        self._postponed = (exit, machine.steps)

    def _postponed_exit(self, machine: Machine) -> Exit | None:
        if self._postponed is None:
            return None
        exit, steps = self._postponed
        # If a step has run since, an operator has jumped back into the body.
        return exit if steps == machine.steps else None

    def state(self, machine: Machine) -> dict[str, Any]:
        postponed = self._postponed_exit(machine)
        if postponed is None:
            return {"timer": self.timer}
        return {"timer": self.timer, "postponed": postponed}

    def expiry(self) -> TimeoutError:
        # It is made once, so that the when= of a RETRY is asked about it once.
        if self._error is None:
            seconds = self.timer.seconds
            self._error = TimeoutError(f"the body of a TIMEOUT took longer than {seconds:g} s")
        return self._error

    def replenish(self, machine: Machine) -> None:
        self.timer.reset(self.region.seconds, made_at=machine.steps)
        self._error = None

    def finish(self, machine: Machine) -> Exit | None:
        exit = None if self._postponed is None else self._postponed_exit(machine)
        return self._end_late(machine, exit) if self.timer.expired else exit

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort):
            return exit.timer is self.timer
        return self.timer.expired and (not isinstance(exit, Raise) or exit.is_break)

    def receive(self, machine: Machine, exit: Exit) -> Exit:
        if isinstance(exit, Abort):
            return self._expire(machine, exit.errors)
        return self._end_late(machine, exit)

    def _end_late(self, machine: Machine, exit: Exit | None) -> Raise:
        """The body has ended in good order, but after the deadline."""
        failure = self._expire(machine, ())
        if machine.holds and machine.error_to_hold(failure.error, machine.frame) is not None:
            # No step was cut short, so the run is held behind the last one.
            machine.frame = self
            machine.ip = self.end
            if exit is not None:
                self.postpone(machine, exit)
        return failure

    def _expire(self, machine: Machine, errors: tuple[BaseException, ...]) -> Raise:
        machine.ip = self.region.head
        return machine.fail_with(errors or (self.expiry(),))


def TIMEOUT(seconds: float, body: Composable) -> BuiltIn:
    """Cancel ``body`` after ``seconds``, and raise ``TimeoutError`` in its place."""
    region = _Timeout(check_seconds("the first argument of TIMEOUT", seconds))
    body = check_composable("the body of TIMEOUT", body)
    return Framed("TIMEOUT", region, body, lambda: written("TIMEOUT", seconds, body))
