"""Which items of a run's output stand, and which are retracted. These run on virtual time."""

import threading
from collections import Counter
from contextlib import closing
from functools import partial

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st
from trio.testing import MockClock

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    TIMEOUT,
    WAIT,
    WHILE,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import run_worker
from amrita_trio.durable._sql import ownership
from amrita_trio.durable._sqlite.memory import MemoryStore
from amrita_trio.exceptions import BreakLoop, InterruptKeepContext
from amrita_trio.streaming import SuspendObjectStream
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes
from tests.support.output import failing, read, says, values, what_stands
from tests.support.virtual_store import EveryShape, Tap, time_in, virtual_store_fixture  # noqa: F401
from tests.support.workers import flow, until_it_is, working


def sleeping(seconds):
    return partial(trio.sleep, seconds)


async def run_out(store, graph, **options):
    """Returns what a live reader gets, and what a reader of committed items gets."""
    workflow = flow(graph, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, **options):
        live = await values(store)
    assert what_stands(await read(store)) == await read(store, committed=True)
    return live, await values(store, committed=True)


async def test_a_failed_attempt_is_retracted_before_the_next_begins(store, virtual_time):
    graph = says("Hi") >> RETRY(says("Hel", "lo", then=failing(1)), attempts=2)
    live, committed = await run_out(store, graph)
    assert live == ["Hi", "Hel", "lo", "<say#2>", "Hel", "lo"]
    assert committed == ["Hi", "Hel", "lo"]


async def test_the_step_that_fails_the_run_is_retracted(store, virtual_time):
    live, committed = await run_out(store, says("a") >> says("b", then=failing(1)))
    assert (live, committed) == (["a", "b", "<say#2>"], ["a"])


async def test_a_finished_step_that_a_retry_runs_again_stands_twice(store, virtual_time):
    graph = RETRY(says("try") >> says(then=failing(1)), attempts=2)
    assert await run_out(store, graph) == (["try", "try"], ["try", "try"])


async def test_a_step_that_times_out_is_retracted(store, virtual_time):
    slow = TIMEOUT(0.5, says("slow", then=trio.sleep_forever))
    live, _ = await run_out(store, Try(slow).CATCH(TimeoutError, says("sorry")))
    assert live == ["slow", "<say#1>", "sorry"]


async def test_the_loser_of_a_race_is_retracted(store, virtual_time):
    graph = RACE(says("hare", then=sleeping(1)), says("tortoise", then=sleeping(2)))
    live, committed = await run_out(store, graph)
    assert len(live) == 3
    assert committed == ["hare"]


@pytest.mark.plain_children("it compares the two forms")
@pytest.mark.parametrize(("resumable", "expected"), [(False, ["b"]), (True, ["a", "b"])])
async def test_a_finished_step_in_a_child_stands_only_if_it_is_saved(
    store, virtual_time, resumable, expected
):
    child = FUN_BLOCK(says("a") >> says(then=failing(1)), resumable=resumable)
    _, committed = await run_out(store, Try(child).CATCH(Exception, says("b")))
    assert committed == expected


async def test_an_attempt_inside_a_child_is_retracted_alone(store, virtual_time):
    graph = FUN_BLOCK(says("a") >> RETRY(says("b", then=failing(1)), attempts=2))
    assert await run_out(store, graph) == (["a", "b", "<say#2>", "b"], ["a", "b"])


async def test_an_into_that_cannot_be_saved_is_one_step(store, virtual_time):
    @Node()
    async def connect(pc: WorkflowInterpreter):
        await pc.object_io.yield_response("connecting")
        return threading.Lock()

    @Node()
    async def use(lock):
        raise ConnectionError

    live, committed = await run_out(store, connect.into(use))
    assert (live, committed) == (["connecting", "<connect#1>"], [])


async def test_a_step_whose_state_cannot_be_saved_is_retracted(store, virtual_time):
    @Node()
    async def spoil(pc: WorkflowInterpreter, state: Notes):
        await pc.object_io.yield_response("b")
        await trio.sleep(1)
        state.seen.append(threading.Lock())

    assert await run_out(store, says("a") >> spoil) == (["a", "b", "<spoil#2>"], ["a"])


async def test_items_from_a_nodes_own_tasks_belong_to_its_step(store, virtual_time):
    @Node()
    async def fan_out(pc: WorkflowInterpreter):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pc.object_io.push_object, "from a task")
        pc.object_io.yield_response_sync("from sync code")
        raise ConnectionError

    live, _ = await run_out(store, fan_out)
    assert live == ["from a task", "from sync code", "<fan_out#1>"]


