"""Applying JSON that names only some fields to a value that exists.

An object in the data is *merged* into a record, a mapping or a list: it names the fields, keys or
indexes to change, and the rest stays. Anything else replaces the value, and is read as ``convert``
reads it. Null removes a key that may be missing, unless the annotation names None.

A merge changes the value in place, even if its class is frozen, because a run knows some objects
of its state by their identity. After a misfit the value may be half changed.
"""

from __future__ import annotations

import collections
import operator
import re
from collections.abc import Callable
from typing import Any

from .._values._forms import ObjectReader
from .._values._hints import Option, is_typed_dict, options
from .._values._internals import pydantic_classes
from .._values._plain import HIDDEN_SECRET
from .._values._setup import call_and_undo
from ..di._fitting import fits
from ._convert import Conversion, ReadingRules, _collecting, members_of
from ._decimals import refuse_rounded_decimals
from ._fields import InputField, fields_of, is_named_tuple, item_hints, key_and_value_hints
from ._misfit import REPEATED_KEY, TOO_DEEP, Misfit, Mismatch, Path
from ._pydantic import _mismatch

# A function that is given a value and its annotation, and returns the data that a hook would read.
WriteFunction = Callable[[Any, Any], Any]

_REMOVED = object()


def merge(data: Any, value: Any, hint: Any, rules: ReadingRules, write: WriteFunction) -> Any:
    """The value with the data applied. That is the same object, unless it had to be replaced.

    ``write`` is called only for an annotation that the rules have a reader for.
    """
    try:
        _refuse_hidden_secrets(data, ())
        return _Merge(rules, write).apply(data, value, hint, ())
    except RecursionError:
        raise Misfit.at((), TOO_DEEP) from None


def _refuse_hidden_secrets(data: Any, path: Path) -> None:
    """People paste what they were shown, and the stars must not take a secret's place."""
    if data == HIDDEN_SECRET:
        raise Misfit.at(path, "these stars only hide a secret; leave it out, or give its value")
    if isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            _refuse_hidden_secrets(item, (*path, key))


class _Merge(Conversion):
    """One call of ``merge``. Each method returns the value that its place is to have."""

    def __init__(self, rules: ReadingRules, write: WriteFunction) -> None:
        super().__init__(rules)
        self._write = write

    def apply(self, data: Any, value: Any, hint: Any, path: Path) -> Any:
        member = self._member_to_merge_into(data, value, hint)
        if member is None:
            return self._checked(data, self.read(data, hint, path), path)
        try:
            return self._merge(data, value, member, path)
        except Misfit as misfit:
            # The data may be the whole of another member of a union.
            others = [each for each in members_of(hint, self._rules) if each is not member]
            outcome = self._try_members(data, others, path) if others else misfit
            if isinstance(outcome, Misfit):
                raise
            return self._checked(data, outcome.value, path)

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
        if self._rules.reader_for(hint) is not None:
            whole = _merge_plain(data, self._write(value, hint))
            return self._checked(data, self.read(whole, hint, path), path)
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
                key = self._read_key(text, key_hint, (*path, text))
                if item is None and not self._names_none(item_hint):
                    value.pop(key, None)
                else:
                    value[key] = self.apply(item, value.get(key), item_hint, (*path, text))
        if mismatches:
            raise Misfit(mismatches)
        return value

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
                value[index] = self.apply(item, value[index], hints[index], (*path, index))
        if mismatches:
            raise Misfit(mismatches)
        return value

    def _names_none(self, hint: Any) -> bool:
        return type(None) in members_of(hint, self._rules)

    # Records

    def _merge_typed_dict(self, data: dict[str, Any], value: Any, hint: Any, path: Path) -> Any:
        for name, item in self._named_fields(data, value, hint, path).items():
            if item is _REMOVED:
                value.pop(name, None)
            else:
                value[name] = item
        return value

    def _merge_record(self, data: dict[str, Any], value: Any, hint: Any, path: Path) -> Any:
        kind = type(value)
        if pydantic_classes.is_model(kind) and pydantic_classes.is_root_model(kind):
            data = {"root": data}  # It is written as its content.
        fields = fields_of(Option(kind)) or []
        old = {field.name: getattr(value, field.name) for field in fields}
        named = self._named_fields(data, old, hint, path)
        # A new instance has the class's validators and converters see the change. But the run's
        # steps may have taken the record beyond what they accept, and then they cannot judge.
        trial = self._construct(kind, fields, old | named)
        if isinstance(trial, Exception):
            known = _objections(kind, self._construct(kind, fields, old), path)
            new = [each for each in _objections(kind, trial, path) if each not in known]
            if new:
                raise Misfit(new) from trial
        else:
            for name, item in named.items():
                if item is not old[name]:  # What was merged in place must not become a copy.
                    named[name] = getattr(trial, name)

        if is_named_tuple(kind):
            return value._replace(**named)
        for name, item in named.items():
            object.__setattr__(value, name, item)
        if pydantic_classes.is_model(kind):
            value.model_fields_set.update(named)
        return value

    def _named_fields(
        self, data: dict[str, Any], old: dict[str, Any], hint: Any, path: Path
    ) -> dict[str, Any]:
        """The new value of each field that the data names."""
        [option] = options(hint)
        fields = self._rules.adjust(hint, fields_of(option) or [])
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
