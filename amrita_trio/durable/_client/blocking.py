"""``Client``: a store's methods as plain calls that block."""

from __future__ import annotations

import os
import queue
import time
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from math import inf
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload

import trio
from outcome import Error, Value

from ..._util import check_seconds
from .._elsewhere import elsewhere
from .._output import OutputEvent
from .._sql.joining import CallersConnection, sync_driver_of
from .._sql.store import SQLStore
from .._store import DurableResult
from .._workflow import Workflow
from .awaitable import running_asyncio_loop
from .call import CANCEL_SECONDS, Call, Errand, Work, ask_caller, just_open
from .link import StoreLink
from .reader import EventFetcher

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")

# A wait is cut into pieces, since on some systems Ctrl-C does not end it.
_TICK_SECONDS = 0.2

_Mailbox = queue.SimpleQueue[Errand | None]


def _blocking(
    method: Callable[Concatenate[SQLStore, P], Awaitable[T]],
) -> Callable[Concatenate[Client, P], T]:
    """A store's method as a method of ``Client``, with its signature and its docstring."""

    @wraps(method, assigned=("__name__", "__doc__"))
    def call(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._call(lambda store: method(store, *args, **kwargs))

    return call


class Client:
    """A store for code that is not async. It takes the arguments of ``open_store``.

    Any number of threads may share it, and so may processes that are forked. It connects at its
    first call, or on entering its ``with`` block, which is optional.
    """

    def __init__(self, where: str | os.PathLike[str], **options: Any) -> None:
        self._link = StoreLink(self, where, options)

    def __enter__(self) -> Self:
        try:
            self._call(just_open)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the store. Calls that are in progress raise ``StoreError``, as later ones do."""
        self._link.close()

    def start(
        self, workflow: Workflow[S] | str, run_id: str, state: S, *, connection: object = None
    ) -> bool:
        """Queue a new run for the workers. False, and no change, if it has been started before.

        ``workflow`` may be just the name. With a ``connection`` of psycopg, sqlite3, SQLAlchemy or
        Django, the run is started when, and if, that connection's transaction commits.
        """
        lent = _lend(connection)
        return self._call(
            lambda store: store.start(workflow, run_id, state, connection=lent), lent=lent
        )

    def send(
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
        lent = _lend(connection)
        return self._call(
            lambda store: store.send(
                run_id, name, value, key=key, wait_id=wait_id, connection=lent
            ),
            lent=lent,
        )

    @overload
    def result(
        self, workflow: Workflow[S], run_id: str, *, timeout: float | None = None
    ) -> DurableResult[S]: ...

    @overload
    def result(
        self, workflow: str, run_id: str, *, timeout: float | None = None
    ) -> DurableResult[Any]: ...

    def result(
        self, workflow: Workflow[Any] | str, run_id: str, *, timeout: float | None = None
    ) -> DurableResult[Any]:
        """Wait until the run has finished, has failed or has been cancelled.

        Given only the workflow's name, the state is plain data. After ``timeout`` seconds this
        raises ``TimeoutError``, and the run goes on.
        """
        late = f"run {run_id!r:.100} has not ended"
        return self._call(lambda store: store.result(workflow, run_id), _limit(timeout), late)

    @contextmanager
    def output(
        self,
        run_id: str,
        *,
        after: int = 0,
        committed: bool = False,
        follow: bool = True,
        timeout: float | None = None,
    ) -> Iterator[Iterator[OutputEvent]]:
        """The events of a run's stored output whose offset is above ``after``, until it ends.

        With ``committed`` there are only the items of steps that have finished, each once. With
        ``follow=False`` there are only the events that are stored already. If an event takes more
        than ``timeout`` seconds to come, the iterator raises ``TimeoutError``, and can go on.
        """
        seconds = _limit(timeout)
        late = f"no output of run {run_id!r:.100} has come"
        fetcher = EventFetcher(
            self._link,
            lambda store: store.output(run_id, after=after, committed=committed, follow=follow),
        )

        def next_event() -> OutputEvent | None:
            while True:
                event = fetcher.take()
                if event is not None or fetcher.is_exhausted:
                    return event
                self._call(fetcher.fetch, seconds, late)

        with fetcher.holding():
            self._call(fetcher.until_entered, seconds, late)
            yield iter(next_event, None)  # Unlike a generator, this outlives an exception.

    def edit(self, workflow: Workflow[S], run_id: str, change: Callable[[S], object]) -> S:
        """Call ``change(state)`` on a run that nobody is running. Saves and gives the result.

        ``change`` is called in the caller's own thread.
        """
        errand = elsewhere(change, ask_caller)
        return self._call(lambda store: store.edit(workflow, run_id, errand))

    def fork(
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
        errand = elsewhere(change, ask_caller)
        return self._call(lambda store: store.fork(workflow, run_id, new_id, step, errand))

    cancel = _blocking(SQLStore.cancel)
    pause = _blocking(SQLStore.pause)
    retry = _blocking(SQLStore.retry)
    preview_retry = _blocking(SQLStore.preview_retry)
    inspect_run = _blocking(SQLStore.inspect_run)
    history = _blocking(SQLStore.history)
    diagram = _blocking(SQLStore.diagram)
    delete_run = _blocking(SQLStore.delete_run)
    list_runs = _blocking(SQLStore.list_runs)
    retry_runs = _blocking(SQLStore.retry_runs)
    cancel_runs = _blocking(SQLStore.cancel_runs)
    stats = _blocking(SQLStore.stats)
    workers = _blocking(SQLStore.workers)
    prune = _blocking(SQLStore.prune)

    def _call(
        self,
        work: Work[T],
        seconds: float = inf,
        late: str = "",
        lent: CallersConnection | None = None,
    ) -> T:
        """After ``seconds`` this raises a ``TimeoutError`` whose text begins with ``late``."""
        _check_not_in_a_loop()
        mailbox: _Mailbox = queue.SimpleQueue()
        call = Call(work, mailbox.put)
        try:
            self._link.submit(call)
            for errand in _errands(call, mailbox, seconds):
                _run_errand(errand)
        except BaseException:
            # The caller is about to roll back, and cannot while we are using its connection.
            _cancel(call, mailbox, CANCEL_SECONDS if lent is None else inf)
            raise
        if call.is_under_way:
            _cancel(call, mailbox, CANCEL_SECONDS)
            if call.was_cut_short:
                raise TimeoutError(f"{late} within {seconds:g} s")
        return call.result()


def _errands(call: Call[Any], mailbox: _Mailbox, seconds: float) -> Iterator[Errand]:
    """Yields the call's errands until it has ended, or until the time is up."""
    deadline = time.monotonic() + seconds
    while call.is_under_way:
        left = deadline - time.monotonic()
        if left <= 0:
            return
        errand = None
        with suppress(queue.Empty):
            errand = mailbox.get(timeout=min(left, _TICK_SECONDS))
        if errand is not None:
            yield errand


def _run_errand(errand: Errand) -> None:
    """Ctrl-C and ``SystemExit`` stay on this side, where they cancel the call."""
    try:
        value = errand.function()
    except Exception as error:
        errand.answer(Error(error))
    else:
        errand.answer(Value(value))


def _cancel(call: Call[Any], mailbox: _Mailbox, seconds: float) -> None:
    call.cancel()
    for _ in _errands(call, mailbox, seconds):
        pass  # The task no longer waits for them.


def _check_not_in_a_loop() -> None:
    if trio.lowlevel.in_trio_run():
        # A worker in the same loop would be blocked too, so ``result`` would wait for ever.
        raise RuntimeError(
            "a Client would block Trio's loop; use `async with open_store(...)` here, or call the "
            "client in trio.to_thread.run_sync()"
        )
    if running_asyncio_loop() is not None:  # This is no error, since a notebook always has one.
        warnings.warn(
            "a Client blocks asyncio's loop while it waits; use an AsyncioClient here",
            RuntimeWarning,
            stacklevel=4,
        )


def _limit(timeout: float | None) -> float:
    if timeout is None:
        return inf
    if check_seconds("timeout", timeout) == 0:
        raise ValueError(
            "timeout must be above zero, since the store needs time to answer; to look without "
            "waiting, use inspect_run() or output(follow=False)"
        )
    return timeout


def _lend(connection: object) -> CallersConnection | None:
    if connection is None:
        return None
    return CallersConnection(sync_driver_of(connection), ask_caller)
