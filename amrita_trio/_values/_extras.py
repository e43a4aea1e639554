"""The *extra attributes* of a record: those that it holds beside its fields.

The body has each that can be saved, with ".." before its name. "also" in the head lists the others.

A record's setup, such as ``__post_init__``, runs again at a load, and an attribute that it makes
stays as it was made. That keeps an index pointing at the record's own items, and lets an attribute
belong to the process. Every other attribute gets its stored value. When the whole value has been
loaded, ``_losses.py`` warns of each attribute that is missing, or that is not as it was saved.
"""

from __future__ import annotations

import inspect
from collections.abc import Collection
from typing import Any

from ._forms import EXTRA_PREFIX, UNSET, Head, ObjectReader
from ._internals import record_classes
from ._layout import Layout

# ``typing`` sets this attribute on an instance that was made as ``Box[int](...)``.
TYPING_NOTE = "__orig_class__"


class ExtraAttributes:
    """Saves and restores the extra attributes of one class's instances.

    Caches and the bookkeeping of libraries do not count. They are neither saved nor missed.
    """

    def __init__(self, layout: Layout, field_names: Collection[str]) -> None:
        self._layout = layout
        self._ignored = {
            *field_names,
            TYPING_NOTE,
            record_classes.CACHED_HASH,
            *_cached_property_names(layout.kind),
        }

    def among(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Those of an instance's attributes that are extra."""
        return {name: item for name, item in attributes.items() if name not in self._ignored}

    def open(self, extras: dict[str, Any], head: Head, reader: ObjectReader) -> dict[str, Any]:
        """Return the entries for the body, and note in the head what is left out."""
        entries = {}
        left_out = []
        for name, item in extras.items():
            if reader.keeps_extra(item):
                entries[EXTRA_PREFIX + name] = item
            else:
                left_out.append(name)
        if left_out:
            head["also"] = sorted(left_out)
        return entries

    def restore(
        self, value: Any, head: Head, body: dict[str, Any], reader: ObjectReader
    ) -> list[str]:
        """Give a record the saved attributes that its setup has not made.

        Returns the names of all that the setup has not made, even those that were not saved.
        """
        saved = extras_in(head, body)
        if not saved:
            return []
        saved = self.among(saved)  # The class may have made a field of one since the save.
        present = self._layout.read(value, reader)
        not_made = [name for name in saved if name not in present]
        for name in not_made:
            if saved[name] is not UNSET and self._layout.can_hold(name):
                self._layout.write(value, name, saved[name])
        reader.expect_attributes(value, saved)
        return not_made


def extras_in(head: Head, body: dict[str, Any]) -> dict[str, Any]:
    """The extra attributes of an opened record by name, with UNSET for each that was left out."""
    extras = dict.fromkeys(head.get("also", ()), UNSET)
    for key, item in body.items():
        if key.startswith(EXTRA_PREFIX):
            extras[key.removeprefix(EXTRA_PREFIX)] = item
    return extras


def is_unknown_to_class(kind: type, name: str) -> bool:
    """Whether an instance's attribute neither hides one of its class nor has a dunder name."""
    return not hasattr(kind, name) and not name.startswith("__")


def _cached_property_names(kind: type) -> list[str]:
    """The names of ``cached_property`` and its like, which the class fills again when asked."""
    names = [name for name in dir(kind) if _is_cache(inspect.getattr_static(kind, name, None))]
    return names + record_classes.slotted_cached_properties(kind)


def _is_cache(member: Any) -> bool:
    """Whether this is a descriptor that an instance's attribute can hide, other than a method."""
    if callable(member) or isinstance(member, classmethod):
        return False
    return hasattr(type(member), "__get__") and not hasattr(type(member), "__set__")
