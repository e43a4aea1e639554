"""Which form each type has. A type without one cannot be saved, and stored data cannot build it."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import functools
import zoneinfo
from typing import Any

import attrs

from ._collections import BINARY, COLLECTIONS, TEXT, subclass_form
from ._forms import Form
from ._hints import is_typed_dict
from ._leaves import LEAVES, WORDED, ZONE, Leaf, Member, Worded, is_pydantic_zone
from ._pydantic import pydantic_form
from ._records import RecordForm, Row

BY_TAG = {form.tag: form for form in (*LEAVES, *COLLECTIONS, TEXT, BINARY)}
_BY_TYPE: dict[type, Form] = {form.kind: form for form in (*LEAVES, *COLLECTIONS, TEXT)}
_BY_TYPE |= dict.fromkeys([datetime.timezone, zoneinfo.ZoneInfo], ZONE)
# The encoder writes these itself. They are here to count as savable.
_BY_TYPE |= {kind: Leaf(kind.__name__, kind, kind, kind) for kind in (bool, type(None))}


@functools.lru_cache(2048)
def _native(kind: type) -> Form | None:
    if kind in _BY_TYPE:
        return _BY_TYPE[kind]
    if issubclass(kind, enum.Enum):
        return Member(kind)
    if issubclass(kind, tuple) and hasattr(kind, "_fields") and hasattr(kind, "_make"):
        return Row(kind)
    if issubclass(kind, WORDED):
        return Worded(kind)
    if is_pydantic_zone(kind):
        return ZONE
    if is_typed_dict(kind):
        return None
    if form := pydantic_form(kind) or subclass_form(kind):
        return form
    return RecordForm(kind) if attrs.has(kind) or dataclasses.is_dataclass(kind) else None


class Catalog:
    """The durable package extends it with what a converter knows."""

    allows_lost_fields = False  # Whether a class may lose a field.
    advice = (
        "Use a dataclass, an attrs class, a pydantic model or a standard type, or give a durable "
        "run a converter= with hooks for it"
    )

    def __init__(self) -> None:
        self.native: Any = _native
        self.form: Any = _native

    def builder(self, tag: str, kind: type) -> Form | None:
        """The form that builds this class from data with this tag."""
        form: Form | None = _native(kind)
        return form if form is not None and form.tag == tag else None

    def convert(self, view: Any, hint: Any) -> Any:
        """A value of the annotated type, from the plain view of another. It may raise anything."""
        raise TypeError


NATIVE = Catalog()
