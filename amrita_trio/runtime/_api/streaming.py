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


class _Items(Reader[Any]):
    """Ends with the run and not with the stream, which stays open for later runs."""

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
        await trio.lowlevel.checkpoint()  # Leaving the block is what closes it.


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def streaming(
    core: InterpreterCore, stream: SuspendObjectStream[Any]
) -> AsyncIterator[AsyncIterator[Any]]:
    core.engine.state.require_idle("stream a run")
    name = f"amrita_trio run {core.engine.id[:8]}"
    async with output_during(lambda: partial(core.begin().execute, True), stream, name) as items:
        yield items


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def output_during(
    begin: Callable[[], Callable[[], Awaitable[object]]],
    stream: SuspendObjectStream[Any],
    name: str,
) -> AsyncIterator[AsyncIterator[Any]]:
    """``begin`` gives the work, and is called once nothing can keep that from being started."""
    pipe = output_of(stream)
    items = _Items(pipe)
    try:
        async with items.background.scope() as nursery:
            nursery.start_soon(items.background.run, begin(), pipe.wake_reader, name=name)
            yield items
    finally:
        pipe.reader = None
