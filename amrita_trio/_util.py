"""Small helpers for error messages and argument checks."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Iterable
from typing import NoReturn


def name_of(func: object) -> str:
    while isinstance(func, functools.partial):
        func = func.func
    return str(getattr(func, "__name__", type(func).__name__))


def did_you_mean(name: str, known: Iterable[str], otherwise: str) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"did you mean {close[0]!r}?" if close else otherwise


def check_seconds(what: str, seconds: float) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, int | float):
        raise TypeError(f"{what} must be a number of seconds, not {seconds!r}")
    if not seconds >= 0:  # Also refuses NaN.
        raise ValueError(f"{what} must be zero or more seconds, not {seconds!r}")
    return seconds


def check_count(what: str, count: int, least: int = 1) -> int:
    if isinstance(count, bool) or not isinstance(count, int):
        raise TypeError(f"{what} must be a whole number, not {count!r}")
    if count < least:
        raise ValueError(f"{what} must be at least {least}, not {count}")
    return count


def check_error_types(what: str, types: object) -> tuple[type[BaseException], ...]:
    listed = tuple(types) if isinstance(types, tuple | list) else (types,)
    for item in listed:
        if not (isinstance(item, type) and issubclass(item, BaseException)):
            raise TypeError(f"{what} takes an exception class or a tuple of them, not {item!r}")
    return listed


def reraise(error: BaseException) -> NoReturn:
    """Raise a stored error without making whatever is being handled now its context."""
    context = error.__context__
    try:
        raise error
    finally:
        error.__context__ = context
        del error, context
