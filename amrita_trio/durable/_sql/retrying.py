"""Queueing a failed or suspended run again, and saying beforehand what that would do.

``retry`` only stores a ``Repair`` in the run's row, and the run's next owner carries that out. But
a request with ``skip`` or ``at`` is first planned on the stored shape and position, so that one
which cannot be met is refused at once. ``machine/_repair_plan.py`` has the rules.

Nothing here reads the run's state, since loading that may be what its workers die of.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import attrs

from ...exceptions import SnapshotError
from ...runtime._durable import (
    FinishedStep,
    RepairPlan,
    RepairPlanner,
    RepairRefusal,
    Shape,
    Standing,
    StepHistory,
    UnknownPlace,
    forecast,
    read_standings,
    stands_at_children,
)
from .._claim.document import RunDocument
from .._handle import Repair, Stored, all_parts, fields_of
from .._store import KEPT_STEPS, RunOwned, StoreError, event_record
from . import documents, history, runs, workers
from .arguments import check_flag
from .backend import RunLocks, Transaction, damaged
from .claim_endings import UNTROUBLED
from .ownership import has_live_lease, locked_by_another
from .runs import RunRow
from .workers import WorkerInfo

# A digest has just one shape, so all the stores of a process can share what has been parsed.
_shapes_by_digest: dict[str, Shape] = {}
_SHAPES_KEPT = 64
# By all that a forecast depends on. The history is None in a key if the forecast did not read it.
_previews_by_case: dict[tuple[object, object], RetryPreview] = {}
_PREVIEWS_KEPT = 64

_NEW_CODE = "a worker with another graph may take the run up, and this goes by the saved one"
_CANCELLED = "it is being cancelled, so it will only run the FINALLYs that it owes"


@attrs.frozen
class RepeatedStep:
    """A node whose finished steps a retry would run again, and how many of them.

    ``child`` is empty, or such as "MAP item 3".
    """

    node: str
    child: str = ""
    times: int = 1


@attrs.frozen
class RetryPreview:
    """What ``retry`` would do.

    ``node`` is where the run would go on, or None if it would only end. ``repeats`` are the
    finished steps that it would run again, in order. ``skips`` names the nodes that ``skip`` passes
    over, and ``finallys`` those of the FINALLYs that run on the way to ``at``.

    If there are ``doubts``, each says why this is not certain. Then ``repeats`` has the steps that
    may run again, and a ``node`` of None means that it is not known.
    """

    node: str | None
    repeats: tuple[RepeatedStep, ...] = ()
    skips: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    finallys: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    doubts: tuple[str, ...] = attrs.field(default=(), kw_only=True)


def checked_request(skip: bool, at: str | None, new_keys: bool) -> Repair:
    """Check the keywords of ``retry``."""
    check_flag("skip", skip)
    check_flag("new_keys", new_keys)
    if at is not None and not (isinstance(at, str) and at):
        raise TypeError(f"at must be an alias or a tag, as a non-empty string, not {at!r:.100}")
    if skip and at is not None:
        raise ValueError("skip and at each say where the run is to go on; give only one of them")
    return Repair(new_keys, skip, at)


def preview(
    tx: Transaction, run_id: str, request: Repair, live: Sequence[WorkerInfo] | None = None
) -> RetryPreview | None:
    """Refuses what ``retry`` would refuse, and returns None where that would. It only reads.

    A caller with many runs gives the ``live`` workers, which spares a query for each run.
    """
    run = runs.require(tx, run_id)
    if not _can_be_retried(tx, run, request, None):
        return None
    request = _with_what_still_stands(run, request)
    doubts = []
    if run.cancel_requested is not None:
        doubts.append(_CANCELLED)
    with _reading_position(tx, run):
        position = _StoredPosition(tx, run)
        plan = position.plan(request)
        if position.top is None or plan is None:
            return RetryPreview(request.at, doubts=(position.doubt or _NEW_CODE, *doubts))
        found = _shared_preview(tx, run, request, position, plan)
    if _may_follow_new_code(run, workers.alive(tx) if live is None else live):
        doubts.append(_NEW_CODE)
    return attrs.evolve(found, doubts=(*found.doubts, *doubts))


def _shared_preview(
    tx: Transaction, run: RunRow, request: Repair, position: _StoredPosition, plan: RepairPlan
) -> RetryPreview:
    """A forecast walks the graph. An outage fails thousands of runs alike, so they share one."""
    top = position.top
    assert top is not None
    read_history = functools.cache(lambda: _step_history(tx, run))

    def work_out() -> RetryPreview:
        expected = forecast(top, plan, position.failed_machines(), read_history)
        return RetryPreview(
            expected.node,
            tuple(RepeatedStep(*step, times) for step, times in expected.repeats.items()),
            skips=_skipped_nodes(plan),
            finallys=tuple(expected.finallys),
            doubts=tuple(expected.doubts),
        )

    if top.table_id is not None or run.shape is None:  # Its record and digest do not tell it all.
        return work_out()
    # "step" has the origin of the run's keys, of which a forecast asks only this one thing.
    record = json.dumps({**top.record, "step": top.is_of_an_older_release})
    case = (run.shape, run.status, run.repair, request, record)
    found = _previews_by_case.get((case, None))
    if found is not None:
        return found
    steps = (tuple(read_history().steps), read_history().has_gaps)
    found = _previews_by_case.get((case, steps))
    if found is None:
        reads_before = read_history.cache_info().hits
        found = work_out()
        needs_history = read_history.cache_info().hits > reads_before
        if len(_previews_by_case) >= _PREVIEWS_KEPT:
            _previews_by_case.clear()
        _previews_by_case[case, steps if needs_history else None] = found
    return found


def retry(
    tx: Transaction, run_id: str, request: Repair, locks: RunLocks | None = None
) -> RunRow | None:
    """Queue a failed or suspended run again. Returns its row as it was, or None for other runs.

    Without ``locks``, this cannot tell that ``run_durable`` has just claimed a run on SQLite.
    """
    run = runs.require(tx, run_id)
    if not _can_be_retried(tx, run, request, locks):
        return None
    request = _with_what_still_stands(run, request)
    plan = None
    if _moves_the_run(request):
        with _reading_position(tx, run):
            plan = _StoredPosition(tx, run).plan(request)

    earlier = runs.repair_of(run)
    if _moves_the_run(request):
        failure = run.failure
        if failure is None and earlier is not None:
            failure = earlier.failure
        request = attrs.evolve(request, failure=failure)
    now = tx.now()
    record = event_record("retry", now, _retry_story(run, request, plan))
    columns: dict[str, object] = {"updated": now, "last_history": history.add(tx, run, [record])}
    # A suspended run that merely goes on does not get the time of its TIMEOUTs again.
    if run.status == "failed" or request != Repair() or earlier is not None:
        columns["repair"] = runs.repair_as_json(request)
    if run.workflow is not None:
        columns |= UNTROUBLED
        columns |= {
            "status": "pending",
            "due": now,
            "ended": None,
            "failure": None,
            "next_try": None,
            "pause_requested": None,
        }
    runs.update(tx, run, columns)
    return run


def _with_what_still_stands(run: RunRow, request: Repair) -> Repair:
    """The run may have been set aside or paused before it could carry out an earlier request."""
    earlier = runs.repair_of(run)
    if earlier is None:
        return request
    # A plain retry is how a pause is ended, so there it does not take a skip or a jump back.
    ends_a_pause = run.status == "suspended" and run.workflow is not None
    if ends_a_pause and run.cancel_requested is None and not _moves_the_run(request):
        request = attrs.evolve(request, skip=earlier.skip, at=earlier.at)
    return attrs.evolve(request, new_keys=request.new_keys or earlier.new_keys)


def check_that_it_would_go_on(run: RunRow, request: Repair) -> None:
    """No worker knows a run of ``run_durable``, so a plain retry cannot make one go on."""
    if run.workflow is None and not _moves_the_run(request):
        raise StoreError(f"no worker knows run {run.run_id!r}; call run_durable() for it again")


def _moves_the_run(request: Repair | None) -> bool:
    return request is not None and (request.skip or request.at is not None)


def _can_be_retried(tx: Transaction, run: RunRow, request: Repair, locks: RunLocks | None) -> bool:
    """Raises if the caller should hear why not."""
    earlier = runs.repair_of(run)
    if _moves_the_run(request):
        _check_that_it_stands_still(tx, run, locks)
    if run.lease_until is not None:
        return False
    # Until an owner has taken a queued run up, its operator may think better of a skip or a jump.
    is_a_correction = earlier is not None and (_moves_the_run(request) or _moves_the_run(earlier))
    if run.status == "pending":
        return is_a_correction
    if run.status not in ("failed", "suspended"):
        return False
    if not is_a_correction:
        check_that_it_would_go_on(run, request)
    return True


def _check_that_it_stands_still(tx: Transaction, run: RunRow, locks: RunLocks | None) -> None:
    if run.lease_until is not None or run.status == "running":
        owner = "" if run.lease_until is None else f" by {run.owner}"
        raise RunOwned(
            f"run {run.run_id!r} is being run{owner}, so it cannot be moved; pause it first"
        )
    if has_live_lease(tx, run, locks):
        raise locked_by_another(run.run_id)
    if run.cancel_requested is not None and run.status in ("failed", "suspended", "pending"):
        raise StoreError(f"run {run.run_id!r} is being cancelled, so it cannot be moved")


def _retry_story(run: RunRow, request: Repair, plan: RepairPlan | None) -> str:
    """What was asked. The row is about to lose its failure, so the history keeps that too."""
    story = "retried"
    if request.at is not None:
        story += f" at {request.at!r}"
    if plan is not None and plan.skips:
        story += f" past {', '.join(map(repr, _skipped_nodes(plan)))}"
    if request.new_keys:
        story += " with new keys"
    failure = runs.failure_of(run)
    if failure is None:
        return story
    where = "" if failure.node is None else f" at {failure.node!r}"
    return f"{story} after its failure{where}: {failure.error}"


def _skipped_nodes(plan: RepairPlan) -> tuple[str, ...]:
    return tuple(dict.fromkeys(skip.name for skip in plan.skips))


def _may_follow_new_code(run: RunRow, live: Sequence[WorkerInfo]) -> bool:
    """Whether a live worker would move the run into a graph whose shape the store has not got."""
    for worker in live:
        for code in worker.code:
            if code.workflow == run.workflow and code.follows and code.shape != run.shape:
                return True
    return False


@contextmanager
def _reading_position(tx: Transaction, run: RunRow) -> Iterator[None]:
    """Give a refusal the run's id. The position is not validated, so damage can raise anything."""
    try:
        yield
    except RepairRefusal as refusal:
        raise StoreError(f"run {run.run_id!r} cannot be retried that way: {refusal}") from None
    except SnapshotError as error:
        raise StoreError(str(error)) from error
    except (LookupError, TypeError, ValueError, AttributeError, SyntaxError) as error:
        raise damaged(tx, run.run_id) from error


