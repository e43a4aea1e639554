"""Applying JSON that names only some fields to a value that exists.

An object in the data is *merged* into a record, a mapping or a list: it names the fields, keys or
indexes to change, and the rest stays. Anything else replaces the value, and is read as ``convert``
reads it. Null removes a key that may be missing, unless the annotation names None.

A merge changes the value in place, even if its class is frozen, because a run knows some objects
of its state by their identity. After a misfit the value may be half changed.
"""

from __future__ import annotations

import collections
import contextlib
import operator
import re
from collections.abc import Callable
from typing import Any

import attrs

from .._values._forms import ObjectReader, flatten
from .._values._hints import Option, is_typed_dict, member_hints, options
from .._values._internals import pydantic_classes
from .._values._plain import HIDDEN_SECRET
from .._values._setup import call_and_undo
from .._values._walk import walk
from ..di._fitting import fits
from ._convert import (
    Conversion,
    ReadingRules,
    _collecting,
    allows_anything,
    members_of,
)
from ._decimals import refuse_rounded_decimals
from ._fields import InputField, fields_of, is_named_tuple, item_hints, key_and_value_hints
from ._misfit import REPEATED_KEY, TOO_DEEP, Misfit, Mismatch, Path
from ._objects import JSON_TYPES, has_items
from ._pydantic import _mismatch

# A function that is given a value and its annotation, and returns the data that a hook would read.
WriteFunction = Callable[[Any, Any], Any]

_REMOVED = object()


def merge(
    data: Any,
    value: Any,
    hint: Any,
    rules: ReadingRules,
    write: WriteFunction,
    warn: Callable[[str], None],
) -> Any:
    """The value with the data applied. That is the same object, unless it had to be replaced.

    ``write`` is called only for an annotation that the rules have a reader for. ``warn`` is told
    of each place where a class's validators have not had their say.
    """
    try:
        refuse_stars(data, lambda text: text == HIDDEN_SECRET)
        return _Merge(rules, write, warn).apply(data, value, hint, ())
    except RecursionError:
        raise Misfit.at((), TOO_DEEP) from None


def refuse_stars(data: Any, has_stars: Callable[[str], object], path: Path = ()) -> None:
    """People paste what they were shown, and the stars must not take a secret's place."""
    if isinstance(data, str) and has_stars(data):
        raise Misfit.at(path, "these stars only hide a secret; leave it out, or give its value")
    if isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            refuse_stars(key, has_stars, (*path, key))
            refuse_stars(item, has_stars, (*path, key))


@attrs.frozen
class _ChangedCollection:
    """A list or a dict that has been changed in place."""

    value: Any  # This keeps it alive, and so its id its own.
    # For each key or index that the data has named, whether its item is a new object.
    is_replaced: dict[Any, bool] = attrs.Factory(dict)


