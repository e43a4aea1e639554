"""What the frames around a step mean for whoever runs it: operands, time limits and shields.

Each frame has an ``Env``, which it derives from that of the frame around it. So the driver reads
only the innermost frame, however deep the step is.

An ``Env`` or a ``Guard`` is never changed once it is made. The classes are not frozen only because
that doubles the cost of making one, which every Try and ``call_sub`` does.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import attrs

from ..di._binding import NO_VALUES, Values

Clock = Callable[[], float]


@attrs.define(eq=False)
class Timer:
    """A span of time that the machine keeps, and that the driver starts.

    The machine has no clock, so a timer is made with ``seconds`` alone. It starts when the driver
    first calls ``deadline_on``. From then on ``clock`` is set, and ``deadline`` is a time on it.
    Guards and pending aborts know a timer by its identity.
    """

    seconds: float
    clock: Clock | None = None
    deadline: float = 0.0
    # Whether a step has ended, or a run has begun, after the deadline.
    expired: bool = False
    # The machine's count of steps when a TIMEOUT made the timer. While the count is still that, the
    # machine has only looked ahead into the TIMEOUT, and the run has not really entered it.
    made_at: int = -1

    @property
    def started(self) -> bool:
        return self.clock is not None

    @property
    def is_a_date(self) -> bool:
        """Whether the deadline is in seconds since the epoch, as for a SLEEP until a datetime."""
        return self.clock is time.time

    def remaining(self) -> float:
        """The seconds that are left, which are negative after the deadline."""
        return self.seconds if self.clock is None else self.deadline - self.clock()

    def reset(self, seconds: float, made_at: int = -1) -> None:
        """Make the timer as good as a new one, while keeping its identity."""
        self.seconds = seconds
        self.clock = None
        self.expired = False
        self.made_at = made_at

    def deadline_on(self, clock: Clock) -> float:
        """The deadline on ``clock``. This starts a timer that has not started.

        A timer that runs on another clock, such as that of an earlier ``trio.run``, is carried over
        with the time that it has left.
        """
        if self.clock != clock:
            self.deadline = self.remaining() + clock()
            self.clock = clock
        return self.deadline


@attrs.define(eq=False)
class Guard:
    """The time limits and the shield that a step runs under. The driver makes cancel scopes of it.

    A FINALLY is shielded from the TIMEOUTs around it, but not from those inside it. So the timers
    are kept in two groups, with the innermost FINALLY between them.
    """

    # The timers of the TIMEOUTs inside the innermost FINALLY, or of all if there is no FINALLY.
    timers: tuple[Timer, ...] = ()
    # The timers of the TIMEOUTs around that FINALLY.
    outer_timers: tuple[Timer, ...] = ()
    # The time that the FINALLY is allowed once it is cancelled, which is when this timer starts.
    cleanup: Timer | None = None
    # Whether that FINALLY, or one around it, is running because of an ``Abort``.
    aborting: bool = False
    # The time that a RETRY has to wait before this attempt.
    backoff: Timer | None = None

    def with_timeout(self, timer: Timer) -> Guard:
        timers = (*self.timers, timer)
        return Guard(timers, self.outer_timers, self.cleanup, self.aborting, self.backoff)

    def with_backoff(self, timer: Timer) -> Guard:
        return Guard(self.timers, self.outer_timers, self.cleanup, self.aborting, timer)

    def with_finally(self, allowance: Timer, aborting: bool) -> Guard:
        return Guard((), self.outer_timers + self.timers, allowance, self.aborting or aborting)

    def start_timers(self, clock: Clock) -> None:
        """Start the timers that have not started. TIMEOUTs count from the end of the back-off."""
        delay = 0.0
        if self.backoff is not None:
            delay = max(0.0, self.backoff.deadline_on(clock) - clock())
        for timer in self.timers + self.outer_timers:
            if not timer.started:
                timer.deadline = timer.deadline_on(clock) + delay

    def note_expiry(self) -> bool:
        """Mark the TIMEOUTs whose time is up as expired. Returns whether there is any."""
        is_late = False
        for timer in self.timers + self.outer_timers:
            if timer.clock is not None and timer.clock() >= timer.deadline:
                timer.expired = True
                is_late = True
        return is_late


# The driver recognises this guard by identity, and opens no cancel scope for it.
UNGUARDED = Guard()


@attrs.define(eq=False)
class Env:
    """All that the steps in one frame get from the frames around them."""

    operands: Values = NO_VALUES
    guard: Guard = UNGUARDED
    # The error that a CATCH or FINALLY is dealing with. A new error gets it as its ``__context__``.
    handling: BaseException | None = None

    def under(self, guard: Guard) -> Env:
        """A copy with another guard."""
        return Env(self.operands, guard, self.handling)


# The environment of a step that has no frames around it and no operands.
PLAIN = Env()
