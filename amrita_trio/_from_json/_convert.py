"""The walk that follows an annotation through plain data, and builds the value."""

from __future__ import annotations

import collections
import collections.abc as abc
import contextlib
import datetime as dt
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
    Field,
    Reader,
    fields_of,
    is_named_tuple,
    item_hints,
    key_and_value_hints,
    undefined_name,
)
from ._handover import REPEATED_ITEM, REPEATED_KEY, as_plain
from ._misfit import Fault, Misfit, Path
from ._parse import parse
from ._pydantic import is_pydantic, validate
from ._scalars import scalar_for

_CONCRETE: dict[type, type] = {
    abc.Iterable: list,
    abc.Collection: list,
    abc.Sequence: tuple,
    abc.MutableSequence: list,
    abc.Set: frozenset,
    abc.MutableSet: set,
    abc.Mapping: dict,
    abc.MutableMapping: dict,
}


class Rules:
    """What a user's converter adds to the standard forms. This base adds nothing."""

    catalog: Catalog = NATIVE  # It tells which objects have content to look into.

    def reader_for(self, hint: Any) -> Reader | None:
        """The user's own way to read this annotation."""
        return None

    def adjust(self, hint: Any, fields: list[Field]) -> list[Field]:
        """A record's fields, with the keys and the readers that the user has given them."""
        return fields

    def allows_unknown(self, hint: Any, keys: list[str]) -> bool:
        return False


def convert(data: Any, hint: Any, rules: Rules | None = None) -> Any:
    """The value of that type which the data stands for. Raises ``Misfit`` if there is none."""
    rules = rules or Rules()
    try:
        value = _Walk(rules).read(data, hint, ())
        refuse_rounded_decimals(data, value, rules.catalog)
    except RecursionError:
        raise Misfit.at((), "it is nested too deeply; flatten it") from None
    return value


class _NoForm(Misfit):
    """No data could fit, because JSON has no form for the type."""


@attrs.frozen
class _Reading:
    """What one member of a union makes of the data."""

    name: str
    value: Any
    # Nothing was filled in, left out, or written in the form of another type.
    is_usual: bool


