"""Who may write a run? The holder of the lease that is in the run's row, and nobody else.

That is the whole rule, on every database, for workers, ``run_durable`` and ``store.claim`` alike.

**Becoming the owner.** To claim a run is to take its *lease*: one transaction writes the claimant's
name into the row and adds one to the row's *fence*. An id that has no run yet gets a placeholder
row to hold the lease. The fence also moves on when a timed lease is given up. A lease is *broken*
when anyone but its holder moves the fence.

**Writing.** Before an owner's transaction changes the run, it checks that the row still has the
fence that the lease was given. So an owner that has been replaced can write nothing, however long
it has been frozen and whatever it believes.

**Losing the run.** A lease is *live* for as long as there is evidence that its holder is. Nobody
may take, prune, delete or replace a run under a live lease, and others may once the lease has
*lapsed*. There are two kinds of evidence:

- A ``TimedLease`` is live until the row's ``lease_until``, on the database's clock, and its holder
  keeps renewing it. Meanwhile the row's ``due`` is the end of the lease. So a run whose owner has
  died becomes due like any other, and the one query that finds work also recovers it. A lapsed
  lease that nobody has broken is still good: its holder can save and renew.

- A ``LockLease`` has no ``lease_until``. It is live while its holder has the run's lock, which the
  operating system frees the moment that the process dies, so a takeover need not wait. Freeing the
  lock is also how the holder gives the lease up, and its name stays in the row until the next
  claim.

On PostgreSQL every lease is timed, and so is a worker's on SQLite. There ``store.claim``, and so
``run_durable`` and ``delete_run``, always takes the run's lock first, and is refused while another
call has that. The lock serves as the lease only for a run that no worker knows. For a run of the
workers the claim takes a timed lease as well, because their query cannot see a lock.

**Everyone else** leaves what the owner saves alone. ``send`` and ``cancel`` add to the run's inbox,
and make a parked run due. ``retry``, and the ``cancel`` of a run that has not begun, change a
status, but only where there is no lease. ``delete_run`` claims the run, and deletes it as its
owner. ``pause`` and ``edit`` change a run only where there is no live lease, and break a lapsed
one. The one call that breaks a live lease is ``cancel(force=True)``, and it does so by the rule: it
moves the fence.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from itertools import chain

import attrs

from .._store import RunOwned
from . import in_flight, output, runs
from .backend import RunLocks, Transaction, in_groups, marks
from .claim_endings import ClaimEnd, ClaimEnding, columns_after
from .runs import PLACEHOLDER, RunRow

_OWNER_DIED = ClaimEnd(
    ClaimEnding.OWNER_DIED, "its worker died, or was held up for longer than its lease"
)
_GRACE_OVER = "its worker was stopping, and could not wait for it any longer"
_OWNER_LEFT = "its process stopped or died before the step was saved"


@attrs.define(eq=False)
class TimedLease:
    """A lease that lapses ``seconds`` after it was last renewed.

    ``run`` is the row as it was when it was leased.
    """

    run: RunRow
    seconds: float
    # On ``time.monotonic()``, and never later than the lease really ends.
    sure_until: float
    is_released: bool = False
    # The lease may have been taken over, so its holder has been told to stop.
    is_lost: bool = False

    @property
    def wants_renewing(self) -> bool:
        if self.is_released or self.is_lost:
            return False
        return self.sure_until - time.monotonic() < self.seconds * 2 / 3

    def note_renewal(self, asked_at: float) -> None:
        """``asked_at`` is the ``time.monotonic()`` from before the store was asked to renew it."""
        self.sure_until = max(self.sure_until, asked_at + self.seconds)

    def require_row(self, tx: Transaction) -> RunRow:
        """The run's row, if the holder may still write it. Raises ``RunOwned`` if not."""
        if self.is_lost:
            raise taken_over(self.run.run_id)
        return _require_same_lease(tx, self.run)


