"""RETRY. It is a frame, so its body is ordinary steps, which can be saved, paused and stepped.

Each attempt has a frame of its own. When an error comes to that frame, the frame decides whether
there is to be another attempt. If so, it pushes the next frame and goes back to the start of the
body. The machine does no waiting: the new frame puts the back-off into its ``Guard``, and the
driver waits that out before the first step.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, Any, TypeVar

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
from ..node.core import check_composable
from ..node.self_compile import BuiltIn
from ._framed import Framed

if TYPE_CHECKING:
    from ..node._types import Typed

T = TypeVar("T")

When = Callable[[Any], object]
Delay = Callable[[Any, int], float | None]

# What a RETRY makes of an error: the seconds to wait before the next attempt; None if there is to
# be no attempt; or the error that the user's ``when`` or ``delay`` has raised.
_Decision = float | BaseException | None

# A power of two overflows a float after about a thousand doublings.
_MAX_DOUBLINGS = 100


@attrs.define(eq=False)
class _RetryRegion(Region):
    """The body of a RETRY, with the arguments of ``RETRY``."""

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
        """The seconds to wait after this attempt has failed, unless ``delay`` says otherwise."""
        doubled = self.backoff * 2.0 ** min(attempt - 1, _MAX_DOUBLINGS)
        seconds = float(min(doubled, self.max_backoff))
        if self.jitter:
            seconds *= 1 - self.jitter * random.random()
        return seconds


class _RetryFrame(Frame):
    """One attempt of a RETRY. It owns the attempt's number, and the back-off before it."""

    __slots__ = ("attempt", "_backoff", "_decision", "_answers")
    attempt: int
    region: _RetryRegion
    _decision: _Decision  # ``takes`` leaves this for ``receive``, which is called right after it.

    def __init__(
        self, machine: Machine, region: _RetryRegion, attempt: int, backoff: Timer | None
    ) -> None:
        env = machine.frame.env
        if backoff is not None:
            env = env.under(env.guard.with_backoff(backoff))
        super().__init__(machine, region, env)
        self.attempt = attempt
        self._backoff = backoff
        # A machine that holds asks about an error before it unwinds, and again on the way. The
        # user's ``when`` and ``delay`` must be called only once, so their answers are kept here, by
        # the name of the function and the id of the error. The error is kept too, so that no other
        # object can get its id.
        self._answers: dict[tuple[str, int], tuple[BaseException, Outcome[Any]]] = {}

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"attempt": self.attempt, "backoff": self._backoff}

    def replenish(self, machine: Machine) -> None:
        self.attempt = 1
        self._answers.clear()

    def takes(self, machine: Machine, exit: Exit) -> bool:
        if not isinstance(exit, Raise):
            return False
        self._decision = self._decide(machine, exit.error)
        return self._decision is not None

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        assert isinstance(exit, Raise) and self._decision is not None
        region = self.region
        if isinstance(self._decision, BaseException):
            machine.ip = region.head
            return machine.fail(self._decision)

        seconds = self._decision
        attempt = self.attempt + 1
        if machine.handled is not None:
            machine.handled.append(Handled(region.head, exit.error, attempt, seconds))
        backoff = Timer(seconds) if seconds else None
        region.enter(machine, attempt, backoff)
        machine.ip = region.start
        if machine.key_log.size:
            next_attempt(machine, region.head)
        return None

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        decision = self._decide(machine, error)
        if decision is None:
            return error
        if isinstance(decision, BaseException):
            return decision
        return None

    def _decide(self, machine: Machine, error: BaseException) -> _Decision:
        """A group is retried only if every error in it is to be retried."""
        if self.attempt >= self.region.attempts:
            return None
        leaves = search_exceptions(error)
        matches_as_a_whole = isinstance(error, self.region.on)
        for leaf in leaves:
            matches = matches_as_a_whole or isinstance(leaf, self.region.on)
            if not (matches and machine.catchable(leaf)):
                return None
        try:
            return self._seconds_to_wait(leaves)
        except BaseException as raised:
            # The user's function was not called in an ``except`` block, so Python has not chained
            # the two errors.
            if raised.__context__ is None and not leads_to(error, raised):
                set_context(raised, error)
            return raised
        finally:
            if not machine.holds:
                self._answers.clear()

    def _seconds_to_wait(self, errors: list[BaseException]) -> float | None:
        """None if ``when`` refuses one of the errors. Of several delays, the longest counts."""
        when = self.region.when
        delay = self.region.delay
        if when is not None and not all(self._ask("when", when, error) for error in errors):
            return None
        if delay is not None:
            answers = [self._ask("delay", delay, error, self.attempt) for error in errors]
            delays = [_check_delay(seconds) for seconds in answers if seconds is not None]
            if delays:
                return max(delays)
        return self.region.backoff_after(self.attempt)

    @trio.lowlevel.disable_ki_protection  # Ctrl-C must be able to interrupt the user's function.
    def _ask(self, name: str, func: Callable[..., Any], error: BaseException, *more: int) -> Any:
        """Call ``func(error, *more)``, or return or raise what it did the first time."""
        question = (name, id(error))
        if question not in self._answers:
            self._answers[question] = (error, capture(func, error, *more))
        _, answer = self._answers[question]
        # ``Outcome.unwrap`` can be called only once, and this answer may be needed again.
        if isinstance(answer, Error):
            reraise(answer.error)
        assert isinstance(answer, Value)
        return answer.value


def _check_delay(seconds: float) -> float:
    # A negative delay is no mistake. It may be the time until a date that has passed.
    if isinstance(seconds, int | float) and seconds < 0:
        return 0.0
    return check_seconds("what the delay= of a RETRY gives", seconds)


def _check_callback(form: str, func: object) -> None:
    if func is None:
        return
    # A class is callable, but one that is given here was probably meant for ``on=``.
    if not callable(func) or is_async(func) or isinstance(func, type):
        raise TypeError(f"RETRY takes a plain function `def {form}`, not {func!r}")


def RETRY(
    body: Typed[T, Any],
    attempts: int = 3,
    on: type[BaseException] | ErrorTypes = Exception,
    backoff: float = 0.0,
    *,
    max_backoff: float | None = None,
    jitter: float = 0.0,
    when: When | None = None,
    delay: Delay | None = None,
) -> BuiltIn[T | Any]:
    """Run ``body`` up to ``attempts`` times while it raises ``on`` and ``when(error)`` agrees.

    It waits ``backoff`` seconds before the second attempt, and twice as long before each next, up
    to ``max_backoff``. ``jitter`` takes up to that fraction off each wait, at random. If
    ``delay(error, attempt)`` gives seconds, they are the wait instead. The last error propagates.
    """
    if not (isinstance(jitter, int | float) and 0 <= jitter <= 1):
        raise ValueError(
            f"jitter is the fraction of a wait that may be cut, 0 to 1, not {jitter!r}"
        )
    _check_callback("when(error)", when)
    _check_callback("delay(error, attempt)", delay)
    region = _RetryRegion(
        attempts=check_count("attempts", attempts),
        on=check_error_types("on=", on),
        backoff=check_seconds("backoff", backoff),
        max_backoff=inf if max_backoff is None else check_seconds("max_backoff", max_backoff),
        jitter=jitter,
        when=when,
        delay=delay,
    )
    checked_body = check_composable("the body of RETRY", body)

    def text() -> str:
        # ``written`` leaves out the keywords that are None.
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

    return Framed("RETRY", region, checked_body, text, error_types=region.on)
