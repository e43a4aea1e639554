"""Reaching a Trio task from any thread. Trio's own primitives serve one thread only."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import TypeVar

import trio

T = TypeVar("T")


class Loop:
    """A handle on the current ``trio.run``."""

    __slots__ = ("_token", "_thread")

    def __init__(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self._thread = threading.get_ident()

    @property
    def is_current(self) -> bool:
        return threading.get_ident() == self._thread

    def call(self, func: Callable[[], T]) -> T:
        """Call ``func`` in the loop's thread and wait for the result."""
        if self.is_current:
            return func()
        return trio.from_thread.run_sync(func, trio_token=self._token)

    def post(self, func: Callable[[], object]) -> None:
        """Call ``func`` in the loop's thread: now if this is it, else soon."""
        if self.is_current:
            func()
        else:
            self.defer(func)

    def defer(self, func: Callable[[], object]) -> None:
        with suppress(trio.RunFinishedError):  # Then nobody is left to tell.
            self._token.run_sync_soon(func)


class Wakeup:
    """Wakes one task, from any thread. A wake-up that comes early ends the next wait at once."""

    __slots__ = ("loop", "_scope")

    def __init__(self) -> None:
        self.loop = Loop()
        self._scope = trio.CancelScope()

    def set(self) -> None:
        self.loop.post(lambda: self._scope.cancel())

    async def wait(self, deadline: float = inf) -> None:
        self._scope.deadline = deadline
        try:
            with self._scope:
                await trio.sleep_forever()
        finally:
            self._scope = trio.CancelScope()
