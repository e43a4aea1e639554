"""What a durable run has stored when it ends early."""

import time
import warnings
from dataclasses import dataclass

import pytest
import trio

from amrita_trio import FUN_BLOCK, MAP, NOP, RETRY, TIMEOUT, Depends, Node, Try, WorkflowInterpreter
from amrita_trio.durable import run_durable
from tests.support.common import raises_if
from tests.support.memory_store import MemoryStore


@dataclass
class Account:
    paid: int = 0


def paying(first_time):
    """A node that changes the state, and then, on its first call only, awaits ``first_time``."""
    todo = [first_time]

    @Node()
    async def pay(account: Account, pc: WorkflowInterpreter):
        account.paid += 100
        if todo:
            await todo.pop()(pc.top_interpreter)

    return pay


async def go(graph, store, **options):
    return await run_durable(graph, store, run_id="run", state=Account(), **options)


async def kill(pc):
    await pc.terminate(grace=0)


async def linger(pc):
    await trio.sleep(9)


@pytest.mark.plain_children("a resumable child's finished steps are saved")
async def test_a_step_that_a_stop_cuts_short_leaves_no_trace(log):
    for graph in (FUN_BLOCK(paying(WorkflowInterpreter.terminate) >> log.node("z")), paying(kill)):
        store = MemoryStore()
        result = await go(graph, store)
        assert (result.status, result.state.paid) == ("suspended", 0)
        assert (await go(graph, store)).state.paid == 100


async def test_a_step_that_a_timeout_cuts_short_leaves_no_trace(autojump_clock):
    graph = TIMEOUT(1, paying(linger))
    store = MemoryStore()
    with pytest.raises(TimeoutError):
        await go(graph, store)
    assert (await go(graph, store)).state.paid == 100


async def test_a_run_goes_on_after_the_finally_that_a_crash_broke_into(log):
    async def stop(pc):
        pc.terminate_all_forks()

    async def crash(pc):
        store.dead = True

    graph = Try(paying(stop) >> log.node("a")).FINALLY(log.node("f") >> paying(crash))
    store = MemoryStore()
    await go(graph, store)
    store.dead = False
    log.clear()
    assert ((await go(graph, store)).status, log.text) == ("finished", "a f")


async def test_the_finished_steps_of_a_cancelled_finally_are_kept():
    async def cancel(pc):
        scope.cancel()

    async def fail(pc):
        raise OSError

    last = Try(NOP).FINALLY(paying(cancel) >> paying(fail))
    graph = RETRY(last, on=KeyError)
    store = MemoryStore()
    with pytest.raises(OSError), trio.CancelScope() as scope:
        await go(graph, store)
    assert (await go(graph, store)).state.paid == 200


@pytest.mark.parametrize("timer", ["TIMEOUT", "TIMEOUT in a child", "back-off"])
async def test_a_timer_counts_while_the_process_is_down(log, timer, autojump_clock, monkeypatch):
    async def crash():
        await trio.sleep(1)
        store.dead = True
        nursery.cancel_scope.cancel()

    body = TIMEOUT(60, paying(linger))
    graph = {
        "TIMEOUT": body,
        "TIMEOUT in a child": FUN_BLOCK(log.node("a") >> body, resumable=True),
        "back-off": RETRY(log.raising("x", OSError()), backoff=60),
    }[timer]
    store = MemoryStore()
    an_hour_on = time.time() + 3600
    async with trio.open_nursery() as nursery:
        nursery.start_soon(crash)
        await go(graph, store)
    store.dead = False
    monkeypatch.setattr(time, "time", lambda: an_hour_on)
    if timer != "back-off":
        with pytest.RaisesGroup(TimeoutError, allow_unwrapped=True):
            await go(graph, store)
    else:
        await go(graph, store)
    assert trio.current_time() == 1


@pytest.mark.parametrize("ending", ["failed", "suspended"])
@pytest.mark.plain_children("a resumable MAP has to save its results")
async def test_a_run_that_ends_in_an_into_that_cannot_be_saved_says_so(log, ending):
    async def end(pc):
        if ending == "failed":
            raise ValueError("the step has failed")
        await pc.terminate()

    into = paying(end) >> log.node("z")
    graph = MAP(Node(lambda: [1]), Node(lambda n: object()), into=into)
    store = MemoryStore()
    with raises_if(ending == "failed", ValueError):
        await go(graph, store)
    assert store.saves[-1].status == ending
    assert (await go(graph, store)).state.paid == 100


@pytest.mark.parametrize("place", ["node", "child", "provider", "extra"])
async def test_a_generator_without_a_scope_is_warned_of(place):
    def transaction():
        yield "tx"

    async def attempt(**scope):
        marker = Depends(transaction, **scope)
        outer_marker = Depends(lambda tx=marker: tx)
        graph, extras = {
            "node": (Node(lambda tx=marker: None), []),
            "child": (FUN_BLOCK(Node(lambda tx=marker: None)), []),
            "provider": (Node(lambda tx=outer_marker: None), []),
            "extra": (NOP, [marker]),
        }[place]
        await go(graph, MemoryStore(), extra_args=extras)

    with pytest.warns(UserWarning, match="'transaction' an explicit scope=.*'call'"):
        await attempt()
    with warnings.catch_warnings(action="error"):
        await attempt(scope="workflow")
