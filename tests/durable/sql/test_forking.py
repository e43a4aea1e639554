"""Forks. What depends on the database is tested on each, and the rest on virtual time."""

import attrs
import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    INTERRUPT,
    MAP,
    SLEEP,
    STEP_KEY,
    WAIT,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import StepRecord, StoreError, UnknownRun
from amrita_trio.durable._sql import forking
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.exceptions import SnapshotError
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes, go, keep, note
from tests.support.store import change, commit, contents, opened, query
from tests.support.virtual_store import virtual_store_fixture  # noqa: F401
from tests.support.workers import Gate, events, flow, outcome, park, until, until_it_is, working


@pytest.fixture
async def real_store(store_url):
    async with opened(store_url) as store:
        yield store


def add(text):
    return lambda state: state.seen.append(text)


@Node()
async def pay(state: Notes, key=Depends(STEP_KEY)):
    state.seen.append(key)


async def finished(store, workflow, run_id="run"):
    await store.start(workflow, run_id, Notes())
    return await outcome(store, workflow, run_id)


async def test_a_running_run_is_forked_after_any_step(real_store):
    store = real_store
    gate = Gate()
    long = "b" * 9000
    workflow = flow(note("a") >> note(long) >> gate.step >> note("c"), checkpoints=10)
    async with working(store, workflow):
        await store.start(workflow, "run", Notes())
        await until(lambda: gate.inside)
        before = await store.inspect_run("run")
        for step in 0, 1, 2, None:
            assert await store.fork(workflow, "run", f"from {step}", step, add("new"))
        assert await store.inspect_run("run") == before
        gate.open.set()
        assert await outcome(store, workflow) == ("finished", ["a", long, "gate", "c"])
        for step, index in (0, 0), (1, 1), (2, 2), (None, 2):
            expected = ["a", long, "gate", "c"]
            expected.insert(index, "new")
            assert await outcome(store, workflow, f"from {step}") == ("finished", expected)

    assert (await events(store))[1] == ("fork", "forked into run 'from 1' after step 1")
    story = "forked from run 'run' after step 1, and edited seen"
    assert await events(store, "from 1") == [("fork", story)]
    assert [record.step for record in await store.history("from 1")] == [None, 2, 3, 4]
    assert [record.step for record in await store.history("run")] == [1, 2, *[None] * 4, 3, 4]


async def test_a_fork_that_is_refused_says_why_and_changes_nothing(real_store):
    store = real_store
    workflow = flow(note("a") >> note("b") >> note("c") >> note("d"), checkpoints=2)
    async with working(store, workflow):
        await finished(store, workflow)
    await go(note("a"), store, "direct")
    assert await store.fork(workflow, "run", "taken", 3)
    before = contents(store)

    other = attrs.evolve(workflow, name="other")
    for arguments, kind, words in [
        ((workflow, "run", "new", 2), StoreError, "no longer kept.*kept: 3 to 4$"),
        ((workflow, "run", "new", 0), StoreError, "no longer kept"),
        ((workflow, "run", "new", 5), StoreError, "has no step 5.*kept: 3 to 4$"),
        ((workflow, "run", "new", -1), ValueError, "step must be at least 0"),
        ((workflow, "run", "new", "3"), TypeError, "step must be a whole number"),
        ((workflow, "run", "", 3), ValueError, "new_id must not be empty"),
        ((workflow, "run", "run", 3), StoreError, "'run' exists, and is no fork"),
        ((workflow, "run", "taken", 4), StoreError, "is a fork of run 'run' from its step 3"),
        ((workflow, "nobody", "new"), UnknownRun, "no run 'nobody'"),
        ((workflow, "direct", "new"), StoreError, "begun by run_durable"),
        ((other, "run", "new"), StoreError, "belongs to workflow 'flow'"),
        ((flow(workflow.graph), "run", "new"), StoreError, "has no checkpoints"),
        ((workflow, "run", "new", 3, lambda s: 1 / 0), ZeroDivisionError, "zero"),
        ((workflow, "run", "new", 3, lambda s: Notes("a")), TypeError, "seen must be list"),
    ]:
        with pytest.raises(kind, match=words):
            await store.fork(*arguments)
    assert not await store.fork(workflow, "run", "taken", 3, lambda s: pytest.fail("it was called"))
    assert contents(store) == before
    await store.delete_run("run")
    assert not await store.fork(workflow, "run", "taken", 3)


async def test_of_two_equal_forks_at_once_one_is_made(real_store):
    workflow = flow(note("a"), checkpoints=1)
    await real_store.start(workflow, "run", Notes())
    made = []

    async def fork():
        made.append(await real_store.fork(workflow, "run", "new", 0))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(fork)
        nursery.start_soon(fork)
    assert sorted(made) == [False, True]
    assert len(await events(real_store)) == 1


