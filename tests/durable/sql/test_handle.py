"""What a save under a timed lease does besides saving: to the lease, and to when the run is due."""

from contextlib import suppress
from typing import get_args

import pytest
import trio

from amrita_trio import WAIT
from amrita_trio.durable import Saved, StoreError
from amrita_trio.durable._sql.notifier import end_topic, work_topic
from amrita_trio.durable._store import Status
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes
from tests.support.store import change, commit
from tests.support.virtual_store import (  # noqa: F401
    Tap,
    column,
    set_columns,
    time_in,
    virtual_store_fixture,
)
from tests.support.workers import die_with, flow


@pytest.fixture
async def handle(store):
    """The holder of a lease of 30 seconds, which nothing but its own saves renews."""
    await store.start(flow(WAIT("x")), "run", Notes())
    [handle] = await die_with(store, 30)
    return handle


def subscribed(store, topic, log):
    return store._backend.notifier.subscribe(topic, lambda: log.append(topic))


async def test_a_save_renews_the_lease_once_a_third_of_it_has_passed(virtual_time, store, handle):
    inexact_writes = Tap(store._backend, "write_step")
    ends = []
    for moment in 10, 11, 21, 22:
        await trio.sleep_until(moment)
        await handle.commit(change())
        ends.append(time_in(store, "lease_until"))
    assert ends == [30, 41, 41, 52]
    assert inexact_writes.times == [10, 21]


@pytest.mark.parametrize("last", [change("waiting"), change("pending"), change(release=True)])
async def test_a_save_that_is_no_plain_step_goes_by_the_exact_time(
    virtual_time, store, handle, last
):
    inexact_writes = Tap(store._backend, "write_step")
    await handle.look()
    await handle.commit(last)
    assert inexact_writes.times == []


@pytest.mark.parametrize(
    ("status", "steps", "is_progress"),
    [("running", 4, False), ("running", 5, False), ("running", 6, True), ("waiting", 5, True)],
)
async def test_only_a_further_step_or_parking_clears_a_runs_troubles(
    virtual_time, store, handle, status, steps, is_progress
):
    set_columns(store, steps=5, stalls=3, crashes=3, refusals=3)
    await handle.commit(change(status, steps))
    counts = {column(store, name) for name in ("stalls", "crashes", "refusals")}
    assert counts == {0 if is_progress else 3}
    await handle.commit(change("running", steps))
    assert handle.made_progress == is_progress


async def test_progress_is_remembered_through_further_progress(virtual_time, handle):
    for steps in 1, 2:
        await handle.commit(change(steps=steps))
        assert handle.made_progress


@pytest.mark.parametrize(
    ("status", "is_signalled", "expected"),
    [
        ("pending", False, [work_topic("flow")]),
        ("waiting", True, [work_topic("flow")]),
        ("waiting", False, []),
        ("finished", False, [end_topic("run")]),
    ],
)
async def test_the_last_save_notifies_only_those_who_have_something_to_do(
    virtual_time, store, handle, log, status, is_signalled, expected
):
    if is_signalled:
        await store.send("run", "x")
    with subscribed(store, work_topic("flow"), log), subscribed(store, end_topic("run"), log):
        await handle.commit(change(status, release=True))
        await handle.release()
    assert log == expected


async def test_a_run_that_is_set_aside_needs_no_release(virtual_time, store, handle):
    await handle.set_aside()
    writes = Tap(store._backend, "write")
    await handle.release()
    assert writes.times == []


async def test_a_second_release_writes_nothing(virtual_time, store, handle):
    writes = Tap(store._backend, "write")
    await handle.release()
    await handle.release()
    assert len(writes.times) == 1


@pytest.mark.parametrize(("sent", "due"), [("never", 20), ("before", 20), ("after", 5)])
async def test_a_signal_between_parking_and_release_makes_the_run_due(
    virtual_time, store, handle, sent, due
):
    if sent == "before":
        await store.send("run", "x")
    await handle.open()
    await handle.commit(change("waiting", due=WALL_START + 20))
    if sent == "after":
        await store.send("run", "x")
    await trio.sleep(5)
    await handle.release()
    assert time_in(store, "due") == due


