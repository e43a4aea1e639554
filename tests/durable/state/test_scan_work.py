"""How much work a scan does, and when it pauses. The work is counted, and the clock is a fake."""

import gc
import itertools
import math
import weakref
from dataclasses import dataclass
from typing import Any

import pytest
import trio

from amrita_trio._values._forms import ObjectReader
from amrita_trio._values._refusal import KeptChanging
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.durable._state.tracking import chunker, tracker, tuning
from amrita_trio.durable._state.tracking.change_detector import ReadLog, _is_same_result
from amrita_trio.durable._state.tracking.small_states import SmallStateEncoder
from tests.support.saved_state import SavedState, history, text
from tests.support.state_tracking import use_small_parts


@dataclass
class State:
    item: Any = None
    other: Any = None


def count_calls(monkeypatch, owner, name):
    """Give a list that gets the arguments of each call of this method."""
    method = getattr(owner, name)
    calls = []

    def counted(self, *arguments, **keywords):
        calls.append(arguments)
        return method(self, *arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the tracker's clock takes a second."""
    monkeypatch.setattr(tracker, "perf_counter", itertools.count(1000).__next__)


def scans_needed(keeper, seconds):
    return next(count for count in range(1, 1000) if keeper.scan(seconds))


def test_a_small_state_is_no_longer_encoded_once_it_has_settled(monkeypatch):
    saved = SavedState(State())
    writes = count_calls(monkeypatch, SmallStateEncoder, "write")

    def writes_until_settled():
        writes.clear()
        for _ in range(10):
            saved.save()
        return len(writes)

    assert writes_until_settled() == tuning.UNCHANGED_SCANS_BEFORE_LOG
    saved.state.item = 2
    assert writes_until_settled() == 1 + tuning.UNCHANGED_SCANS_BEFORE_LOG


@pytest.mark.parametrize("step", [1, -1])
def test_a_small_state_that_keeps_changing_gets_no_log(monkeypatch, step):
    saved = SavedState(State(50))
    logs = count_calls(monkeypatch, ReadLog, "freeze")
    for _ in range(10):
        saved.state.item += step
        saved.save()
    assert logs == []


@pytest.mark.usefixtures("ticking")
def test_the_changes_of_an_ordinary_step_are_saved_without_a_pause():
    saved = SavedState(State(history(100)), None)
    saved.state.item += history(20)
    assert saved.keeper.scan(0)


@pytest.mark.usefixtures("ticking")
def test_a_long_scan_takes_fewer_calls_the_more_time_each_has():
    def calls(seconds):
        return scans_needed(StateKeeper(State(history(400)), None), seconds)

    assert [calls(seconds) for seconds in (0, 1, 2, 5, 100)] == [27, 14, 10, 6, 1]


@pytest.mark.usefixtures("ticking")
def test_a_scan_ends_although_all_of_the_state_is_replaced_between_its_calls():
    state = State()
    keeper = StateKeeper(state, None)
    calls_needed = []
    for _ in range(2):
        for calls in range(1, 100):
            state.item = history(150)
            if keeper.scan(0):
                calls_needed.append(calls)
                break
    assert calls_needed == [19, 19]


@pytest.mark.usefixtures("ticking")
async def test_other_tasks_get_their_turn_between_slices_that_grow(monkeypatch):
    keeper = StateKeeper(State(history(200)), None)
    slices = count_calls(monkeypatch, StateKeeper, "scan")
    seen_by_other = []

    async def other():
        seen_by_other.append(len(slices))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(other)
        await keeper.scan_in_slices()
    seconds = [arguments[0] for arguments in slices]
    assert seen_by_other[0] < len(slices)
    assert seconds == sorted(set(seconds))
    assert 0 < seconds[0] < seconds[-1] < 2 * seconds[0] < 0.1


@pytest.mark.parametrize("method", ["scan", "encode"])
def test_a_state_that_kept_changing_is_scanned_again(monkeypatch, method):
    state = State(history(50))
    keeper = StateKeeper(state, None)
    disturbances = [KeptChanging()]
    entries = ObjectReader.entries

    def disturbed(self, mapping):
        if disturbances:
            raise disturbances.pop()
        return entries(self, mapping)

    monkeypatch.setattr(ObjectReader, "entries", disturbed)
    if method == "scan":
        assert [keeper.scan(math.inf), keeper.scan(math.inf)] == [False, True]
    else:
        assert "id" in keeper.encode(state.item[0], "it")


def test_an_unchanged_state_is_checked_by_one_log(monkeypatch):
    saved = SavedState(State(history(50), text(1, 9000)))
    checks = count_calls(monkeypatch, ReadLog, "is_current")
    saved.save()
    assert len(checks) == 1


def test_a_large_value_that_appears_twice_is_cut_once(monkeypatch):
    cuts = count_calls(monkeypatch, chunker.Chunker, "_cut")
    shared = history(400)
    SavedState(State(shared, shared))
    assert sum(arguments[0] is shared for arguments in cuts) == 1


def test_an_append_makes_one_chunk_and_one_group_whatever_came_before(monkeypatch):
    use_small_parts(monkeypatch, GROUP_MIN=3, GROUP_MAX=6)
    saved = SavedState(State(history(100, 30)))
    chunks = count_calls(monkeypatch, chunker.Chunker, "_encode_chunk")
    groups = count_calls(monkeypatch, chunker.Chunker, "_make_group")
    for number in range(30):
        chunks.clear()
        groups.clear()
        saved.state.item.append({"number": number})
        saved.save()
        assert sum(arguments[0] is saved.state.item for arguments in chunks) == 1
        assert len(groups) == 1
    saved.check()


def test_only_the_end_of_a_text_that_has_grown_is_encoded(monkeypatch):
    saved = SavedState(State(text(1, 20_000)))
    pieces = count_calls(monkeypatch, chunker.Chunker, "_encode_whole_item")
    for _ in range(3):
        pieces.clear()
        saved.state.item += "more"
        saved.save()
        assert sum(len(str(item)) == tuning.PIECE_LENGTH for item, _ in pieces) <= 1


@pytest.mark.parametrize("replacement", [None, list(range(2000))], ids=["small", "large"])
def test_what_has_left_the_state_is_not_kept_alive(monkeypatch, replacement):
    use_small_parts(monkeypatch, GROUP_MIN=2, GROUP_MAX=4)
    saved = SavedState(State([State(number) for number in range(200)]))
    references = list(map(weakref.ref, saved.state.item))
    saved.state.item = replacement
    saved.save()
    saved.save()
    gc.collect()
    assert sum(reference() is not None for reference in references) == 0


@pytest.mark.parametrize(
    ("logged", "found", "is_same"),
    [
        (None, None, True),
        (1.5, float("1.5"), True),
        (math.nan, float("nan"), True),
        (10**30, int("1" + "0" * 30), True),
        (0.0, -0.0, False),
        (-0.0, 0.0, False),
        (1, True, False),
        ("a", "b", False),
        ("b", "a", False),
        ([1], [True], False),
    ],
)
def test_a_computed_value_is_unchanged_only_if_it_is_encoded_alike(logged, found, is_same):
    assert _is_same_result(found, logged) is is_same


def test_the_cache_forgets_what_is_no_longer_in_the_tree():
    saved = SavedState(State(text(1, 9000), list(range(2000))))
    saved.state.item = text(2, 9000)
    saved.state.other = None
    saved.save()
    cache = saved.keeper._tracker._cache
    assert cache.large_values.keys() == {id(saved.state), id(saved.state.item)}
    assert [large.value for large in cache.long_texts.values()] == [saved.state.item]


@pytest.mark.usefixtures("ticking")
def test_reusing_groups_is_no_work_that_would_pause_a_scan(monkeypatch):
    use_small_parts(monkeypatch, GROUP_MIN=2, GROUP_MAX=4, HEAVY_LOG=1)
    saved = SavedState(State(history(100, 30)))
    monkeypatch.setattr(tuning, "LEAST_WORK", 2)
    assert saved.keeper.scan(0)


def test_a_settled_state_is_only_checked(monkeypatch):
    saved = SavedState(State([1]))
    for _ in range(10):
        saved.save()
    logs = count_calls(monkeypatch, ReadLog, "freeze")
    saved.save()
    assert logs == []
