"""The change detector: telling quickly that nothing an encoding was made from has changed.

A missed edit is silent data loss, so the detector rests on one rule. The ``RecordingEncoder`` notes
in a ``ReadLog`` each read that it makes, with the very objects that the read gave. The log *is
current* if the same reads give the same objects now, and then the encoding is still right.

The log gets what the encoder got, and never the result of a second look at the live object. So an
edit by another thread is either in the encoding or makes the log out of date. Checking a log need
not be atomic either: an edit that one check overlooks is still there for the next.

Objects are compared by identity. Equality would take 1 for True, and would call users' code. A log
keeps all its objects alive, so that no other object can get the address of one.
"""

from __future__ import annotations

import collections
import datetime as dt
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import chain
from operator import attrgetter, call, is_
from typing import Any, TypeVar

from ...._values._catalog import Catalog
from ...._values._encoder import Encoder
from ...._values._forms import SCALARS, Lister, copy_mapping, with_retries
from ...._values._refusal import Refusal
from . import shortcuts
from .labels import Labels

T = TypeVar("T")

# The contents of many containers are compared as one long sequence. A separator stands after each
# container's contents, or moving an item from the end of one into the next would go unnoticed.
_SEPARATOR = object()
_SEPARATOR_CONTAINER = (_SEPARATOR,)

# A probe may call a converter's hooks or copy a buffer of any size, so it counts as many reads.
_PROBE_WEIGHT = 1000

# Python refuses to assign to the ``__class__`` of an instance of these, so it need not be logged.
FIXED_CLASSES = SCALARS | {
    *(list, tuple, dict, set, frozenset, bytes, bytearray, complex, range, Decimal),
    *(collections.deque, collections.OrderedDict, collections.defaultdict),
    *(dt.date, dt.time, dt.datetime, dt.timedelta, dt.timezone),
}


