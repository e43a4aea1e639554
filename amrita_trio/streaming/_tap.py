"""A stream that also gives each item of its output to a *tap*, such as a store."""

from __future__ import annotations

from typing import Any, Protocol

import trio

from ._pipe import Pipe
from ._stream import OUTPUT, SuspendObjectStream


class Tap(Protocol):
    """Both methods are called in the sender's own task, which may be in any thread's Trio run."""

    async def wait_for_room(self) -> None:
        """Hold back a sender that is able to wait, for as long as the tap has too much to do."""

    def take(self, item: object) -> None:
        """Take the item. If this raises, the sender gets the error, and the item is not sent."""


class _TappedPipe(Pipe[Any]):
    """The tap is the real reader, so the queue drops its oldest item and never makes one wait."""

    def __init__(self, size: float, tap: Tap) -> None:
        super().__init__(OUTPUT, size, timeout=None, drop_oldest=True)
        self._tap = tap

    async def put(self, item: Any) -> None:
        await self._tap.wait_for_room()
        await trio.lowlevel.checkpoint_if_cancelled()
        self.put_now(item)
        await trio.lowlevel.cancel_shielded_checkpoint()

    def put_now(self, item: Any) -> None:
        self.check_open()
        self._tap.take(item)
        super().put_now(item)


def tapped_stream(tap: Tap) -> SuspendObjectStream[Any]:
    stream: SuspendObjectStream[Any] = SuspendObjectStream()
    stream._pipes[OUTPUT] = _TappedPipe(stream._queue_size, tap)
    return stream
