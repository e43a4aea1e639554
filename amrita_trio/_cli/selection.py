"""Which runs a subcommand means: some ids, or all that the filters match."""

from __future__ import annotations

import argparse
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from ..exceptions import SnapshotError
from .console import Console
from .runs import FILTERS, add_filter_flags, filters_of
from .status import ExitStatus, Problem

if TYPE_CHECKING:
    from ..durable import BulkResult, RunInfo, SQLStore

T = TypeVar("T")

_MOST_NAMED = 20


def add_selection(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of a subcommand that acts on runs, by id or by filter."""
    parser.add_argument("run_ids", nargs="*", metavar="RUN", help="run ids, in place of filters")
    add_filter_flags(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="say what would be done, and change nothing"
    )


def check_selection(options: argparse.Namespace) -> None:
    """An empty list of ids may come from a script's variable, so it never means every run."""
    flags = ", ".join(f"--{name}" for name in FILTERS)
    has_filters = bool(filters_of(options))
    if options.run_ids and has_filters:
        raise Problem(f"give either run ids or filters ({flags}), and not both")
    if not options.run_ids and not has_filters:
        raise Problem(f"give one or more run ids, or a filter ({flags})")


def is_for_one_run(options: argparse.Namespace) -> bool:
    """This form names its run in its result, and has an exit status for each kind of refusal."""
    return len(options.run_ids) == 1 and not options.dry_run


async def for_each_id(
    store: SQLStore, run_ids: Sequence[str], act: Callable[[str], Awaitable[T]]
) -> tuple[dict[str, T], dict[str, str]]:
    """Call ``act`` once for each id. Returns its answers, and the reasons of those it refused."""
    from ..durable import StoreError  # noqa: PLC0415 - an extra

    answers = {}
    refused = {}
    for run_id in dict.fromkeys(run_ids):
        try:
            answers[run_id] = await act(run_id)
        except (Problem, StoreError, SnapshotError, ValueError) as error:
            refused[run_id] = str(error)
            # This raises if the store itself is away. Each other run would wait for it in turn.
            await store.workers()
    return answers, refused


def reasons_for_blocking(infos: Iterable[RunInfo | None]) -> tuple[str, ...]:
    """The ``blocked`` of a ``BulkResult``, for runs that have been left for a worker to take."""
    from ..durable._sql.many_runs import NO_WORKFLOW  # noqa: PLC0415 - an extra

    reasons = set()
    for info in infos:
        if info is not None and info.status != "cancelled":
            reasons.add(NO_WORKFLOW if info.workflow is None else info.blocked)
    return tuple(sorted(reason for reason in reasons if reason is not None))


def describe(console: Console, result: BulkResult, done: str, dry_run: bool) -> None:
    """Print the count of the runs that ``done`` is said of. A dry run names the first few."""
    console.line(f"runs {done}: {len(result.run_ids)}")
    if not dry_run:
        return
    for run_id in result.run_ids[:_MOST_NAMED]:
        console.line(f"  {run_id}")
    if len(result.run_ids) > _MOST_NAMED:
        console.line(f"  and {len(result.run_ids) - _MOST_NAMED} more, which --json lists")


def conclude(console: Console, refused: Mapping[str, str], blocked: Sequence[str] = ()) -> int:
    """Say what has gone wrong for some of many runs, and return the exit status."""
    for reason in blocked:
        console.aside(f"some of the runs are blocked: {reason}")
    if not refused:
        return ExitStatus.DONE
    console.aside(f"runs refused: {len(refused)}")
    for run_id in list(refused)[:_MOST_NAMED]:
        console.aside(f"  {run_id}: {refused[run_id]}")
    if len(refused) > _MOST_NAMED:
        console.aside(f"  and {len(refused) - _MOST_NAMED} more, which --json lists")
    return ExitStatus.REFUSED
