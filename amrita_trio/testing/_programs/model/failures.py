"""What the model knows about a run that fails: where it holds, and which step keys it has again.

The model walks a program once, as with ``on_error="unwind"``. It takes these notes for the tests of
held and restarted runs, and does not act on them.

A step is identified here by the length that the trace has when the step begins.
"""

from __future__ import annotations

from collections import Counter
from typing import Literal

import attrs

from ..syntax import Address


@attrs.frozen
class Surroundings:
    """What stands around a step, in its own interpreter and in those above."""

    path: tuple[object, ...] = ()  # The calls and the children that lead to the step.
    caught_kinds: frozenset[str] = frozenset()  # What some CATCH, RETRY or loop will take.
    in_loop: bool = False
    in_later_attempt: bool = False  # Of a RETRY.
    is_position_kept: bool = True  # False inside a step that would be repeated whole.
    siblings_outlive_errors: bool = False  # In a RACE, or with ``fail_fast=False``.

    def catching(self, *kinds: str) -> Surroundings:
        return attrs.evolve(self, caught_kinds=self.caught_kinds | set(kinds))

    def inside(self, link: object, keeps_position: bool = True) -> Surroundings:
        """The surroundings within a call or a child, which ``link`` identifies."""
        is_position_kept = self.is_position_kept and keeps_position
        return attrs.evolve(self, path=(*self.path, link), is_position_kept=is_position_kept)

    def catches(self, kind: str) -> bool:
        if kind in self.caught_kinds:
            return True
        return kind != "BreakLoop" and "Exception" in self.caught_kinds


@attrs.frozen
class HoldPoint:
    """Where a run with ``on_error="hold"`` ends, and with which errors."""

    trace_length: int
    kinds: list[str]
    is_certain: bool  # Whether nothing else runs between the error and the end of the run.


@attrs.define
class FailureNotes:
    """The notes for one run."""

    hold: HoldPoint | None = None  # At the first error that nothing would catch.
    has_jumps: bool = False  # The model does not work out which steps a jump makes a loop of.
    steps: dict[int, tuple[Address, Surroundings]] = attrs.Factory(dict)

    def note_error(self, kinds: list[str], surroundings: Surroundings, trace_length: int) -> None:
        if self.hold is not None or not surroundings.is_position_kept:
            return
        if not all(surroundings.catches(kind) for kind in kinds):
            is_certain = not surroundings.siblings_outlive_errors
            self.hold = HoldPoint(trace_length, sorted(kinds), is_certain)

    def harmless_failures(self) -> list[int]:
        """The steps that can fail, be held and be repeated without any other change to the run."""
        harmless = []
        for step, (_, surroundings) in self.steps.items():
            # A RETRY would get its attempts again, and siblings would overtake the step.
            changes_run = surroundings.in_later_attempt or surroundings.siblings_outlive_errors
            if surroundings.is_position_kept and not changes_run:
                harmless.append(step)
        return harmless

    def keys_after_a_restart(self) -> dict[int, Literal["old", "new"]]:
        """Whether each step has its old key again, when a Try around the program starts again.

        The second pass is taken to do what the first has done. Steps of which the model cannot tell
        are left out.
        """
        visits = Counter((surroundings.path, at) for at, surroundings in self.steps.values())
        has_retried = any(surroundings.in_later_attempt for _, surroundings in self.steps.values())
        keys: dict[int, Literal["old", "new"]] = {}
        for step, (at, surroundings) in self.steps.items():
            if surroundings.in_loop:
                keys[step] = "new"
            elif visits[surroundings.path, at] == 1 and not (self.has_jumps or has_retried):
                keys[step] = "old"
        return keys
