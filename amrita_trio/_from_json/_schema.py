"""Describing an annotation as a JSON Schema, for those who do not have the user's classes.

The schema is never stricter than ``convert``. Wherever the user's own code has a say, as in a
validator or a hook, it allows anything. So data that goes against the schema is certain not to fit,
and data that follows it may still be refused.

Beside the standard keywords there is "pythonType", which names one of ``PORTABLE_SCALARS``.
"""

from __future__ import annotations

import collections
import collections.abc as abc
import enum
import re
import typing
import zoneinfo
from decimal import Decimal
from typing import Any

from .._values._hints import Option, options
from ._convert import ReadingRules, is_collection, members_of, type_allowed_by
from ._fields import InputField, fields_of, is_named_tuple, item_hints, key_and_value_hints
from ._pydantic import is_pydantic, required_keys
from ._scalars import SCALAR_FORMATS, scalar_format_for

Schema = dict[str, Any]

# What JSON Schema calls the type of each kind of data.
TYPE_NAMES: dict[type, str] = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    Decimal: "number",
    str: "string",
    list: "array",
    dict: "object",
}
# The scalars that any process can read with the same outcome, and without harm. A time zone depends
# on the machine's files, a pattern may warn as it is compiled, and a range is not one JSON value.
PORTABLE_SCALARS = {
    kind.__name__: kind
    for kind in SCALAR_FORMATS
    if kind not in (zoneinfo.ZoneInfo, re.Pattern, range)
}

# A store keeps a copy with each open wait, so only so many places are described.
_MOST_PLACES = 200
_MOST_CHOICES = 300


def schema_of(hint: Any, rules: ReadingRules) -> Schema:
    return _Description(rules).of(hint)


class _Description:
    """One call of ``schema_of``. Its cases are those of ``Conversion``, in the same order."""

    def __init__(self, rules: ReadingRules) -> None:
        self._rules = rules
        self._places_left = _MOST_PLACES
        self._enclosing: list[Any] = []  # A type that is met again within itself is not described.

    def of(self, hint: Any) -> Schema:
        self._places_left -= 1
        if self._places_left < 0 or hint in self._enclosing:
            return {}
        members = members_of(hint, self._rules)
        self._enclosing.append(hint)
        schemas = [self._of_single(member) for member in members]
        self._enclosing.pop()
        if not schemas or {} in schemas:
            return {}
        if len(schemas) == 1:
            return schemas[0]
        return {"anyOf": schemas}

    def _of_single(self, hint: Any) -> Schema:
        if self._rules.reader_for(hint) is not None:
            return {}
        if typing.get_origin(hint) is typing.Literal:
            return _of_choices(typing.get_args(hint))
        allowed_type = type_allowed_by(hint)
        if allowed_type is not None:
            return self.of(allowed_type)

        [option] = options(hint)
        kind = option.kind
        if is_pydantic(kind):
            return _of_pydantic(kind)
        if issubclass(kind, enum.Enum):
            return _of_enum(kind)
        fields = fields_of(option)
        if fields is not None:
            return self._of_record(hint, self._rules.adjust(hint, fields))
        if scalar_format_for(kind) is not None:
            return _of_scalar(kind)
        if not is_collection(kind):
            return {}
        if issubclass(kind, abc.Mapping):
            _, value_hint = key_and_value_hints(option)
            return {"type": "object", "additionalProperties": self.of(value_hint)}
        return self._of_items(option)

    def _of_record(self, hint: Any, fields: list[InputField]) -> Schema:
        uses = collections.Counter(key for field in fields for key in set(field.keys))
        properties: dict[str, Schema] = {}
        required = []
        for field in fields:
            properties |= {key: {} for key in field.keys}
            # Among several spellings, or several fields of one key, no schema says which counts.
            has_one_key = len(set(field.keys)) == 1 and uses[field.usual_key] == 1
            if has_one_key and field.is_required:
                required.append(field.usual_key)
            if has_one_key and field.reader is None and not field.has_converter:
                properties[field.usual_key] = self.of(field.hint)

        schema: Schema = {"type": "object", "properties": properties, "required": required}
        if self._rules.forbids_all_unknown:
            schema["additionalProperties"] = False
        if is_named_tuple(options(hint)[0].kind):
            schema["type"] = ["object", "array"]
        return schema

    def _of_items(self, option: Option) -> Schema:
        fixed_hints = item_hints(option, length=0)
        if not fixed_hints:
            [item_hint] = item_hints(option, length=1)
            return {"type": "array", "items": self.of(item_hint)}
        return {
            "type": "array",
            "prefixItems": [self.of(item_hint) for item_hint in fixed_hints],
            "minItems": len(fixed_hints),
            "maxItems": len(fixed_hints),
        }


def _of_choices(choices: abc.Sequence[Any]) -> Schema:
    is_plain = all(type(choice) in (str, int, bool, type(None)) for choice in choices)
    if is_plain and len(choices) <= _MOST_CHOICES:
        return {"enum": list(choices)}
    return {}


def _of_enum(kind: Any) -> Schema:
    """An enum can be described only if nothing but its members' values leads to a member."""
    has_own_lookup = (
        kind._missing_.__func__ is not vars(enum.Enum)["_missing_"].__func__
        or type(kind).__call__ is not enum.EnumType.__call__
    )
    values = [member.value for member in dict.fromkeys(kind.__members__.values())]
    # The lookup goes by equality, so 1 would find a member whose value is True.
    if has_own_lookup or any(type(value) not in (str, int) for value in values):
        return {}
    if list(getattr(kind, "_value2member_map_", ())) != values:  # A member has further values.
        return {}
    return _of_choices(values)


def _of_pydantic(kind: type) -> Schema:
    keys = required_keys(kind)
    if keys is None:
        return {}
    return {"type": "object", "required": keys}


def _of_scalar(kind: type) -> Schema:
    scalar_format = scalar_format_for(kind)
    assert scalar_format is not None
    names = list(dict.fromkeys(TYPE_NAMES[accepted] for accepted in scalar_format.accepted))
    schema: Schema = {"type": names}
    if len(names) == 1:
        schema["type"] = names[0]
    if PORTABLE_SCALARS.get(kind.__name__) is kind:
        schema["pythonType"] = kind.__name__
    return schema
