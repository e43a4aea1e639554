"""Durable runs while the machine's clock is set, and sleeps until a date."""

import time
from datetime import UTC, datetime, timedelta, timezone
from types import SimpleNamespace

import pytest
import trio

from amrita_trio import FUN_BLOCK, RETRY, SLEEP, TIMEOUT, WAIT, Node
from tests.support.durable import Notes, go, note
from tests.support.store import postgres_only, sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import Gate, die_with, flow, outcome, until, until_it_is, working

HOUR = 3600
STEPS = [-HOUR, HOUR]


@pytest.fixture
def clock(monkeypatch):
    """Set ``clock.ahead`` to step this machine's clock. ``clock.real`` is the database server's."""
    clock = SimpleNamespace(ahead=0, real=time.time)
    monkeypatch.setattr(time, "time", lambda: clock.real() + clock.ahead)
    return clock


@postgres_only
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "waiting",
    [
        lambda: SLEEP(600),
        lambda: WAIT("x", 600),
        lambda: TIMEOUT(600, WAIT("x")),
        lambda: RETRY(note("b", OSError()), delay=lambda error, attempt: 600),
    ],
    ids=["SLEEP", "WAIT", "TIMEOUT", "RETRY"],
)
async def test_on_postgres_only_the_databases_clock_counts(store, clock, step, waiting):
    async def set_the_clock():
        clock.ahead = step

    orders = flow(Node(set_the_clock) >> waiting())
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        run = await until_it_is(store, "waiting")
    assert run.due == pytest.approx(clock.real() + 600, abs=100)
    assert (await store.history("run"))[0].ended == pytest.approx(clock.real(), abs=100)


@sqlite_only
@pytest.mark.parametrize("step", STEPS)
async def test_on_sqlite_a_step_of_the_clock_doubles_nothing(store, clock, step):
    gate = Gate()
    orders = flow(gate.step)
    await store.start(orders, "run", Notes())
    async with working(store, orders), working(store, orders):
        await until(lambda: gate.inside)
        clock.ahead = step
        await store.start(orders, "later", Notes())
        await until(lambda: gate.inside >= 2)
        await trio.sleep(0.1)
        gate.open.set()
        for run_id in "run", "later":
            assert await outcome(store, orders, run_id) == ("finished", ["gate"])
    assert gate.visits == 2


@sqlite_only
@pytest.mark.parametrize("step", STEPS)
async def test_on_sqlite_a_step_of_the_clock_holds_up_no_run(store, clock, step):
    orders = flow(note("a"))
    await store.start(orders, "orphan", Notes())
    await die_with(store, seconds=0.2)
    await store.start(orders, "queued", Notes())
    clock.ahead = step
    async with working(store, orders):
        for run_id in "queued", "orphan":
            assert await outcome(store, orders, run_id) == ("finished", ["a"])


@pytest.mark.parametrize("skew", [0, HOUR])
@pytest.mark.parametrize("wrap", [lambda node: node, FUN_BLOCK], ids=["alone", "in a child"])
async def test_a_sleep_until_a_date_is_due_at_exactly_that_date(store, clock, skew, wrap):
    clock.ahead = skew
    tomorrow = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
    graph = note("a") >> wrap(SLEEP(tomorrow.astimezone(timezone(timedelta(hours=5)))))
    for _ in range(2):
        result = await go(graph, store)
        assert (result.due, result.waits[0].deadline) == (tomorrow.timestamp(),) * 2
        assert (await store.inspect_run("run")).due == tomorrow.timestamp()
