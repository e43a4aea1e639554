"""The public methods of a bundled store, on any ``Backend``.

Each checks its arguments, has the backend run a function of one transaction, and then publishes
the topic of whoever may be waiting for that change.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta
from functools import partial
from typing import TypeVar, get_args
from weakref import WeakValueDictionary

import trio

from ..._util import check_count, check_seconds, in_seconds
from .._drawing.diagram import marked
from .._handle import RunHandle, Stored
from .._store import DurableResult, Status, StepRecord, StoreError
from .._workflow import Workflow, check_name, check_workflow, first_save, state_in
from . import history, operations, pruning, records, runs, saves, signals
from .backend import Backend, Transaction
from .handle import SQLRunHandle
from .lease_manager import LeaseManager
from .notifier import end_topic, signal_topic, work_topic
from .records import RunInfo
from .results import EndWatcher
from .runs import RunRow

S = TypeVar("S")

_LISTED_AT_ONCE = 200


class SQLStore:
    """What ``open_store`` gives, and the base of ``SQLiteStore``.

    It keeps nothing about any run in memory, so any number of stores may share a database.
    """

    def __init__(self, backend: Backend, lease: float = 30.0) -> None:
        self._backend = backend
        self._lease = check_lease(lease)
        # The shapes whose drawing is known to be stored.
        self._drawn: set[str] = set()
        # One watcher for each Trio run in which someone is waiting for a result.
        self._watchers: WeakValueDictionary[object, EndWatcher] = WeakValueDictionary()

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[RunHandle]:
        """The ``Store`` protocol: own ``run_id`` for the length of the block."""
        async with self._own(run_id) as handle:
            yield handle

    @asynccontextmanager
    async def _own(self, run_id: str) -> AsyncIterator[SQLRunHandle]:
        """``claim``, for this class's own use. A subclass may make that give any ``Claim``."""
        # ``ownership.py`` explains the lock and the lease.
        _check_run_id(run_id)
        manager = lease_manager_of(self, self._lease)
        async with AsyncExitStack() as stack:
            if self._backend.locks is None:
                claim = manager.timed_claim(run_id)
            else:
                is_lock_held = await stack.enter_async_context(self._backend.locks.hold(run_id))
                found = await self._backend.read(lambda tx: runs.find(tx, run_id))
                if found is not None and found.workflow is not None:
                    claim = manager.timed_claim(run_id)
                else:
                    claim = manager.lock_claim(run_id, is_lock_held, found)
            yield await stack.enter_async_context(claim)

    # One run

    async def start(self, workflow: Workflow[S], run_id: str, state: S) -> bool:
        """Queue a new run for the workers. False, and no change, if it has been started before."""
        check_name("run_id", run_id)
        name = check_workflow(workflow).name
        change = await first_save(workflow, state)
        is_new = await self._backend.write(
            run_id, lambda tx: operations.start(tx, run_id, name, change, self._backend.locks)
        )
        if is_new:
            self._backend.notifier.publish(work_topic(name))
        return is_new

    async def send(
        self,
        run_id: str,
        name: str,
        value: object = None,
        *,
        key: str | None = None,
        wait_id: str | None = None,
    ) -> bool:
        """Keep a signal for the run's WAIT of that name. False if ``key`` has been used for it.

        With a ``wait_id`` it is for that wait alone, and is refused unless that can still take it.
        """
        _check_run_id(run_id)
        signal = signals.CheckedSignal.checked(name, value, key, wait_id)
        run = await self._backend.write(run_id, lambda tx: signals.accept(tx, run_id, signal))
        if run is None:
            return False
        self._notify_whoever_runs(run)
        return True

    async def cancel(self, run_id: str, *, force: bool = False) -> bool:
        """Ask whoever runs it to end it, by way of its FINALLYs. False if it is over.

        With ``force`` it ends at once and without its code, so no FINALLY runs.
        """
        _check_run_id(run_id)
        _check_flag("force", force)
        run = await self._backend.write(run_id, lambda tx: operations.cancel(tx, run_id, force))
        self._backend.notifier.publish(end_topic(run_id))
        if run is None:
            return False
        self._notify_whoever_runs(run)
        return True

    async def retry(self, run_id: str, *, new_keys: bool = False) -> bool:
        """Queue a failed or suspended run, to go on where it stands. False for any other.

        Steps that it repeats have the keys that they had before, unless ``new_keys`` is given.
        """
        _check_run_id(run_id)
        _check_flag("new_keys", new_keys)
        run = await self._backend.write(run_id, lambda tx: operations.retry(tx, run_id, new_keys))
        if run is None:
            return False
        self._notify_whoever_runs(run)
        return True

    def _notify_whoever_runs(self, run: RunRow) -> None:
        """Tell the workers if the run is free for them to take, and otherwise its owner."""
        if run.workflow is not None and run.lease_until is None:
            self._backend.notifier.publish(work_topic(run.workflow))
        else:
            self._backend.notifier.publish(signal_topic(run.run_id))

    async def result(self, workflow: Workflow[S], run_id: str) -> DurableResult[S]:
        """Wait until the run has finished, has failed or has been cancelled."""
        _check_run_id(run_id)
        name = check_workflow(workflow).name

        def read_if_ended(tx: Transaction) -> Stored | None:
            run = runs.require(tx, run_id)
            if run.workflow not in (name, None):
                raise StoreError(f"run {run_id!r} belongs to workflow {run.workflow!r}; pass that")
            return saves.read(tx, run) if runs.has_ended(run) else None

        token = trio.lowlevel.current_trio_token()
        watcher = self._watchers.setdefault(token, EndWatcher(self._backend))
        stored = await watcher.result(run_id, read_if_ended)
        state = state_in(workflow, stored, run_id)
        return DurableResult(stored.status, state, failure=stored.failure)

    async def inspect_run(self, run_id: str) -> RunInfo | None:
        """One run with its state, or None if there is none. It may be running meanwhile."""
        if isinstance(run_id, str):  # Release 1.0.0 took a number too.
            _check_run_id(run_id)
        return await self._backend.read(lambda tx: records.inspect(tx, run_id))

    async def history(self, run_id: str) -> list[StepRecord]:
        """The run's last thousand steps, its children's included, in the order of their ends."""
        _check_run_id(run_id)
        return await self._backend.read(lambda tx: history.of_run(tx, runs.require(tx, run_id)))

    async def diagram(self, run_id: str) -> str | None:
        """Mermaid source that marks where the run stands. None if it has stored no graph yet."""
        _check_run_id(run_id)

        def draw(tx: Transaction) -> str | None:
            run = runs.require(tx, run_id)
            rows = tx.rows("SELECT drawing FROM shapes WHERE digest = ?", run.shape or "")
            if not rows:
                return None
            [(drawing,)] = rows
            return marked(drawing, saves.read(tx, run))

        return await self._backend.read(draw)

    async def delete_run(self, run_id: str) -> bool:
        """Forget a run, and say whether there was one. Raises ``RunOwned`` if it is running."""
        async with self._own(run_id) as handle:
            return await handle.delete()

    # Many runs

    async def list_runs(
        self,
        status: Status | None = None,
        *,
        workflow: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[RunInfo]:
        """Runs by id, without their state. For the next page, pass the last id as ``after``."""
        if status not in (None, *get_args(Status)):
            raise ValueError(f"status must be one of {get_args(Status)}, not {status!r}")
        if workflow is not None:
            check_name("workflow", workflow)
        if after is not None:
            _check_run_id(after)
        if limit is not None:
            check_count("limit", limit)
        # The runs are read a page at a time, so that a long listing holds up nobody else.
        found: list[RunInfo] = []
        while True:
            size = _LISTED_AT_ONCE
            if limit is not None:
                size = min(size, limit - len(found))
            page = await self._backend.read(partial(records.listing, status, workflow, after, size))
            found += page
            if len(page) < size or len(found) == limit:
                return found
            after = page[-1].run_id

    async def prune(
        self, older_than: float | timedelta, *, failed: bool = False, workflow: str | None = None
    ) -> int:
        """Forget the runs that finished or were cancelled that long ago. Gives how many.

        With ``failed``, those that failed too.
        """
        age = check_seconds("older_than", in_seconds(older_than))
        if workflow is not None:
            check_name("workflow", workflow)
        return await pruning.prune(self._backend, age, failed, workflow)


def lease_manager_of(store: SQLStore, lease: float) -> LeaseManager:
    """A new holder of leases, with a name of its own, on the store's backend."""
    return LeaseManager(store._backend, store._drawn, check_lease(lease))


def check_lease(seconds: float) -> float:
    if not 0 < check_seconds("lease", seconds) < 1e9:
        raise ValueError(f"lease must be a finite number of seconds above zero, not {seconds!r}")
    return seconds


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):  # The text "false" would count as true.
        raise TypeError(f"{name} must be True or False, not {value!r}")


def _check_run_id(run_id: object) -> None:
    """This allows more than ``start`` does, since ``run_durable`` takes any text as an id."""
    if not isinstance(run_id, str):
        raise TypeError(f"run_id must be a string, not {run_id!r}")
    try:
        run_id.encode()
    except UnicodeEncodeError as error:
        error.reason = "a run_id cannot hold a lone surrogate; escape it, as ascii() does"
        raise
