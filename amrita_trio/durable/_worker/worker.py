"""``run_worker``: take up whatever is due, and hand it back when told to stop.

A worker has two tasks of its own. One *serves*: it claims runs, and has a task for each. It is
shielded, because runs have to be handed back in order. The other is the caller's, which only waits
to be cancelled and then stops the first. So a stop begins on time even while the serving task is
stuck in a call to a database that does not answer.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import attrs
import trio

from ..._cutoff import Cutoff, store_cutoff, thread_cutoff
from ..._logger import logger
from ..._nursery import FlatNursery
from ..._termination import exit_after_sigterm, listening_for_sigterm
from ..._threads import Wakeup, require_trio
from ..._util import check_count, check_seconds
from ...node.core import NOP
from ...runtime._durable import contains_exits, shape_of_graph
from ...runtime.workflow import WorkflowInterpreter, check_observers
from .._signatures import signatures_in, warn_of_unstated_scopes
from .._sql import following, queues, workers
from .._sql.claim_endings import Ending
from .._sql.lease_manager import LeaseManager
from .._sql.notifier import work_topic
from .._sql.queues import Wanted, WorkflowOffer
from .._sql.store import SQLStore, lease_manager_of
from .._store import StoreError
from .._workflow import Workflow, check_workflow
from .claim import GraceIsOver, WorkerClaim

# A claim reads a row for each run, and a process that is held up may wait long for each row.
_CLAIMED_AT_ONCE_WHEN_HELD_UP = 5
# After a run has failed to load again, such runs are left for so many times as long as that took.
_PAUSE_PER_TRIAL = 20
_LONGEST_PAUSE_AFTER_TRIAL_SECONDS = 5.0
_LAST_WRITES_SECONDS = 1.5  # How long a stopping worker waits for the store once its runs are over.
_QUIET_STOP_SECONDS = 0.25  # A stop that takes longer says in the log what it is waiting for.
_CUT_INTERVAL_SECONDS = 0.05
_MOST_RUNS_NAMED = 10
_FOLLOWING_INTERVAL_SECONDS = 1.0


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
    The runs of a worker that dies are taken over after ``lease`` seconds. A run is set aside as
    failed once ``max_crashes`` claims in a row have got no further. The other keywords are those
    of ``WorkflowInterpreter``.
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
    if "on_error" in options:
        raise TypeError("on_error= belongs to each workflow: write Workflow(..., on_error=...)")
    options["observers"] = check_observers(options.get("observers", ()))
    WorkflowInterpreter(NOP, **options)  # A mistake in these should not fail every run.
    for workflow in by_name.values():
        warn_of_unstated_scopes(signatures_in(workflow.graph), options)
    worker = _Worker(
        lease_manager_of(store, lease),
        by_name,
        check_count("concurrency", concurrency),
        check_seconds("grace", grace),
        check_count("max_crashes", max_crashes),
        options,
    )
    await worker.run(task_status)


@attrs.define(eq=False)
class _Worker:
    """It remembers nothing about a run once its claim has ended. That is all in the run's row."""

    _tenant: LeaseManager
    _workflows: dict[str, Workflow[Any]]
    _concurrency: int
    _grace: float
    _max_crashes: int
    _options: dict[str, Any]
    _claims: dict[WorkerClaim, None] = attrs.Factory(dict)  # An ordered set.
    _wakeup: Wakeup = attrs.Factory(Wakeup)  # Of the serving task.
    _news: Wakeup = attrs.Factory(Wakeup)  # Of the caller's task.
    _claiming: trio.CancelScope = attrs.Factory(trio.CancelScope)
    _threads: Cutoff = attrs.Factory(Cutoff)
    _store_calls: Cutoff = attrs.Factory(Cutoff)
    _has_reported: bool = False
    _has_served: bool = False
    # These three are on ``time.monotonic()``.
    _follow_at: float = 0.0
    _report_at: float = 0.0
    _try_refused_at: float = 0.0

    @property
    def _is_stopping(self) -> bool:
        return self._claiming.cancel_called

    def _begin_to_stop(self) -> None:
        self._claiming.cancel("the worker is stopping")
        self._news.set()

    # The caller's task

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        with listening_for_sigterm(self._begin_to_stop):
            async with FlatNursery() as nursery:
                nursery.start_soon(self._serve, name="amrita_trio worker")
                try:
                    # Once it has started, no reader is told that its workflows have no worker.
                    while not (self._has_reported or self._is_stopping):
                        await self._news.wait()
                    logger.info("worker %s takes up %s", self._tenant.name, [*self._workflows])
                    task_status.started()
                    while not self._is_stopping:
                        await self._news.wait()
                finally:
                    with trio.CancelScope(shield=True):
                        await self._stop()
        await trio.lowlevel.checkpoint_if_cancelled()
        raise exit_after_sigterm()  # What the signal asked for, now that it can do no harm.

    async def _stop(self) -> None:
        self._begin_to_stop()
        try:
            await self._give_grace()
        finally:  # A second Ctrl-C skips the rest of the grace.
            await self._cut_off()
        logger.info("worker %s has stopped", self._tenant.name)

    async def _give_grace(self) -> None:
        for claim in self._claims:
            claim.hand_back()
        with trio.move_on_after(self._grace):
            with trio.move_on_after(_QUIET_STOP_SECONDS):
                await self._until_idle()
            self._say_what_it_waits_for(f"for up to {self._grace:g} s")
            await self._until_idle()

    async def _until_idle(self) -> None:
        while self._claims:
            await self._news.wait()

    async def _cut_off(self) -> None:
        self._say_what_it_waits_for(f"no longer, as its grace of {self._grace:g} s is over,")
        for claim in list(self._claims):
            claim.abandon(GraceIsOver(f"its step outlasted the worker's grace of {self._grace} s"))
        # This is on the real clock, because a virtual one would never let the store answer.
        give_up = time.monotonic() + _LAST_WRITES_SECONDS
        has_given_up = False
        while not self._has_served:
            self._threads.cut()
            if not has_given_up and time.monotonic() >= give_up:
                has_given_up = True
                self._say_what_it_waits_for("past its grace")
                logger.warning(
                    "worker %s waits no longer for its store; a lease that it still has runs out "
                    "by itself",
                    self._tenant.name,
                )
            if has_given_up:
                self._store_calls.cut()
            pause_end = time.monotonic() + _CUT_INTERVAL_SECONDS
            while not self._has_served and time.monotonic() < pause_end:
                await self._news.wait(trio.current_time() + _CUT_INTERVAL_SECONDS)

    def _say_what_it_waits_for(self, how_long: str) -> None:
        claims = list(self._claims)
        if not claims:
            return
        named = []
        for claim in claims[:_MOST_RUNS_NAMED]:
            nodes = ", ".join(map(repr, claim.nodes_in_flight()))
            doing = f"in node {nodes}" if nodes else "waiting for the store"
            named.append(f"run {claim.run.run_id!r}, {doing}")
        if len(claims) > len(named):
            named.append(f"{len(claims) - len(named)} more")
        logger.warning("worker %s waits %s for %s", self._tenant.name, how_long, "; ".join(named))

    # The serving task

    async def _serve(self) -> None:
        store_cutoff.set(self._store_calls)
        try:
            with trio.CancelScope(shield=True), ExitStack() as stack:
                for name in self._workflows:
                    stack.enter_context(
                        self._tenant.backend.notifier.subscribe(work_topic(name), self._wakeup.set)
                    )
                async with self._tenant.renewing(), FlatNursery() as runs:
                    try:
                        with self._claiming:
                            await self._claim_for_ever(runs)
                    finally:
                        self._begin_to_stop()
                    await self._sign_off()
        finally:
            self._has_served = True
            self._begin_to_stop()

    async def _claim_for_ever(self, runs: FlatNursery) -> None:
        while True:
            try:
                await self._report()
                pause = self._report_at - time.monotonic()
                if len(self._claims) < self._concurrency:
                    await self._wake_the_unheard()
                    pause = min(
                        pause, await self._claim(runs), self._tenant.backend.notifier.poll_seconds
                    )
            except StoreError as error:
                logger.warning("worker %s cannot look for work: %s", self._tenant.name, error)
                await trio.sleep(1)
                pause = 0
            await self._wakeup.wait(trio.current_time() + pause)

    async def _report(self) -> None:
        """Tell the store, a few times in each lease, that this worker is alive."""
        now = time.monotonic()
        if now < self._report_at:
            return
        tenant = self._tenant
        report = workers.WorkerReport(
            tenant.name, self._offers(), self._concurrency, len(self._claims), tenant.seconds
        )
        write = workers.report if self._report_at else workers.sign_on
        try:
            await tenant.backend.change(lambda tx: write(tx, report))
        finally:  # A worker starts even if its store is away.
            self._has_reported = True
            self._news.set()
        self._report_at = now + tenant.seconds / 3

    async def _sign_off(self) -> None:
        name = self._tenant.name
        try:
            await self._tenant.backend.change(lambda tx: workers.sign_off(tx, name))
        except StoreError as error:
            logger.warning("worker %s cannot tell its store that it has stopped: %s", name, error)

    async def _wake_the_unheard(self) -> None:
        if time.monotonic() < self._follow_at:
            return
        self._follow_at = time.monotonic() + _FOLLOWING_INTERVAL_SECONDS
        shapes = {
            name: shape_of_graph(workflow.graph).digest
            for name, workflow in self._workflows.items()
            if workflow.on_change == "follow"
        }
        if not shapes:
            return
        backend = self._tenant.backend
        found = await backend.read(lambda tx: following.find_signalled(tx, shapes))
        if found:
            await backend.change(lambda tx: following.make_due(tx, found))

    async def _claim(self, runs: FlatNursery) -> float:
        """Gives the seconds until it is worth looking again."""
        wanted = self._wanted()
        pause = await self._tenant.backend.read(lambda tx: queues.soonest(tx, wanted))
        if pause > 0:
            until_trial = self._try_refused_at - time.monotonic()
            return min(pause, until_trial) if until_trial > 0 else pause
        limit = self._concurrency - len(self._claims)
        if self._tenant.is_held_up:
            limit = min(limit, _CLAIMED_AT_ONCE_WHEN_HELD_UP)
        ledgers = await self._tenant.claim(wanted, limit)
        for ledger in ledgers:
            assert ledger.lease.run.workflow is not None
            claim = WorkerClaim(ledger, self._workflows[ledger.lease.run.workflow])
            if self._is_stopping:
                claim.hand_back()
            self._claims[claim] = None
            runs.start_soon(self._run, claim, name="amrita_trio durable run")
        return 0 if ledgers else 0.01  # Others have those rows locked.

    def _offers(self) -> list[WorkflowOffer]:
        return [
            WorkflowOffer(
                name, None if it.on_change == "follow" else shape_of_graph(it.graph).digest
            )
            for name, it in self._workflows.items()
        ]

    def _wanted(self) -> Wanted:
        """It has one suspect at a time, and tries one run at a time that has failed to load."""
        has_suspect = any(claim.is_suspect for claim in self._claims)
        has_trial = any(claim.is_on_trial for claim in self._claims)
        return Wanted(
            self._offers(),
            self._tenant.held,
            suspects=not has_suspect,
            refused=not has_trial and time.monotonic() >= self._try_refused_at,
        )

    # The task of one run

    async def _run(self, claim: WorkerClaim) -> None:
        contains_exits.set(True)
        thread_cutoff.set(self._threads)

        def when_loaded() -> None:
            if claim.run.refusals:
                self._wakeup.set()  # The next such run may be tried.

        with trio.CancelScope(shield=True):
            try:
                await claim.carry_out(self._max_crashes, self._options, when_loaded)
            finally:
                await self._tenant.release(claim.ledger, claim.end)
                if claim.is_on_trial and claim.end.ending is Ending.CANNOT_LOAD:
                    self._pause_trials(time.monotonic() - claim.began)
                del self._claims[claim]
                self._wakeup.set()
                if self._is_stopping:
                    self._news.set()

    def _pause_trials(self, last_took: float) -> None:
        pause = min(_PAUSE_PER_TRIAL * last_took, _LONGEST_PAUSE_AFTER_TRIAL_SECONDS)
        self._try_refused_at = time.monotonic() + pause
