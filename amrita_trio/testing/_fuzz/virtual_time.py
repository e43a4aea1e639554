"""Holding a virtual clock back while a task waits for something real.

The clock jumps to the next deadline whenever every task is idle. A task that waits for a thread or
a socket looks idle too, so every time-out around it would expire at once.
"""

from __future__ import annotations

from math import inf
from types import CodeType

import attrs
import trio
import trio.testing
from trio.lowlevel import Task

from .._frames import awaiting_frames

# For how many real seconds the clock waits for a task that is inside one of these functions. A
# thread has to end, but a socket may be one on which nothing ever arrives.
_PATIENCE: dict[CodeType, float] = {
    trio.to_thread.run_sync.__code__: inf,
    trio.lowlevel.wait_readable.__code__: 1.0,
    trio.lowlevel.wait_writable.__code__: 1.0,
}


@attrs.define(eq=False)
class ClockHolder(trio.abc.Instrument):
    """Sets the clock's ``autojump_threshold`` after each step of a task."""

    _clock: trio.testing.MockClock
    _patience: dict[Task, float] = attrs.Factory(dict)

    def after_task_step(self, task: Task) -> None:
        # Trio's own tasks have names in angle brackets, and one of them always waits on a socket.
        if task.name.startswith("<"):
            return
        functions = [frame.f_code for frame in awaiting_frames(task)]
        self._patience[task] = max((_PATIENCE.get(code, 0) for code in functions), default=0)
        threshold = max(self._patience.values())
        if threshold != self._clock.autojump_threshold:
            self._clock.autojump_threshold = threshold
