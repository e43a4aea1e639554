"""Stored output under ``run_durable``, and so under ``explore``."""

from functools import partial

import pytest
import trio

from amrita_trio import BATCH_RUN, NOP, WAIT
from amrita_trio.durable import run_durable, stream_durable
from amrita_trio.testing import DurableRun, Signal, explore
from tests.support.durable import Notes
from tests.support.memory_store import MemoryStore
from tests.support.output import says, values, what_stands
from tests.support.store import store_fixture  # noqa: F401
from tests.support.workers import flow


async def test_run_durable_stores_items_while_its_step_runs(store):
    is_read = trio.Event()
    graph = says("a", then=is_read.wait) >> WAIT("go") >> says("b")
    call = partial(run_durable, graph, store, run_id="run", state=Notes(), output=True)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(call)
        while await store.inspect_run("run") is None:
            await trio.sleep(0.002)
        async with store.output("run") as events:
            assert (await anext(events)).value == "a"
        is_read.set()
    await call(send={"go": None})
    assert await values(store, committed=True) == ["a", "b"]


async def test_output_needs_a_bundled_store_and_a_stream_of_its_own(store):
    keywords = {"run_id": "run", "state": Notes(), "output": True}
    with pytest.raises(TypeError, match="a store of your own cannot keep output"):
        await run_durable(NOP, MemoryStore(), **keywords)
    with pytest.raises(ValueError, match="has a stream of its own"):
        async with stream_durable(NOP, store, **keywords) as items:
            await anext(items)
    assert await store.list_runs() == []


def test_each_item_stands_once_after_a_crash_anywhere():
    def speaks(word):
        return says(word, then=partial(trio.sleep, 1))

    graph = speaks("a") >> BATCH_RUN(speaks("b") >> speaks("c"), speaks("d")) >> WAIT("go")
    retractions = []

    def scenario():
        trial = yield DurableRun(flow(graph, output=True), state=Notes())
        assert sorted(event.value for event in what_stands(trial.output)) == ["a", "b", "c", "d"]
        retractions.extend(event for event in trial.output if event.kind == "retracted")

    explore(scenario, ["crash"], signals=[Signal("go")], schedules=3)
    assert retractions
