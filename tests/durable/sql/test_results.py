"""How often those who wait for results ask the store, and who asks when the poller has left."""

import itertools

import pytest
import trio

from amrita_trio import WAIT
from amrita_trio.durable import StoreError
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.common import settle
from tests.support.durable import Notes
from tests.support.virtual_store import Tap, set_columns, virtual_store_fixture  # noqa: F401
from tests.support.workers import flow

ORDERS = flow(WAIT("x"))


@pytest.fixture
async def wait_for(store, nursery, log):
    """Starts a run, and a task that logs how and when it ends. Gives that task's cancel scope."""

    async def wait(run_id, scope):
        with scope:
            try:
                outcome = (await store.result(ORDERS, run_id)).status
            except StoreError as error:
                outcome = error
            log.append((run_id, outcome, trio.current_time()))

    async def wait_for(run_id):
        await store.start(ORDERS, run_id, Notes())
        scope = trio.CancelScope()
        nursery.start_soon(wait, run_id, scope)
        await settle()
        return scope

    store._backend.notifier.poll_seconds = 1 / 16
    return wait_for


@pytest.fixture
def reads(store):
    return Tap(store._backend, "read")


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(sorted(set(times)))]


async def test_polling_slows_to_twice_a_second_until_another_waiter_comes(
    virtual_time, wait_for, reads
):
    await wait_for("a")
    await trio.sleep(1.5)
    assert gaps(reads.times) == [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1 / 2]
    await wait_for("b")
    reads.times.clear()
    await trio.sleep(0.75)
    assert gaps(reads.times) == [1 / 16, 1 / 8]
    assert len(reads.times) == 3


async def test_polling_is_never_faster_than_the_notifier_asks(virtual_time, store, wait_for, reads):
    store._backend.notifier.poll_seconds = 2
    await wait_for("a")
    await trio.sleep(7)
    assert gaps(reads.times) == [2, 2, 2]


@pytest.mark.parametrize(("took", "pause"), [(1 / 16, 30 / 16), (1, 5)])
async def test_a_slow_store_is_asked_less_often(virtual_time, wait_for, reads, took, pause):
    reads.delay = took
    await wait_for("a")
    await trio.sleep(20)
    assert set(gaps(reads.times[1:])) == {took + pause}


async def test_a_published_end_is_seen_at_once_and_any_other_at_the_next_poll(
    virtual_time, store, wait_for, log
):
    store._backend.notifier.poll_seconds = 10
    for run_id in "abc":
        await wait_for(run_id)
    await trio.sleep(1)
    set_columns(store, "b", status="finished")
    await store.cancel("c")
    await trio.sleep(20)
    assert log == [("c", "cancelled", 1), ("b", "finished", 10)]


async def test_a_poll_that_fails_gives_each_waiter_an_error_of_its_own(
    virtual_time, wait_for, reads, log
):
    await wait_for("a")
    await wait_for("b")
    failure = StoreError("away")
    reads.error = failure
    reads.times.clear()
    await trio.sleep(1)
    first, second = (error for _, error, _ in log)
    assert first is not second
    assert first.args == second.args == ("away",)
    assert first.__cause__ is second.__cause__ is failure
    assert len(reads.times) == 1


@pytest.mark.parametrize("ended", ["a", "b"])
async def test_a_question_that_the_cancelled_poller_was_asking_is_asked_again(
    virtual_time, store, wait_for, reads, log, ended
):
    store._backend.notifier.poll_seconds = 100
    poller = await wait_for("poller")
    await wait_for("a")
    leaver = await wait_for("leaver")
    await wait_for("b")
    reads.delay = 1
    await store.cancel(ended)
    await trio.sleep(0.5)
    reads.delay = 0
    leaver.cancel()
    poller.cancel()
    await trio.sleep(1)
    assert log == [(ended, "cancelled", 0.5)]


async def test_runs_that_end_together_are_read_one_at_a_time(
    virtual_time, store, wait_for, reads, log
):
    store._backend.notifier.poll_seconds = 10
    for run_id in "abc":
        await wait_for(run_id)
        set_columns(store, run_id, status="finished")
    reads.delay = 1
    await trio.sleep(20)
    assert [when for _, _, when in log] == [12, 13, 14]
