"""TIMEOUT and RETRY. Both are frames, so their bodies are ordinary steps."""

from __future__ import annotations

from typing import Any

import attrs

from .._errors import ErrorTypes
from .._util import check_count, check_error_types, check_seconds
from ..exceptions import search_exceptions
from ..machine._env import Timer
from ..machine._exits import Abort, Exit, Raise
from ..machine._machine import Frame, Handled, Machine
from ..node._builder import Builder
from ..node._graph import Region
from ..node.core import NOP, Composable, Op, check_composable
from ..node.self_compile import BuiltIn


class Enter(Op):
    """Pushes the frame of the region that follows."""

    __slots__ = ("region",)
    region: Region

    def execute(self, machine: Machine) -> None:
        self.region.enter(machine)
        machine.ip += 1


@attrs.frozen(eq=False)
class _Framed(BuiltIn):
    name: str
    region: Region  # A pattern. Each place in a graph gets a copy.
    body: Composable
    error_types: ErrorTypes = ()

    def _lay_out(self, builder: Builder) -> None:
        builder.table.error_types += self.error_types
        head = builder.scaffold(Enter(self.name))
        head.region = builder.body(attrs.evolve(self.region), self.body)
        builder.scaffold(NOP)


@attrs.define(eq=False)
class _Timeout(Region):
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
    return _Framed("TIMEOUT", region, check_composable("the body of TIMEOUT", body))


@attrs.define(eq=False)
class _Retry(Region):
    attempts: int
    on: ErrorTypes
    backoff: float

    def enter(
        self, machine: Machine, attempt: int = 1, backoff: Timer | None = None, **state: Any
    ) -> None:
        _RetryFrame(machine, self, attempt, backoff)

    def caption(self) -> str:
        return f"RETRY, {self.attempts} attempts"


class _RetryFrame(Frame):
    __slots__ = ("attempt", "_backoff")
    attempt: int
    region: _Retry

    def __init__(self, machine: Machine, region: _Retry, attempt: int, wait: Timer | None) -> None:
        outer = machine.frame.env
        env = outer if wait is None else outer.under(outer.guard.with_backoff(wait))
        super().__init__(machine, region, env)
        self.attempt, self._backoff = attempt, wait

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"attempt": self.attempt, "backoff": self._backoff}

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if not isinstance(exit, Raise) or self.attempt >= self.region.attempts:
            return False
        on = self.region.on
        whole = isinstance(exit.error, on)
        leaves = search_exceptions(exit.error)
        return all(machine.catchable(leaf) and (whole or isinstance(leaf, on)) for leaf in leaves)

    def receive(self, machine: Machine, exit: Exit) -> None:
        assert isinstance(exit, Raise)
        delay = self.region.backoff * 2.0 ** min(self.attempt - 1, 100)
        if machine.handled is not None:
            machine.handled.append(Handled(self.region.head, exit.error, self.attempt + 1, delay))
        self.region.enter(machine, self.attempt + 1, Timer(delay) if delay else None)
        machine.ip = self.region.start


def RETRY(
    body: Composable,
    attempts: int = 3,
    on: type[BaseException] | ErrorTypes = Exception,
    backoff: float = 0.0,
) -> BuiltIn:
    """Run ``body`` up to ``attempts`` times while it raises ``on``. The last error propagates.

    It waits ``backoff`` seconds before the second attempt, and twice as long before each next.
    """
    region = _Retry(
        check_count("attempts", attempts),
        check_error_types("on=", on),
        check_seconds("backoff", backoff),
    )
    return _Framed("RETRY", region, check_composable("the body of RETRY", body), region.on)
