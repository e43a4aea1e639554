"""Seeing through type aliases, and through the other forms that only stand for another type.

An alias means what it would mean if it were written out. But the arguments of a container are left
as they are until a caller asks about them, because a recursive alias has no end.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NewType, ParamSpec, TypeVar, TypeVarTuple, get_args, get_origin

from ._annotations import UNIONS, LenientScope, Unknown, lazy_attribute, type_parameters
from ._internals import open_variables

# These forms stand for their first argument. They are recognised by name, because typing_extensions
# has its own object for some of them.
_WRAPPERS = {"Annotated", "Final", "Required", "NotRequired", "ReadOnly"}

# An alias such as ``type Deep[T] = T | list[Deep[list[T]]]`` has other arguments at each level.
# Those that are nested deeper than this count as unknown, so that each alias repeats at last.
_DEEPEST_ARGUMENT = 8
_TOO_DEEP = Unknown("...", (), {})


def unalias(annotation: Any, missing: list[str]) -> Any:
    """Follow an alias to the first thing that is no alias. Anything else is returned as it is.

    Names that are not defined are added to ``missing``. An alias that leads only to itself gives
    an ``Unknown``.
    """
    seen = []
    while is_alias(annotation):
        if annotation in seen:
            return Unknown(annotation.__name__, (), {})
        seen.append(annotation)
        annotation = _value_of(annotation, missing)
    return annotation


def layers(annotation: Any, fill_in: bool = True) -> Iterator[tuple[Any, bool]]:
    """Yield the annotation and all that it stands for, depth first and from left to right.

    Each layer comes with whether it is a leaf, which stands for nothing but itself. Without
    ``fill_in``, the arguments of a generic alias do not replace its type variables.
    """
    seen_aliases = []
    stack = [annotation]
    while stack:
        layer = stack.pop()
        if is_alias(layer):
            if layer in seen_aliases:
                continue
            seen_aliases.append(layer)
        inner = _one_layer_down(layer, fill_in)
        yield layer, not inner
        stack += reversed(inner)


def alternatives(annotation: Any) -> list[Any]:
    """The types that an annotation allows, behind any unions, aliases and other wrappers."""
    return [layer for layer, is_leaf in layers(annotation) if is_leaf]


def _one_layer_down(annotation: Any, fill_in: bool) -> tuple[Any, ...]:
    """What an annotation directly stands for, which is nothing if it is a leaf."""
    origin = get_origin(annotation)
    if origin in UNIONS:
        return get_args(annotation)
    if is_alias(annotation):
        if origin is not None and not fill_in:
            annotation = origin
        return (_value_of(annotation, missing=[]),)
    if getattr(origin, "__name__", "") in _WRAPPERS:
        return get_args(annotation)[:1]
    if isinstance(annotation, NewType):
        return (annotation.__supertype__,)
    return ()


def is_alias(annotation: Any) -> bool:
    """Whether a ``type`` statement or typing_extensions made this. It may be subscripted.

    The class is recognised by its name, because typing_extensions may have one of its own.
    """
    return type(get_origin(annotation) or annotation).__name__ == "TypeAliasType"


def _value_of(annotation: Any, missing: list[str]) -> Any:
    """The right-hand side of an alias, with its text evaluated and its arguments filled in."""
    alias = get_origin(annotation) or annotation
    module = sys.modules.get(alias.__module__)
    scope = LenientScope(getattr(module, "__dict__", {}), missing)
    scope[alias.__name__] = alias  # A recursive alias may be local to a function.
    scope.update(type_parameters(alias))
    value = scope.evaluate(lazy_attribute(alias, "value", missing))
    return substitute(value, bind_parameters(alias.__type_params__, get_args(annotation)))


def bind_parameters(parameters: tuple[Any, ...], arguments: tuple[Any, ...]) -> dict[Any, Any]:
    """Pair type parameters with their arguments or defaults. A ``*Ts`` gets a tuple of them."""
    given: dict[Any, Any] = {}
    unused = [_unless_too_deep(argument) for argument in arguments]
    for index, parameter in enumerate(parameters):
        if isinstance(parameter, TypeVarTuple):
            later_parameters = len(parameters) - index - 1
            count = max(0, len(unused) - later_parameters)
            given[parameter] = tuple(unused[:count])
            del unused[:count]
        elif unused:
            given[parameter] = unused.pop(0)
        elif hasattr(parameter, "has_default") and parameter.has_default():
            default = lazy_attribute(parameter, "default", missing=[])
            given[parameter] = substitute(default, given)  # It may use an earlier parameter.
    return given


def _unless_too_deep(argument: Any) -> Any:
    return argument if _depth(argument) <= _DEEPEST_ARGUMENT else _TOO_DEEP


def _depth(annotation: Any) -> int:
    return 1 + max(map(_depth, get_args(annotation)), default=0)


def substitute(annotation: Any, given: Mapping[Any, Any]) -> Any:
    """The annotation with those of its type variables filled in that are ``given``."""
    if isinstance(annotation, TypeVar | ParamSpec):
        return given.get(annotation, annotation)
    variables = open_variables(annotation)
    if not any(variable in given for variable in variables):
        return annotation
    arguments: list[Any] = []
    for variable in variables:
        if isinstance(variable, TypeVarTuple):
            arguments += given.get(variable, variable)
        else:
            arguments.append(given.get(variable, variable))
    # Python does not check the arguments of an alias when it gets them, so they may not fit here.
    with suppress(TypeError):
        return annotation[tuple(arguments)]
    return annotation
