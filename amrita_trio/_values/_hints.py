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

__all__ = ["Option", "field_hints", "is_typed_dict", "layers", "member_hints", "options"]


@attrs.frozen
class Option:
    """One member of a union. ``kind`` is ``object`` where the annotation says nothing."""

    kind: type
    arguments: tuple[Any, ...] = ()


def options(hint: Any) -> tuple[Option, ...]:
    try:
        return _cached_options(hint)
    except TypeError:  # The metadata of an ``Annotated`` need not be hashable.
        return _options(hint)


def _options(hint: Any) -> tuple[Option, ...]:
    found = []
    for part in alternatives(hint):
        kind = type(None) if part is None else typing.get_origin(part) or part
        known = isinstance(kind, type) and kind is not Any and not isinstance(kind, Unknown)
        found.append(Option(kind, typing.get_args(part)) if known else Option(object))
    return tuple(found)


_cached_options = functools.lru_cache(1024)(_options)


@functools.lru_cache(1024)
def field_hints(kind: type) -> Mapping[str, Any]:
    """One by one, so that a name which is only there for type checkers spoils no other field."""
    if hasattr(kind, "__pydantic_generic_metadata__"):
        model: Any = kind
        return {name: field.annotation for name, field in model.model_fields.items()}
    found = (
        {field.name: field.type or Any for field in attrs.fields(kind)} if attrs.has(kind) else {}
    )
    names = list(found) if attrs.has(kind) else None
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    for base in kind.__mro__[::-1]:
        for name, hint in declared_annotations(base).items():
            if names is None or name in names:
                found[name] = _resolve(hint, base)
    return found


def _resolve(hint: Any, owner: type) -> Any:
    holder = types.SimpleNamespace(__annotations__={"hint": hint})
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    nested = {name: value for name, value in vars(owner).items() if isinstance(value, type)}
    try:
        scope = {owner.__name__: owner, **type_parameters(owner), **nested}
        return typing.get_type_hints(holder, module, scope, include_extras=True)["hint"]
    except Exception:
        return Any


def member_hints(option: Option) -> Mapping[str, Any]:
    """Those of a record's fields, with its type variables filled in."""
    hints = field_hints(option.kind)
    if not option.arguments:
        return hints
    given = bind_parameters(getattr(option.kind, "__parameters__", ()), option.arguments)
    return {name: substitute(hint, given) for name, hint in hints.items()}
