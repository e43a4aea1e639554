"""Keeping generator providers open, so that they see what nested ``async with`` blocks would.

Each open provider lives in a task of its own. It may hold a nursery or cancel scope across its
``yield``, and Trio requires those to close in the task and the order in which they were opened.
The task that asks for the value cannot promise that: it may be inside a TIMEOUT that ends first.

That task is shielded, and what ended the scope is raised at the ``yield``. A nursery would take a
``Cancelled`` that is raised like this for its own and swallow it, so a provider that holds one is
cancelled for real.
"""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
)
from contextvars import Context, ContextVar, copy_context
from functools import partial
from typing import Any

import attrs
import outcome
import trio

from .._errors import combine, reraise, split
from .._logger import logger
from .._nursery import FlatNursery
from .._shield import Shield
from .._threads import call_in_thread
from ..exceptions import DependsInjectFailed, search_exceptions


def as_manager(opened: Any) -> Any:
    """What a generator provider has returned, as a context manager."""
    if inspect.isasyncgen(opened):
        return asynccontextmanager(lambda: opened)()
    return contextmanager(lambda: opened)() if inspect.isgenerator(opened) else opened


async def enter_either(stack: AsyncExitStack, manager: Any) -> Any:
    if hasattr(manager, "__aenter__"):
        return await stack.enter_async_context(manager)
    return stack.enter_context(manager)


class InThreads(AbstractAsyncContextManager[Any]):
    """A sync context manager that opens and closes in worker threads, in one context."""

    def __init__(self, manager: AbstractContextManager[Any], name: str, lane: object) -> None:
        self._manager, self._name, self._lane = manager, name, lane

    async def __aenter__(self) -> Any:
        def enter() -> Any:
            self._context: Context = copy_context()
            return self._context.run(self._manager.__enter__)

        return await call_in_thread(enter, self._name, self._lane)

    async def __aexit__(self, *error: Any) -> Any:
        # In a lane of its own: the threads of the first may all be waiting for what this frees.
        leave = partial(self._context.run, self._manager.__exit__, *error)
        with trio.CancelScope(shield=True):
            return await call_in_thread(leave, self._name, (self._lane, "closing"))


class _Resource:
    def __init__(self, name: str, manager: Any, on_broken: Callable[[], None]) -> None:
        self.name = name
        self.shield = trio.CancelScope(shield=True)
        self.ready = trio.Event()
        self.closed = trio.Event()
        self.opening: outcome.Outcome[Any] | None = None
        self.broken: BaseException | None = None  # A scope of its own was cancelled while in use.
        self.error: BaseException | None = None  # What came out of it after its yield.
        self._manager = manager
        self._on_broken = on_broken
        self._release = trio.Event()
        self._cause: BaseException | None = None

    def release(self, cause: BaseException | None) -> None:
        self._cause = cause
        self._release.set()

    async def hold(self) -> None:
        try:
            with self.shield:
                await self._as_a_block()
                if self.broken is not None:
                    raise DependsInjectFailed(
                        f"provider {self.name!r} closed while its value was in use, because a "
                        "cancel scope around its yield was cancelled; use TIMEOUT to limit a "
                        "node's time"
                    )
        except BaseException as error:
            if self.opening is None:
                self.opening = outcome.Error(error)
            else:
                self.error = error
        finally:
            self.ready.set()
            self.closed.set()

    @trio.lowlevel.disable_ki_protection
    async def _as_a_block(self) -> None:
        async with AsyncExitStack() as stack:
            await self._in_use(await enter_either(stack, self._manager))

    @trio.lowlevel.enable_ki_protection
    async def _in_use(self, value: object) -> None:
        self.opening = outcome.Value(value)
        self.ready.set()
        try:
            await self._release.wait()
        except trio.Cancelled as cancelled:
            if not self._release.is_set():  # Whoever uses the value has to end first.
                self.broken = cancelled
                self._on_broken()
                with trio.CancelScope(shield=True):
                    await self._release.wait()
            if self._cause is None:
                raise
        if self._cause is None:
            return
        if split(self._cause, (trio.Cancelled,))[1] is None and _holds_a_nursery():
            if self.broken is None:
                self.shield.cancel("the work that used this provider was cancelled")
            await trio.lowlevel.checkpoint()
        raise self._cause


def _holds_a_nursery() -> bool:
    return bool(trio.lowlevel.current_task().child_nurseries)


class _Closing(Shield):
    def __init__(self, resource: _Resource, seconds: float) -> None:
        super().__init__()
        self._theirs, self._seconds = resource.shield, seconds

    def on_cancel(self) -> None:
        self._theirs.deadline = min(self._theirs.deadline, trio.current_time() + self._seconds)


@attrs.define
class Cache:
    values: dict[object, Any] = attrs.Factory(dict)
    locks: dict[object, trio.Lock] = attrs.Factory(dict)


