"""The change detector: telling quickly that nothing an encoding was made from has changed.

A missed edit is silent data loss, so the detector rests on one rule. A ``Recorder`` is the reader
of the encoder, and notes in a ``Watch`` each read and the very objects that it gave. The watch
*holds* if the same reads give the same objects now. Since no second look at the live object goes
into a watch, an edit by another thread is either in the encoding or makes the watch fail.

Objects are compared by identity. Equality would take 1 for True, and would run users' code. A watch
keeps all its objects alive, so that no address is reused.

There are two short cuts. Without them a scan is slower, and gives the same answer.

- The garbage collector lists the references of thousands of objects in one call. What it lists is
  not specified: it skips empty slots, and on some Pythons the values of an instance's ``__dict__``.
  So it is trusted with an object only if it has just listed exactly what the encoder read.
- Two tuples hold the same objects if their memory is the same, which is ten times as quick to find
  out as by ``map(is_, ...)``. That is tried on import.
"""

from __future__ import annotations

import gc
import struct
import sys
from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter, call, is_
from typing import Any, TypeVar

from ...._values._catalog import Catalog
from ...._values._encoder import Encoder
from ...._values._forms import FREE_THREADED, Lister, copy_mapping, with_retries
from ...._values._refusal import Refusal
from .labels import Labels

T = TypeVar("T")
WORD = struct.calcsize("P")
_MARK = object()
_FENCE = (_MARK,)  # Between two objects, so that an item cannot slip from one into the next.
# Without the GIL, each call to the collector would stop all other threads.
_USES_COLLECTOR = sys.implementation.name == "cpython" and not FREE_THREADED
_IMMUTABLE_TYPE = 1 << 8  # An instance of a class with this flag cannot be given another class.
_PROBE_WEIGHT = 1000  # A probe may run a converter's hooks, or copy a buffer of any size.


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


class Watch:
    """The reads that an encoding was made from, and what they gave.

    Each sort of read is kept in parallel columns, so that all are repeated by a few calls into C.
    """

    COLUMNS = (
        # The collector gives ``references`` for ``traced``. It passes over the keys of a dict if
        # they are strings, so ``mappings`` are iterated as well, which gives ``keys``.
        *("traced", "references", "mappings", "keys"),
        # Each of ``getters`` gives one of ``attributes`` for its owner.
        *("getters", "owners", "attributes"),
        # Each of ``listers`` gives, for its container, as many of ``members`` as ``sizes`` says.
        *("listers", "containers", "sizes", "members"),
        # Triples of a function, its argument and its result.
        "probes",
        # The ids of the objects that could have a label, and the label of each or None.
        *("ids", "labels"),
        # The ids of objects that have to be around the encoded value. See ``Recorder.try_out``.
        "ancestors",
    )
    __slots__ = (*COLUMNS, "_addresses", "_edition")

    def __init__(self) -> None:
        self.traced: list[Any] = []
        self.references: list[Any] = []
        self.mappings: list[Any] = []
        self.keys: list[Any] = []
        self.getters: list[Callable[[Any], Any]] = []
        self.owners: list[Any] = []
        self.attributes: list[Any] = []
        self.listers: list[Lister] = []
        self.containers: list[Any] = []
        self.sizes: list[int] = []
        self.members: list[Any] = []
        self.probes: list[tuple[Callable[[Any], Any], Any, Any]] = []
        self.ids: list[int] = []
        self.labels: list[str | None] = []
        self.ancestors: list[int] = []
        self._addresses: bytes | None = None
        self._edition = 0  # That of the labels, when they were last compared.

    @property
    def weight(self) -> int:
        """Roughly what ``holds`` costs, in references."""
        objects = len(self.references) + len(self.keys) + len(self.attributes) + len(self.members)
        return objects + _PROBE_WEIGHT * len(self.probes)

    def absorb(self, other: Watch) -> None:
        for ours, theirs in zip(_columns(self), _columns(other), strict=True):
            ours += theirs

    def mark(self) -> list[int]:
        return list(map(len, _columns(self)))

    def rewind(self, mark: list[int]) -> None:
        for column, length in zip(_columns(self), mark, strict=True):
            del column[length:]

    def freeze(self) -> Watch:
        """Nothing more will be added. The collector soon ignores most tuples, and never a list."""
        if self.ancestors:
            # An ancestor that is itself watched here cannot lose its descendant unnoticed.
            self.ancestors = list(set(self.ancestors).difference(self.ids))
        for name in self.COLUMNS:
            setattr(self, name, tuple(getattr(self, name)))
        return self

    def seal(self) -> bytes:
        """Work out now what the first ``holds`` would have to."""
        if self._addresses is None:
            then = (*self.references, *self.keys, *self.attributes, *self.members)
            self._addresses = addresses(then)
        return self._addresses

    def holds(self, recorder: Recorder) -> bool:
        """Whether the recorder, where it stands, would write again just what it wrote."""
        if self.ancestors and not recorder.enclosing.issuperset(self.ancestors):
            return False
        if self._edition != recorder.labels.edition:
            if tuple(map(recorder.labels.by_id.get, self.ids)) != tuple(self.labels):
                return False
            self._edition = recorder.labels.edition
        try:
            return self._has_same_objects() and (not self.probes or self._has_same_results())
        except Exception:  # Encoding it afresh either works or says what is wrong.
            return False

    def _has_same_objects(self) -> bool:
        if not (self.traced or self.owners or self.containers):
            return True
        now = gc.get_referents(*self.traced) if self.traced else []
        if len(now) != len(self.references):
            return False
        now += chain.from_iterable(self.mappings)
        now += map(call, self.getters, self.owners)
        if self.containers:
            listed = list(map(call, self.listers, self.containers))
            if tuple(map(len, listed)) != tuple(self.sizes):
                return False
            now += chain.from_iterable(listed)
        return addresses(tuple(now)) == self.seal()

    def _has_same_results(self) -> bool:
        return all(_is_same_result(function(value), then) for function, value, then in self.probes)


