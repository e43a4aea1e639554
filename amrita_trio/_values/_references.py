"""How stored data refers to a type, which may be a parametrised one such as ``Page[Item]``.

The reference to a class is its name, as ``_names.py`` makes it. The reference to a parametrised
type is ``[its own name or "", origin, *arguments]``. Pydantic makes a new class for ``Page[Item]``,
which the loading process may not have made yet, so it has to be able to make that class again.

The origin and each argument are references in their turn. The origin of a union is "|". An argument
that is not a type is described as ``_type_arguments.py`` says.
"""

from __future__ import annotations

import functools
import operator
import types
import typing
from typing import Any

from ._internals import pydantic_classes
from ._names import descendants, find_class, modules_to_search, name_of, split
from ._type_arguments import describe, remake

_UNION = "|"
_SPECIAL_TYPES: dict[str, Any] = {"Any": Any, "None": type(None), "...": ...}
_SPECIAL_ORIGINS: dict[str, Any] = {"Annotated": typing.Annotated, "Literal": typing.Literal}


def reference_to(hint: Any, in_model: bool = False) -> Any:
    """The reference to a type, or None if there is no way to name it.

    ``in_model`` is set within the arguments of a generic model. Only there may a reference have
    something that is not a type, such as the values of a ``Literal``.
    """
    for name, special in _SPECIAL_TYPES.items():
        if hint is special:
            return name

    own_name = ""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin is None:
        if not isinstance(hint, type):
            return describe(hint) if in_model else None
        own_name = name_of(hint)
        parametrisation = pydantic_classes.parametrisation_of(hint)
        if parametrisation is None:
            return own_name
        origin, arguments = parametrisation
        in_model = True

    references = [_reference_to_origin(origin, in_model)]
    references += [reference_to(argument, in_model) for argument in arguments]
    if None in references:
        return own_name or None
    return [own_name, *references]


def _reference_to_origin(origin: Any, in_model: bool) -> Any:
    if origin in (typing.Union, types.UnionType):
        return _UNION
    for name, special in _SPECIAL_ORIGINS.items():
        if origin is special:
            return name if in_model else None
    return reference_to(origin, in_model)


def find(reference: Any) -> Any:
    """The type that a reference stands for, or None if a class in it is not loaded."""
    if isinstance(reference, str):
        if reference in _SPECIAL_TYPES:
            return _SPECIAL_TYPES[reference]
        return find_class(reference) or _find_unparametrised_model(reference)
    try:
        return _find_parametrised(reference)
    except LookupError:
        # An argument that is not a class cannot be made again. The data of a model does not need
        # it, so the model's own name is enough.
        own_name = reference[0]
        if not own_name:
            raise
        return find(own_name)


def _find_parametrised(reference: list[Any]) -> Any:
    """Raises ``LookupError`` if an argument that is not a class cannot be made again."""
    _, origin_reference, *argument_references = reference
    arguments = []
    for index, argument_reference in enumerate(argument_references):
        if isinstance(argument_reference, dict):
            argument = remake(argument_reference)
            # Where a type belongs, pydantic takes a string for an annotation, and evaluates it.
            if isinstance(argument, str) and not _takes_value(origin_reference, index):
                raise LookupError(argument_reference)
        else:
            argument = find(argument_reference)
            if argument is None:
                return None
        arguments.append(argument)
    return _parametrise(origin_reference, tuple(arguments))


def _takes_value(origin_reference: Any, index: int) -> bool:
    """Whether the origin's argument with this index is a value, and not a type."""
    return bool(origin_reference == "Literal" or (origin_reference == "Annotated" and index > 0))


def _parametrise(origin_reference: Any, arguments: tuple[Any, ...]) -> Any:
    if origin_reference == _UNION:
        return functools.reduce(operator.or_, arguments)
    if isinstance(origin_reference, str) and origin_reference in _SPECIAL_ORIGINS:
        return _SPECIAL_ORIGINS[origin_reference][arguments]
    if isinstance(origin_reference, dict):
        # Of all that can be described, only a type alias may be an origin.
        origin = remake({"held": origin_reference["held"]})
    else:
        origin = find(origin_reference)
    if origin is None or not arguments:
        return origin
    # Before typing-extensions 4.13, a subscripted alias is not equal to a ``GenericAlias`` of it.
    is_alias = not isinstance(origin, type)
    if is_alias or pydantic_classes.is_model(origin):
        return origin[arguments]
    # Subscripting any other class would call its ``__class_getitem__`` for stored data.
    return types.GenericAlias(origin, arguments)


def _find_unparametrised_model(name: str) -> type | None:
    """``Page`` for "Page[...]". Both have the same fields, and pydantic counts them as equal."""
    module, qualname = split(name)
    origin_qualname, bracket, _ = qualname.partition("[")
    if not bracket:
        return None
    origin_name = origin_qualname.rpartition(".")[2]
    modules = modules_to_search(module)
    newest = None
    for kind in descendants(object):
        is_namesake = kind.__name__ == origin_name and kind.__module__ in modules
        if is_namesake and pydantic_classes.is_generic_model(kind):
            newest = kind
    return newest
