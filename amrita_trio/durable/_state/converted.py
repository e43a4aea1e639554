"""The form of a value that goes through a user's cattrs converter.

Such a value is ``{"$": "converted", "class": ..., "v": {"data": ...}}``, where "data" is what the
converter made of it. The converter knows nothing of labels or of attributes that are not fields, so
the body may have two more entries. Each is a list of *notes*, and a note is a name followed by the
path, as ``walk`` gives it, of an object within the value.

    ".labels"   The name is the object's label.
    ".also"     The name is that of an attribute which the object has beside its fields. The user
                is warned if a load loses it.
"""

from __future__ import annotations

import json
import marshal
from collections.abc import Collection, Iterator
from typing import Any

import attrs
import cattrs

from ..._values._catalog import NATIVE
from ..._values._extras import extras_in
from ..._values._forms import UNSET, Body, Form, Head, ObjectReader, with_retries
from ..._values._internals import cpython
from ..._values._references import reference_to
from ..._values._refusal import KeptChanging, Refusal
from ..._values._walk import walk
from .round_trip import find_difference

# In data of more characters than this, unchanged items are replaced by those of the last save.
_LARGE_DATA = 8192
# The items of a list or dict are replaced whole if it has this many. Fewer are looked into.
_MANY_ITEMS = 32
_ATTEMPTS_TO_CONVERT = 5
_ATTEMPTS_TO_COMPARE = 16
_ADVICE = "Give each field a type that matches its value, and make the converter's hooks agree"


def explain(error: Exception) -> str:
    """The text of a converter's error, with the path of each field that it is about."""
    if isinstance(error, cattrs.BaseValidationError):
        return "; ".join(cattrs.transform_error(error))
    return str(error)


class ConvertedForm(Form):
    """Stores the values of one class by a converter, and only if they would come back the same."""

    tag = "converted"
    keys_are_attributes = True

    def __init__(self, kind: type, converter: cattrs.BaseConverter) -> None:
        self.kind = kind
        self._converter = converter
        self._reference = reference_to(kind)
        self._native: Form | None = NATIVE.native(kind)
        self.is_mutable = self._native is None or self._native.is_mutable
        # The items in the data of the last large value, by their content.
        self._last_items: dict[bytes, Any] = {}

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        try:
            text = self._verified_text(value, reader)
        except (KeptChanging, RecursionError):
            raise
        except Exception as error:
            # A hook for datetimes, say, may lose a time zone that the native form keeps.
            if self._native is not None and self._native.is_leaf:
                return self._native.open(value, reader)
            if isinstance(error, Refusal):
                raise
            raise Refusal(f"does not pass the converter: {explain(error)}. {_ADVICE}") from error
        data = json.loads(text)
        if len(text) > _LARGE_DATA:
            earlier_items = self._last_items
            self._last_items = {}
            self._reuse_items(data, earlier_items)
        head = {"$": self.tag, "class": self._reference}
        return head, {"data": data, **_notes_on(value, reader)}

    def _reuse_items(self, data: Any, earlier_items: dict[bytes, Any]) -> None:
        """Replace each unchanged item within ``data`` by the object that the last save had.

        The tracker knows items by identity, and a converter makes new ones every time.
        """
        if type(data) not in (list, dict):
            return
        entries = enumerate(data) if type(data) is list else data.items()
        if len(data) < _MANY_ITEMS:
            for _, item in entries:
                self._reuse_items(item, earlier_items)
            return
        for key, item in entries:
            # ``marshal`` is quick, and tells 1 from True. Its version 2 writes equal content alike
            # whatever objects it shares. These bytes are never stored or loaded.
            content = marshal.dumps(item, 2)
            reused = earlier_items.get(content, item)
            data[key] = reused
            self._last_items[content] = reused

    def _verified_text(self, value: Any, reader: ObjectReader) -> str:
        """The converter's JSON for the value. Raises ``Refusal`` if it would load as another."""
        native = self._native
        if type(value) is self.kind and native is not None and native.is_constant:
            text = self._to_json(value)
            attempts = 1
        else:
            # Nobody knows what a hook reads, so only converting the value again shows a change.
            text = reader.probe(value, self._to_json)
            attempts = _ATTEMPTS_TO_COMPARE
        loaded = self._converter.structure(json.loads(text), self.kind)

        # A difference may be the work of another thread, which may even have undone it since. So a
        # difference counts only if it is found every time, while the value's text stays the same.
        for _ in range(attempts):
            path = with_retries(lambda live: find_difference(live, loaded), value)
            if path is None or self._to_json(value) != text:
                return text
        where = f", at {path.lstrip('.')}" if path else ""
        raise Refusal(f"would not come back from the converter as it is{where}. {_ADVICE}")

    def _to_json(self, value: Any) -> str:
        for _ in range(_ATTEMPTS_TO_CONVERT):
            try:
                return json.dumps(self._converter.unstructure(value, self.kind))
            except RuntimeError as error:
                if not cpython.is_edit_during_iteration(error):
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
        for name, record in _follow_notes(body.get(".also", ()), value, reader):
            reader.expect_attributes(record, {name: UNSET})
        return value

    def accessor(self, body: Any, index: int) -> str:
        return ""


@attrs.frozen
class TypedDictRoot:
    """A state that is a dict, with the TypedDict whose hooks the converter has to apply to it."""

    content: Any
    kind: type


class TypedDictRootForm(ConvertedForm):
    """Stores a ``TypedDictRoot`` as a converted value of its TypedDict."""

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return ConvertedForm(value.kind, self._converter).open(value.content, reader)


def labels_within(
    value: Any, body: dict[str, Any], reader: ObjectReader
) -> Iterator[tuple[str, Any]]:
    """Each label in the body of a converted value, with its object in the loaded value."""
    return _follow_notes(body.get(".labels", ()), value, reader)


def _notes_on(value: Any, reader: ObjectReader) -> dict[str, Any]:
    """The entries ".labels" and ".also" of a converted value's body, unless they are empty."""
    notes: dict[str, Any] = {}
    for path, item, form, head, body in walk(value, reader):
        # The value itself has the empty path, and the encoder puts its label into its head.
        if path and (form is None or form.is_mutable):
            label = reader.label(item)
            if label:
                notes.setdefault(".labels", []).append([label, *path])
        if form is not None and form.keys_are_attributes:
            for name in extras_in(head, body):
                notes.setdefault(".also", []).append([name, *path])
    return notes


def _follow_notes(
    notes: Collection[Any], value: Any, reader: ObjectReader
) -> Iterator[tuple[str, Any]]:
    """The name in each note, with the object that its path leads to if there still is one."""
    if not notes:
        return
    objects_by_path = {path: item for path, item, *_ in walk(value, reader)}
    for name, *path in notes:
        if tuple(path) in objects_by_path:
            yield name, objects_by_path[tuple(path)]
