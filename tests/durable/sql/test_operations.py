"""What the store's methods do to runs that no worker is running."""

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from amrita_trio import NOP
from amrita_trio.durable import Failure, StoreError, UnknownRun
from amrita_trio.durable._handle import Repair
from amrita_trio.durable._sql import many_runs, results
from amrita_trio.types import Wait
from tests.support.durable import Notes
from tests.support.store import (  # noqa: F401
    change,
    commit,
    query,
    sqlite_only,
    store_fixture,
    wall_fixture,
)
from tests.support.workers import events, flow, until

ORDERS = flow(NOP)


async def begun(store, status, **more):
    await store.start(ORDERS, "run", Notes())
    await commit(store, change(status, shape="digest", **more))


async def repair_asked_for(store):
    async with store.claim("run") as handle:
        stored, _ = await handle.open()
    return stored.repair


@pytest.mark.parametrize(
    ("status", "new_keys", "repair", "story"),
    [
        ("failed", False, Repair(False), "retried"),
        ("failed", True, Repair(True), "retried with new keys"),
        ("suspended", True, Repair(True), "retried with new keys"),
        ("suspended", False, None, "retried"),
    ],
)
async def test_what_a_retry_asks_of_the_next_owner(store, wall, status, new_keys, repair, story):
    await begun(store, status)
    wall.now = 200
    assert await store.retry("run", new_keys=new_keys)
    run = await store.inspect_run("run")
    assert (run.status, run.due, run.updated) == ("pending", 200, 200)
    assert await store.prune(0, failed=True) == 0
    assert await repair_asked_for(store) == repair
    assert await events(store) == [("retry", story)]


async def test_a_request_for_new_keys_stands_until_an_owner_has_saved(store):
    await begun(store, "failed")
    await store.retry("run", new_keys=True)
    async with store.claim("run") as handle:
        await handle.set_aside()
    await store.retry("run")
    assert await repair_asked_for(store) == Repair(new_keys=True)
    await commit(store, change())
    assert await repair_asked_for(store) is None


async def test_cancelling_twice_sends_one_request(store):
    await begun(store, "waiting")
    assert await store.cancel("run") and await store.cancel("run")
    async with store.claim("run") as handle:
        assert len((await handle.look()).signals) == 1


async def test_a_run_that_is_set_aside_while_it_is_being_cancelled_ends_as_cancelled(store):
    await begun(store, "running")
    await store.cancel("run")
    async with store.claim("run") as handle:
        failure = await handle.set_aside()
    run = await store.inspect_run("run")
    assert (run.status, run.failure) == ("cancelled", failure)
    assert failure.error.endswith("Its FINALLYs did not finish")


async def test_cancelling_by_force_closes_the_waits_and_keeps_the_earlier_failure(store):
    failure = Failure("charge", "OSError: declined", "")
    await begun(store, "failed", failure=failure, opened=[Wait("w", "news", None)])
    assert await store.cancel("run", force=True)
    run = await store.inspect_run("run")
    assert (run.status, run.waits, run.due, run.cancel_requested) == ("cancelled", (), None, True)
    assert run.failure.error.endswith("FINALLYs did not run. Before that: OSError: declined")
    assert await events(store) == [("cancelled by force", run.failure.error)]


@sqlite_only
async def test_a_flag_must_be_a_bool(store):
    await begun(store, "failed")
    with pytest.raises(TypeError, match="force must be True or False"):
        await store.cancel("run", force="false")
    with pytest.raises(TypeError, match="new_keys must be True or False"):
        await store.retry("run", new_keys="false")
    assert (await store.inspect_run("run")).status == "failed"


@sqlite_only
@pytest.mark.parametrize("limit", [None, 2, 3, 4, 5, 6])
async def test_a_listing_is_the_same_across_its_internal_pages(store, monkeypatch, limit):
    monkeypatch.setattr(many_runs, "_LISTED_AT_ONCE", 2)
    for run_id in "abcde":
        await commit(store, change(), run_id)
    assert [run.run_id for run in await store.list_runs(limit=limit)] == list("abcde")[:limit]


async def test_a_worker_that_has_stopped_reporting_does_not_count_as_alive(store, wall):
    await store.start(ORDERS, "run", Notes())
    query(store, """INSERT INTO workers VALUES ('w', 1, 130, 1, 0, '[["flow", "", true]]')""")
    assert (await store.inspect_run("run")).blocked is None
    query(store, "UPDATE workers SET alive_until = 100")
    assert "no worker is running" in (await store.inspect_run("run")).blocked


@sqlite_only
@pytest.mark.parametrize("trouble", ["deleted", "unreadable"])
async def test_everyone_who_waits_for_a_result_learns_that_none_will_come(
    store, monkeypatch, log, trouble
):
    def unreadable(tx, run_ids):
        raise StoreError("no answer")

    async def wait():
        with pytest.raises(StoreError) as caught:
            await store.result(ORDERS, "run")
        log.append(caught.type)

    await store.start(ORDERS, "run", Notes())
    with trio.fail_after(20):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait)
            nursery.start_soon(wait)
            await wait_all_tasks_blocked()
            watcher = results.watcher_of(store._backend)
            await until(lambda: len(watcher._waiters) == 2)
            if trouble == "deleted":
                await store.delete_run("run")
            else:
                monkeypatch.setattr(results, "_with_news", unreadable)
    assert log == [UnknownRun if trouble == "deleted" else StoreError] * 2
