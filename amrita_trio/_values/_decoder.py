"""The walk from data to a value.

The data names its classes, and as long as the code is unchanged these are what comes back, even
where a value goes against its annotation. Annotations decide only between namesakes, and where the
caller knows that they have changed since the save.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Collection, Mapping
from itertools import repeat
from typing import Any

from ..exceptions import SnapshotError
from ._catalog import BY_TAG, NATIVE, Catalog
from ._forms import SCALARS, Form, ObjectReader
from ._hints import Option, is_typed_dict, member_hints, options
from ._losses import warn_of_losses
from ._names import descendants, find, name_of, short_name, split
from ._plain import MAPPING_TAGS, RECORD_TAGS, Expand, body_of, pairs_of, plain
from ._refusal import MAX_DEPTH, NO_STACK, TOO_DEEP, Refusal, key_accessor


def decode(data: Any, what: str) -> Any:
    """The value that was encoded, of the same type. ``what`` names it in errors."""
    return Decoder(NATIVE).decode(data, f"{what} cannot be loaded")


class Decoder(ObjectReader):
    catalog: Catalog

    def __init__(self, catalog: Catalog, expand: Expand | None = None) -> None:
        self.catalog = catalog
        self.labelled: Mapping[str, Any] = {}  # What a label stands for, in place of its copy.
        # Set if annotations have changed. It says whether the old ones named this class.
        self.was_annotated: Callable[[Any], bool] | None = None
        self._expand = expand
        self._forms: dict[Any, Form] = {}
        self._expected: list[tuple[Any, dict[str, Any]]] = []

    def decode(self, data: Any, failure: str, kind: type | None = None) -> Any:
        """With ``kind``, the outermost record becomes one of that class, whatever it was."""
        try:
            value = self._read(data, kind or Any, 0, kind)
        except RecursionError:
            raise SnapshotError(f"{failure}: it {NO_STACK}") from None
        except Refusal as refusal:
            raise SnapshotError(f"{failure}: {refusal.explain()}") from refusal.__cause__
        # This waits until now because a record's setup may give attributes to those within it.
        warn_of_losses(self._expected, self.catalog)
        self._expected.clear()
        return value

    def expect_attributes(self, record: Any, attributes: dict[str, Any]) -> None:
        self._expected.append((record, attributes))

    def built(self, value: Any, head: dict[str, Any], body: Any) -> None:
        """Called for each value that has a body."""

    def _read(self, data: Any, hint: Any, depth: int, forced: type | None = None) -> Any:
        try:
            if type(data) in SCALARS:
                return self._adapt(data, data, hint)
            if depth > MAX_DEPTH + 1:
                raise Refusal(TOO_DEEP)
            if type(data) is list:
                head: dict[str, Any] = {"$": "list", "v": data}
            elif type(data) is dict:
                head = data if "$" in data else {"$": "dict", "v": data}
            else:
                raise TypeError(f"JSON has no {type(data).__name__}")
            if "id" in head and head["id"] in self.labelled:
                return self.labelled[head["id"]]
            form = self._form(head, hint, forced) if "class" in head else BY_TAG[head["$"]]
            if "class" in head and self._has_gained_hook(form):
                # The very purpose of the hook may be to read old data.
                with contextlib.suppress(Exception):
                    return self.catalog.convert(plain(data, self._expand), form.kind)
            body = None
            if not form.is_leaf:
                body = self._read_body(form, body_of(head, self._expand), hint, depth + 1)
            value = form.build(head, body, self)
            if body is not None:
                self.built(value, head, body)
            return self._adapt(value, data, hint)
        except (Refusal, RecursionError, Warning):
            raise
        except Exception as error:
            raise Refusal(
                f"is damaged, or was saved by a newer release ({error!r:.200}). Restore a backup, "
                "or upgrade"
            ) from error

    def _has_gained_hook(self, form: Form) -> bool:
        return form is self.catalog.native(form.kind) is not self.catalog.form(form.kind)

    def _read_body(self, form: Form, body: Any, hint: Any, depth: int) -> Any:
        option = _option(hint, form)
        step: Any = None
        if form.keys_are_attributes or form.tag in MAPPING_TAGS:
            found, arguments = {}, (*option.arguments, Any, Any)
            by_field = form.tag in RECORD_TAGS or is_typed_dict(option.kind)
            fields = member_hints(option) if by_field else {}
            try:
                for key, item in pairs_of(body):
                    step = None
                    step = key = self._read(key, Any if by_field else arguments[0], depth)
                    if form.keys_are_attributes or by_field:
                        inner = fields.get(
                            key.removeprefix(".") if form.keys_are_attributes else key, Any
                        )
                    else:
                        inner = arguments[1]
                    found[key] = self._read(item, inner, depth)
            except Refusal as refusal:
                refusal.accessors.append(
                    f".{step}".replace("..", ".")
                    if form.keys_are_attributes
                    else key_accessor(step)
                )
                raise
            if self.catalog.allows_lost_fields and form.tag == "record":
                return {k: v for k, v in found.items() if k in fields or k[0] in ".+"}
            return found
        if type(body) is not list:
            raise TypeError("a body is not a list")
        hints: Collection[Any] = option.arguments
        fixed = option.kind is tuple and ... not in hints and len(hints) == len(body)
        items: list[Any] = []
        try:
            for item, inner in zip(
                body, hints if fixed else repeat((*hints, Any)[0]), strict=False
            ):
                items.append(self._read(item, inner, depth))
        except Refusal as refusal:
            refusal.accessors.append(form.accessor(body, len(items)))
            raise
        return items

    def _adapt(self, value: Any, data: Any, hint: Any) -> Any:
        """A field whose annotation has gone from ``list`` to ``set``, say, follows it if it can."""
        if self.was_annotated is None or hint is Any or value is None:
            return value
        if any(_fits(type(value), option.kind) for option in options(hint)):
            return value
        try:
            adapted = self.catalog.convert(plain(data, self._expand), hint)
        except Exception:
            return value
        rounded = isinstance(adapted, int) and not isinstance(adapted, enum.Enum)
        return value if rounded and adapted != value else adapted

    def _form(self, head: dict[str, Any], hint: Any, forced: type | None) -> Form:
        tag, reference = head["$"], head["class"]
        if forced is not None and (form := self.catalog.builder(tag, forced)):
            return form
        kinds = tuple(option.kind for option in options(hint))
        key = (tag, str(reference), kinds)
        if key not in self._forms:
            self._forms[key] = self._choose(head, kinds)
        return self._forms[key]

    def _choose(self, head: dict[str, Any], kinds: tuple[type, ...]) -> Form:
        tag, reference = head["$"], head["class"]
        found = find(reference)
        form = self.catalog.builder(tag, found) if isinstance(found, type) else None
        if form is not None and any(_fits(found, kind) for kind in kinds):
            return form
        module, qualname = split(reference)
        kin = [sub for kind in kinds if kind is not object for sub in list(descendants(kind))[::-1]]
        kin = [it for it in kin if it.__name__ == qualname.rpartition("<locals>.")[2]] or [
            it for it in kin if it.__name__ == qualname.rpartition(".")[2]
        ]
        changed = self.was_annotated is not None and self.was_annotated(reference)
        for kind in sorted(kin, key=lambda kind: kind not in kinds):
            twin = short_name(name_of(kind)) == short_name(reference) and "#" in str(reference)
            if (form is None or changed or twin) and (moved := self.catalog.builder(tag, kind)):
                return moved
        if changed:
            forms = [it for kind in kinds if (it := self.catalog.builder(tag, kind))]
            if len(forms) > 1 and tag in RECORD_TAGS:
                forms = self._renamed(forms, head)
            if len(forms) == 1:
                return forms[0]
        if form is not None:
            return form
        if found is not None:
            raise Refusal(
                f"was saved as a {qualname} in a way that cannot build that class now. Keep the "
                "kind of the class, and the converter= that it was saved with"
            )
        raise Refusal(
            f"is a {qualname} from {module.rpartition('=')[2] or '__main__'}, and no such class "
            "is loaded. Import it first; if it was renamed, keep the old name as an alias"
        )

    def _renamed(self, forms: list[Form], head: dict[str, Any]) -> list[Form]:
        """In a union, the members that are new and that have all the stored fields."""
        assert self.was_annotated is not None
        names = {key for key, _ in pairs_of(body_of(head, self._expand)) if key[0] not in ".+"}
        return [
            form
            for form in forms
            if not self.was_annotated(name_of(form.kind))
            and names <= member_hints(Option(form.kind)).keys()
        ]


def _fits(kind: type, annotated: type) -> bool:
    if is_typed_dict(annotated):
        return issubclass(kind, dict)
    try:
        return issubclass(kind, annotated)
    except TypeError:  # A protocol that cannot be checked.
        return True


def _option(hint: Any, form: Form) -> Option:
    """The one member of the annotation that can be meant."""
    if hint is Any:
        return Option(form.kind)
    if form.keys_are_attributes:
        fitting = [option for option in options(hint) if option.kind is form.kind]
    else:
        fitting = [option for option in options(hint) if _fits(form.kind, option.kind)]
    return fitting[0] if len(fitting) == 1 else Option(form.kind)
