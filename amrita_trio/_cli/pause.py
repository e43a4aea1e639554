"""Halt a run at its next boundary, with no FINALLY. `retry` makes it go on."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .status import ExitStatus, Problem
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_id = options.run_id

    async def work(store: SQLStore) -> tuple[bool, RunInfo]:
        is_requested = await store.pause(run_id)
        return is_requested, await inspect_existing_run(store, run_id)

    is_requested, info = on_store(location_of(options), work)
    if not is_requested and info.cancel_requested and info.status != "cancelled":
        message = f"run {run_id!r} is being cancelled, so it cannot be paused"
        raise Problem(message, ExitStatus.REFUSED)
    if not is_requested and info.status != "suspended":
        message = f"run {run_id!r} is {info.status}, so there is nothing to pause"
        raise Problem(message, ExitStatus.REFUSED)

    if info.pause_requested:
        outcome = "is to be suspended once its steps in flight have ended"
    else:
        outcome = f"is {info.status}"
    options.console.result(
        f"run {run_id!r} {outcome}", run_id=run_id, requested=is_requested, status=info.status
    )
    return ExitStatus.DONE
