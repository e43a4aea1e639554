"""Reading stored output from a real store, on both databases."""

import sys
import threading
import types
from dataclasses import dataclass
from decimal import Decimal

import pytest
import trio

from amrita_trio import BATCH_RUN, Node, WorkflowInterpreter
from amrita_trio.durable import OutputEvent, OutputLost, RunOwned, StoreError, UnknownRun
from amrita_trio.durable._handle import NewEvent, OutputChange, Progress
from amrita_trio.durable._sql import output, output_readers, results
from amrita_trio.exceptions import IllegalState
from tests.support.common import ROOT
from tests.support.durable import Notes
from tests.support.output import greeting, read, says, values
from tests.support.processes import python
from tests.support.store import ODD_TEXTS, change, query, sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import die_with, flow, until, working


async def run_to_its_end(store, graph, run_id="run", output=True):
    workflow = flow(graph, output=output)
    await store.start(workflow, run_id, Notes())
    async with working(store, workflow):
        await store.result(workflow, run_id)


def items(*payloads, step="say#1", open_steps=None, kept=100):
    events = [NewEvent("item", step, payload) for payload in payloads]
    return Progress(output=OutputChange(events, open_steps or {}, kept))


async def test_equal_items_of_one_moment_all_arrive_with_offsets_of_their_own(store):
    await run_to_its_end(store, says("ha", "ha", None))
    assert await read(store) == [
        OutputEvent(1, "item", "say#1", "ha"),
        OutputEvent(2, "item", "say#1", "ha"),
        OutputEvent(3, "item", "say#1", None),
    ]


@pytest.mark.parametrize("committed", [False, True])
async def test_a_reader_that_reconnects_after_each_event_loses_none(store, monkeypatch, committed):
    monkeypatch.setattr(output_readers, "_READ_AT_ONCE", 2)
    workflow = flow(BATCH_RUN(says("a1", "a2") >> says("a3"), says("b1", "b2")), output=True)
    await store.start(workflow, "run", Notes())
    seen = []
    async with working(store, workflow):
        while True:
            after = seen[-1].offset if seen else 0
            async with store.output("run", after=after, committed=committed) as events:
                event = await anext(events, None)
            if event is None:  # The ending is delivered to a reader that has had every item.
                break
            seen.append(event)
    assert sorted(event.value for event in seen) == ["a1", "a2", "a3", "b1", "b2"]
    assert seen == await read(store)


async def test_a_killed_workers_items_are_retracted(store, store_url):
    workflow = greeting()
    await store.start(workflow, "run", Notes())
    async with store.output("run") as events:
        with python("-m", "tests.support.output", store_url, cwd=ROOT):
            assert [(await anext(events)).value for _ in range(3)] == ["Hi", "Hel", "lo"]
            [step] = (await store.inspect_run("run")).in_flight
            assert step.node == "answer"
        async with working(store, workflow):
            rest = [(event.kind, event.step, event.value) async for event in events]
    assert rest == [
        ("retracted", "answer#2", None),
        ("item", "answer#5", "Hel"),
        ("item", "answer#5", "lo"),
    ]
    assert await values(store, committed=True) == ["Hi", "Hel", "lo"]
    history = await store.history("run")
    assert [(record.kind, record.node) for record in history] == [
        ("step", "greet"),
        ("killed", "answer"),
        ("step", "answer"),
    ]
    assert history[1].started == step.since
    assert "its worker died" in history[1].error


async def test_a_worker_that_has_lost_its_lease_appends_nothing(store):
    await store.start(greeting(), "run", Notes())
    [frozen] = await die_with(store)
    await frozen.report(items('"early"', open_steps={"say#1": 1}))
    await die_with(store, seconds=30)
    with pytest.raises(RunOwned):
        await frozen.report(items('"late"'))
    with pytest.raises(RunOwned):
        await frozen.commit(change(progress=items('"late"')))
    assert await values(store, follow=False) == ["early", "<say#1>"]


async def test_items_from_threads_arrive(store):
    @Node()
    def compute(pc: WorkflowInterpreter):
        pc.object_io.yield_response_sync("from the node's thread")
        thread = threading.Thread(target=pc.object_io.yield_response_sync, args=["from another"])
        thread.start()
        thread.join()

    await run_to_its_end(store, compute)
    assert [(event.step, event.value) for event in await read(store)] == [
        ("compute#1", "from the node's thread"),
        ("#2", "from another"),
    ]


async def test_users_text_stays_text(store):
    await run_to_its_end(store, says(*ODD_TEXTS, tag="'\0\udc80?"))
    events = await read(store)
    assert [event.value for event in events] == ODD_TEXTS
    assert {event.step for event in events} == {"'\0\udc80?#1"}


@sqlite_only
async def test_a_reader_gets_its_own_classes_or_else_plain_data(store, monkeypatch):
    module = types.ModuleType("shop")
    monkeypatch.setitem(sys.modules, "shop", module)
    fields = {"__annotations__": {"price": Decimal}, "__module__": "shop"}
    module.Offer = dataclass(type("Offer", (), fields))
    await run_to_its_end(store, says(module.Offer(Decimal("9.90"))))
    assert await values(store) == [module.Offer(Decimal("9.90"))]
    query(store, "UPDATE output SET value = CAST(replace(value, 'shop:', 'gone:') AS BLOB)")
    query(store, "UPDATE output SET value = CAST(replace(value, 'Offer', 'Gone') AS BLOB)")
    assert await values(store) == [{"price": "9.90"}]


