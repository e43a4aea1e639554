"""The walk that follows an annotation through plain data, and builds the value."""

from __future__ import annotations

import collections
import collections.abc as abc
import contextlib
import enum
import inspect
import typing
from collections.abc import Iterator
from typing import Any

import attrs

from .._values._catalog import NATIVE, Catalog
from .._values._hints import Option, is_typed_dict, layers, options
from ._choices import is_same_json, read_choice, read_member
from ._decimals import refuse_rounded_decimals
from ._fields import (
    InputField,
    ReadFunction,
    fields_of,
    is_named_tuple,
    item_hints,
    key_and_value_hints,
    undefined_name,
)
from ._handover import as_plain
from ._misfit import MISSING_FIELD, REPEATED_ITEM, REPEATED_KEY, TOO_DEEP, Misfit, Mismatch, Path
from ._parse import parse
from ._pydantic import is_pydantic, validate
from ._scalars import scalar_format_for
from ._unions import Reading, best_reading, is_usual_format, nearest_miss

# The class that is built for each abstract annotation.
_CONCRETE_CLASSES: dict[type, type] = {
    abc.Iterable: list,
    abc.Collection: list,
    abc.Sequence: tuple,
    abc.MutableSequence: list,
    abc.Set: frozenset,
    abc.MutableSet: set,
    abc.Mapping: dict,
    abc.MutableMapping: dict,
}


class ReadingRules:
    """What a user's converter adds to the standard formats. This base adds nothing."""

    # The check for rounded decimals asks the catalog which objects have content to look into.
    catalog: Catalog = NATIVE
    forbids_all_unknown = True  # Whether ``allows_unknown`` is false for every record and key.

    def reader_for(self, hint: Any) -> ReadFunction | None:
        """The user's own way to read this annotation, if there is one."""
        return None

    def adjust(self, hint: Any, fields: list[InputField]) -> list[InputField]:
        """A record's fields, with the keys and the readers that the user has given them."""
        return fields

    def allows_unknown(self, hint: Any, keys: list[str]) -> bool:
        """Whether the data for a record may have these keys, which none of its fields has."""
        return False


def convert(data: Any, hint: Any, rules: ReadingRules | None = None) -> Any:
    """The value of that type which the data stands for. Raises ``Misfit`` if there is none."""
    if rules is None:
        rules = ReadingRules()
    try:
        value = Conversion(rules).read(data, hint, ())
        refuse_rounded_decimals(data, value, rules.catalog)
    except RecursionError:
        raise Misfit.at((), TOO_DEEP) from None
    return value


def members_of(hint: Any, rules: ReadingRules) -> list[Any]:
    """The alternatives in an annotation. A part that the user's rules read is kept whole."""
    members = []
    # ``layers`` gives each part of the annotation, directly followed by the parts within it.
    remaining = list(layers(hint))
    while remaining:
        part, is_innermost = remaining[0]
        if is_innermost or rules.reader_for(part):
            members.append(type(None) if part is None else part)
            layer_count = len(list(layers(part)))
            del remaining[:layer_count]
        else:
            del remaining[0]
    return members


class _NoFormat(Misfit):
    """No data could fit, because JSON has no format for the type."""


@attrs.frozen
class _SettledUnion:
    """What a union with these members has made of this data."""

    data: Any
    members: list[Any]
    outcome: Reading | Misfit