@attrs.define(eq=False)
class LockLease:
    """A lease that lapses when its holder no longer has the run's lock.

    The holder's first write transaction puts the lease into the row, before it does anything else.
    For ``run_durable`` that is the one which loads the run. This saves a transaction, and neither
    entering a claim nor ``Claim.load`` has to wait for another connection's write. Until then the
    lock keeps other claimants out, but the row does not show the lease to ``start`` or ``prune``.
    So that transaction is refused if the run has been started, deleted or cancelled by force since
    the lock was taken. ``found`` is the row as it was at that time, or None if there was no run.

    ``run`` is the row as that transaction has leased it, and None until it has been committed.
    """

    run_id: str
    owner: str  # No other claim has this name.
    is_lock_held: Callable[[], bool]
    found: RunRow | None
    run: RunRow | None = None

    def require_row(self, tx: Transaction) -> RunRow:
        """The run's row, if the holder may write it. Raises a ``StoreError`` if not."""
        # The fence does not move when the lock is freed, nor when a forked child copies the lease.
        if not self.is_lock_held():
            raise tx.error(
                f"run {self.run_id!r} is no longer owned here; save inside the claim's block, "
                "and in the process that entered it"
            )
        if self.run is not None:
            return _require_same_lease(tx, self.run)
        # To have the lock shows that any earlier ``LockLease`` has lapsed.
        run = _row_to_lease(tx, self.run_id, tx.now())
        if run.workflow is not None:
            raise RunOwned(f"run {self.run_id!r} has just been started for the workers; try again")
        if run.owner == self.owner:  # An overlapping call has been the first.
            return run
        if self.found is not None and not _has_same_lease(run, self.found):
            raise taken_over(self.run_id)
        columns = abandon_unsaved_work(tx, run)
        columns |= {"owner": self.owner, "fence": run.fence + 1}
        runs.update(tx, run, columns)
        return runs.evolved(run, columns)


def row_under_lease(tx: Transaction, leased: RunRow) -> RunRow | None:
    """The run's row today, or None if it is gone or no longer has the lease that ``leased`` has."""
    run = runs.find_any(tx, leased.run_id)
    if run is None or not _has_same_lease(run, leased):
        return None
    return run


def _has_same_lease(run: RunRow, earlier: RunRow) -> bool:
    """The id and the fence of a row identify its lease. The database never uses an id twice."""
    return run.id == earlier.id and run.fence == earlier.fence


def _require_same_lease(tx: Transaction, leased: RunRow) -> RunRow:
    run = row_under_lease(tx, leased)
    if run is None:
        raise taken_over(leased.run_id)
    return run


def taken_over(run_id: str) -> RunOwned:
    return RunOwned(
        f"run {run_id!r} is no longer owned here: it has been cancelled by force or deleted, or "
        "its lease ran out and another owner has gone on from its last save"
    )


def locked_by_another(run_id: str) -> RunOwned:
    return RunOwned(f"run {run_id!r} is being run by another call or process; wait for it to end")


def has_live_lease(tx: Transaction, run: RunRow, locks: RunLocks | None) -> bool:
    """Whether someone owns the run, as far as anyone can tell. Call this within a write."""
    if run.lease_until is not None:
        return run.lease_until > tx.now()
    return run.owner is not None and locks is not None and locks.is_held(run.run_id)


def take_timed_lease(tx: Transaction, run_id: str, owner: str, seconds: float) -> RunRow:
    """Lease one run, whether or not it is due, or raise ``RunOwned``. Returns its new row.

    Where the store has locks, the caller must hold the run's.
    """
    now = tx.now()
    run = _row_to_lease(tx, run_id, now)
    return grant_timed_lease(tx, run, owner, now, seconds)


