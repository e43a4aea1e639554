"""Which runs a worker takes next.

A run is *due* once the time in its column ``due`` has come. The runs of one workflow and one shape
form a *queue*, which is one range of an index, so a worker never passes over a run that it has no
code for. Two kinds of run get special care, so that they cannot crowd out the others:

- A *suspect* has outlived an owner, and may be what killed it.
- A *refused* run is one that some worker could not load. It has ``next_try`` in place of ``due``,
  which puts it into queues of its own.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from math import inf
from operator import attrgetter

import attrs

from . import ownership
from .backend import QUEUE, Transaction, in_groups
from .runs import SELECT_RUNS, RunRow


@attrs.frozen
class WorkflowOffer:
    """Code that a worker has. Without a ``shape``, the worker takes the runs of any."""

    workflow: str
    shape: str | None

    def takes(self, workflow: str, shape: str | None) -> bool:
        """A run that has not begun has no shape, and any offer of its workflow takes it."""
        if workflow != self.workflow:
            return False
        return self.shape is None or shape in (None, self.shape)

    def conditions(self) -> list[tuple[str, str]]:
        """``takes`` in SQL: conditions that are ranges of an index, each with its parameter."""
        if self.shape is None:
            return [("workflow = ?", self.workflow)]
        return [(f"{QUEUE} = ?", f"{self.workflow} {shape}") for shape in ("", self.shape)]


@attrs.frozen
class Wanted:
    """The runs that a worker would take at this moment."""

    offers: Sequence[WorkflowOffer]
    held: Collection[tuple[int, int]]  # The id and the fence of each run that it has already.
    suspects: bool  # Whether it would take a suspect.
    refused: bool = True  # Whether it would take a refused run.

    def queues(self) -> Iterator[tuple[str, str, str]]:
        """For each queue: the column that orders it, its condition, and that one's parameter."""
        columns = ["due", "next_try"] if self.refused else ["due"]
        for offer in self.offers:
            for condition, parameter in offer.conditions():
                if not self.suspects:
                    condition += " AND crashes = 0"
                for column in columns:
                    yield column, f"{condition} AND {column} IS NOT NULL", parameter


def soonest(tx: Transaction, wanted: Wanted) -> float:
    """The seconds until the next run is due. This locks nothing, so an idle worker only reads."""
    times = [inf]
    for group in in_groups(wanted.queues()):
        heads = []
        parameters = []
        for column, condition, parameter in group:
            heads.append(f"(SELECT {column} FROM runs WHERE {condition} ORDER BY {column} LIMIT 1)")
            parameters.append(parameter)
        [row] = tx.rows(f"SELECT {', '.join(heads)}", *parameters)
        times += [due for due in row if due is not None]
    return min(times) - tx.now()


def claim(tx: Transaction, wanted: Wanted, limit: int, owner: str, seconds: float) -> list[RunRow]:
    """Lease up to ``limit`` of the runs that have been due the longest. Returns their new rows.

    A run that is due has no live lease, because a leased run is due only when its lease ends.
    """
    now = tx.now()
    found = _lock_due_runs(tx, wanted, limit, now)
    # A worker that has been held up finds its own runs due. It must not start them a second time.
    own = {run.id: run.fence for run in found if (run.id, run.fence) in wanted.held}
    if own:
        ownership.renew(tx, own, seconds)
    chosen = _choose([run for run in found if run.id not in own], limit)
    return [ownership.grant_timed_lease(tx, run, owner, now, seconds) for run in chosen]


def _lock_due_runs(tx: Transaction, wanted: Wanted, limit: int, now: float) -> list[RunRow]:
    """The first ``limit`` due runs of each queue, but only the first of a queue of refused runs."""
    found: dict[int, RunRow] = {}
    for group in in_groups(wanted.queues()):
        selects = []
        parameters: list[object] = []
        for column, condition, parameter in group:
            selects.append(
                f"SELECT * FROM ({SELECT_RUNS} WHERE {condition} "
                f"AND {column} <= ? ORDER BY {column} LIMIT ? {tx.skip_locked}) AS head"
            )
            parameters += [parameter, now, limit if column == "due" else 1]
        for row in tx.rows(" UNION ALL ".join(selects), *parameters):
            run = RunRow(*row)
            found[run.id] = run
    return list(found.values())


def _choose(found: list[RunRow], limit: int) -> list[RunRow]:
    """The runs that have been due the longest, with at most one suspect and one refused run."""
    due = [run for run in found if run.due is not None]
    due.sort(key=attrgetter("due"))
    first_suspect = next((run for run in due if run.crashes), None)
    chosen = [run for run in due if not run.crashes or run is first_suspect]
    first_refused = next((run for run in found if run.due is None), None)
    if first_refused is not None:
        # A refused run comes second. So it never keeps another run from a worker that has room for
        # only one, and yet a busy worker gets round to it.
        chosen.insert(1, first_refused)
    return chosen[:limit]


def try_refused_again(tx: Transaction, offer: WorkflowOffer) -> None:
    """End the back-off of the runs that could not be loaded. A new worker may have new code."""
    now = tx.now()
    for condition, parameter in offer.conditions():
        tx.do(
            "UPDATE runs SET next_try = ? WHERE id IN "
            f"(SELECT id FROM runs WHERE {condition} AND next_try > ?{tx.skip_locked})",
            *(now, parameter, now),
        )
