"""Keeping a method from getting in the way of a subclass's field of the same name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..di._annotations import declared_annotations

F = TypeVar("F", bound=Callable[..., Any])


def gives_way_to_fields(method: F) -> F:
    """Hide the method from a subclass that declares a field with its name.

    A dataclass takes any attribute that it inherits as the default of the field. A user's
    instruction with the fields ``into`` and ``limit`` could then not even be defined.
    """
    return cast("F", _HidingMethod(method))


class _HidingMethod:
    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Any:
        name = self._method.__name__
        if instance is None and name in declared_annotations(owner):
            raise AttributeError(f"the field {name!r} of {owner.__name__} has no default")
        return self._method.__get__(instance, owner)