class _Walk:
    """One conversion. It owns what the unions within the data have been found to give."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        # Each member of a union reads all the data below it. Without this record, a tree of
        # unions would take twice as long for each level.
        self._settled: dict[Path, list[tuple[Any, Any, Any]]] = collections.defaultdict(list)

    def read(self, data: Any, hint: Any, path: Path) -> Any:
        members = self._members(hint)
        if data is None and type(None) in members:
            return None
        members = [member for member in members if member is not type(None)] or members
        if len(members) == 1:
            return self._read_single(data, members[0], path)
        for earlier_data, earlier_members, outcome in self._settled[path]:
            if earlier_data is data and earlier_members == members:
                return _unwrap(outcome)
        outcome = self._read_union(data, members, path)
        self._settled[path].append((data, members, outcome))
        return _unwrap(outcome)

    def _members(self, hint: Any) -> list[Any]:
        """The alternatives in an annotation. A part that the user's rules read is kept whole."""
        members = []
        remaining = list(layers(hint))
        while remaining:
            part, is_innermost = remaining[0]
            if is_innermost or self._rules.reader_for(part):
                members.append(type(None) if part is None else part)
                del remaining[: len(list(layers(part)))]
            else:
                del remaining[0]
        return members

    def _read_single(self, data: Any, hint: Any, path: Path) -> Any:
        reader = self._rules.reader_for(hint)
        if reader is not None:
            return reader(data, path)
        if typing.get_origin(hint) is typing.Literal:
            return read_choice(data, typing.get_args(hint), path)
        meaning = _stands_for(hint)
        if meaning is not None:
            return self.read(data, meaning, path)
        [option] = options(hint)
        kind = option.kind
        if kind is object and _allows_anything(hint):
            return as_plain(data, path)
        if is_pydantic(kind):
            return validate(data, hint, path)
        if issubclass(kind, enum.Enum):
            return read_member(data, kind, path)
        fields = fields_of(option)
        if fields is not None:
            return self._read_record(data, hint, self._rules.adjust(hint, fields), path)
        scalar = scalar_for(kind)
        if scalar is not None:
            return scalar.read(kind, data, path)
        if hint == tuple[()] and data != []:
            raise Misfit.at(path, "expected an empty list: []")
        if not _is_collection(kind):
            advice = "give the workflow a converter with a hook for it"
            raise _NoForm.at(path, f"JSON cannot give a {_name(hint)}; {advice}")
        if issubclass(kind, abc.Mapping):
            return self._read_mapping(data, option, path)
        return self._read_items(data, option, path)

    def _read_union(self, data: Any, members: list[Any], path: Path) -> _Reading | Misfit:
        readings = []
        misfits = []
        for member in members:
            try:
                value = self._read_single(data, member, path)
            except Misfit as misfit:
                misfits.append(misfit)
                continue
            reading = _Reading(_name(member), value, _is_usual_form(data, member, value))
            if is_same_json(data, value):
                return reading
            readings.append(reading)
        if not readings:
            return _nearest_miss(misfits, path)
        best = [reading for reading in readings if reading.is_usual] or readings
        if any(reading.value != best[0].value for reading in best[1:]):
            names = " and ".join(reading.name for reading in best)
            advice = "give the workflow a converter with a hook for this union"
            return Misfit.at(
                path, f"it fits {names} alike; write what tells them apart, or {advice}"
            )
        return best[0]

    def _read_record(self, data: Any, hint: Any, fields: list[Field], path: Path) -> Any:
        kind = options(hint)[0].kind
        if is_named_tuple(kind) and isinstance(data, list) and len(data) <= len(fields):
            data = {field.keys[0]: item for field, item in zip(fields, data, strict=False)}
        names = ", ".join(field.keys[0] for field in fields)
        if not isinstance(data, dict):
            raise Misfit.at(path, f"expected a JSON object with {kind.__name__}'s fields: {names}")
        faults: list[Fault] = []
        arguments = {}
        unknown = dict(data)
        for field in fields:
            key = next((key for key in field.keys if key in unknown), None)
            if key is not None:
                with _collecting(faults):
                    item = unknown.pop(key)
                    arguments[field.parameter] = self._read_field(item, kind, field, (*path, key))
            elif field.required:
                faults.append(Fault((*path, field.keys[0]), "this required field is missing"))
        if unknown and not self._rules.allows_unknown(hint, list(unknown)):
            reason = f"{kind.__name__} has no such field, only: {names}"
            faults += [Fault((*path, key), reason) for key in unknown]
        if faults:
            raise Misfit(faults)
        if is_typed_dict(kind):
            return as_plain(unknown, path) | arguments
        with _building(kind, path):
            return kind(**arguments)

    def _read_field(self, data: Any, owner: type, field: Field, path: Path) -> Any:
        if field.reader is not None:
            return field.reader(data, path)
        name = undefined_name(owner, field)
        if name is not None:
            problem = f"the annotations of {owner.__name__} name {name}, which is not defined"
            raise Misfit.at(path, f"{problem}; import it outside `if TYPE_CHECKING`")
        try:
            return self.read(data, field.hint, path)
        except _NoForm:
            if field.has_converter:
                return as_plain(data, path)
            raise

    def _read_items(self, data: Any, option: Option, path: Path) -> Any:
        if not isinstance(data, list):
            raise Misfit.at(path, "expected a list in square brackets, such as [] or [1, 2]")
        hints = item_hints(option, len(data))
        if len(hints) != len(data):
            names = ", ".join(map(_name, hints))
            raise Misfit.at(path, f"expected a list of {len(hints)} items: [{names}]")
        faults: list[Fault] = []
        items = []
        for index, (item, hint) in enumerate(zip(data, hints, strict=True)):
            with _collecting(faults):
                items.append(self.read(item, hint, (*path, index)))
        if faults:
            raise Misfit(faults)
        kind = _CONCRETE.get(option.kind, option.kind)
        with _building(kind, path):
            if issubclass(kind, abc.Set):
                _refuse_repeats(items, path)
            return kind(items)

    def _read_mapping(self, data: Any, option: Option, path: Path) -> Any:
        if not isinstance(data, dict):
            raise Misfit.at(path, 'expected a JSON object, such as {} or {"a": 1}')
        key_hint, value_hint = key_and_value_hints(option)
        kind = _CONCRETE.get(option.kind, option.kind)
        faults: list[Fault] = []
        content = {}
        for text, item in data.items():
            place = (*path, text)
            with _collecting(faults):
                key = self._read_key(text, key_hint, place)
                value = self.read(item, value_hint, place)
                with _building(kind, place):
                    if key in content:
                        raise Misfit.at(place, REPEATED_KEY)
                content[key] = value
        if faults:
            raise Misfit(faults)
        with _building(kind, path):
            if kind is collections.defaultdict:
                return collections.defaultdict(_default_factory(value_hint), content)
            return kind(content)

    def _read_key(self, text: str, hint: Any, path: Path) -> Any:
        """JSON's keys are text, so a key such as ``(1, 2)`` is written as JSON within the text."""
        try:
            return self.read(text, hint, path)
        except Misfit as misfit:
            with contextlib.suppress(ValueError):
                return self.read(parse(text), hint, path)
            reasons = "; ".join(fault.reason for fault in misfit.faults)
            raise Misfit.at(path, f"this key does not fit: {reasons}") from misfit


