"""When a timed lease is renewed, and when its holder gives it up for lost."""

import time
from math import inf

import pytest
import trio

from amrita_trio import WAIT
from amrita_trio.durable import RunOwned, StoreError
from amrita_trio.durable._sql import ownership
from amrita_trio.durable._sql.queues import Wanted, WorkflowOffer
from amrita_trio.durable._sql.store import lease_manager_of
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.common import settle
from tests.support.durable import Notes
from tests.support.store import change
from tests.support.virtual_store import Tap, column, time_in, virtual_store_fixture  # noqa: F401
from tests.support.workers import flow

LEASE = 48


async def lease(store, *run_ids, seconds=LEASE):
    """Returns a manager that has these runs, their handles, and a list of when each is lost."""
    for run_id in run_ids:
        await store.start(flow(WAIT("x")), run_id, Notes())
    manager = lease_manager_of(store, seconds)
    handles = await manager.claim(Wanted([WorkflowOffer("flow", None)], (), True), 10)
    losses = []
    for handle in handles:
        handle.on_lost = lambda error: losses.append(trio.current_time())
    return manager, handles, losses


async def test_a_lease_is_renewed_soon_after_a_third_of_it_has_passed(virtual_time, store):
    manager, _, losses = await lease(store, "run")
    changes = Tap(store._backend, "change")
    async with manager.renewing():
        await trio.sleep(100)
    assert changes.times == [18, 36, 54, 72, 90]
    assert time_in(store, "lease_until") == time_in(store, "due") == 90 + LEASE
    assert losses == []


async def test_a_slow_renewal_counts_from_when_it_was_asked_for(virtual_time, store):
    manager, [handle], _ = await lease(store, "run")
    Tap(store._backend, "change").delay = 5
    async with manager.renewing():
        await trio.sleep(24)
    assert handle.lease.sure_until - time.monotonic() == LEASE - 6


@pytest.mark.parametrize(("seconds", "lost_at"), [(48, 48), (3, 3), (100.25, 100.5), (1.25, 1.25)])
async def test_a_lease_is_lost_as_it_runs_out_if_the_store_is_silent(
    virtual_time, store, seconds, lost_at
):
    manager, [handle], losses = await lease(store, "run", seconds=seconds)
    changes = Tap(store._backend, "change")
    changes.delay = inf
    async with manager.renewing():
        await trio.sleep(2 * seconds)
    changes.delay = 0
    assert losses == [lost_at]
    with pytest.raises(RunOwned):
        await handle.commit(change())


async def test_renewing_goes_on_after_the_store_has_failed(virtual_time, store, caplog):
    manager, _, losses = await lease(store, "run")
    changes = Tap(store._backend, "change")
    changes.error = StoreError("away")
    async with manager.renewing():
        await trio.sleep(40)
        changes.error = None
        await trio.sleep(15)
    assert changes.times == [18, 24, 30, 36, 42]
    assert caplog.messages == ["leases cannot be renewed: away"] * 4
    assert losses == []


async def test_a_process_that_was_held_up_gives_the_store_a_third_of_a_lease(store, virtual_time):
    manager, _, losses = await lease(store, "run")
    Tap(store._backend, "change").delay = inf
    async with manager.renewing():
        await trio.sleep(20.25)
        virtual_time.jump(79.75)
        await trio.sleep(60)
    assert losses == [100 + LEASE / 3]


@pytest.mark.parametrize(("lateness", "ticks"), [(1 / 256, 32), (1 / 64, 56), (1 / 32, None)])
async def test_a_process_that_always_wakes_late_gives_the_store_longer(
    virtual_time, store, monkeypatch, lateness, ticks
):
    manager, _, losses = await lease(store, "run")
    Tap(store._backend, "change").delay = inf
    past_the_lease = time.monotonic() + 100
    rate = 1 + 2 * lateness
    monkeypatch.setattr(
        time, "monotonic", lambda: past_the_lease + rate * virtual_time.current_time()
    )
    async with manager.renewing():
        await trio.sleep(60)
    assert losses == ([] if ticks is None else [ticks / 2])


@pytest.mark.parametrize(
    ("run_ids", "lateness", "is_held_up", "is_warned"),
    [
        (["run"], 0.03125, False, False),
        (["run"], 0.0625, True, False),
        (["run"], 16, True, False),
        (["run"], 16.5, True, True),
        ([], 16.5, True, False),
    ],
)
async def test_a_hold_up_is_warned_of_if_it_endangers_a_lease(
    store, virtual_time, caplog, run_ids, lateness, is_held_up, is_warned
):
    manager, _, losses = await lease(store, *run_ids)
    assert not manager.is_held_up
    async with manager.renewing():
        await settle()
        virtual_time.jump(0.5 + lateness)
        await settle()
        assert manager.is_held_up == is_held_up
        await trio.sleep(1)
        assert not manager.is_held_up
    assert ("was held up for 16.5 s" in caplog.text) == bool(caplog.text) == is_warned
    assert losses == []


