"""The ``limit`` of a MAP: which children may run, and which are waiting to."""

from __future__ import annotations

from collections import OrderedDict


class Limiter:
    """Owns the permits of one group for one step. Children are known by their index.

    The free permits and the held ones always add up to the limit. No child is both a holder and in
    the queue. A permit that is released does not go to the next child until ``grant`` is called,
    because a parent that has been idle must first get its own permit back from its own parent.
    """

    __slots__ = ("free", "_holders", "_queue")

    def __init__(self, limit: float) -> None:
        self.free = limit
        self._holders: set[int] = set()
        self._queue: OrderedDict[int, None] = OrderedDict()

    @property
    def has_a_queue(self) -> bool:
        return bool(self._queue)

    def is_held_by(self, index: int) -> bool:
        return index in self._holders

    def take(self, index: int) -> None:
        """Give that child a permit. One must be free."""
        self.free -= 1
        self._holders.add(index)

    def request(self, index: int) -> None:
        """Put a child that holds no permit at the end of the queue, unless it is in it already."""
        self._queue[index] = None

    def withdraw_request(self, index: int) -> None:
        self._queue.pop(index, None)

    def release(self, index: int) -> None:
        """Take that child's permit back, if it holds one."""
        if index in self._holders:
            self._holders.remove(index)
            self.free += 1

    def grant(self) -> list[int]:
        """Give the free permits to the front of the queue. Returns the children that got one."""
        granted = []
        while self._queue and self.free:
            index, _ = self._queue.popitem(last=False)
            self.take(index)
            granted.append(index)
        return granted
