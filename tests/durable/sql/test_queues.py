"""Which runs a worker is offered, and what an operator is told of a run that none takes."""

from math import inf

import pytest
import trio

from amrita_trio import WAIT
from amrita_trio.durable._sql import following, queues, workers
from amrita_trio.durable._sql.queues import Wanted, WorkflowOffer
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes
from tests.support.virtual_store import (  # noqa: F401
    column,
    set_columns,
    time_in,
    virtual_store_fixture,
)
from tests.support.workers import flow

ANY_SHAPE = WorkflowOffer("flow", None)
ORDERS = flow(WAIT("x"))


async def add(store, run_id="run", **columns):
    await store.start(ORDERS, run_id, Notes())
    if columns:
        set_columns(store, run_id, **columns)


async def sign_on(store, *offers, name="worker", concurrency=1):
    code = [
        workers.WorkflowCode(each.workflow, each.shape or "", not each.shape) for each in offers
    ]
    report = workers.WorkerReport(name, code, concurrency, load=0, lease=30)
    await store._backend.change(lambda tx: workers.sign_on(tx, report))


async def claimed(store, wanted, limit=10):
    found = await store._backend.change(lambda tx: queues.claim(tx, wanted, limit, "worker", 30))
    return [run.run_id for run in found]


async def blocked(store):
    return (await store.inspect_run("run")).blocked


@pytest.mark.parametrize(
    ("workflow", "shape", "is_taken"),
    [
        ("flow", None, True),
        ("flow", "m", True),
        ("flow", "a", False),
        ("flow", "z", False),
        ("a", "m", False),
        ("z", "m", False),
    ],
)
async def test_a_worker_takes_just_the_runs_that_its_report_says(
    virtual_time, store, workflow, shape, is_taken
):
    await add(store, workflow=workflow, shape=shape)
    offer = WorkflowOffer("flow", "m")
    await sign_on(store, offer)
    reason = await blocked(store)
    assert (reason is None) == is_taken
    if not is_taken:
        assert ("shape has changed" in reason) == (workflow == "flow")
    assert await claimed(store, Wanted([offer], (), True)) == ["run"] * is_taken


@pytest.mark.parametrize(
    ("suspects", "refused", "seconds"), [(True, True, 1), (True, False, 2), (False, False, 3)]
)
async def test_the_time_until_work_counts_only_the_runs_that_are_wanted(
    virtual_time, store, suspects, refused, seconds
):
    wanted = Wanted([ANY_SHAPE], (), suspects, refused)
    assert await store._backend.read(lambda tx: queues.soonest(tx, wanted)) == inf
    await add(store, "refused", due=None, next_try=WALL_START + 1)
    await add(store, "suspect", due=WALL_START + 2, crashes=1)
    await add(store, "plain", due=WALL_START + 3)
    assert await store._backend.read(lambda tx: queues.soonest(tx, wanted)) == seconds


async def test_a_claim_fills_its_limit_with_one_refused_run_at_most(virtual_time, store):
    for run_id in "abc":
        await add(store, run_id, due=WALL_START - 200 + ord(run_id))
        await add(store, run_id.upper(), due=None, next_try=WALL_START - 200 + ord(run_id))
    wanted = Wanted([ANY_SHAPE], (), True)
    assert await claimed(store, wanted) == ["a", "A", "b", "c"]
    assert await claimed(store, wanted) == ["B"]


async def test_a_worker_that_finds_its_own_run_due_renews_it_and_does_not_start_it_again(
    virtual_time, store
):
    await add(store)
    assert await claimed(store, Wanted([ANY_SHAPE], (), True)) == ["run"]
    held = {(column(store, "id"), column(store, "fence"))}
    await trio.sleep(40)
    assert await claimed(store, Wanted([ANY_SHAPE], held, True)) == []
    assert time_in(store, "lease_until") == 70


async def test_a_new_worker_ends_the_back_off_of_the_refused_runs_that_it_has_code_for(
    virtual_time, store
):
    await add(store, "ours", due=None, next_try=WALL_START + 60)
    await add(store, "other", due=None, next_try=WALL_START + 60, workflow="other")
    await sign_on(store, ANY_SHAPE, concurrency=10**30)
    assert [time_in(store, "next_try", run_id) for run_id in ("ours", "other")] == [0, 60]


async def test_a_dead_workers_report_is_forgotten_after_an_hour(virtual_time, store):
    def names():
        return {name for (name,) in store._memory.db.execute("SELECT name FROM workers")}

    await sign_on(store, name="dead")
    await trio.sleep(30 + 3600)
    await sign_on(store, name="second")
    assert names() == {"dead", "second"}
    await trio.sleep(0.5)
    await sign_on(store, name="third")
    assert names() == {"second", "third"}


async def test_a_run_lacks_a_worker_from_the_moment_that_it_is_due(virtual_time, store):
    await add(store, due=WALL_START + 5)
    assert await blocked(store) is None
    for _ in range(2):
        await trio.sleep(5)
        assert await blocked(store) == "no worker is running workflow 'flow'; start one"
    set_columns(store, due=None, next_try=WALL_START + 60)
    assert await blocked(store) == "no worker is running workflow 'flow'; start one"


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({}, "trouble. It will be tried again (2 in a row have got no further)"),
        (
            {"due": None, "next_try": WALL_START},
            "trouble. It goes on once a worker has code that can load it",
        ),
        ({"due": None}, None),
        ({"lease_until": WALL_START + 30}, None),
        ({"status": "finished"}, None),
        ({"workflow": None}, None),
        ({"setback": None, "cancel_requested": WALL_START}, None),
    ],
)
async def test_a_setback_is_shown_only_while_the_run_is_queued(
    virtual_time, store, columns, reason
):
    await add(store, **{"setback": "trouble", "stalls": 2} | columns)
    await sign_on(store, ANY_SHAPE)
    assert await blocked(store) == reason


async def test_only_parked_runs_of_other_shapes_that_have_signals_are_woken_to_follow(
    virtual_time, store
):
    parked = {"status": "waiting", "inbox": 1, "due": None, "shape": "a"}
    differences = {
        "before": {},
        "after": {"shape": "z", "due": WALL_START + 60},
        "same shape": {"shape": "m"},
        "no signal": {"inbox": 0},
        "due": {"due": WALL_START - 60},
    }
    for run_id, columns in differences.items():
        await add(store, run_id, **parked | columns)
    found = await store._backend.read(lambda tx: following.find_signalled(tx, {"flow": "m"}))
    assert found == [column(store, "id", "before"), column(store, "id", "after")]
    set_columns(store, "after", lease_until=WALL_START + 60)
    await store._backend.change(lambda tx: following.make_due(tx, found))
    assert [time_in(store, "due", run_id) for run_id in ("before", "after")] == [0, 60]
