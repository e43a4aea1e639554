"""The tracker's shortcuts into CPython still work.

A failure here loses no data, as the tracker falls back by itself. It means that saves have become
slower on this Python, and that ``tracking/shortcuts.py`` or its users should be adapted to it.
"""

import sys
from dataclasses import dataclass

import pytest

from amrita_trio._values._catalog import NATIVE
from amrita_trio._values._forms import FREE_THREADED
from amrita_trio.durable._state.tracking import shortcuts
from amrita_trio.durable._state.tracking.change_detector import FIXED_CLASSES, RecordingEncoder
from amrita_trio.durable._state.tracking.labels import Labels

pytestmark = pytest.mark.skipif(sys.implementation.name != "cpython", reason="CPython's internals")
with_the_gil = pytest.mark.skipif(FREE_THREADED, reason="this build does not use the collector")


@pytest.mark.parametrize("items", [(), (None, "a", []), tuple(range(5000))], ids=len)
def test_the_memory_of_a_tuple_has_the_addresses_of_its_items(items):
    assert shortcuts.addresses is not shortcuts.portable_addresses
    assert shortcuts.addresses(items) == shortcuts.portable_addresses(items)


def test_a_python_without_ctypes_gets_the_portable_addresses(monkeypatch):
    monkeypatch.setitem(sys.modules, "ctypes", None)
    assert shortcuts.choose_address_reader() is shortcuts.portable_addresses


def test_a_tuple_with_another_layout_gets_the_portable_addresses(monkeypatch):
    monkeypatch.setattr("ctypes.string_at", lambda address, size: bytes(size))
    assert shortcuts.choose_address_reader() is shortcuts.portable_addresses


def test_the_collector_is_used_unless_threads_run_freely():
    assert shortcuts.USES_COLLECTOR is not FREE_THREADED


def test_a_collector_that_lists_nothing_is_not_used(monkeypatch):
    monkeypatch.setattr(shortcuts, "referents", lambda *objects: [])
    assert not shortcuts.can_use_collector()


@dataclass
class WithDict:
    second: int = 2
    first: int = 1


@dataclass(slots=True)
class WithSlots:
    second: int = 2
    first: int = 1


def log_of(value):
    encoder = RecordingEncoder(NATIVE, Labels())
    encoder.write(value)
    return encoder.log.freeze(), encoder


@with_the_gil
@pytest.mark.parametrize(
    "value", [[1, 2], {1, 2}, {"a": 1, "b": 2}, {1: "a", 2: "b"}, WithSlots()], ids=repr
)
def test_the_collector_lists_what_the_encoder_reads(value):
    log, _ = log_of(value)
    assert log.traced[0] is value
    assert not log.containers
    assert not log.owners


@with_the_gil
@pytest.mark.parametrize("make", [lambda: [1], lambda: {"a": 1}, WithDict, WithSlots])
def test_an_object_that_the_collector_lists_wrongly_is_read_again(make, monkeypatch):
    monkeypatch.setattr(shortcuts, "referents", lambda *objects: [])
    value = make()
    log, encoder = log_of(value)
    assert log.is_current(encoder)
    if isinstance(value, list | dict):
        value.clear()
    else:
        value.first = True
    assert not log.is_current(encoder)


@pytest.mark.parametrize("kind", sorted(FIXED_CLASSES, key=str))
def test_the_classes_that_are_not_logged_are_immutable(kind):
    """Python lets ``__class__`` be assigned only on an instance of a mutable class."""
    with pytest.raises(TypeError, match="immutable type"):
        kind.new_attribute = None