class _Merge(Conversion):
    """One call of ``merge``. Each method returns the value that its place is to have."""

    def __init__(
        self, rules: ReadingRules, write: WriteFunction, warn: Callable[[str], None]
    ) -> None:
        super().__init__(rules)
        self._write = write
        self._warn = warn
        self._changed: dict[int, _ChangedCollection] = {}  # By id.

    def apply(self, data: Any, value: Any, hint: Any, path: Path) -> Any:
        member = self._member_to_merge_into(data, value, hint)
        if member is None:
            hint = self._hint_for_replacing(data, value, hint, path)
            return self._checked(data, self.read(data, hint, path), path)
        try:
            return self._merge(data, value, member, path)
        except Misfit as misfit:
            # The data may be the whole of another member of a union.
            others = [
                each
                for each in members_of(hint, self._rules)
                if each is not member and self._may_be_meant(data, each)
            ]
            outcome = self._try_members(data, others, path) if others else misfit
            if isinstance(outcome, Misfit):
                raise
            return self._checked(data, outcome.value, path)

    def _may_be_meant(self, data: dict[str, Any], member: Any) -> bool:
        """A member that takes any keys, such as a dict, would also take a misspelt field."""
        if self._rules.reader_for(member) is not None:
            return True
        fields = fields_of(options(member)[0])
        if fields is None:
            return False
        known = {key for field in self._rules.adjust(member, fields) for key in field.keys}
        return data.keys() <= known

    def _hint_for_replacing(self, data: Any, value: Any, hint: Any, path: Path) -> Any:
        """Where the annotation allows anything, only the old value shows which class is meant."""
        if data is None or data == [] or not _is_open(hint, self._rules):
            return hint
        is_secret = _is_secret(value)
        if not is_secret and self._holds_a_secret(value):
            reason = "this holds a secret, which would become plain text; name its parts one by one"
            raise Misfit.at(path, reason)
        if type(value) in JSON_TYPES or not any(
            map(allows_anything, members_of(hint, self._rules))
        ):
            return hint
        try:
            self.read(data, type(value), path)
        except Misfit:
            if is_secret:
                raise
            return hint
        return type(value)

    def _holds_a_secret(self, value: Any) -> bool:
        bodies = [body for *_, body in walk(value, ObjectReader(self._rules.catalog))]
        return any(_is_secret(item) for body in bodies for item in flatten(body))

    def _read_single(self, data: Any, hint: Any, path: Path) -> Any:
        value = super()._read_single(data, hint, path)
        if isinstance(data, dict) and self._rules.reader_for(hint) is not None:
            _refuse_dropped_keys(data, None, self._write(value, hint), path)
        return value

    def _member_to_merge_into(self, data: Any, value: Any, hint: Any) -> Any:
        """The annotation's member that the value has, or None if the data replaces the value."""
        if not isinstance(data, dict) or value is None:
            return None
        for member in members_of(hint, self._rules):
            if fits(value, member):
                is_container = isinstance(value, dict | list | tuple | collections.deque)
                if is_container or _is_record(type(value)) or self._rules.reader_for(member):
                    return member
        return None

    def _merge(self, data: dict[str, Any], value: Any, hint: Any, path: Path) -> Any:
        reader = self._rules.reader_for(hint)
        if reader is not None:
            old_data = self._write(value, hint)
            new_value = reader(_merge_plain(data, old_data), path)
            _refuse_dropped_keys(data, old_data, self._write(new_value, hint), path)
            return self._checked(data, new_value, path)
        [option] = options(hint)
        if is_typed_dict(option.kind):
            return self._merge_typed_dict(data, value, hint, path)
        if not _is_record(type(value)):
            if isinstance(value, dict):
                return self._merge_mapping(data, value, option, path)
            return self._merge_items(data, value, option, path)
        if option.kind is not type(value):  # It is of a subclass, with fields of its own.
            return self._merge(data, value, type(value), path)
        return self._merge_record(data, value, hint, path)

    def _checked(self, data: Any, value: Any, path: Path) -> Any:
        try:
            refuse_rounded_decimals(data, value, self._rules.catalog)
        except Misfit as misfit:
            [mismatch] = misfit.mismatches
            raise Misfit.at((*path, *mismatch.path), mismatch.reason) from None
        return value

    # Collections

    def _merge_mapping(self, data: dict[str, Any], value: Any, option: Option, path: Path) -> Any:
        key_hint, item_hint = key_and_value_hints(option)
        mismatches: list[Mismatch] = []
        for text, item in data.items():
            with _collecting(mismatches):
                key = self._key_in(value, text, key_hint, (*path, text))
                if item is None and not self._names_none(item_hint):
                    value.pop(key, None)
                else:
                    self._put(
                        value, key, self.apply(item, value.get(key), item_hint, (*path, text))
                    )
        if mismatches:
            raise Misfit(mismatches)
        return value

    def _key_in(self, mapping: Any, text: str, hint: Any, path: Path) -> Any:
        """The text "1" may stand for the key 1, although the annotation also allows text."""
        key = self._read_key(text, hint, path)
        if key in mapping or not isinstance(key, str):
            return key
        kinds = dict.fromkeys(map(type, mapping))
        for kind in kinds:
            with contextlib.suppress(Misfit):
                typed_key = self._read_key(text, kind, path)
                if typed_key in mapping or (len(kinds) == 1 and allows_anything(hint)):
                    return typed_key
        return key

    def _put(self, collection: Any, key: Any, item: Any) -> None:
        is_new_key = isinstance(collection, dict) and key not in collection
        changed = self._changed.setdefault(id(collection), _ChangedCollection(collection))
        changed.is_replaced[key] = is_new_key or collection[key] is not item
        collection[key] = item

    def _keep_validated(self, value: Any, validated: Any, path: Path) -> None:
        """Give a collection that was changed in place the validators' form of its new items."""
        changed = self._changed.get(id(value))
        if changed is None or validated is value:
            return
        if not _items_correspond(changed, validated):
            reason = "its validators change more than what is named, so their result is not kept"
            self._warn(str(Mismatch(path, reason)))
            return
        for key, is_replaced in changed.is_replaced.items():
            if is_replaced:
                value[key] = validated[key]
            else:
                self._keep_validated(value[key], validated[key], (*path, key))

    def _merge_items(self, data: dict[str, Any], value: Any, option: Option, path: Path) -> Any:
        if isinstance(value, tuple):
            items = self._merge_items(data, list(value), option, path)
            return value if all(map(operator.is_, items, value)) else type(value)(items)
        hints = item_hints(option, len(value))
        mismatches: list[Mismatch] = []
        for text, item in data.items():
            with _collecting(mismatches):
                if not re.fullmatch("0|[1-9][0-9]{0,17}", text) or int(text) >= len(value):
                    reason = (
                        f"this is a list of {len(value)}; give the whole list in square brackets, "
                        'or name items by their index, from "0"'
                    )
                    raise Misfit.at((*path, text), reason)
                index = int(text)
                self._put(
                    value, index, self.apply(item, value[index], hints[index], (*path, index))
                )
        if mismatches:
            raise Misfit(mismatches)
        return value

    def _names_none(self, hint: Any) -> bool:
        return type(None) in members_of(hint, self._rules)

    # Records

    def _merge_typed_dict(self, data: dict[str, Any], value: Any, hint: Any, path: Path) -> Any:
        fields = fields_of(options(hint)[0]) or []
        for name, item in self._named_fields(data, value, hint, fields, path).items():
            if item is _REMOVED:
                value.pop(name, None)
            else:
                self._put(value, name, item)
        return value

    def _merge_record(self, data: dict[str, Any], value: Any, hint: Any, path: Path) -> Any:
        kind = type(value)
        if pydantic_classes.is_model(kind) and pydantic_classes.is_root_model(kind):
            data = {"root": data}  # It is written as its content.
        [option] = options(hint)
        extras = _extras_of(value)
        fields = [*(fields_of(option) or []), *(_plain_field(name, Any) for name in extras)]
        late_fields = _late_fields(value, option, fields)
        old = _values_of(value, fields + late_fields)
        named = self._named_fields(data, old, hint, fields + late_fields, path)
        # A new instance has the class's validators and converters see the change. But the run's
        # steps may have taken the record beyond what they accept, and then they cannot judge.
        trial = self._construct(kind, fields, old | named)
        if isinstance(trial, Exception):
            known = _objections(kind, self._construct(kind, fields, old), path)
            new = [each for each in _objections(kind, trial, path) if each not in known]
            if new:
                raise Misfit(new) from trial
            reason = (
                f"not all of {kind.__name__}'s validators could check this change, since the class "
                "does not accept the values that were stored either"
            )
            self._warn(str(Mismatch(path, reason)))
        else:
            validated = _values_of(trial, [field for field in fields if field.name in named])
            for name, item in validated.items():
                if named[name] is old[name]:  # What was merged in place must not become a copy.
                    self._keep_validated(old[name], item, (*path, name))
                else:
                    named[name] = item

        if is_named_tuple(kind):
            return value._replace(**named)
        for name, item in named.items():
            if name in extras:
                extras[name] = item
            else:
                object.__setattr__(value, name, item)
        if pydantic_classes.is_model(kind):
            value.model_fields_set.update(named)
        return value

    def _named_fields(
        self,
        data: dict[str, Any],
        old: dict[str, Any],
        hint: Any,
        fields: list[InputField],
        path: Path,
    ) -> dict[str, Any]:
        """The new value of each field that the data names."""
        [option] = options(hint)
        fields = self._rules.adjust(hint, fields)
        field_by_key = {key: field for field in reversed(fields) for key in field.keys}
        named = {}
        mismatches: list[Mismatch] = []
        for key, item in data.items():
            with _collecting(mismatches):
                if key not in field_by_key:
                    names = ", ".join(field.usual_key for field in fields)
                    reason = f"{option.kind.__name__} has no such field, only: {names}"
                    raise Misfit.at((*path, key), reason)
                field = field_by_key[key]
                if field.name in named:
                    raise Misfit.at((*path, key), REPEATED_KEY)
                value = old.get(field.name)
                named[field.name] = self._apply_field(item, value, option.kind, field, (*path, key))
        if mismatches:
            raise Misfit(mismatches)
        return named

    def _apply_field(self, data: Any, value: Any, kind: type, field: InputField, path: Path) -> Any:
        may_be_missing = is_typed_dict(kind) and not field.is_required
        if data is None and may_be_missing and not self._names_none(field.hint):
            return _REMOVED
        is_merged = self._member_to_merge_into(data, value, field.hint) is not None
        if is_merged and field.reader is None:
            return self.apply(data, value, field.hint, path)
        if field.reader is None:
            field = attrs.evolve(
                field, hint=self._hint_for_replacing(data, value, field.hint, path)
            )
        return self._checked(data, self._read_field(data, kind, field, path), path)

    def _construct(self, kind: type, fields: list[InputField], values: dict[str, Any]) -> Any:
        """A new instance, or the error that making one has raised. The values stay as they are."""
        is_pydantic = pydantic_classes.is_model_or_dataclass(kind)
        arguments = {}
        for field in fields:
            arguments[field.usual_key if is_pydantic else field.parameter] = values[field.name]
        made = []
        reader = ObjectReader(self._rules.catalog)
        error = call_and_undo(lambda: made.append(kind(**arguments)), list(values.values()), reader)
        return made[0] if error is None else error


