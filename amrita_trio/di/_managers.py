"""Treating each form of generator provider as a context manager."""

from __future__ import annotations

import inspect
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
)
from contextvars import Context, copy_context
from functools import partial
from typing import Any

import trio

from .._threads import call_in_thread


def as_manager(returned: Any) -> Any:
    """Turn what a generator provider has returned into a context manager, sync or async."""
    if inspect.isasyncgen(returned):
        return asynccontextmanager(lambda: returned)()
    if inspect.isgenerator(returned):
        return contextmanager(lambda: returned)()
    return returned  # The provider is under @contextmanager or @asynccontextmanager already.


async def enter_either(stack: AsyncExitStack, manager: Any) -> Any:
    """Enter a sync or async context manager, and return its value."""
    if hasattr(manager, "__aenter__"):
        return await stack.enter_async_context(manager)
    return stack.enter_context(manager)


class InThreads(AbstractAsyncContextManager[Any]):
    """Wraps a sync context manager, so that it opens and closes in worker threads.

    Both halves run in one ``Context``, so that the second can reset a variable that the first set.
    """

    def __init__(self, manager: AbstractContextManager[Any], name: str, pool: object) -> None:
        self._manager = manager
        self._name = name
        self._pool = pool

    async def __aenter__(self) -> Any:
        def enter() -> Any:
            self._context: Context = copy_context()
            return self._context.run(self._manager.__enter__)

        return await call_in_thread(enter, self._name, self._pool)

    async def __aexit__(self, *error: Any) -> Any:
        leave = partial(self._context.run, self._manager.__exit__, *error)
        # Closing has threads of its own, as those for opening may all be waiting for what it frees.
        closing_pool = (self._pool, "closing")
        with trio.CancelScope(shield=True):
            return await call_in_thread(leave, self._name, closing_pool)
