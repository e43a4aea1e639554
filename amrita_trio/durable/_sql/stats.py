"""Counts of a store's runs.

They are counted afresh each time, from indexes alone. A table of counters would be quicker to read,
but every start and every end of a run would have to queue for its row.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import attrs

from .._store import Status
from .backend import Transaction
from .run_filter import STATUSES
from .runs import PLACEHOLDER

_BY_STATUS = "SELECT status, workflow, count(*) FROM runs GROUP BY status, workflow"
# A leased run's "due" is the end of its lease, so this leaves out the runs that are being run.
_DUE = "SELECT workflow, count(*), min(due) FROM runs WHERE due <= ? GROUP BY workflow"
# A run that could not be loaded is due whatever its "next_try" says. If a signal or a cancellation
# has given it a "due" as well, it has been counted by that.
_REFUSED = (
    "SELECT workflow, count(*) - count(due), min(refused_since) FROM runs "
    "WHERE next_try IS NOT NULL GROUP BY workflow"
)


@attrs.frozen(kw_only=True)
class WorkflowStats:
    """The figures of ``Stats`` for one workflow, or with None for the runs of ``run_durable``."""

    workflow: str | None
    counts: Mapping[Status, int]
    due: int
    oldest_due_age: float | None


@attrs.frozen(kw_only=True)
class Stats:
    """How many runs a store has of each status, in all and for each of its ``workflows``.

    ``due`` counts the runs that are waiting for a worker. ``oldest_due_age`` is for how many
    seconds the first of them has waited, or None if there is none.
    """

    counts: Mapping[Status, int]
    due: int
    oldest_due_age: float | None
    workflows: tuple[WorkflowStats, ...]


def read(tx: Transaction) -> Stats:
    counts: dict[str | None, dict[Status, int]] = defaultdict(lambda: dict.fromkeys(STATUSES, 0))
    for status, workflow, count in tx.rows(_BY_STATUS):
        if status != PLACEHOLDER:
            counts[workflow][status] = count

    now = tx.now()
    due: dict[str | None, int] = defaultdict(int)
    ages: dict[str | None, float] = {}
    for workflow, count, since in tx.rows(_DUE, now) + tx.rows(_REFUSED):
        if workflow is not None:  # No worker takes a run of ``run_durable``, so it waits for none.
            due[workflow] += count
            ages[workflow] = max(ages.get(workflow, 0.0), now - since)

    workflows = tuple(
        WorkflowStats(
            workflow=name, counts=counts[name], due=due[name], oldest_due_age=ages.get(name)
        )
        for name in sorted(counts, key=lambda name: name or "")
    )
    return Stats(
        counts={status: sum(each.counts[status] for each in workflows) for status in STATUSES},
        due=sum(due.values()),
        oldest_due_age=max(ages.values(), default=None),
        workflows=workflows,
    )
