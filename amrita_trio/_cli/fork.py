"""Queue a new run that goes on from a save of another, with keys of its own."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import (
    JSON_FORMS,
    add_json_flag,
    add_workflow_arguments,
    read_json,
    step_number,
    workflow_of,
)
from .console import say_if_blocked
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    add_workflow_arguments(parser)
    parser.add_argument("run_id", metavar="RUN", help="the original, which goes on as it was")
    parser.add_argument("new_id", metavar="NEW_ID", help="the id of the new run")
    parser.add_argument(
        "change", nargs="?", metavar="CHANGE", help=f"fields to change, as for edit: {JSON_FORMS}"
    )
    parser.add_argument(
        "--step",
        type=step_number,
        metavar="N",
        help="go on after this step, as `show` numbers them; 0 is the beginning "
        "(default: the last save)",
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options)
    from .changes import change_from, refusals_as_problems  # noqa: PLC0415 - it needs an extra

    workflow = workflow_of(options)
    change = None
    if options.change is not None:
        if options.change.isdecimal():
            raise Problem(f"a number is no change; for a step, write --step {options.change}")
        change = change_from(read_json(options.change, "the change"), workflow)
    run_id: str = options.run_id
    new_id: str = options.new_id
    step: int | None = options.step

    async def work(store: SQLStore) -> int:
        with refusals_as_problems():
            forked = await store.fork(workflow, run_id, new_id, step, change)
        which = "at its last save" if step is None else f"after step {step}"
        outcome = f"forked run {new_id!r} from {run_id!r} {which}"
        if not forked:
            outcome = f"run {new_id!r} has been forked already, and is left as it is"
        options.console.result(outcome, run_id=new_id, forked=forked, original=run_id, step=step)
        say_if_blocked(options.console, await store.inspect_run(new_id))
        return ExitStatus.DONE

    return on_store(location, work)
