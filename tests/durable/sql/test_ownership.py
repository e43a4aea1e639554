"""Who may write a run: what each of the store's methods does to a run that someone has claimed."""

import shutil
import time
from contextlib import asynccontextmanager
from math import inf

import pytest
import trio

from amrita_trio import NOP, Depends
from amrita_trio.durable import RunOwned, Saved, StoreError
from amrita_trio.durable._sql import ownership, pruning
from amrita_trio.durable._sql.handle import SQLRunHandle
from amrita_trio.durable._sql.lease_manager import LeaseManager
from amrita_trio.durable._sqlite.memory import MemoryStore
from amrita_trio.types import Wait
from tests.support.durable import Notes, go, note
from tests.support.store import (  # noqa: F401
    change,
    commit,
    contents,
    query,
    sqlite_only,
    store_fixture,
)
from tests.support.workers import flow, outcome, until_it_is, working

ORDERS = flow(NOP)
PARTS = {"kept": "This part is not written again."}


async def test_pruning_leaves_a_failed_run_that_run_durable_has_just_claimed(store):
    """The provider of an extra runs after the run is loaded, and before its first new save."""
    pruned = []

    async def slow_provider():
        pruned.append(await store.prune(0, failed=True))
        return "a client"

    graph = note("a" * 5000) >> note("b", OSError())
    with pytest.raises(OSError):
        await go(graph, store)
    await go(graph, store, extra_args=[Depends(slow_provider)])
    assert (await go(graph, store)).state.seen == ["a" * 5000, "b"]
    assert pruned == [0]


# A run that has a live owner


@asynccontextmanager
async def owning(store, run_id="run"):
    """Claim the run and open it, as ``run_durable`` does first. By then it has its lease."""
    async with store.claim(run_id) as handle:
        await handle.open()
        yield handle


async def store_a_failed_run(store, kind):
    if kind == "a worker's":
        await store.start(ORDERS, "run", Notes())
    if kind != "new":
        await commit(store, change("failed", parts=PARTS, shape="digest"))


async def claim_again(store):
    async with store.claim("run"):
        return "claimed"


async def status_shown(store):
    run = await store.inspect_run("run")
    return run and run.status


async def statuses_listed(store):
    return [run.status for run in await store.list_runs()]


async def claimed_by_a_worker(store):
    fence = "SELECT fence FROM runs WHERE run_id = 'run'"
    before = query(store, fence)
    async with working(store, flow(NOP, on_change="follow")):
        await store.start(ORDERS, "marker", Notes())
        await until_it_is(store, "finished", "marker")
    return query(store, fence) != before


KINDS = ["new", "run_durable's", "a worker's"]
UNKNOWN = "there is no run"
OWNED = "is being run by"
# For each method: a call, and what it gives or says for each of the KINDS.
CALLS = {
    "claim": (claim_again, [OWNED, OWNED, OWNED]),
    "delete_run": (lambda store: store.delete_run("run"), [OWNED, OWNED, OWNED]),
    "prune": (lambda store: store.prune(0, failed=True), [0, 0, 0]),
    "start": (
        lambda store: store.start(ORDERS, "run", Notes()),
        ["is being begun by run_durable", "belongs to run_durable", False],
    ),
    "history": (lambda store: store.history("run"), [UNKNOWN, [], []]),
    "send": (lambda store: store.send("run", "news"), [UNKNOWN, True, True]),
    "cancel": (lambda store: store.cancel("run"), [UNKNOWN, True, True]),
    "diagram": (lambda store: store.diagram("run"), [UNKNOWN, None, None]),
    "inspect_run": (status_shown, [None, "failed", "failed"]),
    "list_runs": (statuses_listed, [[], ["failed"], ["failed"]]),
    "run_worker": (claimed_by_a_worker, [False, False, False]),
}


@pytest.mark.parametrize("kind", KINDS)
async def test_no_method_takes_a_run_from_its_owner(store, kind):
    await store_a_failed_run(store, kind)
    async with owning(store) as handle:
        for name, (call, answers) in CALLS.items():
            expected = answers[KINDS.index(kind)]
            try:
                assert await call(store) == expected, name
            except StoreError as error:
                assert isinstance(expected, str) and expected in str(error), name
        await handle.commit(change(steps=2))
        stored, signals = await handle.open()
    assert stored.steps == 2
    if kind != "new":
        assert stored.parts.items() >= PARTS.items()
        assert [signal.name for signal in signals.signals] == ["news", ""]


