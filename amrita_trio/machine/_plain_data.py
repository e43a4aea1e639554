"""Deciding what JSON can hold, and storing exceptions without pickle or imports."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

_MAX_DEPTH = 100


def is_plain(value: object) -> bool:
    """Whether ``value`` comes back from JSON as it went in."""
    todo: list[tuple[Any, int]] = [(value, 0)]
    while todo:
        item, depth = todo.pop()
        kind = type(item)
        if kind is list or (kind is dict and all(type(key) is str for key in item)):
            if depth > _MAX_DEPTH:
                return False
            todo += [(part, depth + 1) for part in (item.values() if kind is dict else item)]
        elif not (
            item is None or kind in (bool, int, str) or (kind is float and math.isfinite(item))
        ):
            return False
    return True


def _name(kind: type) -> list[str]:
    return [kind.__module__, kind.__qualname__]


def save_error(error: BaseException) -> dict[str, Any]:
    """Its class and bases by name, its text, and those arguments and attributes that are plain."""
    saved: dict[str, Any] = {
        "classes": [_name(kind) for kind in type(error).__mro__ if issubclass(kind, BaseException)],
        "text": _text(error),
        "attributes": {name: value for name, value in vars(error).items() if is_plain(value)},
    }
    if isinstance(error, BaseExceptionGroup):
        saved["args"] = [error.message]
        saved["members"] = [save_error(member) for member in error.exceptions]
    else:
        saved["args"] = [arg if is_plain(arg) else repr(arg) for arg in error.args]
    return saved


def load_error(saved: Mapping[str, Any], preferred: Iterable[type[BaseException]]) -> BaseException:
    """Rebuild an error from classes that are already loaded, without running their ``__init__``.

    If its own class is not loaded, or would word it differently, a stand-in of the same name takes
    its place. That derives from every base that is loaded, so the same CATCH still matches.
    """
    loaded = [*preferred, BaseException]
    for kind in loaded:
        loaded += kind.__subclasses__()
    by_name = {tuple(_name(kind)): kind for kind in reversed(loaded)}
    names = [tuple(name) for name in saved["classes"]]
    kinds = [by_name[name] for name in names if name in by_name]
    if names[0] in by_name:
        with suppress(Exception):
            error = _instance(kinds[0], saved, preferred)
            if _text(error) == saved["text"]:
                return error
    text = str(saved["text"])
    module, qualname = names[0]
    namespace = {"__module__": module, "__qualname__": qualname, "__str__": lambda self: text}
    bases = [
        k for k in kinds if not any(other is not k and issubclass(other, k) for other in kinds)
    ]
    return _instance(type(qualname.rpartition(".")[2], tuple(bases), namespace), saved, preferred)


def _instance(
    kind: type[BaseException], saved: Mapping[str, Any], preferred: Iterable[type[BaseException]]
) -> BaseException:
    args = list(saved["args"])
    if "members" in saved:
        args.append([load_error(member, preferred) for member in saved["members"]])
    builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = builtin.__new__(kind, *args)
    with suppress(TypeError):  # UnicodeError and its kin insist on arguments that were not plain.
        builtin.__init__(error, *args)
    vars(error).update(saved["attributes"])
    return error


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return type(error).__name__
