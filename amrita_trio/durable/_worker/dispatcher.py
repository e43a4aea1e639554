"""The task of a worker that claims the runs that are due, and gives each a task of its own."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import ExitStack
from math import inf
from typing import Any

import trio

from ..._cutoff import Cutoff, store_cutoff, thread_cutoff
from ..._logger import logger
from ..._nursery import FlatNursery
from ..._threads import Wakeup
from ...runtime._durable import contains_exits, shape_of_graph
from .._sql import following, queues, workers
from .._sql.claim_endings import ClaimEnding
from .._sql.handle import SQLRunHandle
from .._sql.lease_manager import LeaseManager
from .._sql.notifier import work_topic
from .._sql.queues import Wanted
from .._sql.workers import WorkflowCode
from .._store import StoreError
from .._workflow import Workflow
from .claim import WorkerClaim

# A claim reads a row for each run, and a process that is held up may wait long for each row.
_CLAIMED_AT_ONCE_WHEN_HELD_UP = 5
# A trial is an attempt to load a run that some worker could not load. After one that has failed,
# the next waits for so many times as long as that took, up to a limit.
_PAUSE_PER_TRIAL = 20
_LONGEST_PAUSE_AFTER_TRIAL_SECONDS = 5.0
_PAUSE_FOR_LOCKED_RUNS_SECONDS = 0.01
_PAUSE_AFTER_STORE_ERROR_SECONDS = 1.0
_FOLLOWING_INTERVAL_SECONDS = 1.0
# A new load is reported only after this long, so that short runs do not each cost a write.
_LOAD_DELAY_SECONDS = 1.0


class Dispatcher:
    """Owns a worker's claims, of which there are never more than ``concurrency``.

    It remembers nothing about a run once its claim has ended. That is all in the run's row.

    ``run`` is shielded from cancellation. It returns once ``stop_claiming`` has been called and
    every claim has ended, and it is for ``worker.py`` to make them end.
    """

    def __init__(
        self,
        leases: LeaseManager,
        workflows: Mapping[str, Workflow[Any]],
        *,
        concurrency: int,
        max_crashes: int,
        options: Mapping[str, Any],
    ) -> None:
        self.name = leases.name
        self.workflows = workflows
        self.claims: dict[WorkerClaim, None] = {}  # An ordered set.
        # Whether it has tried to tell the store that it is alive, and whether ``run`` is over.
        self.has_signed_on = False
        self.is_done = False
        # This is set when either of those changes, when a stop begins, and then as each claim ends.
        self.changed = Wakeup()
        # These end the waits that no cancellation can: for sync nodes, and for the store.
        self.thread_waits = Cutoff()
        self.store_waits = Cutoff()

        self._leases = leases
        self._backend = leases.backend
        self._concurrency = concurrency
        self._max_crashes = max_crashes
        self._options = options
        self._look_for_work = Wakeup()
        self._claiming = trio.CancelScope()
        self._reported_load = 0
        # These are on ``time.monotonic()``. No report has succeeded while the first is None.
        self._next_report: float | None = None
        self._next_load_report = inf
        self._next_following = 0.0
        self._next_trial = 0.0

    @property
    def is_stopping(self) -> bool:
        return self._claiming.cancel_called

    def stop_claiming(self) -> None:
        self._claiming.cancel("the worker is stopping")
        self.changed.set()

    async def run(self) -> None:
        store_cutoff.set(self.store_waits)
        notifier = self._backend.notifier
        try:
            with trio.CancelScope(shield=True), ExitStack() as stack:
                for name in self.workflows:
                    topic = work_topic(name)
                    stack.enter_context(notifier.subscribe(topic, self._look_for_work.set))
                async with self._leases.renewing(), FlatNursery() as nursery:
                    try:
                        with self._claiming:
                            await self._keep_claiming(nursery)
                    finally:
                        # After an error too, so that the runs in the nursery are handed back.
                        self.stop_claiming()
                    await self._sign_off()
        finally:
            self.is_done = True
            self.stop_claiming()

    async def _keep_claiming(self, nursery: FlatNursery) -> None:
        while True:
            try:
                pause = await self._report_if_due()
                if len(self.claims) < self._concurrency:
                    await self._wake_runs_to_follow()
                    until_work = await self._claim_due_runs(nursery)
                    pause = min(pause, until_work, self._backend.notifier.poll_seconds)
            except StoreError as error:
                logger.warning("worker %s cannot look for work: %s", self.name, error)
                await trio.sleep(_PAUSE_AFTER_STORE_ERROR_SECONDS)
                pause = 0
            await self._look_for_work.wait(trio.current_time() + pause)

    # Telling the store that this worker is alive

    async def _report_if_due(self) -> float:
        """Report three times in each lease, and after a change of load that has lasted a while.

        Returns the seconds until the next report.
        """
        now = time.monotonic()
        load = len(self.claims)
        if load == self._reported_load:
            self._next_load_report = inf
        else:
            self._next_load_report = min(self._next_load_report, now + _LOAD_DELAY_SECONDS)
        if self._next_report is not None:
            until_report = min(self._next_report, self._next_load_report) - now
            if until_report > 0:
                return until_report
        report = workers.WorkerReport(
            self.name, self._code(), self._concurrency, load, self._leases.seconds
        )
        write = workers.sign_on if self._next_report is None else workers.report
        try:
            await self._backend.change(lambda tx: write(tx, report))
        finally:
            self.has_signed_on = True  # A worker starts even if its store is away.
            self.changed.set()
        self._reported_load = load
        self._next_load_report = inf
        self._next_report = now + self._leases.seconds / 3
        return self._next_report - time.monotonic()

    async def _sign_off(self) -> None:
        try:
            await self._backend.change(lambda tx: workers.sign_off(tx, self.name))
        except StoreError as error:
            logger.warning(
                "worker %s cannot tell its store that it has stopped: %s", self.name, error
            )

    # Claiming

    def _code(self) -> list[WorkflowCode]:
        return [
            WorkflowCode(
                name, shape_of_graph(workflow.graph).digest, workflow.on_change == "follow"
            )
            for name, workflow in self.workflows.items()
        ]

    def _wanted(self) -> Wanted:
        """A worker has one suspect at a time, and one trial at a time."""
        has_suspect = any(claim.is_suspect for claim in self.claims)
        has_trial = any(claim.is_on_trial for claim in self.claims)
        return Wanted(
            [workers.offer_of(code) for code in self._code()],
            self._leases.held,
            suspects=not has_suspect,
            refused=not has_trial and time.monotonic() >= self._next_trial,
        )

    async def _wake_runs_to_follow(self) -> None:
        """``following.py`` explains which runs these are."""
        if time.monotonic() < self._next_following:
            return
        self._next_following = time.monotonic() + _FOLLOWING_INTERVAL_SECONDS
        shapes = {code.workflow: code.shape for code in self._code() if code.follows}
        if not shapes:
            return
        found = await self._backend.read(lambda tx: following.find_signalled(tx, shapes))
        if found:
            await self._backend.change(lambda tx: following.make_due(tx, found))

    async def _claim_due_runs(self, nursery: FlatNursery) -> float:
        """Returns the seconds until it is worth looking again."""
        wanted = self._wanted()
        until_due = await self._backend.read(lambda tx: queues.soonest(tx, wanted))
        if until_due > 0:
            # While trials are paused, ``until_due`` does not allow for the runs that await one.
            until_trial = self._next_trial - time.monotonic()
            return min(until_due, until_trial) if until_trial > 0 else until_due
        limit = self._concurrency - len(self.claims)
        if self._leases.is_held_up:
            limit = min(limit, _CLAIMED_AT_ONCE_WHEN_HELD_UP)
        handles = await self._leases.claim(wanted, limit)
        if not handles:  # Others have the due runs locked.
            return _PAUSE_FOR_LOCKED_RUNS_SECONDS
        for handle in handles:
            self._start_claim(nursery, handle)
        return 0

    def _start_claim(self, nursery: FlatNursery, handle: SQLRunHandle) -> None:
        name = handle.leased_row.workflow
        assert name is not None
        claim = WorkerClaim(handle, self.workflows[name])
        if self.is_stopping:  # The stop began while the store was leasing this run.
            claim.hand_back()
        self.claims[claim] = None
        nursery.start_soon(self._carry_out, claim, handle, name="amrita_trio durable run")

    # The task of one claim

    async def _carry_out(self, claim: WorkerClaim, handle: SQLRunHandle) -> None:
        contains_exits.set(True)
        thread_cutoff.set(self.thread_waits)

        def when_loaded() -> None:
            if claim.run.refusals:  # This was a trial, so the next one may begin.
                self._look_for_work.set()

        with trio.CancelScope(shield=True):
            try:
                await claim.carry_out(self._max_crashes, self._options, when_loaded)
            except BaseException:
                self.stop_claiming()  # The error ends this worker, and the release makes a run due.
                raise
            finally:
                await self._leases.release(handle, claim.end)
                self._forget(claim)

    def _forget(self, claim: WorkerClaim) -> None:
        if claim.is_on_trial and claim.end.ending is ClaimEnding.CANNOT_LOAD:
            now = time.monotonic()
            pause = _PAUSE_PER_TRIAL * (now - claim.began)
            self._next_trial = now + min(pause, _LONGEST_PAUSE_AFTER_TRIAL_SECONDS)
        del self.claims[claim]
        self._look_for_work.set()
        if self.is_stopping:
            self.changed.set()
