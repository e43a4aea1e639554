"""Testing values against annotations."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Iterator
from typing import Any, ForwardRef, Generic, Literal, TypeVar, get_args, get_origin

from ._aliases import alternatives, is_alias
from ._annotations import Unknown, is_typed_dict, lazy_attribute


def fits(value: object, annotation: Any) -> bool:
    """Whether ``value`` is of the annotated type. A generic's arguments count if they are known."""
    if type(annotation) is type and not issubclass(annotation, dict):
        return isinstance(value, annotation)
    return any(_fits_alternative(value, option) for option in alternatives(annotation))


def _fits_alternative(value: object, annotation: Any) -> bool:
    origin, args = get_origin(annotation), get_args(annotation)
    if annotation is Any:
        return True
    if annotation is None:
        return value is None
    if isinstance(annotation, Unknown | ForwardRef):
        # Imported under TYPE_CHECKING, most likely. The name is all there is to go by.
        name = annotation.__name__ if isinstance(annotation, type) else annotation.__forward_arg__
        return any(base.__name__ == name for base in type(value).__mro__)
    if origin is Literal:
        return any(_is_literally(value, option) for option in args)
    if origin is not None:
        return fits(value, origin) and not _contradicts(value, origin, args)
    if isinstance(annotation, TypeVar):
        return any(fits(value, option) for option in _limits_of(annotation))
    if is_typed_dict(annotation):
        return isinstance(value, dict)
    try:
        return isinstance(value, annotation)
    except TypeError:  # Not a type at all, or a protocol that only subclassing can prove.
        return annotation in type(value).__mro__


def _is_literally(value: object, option: Any) -> bool:
    if is_alias(option):  # A Literal may list the alias of another one among its values.
        return fits(value, option)
    return type(value) is type(option) and value == option


def _limits_of(variable: TypeVar) -> tuple[Any, ...]:
    """The types of which a value must have one, to fit a type variable."""
    constraints = lazy_attribute(variable, "constraints", missing=[])
    if isinstance(constraints, Unknown):
        return (constraints,)
    return constraints or (lazy_attribute(variable, "bound", missing=[]) or Any,)


def converts(value: object, annotation: Any) -> bool:
    """Whether it fits only by the rule that an int will do for a float, and both for a complex."""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and (fits(0.0, annotation) or fits(0j, annotation)) and _is_numeric(annotation)


def _is_numeric(annotation: Any) -> bool:
    return any(option in (float, complex) for option in alternatives(annotation))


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


def _unrelated(first: Any, second: Any, within: tuple[Any, ...] = ()) -> bool:
    """Whether neither could stand for the other. What cannot be told counts as related.

    ``within`` are the pairs whose arguments are being compared. Recursive aliases come back to one.
    """
    if (first, second) in within:
        return False
    within = (*within, (first, second))
    pairs = itertools.product(alternatives(first), alternatives(second))
    return all(_unrelated_alternatives(one, other, within) for one, other in pairs)


def _unrelated_alternatives(first: Any, second: Any, within: tuple[Any, ...]) -> bool:
    kinds = [get_origin(kind) or kind for kind in (first, second)]
    if not all(type(kind) is not Unknown and isinstance(kind, type) for kind in kinds):
        return False
    if Any in kinds or set(kinds) <= {int, float, complex}:
        return False
    if kinds[0] is kinds[1]:
        pairs = zip(get_args(first), get_args(second), strict=False)
        return any(_unrelated(one, other, within) for one, other in pairs)
    try:
        return not (issubclass(kinds[0], kinds[1]) or issubclass(kinds[1], kinds[0]))
    except TypeError:  # A protocol or a TypedDict.
        return False


def goes_by_class(annotation: Any) -> bool:
    """Whether ``fits`` is sure to say the same of any two values of one class."""
    return all(map(_alternative_goes_by_class, alternatives(annotation)))


def _alternative_goes_by_class(annotation: Any) -> bool:
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is type or (isinstance(origin, type) and issubclass(origin, Generic)):
        return all(arg is Any for arg in args)
    return annotation is Any or type(origin or annotation) in (type, abc.ABCMeta, Unknown)