def _is_record(kind: type) -> bool:
    return fields_of(Option(kind)) is not None


def _plain_field(name: str, hint: Any) -> InputField:
    return InputField(name, hint, is_required=False, parameter=name, keys=(name,))


def _extras_of(record: Any) -> dict[str, Any]:
    """The very dict in which a pydantic model keeps the values that are no fields of its class."""
    if pydantic_classes.is_model(type(record)):
        return record.model_extra or {}
    return {}


def _late_fields(record: Any, option: Option, fields: list[InputField]) -> list[InputField]:
    """The fields with ``init=False``. They are saved, but no constructor sees them."""
    known = {field.name for field in fields}
    hints = member_hints(option)
    names = [name for name in hints if name not in known and hasattr(record, name)]
    return [_plain_field(name, hints[name]) for name in names]


def _values_of(record: Any, fields: list[InputField]) -> dict[str, Any]:
    extras = _extras_of(record)
    values = {}
    for field in fields:
        if field.name in extras:
            values[field.name] = extras[field.name]
        else:
            values[field.name] = getattr(record, field.name)
    return values


def _items_correspond(changed: _ChangedCollection, validated: Any) -> bool:
    """Whether each item is still in its place. A validator may have sorted or filtered them."""
    value = changed.value
    if isinstance(value, dict):
        return isinstance(validated, dict) and changed.is_replaced.keys() <= validated.keys()
    if not isinstance(validated, list | tuple | collections.deque) or len(validated) != len(value):
        return False
    others = [index for index in range(len(value)) if index not in changed.is_replaced]
    return [value[index] for index in others] == [validated[index] for index in others]