class ReadLog:
    """The reads that an encoding was made from, and what they gave.

    Each sort of read is kept in parallel lists, the *columns*, so that a few calls into C repeat
    all the reads of that sort. A log grows while its value is encoded. Then it is frozen, and only
    a frozen log is checked.
    """

    COLUMNS = (
        *("traced", "references", "mappings", "keys"),
        *("getters", "owners", "attributes"),
        *("listers", "containers", "sizes", "members"),
        *("probes", "ids", "labels", "ancestors"),
    )
    __slots__ = (*COLUMNS, "_addresses", "_labels_version")

    def __init__(self) -> None:
        # The garbage collector listed ``references`` for the objects in ``traced``. It passes over
        # the keys of a dict if they are strings, so iterating over ``mappings`` gave ``keys``.
        self.traced: list[Any] = []
        self.references: list[Any] = []
        self.mappings: list[Any] = []
        self.keys: list[Any] = []

        # ``getters[i](owners[i])`` gave ``attributes[i]``.
        self.getters: list[Callable[[Any], Any]] = []
        self.owners: list[Any] = []
        self.attributes: list[Any] = []

        # ``listers[i](containers[i])`` gave the next ``sizes[i]`` objects in ``members``.
        self.listers: list[Lister] = []
        self.containers: list[Any] = []
        self.sizes: list[int] = []
        self.members: list[Any] = []

        # Each probe is a function, its argument and its result.
        self.probes: list[tuple[Callable[[Any], Any], Any, Any]] = []

        # The object whose id is ``ids[i]`` had the label ``labels[i]``, or none.
        self.ids: list[int] = []
        self.labels: list[str | None] = []

        # The ids of objects that have to enclose the value. See ``RecordingEncoder.try_out``.
        self.ancestors: list[int] = []

        self._addresses: bytes | None = None
        self._labels_version = 0  # ``Labels.version`` when ``labels`` was last found to be right.

    @classmethod
    def merged(cls, logs: Iterable[ReadLog]) -> ReadLog:
        """A frozen log with the reads of all these logs."""
        merged = cls()
        for log in logs:
            merged.extend(log)
        return merged.freeze()

    @property
    def weight(self) -> int:
        """Roughly what ``is_current`` costs, counted in references."""
        objects = len(self.references) + len(self.keys) + len(self.attributes) + len(self.members)
        return objects + _PROBE_WEIGHT * len(self.probes)

    def extend(self, other: ReadLog) -> None:
        for ours, theirs in zip(_columns_of(self), _columns_of(other), strict=True):
            ours.extend(theirs)

    def position(self) -> list[int]:
        """How far the log has grown, for ``rewind``."""
        return list(map(len, _columns_of(self)))

    def rewind(self, position: list[int]) -> None:
        """Forget the reads that were noted after that position."""
        for column, length in zip(_columns_of(self), position, strict=True):
            del column[length:]

    def freeze(self) -> ReadLog:
        """End the recording, and return the log itself.

        The columns become tuples, because the garbage collector soon stops visiting most tuples
        but visits a list for ever.
        """
        if self.ancestors:
            # An ancestor whose own reads are in this log cannot lose its descendant unnoticed.
            self.ancestors = list(set(self.ancestors).difference(self.ids))
        for name in self.COLUMNS:
            setattr(self, name, tuple(getattr(self, name)))
        return self

    def logged_addresses(self) -> bytes:
        """The addresses of all that the reads gave. They are worked out at the first call."""
        if self._addresses is None:
            logged = (*self.references, *self.keys, *self.attributes, *self.members)
            self._addresses = shortcuts.addresses(logged)
        return self._addresses

    def is_current(self, encoder: RecordingEncoder) -> bool:
        """Whether the encoder, at its present place in the state, would write what it wrote."""
        if self.ancestors and not encoder.enclosing.issuperset(self.ancestors):
            return False
        labels = encoder.labels
        if self._labels_version != labels.version:
            if tuple(map(labels.by_id.get, self.ids)) != tuple(self.labels):
                return False
            self._labels_version = labels.version
        try:
            return self._has_same_objects() and (not self.probes or self._has_same_results())
        except Exception:
            # Encoding the value afresh will either work or say what is wrong with it.
            return False

    def _has_same_objects(self) -> bool:
        """Repeat the reads, in the order of ``logged_addresses``, and compare what they give."""
        if not (self.traced or self.owners or self.containers):
            return True
        found = shortcuts.referents(*self.traced) if self.traced else []
        if len(found) != len(self.references):
            return False
        found += chain.from_iterable(self.mappings)
        found += map(call, self.getters, self.owners)
        if self.containers:
            listed = list(map(call, self.listers, self.containers))
            if tuple(map(len, listed)) != tuple(self.sizes):
                return False
            found += chain.from_iterable(listed)
        return shortcuts.addresses(tuple(found)) == self.logged_addresses()

    def _has_same_results(self) -> bool:
        for function, argument, logged in self.probes:
            if not _is_same_result(function(argument), logged):
                return False
        return True


_columns_of = attrgetter(*ReadLog.COLUMNS)


def _is_same_result(found: Any, logged: Any) -> bool:
    """Compare two results of a probe, by equality only where equal values are encoded alike."""
    if found is logged:
        return True
    if type(found) is not type(logged):
        return False
    if type(found) is float:
        # 0.0 is equal to -0.0, and a NaN is not equal to itself.
        return repr(found) == repr(logged)
    return type(found) in (str, bytes, int) and bool(found == logged)


def _keys_then_values(mapping: Any) -> Sequence[Any]:
    copy = copy_mapping(mapping)
    return (*copy, *copy.values())