async def test_only_the_lease_that_was_broken_is_reported_lost_and_only_once(virtual_time, store):
    manager, handles, losses = await lease(store, "a", "b", "c")
    handles[1].on_lost = None
    await store.cancel("a", force=True)
    await store.cancel("b", force=True)
    async with manager.renewing():
        await trio.sleep(100)
    assert losses == [18]
    assert [handle.lease.is_lost for handle in handles] == [True, True, False]


@pytest.mark.parametrize("by_its_save", [False, True])
async def test_a_lease_that_is_given_up_during_its_renewal_is_not_reported_lost(
    virtual_time, store, by_its_save
):
    manager, [handle], losses = await lease(store, "run")
    changes = Tap(store._backend, "change")
    changes.delay = 2
    async with manager.renewing():
        await trio.sleep(19)
        changes.delay = 0
        if by_its_save:
            await handle.commit(change("finished", release=True))
        else:
            await manager.release(handle)
        await trio.sleep(100)
    assert losses == []
    assert changes.times == [18, 19]


async def test_a_row_that_stays_locked_loses_no_lease_and_holds_up_no_other(
    virtual_time, store, monkeypatch
):
    manager, handles, losses = await lease(store, "locked", "free")
    locked_id = column(store, "id", "locked")
    renew = ownership.renew

    def renew_unlocked(tx, fences, seconds):
        return renew(tx, {key: fence for key, fence in fences.items() if key != locked_id}, seconds)

    monkeypatch.setattr(ownership, "renew", renew_unlocked)
    async with manager.renewing():
        await trio.sleep(100)
    assert losses == []
    assert [handle.lease.wants_renewing for handle in handles] == [True, False]


async def test_leases_are_renewed_and_watched_while_a_cancelled_block_cleans_up(
    virtual_time, store
):
    manager, _, losses = await lease(store, "run")
    changes = Tap(store._backend, "change")
    with trio.CancelScope() as scope:
        async with manager.renewing():
            scope.cancel()
            with trio.CancelScope(shield=True):
                await trio.sleep(20)
                changes.delay = inf
                await trio.sleep(60)
    assert losses == [18 + LEASE]


@pytest.mark.parametrize(("is_local", "waited"), [(True, 20), (False, 5)])
async def test_a_release_outlasts_a_cancellation_but_not_a_silent_network(
    virtual_time, store, is_local, waited
):
    manager, [handle], _ = await lease(store, "run")
    store._backend.is_local = is_local
    Tap(store._backend, "write").delay = 20
    with trio.move_on_after(1):
        await manager.release(handle)
    assert trio.current_time() == waited
    assert (column(store, "owner") is None) == is_local
    assert manager.held == set()


async def test_a_release_that_fails_is_only_logged(virtual_time, store, caplog):
    manager, [handle], _ = await lease(store, "run")
    Tap(store._backend, "write").error = StoreError("away")
    await manager.release(handle)
    assert caplog.messages == ["the lease of run 'run' is left to run out: away"]


async def test_a_lease_is_live_until_its_last_instant_and_says_how_much_is_left(
    virtual_time, store
):
    await lease(store, "run")
    fence = column(store, "fence")
    await trio.sleep(41)
    with pytest.raises(RunOwned, match="the 7 s that are left"):
        await store.delete_run("run")
    await trio.sleep(7)
    async with store.claim("run"):
        assert (column(store, "fence"), column(store, "crashes")) == (fence + 1, 1)
        assert time_in(store, "lease_until") == LEASE + 30


@pytest.mark.parametrize(("deadline", "rows"), [(inf, 0), (60, 0), (-inf, 1)])
async def test_a_claim_under_a_lock_removes_its_placeholder_unless_it_is_cancelled(
    virtual_time, store, deadline, rows
):
    with trio.CancelScope() as scope:
        async with store.claim("run") as handle:
            await handle.open()
            writes = Tap(store._backend, "write")
            scope.deadline = deadline
    assert len(writes.times) == 1 - rows
    assert list(store._memory.db.execute("SELECT count(*) FROM runs")) == [(rows,)]
    assert await store.list_runs() == []


async def test_a_placeholder_that_cannot_be_removed_is_only_logged(virtual_time, store, caplog):
    async with store.claim("run") as handle:
        await handle.open()
        Tap(store._backend, "write").error = StoreError("away")
    assert caplog.messages == ["the id 'run' keeps an empty row: away"]
