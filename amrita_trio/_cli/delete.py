"""Delete runs that nobody is running, with all that is stored of them. No FINALLY runs."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .selection import conclude, for_each_id
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, no_such_run, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_ids", nargs="+", metavar="RUN")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    run_ids: list[str] = options.run_ids

    async def work(store: SQLStore) -> tuple[list[str], dict[str, str]]:
        if len(run_ids) == 1:  # The exit status can then say what was wrong.
            await _delete(store, run_ids[0])
            return run_ids, {}
        deleted, refused = await for_each_id(store, run_ids, partial(_delete, store))
        return list(deleted), refused

    deleted, refused = on_store(location_of(options), work)
    options.console.result(f"runs deleted: {len(deleted)}", run_ids=deleted, refused=refused)
    return conclude(options.console, refused)


async def _delete(store: SQLStore, run_id: str) -> None:
    from ..durable import RunOwned  # noqa: PLC0415 - an extra

    try:
        was_there = await store.delete_run(run_id)
    except RunOwned as error:
        raise Problem(str(error), ExitStatus.REFUSED) from error
    if not was_there:
        raise no_such_run(run_id)
