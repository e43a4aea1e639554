"""The two internals of CPython that make a scan quick. The tracker reaches them only here.

Each shortcut is tried on import, and has a portable fallback that gives the same answers. The
tests of the state run both ways, and ``tests/durable/state/test_internals.py`` fails if a release
of CPython has turned a shortcut off. Other modules read these names as ``shortcuts.NAME``, so that
a test can switch them.

**The memory of a tuple.** A scan has to know whether two long tuples hold the very same objects.
CPython keeps a tuple's items as an array of addresses, so copying that array and comparing the
bytes answers the question, ten times as quickly as ``map(operator.is_, ...)``. The read is safe,
because the caller holds the tuple and a tuple never changes. The fallback packs the ``id`` of each
item into the same bytes.

**The garbage collector.** ``gc.get_referents`` lists what thousands of objects refer to in one
call. What it lists is not specified: it skips empty slots, the keys of a dict if they are strings,
and on some Pythons the values in an instance's ``__dict__``. So the change detector trusts it with
an object only if it has just listed exactly what the encoder read from that object. For any other
object, and for all objects in the fallback, the detector repeats the encoder's own reads.

Neither shortcut relies on the GIL for its answer. The collector is left out of a free-threaded
build only because each call to it would stop all other threads there.
"""

from __future__ import annotations

import gc
import struct
import sys
from collections.abc import Callable
from typing import Any

from ...._values._forms import FREE_THREADED

ADDRESS_SIZE = struct.calcsize("P")
_IS_CPYTHON = sys.implementation.name == "cpython"


def portable_addresses(items: tuple[Any, ...]) -> bytes:
    """The ``id`` of each item, in ``ADDRESS_SIZE`` bytes each."""
    return struct.pack(f"{len(items)}P", *map(id, items))


def choose_address_reader() -> Callable[[tuple[Any, ...]], bytes]:
    """The quickest function that gives what ``portable_addresses`` gives."""
    if not _IS_CPYTHON or tuple.__itemsize__ != ADDRESS_SIZE:
        return portable_addresses
    try:
        from ctypes import string_at  # noqa: PLC0415 - some builds of Python lack it
    except ImportError:
        return portable_addresses
    header_size = tuple.__basicsize__

    def addresses_from_memory(items: tuple[Any, ...]) -> bytes:
        return string_at(id(items) + header_size, ADDRESS_SIZE * len(items))

    sample = (object(), 1, "two")
    if addresses_from_memory(sample) != portable_addresses(sample):
        return portable_addresses
    return addresses_from_memory


def can_use_collector() -> bool:
    """Whether the collector is cheap to ask, and answers for several objects in their order."""
    if not _IS_CPYTHON or FREE_THREADED:
        return False
    first = object()
    second = object()
    return referents([first], (second,)) == [first, second]


addresses = choose_address_reader()
referents = gc.get_referents
USES_COLLECTOR = can_use_collector()
