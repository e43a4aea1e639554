"""Rewrite AmritaSense imports for amrita_trio, and list what needs a person."""

from __future__ import annotations

import argparse
import difflib
from pathlib import Path

from .._port import Outcome, port
from .terminal import printable, say


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", type=_path, metavar="PATH", help="a file, or a folder of .py and .pyi"
    )
    parser.add_argument("--diff", action="store_true", help="show the changes and write nothing")
    parser.epilog = "Exit status: 0 all done, 1 work is left, 2 a file could not be ported."


def _path(text: str) -> Path:
    if not text:  # An unset shell variable. Path would take it for the current folder.
        raise argparse.ArgumentTypeError("a path is empty; for the current folder, pass .")
    return Path(text)


def run(options: argparse.Namespace) -> int:
    outcomes = port(options.paths, write=not options.diff)
    changed = [outcome for outcome in outcomes if outcome.before != outcome.after]
    failed = [outcome for outcome in outcomes if outcome.error]
    if options.diff:
        for outcome in changed:
            _show_diff(outcome)
    for outcome in outcomes:
        for line, message in outcome.findings:
            say(f"{outcome.path}:{line}: {message}")
    for outcome in failed:
        where = f"{outcome.path}:{outcome.error_line}" if outcome.error_line else outcome.path
        say(f"{where}: left alone: {outcome.error}", aside=True)
    for note in dict.fromkeys(note for outcome in outcomes for note in outcome.notes):
        say(f"note: {note}", aside=True)
    left = sum(len(outcome.findings) for outcome in outcomes)
    say(
        f"files {'to rewrite' if options.diff else 'rewritten'}: {len(changed)}; "
        f"places that need a person: {left}; errors: {len(failed)}",
        aside=True,
    )
    return 2 if failed else int(bool(left or (options.diff and changed)))


def _show_diff(outcome: Outcome) -> None:
    name = printable(str(outcome.path))
    for line in difflib.unified_diff(outcome.before, outcome.after, name, name):
        say(line.rstrip("\r\n"))
        if not line.endswith(("\r", "\n")):
            say("\\ No newline at end of file")
