"""Evaluating postponed annotations, and testing values against annotations."""

from __future__ import annotations

import abc
import builtins
import functools
import inspect
import re
import types
import typing
from collections import ChainMap
from contextlib import suppress
from typing import Annotated, Any, ForwardRef, Literal, TypeVar, Union, get_args, get_origin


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
        for name, cell in zip(func.__code__.co_freevars, func.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is still empty.
                scopes.insert(0, {name: cell.cell_contents})
        visible = ChainMap(*scopes)
        for name in re.findall(r"\w+", repr(func.__annotations__)):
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
        annotation = annotation.__value__
    return annotation


def fits(value: object, annotation: Any) -> bool:
    """Whether ``value`` is of the annotated type. Generics are judged by their outer type."""
    if type(annotation) is type and not issubclass(annotation, dict):
        return isinstance(value, annotation)
    annotation = unalias(annotation)
    origin, args = get_origin(annotation), get_args(annotation)
    if annotation is Any:
        return True
    if annotation is None:
        return value is None
    if isinstance(annotation, Unknown | ForwardRef):
        # Imported under TYPE_CHECKING, most likely. The name is all there is to go by.
        name = annotation.__name__ if isinstance(annotation, type) else annotation.__forward_arg__
        return any(base.__name__ == name for base in type(value).__mro__)
    if origin is Annotated:
        return fits(value, args[0])
    if origin in (Union, types.UnionType):
        return any(fits(value, option) for option in args)
    if origin is Literal:
        return any(type(value) is type(option) and value == option for option in args)
    if origin is not None:
        return fits(value, origin)
    if isinstance(annotation, TypeVar):
        options = annotation.__constraints__ or (annotation.__bound__ or Any,)
        return any(fits(value, option) for option in options)
    if isinstance(annotation, typing.NewType):
        return fits(value, annotation.__supertype__)
    if typing.is_typeddict(annotation):
        return isinstance(value, dict)
    try:
        return isinstance(value, annotation)
    except TypeError:  # Not a type at all, or a protocol that only subclassing can prove.
        return annotation in type(value).__mro__


def goes_by_class(annotation: Any) -> bool:
    """Whether ``fits`` is sure to say the same of any two values of one class."""
    annotation = unalias(annotation)
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return goes_by_class(args[0])
    if origin in (Union, types.UnionType):
        return all(map(goes_by_class, args))
    return annotation is Any or type(origin or annotation) in (type, abc.ABCMeta, Unknown)
