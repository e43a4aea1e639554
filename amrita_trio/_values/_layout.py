"""Where the instances of a class keep their attributes: in slots, in a ``__dict__``, or in both."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

from ._forms import UNSET, ObjectReader


class Layout:
    """Reads and writes an instance's own storage, past any property or ``__getattr__``."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.has_dict = kind.__dictoffset__ != 0
        self._all_slots = [slot for base in kind.__mro__ for slot in _slots_of(base)]
        # A subclass may declare a slot again, which hides that of its base.
        self.slots: dict[str, Any] = {}
        for slot in self._all_slots:
            self.slots.setdefault(slot.__name__, slot)
        self._places = {name: self._all_slots.index(slot) for name, slot in self.slots.items()}

    def storage(self, value: Any) -> tuple[Any, ...]:
        """What each slot holds, and then the ``__dict__`` itself if there is one."""
        held = []
        for slot in self._all_slots:
            try:
                held.append(slot.__get__(value))
            except AttributeError:
                held.append(UNSET)
        if self.has_dict:
            held.append(vars(value))
        return tuple(held)

    def read(self, value: Any, reader: ObjectReader) -> dict[str, Any]:
        """A new dict of all the attributes that the instance holds."""
        if not self.slots:
            if not self.has_dict:
                return {}
            return reader.entries(reader.attribute(value, vars))
        held = reader.storage(value, self.storage, self.kind)
        found = reader.entries(held[-1]) if self.has_dict else {}
        for name, place in self._places.items():
            if held[place] is not UNSET:
                found[name] = held[place]
        return found

    def can_hold(self, name: str) -> bool:
        return self.has_dict or name in self.slots

    def write(self, value: Any, name: str, item: Any) -> None:
        if name in self.slots:
            self.slots[name].__set__(value, item)
        else:
            vars(value)[name] = item


layout_of: Callable[[type], Layout] = functools.lru_cache(2048)(Layout)


def _slots_of(base: type) -> list[Any]:
    """The slots that this very class declares, sorted by name as CPython lays them out."""
    if "__slots__" not in vars(base):
        return []
    return [
        member
        for name, member in sorted(vars(base).items())
        if isinstance(member, types.MemberDescriptorType)
        and member.__objclass__ is base
        and member.__name__ == name
    ]
