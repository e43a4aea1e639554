"""The workers that are alive, and why a run is not getting on.

Each worker keeps a row that says what code it has, and until when it counts as alive. No decision
about a run rests on these rows. They only show an operator the workers, and which runs none takes.
"""

from __future__ import annotations

import json
from collections.abc import Sequence

import attrs

from .._store import FINAL
from .backend import Transaction
from .queues import WorkflowOffer, try_refused_again
from .runs import RunRow

_FORGOTTEN_AFTER_SECONDS = 3600.0
_LARGEST_INTEGER = 2**62  # A user may ask for more concurrency than a column can hold.


@attrs.frozen
class WorkflowCode:
    """A workflow that a worker has. ``shape`` is the digest of its graph's shape.

    If it ``follows``, the worker takes the runs of any shape, and moves them to its own.
    """

    workflow: str
    shape: str
    follows: bool


def offer_of(code: WorkflowCode) -> WorkflowOffer:
    if code.follows:
        return WorkflowOffer(code.workflow, shape=None)
    return WorkflowOffer(code.workflow, code.shape)


@attrs.frozen
class WorkerReport:
    """What a worker says of itself. It counts as alive for ``lease`` seconds after saying so."""

    name: str
    code: Sequence[WorkflowCode]
    concurrency: int
    load: int  # How many runs it has.
    lease: float


@attrs.frozen(kw_only=True)
class WorkerInfo:
    """A live worker. Times are in seconds since the epoch.

    ``name`` is what its runs show as their ``owner``. ``load`` is how many runs it has, of at most
    ``concurrency``. It counts as dead from ``alive_until`` on, unless it reports before then.
    """

    name: str
    host: str
    started: float
    alive_until: float
    load: int
    concurrency: int
    code: tuple[WorkflowCode, ...]


def alive(tx: Transaction) -> list[WorkerInfo]:
    """The live workers, by name."""
    rows = tx.rows(
        "SELECT name, started, alive_until, load, concurrency, offers FROM workers "
        "WHERE alive_until > ? ORDER BY name",
        tx.now(),
    )
    return [
        WorkerInfo(
            name=name,
            host=name.rsplit(":", 2)[0],  # ``LeaseManager`` adds a process id and a token to it.
            started=started,
            alive_until=alive_until,
            load=load,
            concurrency=concurrency,
            code=tuple(WorkflowCode(*fields) for fields in json.loads(offers)),
        )
        for name, started, alive_until, load, concurrency, offers in rows
    ]


def sign_on(tx: Transaction, worker: WorkerReport) -> None:
    """Make a worker's first report, and give it a try at the runs that others could not load."""
    report(tx, worker)
    _forget_the_dead(tx)
    for code in worker.code:
        try_refused_again(tx, offer_of(code))


def report(tx: Transaction, worker: WorkerReport) -> None:
    now = tx.now()
    concurrency = min(worker.concurrency, _LARGEST_INTEGER)
    offers = json.dumps([attrs.astuple(code) for code in worker.code])
    tx.do(
        "INSERT INTO workers (name, started, alive_until, concurrency, load, offers) "
        "VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET "
        "alive_until = excluded.alive_until, load = excluded.load, offers = excluded.offers",
        *(worker.name, now, now + worker.lease, concurrency, worker.load, offers),
    )


def sign_off(tx: Transaction, name: str) -> None:
    tx.do("DELETE FROM workers WHERE name = ?", name)


def _forget_the_dead(tx: Transaction) -> None:
    tx.do(
        "DELETE FROM workers WHERE name IN "
        f"(SELECT name FROM workers WHERE alive_until < ?{tx.skip_locked})",
        tx.now() - _FORGOTTEN_AFTER_SECONDS,
    )


class BlockedRuns:
    """Says why runs are blocked, as of one transaction.

    It asks the database for the live workers once at most, and only if needed.
    """

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self._now: float | None = None
        self._offers: set[WorkflowOffer] | None = None

    def reason_for(self, run: RunRow) -> str | None:
        """None if the run is being run, is not due, or only has to wait for its turn."""
        if run.workflow is None or run.status in FINAL:
            return None
        reason = None
        if self._is_due(run):
            reason = self._lack_of_workers(run.workflow, run.shape)
        is_queued = run.due is not None or run.next_try is not None
        if reason is None and is_queued and run.lease_until is None:
            reason = _setback_of(run)
        if reason is not None and run.cancel_requested is not None:
            reason += ". To end it without its FINALLYs, cancel it with force"
        return reason

    def _is_due(self, run: RunRow) -> bool:
        """A run that could not be loaded was due then, and so is due still."""
        if run.next_try is not None:
            return True
        return run.due is not None and run.due <= self._time()

    def _lack_of_workers(self, workflow: str, shape: str | None) -> str | None:
        offers = self._live_offers()
        if any(offer.takes(workflow, shape) for offer in offers):
            return None
        if any(offer.workflow == workflow for offer in offers):
            return (
                "no worker has its code: the graph's shape has changed since it was saved. Deploy "
                'the workflow with on_change="follow", or start a worker with the old graph'
            )
        return f"no worker is running workflow {workflow!r}; start one"

    def _time(self) -> float:
        if self._now is None:
            self._now = self._tx.now()
        return self._now

    def _live_offers(self) -> set[WorkflowOffer]:
        if self._offers is None:
            self._offers = {offer_of(code) for worker in alive(self._tx) for code in worker.code}
        return self._offers


def _setback_of(run: RunRow) -> str | None:
    if run.setback is None:
        return None
    if run.next_try is not None:
        return f"{run.setback}. It goes on once a worker has code that can load it"
    return f"{run.setback}. It will be tried again ({run.stalls} in a row have got no further)"
