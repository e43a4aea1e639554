"""The random choices that a program is made from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import attrs


@attrs.frozen
class Chooser:
    """Makes each choice by drawing one integer between two bounds, both included.

    Hypothesis shrinks integers towards the lower bound. So the simplest option has to come first,
    and an option that is listed several times is chosen more often.
    """

    integer: Callable[[int, int], int]

    def pick(self, options: Sequence[Any]) -> Any:
        return options[self.integer(0, len(options) - 1)]

    def one_in(self, count: int) -> bool:
        """True about one time in ``count``. This shrinks to False."""
        return self.integer(0, count - 1) == count - 1

    def boolean(self) -> bool:
        return self.one_in(2)
