"""The counts of a store's runs, the age of its queue, and its live workers."""

import socket

import pytest

from amrita_trio import NOP, WAIT
from amrita_trio.durable import Stats, StoreError, WorkflowStats, open_store
from amrita_trio.durable._sql import following, stats
from amrita_trio.durable._sql.claim_endings import ClaimEnd, ClaimEnding
from amrita_trio.durable._sql.queues import Wanted, WorkflowOffer
from amrita_trio.durable._sql.run_filter import STATUSES, RunFilter
from amrita_trio.durable._sql.store import lease_manager_of
from tests.support.durable import Notes
from tests.support.store import (  # noqa: F401 - fixtures
    change,
    commit,
    query,
    sql,
    sqlite_only,
    store_fixture,
    wall_fixture,
)
from tests.support.workers import die_with, flow, working

FLOW = flow(NOP)


@pytest.fixture
def clock(wall, monkeypatch):
    """As ``wall``, but SQLite does not take a jump of it for the machine's clock being set."""
    monkeypatch.setattr("amrita_trio.durable._sqlite.clock._TOLERANCE_SECONDS", 1e12)
    return wall


def counts(**given):
    return {**dict.fromkeys(STATUSES, 0), **given}


async def queue(store):
    found = await store.stats()
    return found.due, found.oldest_due_age


async def test_an_empty_store(store):
    async with store.claim("no run yet") as handle:
        await handle.open()
        found = await store.stats()
    assert found == Stats(counts=counts(), due=0, oldest_due_age=None, workflows=())
    assert await store.workers() == []


async def test_counts_and_ages_by_workflow(clock, store):
    for run_id, name in zip("abcdef", ["flow"] * 3 + ["another"] * 2 + ["idle"], strict=True):
        await store.start(flow(NOP, name), run_id, Notes())
        clock.now += 10
    await store.cancel("a")
    await commit(store, change("waiting"), "g")
    query(
        store,
        "UPDATE runs SET status = 'waiting', due = 999 WHERE run_id = 'f'",
        "UPDATE runs SET due = 1 WHERE run_id = 'g'",
    )

    def of(workflow, due, age, **given):
        return WorkflowStats(workflow=workflow, counts=counts(**given), due=due, oldest_due_age=age)

    assert await store.stats() == Stats(
        counts=counts(pending=4, waiting=2, cancelled=1),
        due=4,
        oldest_due_age=50,
        workflows=(
            of(None, 0, None, waiting=1),
            of("another", 2, 30, pending=2),
            of("flow", 2, 50, pending=2, cancelled=1),
            of("idle", 0, None, waiting=1),
        ),
    )


async def test_a_leased_run_is_due_only_from_the_end_of_its_lease(clock, store):
    await store.start(FLOW, "run", Notes())
    await die_with(store, seconds=30)
    clock.now += 29
    assert await queue(store) == (0, None)
    clock.now += 5
    assert await queue(store) == (1, 4)


async def test_a_run_that_cannot_be_loaded_grows_older_through_its_back_offs(clock, store):
    await store.start(FLOW, "run", Notes())
    manager = lease_manager_of(store, 30)
    for age in (0, 100, 200):
        [handle] = await manager.claim(Wanted([WorkflowOffer("flow", None)], (), True), 1)
        await manager.release(handle, ClaimEnd(ClaimEnding.CANNOT_LOAD, "a field is missing"))
        assert await queue(store) == (1, age)
        clock.now += 100
    await store.cancel("run")
    assert await queue(store) == (0, None)


async def test_a_run_that_cannot_be_loaded_and_is_being_cancelled_counts_once(clock, store):
    await store.start(FLOW, "run", Notes())
    query(store, "UPDATE runs SET shape = 'x', due = NULL, next_try = 160, refused_since = 40")
    await store.cancel("run")
    assert await queue(store) == (1, 60)


class PlanRecorder:
    """A transaction on SQLite that runs no query, and keeps the plan of each."""

    def __init__(self, store):
        self._store = store
        self.plans = []

    def now(self):
        return 0

    def rows(self, statement, *parameters):
        rows = sql(self._store.path, f"EXPLAIN QUERY PLAN {statement}", *parameters)
        self.plans.append("; ".join(row[-1] for row in rows))
        return []


@sqlite_only
async def test_stats_reads_no_row_and_sorts_nothing(store):
    tx = PlanRecorder(store)
    stats.read(tx)
    assert len(tx.plans) == 3
    assert all("COVERING INDEX" in plan and "B-TREE" not in plan for plan in tx.plans)


@sqlite_only
async def test_the_index_for_stats_does_not_lead_a_worker_past_parked_runs(store):
    tx = PlanRecorder(store)
    following.find_signalled(tx, {"flow": "shape"})
    assert ["runs_with_signals" in plan for plan in tx.plans] == [True, True]


@sqlite_only
@pytest.mark.parametrize(
    ("wanted", "index"),
    [
        (RunFilter("failed", "flow", None, None), "runs_by_status_and_workflow"),
        (RunFilter(None, "flow", None, "away"), "runs_with_failures"),
        (RunFilter("finished", None, "charge", None), "runs_with_failures"),
    ],
)
async def test_a_search_for_failures_passes_over_no_finished_run(store, wanted, index):
    tx = PlanRecorder(store)
    wanted.candidates(tx, "SELECT * FROM runs", None, 100)
    [plan] = tx.plans
    assert index in plan and "B-TREE" not in plan


async def test_workers_are_listed_with_their_code_while_they_live(store):
    following_flow = flow(WAIT("go"), "new", on_change="follow")
    async with working(store, FLOW, following_flow, concurrency=7, lease=90):
        await store.start(FLOW, "run", Notes())
        await store.result(FLOW, "run")
        [worker] = await store.workers()
        assert (worker.host, worker.concurrency) == (socket.gethostname(), 7)
        assert worker.alive_until - worker.started >= 89
        [(shape,)] = query(store, "SELECT shape FROM runs")
        old, new = worker.code
        assert (old.workflow, old.shape, old.follows) == ("flow", shape, False)
        assert (new.workflow, new.follows) == ("new", True)
        assert new.shape not in ("", None, shape)
    assert await store.workers() == []


async def test_a_worker_that_has_stopped_reporting_is_not_listed(clock, store):
    query(store, "INSERT INTO workers VALUES ('fe80::1:7:abc', 1, 130, 1, 0, '[]')")
    assert [worker.host for worker in await store.workers()] == ["fe80::1"]
    clock.now = 130
    assert await store.workers() == []


async def test_a_store_can_be_opened_without_being_created(store_url):
    for _ in range(2):
        with pytest.raises(StoreError, match="there is no store"):
            async with open_store(store_url, create=False):
                pass
    async with open_store(store_url):
        pass
    async with open_store(store_url, create=False) as store:
        assert await store.workers() == []
