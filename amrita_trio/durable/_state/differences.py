"""What an edit has changed in a state.

The two states are compared as encoded data. ``==`` would take 1 for True, and would be the user's
code. The plain view would miss a secret that has changed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs

from ..._values import plain
from ..._values._fields import attribute_name
from ..._values._plain import MAPPING_TAGS, pairs_of
from .converted import ConvertedForm
from .parts import dumps

# This stands for the side of a difference on which there is no such key or item.
ABSENT: Any = object()


@attrs.frozen
class StateDifference:
    """One place that has changed. Both sides are in the plain view, and so show no secret."""

    path: tuple[str | int, ...]
    before: Any
    after: Any


def differences(
    before: Any, after: Any, path: tuple[str | int, ...] = ()
) -> Iterator[StateDifference]:
    """The innermost places at which the data of two values differ."""
    if before is ABSENT or after is ABSENT:
        yield StateDifference(path, _view(before), _view(after))
        return
    if dumps(before) == dumps(after):
        return
    old_members = _members(before)
    new_members = _members(after)
    inner: list[StateDifference] = []
    if old_members is not None and new_members is not None and _are_comparable(before, after):
        for key in old_members | new_members:
            old = old_members.get(key, ABSENT)
            new = new_members.get(key, ABSENT)
            inner += differences(old, new, (*path, key))
    # If no member differs, something else does, such as their order.
    yield from inner or [StateDifference(path, _view(before), _view(after))]


def _view(data: Any) -> Any:
    return data if data is ABSENT else plain(data)


def _are_comparable(before: Any, after: Any) -> bool:
    """Whether the members of two containers correspond to each other."""
    if isinstance(before, list) and isinstance(after, list):
        # After a removal in the middle, every later item would seem to have changed.
        shared = min(len(before), len(after))
        return len(before) == len(after) or before[:shared] == after[:shared]
    return _kind_of(before) == _kind_of(after)


def _kind_of(data: Any) -> object:
    if isinstance(data, dict) and "$" in data:
        return data["$"], data.get("class")
    return type(data)


def _members(data: Any) -> dict[str | int, Any] | None:
    """The data of each field, entry or item. None for a value that is compared as a whole."""
    if isinstance(data, list):
        return dict(enumerate(data))
    if not isinstance(data, dict):
        return None
    if "$" not in data:
        return data
    if data["$"] == ConvertedForm.tag:
        return _members(data["v"]["data"])
    if data["$"] == "record":
        return {attribute_name(key): item for key, item in pairs_of(data["v"])}
    if data["$"] in MAPPING_TAGS:
        return {_key_text(key): item for key, item in pairs_of(data["v"])}
    return None


def _key_text(key: Any) -> str:
    view = plain(key)
    return view if isinstance(view, str) else dumps(view)
