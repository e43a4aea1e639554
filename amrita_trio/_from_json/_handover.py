"""Getting data ready for a reader that is not ours: pydantic, or a converter's hook.

Such a reader has its own rules for what it accepts. But it knows numbers only as floats, and it
drops repeated items and keys. So the data is first walked beside its annotations, to write a number
as text where a Decimal is wanted, and to refuse what the reader would lose.

It is the reader that chooses among the members of a union. So this walk keeps all the annotations
that a place may have, and acts only where they agree.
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
from .._values._internals import pydantic_classes
from .._values._plain import HIDDEN_SECRET
from .._values._stand_ins import value_options
from ._fields import (
    InputField,
    fields_of,
    has_early_validator,
    is_named_tuple,
    item_hints,
    key_and_value_hints,
)
from ._misfit import REPEATED_ITEM, REPEATED_KEY, Misfit, Path
from ._scalars import MAX_EXPONENT, SCALAR_FORMATS, Inexact, exact_float, refuse_nanoseconds

# A function that is given a scalar, the classes that are allowed at its place, and its path. It
# raises ``Misfit`` if the reader would take the scalar for something that was not meant.
ScalarCheck = Callable[[Any, set[type], Path], None]

_NUMBER_IN_TEXT = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d{1,9})?")
_EXACT_FLOAT_DIGITS = 15  # A float holds every whole number that has no more digits than this.


def hand_over(data: Any, hints: list[Any], path: Path, check: ScalarCheck | None = None) -> Any:
    """Return the data as ordinary JSON data, with floats. Raises ``Misfit`` for a certain loss.

    ``hints`` are all the annotations that this place may have. ``check`` is not applied where the
    user's own code sees the data first, as that code may know formats of its own.
    """
    allowed = _allowed_options(hints)
    if any(map(has_early_validator, hints)):
        check = None
    if isinstance(data, dict):
        return _hand_over_object(data, allowed, path, check)
    if isinstance(data, list):
        return _hand_over_items(data, allowed, path, check)
    kinds = {option.kind for option in allowed}
    if check is not None:
        check(data, kinds, path)
    try:
        return _hand_over_scalar(data, kinds, path)
    except Inexact as error:
        raise Misfit.at(path, str(error)) from error


def as_plain(data: Any, path: Path) -> Any:
    """Return the data as ordinary JSON data, for a place that has no annotation."""
    return hand_over(data, [], path)


def _allowed_options(hints: list[Any]) -> list[Option]:
    """All that the annotations allow, apart from None. A root model stands for its one field."""
    allowed: list[Option] = []
    for hint in hints:
        for option in value_options(hint):
            if pydantic_classes.is_root_model(option.kind):
                allowed += _allowed_options(_hints_of_fields(option))
            elif option.kind is not type(None) and option not in allowed:
                allowed.append(option)
    return allowed


def _hints_of_fields(record: Option) -> list[Any]:
    return [field.hint for field in fields_of(record) or ()]


def _hand_over_scalar(data: Any, kinds: set[type], path: Path) -> Any:
    if isinstance(data, Decimal | float):
        return _hand_over_fractional_number(data, kinds, path)
    if isinstance(data, str):
        _check_text(data, kinds, path)
    elif type(data) is int and kinds == {float}:
        exact_float(data)  # This raises if a float cannot hold the number.
    return data


def _hand_over_fractional_number(number: Decimal | float, kinds: set[type], path: Path) -> Any:
    # Where text or a float is allowed too, text would choose another member of the union.
    if kinds & {Decimal, Fraction} and not kinds & {str, float, object}:
        return str(number)
    if kinds == {int} and isinstance(number, Decimal) and _is_large_whole_number(number):
        return int(number)
    if kinds == {dt.timedelta}:
        # This raises if the number has a part of a microsecond, which the reader would round off.
        SCALAR_FORMATS[dt.timedelta].read(dt.timedelta, number, path)
    return exact_float(number)


def _is_large_whole_number(number: Decimal) -> bool:
    is_large = _EXACT_FLOAT_DIGITS <= number.adjusted() <= MAX_EXPONENT
    return is_large and number == number.to_integral_value()


def _check_text(text: str, kinds: set[type], path: Path) -> None:
    """Raise if the reader would lose some of a text, or take a hidden secret for a real one."""
    if text == HIDDEN_SECRET and any(hasattr(kind, "get_secret_value") for kind in kinds):
        raise Misfit.at(path, "these stars only hide a secret; write the secret itself")
    if kinds == {float} and _NUMBER_IN_TEXT.fullmatch(text):
        exact_float(text)
    if kinds and kinds <= {dt.datetime, dt.time, dt.date}:
        refuse_nanoseconds(text)


def _meaning(data: Any, hints: list[Any]) -> Any:
    """A hashable value that is equal for two spellings of one thing, such as 1 and "01"."""
    kinds = [option.kind for option in _allowed_options(hints)]
    if len(kinds) == 1 and kinds[0] in SCALAR_FORMATS:
        [kind] = kinds
        with contextlib.suppress(Misfit, TypeError):
            value = SCALAR_FORMATS[kind].read(kind, data, ())
            hash(value)  # This raises TypeError for a bytearray.
            return value
    return ("as written", repr(data))


def _hand_over_items(
    data: list[Any], allowed: list[Option], path: Path, check: ScalarCheck | None
) -> list[Any]:
    # For each allowed collection, this has the annotation of each item.
    hint_lists = [_hints_by_position(option, len(data)) for option in allowed]
    items = []
    for index, item in enumerate(data):
        item_may_be = [hints[index] for hints in hint_lists if index < len(hints)]
        items.append(hand_over(item, item_may_be, (*path, index), check))

    if allowed and all(issubclass(option.kind, collections.abc.Set) for option in allowed):
        seen = set()
        for index, item in enumerate(items):
            meaning = _meaning(item, [hints[index] for hints in hint_lists])
            if meaning in seen:
                raise Misfit.at((*path, index), REPEATED_ITEM)
            seen.add(meaning)
    return items


def _hints_by_position(option: Option, length: int) -> list[Any]:
    if is_named_tuple(option.kind):
        return _hints_of_fields(option)
    return item_hints(option, length)


def _hand_over_object(
    data: dict[str, Any], allowed: list[Option], path: Path, check: ScalarCheck | None
) -> dict[str, Any]:
    # The object may become any of the allowed records, or any of the allowed mappings.
    fields: list[InputField] = []
    key_hints = []
    value_hints = []
    for option in allowed:
        record_fields = fields_of(option)
        if record_fields is None:
            key_hint, value_hint = key_and_value_hints(option)
            key_hints.append(key_hint)
            value_hints.append(value_hint)
        else:
            fields += record_fields

    ready = {}
    seen = set()
    for key, item in data.items():
        item_path = (*path, key)
        meaning = _meaning(key, key_hints)
        if meaning in seen:
            raise Misfit.at(item_path, REPEATED_KEY)
        seen.add(meaning)

        matching_fields = [field for field in fields if key in field.keys]
        hints = value_hints + [field.hint for field in matching_fields]
        has_converter = any(field.has_converter for field in matching_fields)
        ready_item = hand_over(item, hints, item_path, None if has_converter else check)
        ready[_key_for_reader(key, matching_fields, data)] = ready_item
    return ready


def _key_for_reader(key: str, matching_fields: list[InputField], data: dict[str, Any]) -> str:
    """The alias in place of a field's name, where it is clear which alias that is.

    The plain view shows a field's name, which pydantic would ignore if the field has an alias.
    """
    usual_keys = {field.usual_key for field in matching_fields}
    if len(usual_keys) != 1 or any(key != field.name for field in matching_fields):
        return key
    [usual_key] = usual_keys
    if usual_key in data:
        return key
    return usual_key
