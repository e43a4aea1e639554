"""The forms of dataclasses, attrs classes and named tuples.

The body has a record's fields, under the keys that ``_fields.py`` describes. In the head, "absent"
lists the fields without a stored value: those that were deleted or never set, and those that were
left out because the class makes them for itself. ``_extras.py`` deals with the attributes that are
not fields, and ``_setup.py`` with ``__post_init__``.
"""

from __future__ import annotations

import contextlib
import inspect
import operator
import warnings
from collections.abc import Collection
from typing import Any

from ._extras import ExtraAttributes, is_unknown_to_class
from ._fields import RecordField, attribute_name, check_fit, declared_fields, stored_fields
from ._forms import SCALARS, Body, Form, Head, ObjectReader
from ._internals import record_classes
from ._layout import layout_of
from ._references import reference_to
from ._refusal import Refusal
from ._setup import call_and_undo, setup_of


class RecordForm(Form):
    """A dataclass or an attrs class.

    The class is *simple* if ``__init__`` takes all its fields, and these are plain attributes that
    are either all in the ``__dict__`` or all in slots. Most classes are, and have a quick path.
    """

    tag = "record"
    is_mutable = True
    keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        self._reference = reference_to(kind)
        self._layout = layout_of(kind)
        self._fields = {field.name: field for field in declared_fields(kind)}
        self._field_order = list(self._fields)
        self.late_field_names = [name for name in self._fields if not self._fields[name].parameter]
        self._extras = ExtraAttributes(self._layout, self._fields)

        slots = self._layout.slots
        self._slot_fields: list[str] = []
        self._property_fields: list[str] = []  # These are behind a property or its like.
        for name in self._fields:
            member = inspect.getattr_static(kind, name, None)
            if name in slots and slots[name] is member:
                self._slot_fields.append(name)
            elif hasattr(member, "__set__"):
                self._property_fields.append(name)
        # "__class__" is there only so that the getter returns a tuple even for a single slot.
        self._get_class_and_slots = operator.attrgetter("__class__", *self._slot_fields)

        has_only_field_slots = not self._layout.has_dict and slots.keys() == self._fields.keys()
        has_plain_fields = not self.late_field_names and not self._property_fields
        self._is_simple = has_plain_fields and (has_only_field_slots or not slots)

        setup = setup_of(kind, self._fields.values())
        self._setup = None if setup is None else setup.call
        self._has_unrepeatable_setup = setup is not None and setup.call is None
        self._caches_hash = record_classes.caches_hash(kind)
        # A user's ``__new__`` may want arguments. That of ``object`` cannot make an exception.
        built_in_base: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        self._new = built_in_base.__new__

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        attributes = self._layout.read(value, reader)
        head = {"$": self.tag, "class": self._reference}
        if self._is_simple and attributes.keys() == self._fields.keys():
            return head, {name: attributes[name] for name in self._field_order}

        for name in self._property_fields:
            with contextlib.suppress(AttributeError):
                attributes[name] = reader.probe(value, operator.attrgetter(name))
        body = {}
        for name, field in self._fields.items():
            if name in attributes and not self._is_left_out(field, attributes[name], reader):
                key = name if field.parameter else f".{name}"
                body[key] = attributes[name]
            else:
                head.setdefault("absent", []).append(name)
        extras = self._extras.among(attributes)
        if self._has_unrepeatable_setup:
            self._refuse_what_setup_made(extras)
        body |= self._extras.open(extras, head, reader)
        return head, body

    def open_simple(self, value: Any) -> Head | None:
        """The quickest ``open``, for a caller that needs no reader.

        Returns the head with a new body under "v". Returns None unless the class is simple and the
        value has its fields, in their order, and nothing else.
        """
        if not self._is_simple:
            return None
        try:
            if self._slot_fields:
                contents = self._get_class_and_slots(value)[1:]
                body = dict(zip(self._slot_fields, contents, strict=True))
            else:
                body = value.__dict__.copy()
        except AttributeError:
            return None
        if list(body) != self._field_order:
            return None
        return {"$": "record", "class": self._reference, "v": body}

    def _is_left_out(self, field: RecordField, item: Any, reader: ObjectReader) -> bool:
        """Whether a late field holds something unsavable, like a lock, that a load can remake.

        A field that does not count for ``==`` is no content of the record, so it is left out
        whenever anything within it cannot be saved. Any other is left out only if the item itself
        has no form, and a default or the setup is there to make it.
        """
        if field.parameter is not None or type(item) in SCALARS:
            return False
        if not field.is_compared:
            return not reader.can_save(item)
        if field.make_default is None and self._setup is None:
            return False
        return reader.catalog.form(reader.kind_of(item)) is None

    def _refuse_what_setup_made(self, extra_names: Collection[str]) -> None:
        """A setup that cannot be repeated may have made an attribute that a load cannot remake."""
        for name in extra_names:
            if is_unknown_to_class(self.kind, name):
                raise Refusal(
                    f"has the attribute {name!r}, which is not a field and cannot be made "
                    f"again from the fields of {self.kind.__name__}. Make it a field"
                )

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        stored = stored_fields(body, self._fields)
        missing = self._fields_to_default(stored, head.get("absent", ()))
        check_fit(
            self.kind,
            unknown=[name for name in stored if name not in self._fields],
            lacking=[field.name for field in missing if field.parameter and not field.make_default],
        )

        value = self._new(self.kind)
        # The class's order of fields is kept in the ``__dict__``, where the quick path expects it.
        _set_attributes(value, {name: stored[name] for name in self._fields if name in stored})
        for field in missing:
            if field.make_default is not None:
                object.__setattr__(value, field.name, field.make_default(value))
        if self._caches_hash:
            object.__setattr__(value, record_classes.CACHED_HASH, None)

        setup = self._setup
        error = None
        if setup is not None:
            error = call_and_undo(lambda: setup(value), list(stored.values()), reader)
            _set_attributes(value, stored)  # The setup may have assigned to the fields.
        not_made = self._extras.restore(value, head, body, reader)
        if error is not None and not_made:
            warnings.warn(
                f"a loaded {self.kind.__name__} lacks {', '.join(not_made)} after its setup, which "
                f"raised {error!r}, and gets only what was saved. Let __post_init__ accept any "
                "values that were saved",
                stacklevel=2,
            )
        return value

    def _fields_to_default(
        self, stored: Collection[str], absent: Collection[str]
    ) -> list[RecordField]:
        """The fields that the class has gained since the save, and the late ones without a value.

        An ordinary field that is "absent" had been deleted from the record, and stays so.
        """
        fields = []
        for name, field in self._fields.items():
            if name not in stored and not (field.parameter and name in absent):
                fields.append(field)
        return fields

    def fill(self, value: Any, head: Head, body: Any) -> None:
        attributes = {attribute_name(key): item for key, item in body.items()}
        for name in self.late_field_names:
            # The setup of an enclosing record may have filled in a field such as ``parent``, which
            # was left out of the save. That is not to be undone.
            if not self._fields[name].is_compared:
                attributes.pop(name, None)
        _set_attributes(value, attributes)


def _set_attributes(record: Any, attributes: dict[str, Any]) -> None:
    """Set the attributes even if the class is frozen, and without its validators."""
    for name, item in attributes.items():
        object.__setattr__(record, name, item)


class NamedTupleForm(Form):
    """A named tuple. A subclass of one may have extra attributes, unless it has ``__slots__``."""

    tag = "row"
    keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        self._reference = reference_to(kind)
        self._field_names: tuple[str, ...] = kind._fields
        self._layout = layout_of(kind)
        self._extras = ExtraAttributes(self._layout, ())

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "class": self._reference}
        body = dict(zip(self._field_names, value, strict=False))
        if self._layout.has_dict:
            extras = self._extras.among(self._layout.read(value, reader))
            body |= self._extras.open(extras, head, reader)
        return head, body

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        defaults = getattr(self.kind, "_field_defaults", {})
        fields = defaults | stored_fields(body, self._field_names)
        check_fit(
            self.kind,
            unknown=[name for name in fields if name not in self._field_names],
            lacking=[name for name in self._field_names if name not in fields],
        )
        value = tuple.__new__(self.kind, [fields[name] for name in self._field_names])
        self._extras.restore(value, head, body, reader)
        return value
