"""Reading annotations. Stored data does not need them: they only guide it into changed code."""

from __future__ import annotations

import dataclasses
import functools
import sys
import types
import typing
from collections.abc import Mapping
from typing import Any

import attrs

from ..di._aliases import alternatives, bind_parameters, layers, substitute
from ..di._annotations import Unknown, declared_annotations, is_typed_dict, type_parameters
from ._internals import pydantic_classes

__all__ = [
    "Option",
    "evaluate",
    "field_hints",
    "fits",
    "is_typed_dict",
    "layers",
    "member_hints",
    "options",
]


@attrs.frozen
class Option:
    """One member of a union, or the whole of any other annotation: ``list`` and ``(int,)``, say.

    ``kind`` is ``object`` where the annotation names no class.
    """

    kind: type
    arguments: tuple[Any, ...] = ()


def options(hint: Any) -> tuple[Option, ...]:
    """What an annotation allows, once aliases, ``Annotated`` and the like are seen through."""
    try:
        return _cached_options(hint)
    except TypeError:  # The metadata of an ``Annotated`` need not be hashable.
        return _options(hint)


def _options(hint: Any) -> tuple[Option, ...]:
    found = []
    for member in alternatives(hint):
        if member is None:
            member = type(None)
        kind = typing.get_origin(member) or member
        if isinstance(kind, type) and kind is not Any and not isinstance(kind, Unknown):
            found.append(Option(kind, typing.get_args(member)))
        else:
            found.append(Option(object))
    return tuple(found)


_cached_options = functools.lru_cache(1024)(_options)


def fits(kind: type, annotated: type) -> bool:
    """Whether an instance of ``kind`` may stand where ``annotated`` is asked for."""
    if is_typed_dict(annotated):
        return issubclass(kind, dict)
    try:
        return issubclass(kind, annotated)
    except TypeError:  # The annotation is a protocol that cannot be checked.
        return True


@functools.lru_cache(1024)
def field_hints(kind: type) -> Mapping[str, Any]:
    """The annotation of each field of a record or a TypedDict, or ``Any`` if it cannot be read.

    They are evaluated one by one, so that a name which only type checkers see spoils no other.
    """
    if pydantic_classes.is_model(kind):
        model: Any = kind
        return {name: field.annotation for name, field in model.model_fields.items()}

    hints: dict[str, Any] = {}
    field_names: list[str] | None = None  # None means that every annotation is a field.
    if attrs.has(kind):
        # A field of attrs may have its type as an argument, and no annotation.
        hints = {field.name: field.type or Any for field in attrs.fields(kind)}
        field_names = list(hints)
    if dataclasses.is_dataclass(kind):
        field_names = [field.name for field in dataclasses.fields(kind)]
    for base in reversed(kind.__mro__):
        for name, annotation in declared_annotations(base).items():
            if field_names is None or name in field_names:
                hints[name] = _evaluate_or_any(annotation, base)
    return hints


def member_hints(option: Option) -> Mapping[str, Any]:
    """The ``field_hints`` of a record, with the option's arguments in place of type variables."""
    hints = field_hints(option.kind)
    if not option.arguments:
        return hints
    bound = bind_parameters(getattr(option.kind, "__parameters__", ()), option.arguments)
    return {name: substitute(hint, bound) for name, hint in hints.items()}


def evaluate(annotation: Any, owner: type, local_names: Mapping[str, Any]) -> Any:
    """Evaluate the strings in one annotation of a class. That may raise anything."""
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    module_names = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    return typing.get_type_hints(holder, module_names, local_names, include_extras=True)["hint"]


def _evaluate_or_any(annotation: Any, owner: type) -> Any:
    nested_classes = {name: item for name, item in vars(owner).items() if isinstance(item, type)}
    try:
        # A local class may name itself, although its module does not hold it.
        local_names = {owner.__name__: owner, **type_parameters(owner), **nested_classes}
        return evaluate(annotation, owner, local_names)
    except Exception:
        return Any
