"""When a worker asks its store for what, and the stages of its stop, on virtual time."""

import logging
from functools import partial

import pytest
import trio

from amrita_trio import RETRY, WAIT
from amrita_trio.durable import RunOwned, StoreError, run_worker
from amrita_trio.durable._sql import following, queues, workers
from amrita_trio.durable._sql.handle import SQLRunHandle
from amrita_trio.durable._sql.lease_manager import LeaseManager
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.common import settle
from tests.support.durable import Notes, note
from tests.support.virtual_store import (  # noqa: F401
    Tap,
    column,
    set_columns,
    time_in,
    virtual_store_fixture,
)
from tests.support.workers import Gate, flow, outcome, working


def times_of(monkeypatch, owner, name):
    """Gives a list of the times at which a function is called."""
    times = []
    function = getattr(owner, name)

    def spy(*arguments):
        assert len(times) < 1000, "the calls never end"
        times.append(trio.current_time())
        return function(*arguments)

    monkeypatch.setattr(owner, name, spy)
    return times


def slow_opening(monkeypatch, seconds, error=None):
    """Loading a run takes so long, and then raises ``error``. Gives the times when it began."""
    times = []
    open_run = SQLRunHandle.open

    async def open_slowly(handle):
        times.append(trio.current_time())
        await trio.sleep(seconds)
        if error is not None:
            raise error
        return await open_run(handle)

    monkeypatch.setattr(SQLRunHandle, "open", open_slowly)
    return times


async def start(store, workflow, run_ids, **columns):
    for run_id in run_ids:
        await store.start(workflow, run_id, Notes())
        if columns:
            set_columns(store, run_id, **columns)


async def test_a_worker_signs_on_once_and_reports_three_times_in_each_lease(
    virtual_time, store, monkeypatch
):
    reports = times_of(monkeypatch, workers, "report")
    sign_ons = times_of(monkeypatch, workers, "sign_on")
    looks = times_of(monkeypatch, queues, "soonest")
    orders = flow(note("a"))
    async with working(store, orders, lease=7.5):
        await trio.sleep(3.5)
        assert looks == [0, 2.5]
        await start(store, orders, ["run"])
        await trio.sleep(5)
    assert reports == [0, 2.5, 5, 7.5]
    assert sign_ons == [0]
    assert list(store._memory.db.execute("SELECT * FROM workers")) == []


async def test_a_change_of_load_is_reported_once_it_has_lasted_a_second(
    virtual_time, store, monkeypatch
):
    reports = times_of(monkeypatch, workers, "report")
    gate = Gate()
    orders = flow(gate.step)
    loads = []
    async with working(store, orders, concurrency=3):
        for run_id in "abc":
            await start(store, orders, run_id)
            await trio.sleep(0.25)
        for _ in range(2):
            await trio.sleep(2)
            loads += [worker.load for worker in await store.workers()]
            gate.open.set()
    assert loads == [3, 0]
    assert reports == [0, 1, 3.75]


async def test_a_worker_sleeps_until_the_next_run_is_due(virtual_time, store, monkeypatch):
    claims = times_of(monkeypatch, queues, "claim")
    orders = flow(note("a"))
    await start(store, orders, ["run"], due=WALL_START + 0.75)
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a"])
    assert claims == [0.75]


async def test_a_worker_with_no_room_does_not_look_for_work(virtual_time, store, monkeypatch):
    looks = times_of(monkeypatch, queues, "soonest")
    gate = Gate()
    orders = flow(gate.step)
    await start(store, orders, "a")
    async with working(store, orders, concurrency=3, grace=0):
        await settle()
        await start(store, orders, "bcdef")
        await trio.sleep(1)
        assert gate.inside == 3
        looks.clear()
        await trio.sleep(15)
        assert looks == []


async def test_a_worker_starts_while_its_store_is_away_and_asks_once_a_second(
    virtual_time, store, caplog
):
    changes = Tap(store._backend, "change")
    changes.error = StoreError("away")
    async with working(store, flow(note("a"))):
        assert trio.current_time() == 0
        await trio.sleep(2.5)
    assert changes.times == [0, 1, 2, 2.5]
    assert caplog.text.count("cannot look for work: away") == 3
    assert caplog.text.count("cannot tell its store that it has stopped: away") == 1


async def test_a_worker_has_started_only_once_it_has_signed_on(virtual_time, store):
    Tap(store._backend, "change").delay = 1
    async with working(store, flow(note("a"))):
        assert trio.current_time() == 1


async def test_a_worker_pauses_briefly_if_others_have_the_due_runs_locked(
    virtual_time, store, monkeypatch
):
    monkeypatch.setattr(queues, "claim", lambda *arguments: [])
    claims = times_of(monkeypatch, queues, "claim")
    orders = flow(note("a"))
    await start(store, orders, ["run"])
    async with working(store, orders):
        await trio.sleep(0.025)
    assert claims == pytest.approx([0, 0.01, 0.02])


