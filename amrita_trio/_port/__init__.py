"""Ports source files from AmritaSense. The code is only ever parsed, never imported or run.

``_uses`` works out what each name in a file refers to, and ``_homes`` where that lives here.
``_imports`` and ``_strings`` turn the answers into edits of the text, so that all else stays byte
for byte. ``_hazards`` adds what no edit can settle.

A *finding* is a place that needs a person. The findings for a rewritten file come from a second
look at the new text, so that their lines are right and a second run says the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs

from ._files import find_sources, replace_file
from ._hazards import Subroutines, check_hazards
from ._imports import port_imports
from ._source import EditPlan, Source, Unportable
from ._strings import port_strings
from ._uses import NameTable


@attrs.define
class FileReport:
    """What became of one path.

    ``before`` and ``after`` are the file's lines, and are both empty if nothing changes. A finding
    is a line's number and a message. A file with an ``error`` has been left alone.
    """

    path: Path
    before: list[str] = attrs.Factory(list)
    after: list[str] = attrs.Factory(list)
    findings: list[tuple[int, str]] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    error: str = ""
    error_line: int | None = None


def port(paths: Iterable[Path], *, write: bool) -> list[FileReport]:
    """Port these files, and the files in these folders. Without ``write``, only report."""
    found = find_sources(paths)
    reports = [FileReport(path) for path in found.files]

    # A CALL, its FN and its RET can be in three files, so all are read before any is judged.
    subroutines = Subroutines()
    for report in reports:
        with _recording_errors(report):
            data = report.path.read_bytes()
            if b"amrita_" in data:
                subroutines.learn(NameTable(Source.decode(data).tree))
    for report in reports:
        with _recording_errors(report):
            _port_file(report, subroutines, write)

    for path, reason in found.skipped:
        reports.append(FileReport(path, notes=[f"{path} {reason}"]))
    for path, reason in found.errors:
        reports.append(FileReport(path, error=reason))
    return reports


@contextmanager
def _recording_errors(report: FileReport) -> Iterator[None]:
    try:
        yield
    except Unportable as error:
        report.error = error.reason
        report.error_line = error.line
    except OSError as error:
        report.error = f"{error.strerror}; check the file and its folder, and run again"


def _port_file(report: FileReport, subroutines: Subroutines, write: bool) -> None:
    source = Source.decode(report.path.read_bytes())
    plan = _plan(source, subroutines)
    findings = plan.findings()
    ported = plan.apply()
    if ported is not source:
        if write:
            findings = _plan(ported, subroutines).findings()
            replace_file(report.path, ported.encode())
        report.before = source.lines
        report.after = ported.lines
        report.notes = plan.notes
    report.findings = findings


def _plan(source: Source, subroutines: Subroutines) -> EditPlan:
    plan = EditPlan(source)
    names = NameTable(source.tree)
    port_imports(plan, names)
    port_strings(plan, names)
    check_hazards(plan, names, subroutines)
    return plan
