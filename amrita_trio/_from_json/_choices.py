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
    for choice in choices:
        if is_same_json(data, _shown(choice)):
            return choice
    raise Misfit.at(path, f"expected {_one_of(choices)}")


def read_member(data: Any, kind: type[enum.Enum], path: Path) -> Any:
    members = list(dict.fromkeys(kind.__members__.values()))
    if issubclass(kind, enum.Flag):
        # A flag may drop unknown bits, and takes a negative number for a complement.
        if type(data) is int:
            with contextlib.suppress(ValueError):
                flags = kind(data)
                if isinstance(flags, kind) and flags.value == data:
                    return flags
        raise Misfit.at(path, f"expected {_one_of(members)}, or a sum of them")
    if type(data) in (str, int):
        # The enum's own lookup is quick, and its ``_missing_`` may know other spellings.
        with contextlib.suppress(Exception):
            return kind(data)
    if isinstance(data, Decimal):
        for member in members:
            if isinstance(member.value, Decimal | float) and as_decimal(member.value) == data:
                return member
    return read_choice(data, members, path)


def is_same_json(data: Any, value: Any) -> bool:
    """Whether the value is the data and nothing else. For ``==``, true would be the same as 1."""
    if type(value) is list:
        return (
            type(data) is list and len(data) == len(value) and all(map(is_same_json, data, value))
        )
    if type(value) is dict:
        if type(data) is not dict or data.keys() != value.keys():
            return False
        return all(is_same_json(data[key], value[key]) for key in data)
    if type(value) is float:
        return isinstance(data, float | Decimal) and as_decimal(data) == as_decimal(value)
    return (
        type(value) in (str, int, bool, type(None)) and type(data) is type(value) and data == value
    )


def _shown(choice: Any) -> Any:
    return plain(encode(choice, "a choice"))


def _one_of(choices: Sequence[Any]) -> str:
    texts = [json.dumps(_shown(choice), ensure_ascii=False) for choice in choices[:_CHOICES_SHOWN]]
    if len(choices) > _CHOICES_SHOWN:
        texts.append("...")
    return f"one of {', '.join(texts)}"
