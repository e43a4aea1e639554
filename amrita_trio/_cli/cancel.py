"""Ask for a run to be cancelled. A worker carries that out, and runs its FINALLYs."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .status import Exit, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_id = options.run_id

    async def work(store: SQLStore) -> bool:
        if await store.cancel(run_id):
            return True
        if (info := await store.inspect_run(run_id)) is not None and info.status == "finished":
            raise Problem(f"run {run_id!r} has finished, so it cannot be cancelled", Exit.REFUSED)
        return False

    asked = on_store(location_of(options), work)
    said = f"run {run_id!r} {'is to be cancelled' if asked else 'has been cancelled already'}"
    options.console.result(said, run_id=run_id, requested=asked)
    return Exit.DONE
