"""A bounded queue with one reader, whose ends may be in different threads."""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from math import inf
from typing import Generic, Self, TypeVar

import trio

from .._threads import Wakeup
from ..exceptions import StreamStateError

T = TypeVar("T")


class Pipe(Generic[T]):
    def __init__(self, name: str, size: float, timeout: float | None) -> None:
        self.closed = False
        self.reader: Reader[T] | None = None
        self._name = name
        self._size = size
        self._timeout = timeout
        self._items: deque[T] = deque()
        self._blocked: OrderedDict[Wakeup, T] = OrderedDict()  # Senders, first come first served.
        self._waiting: set[Wakeup] = set()
        self._lock = threading.Lock()

    async def put(self, item: T) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        with self._lock:
            self.check_open()
            wakeup = None
            if len(self._items) < self._size:
                self._items.append(item)
            else:
                wakeup = Wakeup()
                self._blocked[wakeup] = item
        self.wake_reader()
        if wakeup is None:
            await trio.lowlevel.cancel_shielded_checkpoint()
            return
        try:
            await wakeup.wait(inf if self._timeout is None else trio.current_time() + self._timeout)
        except trio.Cancelled:
            if self._take_back(wakeup):  # Cancelled means "not sent", as everywhere in Trio.
                raise
        finally:
            unsent = self._take_back(wakeup)
        if unsent:
            self.check_open()
            raise TimeoutError(
                f"the {self._name} stayed full for {self._timeout} s; read from it, "
                "or raise queue_size or queue_timeout"
            )

    def _take_back(self, wakeup: Wakeup) -> bool:
        with self._lock:
            if wakeup not in self._blocked:
                return False
            del self._blocked[wakeup]
            return True

    def check_open(self) -> None:
        if self.closed:
            raise StreamStateError(f"the {self._name} is closed; use a new stream to send more")

    def pop(self) -> T:
        """Take the oldest item, or raise ``trio.WouldBlock``."""
        with self._lock:
            if self._blocked:
                wakeup, item = self._blocked.popitem(last=False)
                self._items.append(item)
                wakeup.set()
            if not self._items:
                raise trio.WouldBlock
            return self._items.popleft()

    async def get(self, reader: Reader[T]) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        wakeup = None
        try:
            while True:
                ended = reader.ended  # Read first: the last item is put before the end is marked.
                try:
                    item = self.pop()
                except trio.WouldBlock:
                    if ended:
                        await trio.lowlevel.cancel_shielded_checkpoint()
                        raise StopAsyncIteration from None
                else:
                    await trio.lowlevel.cancel_shielded_checkpoint()
                    return item
                if wakeup is None:  # Sign up, then look once more before sleeping.
                    wakeup = Wakeup()
                    self._waiting.add(wakeup)
                else:
                    await wakeup.wait()
        finally:
            if wakeup is not None:
                self._waiting.discard(wakeup)

    def wake_reader(self) -> None:
        for wakeup in self._waiting.copy():
            wakeup.set()

    def close(self) -> None:
        with self._lock:
            self.closed = True
        self.wake_reader()

    def abandon(self) -> None:
        """Close from the reading end, which also fails the senders that wait for room."""
        self.close()
        with self._lock:
            for wakeup in self._blocked:
                wakeup.set()

    def claim(self, reader: Reader[T]) -> None:
        with self._lock:
            if self.reader is not None:
                raise StreamStateError(
                    f"the {self._name} already has a consumer; go on with the first iterator"
                )
            self.reader = reader


class Reader(Generic[T]):
    """An async iterator over a stream. Unlike a generator, it survives being cancelled."""

    def __init__(self, pipe: Pipe[T]) -> None:
        self._pipe = pipe
        pipe.claim(self)

    @property
    def ended(self) -> bool:
        """Whether everything has been sent, though perhaps not yet read."""
        return self._pipe.closed

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        return await self._pipe.get(self)

    async def aclose(self) -> None:
        """Stop reading for good: senders get ``StreamStateError``."""
        self._pipe.abandon()
        await trio.lowlevel.cancel_shielded_checkpoint()
