"""List runs, by id, a page at a time."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import attrs

from .arguments import add_json_flag, count
from .console import Console, timestamp
from .status import ExitStatus
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore

# These repeat the store's ``Status``, which cannot be imported without the durable extra.
STATUSES = ("pending", "running", "waiting", "suspended", "failed", "cancelled", "finished")
FILTERS = ("status", "workflow", "node", "error")
_LONGEST_NOTE = 60


def add_filter_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--status", choices=STATUSES, help="only runs with this status")
    parser.add_argument("--workflow", metavar="NAME", help="only runs of this workflow")
    parser.add_argument("--node", metavar="TAG", help="only runs that have failed at this node")
    parser.add_argument("--error", metavar="TEXT", help="only runs whose error holds this text")


def filters_of(options: argparse.Namespace) -> dict[str, Any]:
    """The filters that were given, as keywords for the store."""
    values = {name: getattr(options, name) for name in FILTERS}
    return {name: value for name, value in values.items() if value is not None}


def configure(parser: argparse.ArgumentParser) -> None:
    add_filter_flags(parser)
    parser.add_argument("--after", metavar="RUN", help="the last id of the page before")
    parser.add_argument(
        "--limit", type=count, default=100, metavar="N", help="runs on a page (default: 100)"
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    console: Console = options.console

    async def work(store: SQLStore) -> list[RunInfo]:
        # One run more than a page holds shows whether there is another page.
        return await store.list_runs(
            **filters_of(options), after=options.after, limit=options.limit + 1
        )

    found = on_store(location_of(options), work)
    page = found[: options.limit]
    next_after = page[-1].run_id if len(found) > len(page) else None
    if console.as_json:
        console.json({"runs": list(map(_without_state, page)), "next": next_after})
        return ExitStatus.DONE

    rows: list[Sequence[object]] = [("RUN", "WORKFLOW", "STATUS", "STEPS", "UPDATED", "NOTE")]
    for info in page:
        updated = timestamp(info.updated)
        note = _note(info, console)
        rows.append((info.run_id, info.workflow, info.status, info.steps, updated, note))
    console.table(rows)
    if next_after is not None:
        console.aside(f"there are more; add --after={shlex.quote(next_after)}")
    return ExitStatus.DONE


def _without_state(info: RunInfo) -> dict[str, object]:
    return attrs.asdict(info, filter=lambda field, _: field.name != "state")


def _note(info: RunInfo, console: Console) -> str:
    """The last column of a run's row."""
    if info.blocked is not None:  # This text ends with the remedy, so it is not shortened.
        return f"blocked: {info.blocked}"
    # Passwords are hidden before the text is cut, since half of one would not be recognised.
    note = console.passwords.hide(_detail_of_status(info))
    if len(note) > _LONGEST_NOTE:
        return f"{note[: _LONGEST_NOTE - 3]}..."
    return note


def _detail_of_status(info: RunInfo) -> str:
    if info.status in ("failed", "cancelled") and info.failure is not None:
        return info.failure.error
    if info.cancel_requested and info.status != "cancelled":
        return "to be cancelled"
    if info.pause_requested and info.status in ("pending", "running", "waiting"):
        return "to be paused"
    if info.in_flight:
        oldest = min(info.in_flight, key=attrgetter("since"))
        others = len(info.in_flight) - 1
        more = f" (and {others} more)" if others else ""
        return f"in {oldest.node} since {timestamp(oldest.since)}{more}"
    signal_names = [wait.name for wait in info.waits if wait.name is not None]
    if signal_names:
        return f"for {', '.join(dict.fromkeys(signal_names))}"
    if info.status == "waiting" and info.due is not None:
        return f"until {timestamp(info.due)}"
    return ""