async def test_a_parked_run_that_is_claimed_and_left_keeps_its_due_time(
    virtual_time, store, handle
):
    await store.send("run", "other")
    await handle.open()
    await handle.commit(change("waiting", due=WALL_START + 20, release=True))
    async with store.claim("run"):
        assert time_in(store, "due") == 30
    assert time_in(store, "due") == 20


async def test_a_whole_document_that_waits_is_due_only_if_a_worker_may_take_it(
    virtual_time, store, handle
):
    await handle.save(Saved("waiting", 1, "opaque"))
    await handle.release()
    async with store.claim("other") as claim:
        await claim.save(Saved("waiting", 1, "opaque"))
    assert time_in(store, "due") < 0
    assert time_in(store, "due", "other") is None


async def test_opening_again_gives_every_signal_again_with_its_own_time(
    virtual_time, store, handle
):
    await store.send("run", "x")
    await trio.sleep(5)
    for _ in range(2):
        _, batch = await handle.open()
        assert [(signal.number, signal.sent) for signal in batch.signals] == [(1, WALL_START)]
    assert (await handle.look()).signals == ()


async def test_a_drawing_that_fails_is_made_again_and_one_that_is_stored_is_not(
    virtual_time, store, handle, log
):
    def draw():
        log.append("drawn")
        if len(log) == 1:
            raise OSError("the first time")
        return "drawing"

    handle._drawn = set()
    with pytest.raises(OSError, match="the first time"):
        await handle.commit(change(shape="digest", drawing=draw))
    for _ in range(2):
        await handle.commit(change(shape="digest", drawing=draw))
    assert log.text == "drawn drawn"


async def test_a_first_save_that_took_effect_although_it_failed_is_kept(virtual_time, store):
    write_step = store._backend.write_step

    async def lose_the_answer(run_id, work):
        await write_step(run_id, work)
        raise StoreError("nobody knows")

    store._backend.write_step = lose_the_answer
    async with store.claim("run") as handle:
        await handle.open()
        with suppress(StoreError):
            await handle.commit(change())
    assert (await store.inspect_run("run")).steps == 1


async def test_leaving_a_claim_under_a_lock_writes_nothing_once_the_run_is_saved(
    virtual_time, store
):
    writes = Tap(store._backend, "write")
    async with store.claim("run") as handle:
        await handle.commit(change())
    async with store.claim("run"):
        pass
    assert writes.times == []


@pytest.mark.parametrize("status", get_args(Status))
@pytest.mark.parametrize("is_for_workers", [False, True])
async def test_a_run_that_is_claimed_and_left_stays_as_it_was(store, status, is_for_workers):
    await commit(store, change(status))
    set_columns(store, workflow="flow" if is_for_workers else None)
    async with store.claim("run") as handle:
        stored, _ = await handle.open()
        writes = Tap(store._backend, "write")
    assert stored.status == (await store.inspect_run("run")).status == status
    assert len(writes.times) == is_for_workers


async def test_a_refused_run_that_is_claimed_and_left_is_due_at_its_next_try(virtual_time, store):
    await commit(store, change("waiting"))
    set_columns(store, workflow="flow", next_try=WALL_START + 5)
    async with store.claim("run"):
        pass
    assert (time_in(store, "due"), time_in(store, "next_try")) == (5, None)


@pytest.mark.parametrize("status", ["cancelled", "failed", "pending", "running", "suspended"])
async def test_only_a_run_that_waits_is_due_by_its_save(store, status):
    await commit(store, change(status, due=WALL_START + 5))
    assert column(store, "due") is None


async def test_a_first_save_that_cancels_the_run_is_kept_although_its_call_failed(store):
    async with store.claim("run") as handle:
        await handle.open()
        set_columns(store, status="cancelled")
    assert column(store, "status") == "cancelled"
