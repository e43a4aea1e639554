"""TIMEOUT. It is a frame, so its body is ordinary steps, which can be saved, paused and stepped.

The frame puts a ``Timer`` into its ``Guard``, and the driver makes a cancel scope of that. The time
can run out in two ways:

- *In a step.* The driver cancels the step, and unwinds an ``Abort`` that names the timer. The
  FINALLYs in the body run, and this frame turns the abort into a ``TimeoutError``.
- *Without a cancellation*, because a step did not yield, or time has passed between two runs. The
  timer is then marked as expired. If the body ends, jumps, returns or breaks before another step is
  cancelled, the frame raises the ``TimeoutError`` in place of that. So a late body never succeeds.

If the run is held at the error of a late body, there is no failed step to hold it at. It stays at
the end of the body instead, and the frame *postpones* the exit by which the body was leaving. After
an operator's retry the timer is new, and the frame takes that exit.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

import attrs

from .._util import check_seconds, written
from ..machine._env import Timer
from ..machine._exits import Abort, Exit, Raise
from ..machine._machine import Frame, Machine
from ..node._graph import Region
from ..node.core import check_composable
from ..node.self_compile import BuiltIn
from ._framed import Framed

if TYPE_CHECKING:
    from ..node._types import Typed

T = TypeVar("T")


@attrs.define(eq=False)
class _TimeoutRegion(Region):
    """The body of a TIMEOUT."""

    kind = "TIMEOUT"
    seconds: float

    def enter(
        self,
        machine: Machine,
        timer: Timer | None = None,
        postponed: Exit | None = None,
        **state: Any,
    ) -> None:
        if timer is None:
            timer = Timer(self.seconds, made_at=machine.steps)
        frame = _TimeoutFrame(machine, self, timer)
        if postponed is not None:
            frame.postpone(machine, postponed)

    def caption(self) -> str:
        return f"TIMEOUT {self.seconds:g} s"


class _TimeoutFrame(Frame):
    """A TIMEOUT that has been entered. It owns the timer, and raises the ``TimeoutError``."""

    __slots__ = ("timer", "_error", "_postponed")
    timer: Timer
    region: _TimeoutRegion

    def __init__(self, machine: Machine, region: _TimeoutRegion, timer: Timer) -> None:
        outer = machine.frame.env
        super().__init__(machine, region, outer.under(outer.guard.with_timeout(timer)))
        self.timer = timer
        self._error: TimeoutError | None = None
        # The postponed exit, with the machine's count of steps when it was postponed.
        self._postponed: tuple[Exit, int] | None = None

    def postpone(self, machine: Machine, exit: Exit) -> None:
        """Keep the jump, RET or break by which the body was leaving when the run was held."""
        self._postponed = (exit, machine.steps)

    def _postponed_exit(self, machine: Machine) -> Exit | None:
        if self._postponed is None:
            return None
        exit, steps = self._postponed
        # If a step has run since, an operator has jumped back into the body, and the exit is void.
        return exit if steps == machine.steps else None

    def state(self, machine: Machine) -> dict[str, Any]:
        postponed = self._postponed_exit(machine)
        if postponed is None:
            return {"timer": self.timer}
        return {"timer": self.timer, "postponed": postponed}

    def expiry(self) -> TimeoutError:
        # A machine that holds asks for the error before it is raised. It has to get the same object
        # both times, so that the ``when`` of a RETRY is asked about it only once.
        if self._error is None:
            seconds = self.timer.seconds
            self._error = TimeoutError(f"the body of a TIMEOUT took longer than {seconds:g} s")
        return self._error

    def replenish(self, machine: Machine) -> None:
        self.timer.reset(self.region.seconds, made_at=machine.steps)
        self._error = None

    def finish(self, machine: Machine) -> Exit | None:
        # Every TIMEOUT comes here, and few have a postponed exit, so the test saves them a call.
        exit = None if self._postponed is None else self._postponed_exit(machine)
        if self.timer.expired:
            return self._fail_for_a_late_end(machine, exit)
        return exit

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort):
            return exit.timer is self.timer
        if not self.timer.expired:
            return False
        # The body's own error passes, because it says more than a ``TimeoutError`` would.
        return not isinstance(exit, Raise) or exit.is_break

    def receive(self, machine: Machine, exit: Exit) -> Exit:
        if isinstance(exit, Abort):
            return self._fail_at_the_head(machine, exit.errors)
        return self._fail_for_a_late_end(machine, exit)

    def _fail_for_a_late_end(self, machine: Machine, exit: Exit | None) -> Raise:
        """The body has ended in good order, by ``exit`` if there is one, but after the deadline."""
        failure = self._fail_at_the_head(machine, ())
        if machine.holds and machine.error_to_hold(failure.error, machine.frame) is not None:
            # The run will be held, and must not repeat the steps that have finished. So this frame,
            # which the machine has popped, goes back on, and the run stands at the end of the body.
            machine.frame = self
            machine.ip = self.end
            if exit is not None:
                self.postpone(machine, exit)
        return failure

    def _fail_at_the_head(self, machine: Machine, errors: tuple[BaseException, ...]) -> Raise:
        """Raise the errors that the body's clean-up has met, or else the ``TimeoutError``.

        If nothing catches that, the next run starts the TIMEOUT again.
        """
        machine.ip = self.region.head
        return machine.fail_with(errors or (self.expiry(),))


def TIMEOUT(seconds: float, body: Typed[T, Any]) -> BuiltIn[T | Any]:
    """Cancel ``body`` after ``seconds``, and raise ``TimeoutError`` in its place."""
    region = _TimeoutRegion(check_seconds("the first argument of TIMEOUT", seconds))
    checked_body = check_composable("the body of TIMEOUT", body)
    return Framed("TIMEOUT", region, checked_body, text=lambda: written("TIMEOUT", seconds, body))
