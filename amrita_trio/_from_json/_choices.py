"""Enums and ``Literal``: a value is chosen by writing it as the plain view shows it."""

from __future__ import annotations

import contextlib
import enum
import json
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from .._values import encode, plain
from ._misfit import Misfit, Path
from ._scalars import as_decimal

_CHOICES_SHOWN = 20


def read_choice(data: Any, choices: Sequence[Any], path: Path) -> Any:
    """The first choice whose plain view is the data. Raises ``Misfit`` if there is none."""
    for choice in choices:
        if is_same_json(data, _plain_view(choice)):
            return choice
    raise Misfit.at(path, f"expected {_one_of(choices)}")


def read_member(data: Any, kind: type[enum.Enum], path: Path) -> Any:
    """The member of an enum whose value is the data. Raises ``Misfit`` if there is none."""
    # Iterating over a Flag would leave out its named combinations. ``fromkeys`` drops the aliases.
    members = list(dict.fromkeys(kind.__members__.values()))
    if issubclass(kind, enum.Flag):
        return _read_flags(data, kind, members, path)
    if type(data) in (str, int):
        # The enum's own lookup is quick, and its ``_missing_`` may know other spellings.
        with contextlib.suppress(Exception):
            return kind(data)
    if isinstance(data, Decimal):
        # The plain view shows a Decimal as text, but it may be written as a number too.
        for member in members:
            if isinstance(member.value, Decimal | float) and as_decimal(member.value) == data:
                return member
    return read_choice(data, members, path)


def _read_flags(data: Any, kind: type[enum.Flag], members: list[Any], path: Path) -> Any:
    if type(data) is int:
        with contextlib.suppress(ValueError):
            flags = kind(data)
            # A Flag may drop unknown bits or return a plain int for them, and it takes a negative
            # number for a complement. So the result has to be checked.
            if isinstance(flags, kind) and flags.value == data:
                return flags
    raise Misfit.at(path, f"expected {_one_of(members)}, or a sum of them")


def is_same_json(data: Any, value: Any) -> bool:
    """Whether the value is the data and nothing else. For ``==``, true would be the same as 1."""
    if type(value) is list:
        if type(data) is not list or len(data) != len(value):
            return False
        return all(map(is_same_json, data, value))
    if type(value) is dict:
        if type(data) is not dict or data.keys() != value.keys():
            return False
        return all(is_same_json(data[key], value[key]) for key in data)
    if type(value) is float:
        return isinstance(data, float | Decimal) and as_decimal(data) == as_decimal(value)
    if type(value) not in (str, int, bool, type(None)):
        return False
    return type(data) is type(value) and bool(data == value)


def _plain_view(choice: Any) -> Any:
    return plain(encode(choice, "a choice"))


def _one_of(choices: Sequence[Any]) -> str:
    views = map(_plain_view, choices[:_CHOICES_SHOWN])
    texts = [json.dumps(view, ensure_ascii=False) for view in views]
    if len(choices) > _CHOICES_SHOWN:
        texts.append("...")
    return f"one of {', '.join(texts)}"