def _row_to_lease(tx: Transaction, run_id: str, now: float) -> RunRow:
    """The run's row, or a new placeholder. Raises ``RunOwned`` if it has a live timed lease."""
    run = runs.find_any(tx, run_id)
    if run is None:
        return runs.create(tx, run_id, PLACEHOLDER, now)
    if run.lease_until is not None and run.lease_until > now:
        raise RunOwned(
            f"run {run_id!r} is being run by {run.owner}; wait for it to end, or, if that has "
            f"died, for the {run.lease_until - now:.0f} s that are left of its lease"
        )
    return run


def grant_timed_lease(
    tx: Transaction, run: RunRow, owner: str, now: float, seconds: float
) -> RunRow:
    """Lease a run that has no live lease, and whose row is locked.

    Returns the new row, except that its ``due`` is when the run was due. The owner needs that in
    case it gives the run back as it was.
    """
    columns = abandon_unsaved_work(tx, run, _OWNER_DIED.cause)
    if run.lease_until is not None:
        # A request to pause stays in the row, since the run is about to have an owner again.
        columns |= columns_after(runs.evolved(run, {"pause_requested": None}), _OWNER_DIED, now)
    columns |= columns_of_renewal(now, seconds)
    columns |= {"owner": owner, "fence": run.fence + 1, "lease_seconds": seconds, "next_try": None}
    runs.update(tx, run, columns)
    return runs.evolved(run, {**columns, "due": run.next_try or run.due})


def columns_of_renewal(now: float, seconds: float) -> dict[str, object]:
    return {"lease_until": now + seconds, "due": now + seconds}


def renew(tx: Transaction, fences: Mapping[int, int], seconds: float) -> dict[int, bool]:
    """Renew timed leases, which are given as the fence of each row's id.

    Returns, by id, whether the lease is still ours. A row that another transaction has locked is
    left out, to be renewed by that transaction's commit or at the next try.

    Usually no row comes back from the database. That matters, because SQLite's driver queues for
    the GIL once for each row, and a worker whose threads compute may wait long each time.
    """
    until = tx.now() + seconds
    is_ours = dict.fromkeys(fences, True)
    for group in in_groups(fences.items()):
        ids = [row_id for row_id, _ in group]
        pairs = list(chain.from_iterable(group))
        ours = f"(VALUES {marks(len(group), '(?, ?)')}) AS ours"
        tx.do(
            "UPDATE runs SET lease_until = ?, due = ? WHERE id IN (SELECT id FROM runs "
            f"WHERE id IN ({marks(len(ids))}) AND (id, fence) IN (SELECT * FROM {ours})"
            f"{tx.skip_locked})",
            *(until, until, *ids, *pairs),
        )
        not_renewed = tx.rows(
            f"SELECT column1, fence FROM {ours} LEFT JOIN runs ON id = column1 "
            "WHERE id IS NULL OR fence <> column2 OR lease_until <> ?",
            *(*pairs, until),
        )
        for row_id, fence in not_renewed:
            if fence == fences[row_id]:
                del is_ours[row_id]
            else:
                is_ours[row_id] = False
    return is_ours


def release(tx: Transaction, run: RunRow, end: ClaimEnd, saved_due: float | None) -> None:
    """Give up a lease whose last save has not. ``saved_due`` is as in ``columns_after``."""
    if run.status == PLACEHOLDER:
        runs.delete(tx, [run.id])
    else:
        is_handed_back = end.ending is ClaimEnding.HANDED_BACK
        columns = abandon_unsaved_work(tx, run, _GRACE_OVER if is_handed_back else end.cause)
        runs.update(tx, run, columns | columns_after(run, end, tx.now(), saved_due))


def abandon_unsaved_work(
    tx: Transaction, run: RunRow, cause: str | None = None
) -> dict[str, object]:
    """Record the last owner's steps in flight as killed, and retract what they have yielded.

    Whoever moves the fence calls this, and writes the columns that it returns. After an owner's
    last save it finds nothing to do.
    """
    columns = in_flight.record_as_killed(tx, run, cause or _OWNER_LEFT)
    return columns | output.retract_open_steps(tx, run)
