"""What an operator does to runs: start, cancel, retry and prune them, and read their history."""

from __future__ import annotations

from . import _sql_runs as runs
from . import _sql_signals as signals
from ._ledger import Change
from ._sql import Transaction, marks, to_text
from ._sql_runs import PLACEHOLDER, Run
from ._store import FINAL, RunOwned, StepRecord, StoreError

PRUNED_AT_ONCE = 100


def start(tx: Transaction, run_id: str, workflow: str, first: Change) -> bool:
    run, now = runs.find_any(tx, run_id), tx.now()
    if run is not None and run.status != PLACEHOLDER:
        if run.workflow != workflow:
            other = "run_durable()" if run.workflow is None else f"workflow {run.workflow!r}"
            raise StoreError(f"run {run_id!r} exists, and belongs to {other}; use another id")
        return False
    if run is not None and (run.lease or 0.0) > now:
        raise RunOwned(f"run {run_id!r} is being begun by run_durable(); use another id")
    if run is not None:
        runs.delete(tx, run)
    runs.write(tx, runs.create(tx, run_id, "pending", now), first, now, workflow=workflow, due=now)
    return True


def cancel(tx: Transaction, run_id: str) -> Run | None:
    """Gives the run, unless it is over. The request reaches its owner as a letter."""
    run, now = runs.require(tx, run_id), tx.now()
    if run.status in FINAL:
        return None
    if run.shape is None and run.workflow is not None and run.lease is None:  # It has not begun.
        over = {"status": "cancelled", "ended": now, "updated": now, "due": None}
        runs.update(tx, run, over | {"cancel_requested": now})
    elif run.cancel_requested is None:
        signals.post_cancellation(tx, run, now)
        due = now if run.lease is None else run.due
        runs.update(tx, run, {"cancel_requested": now, "ended": None, "due": due})
    return run


def retry(tx: Transaction, run_id: str) -> Run | None:
    run, now = runs.require(tx, run_id), tx.now()
    if run.status not in ("failed", "suspended") or run.lease is not None:
        return None
    if run.workflow is None:
        raise StoreError(f"no worker knows run {run_id!r}; call run_durable() for it again")
    afresh = {"ended": None, "failure": None, "crashes": 0}
    runs.update(tx, run, afresh | {"status": "pending", "updated": now, "due": now})
    return run


def prune(tx: Transaction, age: float, failed: bool, workflow: str | None) -> int:
    """Some of them: no transaction should keep the others waiting for long."""
    sql = "SELECT id FROM runs WHERE ended <= ? AND lease IS NULL"
    sql += "" if failed else " AND status <> 'failed'"
    # The || keeps the index by workflow, which has every parked run too, from being chosen.
    sql, values = (sql, ()) if workflow is None else (f"{sql} AND workflow || '' = ?", (workflow,))
    sql += f" ORDER BY ended LIMIT {PRUNED_AT_ONCE} {tx.skip_locked}"
    numbers = [number for (number,) in tx.rows(sql, tx.now() - age, *values)]
    if numbers:
        for table in runs.TABLES:
            tx.do(f"DELETE FROM {table} WHERE run IN ({marks(len(numbers))})", *numbers)
        tx.do(f"DELETE FROM runs WHERE id IN ({marks(len(numbers))})", *numbers)
    return len(numbers)


def history(tx: Transaction, run_id: str) -> list[StepRecord]:
    sql = "SELECT node, child, started, ended, attempt, error FROM history WHERE run = ?"
    rows = tx.rows(f"{sql} ORDER BY number", runs.require(tx, run_id).id)
    return [
        StepRecord(to_text(node), child, started, ended, attempt, error and to_text(error))
        for node, child, started, ended, attempt, error in rows
    ]
