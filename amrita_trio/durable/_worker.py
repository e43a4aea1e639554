"""``run_worker``: take up whatever is due, and hand it back when told to stop."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack
from math import inf
from typing import Any

import attrs
import trio

from .._nursery import FlatNursery
from .._threads import Wakeup, require_trio
from .._util import check_count, check_seconds
from ..exceptions import SnapshotError
from ..machine._shape import shape_of_graph
from ..node.core import NOP
from ..runtime._log import logger
from ..runtime.workflow import WorkflowInterpreter, check_observers
from ..streaming import SuspendObjectStream
from ._ledger import Change, Stored
from ._pages import Pages
from ._run import signatures_in, warn_of_unstated_scopes
from ._sql import work_topic
from ._sql_leases import Offer, Wanted
from ._sql_ledger import SQLLedger
from ._sql_store import SQLStore, tenant_of
from ._store import FINAL, Failure, RunOwned, Status, StoreError
from ._tenant import Tenant
from ._turn import Turn
from ._workflow import Workflow, check_workflow, keeper_for

_PARKS_AFTER = 1.0  # The seconds of back-off that are worth giving up a place for.
_LISTENS_AFTER = 0.05  # Most claims are over before this, and never need the store's doorbell.
_LEFT_ALONE_SECONDS, _MOST_LEFT_ALONE = 300.0, 1000


async def run_worker(
    store: SQLStore,
    workflows: Iterable[Workflow[Any]],
    *,
    concurrency: int = 100,
    lease: float = 30.0,
    grace: float = 20.0,
    max_crashes: int = 5,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    **options: Any,
) -> None:
    """Run what is due of these workflows, ``concurrency`` runs at once, until cancelled.

    Then it lets the steps in flight finish, for up to ``grace`` seconds, and hands its runs back.
    The runs of a worker that dies are taken over after ``lease`` seconds, and one that has seen
    ``max_crashes`` die in a row is failed. The other keywords are those of ``WorkflowInterpreter``.
    """
    require_trio()
    if not isinstance(store, SQLStore):
        raise TypeError(f"a worker needs what open_store() gives, not a {type(store).__name__}")
    if not isinstance(workflows, Iterable):
        raise TypeError("workflows is a list of Workflow objects: write [workflow]")
    by_name: dict[str, Workflow[Any]] = {}
    for workflow in map(check_workflow, workflows):
        if by_name.setdefault(workflow.name, workflow) is not workflow:
            raise ValueError(f"two workflows are named {workflow.name!r}; give each a worker")
    if not by_name:
        raise ValueError("a worker needs at least one Workflow")
    options["observers"] = check_observers(options.get("observers", ()))
    WorkflowInterpreter(NOP, **options)  # A mistake in these should not fail every run.
    for workflow in by_name.values():
        warn_of_unstated_scopes(signatures_in(workflow.graph), options)
    worker = _Worker(
        tenant_of(store, lease),
        by_name,
        check_count("concurrency", concurrency),
        check_seconds("grace", grace),
        check_count("max_crashes", max_crashes),
        options,
    )
    await worker.run(task_status)


@attrs.define(eq=False)
class _Worker:
    _tenant: Tenant
    _workflows: dict[str, Workflow[Any]]
    _concurrency: int
    _grace: float
    _max_crashes: int
    _options: dict[str, Any]
    _active: dict[SQLLedger, Turn | None] = attrs.Factory(dict)
    _left_alone: dict[int, float] = attrs.Factory(dict)  # Until when, oldest first.
    _wakeup: Wakeup = attrs.Factory(Wakeup)
    _leaving: bool = False

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        engine, name = self._tenant.engine, self._tenant.name
        with ExitStack() as stack:
            for workflow in self._workflows:
                stack.enter_context(engine.heeding(work_topic(workflow), self._wakeup.set))
            async with self._tenant.renewing(), FlatNursery() as nursery:
                try:
                    with trio.CancelScope() as working:
                        if _sigterm_would_kill():
                            signals = stack.enter_context(trio.open_signal_receiver(signal.SIGTERM))
                            nursery.start_soon(
                                _cancel_at, signals, working, name="amrita_trio SIGTERM"
                            )
                        logger.info("worker %s takes up %s", name, [*self._workflows])
                        task_status.started()
                        await self._claim_for_ever(nursery)
                finally:
                    with trio.CancelScope(shield=True):
                        await self._hand_back()
                    logger.info("worker %s has stopped", name)
        raise SystemExit(0)  # What the signal asked for, now that it can do no harm.

    # Finding work

    async def _claim_for_ever(self, nursery: FlatNursery) -> None:
        while True:
            pause = inf
            try:
                if free := self._concurrency - len(self._active):
                    pause = min(await self._claim(free, nursery), self._tenant.engine.poll_seconds)
            except StoreError as error:
                logger.warning("worker %s cannot look for work: %s", self._tenant.name, error)
                await trio.sleep(1)
                pause = 0
            await self._wakeup.wait(trio.current_time() + pause)

    async def _claim(self, free: int, nursery: FlatNursery) -> float:
        """Gives the seconds until it is worth looking again."""
        if (pause := await self._tenant.soonest(wanted := self._wanted())) > 0:
            return pause
        for ledger in (claimed := await self._tenant.claim(wanted, free)):
            self._active[ledger] = None
            nursery.start_soon(self._run, ledger, name="amrita_trio durable run")
        return 0 if claimed else 0.01  # Others have those rows locked.

    def _wanted(self) -> Wanted:
        now = time.monotonic()
        self._left_alone = {row: until for row, until in self._left_alone.items() if until > now}
        offers = [
            Offer(name, None if it.on_change == "follow" else shape_of_graph(it.graph).digest)
            for name, it in self._workflows.items()
        ]
        # A run that kills its worker takes all the others there with it. So those that have been
        # through that twice are run one at a time, until they get a step further.
        suspects = (it for it in self._active if it.lease and it.lease.run.crashes > 1)
        return Wanted(offers, [*self._left_alone], all(it.made_progress for it in suspects))

    # One run

    async def _run(self, ledger: SQLLedger) -> None:
        crashed = False
        with trio.CancelScope(shield=True):
            try:
                await self._take_up(ledger)
            except BaseException as error:
                crashed = not isinstance(error, KeyboardInterrupt)
                raise
            finally:
                await self._tenant.release(ledger, crashed)
                del self._active[ledger]
                self._wakeup.set()

    async def _take_up(self, ledger: SQLLedger) -> None:
        assert ledger.lease is not None and ledger.lease.run.workflow is not None
        run, workflow = ledger.lease.run, self._workflows[ledger.lease.run.workflow]
        options = self._options
        if options.get("object_io") is None:  # Nobody is there to read it.
            options = options | {"object_io": SuspendObjectStream(overflow="drop_oldest")}
        try:
            stored, mail = await ledger.open()
            if stored is None or stored.status in FINAL or self._leaving:
                return
            if run.crashes >= self._max_crashes:
                return await _set_aside(ledger, stored, run.crashes, run.cancel_requested)
            pages, keeper = Pages(stored, run.run_id), keeper_for(workflow)
            pages.load_into(keeper)
            turn = Turn(ledger, pages, keeper, workflow.graph, mail, options)
            turn.journal.take_up(stored, mail, workflow.on_change)
        except RunOwned as error:
            return logger.warning("%s", error)
        except (SnapshotError, StoreError) as error:
            logger.warning("run %r is left to other workers: %s", run.run_id, error)
            self._left_alone[run.id] = time.monotonic() + _LEFT_ALONE_SECONDS
            if len(self._left_alone) > _MOST_LEFT_ALONE:
                del self._left_alone[next(iter(self._left_alone))]
            return
        self._active[ledger] = turn
        try:
            status = await turn.run_for_a_worker(_PARKS_AFTER, _LISTENS_AFTER)
        except Exception as error:
            if turn.failure is None:
                logger.warning("run %r is left at its last save: %s", run.run_id, error)
            else:
                why = turn.failure
                logger.warning("run %r has failed at %r: %r", run.run_id, why.node, why.error)
        else:
            logger.info("run %r is %s", run.run_id, status)

    # Leaving

    async def _hand_back(self) -> None:
        self._leaving = True
        for turn in filter(None, self._active.values()):
            turn.hand_back()
        with trio.move_on_after(self._grace):
            await self._until_idle()
        for turn in filter(None, self._active.values()):
            turn.journal.abandon(
                StoreError(f"its step outlasted the worker's grace of {self._grace} s")
            )
        await self._until_idle()

    async def _until_idle(self) -> None:
        while self._active:
            await self._wakeup.wait()


async def _set_aside(
    ledger: SQLLedger, stored: Stored, crashes: int, cancel_requested: float | None
) -> None:
    why = (
        f"its worker died or lost its lease {crashes} times in a row, and it got no further; "
        "mend the cause, and retry it"
    )
    logger.error("run %r is set aside: %s", ledger.run_id, why)
    failure = Failure(Pages(stored, ledger.run_id).standing_at(), why, "")
    status: Status = "failed" if cancel_requested is None else "cancelled"
    await ledger.commit(
        Change(status, stored.steps, stored.document, failure=failure, release=True)
    )


def _sigterm_would_kill() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


async def _cancel_at(signals: Any, scope: trio.CancelScope) -> None:
    await anext(signals)
    scope.cancel("SIGTERM")
