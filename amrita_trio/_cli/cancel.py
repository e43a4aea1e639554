"""Ask for a run to be cancelled. A worker carries that out, and runs its FINALLYs."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .console import say_if_blocked
from .status import Exit, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument(
        "--force", action="store_true", help="end it at once, without its code or its FINALLYs"
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_id = options.run_id

    async def work(store: SQLStore) -> tuple[bool, str | None]:
        asked = await store.cancel(run_id, force=options.force)
        info = await store.inspect_run(run_id)
        if not asked and info is not None and info.status == "finished":
            raise Problem(f"run {run_id!r} has finished, so it cannot be cancelled", Exit.REFUSED)
        return asked, None if info is None else info.blocked

    asked, blocked = on_store(location_of(options), work)
    if not asked:
        said = "has been cancelled already"
    elif options.force:
        said = "has been cancelled by force, and its FINALLYs will not run"
    else:
        said = "is to be cancelled"
    options.console.result(f"run {run_id!r} {said}", run_id=run_id, requested=asked)
    say_if_blocked(options.console, blocked)
    return Exit.DONE
