"""Reading annotations. Stored data does not need them: they only guide it into changed code."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

_WRAPPERS = {"Annotated", "Final", "Required", "NotRequired", "ReadOnly"}


@attrs.frozen
class Option:
    """One member of a union. ``kind`` is ``object`` where the annotation says nothing."""

    kind: type
    arguments: tuple[Any, ...] = ()


def is_typed_dict(kind: object) -> bool:
    """``typing.is_typeddict`` does not know those of typing_extensions, which pydantic needs."""
    return isinstance(kind, type) and issubclass(kind, dict) and hasattr(kind, "__required_keys__")


def layers(hint: Any, depth: int = 0) -> Iterator[tuple[Any, bool]]:
    """The annotation and all that it stands for, and whether each is the last of its line."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    inner: tuple[Any, ...] = ()
    if origin in (typing.Union, types.UnionType):
        inner = arguments
    elif getattr(origin, "__name__", "") in _WRAPPERS:
        inner = arguments[:1]
    elif isinstance(hint, typing.NewType):
        inner = (hint.__supertype__,)
    elif type(origin or hint).__name__ == "TypeAliasType" and depth < 20:
        with contextlib.suppress(NameError):
            inner = ((origin or hint).__value__,)
    yield hint, not inner
    for part in inner:
        yield from layers(part, depth + 1)


def options(hint: Any) -> tuple[Option, ...]:
    try:
        return _cached_options(hint)
    except TypeError:  # The metadata of an ``Annotated`` need not be hashable.
        return _options(hint)


def _options(hint: Any) -> tuple[Option, ...]:
    found = []
    for part in (part for part, last in layers(hint) if last):
        kind = type(None) if part is None else typing.get_origin(part) or part
        known = isinstance(kind, type) and kind is not Any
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
        with contextlib.suppress(NameError):
            for name, hint in getattr(base, "__annotations__", {}).items():
                if names is None or name in names:
                    found[name] = _resolve(hint, base)
    return found


def _resolve(hint: Any, owner: type) -> Any:
    holder = types.SimpleNamespace(__annotations__={"hint": hint})
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    nested = {name: value for name, value in vars(owner).items() if isinstance(value, type)}
    try:
        scope = {owner.__name__: owner, **nested}
        return typing.get_type_hints(holder, module, scope, include_extras=True)["hint"]
    except Exception:
        return Any


def member_hints(option: Option) -> Mapping[str, Any]:
    """Those of a record's fields, with its type variables filled in."""
    hints = field_hints(option.kind)
    if not option.arguments:
        return hints
    given = dict(zip(getattr(option.kind, "__parameters__", ()), option.arguments, strict=False))

    def fill(hint: Any) -> Any:
        if isinstance(hint, typing.TypeVar):
            return given.get(hint, Any)
        if typing.get_origin(hint) and (open_ := getattr(hint, "__parameters__", ())):
            with contextlib.suppress(TypeError):
                return hint[tuple(given.get(variable, Any) for variable in open_)]
        return hint

    return {name: fill(hint) for name, hint in hints.items()}
