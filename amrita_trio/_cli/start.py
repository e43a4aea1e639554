"""Queue a new run of a workflow, for a worker to take up."""

from __future__ import annotations

import argparse
from math import inf
from typing import TYPE_CHECKING, Any

import trio

from ..exceptions import SnapshotError
from .arguments import JSON_FORMS, add_json_flag, read_json, seconds
from .console import Console
from .loading import choose, load_workflows
from .status import Exit, Problem, unknown_run
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore, Workflow


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="MODULE:NAME", help="a Workflow, or a list of them")
    parser.add_argument("run_id", metavar="RUN", help="its id; a run that exists is left as it is")
    parser.add_argument("state", nargs="?", default="{}", metavar="STATE", help=JSON_FORMS)
    parser.add_argument("--workflow", metavar="NAME", help="which one of a list")
    parser.add_argument("--wait", action="store_true", help="wait for its end, and print its state")
    parser.add_argument("--timeout", type=seconds, metavar="TIME", help="--wait, for at most this")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options, create=True)
    from .state import state_from  # noqa: PLC0415 - it needs an extra

    data = read_json(options.state, "the state")
    workflow = choose(load_workflows(options.target), options.workflow, options.target)
    state = state_from(data, workflow.state, workflow.converter)
    console: Console = options.console
    run_id: str = options.run_id

    async def work(store: SQLStore) -> int:
        started = await _start(store, workflow, run_id, state)
        said = f"started run {run_id!r}" if started else f"run {run_id!r} exists already"
        if not options.wait and options.timeout is None:
            console.result(said, run_id=run_id, started=started)
            return Exit.DONE
        console.aside(f"{said}; waiting for a worker to bring it to its end")
        with trio.move_on_after(inf if options.timeout is None else options.timeout):
            await store.result(workflow, run_id)
        if (info := await store.inspect_run(run_id)) is None:
            raise unknown_run(run_id)
        return _report(console, info, started)

    return on_store(location, work)


async def _start(store: SQLStore, workflow: Workflow[Any], run_id: str, state: object) -> bool:
    from ..durable import StoreError  # noqa: PLC0415 - an extra

    try:
        return await store.start(workflow, run_id, state)
    except (SnapshotError, TypeError) as error:
        raise Problem(str(error)) from error
    except StoreError as error:
        info = await store.inspect_run(run_id)
        if info is not None and info.workflow != workflow.name:
            raise Problem(str(error), Exit.REFUSED) from error
        raise


def _report(console: Console, info: RunInfo, started: bool) -> int:
    if console.as_json:
        outcome = {"status": info.status, "state": info.state, "failure": info.failure}
        console.json({"run_id": info.run_id, "started": started, **outcome})
    else:
        console.data(info.state)
    if info.status == "finished":
        return Exit.DONE
    if info.status == "cancelled":
        raise Problem(f"run {info.run_id!r} was cancelled", Exit.RUN_FAILED)
    if info.status == "failed":
        where = f" at {info.failure.node}" if info.failure and info.failure.node else ""
        why = f": {info.failure.error}" if info.failure else ""
        raise Problem(f"run {info.run_id!r} failed{where}{why}", Exit.RUN_FAILED)
    hint = "is a worker running?" if info.status == "pending" else "repeat this to wait longer"
    raise Problem(f"run {info.run_id!r} is still {info.status}; {hint}", Exit.TIMED_OUT)
