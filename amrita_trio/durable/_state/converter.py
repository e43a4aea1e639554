"""Giving a user's cattrs converter its say.

A class goes through the converter if the user has given it a hook. So does a record with a hook on
one of its annotations that no value's type would show, such as a NewType or a union. Everything
else is stored natively, so one hook does not cost a state its speed or its other types.

Such a value is ``{"$": "converted", "class": ..., "v": {"data": ..., ".labels": [...]}}``, where
each entry of ".labels" is the label of an object within the value, followed by its path. An
entry of ".also" is the name of an attribute beside a record's fields, followed by the record's
path. A converter knows only of fields, so the user is warned if such an attribute is lost.
"""

from __future__ import annotations

import abc
import datetime
import enum
import functools
import json
import marshal
import math
from collections.abc import Collection, Iterator
from typing import Any

import attrs
import cattrs
from cattrs.preconf.json import make_converter

from ..._values._catalog import NATIVE, Catalog
from ..._values._extras import extras_in
from ..._values._forms import (
    SCALARS,
    UNSET,
    Body,
    Form,
    Head,
    ObjectReader,
    flatten,
    walk,
    with_retries,
)
from ..._values._hints import field_hints, is_typed_dict, layers, options
from ..._values._names import reference_to
from ..._values._refusal import KeptChanging, Refusal

# A field that the class no longer has is an error, because loading would silently drop its data.
_FORMAT_1 = make_converter(forbid_extra_keys=True)
_LARGE, _MANY = 8192, 32
_READER = ObjectReader(NATIVE)
_ADVICE = "Give each field a type that matches its value, and make the converter's hooks agree"


def explain(error: Exception) -> str:
    if isinstance(error, cattrs.BaseValidationError):
        return "; ".join(cattrs.transform_error(error))
    return str(error)


@attrs.frozen
class _TypedRoot:
    """A dict does not know its TypedDict, whose hooks the converter needs."""

    content: Any
    kind: type


class ConvertingCatalog(Catalog):
    def __init__(self, converter: cattrs.BaseConverter | None) -> None:
        super().__init__()
        self.converter = converter or _FORMAT_1
        self.is_custom = converter is not None
        if converter is not None:
            self.allows_lost_fields = not getattr(converter, "forbid_extra_keys", False)
            self.form = functools.lru_cache(2048)(self._choose)

    def is_record(self, kind: type) -> bool:
        form = self.native(kind)
        return form is not None and (
            form.tag in ("record", "root")
            or attrs.has(kind)
            or hasattr(kind, "__dataclass_fields__")
        )

    def is_hooked_root(self, kind: type) -> bool:
        return self.is_custom and is_typed_dict(kind) and self._hides_hook(kind, set())

    def as_root(self, state: Any, kind: type) -> Any:
        return _TypedRoot(state, kind) if self.is_hooked_root(kind) else state

    def builder(self, tag: str, kind: type) -> Form | None:
        if tag != Converted.tag:
            return super().builder(tag, kind)
        if isinstance(form := self.form(kind), Converted):
            return form
        return (
            Converted(kind, self.converter) if self.is_record(kind) or is_typed_dict(kind) else None
        )

    def convert(self, view: Any, hint: Any) -> Any:
        return self.converter.structure(view, hint)

    def suits_format_1(self, state: Any, kind: type) -> bool:
        try:
            text = json.dumps(self.converter.unstructure(state, kind))
            return (
                _difference(state, self.converter.structure(json.loads(text), kind), True) is None
            )
        except Exception:
            return False

    def _choose(self, kind: type) -> Form | None:
        native: Form | None = self.native(kind)
        if kind is _TypedRoot:
            return _ConvertedRoot(kind, self.converter)
        if not _shows_in_values(kind) and native is not None and not native.keys_are_attributes:
            return native
        # A hook that was registered with a predicate may hold for the annotated base alone.
        for base in kind.__mro__ if native is None else [kind]:
            if (base is kind or _shows_in_values(base)) and self._is_hooked(base):
                return Converted(base, self.converter)
        if native is not None and native.tag in ("record", "row"):
            by_cattrs = not hasattr(kind, "model_fields")
            if by_cattrs and any(self._hides_hook(it, set()) for it in field_hints(kind).values()):
                return Converted(kind, self.converter)
        return native

    def _hides_hook(self, hint: Any, seen: set[str]) -> bool:
        if repr(hint) in seen:
            return False
        seen.add(repr(hint))
        if any(not _shows_in_values(it) and self._is_hooked(it) for it, _ in layers(hint)):
            return True
        inner = [argument for option in options(hint) for argument in option.arguments]
        for kind in (option.kind for option in options(hint) if is_typed_dict(option.kind)):
            inner += field_hints(kind).values()
        return any(self._hides_hook(it, seen) for it in inner)

    def _is_hooked(self, hint: Any) -> bool:
        for getter in ("get_unstructure_hook", "get_structure_hook"):
            hook = _hook(self.converter, getter, hint)
            if hook is not None and _is_users(hook) and hook is not _hook(_FORMAT_1, getter, hint):
                return True
        return False


