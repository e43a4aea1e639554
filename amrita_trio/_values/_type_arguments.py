"""Describing those arguments of a generic model that are not classes, and making them again.

There are four sorts of description:

    {"is": "asc"}                                        a value in a ``Literal``
    {"member": "RED", "of": "shop:Colour"}               an enum's member in a ``Literal``
    {"held": "shop:T"}                                   a TypeVar, a NewType or a type alias
    {"constraint": "annotated_types:Gt", "of": {...}}    the metadata in ``PositiveInt``
"""

from __future__ import annotations

import dataclasses
import enum
import math
from typing import Any

from ._names import look_up, name_of

# Stored data may have a class called only if it is a dataclass from one of these modules.
_CONSTRAINT_MODULES = ("annotated_types", "pydantic.types")
# These go by name, because ``typing`` and ``typing_extensions`` may each have such a class.
_NAMED_HINT_CLASSES = ("TypeVar", "NewType", "TypeAliasType")


def describe(argument: Any) -> dict[str, Any] | None:
    """The description of an argument, or None if a new process could not make it again."""
    kind = type(argument)
    if _survives_json(argument):
        return {"is": argument}
    if isinstance(argument, enum.Enum):
        return {"member": argument.name, "of": name_of(kind)}
    if kind.__name__ in _NAMED_HINT_CLASSES:
        name = name_of(argument)
        return {"held": name} if look_up(name) is argument else None
    if _is_constraint(kind):
        names = [field.name for field in dataclasses.fields(argument)]
        fields = {name: getattr(argument, name) for name in names}
        if all(map(_survives_json, fields.values())):
            return {"constraint": name_of(kind), "of": fields}
    return None


def remake(description: dict[str, Any]) -> Any:
    """The described argument. Raises ``LookupError`` if what it names is not loaded or allowed."""
    if "is" in description:
        return description["is"]
    if "member" in description:
        kind = look_up(description["of"])
        if isinstance(kind, enum.EnumType):
            return kind.__members__[description["member"]]
    elif "held" in description:
        hint = look_up(description["held"])
        if type(hint).__name__ in _NAMED_HINT_CLASSES:
            return hint
    else:
        kind = look_up(description["constraint"])
        if _is_constraint(kind):
            return kind(**description["of"])
    raise LookupError(description)


def _survives_json(value: Any) -> bool:
    """Whether JSON is sure to give the value back as it is."""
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
