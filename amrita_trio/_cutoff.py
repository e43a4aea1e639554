"""Giving up on waits that a cancellation cannot end.

A task that waits for a thread, or for a job that a store is serving, goes on waiting when it is
cancelled, so that it learns what became of the work. That is right until the process has to stop.
A worker whose grace is over therefore cuts these waits off. It reaches them through a context
variable, so the layers in between need not know.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Cutoff:
    """Owns a way to end each wait of one kind that is under way in one worker.

    Use it in Trio's thread only.
    """

    def __init__(self) -> None:
        self._give_ups: dict[Callable[[], None], None] = {}  # An ordered set.

    @contextmanager
    def watching(self, give_up: Callable[[], None]) -> Iterator[None]:
        """For the length of a block, have each ``cut`` call ``give_up``."""
        self._give_ups[give_up] = None
        try:
            yield
        finally:
            del self._give_ups[give_up]

    def cut(self) -> None:
        """Tell each wait to give up. Call it again after a pause, until the waits have ended."""
        for give_up in list(self._give_ups):
            give_up()


# A worker sets these for its own tasks. Outside a worker nothing is ever cut off.
thread_cutoff: ContextVar[Cutoff | None] = ContextVar("amrita_trio.thread_cutoff", default=None)
store_cutoff: ContextVar[Cutoff | None] = ContextVar("amrita_trio.store_cutoff", default=None)