def _hook(converter: cattrs.BaseConverter, getter: str, hint: Any) -> Any:
    try:
        return getattr(converter, getter)(hint)
    except Exception:  # It has none.
        return None


def _is_users(hook: Any) -> bool:
    if getattr(getattr(hook, "__code__", None), "co_filename", "").startswith("<cattrs"):
        return bool(getattr(hook, "overrides", None))
    module = getattr(hook, "__module__", None)
    if module is None:  # cattrs makes some of its hooks with ``eval``.
        return not hasattr(hook, "__code__")
    if module.startswith("cattrs.strategies"):
        return "passthrough" not in hook.__qualname__
    return str(module).partition(".")[0] != "cattrs"


def _shows_in_values(hint: Any) -> bool:
    if not isinstance(hint, type) or hint is Any or is_typed_dict(hint):
        return False
    if isinstance(hint, abc.ABCMeta) and NATIVE.native(hint) is None:
        return False
    return hint.__module__ != "builtins" or hint in (bytes, bytearray, complex, range)


class Converted(Form):
    tag = "converted"
    keys_are_attributes = True

    def __init__(self, kind: type, converter: cattrs.BaseConverter) -> None:
        self.kind, self._converter, self._class = kind, converter, reference_to(kind)
        self._native: Form | None = NATIVE.native(kind)
        self._known: dict[bytes, Any] = {}
        self.is_mutable = self._native is None or self._native.is_mutable

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        try:
            text = self._verified(value, reader)
        except (KeptChanging, RecursionError):
            raise
        except Exception as error:
            if self._native is not None and self._native.is_leaf:
                return self._native.open(value, reader)
            if isinstance(error, Refusal):
                raise
            raise Refusal(f"does not pass the converter: {explain(error)}. {_ADVICE}") from error
        body = {"data": json.loads(text)}
        if len(text) > _LARGE:
            known, self._known = self._known, {}
            body["data"] = self._reuse(body["data"], known)
        return {"$": self.tag, "class": self._class}, body | _notes_on(value, reader)

    def _reuse(self, data: Any, known: dict[bytes, Any]) -> Any:
        """The tracker knows items by identity, and a converter makes new ones every time."""
        if type(data) not in (list, dict):
            return data
        for place, item in enumerate(data) if type(data) is list else data.items():
            if len(data) < _MANY:
                data[place] = self._reuse(item, known)
            else:
                key = marshal.dumps(item, 2)  # Only as a key: it is exact, and quick.
                data[place] = self._known[key] = known.get(key, item)
        return data

    def _verified(self, value: Any, reader: ObjectReader) -> str:
        is_fixed = type(value) is self.kind and bool(self._native and self._native.is_constant)
        text = self._dump(value) if is_fixed else reader.probe(value, self._dump)
        loaded = self._converter.structure(json.loads(text), self.kind)
        # A difference may be the work of another thread, which may even have undone it since.
        for _ in range(1 if is_fixed else 16):
            place = with_retries(lambda it: _difference(it, loaded), value)
            if place is None or self._dump(value) != text:
                return text
        where = f", at {place.lstrip('.')}" if place else ""
        raise Refusal(f"would not come back from the converter as it is{where}. {_ADVICE}")

    def _dump(self, value: Any) -> str:
        for _ in range(5):
            try:
                return json.dumps(self._converter.unstructure(value, self.kind))
            except RuntimeError as error:
                if "during iteration" not in str(error):
                    raise
        raise KeptChanging

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        try:
            value = self._converter.structure(body["data"], self.kind)
        except Exception as error:
            raise Refusal(
                f"does not pass the converter: {explain(error)}. Give a new field a default, keep "
                "old fields, and pass the converter= that it was saved with"
            ) from error
        for name, record in _follow(body.get(".also", ()), value, reader):
            reader.expect_attributes(record, {name: UNSET})
        return value

    def accessor(self, body: Any, index: int) -> str:
        return ""


