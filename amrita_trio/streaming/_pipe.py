"""A bounded queue with one reader, whose ends may be in different threads.

Trio's memory channels work within one ``trio.run`` only, so this queue has a thread lock, and wakes
tasks with ``Wakeup``.

An item for which there is no room waits in a second line, together with its sender's wakeup. Each
read moves the first of those into the queue. So items keep their order, and a queue of size 0 hands
each item directly to the reader. A sender that wakes learns what has happened from that line: if
its item is still there, then it has not been sent.
"""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from math import inf
from typing import Generic, Self, TypeVar

import attrs
import trio

from .._threads import Wakeup, deadline_after
from ..exceptions import StreamStateError

T = TypeVar("T")


@attrs.define(eq=False)
class _AbsentSender:
    """Takes the place of a wakeup, for a sender that could not wait and has left its item."""

    since: float = attrs.Factory(trio.current_time)
    clock: trio.abc.Clock = attrs.Factory(trio.lowlevel.current_clock)

    def seconds_waited(self) -> float:
        clock = trio.lowlevel.current_clock()
        if clock is not self.clock:
            # Each trio.run has its own clock, and their times cannot be compared. Count anew.
            self.clock = clock
            self.since = clock.current_time()
        return clock.current_time() - self.since

    def set(self) -> None:
        """There is nobody to wake."""


class Pipe(Generic[T]):
    """Owns the items that have been sent and not yet read, and the line of blocked senders.

    A sender is blocked only while the queue is full. Closing refuses new senders, and what has been
    sent can still be read. ``name`` is for error messages, and ``timeout`` limits a sender's wait.
    """

    def __init__(
        self, name: str, size: float, timeout: float | None, drop_oldest: bool = False
    ) -> None:
        self.closed = False
        self.reader: Reader[T] | None = None
        self._name = name
        self._timeout = timeout
        self._size = size
        self._items: deque[T] = deque()
        if drop_oldest and size < inf:
            # The deque makes room by itself, so to a sender the queue is never full.
            self._items = deque(maxlen=int(size))
            self._size = inf
        self._blocked: OrderedDict[Wakeup | _AbsentSender, T] = OrderedDict()  # Oldest first.
        self._reading_tasks: set[Wakeup] = set()  # Several tasks may share the one reader.
        self._lock = threading.Lock()

    # Sending

    @trio.lowlevel.enable_ki_protection
    async def put(self, item: T) -> None:
        """Send an item, waiting for room if need be. If this raises, the item was not sent."""
        await trio.lowlevel.checkpoint_if_cancelled()
        wakeup = None
        with self._lock:
            self.check_open()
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
            await wakeup.wait(deadline_after(self._timeout))
        except trio.Cancelled:
            # Cancelled means "not sent", as everywhere in Trio. If the reader has taken the item
            # meanwhile, the send has succeeded, and the next checkpoint raises instead.
            if self._take_back(wakeup):
                raise
        finally:
            is_unsent = self._take_back(wakeup)
        if is_unsent:
            self.check_open()
            raise self._stayed_full()

    @trio.lowlevel.enable_ki_protection
    def put_now(self, item: T) -> None:
        """Send for sync code on Trio's thread. If there is no room, the item waits by itself.

        To refuse it would fail by chance, since the reader cannot run while such senders do. So
        this raises only once an earlier such item has waited for the whole timeout.
        """
        with self._lock:
            self.check_open()
            if len(self._items) < self._size:
                self._items.append(item)
            elif self._first_in_line_is_overdue():
                raise self._stayed_full()
            else:
                self._blocked[_AbsentSender()] = item
        self.wake_reader()

    def _first_in_line_is_overdue(self) -> bool:
        first = next(iter(self._blocked), None)
        if self._timeout is None or not isinstance(first, _AbsentSender):
            return False
        return first.seconds_waited() >= self._timeout

    def _take_back(self, wakeup: Wakeup) -> bool:
        """Remove a sender's item from the line, and return whether it was still there."""
        with self._lock:
            if wakeup not in self._blocked:
                return False
            del self._blocked[wakeup]
            return True

    def _stayed_full(self) -> TimeoutError:
        return TimeoutError(
            f"the {self._name} stayed full for {self._timeout} s; read from it, "
            "or raise queue_size or queue_timeout"
        )

    def check_open(self) -> None:
        if self.closed:
            raise StreamStateError(f"the {self._name} is closed; use a new stream to send more")

    # Reading

    def set_reader(self, reader: Reader[T]) -> None:
        with self._lock:
            if self.reader is not None:
                raise StreamStateError(
                    f"the {self._name} already has a consumer; go on with the first iterator"
                )
            self.reader = reader

    def pop(self) -> T:
        """Take the oldest item, or raise ``trio.WouldBlock``."""
        with self._lock:
            if self._blocked:
                sender, item = self._blocked.popitem(last=False)
                self._items.append(item)
                sender.set()
            if not self._items:
                raise trio.WouldBlock
            return self._items.popleft()

    @trio.lowlevel.enable_ki_protection
    async def get(self, reader: Reader[T]) -> T:
        """Wait for the next item. Raises ``StopAsyncIteration`` if none is left or will come."""
        await trio.lowlevel.checkpoint_if_cancelled()
        wakeup = None
        try:
            while True:
                # Another thread may send a last item and then mark the end. If the end were read
                # after the pop, that item could be missed.
                has_ended = reader.ended
                try:
                    item = self.pop()
                except trio.WouldBlock:
                    if has_ended:
                        await trio.lowlevel.cancel_shielded_checkpoint()
                        raise StopAsyncIteration from None
                else:
                    await trio.lowlevel.cancel_shielded_checkpoint()
                    return item
                if wakeup is None:
                    # An item that has come since the pop has woken nobody, so look once more.
                    wakeup = Wakeup()
                    self._reading_tasks.add(wakeup)
                else:
                    await wakeup.wait()
        finally:
            if wakeup is not None:
                self._reading_tasks.discard(wakeup)

    def wake_reader(self) -> None:
        """Have each waiting ``get`` look again, for an item and for the end."""
        for wakeup in self._reading_tasks.copy():
            wakeup.set()

    @trio.lowlevel.enable_ki_protection
    def discard(self) -> int:
        """Drop every item, and return how many. Blocked senders go on as if theirs were read."""
        with self._lock:
            count = len(self._items) + len(self._blocked)
            self._items.clear()
            while self._blocked:
                sender, _ = self._blocked.popitem(last=False)
                sender.set()
        return count

    # Closing

    @trio.lowlevel.enable_ki_protection
    def close(self) -> None:
        """Close from the sending end. The items of blocked senders can still be read."""
        with self._lock:
            self.closed = True
        self.wake_reader()

    @trio.lowlevel.enable_ki_protection
    def abandon(self) -> None:
        """Close from the reading end, which also fails the senders that wait for room."""
        self.close()
        with self._lock:
            for sender in self._blocked:
                sender.set()


class Reader(Generic[T]):
    """The one async iterator over a pipe. Unlike a generator, it survives being cancelled."""

    def __init__(self, pipe: Pipe[T]) -> None:
        self._pipe = pipe
        pipe.set_reader(self)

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
