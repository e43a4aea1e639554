"""An operator's retry really tries, and pays for nothing twice."""

import pytest
import trio

from amrita_trio import ALIAS, BATCH_RUN, FUN_BLOCK, RETRY, TIMEOUT, WAIT, Try
from amrita_trio.durable import Workflow, run_worker
from amrita_trio.durable._sql.following import find_signalled
from amrita_trio.machine._shape import shape_of_graph
from tests.support.bank import Bank
from tests.support.durable import Notes, go, note
from tests.support.store import store_fixture  # noqa: F401
from tests.support.workers import events, flow, outcome, park, until_it_is, working

in_children = pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda body: body, id="alone"),
        pytest.param(lambda body: FUN_BLOCK(body, resumable=True), id="in a child"),
    ],
)
either_way = pytest.mark.parametrize("on_error", ["unwind", "hold"])


@pytest.fixture
def bank():
    return Bank()


async def fail(store, workflow):
    async with working(store, workflow):
        await store.start(workflow, "run", Notes())
        return await until_it_is(store, "failed")


async def retry(store, workflow, **options):
    """A new worker takes it up, so all that the run knows has come from the store."""
    assert await store.retry("run", **options)
    async with working(store, workflow):
        return await outcome(store, workflow)


@in_children
async def test_a_try_that_starts_again_charges_under_the_same_keys(store, bank, wrap):
    body = bank.step("charge") >> bank.step("ship", RuntimeError("a bug"))
    workflow = flow(wrap(Try(body).FINALLY(note("unlock"))))
    await fail(store, workflow)
    assert await retry(store, workflow) == ("finished", ["unlock", "unlock"])
    assert bank.calls == {"charge": 2, "ship": 2}
    assert bank.effects == {"charge": 1, "ship": 1}


@in_children
async def test_a_timeout_that_starts_again_charges_under_the_same_keys(store, bank, wrap):
    workflow = flow(wrap(TIMEOUT(1, bank.step("charge") >> bank.step("ship", "hang"))))
    await fail(store, workflow)
    assert await retry(store, workflow) == ("finished", [])
    assert bank.calls == {"charge": 2, "ship": 2}
    assert bank.effects == {"charge": 1, "ship": 1}


async def test_a_try_whose_graph_the_fix_has_changed_charges_under_the_same_keys(store, bank):
    charge = bank.step("charge")
    await fail(store, flow(Try(charge >> note("buggy", KeyError())).FINALLY(note("unlock"))))
    mended = Try(bank.step("check") >> charge >> note("mended")).FINALLY(note("unlock"))
    status, _ = await retry(store, flow(mended, on_change="follow"))
    assert (status, bank.effects) == ("finished", {"charge": 1, "check": 1})


@pytest.mark.parametrize("is_sent_first", [True, False])
async def test_a_wait_that_a_deploy_has_renamed_hears_its_new_name(store, is_sent_first):
    await park(store, flow(ALIAS(WAIT("ok"), "gate") >> note("shipped")), "run")
    renamed = flow(ALIAS(WAIT("approved"), "gate") >> note("shipped"), on_change="follow")
    if is_sent_first:
        await store.send("run", "approved")
    async with working(store, renamed):
        if not is_sent_first:
            await store.send("run", "approved")
        assert await outcome(store, renamed) == ("finished", ["shipped"])


async def test_a_stray_signal_makes_a_run_follow_only_once(store):
    await park(store, flow(ALIAS(WAIT("ok"), "gate")), "run")
    await store.send("run", "stray")
    renamed = flow(ALIAS(WAIT("approved"), "gate"), on_change="follow")
    shapes = {"flow": shape_of_graph(renamed.graph).digest}

    async def unheard():
        return await store._backend.read(lambda tx: find_signalled(tx, shapes))

    assert len(await unheard()) == 1
    async with working(store, renamed):
        while [wait.name for wait in (await store.inspect_run("run")).waits] != ["approved"]:
            await trio.sleep(0.005)
        await until_it_is(store, "waiting")
    assert await unheard() == []


@in_children
@pytest.mark.parametrize("error", [RuntimeError("a bug"), SystemExit(2)], ids=repr)
async def test_a_held_run_goes_on_with_the_step_that_failed(store, bank, wrap, error):
    body = bank.step("charge") >> bank.step("ship", error)
    workflow = flow(wrap(Try(body).FINALLY(note("unlock"))), on_error="hold")
    run = await fail(store, workflow)
    assert (run.failure.node, run.state["seen"]) == ("ship", [])
    assert await retry(store, workflow) == ("finished", ["unlock"])
    assert bank.calls == {"charge": 1, "ship": 2}
    assert bank.effects == {"charge": 1, "ship": 1}
    [(kind, story)] = await events(store)
    assert kind == "retry" and type(error).__name__ in story


