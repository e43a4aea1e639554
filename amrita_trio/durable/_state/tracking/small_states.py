"""The short way to encode a small state that changes at every step, where a watch would not pay.

It writes just what the encoder would. Lists, dicts and simple records take no call but its own, and
it keeps no path and looks for no cycle: whatever goes wrong is left for the long way to explain.
"""

from __future__ import annotations

import json
import json.encoder
from collections.abc import Callable
from typing import Any

from ...._values._catalog import Catalog
from ...._values._encoder import Encoder, OverBudget
from ...._values._records import RecordForm
from .labels import Labels

_NAMES = frozenset({str})


def _quickest_dumps() -> Callable[[Any], str]:
    """``json`` makes its C encoder anew for each call, which costs more than a small value."""
    usual = json.JSONEncoder(separators=(",", ":"), check_circular=False, allow_nan=False)
    quote = json.encoder.encode_basestring_ascii
    try:
        make = vars(json.encoder)["c_make_encoder"]
        chunks = make(None, usual.default, quote, None, ":", ",", False, False, False)
    except (KeyError, TypeError):
        return usual.encode
    return lambda data: "".join(chunks(data, 0))


dumps = _quickest_dumps()


class Glance(Encoder):
    def __init__(self, catalog: Catalog, labels: Labels) -> None:
        super().__init__(catalog)
        self.memo = None
        self.ids: list[int] = []
        self._labels = labels.by_id
        self._openers: dict[type, Callable[[Any], Any] | None] = {}

    def label(self, value: Any) -> str | None:
        self.ids.append(id(value))
        return self._labels.get(id(value))

    def write(self, value: Any) -> Any:
        kind, key = type(value), id(value)
        if key in self._labels:
            return super().write(value)
        data: Any
        if kind is list or kind is dict:
            if len(value) > self.budget:
                raise OverBudget
            data = body = value.copy()
            if kind is dict:
                plain = _NAMES.issuperset(map(type, body)) and "$" not in body
                if not (plain and (names := "".join(body)).isascii()):
                    return super().write(value)
                self.budget -= len(names)
        else:
            if kind not in self._openers:
                form = self.catalog.form(kind)
                self._openers[kind] = form.open_simple if type(form) is RecordForm else None
            if (opener := self._openers[kind]) is None or (data := opener(value)) is None:
                return super().write(value)
            body = data["v"]
        self.ids.append(key)
        room = self.budget - 40  # This is what bounds the depth.
        for place, item in enumerate(body) if kind is list else body.items():
            sort = type(item)
            if sort is str and item.isascii():
                room -= len(item) + 3
            elif item is None or sort is bool or (sort is int and item.bit_length() < 64):
                room -= 6
            elif room < 0:
                break
            else:
                self.budget = room
                body[place] = self.write(item)
                room = self.budget
        if room < 0:
            raise OverBudget
        self.budget = room
        return data