class Conversion:
    """One call of ``convert``. It owns what the unions within the data have been found to give.

    Each ``read`` method returns a value or raises ``Misfit``. Within a record or a collection it
    goes on after a misfit, so that one refusal names every place.
    """

    def __init__(self, rules: ReadingRules) -> None:
        self._rules = rules
        # Each member of a union reads all the data below it. Without this memo, a tree of unions
        # would take twice as long for each level.
        self._settled_unions: dict[Path, list[_SettledUnion]] = collections.defaultdict(list)

    def read(self, data: Any, hint: Any, path: Path) -> Any:
        members = members_of(hint, self._rules)
        if data is None and type(None) in members:
            return None
        # The data is not null, so a refusal should not offer null unless nothing else is allowed.
        other_members = [member for member in members if member is not type(None)]
        if other_members:
            members = other_members
        if len(members) == 1:
            return self._read_single(data, members[0], path)

        for settled in self._settled_unions[path]:
            if settled.data is data and settled.members == members:
                return _value_of(settled.outcome)
        outcome = self._try_members(data, members, path)
        self._settled_unions[path].append(_SettledUnion(data, members, outcome))
        return _value_of(outcome)

    def _try_members(self, data: Any, members: list[Any], path: Path) -> Reading | Misfit:
        readings = []
        misfits = []
        for member in members:
            try:
                value = self._read_single(data, member, path)
            except Misfit as misfit:
                misfits.append(misfit)
                continue
            reading = Reading(_name_of(member), value, is_usual_format(data, member, value))
            if is_same_json(data, value):  # No member can do better than take the data as it is.
                return reading
            readings.append(reading)
        if not readings:
            return nearest_miss(misfits, path)
        return best_reading(readings, path)

    def _read_single(self, data: Any, hint: Any, path: Path) -> Any:
        """Read the data for an annotation that is not a union."""
        reader = self._rules.reader_for(hint)
        if reader is not None:
            return reader(data, path)
        if typing.get_origin(hint) is typing.Literal:
            return read_choice(data, typing.get_args(hint), path)
        allowed_type = type_allowed_by(hint)
        if allowed_type is not None:
            return self.read(data, allowed_type, path)

        [option] = options(hint)
        kind = option.kind
        if kind is object and allows_anything(hint):
            return as_plain(data, path)
        if is_pydantic(kind):
            return validate(data, hint, path)
        if issubclass(kind, enum.Enum):
            return read_member(data, kind, path)
        fields = fields_of(option)
        if fields is not None:
            return self._read_record(data, hint, self._rules.adjust(hint, fields), path)
        scalar_format = scalar_format_for(kind)
        if scalar_format is not None:
            return scalar_format.read(kind, data, path)

        # ``tuple[()]`` has no arguments, just like a bare ``tuple``, which takes any items.
        if hint == tuple[()] and data != []:
            raise Misfit.at(path, "expected an empty list: []")
        if not is_collection(kind):
            advice = "give the workflow a converter with a hook for it"
            raise _NoFormat.at(path, f"JSON cannot give a {_name_of(hint)}; {advice}")
        if issubclass(kind, abc.Mapping):
            return self._read_mapping(data, option, path)
        return self._read_items(data, option, path)

    def _read_record(self, data: Any, hint: Any, fields: list[InputField], path: Path) -> Any:
        kind = options(hint)[0].kind
        usual_keys = [field.usual_key for field in fields]
        if is_named_tuple(kind) and isinstance(data, list) and len(data) <= len(fields):
            data = dict(zip(usual_keys, data, strict=False))
        names = ", ".join(usual_keys)
        if not isinstance(data, dict):
            raise Misfit.at(path, f"expected a JSON object with {kind.__name__}'s fields: {names}")

        mismatches: list[Mismatch] = []
        arguments = {}
        unread = dict(data)
        for field in fields:
            key = next((key for key in field.keys if key in unread), None)
            if key is not None:
                item = unread.pop(key)
                with _collecting(mismatches):
                    arguments[field.parameter] = self._read_field(item, kind, field, (*path, key))
            elif field.is_required:
                mismatches.append(Mismatch((*path, field.usual_key), MISSING_FIELD))
        if unread and not self._rules.allows_unknown(hint, list(unread)):
            reason = f"{kind.__name__} has no such field, only: {names}"
            mismatches += [Mismatch((*path, key), reason) for key in unread]
        if mismatches:
            raise Misfit(mismatches)

        if is_typed_dict(kind):  # Only a dict has room for the unknown keys that were allowed.
            return as_plain(unread, path) | arguments
        with _building(kind, path):
            return kind(**arguments)

    def _read_field(self, data: Any, owner: type, field: InputField, path: Path) -> Any:
        if field.reader is not None:
            return field.reader(data, path)
        name = undefined_name(owner, field)
        if name is not None:
            problem = f"the annotations of {owner.__name__} name {name}, which is not defined"
            raise Misfit.at(path, f"{problem}; import it outside `if TYPE_CHECKING`")
        try:
            return self.read(data, field.hint, path)
        except _NoFormat:
            if field.has_converter:  # The field's own converter may know how to make the type.
                return as_plain(data, path)
            raise

    def _read_items(self, data: Any, option: Option, path: Path) -> Any:
        if not isinstance(data, list):
            raise Misfit.at(path, "expected a list in square brackets, such as [] or [1, 2]")
        hints = item_hints(option, len(data))
        if len(hints) != len(data):
            names = ", ".join(map(_name_of, hints))
            raise Misfit.at(path, f"expected a list of {len(hints)} items: [{names}]")

        mismatches: list[Mismatch] = []
        items = []
        for index, item in enumerate(data):
            with _collecting(mismatches):
                items.append(self.read(item, hints[index], (*path, index)))
        if mismatches:
            raise Misfit(mismatches)

        kind = _concrete_class(option.kind)
        with _building(kind, path):
            if issubclass(kind, abc.Set):
                _refuse_repeats(items, path)
            return kind(items)

    def _read_mapping(self, data: Any, option: Option, path: Path) -> Any:
        if not isinstance(data, dict):
            raise Misfit.at(path, 'expected a JSON object, such as {} or {"a": 1}')
        key_hint, value_hint = key_and_value_hints(option)
        kind = _concrete_class(option.kind)

        mismatches: list[Mismatch] = []
        entries = {}
        for key_text, item in data.items():
            item_path = (*path, key_text)
            with _collecting(mismatches):
                key = self._read_key(key_text, key_hint, item_path)
                value = self.read(item, value_hint, item_path)
                with _building(kind, item_path):  # The key may not be hashable.
                    if key in entries:
                        raise Misfit.at(item_path, REPEATED_KEY)
                entries[key] = value
        if mismatches:
            raise Misfit(mismatches)

        with _building(kind, path):
            if kind is collections.defaultdict:
                return collections.defaultdict(_default_factory(value_hint), entries)
            return kind(entries)

    def _read_key(self, text: str, hint: Any, path: Path) -> Any:
        """JSON's keys are text, so a key such as ``(1, 2)`` is written as JSON within the text."""
        try:
            return self.read(text, hint, path)
        except Misfit as misfit:
            # A ``Misfit`` is a ``ValueError`` too. The key of a program's dict may not be text.
            with contextlib.suppress(ValueError, TypeError):
                return self.read(parse(text), hint, path)
            raise Misfit.at(path, f"this key does not fit: {misfit.reasons()}") from misfit


