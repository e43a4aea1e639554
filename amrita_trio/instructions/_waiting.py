"""WAIT and SLEEP. Each is a step, in a frame that keeps the wait from one run to the next."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, TypeVar, overload

import attrs
import trio

from .._from_json import Expectation, expectation_of
from .._util import check_seconds, check_text, in_seconds, written
from .._values._hints import options
from .._values._stand_ins import value_options
from ..machine._env import Timer
from ..machine._exits import Exit
from ..machine._inbox import WaitState
from ..machine._key_rules import took_signal
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import Region, ValueSource
from ..node.core import Composable, Node, Op, check_composable
from ..node.self_compile import BuiltIn
from ..runtime._children.step import InstructionStep
from ..runtime._waits import wait_out
from ._into import StepWithParts

T = TypeVar("T")
Duration = float | timedelta | datetime


@attrs.define(eq=False)
class _WaitRegion(Region):
    """The slot of the step of a WAIT or a SLEEP."""

    kind = "wait"
    one_step = True

    expectation: Expectation | None = attrs.field(default=None, kw_only=True)

    def enter(self, machine: Machine, **state: Any) -> None:
        _WaitFrame(machine, self, WaitState(**state))


@attrs.define(eq=False)
class _ArgumentSource(ValueSource):
    """What gives a WAIT its name or a SLEEP its duration, and the slot that takes that value."""

    value_name = "the argument of a WAIT or a SLEEP"

    def may_use(self, value: object) -> bool:
        # No other value can be the argument, so none has to be savable.
        if isinstance(value, bool):
            return False
        return isinstance(value, str | int | float | timedelta | datetime)


class _WaitFrame(Frame):
    """Owns the wait. That stays listed in the inbox, also between runs, until the frame ends."""

    __slots__ = ("wait",)
    wait: WaitState

    def __init__(self, machine: Machine, region: _WaitRegion, wait: WaitState) -> None:
        super().__init__(machine, region)
        # What a wait expects is no part of a snapshot, so a restored one has that of today's graph.
        wait.expectation = region.expectation
        self.wait = wait

    def state(self, machine: Machine) -> dict[str, Any]:
        names = ("name", "timer", "id", "opened", "order")
        return {name: getattr(self.wait, name) for name in names}

    def renew(self) -> None:
        """The wait has timed out, so a run that comes back to this step has to wait afresh."""
        old = self.wait
        old.close()
        assert old.timer is not None
        self.wait = WaitState(old.name, Timer(old.timer.seconds), expectation=old.expectation)

    def finish(self, machine: Machine) -> None:
        self.close()

    def close(self) -> None:
        self.wait.close()


class _OpenWait(Op):
    """Makes the wait and pushes its frame. ``make`` is given the value of the last step.

    ``back`` is the first slot of the instruction. If a node gives the name or the duration, that is
    the slot of this node.
    """

    __slots__ = ("_make", "_region", "_back")

    def __init__(self, make: Callable[[Any], WaitState], region: _WaitRegion, back: int) -> None:
        self.tag = "a wait"
        self._make = make
        self._region = region
        self._back = back

    def execute(self, machine: Machine) -> Exit | None:
        try:
            _WaitFrame(machine, self._region, self._make(machine.value))
        except (TypeError, ValueError) as error:
            # The node that gave the value is at fault, so that is what a later run must repeat.
            machine.ip = self._back
            return machine.fail(error)
        machine.ip += 1
        return None


class _WaitNode(Node[Any]):
    """The step of a WAIT or a SLEEP. It finds its wait in the frame around it."""

    _halts = True

    def __init__(self, name: str) -> None:
        @trio.lowlevel.enable_ki_protection
        async def run() -> Any:
            driver = InstructionStep(run).driver
            frame = driver.machine.frame
            assert isinstance(frame, _WaitFrame)
            wait = frame.wait
            signal = await wait_out(driver, wait)
            if signal is not None:
                payload = signal.payload(wait.expectation)
                took_signal(driver.machine)
                return payload
            if wait.name is None or wait.timer is None:
                return None  # A SLEEP has ended.
            frame.renew()
            raise TimeoutError(f"no signal {wait.name!r} came within {wait.timer.seconds:g} s")

        run.__name__ = name
        super().__init__(run)


@attrs.frozen(eq=False)
class _WaitSlots(Composable):
    """Lays out the node that gives the argument, if there is one, and then the wait."""

    name: str
    given: object  # The argument for ``make``, or a node that gives it.
    make: Callable[[Any], WaitState]
    expectation: Expectation | None = None

    def __attrs_post_init__(self) -> None:
        # A bad argument is refused as the graph is built, unless only a node can tell what it is.
        if callable(self.given):
            check_composable(f"the first argument of {self.name}", self.given)
        elif not isinstance(self.given, Composable):
            self.make(self.given)

    def _place(self, builder: Builder) -> None:
        back = builder.here
        region = _WaitRegion(expectation=self.expectation)
        with builder.unlisted_region(_ArgumentSource(), back):
            if isinstance(self.given, Composable):
                builder.place(self.given)
            start = builder.here
            builder.hidden(_OpenWait(self._make_wait, region, back))
        with builder.own_region(region, start):
            builder.leaves([_WaitNode(self.name)])
        builder.widen(start)

    def _make_wait(self, last_value: object) -> WaitState:
        if isinstance(self.given, Composable):
            return self.make(last_value)
        return self.make(self.given)


@overload
def WAIT(
    name: str | Composable,
    timeout: float | timedelta | None = None,
    into: Composable | None = None,
    *,
    expect: type[T],
) -> BuiltIn[T | Any]: ...
@overload
def WAIT(
    name: str | Composable,
    timeout: float | timedelta | None = None,
    into: Composable | None = None,
    *,
    expect: object = None,
) -> BuiltIn: ...
def WAIT(
    name: str | Composable,
    timeout: float | timedelta | None = None,
    into: Composable | None = None,
    *,
    expect: object = None,
) -> BuiltIn:
    """Wait for a signal of this name, or of the name that this node gives.

    The payload is the value of the WAIT, and the operand of ``into``. If ``timeout`` passes first,
    it raises ``TimeoutError``.

    With ``expect``, it takes only a payload of that type, or plain JSON that can be converted to
    it. Any other is refused when it is sent, or else is set aside while the wait goes on.
    """
    seconds = in_seconds(timeout)
    if seconds is not None:
        check_seconds("the timeout of a WAIT", seconds)

    def make(name: str) -> WaitState:
        timer = None if seconds is None else Timer(seconds)
        return WaitState(check_text("the name of a WAIT's signal", name), timer)

    shown = name
    node_name = "WAIT"
    if isinstance(name, str):
        shown = str.__str__(name)  # A member of a StrEnum is shown as its plain text.
        node_name = f"WAIT({shown!r})"
    # The name of the node is a part of the graph's shape, so it says nothing of ``expect``.
    expectation = expectation_of(expect)
    slots = _WaitSlots(node_name, name, make, expectation)
    if into is not None:
        check_composable("into=", into)
    return StepWithParts(
        slots,
        into=into,
        text=lambda: written("WAIT", shown, timeout=timeout, into=into, expect=expectation),
    )


def payload_type(instruction: object) -> Any:
    """The type of the value of a WAIT, for ``check``. For anything else it is ``Any``."""
    if not (isinstance(instruction, StepWithParts) and isinstance(instruction.step, _WaitSlots)):
        return Any
    expectation = instruction.step.expectation
    if expectation is None:
        return Any
    hint = expectation.hint
    # No value is of a class such as pydantic's AwareDatetime, which only stands for another.
    return hint if value_options(hint) == list(options(hint)) else Any


def SLEEP(duration: Duration | Composable) -> BuiltIn:
    """Wait for so many seconds, for a timedelta or until a datetime, or for what a node gives."""
    if isinstance(duration, int | float | timedelta):
        check_seconds("the duration of a SLEEP", in_seconds(duration))
    return StepWithParts(
        _WaitSlots("SLEEP", duration, _sleep), text=lambda: written("SLEEP", duration)
    )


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
    if seconds < 0:  # A node may give the time that is left until a moment which has passed.
        seconds = 0
    return WaitState(None, Timer(check_seconds("the duration of a SLEEP", seconds)))
