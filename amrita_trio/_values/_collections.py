"""The forms of the standard collections, and of the few other standard types that have a body."""

from __future__ import annotations

import collections
import inspect
import operator
import re
import sys
import types
from typing import Any

from ._forms import FREE_THREADED, Body, Form, Head, Lister, ObjectReader, flatten
from ._internals import cpython
from ._names import look_up, name_of, split
from ._references import find, reference_to
from ._refusal import Refusal

# These read a collection for an ``ObjectReader``. They serve for subclasses too, so they call the
# methods of the standard class, which a subclass may have overridden.
maxlen_of = collections.deque.maxlen.__get__
default_factory_of = operator.attrgetter("default_factory")


def deque_members(value: Any) -> list[Any]:
    if type(value) is collections.deque:
        # Without the GIL, iterating fails whenever another thread edits the deque. Copying cannot.
        value = value.copy()
    return list(collections.deque.__iter__(value))


def bytearray_content(value: Any) -> bytes:
    if FREE_THREADED:
        # While its buffer is being read, another thread that resizes it would get a BufferError.
        value = bytearray.copy(value)
    return bytes.__add__(b"", value)  # ``bytes(value)`` would ask a subclass's ``__bytes__``.


class ItemsForm(Form):
    """A list, a tuple, a set or a frozenset. An immutable one has no lister: it is the body."""

    is_sized = True

    def __init__(self, kind: Any, lister: Lister | None = None) -> None:
        self.tag = kind.__name__
        self.kind = kind
        self.is_mutable = lister is not None
        self._lister = lister

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        if self._lister is None:
            return {"$": self.tag}, value
        return {"$": self.tag}, reader.members(value, self._lister)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        self.kind.__init__(value, body)


class DequeForm(Form):
    """A deque, with its ``maxlen`` in the head."""

    tag = "deque"
    kind = collections.deque
    is_mutable = True
    is_sized = True

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "maxlen": reader.probe(value, maxlen_of)}
        return head, reader.members(value, deque_members)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return collections.deque(body, head["maxlen"])

    def fill(self, value: Any, head: Head, body: Any) -> None:
        collections.deque.__init__(value, body, head["maxlen"])


class MappingForm(Form):
    """A dict, or one of its subclasses in ``collections``."""

    is_mutable = True
    is_sized = True

    def __init__(self, kind: Any) -> None:
        self.tag = kind.__name__
        self.kind = kind

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag}, reader.entries(value)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        self.kind.clear(value)
        for key, item in body.items():
            self.kind.__setitem__(value, key, item)


class DefaultDictForm(MappingForm):
    """A defaultdict, with the name of its factory in the head."""

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        entries = reader.entries(value)
        factory = reader.attribute(value, default_factory_of)
        if factory is None:
            return {"$": self.tag}, entries
        is_function = isinstance(factory, types.FunctionType)
        reference = name_of(factory) if is_function else reference_to(factory)
        if reference is None or _find_factory(reference, reader) is None:
            raise Refusal(
                f"is a defaultdict whose factory, {getattr(factory, '__name__', 'an object')}, "
                "cannot be found again. Use a class such as list, or a function at the top "
                "of a module of yours"
            )
        return {"$": self.tag, "factory": reference}, entries

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        if "factory" not in head:
            return self.kind(None, body)
        factory = _find_factory(head["factory"], reader)
        if factory is None:
            raise Refusal(f"needs the factory {head['factory']}. Import it before loading")
        return self.kind(factory, body)


def _find_factory(reference: Any, reader: ObjectReader) -> Any:
    """The factory of a defaultdict, or None if it is not loaded or not allowed.

    The factory will be called, so stored data may not name just anything. It may name a class that
    can be saved, or a function that needs no argument and is not in the standard library.
    """
    if isinstance(reference, str):
        function = look_up(reference)
        if type(function) is types.FunctionType:
            return function if _is_allowed_function(function, reference) else None
        if "<lambda>" in reference:
            return None
    found = find(reference)
    kind = getattr(found, "__origin__", found)  # The factory may be such as ``list[int]``.
    if isinstance(kind, type) and reader.catalog.form(kind):
        return found
    return None


def _is_allowed_function(function: types.FunctionType, name: str) -> bool:
    module, _ = split(name)
    if not module.startswith("__main__"):
        package = function.__module__.partition(".")[0]
        if package in sys.stdlib_module_names:
            return False
    parameters = inspect.signature(function).parameters.values()
    return all(parameter.default is not parameter.empty for parameter in parameters)


class WrapperForm(Form):
    """The base of the forms whose body has what the value is made from, and not its items.

    A user cannot index such a value to get at these, so they add nothing to a path.
    """

    def accessor(self, body: Any, index: int) -> str:
        return ""


class BytearrayForm(WrapperForm):
    """A bytearray, whose body has its content as one ``bytes``."""

    tag = "bytearray"
    kind = bytearray
    is_mutable = True

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag}, [reader.probe(value, bytearray_content)]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        # ``bytearray(body[0])`` would take a number in damaged data for a size.
        return bytearray().join(body)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        bytearray.__init__(value, body[0])


class PatternForm(WrapperForm):
    """A compiled regular expression."""

    tag = "pattern"
    kind = re.Pattern

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag}, [value.pattern, value.flags]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return re.compile(*body)


class ProxyForm(WrapperForm):
    """A ``MappingProxyType``, whose body has the mapping that it shows."""

    tag = "proxy"
    kind = types.MappingProxyType

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        mapping = cpython.mapping_behind(value)
        if mapping is None:
            # The copy is made through the reader, or it would hide later edits to the mapping.
            items = reader.members(value, _proxy_items)
            mapping = dict(zip(items[::2], items[1::2], strict=True))
        return {"$": self.tag}, [mapping]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return types.MappingProxyType(*body)


def _proxy_items(proxy: Any) -> tuple[Any, ...]:
    return flatten(dict(proxy))


class PiecesForm(Form):
    """A str or bytes in pieces. It only builds, as the encoder and the tracker write such data."""

    def __init__(self, tag: str, empty: str | bytes) -> None:
        self.tag = tag
        self.kind = type(empty)
        self._empty = empty

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._empty.join(body)


TEXT = PiecesForm("text", "")
BINARY = PiecesForm("binary", b"")
COLLECTIONS: list[Form] = [
    ItemsForm(list, lister=tuple),
    ItemsForm(set, lister=list),
    ItemsForm(tuple),
    ItemsForm(frozenset),
    DequeForm(),
    MappingForm(dict),
    MappingForm(collections.Counter),
    MappingForm(collections.OrderedDict),
    DefaultDictForm(collections.defaultdict),
    BytearrayForm(),
    PatternForm(),
    ProxyForm(),
]
