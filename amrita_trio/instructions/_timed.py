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

    def enter(self, machine: Machine, timer: Timer | None = None, **state: Any) -> None:
        _TimeoutFrame(machine, self, timer or Timer(self.seconds, made_at=machine.steps))

    def caption(self) -> str:
        return f"TIMEOUT {self.seconds:g} s"


class _TimeoutFrame(Frame):
    __slots__ = ("timer",)
    timer: Timer

    def __init__(self, machine: Machine, region: _Timeout, timer: Timer) -> None:
        outer = machine.frame.env
        super().__init__(machine, region, outer.under(outer.guard.with_timeout(timer)))
        self.timer = timer

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"timer": self.timer}

    def finish(self, machine: Machine) -> Exit | None:
        return self._expire(machine, ()) if self.timer.expired else None

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if isinstance(exit, Abort):
            return exit.timer is self.timer
        return self.timer.expired and (not isinstance(exit, Raise) or exit.is_break)

    def receive(self, machine: Machine, exit: Exit) -> Exit:
        return self._expire(machine, exit.errors if isinstance(exit, Abort) else ())

    def _expire(self, machine: Machine, errors: tuple[BaseException, ...]) -> Raise:
        machine.ip = self.region.head
        timeout = TimeoutError(f"the body of a TIMEOUT took longer than {self.timer.seconds:g} s")
        return machine.fail_with(errors or (timeout,))


def TIMEOUT(seconds: float, body: Composable) -> BuiltIn:
    """Cancel ``body`` after ``seconds``, and raise ``TimeoutError`` in its place."""
    region = _Timeout(check_seconds("the first argument of TIMEOUT", seconds))
    body = check_composable("the body of TIMEOUT", body)
    return Framed("TIMEOUT", region, body, lambda: written("TIMEOUT", seconds, body))
