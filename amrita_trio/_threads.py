"""Crossing threads: calling in a worker, and reaching a Trio task from any thread."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from types import CoroutineType
from typing import Any, TypeVar, cast

import trio

from ._unsafe import __flags__

T = TypeVar("T")


@trio.lowlevel.disable_ki_protection
async def call_inline(func: Callable[[], Any]) -> Any:
    result = func()
    return await result if type(result) is CoroutineType else result


async def call_in_thread(func: Callable[[], Any], name: str) -> Any:
    """Call ``func`` in a worker thread. If it gives a coroutine, that is awaited here."""
    if __flags__.FORCE_NOT_WRAP_TO_ASYNC:
        return await call_inline(func)
    # Boxed, since Trio refuses a coroutine as a thread's result.
    (result,) = await trio.to_thread.run_sync(
        lambda: (func(),), thread_name=f"amrita_trio {name}", limiter=cast("Any", _Turn())
    )
    return await result if type(result) is CoroutineType else result


class _Turn:
    """A place under Trio's thread limiter, taken without a checkpoint if one is free.

    The hop is a checkpoint anyway, and a cancellation during a second would not stop the thread.
    """

    def __init__(self) -> None:
        self._limiter = trio.to_thread.current_default_thread_limiter()

    async def acquire_on_behalf_of(self, borrower: object) -> None:
        try:
            self._limiter.acquire_on_behalf_of_nowait(borrower)
        except trio.WouldBlock:
            await self._limiter.acquire_on_behalf_of(borrower)

    def release_on_behalf_of(self, borrower: object) -> None:
        self._limiter.release_on_behalf_of(borrower)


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

    __slots__ = ("loop", "_sleeper", "_woken")

    def __init__(self) -> None:
        self.loop = Loop()
        self._sleeper: trio.lowlevel.Task | None = None
        self._woken = False

    def set(self) -> None:
        self.loop.post(self._wake)

    @trio.lowlevel.enable_ki_protection
    def _wake(self) -> None:
        self._woken = True
        if (sleeper := self._sleeper) is not None:
            self._sleeper = None
            trio.lowlevel.reschedule(sleeper)

    @trio.lowlevel.enable_ki_protection
    async def wait(self, deadline: float = inf) -> None:
        try:
            if self._woken:
                await trio.lowlevel.checkpoint()
            elif deadline < inf:
                with trio.move_on_at(deadline):
                    await self.wait()
            else:
                self._sleeper = trio.lowlevel.current_task()
                await trio.lowlevel.wait_task_rescheduled(self._abort)
        finally:
            self._woken = False

    def _abort(self, _: object) -> trio.lowlevel.Abort:
        self._sleeper = None
        return trio.lowlevel.Abort.SUCCEEDED
