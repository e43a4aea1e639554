"""Small helpers that every layer uses: argument checks, wording for messages, and iteration.

Each ``check_`` function takes ``what``, which names the argument in the error message, and returns
the value that it has checked.
"""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Generator, Iterable
from datetime import timedelta
from types import FrameType
from typing import Any, TypeVar, cast

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_END = object()


# Arguments


def in_seconds(duration: T | timedelta) -> T | float:
    """Convert a timedelta. Anything else is returned as it is, for ``check_seconds`` to judge."""
    return duration.total_seconds() if isinstance(duration, timedelta) else duration


def check_seconds(what: str, seconds: float) -> float:
    if type(seconds) is bool or not isinstance(seconds, (float, int)):
        raise TypeError(f"{what} must be a number of seconds, not {seconds!r}")
    if not seconds >= 0:  # Unlike `seconds < 0`, this also refuses NaN.
        raise ValueError(f"{what} must be zero or more seconds, not {seconds!r}")
    return seconds


def check_count(what: str, count: int, least: int = 1) -> int:
    if type(count) is bool or not isinstance(count, int):
        raise TypeError(f"{what} must be a whole number, not {count!r}")
    if count < least:
        raise ValueError(f"{what} must be at least {least}, not {count}")
    return count


def check_text(what: str, text: str) -> str:
    """Returns a plain ``str``, also for a member of a ``str`` enum."""
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {text!r}")
    if not text:
        raise ValueError(f"{what} must not be empty")
    return str.__str__(text)


def check_error_types(what: str, types: object) -> tuple[type[BaseException], ...]:
    """Accepts one exception class, or a tuple or list of them. Always returns a tuple."""
    listed = tuple(types) if isinstance(types, tuple | list) else (types,)
    for item in listed:
        if not (isinstance(item, type) and issubclass(item, BaseException)):
            raise TypeError(f"{what} takes an exception class or a tuple of them, not {item!r}")
    return listed


def check_iterable(what: str, items: object) -> Iterable[Any] | AsyncIterable[Any]:
    if not isinstance(items, Iterable | AsyncIterable):
        raise TypeError(f"{what} must be an iterable or async iterable, not {items!r}")
    return items


def also_named(**names: str) -> Callable[[F], F]:
    """Let a function accept AmritaSense's keywords too. Give each as ``theirs="ours"``."""

    def decorate(func: F) -> F:
        @functools.wraps(func)
        def renaming(*args: Any, **kwargs: Any) -> Any:
            for theirs in names.keys() & kwargs.keys():
                ours = names[theirs]
                if ours in kwargs:
                    raise TypeError(f"{theirs}= is another name for {ours}=; give one")
                kwargs[ours] = kwargs.pop(theirs)
            return func(*args, **kwargs)

        return cast("F", renaming)

    return decorate


# Messages


def name_of(func: object) -> str:
    """The name of a function, also behind ``partial``, or else the name of the object's class."""
    while isinstance(func, functools.partial):
        func = func.func
    return str(getattr(func, "__name__", type(func).__name__))


def did_you_mean(name: str, known: Iterable[str], otherwise: str) -> str:
    """Suggest the known name that is closest to ``name``. If none is close, say ``otherwise``."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"did you mean {close[0]!r}?" if close else otherwise


def counted(count: int, noun: str, plural_ending: str = "s") -> str:
    """The count with its noun, as in "1 step" and "2,000 steps"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}{plural_ending}"


def written(name: str, *args: object, **kwargs: object) -> str:
    """A call as its author wrote it. Give None for a keyword that has its default."""
    arguments = [shown(value) for value in args]
    for keyword, value in kwargs.items():
        if value is not None:
            arguments.append(f"{keyword}={shown(value)}")
    return f"{name}({', '.join(arguments)})"


def shown(value: object) -> str:
    """An argument as its author wrote it. Functions, classes and nodes go by their names."""
    if isinstance(value, tuple):
        if len(value) == 1:
            return shown(value[0])
        return f"({', '.join(map(shown, value))})"
    name = getattr(value, "_written_as", getattr(value, "__name__", None))
    if isinstance(name, str) and name.isprintable():
        return name
    return repr(value)


def caller_level() -> int:
    """The ``stacklevel`` with which a warning blames the nearest code outside this package.

    The depth of our own calls varies, so this counts frames. ``warnings.warn`` can do that itself
    only from Python 3.12, with ``skip_file_prefixes``. On a Python that gives out no frames, the
    warning blames our own code. ``test_internals_process.py`` tests both cases.
    """
    own_frame = inspect.currentframe()
    frame = None if own_frame is None else own_frame.f_back
    del own_frame  # A frame that holds itself is a reference cycle.
    level = 1
    while frame is not None and frame.f_back is not None and _is_ours(frame):
        frame = frame.f_back
        level += 1
    return level


def _is_ours(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__package__"))
    return package.partition(".")[0] == __package__


# Iteration


async def iterate(items: Iterable[Any] | AsyncIterable[Any]) -> AsyncGenerator[Any, None]:
    """Iterate over either kind. Closing this closes the generator behind ``items``, if any."""
    source: Any = aiter(items) if isinstance(items, AsyncIterable) else iter(items)
    is_async = hasattr(source, "__anext__")
    try:
        # A for loop would not do: it needs an __iter__ on the iterator, which some leave out.
        while True:
            item = await anext(source, _END) if is_async else next(source, _END)
            if item is _END:
                return
            yield item
    finally:
        if isinstance(source, AsyncGenerator):
            await source.aclose()
        elif isinstance(source, Generator):
            source.close()
