"""Making a new run from a save of another.

The original is only read, on one unchanging view of the database, so it may be running meanwhile.
One transaction makes the new run, with its change. A transaction has the lock on just one run, so
the record in the original's history follows in a second.

The new run gets its keys from its first owner, which finds a ``Repair`` in the row and carries that
out before the first step.
"""

from __future__ import annotations

import json
from bisect import bisect
from collections.abc import Callable
from typing import TypeVar

import attrs

from ..._logger import logger
from ..._traceparent import current_traceparent
from ..._util import check_count
from .._claim.document import RunDocument
from .._handle import Change, Repair, Stored
from .._revision import check_change, revise
from .._store import RunRefuses, StoreError, event_record
from .._workflow import Workflow, check_name, check_workflow
from . import checkpoints, history, operations, runs, saves
from .arguments import check_run_id
from .backend import Backend, RunLocks, Transaction
from .editing import check_belongs
from .notifier import work_topic
from .runs import RunRow
from .unwinding import is_unwinding, unwinds_to_the_end

S = TypeVar("S")


@attrs.frozen
class _ForkRequest:
    workflow: str
    run_id: str
    new_id: str
    step: int | None

    @property
    def origin(self) -> str:
        """What the new run's row has as "forked_from", by which a repeated request is known."""
        return json.dumps([self.run_id, self.step])


@attrs.frozen
class _ForkSource:
    """The save that a fork begins with. ``now`` is when it was read, on the store's clock."""

    original: RunRow
    stored: Stored
    shape: str | None
    now: float


async def fork(
    backend: Backend,
    workflow: Workflow[S],
    run_id: str,
    new_id: str,
    step: int | None,
    change: Callable[[S], object] | None,
) -> bool:
    request = _checked_request(workflow, run_id, new_id, step)
    if change is not None:
        check_change(change)
    source = await backend.read(lambda tx: _read_source(tx, request))
    if source is None:
        return False

    stored = source.stored
    which = f"after step {stored.steps}"
    if step is None:
        which = f"at its last save, {which}"
    story = f"forked from run {run_id!r} {which}"
    if change is not None:
        revision = await revise(workflow, stored, run_id, change)
        stored = revision.stored
        if revision.differences:
            story += f", and edited {revision.changed_fields}"
    document = RunDocument(stored, run_id)
    text = document.with_new_waits(source.now)
    first_save = Change(
        "pending",
        stored.steps,
        text,
        document.parts,
        shape=source.shape,
        traceparent=current_traceparent(),
        checkpoints=workflow.checkpoints,
    )

    is_new = await backend.write(
        request.new_id, lambda tx: _create(tx, request, first_save, story, backend.locks)
    )
    if is_new:
        backend.notifier.publish(work_topic(workflow.name))
        await _tell_original(backend, source.original, f"forked into run {new_id!r} {which}")
    return is_new


def _checked_request(
    workflow: Workflow[S], run_id: str, new_id: str, step: int | None
) -> _ForkRequest:
    name = check_workflow(workflow).name
    check_run_id(run_id)
    new_id = check_name("new_id", new_id)
    if step is not None:
        check_count("step", step, least=0)
    if not workflow.checkpoints:
        raise RunRefuses(
            f"workflow {name!r} has no checkpoints, so no step of its runs is kept for a fork; "
            "give it Workflow(..., checkpoints=N), which keeps the last N saves from then on"
        )
    return _ForkRequest(name, run_id, new_id, step)


def _exists_already(tx: Transaction, request: _ForkRequest) -> bool:
    """Whether this very fork has been made. Raises if any other run has the new id."""
    run = runs.find(tx, request.new_id)
    if run is None:
        return False
    [(origin,)] = tx.rows("SELECT forked_from FROM runs WHERE id = ?", run.id)
    if origin == request.origin and run.workflow == request.workflow:
        return True
    what = "no fork"
    if origin is not None:
        run_id, step = json.loads(origin)
        save = "last save" if step is None else f"step {step}"
        what = f"a fork of run {run_id!r} from its {save}"
    raise RunRefuses(f"run {request.new_id!r} exists, and is {what}; use another id for the fork")


