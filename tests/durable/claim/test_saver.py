"""What becomes of a run whose store fails under it, or whose state cannot be saved."""

import time
from contextlib import asynccontextmanager

import pytest
import trio

from amrita_trio import BATCH_RUN, SLEEP, WAIT, Node, Try
from amrita_trio.durable import RunOwned, StoreError
from amrita_trio.durable._sql.handle import SQLRunHandle
from amrita_trio.exceptions import SnapshotError
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.common import Log
from tests.support.durable import Notes, go, note
from tests.support.virtual_store import Tap, column, virtual_store_fixture  # noqa: F401
from tests.support.workers import flow, working


@Node(tag="spoil")
async def spoil(state: Notes):
    state.seen.append(object())


@pytest.mark.parametrize("method", ["wait_for_signals", "look"])
@pytest.mark.parametrize(
    ("error", "done"), [(StoreError("away"), "slow slow done"), (RunOwned("taken"), "slow")]
)
async def test_a_store_that_fails_between_saves_stops_the_step_only_if_the_run_is_lost(
    virtual_time, store, monkeypatch, log, method, error, done
):
    async def fail(handle):
        raise error

    monkeypatch.setattr(SQLRunHandle, method, fail)
    orders = flow(log.node("slow", sleep=0.25) >> log.node("next"))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        await trio.sleep(0.125)
        await store.send("run", "news")
        await trio.sleep(0.25)
    assert log.text == done
    assert column(store, "steps") == 0
    assert str(error) in column(store, "setback")


async def test_a_run_that_cannot_be_saved_while_it_is_cancelled_ends_as_cancelled(
    virtual_time, store
):
    graph = Try(WAIT("x")).FINALLY(spoil)
    await go(graph, store)
    await store.cancel("run")
    with pytest.raises(SnapshotError):
        await go(graph, store)
    run = await store.inspect_run("run")
    assert (run.status, run.failure.node, run.state) == ("cancelled", "spoil", {"seen": []})


async def test_a_run_that_cannot_be_saved_is_marked_as_failed_even_if_its_caller_leaves(
    virtual_time, store
):
    Tap(store._backend, "write").delay = 1
    with pytest.raises(SnapshotError), trio.move_on_after(1.5):
        await go(note("a") >> spoil, store)
    assert column(store, "status") == "failed"


async def test_a_worker_logs_the_failure_of_a_run_that_cannot_be_saved(virtual_time, store, caplog):
    orders = flow(note("a") >> spoil)
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        result = await store.result(orders, "run")
    assert (result.status, result.state.seen) == ("failed", ["a"])
    [message] = caplog.messages
    assert message.startswith("run 'run' has failed at 'spoil'")


async def test_a_caller_goes_on_with_a_signal_that_comes_as_its_run_parks(
    virtual_time, store, monkeypatch
):
    commit = SQLRunHandle.commit

    async def send_first(handle, change):
        if change.status == "waiting":
            await store.send("run", "x")
        return await commit(handle, change)

    monkeypatch.setattr(SQLRunHandle, "commit", send_first)
    assert (await go(WAIT("x") >> note("a"), store)).status == "finished"


async def test_a_sleep_is_over_at_the_very_moment_that_it_is_due(virtual_time, store):
    graph = SLEEP(64) >> note("a")
    assert (await go(graph, store)).due == WALL_START + 64
    await trio.sleep(64)
    assert (await go(graph, store)).status == "finished"


async def test_a_run_that_falls_due_during_its_last_save_goes_on(virtual_time, store):
    Tap(store._backend, "write").delay = 64
    assert (await go(SLEEP(64) >> note("a"), store)).status == "finished"


async def test_children_that_ask_for_a_save_together_share_one_commit(
    virtual_time, store, monkeypatch, log
):
    commit = SQLRunHandle.commit

    async def commit_slowly(handle, change):
        log.append((trio.current_time(), change.steps))
        await trio.sleep(4)
        return await commit(handle, change)

    monkeypatch.setattr(SQLRunHandle, "commit", commit_slowly)
    children = [Log().node("child", sleep=seconds) for seconds in (1, 2, 3, 4)]
    await go(BATCH_RUN(*children, resumable=True), store)
    while_children_run = [steps for when, steps in log if 4 < when < 14]
    assert while_children_run == [1, 4, 5]


async def test_a_signal_that_is_being_fetched_as_the_run_parks_is_not_dropped(
    virtual_time, store, monkeypatch, log
):
    look = SQLRunHandle.look

    async def answer_slowly(handle):
        batch = await look(handle)
        await trio.sleep(4)
        return batch

    monkeypatch.setattr(SQLRunHandle, "look", answer_slowly)
    orders = flow(log.node("slow", sleep=2) >> WAIT("x") >> note("a"))
    await store.start(orders, "run", Notes())
    async with working(store, orders, lease=3000):
        await trio.sleep(1)
        await store.send("run", "x")
        await trio.sleep(20)
    assert column(store, "status") == "finished"


async def test_a_run_in_a_users_store_goes_by_this_machines_clock(monkeypatch):
    @Node()
    async def set_the_clock_back():
        monkeypatch.setattr(time, "time", lambda: 1000.0)

    class Forgetful:
        @asynccontextmanager
        async def claim(self, run_id):
            yield self

        async def load(self):
            return None

        async def save(self, saved):
            pass

    assert (await go(set_the_clock_back >> SLEEP(60), Forgetful())).due == 1060
