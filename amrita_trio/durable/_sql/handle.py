"""The ``RunHandle`` of a bundled store, on any ``Backend``."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from math import inf

import attrs
import trio

from .._handle import Change, RunHandle, SignalBatch, Stored, StoredSignal
from .._store import ENDED, Failure, RunOwned
from . import leases, operations, runs, signals
from .backend import Backend, Transaction
from .claim_endings import LEFT, UNTROUBLED, ClaimEnd, columns_after, ending_with
from .notifier import end_topic, work_topic
from .runs import PLACEHOLDER, Run

# What a transaction found in the inbox: the time, the number of the last signal, and the letters.
_Found = tuple[float, int, Sequence[StoredSignal]]


@attrs.define(eq=False)
class Lease:
    """``sure_until`` is on ``time.monotonic()``, and never later than the lease really ends."""

    run: Run  # As it was when it was leased.
    seconds: float
    sure_until: float
    over: bool = False  # Given up.
    lost: bool = False  # It may have been taken over, so its holder has been told to stop.

    @property
    def wants_renewing(self) -> bool:
        if self.over or self.lost:
            return False
        return self.sure_until - time.monotonic() < self.seconds * 2 / 3


class SQLRunHandle(RunHandle):
    """Its calls may overlap. A letter counts as given only when a call returns it."""

    def __init__(
        self,
        backend: Backend,
        drawn: set[str],
        run_id: str,
        lease: Lease | None,
        has_lock: Callable[[], bool] = lambda: True,
    ) -> None:
        self.run_id, self.lease = run_id, lease
        self.made_progress = False
        self.shares_our_clock = backend.has_locks
        self._fence: int | None = (
            None  # As ``open`` found it. Only an owner with no lease needs it.
        )
        self._backend, self._drawn, self._has_lock = backend, drawn, has_lock
        self._given = 0
        self._promised = -inf  # The latest ``now`` of any mail.
        # While the run is leased, its column "due" holds the end of the lease. So this keeps when
        # the run is really due, and the last signal that this allows for, until the release.
        self._due = None if lease is None else lease.run.due
        self._weighed = 0 if lease is None else lease.run.last_signal

    async def open(self) -> tuple[Stored | None, SignalBatch]:
        def work(tx: Transaction) -> tuple[Stored | None, _Found, int]:
            run = self._owned(tx)
            stored = None if run is None or run.status == PLACEHOLDER else runs.read(tx, run)
            return stored, _inbox(tx, run, 0), 0 if run is None else run.fence

        stored, found, self._fence = await self._backend.write(self.run_id, work)
        self._given, self._promised = 0, -inf
        return stored, self._give(*found)

    async def commit(self, change: Change) -> SignalBatch:
        if change.drawing is not None and change.shape not in self._drawn:
            await self._keep_drawing(change.shape, change.drawing)
        given = self._given  # What an overlapping call gives, ``change`` cannot have allowed for.
        lease, asked = self.lease, time.monotonic()
        renews = lease is not None and lease.wants_renewing and not change.release

        def work(tx: Transaction) -> tuple[_Found, bool, float | None]:
            run, now = self._owned(tx), tx.now()
            run = run or runs.create(tx, self.run_id, change.status, now)
            if change.is_whole:
                run = runs.clear(tx, run)
            letters = signals.letters(tx, run, given)
            due = change.due if change.status == "waiting" else None
            if change.status == "waiting" and letters:
                due = now if due is None else min(due, now)
            if change.is_whole:
                # The document is opaque, so its due time is unknown. Workers take it as due now.
                due = None if lease is None else 0.0
            columns: dict[str, object] = {"due": due} if lease is None else {}
            if lease is not None and change.release:
                saved = runs.evolved(run, {"status": change.status})
                columns = columns_after(saved, ending_with(change.status), now, due)
            elif lease is not None and renews:
                columns = {"lease_until": now + lease.seconds, "due": now + lease.seconds}
            progress = change.steps > run.steps or change.status == "waiting"
            if progress:
                columns |= UNTROUBLED
            runs.write(tx, run, change, now, **columns)
            return (now, run.last_signal, letters), progress, due

        is_step = change.status == "running" and not (renews or change.release)
        write = self._backend.write_step if is_step else self._backend.write
        found, progress, self._due = await write(self.run_id, work)
        self._weighed, self.made_progress = found[1], self.made_progress or progress
        if lease is not None and renews:
            lease.sure_until = max(lease.sure_until, asked + lease.seconds)
        if lease is not None and change.release:
            lease.over = True
            if change.status == "pending" or found[2]:
                self._backend.notifier.publish(work_topic(lease.run.workflow))
        if change.status in ENDED:
            self._backend.notifier.publish(end_topic(self.run_id))
        return self._give(*found)

    async def _keep_drawing(self, shape: str | None, draw: Callable[[], str]) -> None:
        assert shape is not None
        self._drawn.add(shape)  # First, so that a hundred new runs do not each draw it.
        try:
            drawing = await trio.to_thread.run_sync(draw, limiter=trio.CapacityLimiter(1))
            sql = "INSERT INTO shapes (digest, drawing) VALUES (?, ?) ON CONFLICT DO NOTHING"
            await self._backend.change(lambda tx: tx.do(sql, shape, drawing))
        except BaseException:
            self._drawn.discard(shape)
            raise

    async def peek(self) -> Stored | None:
        def work(tx: Transaction) -> Stored | None:
            run = runs.find(tx, self.run_id)
            return None if run is None else runs.read(tx, run)

        return await self._backend.read(work)

    async def look(self) -> SignalBatch:
        given = self._given
        found = await self._backend.write(
            self.run_id, lambda tx: _inbox(tx, self._owned(tx), given)
        )
        return self._give(*found)

    async def wait_for_signals(self) -> None:
        await self._backend.notifier.wait_for_signal(self.run_id, self._given)

    async def set_aside(self) -> Failure:
        """End the claim and the run, without loading it."""

        def work(tx: Transaction) -> Failure:
            run = self._owned(tx)
            assert run is not None
            return operations.set_aside(tx, run)

        assert self.lease is not None
        failure = await self._backend.write(self.run_id, work)
        self.lease.over = True
        self._backend.notifier.publish(end_topic(self.run_id))
        return failure

    async def release(self, end: ClaimEnd = LEFT) -> None:
        """Give up the lease, if the last commit has not. It is no error to have lost it."""
        if (lease := self.lease) is None or lease.over:
            return
        lease.over = True

        def work(tx: Transaction) -> None:
            run = runs.find_any(tx, self.run_id)
            if run is not None and _holds(lease, run):
                due = tx.now() if run.last_signal > self._weighed else self._due
                leases.release(tx, run, end, due)

        await self._backend.write(self.run_id, work)
        self._backend.notifier.publish(work_topic(lease.run.workflow))

    def _owned(self, tx: Transaction) -> Run | None:
        run = runs.find_any(tx, self.run_id)
        if not self._has_lock():
            raise tx.error(
                f"run {self.run_id!r} is no longer owned here; save inside the claim's block, "
                "and in the process that entered it"
            )
        if (lease := self.lease) is None:
            # Meanwhile it may have been started for the workers, or cancelled by force.
            is_ours = run is None or (run.workflow is None and self._fence in (None, run.fence))
        else:
            is_ours = _holds(lease, run) and not lease.lost
        if not is_ours:
            raise taken_over(self.run_id)
        return run

    def _give(self, now: float, last_signal: int, letters: Sequence[StoredSignal]) -> SignalBatch:
        # A wall clock can be set back, and ``look`` has to keep its word even then.
        new = tuple(
            it if it.sent >= self._promised else attrs.evolve(it, sent=self._promised)
            for it in letters
            if it.number > self._given
        )
        self._given, self._promised = max(self._given, last_signal), max(self._promised, now)
        return SignalBatch(now, new)


def taken_over(run_id: str) -> RunOwned:
    return RunOwned(
        f"run {run_id!r} is no longer owned here: it has been cancelled by force or deleted, or "
        "its lease ran out and another owner has gone on from its last save"
    )


def _holds(lease: Lease, run: Run | None) -> bool:
    return run is not None and (run.id, run.fence) == (lease.run.id, lease.run.fence)


def _inbox(tx: Transaction, run: Run | None, after: int) -> _Found:
    if run is None:
        return tx.now(), 0, ()
    return tx.now(), run.last_signal, signals.letters(tx, run, after)
