"""Ports source files from AmritaSense. The code is only ever parsed, never imported or run.

``_uses`` works out what each name in a file refers to, and ``_homes`` where that lives here.
``_imports`` and ``_strings`` turn the answers into edits of the text, so that all else stays byte
for byte. ``_hazards`` adds what no edit can settle. The findings for a rewritten file come from
a second look at the new text: their lines are right, and a second run says the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs

from ._files import find, replace
from ._hazards import Subroutines, check_hazards
from ._imports import port_imports
from ._source import Plan, Source, Unportable
from ._strings import port_strings
from ._uses import Uses


@attrs.define
class Outcome:
    """What became of one path. ``before`` and ``after`` are lines, and empty if nothing changes."""

    path: Path
    before: list[str] = attrs.Factory(list)
    after: list[str] = attrs.Factory(list)
    findings: list[tuple[int, str]] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    error: str = ""
    error_line: int | None = None


def port(paths: Iterable[Path], *, write: bool) -> list[Outcome]:
    found = find(paths)
    outcomes = [Outcome(path) for path in found.files]
    subroutines = Subroutines()  # A CALL, its FN and its RET can be in three files.
    for outcome in outcomes:
        with _recording_errors(outcome):
            if b"amrita_" in (data := outcome.path.read_bytes()):
                subroutines.learn(Uses(Source.decode(data).tree))
    for outcome in outcomes:
        with _recording_errors(outcome):
            _port_file(outcome, subroutines, write)
    outcomes += [Outcome(path, notes=[f"{path} {why}"]) for path, why in found.skipped]
    return outcomes + [Outcome(path, error=why) for path, why in found.errors]


@contextmanager
def _recording_errors(outcome: Outcome) -> Iterator[None]:
    try:
        yield
    except Unportable as error:
        outcome.error, outcome.error_line = error.args
    except OSError as error:
        outcome.error = f"{error.strerror}; check the file and its folder, and run again"


def _port_file(outcome: Outcome, subroutines: Subroutines, write: bool) -> None:
    source = Source.decode(outcome.path.read_bytes())
    plan = _plan(source, subroutines)
    findings = plan.findings()
    if (ported := plan.apply()) is not source:
        if write:
            findings = _plan(ported, subroutines).findings()
            replace(outcome.path, ported.encode())
        outcome.before, outcome.after, outcome.notes = source.lines, ported.lines, plan.notes
    outcome.findings = findings


def _plan(source: Source, subroutines: Subroutines) -> Plan:
    plan, uses = Plan(source), Uses(source.tree)
    port_imports(plan, uses)
    port_strings(plan, uses)
    check_hazards(plan, uses, subroutines)
    return plan
