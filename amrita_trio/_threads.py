"""Crossing threads: calling a function in a worker thread, and reaching Trio from any thread.

Threads that share a limiter must never wait for each other, or 40 of them would use it up and wait
for ever. Two things keep such threads apart. Work that a thread has set off, by calling back into
Trio, counts against another limiter than that thread does. And a caller whose threads may block
until others have finished names a ``pool``, which has limiters of its own.
"""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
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

# How many worker threads are waiting, one through another, for the code that is running.
_threads_waiting = ContextVar("amrita_trio.threads_waiting", default=0)

# The limiters by pool and by that depth. Each lasts for as long as some call uses it.
_limiters: trio.lowlevel.RunVar[WeakValueDictionary[object, trio.CapacityLimiter] | None]
_limiters = trio.lowlevel.RunVar("amrita_trio.limiters", default=None)

# ``explore`` sets this, to have a thread start late. It is awaited just before each one starts.
before_thread: trio.lowlevel.RunVar[Callable[[], Awaitable[None]] | None]
before_thread = trio.lowlevel.RunVar("amrita_trio.before_thread", default=None)


@trio.lowlevel.disable_ki_protection
async def call_inline(func: Callable[[], Any]) -> Any:
    """Call ``func`` in this task, where Ctrl-C can reach it. Await any coroutine that it gives."""
    result = func()
    if type(result) is CoroutineType:
        return await result
    return result


async def call_in_thread(
    func: Callable[[], Any], name: str, pool: object = None, abandon: bool = False
) -> Any:
    """Call ``func`` in a worker thread. If it gives a coroutine, that is awaited here.

    ``name`` is for the thread, and ``pool`` is any hashable key. With ``abandon``, a cancellation
    does not wait for the thread.
    """
    if __flags__.FORCE_NOT_WRAP_TO_ASYNC:
        return await call_inline(func)
    depth = _threads_waiting.get()

    def work() -> tuple[Any]:
        _threads_waiting.set(depth + 1)
        return (func(),)  # Trio refuses a coroutine as a thread's result, but not one in a tuple.

    limiter: Any = _EagerLimiter(_limiter_for(pool, depth))
    thread_name = f"amrita_trio {name}"
    cutoff = thread_cutoff.get()
    if cutoff is None:
        (result,) = await trio.to_thread.run_sync(
            work, thread_name=thread_name, limiter=limiter, abandon_on_cancel=abandon
        )
    else:
        call = ThreadCall()
        with cutoff.watching(call.abandon):
            (result,) = await call.run(
                work, thread_name=thread_name, limiter=limiter, abandon_on_cancel=abandon
            )
    if type(result) is CoroutineType:
        return await result
    return result


async def in_a_thread(function: Callable[..., T], *arguments: object) -> T:
    """For a store's own work, which neither waits for the limiter of sync nodes nor uses it."""
    return await trio.to_thread.run_sync(function, *arguments, limiter=trio.CapacityLimiter(1))


def _limiter_for(pool: object, depth: int) -> trio.CapacityLimiter:
    default = trio.to_thread.current_default_thread_limiter()
    if pool is None and depth == 0:
        return default
    in_use = _limiters.get()
    if in_use is None:
        in_use = WeakValueDictionary()
        _limiters.set(in_use)
    return in_use.setdefault((pool, depth), trio.CapacityLimiter(default.total_tokens))


class _EagerLimiter:
    """Wraps a limiter for ``run_sync``, so that a free token is taken without a checkpoint.

    ``run_sync`` passes a checkpoint of its own. The limiter's would be a second one, which yields
    after it has checked for cancellation, so a cancellation during it would not stop the thread.
    """

    def __init__(self, limiter: trio.CapacityLimiter) -> None:
        self._limiter = limiter

    async def acquire_on_behalf_of(self, borrower: object) -> None:
        try:
            self._limiter.acquire_on_behalf_of_nowait(borrower)
        except trio.WouldBlock:
            await self._limiter.acquire_on_behalf_of(borrower)
        delay = before_thread.get()
        if delay is not None:
            await delay()

    def release_on_behalf_of(self, borrower: object) -> None:
        self._limiter.release_on_behalf_of(borrower)


class LoopHandle:
    """A handle on the ``trio.run`` in which it was made. Any thread may use it."""

    __slots__ = ("_token", "_thread")

    def __init__(self) -> None:
        try:
            self._token = trio.lowlevel.current_trio_token()
        except RuntimeError:
            raise RuntimeError(_NEEDS_TRIO) from None
        self._thread = threading.get_ident()

    @property
    def is_current(self) -> bool:
        """Whether the caller is in the loop's thread."""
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
        """Call ``func`` in the loop's thread soon, or never if the loop has ended.

        This is safe in a signal handler, since ``func`` is never called at once.
        """
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(func)


def require_trio() -> None:
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError(_NEEDS_TRIO)


def deadline_after(timeout: float | None) -> float:
    """The deadline for ``Wakeup.wait``, given a number of seconds or None for no limit."""
    if timeout is None:
        return inf
    return trio.current_time() + timeout


class Wakeup:
    """Wakes one task, from any thread. Unlike a ``trio.Event``, it can be used again and again.

    At most one task waits at a time. A wake-up that comes early ends the next wait at once, and
    several count as one. Only the loop's thread touches the state, so there is no lock.
    """

    __slots__ = ("loop", "_sleeper", "_woken")

    def __init__(self) -> None:
        self.loop = LoopHandle()
        self._sleeper: trio.lowlevel.Task | None = None
        self._woken = False

    def set(self) -> None:
        self.loop.post(self._wake)

    @trio.lowlevel.enable_ki_protection
    def _wake(self) -> None:
        self._woken = True
        sleeper = self._sleeper
        if sleeper is not None:
            self._sleeper = None
            trio.lowlevel.reschedule(sleeper)

    @trio.lowlevel.enable_ki_protection
    async def wait(self, deadline: float = inf) -> None:
        """Return after a ``set``, or at ``deadline`` on Trio's clock. This is a checkpoint."""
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

    def _abort(self, raise_cancel: object) -> trio.lowlevel.Abort:
        self._sleeper = None
        return trio.lowlevel.Abort.SUCCEEDED
