"""WAIT and SLEEP. Each is a step, in a frame that keeps the wait from one run to the next."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import attrs
import trio

from .._util import check_seconds, check_text, in_seconds, written
from ..machine._env import Timer
from ..machine._exits import Exit
from ..machine._inbox import WaitState
from ..machine._key_rules import took_signal
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import Region
from ..node.core import Composable, Node, Op, check_composable
from ..node.self_compile import BuiltIn
from ..runtime._children.step import Step
from ..runtime._waits import wait_out
from ._into import Feed

Duration = float | timedelta | datetime


@attrs.define(eq=False)
class _Waits(Region):
    kind, one_step = "wait", True

    def enter(self, machine: Machine, **state: Any) -> None:
        _WaitFrame(machine, self, WaitState(**state))


class _WaitFrame(Frame):
    __slots__ = ("wait",)
    wait: WaitState

    def __init__(self, machine: Machine, region: Region, wait: WaitState) -> None:
        super().__init__(machine, region)
        self.wait = wait

    def state(self, machine: Machine) -> dict[str, Any]:
        names = ("name", "timer", "id", "opened", "order")
        return {name: getattr(self.wait, name) for name in names}

    def renew(self) -> None:
        """After a time-out. A run that comes back to this step waits afresh."""
        old = self.wait
        old.close()
        self.wait = WaitState(old.name, old.timer and Timer(old.timer.seconds))

    def finish(self, machine: Machine) -> None:
        self.close()

    def close(self) -> None:
        self.wait.close()


class _Open(Op):
    """Makes the wait, from the value of the node before it if that is what gives it."""

    __slots__ = ("_make", "_region", "_back")

    def __init__(self, make: Callable[[Any], WaitState], region: Region, back: int) -> None:
        self.tag, self._make, self._region, self._back = "a wait", make, region, back

    def execute(self, machine: Machine) -> Exit | None:
        try:
            _WaitFrame(machine, self._region, self._make(machine.value))
        except (TypeError, ValueError) as error:
            machine.ip = self._back  # That node is at fault, and is what a later run() must repeat.
            return machine.fail(error)
        machine.ip += 1
        return None


class _Step(Node[Any]):
    _halts = True

    def __init__(self, name: str) -> None:
        @trio.lowlevel.enable_ki_protection
        async def run() -> Any:
            driver = Step(run).driver
            frame = driver.machine.frame
            assert isinstance(frame, _WaitFrame)
            wait = frame.wait
            if (signal := await wait_out(driver, wait)) is not None:
                payload = signal.payload()
                took_signal(driver.machine)
                return payload
            if wait.name is None or wait.timer is None:
                return None
            frame.renew()
            raise TimeoutError(f"no signal {wait.name!r} came within {wait.timer.seconds:g} s")

        run.__name__ = name
        super().__init__(run)


@attrs.frozen(eq=False)
class _Wait(Composable):
    name: str
    given: object  # What ``make`` takes, or a node that gives it.
    make: Callable[[Any], WaitState]

    def __attrs_post_init__(self) -> None:
        if callable(self.given):
            check_composable(f"the first argument of {self.name}", self.given)
        elif not isinstance(self.given, Composable):
            self.make(self.given)

    def _place(self, builder: Builder) -> None:
        back, region, given = builder.here, _Waits(), self.given
        if isinstance(given, Composable):
            builder.place(given)
        start = builder.here
        make = self.make if isinstance(given, Composable) else lambda _: self.make(given)
        builder.hidden(_Open(make, region, back))
        with builder.own_region(region, start):
            builder.leaves([_Step(self.name)])
        builder.widen(start)


def WAIT(
    name: str | Composable,
    timeout: float | timedelta | None = None,
    into: Composable | None = None,
) -> BuiltIn:
    """Wait for a signal of this name, or of the name that this node gives.

    The payload is the value of the WAIT, and the operand of ``into``. If ``timeout`` passes first,
    it raises ``TimeoutError``.
    """
    seconds = in_seconds(timeout)
    if seconds is not None:
        check_seconds("the timeout of a WAIT", seconds)

    def make(name: str) -> WaitState:
        timer = None if seconds is None else Timer(seconds)
        return WaitState(check_text("the name of a WAIT's signal", name), timer)

    shown = str.__str__(name) if isinstance(name, str) else name
    return Feed(
        _Wait(f"WAIT({shown!r})" if isinstance(shown, str) else "WAIT", name, make),
        into=None if into is None else check_composable("into=", into),
        text=lambda: written("WAIT", shown, timeout=timeout, into=into),
    )


def SLEEP(duration: Duration | Composable) -> BuiltIn:
    """Wait for so many seconds, for a timedelta or until a datetime, or for what a node gives."""
    if isinstance(duration, int | float | timedelta):
        check_seconds("the duration of a SLEEP", in_seconds(duration))
    return Feed(_Wait("SLEEP", duration, _sleep), text=lambda: written("SLEEP", duration))


def _sleep(duration: Duration) -> WaitState:
    if isinstance(duration, datetime):
        if duration.utcoffset() is None:
            raise ValueError(
                f"SLEEP cannot tell which moment {duration} is; give the datetime a time zone"
            )
        return WaitState(None, Timer(0, time.time, duration.timestamp()))
    seconds = in_seconds(duration)
    if not isinstance(seconds, int | float) or isinstance(seconds, bool):
        raise TypeError(f"SLEEP takes seconds, a timedelta or a datetime, not {duration!r}")
    overdue = seconds < 0  # Such as the time left until a moment that has passed.
    return WaitState(
        None, Timer(0 if overdue else check_seconds("the duration of a SLEEP", seconds))
    )
