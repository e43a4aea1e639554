"""Holding a virtual clock back while a task waits for something real.

The clock jumps to the next deadline whenever every task is idle. A task that waits for a thread or
a socket looks idle too, so every time-out around it would expire at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from types import CodeType, SimpleNamespace
from typing import Any

import attrs
import trio
import trio.testing
from trio.lowlevel import Task

from ..._shield import _finish_awaiting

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
        functions = _awaited_functions(task)
        self._patience[task] = max((_PATIENCE.get(code, 0) for code in functions), default=0)
        threshold = max(self._patience.values())
        if threshold != self._clock.autojump_threshold:
            self._clock.autojump_threshold = threshold


def _awaited_functions(task: Any) -> Iterator[CodeType]:
    for frame, _ in Task.iter_await_frames(task):
        yield frame.f_code
        # The shield of a FINALLY drives its coroutine by hand, so Trio cannot see past it.
        if frame.f_code is _finish_awaiting.__code__:
            yield from _awaited_functions(SimpleNamespace(coro=frame.f_locals["coroutine"]))
