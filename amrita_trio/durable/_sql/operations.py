"""What an operator does to runs: start, cancel and retry them, and read their history."""

from __future__ import annotations

import json
from collections.abc import Mapping

import attrs

from .._handle import Change, Repair
from .._store import (
    FINAL,
    Failure,
    RunOwned,
    Status,
    StepRecord,
    StoreError,
    event_record,
    failure_as_json,
)
from . import runs, signals
from .backend import RunLocks, Transaction, to_text
from .claim_endings import UNTROUBLED, columns_after, ending_with
from .ownership import has_live_lease
from .runs import PLACEHOLDER, Run


def start(
    tx: Transaction, run_id: str, workflow: str, first: Change, locks: RunLocks | None
) -> bool:
    run, now = runs.find_any(tx, run_id), tx.now()
    if run is not None and run.status != PLACEHOLDER:
        if run.workflow != workflow:
            other = "run_durable()" if run.workflow is None else f"workflow {run.workflow!r}"
            raise StoreError(f"run {run_id!r} exists, and belongs to {other}; use another id")
        return False
    if run is not None and has_live_lease(tx, run, locks):
        raise RunOwned(f"run {run_id!r} is being begun by run_durable(); use another id")
    if run is not None:
        runs.delete(tx, [run.id])
    runs.write(tx, runs.create(tx, run_id, "pending", now), first, now, workflow=workflow, due=now)
    return True


def cancel(tx: Transaction, run_id: str, force: bool = False) -> Run | None:
    """Gives the run, unless it is over. The request reaches its owner as a letter."""
    run = runs.require(tx, run_id)
    now = tx.now()
    if run.status in FINAL:
        return None
    has_begun = run.shape is not None or run.workflow is None or run.lease_until is not None
    if has_begun and (force or run.cancel_requested is None):
        signals.post_cancellation(tx, run, now)
    requested = {"cancel_requested": run.cancel_requested or now}
    if not has_begun:
        _end(tx, run, "cancelled", None, requested)
    elif force:
        why = "it was cancelled by force, so its FINALLYs did not run"
        if (earlier := runs.failure_of(run)) is not None:
            why += f". Before that: {earlier.error}"
        _give_up(tx, run, "cancelled", "cancelled by force", why, requested)
    elif run.cancel_requested is None:
        due = now if run.lease_until is None else run.due
        # The step at which it has stalled will not run again, so its FINALLYs get a fresh start.
        runs.update(tx, run, {**UNTROUBLED, **requested, "ended": None, "due": due})
    return run


def set_aside(tx: Transaction, run: Run) -> Failure:
    """Give up on a run whose claims keep ending with no progress."""
    cause = run.setback or "its worker died or lost its lease"
    why = f"it was set aside, having got no further {run.stalls} times in a row: {cause}"
    if run.cancel_requested is None:
        return _give_up(tx, run, "failed", "set aside", f"{why}. Mend the cause, and retry it", {})
    return _give_up(tx, run, "cancelled", "set aside", f"{why}. Its FINALLYs did not finish", {})


def _give_up(
    tx: Transaction, run: Run, status: Status, kind: str, why: str, more: Mapping[str, object]
) -> Failure:
    failure = Failure(runs.standing_at(tx, run), why, "")
    last = runs.add_history(tx, run, [event_record(kind, tx.now(), why)])
    _end(tx, run, status, failure, {**more, "last_history": last})
    return failure


def _end(
    tx: Transaction, run: Run, status: Status, failure: Failure | None, more: Mapping[str, object]
) -> None:
    """End a run without its code. The fence moves on, so whoever has it can write no more."""
    now = tx.now()
    columns = columns_after(run, ending_with(status), now)
    columns |= {"ended": now, "updated": now, "next_try": None}
    columns["failure"] = failure and failure_as_json(failure)
    runs.update(tx, run, {**columns, **more})
    if status in FINAL:
        tx.do("DELETE FROM waits WHERE run = ?", run.id)


def retry(tx: Transaction, run_id: str, new_keys: bool = False) -> Run | None:
    run = runs.require(tx, run_id)
    now = tx.now()
    if run.status not in ("failed", "suspended") or run.lease_until is not None:
        return None
    if run.workflow is None:
        raise StoreError(f"no worker knows run {run_id!r}; call run_durable() for it again")
    columns: dict[str, object] = {"status": "pending", "updated": now, "due": now}
    columns |= {**UNTROUBLED, "ended": None, "failure": None, "next_try": None}
    if run.status == "failed" or new_keys:
        # The run may have been set aside before it could carry out an earlier request.
        new_keys = new_keys or json.loads(run.repair or "{}").get("new_keys", False)
        columns["repair"] = json.dumps(attrs.asdict(Repair(new_keys)))
        record = event_record("retry", now, _retry_story(runs.failure_of(run), new_keys))
        columns["last_history"] = runs.add_history(tx, run, [record])
    runs.update(tx, run, columns)
    return run


def _retry_story(failure: Failure | None, new_keys: bool) -> str:
    """The row is about to lose its failure, so the history keeps it."""
    story = "retried with new keys" if new_keys else "retried"
    if failure is None:
        return story
    place = "" if failure.node is None else f" at {failure.node!r}"
    return f"{story} after its failure{place}: {failure.error}"


def history(tx: Transaction, run_id: str) -> list[StepRecord]:
    sql = "SELECT node, child, started, ended, attempt, error, kind FROM history WHERE run = ?"
    rows = tx.rows(f"{sql} ORDER BY number", runs.require(tx, run_id).id)
    return [
        StepRecord(
            *(to_text(node), child, started, ended, attempt, error and to_text(error)),
            kind=kind or "step",
        )
        for node, child, started, ended, attempt, error, kind in rows
    ]