async def test_each_fork_has_keys_of_its_own_at_every_depth(store, virtual_time):
    each = MAP(Node(lambda: [1, 2], wrap_to_async=False), pay >> pay, limit=1, resumable=True)
    graph = Try(pay >> each >> BATCH_RUN(pay, resumable=False)).FINALLY(pay)
    workflow = flow(graph, checkpoints=100)
    async with working(store, workflow):
        _, original = await finished(store, workflow)
        keys = set(original)
        for step in range((await store.inspect_run("run")).steps + 1):
            for twin in "ab":
                await store.fork(workflow, "run", f"{step}{twin}", step, add("|"))
                status, seen = await outcome(store, workflow, f"{step}{twin}")
                cut = seen.index("|")
                assert (status, seen[:cut], len(seen)) == ("finished", original[:cut], 8)
                assert keys.isdisjoint(seen[cut + 1 :])
                keys.update(seen[cut + 1 :])


async def test_the_number_in_the_history_is_that_of_the_save_after_the_step(store, virtual_time):
    bodies = [note(f"{name}1") >> note(f"{name}2") for name in "xyz"]
    caught = Try(note("never", *[KeyError()] * 99)).CATCH(KeyError, note("caught"))
    workflow = flow(caught >> BATCH_RUN(*bodies, resumable=True) >> note("end"), checkpoints=100)
    async with working(store, workflow):
        await finished(store, workflow)
        records = await store.history("run")
        for step in {record.step for record in records}:
            await store.fork(workflow, "run", str(step), step)
            await store.result(workflow, str(step))
            repeated = [each.node for each in await store.history(str(step)) if each.kind == "step"]
            assert sorted(repeated) == sorted(each.node for each in records if each.step > step)


async def test_a_step_that_has_shared_its_save_has_no_number_of_its_own(real_store):
    for steps in 1, 4, 5:
        await commit(real_store, change(steps=steps, checkpoints=10))
    query(real_store, "UPDATE runs SET workflow = 'flow'")
    with pytest.raises(StoreError, match=r"step 2 .*shared its save.*as step 4;.*kept: 1, 4 to 5$"):
        await real_store.fork(flow(note("a"), checkpoints=10), "run", "new", 2)


def test_records_are_equal_whatever_their_step():
    assert StepRecord("a", "", 1, 2, None, None, step=4) == StepRecord("a", "", 1, 2, None, None)


async def test_a_fork_from_before_a_wait_asks_again(store, virtual_time):
    workflow = flow(note("a") >> WAIT("ok", 60, into=keep), checkpoints=10)
    await park(store, workflow, "run")
    wait_ids = {(await store.inspect_run("run")).waits[0].id}
    await store.send("run", "ok", "yes")
    await store.send("run", "ok", "left over")
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", ["a", "yes"])
        await trio.sleep(90)
        for new_id in "one", "two":
            await store.fork(workflow, "run", new_id, 1)
            [wait] = (await until_it_is(store, "waiting", new_id)).waits
            wait_ids.add(wait.id)
            await store.send(new_id, "ok", new_id, wait_id=wait.id)
            assert await outcome(store, workflow, new_id) == ("finished", ["a", new_id])
    assert len(wait_ids) == 3


async def test_open_waits_get_new_ids_and_their_time_again(store, virtual_time):
    workflow = flow(BATCH_RUN(WAIT("ok", 60), SLEEP(100), resumable=True), checkpoints=1)
    await park(store, workflow, "run")
    old = {wait.name: wait for wait in (await store.inspect_run("run")).waits}
    await trio.sleep(50)
    await store.fork(workflow, "run", "new")
    async with working(store, workflow):
        new = {wait.name: wait for wait in (await until_it_is(store, "waiting", "new")).waits}
    assert len({wait.id for wait in (*old.values(), *new.values())}) == 4
    assert new["ok"].deadline == pytest.approx(old["ok"].deadline + 50, abs=1)
    assert new[None].deadline == old[None].deadline


async def test_a_step_stays_as_it_was_saved_through_an_edit_and_a_retry(store, virtual_time):
    graph = note("a" * 9000) >> note("b", KeyError()) >> note("c")
    workflow = flow(graph, checkpoints=10, on_error="hold")
    async with working(store, workflow):
        await finished(store, workflow)
        assert [record.step for record in await store.history("run")] == [1, 1]
        await store.edit(workflow, "run", lambda state: Notes(["edited"]))
        await store.fork(workflow, "run", "last")
        await store.retry("run")
        assert await outcome(store, workflow) == ("finished", ["edited", "b", "c"])
        assert await outcome(store, workflow, "last") == ("finished", ["edited", "b", "c"])
        await store.fork(workflow, "run", "first", 1)
        assert await outcome(store, workflow, "first") == ("finished", ["a" * 9000, "b", "c"])
        await store.fork(workflow, "first", "grandchild", 1)
        assert await outcome(store, workflow, "grandchild") == ("finished", ["a" * 9000, "b", "c"])


