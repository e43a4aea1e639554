"""Queue a new run of a workflow, for a worker to take up."""

from __future__ import annotations

import argparse
from math import inf
from typing import TYPE_CHECKING, Any

import trio

from ..exceptions import SnapshotError
from .arguments import (
    JSON_FORMS,
    add_json_flag,
    add_workflow_arguments,
    read_json,
    seconds,
    workflow_of,
)
from .console import Console
from .status import ExitStatus, Problem
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore, Workflow


def configure(parser: argparse.ArgumentParser) -> None:
    add_workflow_arguments(parser)
    parser.add_argument("run_id", metavar="RUN", help="its id; a run that exists is left as it is")
    parser.add_argument("state", nargs="?", default="{}", metavar="STATE", help=JSON_FORMS)
    parser.add_argument("--wait", action="store_true", help="wait for its end, and print its state")
    parser.add_argument("--timeout", type=seconds, metavar="TIME", help="--wait, for at most this")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options, create=True)
    from .state import state_from  # noqa: PLC0415 - it needs an extra

    data = read_json(options.state, "the state")
    workflow = workflow_of(options)
    state = state_from(data, workflow.state, workflow.converter)
    console: Console = options.console
    run_id: str = options.run_id

    async def work(store: SQLStore) -> int:
        started = await _start(store, workflow, run_id, state)
        outcome = f"started run {run_id!r}" if started else f"run {run_id!r} exists already"
        if not options.wait and options.timeout is None:
            console.result(outcome, run_id=run_id, started=started)
            return ExitStatus.DONE
        console.aside(f"{outcome}; waiting for a worker to bring it to its end")
        timeout = inf if options.timeout is None else options.timeout
        with trio.move_on_after(timeout):
            await store.result(workflow, run_id)
        info = await inspect_existing_run(store, run_id)
        _show_result(console, info, started)
        if info.status != "finished":
            raise _why_not_finished(info)
        return ExitStatus.DONE

    return on_store(location, work)


async def _start(store: SQLStore, workflow: Workflow[Any], run_id: str, state: object) -> bool:
    """``store.start``, with an exit status for each error that is not the store's fault."""
    from ..durable import StoreError  # noqa: PLC0415 - an extra

    try:
        return await store.start(workflow, run_id, state)
    except (SnapshotError, TypeError) as error:
        raise Problem(str(error)) from error
    except StoreError as error:
        # Only the run itself shows whether the error was that another workflow has this id.
        info = await store.inspect_run(run_id)
        if info is not None and info.workflow != workflow.name:
            raise Problem(str(error), ExitStatus.REFUSED) from error
        raise


def _show_result(console: Console, info: RunInfo, started: bool) -> None:
    if not console.as_json:
        console.readable_json(info.state)
        return
    console.json(
        {
            "run_id": info.run_id,
            "started": started,
            "status": info.status,
            "state": info.state,
            "failure": info.failure,
        }
    )


def _why_not_finished(info: RunInfo) -> Problem:
    if info.status == "cancelled":
        return Problem(f"run {info.run_id!r} was cancelled", ExitStatus.RUN_FAILED)
    if info.status == "failed":
        message = f"run {info.run_id!r} failed"
        if info.failure is not None:
            if info.failure.node:
                message += f" at {info.failure.node}"
            message += f": {info.failure.error}"
        return Problem(message, ExitStatus.RUN_FAILED)
    hint = "is a worker running?" if info.status == "pending" else "repeat this to wait longer"
    return Problem(f"run {info.run_id!r} is still {info.status}; {hint}", ExitStatus.TIMED_OUT)
