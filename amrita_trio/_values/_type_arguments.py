"""Describing those arguments of a generic model that are not classes, and making them again.

{"is": "asc"}                                        a value in a ``Literal``
{"member": "RED", "of": "shop:Colour"}               an enum's member in a ``Literal``
{"held": "shop:T"}                                   a TypeVar, a NewType or a type alias
{"constraint": "annotated_types:Gt", "of": {...}}    the metadata in ``PositiveInt``
"""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

# Stored data may have a class called only if it is a dataclass from one of these modules.
_CONSTRAINT_MODULES = ("annotated_types", "pydantic.types")
_NAMED_HINTS = ("TypeVar", "NewType", "TypeAliasType")

Lookup = Callable[[str], Any]  # Gives what a loaded module holds under a name, or None.


def describe(argument: Any, name_of: Callable[[Any], str], held: Lookup) -> Any:
    """None if a new process could not make it again."""
    kind = type(argument)
    if _is_plain(argument):
        return {"is": argument}
    if isinstance(argument, enum.Enum):
        return {"member": argument.name, "of": name_of(kind)}
    if kind.__name__ in _NAMED_HINTS:
        name = name_of(argument)
        return {"held": name} if held(name) is argument else None
    if _is_constraint(kind):
        fields = {it.name: getattr(argument, it.name) for it in dataclasses.fields(argument)}
        if all(map(_is_plain, fields.values())):
            return {"constraint": name_of(kind), "of": fields}
    return None


def remake(description: dict[str, Any], held: Lookup) -> Any:
    """Raises ``LookupError`` if what it names is not loaded."""
    if "is" in description:
        return description["is"]
    if "member" in description:
        kind = held(description["of"])
        if isinstance(kind, enum.EnumType):
            return kind.__members__[description["member"]]
    elif "held" in description:
        hint = held(description["held"])
        if type(hint).__name__ in _NAMED_HINTS:
            return hint
    else:
        kind = held(description["constraint"])
        if _is_constraint(kind):
            return kind(**description["of"])
    raise LookupError(description)


def _is_plain(value: Any) -> bool:
    """Whether JSON gives it back as it is."""
    if type(value) is float:
        return math.isfinite(value)
    if type(value) is int:
        return value.bit_length() <= 64
    if type(value) is str:
        return value.isprintable()
    return value is None or type(value) is bool


def _is_constraint(kind: Any) -> bool:
    is_dataclass = isinstance(kind, type) and dataclasses.is_dataclass(kind)
    return is_dataclass and kind.__module__ in _CONSTRAINT_MODULES
