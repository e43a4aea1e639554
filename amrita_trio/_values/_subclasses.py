"""The form of a user's subclass of a built-in type or of a standard collection."""

from __future__ import annotations

import collections
import functools
import types
from collections.abc import Callable
from typing import Any

from ._collections import (
    MappingForm,
    bytearray_content,
    default_factory_of,
    deque_members,
    maxlen_of,
)
from ._extras import TYPING_NOTE
from ._forms import Body, Form, Head, ObjectReader
from ._layout import layout_of
from ._references import reference_to
from ._refusal import Refusal

_CONTENT_KEY = ""


def _set_members(value: Any) -> list[Any]:
    return list(set.__iter__(value))


# For each base, a function that gives the content of a subclass's instance as a value of that base.
# None of them calls a method that the subclass could have overridden.
_CONTENT_COPIERS: dict[type, Callable[[Any, ObjectReader], Any]] = {
    collections.OrderedDict: lambda value, reader: collections.OrderedDict(reader.entries(value)),
    collections.defaultdict: lambda value, reader: collections.defaultdict(
        reader.attribute(value, default_factory_of), reader.entries(value)
    ),
    collections.deque: lambda value, reader: collections.deque(
        reader.members(value, deque_members), reader.probe(value, maxlen_of)
    ),
    dict: lambda value, reader: reader.entries(value),
    list: lambda value, reader: reader.members(value, list.copy),
    set: lambda value, reader: set(reader.members(value, _set_members)),
    bytearray: lambda value, reader: bytearray(reader.probe(value, bytearray_content)),
    frozenset: lambda value, reader: frozenset.copy(value),
    tuple: lambda value, reader: tuple(tuple.__iter__(value)),
    str: lambda value, reader: str.__str__(value),
    bytes: lambda value, reader: bytes.__bytes__(value),
    int: lambda value, reader: int.__int__(value),
    float: lambda value, reader: float.__float__(value),
}
# An instance of one of these gets its content from ``__new__``.
_IMMUTABLE_BASES = (frozenset, tuple, str, bytes, int, float)
# These bases are written in Python, and keep their content in an attribute of this name.
_CONTENT_ATTRIBUTES: dict[type, str] = {
    collections.UserDict: "data",
    collections.UserList: "data",
    collections.UserString: "data",
    collections.ChainMap: "maps",
}


def subclass_form(kind: type) -> Form | None:
    """The form of a class that inherits from a known base, or None if it has no such base."""
    for ancestor in kind.__mro__:
        if ancestor in _CONTENT_COPIERS or ancestor in _CONTENT_ATTRIBUTES:
            return SubclassForm(kind, ancestor, ancestor.__new__)
        if isinstance(vars(ancestor).get("__new__"), types.BuiltinFunctionType):
            # This ancestor is written in C, and may hold more than can be seen. The exception is
            # a number or a text, such as numpy's float64, which only its own ``__new__`` can make.
            for base in (float, str):
                if issubclass(ancestor, base):
                    return SubclassForm(kind, base, ancestor.__new__)
            return None
    return None


class SubclassForm(Form):
    """The body has the content under the key "", and each attribute under "." and its name.

    A load calls neither the ``__new__`` nor the ``__init__`` of the subclass, whose parameters may
    be anything.
    """

    tag = "subclass"
    is_mutable = True
    keys_are_attributes = True

    def __init__(self, kind: type, base: Any, new: Callable[..., Any]) -> None:
        self.kind = kind
        self._base = base
        self._new = new
        self._reference = reference_to(kind)
        self._layout = layout_of(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        attributes = self._layout.read(value, reader)
        attributes.pop(TYPING_NOTE, None)
        if self._base in _CONTENT_ATTRIBUTES:
            content = attributes.pop(_CONTENT_ATTRIBUTES[self._base])
        else:
            content = _CONTENT_COPIERS[self._base](value, reader)
        body = {_CONTENT_KEY: content}
        for name, item in attributes.items():
            if not isinstance(getattr(self.kind, name, None), functools.cached_property):
                body[f".{name}"] = item
        return {"$": self.tag, "class": self._reference}, body

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        content = body[_CONTENT_KEY]
        if self._base not in _CONTENT_ATTRIBUTES and type(content) is not self._base:
            raise Refusal(f"was not saved as a {self._base.__name__}. Keep the base of its class")
        if self._base in _IMMUTABLE_BASES:
            value = self._new(self.kind, content)
        else:
            value = self._new(self.kind)
        self.fill(value, head, body)
        return value

    def fill(self, value: Any, head: Head, body: Any) -> None:
        base = self._base
        content = body[_CONTENT_KEY]
        if base in _CONTENT_ATTRIBUTES:
            vars(value)[_CONTENT_ATTRIBUTES[base]] = content
        elif base is collections.deque:
            base.__init__(value, content, content.maxlen)
        elif base in (list, set, bytearray):
            base.__init__(value, content)
        elif issubclass(base, dict):
            if base is collections.defaultdict:
                base.__init__(value, content.default_factory)
            MappingForm(base).fill(value, head, content)
        for key, item in body.items():
            if key:  # Only the content's key is empty.
                self._layout.write(value, key[1:], item)

    def accessor(self, body: Any, index: int) -> str:
        # The content has no name, so a path goes straight on to its items.
        return super().accessor(body, index).removesuffix(".")
