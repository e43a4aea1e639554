"""The forms of the standard collections, and of users' subclasses of built-in types."""

from __future__ import annotations

import collections
import functools
import gc
import inspect
import operator
import re
import sys
import types
from collections.abc import Callable
from typing import Any

from ._forms import FREE_THREADED, Body, Form, Head, Lister, ObjectReader
from ._layout import layout_of
from ._names import find, held, name_of, reference_to, split
from ._refusal import Refusal

_maxlen = collections.deque.maxlen.__get__
_default_factory = operator.attrgetter("default_factory")


class Items(Form):
    is_sized = True

    def __init__(self, kind: Any, lister: Lister | None = None) -> None:
        self.tag, self.kind, self._lister = kind.__name__, kind, lister
        self.is_mutable = lister is not None

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        if self._lister is None:
            return {"$": self.tag}, value
        return {"$": self.tag}, reader.members(value, self._lister)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        self.kind.__init__(value, body)


class Deque(Items):
    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "maxlen": reader.probe(value, _maxlen)}
        return head, reader.members(value, _deque_members)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return collections.deque(body, head["maxlen"])

    def fill(self, value: Any, head: Head, body: Any) -> None:
        self.kind.__init__(value, body, head["maxlen"])


class Pairs(Form):
    is_mutable = is_sized = True

    def __init__(self, kind: Any) -> None:
        self.tag, self.kind = kind.__name__, kind

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag}, reader.entries(value)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        self.kind.clear(value)
        for key, item in body.items():
            self.kind.__setitem__(value, key, item)


class DefaultDict(Pairs):
    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        copy = reader.entries(value)
        head: Head = {"$": self.tag}
        if (factory := reader.attribute(value, _default_factory)) is not None:
            is_function = isinstance(factory, types.FunctionType)
            head["factory"] = name = name_of(factory) if is_function else reference_to(factory)
            if name is None or _factory(name, reader) is None:
                raise Refusal(
                    f"is a defaultdict whose factory, {getattr(factory, '__name__', 'an object')}, "
                    "cannot be found again. Use a class such as list, or a function at the top "
                    "of a module of yours"
                )
        return head, copy

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        if "factory" not in head:
            return self.kind(None, body)
        if (factory := _factory(head["factory"], reader)) is None:
            raise Refusal(f"needs the factory {head['factory']}. Import it before loading")
        return self.kind(factory, body)


def _factory(name: Any, reader: ObjectReader) -> Any:
    """It will be called, so stored data may not name just anything."""
    if isinstance(name, str) and type(function := held(name)) is types.FunctionType:
        ours = split(name)[0].startswith("__main__") or not _is_standard(function)
        parameters = inspect.signature(function).parameters.values()
        return function if ours and all(it.default is not it.empty for it in parameters) else None
    found = None if isinstance(name, str) and "<lambda>" in name else find(name)
    kind = getattr(found, "__origin__", found)
    return found if isinstance(kind, type) and reader.catalog.form(kind) else None


def _is_standard(function: Any) -> bool:
    return function.__module__.partition(".")[0] in sys.stdlib_module_names


class Wrapper(Form):
    """A value that is made by calling its class with a few others."""

    def __init__(self, tag: str, kind: Any, take: Callable[[Any, ObjectReader], list[Any]]) -> None:
        self.tag, self.kind, self._take = tag, kind, take

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag}, self._take(value, reader)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return (re.compile if self.kind is re.Pattern else self.kind)(*body)

    def accessor(self, body: Any, index: int) -> str:
        return ""