class Lifetime:
    """The providers that are open for one call, one run or one dispatch."""

    def __init__(self, nursery: FlatNursery, cleanup_timeout: float) -> None:
        self.cache = Cache()
        self._open: list[_Resource] = []  # Or still opening.
        self._closing = False
        self._cancel_users: Callable[[str], None] = nursery.cancel
        self._nursery = nursery
        self._cleanup_timeout = cleanup_timeout

    def encloses_caller(self) -> bool:
        return self._nursery.encloses(trio.lowlevel.current_task())

    @trio.lowlevel.enable_ki_protection
    async def enter(self, name: str, manager: object) -> Any:
        """Run a context manager up to its value, and keep it there."""
        reason = f"provider {name!r} has broken down"
        resource = _Resource(name, manager, lambda: self._cancel_users(reason))
        if not self._closing:
            self._open.append(resource)
            self._nursery.start_soon(resource.hold, name=f"provider {name!r}")
            await self._wait_opened(resource)
        if isinstance(resource.opening, outcome.Error):
            self._forget(resource)
        elif resource.opening is None or self._closing:
            raise DependsInjectFailed(
                f"provider {name!r} was closed before it could be used, because its scope has "
                "ended; ask for it earlier, or give it scope='call'"
            )
        return resource.opening.unwrap()

    async def _wait_opened(self, resource: _Resource) -> None:
        try:
            await resource.ready.wait()
        except BaseException as error:
            self._forget(resource)
            news = await self._close(resource, error)
            if isinstance(resource.opening, outcome.Error):
                news = split(resource.opening.error, (trio.Cancelled,))[1]
            if news is not None:
                raise news from None
            raise

    def _forget(self, resource: _Resource) -> None:
        self._open = [other for other in self._open if other is not resource]

    @trio.lowlevel.enable_ki_protection
    async def aclose(self, cause: BaseException | None) -> list[BaseException]:
        """Close in reverse order, and give the providers' own errors. Each is the next one's cause.

        Under cancellation each provider gets ``cleanup_timeout`` seconds.
        """
        errors, self._closing = [], True
        while self._open:
            if cause is None:
                cause = next((other.broken for other in self._open if other.broken), None)
            if (news := await self._close(resource := self._open.pop(), cause)) is not None:
                errors.append(news)
                cause = resource.error
        return errors

    @trio.lowlevel.enable_ki_protection
    async def lend_to(self, call: Callable[[Lifetime], Awaitable[Any]]) -> Any:
        """Give ``call`` a lifetime of its own, and take that over if its result is lazy."""
        inner, value, error = Lifetime(self._nursery, self._cleanup_timeout), None, None
        with trio.CancelScope() as scope:
            inner._cancel_users = scope.cancel
            try:
                value = await call(inner)
            except BaseException as raised:
                error = raised
            if isinstance(value, Iterator | AsyncIterable) and not scope.cancel_called:
                inner._cancel_users = self._cancel_users
                self._open += inner._open
            elif errors := await inner.aclose(error):
                error = combine(
                    None if error is None else split(error, (trio.Cancelled,))[1], errors
                )
            if error is not None:
                reraise(error)
        return value

    async def _close(
        self, resource: _Resource, cause: BaseException | None
    ) -> BaseException | None:
        """Give what the provider adds. The cause is already on its way from its own task."""
        traceback = None if cause is None else cause.__traceback__
        if not resource.ready.is_set():
            resource.shield.cancel("nobody is left to use this provider")
        resource.release(cause)
        await _Closing(resource, self._cleanup_timeout).run(resource.closed.wait)
        if resource.shield.cancelled_caught and resource.shield.deadline <= trio.current_time():
            logger.warning("provider %r was cut short by cleanup_timeout", resource.name)
        if cause is not None:
            BaseException.with_traceback(cause, traceback)
        if resource.error is None:
            return None
        known = {id(leaf) for leaf in search_exceptions(cause)}
        news = [
            leaf
            for leaf in search_exceptions(split(resource.error, (trio.Cancelled,))[1])
            if id(leaf) not in known
        ]
        return BaseExceptionGroup(f"errors from provider {resource.name!r}", news) if news else None


class open_lifetime(FlatNursery):
    """``async with``: a lifetime for the length of the block. Its errors arrive as a group."""

    __slots__ = ("_lifetime",)

    def __init__(self, cleanup_timeout: float) -> None:
        super().__init__()
        self._lifetime = Lifetime(self, cleanup_timeout)

    async def __aenter__(self) -> Lifetime:  # type: ignore[override]
        await super().__aenter__()
        return self._lifetime

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        self.errors += await self._lifetime.aclose(error)
        return await super().__aexit__(kind, error, traceback)


LifetimeSource = Callable[[], Lifetime]

# While a step is getting a value that it will read lazily: the lifetime that lasts until it has.
lazy_reader: ContextVar[Lifetime | None] = ContextVar("amrita_trio.lazy_reader", default=None)