@pytest.mark.parametrize(("is_held_up", "sizes"), [(False, [7]), (True, [5, 2])])
async def test_a_worker_that_is_held_up_claims_few_runs_at_a_time(
    virtual_time, store, monkeypatch, log, is_held_up, sizes
):
    claim = LeaseManager.claim

    async def spy(manager, wanted, limit):
        handles = await claim(manager, wanted, limit)
        log.append(len(handles))
        return handles

    monkeypatch.setattr(LeaseManager, "claim", spy)
    constant = property(lambda self: is_held_up, lambda self, value: None)
    monkeypatch.setattr(LeaseManager, "is_held_up", constant, raising=False)
    orders = flow(note("a"))
    await start(store, orders, "abcdefg")
    async with working(store, orders):
        await settle()
    assert log == sizes


@pytest.mark.parametrize(("on_change", "expected"), [("follow", [0, 1, 2]), ("refuse", [])])
async def test_runs_to_follow_are_looked_for_once_a_second(
    virtual_time, store, monkeypatch, on_change, expected
):
    looks = times_of(monkeypatch, following, "find_signalled")
    writes = times_of(monkeypatch, following, "make_due")
    store._backend.notifier.poll_seconds = 0.25
    async with working(store, flow(WAIT("x"), on_change=on_change)):
        await trio.sleep(2.625)
    assert looks == expected
    assert writes == []


@pytest.mark.parametrize(("took", "pause"), [(1 / 32, 20 / 32), (1, 5)])
async def test_a_failed_attempt_to_load_a_refused_run_puts_off_the_next(
    virtual_time, store, monkeypatch, took, pause
):
    trials = slow_opening(monkeypatch, took, KeyError("old code"))
    orders = flow(note("a"))
    await start(store, orders, "abc", due=None, next_try=WALL_START, refusals=9)
    async with working(store, orders):
        await trio.sleep(20)
    assert trials == [0, took + pause, 2 * (took + pause)]


async def test_refused_runs_are_loaded_one_at_a_time_but_run_together(
    virtual_time, store, monkeypatch
):
    trials = slow_opening(monkeypatch, 1)
    gate = Gate()
    orders = flow(gate.step)
    await start(store, orders, "abc", due=None, next_try=WALL_START, refusals=1)
    async with working(store, orders):
        await trio.sleep(4)
        assert gate.inside == 3
        gate.open.set()
    assert trials == [0, 1, 2]


async def test_only_the_first_failure_to_load_a_run_is_a_warning(
    virtual_time, store, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG, "amrita_trio")
    trials = slow_opening(monkeypatch, 1 / 8, ValueError("two\nlines"))
    orders = flow(note("a"))
    await start(store, orders, ["run"])
    async with working(store, orders):
        await trio.sleep(1)
    assert trials == [0, 1 / 8 + 0.5]
    words = r"run 'run' is left to other workers: 'ValueError: two\nlines'"
    levels = [record.levelname for record in caplog.records if record.getMessage() == words]
    assert levels == ["WARNING", "DEBUG"]


async def test_a_lease_that_is_lost_during_loading_is_no_refusal(
    virtual_time, store, monkeypatch, caplog
):
    slow_opening(monkeypatch, 0, RunOwned("taken"))
    orders = flow(note("a"))
    await start(store, orders, ["run"])
    async with working(store, orders):
        await settle()
    assert [column(store, name) for name in ("refusals", "stalls", "crashes")] == [0, 1, 1]
    assert caplog.messages == ["run 'run' is left at its last save: taken"]


@pytest.mark.parametrize(("crashes", "at_once"), [(1, 3), (2, 1), (3, 1)])
async def test_runs_that_have_outlived_two_workers_take_their_next_step_alone(
    virtual_time, store, crashes, at_once
):
    first = Gate()
    second = Gate()
    orders = flow(first.step >> second.step)
    await start(store, orders, "abc", crashes=crashes)
    store._backend.notifier.poll_seconds = 1
    async with working(store, orders):
        await trio.sleep(5)
        assert first.inside == at_once
        first.open.set()
        await trio.sleep(5)
        assert second.inside == 3
        second.open.set()


@pytest.mark.parametrize(("stalls", "status"), [(4, "finished"), (5, "failed"), (6, "failed")])
async def test_by_default_a_run_is_set_aside_after_five_stalls(virtual_time, store, stalls, status):
    orders = flow(note("a"))
    await start(store, orders, ["run"], stalls=stalls)
    async with working(store, orders):
        assert (await store.result(orders, "run")).status == status


async def test_a_run_that_is_over_is_not_run_again_even_if_it_is_due(virtual_time, store, log):
    orders = flow(log.node("a"))
    await start(store, orders, ["run"], status="finished")
    async with working(store, orders):
        await settle()
    assert log == []
    assert (column(store, "status"), column(store, "due")) == ("finished", None)