class Buffer(Wrapper):
    is_mutable = True

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return bytearray().join(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        bytearray.__init__(value, body[0])


class Joined(Form):
    """Text or bytes in pieces. Only the decoder looks these forms up."""

    def __init__(self, tag: str, empty: str | bytes) -> None:
        self.tag, self.kind, self._empty = tag, type(empty), empty

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._empty.join(body)


def _deque_members(value: Any) -> list[Any]:
    if type(value) is collections.deque:
        # Without the GIL, iterating fails whenever another thread edits the deque. Copying cannot.
        value = value.copy()
    return list(collections.deque.__iter__(value))


def _set_members(value: Any) -> list[Any]:
    return list(set.__iter__(value))


def _bytes_of(value: Any) -> bytes:
    if FREE_THREADED:
        # While its buffer is being read, another thread that resizes it would get a BufferError.
        value = bytearray.copy(value)
    return bytes.__add__(b"", value)  # ``bytes(value)`` would ask a subclass's ``__bytes__``.


TEXT, BINARY = Joined("text", ""), Joined("binary", b"")
COLLECTIONS: list[Form] = [
    Items(list, tuple),
    Items(set, list),
    Items(tuple),
    Items(frozenset),
    Deque(collections.deque, _deque_members),
    Pairs(dict),
    Pairs(collections.Counter),
    Pairs(collections.OrderedDict),
    DefaultDict(collections.defaultdict),
    Buffer("bytearray", bytearray, lambda value, reader: [reader.probe(value, _bytes_of)]),
    Wrapper("pattern", re.Pattern, lambda value, _: [value.pattern, value.flags]),
    # Nothing else gives the mapping behind a proxy, and a copy would hide later changes to it.
    Wrapper("proxy", types.MappingProxyType, lambda value, _: gc.get_referents(value)),
]

# Each gives a subclass's content as the base type, past any method that the subclass overrides.
_COPIERS: dict[type, Callable[[Any, ObjectReader], Any]] = {
    collections.OrderedDict: lambda it, reader: collections.OrderedDict(reader.entries(it)),
    collections.defaultdict: lambda it, reader: collections.defaultdict(
        reader.attribute(it, _default_factory), reader.entries(it)
    ),
    collections.deque: lambda it, reader: collections.deque(
        reader.members(it, _deque_members), reader.probe(it, _maxlen)
    ),
    dict: lambda it, reader: reader.entries(it),
    list: lambda it, reader: reader.members(it, list.copy),
    set: lambda it, reader: set(reader.members(it, _set_members)),
    bytearray: lambda it, reader: bytearray(reader.probe(it, _bytes_of)),
    frozenset: lambda it, _: frozenset.copy(it),
    tuple: lambda it, _: tuple(tuple.__iter__(it)),
    str: lambda it, _: str.__str__(it),
    bytes: lambda it, _: bytes.__bytes__(it),
    int: lambda it, _: int.__int__(it),
    float: lambda it, _: float.__float__(it),
}
_IMMUTABLE = (frozenset, tuple, str, bytes, int, float)
# These keep everything in their ``__dict__``. The value is the attribute that is their content.
_HOLDERS: dict[type, str] = {
    collections.UserDict: "data",
    collections.UserList: "data",
    collections.UserString: "data",
    collections.ChainMap: "maps",
}


class Subclass(Form):
    """The body has the content under "", and the instance's attributes. No ``__init__`` runs."""

    tag = "subclass"
    is_mutable = keys_are_attributes = True

    def __init__(self, kind: type, base: Any, maker: Any) -> None:
        self.kind, self._base, self._class = kind, base, reference_to(kind)
        self._new = maker.__new__
        self._layout = layout_of(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        body = self._layout.read(value, reader)
        body.pop("__orig_class__", None)
        if self._base in _HOLDERS:
            content = body.pop(_HOLDERS[self._base])
        else:
            content = _COPIERS[self._base](value, reader)
        kept = {
            f".{name}": item
            for name, item in body.items()
            if not isinstance(getattr(self.kind, name, None), functools.cached_property)
        }
        return {"$": self.tag, "class": self._class}, {"": content, **kept}

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        arguments = [body[""]] if self._base in _IMMUTABLE else []
        if self._base not in _HOLDERS and type(body[""]) is not self._base:
            raise Refusal(f"was not saved as a {self._base.__name__}. Keep the base of its class")
        value = self._new(self.kind, *arguments)
        self.fill(value, head, body)
        return value

    def fill(self, value: Any, head: Head, body: Any) -> None:
        base, content = self._base, body[""]
        if base in _HOLDERS:
            vars(value)[_HOLDERS[base]] = content
        elif base is collections.deque:
            base.__init__(value, content, content.maxlen)
        elif base is collections.defaultdict:
            base.__init__(value, content.default_factory)
        elif base in (list, set, bytearray):
            base.__init__(value, content)
        if issubclass(base, dict):
            Pairs(base).fill(value, head, content)
        for key, item in body.items():
            if key:
                self._layout.write(value, key[1:], item)

    def accessor(self, body: Any, index: int) -> str:
        return super().accessor(body, index).removesuffix(".")


def subclass_form(kind: type) -> Form | None:
    for parent in kind.__mro__:
        if parent in _COPIERS or parent in _HOLDERS:
            return Subclass(kind, parent, parent)
        if isinstance(vars(parent).get("__new__"), types.BuiltinFunctionType):
            # It is written in C, and may hold more than can be seen. Not so numpy's float64.
            scalar = next((base for base in (float, str) if issubclass(parent, base)), None)
            return None if scalar is None else Subclass(kind, scalar, parent)
    return None
