"""``pc.streaming()``: a run in the background, and its output in the foreground."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import trio

from .._nursery import Background
from ..streaming import SuspendObjectStream
from ..streaming._pipe import Pipe, Reader
from ._lifecycle import Lifecycle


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
async def streaming(
    life: Lifecycle, stream: SuspendObjectStream[Any]
) -> AsyncIterator[AsyncIterator[Any]]:
    life.require_idle("stream a run")
    pipe = stream._readable_pipe()
    items = _Items(pipe)
    try:
        async with items.background.scope() as nursery:
            work = partial(life.execute, life.begin(), courteous=True)
            name = f"amrita_trio run {life.id[:8]}"
            nursery.start_soon(items.background.run, work, pipe.wake_reader, name=name)
            yield items
    finally:
        pipe.reader = None
