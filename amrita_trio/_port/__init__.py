"""Ports source files from AmritaSense. The code is only ever parsed, never imported or run.

``_uses`` works out what each name in a file refers to, and ``_homes`` where that lives here.
``_imports`` and ``_strings`` turn the answers into edits of the text, so that all else stays byte
for byte. ``_hazards``, ``_stepping``, ``_copies`` and ``_overrides`` add what no edit can settle,
the last with what ``_classes`` has learnt from all the files. ``_notebooks`` reads a notebook as
one source.

A *finding* is a place that needs a person. The findings for a rewritten file come from a second
look at the new text, so that their lines are right and a second run says the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import attrs

from ._classes import ClassTree
from ._copies import check_copies
from ._files import find_sources, is_notebook, replace_file
from ._hazards import Subroutines, check_hazards
from ._imports import port_imports
from ._notebooks import Notebook
from ._overrides import check_overrides
from ._source import EditPlan, Source, Unportable
from ._stepping import check_stepping
from ._strings import port_strings
from ._uses import NameTable


@attrs.define
class FileReport:
    """What became of one path.

    ``before`` and ``after`` are the file's lines, and are both empty if nothing changes. A finding
    is a place and a message. The place is a line's number or, in a notebook, names a cell and its
    line. A file with an ``error`` has been left alone.
    """

    path: Path
    before: list[str] = attrs.Factory(list)
    after: list[str] = attrs.Factory(list)
    findings: Sequence[tuple[int | str, str]] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    error: str = ""
    error_line: int | None = None


@attrs.frozen
class _Project:
    """What has to be known of all the files in order to judge one."""

    subroutines: Subroutines = attrs.Factory(Subroutines)
    classes: ClassTree = attrs.Factory(ClassTree)


def port(paths: Iterable[Path], *, write: bool) -> list[FileReport]:
    """Port these files, and the files in these folders. Without ``write``, only report."""
    found = find_sources(paths)
    reports = [FileReport(path) for path in found.files]

    # A CALL, its FN and its RET can be in three files, and so can a class and its bases. So all are
    # read before any is judged.
    project = _Project()
    for report in reports:
        with _recording_errors(report):
            names = NameTable(_read(report.path).tree)
            project.subroutines.learn(names)
            project.classes.learn(report.path, names)
    for report in reports:
        with _recording_errors(report):
            if is_notebook(report.path):
                _check_notebook(report, project)
            else:
                _port_file(report, project, write)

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


def _read(path: Path) -> Source:
    if is_notebook(path):
        return Notebook(path.read_bytes()).source
    return Source.decode(path.read_bytes())


def _check_notebook(report: FileReport, project: _Project) -> None:
    notebook = Notebook(report.path.read_bytes())
    plan = _plan(report.path, notebook.source, project)
    report.findings = notebook.findings(plan)
    if report.findings:
        report.notes = plan.notes


def _port_file(report: FileReport, project: _Project, write: bool) -> None:
    source = _read(report.path)
    plan = _plan(report.path, source, project)
    findings = plan.findings()
    ported = plan.apply()
    if ported is not source:
        if write:
            findings = _plan(report.path, ported, project).findings()
            replace_file(report.path, ported.encode())
        report.before = source.lines
        report.after = ported.lines
        report.notes = plan.notes
    report.findings = findings


def _plan(path: Path, source: Source, project: _Project) -> EditPlan:
    plan = EditPlan(source)
    names = NameTable(source.tree)
    port_imports(plan, names)
    port_strings(plan, names)
    check_hazards(plan, names, project.subroutines)
    check_stepping(plan, names)
    check_copies(plan, names)
    check_overrides(plan, names, project.classes.classes_in(path, names))
    return plan
