"""Telling, at the speed of C, that nothing an encoding was made from has changed.

A watch has the mutable objects that were read, and every reference that they held at that instant.
They are unchanged if they hold the very same references now. Equality would be no good: it takes
1 for True, and runs users' code. Keeping the old references alive means that no address is reused.

The garbage collector gives the references of thousands of objects in one call, and two tuples hold
the same ones if their memory is the same, which is ten times as quick as ``map(is_, ...)``.
Both are tried on import, and without them saves are slower but still right.
"""

from __future__ import annotations

import gc
import secrets
import struct
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import chain, count, islice
from operator import attrgetter, call
from types import FunctionType
from typing import Any, TypeVar

from .._values._catalog import Catalog
from .._values._encoder import Encoder
from .._values._forms import steadily

T = TypeVar("T")
WORD = struct.calcsize("P")
_MARK = object()
_FENCE = (_MARK,)  # Between two objects, so that an item cannot slip from one into the next.
_UNKNOWN = (object(),)  # In place of references, so that a watch never holds.
_GRACE = 1024


def _portable_addresses(items: tuple[Any, ...]) -> bytes:
    return struct.pack(f"{len(items)}P", *map(id, items))


def _quickest_addresses() -> Callable[[tuple[Any, ...]], bytes]:
    if sys.implementation.name != "cpython" or tuple.__itemsize__ != WORD:
        return _portable_addresses
    try:
        from ctypes import string_at  # noqa: PLC0415 - some builds of Python lack it
    except ImportError:
        return _portable_addresses
    offset, sample = tuple.__basicsize__, (_MARK, 1, "two")

    def quick(items: tuple[Any, ...]) -> bytes:
        return string_at(id(items) + offset, WORD * len(items))

    return quick if quick(sample) == _portable_addresses(sample) else _portable_addresses


addresses = _quickest_addresses()
_SEES_ALL = sys.implementation.name == "cpython" and len(gc.get_referents([1, "2"], {"3": 4})) > 2


class Labels:
    """Which objects are in the state, and the lasting names that some of them were given."""

    def __init__(self) -> None:
        self.objects: dict[str, Any] = {}
        self.by_id: dict[int, str] = {}
        self.edition = 0
        self._present: Counter[int] = Counter()
        self._top: Collection[int] = ()
        self._suspects: dict[int, None] = {}  # Labelled objects that may have left, oldest first.
        self._prefix = ""
        self._numbers = count()

    def give(self, value: Any) -> str | None:
        if id(value) not in self.by_id and self._is_present(id(value)):
            # An earlier process may have left labels in stored items but no longer in the state.
            self._prefix = self._prefix or secrets.token_urlsafe(6)
            self.adopt(f"{self._prefix}{next(self._numbers):x}", value)
        return self.by_id.get(id(value))

    def adopt(self, label: str, value: Any) -> None:
        if self.objects.setdefault(label, value) is value:
            self.by_id.setdefault(id(value), label)
            self.edition += 1

    def arrive(self, ids: Iterable[int]) -> None:
        self._present.update(ids)

    def leave(self, ids: Collection[int]) -> None:
        present = self._present
        for key in ids:
            if (left := present.pop(key) - 1) > 0:
                present[key] = left
        self._suspect(ids)

    def set_top(self, ids: list[int]) -> None:
        """Those of a state that is all in its root, for which counting would take too long."""
        self._suspect(self._top)
        self._top = ids

    def forget_leavers(self) -> None:
        """All but the latest, since a step may take an object out and a later one put it back."""
        if len(self._suspects) > _GRACE:
            for key in list(islice(self._suspects, len(self._suspects) - _GRACE)):
                del self._suspects[key]
                if not self._is_present(key):
                    del self.objects[self.by_id.pop(key)]

    def _suspect(self, ids: Iterable[int]) -> None:
        for key in filter(self.by_id.__contains__, ids) if self.by_id else ():
            if key not in self._present:
                self._suspects.pop(key, None)
                self._suspects[key] = None

    def _is_present(self, key: int) -> bool:
        if type(self._top) is list:
            self._top = set(self._top)
        return key in self._present or key in self._top


