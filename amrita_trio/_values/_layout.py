"""Where the instances of a class keep their attributes: in slots, in a ``__dict__``, or in both."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

from ._forms import UNSET, ObjectReader
from ._internals import cpython


class Layout:
    """Reads and writes an instance's own storage, past any property or ``__getattr__``."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.has_dict = cpython.instances_have_dict(kind)
        self._all_slots = [slot for base in kind.__mro__ for slot in _own_slots(base)]
        # The descriptor of each slot by its name, and its index in ``_all_slots``. A subclass may
        # declare a slot again, which hides the slot of its base.
        self.slots: dict[str, Any] = {}
        self._indexes: dict[str, int] = {}
        for index, slot in enumerate(self._all_slots):
            if slot.__name__ not in self.slots:
                self.slots[slot.__name__] = slot
                self._indexes[slot.__name__] = index

    def storage(self, value: Any) -> tuple[Any, ...]:
        """What each slot holds, or ``UNSET``, and then the ``__dict__`` itself if there is one."""
        contents = []
        for slot in self._all_slots:
            try:
                contents.append(slot.__get__(value))
            except AttributeError:
                contents.append(UNSET)
        if self.has_dict:
            contents.append(vars(value))
        return tuple(contents)

    def read(self, value: Any, reader: ObjectReader) -> dict[str, Any]:
        """A new dict of all the attributes that the instance holds."""
        if not self.slots:
            if not self.has_dict:
                return {}
            return reader.entries(reader.attribute(value, vars))
        contents = reader.storage(value, self.storage, self.kind)
        attributes = reader.entries(contents[-1]) if self.has_dict else {}
        for name, index in self._indexes.items():
            if contents[index] is not UNSET:
                attributes[name] = contents[index]
        return attributes

    def can_hold(self, name: str) -> bool:
        return self.has_dict or name in self.slots

    def write(self, value: Any, name: str, item: Any) -> None:
        if name in self.slots:
            self.slots[name].__set__(value, item)
        else:
            vars(value)[name] = item


layout_of: Callable[[type], Layout] = functools.lru_cache(2048)(Layout)


def _own_slots(base: type) -> list[Any]:
    """The descriptors of the slots that this very class declares.

    They are sorted by name, which is the order in which CPython's garbage collector lists them.
    Any order would be correct, but only this one lets the change detector take its shortcut.
    """
    if "__slots__" not in vars(base):
        return []
    slots = []
    for name, member in sorted(vars(base).items()):
        is_slot = isinstance(member, types.MemberDescriptorType)
        # A class attribute may also be an alias of a slot, or hold the slot of another class.
        if is_slot and member.__objclass__ is base and member.__name__ == name:
            slots.append(member)
    return slots
