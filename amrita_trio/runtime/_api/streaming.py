"""``pc.streaming()``: a run in the background, and its output in the foreground."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import trio

from ..._nursery import Background
from ...streaming import SuspendObjectStream
from ...streaming._pipe import Pipe, Reader
from ...streaming._stream import output_of
from .._core import InterpreterCore


class _RunOutput(Reader[Any]):
    """Reads a stream's output for one run, and raises that run's error after the last item.

    It ends with the run and not with the stream, which stays open for later runs.
    """

    def __init__(self, pipe: Pipe[Any]) -> None:
        super().__init__(pipe)
        self.background = Background()

    @property
    def ended(self) -> bool:
        return self.background.done

    async def __anext__(self) -> Any:
        try:
            return await super().__anext__()
        except StopAsyncIteration:
            self.background.raise_error()
            raise

    async def aclose(self) -> None:
        """This leaves the stream open. To stop the run, leave the block."""
        await trio.lowlevel.checkpoint()


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def streaming(
    core: InterpreterCore, stream: SuspendObjectStream[Any]
) -> AsyncIterator[AsyncIterator[Any]]:
    core.engine.state.require_idle("stream a run")

    def begin() -> Callable[[], Awaitable[object]]:
        return partial(core.begin().execute, lets_others_start=True)

    async with output_during(begin, stream, f"amrita_trio run {core.engine.id[:8]}") as items:
        yield items


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def output_during(
    begin: Callable[[], Callable[[], Awaitable[object]]],
    stream: SuspendObjectStream[Any],
    name: str,
) -> AsyncIterator[AsyncIterator[Any]]:
    """Do some work in a task called ``name``, and give the block what it sends to ``stream``.

    ``begin`` returns the work. A run that has begun has to be carried out, so ``begin`` is called
    only once nothing can keep the task from being started.
    """
    pipe = output_of(stream)
    items = _RunOutput(pipe)
    try:
        async with items.background.scope() as nursery:
            nursery.start_soon(items.background.run, begin(), pipe.wake_reader, name=name)
            yield items
    finally:
        pipe.reader = None  # The stream may have another reader afterwards.