@in_children
async def test_cancelling_a_held_run_runs_the_finallys_that_it_owes(store, bank, wrap):
    body = bank.step("charge", RuntimeError())
    workflow = flow(wrap(Try(body).FINALLY(note("unlock"))), on_error="hold")
    await fail(store, workflow)
    assert await store.cancel("run")
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("cancelled", ["unlock"])
    assert bank.calls == {"charge": 1}


async def test_the_siblings_of_a_held_child_are_not_repeated(store, bank):
    graph = BATCH_RUN(
        bank.step("charge") >> bank.step("ship", RuntimeError()),
        Try(bank.step("reserve") >> WAIT("go")).FINALLY(note("release")),
        resumable=True,
    )
    workflow = flow(graph, on_error="hold")
    assert (await fail(store, workflow)).state["seen"] == []
    await store.send("run", "go")
    assert await retry(store, workflow) == ("finished", ["release"])
    assert bank.calls == {"charge": 1, "ship": 2, "reserve": 1}
    assert set(bank.effects.values()) == {1}


async def test_a_held_timeout_goes_on_with_the_step_that_it_cut_short(store, bank):
    graph = TIMEOUT(1, bank.step("charge") >> bank.step("ship", "hang"))
    workflow = flow(graph, on_error="hold")
    assert "TimeoutError" in (await fail(store, workflow)).failure.error
    assert await retry(store, workflow) == ("finished", [])
    assert bank.calls == {"charge": 1, "ship": 2}
    assert bank.effects == {"charge": 1, "ship": 1}


@either_way
@in_children
async def test_a_retry_gives_a_timeout_its_time_again(store, bank, wrap, on_error):
    workflow = flow(wrap(TIMEOUT(0.8, bank.step("call", ConnectionError()))), on_error=on_error)
    assert "ConnectionError" in (await fail(store, workflow)).failure.error
    await trio.sleep(0.8)  # The store's clock is real.
    assert await retry(store, workflow) == ("finished", [])
    assert bank.calls == {"call": 2}


@either_way
@in_children
async def test_a_retry_gives_a_used_up_retry_its_attempts_again(store, bank, wrap, on_error):
    call = bank.step("call", *[ConnectionError() for _ in range(5)])
    workflow = flow(wrap(RETRY(call, attempts=3, backoff=0)), on_error=on_error)
    await fail(store, workflow)
    assert bank.calls == {"call": 3}
    assert await retry(store, workflow) == ("finished", [])
    assert bank.calls == {"call": 6}


@either_way
async def test_calling_run_durable_again_is_a_retry_too(store, bank, on_error):
    graph = RETRY(bank.step("call", *[ConnectionError() for _ in range(5)]), attempts=3, backoff=0)
    with pytest.raises(ConnectionError):
        await go(graph, store, on_error=on_error)
    assert (await go(graph, store, on_error=on_error)).status == "finished"
    assert bank.calls == {"call": 6}


@in_children
async def test_new_keys_repeat_the_effects_that_a_handler_has_undone(store, bank, wrap):
    body = bank.step("charge") >> bank.step("ship", RuntimeError())
    workflow = flow(wrap(Try(body).FINALLY(note("refund"))))
    await fail(store, workflow)
    assert await retry(store, workflow, new_keys=True) == ("finished", ["refund", "refund"])
    assert bank.effects == {"charge": 2, "ship": 2}


@in_children
async def test_new_keys_are_drawn_once_however_often_the_worker_is_lost(store, bank, wrap):
    workflow = flow(wrap(bank.step("charge", RuntimeError(), "hang")), on_error="hold")
    await fail(store, workflow)
    await store.retry("run", new_keys=True)
    async with working(store, workflow, grace=0):
        while bank.calls["charge"] < 2:
            await trio.sleep(0.005)
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", [])
    assert (bank.calls, bank.effects) == ({"charge": 3}, {"charge": 2})


async def test_on_error_is_checked_and_belongs_to_the_workflow(store):
    with pytest.raises(ValueError, match=r"'unwind'.*'hold'.*not 'halt'"):
        Workflow("flow", note("a"), state=Notes, on_error="halt")
    with pytest.raises(ValueError, match=r"'unwind'.*'hold'.*not 'halt'"):
        await go(note("a"), store, on_error="halt")
    with pytest.raises(TypeError, match=r"write Workflow\(..., on_error"):
        await run_worker(store, [flow(note("a"))], on_error="hold")
    assert await store.list_runs() == []