@contextlib.contextmanager
def _collecting(mismatches: list[Mismatch]) -> Iterator[None]:
    """Catch a misfit, and add its mismatches to the list."""
    try:
        yield
    except Misfit as misfit:
        mismatches += misfit.mismatches


@contextlib.contextmanager
def _building(kind: type, path: Path) -> Iterator[None]:
    """Turn any error into a misfit, as a class's validator or ``__post_init__`` may raise any."""
    try:
        yield
    except (Misfit, RecursionError):
        raise
    except Exception as error:
        raise Misfit.at(path, f"{kind.__name__} refuses it: {error}") from error


def _value_of(outcome: Reading | Misfit) -> Any:
    if isinstance(outcome, Misfit):
        # The outcome may be used again, so a new error is raised, with a traceback of its own.
        raise Misfit(outcome.mismatches)
    return outcome.value


def _name_of(hint: Any) -> str:
    if isinstance(hint, type):
        return hint.__name__
    return str(hint)


def type_allowed_by(hint: Any) -> Any:
    """The type that a restricted type variable or a ``LiteralString`` allows, or else None."""
    if hint is typing.LiteralString:
        return str
    if not isinstance(hint, typing.TypeVar):
        return None
    if hint.__constraints__:
        return typing.Union[*hint.__constraints__]
    return hint.__bound__


def allows_anything(hint: Any) -> bool:
    """An annotation that we cannot read does not count, as it may want a Decimal or a bool."""
    return hint is Any or hint is object or isinstance(hint, typing.TypeVar)


def is_collection(kind: type) -> bool:
    if kind in _CONCRETE_CLASSES:
        return True
    return issubclass(kind, abc.Sequence | abc.Set | abc.Mapping) and not inspect.isabstract(kind)


def _concrete_class(kind: type) -> type:
    return _CONCRETE_CLASSES.get(kind, kind)


def _refuse_repeats(items: list[Any], path: Path) -> None:
    seen = set()
    for index, item in enumerate(items):
        if item in seen:
            raise Misfit.at((*path, index), REPEATED_ITEM)
        seen.add(item)


def _default_factory(value_hint: Any) -> type | None:
    """The factory of a defaultdict is the class of its values, if the annotation names just one."""
    kinds = [option.kind for option in options(value_hint)]
    if len(kinds) != 1 or kinds[0] is object:
        return None
    return _concrete_class(kinds[0])
