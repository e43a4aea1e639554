"""Seeing what a task waits for.

This relies on ``Task.iter_await_frames`` reading nothing of a task but its ``coro``. If that
changes, the tests of a thread inside a FINALLY fail, for ``explore`` and for the fuzzer.
"""

from __future__ import annotations

from types import FrameType, SimpleNamespace
from typing import Any

from trio.lowlevel import Task

from .._shield import _finish_awaiting


def awaiting_frames(task: Task) -> list[FrameType]:
    """The frames of a task that is waiting, from the outermost to the one that has yielded.

    A ``Shield`` passes its work's messages on by hand, so Python does not know what it awaits.
    """
    frames = [frame for frame, _ in Task.iter_await_frames(task)]
    if frames and frames[-1].f_code is _finish_awaiting.__code__:
        stand_in: Any = SimpleNamespace(coro=frames[-1].f_locals["coroutine"])
        frames += awaiting_frames(stand_in)
    return frames
