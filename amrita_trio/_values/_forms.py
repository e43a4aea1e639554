"""What a form is, and the reader through which it sees a live object.

A form reads whatever can change only through its reader, reads it once, and goes on with what the
reader gave. So a subclass of the reader learns exactly what an encoding was made from, even while
another thread edits the object. The change detector of a durable run relies on this rule.

No read assumes the GIL. A copy that another thread disturbs either raises, and is then tried again,
or mixes two moments. Even then the reader knows just what it gave, so the change detector finds the
copy to be out of date.
"""

from __future__ import annotations

import sysconfig
from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any, Protocol, TypeVar

from ._refusal import KeptChanging, key_accessor

T = TypeVar("T")
Head = dict[str, Any]
# A body is a dict, a sequence or a set of live objects. A leaf has None, as its head has the "v".
Body = Collection[Any] | None
# A function that gives all the objects in a container, in a new sequence.
Lister = Callable[[Any], Sequence[Any]]

SCALARS = frozenset({str, int, float, bool, type(None)})  # The types that JSON has.
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
UNSET = object()  # This stands for what an empty slot holds, or for a value that was not saved.
# In the body of a record, this comes before the name of an attribute that is not a field.
EXTRA_PREFIX = ".."
_READ_ATTEMPTS = 20


class FormLookup(Protocol):
    """What a form may ask of the ``Catalog``, which itself imports all the forms."""

    def form(self, kind: type) -> Form | None: ...

    def native(self, kind: type) -> Form | None: ...


class ObjectReader:
    """Makes a form's reads of live objects, and answers the form's questions about its context.

    This base only reads. Encoders and decoders are subclasses, which pass themselves to the forms.
    """

    def __init__(self, catalog: FormLookup) -> None:
        self.catalog = catalog

    def kind_of(self, value: Any) -> type:
        """The object's class. Even that can change, by an assignment to ``__class__``."""
        return type(value)

    def attribute(self, value: Any, getter: Callable[[Any], T]) -> T:
        """One object that ``value`` refers to."""
        return getter(value)

    def members(self, value: Any, lister: Lister) -> Sequence[Any]:
        """The objects in a container."""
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
        """The label that goes into the head of a mutable object, if it has one."""
        return None

    def can_save(self, value: Any) -> bool:
        """Whether something that a form may leave out can be saved here."""
        return True

    def keeps_extra(self, value: Any) -> bool:
        """Whether an attribute that is not a field goes into the body. Only encoders want any."""
        return False

    def expect_attributes(self, record: Any, attributes: dict[str, Any]) -> None:
        """Note that a record which is being loaded should get these attributes beside its fields.

        An attribute whose value was not saved has ``UNSET``.
        """


class Form:
    """How the values of one class are taken apart and put together, one level deep.

    A native form serves every thread and every run, so it keeps nothing of any one value.
    """

    tag: str  # What the head has under "$".
    kind: Any
    is_mutable = False  # A value can be edited in place, so it may get a label.
    is_leaf = False  # A value has no body, and ``open`` puts all of it into the head.
    is_constant = False  # Nothing that a converter's hook could read in a value ever changes.
    is_sized = False  # ``len`` of a value is cheap, and is the length of its body.
    keys_are_attributes = False  # The body is a dict whose keys name the value's attributes.

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        """A new head of JSON data, and a body whose items are still live objects."""
        raise NotImplementedError

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        """A new value. The items in the body have been loaded already."""
        raise NotImplementedError

    def fill(self, value: Any, head: Head, body: Any) -> None:
        """Give a mutable value the content that ``open`` once found."""

    def accessor(self, body: Collection[Any], index: int) -> str:
        """How a path goes on to the item that has this index in ``flatten(body)``."""
        if not isinstance(body, dict):
            return f"[{index}]"
        key = list(body)[index // 2]
        if self.keys_are_attributes:
            return f".{key.lstrip('.+')}"
        is_key = index % 2 == 0
        return "<a key>" if is_key else key_accessor(key)


def with_retries(read: Callable[[Any], T], value: Any) -> T:
    """Call ``read(value)``, and call it again if another thread's edit has made it fail.

    That can happen even to a copy that is made in C, and even with the GIL, because the
    ``__hash__`` or ``__eq__`` of a key may be Python code.
    """
    failures = 0
    while failures < _READ_ATTEMPTS:
        try:
            return read(value)
        except RecursionError:  # This is a RuntimeError too.
            raise
        except (RuntimeError, KeyError):
            failures += 1
    raise KeptChanging


def copy_mapping(mapping: Any) -> dict[Any, Any]:
    """The entries of a dict in their order, past any method that a subclass overrides."""
    if isinstance(mapping, OrderedDict):
        return dict(OrderedDict.items(mapping))
    if type(mapping).__iter__ is dict.__iter__:
        return dict.copy(mapping)
    # ``dict.copy`` would call the ``keys`` and ``__getitem__`` of such a subclass.
    return dict(dict.items(mapping))


def flatten(body: Collection[Any]) -> tuple[Any, ...]:
    """The items of a body. Those of a dict are its keys and values in turn."""
    if not isinstance(body, dict):
        return tuple(body)
    if len(body) < 64:
        return tuple(chain.from_iterable(body.items()))
    # For a large dict, two assignments to slices are quicker.
    items: list[Any] = [None] * (2 * len(body))
    items[::2] = body
    items[1::2] = body.values()
    return tuple(items)
