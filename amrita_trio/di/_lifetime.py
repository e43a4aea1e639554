"""Keeping generator providers open.

Each open provider lives in a task of its own. It may hold a nursery or cancel scope across its
``yield``, and Trio requires those to close in the task and the order in which they were opened.
The task that asks for the value cannot promise that: it may be inside a TIMEOUT that ends first.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from typing import Any

import outcome
import trio

from .._errors import split
from .._nursery import FlatNursery
from .._shield import Shield
from ..exceptions import DependsInjectFailed, search_exceptions

logger = logging.getLogger("amrita_trio")


class _Resource:
    def __init__(self, name: str, opened: Any) -> None:
        self.name = name
        self.shield = trio.CancelScope(shield=True)
        self.ready = trio.Event()
        self.closed = trio.Event()
        self.result: outcome.Outcome[Any] | None = None
        self._opened = opened
        self._release = trio.Event()
        self._cause: BaseException | None = None

    def release(self, cause: BaseException | None) -> None:
        self._cause = cause
        self._release.set()

    async def hold(self) -> None:
        try:
            with self.shield:
                async with AsyncExitStack() as stack:
                    self.result = outcome.Value(await self._enter(stack))
                    self.ready.set()
                    await self._release.wait()
                    if self._cause is not None:
                        raise self._cause  # At the yield, so that a provider can roll back.
        except BaseException as error:
            if self.result is None:
                self.result = outcome.Error(error)
            else:
                self._raise_news(error)
        else:
            if self.result is not None and not self._release.is_set():
                raise DependsInjectFailed(
                    f"provider {self.name!r} closed while its value was in use, because a cancel "
                    "scope around its yield was cancelled; use TIMEOUT to limit a node's time"
                )
        finally:
            self.ready.set()
            self.closed.set()

    def _raise_news(self, error: BaseException) -> None:
        """Raise what the provider added. The cause is already on its way from its own task."""
        known = search_exceptions(self._cause)
        if news := [leaf for leaf in search_exceptions(error) if leaf not in known]:
            raise BaseExceptionGroup(f"errors from provider {self.name!r}", news)

    async def _enter(self, stack: AsyncExitStack) -> Any:
        opened = self._opened
        if inspect.isasyncgen(opened):
            opened = asynccontextmanager(lambda: self._opened)()
        elif inspect.isgenerator(opened):
            opened = contextmanager(lambda: self._opened)()
        if hasattr(opened, "__aenter__"):
            return await stack.enter_async_context(opened)
        return stack.enter_context(opened)


class _Closing(Shield):
    def __init__(self, resource: _Resource, seconds: float) -> None:
        super().__init__()
        self._theirs, self._seconds = resource.shield, seconds

    def on_cancel(self) -> None:
        self._theirs.deadline = min(self._theirs.deadline, trio.current_time() + self._seconds)


class Lifetime:
    """The providers that are open for one call, one run or one dispatch."""

    def __init__(self, nursery: FlatNursery, cleanup_timeout: float) -> None:
        self.values: dict[object, Any] = {}
        self.locks: dict[object, trio.Lock] = {}
        self._nursery = nursery
        self._cleanup_timeout = cleanup_timeout
        self._open: list[_Resource] = []

    async def enter(self, name: str, opened: object) -> Any:
        """Run a generator (or context manager) up to its value, and keep it there."""
        resource = _Resource(name, opened)
        self._nursery.start_soon(resource.hold, name=f"provider {name!r}")
        try:
            await resource.ready.wait()
        except BaseException as error:
            if not resource.ready.is_set():
                resource.shield.cancel("the node that asked for this provider was cancelled")
            resource.release(error)
            await self._wait_closed(resource)
            if isinstance(resource.result, outcome.Error):
                _, failure = split(resource.result.error, (trio.Cancelled,))
                if failure is not None:
                    raise failure from None
            raise
        if resource.result is None:
            raise DependsInjectFailed(f"provider {name!r} ended before it gave a value")
        if isinstance(resource.result, outcome.Value):
            self._open.append(resource)
        return resource.result.unwrap()

    async def aclose(self, cause: BaseException | None) -> None:
        """Close in reverse order. Under cancellation each gets ``cleanup_timeout`` seconds."""
        while self._open:
            resource = self._open.pop()
            resource.release(cause)
            await self._wait_closed(resource)

    async def _wait_closed(self, resource: _Resource) -> None:
        await _Closing(resource, self._cleanup_timeout).run(resource.closed.wait)
        if resource.shield.cancelled_caught and resource.result is not None:
            logger.warning("provider %r was cut short by cleanup_timeout", resource.name)


@asynccontextmanager
async def open_lifetime(cleanup_timeout: float) -> AsyncIterator[Lifetime]:
    async with FlatNursery() as nursery:
        lifetime = Lifetime(nursery, cleanup_timeout)
        try:
            yield lifetime
        except BaseException as error:
            await lifetime.aclose(error)
            raise
        await lifetime.aclose(None)


LifetimeSource = Callable[[], Lifetime]
