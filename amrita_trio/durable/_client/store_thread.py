"""A thread with a Trio run in it, which keeps one store open and gives each call a task.

The thread is a daemon, so a client that nobody closes does not keep its process alive.
"""

from __future__ import annotations

import copy
import queue
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from contextvars import Context
from functools import partial
from typing import Any

import attrs
import trio
from outcome import Error, Outcome, Value

from ..._logger import logger
from ..._threads import LoopHandle
from .._sql.store import SQLStore
from .call import CANCEL_SECONDS, Call

Opener = Callable[[], AbstractAsyncContextManager[SQLStore]]


@attrs.define(eq=False)
class Opening:
    """One attempt to open the store. Every call that comes meanwhile shares its outcome."""

    is_over: trio.Event = attrs.Factory(trio.Event)
    store: SQLStore | None = None
    error: Exception | None = None


class StoreThread:
    """Owns the thread, the store and the calls in progress. Any thread may use its public methods.

    The first call has the store opened. If that fails, the next call tries again. Every call that
    is submitted gets an outcome, also while the thread is stopping.
    """

    # These exist once ``__init__`` has returned.
    _loop: LoopHandle
    _token: trio.lowlevel.TrioToken
    _nursery: trio.Nursery

    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        # The store's thread alone changes these.
        self._opening: Opening | None = None
        self._calls: set[Call[Any]] = set()
        self._should_stop = trio.Event()
        self._calls_have_ended = trio.Event()

        started: queue.SimpleQueue[Outcome[None]] = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=self._main, args=[started], name="amrita_trio client", daemon=True
        )
        self._thread.start()
        started.get().unwrap()

    def submit(self, call: Call[Any]) -> None:
        call.loop = self._loop
        try:
            self._token.run_sync_soon(self._start, call)
        except trio.RunFinishedError:
            call.refuse()

    def stop(self) -> None:
        """This does not wait, and takes no lock, so a finalizer may call it."""
        self._loop.defer(self._begin_to_stop)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    # In the store's thread

    def _main(self, started: queue.SimpleQueue[Outcome[None]]) -> None:
        try:
            trio.run(self._serve, started)
        except Exception as error:  # It could not start, as when no file descriptor is left.
            started.put(Error(error))

    async def _serve(self, started: queue.SimpleQueue[Outcome[None]]) -> None:
        self._loop = LoopHandle()
        self._token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as self._nursery:
            started.put(Value(None))
            await self._should_stop.wait()
            # The calls end first, since some need the store to clean up. But a call whose server
            # does not answer ends only when the store is closed.
            with trio.move_on_after(CANCEL_SECONDS):
                if self._calls:
                    await self._calls_have_ended.wait()
            self._nursery.cancel_scope.cancel()

    def _begin_to_stop(self) -> None:
        self._should_stop.set()
        for call in self._calls:
            call.scope.cancel()

    def _start(self, call: Call[Any]) -> None:
        if self._should_stop.is_set():
            call.refuse()
            return
        self._calls.add(call)
        self._spawn(call.context, partial(self._run, call), "call")

    async def _run(self, call: Call[Any]) -> None:
        await call.run(self._open)
        self._calls.remove(call)
        if self._should_stop.is_set() and not self._calls:
            self._calls_have_ended.set()

    async def _open(self) -> SQLStore:
        opening = self._opening
        if opening is None:
            opening = Opening()
            self._opening = opening
            # The store's tasks outlive this call, and must not keep its context alive.
            self._spawn(Context(), partial(self._keep_open, opening), "store")
        if opening.store is None:
            await opening.is_over.wait()
        if opening.store is not None:
            return opening.store
        assert opening.error is not None
        # Many threads may get this error, and each needs a traceback of its own.
        raise copy.copy(opening.error) from opening.error.__cause__

    async def _keep_open(self, opening: Opening) -> None:
        try:
            async with self._opener() as opening.store:
                opening.is_over.set()
                await trio.sleep_forever()
        except Exception as error:
            if opening.store is not None:  # No caller is waiting to be told.
                logger.exception("the store of a client has failed")
            self._opening = None
            opening.error = error
            opening.is_over.set()

    def _spawn(self, context: Context, task: Callable[[], Awaitable[None]], name: str) -> None:
        """Trio gives a task a copy of the context in which it is started."""
        context.run(lambda: self._nursery.start_soon(task, name=f"amrita_trio client {name}"))
