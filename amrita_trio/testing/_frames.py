"""Seeing what a task waits for.

This relies on ``Task.iter_await_frames`` reading nothing of a task but its ``coro``. If that
changes, the tests of a thread inside a FINALLY fail, for ``explore`` and for the fuzzer.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import FrameType, SimpleNamespace
from typing import Any

from trio.lowlevel import Task

from .._shield import _finish_awaiting


def awaiting_frames(task: Task) -> Iterator[FrameType]:
    """The frames of a task that is waiting, from the outermost to the one that has yielded.

    A ``Shield`` passes its work's messages on by hand, so Python does not know what it awaits.
    """
    coroutine = task.coro
    while True:
        # Trio's method also sees through async generators. It needs nothing of a task but this.
        stand_in: Any = SimpleNamespace(coro=coroutine)
        frame = None
        for frame, _ in Task.iter_await_frames(stand_in):
            yield frame
        if frame is None or frame.f_code is not _finish_awaiting.__code__:
            return
        coroutine = frame.f_locals["coroutine"]
