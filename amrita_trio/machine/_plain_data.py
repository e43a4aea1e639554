"""Deciding what JSON can hold, and storing exceptions without pickle or imports.

A stored error has ``classes`` (module and name, its own first), ``text``, ``args`` and
``attributes``. A group has ``members``. If one of the classes is in the main module, ``main`` is
the name under which that module could be imported.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any, cast

from .._values._names import MAIN, could_be, main_name

_MAX_DEPTH = 100
_TOO_LARGE = 10**sys.int_info.default_max_str_digits  # Python will not read it back.
_LOST = "was not saved with the run, because JSON cannot hold"
_UNSET = object()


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
            item is None
            or kind in (bool, str)
            or (kind is int and abs(item) < _TOO_LARGE)
            or (kind is float and math.isfinite(item))
        ):
            return False
    return True


def save_error(error: BaseException) -> dict[str, Any]:
    """Its class and bases by name, its text, and those arguments and attributes that are plain.

    Each other attribute leaves a note. Only a subclass could make the ``AttributeError`` itself
    say why, and then ``exc_type is Declined`` would be false, in silence.
    """
    kinds = _lineage(type(error))
    found = {name: _read(field, error) for name, field in _fields(type(error)).items()}
    found = {name: value for name, value in found.items() if value is not _UNSET}
    found = {name: value for name, value in vars(error).items() if type(name) is str} | found
    attributes = {name: deepcopy(value) for name, value in found.items() if is_plain(value)}
    if isinstance(notes := attributes.get("__notes__", []), list):
        for name in [name for name in found if name not in attributes]:
            kind = type(found[name]).__name__
            if (note := f"attribute {name!r} {_LOST} this {kind}") not in notes:
                notes = attributes["__notes__"] = [*notes, note]
    saved: dict[str, Any] = {
        "classes": [[kind.__module__, kind.__qualname__] for kind in kinds],
        "text": _text(error),
        "attributes": attributes,
    }
    if any(kind.__module__ in MAIN for kind in kinds):
        saved["main"] = main_name()
    if isinstance(error, BaseExceptionGroup):
        saved["args"] = [error.message]
        saved["members"] = [save_error(member) for member in error.exceptions]
    else:
        saved["args"] = [deepcopy(arg) if is_plain(arg) else _text(arg, repr) for arg in error.args]
    return saved


def load_error(saved: Mapping[str, Any], preferred: Iterable[type[BaseException]]) -> BaseException:
    """Rebuild an error from classes that are already loaded, without running their ``__init__``.

    If its own class is not loaded, or would word it differently, a stand-in of the same name takes
    its place. That derives from every base that is loaded, so the same CATCH still matches.
    """
    found = _find_classes(saved, list(preferred))
    if found[0] is not None:
        with suppress(Exception):
            error = _instance(found[0], saved, preferred)
            if _text(error) == saved["text"]:
                return error
    # A stand-in that was saved again names its class twice.
    kinds = list(dict.fromkeys(kind for kind in found if kind is not None))
    bases = [
        k for k in kinds if not any(other is not k and issubclass(other, k) for other in kinds)
    ]
    return _instance(_stand_in(saved, tuple(bases)), saved, preferred)


def _find_classes(
    saved: Mapping[str, Any], preferred: list[type[BaseException]]
) -> list[type[BaseException] | None]:
    """The loaded class for each stored name. The main module also goes by its importable name."""
    loaded = [*preferred, BaseException]
    for kind in loaded:
        loaded += type.__subclasses__(kind)
    then, now = str(saved.get("main", "")), main_name()
    names = {qualname for _, qualname in saved["classes"]}

    def is_renamed(kind: type, module: str) -> bool:
        if any(base.__qualname__ not in names for base in _lineage(kind)):
            return False
        if kind.__module__ in MAIN:
            return module in MAIN or could_be(now, module)
        if module not in MAIN or then:
            return module in MAIN and could_be(then, kind.__module__)
        # Release 1.0.0 did not store the name. The graph's own word is the best that there is.
        package = kind.__module__.partition(".")[0]
        return kind in preferred and package not in sys.stdlib_module_names

    def find(module: str, qualname: str) -> type[BaseException] | None:
        named = [kind for kind in loaded if kind.__qualname__ == qualname]
        fitting = [kind for kind in named if kind.__module__ == module or is_renamed(kind, module)]
        return min(
            fitting,
            key=lambda kind: (kind not in preferred, kind.__module__ != module),
            default=None,
        )

    return [find(*name) for name in saved["classes"]]


def _stand_in(saved: Mapping[str, Any], bases: tuple[type, ...]) -> type[BaseException]:
    text = str(saved["text"])
    module, qualname = saved["classes"][0]

    def explain(self: BaseException, name: str) -> Any:
        for note in vars(self).get("__notes__", ()):
            if str(note).startswith(f"attribute {name!r} {_LOST}"):
                raise AttributeError(f"{qualname}: {note}; keep plain data in the error")
        return getattr(super(kind, self), "__getattr__", self.__getattribute__)(name)

    namespace = {
        "__module__": module,
        "__qualname__": qualname,
        "__str__": lambda self: text,
        "__getattr__": explain,
    }
    kind: Any = type(qualname.rpartition(".")[2], bases, namespace)
    return cast("type[BaseException]", kind)


def _instance(
    kind: type[BaseException], saved: Mapping[str, Any], preferred: Iterable[type[BaseException]]
) -> BaseException:
    args = deepcopy(list(saved["args"]))
    if "members" in saved:
        args.append([load_error(member, preferred) for member in saved["members"]])
    builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = builtin.__new__(kind, *args)
    with suppress(TypeError):  # UnicodeError and its kin insist on arguments that were not plain.
        builtin.__init__(error, *args)
    fields = _fields(kind)
    for name, value in deepcopy(dict(saved["attributes"])).items():
        if (field := fields.get(name)) is None:
            vars(error)[name] = value
        # A built-in's field that was never set also reads as None, but is worded differently.
        elif value is not None or _read(field, error) is not None:
            with suppress(AttributeError, TypeError):  # Some are read-only.
                field.__set__(error, value)
    return error


def _lineage(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if issubclass(base, BaseException)]


def _fields(kind: type) -> dict[str, Any]:
    """The attributes that are not in an instance's ``__dict__``: slots, and a built-in's fields."""
    members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        and member.__objclass__ not in (BaseException, BaseExceptionGroup)
        and not name.startswith("__")
    }


def _read(field: Any, error: BaseException) -> object:
    try:
        return field.__get__(error)
    except AttributeError:
        return _UNSET


def _text(value: object, word: Callable[[object], str] = str) -> str:
    try:
        return word(value)
    except Exception:
        return type(value).__name__
