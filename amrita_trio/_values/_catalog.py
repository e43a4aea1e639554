"""Which form each class has. One without a form can be neither saved nor loaded."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import functools
import zoneinfo
from typing import Any

import attrs

from ._collections import BINARY, COLLECTIONS, TEXT
from ._forms import Form
from ._hints import is_typed_dict
from ._internals import pydantic_classes
from ._leaves import LEAVES, PRINTED_CLASSES, ZONE, EnumForm, LeafForm, PrintedForm
from ._pydantic import pydantic_form
from ._records import NamedTupleForm, RecordForm
from ._subclasses import subclass_form

# The forms of the data whose head names no class.
FORMS_BY_TAG = {form.tag: form for form in (*LEAVES, *COLLECTIONS, TEXT, BINARY)}

_FORMS_BY_CLASS: dict[type, Form] = {
    **{form.kind: form for form in (*LEAVES, *COLLECTIONS, TEXT)},
    datetime.timezone: ZONE,
    zoneinfo.ZoneInfo: ZONE,
    # The encoder writes these two itself. They have a form only so that they count as savable.
    **{kind: LeafForm(kind.__name__, kind, kind, kind) for kind in (bool, type(None))},
}


@functools.lru_cache(2048)
def _native_form(kind: type) -> Form | None:
    """The form that a class has without a converter. A class may fit several, so order matters."""
    if kind in _FORMS_BY_CLASS:
        return _FORMS_BY_CLASS[kind]
    if issubclass(kind, enum.Enum):
        return EnumForm(kind)
    if issubclass(kind, tuple) and hasattr(kind, "_fields") and hasattr(kind, "_make"):
        return NamedTupleForm(kind)
    if issubclass(kind, PRINTED_CLASSES):
        return PrintedForm(kind)
    if pydantic_classes.is_time_zone(kind):
        return ZONE
    if is_typed_dict(kind):  # Its instances are plain dicts.
        return None
    form = pydantic_form(kind) or subclass_form(kind)
    if form is not None:
        return form
    if attrs.has(kind) or dataclasses.is_dataclass(kind):
        return RecordForm(kind)
    return None


class Catalog:
    """Gives each class its form. ``durable/`` extends it with what a user's converter knows.

    ``native(kind)`` is the form that this package has for the class, and ``form(kind)`` is the one
    to use. Either may be None. They are attributes and not methods, so that the encoder calls the
    cache directly for each object.
    """

    allows_lost_fields = False  # Whether a load drops a stored field that its class no longer has.
    advice = (
        "Use a dataclass, an attrs class, a pydantic model or a standard type, or give a durable "
        "run a converter= with hooks for it"
    )

    def __init__(self) -> None:
        self.native: Any = _native_form
        self.form: Any = _native_form

    def builder(self, tag: str, kind: type) -> Form | None:
        """The form that builds this class from data with this tag, if there is one."""
        form: Form | None = _native_form(kind)
        if form is None or form.tag != tag:
            return None
        return form

    def convert(self, view: Any, hint: Any) -> Any:
        """A value of the annotated type, made from the plain view of another value.

        Any exception means that this cannot be done, as it never can without a converter.
        """
        raise TypeError


NATIVE = Catalog()