async def test_a_claimed_run_is_not_queued_again_by_retry(store):
    orders = flow(note("a", OSError()))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        await until_it_is(store, "failed")
    async with store.claim("run"):
        assert not await store.retry("run")
        assert await outcome(store, orders) == ("failed", [])
    assert await store.retry("run")


@pytest.mark.parametrize("kind", KINDS[1:])
async def test_cancelling_by_force_takes_a_run_from_its_owner(store, kind):
    await store_a_failed_run(store, kind)
    async with owning(store) as handle:
        assert await store.cancel("run", force=True)
        with pytest.raises(RunOwned, match="cancelled by force"):
            await handle.save(Saved("running", 2, "{}"))
        assert await store.prune(0) == 1
        with pytest.raises(RunOwned, match="no longer owned"):
            await handle.commit(change())
    assert contents(store)["runs"] == []


@pytest.mark.parametrize("is_pruned", [False, True])
@pytest.mark.parametrize("kind", KINDS[1:])
async def test_cancelling_by_force_takes_a_run_from_an_owner_that_has_not_written(
    store, kind, is_pruned
):
    await store_a_failed_run(store, kind)
    async with store.claim("run") as handle:
        assert await store.cancel("run", force=True)
        if is_pruned:
            assert await store.prune(0) == 1
        before = contents(store)
        with pytest.raises(RunOwned, match="cancelled by force"):
            await handle.save(Saved("running", 2, "{}"))
    assert contents(store) == before


async def test_a_deleter_that_has_lost_its_lease_deletes_nothing(store, monkeypatch):
    renewing = LeaseManager.renewing

    @asynccontextmanager
    async def after_a_takeover(manager):
        """The deleter has its lease, and is held up until that has gone to another."""
        query(store, "UPDATE runs SET lease_until = 1")
        await take_a_timed_lease(store, "run", 3600)
        async with renewing(manager):
            yield

    await store_a_failed_run(store, "a worker's")
    monkeypatch.setattr(LeaseManager, "renewing", after_a_takeover)
    with pytest.raises(RunOwned, match="no longer owned"):
        await store.delete_run("run")
    assert query(store, "SELECT owner FROM runs") == [("an owner",)]


@pytest.mark.parametrize("kind", KINDS)
async def test_every_claim_is_named_in_the_row_and_moves_the_fence(store, kind):
    await store_a_failed_run(store, kind)
    seen = []
    for _ in range(2):
        async with owning(store) as handle:
            seen += query(store, "SELECT owner, fence FROM runs")
            await handle.commit(change())
    (first_owner, first_fence), (second_owner, second_fence) = seen
    assert first_owner and second_owner and first_owner != second_owner
    assert 0 < first_fence < second_fence


async def test_a_claim_that_saves_nothing_leaves_no_row(store):
    async with owning(store):
        pass
    assert not await store.delete_run("another")
    assert contents(store)["runs"] == []


async def test_pruning_gets_past_a_whole_batch_of_claimed_runs(store, monkeypatch):
    monkeypatch.setattr(pruning, "PRUNED_AT_ONCE", 2)
    for run_id in "abcde":
        await commit(store, change("failed"), run_id)
    async with owning(store, "a"), owning(store, "b"), owning(store, "d"):
        assert await store.prune(0, failed=True) == 2
    assert [run.run_id for run in await store.list_runs()] == ["a", "b", "d"]


async def take_a_timed_lease(store, run_id, seconds):
    return await store._backend.write(
        run_id, lambda tx: ownership.take_timed_lease(tx, run_id, "an owner", seconds)
    )


async def test_a_renewal_tells_each_holder_whether_its_lease_is_still_its_own(store):
    rows = {}
    for run_id in "kept", "taken", "gone":
        await store.start(ORDERS, run_id, Notes())
        rows[run_id] = await take_a_timed_lease(store, run_id, 60)
    for run_id in "taken", "gone":
        await store.cancel(run_id, force=True)
    await store.delete_run("gone")
    fences = {row.id: row.fence for row in rows.values()}
    is_ours = await store._backend.change(lambda tx: ownership.renew(tx, fences, 3600))
    assert [is_ours[row.id] for row in rows.values()] == [True, False, False]
    [(until, due), taken] = query(store, "SELECT lease_until, due FROM runs ORDER BY id")
    assert until == due > rows["kept"].lease_until and taken == (None, None)


# A run whose owner has died


