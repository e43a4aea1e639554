"""The workers that are alive, and why a run is not getting on.

Each worker keeps a row that says what code it has, and until when it counts as alive. No decision
about a run rests on these rows. They only let a reader tell that no worker will take a run.
"""

from __future__ import annotations

import json
from collections.abc import Sequence

import attrs

from .._store import FINAL
from .backend import Transaction
from .queues import WorkflowOffer, try_refused_again
from .runs import Run

_FORGOTTEN_AFTER_SECONDS = 3600.0


@attrs.frozen
class WorkerReport:
    name: str
    offers: Sequence[WorkflowOffer]
    concurrency: int
    load: int
    lease: float


def sign_on(tx: Transaction, worker: WorkerReport) -> None:
    report(tx, worker)
    _forget_the_dead(tx)
    for offer in worker.offers:
        try_refused_again(tx, offer)


def report(tx: Transaction, worker: WorkerReport) -> None:
    now = tx.now()
    offers = json.dumps([[offer.workflow, offer.shape] for offer in worker.offers])
    tx.do(
        "INSERT INTO workers (name, started, alive_until, concurrency, load, offers) "
        "VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET "
        "alive_until = excluded.alive_until, load = excluded.load, offers = excluded.offers",
        *(
            worker.name,
            now,
            now + worker.lease,
            min(worker.concurrency, 2**62),
            worker.load,
            offers,
        ),
    )


def sign_off(tx: Transaction, name: str) -> None:
    tx.do("DELETE FROM workers WHERE name = ?", name)


def _forget_the_dead(tx: Transaction) -> None:
    tx.do(
        "DELETE FROM workers WHERE name IN "
        f"(SELECT name FROM workers WHERE alive_until < ?{tx.skip_locked})",
        tx.now() - _FORGOTTEN_AFTER_SECONDS,
    )


class Obstacles:
    """Says why runs are blocked, as of one transaction. It asks the database once at most."""

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self._now: float | None = None
        self._offers: set[WorkflowOffer] | None = None

    def of(self, run: Run) -> str | None:
        """None if the run is being run, is not due, or only has to wait for its turn."""
        if run.workflow is None or run.status in FINAL:
            return None
        if run.due is None and run.next_try is None:
            return None
        if self._now is None:
            self._now = self._tx.now()
        is_due = run.next_try is not None or (run.due or 0.0) <= self._now
        reason = self._lack_of_workers(run.workflow, run.shape) if is_due else None
        if reason is None and run.lease_until is None:
            reason = _setback_of(run)
        if reason is not None and run.cancel_requested is not None:
            reason += ". To end it without its FINALLYs, cancel it with force"
        return reason

    def _lack_of_workers(self, workflow: str, shape: str | None) -> str | None:
        if self._offers is None:
            rows = self._tx.rows("SELECT offers FROM workers WHERE alive_until > ?", self._now)
            self._offers = {WorkflowOffer(*pair) for (text,) in rows for pair in json.loads(text)}
        if any(offer.takes(workflow, shape) for offer in self._offers):
            return None
        if any(offer.workflow == workflow for offer in self._offers):
            return (
                "no worker has its code: the graph's shape has changed since it was saved. Deploy "
                'the workflow with on_change="follow", or start a worker with the old graph'
            )
        return f"no worker is running workflow {workflow!r}; start one"


def _setback_of(run: Run) -> str | None:
    if run.setback is None:
        return None
    if run.next_try is not None:
        return f"{run.setback}. It goes on once a worker has code that can load it"
    return f"{run.setback}. It will be tried again ({run.stalls} in a row have got no further)"