@pytest.mark.parametrize("end", [note("end"), note("end") >> INTERRUPT >> note("never")])
async def test_a_fork_of_a_finished_run_at_its_end_repeats_nothing(store, virtual_time, end):
    workflow = flow(note("a") >> end, checkpoints=10)
    async with working(store, workflow):
        await finished(store, workflow)
        for step in 2, None:
            await store.fork(workflow, "run", str(step), step)
            assert await outcome(store, workflow, str(step)) == ("finished", ["a", "end"])


async def test_a_fork_that_is_cancelled_runs_the_finally_that_it_owes(store, virtual_time):
    workflow = flow(Try(note("a") >> WAIT("ok")).FINALLY(note("tidied")), checkpoints=10)
    await park(store, workflow, "run")
    await store.fork(workflow, "run", "new", 1)
    await store.cancel("new")
    async with working(store, workflow):
        assert await outcome(store, workflow, "new") == ("cancelled", ["a", "tidied"])


async def test_checkpoints_begin_with_the_deploy_that_turns_them_on(store, virtual_time):
    graph = note("a") >> WAIT("ok") >> note("b") >> WAIT("ok") >> note("c")
    await park(store, flow(graph), "run")
    workflow = flow(graph, checkpoints=3)
    with pytest.raises(StoreError, match="no step is kept, so leave the step out"):
        await store.fork(workflow, "run", "new", 1)
    await store.send("run", "ok")
    async with working(store, workflow):
        await trio.sleep(1)
    await store.send("run", "ok")
    await go(graph, store)  # It knows nothing of checkpoints, and so leaves their number alone.
    with pytest.raises(StoreError, match=r"kept: 3 to 5$"):
        await store.fork(workflow, "run", "new", 1)


async def test_a_run_that_has_finished_with_no_checkpoint_is_not_run_again(store, virtual_time):
    async with working(store, flow(note("a"))):
        await finished(store, flow(note("a")))
    with pytest.raises(StoreError, match="no step is kept, so start a new run"):
        await store.fork(flow(note("a"), checkpoints=5), "run", "new")


async def test_a_signal_that_the_run_has_sent_to_one_wait_reaches_it(store, virtual_time):
    @Node()
    async def answer(pc: WorkflowInterpreter):
        await trio.sleep(1)
        pc.parent.send("ok", "own", wait_id=pc.parent.waits[0].id)

    graph = BATCH_RUN(WAIT("ok", into=keep), answer, resumable=True)
    workflow = flow(graph, checkpoints=10)
    async with working(store, workflow):
        await finished(store, workflow)
        await store.fork(workflow, "run", "new", 1)
        assert await outcome(store, workflow, "new") == ("finished", ["own"])


async def test_a_fork_whose_first_save_fails_still_gets_its_keys(store, virtual_time, monkeypatch):
    def refuse(self, seconds):
        raise SnapshotError("it cannot be saved")

    workflow = flow(note("a") >> pay, checkpoints=10)
    async with working(store, workflow):
        _, original = await finished(store, workflow)
        with monkeypatch.context() as patch:
            patch.setattr(StateKeeper, "scan", refuse)
            await store.fork(workflow, "run", "new", 1)
            assert await outcome(store, workflow, "new") == ("failed", ["a"])
        await store.retry("new")
        status, seen = await outcome(store, workflow, "new")
    assert status == "finished"
    assert seen[1] != original[1]


async def test_a_fork_has_only_its_own_output(store, virtual_time):
    def say(text):
        async def speak(pc: WorkflowInterpreter):
            await pc.object_io.yield_response(text)

        return Node(speak)

    workflow = flow(say("a") >> say("b"), checkpoints=10, output=True)
    async with working(store, workflow):
        await finished(store, workflow)
        await store.fork(workflow, "run", "new", 1)
        async with store.output("new") as output:
            assert [event.value async for event in output] == ["b"]


async def test_a_fork_stands_if_its_original_cannot_be_told(store, virtual_time, caplog):
    workflow = flow(note("a"), checkpoints=1)
    await store.start(workflow, "run", Notes())
    write = store._backend.write

    async def write_only_the_fork(run_id, work):
        if run_id == "run":
            raise StoreError("the disk is full")
        return await write(run_id, work)

    store._backend.write = write_only_the_fork
    assert await store.fork(workflow, "run", "new")
    assert "has no record of its fork: the disk is full" in caplog.text


def test_a_long_list_of_kept_steps_is_cut_short():
    steps = [0, 1, 2, *range(10, 100, 2)]
    assert forking._as_ranges(steps) == "0 to 2, 10, 12, 14, 16, ..., 90, 92, 94, 96, 98"