class _StoredPosition:
    """Where a stored run stands. If that cannot be told, ``top`` is None and ``doubt`` says why."""

    def __init__(self, tx: Transaction, run: RunRow) -> None:
        self.top: Standing | None = None
        self.doubt: str | None = None
        self._tx = tx
        self._run = run
        self._has_begun = True
        document = documents.read_document(tx, run)
        fields = fields_of(document)
        if fields is None or "machine" not in fields or fields.get("format") == 1:
            self.doubt = "its position is saved in a form that the store cannot read"
        elif fields["machine"] is None:
            self._has_begun = False
            self.doubt = "it has not begun, so the store does not know its graph"
        else:
            parts = all_parts(fields, {})
            shape = self._shape(parts.get("g"))
            parts["g"] = shape.text
            if stands_at_children(fields["machine"]):
                parts |= documents.read_parts_between(tx, run, *documents.CHILDREN_PARTS)
            stored = Stored(run.status, run.steps, document, parts, ())
            self.top = read_standings(shape.tree, RunDocument(stored, run.run_id).snapshot())

    def _shape(self, inline_text: str | None) -> Shape:
        shape = _shapes_by_digest.get(self._run.shape or "")
        if shape is None:
            text = (
                inline_text
                or documents.read_parts_between(self._tx, self._run, *documents.SHAPE_PART)["g"]
            )
            shape = Shape(text)
            if len(_shapes_by_digest) >= _SHAPES_KEPT:
                _shapes_by_digest.clear()
            _shapes_by_digest[shape.digest] = shape
        return shape

    def _planner(self) -> RepairPlanner:
        assert self.top is not None
        earlier = runs.repair_of(self._run)
        had_failed = earlier is not None and earlier.failure is not None
        return RepairPlanner(self.top, has_failed=had_failed or self._run.status == "failed")

    def failed_machines(self) -> list[Standing]:
        return self._planner().failed_machines()

    def plan(self, request: Repair) -> RepairPlan | None:
        """None if only the run's next owner can plan the repair. Raises ``RepairRefusal``."""
        if self.top is None:
            if request.skip and not self._has_begun:
                raise RepairRefusal("it has not begun, so there is no step to skip")
            if _moves_the_run(request) and self._has_begun:
                raise RepairRefusal(f"{self.doubt}; retry it without skip and at")
            return None
        try:
            return self._planner().plan(request.skip, request.at)
        except UnknownPlace:
            if _may_follow_new_code(self._run, workers.alive(self._tx)):
                return None
            raise


def _step_history(tx: Transaction, run: RunRow) -> StepHistory:
    finished = []
    steps = 0
    retries = 0
    for record in history.of_run(tx, run):
        if record.kind == "retry":
            retries += 1
        elif record.kind == "step":
            steps += 1
            if record.error is None:
                finished.append(FinishedStep(record.node, record.child, retries))
    # A run that was forked, or that release 1.0.0 has begun, has steps that were never recorded.
    return StepHistory(finished, has_gaps=run.last_history > KEPT_STEPS or steps < run.steps)
