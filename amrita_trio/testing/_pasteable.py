"""Records that print as the shortest call that makes them again."""

from __future__ import annotations

from typing import Any

import attrs


class Pasteable:
    """For an attrs class with ``repr=False``."""

    __slots__ = ()

    def __repr__(self) -> str:
        given = []
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) != field.default:
                is_required = field.default is attrs.NOTHING
                given.append(repr(value) if is_required else f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(given)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Or Hypothesis would spell out every field."""
        printer.text(repr(self))