def _read_source(tx: Transaction, request: _ForkRequest) -> _ForkSource | None:
    """Returns None for a fork that has been made, whose step need not be kept any longer."""
    if _exists_already(tx, request):
        return None
    run = runs.require(tx, request.run_id)
    check_belongs(run, request.workflow)
    if run.workflow is None:
        raise RunRefuses(
            f"run {run.run_id!r} was begun by run_durable(), which keeps no step for a fork; "
            "only a run from start() can be forked"
        )
    kept = checkpoints.kept_steps(tx, run)
    source = _read_save(tx, run, request.step, kept)
    _refuse_if_unwinding(tx, run, source.stored, kept)
    return source


def _read_save(tx: Transaction, run: RunRow, step: int | None, kept: list[int]) -> _ForkSource:
    if step is None:
        if run.status != "finished":
            return _ForkSource(run, saves.read(tx, run), run.shape, tx.now())
        # The save that ends a run stands at the top of the graph again, and would repeat it all.
        step = run.steps
    if step not in kept:
        raise RunRefuses(_why_not_kept(run, step, kept))
    stored, shape = checkpoints.read(tx, run, step)
    return _ForkSource(run, stored, shape, tx.now())


def _refuse_if_unwinding(tx: Transaction, run: RunRow, stored: Stored, kept: list[int]) -> None:
    later = (checkpoints.document_at(tx, run, step) for step in kept if step > stored.steps)
    if not unwinds_to_the_end(stored.document, later):
        return
    advice = "no step before that is kept, so start a new run"
    for step in reversed(kept):
        if step <= stored.steps and not is_unwinding(checkpoints.document_at(tx, run, step)):
            advice = f"fork it from step {step}, the last that is kept before that"
            break
    raise RunRefuses(
        f"after step {stored.steps}, run {run.run_id!r} was unwinding an error or a cancellation, "
        f"so a fork would only run its FINALLYs and end in the same way; {advice}"
    )


def _why_not_kept(run: RunRow, step: int, kept: list[int]) -> str:
    name = f"run {run.run_id!r}"
    if step > run.steps:
        cause = f"{name} has no step {step}, as it has finished only {run.steps}"
    elif not kept:
        cause = f"{name} has taken no step since its workflow has had checkpoints"
    elif step < kept[0]:
        cause = f"step {step} of {name} is no longer kept, or never was"
    else:
        later = kept[bisect(kept, step)]
        cause = f"step {step} of {name} has shared its save with other children's, as step {later}"
    if kept:
        return f"{cause}; the steps that are kept: {_as_ranges(kept)}"
    if run.status == "finished":
        return f"{cause}; no step is kept, so start a new run"
    return f"{cause}; no step is kept, so leave the step out to fork its last save"


def _as_ranges(steps: list[int]) -> str:
    """Such as "0 to 3, 7, 9 to 12". The middle of a long list is left out."""
    ranges: list[list[int]] = []
    for step in steps:
        if ranges and ranges[-1][1] == step - 1:
            ranges[-1][1] = step
        else:
            ranges.append([step, step])
    texts = [str(first) if first == last else f"{first} to {last}" for first, last in ranges]
    if len(texts) > 12:
        texts[5:-5] = ["..."]
    return ", ".join(texts)


def _create(
    tx: Transaction, request: _ForkRequest, first_save: Change, story: str, locks: RunLocks | None
) -> bool:
    if _exists_already(tx, request):
        return False
    record = event_record("fork", tx.now(), story)
    first_save = attrs.evolve(first_save, history=[record])
    operations.start(tx, request.new_id, request.workflow, first_save, locks)
    repair = runs.repair_as_json(Repair(new_keys=True))
    sql = "UPDATE runs SET repair = ?, forked_from = ? WHERE run_id = ?"
    tx.do(sql, repair, request.origin, request.new_id)
    return True


async def _tell_original(backend: Backend, original: RunRow, story: str) -> None:
    def record(tx: Transaction) -> None:
        run = runs.find(tx, original.run_id)
        if run is not None and run.id == original.id:
            last_history = history.add(tx, run, [event_record("fork", tx.now(), story)])
            runs.update(tx, run, {"last_history": last_history})

    try:
        await backend.write(original.run_id, record)
    except StoreError as error:
        # The fork exists by now, and an error would tell the caller that it does not.
        logger.warning("run %r has no record of its fork: %s", original.run_id, error)
