"""RETRY. It is a frame, so its body is ordinary steps."""

from __future__ import annotations

import random
from collections.abc import Callable
from math import inf
from typing import Any

import attrs
import trio
from outcome import Error, Outcome, Value, capture

from .._errors import ErrorTypes, leads_to, reraise, set_context
from .._util import check_count, check_error_types, check_seconds, written
from ..di._signature import is_async
from ..exceptions import search_exceptions
from ..machine._env import Timer
from ..machine._exits import Exit, Raise
from ..machine._key_rules import next_attempt
from ..machine._machine import Frame, Handled, Machine
from ..node._graph import Region
from ..node.core import Composable, check_composable
from ..node.self_compile import BuiltIn
from ._framed import Framed

When = Callable[[Any], object]
Delay = Callable[[Any, int], float | None]


@attrs.define(eq=False)
class _Retry(Region):
    kind = "RETRY"
    attempts: int
    on: ErrorTypes
    backoff: float
    max_backoff: float
    jitter: float
    when: When | None
    delay: Delay | None

    def enter(
        self, machine: Machine, attempt: int = 1, backoff: Timer | None = None, **state: Any
    ) -> None:
        _RetryFrame(machine, self, attempt, backoff)

    def caption(self) -> str:
        return f"RETRY, {self.attempts} attempts"

    def backoff_after(self, attempt: int) -> float:
        doubled = self.backoff * 2.0 ** min(attempt - 1, 100)
        return min(doubled, self.max_backoff) * (
            1 - (self.jitter and self.jitter * random.random())
        )


def _checked(seconds: float) -> float:
    overdue = isinstance(seconds, int | float) and seconds < 0  # Such as a date that has passed.
    return 0.0 if overdue else check_seconds("what the delay= of a RETRY gives", seconds)


class _RetryFrame(Frame):
    __slots__ = ("attempt", "_backoff", "_verdict", "_answers")
    attempt: int
    region: _Retry

    def __init__(self, machine: Machine, region: _Retry, attempt: int, wait: Timer | None) -> None:
        outer = machine.frame.env
        env = outer if wait is None else outer.under(outer.guard.with_backoff(wait))
        super().__init__(machine, region, env)
        self.attempt, self._backoff = attempt, wait
        # A machine that holds asks before it unwinds, and again on the way. The user's functions
        # are called only the first time. Each answer is kept with its error, to pin that id.
        self._answers: dict[tuple[str, int], tuple[BaseException, Outcome[Any]]] = {}

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"attempt": self.attempt, "backoff": self._backoff}

    def replenish(self, machine: Machine) -> None:
        self.attempt = 1
        self._answers.clear()

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if not isinstance(exit, Raise):
            return False
        self._verdict = self._judge(machine, exit.error)
        return self._verdict is not None

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        verdict = self._judge(machine, error)
        if verdict is None:
            return error
        return verdict if isinstance(verdict, BaseException) else None

    def _judge(self, machine: Machine, error: BaseException) -> float | BaseException | None:
        """The seconds until the next attempt, None for none, or what when= or delay= raised."""
        if self.attempt >= self.region.attempts:
            return None
        on = self.region.on
        whole = isinstance(error, on)
        leaves = search_exceptions(error)
        if not all(machine.catchable(leaf) and (whole or isinstance(leaf, on)) for leaf in leaves):
            return None
        try:
            return self._wait_after(leaves)
        except BaseException as raised:
            if raised.__context__ is None and not leads_to(error, raised):
                set_context(raised, error)
            return raised
        finally:
            if not machine.holds:
                self._answers.clear()

    def _wait_after(self, errors: list[BaseException]) -> float | None:
        when = self.region.when
        delay = self.region.delay
        if when is not None and not all(self._ask("when", when, error) for error in errors):
            return None
        if delay is not None:
            asked = [self._ask("delay", delay, error, self.attempt) for error in errors]
            told = [_checked(seconds) for seconds in asked if seconds is not None]
            if told:
                return max(told)
        return self.region.backoff_after(self.attempt)

    @trio.lowlevel.disable_ki_protection  # It runs the user's functions.
    def _ask(self, name: str, func: Callable[..., Any], error: BaseException, *more: int) -> Any:
        question = (name, id(error))
        if question not in self._answers:
            self._answers[question] = (error, capture(func, error, *more))
        answer = self._answers[question][1]
        if isinstance(answer, Error):
            reraise(answer.error)
        assert isinstance(answer, Value)
        return answer.value

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        assert isinstance(exit, Raise) and self._verdict is not None
        delay, region = self._verdict, self.region
        if isinstance(delay, BaseException):
            machine.ip = region.head
            return machine.fail(delay)
        if machine.handled is not None:
            machine.handled.append(Handled(region.head, exit.error, self.attempt + 1, delay))
        region.enter(machine, self.attempt + 1, Timer(delay) if delay else None)
        machine.ip = region.start
        if machine.key_log.size:
            next_attempt(machine, region.head)
        return None


def RETRY(
    body: Composable,
    attempts: int = 3,
    on: type[BaseException] | ErrorTypes = Exception,
    backoff: float = 0.0,
    *,
    max_backoff: float | None = None,
    jitter: float = 0.0,
    when: When | None = None,
    delay: Delay | None = None,
) -> BuiltIn:
    """Run ``body`` up to ``attempts`` times while it raises ``on`` and ``when(error)`` agrees.

    It waits ``backoff`` seconds before the second attempt, and twice as long before each next, up
    to ``max_backoff``. ``jitter`` takes up to that fraction off each wait, at random. If
    ``delay(error, attempt)`` gives seconds, they are the wait instead. The last error propagates.
    """
    if not (isinstance(jitter, int | float) and 0 <= jitter <= 1):
        raise ValueError(
            f"jitter is the fraction of a wait that may be cut, 0 to 1, not {jitter!r}"
        )
    for form, func in ("when(error)", when), ("delay(error, attempt)", delay):
        if func is not None and (not callable(func) or is_async(func) or isinstance(func, type)):
            raise TypeError(f"RETRY takes a plain function `def {form}`, not {func!r}")
    region = _Retry(
        check_count("attempts", attempts),
        check_error_types("on=", on),
        check_seconds("backoff", backoff),
        inf if max_backoff is None else check_seconds("max_backoff", max_backoff),
        jitter,
        when,
        delay,
    )

    def text() -> str:
        return written(
            "RETRY",
            body,
            attempts=attempts,
            on=None if on is Exception else region.on,
            backoff=backoff or None,
            max_backoff=max_backoff,
            jitter=jitter or None,
            when=when,
            delay=delay,
        )

    return Framed("RETRY", region, check_composable("the body of RETRY", body), text, region.on)
