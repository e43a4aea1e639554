"""The key log as a container, against a plain dict of its rows."""

import itertools
import random

from amrita_trio.machine import _key_log
from amrita_trio.machine._key_log import KeyEntry, KeyLog

PATHS = [path for length in range(4) for path in itertools.product([0, "call"], repeat=length)]
ENTRIES = [
    KeyEntry("key", holder, kind)
    for holder in (None, "holder")
    for kind in ("finished", "failed", "name", "origin")
]
EMPTY = (None, False)


def is_within(path, top):
    return path[: len(top)] == top


def change_both(rng, log, model):
    """Make one random change. ``model`` has (entry, is_loop) for every path."""
    path = rng.choice(PATHS)
    entry, is_loop = model[path]
    change = rng.choice(["put", "put", "put", "mark", "remove", "drop"])
    if change == "put":
        entry = rng.choice(ENTRIES)
        assert log.put(path, entry)
        model[path] = (entry, is_loop)
    elif change == "mark":
        log.mark_as_loop(path)
        model[path] = (entry, True)
    elif change == "remove":
        log.remove_entry(path)
        model[path] = (None, is_loop)
    else:
        log.drop(path)
        model.update({inner: EMPTY for inner in PATHS if is_within(inner, path)})


def test_every_subtree_knows_what_is_below_it_and_none_is_empty():
    rng = random.Random(0)
    log = KeyLog()
    model = dict.fromkeys(PATHS, EMPTY)
    for _ in range(300):
        change_both(rng, log, model)
        rows = [path for path in PATHS if model[path] != EMPTY]
        assert log.size == len(rows)
        for top in PATHS:
            below = [path for path in rows if is_within(path, top)]
            entries = [model[path][0] for path in below if model[path][0] is not None]
            of_steps = [entry for entry in entries if entry.kind in ("finished", "failed")]
            assert log.get(top) == model[top][0]
            assert log.has_offers(top) == any(entry.holder is None for entry in entries)
            assert log.has_held_keys(top) == any(entry.holder for entry in of_steps)
            assert set(log.parts_below(top)) == {path[len(top)] for path in below if path != top}


def test_a_store_that_applies_the_changed_rows_has_the_whole_log():
    rng = random.Random(1)
    log = KeyLog()
    model = dict.fromkeys(PATHS, EMPTY)
    stored = {}
    for _ in range(100):
        for _ in range(3):
            change_both(rng, log, model)
        stored |= log.changed_rows()
        assert log.changed_rows() == {}

        loaded = KeyLog()
        loaded.load(row for row in stored.values() if row is not None)
        found = {path: (subtree.entry, subtree.is_loop) for path, subtree in loaded.walk(())}
        assert found == {path: row for path, row in model.items() if row != EMPTY}


def test_a_full_log_replaces_entries_and_adds_none(monkeypatch):
    monkeypatch.setattr(_key_log, "MAX_ENTRIES", 2)
    log = KeyLog()
    first, second, *_ = ENTRIES
    assert [log.put((0, index), first) for index in range(3)] == [True, True, False]
    log.mark_as_loop((1,))
    assert [log.put(path, second) for path in [(0, 0), (0,), (1,)]] == [True, False, False]
    assert (log.get((0, 0)), log.get((0,)), log.size) == (second, None, 3)


def test_a_row_that_is_put_again_as_it_was_need_not_be_stored_again():
    log = KeyLog()
    log.put((0,), ENTRIES[0])
    log.mark_as_loop((0,))
    log.changed_rows()
    log.put((0,), ENTRIES[0])
    log.mark_as_loop((0,))
    assert log.changed_rows() == {}
