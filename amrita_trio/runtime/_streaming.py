"""``pc.streaming()``: a run in the background, and its output in the foreground."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import trio

from .._nursery import FlatNursery, combine, split
from .._util import reraise
from ..streaming import SuspendObjectStream
from ..streaming._pipe import Reader
from ._lifecycle import Lifecycle


class _Items(Reader[Any]):
    """Ends with the run and not with the stream, which stays open for later runs."""

    run_over = False
    error: BaseException | None = None

    @property
    def ended(self) -> bool:
        return self.run_over

    async def __anext__(self) -> Any:
        try:
            return await super().__anext__()
        except StopAsyncIteration:
            # After the items, and not by cancelling the consumer, so that none of them is lost.
            error, self.error = self.error, None
            if error is not None:
                reraise(error)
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
    run = life.begin()

    async def produce() -> None:
        try:
            await life.execute(run, courteous=True)
        except BaseException as error:
            items.error = split(error, (trio.Cancelled,))[1]
        items.run_over = True
        pipe.wake_reader()

    try:
        async with FlatNursery() as nursery:
            nursery.start_soon(produce, name=f"amrita_trio run {life.id[:8]}")
            yield items
            nursery.cancel("the streaming() block has ended")
    except BaseException as error:
        if items.error is None:
            raise
        own = split(error, (trio.Cancelled,))[1]
        items.error = combine(own, [items.error]) if own else items.error
    finally:
        pipe.reader = None
    if items.error is not None:
        reraise(items.error)
