"""How a run has gone wrong, in words."""

from __future__ import annotations

import itertools
import traceback

import attrs

from ..._errors import _is_plumbing
from .._programs.program import Outcome

_ENTRIES_OF_CONTEXT = 5
_FRAMES_SHOWN = 4
_LINES_OF_AN_ERROR = 5


@attrs.frozen
class RunMismatch:
    """Why a program has failed.

    The ``headline`` has no detail of the program. So two programs fail *in the same way* if their
    headlines are equal. A run that ``hangs`` has taken all the real time that it was allowed.
    """

    headline: str
    details: tuple[str, ...] = ()
    hangs: bool = False

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"  {line}" for line in self.details)])


def first_difference(expected: Outcome, actual: Outcome) -> list[str]:
    """The lines that say where two outcomes first differ. There are none if they are equal."""
    pairs = itertools.zip_longest(expected.trace, actual.trace)
    for index, (wanted, found) in enumerate(pairs):
        if wanted != found:
            return _compared(
                expected.trace[:index],
                wanted or _ending(expected),
                found or _ending(actual),
            )
    if expected.errors != actual.errors:
        return _compared(expected.trace, _ending(expected), _ending(actual))
    if expected.stack != actual.stack:
        return _compared(expected.trace, _stack_left(expected), _stack_left(actual))
    return []


def position_after(trace: list[str]) -> str:
    """A line that says how far a run has come."""
    recent = trace[-_ENTRIES_OF_CONTEXT:]
    if len(trace) > len(recent):
        recent.insert(0, f"({len(trace) - len(recent):,} more)")
    return f"so far:   {', '.join(recent) or 'nothing has run'}"


def traceback_lines(error: BaseException) -> list[str]:
    """The last places in the user's code that ``error`` has come through.

    If there are none, the places are in the engine or in Trio.
    """
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [pair for pair in frames if not _is_plumbing(pair[0].f_globals.get("__package__"))]
    summary = traceback.StackSummary.extract((users or frames)[-_FRAMES_SHOWN:])
    return "".join(summary.format()).splitlines()


def error_lines(error: BaseException) -> list[str]:
    """A short traceback, with the error's class and text under it."""
    return [*traceback_lines(error), *error_text_lines(error)]


def error_text_lines(error: BaseException) -> list[str]:
    """The start of the error's text and notes. The engine adds a note for each open call."""
    text = "".join(traceback.format_exception_only(error))
    return [f"  {line}" for line in text.splitlines()[:_LINES_OF_AN_ERROR]]


def _compared(trace: list[str], expected: str, actual: str) -> list[str]:
    return [position_after(trace), f"expected: {expected}", f"happened: {actual}"]


def _ending(outcome: Outcome) -> str:
    if outcome.errors:
        return f"the run raises {' and '.join(outcome.errors)}"
    return "the run ends without an error"


def _stack_left(outcome: Outcome) -> str:
    return f"the run leaves the return stack {[list(address) for address in outcome.stack]}"