async def test_a_node_that_asks_for_a_suspend_has_finished(store, virtual_time):
    async def suspend():
        raise InterruptKeepContext

    workflow = flow(says("bye", then=suspend) >> NOP, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until_it_is(store, "suspended")
    assert await values(store, committed=True, follow=False) == ["bye"]


async def test_a_node_that_leaves_its_loop_has_finished(store, virtual_time):
    async def leave():
        raise BreakLoop

    always = Node(wrap_to_async=False)(lambda: True)
    graph = WHILE(always).ACTION(FUN_BLOCK(says("thinking") >> says("answer", then=leave)))
    assert await run_out(store, graph) == (["thinking", "answer"], ["thinking", "answer"])


async def test_what_the_source_of_a_map_has_yielded_survives_parking(store, virtual_time):
    @Node()
    async def source(pc: WorkflowInterpreter):
        async def items():
            await pc.object_io.yield_response("while being read")
            yield 1

        await pc.object_io.yield_response("when called")
        return items()

    _, committed = await run_out(store, MAP(source, SLEEP(5)))
    assert committed == ["when called", "while being read"]


async def test_a_forks_early_step_is_committed_with_the_step_that_began_it(store, virtual_time):
    hang = says(then=trio.sleep_forever)

    @Node()
    async def start(pc: WorkflowInterpreter):
        pc.start_soon(pc.fork_interpreter(says("early") >> hang).run)
        await trio.sleep(1)

    workflow = flow(start >> says("next") >> hang, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0):
        await trio.sleep(2)
        assert await values(store, committed=True, follow=False) == ["early", "next"]


async def test_a_finally_after_a_cancellation_is_seen_while_it_runs(store, virtual_time):
    graph = Try(says(then=trio.sleep_forever)).FINALLY(says("cleaning", then=sleeping(5)))
    workflow = flow(graph, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await trio.sleep(1)
        await store.cancel("run")
        await trio.sleep(1)
        assert await values(store, follow=False) == ["cleaning"]


async def test_a_stream_renews_the_lease_that_it_keeps_locked(store, virtual_time, monkeypatch):
    monkeypatch.setattr(ownership, "renew", lambda tx, fences, seconds: {})  # The row is locked.

    @Node()
    async def stream(pc: WorkflowInterpreter):
        while True:
            await pc.object_io.yield_response("token")
            await trio.sleep(0.1)

    workflow = flow(stream, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, lease=3, grace=0):
        await trio.sleep(10)
        assert time_in(store, "lease_until") > 11.5
        assert await store.history("run") == []


async def test_what_outlives_its_step_is_committed_without_a_save(store, virtual_time):
    @Node()
    async def start(pc: WorkflowInterpreter):
        async def later():
            await trio.sleep(1)
            await pc.object_io.yield_response("from a helper")

        pc.start_soon(later)
        fork = pc.fork_interpreter(says(then=sleeping(2)) >> says("from a fork") >> hang)
        pc.start_soon(fork.run)

    hang = says(then=trio.sleep_forever)
    workflow = flow(start >> hang, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0):
        await trio.sleep(3)
        events = await read(store, committed=True, follow=False)
    assert [(event.step, event.value) for event in events] == [
        ("#1", "from a helper"),
        ("say#2", "from a fork"),
    ]


async def test_a_committed_reader_keeps_the_order_and_waits_for_open_steps(store, virtual_time):
    slow = says("slow", then=sleeping(5))
    quick = says(then=sleeping(1)) >> says("quick")
    workflow = flow(BATCH_RUN(slow, quick) >> says(then=sleeping(5)), output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow), store.output("run", committed=True) as events:
        seen = [(event.value, round(trio.current_time())) async for event in events]
    assert seen == [("slow", 5), ("quick", 5)]


async def test_items_are_seen_while_their_step_is_running(store, virtual_time):
    workflow = flow(says("a", then=sleeping(60)), output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0), store.output("run") as events:
        assert (await anext(events)).value == "a"
        assert trio.current_time() < 0.02


async def test_quick_steps_store_their_items_with_their_saves(store, virtual_time):
    counts = []
    for run_id, output in ("without", False), ("with", True):
        workflow = flow(says("a") >> says("b", "c"), output=output)
        await store.start(workflow, run_id, Notes())
        writes = Tap(store._backend, "write_step")
        async with working(store, workflow):
            await store.result(workflow, run_id)
        counts.append(len(writes.times))
    assert counts[0] == counts[1] > 0
    assert await values(store, "with") == ["a", "b", "c"]
    assert await values(store, "without") == []


async def test_output_goes_on_across_a_wait_and_a_retry(store, virtual_time):
    workflow = flow(says("a") >> WAIT("go") >> says("b", then=failing(1)), output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until_it_is(store, "waiting")
        await store.send("run", "go")
        assert await values(store) == ["a", "b", "<say#2>"]
        await store.retry("run")
        [event] = await read(store, after=3)
    assert (event.offset, event.step, event.value) == (4, "say#4", "b")


@pytest.mark.parametrize("force", [False, True])
async def test_a_cancellation_retracts_the_step_in_flight(store, virtual_time, force):
    graph = Try(says("a", then=trio.sleep_forever)).FINALLY(says("cleaned up"))
    workflow = flow(graph, output=True)
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await trio.sleep(1)
        await store.cancel("run", force=force)
        assert await values(store) == ["a", "<say#1>"] + ["cleaned up"] * (not force)


async def test_a_slow_store_holds_back_a_node_that_yields_without_end(store, virtual_time):
    count = [0]

    @Node()
    async def flood(pc: WorkflowInterpreter):
        while True:
            await pc.object_io.yield_response("x" * 100_000)
            count[0] += 1

    workflow = flow(flood, output=True)
    await store.start(workflow, "run", Notes())
    Tap(store._backend, "write_step").delay = 1
    async with working(store, workflow, grace=0):
        await trio.sleep(3.5)
        assert 11 <= count[0] <= 33


@pytest.mark.parametrize(
    ("item", "words"),
    [(threading.Lock(), "an item of stored output"), ("x" * 2**20, "the limit is 1 MB")],
    ids=["lock", "large"],
)
async def test_an_item_that_cannot_be_stored_is_an_error_in_its_node(
    store, virtual_time, item, words
):
    assert await run_out(store, says("a", item)) == (["a", "<say#1>"], [])
    failure = (await store.inspect_run("run")).failure
    assert failure.node == "say"
    assert words in failure.error


async def test_an_item_is_stored_as_it_was_when_it_was_yielded(store, virtual_time):
    item = ["a"]

    async def change():
        item.append("b")

    assert await run_out(store, says(item, then=change)) == ([["a"]], [["a"]])


async def test_a_worker_with_a_stream_of_its_own_refuses_the_workflow(store, virtual_time):
    with pytest.raises(ValueError, match="give it a worker without object_io="):
        await run_worker(store, [flow(NOP, output=True)], object_io=SuspendObjectStream())


# A tree is None for a node. Any other has a kind, says whether it is resumable, and has subtrees.
TREES = st.recursive(
    st.none(),
    lambda trees: st.tuples(
        st.sampled_from(["chain", "block", "batch", "map"]),
        st.booleans(),
        st.lists(trees, min_size=1, max_size=3),
    ),
    max_leaves=6,
)


def build(tree, path, expected, copies=1):
    if tree is None:
        expected.update({path: 2 * copies})
        return says(path, path, then=sleeping(1))
    kind, resumable, subtrees = tree
    if kind == "map":
        copies *= 2
    parts = [build(each, f"{path}{index}", expected, copies) for index, each in enumerate(subtrees)]
    if kind == "batch":
        return BATCH_RUN(*parts, resumable=resumable)
    if kind == "block":
        return FUN_BLOCK(NodeCompose(*parts), resumable=resumable)
    if kind == "map":
        items = Node(wrap_to_async=False)(lambda: [1, 2])
        return MAP(items, NodeCompose(*parts), resumable=resumable)
    return NodeCompose(*parts)


@pytest.mark.plain_children("it draws the form of each instruction")
@given(TREES, st.lists(st.sampled_from([0.001, 0.5, 1.5, 2.5]), max_size=4))
def test_each_item_stands_once_however_often_the_workers_stop(tree, lives):
    expected = Counter()
    workflow = flow(build(tree, "", expected), output=True)

    async def main(store):
        await store.start(workflow, "run", Notes())
        for seconds in lives:
            async with working(store, workflow, grace=0):
                await trio.sleep(seconds)
        async with working(store, workflow):
            live = await read(store)
        committed = await read(store, committed=True)
        assert Counter(event.value for event in committed) == expected
        assert what_stands(live) == committed

    with closing(MemoryStore()) as store:
        store._drawn = EveryShape()
        trio.run(main, store, clock=MockClock(autojump_threshold=0))
