"""The walk from data to a value.

The data names its classes, and as long as the code is unchanged these are what comes back, even
where a value goes against its annotation. The walk still carries the annotation of each place along
as a ``hint``. That decides between classes of the same name, and it guides the data into changed
code where the caller knows that the annotations have changed since the save.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Iterable, Mapping
from itertools import repeat
from typing import Any

from ..exceptions import SnapshotError
from ._catalog import FORMS_BY_TAG, NATIVE, Catalog
from ._class_choice import ClassChoice
from ._forms import SCALARS, Form, Head, ObjectReader
from ._hints import Option, fits, is_typed_dict, member_hints, options
from ._losses import warn_of_losses
from ._plain import MAPPING_TAGS, RECORD_TAGS, Expand, body_of, pairs_of, plain
from ._refusal import MAX_DEPTH, NO_STACK, TOO_DEEP, Refusal, key_accessor


def decode(data: Any, what: str) -> Any:
    """The value that was encoded, of the same type. ``what`` names it in errors."""
    return Decoder(NATIVE).decode(data, f"{what} cannot be loaded")


class Decoder(ObjectReader):
    """Builds values from data, from the innermost outwards.

    The data may be damaged in any way, and whatever error that causes becomes a ``SnapshotError``.
    Set ``labelled`` and ``was_annotated``, if at all, before the first call of ``decode``.
    """

    catalog: Catalog

    def __init__(self, catalog: Catalog, expand: Expand | None = None) -> None:
        self.catalog = catalog
        # Data with one of these labels stands for that very object, and is not built.
        self.labelled: Mapping[str, Any] = {}
        # This is None unless the annotations have changed since the save. Then it says whether the
        # old annotations named the class of a reference.
        self.was_annotated: Callable[[Any], bool] | None = None
        self._expand = expand
        self._chosen_forms: dict[tuple[str, str, tuple[type, ...]], Form] = {}
        self._expected_attributes: list[tuple[Any, dict[str, Any]]] = []

    def decode(self, data: Any, failure: str, kind: type | None = None) -> Any:
        """Build the value. The text of an error begins with ``failure``.

        With ``kind``, the outermost record becomes one of that class, whatever it was.
        """
        try:
            value = self._read(data, kind or Any, 0, kind)
        except RecursionError:
            raise SnapshotError(f"{failure}: it {NO_STACK}") from None
        except Refusal as refusal:
            raise SnapshotError(f"{failure}: {refusal.explain()}") from refusal.__cause__
        # The warnings wait until the end, as a record's setup may give attributes to those in it.
        warn_of_losses(self._expected_attributes, self.catalog)
        self._expected_attributes.clear()
        return value

    def expect_attributes(self, record: Any, attributes: dict[str, Any]) -> None:
        self._expected_attributes.append((record, attributes))

    def built(self, value: Any, head: Head, body: Any) -> None:
        """A subclass learns here of each value that has been built from a body."""

    def _read(self, data: Any, hint: Any, depth: int, forced_kind: type | None = None) -> Any:
        try:
            if type(data) in SCALARS:
                return self._follow_annotation(data, data, hint)
            if depth > MAX_DEPTH + 1:
                raise Refusal(TOO_DEEP)

            head: Head
            if type(data) is list:
                head = {"$": "list", "v": data}
            elif type(data) is not dict:
                raise TypeError(f"JSON has no {type(data).__name__}")
            elif "$" in data:
                head = data
            else:
                head = {"$": "dict", "v": data}
            if "id" in head and head["id"] in self.labelled:
                return self.labelled[head["id"]]

            if "class" not in head:
                form = FORMS_BY_TAG[head["$"]]
            else:
                form = self._form_for_class(head, hint, forced_kind)
                if self._has_gained_hook(form):
                    # The very purpose of the hook may be to read old data, so it gets a try.
                    with contextlib.suppress(Exception):
                        return self.catalog.convert(plain(data, self._expand), form.kind)

            body: Any = None
            if not form.is_leaf:
                stored_body = body_of(head, self._expand)
                if form.keys_are_attributes or form.tag in MAPPING_TAGS:
                    body = self._read_entries(form, stored_body, hint, depth + 1)
                else:
                    body = self._read_items(form, stored_body, hint, depth + 1)
            value = form.build(head, body, self)
            if body is not None:
                self.built(value, head, body)
            return self._follow_annotation(value, data, hint)
        except (Refusal, RecursionError, Warning):  # The user may have made warnings into errors.
            raise
        except Exception as error:
            raise Refusal(
                f"is damaged, or was saved by a newer release ({error!r:.200}). Restore a backup, "
                "or upgrade"
            ) from error

    def _read_entries(self, form: Form, body: Any, hint: Any, depth: int) -> dict[Any, Any]:
        """Load the body of a mapping, or of a value with attributes."""
        option = _meant_option(hint, form)
        has_fields = form.tag in RECORD_TAGS or is_typed_dict(option.kind)
        field_hints = member_hints(option) if has_fields else {}
        key_hint, item_hint = (*option.arguments, Any, Any)[:2]
        if has_fields:
            key_hint = Any

        entries = {}
        key: Any = None
        try:
            for stored_key, item in pairs_of(body):
                key = None  # If the key itself is refused, the path must not show the last one.
                key = self._read(stored_key, key_hint, depth)
                if form.keys_are_attributes:
                    item_hint = field_hints.get(key.removeprefix("."), Any)
                elif has_fields:
                    item_hint = field_hints.get(key, Any)
                entries[key] = self._read(item, item_hint, depth)
        except Refusal as refusal:
            if form.keys_are_attributes:
                refusal.accessors.append(f".{key}".replace("..", "."))
            else:
                refusal.accessors.append(key_accessor(key))
            raise

        if self.catalog.allows_lost_fields and form.tag == "record":
            # A key that begins with "." or "+" need not be that of a field, so it stays.
            return {key: entries[key] for key in entries if key in field_hints or key[0] in ".+"}
        return entries

    def _read_items(self, form: Form, body: Any, hint: Any, depth: int) -> list[Any]:
        """Load a body that is a list of items."""
        option = _meant_option(hint, form)
        if type(body) is not list:
            raise TypeError("a body is not a list")
        arguments = option.arguments
        hints: Iterable[Any]
        if option.kind is tuple and ... not in arguments and len(arguments) == len(body):
            hints = arguments
        else:
            hints = repeat(arguments[0] if arguments else Any)

        items: list[Any] = []
        try:
            for item, item_hint in zip(body, hints, strict=False):
                items.append(self._read(item, item_hint, depth))
        except Refusal as refusal:
            refusal.accessors.append(form.accessor(body, len(items)))
            raise
        return items

    def _form_for_class(self, head: Head, hint: Any, forced_kind: type | None) -> Form:
        """The form that builds data whose head names a class."""
        tag = head["$"]
        if forced_kind is not None:
            form = self.catalog.builder(tag, forced_kind)
            if form is not None:
                return form
        annotated = tuple(option.kind for option in options(hint))
        key = (tag, str(head["class"]), annotated)
        if key not in self._chosen_forms:
            choice = ClassChoice(self.catalog, head, annotated, self.was_annotated, self._expand)
            self._chosen_forms[key] = choice.form()
        return self._chosen_forms[key]

    def _has_gained_hook(self, form: Form) -> bool:
        """Whether the value was stored natively, and its class now goes through a converter."""
        is_native = form is self.catalog.native(form.kind)
        return is_native and form is not self.catalog.form(form.kind)

    def _follow_annotation(self, value: Any, data: Any, hint: Any) -> Any:
        """Convert a value whose annotation has changed, say from ``list`` to ``set``, if possible.

        Otherwise the value is returned as it was stored.
        """
        if self.was_annotated is None or hint is Any or value is None:
            return value
        if any(fits(type(value), option.kind) for option in options(hint)):
            return value
        try:
            converted = self.catalog.convert(plain(data, self._expand), hint)
        except Exception:
            return value
        # cattrs makes an int by calling ``int``, which would silently turn 1.5 into 1.
        is_number = isinstance(converted, int) and not isinstance(converted, enum.Enum)
        if is_number and converted != value:
            return value
        return converted


def _meant_option(hint: Any, form: Form) -> Option:
    """The one member of the annotation that fits the form's class, or else that class alone."""
    if hint is Any:
        return Option(form.kind)
    if form.keys_are_attributes:
        fitting = [option for option in options(hint) if option.kind is form.kind]
    else:
        fitting = [option for option in options(hint) if fits(form.kind, option.kind)]
    return fitting[0] if len(fitting) == 1 else Option(form.kind)
