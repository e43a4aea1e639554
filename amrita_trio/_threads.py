"""Crossing threads: calling in a worker, and reaching a Trio task from any thread."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from math import inf
from types import CoroutineType
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import trio

from ._abandon import ThreadCall
from ._cutoff import thread_cutoff
from ._unsafe import __flags__

T = TypeVar("T")
_NEEDS_TRIO = (
    "amrita_trio must be called from async context under Trio: start your program with "
    "trio.run(main). From asyncio or Jupyter, use `await asyncio.to_thread(trio.run, main)`"
)


@trio.lowlevel.disable_ki_protection
async def call_inline(func: Callable[[], Any]) -> Any:
    result = func()
    return await result if type(result) is CoroutineType else result


async def call_in_thread(
    func: Callable[[], Any], name: str, lane: object = None, abandon: bool = False
) -> Any:
    """Call ``func`` in a worker thread. If it gives a coroutine, that is awaited here."""
    if __flags__.FORCE_NOT_WRAP_TO_ASYNC:
        return await call_inline(func)
    depth = _threads_waiting.get()

    def work() -> tuple[Any]:  # Boxed, since Trio refuses a coroutine as a thread's result.
        _threads_waiting.set(depth + 1)
        return (func(),)

    turn: Any = _Turn(_limiter(lane, depth))
    thread_name = f"amrita_trio {name}"
    cutoff = thread_cutoff.get()
    if cutoff is None:
        (result,) = await trio.to_thread.run_sync(
            work, thread_name=thread_name, limiter=turn, abandon_on_cancel=abandon
        )
    else:
        call = ThreadCall()
        with cutoff.watching(call.abandon):
            (result,) = await call.run(
                work, thread_name=thread_name, limiter=turn, abandon_on_cancel=abandon
            )
    return await result if type(result) is CoroutineType else result


# Threads that share a limiter must never wait for each other, or 40 of them would wait for ever.
# So work that a thread has set off gets another limiter, and so does each ``lane``.
_threads_waiting = ContextVar("amrita_trio.threads_waiting", default=0)
_limiters: trio.lowlevel.RunVar[WeakValueDictionary[object, trio.CapacityLimiter] | None]
_limiters = trio.lowlevel.RunVar("amrita_trio.limiters", default=None)


def _limiter(lane: object, depth: int) -> trio.CapacityLimiter:
    default = trio.to_thread.current_default_thread_limiter()
    if lane is None and not depth:
        return default
    if (in_use := _limiters.get()) is None:
        _limiters.set(in_use := WeakValueDictionary())
    return in_use.setdefault((lane, depth), trio.CapacityLimiter(default.total_tokens))


class _Turn:
    """A place under a limiter, taken without a checkpoint if one is free.

    The hop is a checkpoint anyway, and a cancellation during a second would not stop the thread.
    """

    def __init__(self, limiter: trio.CapacityLimiter) -> None:
        self._limiter = limiter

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
        try:
            self._token = trio.lowlevel.current_trio_token()
        except RuntimeError:
            raise RuntimeError(_NEEDS_TRIO) from None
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


def require_trio() -> None:
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError(_NEEDS_TRIO)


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
