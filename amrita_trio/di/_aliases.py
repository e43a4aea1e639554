"""Seeing through type aliases, and through the other forms that only stand for another type.

An alias means what it would mean if it were written out. But the arguments of a container are left
as they are until a caller asks about them, because a recursive alias has no end.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NewType, ParamSpec, TypeVar, TypeVarTuple, get_args, get_origin

from ._annotations import UNIONS, Names, Unknown, lazy_attribute, type_parameters

# These go by name, because typing_extensions has its own object for some of them.
_WRAPPERS = {"Annotated", "Final", "Required", "NotRequired", "ReadOnly"}

# An alias such as ``type Deep[T] = T | list[Deep[list[T]]]`` has other arguments at each level.
# Those that are nested deeper than this count as unknown, so that each alias repeats at last.
_DEEPEST_ARGUMENT = 8
_TOO_DEEP = Unknown("...", (), {})


def unalias(annotation: Any, missing: list[str]) -> Any:
    """What an alias stands for. The names that it uses in vain are added to ``missing``."""
    seen = []
    while is_alias(annotation):
        if annotation in seen:
            return Unknown(annotation.__name__, (), {})
        seen.append(annotation)
        annotation = _value_of(annotation, missing)
    return annotation


def layers(annotation: Any, fill_in: bool = True) -> Iterator[tuple[Any, bool]]:
    """The annotation and all that it stands for, and whether each stands only for itself.

    Without ``fill_in``, the arguments of a generic alias do not replace its type variables.
    """
    seen_aliases = []
    todo = [annotation]
    while todo:
        layer = todo.pop()
        if is_alias(layer):
            if layer in seen_aliases:
                continue
            seen_aliases.append(layer)
        inner = _one_layer_down(layer, fill_in)
        yield layer, not inner
        todo += reversed(inner)


def alternatives(annotation: Any) -> list[Any]:
    """The types that it allows. None of them is a union, an alias, a NewType or ``Annotated``."""
    return [layer for layer, is_last in layers(annotation) if is_last]


def _one_layer_down(annotation: Any, fill_in: bool) -> tuple[Any, ...]:
    origin = get_origin(annotation)
    if origin in UNIONS:
        return get_args(annotation)
    if is_alias(annotation):
        alias = annotation if fill_in else origin or annotation
        return (_value_of(alias, missing=[]),)
    if getattr(origin, "__name__", "") in _WRAPPERS:
        return get_args(annotation)[:1]
    if isinstance(annotation, NewType):
        return (annotation.__supertype__,)
    return ()


def is_alias(annotation: Any) -> bool:
    """Whether a ``type`` statement or typing_extensions made it. It may be subscripted."""
    return type(get_origin(annotation) or annotation).__name__ == "TypeAliasType"


def _value_of(annotation: Any, missing: list[str]) -> Any:
    alias = get_origin(annotation) or annotation
    module = sys.modules.get(alias.__module__)
    names = Names(getattr(module, "__dict__", {}), missing)
    names[alias.__name__] = alias
    names.update(type_parameters(alias))
    value = names.evaluate(lazy_attribute(alias, "value", missing))
    return substitute(value, bind_parameters(alias.__type_params__, get_args(annotation)))


def bind_parameters(parameters: tuple[Any, ...], arguments: tuple[Any, ...]) -> dict[Any, Any]:
    """Pair type parameters with their arguments or defaults. A ``*Ts`` gets a tuple of them."""
    given: dict[Any, Any] = {}
    left = [it if _depth(it) <= _DEEPEST_ARGUMENT else _TOO_DEEP for it in arguments]
    for index, parameter in enumerate(parameters):
        if isinstance(parameter, TypeVarTuple):
            later_parameters = len(parameters) - index - 1
            count = max(0, len(left) - later_parameters)
            given[parameter] = tuple(left[:count])
            del left[:count]
        elif left:
            given[parameter] = left.pop(0)
        elif hasattr(parameter, "has_default") and parameter.has_default():
            given[parameter] = substitute(lazy_attribute(parameter, "default", missing=[]), given)
    return given


def _depth(annotation: Any) -> int:
    return 1 + max(map(_depth, get_args(annotation)), default=0)


def substitute(annotation: Any, given: Mapping[Any, Any]) -> Any:
    """The annotation with those of its type variables filled in that are ``given``."""
    if isinstance(annotation, TypeVar | ParamSpec):
        return given.get(annotation, annotation)
    variables = _open_variables(annotation)
    if not any(variable in given for variable in variables):
        return annotation
    arguments: list[Any] = []
    for variable in variables:
        if isinstance(variable, TypeVarTuple):
            arguments += given.get(variable, variable)
        else:
            arguments.append(given.get(variable, variable))
    with suppress(TypeError):  # Python does not check the arguments of an alias when it gets them.
        return annotation[tuple(arguments)]
    return annotation


def _open_variables(annotation: Any) -> tuple[Any, ...]:
    """A bare generic class has ``__parameters__`` too, but those are its own."""
    if get_origin(annotation) is not None:
        return getattr(annotation, "__parameters__", ())
    # For pydantic, ``Page[T]`` is a subclass of ``Page``.
    generic = getattr(annotation, "__pydantic_generic_metadata__", {})
    return generic["parameters"] if generic.get("origin") else ()