class _ConvertedRoot(Converted):
    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return Converted(value.kind, self._converter).open(value.content, reader)


def _notes_on(value: Any, reader: ObjectReader) -> dict[str, Any]:
    """The entries ".labels" and ".also" of a converted value's body."""
    notes: dict[str, Any] = {}
    for path, item, form, (head, body) in walk(value, reader):
        if path and (form is None or form.is_mutable) and (label := reader.label(item)):
            notes.setdefault(".labels", []).append([label, *path])
        if form is not None and form.keys_are_attributes:
            for name in extras_in(head, body):
                notes.setdefault(".also", []).append([name, *path])
    return notes


def _follow(
    entries: Collection[Any], value: Any, reader: ObjectReader
) -> Iterator[tuple[str, Any]]:
    """The first word of each entry, with the object that the rest of the entry leads to."""
    if not entries:
        return
    objects = {path: item for path, item, _, _ in walk(value, reader)}
    for word, *path in entries:
        if tuple(path) in objects:
            yield word, objects[tuple(path)]


def labels_within(
    value: Any, body: dict[str, Any], reader: ObjectReader
) -> Iterator[tuple[str, Any]]:
    return _follow(body.get(".labels", ()), value, reader)


def _is_compared_by_identity(value: Any) -> bool:
    return not any("__eq__" in vars(base) for base in type(value).__mro__[:-1])


def _difference(before: Any, after: Any, loosely: bool = False) -> str | None:
    """The path of a difference. Equal is the same, except for a lost time zone or enum."""
    form = NATIVE.native(type(before))
    equal = bool(before == after)
    if not loosely:
        if isinstance(before, enum.Enum):
            return None if before is after else ""
        if equal and isinstance(before, datetime.datetime | datetime.time):
            fixed = before.tzinfo is None or before.tzinfo.utcoffset(None) is not None
            return None if fixed or before.tzinfo == after.tzinfo else ""
    if isinstance(before, float) and isinstance(after, float) and math.isnan(before):
        return None if math.isnan(after) else ""
    if form is None and type(before) is type(after) and _is_compared_by_identity(before):
        own = getattr(before, "__dict__", None)
        return None if equal or (own and _difference(own, vars(after), loosely) is None) else ""
    if (
        form is None
        or type(before) is not type(after)
        or not (form.is_sized or form.keys_are_attributes)
    ):
        return None if equal else ""
    if isinstance(before, set | frozenset):
        return None if equal else ""
    try:
        ours = form.open(before, _READER)[1]
        if equal and SCALARS.issuperset(map(type, flatten(ours))):
            return None
        theirs = form.open(after, _READER)[1]
    except Refusal:
        return None if equal else ""
    if not isinstance(ours, dict):
        ours, theirs = dict(enumerate(ours)), dict(enumerate(theirs))
    if ours.keys() != theirs.keys():
        return None if equal else ""
    for key, item in ours.items():
        # What the record's own ``==`` overlooks, its author does not count as content.
        if type(item) in (str, int) and item == theirs[key]:
            continue
        place = _difference(item, theirs[key], loosely)
        if place is not None and (not equal or item == theirs[key]):
            return (f".{key.lstrip('.+')}" if form.keys_are_attributes else f"[{key!r}]") + place
    return None
