"""The walk from a value to data."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from typing import Any

from ..exceptions import SnapshotError
from ._catalog import NATIVE, Catalog
from ._forms import SCALARS, Body, Form, Head, ObjectReader, flatten
from ._leaves import HEX_THRESHOLD, write_text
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

# An int between these two is assumed to be short, and its size is not worked out.
_MIN_INT = -(2**63)
_MAX_INT = 2**63
_MIN_MEMO_SIZE = 200  # An object whose data is smaller than this is not worth remembering.


class OverSizeBudget(Refusal):
    """The data would be larger than the encoder's budget allows."""

    def __init__(self) -> None:
        super().__init__(TOO_LARGE)


def encode(value: Any, what: str) -> Any:
    """JSON-ready data that shares nothing mutable with ``value``. ``what`` names it in errors."""
    return Encoder(NATIVE).encode(value, what)


class Encoder(ObjectReader):
    """Writes values as data, and keeps them within the limits on size and depth.

    The size is only estimated, in characters of JSON. The state tracker sets a small budget to find
    the values that it has to split, so a change to any of the estimates changes the stored parts.

    A record may leave out some attributes if they cannot be saved. To find that out, the encoder
    makes a *trial*: it has a second encoder write the attribute, and discards the data.
    """

    catalog: Catalog

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.budget = MAX_SIZE  # How many more characters may be written.
        self.enclosing: set[int] = set()  # The ids of the objects that are being written.
        # By an object's id and depth: the object, its data and the size of that. Without this,
        # finding that forty doublings of one list are too large would take minutes. A subclass
        # that must read every object each time sets it to None.
        self.memo: dict[tuple[int, int], tuple[Any, Any, int]] | None = {}
        self._is_strict_trial = False  # See ``keeps_extra``.

    def encode(self, value: Any, what: str) -> Any:
        """Like ``write``, but raises ``SnapshotError``, in which ``what`` names the value."""
        try:
            return self.write(value)
        except RecursionError:
            raise SnapshotError(f"{what} cannot be saved: it {NO_STACK}") from None
        except Refusal as refusal:
            message = f"{what} cannot be saved: {refusal.explain()}"
            raise SnapshotError(message) from refusal.__cause__

    def write(self, value: Any) -> Any:
        """The data for a value. Raises ``Refusal`` if the value cannot be saved."""
        # This is called for every object, and recursively, so it is not split into more methods.
        kind = type(value)
        if kind in SCALARS:
            if kind is str:
                if value.isascii():
                    self._spend(len(value) + 3)
                    return value
                self._spend(2 * len(value) + 3)
                return write_text(value)
            if kind is int:
                self._spend(value.bit_length() // 3 + 2)
                if -HEX_THRESHOLD < value < HEX_THRESHOLD:
                    return value
                return {"$": "int", "v": hex(value)}
            self._spend(12)
            if kind is float and not math.isfinite(value):
                return {"$": "float", "v": repr(value)}
            return value

        form = self.form_of(value)
        memo = self.memo
        if memo:
            known = memo.get((id(value), len(self.enclosing)))
            if known is not None:
                _, data, size = known
                self._spend(size)
                return data
        budget_before = self.budget
        if (form.is_sized or kind is bytes) and len(value) > budget_before:
            raise OverSizeBudget  # Opening the value would copy all of it in vain.

        self.enter(value)
        try:
            head, body = self.open(form, value)
            if body is None:
                content = head["v"]
                self._spend(len(content) + 24 if type(content) is str else 48)
                data = head
            else:
                written = self._write_body(form, body)
                # A list or a dict stands for itself, unless it has a label or keys that JSON lacks.
                if type(written) is kind and len(head) == 1:
                    data = written
                else:
                    head["v"] = written
                    data = head
                    self._spend(40)
        finally:
            self.enclosing.discard(id(value))

        if memo is not None and budget_before - self.budget > _MIN_MEMO_SIZE:
            memo[id(value), len(self.enclosing)] = (value, data, budget_before - self.budget)
        return data

    def _write_body(self, form: Form, body: Collection[Any]) -> list[Any] | dict[str, Any]:
        """The data for a body. That of a dict is a JSON object if its keys allow it."""
        is_dict = isinstance(body, dict)
        written: list[Any] = []
        # The commonest items are dealt with here, and the budget is a local, to save calls.
        budget = self.budget - 2
        try:
            for item in flatten(body) if is_dict else body:
                kind = type(item)
                if kind is str and item.isascii():
                    budget -= len(item) + 3
                elif (kind is int and _MIN_INT < item < _MAX_INT) or item is None or kind is bool:
                    budget -= 6
                else:
                    self.budget = budget
                    item = self.write(item)
                    budget = self.budget
                written.append(item)
        except OverSizeBudget:
            raise  # The whole value is too large, so a path to this item would mislead.
        except Refusal as refusal:
            refusal.accessors.append(form.accessor(body, len(written)))
            raise
        self.budget = budget
        if budget < 0:
            raise OverSizeBudget
        if is_dict:
            keys = written[::2]
            if _suit_json_object(keys):
                return dict(zip(keys, written[1::2], strict=True))
        return written

    def _spend(self, size: int) -> None:
        self.budget -= size
        if self.budget < 0:
            raise OverSizeBudget

    def form_of(self, value: Any) -> Form:
        """The form of a value. Raises ``Refusal`` if it has none."""
        form: Form | None = self.catalog.form(self.kind_of(value))
        if form is None:
            raise Refusal(
                f"is of type {type(value).__qualname__}, which has no stored form. "
                f"{self.catalog.advice}"
            )
        return form

    def enter(self, value: Any) -> None:
        """Add an object to ``enclosing``, unless that makes a cycle or is too deep.

        The caller takes the object's id out again when it has written the object.
        """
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
        """Open a value by its form, and put its label into the head."""
        try:
            head, body = form.open(value, self)
        except (Refusal, RecursionError):
            raise
        except Exception as error:
            raise Refusal(f"could not be read: {error!r}. Make sure that it is whole") from error
        # The reference to a generic class is a list that belongs to the form.
        if type(head.get("class")) is list:
            head["class"] = copy.deepcopy(head["class"])
        if form.is_mutable:
            label = self.label(value)
            if label is not None:
                head["id"] = label
        return head, body

    def can_save(self, value: Any) -> bool:
        return type(value) in SCALARS or self.try_out(value, strict=False) is None

    def keeps_extra(self, value: Any) -> bool:
        if type(value) in SCALARS:
            return True
        if self.catalog.form(self.kind_of(value)) is None:
            return False
        # The trial of an extra attribute is strict: within it no further extra attribute is tried,
        # so one that fails makes the whole trial fail. Otherwise records that refer to each other
        # would be written once for each path among them.
        return self._is_strict_trial or self.try_out(value, strict=True) is None

    def try_out(self, value: Any, strict: bool) -> Refusal | None:
        """Make a trial. Returns why the value could not be saved here, or None if it could."""
        return self.try_with(Encoder(self.catalog), value, strict)

    def try_with(self, trial: Encoder, value: Any, strict: bool) -> Refusal | None:
        """Make a trial with this new encoder, which writes the value as if it stood here."""
        trial.enclosing = set(self.enclosing)
        trial._is_strict_trial = strict or self._is_strict_trial
        try:
            trial.write(value)
        except KeptChanging:
            raise  # This says nothing about the value, so it is no reason to leave it out.
        except Refusal as refusal:
            return refusal
        return None


def _suit_json_object(keys: list[Any]) -> bool:
    """Whether all the keys are strings, and none of them would be taken for a tag."""
    try:
        "".join(keys)  # This is the quickest way to ask whether all are strings.
    except TypeError:
        return False
    return "$" not in keys
