"""Rewrite AmritaSense imports for amrita_trio, and list what needs a person."""

from __future__ import annotations

import argparse
import difflib
from pathlib import Path

from .._port import FileReport, port
from .terminal import printable, say

_ALL_DONE = 0
_WORK_IS_LEFT = 1
_NOT_PORTED = 2


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", type=_path, metavar="PATH", help="a file, or a folder to search"
    )
    parser.add_argument("--diff", action="store_true", help="show the changes and write nothing")
    parser.epilog = "Exit status: 0 all done, 1 work is left, 2 a file could not be ported."


def _path(text: str) -> Path:
    # An unset shell variable gives an empty text, which Path would take for the current folder.
    if not text:
        raise argparse.ArgumentTypeError("a path is empty; for the current folder, pass .")
    return Path(text)


def run(options: argparse.Namespace) -> int:
    reports = port(options.paths, write=not options.diff)
    changed = [report for report in reports if report.before != report.after]
    failed = [report for report in reports if report.error]
    finding_count = sum(len(report.findings) for report in reports)

    if options.diff:
        for report in changed:
            _show_diff(report)
    for report in reports:
        for place, message in report.findings:
            say(f"{report.path}:{place}: {message}")
    for report in failed:
        _show_error(report)
    _show_notes(reports)
    say(
        f"files {'to rewrite' if options.diff else 'rewritten'}: {len(changed)}; "
        f"places that need a person: {finding_count}; errors: {len(failed)}",
        aside=True,
    )

    if failed:
        return _NOT_PORTED
    if finding_count or (options.diff and changed):
        return _WORK_IS_LEFT
    return _ALL_DONE


def _show_diff(report: FileReport) -> None:
    name = printable(str(report.path))
    for line in difflib.unified_diff(report.before, report.after, name, name):
        say(line.rstrip("\r\n"))
        if not line.endswith(("\r", "\n")):
            say("\\ No newline at end of file")


def _show_error(report: FileReport) -> None:
    where = str(report.path)
    if report.error_line:
        where += f":{report.error_line}"
    say(f"{where}: left alone: {report.error}", aside=True)


def _show_notes(reports: list[FileReport]) -> None:
    """Show each note once, however many files have it."""
    notes = [note for report in reports for note in report.notes]
    for note in dict.fromkeys(notes):
        say(f"note: {note}", aside=True)
