"""``AsyncioClient``: a store's methods, to be awaited under asyncio.

This module does not import asyncio. A program that awaits a client has done so.
"""

from __future__ import annotations

import inspect
import os
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import wraps
from math import inf
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload

from outcome import Error, Value

from .._elsewhere import elsewhere
from .._output import OutputEvent
from .._sql.joining import CallersConnection, driver_of
from .._sql.store import SQLStore
from .._store import DurableResult
from .._workflow import Workflow
from .call import CANCEL_SECONDS, Call, Errand, Work, ask_caller, just_open
from .link import StoreLink
from .reader import EventFetcher

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")


def _awaitable(
    method: Callable[Concatenate[SQLStore, P], Awaitable[T]],
) -> Callable[Concatenate[AsyncioClient, P], Coroutine[Any, Any, T]]:
    """A store's method as a method of ``AsyncioClient``, with its signature and its docstring."""

    @wraps(method, assigned=("__name__", "__doc__"))
    async def call(self: AsyncioClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._call(lambda store: method(store, *args, **kwargs))

    return call


class AsyncioClient:
    """A store for code that runs on asyncio. It takes the arguments of ``open_store``.

    Any number of tasks and loops may share it, and so may processes that are forked. It connects at
    its first call, or on entering its ``async with`` block, which is optional.
    """

    def __init__(self, where: str | os.PathLike[str], **options: Any) -> None:
        self._link = StoreLink(self, where, options)

    async def __aenter__(self) -> Self:
        try:
            await self._call(just_open)
        except BaseException:
            self._link.begin_to_close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close the store. Calls that are in progress raise ``StoreError``, as later ones do."""
        self._link.begin_to_close()  # This goes ahead even if the wait is cancelled.
        await _asyncio().to_thread(self._link.close)

    async def start(
        self, workflow: Workflow[S] | str, run_id: str, state: S, *, connection: object = None
    ) -> bool:
        """Queue a new run for the workers. False, and no change, if it has been started before.

        ``workflow`` may be just the name. With a ``connection`` of psycopg, sqlite3 or SQLAlchemy,
        the run is started when, and if, that connection's transaction commits.
        """
        async with _lending(connection) as lent:
            return await self._call(
                lambda store: store.start(workflow, run_id, state, connection=lent), lent
            )

    async def send(
        self,
        run_id: str,
        name: str,
        value: object = None,
        *,
        key: str | None = None,
        wait_id: str | None = None,
        connection: object = None,
    ) -> bool:
        """Keep a signal for the run's WAIT of that name. False if ``key`` has been used for it.

        With a ``wait_id`` it is for that wait alone. ``connection`` is as for ``start``.
        """
        async with _lending(connection) as lent:
            return await self._call(
                lambda store: store.send(
                    run_id, name, value, key=key, wait_id=wait_id, connection=lent
                ),
                lent,
            )

    @overload
    async def result(self, workflow: Workflow[S], run_id: str) -> DurableResult[S]: ...

    @overload
    async def result(self, workflow: str, run_id: str) -> DurableResult[Any]: ...

    async def result(self, workflow: Workflow[Any] | str, run_id: str) -> DurableResult[Any]:
        """Wait until the run has finished, has failed or has been cancelled.

        Given only the workflow's name, the state is plain data.
        """
        return await self._call(lambda store: store.result(workflow, run_id))

    @asynccontextmanager
    async def output(
        self, run_id: str, *, after: int = 0, committed: bool = False, follow: bool = True
    ) -> AsyncIterator[AsyncIterator[OutputEvent]]:
        """The events of a run's stored output whose offset is above ``after``, until it ends.

        With ``committed`` there are only the items of steps that have finished, each once. With
        ``follow=False`` there are only the events that are stored already.
        """
        fetcher = EventFetcher(
            self._link,
            lambda store: store.output(run_id, after=after, committed=committed, follow=follow),
        )
        with fetcher.holding():
            await self._call(fetcher.until_entered)
            yield AsyncioEvents(fetcher, self._call)

    async def edit(self, workflow: Workflow[S], run_id: str, change: Callable[[S], object]) -> S:
        """Call ``change(state)`` on a run that nobody is running. Saves and gives the result.

        ``change`` is called in a thread, by ``asyncio.to_thread``, so it may block.
        """
        errand = elsewhere(change, _ask_for_a_thread)
        return await self._call(lambda store: store.edit(workflow, run_id, errand))

    async def fork(
        self,
        workflow: Workflow[S],
        run_id: str,
        new_id: str,
        step: int | None = None,
        change: Callable[[S], object] | None = None,
    ) -> bool:
        """Queue a new run from the save after that step, with keys of its own.

        ``change`` is as for ``edit``.
        """
        errand = elsewhere(change, _ask_for_a_thread)
        return await self._call(lambda store: store.fork(workflow, run_id, new_id, step, errand))

    cancel = _awaitable(SQLStore.cancel)
    pause = _awaitable(SQLStore.pause)
    retry = _awaitable(SQLStore.retry)
    preview_retry = _awaitable(SQLStore.preview_retry)
    inspect_run = _awaitable(SQLStore.inspect_run)
    history = _awaitable(SQLStore.history)
    diagram = _awaitable(SQLStore.diagram)
    delete_run = _awaitable(SQLStore.delete_run)
    list_runs = _awaitable(SQLStore.list_runs)
    retry_runs = _awaitable(SQLStore.retry_runs)
    cancel_runs = _awaitable(SQLStore.cancel_runs)
    stats = _awaitable(SQLStore.stats)
    workers = _awaitable(SQLStore.workers)
    prune = _awaitable(SQLStore.prune)

    async def _call(self, work: Work[T], lent: CallersConnection | None = None) -> T:
        asyncio = _asyncio()
        loop = asyncio.get_running_loop()
        mailbox = asyncio.Queue()

        def post(message: Errand | None) -> None:
            with suppress(RuntimeError):  # The loop has been closed.
                loop.call_soon_threadsafe(mailbox.put_nowait, message)

        call = Call(work, post)
        try:
            self._link.submit(call)
            while True:
                errand = await mailbox.get()
                if errand is None:
                    break
                await _run_errand(errand)
        except GeneratorExit:  # The task is being collected, and can wait for nothing.
            call.cancel()
            raise
        except BaseException:
            # The caller is about to roll back, and cannot while we are using its connection.
            await _cancel(call, mailbox, CANCEL_SECONDS if lent is None else inf)
            raise
        return call.result()


class AsyncioEvents:
    """The iterator of ``output``. Unlike a generator, it can go on after a cancellation."""

    def __init__(
        self, fetcher: EventFetcher, call: Callable[[Work[None]], Awaitable[None]]
    ) -> None:
        self._fetcher = fetcher
        self._call = call

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> OutputEvent:
        while True:
            event = self._fetcher.take()
            if event is not None:
                return event
            if self._fetcher.is_exhausted:
                raise StopAsyncIteration
            await self._call(self._fetcher.fetch)


def running_asyncio_loop() -> object:
    """Returns None if no loop of asyncio is running in this thread."""
    # The module may also be there without its names, while another thread is importing it.
    get_running_loop = getattr(sys.modules.get("asyncio"), "get_running_loop", None)
    if get_running_loop is not None:
        with suppress(RuntimeError):
            return get_running_loop()
    return None


def _asyncio() -> Any:
    if running_asyncio_loop() is None:
        raise RuntimeError(
            "an AsyncioClient has to be awaited under asyncio; under Trio, use "
            "`async with open_store(...)`"
        )
    return sys.modules["asyncio"]


async def _run_errand(errand: Errand) -> None:
    """A cancellation stays on this side, where it cancels the call."""
    try:
        value = errand.function()
        if inspect.iscoroutine(value):
            value = await value
    except Exception as error:
        errand.answer(Error(error))
    else:
        errand.answer(Value(value))


async def _cancel(call: Call[Any], mailbox: Any, seconds: float) -> None:
    """Cancel the call and wait for its end. The caller then raises what it was raising."""
    asyncio = _asyncio()
    call.cancel()
    deadline = time.monotonic() + seconds
    while call.is_under_way and time.monotonic() < deadline:
        # AnyIO, and so Starlette, cancels a task again at each await.
        with suppress(asyncio.CancelledError, TimeoutError):
            async with asyncio.timeout(CANCEL_SECONDS):
                await mailbox.get()


@asynccontextmanager
async def _lending(connection: object) -> AsyncIterator[CallersConnection | None]:
    if connection is None:
        yield None
        return
    lent = CallersConnection(driver_of(connection), ask_caller)
    if not lent.is_async:
        yield lent
        return
    async with lent.driver.lock:  # Other tasks may share the connection.
        yield lent


async def _ask_for_a_thread(function: Callable[[], object]) -> object:
    """A user's function may block, and Django's ORM refuses to be used in a loop's thread."""
    return await ask_caller(lambda: _asyncio().to_thread(function))
