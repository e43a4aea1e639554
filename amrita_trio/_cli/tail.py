"""Print a run's stored output, one event to a line, until the run ends."""

from __future__ import annotations

import argparse
import json
import sys
from typing import TYPE_CHECKING

from .._values import encode, plain
from .arguments import offset
from .console import Console, say_if_blocked
from .status import ExitStatus
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import OutputEvent, RunInfo, SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument(
        "--after", type=offset, default=0, metavar="OFFSET", help="begin after this offset"
    )
    parser.add_argument(
        "--committed", action="store_true", help="print only the items of steps that have finished"
    )
    parser.add_argument(
        "--no-follow", action="store_true", help="print what is stored, and do not wait for more"
    )
    add_store_flag(parser)
    parser.add_argument("--json", action="store_true", help="print a JSON object for each event")


def run(options: argparse.Namespace) -> int:
    console: Console = options.console

    async def work(store: SQLStore) -> tuple[int, RunInfo]:
        info = await inspect_existing_run(store, options.run_id)
        if not options.no_follow:
            say_if_blocked(console, info)
            if info.status in ("waiting", "suspended"):
                console.aside(f"the run is {info.status}; with --no-follow this would not wait")
        count = await _print_output(store, options)
        return count, await inspect_existing_run(store, options.run_id)

    count, info = on_store(location_of(options), work)
    if not (count or options.after or options.committed):
        console.aside("the run has no stored output; only a Workflow(..., output=True) stores any")
    if options.no_follow or info.status not in ("failed", "cancelled"):
        return ExitStatus.DONE
    cause = "" if info.failure is None else f": {info.failure.error}"
    console.aside(f"run {info.run_id!r} is {info.status}{cause}")
    return ExitStatus.RUN_FAILED


async def _print_output(store: SQLStore, options: argparse.Namespace) -> int:
    """Returns how many events it has printed."""
    from ..durable import OutputLost  # noqa: PLC0415 - an extra

    after = options.after
    count = 0
    while True:
        try:
            async with store.output(
                options.run_id,
                after=after,
                committed=options.committed,
                follow=not options.no_follow,
            ) as events:
                async for event in events:
                    _print_event(options.console, event)
                    count += 1
            return count
        except OutputLost as lost:
            options.console.aside(f"the events up to offset {lost.after} are no longer kept")
            after = lost.after


def _print_event(console: Console, event: OutputEvent) -> None:
    value = plain(encode(event.value, "the item"))  # As `show` prints a state, with no secrets.
    if console.as_json:
        console.json(
            {"offset": event.offset, "kind": event.kind, "step": event.step, "value": value}
        )
    elif event.kind == "retracted":
        console.line(f"{event.offset}  {event.step}  (retracted)")
    else:
        console.line(f"{event.offset}  {event.step}  {json.dumps(value, ensure_ascii=False)}")
    sys.stdout.flush()  # Or a pipe would get nothing for a long time.
