"""A stream's callback, which takes the place of its queue."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import trio
from trio.lowlevel import Task

from .._nursery import encloses
from ..exceptions import StreamStateError
from ._pipe import Pipe

T = TypeVar("T")


class Callback(Generic[T]):
    """Calls a function with one item at a time, whichever threads the items come from.

    Each sender calls the function in its own task, while it holds a lock. A ``trio.Lock`` works in
    one thread only, so a pipe with room for one item serves as that lock: to put is to acquire it,
    and to pop is to release it.
    """

    def __init__(self, func: Callable[[T], Awaitable[Any]]) -> None:
        if not callable(func):
            raise TypeError(f"a stream's callback must be an async function, not {func!r}")
        self._func = func
        self._lock: Pipe[None] = Pipe("callback", size=1, timeout=None)
        # The task that is in the function, and how many nurseries it had open before the call.
        self._caller: tuple[Task, int] | None = None
        # The senders that wait for the lock. ``discard`` replaces the set, and a sender that finds
        # it replaced drops its item.
        self._waiting_senders: set[Task] = set()

    @trio.lowlevel.enable_ki_protection
    async def __call__(self, item: T) -> None:
        task = trio.lowlevel.current_task()
        caller = self._caller
        if caller is not None and encloses(*caller, task):  # It would wait for its own lock.
            raise StreamStateError("a callback cannot send to itself; use a second stream")
        waiting_senders = self._waiting_senders
        waiting_senders.add(task)
        try:
            await self._lock.put(None)
        finally:
            waiting_senders.discard(task)
        try:
            if waiting_senders is self._waiting_senders:
                self._caller = (task, len(task.child_nurseries))
                await self._call_unprotected(item)
        finally:
            self._caller = None
            self._lock.pop()

    @trio.lowlevel.disable_ki_protection
    async def _call_unprotected(self, item: T) -> None:
        """Ctrl-C must be able to reach the user's function."""
        await self._func(item)

    def discard(self) -> int:
        """Drop the items of the senders that are waiting, and return how many there were."""
        dropped = self._waiting_senders
        self._waiting_senders = set()
        return len(dropped)
