"""What starts, cancels or gives up on a run from outside, without the run's code.

Each function is one transaction, and needs the lock on the run's row.
"""

from __future__ import annotations

from collections.abc import Mapping

from .._handle import Change
from .._store import FINAL, Failure, RunOwned, Status, StoreError, event_record, failure_as_json
from . import history, runs, saves, signals, waits
from .backend import RunLocks, Transaction
from .claim_endings import UNTROUBLED, columns_after, ending_with
from .notifier import Notifier, signal_topic, work_topic
from .ownership import abandon_unsaved_work, has_live_lease
from .runs import PLACEHOLDER, RunRow


def start(
    tx: Transaction, run_id: str, workflow: str, first_save: Change, locks: RunLocks | None
) -> bool:
    """Queue a new run. Returns False if it has been started before."""
    run = runs.find_any(tx, run_id)
    if run is not None and run.status != PLACEHOLDER:
        if run.workflow != workflow:
            other = "run_durable()" if run.workflow is None else f"workflow {run.workflow!r}"
            raise StoreError(f"run {run_id!r} exists, and belongs to {other}; use another id")
        return False
    if run is not None:
        if has_live_lease(tx, run, locks):
            raise RunOwned(f"run {run_id!r} is being begun by run_durable(); use another id")
        runs.delete(tx, [run.id])
    now = tx.now()
    run = runs.create(tx, run_id, "pending", now)
    saves.write(tx, run, first_save, now, {"workflow": workflow, "due": now})
    return True


def cancel(tx: Transaction, run_id: str, force: bool) -> RunRow | None:
    """Returns the run's row as it was before, or None if the run is over."""
    run = runs.require(tx, run_id)
    if run.status in FINAL:
        return None
    now = tx.now()
    requested = {"cancel_requested": run.cancel_requested or now, "pause_requested": None}
    is_only_queued = run.workflow is not None and run.shape is None and run.lease_until is None
    if is_only_queued:
        # It has taken no step, so it owes no FINALLY, and needs no worker to end it.
        _end(tx, run, "cancelled", None, requested)
    elif force:
        # The signal makes an owner look at the store, where it learns that it has lost the run.
        signals.post_cancellation(tx, run, now)
        why = "it was cancelled by force, so its FINALLYs did not run"
        earlier = runs.failure_of(run)
        if earlier is not None:
            why += f". Before that: {earlier.error}"
        _give_up(tx, run, "cancelled", "cancelled by force", why, requested)
    elif run.cancel_requested is None:
        signals.post_cancellation(tx, run, now)
        # Under a timed lease, "due" has to stay the end of the lease.
        due = now if run.lease_until is None else run.due
        # The step at which it has stalled will not run again, so its FINALLYs get a fresh start.
        runs.update(tx, run, {**UNTROUBLED, **requested, "ended": None, "due": due})
    return run


def set_aside(tx: Transaction, run: RunRow) -> Failure:
    """Give up on a run whose claims keep ending with no progress."""
    cause = run.setback or "its worker died or lost its lease"
    why = f"it was set aside, having got no further {run.stalls} times in a row: {cause}"
    if run.cancel_requested is None:
        return _give_up(tx, run, "failed", "set aside", f"{why}. Mend the cause, and retry it", {})
    return _give_up(tx, run, "cancelled", "set aside", f"{why}. Its FINALLYs did not finish", {})


def _give_up(
    tx: Transaction, run: RunRow, status: Status, kind: str, why: str, more: Mapping[str, object]
) -> Failure:
    """End a run, with ``why`` as its failure and as an event of this ``kind`` in its history."""
    failure = Failure(saves.standing_at(tx, run), why, "")
    columns = abandon_unsaved_work(tx, run, f"the run was {kind}")
    record = event_record(kind, tx.now(), why)
    columns["last_history"] = history.add(tx, runs.evolved(run, columns), [record])
    _end(tx, run, status, failure, {**more, **columns})
    return failure


def _end(
    tx: Transaction,
    run: RunRow,
    status: Status,
    failure: Failure | None,
    more: Mapping[str, object],
) -> None:
    """End a run without its code. The fence moves on, so its owner, if any, can write no more."""
    now = tx.now()
    columns = {
        **columns_after(run, ending_with(status), now),
        "ended": now,
        "updated": now,
        "next_try": None,
        "failure": None if failure is None else failure_as_json(failure),
        **more,
    }
    runs.update(tx, run, columns)
    if status in FINAL:
        waits.remove_all(tx, run)


def notify_whoever_runs(notifier: Notifier, run: RunRow) -> None:
    """Tell the workers if the run is free for them to take, and otherwise its owner.

    Call this once a change to the run has been committed.
    """
    notifier.publish(topic_of_whoever_runs(run))


def topic_of_whoever_runs(run: RunRow) -> str:
    if run.workflow is not None and run.lease_until is None:
        return work_topic(run.workflow)
    return signal_topic(run.run_id)
