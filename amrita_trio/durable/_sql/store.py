"""The public methods of a bundled store, on any ``Backend``.

Each checks its arguments, has the backend run a function of one transaction, and then publishes
the topic of whoever may be waiting for that change.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from datetime import timedelta
from typing import Any, TypeVar, overload

from ..._util import check_seconds, in_seconds
from .._drawing.diagram import marked
from .._handle import RunHandle
from .._output import OutputEvent
from .._store import DurableResult, Status, StepRecord, StoreError
from .._workflow import Workflow, check_name, first_save, state_in
from . import (
    editing,
    forking,
    history,
    many_runs,
    operations,
    output_readers,
    pausing,
    pruning,
    records,
    retrying,
    runs,
    saves,
    signals,
    stats,
    workers,
)
from .arguments import check_flag, check_run_id
from .backend import AnnouncedWork, Backend, Transaction
from .by_name import name_of_workflow, plain_result, workflow_for
from .handle import SQLRunHandle
from .joining import callers_connection
from .lease_manager import LeaseManager
from .many_runs import BulkResult
from .notifier import end_topic, work_topic
from .operations import notify_whoever_runs, topic_of_whoever_runs
from .records import RunInfo
from .results import watcher_of
from .retrying import RetryPreview
from .run_filter import RunFilter
from .stats import Stats
from .workers import WorkerInfo

S = TypeVar("S")
T = TypeVar("T")


class SQLStore:
    """What ``open_store`` gives, and the base of ``SQLiteStore``.

    It keeps nothing about any run in memory, so any number of stores may share a database.
    """

    def __init__(self, backend: Backend, lease: float = 30.0) -> None:
        self._backend = backend
        self._lease = check_lease(lease)
        # The shapes whose drawing is known to be stored.
        self._drawn: set[str] = set()

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[RunHandle]:
        """The ``Store`` protocol: own ``run_id`` for the length of the block."""
        async with self._own(run_id) as handle:
            yield handle

    @asynccontextmanager
    async def _own(self, run_id: str) -> AsyncIterator[SQLRunHandle]:
        """``claim``, for this class's own use. A subclass may make that give any ``Claim``."""
        # ``ownership.py`` explains the lock and the lease.
        check_run_id(run_id)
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

    async def start(
        self, workflow: Workflow[S] | str, run_id: str, state: S, *, connection: object = None
    ) -> bool:
        """Queue a new run for the workers. False, and no change, if it has been started before.

        ``workflow`` may be just the name. With a ``connection`` of psycopg, sqlite3 or SQLAlchemy,
        the run is started when, and if, that connection's transaction commits.
        """
        check_name("run_id", run_id)
        name = name_of_workflow(workflow)
        change = await first_save(workflow_for(workflow, state), state)

        def start(tx: Transaction) -> str | None:
            is_new = operations.start(tx, run_id, name, change, self._backend.locks)
            return work_topic(name) if is_new else None

        return await self._write_and_publish(run_id, start, connection)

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

        With a ``wait_id`` it is for that wait alone, and is refused unless that can still take it.
        ``connection`` is as for ``start``.
        """
        check_run_id(run_id)
        signal = signals.CheckedSignal.checked(name, value, key, wait_id)

        def send(tx: Transaction) -> str | None:
            run = signals.accept(tx, run_id, signal)
            return None if run is None else topic_of_whoever_runs(run)

        return await self._write_and_publish(run_id, send, connection)

    async def _write_and_publish(
        self, run_id: str, work: AnnouncedWork, connection: object
    ) -> bool:
        """Returns whether ``work`` has changed anything."""
        if connection is not None:
            return await self._backend.join(callers_connection(connection), run_id, work)
        topic = await self._backend.write(run_id, work)
        if topic is None:
            return False
        self._backend.notifier.publish(topic)
        return True

    async def cancel(self, run_id: str, *, force: bool = False) -> bool:
        """Ask whoever runs it to end it, by way of its FINALLYs. False if it is over.

        With ``force`` it ends at once and without its code, so no FINALLY runs.
        """
        check_run_id(run_id)
        check_flag("force", force)
        run = await self._backend.write(run_id, lambda tx: operations.cancel(tx, run_id, force))
        self._backend.notifier.publish(end_topic(run_id))
        if run is None:
            return False
        notify_whoever_runs(self._backend.notifier, run)
        return True

    async def pause(self, run_id: str) -> bool:
        """Halt a run at its next boundary as "suspended", with no FINALLY. ``retry`` goes on.

        False if it has ended, has failed, is suspended already or is being cancelled.
        """
        return await pausing.pause(self._backend, run_id)

    async def retry(
        self, run_id: str, *, skip: bool = False, at: str | None = None, new_keys: bool = False
    ) -> bool:
        """Queue a failed or suspended run, to go on where it stands. False for any other.

        With ``skip`` it goes on after the step that failed, and with ``at`` at that alias or tag.
        Steps that it repeats have the keys that they had before, unless ``new_keys`` is given.
        """
        check_run_id(run_id)
        request = retrying.checked_request(skip, at, new_keys)
        locks = self._backend.locks
        run = await self._backend.write(
            run_id, lambda tx: retrying.retry(tx, run_id, request, locks)
        )
        if run is None:
            return False
        notify_whoever_runs(self._backend.notifier, run)
        return True

    async def preview_retry(
        self, run_id: str, *, skip: bool = False, at: str | None = None
    ) -> RetryPreview | None:
        """Where ``retry`` would go on, and which finished steps it would repeat.

        None for a run that ``retry`` would leave alone.
        """
        check_run_id(run_id)
        request = retrying.checked_request(skip, at, new_keys=False)
        return await self._backend.read(lambda tx: retrying.preview(tx, run_id, request))

    async def edit(self, workflow: Workflow[S], run_id: str, change: Callable[[S], object]) -> S:
        """Call ``change(state)`` on a run that nobody is running. Saves and gives the result."""
        return await editing.edit(self._backend, workflow, run_id, change)

    async def fork(
        self,
        workflow: Workflow[S],
        run_id: str,
        new_id: str,
        step: int | None = None,
        change: Callable[[S], object] | None = None,
    ) -> bool:
        """Queue a new run from the save after that step, with keys of its own."""
        return await forking.fork(self._backend, workflow, run_id, new_id, step, change)

    def output(
        self, run_id: str, *, after: int = 0, committed: bool = False, follow: bool = True
    ) -> AbstractAsyncContextManager[AsyncIterator[OutputEvent]]:
        """The events of a run's stored output whose offset is above ``after``, until it ends.

        With ``committed`` there are only the items of steps that have finished, each once. With
        ``follow=False`` there are only the events that are stored already.
        """
        return output_readers.reading(self._backend, run_id, after, committed, follow)

    @overload
    async def result(self, workflow: Workflow[S], run_id: str) -> DurableResult[S]: ...

    @overload
    async def result(self, workflow: str, run_id: str) -> DurableResult[Any]: ...

    async def result(self, workflow: Workflow[Any] | str, run_id: str) -> DurableResult[Any]:
        """Wait until the run has finished, has failed or has been cancelled.

        Given only the workflow's name, the state is plain data.
        """
        check_run_id(run_id)
        name = name_of_workflow(workflow)
        if isinstance(workflow, str):
            return await self._when_ended(name, run_id, plain_result)
        stored = await self._when_ended(name, run_id, saves.read)
        state = state_in(workflow, stored, run_id)
        return DurableResult(stored.status, state, failure=stored.failure)

    async def _when_ended(
        self, workflow: str, run_id: str, read: Callable[[Transaction, runs.RunRow], T]
    ) -> T:
        def read_if_ended(tx: Transaction) -> T | None:
            run = runs.require(tx, run_id)
            if run.workflow not in (workflow, None):
                raise StoreError(f"run {run_id!r} belongs to workflow {run.workflow!r}; pass that")
            return read(tx, run) if runs.has_ended(run) else None

        return await watcher_of(self._backend).result(run_id, read_if_ended)

    async def inspect_run(self, run_id: str) -> RunInfo | None:
        """One run with its state, or None if there is none. It may be running meanwhile."""
        if isinstance(run_id, str):  # Release 1.0.0 took a number too.
            check_run_id(run_id)
        return await self._backend.read(lambda tx: records.inspect(tx, run_id))

    async def history(self, run_id: str) -> list[StepRecord]:
        """The run's last thousand steps, its children's included, in the order of their ends."""
        check_run_id(run_id)
        return await self._backend.read(lambda tx: history.of_run(tx, runs.require(tx, run_id)))

    async def diagram(self, run_id: str) -> str | None:
        """Mermaid source that marks where the run stands. None if it has stored no graph yet."""
        check_run_id(run_id)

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
        node: str | None = None,
        error: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[RunInfo]:
        """Runs by id, without their state. For the next page, pass the last id as ``after``."""
        wanted = RunFilter(status, workflow, node, error)
        return await many_runs.list_runs(self._backend, wanted, after, limit)

    async def retry_runs(
        self,
        status: Status = "failed",
        *,
        workflow: str | None = None,
        node: str | None = None,
        error: str | None = None,
        skip: bool = False,
        at: str | None = None,
        new_keys: bool = False,
        dry_run: bool = False,
    ) -> BulkResult:
        """``retry`` every run that ``list_runs`` would give. A ``dry_run`` changes nothing."""
        wanted = RunFilter(status, workflow, node, error)
        request = retrying.checked_request(skip, at, new_keys)
        return await many_runs.retry_runs(self._backend, wanted, request, dry_run)

    async def cancel_runs(
        self,
        status: Status | None = None,
        *,
        workflow: str | None = None,
        node: str | None = None,
        error: str | None = None,
        force: bool = False,
        dry_run: bool = False,
    ) -> BulkResult:
        """``cancel`` every run that ``list_runs`` would give. It needs at least one filter."""
        wanted = RunFilter(status, workflow, node, error)
        return await many_runs.cancel_runs(self._backend, wanted, force, dry_run)

    async def stats(self) -> Stats:
        """Counts of runs by workflow and status, and the age of the oldest due run."""
        return await self._backend.read(stats.read)

    async def workers(self) -> list[WorkerInfo]:
        """The live workers, with their code and their load."""
        return await self._backend.read(workers.alive)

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
