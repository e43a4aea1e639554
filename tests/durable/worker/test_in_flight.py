"""The steps that a run's record names as in flight, and the history of those that were killed."""

from functools import partial

import pytest
import trio

from amrita_trio import BATCH_RUN, FUN_BLOCK, MAP, RETRY, WAIT, Node
from amrita_trio.durable import StepInFlight, StoreError, run_durable
from amrita_trio.durable._handle import Progress
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes
from tests.support.output import failing, says
from tests.support.store import change
from tests.support.virtual_store import Tap, virtual_store_fixture  # noqa: F401
from tests.support.workers import flow, until_it_is, working


def takes(seconds, tag):
    return says(then=partial(trio.sleep, seconds), tag=tag)


async def in_flight(store):
    steps = (await store.inspect_run("run")).in_flight
    return [(step.node, step.child, round(step.since - WALL_START, 3)) for step in steps]


async def killed(store):
    history = await store.history("run")
    return [(record.node, record.error) for record in history if record.kind == "killed"]


async def test_a_chain_names_its_step_with_no_further_write(store, virtual_time):
    workflow = flow(takes(5, "first") >> takes(60, "second") >> WAIT("go"))
    await store.start(workflow, "run", Notes())
    assert await in_flight(store) == []
    writes = Tap(store._backend, "write_step")
    async with working(store, workflow, lease=1000):
        await trio.sleep(30)
        assert await in_flight(store) == [("second", "", 5)]
        assert writes.times == [0, 5]
        [listed] = await store.list_runs()
        assert listed.in_flight == (StepInFlight("second", "", WALL_START + 5),)
        await trio.sleep(36)
        await until_it_is(store, "waiting")
    assert await in_flight(store) == []
    assert await killed(store) == []


async def test_the_steps_of_children_are_named_within_a_second(store, virtual_time):
    workflow = flow(BATCH_RUN(takes(3, "first") >> takes(60, "second"), WAIT("go")))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0):
        await trio.sleep(4.1)
        [parent, child] = await in_flight(store)
    assert parent[1:] == ("", 0)
    assert child == ("second", "BATCH_RUN body 0", 3)


async def test_a_save_names_the_next_step_of_a_child_and_none_during_a_back_off(
    store, virtual_time
):
    flaky = RETRY(says(then=failing(1)), attempts=2, backoff=5)
    graph = FUN_BLOCK(takes(1, "first") >> takes(2, "second"), resumable=True) >> flaky
    async with trio.open_nursery() as nursery:
        nursery.start_soon(partial(run_durable, graph, store, run_id="run", state=Notes()))
        await trio.sleep(1.1)
        assert (await in_flight(store))[1:] == [("second", "FUN_BLOCK", 1)]
        await trio.sleep(3)
        assert await in_flight(store) == []


@pytest.mark.plain_children("a save of a child would meet the outage too")
async def test_an_outage_between_saves_costs_no_step(store, virtual_time):
    workflow = flow(FUN_BLOCK(takes(10, "slow")))
    await store.start(workflow, "run", Notes())
    writes = Tap(store._backend, "write_step")
    async with working(store, workflow):
        await trio.sleep(0.5)
        writes.error = StoreError("the database is away")
        await trio.sleep(3)
        writes.error = None
        await trio.sleep(1)
        assert (await in_flight(store))[1:] == [("slow", "FUN_BLOCK", 0)]
        await store.result(workflow, "run")
    assert round(trio.current_time()) == 10


async def test_only_the_oldest_steps_are_named(store, virtual_time):
    items = Node(wrap_to_async=False)(lambda: list(range(50)))
    workflow = flow(MAP(items, takes(60, "slow"), limit=50))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0):
        await trio.sleep(2)
        assert len(await in_flight(store)) == 20


async def test_a_step_that_outlasts_the_grace_is_recorded_as_killed(store, virtual_time):
    workflow = flow(takes(60, "slow"))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=1):
        await trio.sleep(2)
    assert await in_flight(store) == []
    assert await killed(store) == [
        ("slow", "its worker was stopping, and could not wait for it any longer")
    ]


@pytest.mark.parametrize("force", [False, True])
async def test_only_a_cancellation_by_force_kills_a_step(store, virtual_time, force):
    workflow = flow(takes(60, "slow"))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await trio.sleep(2)
        await store.cancel("run", force=force)
        await until_it_is(store, "cancelled")
    assert await in_flight(store) == []
    assert await killed(store) == [("slow", "the run was cancelled by force")] * force


async def test_run_durable_records_what_its_last_process_left_in_flight(store, virtual_time):
    async with store.claim("run") as handle:
        await handle.commit(change(progress=Progress([StepInFlight("charge", "", 1.0)])))
    async with store.claim("run") as handle:
        await handle.open()
    [record] = await store.history("run")
    assert (record.kind, record.node, record.started) == ("killed", "charge", 1.0)


async def test_a_run_durable_that_is_cancelled_leaves_nothing_in_flight(store, virtual_time):
    with trio.move_on_after(1):
        await run_durable(takes(60, "slow"), store, run_id="run", state=Notes())
    assert await in_flight(store) == []
