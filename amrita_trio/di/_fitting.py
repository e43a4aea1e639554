"""Testing values against annotations."""

from __future__ import annotations

import abc
import types
import typing
from collections.abc import Iterator
from typing import (
    Annotated,
    Any,
    ForwardRef,
    Generic,
    Literal,
    TypeVar,
    Union,
    get_args,
    get_origin,
)

from ._annotations import Unknown, unalias


def fits(value: object, annotation: Any) -> bool:
    """Whether ``value`` is of the annotated type. A generic's arguments count if they are known."""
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
        return fits(value, origin) and not _contradicts(value, origin, args)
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


def converts(value: object, annotation: Any) -> bool:
    """Whether it fits only by the rule that an int will do for a float, and both for a complex."""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and (fits(0.0, annotation) or fits(0j, annotation)) and _is_numeric(annotation)


def _is_numeric(annotation: Any) -> bool:
    annotation = unalias(annotation)
    return annotation in (float, complex) or any(map(_is_numeric, get_args(annotation)))


def _contradicts(value: object, origin: Any, wanted: tuple[Any, ...]) -> bool:
    """Whether ``value`` is declared as ``origin[...]`` with other arguments than those wanted."""
    if origin is type:
        return any(_unrelated(value, arg) for arg in wanted)
    made_as = getattr(value, "__dict__", {}).get("__orig_class__", type(value))
    declared = list(_arguments_for(made_as, origin))
    return bool(declared) and all(any(map(_unrelated, given, wanted)) for given in declared)


def _arguments_for(kind: Any, origin: Any) -> Iterator[tuple[Any, ...]]:
    """The arguments with which ``kind``, a class or a subscripted one, derives from ``origin``."""
    plain, args = get_origin(kind) or kind, get_args(kind)
    if plain is origin:
        yield args
    elif isinstance(plain, type):
        known = dict(zip(getattr(plain, "__parameters__", ()), args, strict=False))
        for base in vars(plain).get("__orig_bases__", plain.__bases__):
            for found in _arguments_for(base, origin):
                yield tuple(
                    known.get(arg, arg) if isinstance(arg, TypeVar) else arg for arg in found
                )


def _unrelated(first: Any, second: Any) -> bool:
    """Whether neither could stand for the other. What cannot be told counts as related."""
    first, second = unalias(first), unalias(second)
    for one, other in (first, second), (second, first):
        if get_origin(one) in (Union, types.UnionType):
            return all(_unrelated(option, other) for option in get_args(one))
    kinds = [get_origin(kind) or kind for kind in (first, second)]
    if not all(type(kind) is not Unknown and isinstance(kind, type) for kind in kinds):
        return False
    if Any in kinds or Annotated in kinds or set(kinds) <= {int, float, complex}:
        return False
    if kinds[0] is kinds[1]:
        return any(map(_unrelated, get_args(first), get_args(second)))
    try:
        return not (issubclass(kinds[0], kinds[1]) or issubclass(kinds[1], kinds[0]))
    except TypeError:  # A protocol or a TypedDict.
        return False


def goes_by_class(annotation: Any) -> bool:
    """Whether ``fits`` is sure to say the same of any two values of one class."""
    annotation = unalias(annotation)
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return goes_by_class(args[0])
    if origin in (Union, types.UnionType):
        return all(map(goes_by_class, args))
    if origin is type or (isinstance(origin, type) and issubclass(origin, Generic)):
        return all(arg is Any for arg in args)
    return annotation is Any or type(origin or annotation) in (type, abc.ABCMeta, Unknown)
