"""Ask for a run to be cancelled. A worker carries that out, and runs its FINALLYs."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .console import say_if_blocked
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument(
        "--force", action="store_true", help="end it at once, without its code or its FINALLYs"
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_id = options.run_id

    async def work(store: SQLStore) -> tuple[bool, RunInfo | None]:
        is_new_request = await store.cancel(run_id, force=options.force)
        return is_new_request, await store.inspect_run(run_id)

    is_new_request, info = on_store(location_of(options), work)
    if not is_new_request:
        if info is not None and info.status == "finished":
            message = f"run {run_id!r} has finished, so it cannot be cancelled"
            raise Problem(message, ExitStatus.REFUSED)
        outcome = "has been cancelled already"
    elif options.force:
        outcome = "has been cancelled by force, and its FINALLYs will not run"
    else:
        outcome = "is to be cancelled"
    options.console.result(f"run {run_id!r} {outcome}", run_id=run_id, requested=is_new_request)
    say_if_blocked(options.console, info)
    return ExitStatus.DONE
