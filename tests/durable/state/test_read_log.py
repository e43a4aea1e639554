"""When a log of reads is current, and how a cached segment is found by it."""

import threading
from dataclasses import dataclass, field
from typing import Any

import pytest

from amrita_trio._values._catalog import NATIVE
from amrita_trio.durable._state.tracking import shortcuts
from amrita_trio.durable._state.tracking.change_detector import ReadLog, RecordingEncoder
from amrita_trio.durable._state.tracking.fragments import Segment, SegmentFinder
from amrita_trio.durable._state.tracking.labels import Labels
from tests.support.state_tracking import with_and_without_shortcuts  # noqa: F401

pytestmark = pytest.mark.usefixtures("with_and_without_shortcuts")


@dataclass
class Child:
    parent: Any = field(init=False, compare=False, default=None)


@dataclass(slots=True)
class Slotted:
    item: Any


@dataclass(slots=True)
class Twin:
    item: Any


@pytest.fixture
def encoder():
    return RecordingEncoder(NATIVE, Labels())


def log_of(encoder, value):
    encoder.log = ReadLog()
    encoder.write(value)
    return encoder.log.freeze()


@pytest.mark.parametrize(
    "value", [1, (1,), [1, 2], {1, 2}, {"a": 1}, {1: 2}, bytearray(b"ab"), Slotted([]), Child()]
)
def test_the_log_of_an_unchanged_value_is_current(encoder, value):
    assert log_of(encoder, value).is_current(encoder)


def test_an_edit_that_only_a_probe_sees_makes_the_log_out_of_date(encoder):
    value = [bytearray(b"a"), bytearray(b"b")]
    log = log_of(encoder, value)
    value[1][0] = 0
    assert not log.is_current(encoder)


@pytest.mark.parametrize("index", [0, 1, 2])
def test_a_change_of_class_makes_the_log_out_of_date(encoder, index):
    value = [Slotted(1), Slotted(2), Slotted(3)]
    log = log_of(encoder, value)
    value[index].__class__ = Twin
    assert not log.is_current(encoder)


def test_the_first_label_makes_the_log_of_its_object_out_of_date(encoder):
    labelled = []
    log = log_of(encoder, labelled)
    other_log = log_of(encoder, [])
    encoder.labels.adopt("a", labelled)
    assert not log.is_current(encoder)
    assert other_log.is_current(encoder)


def test_a_read_that_fails_now_makes_the_log_out_of_date(encoder):
    items = [1]
    encoder.probe(items, lambda items: items[0])
    log = encoder.log.freeze()
    items.clear()
    assert log.is_current(encoder) is False


def test_a_link_that_was_left_out_as_a_cycle_holds_only_within_its_parent(encoder):
    child = Child()
    child.parent = [child]
    encoder.enclosing = {id(child.parent), id(encoder)}
    log = log_of(encoder, child)
    assert log.is_current(encoder)
    encoder.enclosing = {id(encoder)}
    assert not log.is_current(encoder)


def test_a_trial_leaves_out_an_unsavable_extra_within_it(encoder):
    child = Child()
    child.locks = [threading.Lock()]
    assert encoder.can_save(child)


def test_a_rewound_log_forgets_the_later_reads(encoder):
    kept = [1]
    forgotten = [1]
    encoder.write(kept)
    position = encoder.log.position()
    encoder.write(forgotten)
    encoder.log.rewind(position)
    log = encoder.log.freeze()
    forgotten.append(2)
    assert log.is_current(encoder)
    kept.append(2)
    assert not log.is_current(encoder)


ITEMS = tuple(object() for _ in range(10))


def segment(encoder, items, depth=1, may_be_followed=True):
    return Segment(
        text="",
        children=(),
        depth=depth,
        log=log_of(encoder, 1),
        addresses=shortcuts.addresses(items),
        is_closed=may_be_followed,
        may_be_followed=may_be_followed,
    )


@pytest.mark.parametrize("length", [1, 5, 6, 8])
def test_a_segment_of_any_length_is_found_wherever_its_items_begin(encoder, length):
    finder = SegmentFinder(encoder)
    wanted = segment(encoder, ITEMS[2 : 2 + length])
    finder.add(wanted)
    addresses = shortcuts.addresses(ITEMS)
    assert [finder.find(addresses, index, 1) for index in (1, 2, 3)] == [None, wanted, None]
    finder.discard(wanted)
    assert finder.find(addresses, 2, 1) is None


def test_a_segment_is_found_behind_others_that_begin_alike_and_do_not_fit(encoder):
    finder = SegmentFinder(encoder)
    wanted = segment(encoder, ITEMS[:8], depth=2)
    finder.add(segment(encoder, (*ITEMS[:7], None)))
    finder.add(segment(encoder, ITEMS[:8], depth=0))
    finder.add(segment(encoder, ITEMS[:8], may_be_followed=False))
    finder.add(wanted)
    assert finder.find(shortcuts.addresses(ITEMS), 0, 1) is wanted
