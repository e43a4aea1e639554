"""``store.pause``, on both databases."""

import pytest
import trio

from amrita_trio import BATCH_RUN, RETRY, SLEEP, WAIT, Node, Try
from amrita_trio.durable import UnknownRun, run_durable
from amrita_trio.durable._sql.claim_endings import ClaimEnd, ClaimEnding
from tests.support.durable import Notes
from tests.support.store import change, store_fixture  # noqa: F401
from tests.support.workers import (
    Gate,
    die_with,
    events,
    flow,
    outcome,
    park,
    until,
    until_it_is,
    working,
)


def note(word):
    async def step(state: Notes):
        state.seen.append(word)

    return Node(word)(step)


async def test_a_running_run_halts_after_its_step_with_no_finally(store):
    gate = Gate()
    workflow = flow(Try(gate.step >> note("next")).FINALLY(note("finally")))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until(lambda: gate.inside)
        assert await store.pause("run")
        assert await store.pause("run")
        assert (await store.inspect_run("run")).pause_requested
        gate.open.set()
        run = await until_it_is(store, "suspended")
        assert (run.state, run.pause_requested, run.due) == ({"seen": ["gate"]}, False, None)
        assert await events(store) == [("pause", "a pause was requested")]
        assert not await store.pause("run")
        assert await store.retry("run")
        assert await outcome(store, workflow) == ("finished", ["gate", "next", "finally"])
    assert not await store.pause("run")


async def test_children_finish_their_steps_and_repeat_none(store):
    gate = Gate()
    body = gate.step >> note("next")
    workflow = flow(BATCH_RUN(body, body))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until(lambda: gate.inside == 2)
        await store.pause("run")
        gate.open.set()
        while (await store.inspect_run("run")).pause_requested:
            await trio.sleep(0.005)
        await store.retry("run")
        status, seen = await outcome(store, workflow)
    assert (status, sorted(seen)) == ("finished", ["gate", "gate", "next", "next"])


async def test_a_queued_run_is_suspended_at_once(store):
    workflow = flow(note("a"))
    await store.start(workflow, "run", Notes())
    assert await store.pause("run")
    await store.start(workflow, "other", Notes())
    async with working(store, workflow):
        await outcome(store, workflow, "other")
        run = await store.inspect_run("run")
        assert (run.status, run.steps, run.blocked) == ("suspended", 0, None)
        await store.retry("run")
        assert await outcome(store, workflow) == ("finished", ["a"])


async def test_a_parked_run_keeps_its_signals_until_it_is_retried(store):
    workflow = flow(WAIT("go") >> note("a"))
    await park(store, workflow, "run")
    await store.pause("run")
    await store.send("run", "go")
    run = await store.inspect_run("run")
    assert (run.status, run.due, run.signals, len(run.waits)) == ("suspended", None, 1, 1)
    await store.retry("run")
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", ["a"])


async def test_a_request_that_the_last_save_meets_is_obeyed(store):
    await store.start(flow(SLEEP(1)), "run", Notes())
    [handle] = await die_with(store, seconds=30)
    await store.pause("run")
    await handle.commit(change("waiting", due=1.0, release=True))
    run = await store.inspect_run("run")
    assert (run.status, run.due, run.pause_requested) == ("suspended", None, False)


@pytest.mark.parametrize("ending", [ClaimEnding.SAVE_FAILED, ClaimEnding.CANNOT_LOAD])
async def test_a_claim_that_ends_badly_leaves_the_run_suspended(store, ending):
    await store.start(flow(SLEEP(1)), "run", Notes())
    [handle] = await die_with(store, seconds=30)
    await store.pause("run")
    await handle.release(ClaimEnd(ending, "trouble"))
    run = await store.inspect_run("run")
    assert (run.status, run.due, run.pause_requested) == ("suspended", None, False)


async def test_the_request_outlives_a_worker_that_dies(store):
    workflow = flow(note("a"))
    await store.start(workflow, "run", Notes())
    await die_with(store, seconds=0.2)
    await store.pause("run")
    async with working(store, workflow):
        assert (await until_it_is(store, "suspended")).steps == 0


async def test_the_run_of_a_dead_worker_needs_no_other_to_be_suspended(store):
    await store.start(flow(note("a")), "run", Notes())
    await die_with(store, seconds=0.001)
    await trio.sleep(0.01)
    await store.pause("run")
    run = await store.inspect_run("run")
    assert (run.status, run.owner) == ("suspended", None)


async def test_a_cancellation_goes_before_a_pause(store):
    gate = Gate()
    workflow = flow(Try(gate.step >> note("next")).FINALLY(note("finally")))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until(lambda: gate.inside)
        await store.pause("run")
        await store.cancel("run")
        assert not await store.pause("run")
        assert await outcome(store, workflow) == ("cancelled", ["finally"])


@pytest.mark.parametrize("rest", [note("b"), WAIT("go")], ids=["step", "wait"])
async def test_run_durable_returns_as_suspended(store, rest):
    @Node()
    async def pause_itself():
        await store.pause("run")

    graph = pause_itself >> rest
    result = await run_durable(graph, store, run_id="run", state=Notes())
    assert (result.status, result.state.seen) == ("suspended", [])
    assert (await store.inspect_run("run")).status == "suspended"
    result = await run_durable(graph, store, run_id="run", state=Notes(), send={"go": True})
    assert result.status == "finished"


async def test_run_durable_carries_out_a_cancellation_that_follows_a_pause(store):
    @Node()
    async def pause():
        await store.pause("run")

    @Node()
    async def cancel():
        while (await store.inspect_run("run")).steps == 0:
            await trio.sleep(0.005)
        await store.cancel("run")

    graph = Try(BATCH_RUN(pause, cancel, resumable=True)).FINALLY(note("finally"))
    result = await run_durable(graph, store, run_id="run", state=Notes())
    assert (result.status, result.state.seen) == ("cancelled", ["finally"])


async def test_a_back_off_is_broken_into(store):
    @Node()
    async def fail_and_pause():
        await store.pause("run")
        raise ConnectionError

    graph = RETRY(fail_and_pause, attempts=2, backoff=3600)
    assert (await run_durable(graph, store, run_id="run", state=Notes())).status == "suspended"


async def test_an_unknown_run(store):
    with pytest.raises(UnknownRun):
        await store.pause("run")
