"""A bounded queue with one reader, whose ends may be in different threads."""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from math import inf
from typing import Generic, Self, TypeVar

import attrs
import trio

from .._threads import Wakeup
from ..exceptions import StreamStateError

T = TypeVar("T")


@attrs.define(eq=False)
class _Absent:
    """Stands in line for a sender that could not wait."""

    since: float = attrs.Factory(trio.current_time)
    clock: trio.abc.Clock = attrs.Factory(trio.lowlevel.current_clock)

    def waited(self) -> float:
        if (clock := trio.lowlevel.current_clock()) is not self.clock:  # Each run has its own.
            self.since, self.clock = clock.current_time(), clock
        return clock.current_time() - self.since

    def set(self) -> None:
        """There is nobody to wake."""


class Pipe(Generic[T]):
    def __init__(
        self, name: str, size: float, timeout: float | None, drop_oldest: bool = False
    ) -> None:
        self.closed = False
        self.reader: Reader[T] | None = None
        self._name = name
        self._size = inf if drop_oldest else size
        self._timeout = timeout
        self._items: deque[T] = deque(maxlen=int(size) if drop_oldest and size < inf else None)
        # Senders, first come first served.
        self._blocked: OrderedDict[Wakeup | _Absent, T] = OrderedDict()
        self._waiting: set[Wakeup] = set()
        self._lock = threading.Lock()

    @trio.lowlevel.enable_ki_protection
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
            raise self._stayed_full()

    @trio.lowlevel.enable_ki_protection
    def put_now(self, item: T) -> None:
        """For a sender on Trio's thread that cannot wait. If there is no room, its item does.

        Refusing would fail by chance, since the reader gets no turn while such senders run.
        """
        with self._lock:
            self.check_open()
            if len(self._items) < self._size:
                self._items.append(item)
            else:
                first, timeout = next(iter(self._blocked), None), self._timeout
                if isinstance(first, _Absent) and timeout is not None and first.waited() >= timeout:
                    raise self._stayed_full()
                self._blocked[_Absent()] = item
        self.wake_reader()

    def _stayed_full(self) -> TimeoutError:
        return TimeoutError(
            f"the {self._name} stayed full for {self._timeout} s; read from it, "
            "or raise queue_size or queue_timeout"
        )

    @trio.lowlevel.enable_ki_protection
    def discard(self) -> int:
        """Drop every item, and say how many. Senders that wait go on as if theirs had been read."""
        with self._lock:
            count = len(self._items) + len(self._blocked)
            self._items.clear()
            while self._blocked:
                self._blocked.popitem(last=False)[0].set()
        return count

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

    @trio.lowlevel.enable_ki_protection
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

    @trio.lowlevel.enable_ki_protection
    def close(self) -> None:
        with self._lock:
            self.closed = True
        self.wake_reader()

    @trio.lowlevel.enable_ki_protection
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
