"""The parts of a large state: where it is cut, what is written again, and how they are read."""

import hashlib
import json
import threading
from dataclasses import dataclass
from typing import Any

import pytest

from amrita_trio import SnapshotError
from amrita_trio._values._refusal import Refusal
from amrita_trio.durable._state import parts
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.durable._state.parts import PartReader, PendingParts, index_text, key_of
from amrita_trio.durable._state.tracking import chunker
from amrita_trio.durable._state.tracking.items import cut_into_pieces, in_earlier_order
from tests.support.saved_state import SavedState, text
from tests.support.state_tracking import use_small_parts


@dataclass
class State:
    item: Any = None


def fingerprint(saved):
    """The root has the key of each part below it, so this stands for all that is stored."""
    body = json.dumps(json.loads(saved.root)["value"]["v"])
    return len(saved.parts), hashlib.sha256(body.encode()).hexdigest()[:8]


# If one of these changes, a run that an earlier release has stored writes its parts again.
LAYOUTS = {
    "numbers": (lambda: list(range(40_000)), (154, "2905b10e")),
    "equal items": (lambda: ["a"] * 20_000, (2, "3a535630")),
    "many groups": (lambda: [f"{number:0800}" for number in range(1700)], (1373, "e5530657")),
    "equal chunks": (lambda: ["b" * 1100] * 200, (3, "4633f680")),
    "entries": (lambda: {f"key {number}": [number] for number in range(1500)}, (18, "17911d02")),
    "text": (lambda: text(1, 5000), (5, "82ddc3d1")),
    "bytes": (lambda: text(1, 5000).encode(), (5, "0fed40bd")),
    "huge number": (lambda: [7**9000, 1], (2, "92dbbf47")),
}


