"""Where a state goes against its annotations.

A save takes any value that it can store, whatever the annotation says. An operator's edit is held
to more, since a wrong type would only fail the run at some later step. The run's own steps may have
left such values too, so the caller looks before and after the edit, and refuses only what is new.

An annotation that cannot be checked at run time allows anything.
"""

from __future__ import annotations

import collections
import enum
import functools
import typing
from typing import Any

import attrs

from ..._from_json._fields import fields_of, item_hints, key_and_value_hints
from ..._values._forms import SCALARS
from ..._values._hints import Option, is_typed_dict, member_hints, options
from ..._values._hints import fits as class_fits
from ..._values._refusal import key_accessor
from ..._values._stand_ins import value_options
from ...di._aliases import alternatives
from ...di._fitting import converts, fits

# Other iterables may be used up by a look at their items.
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)


@attrs.frozen
class WrongValue:
    """One place that goes against its annotation. The text never shows the value."""

    path: str  # Such as ".lines[2].price".
    problem: str
    value: Any

    def __str__(self) -> str:
        return f"{self.path.removeprefix('.') or 'it'} {self.problem}"

    @property
    def identity(self) -> tuple[str, int]:
        """What stays the same if an edit only moves the value, as within a list."""
        return self.problem, id(self.value)


def wrong_values(state: Any, kind: type) -> list[WrongValue]:
    return _TypeCheck().check(state, kind, "")


def new_among(after: list[WrongValue], before: list[WrongValue]) -> list[WrongValue]:
    """The wrong values that an edit has added."""
    known = collections.Counter(wrong.identity for wrong in before)
    new = []
    # Equal scalars may be one object. Then the one at a new place is the one to name.
    old_paths = {wrong.path for wrong in before}
    for wrong in sorted(after, key=lambda wrong: wrong.path not in old_paths):
        if known[wrong.identity]:
            known[wrong.identity] -= 1
        else:
            new.append(wrong)
    return new


class _TypeCheck:
    """One walk through a state. Each method returns what is wrong at one place and below it."""

    def __init__(self) -> None:
        # A field that a save leaves out, such as ``parent``, may lead back to an enclosing object.
        self._enclosing: set[int] = set()

    def check(self, value: Any, hint: Any, path: str) -> list[WrongValue]:
        is_scalar = type(value) in SCALARS
        if (is_scalar and type(value) is hint) or id(value) in self._enclosing:
            return []
        members = alternatives(hint)
        fitting = [member for member in members if _allows(member, value)]
        if not fitting:
            return [WrongValue(path, _mismatch(value, members), value)]
        if is_scalar:
            return []

        self._enclosing.add(id(value))
        findings = []
        for member in fitting:
            findings.append(self._check_within(value, options(member)[0], path))
            if not findings[-1]:
                break
        self._enclosing.discard(id(value))
        return min(findings, key=len)  # Of a union's members, the nearest is the one that is meant.

    def _check_within(self, value: Any, option: Option, path: str) -> list[WrongValue]:
        if is_typed_dict(option.kind):
            return self._check_fields(value, option, path)
        # A record goes by its own class, which may be a subclass of the annotated one.
        own_option = option if option.kind is type(value) else Option(type(value))
        if _required_fields(own_option.kind) is not None:
            names = member_hints(own_option)
            fields = {name: getattr(value, name) for name in names if hasattr(value, name)}
            return self._check_fields(fields, own_option, path)
        if isinstance(value, dict):
            return self._check_entries(value, option, path)
        if isinstance(value, _COLLECTIONS):
            return self._check_items(value, option, path)
        return []

    def _check_fields(self, fields: dict[Any, Any], option: Option, path: str) -> list[WrongValue]:
        hints = member_hints(option)
        owner = option.kind.__name__
        found = []
        for name in _required_fields(option.kind) or ():
            if name not in fields:
                found.append(WrongValue(f"{path}.{name}", f"is required by {owner}", None))
        for name, item in fields.items():
            if name not in hints:
                found.append(WrongValue(f"{path}.{name}", f"is no field of {owner}", None))
            elif not _holds_values_of_enum(option.kind, hints[name]):
                found += self.check(item, hints[name], f"{path}.{name}")
        return found

    def _check_entries(self, value: dict[Any, Any], option: Option, path: str) -> list[WrongValue]:
        key_hint, item_hint = key_and_value_hints(option)
        found = []
        for key, item in value.items():
            found += self.check(key, key_hint, f"{path}<a key>")
            found += self.check(item, item_hint, path + key_accessor(key))
        return found

    def _check_items(self, value: Any, option: Option, path: str) -> list[WrongValue]:
        hints = item_hints(option, len(value))
        if len(hints) != len(value):
            return [WrongValue(path, f"must have {len(hints)} items, and has {len(value)}", value)]
        found = []
        for index, item in enumerate(value):
            found += self.check(item, hints[index], f"{path}[{index}]")
        return found


@functools.lru_cache(1024)
def _required_fields(kind: type) -> list[str] | None:
    """The fields that a record or a TypedDict has to have. None for any other class."""
    fields = fields_of(Option(kind))
    if fields is None:
        return None
    return [field.name for field in fields if field.is_required]


def _allows(member: Any, value: Any) -> bool:
    """Whether an annotation that is no union allows the value, whatever that contains."""
    if fits(value, member) or converts(value, member):
        return True
    if typing.get_origin(member) is typing.Literal or isinstance(member, typing.TypeVar):
        return False
    # This sees through pydantic's stand-ins, and allows all for what names no class.
    return any(class_fits(type(value), option.kind) for option in value_options(member))


def _holds_values_of_enum(record: type, hint: Any) -> bool:
    """A pydantic model may be set to hold a member's value where the annotation has the enum."""
    if not getattr(record, "model_config", {}).get("use_enum_values"):
        return False
    return any(issubclass(option.kind, enum.Enum) for option in options(hint))


def _mismatch(value: Any, members: list[Any]) -> str:
    wanted = " | ".join(map(_written, members))
    if any(typing.get_origin(member) is typing.Literal for member in members):
        return f"must be {wanted}"
    return f"must be {wanted}, not {_written(type(value))}"


def _written(hint: Any) -> str:
    if hint is type(None):
        return "None"
    if isinstance(hint, type):
        return hint.__name__
    return str(hint).replace("typing.", "")
