"""The fields of a record: as its class declares them, and as a stored body has them.

A key in the body of a record is the name of an attribute, after one of these prefixes:

    (none)   a field that ``__init__`` takes
    "."      a *late* field, which ``__init__`` does not take, or a model's private attribute
    "+"      an extra of a pydantic model that has ``extra="allow"``
    ".."     an extra attribute, as ``_extras.py`` describes it

The plain view leaves out each key that begins with a dot.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import attrs

from ._forms import EXTRA_PREFIX
from ._refusal import Refusal

# A function that is given a record, and returns the default for one of its fields.
DefaultMaker = Callable[[Any], Any]


@attrs.frozen
class RecordField:
    """A field of a dataclass or of an attrs class."""

    name: str
    make_default: DefaultMaker | None
    parameter: str | None  # The field's name in ``__init__``. A late field has None.
    is_compared: bool  # Whether the field counts for the record's ``==``.


def declared_fields(kind: Any) -> list[RecordField]:
    """The fields of a dataclass or of an attrs class."""
    if attrs.has(kind):
        return [_attrs_field(field) for field in attrs.fields(kind)]
    return [_dataclass_field(field) for field in dataclasses.fields(kind)]


def _dataclass_field(field: Any) -> RecordField:
    parameter = field.name if field.init else None
    return RecordField(field.name, _dataclass_default(field), parameter, field.compare)


def _dataclass_default(field: Any) -> DefaultMaker | None:
    default = field.default
    if hasattr(default, "get_default"):  # This is ``pydantic.Field(...)`` in a pydantic dataclass.
        if default.is_required():
            return None
        return lambda record: default.get_default(call_default_factory=True)
    if field.default_factory is not dataclasses.MISSING:
        return lambda record: field.default_factory()
    if default is dataclasses.MISSING:
        return None
    return lambda record: default


def _attrs_field(field: Any) -> RecordField:
    parameter = field.alias if field.init else None
    return RecordField(field.name, _attrs_default(field), parameter, bool(field.eq))


def _attrs_default(field: Any) -> DefaultMaker | None:
    """As in ``__init__``, the default goes through the field's converter."""
    if field.default is attrs.NOTHING:
        return None

    def make_default(record: Any) -> Any:
        default = field.default
        if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
            default = default.factory(record) if default.takes_self else default.factory()
        return _apply_attrs_converter(field, default, record)

    return make_default


def _apply_attrs_converter(field: Any, item: Any, record: Any) -> Any:
    converter: Any = field.converter
    if converter is None:
        return item
    if not hasattr(converter, "takes_field"):  # It is a plain function, not an ``attrs.Converter``.
        return converter(item)
    arguments = [item]
    if converter.takes_self:
        arguments.append(record)
    if converter.takes_field:
        arguments.append(field)
    return converter.converter(*arguments)


def attribute_name(key: str) -> str:
    """The name of the attribute that a key of a record's body stands for."""
    if key.startswith(EXTRA_PREFIX):
        return key.removeprefix(EXTRA_PREFIX)
    return key[1:] if key.startswith((".", "+")) else key


def stored_fields(body: dict[str, Any], field_names: Collection[str]) -> dict[str, Any]:
    """The fields in a body, by name. An extra attribute counts if it has since become a field."""
    fields = {}
    for key, item in body.items():
        name = attribute_name(key)
        if name in field_names or not key.startswith(EXTRA_PREFIX):
            fields[name] = item
    return fields


def check_fit(kind: type, unknown: Collection[str], lacking: Collection[str]) -> None:
    """Refuse a body with fields that the class does not know, or that lacks required ones."""
    if unknown:
        problem = f"has extra fields, which {kind.__name__} lacks: {', '.join(unknown)}"
    elif lacking:
        problem = f"lacks fields that {kind.__name__} requires: {', '.join(lacking)}"
    else:
        return
    raise Refusal(f"{problem}. Give a new field a default, and keep old fields")
