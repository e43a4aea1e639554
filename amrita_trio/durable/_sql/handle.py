"""The ``RunHandle`` of a bundled store, on any ``Backend``."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple, TypeVar

import attrs

from ..._threads import in_a_thread
from .._handle import Change, Progress, RunHandle, SignalBatch, Stored, StoredSignal
from .._store import ENDED, Failure
from . import in_flight, operations, output, ownership, runs, saves, signals
from .backend import Backend, Transaction
from .claim_endings import (
    LEFT,
    UNTROUBLED,
    ClaimEnd,
    columns_after,
    columns_for_any_pause,
    ending_with,
)
from .notifier import end_topic, output_topic, work_topic
from .ownership import LockLease, TimedLease
from .runs import PLACEHOLDER, RunRow

T = TypeVar("T")


class _InboxView(NamedTuple):
    """What one transaction has found in the run's inbox."""

    now: float
    last_signal: int  # The number of the last signal that the run has been sent.
    signals: Sequence[StoredSignal]
    pause_requested: bool


class SQLRunHandle(RunHandle):
    """Owns one lease, and the count of the signals that its holder has been given.

    Every write checks the lease first. Calls may overlap, and a transaction may be rolled
    back and done again. So a transaction changes nothing here, and a signal counts as given only
    when a call returns it.

    ``drawn`` is the store's set of the shapes whose drawing is known to be stored.
    """

    def __init__(self, backend: Backend, drawn: set[str], lease: TimedLease | LockLease) -> None:
        self.lease = lease
        self.shares_our_clock = backend.is_local
        # Whether this owner has saved a further step, or has parked the run.
        self.made_progress = False
        self._backend = backend
        self._drawn = drawn
        self._is_placeholder = False  # Whether the row was one when it was last seen.
        # The number of the last signal that has been given, and the latest ``now`` of any batch.
        self._last_given = 0
        self._latest_now = -inf
        # Under a timed lease the column "due" holds the end of the lease. So the handle keeps when
        # the run is really due, and the last signal that this allows for, until the release.
        self._due: float | None = None
        self._due_as_of_signal = 0
        if isinstance(lease, TimedLease):
            self.run_id = lease.run.run_id
            self._due = lease.run.due
            self._due_as_of_signal = lease.run.last_signal
        else:
            self.run_id = lease.run_id

    @property
    def leased_row(self) -> RunRow:
        """The run's row as it was when it was leased, which a worker's handle always has."""
        assert self.lease.run is not None
        return self.lease.run

    async def _as_owner(self, work: Callable[[Transaction, RunRow], T], is_step: bool = False) -> T:
        """Call ``work`` with the run's row, in a transaction that first checks the lease."""

        def check_and_work(tx: Transaction) -> tuple[RunRow, T]:
            run = self.lease.require_row(tx)
            return run, work(tx, run)

        write = self._backend.write_step if is_step else self._backend.write
        run, result = await write(self.run_id, check_and_work)
        if self.lease.run is None:
            self.lease.run = run
        self._is_placeholder = run.status == PLACEHOLDER
        return result

    # Reading

    async def open(self) -> tuple[Stored | None, SignalBatch]:
        def work(tx: Transaction, run: RunRow) -> tuple[Stored | None, _InboxView]:
            stored = None if run.status == PLACEHOLDER else saves.read(tx, run)
            return stored, _view_inbox(tx, run, after=0)

        # This is a write for the sake of the row's lock, which orders its time with the signals.
        stored, inbox = await self._as_owner(work)
        self._last_given = 0
        self._latest_now = -inf
        if self.leased_row.last_output:  # Taking the lease may have retracted items.
            self._publish_output()
        return stored, self._give(inbox)

    async def peek(self) -> Stored | None:
        def work(tx: Transaction) -> Stored | None:
            run = runs.find(tx, self.run_id)
            return None if run is None else saves.read(tx, run)

        return await self._backend.read(work)

    async def look(self) -> SignalBatch:
        last_given = self._last_given

        return self._give(await self._as_owner(lambda tx, run: _view_inbox(tx, run, last_given)))

    async def wait_for_signals(self) -> None:
        await self._backend.notifier.wait_for_signal(self.run_id, self._last_given)

    def _give(self, inbox: _InboxView) -> SignalBatch:
        """Make a batch of the signals that no overlapping call has given in the meantime."""
        new = []
        for signal in inbox.signals:
            if signal.number <= self._last_given:
                continue
            if signal.sent < self._latest_now:
                # The wall clock has been set back, and ``look`` has to keep its promise even then.
                signal = attrs.evolve(signal, sent=self._latest_now)
            new.append(signal)
        self._last_given = max(self._last_given, inbox.last_signal)
        self._latest_now = max(self._latest_now, inbox.now)
        return SignalBatch(inbox.now, tuple(new), inbox.pause_requested)

    # Saving

    async def commit(self, change: Change) -> SignalBatch:
        if change.drawing is not None and change.shape not in self._drawn:
            await self._store_drawing(change.shape, change.drawing)
        # The change cannot have allowed for signals that an overlapping call gives from now on.
        last_given = self._last_given
        asked_at = time.monotonic()
        # A save may also renew or release a timed lease, which spares a transaction. A lock lease
        # needs neither, so ``timed`` is None for it.
        timed = self.lease if isinstance(self.lease, TimedLease) else None
        to_renew = None if change.release else self._lease_to_renew()

        def work(tx: Transaction, run: RunRow) -> tuple[_InboxView, bool, float | None]:
            """Returns the inbox, whether this save is progress, and when the run is due."""
            if change.is_whole:
                run = saves.clear(tx, run)
            inbox = _view_inbox(tx, run, last_given)
            due = _due_after(change, inbox, is_timed=timed is not None)
            columns: dict[str, object] = {}
            if timed is None:
                columns = {"due": due}
            elif change.release:
                saved = runs.evolved(run, {"status": change.status})
                columns = columns_after(saved, ending_with(change.status), inbox.now, due)
            elif to_renew is not None:
                columns = ownership.columns_of_renewal(inbox.now, to_renew.seconds)
            is_progress = change.steps > run.steps or change.status == "waiting"
            if is_progress:
                columns |= UNTROUBLED
            columns |= _write_progress(tx, run, change.progress)
            if change.status != "running":
                columns |= columns_for_any_pause(run, change.status)
            if change.status != "running" or change.release:
                columns |= output.retract_open_steps(tx, runs.evolved(run, columns))
            saves.write(tx, run, _with_status_in(columns, change), inbox.now, columns)
            return inbox, is_progress, due

        # A time that is written to a lease or to "due" has to be exact, unlike that of a step.
        is_step = change.status == "running" and to_renew is None and not change.release
        inbox, is_progress, self._due = await self._as_owner(work, is_step)

        self._due_as_of_signal = inbox.last_signal
        self._is_placeholder = False
        self.made_progress |= is_progress
        if to_renew is not None:
            to_renew.note_renewal(asked_at)
        if timed is not None and change.release:
            timed.is_released = True
            if change.status == "pending" or inbox.signals:
                self._publish_work()
        if change.status in ENDED:
            self._backend.notifier.publish(end_topic(self.run_id))
        elif change.progress.output is not None:
            self._publish_output()
        return self._give(inbox)

    async def report(self, progress: Progress) -> SignalBatch:
        last_given = self._last_given
        asked_at = time.monotonic()
        # A steady stream keeps the row locked much of the time, and ``ownership.renew`` passes over
        # a locked row. So this has to renew the lease, as a save does.
        to_renew = self._lease_to_renew()

        def work(tx: Transaction, run: RunRow) -> _InboxView:
            inbox = _view_inbox(tx, run, last_given)
            columns = _write_progress(tx, run, progress)
            if to_renew is not None:
                columns |= ownership.columns_of_renewal(inbox.now, to_renew.seconds)
            runs.update(tx, run, columns)
            return inbox

        inbox = await self._as_owner(work, is_step=to_renew is None)
        if to_renew is not None:
            to_renew.note_renewal(asked_at)
        if progress.output is not None:
            self._publish_output()
        return self._give(inbox)

    def _lease_to_renew(self) -> TimedLease | None:
        if isinstance(self.lease, TimedLease) and self.lease.wants_renewing:
            return self.lease
        return None

    def _publish_output(self) -> None:
        self._backend.notifier.publish(output_topic(self.run_id))

    async def _store_drawing(self, shape: str | None, draw: Callable[[], str]) -> None:
        assert shape is not None
        self._drawn.add(shape)  # First, so that a hundred new runs do not each draw it.
        try:
            drawing = await in_a_thread(draw)
            sql = "INSERT INTO shapes (digest, drawing) VALUES (?, ?) ON CONFLICT DO NOTHING"
            await self._backend.change(lambda tx: tx.do(sql, shape, drawing))
        except BaseException:
            self._drawn.discard(shape)
            raise

    # Ending the claim

    async def set_aside(self) -> Failure:
        """End a worker's claim and the run, without loading the run. Returns its failure."""
        assert isinstance(self.lease, TimedLease)
        failure = await self._as_owner(operations.set_aside)
        self.lease.is_released = True
        self._backend.notifier.publish(end_topic(self.run_id))
        return failure

    async def delete(self) -> bool:
        """Delete the run, and with it the lease. Returns False if there was only a placeholder."""
        await self._as_owner(lambda tx, run: runs.delete(tx, [run.id]))
        was_a_run = not self._is_placeholder
        self._is_placeholder = False  # The row is gone, so ``release`` has none to remove.
        return was_a_run

    async def release(self, end: ClaimEnd = LEFT) -> None:
        """Give up the lease, if the last commit has not. It is no error to have lost it."""
        if not isinstance(self.lease, TimedLease):
            # Freeing the lock ends the lease, so at most a placeholder is left to remove.
            if self._is_placeholder:
                await self._backend.write(self.run_id, self._remove_placeholder)
            return
        if self.lease.is_released:
            return
        self.lease.is_released = True

        def work(tx: Transaction) -> None:
            run = ownership.row_under_lease(tx, self.leased_row)
            if run is not None:
                has_new_signals = run.last_signal > self._due_as_of_signal
                ownership.release(tx, run, end, tx.now() if has_new_signals else self._due)

        await self._backend.write(self.run_id, work)
        self._publish_work()
        self._publish_output()  # Items may have been retracted.

    def _remove_placeholder(self, tx: Transaction) -> None:
        run = ownership.row_under_lease(tx, self.leased_row)
        # A first save may have taken effect although its call has failed.
        if run is not None and run.status == PLACEHOLDER:
            runs.delete(tx, [run.id])

    def _publish_work(self) -> None:
        self._backend.notifier.publish(work_topic(self.leased_row.workflow))


