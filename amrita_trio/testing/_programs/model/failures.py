"""What the model knows about a run that fails: where it holds, and which step keys it has again.

The model walks a program once, as with ``on_error="unwind"``. It does not act on these notes.
"""

from __future__ import annotations

from collections import Counter
from typing import Literal

import attrs

from ..syntax import Address


@attrs.frozen
class Surroundings:
    """What stands around a step, in its own interpreter and in those above."""

    way: tuple[object, ...] = ()  # The calls and the children that lead to it.
    takers: frozenset[str] = frozenset()  # The kinds of error that something will take.
    in_loop: bool = False
    in_later_attempt: bool = False
    is_kept: bool = True  # It is not inside a step that would be repeated whole.
    has_patient_parent: bool = False  # Its siblings go on if it fails.

    def taking(self, *kinds: str) -> Surroundings:
        return attrs.evolve(self, takers=self.takers | set(kinds))

    def through(self, link: object, is_kept: bool = True) -> Surroundings:
        return attrs.evolve(self, way=(*self.way, link), is_kept=self.is_kept and is_kept)

    def takes(self, kind: str) -> bool:
        return kind in self.takers or (kind != "BreakLoop" and "Exception" in self.takers)


@attrs.frozen
class HoldPoint:
    traced: int  # The length of the trace.
    kinds: list[str]
    is_certain: bool  # Nothing else runs between the error and the end of the run.


@attrs.define
class FailureNotes:
    hold: HoldPoint | None = None  # The first error that nothing would take.
    has_jumps: bool = False  # The model does not work out which steps a jump makes a loop of.
    # By the length that the trace has when each begins.
    steps: dict[int, tuple[Address, Surroundings]] = attrs.Factory(dict)

    def note_error(self, kinds: list[str], around: Surroundings, traced: int) -> None:
        if self.hold is None and around.is_kept and not all(map(around.takes, kinds)):
            self.hold = HoldPoint(traced, sorted(kinds), not around.has_patient_parent)

    def harmless_failures(self) -> list[int]:
        """The steps that can fail, be held and be repeated without any other change to the run."""
        return [
            index
            for index, (_, around) in self.steps.items()
            # A RETRY gets its attempts again, and siblings would overtake the step.
            if around.is_kept and not (around.in_later_attempt or around.has_patient_parent)
        ]

    def keys_after_a_restart(self) -> dict[int, Literal["old", "new"]]:
        """For a Try around the whole program, whose second pass does what the first has done."""
        places = {index: (around.way, at) for index, (at, around) in self.steps.items()}
        visits = Counter(places.values())
        is_retried = any(around.in_later_attempt for _, around in self.steps.values())
        keys: dict[int, Literal["old", "new"]] = {}
        for index, (_, around) in self.steps.items():
            if around.in_loop:
                keys[index] = "new"
            elif visits[places[index]] == 1 and not (self.has_jumps or is_retried):
                keys[index] = "old"
        return keys
