"""What a generated program's nodes, providers and handlers share."""

from __future__ import annotations

from collections import Counter

import attrs

ERRORS = {kind.__name__: kind for kind in (ValueError, KeyError, Exception)}


@attrs.define
class World:
    """The state that a program's nodes share. Put one in the interpreter's ``extra_args``."""

    fuel: int = 25
    trace: list[str] = attrs.Factory(list)
    _asked: Counter[str] = attrs.field(factory=Counter, init=False)
    _began: float = attrs.field(default=0.0, init=False)  # On Trio's clock.

    def _burn(self) -> bool:
        self.fuel -= 1
        return self.fuel >= 0

    def _numbered(self, name: str) -> str:
        self._asked[name] += 1
        return f"{name}#{self._asked[name]}"
