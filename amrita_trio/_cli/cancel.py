"""Ask for runs to be cancelled. A worker carries that out, and runs their FINALLYs."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .console import Console, say_if_blocked
from .runs import filters_of
from .selection import (
    add_selection,
    check_selection,
    conclude,
    describe,
    for_each_id,
    is_for_one_run,
    reasons_for_blocking,
)
from .status import ExitStatus, Problem
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import BulkResult, RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    parser.add_argument(
        "--force", action="store_true", help="end them at once, without their code or FINALLYs"
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    check_selection(options)
    location = location_of(options)
    if is_for_one_run(options):
        return _run_for_one(options, location)

    console: Console = options.console
    result = on_store(location, partial(_cancel_many, options))
    if console.as_json:
        fields = {"run_ids": result.run_ids, "refused": result.refused, "blocked": result.blocked}
        console.json({**fields, "dry_run": options.dry_run})
    else:
        describe(console, result, _outcome_for_many(options), options.dry_run)
    return conclude(console, result.refused, result.blocked)


def _run_for_one(options: argparse.Namespace, location: str) -> int:
    [run_id] = options.run_ids
    is_new_request, info = on_store(location, lambda store: _cancel(options, store, run_id))
    if not is_new_request:
        outcome = "has been cancelled already"
    elif options.force:
        outcome = "has been cancelled by force, and its FINALLYs will not run"
    else:
        outcome = "is to be cancelled"
    options.console.result(f"run {run_id!r} {outcome}", run_id=run_id, requested=is_new_request)
    say_if_blocked(options.console, info)
    return ExitStatus.DONE


async def _cancel(
    options: argparse.Namespace, store: SQLStore, run_id: str
) -> tuple[bool, RunInfo | None]:
    """Returns False if the run has been cancelled before, and the run as it is now."""
    info: RunInfo | None
    if options.dry_run:
        info = await inspect_existing_run(store, run_id)
        is_new_request = info.status not in ("cancelled", "finished")
    else:
        is_new_request = await store.cancel(run_id, force=options.force)
        info = await store.inspect_run(run_id)
    if not is_new_request and info is not None and info.status == "finished":
        message = f"run {run_id!r} has finished, so it cannot be cancelled"
        raise Problem(message, ExitStatus.REFUSED)
    return is_new_request, info


async def _cancel_many(options: argparse.Namespace, store: SQLStore) -> BulkResult:
    from ..durable import BulkResult  # noqa: PLC0415 - an extra

    if not options.run_ids:
        filters = filters_of(options)
        return await store.cancel_runs(**filters, force=options.force, dry_run=options.dry_run)
    answers, refused = await for_each_id(store, options.run_ids, partial(_cancel, options, store))
    requested = {run_id: info for run_id, (is_new, info) in answers.items() if is_new}
    blocked = () if options.dry_run else reasons_for_blocking(requested.values())
    return BulkResult(run_ids=tuple(requested), refused=refused, blocked=blocked)


def _outcome_for_many(options: argparse.Namespace) -> str:
    outcome = "that would be cancelled" if options.dry_run else "to be cancelled"
    if not options.force:
        return outcome
    if not options.dry_run:
        outcome = "cancelled"
    return f"{outcome} by force, with no FINALLY"
