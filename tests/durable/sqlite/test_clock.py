"""What a store does to its rows when it finds that the machine's clock has been set."""

import time
from types import SimpleNamespace

import pytest

from amrita_trio.durable._sqlite import clock
from amrita_trio.durable._sqlite.clock import follow_clock
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.store import change, commit
from tests.support.virtual_store import set_columns, time_in, virtual_store_fixture  # noqa: F401


@pytest.mark.parametrize("hold_up", [0.05, 0.0625, 60])
def test_a_thread_that_is_held_up_between_two_readings_reads_again(monkeypatch, hold_up):
    monotonic = iter([0, hold_up, 100, 100.046875])
    wall = iter([1000 + hold_up, 1100])
    readings = SimpleNamespace(monotonic=monotonic.__next__, time=wall.__next__)
    monkeypatch.setattr(clock, "time", readings)
    assert clock.clock_offset() == 1000


@pytest.mark.parametrize("sign", [1, -1])
async def test_only_more_than_half_a_second_either_way_is_a_step(virtual_time, sign):
    offset = clock.clock_offset()
    assert not clock.has_stepped(offset + sign * 0.25)
    assert not clock.has_stepped(offset + sign * 0.5)
    assert clock.has_stepped(offset + sign * 0.625)


@pytest.mark.parametrize("step", [-600, 600])
async def test_after_a_step_leases_start_again_and_what_was_due_stays_due(
    virtual_time, store, monkeypatch, step
):
    rows = {
        "due": {"due": WALL_START},
        "refused": {"next_try": WALL_START - 1},
        "later": {"due": WALL_START + 1},
        "leased": {"due": WALL_START + 1, "lease_until": WALL_START + 1, "lease_seconds": 7},
    }
    for run_id, columns in rows.items():
        await commit(store, change("waiting"), run_id)
        set_columns(store, run_id, **columns)
    db = store._memory.db
    db.execute("INSERT INTO workers VALUES ('worker', 0, ?, 1, 0, '[]')", (WALL_START + 30,))
    await store._backend.change(follow_clock)

    monkeypatch.setattr(time, "time", lambda: WALL_START + step)
    for _ in range(2):
        await store._backend.change(follow_clock)
        assert time_in(store, "due", "due") == min(0, step)
        assert time_in(store, "next_try", "refused") == min(-1, step)
        assert time_in(store, "due", "later") == 1
        assert time_in(store, "lease_until", "leased") == step + 7
        assert list(db.execute("SELECT alive_until FROM workers")) == [(WALL_START + step + 30,)]
