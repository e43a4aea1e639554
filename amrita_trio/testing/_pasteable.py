"""Records that print as the shortest call that makes them again."""

from __future__ import annotations

from typing import Any

import attrs


class Pasteable:
    """A base for an attrs class with ``repr=False``, whose instances appear in failure reports.

    The repr gives required fields by position, and leaves out those that have their default.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        arguments = []
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.default is attrs.NOTHING:
                arguments.append(repr(value))
            elif value != field.default:
                arguments.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Make Hypothesis print the repr. By itself it spells out every field of an attrs class."""
        printer.text(repr(self))
