"""``run_worker``: take up whatever is due, and hand it back when told to stop.

A worker has two tasks of its own. The ``Dispatcher`` claims runs, and has a task for each. It is
shielded, because runs have to be handed back in order. The other task is the caller's, which only
waits to be cancelled and then stops the dispatcher. So a stop begins on time even while the
dispatcher is stuck in a call to a database that does not answer.

A stop has three stages, each of which ends early if nothing is left to wait for:

1. For ``grace`` seconds, the steps in flight may finish and be saved.
2. They are cancelled, and the worker no longer waits for the threads of sync nodes. The store has
   ``_LAST_WRITES_SECONDS`` to take the leases back.
3. The worker no longer waits for the store either.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import trio

from ..._check import findings_for_worker
from ..._logger import logger
from ..._nursery import FlatNursery
from ..._termination import exit_after_sigterm, listening_for_sigterm
from ..._threads import require_trio
from ..._util import check_count, check_seconds
from ...node.core import NOP
from ...runtime.workflow import WorkflowInterpreter, check_observers
from .._signatures import signatures_in, warn_of_unstated_scopes
from .._sql.store import SQLStore, lease_manager_of
from .._workflow import Workflow, check_workflow
from .claim import GraceIsOver
from .dispatcher import Dispatcher

_LAST_WRITES_SECONDS = 1.5
_QUIET_STOP_SECONDS = 0.25  # A stop that takes longer says in the log what it is waiting for.
_CUT_INTERVAL_SECONDS = 0.05
_MOST_RUNS_NAMED = 10


async def run_worker(
    store: SQLStore,
    workflows: Iterable[Workflow[Any]],
    *,
    concurrency: int = 100,
    lease: float = 30.0,
    grace: float = 20.0,
    max_crashes: int = 5,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    **options: Any,
) -> None:
    """Run what is due of these workflows, ``concurrency`` runs at once, until cancelled.

    Then it lets the steps in flight finish, for up to ``grace`` seconds, and hands its runs back.
    The runs of a worker that dies are taken over after ``lease`` seconds. A run is set aside as
    failed once ``max_crashes`` claims in a row have got no further. The other keywords are those
    of ``WorkflowInterpreter``.
    """
    require_trio()
    if not isinstance(store, SQLStore):
        raise TypeError(f"a worker needs what open_store() gives, not a {type(store).__name__}")
    by_name = _workflows_by_name(workflows)
    if "on_error" in options:
        raise TypeError("on_error= belongs to each workflow: write Workflow(..., on_error=...)")
    options["observers"] = check_observers(options.get("observers", ()))
    # A mistake in the options is raised here, once, where it would otherwise fail every run.
    WorkflowInterpreter(NOP, **options)
    for workflow in by_name.values():
        if workflow.output and options.get("object_io") is not None:
            raise ValueError(
                f"workflow {workflow.name!r} stores its output, so each of its runs has a stream "
                "of its own; give it a worker without object_io="
            )
        warn_of_unstated_scopes(signatures_in(workflow.graph), options)
        _log_findings(workflow, options)
    dispatcher = Dispatcher(
        lease_manager_of(store, lease),
        by_name,
        concurrency=check_count("concurrency", concurrency),
        max_crashes=check_count("max_crashes", max_crashes),
        options=options,
    )
    await _supervise(dispatcher, check_seconds("grace", grace), task_status)


def _log_findings(workflow: Workflow[Any], options: dict[str, Any]) -> None:
    """Log what ``check`` finds. The worker goes on, as many runs may never come to that node."""
    try:
        findings = findings_for_worker(workflow, options)
    except Exception:  # The check puts questions to the user's classes that no run would.
        logger.warning("workflow %r could not be checked", workflow.name, exc_info=True)
        return
    for finding in findings:
        logger.warning("a run of workflow %r would fail at %s", workflow.name, finding)


def _workflows_by_name(workflows: Iterable[Workflow[Any]]) -> dict[str, Workflow[Any]]:
    if not isinstance(workflows, Iterable):
        raise TypeError("workflows is a list of Workflow objects: write [workflow]")
    by_name: dict[str, Workflow[Any]] = {}
    for workflow in map(check_workflow, workflows):
        if workflow.name in by_name and by_name[workflow.name] is not workflow:
            raise ValueError(f"two workflows are named {workflow.name!r}; give each a worker")
        by_name[workflow.name] = workflow
    if not by_name:
        raise ValueError("a worker needs at least one Workflow")
    return by_name


async def _supervise(
    dispatcher: Dispatcher, grace: float, task_status: trio.TaskStatus[None]
) -> None:
    """Run the dispatcher until a cancellation, a Ctrl-C or SIGTERM, and then stop it."""
    with listening_for_sigterm(dispatcher.stop_claiming):
        async with FlatNursery() as nursery:
            nursery.start_soon(dispatcher.run, name="amrita_trio worker")
            try:
                # Once a worker has started, no reader may be told that its workflows have none.
                while not (dispatcher.has_signed_on or dispatcher.is_stopping):
                    await dispatcher.changed.wait()
                logger.info("worker %s takes up %s", dispatcher.name, list(dispatcher.workflows))
                task_status.started()
                while not dispatcher.is_stopping:
                    await dispatcher.changed.wait()
            finally:
                with trio.CancelScope(shield=True):
                    await _stop(dispatcher, grace)
    await trio.lowlevel.checkpoint_if_cancelled()
    # Only SIGTERM gets this far. It has asked for an exit, which can no longer do any harm.
    raise exit_after_sigterm()


async def _stop(dispatcher: Dispatcher, grace: float) -> None:
    dispatcher.stop_claiming()
    try:
        await _let_steps_finish(dispatcher, grace)
    finally:  # A second Ctrl-C skips the rest of the grace, but not this.
        await _cut_off(dispatcher, grace)
    logger.info("worker %s has stopped", dispatcher.name)


async def _let_steps_finish(dispatcher: Dispatcher, grace: float) -> None:
    for claim in dispatcher.claims:
        claim.hand_back()
    with trio.move_on_after(grace):
        with trio.move_on_after(_QUIET_STOP_SECONDS):
            await _until_claims_have_ended(dispatcher)
        _log_open_claims(dispatcher, f"for up to {grace:g} s")
        await _until_claims_have_ended(dispatcher)


async def _until_claims_have_ended(dispatcher: Dispatcher) -> None:
    while dispatcher.claims:
        await dispatcher.changed.wait()


async def _cut_off(dispatcher: Dispatcher, grace: float) -> None:
    """The second and third stages of a stop. A wait may begin at any time, so the cuts repeat."""
    _log_open_claims(dispatcher, f"no longer, as its grace of {grace:g} s is over,")
    for claim in list(dispatcher.claims):
        claim.abandon(GraceIsOver(f"its step outlasted the worker's grace of {grace} s"))

    # This is on the real clock, because a virtual one would never let the store answer.
    give_up = time.monotonic() + _LAST_WRITES_SECONDS
    while not dispatcher.is_done and time.monotonic() < give_up:
        dispatcher.thread_waits.cut()
        await _pause_unless_done(dispatcher)
    if dispatcher.is_done:
        return

    _log_open_claims(dispatcher, "past its grace")
    logger.warning(
        "worker %s waits no longer for its store; a lease that it still has runs out by itself",
        dispatcher.name,
    )
    while not dispatcher.is_done:
        dispatcher.thread_waits.cut()
        dispatcher.store_waits.cut()
        await _pause_unless_done(dispatcher)


async def _pause_unless_done(dispatcher: Dispatcher) -> None:
    """Pause between two cuts, on the real clock even if Trio's is a virtual one."""
    end = time.monotonic() + _CUT_INTERVAL_SECONDS
    while not dispatcher.is_done and time.monotonic() < end:
        await dispatcher.changed.wait(trio.current_time() + _CUT_INTERVAL_SECONDS)


def _log_open_claims(dispatcher: Dispatcher, how_long: str) -> None:
    """Say which runs the worker is waiting for, and what each is doing."""
    claims = list(dispatcher.claims)
    if not claims:
        return
    named = []
    for claim in claims[:_MOST_RUNS_NAMED]:
        nodes = ", ".join(map(repr, claim.nodes_in_flight()))
        doing = f"in node {nodes}" if nodes else "waiting for the store"
        named.append(f"run {claim.run.run_id!r}, {doing}")
    if len(claims) > _MOST_RUNS_NAMED:
        named.append(f"{len(claims) - _MOST_RUNS_NAMED} more")
    logger.warning("worker %s waits %s for %s", dispatcher.name, how_long, "; ".join(named))
