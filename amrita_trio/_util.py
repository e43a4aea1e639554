"""Small helpers that every layer uses: argument checks, error messages, iteration."""

from __future__ import annotations

import difflib
import functools
import sys
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Generator, Iterable
from datetime import timedelta
from typing import Any, TypeVar, cast

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# How long a busy driver goes on before it yields to Trio, in seconds.
TIME_SLICE = 0.001
_END = object()


def name_of(func: object) -> str:
    while isinstance(func, functools.partial):
        func = func.func
    return str(getattr(func, "__name__", type(func).__name__))


def did_you_mean(name: str, known: Iterable[str], otherwise: str) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"did you mean {close[0]!r}?" if close else otherwise


def in_seconds(duration: T | timedelta) -> T | float:
    """Anything but a timedelta is left as it is, to be checked."""
    return duration.total_seconds() if isinstance(duration, timedelta) else duration


def check_seconds(what: str, seconds: float) -> float:
    if type(seconds) is not float and (
        type(seconds) is bool or not isinstance(seconds, int | float)
    ):
        raise TypeError(f"{what} must be a number of seconds, not {seconds!r}")
    if not seconds >= 0:  # Also refuses NaN.
        raise ValueError(f"{what} must be zero or more seconds, not {seconds!r}")
    return seconds


def check_count(what: str, count: int, least: int = 1) -> int:
    if type(count) is not int and (type(count) is bool or not isinstance(count, int)):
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


def check_iterable(what: str, items: object) -> Iterable[Any] | AsyncIterable[Any]:
    if not isinstance(items, Iterable | AsyncIterable):
        raise TypeError(f"{what} must be an iterable or async iterable, not {items!r}")
    return items


async def iterate(items: Iterable[Any] | AsyncIterable[Any]) -> AsyncGenerator[Any, None]:
    """Iterate over either kind. Closing this closes the generator behind ``items``, if any."""
    source: Any = aiter(items) if isinstance(items, AsyncIterable) else iter(items)
    try:
        if hasattr(source, "__anext__"):
            while (item := await anext(source, _END)) is not _END:
                yield item
        else:
            while (item := next(source, _END)) is not _END:
                yield item
    finally:
        if isinstance(source, AsyncGenerator):
            await source.aclose()
        elif isinstance(source, Generator):
            source.close()


def also_named(**names: str) -> Callable[[F], F]:
    """Accept AmritaSense's keywords too: ``theirs="ours"``."""

    def decorate(func: F) -> F:
        @functools.wraps(func)
        def renaming(*args: Any, **kwargs: Any) -> Any:
            for theirs in names.keys() & kwargs.keys():
                if names[theirs] in kwargs:
                    raise TypeError(f"{theirs}= is another name for {names[theirs]}=; give one")
                kwargs[names[theirs]] = kwargs.pop(theirs)
            return func(*args, **kwargs)

        return cast("F", renaming)

    return decorate


def caller_level() -> int:
    """The ``stacklevel`` with which a warning blames the nearest code outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and str(frame.f_globals.get("__package__")).partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    return level


def written(name: str, *args: object, **kwargs: object) -> str:
    """A call as its author wrote it. Give None for a keyword that has its default."""
    given = (f"{key}={shown(value)}" for key, value in kwargs.items() if value is not None)
    return f"{name}({', '.join([*map(shown, args), *given])})"


def shown(value: object) -> str:
    """Functions, classes and nodes go by their names."""
    if isinstance(value, tuple):
        return shown(value[0]) if len(value) == 1 else f"({', '.join(map(shown, value))})"
    name = getattr(value, "_written_as", getattr(value, "__name__", None))
    return name if isinstance(name, str) and name.isprintable() else repr(value)


def check_text(what: str, text: str) -> str:
    """Gives a plain ``str``, also for a member of a ``str`` enum."""
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {text!r}")
    if not text:
        raise ValueError(f"{what} must not be empty")
    return str.__str__(text)
