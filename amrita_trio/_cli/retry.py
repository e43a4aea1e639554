"""Queue failed or suspended runs again, and say which finished steps they will run again."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

import attrs

from .arguments import add_json_flag
from .console import Console, say_if_blocked
from .previews import lines_for_one, summarise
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
    from ..durable import BulkResult, RetryPreview, RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    parser.add_argument("--skip", action="store_true", help="go on after the step that failed")
    parser.add_argument("--at", metavar="PLACE", help="go on at this alias or tag")
    parser.add_argument(
        "--new-keys",
        action="store_true",
        help="give repeated steps new keys, for a run whose handlers have undone its effects",
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    check_selection(options)
    if options.skip and options.at is not None:
        raise Problem("--skip and --at both say where to go on; give one of them")
    if options.at == "":
        raise Problem("--at is empty; give an alias or a tag")
    location = location_of(options)
    if is_for_one_run(options):
        return _run_for_one(options, location)

    console: Console = options.console
    result = on_store(location, partial(_retry_many, options))
    if console.as_json:
        console.json({**attrs.asdict(result, recurse=False), "dry_run": options.dry_run})
    else:
        outcome = "that would be queued again" if options.dry_run else "queued again"
        describe(console, result, outcome, options.dry_run)
        summarise(console, list(result.previews.values()))
    return conclude(console, result.refused, result.blocked)


def _run_for_one(options: argparse.Namespace, location: str) -> int:
    console: Console = options.console
    [run_id] = options.run_ids
    preview, info = on_store(location, lambda store: _retry(options, store, run_id))
    is_queued = info is None or info.workflow is not None
    outcome = "is queued again" if is_queued else "goes on when run_durable() is called for it"
    console.result(f"run {run_id!r} {outcome}", run_id=run_id, queued=is_queued)
    # Scripts compare this form's result with what earlier releases printed, so this is an aside.
    for line in lines_for_one(preview):
        console.aside(line)
    say_if_blocked(console, info)
    return ExitStatus.DONE


async def _retry(
    options: argparse.Namespace, store: SQLStore, run_id: str
) -> tuple[RetryPreview, RunInfo | None]:
    """Returns what the retry does, and the run as it is afterwards."""
    from ..durable import StoreError  # noqa: PLC0415 - an extra

    info = await inspect_existing_run(store, run_id)
    # For such a run, all that a plain retry can do is take back a skip or a jump that is stored.
    only_takes_back = info.workflow is None and not options.skip and options.at is None
    no_worker = f"run {run_id!r} belongs to no Workflow; call run_durable() for it again"
    place = {"skip": options.skip, "at": options.at}
    try:
        preview = await store.preview_retry(run_id, **place)
    except StoreError as error:
        # The error may be the store's or the run's. If the store is at fault, this raises too.
        await inspect_existing_run(store, run_id)
        raise Problem(no_worker if only_takes_back else str(error), ExitStatus.REFUSED) from error
    if preview is None and only_takes_back:
        raise Problem(no_worker, ExitStatus.REFUSED)
    if preview is not None and options.dry_run:
        return preview, None
    if preview is not None and await store.retry(run_id, **place, new_keys=options.new_keys):
        return preview, await store.inspect_run(run_id)
    rule = "only a failed or suspended run that no worker holds can be retried"
    raise Problem(f"run {run_id!r} is {info.status}; {rule}", ExitStatus.REFUSED)


async def _retry_many(options: argparse.Namespace, store: SQLStore) -> BulkResult:
    from ..durable import BulkResult  # noqa: PLC0415 - an extra

    if not options.run_ids:
        return await store.retry_runs(
            **filters_of(options),
            skip=options.skip,
            at=options.at,
            new_keys=options.new_keys,
            dry_run=options.dry_run,
        )
    answers, refused = await for_each_id(store, options.run_ids, partial(_retry, options, store))
    return BulkResult(
        run_ids=tuple(answers),
        refused=refused,
        previews={run_id: preview for run_id, (preview, _) in answers.items()},
        blocked=reasons_for_blocking(info for _, info in answers.values()),
    )