@contextlib.contextmanager
def _collecting(faults: list[Fault]) -> Iterator[None]:
    """Lets the walk go on after a misfit, so that one refusal names every place."""
    try:
        yield
    except Misfit as misfit:
        faults += misfit.faults


@contextlib.contextmanager
def _building(kind: type, path: Path) -> Iterator[None]:
    """A class may refuse its content with any error, as from a validator or ``__post_init__``."""
    try:
        yield
    except (Misfit, RecursionError):
        raise
    except Exception as error:
        raise Misfit.at(path, f"{kind.__name__} refuses it: {error}") from error


def _unwrap(outcome: _Reading | Misfit) -> Any:
    if isinstance(outcome, Misfit):
        raise Misfit(outcome.faults)
    return outcome.value


def _name(hint: Any) -> str:
    if isinstance(hint, type):
        return hint.__name__
    return str(hint)


def _stands_for(hint: Any) -> Any:
    """The type that a restricted type variable or a ``LiteralString`` allows, or else None."""
    if hint is typing.LiteralString:
        return str
    if not isinstance(hint, typing.TypeVar):
        return None
    if hint.__constraints__:
        return typing.Union[*hint.__constraints__]
    return hint.__bound__


def _allows_anything(hint: Any) -> bool:
    """An annotation that we cannot read is not among these, as it may want a Decimal or a bool."""
    return hint is Any or hint is object or isinstance(hint, typing.TypeVar)


def _is_collection(kind: type) -> bool:
    if kind in _CONCRETE:
        return True
    return issubclass(kind, abc.Sequence | abc.Set | abc.Mapping) and not inspect.isabstract(kind)


def _is_usual_form(data: Any, hint: Any, value: Any) -> bool:
    if isinstance(data, dict):
        fields = fields_of(options(hint)[0])
        if fields is None:
            return True
        has_all = all(any(key in data for key in field.keys) for field in fields)
        return has_all and len(data) == len(fields)
    if isinstance(data, str) and type(value) is dt.datetime:
        return len(data) > len("2026-01-31")
    return not (isinstance(data, str) and type(value) in (int, float))


def _nearest_miss(misfits: list[Misfit], path: Path) -> Misfit:
    """The faults of the member that was most likely meant, or else the forms of all members."""
    entered = [it for it in misfits if all(fault.path != path for fault in it.faults)]
    if entered:
        return min(entered, key=lambda misfit: _faults_near(misfit, path))
    reasons = dict.fromkeys(misfit.faults[0].reason for misfit in misfits)
    return Misfit.at(path, "; or ".join(reasons))


def _faults_near(misfit: Misfit, path: Path) -> int:
    """A wrong tag or a missing field speaks against a member. A fault deep within it does not."""
    return sum(len(fault.path) == len(path) + 1 for fault in misfit.faults)


def _refuse_repeats(items: list[Any], path: Path) -> None:
    seen = set()
    for index, item in enumerate(items):
        if item in seen:
            raise Misfit.at((*path, index), REPEATED_ITEM)
        seen.add(item)


def _default_factory(value_hint: Any) -> type | None:
    kinds = [option.kind for option in options(value_hint)]
    if len(kinds) != 1 or kinds[0] is object:
        return None
    return _CONCRETE.get(kinds[0], kinds[0])
