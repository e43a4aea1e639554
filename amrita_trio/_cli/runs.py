"""List runs, by id, a page at a time."""

from __future__ import annotations

import argparse
import shlex
from typing import TYPE_CHECKING

import attrs

from .arguments import add_json_flag, count
from .console import Console, moment
from .status import Exit
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo

STATUSES = ("pending", "running", "waiting", "suspended", "failed", "cancelled", "finished")
_LONGEST_NOTE = 60


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--status", choices=STATUSES, help="only runs with this status")
    parser.add_argument("--workflow", metavar="NAME", help="only runs of this workflow")
    parser.add_argument("--after", metavar="RUN", help="the last id of the page before")
    parser.add_argument(
        "--limit", type=count, default=100, metavar="N", help="runs on a page (default: 100)"
    )
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    console: Console = options.console
    found = on_store(
        location_of(options),
        lambda store: store.list_runs(
            options.status, workflow=options.workflow, after=options.after, limit=options.limit + 1
        ),
    )
    page = found[: options.limit]
    last = page[-1].run_id if len(found) > len(page) else None
    if console.as_json:
        runs = [attrs.asdict(it, filter=lambda field, _: field.name != "state") for it in page]
        console.json({"runs": runs, "next": last})
        return Exit.DONE
    rows = [
        (it.run_id, it.workflow, it.status, it.steps, moment(it.updated), _note(it, console))
        for it in page
    ]
    console.table([("RUN", "WORKFLOW", "STATUS", "STEPS", "UPDATED", "NOTE"), *rows])
    if last is not None:
        console.aside(f"there are more; add --after={shlex.quote(last)}")
    return Exit.DONE


def _note(info: RunInfo, console: Console) -> str:
    if info.blocked is not None:  # It ends with the remedy, so it is not shortened.
        return f"blocked: {info.blocked}"
    note = ""
    if info.status in ("failed", "cancelled") and info.failure is not None:
        note = info.failure.error
    elif info.cancel_requested and info.status != "cancelled":
        note = "to be cancelled"
    elif names := dict.fromkeys(wait.name for wait in info.waits if wait.name is not None):
        note = f"for {', '.join(names)}"
    elif info.status == "waiting" and info.due is not None:
        note = f"until {moment(info.due)}"
    note = console.passwords.hide(note)  # Half a password would not be recognised.
    return note if len(note) <= _LONGEST_NOTE else f"{note[: _LONGEST_NOTE - 3]}..."
