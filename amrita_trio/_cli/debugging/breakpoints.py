"""Breakpoints as pdb has them: numbered, and with a condition that is text."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs

from ...debugger import Breakpoint, Debugger
from ...runtime.workflow import WorkflowInterpreter
from ..status import Problem
from . import views
from .places import Place

Evaluate = Callable[[str, WorkflowInterpreter[Any]], object]


@attrs.define(eq=False)
class NumberedBreakpoint:
    """What one ``break`` has set. The debugger has one of the ``points`` for each of its tags."""

    number: int
    place: Place
    condition: str = ""
    is_temporary: bool = False
    is_enabled: bool = True
    to_ignore: int = 0
    condition_error: str | None = None  # What the condition has raised, when it was last asked.
    points: list[Breakpoint] = attrs.Factory(list)

    def __str__(self) -> str:
        parts = [f"Breakpoint {self.number} at {self.place}"]
        if self.condition:
            parts.append(f"if {self.condition}")
        if self.is_temporary:
            parts.append("temporary")
        if not self.is_enabled:
            parts.append("disabled")
        if self.to_ignore:
            parts.append(f"hits to ignore: {self.to_ignore}")
        hits = sum(point.hits for point in self.points)
        if hits:
            parts.append(f"hits: {hits}")
        return ", ".join(parts)


class BreakpointTable:
    """Owns the numbers, and keeps the debugger's own list in step with them."""

    def __init__(self, debugger: Debugger, evaluate: Evaluate) -> None:
        self.all: list[NumberedBreakpoint] = []
        self._debugger = debugger
        self._evaluate = evaluate
        self._numbers = itertools.count(1)

    def add(self, place: Place, condition: str, is_temporary: bool) -> NumberedBreakpoint:
        entry = NumberedBreakpoint(next(self._numbers), place, condition, is_temporary)
        # The debugger's own addresses are for the top graph only, and a tag is for any.
        for tag in place.tags:
            point = self._debugger.break_at_tag(tag, condition=partial(self._stops, entry, tag))
            entry.points.append(point)
        self.all.append(entry)
        return entry

    def remove(self, entry: NumberedBreakpoint) -> None:
        self.all.remove(entry)
        for point in entry.points:
            self._debugger.breakpoints.remove(point)

    def numbered(self, word: str) -> NumberedBreakpoint:
        if not word:
            raise Problem("give the number of a breakpoint; `break` lists them")
        for entry in self.all:
            if str(entry.number) == word:
                return entry
        raise Problem(f"there is no breakpoint {word}; `break` lists them")

    def owner_of(self, point: Breakpoint | None) -> NumberedBreakpoint | None:
        return next((entry for entry in self.all if point in entry.points), None)

    def _stops(self, entry: NumberedBreakpoint, tag: str, pc: WorkflowInterpreter[Any]) -> bool:
        # A node may have several of the tags. Only one of them counts, so that it is asked once.
        if tag != min(entry.place.tags.intersection(pc.current_tags)):
            return False
        if not (entry.is_enabled and entry.place.has(pc)):
            return False
        entry.condition_error = None
        try:
            if entry.condition and not self._evaluate(entry.condition, pc):
                return False
        except Exception as error:  # To raise it would make it the node's own error.
            entry.condition_error = views.error_in_words(error)
            return True
        if entry.to_ignore:
            entry.to_ignore -= 1
            return False
        return True