async def die_as_owner(store, last_save=None):
    """Take a lease as ``store.claim`` does, and lose it without a word to the store."""

    @asynccontextmanager
    async def no_lock(run_id):
        yield None

    locks = store._backend.locks
    async with (no_lock if locks is None else locks.hold)("run") as is_lock_held:
        if is_lock_held is None:
            lease = ownership.TimedLease(await take_a_timed_lease(store, "run", 3600), 3600, inf)
        else:
            lease = ownership.LockLease("run", "an owner", is_lock_held, found=None)
        handle = SQLRunHandle(store._backend, set(), lease)
        await handle.open()
        if last_save is not None:
            await handle.commit(last_save)
    query(store, "UPDATE runs SET lease_until = 1, due = 1 WHERE lease_until IS NOT NULL")
    return handle


@pytest.mark.parametrize("status", ["failed", "finished"])
async def test_the_ended_run_of_a_dead_owner_is_pruned(store, status):
    await die_as_owner(store, change(status))
    assert await store.prune(0, failed=True) == 1


async def test_the_run_of_a_dead_owner_is_taken_over_and_fenced(store):
    dead = await die_as_owner(store, change(parts=PARTS))
    assert await store.send("run", "news") and await store.cancel("run")
    async with owning(store) as handle:
        with pytest.raises(StoreError, match="no longer owned"):
            await dead.commit(change(steps=9))
        stored, signals = await handle.open()
    assert (stored.steps, stored.parts, len(signals.signals)) == (1, PARTS, 2)
    assert await store.delete_run("run")


async def test_an_id_whose_owner_died_before_any_save_is_free(store):
    await die_as_owner(store)
    assert await store.inspect_run("run") is None
    assert await store.start(ORDERS, "run", Notes())
    async with working(store, ORDERS):
        assert await outcome(store, ORDERS) == ("finished", [])


async def test_pruning_sweeps_up_after_an_owner_that_died_before_any_save(store):
    await die_as_owner(store)
    assert await store.prune(3600) == 0 and len(contents(store)["runs"]) == 1
    assert await store.prune(0) == 0 and contents(store)["runs"] == []


# Leases that last as long as a lock


@sqlite_only
async def test_a_lease_under_a_lock_does_not_show(store):
    parked = change("waiting", opened=[Wait("w", "news", None)], due=1e10)
    await die_as_owner(store, parked)
    async with store.claim("run"):
        run = await store.inspect_run("run")
        assert (run.owner, run.crashes, run.due, run.blocked) == (None, 0, 1e10, None)
        await store.send("run", "news")
        assert (await store.inspect_run("run")).due <= time.time()


@sqlite_only
@pytest.mark.parametrize("step", [-1e6, 1e6])
async def test_a_lease_under_a_lock_outlasts_any_setting_of_the_clock(store, monkeypatch, step):
    await store_a_failed_run(store, "run_durable's")
    real_time = time.time
    async with owning(store) as handle:
        monkeypatch.setattr(time, "time", lambda: real_time() + step)
        assert await store.prune(0, failed=True) == 0
        await handle.commit(change(steps=2))
    assert await claim_again(store) == "claimed"


@sqlite_only
async def test_the_fence_leaves_one_writer_even_if_the_lock_files_are_removed(store):
    async with owning(store) as first:
        await first.commit(change())
        shutil.rmtree(store._db.locks)
        async with owning(store) as second:
            with pytest.raises(RunOwned):
                await first.commit(change(steps=2))
            await second.commit(change(steps=3))


@sqlite_only
async def test_a_claim_under_a_lock_costs_no_write_of_its_own(store):
    await commit(store, change())
    seen = []
    store._db._connection.set_trace_callback(seen.append)
    async with store.claim("run") as handle:
        await handle.open()
    assert seen.count("BEGIN IMMEDIATE") == 1


async def test_the_store_in_memory_has_the_same_rule():
    store = MemoryStore()
    await store_a_failed_run(store, "run_durable's")
    async with store.claim("run"):
        assert await store.prune(0, failed=True) == 0
        with pytest.raises(RunOwned, match=OWNED):
            await claim_again(store)
    assert await store.prune(0, failed=True) == 1
    store.close()


@sqlite_only
async def test_a_run_that_is_started_before_its_claimant_reads_it_is_left_to_the_workers(store):
    async with store.claim("run") as handle:
        assert await store.start(ORDERS, "run", Notes())
        with pytest.raises(RunOwned, match="has just been started for the workers"):
            await handle.save(Saved("running", 1, "{}"))
    assert await status_shown(store) == "pending"


@sqlite_only
async def test_first_calls_that_overlap_take_one_lease(store):
    async with store.claim("run") as handle, trio.open_nursery() as nursery:
        nursery.start_soon(handle.commit, change())
        nursery.start_soon(handle.look)
    assert query(store, "SELECT fence FROM runs") == [(1,)]
