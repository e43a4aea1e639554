"""A stream's callback, which takes the place of its queue."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import trio

from .._nursery import encloses
from ..exceptions import StreamStateError
from ._pipe import Pipe

T = TypeVar("T")


class Callback(Generic[T]):
    """Calls a function with one item at a time, whichever threads the items come from."""

    def __init__(self, func: Callable[[T], Awaitable[Any]]) -> None:
        if not callable(func):
            raise TypeError(f"a stream's callback must be an async function, not {func!r}")
        self._func = func
        self._turn: Pipe[None] = Pipe("callback", size=1, timeout=None)
        self._caller: tuple[trio.lowlevel.Task, int] | None = None
        self._unsent: set[trio.lowlevel.Task] = set()  # Senders whose item is still wanted.

    @trio.lowlevel.enable_ki_protection
    async def __call__(self, item: T) -> None:
        caller, task = self._caller, trio.lowlevel.current_task()
        if caller is not None and encloses(*caller, task):
            raise StreamStateError("a callback cannot send to itself; use a second stream")
        unsent = self._unsent
        unsent.add(task)
        try:
            await self._turn.put(None)
        finally:
            unsent.discard(task)
        try:
            if unsent is self._unsent:
                self._caller = (task, len(task.child_nurseries))
                await self._call(item)
        finally:
            self._caller = None
            self._turn.pop()

    @trio.lowlevel.disable_ki_protection
    async def _call(self, item: T) -> None:
        await self._func(item)

    def discard(self) -> int:
        """Drop the items that wait for their turn, and say how many."""
        unsent, self._unsent = self._unsent, set()
        return len(unsent)
