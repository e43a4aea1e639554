"""Leases: who may write a run, and until when, on the database's clock.

Taking or giving up a lease adds one to the row's fence, and a write has to name the fence that it
was given. While a run is leased its ``due`` is the end of the lease. So a run whose owner has died
becomes due like any other, and the one query that finds work also recovers it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from math import inf

import attrs

from ._sql import RUN_COLUMNS, Transaction, in_groups, marks
from ._sql_runs import PLACEHOLDER, Run, create, delete, evolved, find_any, update
from ._store import FINAL, RunOwned, Status


@attrs.frozen
class Offer:
    """Code that a worker has. Without a ``shape`` it takes runs of any."""

    workflow: str
    shape: str | None


@attrs.frozen
class Wanted:
    offers: Sequence[Offer]
    but: Collection[int]  # The rows that this worker has found it cannot run.
    suspects: bool  # Whether one may be a run that has already outlived an owner.

    def select(self, columns: str, offer: Offer) -> tuple[str, list[object]]:
        sql = f"SELECT {columns} FROM runs WHERE workflow = ? AND due IS NOT NULL"
        values: list[object] = [offer.workflow]
        if offer.shape is not None:
            sql += " AND (shape IS NULL OR shape = ?)"
            values.append(offer.shape)
        if self.but:
            sql += f" AND id NOT IN ({', '.join(f'{number:d}' for number in self.but)})"
        return sql + ("" if self.suspects else " AND crashes = 0"), values


def soonest(tx: Transaction, wanted: Wanted) -> float:
    """The seconds until the next run is due. It locks nothing, so an idle worker only reads."""
    dues = [inf]
    for offer in wanted.offers:
        sql, values = wanted.select("due", offer)
        dues += [due for (due,) in tx.rows(f"{sql} ORDER BY due LIMIT 1", *values)]
    return min(dues) - tx.now()


def claim(tx: Transaction, wanted: Wanted, limit: int, owner: str, seconds: float) -> list[Run]:
    """Those that have been due the longest, with one suspect at most."""
    now, found = tx.now(), []
    for offer in wanted.offers:
        sql, values = wanted.select(", ".join(RUN_COLUMNS), offer)
        sql += f" AND due <= ? ORDER BY due LIMIT ? {tx.skip_locked}"
        found += [Run(*row) for row in tx.rows(sql, *values, now, limit)]
    found.sort(key=lambda run: run.due or 0.0)
    suspects = [run for run in found if run.crashes][:1]
    chosen = [run for run in found if not run.crashes or run in suspects][:limit]
    return [_lease(tx, run, owner, now + seconds) for run in chosen]


def take(tx: Transaction, run_id: str, owner: str, seconds: float) -> Run:
    """One run, due or not. One that does not exist gets a row to hold its lease."""
    run, now = find_any(tx, run_id), tx.now()
    if run is not None and run.lease is not None and run.lease > now:
        raise RunOwned(
            f"run {run_id!r} is being run by {run.owner}; wait for it to end, or, if that has "
            f"died, for the {run.lease - now:.0f} s that are left of its lease"
        )
    return _lease(tx, run or create(tx, run_id, PLACEHOLDER, now), owner, now + seconds)


def _lease(tx: Transaction, run: Run, owner: str, until: float) -> Run:
    crashes = run.crashes + (run.lease is not None)
    changes = {"owner": owner, "lease": until, "fence": run.fence + 1, "crashes": crashes}
    update(tx, run, changes | {"due": until})
    return evolved(run, changes)


def renew(tx: Transaction, fences: Mapping[int, int], seconds: float) -> dict[int, bool]:
    """Whether each row is still ours. One that is locked is left out, for its commit or later."""
    kept: dict[int, bool] = {}
    for group in in_groups(fences):
        sql = f"SELECT id, fence FROM runs WHERE id IN ({marks(len(group))}) {tx.skip_locked}"
        kept |= {number: fence == fences[number] for number, fence in tx.rows(sql, *group)}
    until = tx.now() + seconds
    for group in in_groups(number for number, ours in kept.items() if ours):
        sql = f"UPDATE runs SET lease = ?, due = ? WHERE id IN ({marks(len(group))})"
        tx.do(sql, until, until, *group)
    return kept


def released(run: Run, status: Status, due: float | None, now: float) -> dict[str, object]:
    """The columns of a run that its owner lets go of. ``due`` is that of a "waiting" one."""
    if status in FINAL:
        due = None
    elif status in ("pending", "running") or run.cancel_requested is not None:
        due = now
    elif status != "waiting":
        due = None
    return {"owner": None, "lease": None, "fence": run.fence + 1, "due": due}


def release(tx: Transaction, run: Run, due: float | None, crashed: bool) -> None:
    if run.status == PLACEHOLDER:
        delete(tx, run)
    else:
        columns = released(run, run.status, due, tx.now())
        update(tx, run, columns | {"crashes": run.crashes + crashed})
