"""Ending a run that hangs, whether it waits, blocks or spins.

A cancel scope alone would not do, because code that blocks or spins never lets Trio cancel it. A
thread for each run would not do either, because the user's objects may belong to the main thread,
as a SQLite connection does. So a timer's signal interrupts the main thread several times a second.
Once the time is up, each tick tries all of these:

- It cancels the run, which ends whatever waits in Trio.
- It raises an error in the code that it has interrupted, if Trio would allow a Ctrl-C there.
- If the run outlasts both, as it does when a worker thread blocks, it calls ``give_up``.

Outside the main thread, and on Windows, there is no such timer and so no limit.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

import attrs
import trio

_SECONDS_BETWEEN_TICKS = 0.05
_TICKS_BEFORE_GIVING_UP = 40


class Overrun(KeyboardInterrupt):
    """The watchdog's error. The engine and Trio both know how to unwind from a Ctrl-C."""


@attrs.define
class Watchdog:
    """Watches one run, and ends it once ``is_due()``."""

    is_due: Callable[[], bool]
    give_up: Callable[[], NoReturn]
    cancel: Callable[[], None] | None = None  # The run sets this. A signal handler may call it.
    _late_ticks: int = 0

    def has_fired(self) -> bool:
        return self._late_ticks > 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not (in_main_thread and hasattr(signal, "setitimer")):
            yield
            return
        # The timer may be in use, as by pytest-timeout. It then stands still for the block.
        timer_before = signal.setitimer(signal.ITIMER_REAL, 0)
        handler_before = signal.signal(signal.SIGALRM, self._tick)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_BETWEEN_TICKS, _SECONDS_BETWEEN_TICKS)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, handler_before)
            signal.setitimer(signal.ITIMER_REAL, *timer_before)

    def _tick(self, number: int, frame: FrameType | None) -> None:
        if not self.is_due():
            return
        self._late_ticks += 1
        if self._late_ticks >= _TICKS_BEFORE_GIVING_UP:
            signal.setitimer(signal.ITIMER_REAL, 0)  # Or the next tick would interrupt this one.
            self.give_up()
        if self.cancel is not None:
            self.cancel()
        if not trio.lowlevel.currently_ki_protected():
            raise Overrun
