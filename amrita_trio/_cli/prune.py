"""Delete the finished and cancelled runs that ended longer ago than AGE."""

from __future__ import annotations

import argparse

from .arguments import add_json_flag, duration
from .status import ExitStatus
from .store import add_store_flag, location_of, on_store


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("age", type=duration, metavar="AGE", help="such as 30d, 12h or 1h30m")
    parser.add_argument("--failed", action="store_true", help="failed runs too")
    parser.add_argument("--workflow", metavar="NAME", help="only runs of this workflow")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    deleted = on_store(
        location_of(options),
        lambda store: store.prune(options.age, failed=options.failed, workflow=options.workflow),
    )
    options.console.result(f"runs deleted: {deleted}", deleted=deleted)
    return ExitStatus.DONE