async def test_a_run_that_is_being_loaded_as_the_worker_stops_takes_no_step(
    virtual_time, store, monkeypatch, caplog, log
):
    slow_opening(monkeypatch, 2)
    orders = flow(log.node("a"))
    await start(store, orders, ["run"])
    async with working(store, orders, grace=1):
        await settle()
    assert log == []
    assert (column(store, "status"), time_in(store, "due")) == ("pending", 2)
    assert caplog.text.count("for run 'run', waiting for the store") == 2


async def test_a_run_that_is_being_leased_as_the_worker_stops_takes_no_step(
    virtual_time, store, monkeypatch, log
):
    claim = LeaseManager.claim

    async def claim_slowly(manager, wanted, limit):
        with trio.CancelScope(shield=True):
            await trio.sleep(1)
            return await claim(manager, wanted, limit)

    monkeypatch.setattr(LeaseManager, "claim", claim_slowly)
    orders = flow(log.node("a"))
    await start(store, orders, ["run"])
    async with working(store, orders):
        await settle()
    assert log == []
    assert (column(store, "status"), column(store, "owner")) == ("pending", None)


@pytest.mark.parametrize(
    ("seconds", "stopped_at", "warnings"), [(0.125, 0.125, 0), (1, 1, 1), (100, 20, 3)]
)
async def test_a_stop_takes_as_long_as_the_step_in_flight_up_to_the_grace(
    virtual_time, store, caplog, log, seconds, stopped_at, warnings
):
    orders = flow(log.node("slow", sleep=seconds) >> log.node("next"))
    await start(store, orders, ["run"])
    async with working(store, orders):
        await settle()
    assert trio.current_time() == stopped_at
    assert len(caplog.messages) == warnings
    assert "next" not in log
    assert (column(store, "status"), column(store, "stalls")) == ("pending", 0)


async def test_a_store_gets_a_second_and_a_half_past_the_grace(
    virtual_time, store, monkeypatch, caplog
):
    slow_opening(monkeypatch, 10)
    orders = flow(note("a"))
    await start(store, orders, ["run"])
    async with trio.open_nursery() as nursery:
        await nursery.start(partial(run_worker, store, [orders], grace=1))
        await settle()
        nursery.cancel_scope.cancel()
        with trio.CancelScope(shield=True):
            await trio.sleep(2.375)
            assert "no longer for its store" not in caplog.text
            await trio.sleep(0.25)
            assert "no longer for its store" in caplog.text


@pytest.mark.parametrize(("count", "ending"), [(9, "'gate'"), (10, "'gate'"), (13, "; 3 more")])
async def test_a_stopping_worker_counts_the_runs_that_it_does_not_name(
    virtual_time, store, caplog, count, ending
):
    orders = flow(Gate().step)
    await start(store, orders, map(str, range(count)))
    async with working(store, orders, grace=0):
        await settle()
    [message] = [message for message in caplog.messages if "no longer, as its grace" in message]
    assert message.count("in node") == min(count, 10)
    assert message.endswith(ending)


async def test_a_worker_may_be_given_the_same_workflow_twice(virtual_time, store):
    orders = flow(note("a"))
    await start(store, orders, ["run"])
    async with working(store, orders, orders):
        assert await outcome(store, orders) == ("finished", ["a"])


@pytest.mark.parametrize(("delay", "claims"), [(0.875, [0]), (1, [0, 1]), (1.5, [0, 1.5])])
async def test_a_back_off_of_a_second_or_more_frees_the_runs_place(
    virtual_time, store, monkeypatch, delay, claims
):
    times = times_of(monkeypatch, queues, "claim")
    orders = flow(RETRY(note("a", OSError()), delay=lambda error, attempt: delay))
    await start(store, orders, ["run"])
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a"])
    assert times == claims


async def test_an_error_of_the_worker_itself_lets_the_steps_in_flight_finish(
    virtual_time, store, log
):
    orders = flow(log.node("slow", sleep=5) >> log.node("next"))
    await start(store, orders, ["run"])
    with pytest.raises(ExceptionGroup) as caught:
        async with working(store, orders):
            await trio.sleep(1)
            Tap(store._backend, "read").error = KeyError("a bug")
            await start(store, orders, ["other"])
            await trio.sleep_forever()
    assert caught.group_contains(KeyError, match="a bug")
    assert log == ["slow", "slow done"]
    assert (column(store, "status"), column(store, "steps")) == ("pending", 1)


async def test_a_worker_that_is_stopped_before_it_has_signed_on_ends(virtual_time, store):
    changes = Tap(store._backend, "change")
    changes.delay = 1
    with trio.move_on_after(0.5) as scope:
        await run_worker(store, [flow(note("a"))])
    assert scope.cancelled_caught
    assert changes.times == [0, 0.5]
