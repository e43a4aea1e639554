"""Evaluating postponed annotations."""

from __future__ import annotations

import builtins
import functools
import inspect
import re
import sys
from collections import ChainMap
from contextlib import suppress
from typing import Any


class Unknown(type):
    """Stands for a name that an annotation uses and its module does not define at run time."""

    def __getattr__(cls, name: str) -> Unknown:
        if name.startswith("_"):
            raise AttributeError(name)
        return Unknown(name, (), {})

    def __getitem__(cls, parameters: object) -> Unknown:
        return cls


class Namespace(dict[str, Any]):
    """The names visible where a function was defined.

    Locals are copied at once, while the defining frame may still be on the stack, but only those
    that the annotations mention. Globals are looked up live, so a later try can find more.
    """

    def __init__(self, func: Any) -> None:
        func = _plain_function(func)
        self.globals: dict[str, Any] = getattr(func, "__globals__", {})
        self.missing: list[str] = []
        qualname = getattr(func, "__qualname__", "")
        if "." not in qualname or not hasattr(func, "__code__"):
            return
        scopes = []
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_globals is self.globals and qualname.startswith(
                f"{frame.f_code.co_qualname}."
            ):
                scopes.append(frame.f_locals)
            frame = frame.f_back
        for closure in filter(inspect.isfunction, (func, getattr(func, "__annotate__", None))):
            cells = zip(closure.__code__.co_freevars, closure.__closure__ or (), strict=True)
            for name, cell in cells:
                with suppress(ValueError):  # The cell is still empty.
                    scopes.insert(0, {name: cell.cell_contents})
        visible = ChainMap(*scopes)
        for name in re.findall(r"\w+", repr(_annotations_of(func))):
            if name in visible:
                self[name] = visible[name]

    def __missing__(self, name: str) -> Any:
        for scope in (self.globals, vars(builtins)):
            if name in scope:
                return scope[name]
        if name.startswith("__"):  # Debuggers probe a frame's locals for such names.
            raise KeyError(name)
        self.missing.append(name)
        return Unknown(name, (), {})

    def evaluate(self, annotation: Any) -> Any:
        for _ in range(2):  # A quoted annotation under postponed evaluation is quoted twice.
            if isinstance(annotation, str):
                try:
                    annotation = eval(annotation, self.globals, self)
                except (AttributeError, NameError, SyntaxError, TypeError):
                    self.missing.append(annotation)
                    return Unknown(annotation, (), {})
        return annotation


if sys.version_info >= (3, 14):  # pragma: no cover
    from annotationlib import Format, get_annotations

    def declared_signature(func: Any) -> inspect.Signature:
        """``inspect.signature``, with the annotations as text if they cannot be evaluated."""
        try:
            return inspect.signature(func)
        except (AttributeError, NameError, TypeError):
            return inspect.signature(func, annotation_format=Format.STRING)

    def _annotations_of(func: Any) -> Any:
        return get_annotations(func, format=Format.STRING)

else:
    declared_signature = inspect.signature
    _annotations_of = inspect.get_annotations


def _plain_function(func: Any) -> Any:
    """The function whose annotations ``inspect.signature(func)`` reports."""
    func = inspect.unwrap(func)
    if isinstance(func, functools.partial):
        return _plain_function(func.func)
    if inspect.ismethod(func):
        return _plain_function(func.__func__)
    if inspect.isroutine(func):
        return func
    return inspect.unwrap(func.__init__ if isinstance(func, type) else type(func).__call__)  # type: ignore[misc]


def unalias(annotation: Any) -> Any:
    """See through a ``type X = ...`` statement."""
    while type(annotation).__name__ == "TypeAliasType":
        try:
            annotation = annotation.__value__
        except NameError as error:  # It is evaluated only now, and may name what does not exist.
            return Unknown(error.name or annotation.__name__, (), {})
    return annotation
