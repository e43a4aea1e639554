"""The attributes that a record holds beside its fields.

The body has each that can be saved, with ".." before its name. "also" in the head lists the others.

A record's setup, such as ``__post_init__``, runs again at a load, and an attribute that it makes
stays as it was made. That keeps an index pointing at the record's own items, and lets an attribute
belong to the process. Every other attribute gets its stored value. When the whole value has been
loaded, the user is warned of each attribute that is missing, or that is not as it was saved.
"""

from __future__ import annotations

import inspect
import types
from collections.abc import Collection
from typing import Any

from ._forms import MARK, UNSET, Head, ObjectReader
from ._layout import Layout

CACHED_HASH = "_attrs_cached_hash"
_BOOKKEEPING = (CACHED_HASH, "__orig_class__")


class Extras:
    def __init__(self, layout: Layout, fields: Collection[str]) -> None:
        self._layout = layout
        self._others = {*fields, *_BOOKKEEPING, *_caches_of(layout.kind)}

    def among(self, attributes: dict[str, Any]) -> dict[str, Any]:
        return {name: item for name, item in attributes.items() if name not in self._others}

    def open(self, extras: dict[str, Any], head: Head, reader: ObjectReader) -> dict[str, Any]:
        """Gives the entries for the body, and notes in the head what is left out."""
        entries = {}
        left_out = []
        for name, item in extras.items():
            if reader.keeps_extra(item):
                entries[MARK + name] = item
            else:
                left_out.append(name)
        if left_out:
            head["also"] = sorted(left_out)
        return entries

    def restore(
        self, value: Any, head: Head, body: dict[str, Any], reader: ObjectReader
    ) -> list[str]:
        """Give a record what its setup has not made. Returns the names of those attributes."""
        saved = extras_in(head, body)
        if not saved:
            return []
        saved = self.among(saved)  # The class may have made a field of one since.
        made = self._layout.read(value, reader)
        lacking = [name for name in saved if name not in made]
        for name in lacking:
            if saved[name] is not UNSET and self._layout.can_hold(name):
                self._layout.write(value, name, saved[name])
        reader.expect_attributes(value, saved)
        return lacking


def extras_in(head: Head, body: dict[str, Any]) -> dict[str, Any]:
    """The extras of an opened record by name, with UNSET for each that was left out."""
    extras = dict.fromkeys(head.get("also", ()), UNSET)
    for key, item in body.items():
        if key.startswith(MARK):
            extras[key.removeprefix(MARK)] = item
    return extras


def name_in(key: str) -> str:
    """The name of the attribute that a key of a record's body stands for."""
    if key.startswith(MARK):
        return key.removeprefix(MARK)
    return key[1:] if key[:1] in ".+" else key


def _caches_of(kind: type) -> list[str]:
    """The names of ``cached_property`` and its like, which the class fills again when asked."""
    names = [name for name in dir(kind) if _is_cache(inspect.getattr_static(kind, name, None))]
    for base in kind.__mro__:
        # In a slotted class, attrs turns each cached property into a slot. It fills them in a
        # ``__getattr__`` of its own, whose first default has their functions by name.
        fallback = vars(base).get("__getattr__")
        if not isinstance(fallback, types.FunctionType) or not fallback.__defaults__:
            continue
        if fallback.__code__.co_filename.startswith("<attrs generated"):
            names += fallback.__defaults__[0]
    return names


def _is_cache(member: Any) -> bool:
    """A descriptor that an instance's attribute of the same name hides, other than a method."""
    if callable(member) or isinstance(member, classmethod):
        return False
    return hasattr(type(member), "__get__") and not hasattr(type(member), "__set__")
