"""Which runs ``prune`` forgets. Those that have an owner are in ``test_ownership.py``."""

import pytest

from amrita_trio import Try
from tests.support.durable import Notes, note
from tests.support.store import change, commit, store_fixture, wall_fixture  # noqa: F401
from tests.support.workers import flow, outcome, until_it_is, working


async def test_a_failed_run_is_spared_while_its_cancellation_is_pending(store):
    orders = flow(Try(note("a", OSError())).FINALLY(note("f")), on_error="hold")
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        await until_it_is(store, "failed")
    assert await store.cancel("run")
    assert await store.prune(0, failed=True) == 0
    async with working(store, orders):
        assert await outcome(store, orders) == ("cancelled", ["f"])
    assert await store.prune(0) == 1


async def test_a_run_that_fails_just_after_it_was_cancelled_is_spared(store):
    async with store.claim("run") as handle:
        await handle.commit(change())
        assert await store.cancel("run")
        await handle.commit(change("failed"))
    assert await store.prune(0, failed=True) == 0


@pytest.mark.parametrize("failed", [False, True])
async def test_only_ended_runs_are_forgotten(store, failed):
    kept = ["pending", "running", "suspended", "waiting"]
    for status in [*kept, "cancelled", "failed", "finished"]:
        await commit(store, change(status), run_id=status)
    assert await store.prune(0, failed=failed) == 2 + failed
    left = {run.run_id for run in await store.list_runs()}
    assert left - {"failed"} == set(kept) and ("failed" in left) != failed


async def test_the_age_counts_from_the_runs_latest_end(store, wall):
    await commit(store, change("failed"))
    wall.now += 50
    await commit(store, change("running"))
    assert await store.prune(0, failed=True) == 0
    await commit(store, change("finished"))
    wall.now += 10
    assert await store.prune(11) == 0
    assert await store.prune(10) == 1
