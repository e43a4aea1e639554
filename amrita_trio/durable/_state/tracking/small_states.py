"""The quick way to encode a small state that changes at every step, where a log would not pay."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...._values._catalog import Catalog
from ...._values._encoder import Encoder, OverSizeBudget
from ...._values._records import RecordForm
from .labels import Labels

_ONLY_STR = frozenset({str})


class SmallStateEncoder(Encoder):
    """Writes just what ``Encoder`` would, with one call for each list, dict and simple record.

    It leaves all other values to ``Encoder``. It keeps no path and looks for no cycle, since the
    small budget soon ends any recursion. After a refusal, the tracker encodes the state again the
    long way, which explains what is wrong.

    The tracker resets ``ids`` and ``budget`` before each scan.
    """

    def __init__(self, catalog: Catalog, labels: Labels) -> None:
        super().__init__(catalog)
        self.memo = None  # The encoder outlives a scan, and a memo would hide later edits.
        self.ids: list[int] = []  # The ids of the written objects that could have a label.
        self._labels_by_id = labels.by_id
        # ``RecordForm.open_simple`` for each class that has been met, or None if it is no record.
        self._openers: dict[type, Callable[[Any], Any] | None] = {}

    def label(self, value: Any) -> str | None:
        self.ids.append(id(value))
        return self._labels_by_id.get(id(value))

    def write(self, value: Any) -> Any:
        # This is one long method because a further call for each object would undo the gain.
        kind = type(value)
        value_id = id(value)
        if value_id in self._labels_by_id:
            return super().write(value)

        # First the value is copied, one level deep. ``data`` is the result, and ``body`` is the
        # list or dict in it that still holds live objects.
        data: Any
        if kind is list or kind is dict:
            if len(value) > self.budget:
                raise OverSizeBudget
            body = value.copy()
            data = body
            if kind is dict:
                if not _ONLY_STR.issuperset(map(type, body)) or "$" in body:
                    return super().write(value)
                all_keys = "".join(body)
                if not all_keys.isascii():
                    return super().write(value)
                self.budget -= len(all_keys)
        else:
            if kind not in self._openers:
                form = self.catalog.form(kind)
                self._openers[kind] = form.open_simple if type(form) is RecordForm else None
            open_simple = self._openers[kind]
            data = None if open_simple is None else open_simple(value)
            if data is None:
                return super().write(value)
            body = data["v"]
        self.ids.append(value_id)

        # Then each item that is not JSON already is replaced by its data. The charge for the
        # container itself is what bounds the depth of the recursion.
        budget = self.budget - 40
        entries = enumerate(body) if kind is list else body.items()
        for key, item in entries:
            item_kind = type(item)
            if item_kind is str and item.isascii():
                budget -= len(item) + 3
            elif item is None or item_kind is bool or (item_kind is int and item.bit_length() < 64):
                budget -= 6
            elif budget < 0:
                break
            else:
                self.budget = budget
                body[key] = self.write(item)
                budget = self.budget
        if budget < 0:
            raise OverSizeBudget
        self.budget = budget
        return data
