"""Listing, retrying and cancelling all the runs that a filter matches.

To act on many runs, their ids are all read first. So each is acted on once at most, however soon
it fails again, and a stream of new runs cannot keep the call going. Each run is then compared with
the filter again, under its lock, and handed to the rule for a single run.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Generic, TypeVar

import attrs

from ..._util import check_count
from .._handle import Repair
from .._store import FINAL, RunOwned, Status, StoreError
from . import batches, operations, records, retrying, runs, workers
from .arguments import check_flag, check_run_id
from .backend import Backend, Transaction
from .notifier import end_topic
from .records import RunInfo
from .retrying import RetryPreview
from .run_filter import STATUSES, RunFilter
from .runs import SELECT_RUNS, RunRow
from .workers import BlockedRuns

T = TypeVar("T")

NO_WORKFLOW = "no worker takes a run that run_durable() began; it goes on only within such a call"

_LISTED_AT_ONCE = 200
_IDS_AT_ONCE = 1000
_RETRIABLE: tuple[Status, ...] = ("failed", "suspended")
_CANCELLABLE = tuple(status for status in STATUSES if status not in FINAL)


@attrs.frozen(kw_only=True)
class BulkResult:
    """What ``retry_runs`` or ``cancel_runs`` has done, or in a dry run would do.

    ``run_ids`` are the runs that it has acted on. ``refused`` has the reason for each other run
    that the filter matches. ``previews`` says of each retried run where it goes on, and what it
    repeats. ``blocked`` are the reasons, if any, why no worker will take some of the runs.
    """

    run_ids: tuple[str, ...]
    refused: Mapping[str, str] = attrs.Factory(dict)
    previews: Mapping[str, RetryPreview] = attrs.Factory(dict)
    blocked: tuple[str, ...] = ()


async def list_runs(
    backend: Backend, wanted: RunFilter, after: str | None, limit: int | None
) -> list[RunInfo]:
    if after is not None:
        check_run_id(after)
    if limit is not None:
        check_count("limit", limit)

    def read_page(
        after: str | None, size: int, tx: Transaction
    ) -> tuple[list[RunInfo], str | None]:
        """Also returns the id after which the next page begins, or None if there is none."""
        candidates = [RunRow(*row) for row in wanted.candidates(tx, SELECT_RUNS, after, size)]
        page = records.listing(tx, [run for run in candidates if wanted.matches(tx, run)])
        if len(candidates) < size:
            return page, None
        return page, candidates[-1].run_id

    # The runs are read a page at a time, so that a long listing holds up nobody else.
    found: list[RunInfo] = []
    size = min(_LISTED_AT_ONCE, limit or _LISTED_AT_ONCE)
    while True:
        page, after = await backend.read(partial(read_page, after, size))
        found += page
        if after is None or (limit is not None and len(found) >= limit):
            return found[:limit]
        size = _LISTED_AT_ONCE  # Any number of the candidates may turn out not to match.


async def retry_runs(
    backend: Backend, wanted: RunFilter, request: Repair, dry_run: bool
) -> BulkResult:
    check_flag("dry_run", dry_run)
    if wanted.status not in _RETRIABLE:
        raise ValueError(
            f"only failed and suspended runs can be retried, so status cannot be {wanted.status!r}"
        )
    live = await backend.read(workers.alive)

    def retry(tx: Transaction, run: RunRow) -> RetryPreview:
        # Only a retry that names the run may take back the skip or the jump that is stored for it.
        retrying.check_that_it_would_go_on(run, request)
        preview = retrying.preview(tx, run.run_id, request, live)
        if preview is None:
            raise RunOwned(f"run {run.run_id!r} is held by {run.owner}; retry it once that lets go")
        if not dry_run:
            retrying.retry(tx, run.run_id, request, backend.locks)
        return preview

    action = _BulkAction(backend, wanted, retry, dry_run)
    result = await action.carry_out(_RETRIABLE)
    previews = {run_id: action.answers[run_id] for run_id in result.run_ids}
    return attrs.evolve(result, previews=previews)


async def cancel_runs(
    backend: Backend, wanted: RunFilter, force: bool, dry_run: bool
) -> BulkResult:
    check_flag("force", force)
    check_flag("dry_run", dry_run)
    if wanted.is_empty:
        raise ValueError(
            "with no filter this would cancel every run; give a status, workflow, node or error"
        )
    if wanted.status in FINAL:
        raise ValueError(f"a {wanted.status} run cannot be cancelled; give another status")

    def cancel(tx: Transaction, run: RunRow) -> None:
        if not dry_run:
            operations.cancel(tx, run.run_id, force)

    return await _BulkAction(backend, wanted, cancel, dry_run, may_end=True).carry_out(_CANCELLABLE)


@attrs.define
class _BulkAction(Generic[T]):
    """One call of ``retry_runs`` or ``cancel_runs``, with what it has done so far.

    ``rule`` acts on one run that matches, and raises if that is refused. In a dry run it is called
    in a transaction that only reads.
    """

    backend: Backend
    wanted: RunFilter
    rule: Callable[[Transaction, RunRow], T]
    dry_run: bool
    may_end: bool = False  # Whether the rule can end a run, which others may be waiting for.
    answers: dict[str, T] = attrs.Factory(dict)  # What the rule has returned, by run id.
    # For each workflow and shape, the id of one run that has been left for a worker to take.
    _samples: dict[tuple[str | None, str | None], str] = attrs.Factory(dict)

    async def carry_out(self, among: Sequence[Status]) -> BulkResult:
        """Act on each run that matches, and has one of these statuses."""
        run_ids = await self._candidate_ids(among)
        try:
            refused = await batches.for_each(run_ids, partial(self._act, among), self._check_store)
            blocked = await self.backend.read(self._reasons_for_blocking)
        except StoreError as error:
            if self.dry_run:
                raise
            done = len(self.answers)
            raise StoreError(f"{error}. Runs that were changed before that: {done}") from error
        return BulkResult(run_ids=tuple(sorted(self.answers)), refused=refused, blocked=blocked)

    async def _candidate_ids(self, among: Sequence[Status]) -> list[str]:
        def read_page(after: str | None, tx: Transaction) -> list[str]:
            select = "SELECT run_id FROM runs"
            rows = self.wanted.candidates(tx, select, after, _IDS_AT_ONCE, among)
            return [run_id for (run_id,) in rows]

        found: list[str] = []
        after = None
        while True:
            page = await self.backend.read(partial(read_page, after))
            found += page
            if len(page) < _IDS_AT_ONCE:
                return found
            after = page[-1]

    async def _act(self, among: Sequence[Status], run_id: str) -> None:
        def work(tx: Transaction) -> tuple[RunRow, T] | None:
            run = runs.find(tx, run_id)
            if run is None or run.status not in among or not self.wanted.matches(tx, run):
                return None
            return run, self.rule(tx, run)

        if self.dry_run:
            acted = await self.backend.read(work)
        else:
            acted = await self.backend.write(run_id, work)
        if acted is None:
            return
        run, answer = acted
        self.answers[run_id] = answer
        if not self.dry_run:
            self._note_change(run)

    def _note_change(self, run: RunRow) -> None:
        """``run`` is the row as it was before the change, which has been committed."""
        operations.notify_whoever_runs(self.backend.notifier, run)
        if self.may_end:
            self.backend.notifier.publish(end_topic(run.run_id))
        if run.lease_until is None:
            self._samples[run.workflow, run.shape] = run.run_id

    async def _check_store(self) -> None:
        transact = self.backend.read if self.dry_run else self.backend.change
        await transact(lambda tx: tx.now())

    def _reasons_for_blocking(self, tx: Transaction) -> tuple[str, ...]:
        blocked = BlockedRuns(tx)
        reasons = set()
        for run_id in self._samples.values():
            run = runs.find(tx, run_id)
            if run is None or run.status in FINAL:
                continue
            reasons.add(NO_WORKFLOW if run.workflow is None else blocked.reason_for(run))
        return tuple(sorted(reason for reason in reasons if reason is not None))
