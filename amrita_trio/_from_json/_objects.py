"""Converting what a program has sent, which may have Python objects among its plain data.

An object that is of the wanted class is taken as it is. A collection has each of its items checked.
All else is read as ``convert`` reads it.
"""

from __future__ import annotations

import collections
import collections.abc as abc
import typing
from typing import Any

from .._values._hints import is_typed_dict, options
from ._convert import (
    Conversion,
    ReadingRules,
    allows_anything,
    is_collection,
    members_of,
    type_allowed_by,
)
from ._fields import fields_of
from ._misfit import TOO_DEEP, Misfit, Path
from ._pydantic import is_pydantic, validate
from ._scalars import scalar_format_for

_JSON_TYPES = (type(None), bool, int, float, str, list, dict)


def convert_objects(value: Any, hint: Any, rules: ReadingRules) -> Any:
    """What the value is or stands for, as one of that type. Raises ``Misfit`` if it is not."""
    try:
        return _ObjectConversion(rules).read(value, hint, ())
    except RecursionError:
        raise Misfit.at((), TOO_DEEP) from None


class _ObjectConversion(Conversion):
    def read(self, data: Any, hint: Any, path: Path) -> Any:
        if type(data) not in _JSON_TYPES:
            for member in members_of(hint, self._rules):
                if self._is_ready(data, member):
                    return data
        return super().read(data, hint, path)

    def _is_ready(self, value: Any, member: Any) -> bool:
        """Whether the object is what a member of a union asks for, with no items left to check."""
        if typing.get_origin(member) is typing.Literal:
            return any(_is_same(value, choice) for choice in typing.get_args(member))
        kind = options(member)[0].kind
        if kind is object or is_typed_dict(kind) or not isinstance(value, kind):
            return False
        return not _has_items(member) or self._rules.reader_for(member) is not None

    def _read_single(self, data: Any, hint: Any, path: Path) -> Any:
        if self._rules.reader_for(hint) is not None:
            return super()._read_single(data, hint, path)
        if allows_anything(hint) and type_allowed_by(hint) is None:
            return data  # ``convert`` would take a Decimal for a written number, and make a float.
        kind = options(hint)[0].kind
        if is_pydantic(kind) and not _is_json(data):
            return validate(data, hint, path, is_json=False)
        if _has_items(hint) and isinstance(data, kind):
            data = _as_list_or_dict(data)
        return super()._read_single(data, hint, path)


def _is_same(value: Any, choice: Any) -> bool:
    return type(value) is type(choice) and bool(value == choice)


def _has_items(hint: Any) -> bool:
    """Whether ``convert`` reads this type item by item. Text and named tuples are not read so."""
    option = options(hint)[0]
    if is_pydantic(option.kind) or fields_of(option) is not None:
        return False
    return scalar_format_for(option.kind) is None and is_collection(option.kind)


def _as_list_or_dict(value: Any) -> Any:
    if isinstance(value, abc.Mapping):
        return dict(value)
    # Text is a sequence too, and an iterator would be used up. Both are left to be refused.
    if isinstance(value, list | tuple | abc.Set | collections.deque | collections.UserList):
        return list(value)
    return value


def _is_json(value: Any) -> bool:
    if type(value) is list:
        return all(map(_is_json, value))
    if type(value) is dict:
        return all(type(key) is str and _is_json(item) for key, item in value.items())
    return type(value) in _JSON_TYPES
