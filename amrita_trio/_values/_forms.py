"""What a form is, and the reader through which it sees a live object.

A form reads whatever can change only through its reader, reads it once, and goes on with what the
reader gave. So a subclass of the reader learns exactly what an encoding was made from, even while
another thread edits the object. The change detector of a durable run relies on this rule.
"""

from __future__ import annotations

import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, Protocol, TypeVar

from ._refusal import KeptChanging, Refusal, key_accessor

T = TypeVar("T")
SCALARS = frozenset({str, int, float, bool, type(None)})
FREE_THREADED = "t" in getattr(sys, "abiflags", "")
UNSET = object()  # Stands for what an empty slot holds, or for a value that was not saved.
MARK = ".."  # In the body of a record, it comes before the name of an attribute that is no field.
Head = dict[str, Any]
Body = Collection[Any] | None  # A dict, a sequence or a set. None for a leaf, whose head has "v".
Lister = Callable[[Any], Sequence[Any]]


class Forms(Protocol):
    def form(self, kind: type) -> Form | None: ...

    def native(self, kind: type) -> Form | None: ...


class ObjectReader:
    def __init__(self, catalog: Forms) -> None:
        self.catalog = catalog

    def kind_of(self, value: Any) -> type:
        """The class of an object can change too, by assignment to its ``__class__``."""
        return type(value)

    def attribute(self, value: Any, getter: Callable[[Any], T]) -> T:
        """One object that ``value`` refers to."""
        return getter(value)

    def members(self, value: Any, lister: Lister) -> Sequence[Any]:
        """The objects in a container. ``lister`` gives all of them, in a new sequence."""
        return with_retries(lister, value)

    def entries(self, mapping: Any) -> dict[Any, Any]:
        """A plain copy of a dict of any class. The caller may change the copy."""
        if type(mapping) is dict:
            return with_retries(dict.copy, mapping)
        return with_retries(copy_mapping, mapping)

    def storage(self, value: Any, lister: Lister, kind: type) -> Sequence[Any]:
        """The slots and the ``__dict__`` of an instance of ``kind``, as a ``Layout`` lists them."""
        return lister(value)

    def probe(self, value: Any, function: Callable[[Any], T]) -> T:
        """Something that is computed from ``value``, such as a text, and so is new each time."""
        return function(value)

    def label(self, value: Any) -> str | None:
        return None

    def can_save(self, value: Any) -> bool:
        """Whether something that a form may leave out can be saved here."""
        return True

    def keeps_extra(self, value: Any) -> bool:
        """Whether an attribute that is not a field goes into the body, as only encoding needs."""
        return False

    def expect_attributes(self, record: Any, attributes: dict[str, Any]) -> None:
        """A record that is being loaded should end up with these attributes beside its fields."""


class Form:
    tag: str
    kind: Any
    is_mutable = False
    is_leaf = False
    is_constant = False  # Nothing that a converter's hook could read in a value ever changes.
    is_sized = False  # ``len`` is cheap, and is the length of the body.
    keys_are_attributes = False

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        raise NotImplementedError

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        raise NotImplementedError

    def fill(self, value: Any, head: Head, body: Any) -> None:
        """Give a mutable value the content that ``open`` once found."""

    def accessor(self, body: Collection[Any], index: int) -> str:
        """How a path goes on to this item of the flat body."""
        if not isinstance(body, dict):
            return f"[{index}]"
        key = list(body)[index // 2]
        if self.keys_are_attributes:
            return f".{key.lstrip('.+')}"
        return key_accessor(key) if index % 2 else "<a key>"


def with_retries(function: Callable[[Any], T], value: Any) -> T:
    """A key's ``__hash__`` or ``__eq__`` may be Python, which lets another thread in after all."""
    for _ in range(20):
        try:
            return function(value)
        except RecursionError:
            raise
        except (RuntimeError, KeyError):
            continue
    raise KeptChanging


def copy_mapping(mapping: Any) -> dict[Any, Any]:
    """The entries in their order, past any method that a subclass overrides."""
    if isinstance(mapping, OrderedDict):
        return dict(OrderedDict.items(mapping))
    if type(mapping).__iter__ is dict.__iter__:
        return dict.copy(mapping)
    # ``dict.copy`` would call the ``keys`` and ``__getitem__`` of such a subclass.
    return dict(dict.items(mapping))


def flatten(body: Collection[Any]) -> tuple[Any, ...]:
    if not isinstance(body, dict):
        return tuple(body)
    if len(body) < 64:
        return tuple(chain.from_iterable(body.items()))
    items: list[Any] = [None] * (2 * len(body))
    items[::2], items[1::2] = body, body.values()
    return tuple(items)


def walk(
    value: Any, reader: ObjectReader
) -> Iterator[tuple[tuple[Any, ...], Any, Form | None, Any]]:
    """Each object within ``value``, once, with its path, its native form and what that opens to.

    It refuses nothing: an object that only a converter knows is entered by its ``__dict__``. It
    keeps out of a record's extras, since a path through one may lead nowhere after a load.
    """
    seen: dict[int, Any] = {}
    todo: list[tuple[tuple[Any, ...], Any]] = [((), value)]
    for path, item in todo:
        if seen.setdefault(id(item), path) is not path:
            continue
        kind = reader.kind_of(item)
        form = reader.catalog.native(kind)
        head: Head = {}
        body: Any = None
        if form is None:
            if reader.catalog.form(kind) and hasattr(item, "__dict__"):
                body = reader.entries(reader.attribute(item, vars))
        elif form.is_mutable or form.is_sized or form.keys_are_attributes:
            try:
                head, body = form.open(item, reader)
            except Refusal:
                continue
        if body is None:
            continue
        yield path, item, form, (head, body)
        if kind in (set, frozenset):
            continue
        members: Iterable[tuple[Any, Any]]
        if form is None:
            members = body.items()
        elif form.keys_are_attributes:
            members = [(key, it) for key, it in body.items() if not key.startswith(MARK)]
        else:
            members = enumerate(flatten(body))
        todo += [((*path, key), it) for key, it in members if type(it) not in SCALARS]