@pytest.mark.parametrize(("make", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_state_is_cut_where_earlier_releases_cut_it(make, expected):
    assert fingerprint(SavedState(State(make()))) == expected


def test_the_cuts_of_a_tall_tree_stay_where_they_are(monkeypatch):
    use_small_parts(monkeypatch, GROUP_MIN=2, GROUP_MAX=4, MAX_UNSPLIT=100)
    state = State([list(range(count)) for count in range(70)])
    assert fingerprint(SavedState(state)) == (173, "8e77f5c5")


@pytest.mark.parametrize(
    ("item", "cost"), [("ab", 5), (None, 6), (True, 6), (2**63 - 1, 6), (2**63, 23), (1.5, 12)]
)
def test_a_state_is_one_piece_for_as_long_as_its_estimate_allows(item, cost):
    def is_one_piece(length):
        entries = {f"{number:010}": item for number in range(100)} | {"": "x" * length}
        return isinstance(json.loads(SavedState(State(entries)).root)["value"]["v"], dict)

    # The record and its dict take 40 characters each, and the quotes and comma of the text 3.
    room = 4096 - 2 * 40 - 100 * (10 + cost) - 3
    assert is_one_piece(room)
    assert not is_one_piece(room + 1)


def test_a_state_that_shrinks_is_one_piece_again_only_at_half_the_limit():
    saved = SavedState(State(["x" * 100] * 50))
    for count, has_parts in [(30, True), (20, True), (18, False), (30, False), (50, True)]:
        saved.state.item[:] = ["x" * 100] * count
        saved.save()
        assert bool(saved.parts) == has_parts


def test_a_large_value_that_shrinks_is_whole_again_only_at_half_the_limit():
    inner = ["x" * 100] * 50
    saved = SavedState(State([inner, text(1, 9000)]))
    for count, is_split in [(30, True), (20, True), (19, True), (18, False)]:
        del inner[count:]
        saved.save()
        lists = (saved.root + "".join(saved.parts.values())).count('"$":"list"')
        assert lists == 1 + is_split


def test_a_large_value_that_is_emptied_is_saved():
    saved = SavedState(State([list(range(2000)), text(1, 9000)]))
    saved.state.item[0].clear()
    saved.save()
    saved.check()


@pytest.mark.parametrize("item", ["x" * 20_001, [None] * 10_001, ["x" * 1000] * 21], ids=len)
def test_a_state_beyond_the_limit_is_refused(monkeypatch, item):
    monkeypatch.setattr(chunker, "MAX_SIZE", 20_000)
    SavedState(State(["x" * 1000] * 19)).check()
    with pytest.raises(SnapshotError, match="item is larger than"):
        SavedState(State(item))


def test_a_stack_that_runs_out_during_a_scan_is_a_snapshot_error(monkeypatch):
    def overflow(*arguments):
        raise RecursionError

    monkeypatch.setattr(chunker.Chunker, "start_pass", overflow)
    with pytest.raises(SnapshotError, match="what is left of Python's stack"):
        StateKeeper(State("x" * 5000), None).scan(1)


def test_a_loaded_set_is_written_in_its_stored_order():
    saved = SavedState(State(set(range(5000, 7000))))
    saved.state.item.update(range(1000))
    saved.save()
    stored = dict(saved.parts)
    saved.restart()
    assert saved.save() == len(saved.root)
    assert saved.parts == stored


@pytest.mark.parametrize("make", [int, float], ids=["by equality", "by identity"])
def test_a_set_keeps_its_earlier_order_and_has_its_new_members_last(make):
    one, two, three, four = map(make, range(1, 5))
    earlier = (three, one, two)
    assert in_earlier_order({one, two, three}, earlier) == earlier
    assert in_earlier_order({two, three}, earlier) == (three, two)
    assert in_earlier_order({two, three, four}, earlier) == (three, two, four)
    assert in_earlier_order({one, two, three, four}, earlier) == (*earlier, four)


def test_a_member_that_was_replaced_by_an_equal_one_of_another_type_is_new():
    assert repr(in_earlier_order({True, 2}, (1, 2))) == "(2, True)"
    assert repr(in_earlier_order({1, 2}, (True, 2))) == "(2, 1)"


@pytest.mark.parametrize("new_piece", ["a", "z"])
def test_the_unchanged_pieces_of_a_text_are_the_same_objects(new_piece):
    earlier = cut_into_pieces("m" * 3072, ())
    changed = "m" * 1024 + new_piece * 1024 + "m" * 1030
    pieces = cut_into_pieces(changed, earlier)
    assert "".join(pieces) == changed
    assert [new is old for new, old in zip(pieces, earlier, strict=False)] == [True, False, True]


def test_indexes_that_stand_for_far_more_than_a_state_may_hold_are_refused(monkeypatch):
    monkeypatch.setattr(parts, "MAX_SIZE", 10)
    part = "[12345678]"
    stored = {key_of(part): part}
    assert PartReader(stored).items_of({"v": [key_of(part)] * 4}) == [12345678] * 4
    reader = PartReader(stored | {key_of("[123456789]"): "[123456789]"})
    with pytest.raises(Refusal, match="is larger than"):
        reader.items_of({"v": [key_of(part)] * 3 + [key_of("[123456789]")]})


def test_the_keys_of_indexes_sort_side_by_side():
    assert key_of(index_text(["a"])).startswith("s.")
    assert not key_of("[1]").startswith("s.")


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize(("uses", "releases"), [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (3, 2)])
def test_a_part_is_in_the_store_exactly_while_it_has_a_use(is_stored, uses, releases):
    pending = PendingParts(["key"] * is_stored)
    for _ in range(uses):
        pending.retain("key", "text")
    for _ in range(releases):
        pending.release("key")
    is_used = uses > releases
    expected = {} if is_used == is_stored else {"key": "text" if is_used else None}
    assert pending.drain() == expected
    assert pending.drain() == {}


@dataclass(slots=True)
class Slots:
    first: int = 1


@dataclass
class SlotsAndDict(Slots):
    second: int = 2


@dataclass
class OnlyInheritedSlots(Slots):
    pass


class SpareSlot(Slots):
    __slots__ = ("spare",)


@pytest.mark.parametrize("kind", [SlotsAndDict, OnlyInheritedSlots, SpareSlot])
def test_a_small_state_keeps_what_a_slotted_record_holds_beside_its_fields(kind):
    item = kind()
    item.spare = 3
    loaded = SavedState(State(item)).restart().item
    assert (loaded, loaded.spare) == (item, 3)


def test_a_large_record_is_saved_without_its_unsavable_extra():
    inner = State([text(1, 9000)])
    inner.locks = [threading.Lock()]
    assert SavedState(State(inner)).view() == {"item": {"item": inner.item}}


def test_a_saved_large_value_that_is_moved_too_deep_is_refused():
    large = [[number] for number in range(1000)]
    saved = SavedState(State(large))
    for _ in range(199):
        saved.state.item = [saved.state.item]
    with pytest.raises(SnapshotError, match="nested"):
        saved.save()