class RecordingEncoder(Encoder):
    """An encoder that notes whatever it reads in ``log``, which its user replaces for each value.

    It overrides every method of ``ObjectReader`` that reads a live object. Where it can, it
    *traces* the object: it leaves the repeating of the read to the garbage collector, which is
    quickest (see ``shortcuts.py``). Otherwise it notes the function that made the read.
    """

    def __init__(self, catalog: Catalog, labels: Labels) -> None:
        super().__init__(catalog)
        # An object that appears twice is read twice, because each log needs reads of its own.
        self.memo = None
        self.labels = labels
        self.log = ReadLog()
        # This is cleared while a list is opened that is too long to be worth a log.
        self.logs_members = True
        # Trying whether an extra attribute can be saved encodes all of it, however little of it
        # has changed. So the trial is skipped until the tracker has met a refusal.
        self.assumes_extras_are_savable = True

    def kind_of(self, value: Any) -> type:
        kind = type(value)
        if kind not in FIXED_CLASSES:
            self._note_attribute(value, type, kind)
        return kind

    def attribute(self, value: Any, getter: Callable[[Any], T]) -> T:
        found = getter(value)
        is_traced = getter is vars and self._trace_instance(value, (found,), type(value))
        if not is_traced:
            self._note_attribute(value, getter, found)
        return found

    def members(self, value: Any, lister: Lister) -> Sequence[Any]:
        found = with_retries(lister, value)
        if not self.logs_members:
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
            log = self.log
            log.mappings.extend((mapping, _SEPARATOR_CONTAINER))
            log.keys.extend(copy)
            log.keys.append(_SEPARATOR)
        else:
            self._note_members(mapping, _keys_then_values, (*copy, *copy.values()))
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
        self.log.probes.append((function, value, found))
        return found

    def label(self, value: Any) -> str | None:
        value_id = id(value)
        label = self.labels.by_id.get(value_id)
        self.log.ids.append(value_id)
        self.log.labels.append(label)
        return label

    def try_out(self, value: Any, strict: bool) -> Refusal | None:
        """Also log why a value is refused, since the encoding that leaves it out depends on that.

        An edit may make the value savable, so the reads of the trial are logged. So may a move: a
        child's link to its parent is a cycle only while the parent encloses the child. So the
        enclosing objects that caused the refusal are logged too.
        """
        if strict and self.assumes_extras_are_savable:
            return None
        trial = RecordingEncoder(self.catalog, self.labels)
        trial.assumes_extras_are_savable = False
        trial.memo = {}
        refusal = self.try_with(trial, value, strict)
        if refusal is not None:
            self.log.extend(trial.log)
            self.log.ancestors.extend(refusal.ancestors & self.enclosing)
        return refusal

    def _trace(self, value: Any, expected: Sequence[Any]) -> bool:
        """Leave an object to the collector, if that lists exactly the expected objects for it.

        Returns whether the object is traced. If it is not, the caller has to note the read.
        """
        if not shortcuts.USES_COLLECTOR:
            return False
        references = shortcuts.referents(value)
        if len(references) != len(expected) or not all(map(is_, references, expected)):
            return False
        log = self.log
        log.traced.extend((value, _SEPARATOR_CONTAINER))
        log.references.extend(references)
        log.references.append(_SEPARATOR)
        return True

    def _trace_dict(self, mapping: dict[Any, Any], copy: dict[Any, Any]) -> bool:
        if not shortcuts.USES_COLLECTOR:
            return False
        if self._trace(mapping, tuple(copy.values())):
            return True
        # Once a dict has had a key that is not a string, the collector lists each key too, after
        # its value.
        pairs = zip(copy.values(), copy, strict=True)
        return self._trace(mapping, tuple(chain.from_iterable(pairs)))

    def _trace_instance(self, value: Any, storage: Sequence[Any], kind: type) -> bool:
        if not self._trace(value, (*storage, kind)):
            return False
        # The collector lists the class too, so what ``kind_of`` has just noted can be dropped.
        log = self.log
        has_noted_class = log.owners and log.owners[-1] is value and log.getters[-1] is type
        if has_noted_class and log.attributes[-1] is kind:
            log.getters.pop()
            log.owners.pop()
            log.attributes.pop()
        return True

    def _note_attribute(self, value: Any, getter: Callable[[Any], Any], found: Any) -> None:
        log = self.log
        log.getters.append(getter)
        log.owners.append(value)
        log.attributes.append(found)

    def _note_members(self, value: Any, lister: Lister, found: Sequence[Any]) -> None:
        log = self.log
        log.listers.append(lister)
        log.containers.append(value)
        log.sizes.append(len(found))
        log.members.extend(found)
