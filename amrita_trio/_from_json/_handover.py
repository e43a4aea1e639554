"""Readying data for a reader that is not ours: pydantic, or a converter's hook.

Such a reader has its own rules for what it accepts. But it knows numbers only as floats, and it
drops repeated items and keys. So the data is first walked beside its annotations, to write a number
as text where a Decimal is wanted, and to refuse what the reader would lose.
"""

from __future__ import annotations

import collections.abc
import contextlib
import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

from .._values._hints import Option
from .._values._stand_ins import value_options
from ._fields import (
    Field,
    fields_of,
    has_early_validator,
    is_named_tuple,
    item_hints,
    key_and_value_hints,
)
from ._misfit import Misfit, Path
from ._scalars import MAX_EXPONENT, SCALARS, Inexact, exact_float, refuse_nanoseconds

REPEATED_ITEM = "this repeats an earlier item, and a set holds each only once; remove it"
REPEATED_KEY = "this key means the same as an earlier one; keep one"
_SHOWN_SECRET = "**********"

# It is given a scalar and the types that are allowed at its place, and may raise ``Misfit``.
Check = Callable[[Any, set[type], Path], None]


def hand_over(data: Any, hints: list[Any], path: Path, check: Check | None = None) -> Any:
    """Ordinary JSON data, with floats. ``hints`` are all that this place may be annotated as.

    ``check`` is not applied where the user's own code sees the data first, as that code may know
    forms of its own.
    """
    found = _options(hints)
    if any(map(has_early_validator, hints)):
        check = None
    if isinstance(data, dict):
        return _hand_over_object(data, found, path, check)
    if isinstance(data, list):
        return _hand_over_items(data, found, path, check)
    kinds = {option.kind for option in found}
    if check is not None:
        check(data, kinds, path)
    try:
        return _hand_over_scalar(data, kinds, path)
    except Inexact as error:
        raise Misfit.at(path, str(error)) from error


def as_plain(data: Any, path: Path) -> Any:
    """Ordinary JSON data, for a place that has no annotation."""
    return hand_over(data, [], path)


def _options(hints: list[Any]) -> list[Option]:
    found: list[Option] = []
    for hint in hints:
        for option in value_options(hint):
            if getattr(option.kind, "__pydantic_root_model__", False):
                found += _options([field.hint for field in fields_of(option) or ()])
            elif option.kind is not type(None) and option not in found:
                found.append(option)
    return found


def _hand_over_scalar(data: Any, kinds: set[type], path: Path) -> Any:
    if isinstance(data, str):
        _check_text(data, kinds, path)
    elif isinstance(data, Decimal | float):
        # Where text or a float is allowed too, text would choose another member of the union.
        if kinds & {Decimal, Fraction} and not kinds & {str, float, object}:
            return str(data)
        if kinds == {int} and isinstance(data, Decimal) and _is_large_whole_number(data):
            return int(data)
        if kinds == {dt.timedelta}:
            SCALARS[dt.timedelta].read(dt.timedelta, data, path)
        return exact_float(data)
    elif type(data) is int and kinds == {float}:
        exact_float(data)
    return data


def _is_large_whole_number(number: Decimal) -> bool:
    """A float holds every whole number of up to 15 digits."""
    return 15 <= number.adjusted() <= MAX_EXPONENT and number == number.to_integral_value()


def _check_text(text: str, kinds: set[type], path: Path) -> None:
    if text == _SHOWN_SECRET and any(hasattr(kind, "get_secret_value") for kind in kinds):
        raise Misfit.at(path, "these stars only hide a secret; write the secret itself")
    if kinds == {float} and re.fullmatch(r"[-+]?\d+(\.\d+)?([eE][-+]?\d{1,9})?", text):
        exact_float(text)
    if kinds and kinds <= {dt.datetime, dt.time, dt.date}:
        refuse_nanoseconds(text)


def _meaning(data: Any, hints: list[Any]) -> Any:
    """A hashable value that is equal for two spellings of one thing, such as 1 and "01"."""
    kinds = [option.kind for option in _options(hints)]
    if len(kinds) == 1 and kinds[0] in SCALARS:
        with contextlib.suppress(Misfit, TypeError):
            value = SCALARS[kinds[0]].read(kinds[0], data, ())
            hash(value)
            return value
    return ("as written", repr(data))


def _hand_over_items(
    data: list[Any], found: list[Option], path: Path, check: Check | None
) -> list[Any]:
    rows = [_hints_by_position(option, len(data)) for option in found]
    items = []
    for index, item in enumerate(data):
        hints = [row[index] for row in rows if index < len(row)]
        items.append(hand_over(item, hints, (*path, index), check))
    if found and all(issubclass(option.kind, collections.abc.Set) for option in found):
        seen = set()
        for index, item in enumerate(items):
            meaning = _meaning(item, [row[index] for row in rows])
            if meaning in seen:
                raise Misfit.at((*path, index), REPEATED_ITEM)
            seen.add(meaning)
    return items


def _hints_by_position(option: Option, length: int) -> list[Any]:
    if is_named_tuple(option.kind):
        return [field.hint for field in fields_of(option) or ()]
    return item_hints(option, length)


def _hand_over_object(
    data: dict[str, Any], found: list[Option], path: Path, check: Check | None
) -> dict[str, Any]:
    fields: list[Field] = []
    key_hints = []
    value_hints = []
    for option in found:
        own_fields = fields_of(option)
        if own_fields is None:
            key_hint, value_hint = key_and_value_hints(option)
            key_hints.append(key_hint)
            value_hints.append(value_hint)
        else:
            fields += own_fields
    ready = {}
    seen = set()
    for key, item in data.items():
        meaning = _meaning(key, key_hints)
        if meaning in seen:
            raise Misfit.at((*path, key), REPEATED_KEY)
        seen.add(meaning)
        meant = [field for field in fields if key in field.keys]
        hints = [*value_hints, *(field.hint for field in meant)]
        item_check = check
        if any(field.has_converter for field in meant):
            item_check = None
        ready[_key_for_reader(key, meant, data)] = hand_over(item, hints, (*path, key), item_check)
    return ready


def _key_for_reader(key: str, meant: list[Field], data: dict[str, Any]) -> str:
    """The plain view has a field's name, which pydantic would ignore if the field has an alias."""
    usual_keys = {field.keys[0] for field in meant}
    if len(usual_keys) != 1 or any(key != field.name for field in meant):
        return key
    [usual] = usual_keys
    if usual in data:
        return key
    return usual
