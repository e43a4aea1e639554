"""What the frames around a step mean for whoever runs it.

A guard or an environment is never changed. They are not frozen only because that doubles the cost
of making one, which every Try and ``call_sub`` does.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import attrs

from ..di._binding import NO_VALUES, Values

Clock = Callable[[], float]


@attrs.define(eq=False)
class Timer:
    """A span of time that the machine keeps and the driver, which has the clock, starts."""

    seconds: float
    clock: Clock | None = None
    deadline: float = 0.0
    expired: bool = False  # A step has ended, or a run begun, after the deadline.
    made_at: int = -1  # The machine's count of steps when a TIMEOUT made it.

    @property
    def started(self) -> bool:
        return self.clock is not None

    @property
    def is_a_date(self) -> bool:
        """Whether the deadline is in seconds since the epoch, as for a SLEEP until a datetime."""
        return self.clock is time.time

    def remaining(self) -> float:
        return self.seconds if self.clock is None else self.deadline - self.clock()

    def reset(self, seconds: float, made_at: int = -1) -> None:
        """Be as new. Guards and pending aborts know a timer by identity, so it is not replaced."""
        self.seconds = seconds
        self.clock = None
        self.expired = False
        self.made_at = made_at

    def deadline_on(self, clock: Clock) -> float:
        """Start the timer, or carry it over from another ``trio.run``'s clock."""
        if self.clock != clock:
            self.deadline = self.remaining() + clock()
            self.clock = clock
        return self.deadline


@attrs.define(eq=False)
class Guard:
    """The time limits and the shield that a step runs under."""

    timers: tuple[Timer, ...] = ()  # TIMEOUTs entered since the innermost FINALLY.
    outer_timers: tuple[Timer, ...] = ()  # Those around it.
    cleanup: Timer | None = None  # That FINALLY's allowance. It starts with a cancellation.
    aborting: bool = False  # That FINALLY is on the way out of the run.
    backoff: Timer | None = None  # What a RETRY has to wait before this attempt.

    def with_timeout(self, timer: Timer) -> Guard:
        timers = (*self.timers, timer)
        return Guard(timers, self.outer_timers, self.cleanup, self.aborting, self.backoff)

    def with_backoff(self, timer: Timer) -> Guard:
        return Guard(self.timers, self.outer_timers, self.cleanup, self.aborting, timer)

    def with_finally(self, allowance: Timer, aborting: bool) -> Guard:
        return Guard((), self.outer_timers + self.timers, allowance, self.aborting or aborting)

    def start_timers(self, clock: Clock) -> None:
        """Start those that have not started. A TIMEOUT inside a RETRY waits out its back-off."""
        wait = 0.0 if self.backoff is None else max(0.0, self.backoff.deadline_on(clock) - clock())
        for timer in self.timers + self.outer_timers:
            if not timer.started:
                timer.deadline = timer.deadline_on(clock) + wait

    def note_expiry(self) -> bool:
        """Mark the TIMEOUTs whose time is up, and say whether there is one."""
        late = False
        for timer in self.timers + self.outer_timers:
            if timer.clock is not None and timer.clock() >= timer.deadline:
                late = timer.expired = True
        return late


UNGUARDED = Guard()


@attrs.define(eq=False)
class Env:
    operands: Values = NO_VALUES
    guard: Guard = UNGUARDED
    handling: BaseException | None = None  # What a new error gets as its context.

    def under(self, guard: Guard) -> Env:
        return Env(self.operands, guard, self.handling)


PLAIN = Env()
