"""Reading JSON text without the losses that the ``json`` module allows by default."""

from __future__ import annotations

import collections
import decimal
import json
from typing import Any, NoReturn

import attrs

from ._misfit import Misfit, Path
from ._scalars import decimal_from_text


@attrs.frozen
class _RepeatedKey:
    """Stands for an object that has this key twice, until the object's path is known."""

    key: str


def parse(source: str | bytes) -> Any:
    """The data in a JSON text, with a ``Decimal`` for each number that has a point or an exponent.

    Raises ``Misfit`` for a repeated key, and another ``ValueError`` for what is not JSON.
    Given bytes, ``json`` finds the encoding itself, and skips a byte order mark.
    """
    data = json.loads(
        source,
        parse_float=_fractional_number,
        parse_int=_whole_number,
        parse_constant=_refuse_constant,
        object_pairs_hook=_object,
    )
    _refuse_repeated_keys(data, ())
    return data


def _fractional_number(text: str) -> decimal.Decimal:
    try:
        return decimal_from_text(text)
    except decimal.InvalidOperation:
        raise ValueError("it has a number whose exponent is too large") from None


def _whole_number(text: str) -> int:
    try:
        return int(text)
    except ValueError:  # Python limits the digits that ``int`` reads from text.
        return int(decimal_from_text(text))


def _refuse_constant(name: str) -> NoReturn:
    advice = f'write null for no value, or "{name}" in quotes for a float or Decimal field'
    raise ValueError(f"JSON has no {name}; {advice}")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | _RepeatedKey:
    found = dict(pairs)
    if len(found) == len(pairs):
        return found
    counts = collections.Counter(key for key, _ in pairs)
    return _RepeatedKey(max(counts, key=counts.__getitem__))


def _refuse_repeated_keys(data: Any, path: Path) -> None:
    if isinstance(data, _RepeatedKey):
        raise Misfit.at((*path, data.key), "this key is given more than once; keep one")
    if isinstance(data, dict):
        for key, item in data.items():
            _refuse_repeated_keys(item, (*path, key))
    elif isinstance(data, list):
        for index, item in enumerate(data):
            _refuse_repeated_keys(item, (*path, index))