class Watch:
    __slots__ = (
        "objects",
        "references",
        "mappings",
        "keys",
        "probes",
        "ids",
        "labelled",
        "_then",
        "_edition",
    )

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.references: list[Any] = []
        self.mappings: list[Any] = []  # The collector passes over keys that are strings.
        self.keys: list[Any] = []
        self.probes: list[tuple[Callable[[Any], Any], Any, Any]] = []
        self.ids: list[int] = []  # Of the objects that could have a label.
        self.labelled: list[int] = []
        self._then: bytes | None = None
        self._edition = 0

    @property
    def weight(self) -> int:
        return len(self.references) + len(self.keys) + 1000 * len(self.probes)

    def _lists(self) -> tuple[list[Any], ...]:
        return (
            self.objects,
            self.references,
            self.mappings,
            self.keys,
            self.probes,
            self.ids,
            self.labelled,
        )

    def absorb(self, other: Watch) -> None:
        for ours, theirs in zip(self._lists(), other._lists(), strict=True):
            ours += theirs

    def mark(self) -> list[int]:
        return list(map(len, self._lists()))

    def rewind(self, mark: list[int]) -> None:
        for items, length in zip(self._lists(), mark, strict=True):
            del items[length:]

    def freeze(self) -> Watch:
        """Nothing more will be added. The collector soon ignores most tuples, and never a list."""
        for name in self.__slots__[:-2]:
            setattr(self, name, tuple(getattr(self, name)))
        return self

    def seal(self) -> bytes:
        self._then = addresses((*self.references, *self.keys))
        return self._then

    def holds(self, labels: Labels) -> bool:
        if self._edition != labels.edition:
            if sum(map(labels.by_id.__contains__, self.ids)) != len(self.labelled):
                return False
            self._edition = labels.edition
        try:
            if self.objects:
                now = gc.get_referents(*self.objects)
                now += chain.from_iterable(self.mappings)
                if len(now) != len(self.references) + len(self.keys) or not _SEES_ALL:
                    return False
                if addresses(tuple(now)) != (self._then or self.seal()):
                    return False
            return not self.probes or all(read(it) == then for read, it, then in self.probes)
        except Exception:  # Encoding it afresh either works or says what is wrong.
            return False


class Recorder(Encoder):
    """An encoder that notes in ``watch`` whatever it reads."""

    def __init__(self, catalog: Catalog, labels: Labels) -> None:
        super().__init__(catalog)
        self.shared = None
        self.watch = Watch()
        self.blind = False
        self._labels = labels.by_id

    def look(self, value: Any, copier: Callable[[Any], T], keyed: bool = False) -> T:
        if self.blind:
            return copier(value)
        copy: Any
        references: Any
        if type(copier) is not FunctionType:
            # One bytecode does both, so no thread can come between the copy and its references.
            steps: tuple[Any, ...] = (copier, gc.get_referents)
            try:
                copy, references = map(call, steps, (value, value))
            except (RuntimeError, KeyError):
                copy, references = steadily(copier, value), _UNKNOWN
        else:
            references, copy = gc.get_referents(value), steadily(copier, value)
            if addresses(tuple(references)) != addresses(tuple(gc.get_referents(value))):
                references = _UNKNOWN
        watch = self.watch
        watch.objects.append(value)
        watch.references += references
        if type(copier) is not attrgetter:  # A record's references end with its class.
            watch.objects.append(_FENCE)
            watch.references.append(_MARK)
        if keyed:
            watch.mappings.append(value)
            watch.keys += copy
        return copy  # type: ignore[no-any-return]

    def probe(self, value: Any, function: Callable[[Any], T]) -> T:
        found = function(value)
        self.watch.probes.append((function, value, found))
        return found

    def label(self, value: Any) -> str | None:
        self.watch.ids.append(key := id(value))
        if (label := self._labels.get(key)) is not None:
            self.watch.labelled.append(key)
        return label
