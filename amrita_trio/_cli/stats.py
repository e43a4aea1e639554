"""Count the runs by workflow and status, and say how long due runs have been waiting."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .arguments import add_json_flag
from .console import Console, span
from .status import ExitStatus
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import Stats, WorkflowStats


def configure(parser: argparse.ArgumentParser) -> None:
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    console: Console = options.console
    stats = on_store(location_of(options), lambda store: store.stats(), create=False)
    if console.as_json:
        console.json(stats)
        return ExitStatus.DONE

    statuses = [status.upper() for status in stats.counts]
    rows: list[Sequence[object]] = [("WORKFLOW", *statuses, "DUE", "OLDEST DUE")]
    rows += [_row(each.workflow, each) for each in stats.workflows]
    if len(stats.workflows) != 1:
        rows.append(_row("(all)", stats))
    console.table(rows)
    return ExitStatus.DONE


def _row(label: str | None, stats: Stats | WorkflowStats) -> Sequence[object]:
    return label, *stats.counts.values(), stats.due, span(stats.oldest_due_age)