_columns = attrgetter(*Watch.COLUMNS)


def _is_same_result(now: Any, then: Any) -> bool:
    """Equality counts only within those built-in types whose equal values are encoded alike."""
    if now is then:
        return True
    if type(now) is not type(then):
        return False
    if type(now) is float:
        return repr(now) == repr(then)
    return type(now) in (str, bytes, int) and bool(now == then)


def _keys_and_values(mapping: Any) -> Sequence[Any]:
    copy = copy_mapping(mapping)
    return (*copy, *copy.values())


class Recorder(Encoder):
    """An encoder that notes in ``watch`` whatever it reads. The tracker gives it each new watch."""

    def __init__(self, catalog: Catalog, labels: Labels) -> None:
        super().__init__(catalog)
        self.memo = None
        self.labels = labels
        self.watch = Watch()
        self.blind = False  # Set while a list is read that is too long to be worth a watch.
        # A trial encodes all of a value, however little of it has changed. So until something is
        # refused, a record's extras are assumed to be savable.
        self.is_optimistic = True

    def kind_of(self, value: Any) -> type:
        kind = type(value)
        if not kind.__flags__ & _IMMUTABLE_TYPE:
            self._note_attribute(value, type, kind)
        return kind

    def attribute(self, value: Any, getter: Callable[[Any], T]) -> T:
        found = getter(value)
        if getter is not vars or not self._trace_instance(value, (found,), type(value)):
            self._note_attribute(value, getter, found)
        return found

    def members(self, value: Any, lister: Lister) -> Sequence[Any]:
        found = with_retries(lister, value)
        if self.blind:
            return found
        # The collector goes through a list from its end.
        if type(value) is list and self._trace(value, found[::-1]):
            return found
        if type(value) is set and self._trace(value, found):
            return found
        self._note_members(value, lister, found)
        return found

    def entries(self, mapping: Any) -> dict[Any, Any]:
        copy = super().entries(mapping)
        if type(mapping) is dict and self._trace_dict(mapping, copy):
            self.watch.mappings += (mapping, _FENCE)
            self.watch.keys += copy
            self.watch.keys.append(_MARK)
        else:
            self._note_members(mapping, _keys_and_values, (*copy, *copy.values()))
        return copy

    def storage(self, value: Any, lister: Lister, kind: type) -> Sequence[Any]:
        found = lister(value)
        # An empty slot is in ``found`` and not among the references, so an instance is traced only
        # if all its slots are full. Then no object can move to another slot unnoticed.
        if not self._trace_instance(value, found, kind):
            self._note_members(value, lister, found)
        return found

    def probe(self, value: Any, function: Callable[[Any], T]) -> T:
        found = function(value)
        self.watch.probes.append((function, value, found))
        return found

    def label(self, value: Any) -> str | None:
        label = self.labels.by_id.get(id(value))
        self.watch.ids.append(id(value))
        self.watch.labels.append(label)
        return label

    def try_out(self, value: Any, strict: bool) -> Refusal | None:
        """A value that is left out has to be watched too, as an edit may make it savable.

        So may a move: a child's link to its parent is a cycle only while the parent holds it.
        """
        if strict and self.is_optimistic:
            return None
        watched = Recorder(self.catalog, self.labels)
        watched.is_optimistic = False
        watched.memo = {}
        refusal = self.try_with(watched, value, strict)
        if refusal is not None:
            self.watch.absorb(watched.watch)
            self.watch.ancestors += refusal.ancestors & self.enclosing
        return refusal

    def _trace(self, value: Any, expected: Sequence[Any]) -> bool:
        """Leave an object to the collector, provided that it lists exactly what is expected."""
        if not _USES_COLLECTOR:
            return False
        references = gc.get_referents(value)
        if len(references) != len(expected) or not all(map(is_, references, expected)):
            return False
        watch = self.watch
        watch.traced += (value, _FENCE)
        watch.references += references
        watch.references.append(_MARK)
        return True

    def _trace_dict(self, mapping: dict[Any, Any], copy: dict[Any, Any]) -> bool:
        if not _USES_COLLECTOR:
            return False
        if self._trace(mapping, tuple(copy.values())):
            return True
        # Once a dict has had a key that is not a string, each value is followed by its key.
        pairs = zip(copy.values(), copy, strict=True)
        return self._trace(mapping, tuple(chain.from_iterable(pairs)))

    def _trace_instance(self, value: Any, storage: Sequence[Any], kind: type) -> bool:
        if not self._trace(value, (*storage, kind)):
            return False
        # The collector lists the class too, which makes the note of ``kind_of`` needless.
        watch = self.watch
        is_noted = watch.owners and watch.owners[-1] is value and watch.getters[-1] is type
        if is_noted and watch.attributes[-1] is kind:
            del watch.getters[-1], watch.owners[-1], watch.attributes[-1]
        return True

    def _note_attribute(self, value: Any, getter: Callable[[Any], Any], found: Any) -> None:
        watch = self.watch
        watch.getters.append(getter)
        watch.owners.append(value)
        watch.attributes.append(found)

    def _note_members(self, value: Any, lister: Lister, found: Sequence[Any]) -> None:
        watch = self.watch
        watch.listers.append(lister)
        watch.containers.append(value)
        watch.sizes.append(len(found))
        watch.members += found
