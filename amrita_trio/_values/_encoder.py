"""The walk from a value to data."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from typing import Any

from ..exceptions import SnapshotError
from ._catalog import NATIVE, Catalog
from ._forms import SCALARS, Body, Form, Head, ObjectReader, flatten
from ._leaves import BIG, write_text
from ._refusal import (
    CYCLE,
    MAX_DEPTH,
    MAX_SIZE,
    NO_STACK,
    TOO_DEEP,
    TOO_LARGE,
    KeptChanging,
    Refusal,
)

_WORD = 2**63


class OverBudget(Refusal):
    def __init__(self) -> None:
        super().__init__(TOO_LARGE)


def encode(value: Any, what: str) -> Any:
    """JSON-ready data that shares nothing mutable with ``value``. ``what`` names it in errors."""
    return Encoder(NATIVE).encode(value, what)


class Encoder(ObjectReader):
    catalog: Catalog

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.budget = MAX_SIZE  # An estimate, in characters of JSON.
        self.enclosing: set[int] = set()  # The ids of the objects that are being written.
        # Without this, finding that forty doublings of one list are too large would take minutes.
        self.memo: dict[tuple[int, int], tuple[Any, Any, int]] | None = {}
        self._is_strict = False  # Whether this is a strict trial. See ``keeps_extra``.

    def encode(self, value: Any, what: str) -> Any:
        try:
            return self.write(value)
        except RecursionError:
            raise SnapshotError(f"{what} cannot be saved: it {NO_STACK}") from None
        except Refusal as refusal:
            raise SnapshotError(
                f"{what} cannot be saved: {refusal.explain()}"
            ) from refusal.__cause__

    def can_save(self, value: Any) -> bool:
        return type(value) in SCALARS or self.try_out(value, strict=False) is None

    def keeps_extra(self, value: Any) -> bool:
        if type(value) in SCALARS:
            return True
        if self.catalog.form(self.kind_of(value)) is None:
            return False
        # Within a strict trial no further extra is tried, so one that fails makes the whole trial
        # fail. Otherwise records that refer to each other would be written once for each path
        # among them.
        return self._is_strict or self.try_out(value, strict=True) is None

    def try_out(self, value: Any, strict: bool) -> Refusal | None:
        return self.try_with(Encoder(self.catalog), value, strict)

    def try_with(self, trial: Encoder, value: Any, strict: bool) -> Refusal | None:
        """Have another encoder write the value as if it stood here."""
        trial.enclosing = set(self.enclosing)
        trial._is_strict = strict or self._is_strict
        try:
            trial.write(value)
        except KeptChanging:
            raise
        except Refusal as refusal:
            return refusal
        return None

    def form_of(self, value: Any) -> Form:
        form: Form | None = self.catalog.form(self.kind_of(value))
        if form is None:
            raise Refusal(
                f"is of type {type(value).__qualname__}, which has no stored form. "
                f"{self.catalog.advice}"
            )
        return form

    def enter(self, value: Any) -> None:
        if id(value) in self.enclosing:
            refusal = Refusal(CYCLE)
            refusal.ancestors.add(id(value))
            raise refusal
        if len(self.enclosing) > MAX_DEPTH:
            refusal = Refusal(TOO_DEEP)
            refusal.ancestors.update(self.enclosing)
            raise refusal
        self.enclosing.add(id(value))

    def open(self, form: Form, value: Any) -> tuple[Head, Body]:
        try:
            head, body = form.open(value, self)
        except (Refusal, RecursionError):
            raise
        except Exception as error:
            raise Refusal(f"could not be read: {error!r}. Make sure that it is whole") from error
        if type(head.get("class")) is list:
            head["class"] = copy.deepcopy(head["class"])
        if form.is_mutable and (label := self.label(value)) is not None:
            head["id"] = label
        return head, body

    def write(self, value: Any) -> Any:
        kind = type(value)
        if kind in SCALARS:
            if kind is str:
                narrow = value.isascii()
                self._spend(len(value) * (1 if narrow else 2) + 3)
                return value if narrow else write_text(value)
            if kind is int:
                self._spend(value.bit_length() // 3 + 2)
                return value if -BIG < value < BIG else {"$": "int", "v": hex(value)}
            self._spend(12)
            if kind is float and not math.isfinite(value):
                return {"$": "float", "v": repr(value)}
            return value
        form, before, shared = self.form_of(value), self.budget, self.memo
        if shared and (known := shared.get((id(value), len(self.enclosing)))):
            self._spend(known[2])
            return known[1]
        if (form.is_sized or kind is bytes) and len(value) > before:
            raise OverBudget
        self.enter(value)
        try:
            head, body = self.open(form, value)
            if body is None:
                self._spend(len(text) + 24 if type(text := head["v"]) is str else 48)
                data: Any = head
            else:
                keyed = isinstance(body, dict)
                items = self._write_all(form, body, flatten(body) if keyed else body)
                if keyed and _are_names(keys := items[::2]):
                    items = dict(zip(keys, items[1::2], strict=True))
                if (kind is list or (kind is dict and type(items) is dict)) and len(head) == 1:
                    data = items if head["$"] == kind.__name__ else {**head, "v": items}
                else:
                    data, head["v"] = head, items
                    self._spend(40)
        finally:
            self.enclosing.discard(id(value))
        if shared is not None and before - self.budget > 200:
            shared[id(value), len(self.enclosing)] = value, data, before - self.budget
        return data

    def _write_all(self, form: Form, body: Collection[Any], items: Collection[Any]) -> Any:
        written: list[Any] = []
        room = self.budget - 2
        try:
            for item in items:
                kind = type(item)
                if kind is str and item.isascii():
                    room -= len(item) + 3
                elif (kind is int and -_WORD < item < _WORD) or item is None or kind is bool:
                    room -= 6
                else:
                    self.budget = room
                    item = self.write(item)
                    room = self.budget
                written.append(item)
        except OverBudget:
            raise
        except Refusal as refusal:
            refusal.accessors.append(form.accessor(body, len(written)))
            raise
        self.budget = room
        if room < 0:
            raise OverBudget
        return written

    def _spend(self, size: int) -> None:
        self.budget -= size
        if self.budget < 0:
            raise OverBudget


def _are_names(keys: list[Any]) -> bool:
    try:
        "".join(keys)  # The quickest way to ask whether all are strings.
    except TypeError:
        return False
    return "$" not in keys
