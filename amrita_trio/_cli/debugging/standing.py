"""Telling the user where the run stands after a move, and what can be done there."""

from __future__ import annotations

from collections import Counter
from math import inf

from . import views
from .session import Session

_MOST_LINES = 10  # A MAP may have thousands of children, so only this many are shown.


def standing_of(session: Session) -> list[str]:
    ending = session.pc.ending
    lines = []
    if ending is not None:
        if ending.kind == "finished":
            return ["The run has finished. You can still look at its state."]
        if ending.kind == "interrupted":
            return ["An interrupt has ended the run. You can still look at its state."]
        if session.panic is None:
            lines.append(f"The run is {ending.kind}. `step` or `continue` goes on.")
        else:
            lines.append("Panic. `step` or `continue` tries again, and `jump` goes past it.")
    lines.append(f"> {views.position_of(session.current)}")
    if session.is_in_a_step:
        lines += _steps_in_flight(session)
    return lines


def _steps_in_flight(session: Session) -> list[str]:
    waits = session.pc.waits
    lines = [
        *_shortened([f"running {views.position_of(pc)}" for pc in session.busy_interpreters()]),
        *_shortened([views.wait_in_words(wait) for wait in waits]),
    ]
    hints = []
    if any(wait.name is not None for wait in waits):
        hints.append("`send NAME [VALUE]` answers")
    if session.next_deadline() < inf:
        hints.append("`skip` puts the clock forward")
    if hints:
        lines.append(", ".join([*hints, "and `wait` really waits."]))
    return lines


def _shortened(texts: list[str]) -> list[str]:
    """Each of the most common texts once, indented, and with how often it occurs."""
    counts = Counter(texts)
    lines = []
    for text, count in counts.most_common(_MOST_LINES):
        lines.append(f"  {text}" if count == 1 else f"  {text} ({count} times)")
    if len(counts) > _MOST_LINES:
        lines.append(f"  and {len(counts) - _MOST_LINES} more")
    return lines