def _is_open(hint: Any, rules: ReadingRules, enclosing: tuple[Any, ...] = ()) -> bool:
    """Whether the annotation allows anything, or has a collection of anything within it."""
    if hint in enclosing:
        return False
    for member in members_of(hint, rules):
        if allows_anything(member):
            return True
        if has_items(member):
            arguments = options(member)[0].arguments or (Any,)
            if any(_is_open(argument, rules, (*enclosing, hint)) for argument in arguments):
                return True
    return False


def _is_secret(value: Any) -> bool:
    return hasattr(type(value), "get_secret_value")


def _refuse_dropped_keys(data: Any, old: Any, new: Any, path: Path) -> None:
    """Refuse a key that the converter writes neither before nor after a hook has read the data."""
    if not (isinstance(data, dict) and isinstance(new, dict)):
        return
    old_items = _with_text_keys(old)
    new_items = _with_text_keys(new)
    for key, item in data.items():
        if key not in old_items and key not in new_items:
            reason = f"the converter does not keep this key, only: {', '.join(new_items)}"
            raise Misfit.at((*path, key), reason)
        _refuse_dropped_keys(item, old_items.get(key), new_items.get(key), (*path, key))


def _with_text_keys(data: Any) -> dict[str, Any]:
    if not isinstance(data, dict):
        return {}
    return {str(key): item for key, item in data.items()}


def _merge_plain(data: Any, old: Any) -> Any:
    """For a hook's own data, of which we know only that its objects have keys."""
    if not (isinstance(data, dict) and isinstance(old, dict)):
        return data
    return old | {key: _merge_plain(item, old.get(key)) for key, item in data.items()}


def _objections(kind: type, outcome: Any, path: Path) -> list[Mismatch]:
    """What a class has said against its arguments. ``outcome`` is what ``_construct`` gave."""
    if not isinstance(outcome, Exception):
        return []
    if type(outcome).__module__.startswith("pydantic") and hasattr(outcome, "errors"):
        # The error's own text quotes the input, which may hold a secret.
        return [_mismatch(details, path) for details in outcome.errors()]
    return [Mismatch(path, f"{kind.__name__} refuses it: {outcome}")]