# The bounds


async def test_a_reader_that_has_fallen_behind_is_told_where_to_go_on(store):
    await run_to_its_end(store, says(*range(1, 11)), output=3)
    assert query(store, "SELECT count(*) FROM output") == [(3,)]
    with pytest.raises(OutputLost, match="events 7 to 7 of its output; go on with after=7") as lost:
        await read(store, after=6)
    assert await values(store, after=lost.value.after) == [8, 9, 10]


async def test_a_reader_is_told_in_the_middle_of_its_block(store):
    async with store.claim("run") as handle:
        await handle.commit(change(progress=items("1", kept=2)))
        async with store.output("run") as events:
            await handle.report(items("2", "3", "4", kept=2))
            assert (await anext(events)).value == 1
            with pytest.raises(OutputLost, match="events 2 to 2"):
                await anext(events)


async def test_the_bytes_are_bounded_too(store, monkeypatch):
    monkeypatch.setattr(output, "KEPT_BYTES", 250)
    async with store.claim("run") as handle:
        for _ in range(3):
            await handle.commit(change(progress=items(*["1" * 95] * 2)))
    assert query(store, "SELECT number FROM output ORDER BY number") == [(5,), (6,)]
    assert len(await read(store, after=4, follow=False)) == 2


@pytest.mark.parametrize("way", ["prune", "delete"])
async def test_output_goes_with_its_run(store, way):
    await run_to_its_end(store, says("a"))
    await (store.prune(0) if way == "prune" else store.delete_run("run"))
    assert query(store, "SELECT count(*) FROM output") == [(0,)]


# Waiting


async def test_without_follow_a_reader_ends_at_what_was_stored(store, monkeypatch):
    monkeypatch.setattr(output_readers, "_READ_AT_ONCE", 1)
    async with store.claim("run") as handle:
        await handle.commit(change(progress=items("1", "2")))
        async with store.output("run", follow=False) as events:
            await handle.report(items("3"))
            assert [event.value async for event in events] == [1, 2]


async def test_a_reader_survives_being_cancelled(store):
    async with store.claim("run") as handle:
        await handle.commit(change(progress=items("1")))
        async with store.output("run") as events:
            with trio.CancelScope() as scope:
                scope.cancel()
                await anext(events)
            assert (await anext(events)).value == 1
            with trio.move_on_after(0.01):
                await anext(events)
            await handle.report(items("2"))
            assert (await anext(events)).value == 2


async def test_idle_readers_share_their_polling(store, monkeypatch):
    await store.start(greeting(), "run", Notes())
    asked = []
    with_news = results._with_news
    monkeypatch.setattr(
        results, "_with_news", lambda tx, awaited: asked.append(1) or with_news(tx, awaited)
    )
    watcher = results.watcher_of(store._backend)
    async with trio.open_nursery() as nursery:
        for _ in range(50):
            nursery.start_soon(read, store)
        await until(lambda: len(watcher._waiters) == 50 and not watcher._to_check)
        asked.clear()
        await store.cancel("run")
    assert len(asked) < 10


@sqlite_only
async def test_another_process_is_heard_without_a_sweep(store, monkeypatch):
    async def no_sweep(self):
        self._next_sweep = float("inf")

    monkeypatch.setattr(results.RunWatcher, "_sweep", no_sweep)
    await store.start(greeting(), "run", Notes())

    async def write_from_outside():
        await until(lambda: store._backend.notifier._newest_output is not None)
        query(
            store,
            "UPDATE runs SET last_output = 1",
            "INSERT INTO output SELECT id, 1, 0, 'item', x'61', x'37' FROM runs",
        )

    async with store.output("run") as events, trio.open_nursery() as nursery:
        nursery.start_soon(write_from_outside)
        with trio.fail_after(20):
            assert (await anext(events)).value == 7


# Bad input


async def test_mistakes_are_raised_as_the_block_is_entered(store):
    await run_to_its_end(store, says("a"))
    mistakes = [
        ("other", {}, UnknownRun, "there is no run 'other'"),
        ("run", {"after": 2}, StoreError, "ends at offset 1, so 2 is not one of its offsets"),
        ("run", {"after": -1}, ValueError, "after"),
        ("run", {"after": "1"}, TypeError, "after"),
        ("run", {"committed": "false"}, TypeError, "committed must be True or False"),
    ]
    for run_id, options, kind, words in mistakes:
        with pytest.raises(kind, match=words):
            async with store.output(run_id, **options):
                pytest.fail("the block was entered")


async def test_a_reader_does_not_go_on_in_another_run_of_the_same_id(store):
    await store.start(greeting(), "run", Notes())
    async with store.output("run") as events:
        await store.delete_run("run")
        await run_to_its_end(store, says("another's"))
        with pytest.raises(UnknownRun, match="has been deleted"):
            await anext(events)
    with pytest.raises(IllegalState, match="inside its `with` block"):
        await anext(events)


@sqlite_only
@pytest.mark.parametrize("damage", ["DELETE FROM output", "UPDATE output SET value = x'7b'"])
async def test_damage_is_an_error(store, damage):
    await run_to_its_end(store, says("a"))
    query(store, damage)
    with pytest.raises(StoreError, match="is damaged"):
        await read(store)
