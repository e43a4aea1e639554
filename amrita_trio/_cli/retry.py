"""Queue a failed or suspended run again. It goes on from where it stands."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .console import say_if_blocked
from .status import ExitStatus, Problem
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument(
        "--new-keys",
        action="store_true",
        help="give repeated steps new keys, for a run whose handlers have undone its effects",
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_id = options.run_id

    async def work(store: SQLStore) -> RunInfo | None:
        info = await inspect_existing_run(store, run_id)
        if info.workflow is None:
            hint = "call run_durable() for it again"
            raise Problem(f"run {run_id!r} belongs to no Workflow; {hint}", ExitStatus.REFUSED)
        if not await store.retry(run_id, new_keys=options.new_keys):
            rule = "only a failed or suspended run that no worker holds can be retried"
            raise Problem(f"run {run_id!r} is {info.status}; {rule}", ExitStatus.REFUSED)
        return await store.inspect_run(run_id)

    retried = on_store(location_of(options), work)
    options.console.result(f"run {run_id!r} is queued again", run_id=run_id, queued=True)
    say_if_blocked(options.console, retried)
    return ExitStatus.DONE
