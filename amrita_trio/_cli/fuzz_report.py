"""The wording of what ``fuzz`` has found and covered."""

from __future__ import annotations

import textwrap

import attrs

from .._util import counted
from ..testing._fuzz.coverage import Coverage
from ..testing._fuzz.search import Culprit, FailingProgram

_WIDTH = 100
_ENGINES_BUG = "this is a bug in amrita_trio or its model. Please report it, with the script."
_VERDICTS = {
    Culprit.USER: "The program passes without your code, so look for the bug there.",
    Culprit.ENGINE: f"The program fails without any code of yours, so {_ENGINES_BUG}",
    Culprit.ENGINE_WITH_HOOKS: (
        f"It also fails with middleware or an observer that does nothing, so {_ENGINES_BUG}"
    ),
}


@attrs.define
class FuzzFinding:
    """What is known of a failure. None stands for what there was no chance to find out."""

    failing: FailingProgram
    culprit: Culprit | None = None
    script_fails: bool | None = None


def finding_lines(finding: FuzzFinding, number: int, script: list[str]) -> list[str]:
    """``number`` says which program of the search has failed."""
    lines = [f"FAILED at program {number:,}.", "", *str(finding.failing.mismatch).split("\n"), ""]
    for paragraph in _remarks(finding):
        lines += [*textwrap.wrap(paragraph, _WIDTH), ""]
    return [
        *lines,
        "# Save this as a script in the current folder, or paste it into a test.",
        *script,
    ]


def _remarks(finding: FuzzFinding) -> list[str]:
    failing = finding.failing
    remarks = []
    if finding.culprit is None:
        remarks.append("The program has not been tried without your code.")
    else:
        remarks.append(_VERDICTS[finding.culprit])
    is_timed = failing.program.delay or failing.program.signals is not None
    if finding.culprit is Culprit.USER and is_timed:
        remarks.append(
            "This program depends on the time. If your middleware is meant to sleep, leave out the "
            "features waits and delays."
        )
    if failing.mismatch.hangs:
        remarks.append("If the run is only slow, allow it more time with --timeout.")

    if finding.script_fails is False:
        remarks.append(
            "The script below did NOT fail in this way in a new process. So the failure depends on "
            "chance, or on state that earlier programs have left behind. To start each program "
            "afresh, name a class or a function that makes your middleware or observer."
        )
        return remarks
    size = "is shrunk" if failing.is_smallest else "is not fully shrunk"
    if finding.script_fails:
        remarks.append(f"The program below {size}. Its script fails in this way in a new process.")
    else:
        remarks.append(f"The program below {size}. Its script has not been tried.")
    return remarks


def coverage_lines(passed: Coverage, features_left_out: list[str]) -> list[str]:
    """What the programs that have passed have reached, and what they could not reach."""
    lines = []
    instructions = sorted(passed.reached.items(), key=lambda pair: pair[0].lower())
    if instructions:
        lines.append("Programs that reached each instruction or method:")
        # An equals sign keeps a name and its count on one line.
        counts = "  ".join(f"{name}={count:,}" for name, count in instructions)
        lines += textwrap.wrap(counts, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    if features_left_out:
        lines.append(f"Features left out (see --features): {', '.join(features_left_out)}")
    return lines


def totals(passed: Coverage) -> str:
    return f"{counted(passed.programs, 'program')} with {counted(passed.steps, 'step')}"