def _view_inbox(tx: Transaction, run: RunRow, after: int) -> _InboxView:
    new_signals = signals.read_after(tx, run, after)
    return _InboxView(tx.now(), run.last_signal, new_signals, run.pause_requested is not None)


def _write_progress(tx: Transaction, run: RunRow, progress: Progress) -> dict[str, object]:
    """Returns columns of the run's row, which the caller has to write."""
    columns: dict[str, object] = {"in_flight": in_flight.as_column(progress.in_flight)}
    if progress.output is not None:
        columns |= output.append(tx, run, progress.output)
    return columns


def _with_status_in(columns: Mapping[str, Any], change: Change) -> Change:
    """A request to pause can give a run another status than its owner has asked for."""
    status = columns.get("status", change.status)
    return change if status == change.status else attrs.evolve(change, status=status)


def _due_after(change: Change, inbox: _InboxView, is_timed: bool) -> float | None:
    """When the run has reason to go on, once this change is saved."""
    if change.status != "waiting":
        return None
    if change.is_whole:
        # The document is opaque, so we cannot know when the run is due. If a worker may take the
        # run, as under a timed lease, it has to go on with it to find out.
        return 0.0 if is_timed else None
    if not inbox.signals:
        return change.due
    # These signals came too late for the owner to see them, and one may be the awaited one.
    return inbox.now if change.due is None else min(change.due, inbox.now)
