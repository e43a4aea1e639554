"""PostgreSQL's optimistic commit, which a run uses when it takes step after step on its own."""

import time

import attrs
import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio.durable import RunOwned
from amrita_trio.durable._postgres import optimistic
from tests.support.postgres_store import (  # noqa: F401
    count,
    lone_step,
    losing_a_commit,
    postgres_store_fixture,
    steps,
    trips_fixture,
)
from tests.support.store import ODD_TEXTS, change, connect, opened, query


@pytest.fixture
def unhurried(monkeypatch):
    """So that a busy machine does not make a cached row too old to use."""
    monkeypatch.setattr(optimistic, "_FRESH_SECONDS", 60)
    monkeypatch.setattr(optimistic, "_LAG_SECONDS", 60)


async def test_step_after_step_takes_one_round_trip_each(store, trips, unhurried):
    document = "".join(ODD_TEXTS) + "\\'\1$$"
    async with store.claim("run") as handle:
        await handle.commit(change())
        trips.clear()
        for number in range(2, 12):
            await handle.commit(change(steps=number, document=document, parts={"p": document}))
        assert len(trips) == 10
        stored, _ = await handle.open()
    assert (stored.steps, stored.document, stored.parts) == (11, document, {"p": document})


async def test_a_step_sees_what_another_store_did_since_the_last(store, postgres_url, unhurried):
    async with opened(postgres_url) as other:
        counted = [await lone_step(writer) for writer in (store, store, other, other, store)]
        assert counted == [1, 2, 3, 4, 5]
        async with store.claim("claimed") as handle:
            await handle.commit(change())
            await other.send("claimed", "news")
            batch = await handle.commit(change(steps=2))
            assert [signal.name for signal in batch.signals] == ["news"]
            query(store, "UPDATE runs SET fence = fence + 1")
            with pytest.raises(RunOwned):
                await handle.commit(change(steps=3))
    assert steps(store) == {"run": 5, "claimed": 2}


async def test_a_stale_row_is_no_error_in_the_servers_log(store, postgres, unhurried):
    await lone_step(store)
    query(store, "UPDATE runs SET steps = 7")
    before = postgres.log()
    assert await lone_step(store) == 8
    assert postgres.log().count("if_unchanged") == before.count("if_unchanged")


@pytest.mark.parametrize("drift", [-3600, 3600])
async def test_a_step_never_goes_by_a_clock_that_is_off(store, drift):
    def work(tx):
        count("run", tx)
        return tx.now()

    await lone_step(store)
    worker = store._backend._writes
    worker._cached_row = attrs.evolve(worker._cached_row, clock=worker._cached_row.clock + drift)
    assert await store._backend.write_step("run", work) == pytest.approx(time.time(), abs=600)
    assert steps(store) == {"run": 2}


async def test_a_step_waits_for_a_locked_row(store, unhurried):
    await lone_step(store)
    with connect(store) as other:
        other.execute("BEGIN; SELECT 1 FROM runs FOR UPDATE")
        with trio.move_on_after(0.05) as scope:
            await lone_step(store)
    assert scope.cancelled_caught and await lone_step(store) == 2


async def test_an_optimistic_write_that_arrives_after_it_was_given_up_does_nothing(
    store, monkeypatch
):
    late = []
    monkeypatch.setattr(optimistic, "_FRESH_SECONDS", 60)
    await lone_step(store)
    with losing_a_commit(monkeypatch, lambda _, statements: late.extend(statements)):
        assert await lone_step(store) == 2
    _begin, *inside, _commit = late
    assert any(statement.script for statement in inside)
    await store._backend.change(lambda tx: tx._connection.exchange(inside))
    assert steps(store) == {"run": 2}
