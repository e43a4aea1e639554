"""Leases: who may write a run, and until when, on the database's clock.

Taking or giving up a lease adds one to the row's fence, and a write has to name the fence that it
was given. While a run is leased its ``due`` is the end of the lease. So a run whose owner has died
becomes due like any other, and the one query that finds work also recovers it.

Only the fence says who owns a run. A lease that has run out may be taken over, but until that
happens its holder can still save and renew.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from math import inf

import attrs

from .._store import RunOwned
from .backend import QUEUE, RUN_COLUMNS, Transaction, in_groups, marks
from .claim_endings import ClaimEnd, Ending, columns_after
from .runs import PLACEHOLDER, Run, create, delete, evolved, find_any, update

_OWNER_DIED = ClaimEnd(
    Ending.OWNER_DIED, "its worker died, or was held up for longer than its lease"
)


@attrs.frozen
class Offer:
    """Code that a worker has. Without a ``shape`` it takes runs of any."""

    workflow: str
    shape: str | None

    def takes(self, workflow: str, shape: str | None) -> bool:
        """A run that has not begun has no shape."""
        return workflow == self.workflow and (self.shape is None or shape in (None, self.shape))

    def conditions(self) -> list[tuple[str, str]]:
        """``takes`` in SQL: tests with one parameter, each of which is a range of one index."""
        if self.shape is None:
            return [("workflow = ?", self.workflow)]
        return [(f"{QUEUE} = ?", f"{self.workflow} {shape}") for shape in ("", self.shape)]


@attrs.frozen
class Wanted:
    """The runs that a worker would take at this moment."""

    offers: Sequence[Offer]
    held: Collection[tuple[int, int]]  # The id and the fence of each run that it has already.
    suspects: bool  # Whether one may be a run that has already outlived an owner.
    refused: bool = True  # Whether one may be a run that some worker could not load.

    def queues(self) -> Iterator[tuple[str, str, str]]:
        """For each queue: the column that orders it, its condition and that one's parameter."""
        columns = ["due", "next_try"] if self.refused else ["due"]
        for offer in self.offers:
            for test, value in offer.conditions():
                if not self.suspects:
                    test += " AND crashes = 0"
                for column in columns:
                    yield column, f"{test} AND {column} IS NOT NULL", value


def soonest(tx: Transaction, wanted: Wanted) -> float:
    """The seconds until the next run is due. It locks nothing, so an idle worker only reads."""
    dues = [inf]
    for group in in_groups(wanted.queues()):
        heads = [
            f"(SELECT {column} FROM runs WHERE {test} ORDER BY {column} LIMIT 1)"
            for column, test, _ in group
        ]
        [row] = tx.rows(f"SELECT {', '.join(heads)}", *(value for _, _, value in group))
        dues += [due for due in row if due is not None]
    return min(dues) - tx.now()


def claim(tx: Transaction, wanted: Wanted, limit: int, owner: str, seconds: float) -> list[Run]:
    """Lease the runs that have been due the longest, and give their new rows."""
    now = tx.now()
    found = _due_runs(tx, wanted, limit, now)
    # A worker that has been held up finds its own runs due. It must not start them a second time.
    own = {run.id: run.fence for run in found if (run.id, run.fence) in wanted.held}
    if own:
        renew(tx, own, seconds)
    chosen = _choose([run for run in found if run.id not in own], limit)
    return [_lease(tx, run, owner, now, seconds) for run in chosen]


def _due_runs(tx: Transaction, wanted: Wanted, limit: int, now: float) -> list[Run]:
    """The head of each queue, locked."""
    found: dict[int, Run] = {}
    for group in in_groups(wanted.queues()):
        selects = []
        parameters: list[object] = []
        for column, test, value in group:
            selects.append(
                f"SELECT * FROM (SELECT {', '.join(RUN_COLUMNS)} FROM runs WHERE {test} "
                f"AND {column} <= ? ORDER BY {column} LIMIT ? {tx.skip_locked}) AS head"
            )
            parameters += [value, now, limit if column == "due" else 1]
        for row in tx.rows(" UNION ALL ".join(selects), *parameters):
            run = Run(*row)
            found[run.id] = run
    return list(found.values())


