"""The user's state object to JSON and back."""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any, Generic, TypeVar

import attrs
import cattrs
from cattrs.preconf.json import make_converter

from ..exceptions import SnapshotError

S = TypeVar("S")

# A field that the class no longer has is an error, because loading would silently drop its data.
_DEFAULT_CONVERTER = make_converter(forbid_extra_keys=True)


class StateCodec(Generic[S]):
    def __init__(self, state: S, converter: cattrs.BaseConverter | None) -> None:
        self._type = type(state)
        if not _is_record(self._type):
            raise TypeError(
                f"state must be an instance of an attrs class or a dataclass, not {state!r}"
            )
        self._converter = converter or _DEFAULT_CONVERTER
        self._verified: str | None = None

    def dump(self, state: S) -> str:
        """The state as JSON. Refuses what would not come back the same."""
        try:
            text = json.dumps(self._converter.unstructure(state))
            if text == self._verified:
                return text
            loaded = self._converter.structure(json.loads(text), self._type)
            changed = [
                name
                for name in _fields(state)
                if not _same(getattr(state, name), getattr(loaded, name))
            ]
        except Exception as error:
            raise self._unsavable(_explain(error)) from error
        if changed:
            raise self._unsavable(f"field {changed[0]!r} would not come back as it is")
        self._verified = text
        return text

    def _unsavable(self, problem: str) -> SnapshotError:
        return SnapshotError(
            f"the {self._type.__name__} cannot be saved: {problem}. Give each field a type that "
            "matches its value and that cattrs can convert, or pass converter="
        )

    def load(self, data: Any) -> S:
        try:
            return self._converter.structure(data, self._type)
        except Exception as error:
            raise SnapshotError(
                f"the stored state does not fit {self._type.__name__}: {_explain(error)}. "
                "Give a new field a default, and keep old fields"
            ) from error


def _explain(error: Exception) -> str:
    if isinstance(error, cattrs.BaseValidationError):
        return "; ".join(cattrs.transform_error(error))
    return str(error)


def _is_record(kind: type) -> bool:
    return attrs.has(kind) or dataclasses.is_dataclass(kind)


def _fields(record: Any) -> list[str]:
    fields = attrs.fields(type(record)) if attrs.has(type(record)) else dataclasses.fields(record)
    return [field.name for field in fields]


def _same(before: Any, after: Any) -> bool:
    """Equality that also holds for NaN, and for records that do not define ``==``."""
    if before == after:
        return True
    if type(before) is not type(after):
        return False
    if _is_record(type(before)):
        return all(_same(getattr(before, name), getattr(after, name)) for name in _fields(before))
    if isinstance(before, dict):
        return before.keys() == after.keys() and all(_same(before[k], after[k]) for k in before)
    if isinstance(before, list | tuple):
        return len(before) == len(after) and all(map(_same, before, after))
    return isinstance(before, float) and math.isnan(before) and math.isnan(after)
