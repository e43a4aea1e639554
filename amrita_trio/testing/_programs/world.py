"""What a generated program's nodes, providers and handlers share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import attrs

# The errors that a program can raise and catch, by the names that its syntax has for them.
ERROR_CLASSES = {kind.__name__: kind for kind in (ValueError, KeyError, Exception)}


@attrs.define
class World:
    """The state that a program's nodes share. Put one in the interpreter's ``extra_args``.

    Whatever could make a program repeat itself burns one unit of ``fuel``, and does nothing once
    that is gone. So every program ends.
    """

    fuel: int = 25
    trace: list[str] = attrs.Factory(list)
    # The members below are for this package. Their underscores keep them off the public surface.
    # By name, how often each condition has been asked and each provider has given a value.
    _asked: Counter[str] = attrs.field(factory=Counter, init=False)
    _began: float = attrs.field(default=0.0, init=False)  # The start of the run, on Trio's clock.

    def _burn_fuel(self) -> bool:
        """Returns whether there was any left."""
        self.fuel -= 1
        return self.fuel >= 0

    def _next_answer(self, condition: str, answers: Sequence[bool]) -> bool:
        """A condition gives its answers in a cycle, from index 1. Without fuel it says no."""
        self._asked[condition] += 1
        return self._burn_fuel() and answers[self._asked[condition] % len(answers)]

    def _next_value(self, provider: str) -> str:
        """A value such as "p0#2", which shows in the trace which call of a provider has made it."""
        self._asked[provider] += 1
        return f"{provider}#{self._asked[provider]}"