def _choose(found: list[Run], limit: int) -> list[Run]:
    """The oldest, with at most one suspect, and at most one run that has been refused."""
    due = sorted((run for run in found if run.due is not None), key=lambda run: run.due or 0.0)
    suspects = [run for run in due if run.crashes][:1]
    chosen = [run for run in due if not run.crashes or run in suspects]
    refused = [run for run in found if run.due is None][:1]
    # A refused run comes second. It never takes a worker's only place from another run, and yet a
    # busy worker gets round to it.
    return [*chosen[:1], *refused, *chosen[1:]][:limit]


def take(tx: Transaction, run_id: str, owner: str, seconds: float) -> Run:
    """One run, due or not. One that does not exist gets a row to hold its lease."""
    run = find_any(tx, run_id)
    now = tx.now()
    if run is not None and run.lease_until is not None and run.lease_until > now:
        raise RunOwned(
            f"run {run_id!r} is being run by {run.owner}; wait for it to end, or, if that has "
            f"died, for the {run.lease_until - now:.0f} s that are left of its lease"
        )
    return _lease(tx, run or create(tx, run_id, PLACEHOLDER, now), owner, now, seconds)


def _lease(tx: Transaction, run: Run, owner: str, now: float, seconds: float) -> Run:
    columns: dict[str, object] = {}
    if run.lease_until is not None:
        columns = columns_after(run, _OWNER_DIED, now)
    columns |= {
        "owner": owner,
        "fence": run.fence + 1,
        "lease_seconds": seconds,
        "lease_until": now + seconds,
        "due": now + seconds,
        "next_try": None,
    }
    update(tx, run, columns)
    # The owner needs to know when the run was due, in case it gives the run back as it was.
    return evolved(run, {**columns, "due": run.next_try or run.due})


def renew(tx: Transaction, fences: Mapping[int, int], seconds: float) -> dict[int, bool]:
    """Whether each row is still ours. One that is locked is left out, for its commit or later.

    Usually no row comes back from the database. That matters, because SQLite's driver queues for
    the GIL once for each row, and a worker whose threads compute may wait long each time.
    """
    until = tx.now() + seconds
    kept = dict.fromkeys(fences, True)
    for group in in_groups(fences.items()):
        ours = f"(VALUES {marks(len(group), '(?, ?)')}) AS ours"
        pairs = list(chain.from_iterable(group))
        tx.do(
            "UPDATE runs SET lease_until = ?, due = ? WHERE id IN (SELECT id FROM runs "
            f"WHERE id IN ({marks(len(group))}) AND (id, fence) IN (SELECT * FROM {ours})"
            f"{tx.skip_locked})",
            *(until, until, *(number for number, _ in group), *pairs),
        )
        others = tx.rows(
            f"SELECT column1, fence FROM {ours} LEFT JOIN runs ON id = column1 "
            "WHERE id IS NULL OR fence <> column2 OR lease_until <> ?",
            *(*pairs, until),
        )
        for number, fence in others:
            if fence == fences[number]:
                del kept[number]
            else:
                kept[number] = False
    return kept


def release(tx: Transaction, run: Run, end: ClaimEnd, saved_due: float | None) -> None:
    """End a claim whose last save has not."""
    if run.status == PLACEHOLDER:
        delete(tx, run)
    else:
        update(tx, run, columns_after(run, end, tx.now(), saved_due))


def try_refused_again(tx: Transaction, offer: Offer) -> None:
    """End the back-off of the runs that could not be loaded. A new worker may have new code."""
    now = tx.now()
    for test, value in offer.conditions():
        tx.do(
            "UPDATE runs SET next_try = ? WHERE id IN "
            f"(SELECT id FROM runs WHERE {test} AND next_try > ?{tx.skip_locked})",
            *(now, value, now),
        )
