"""A step that was in flight when its worker was lost has entered the Trys around it."""

import threading
import time

import pytest
import trio

from amrita_trio import BATCH_RUN, FUN_BLOCK, MAP, TIMEOUT, Node, Try
from tests.support.durable import Notes, note
from tests.support.store import sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import Gate, flow, outcome, until, until_it_is, working


@Node()
async def one_item():
    return [1]


def child(body):
    return FUN_BLOCK(body, resumable=True)


PLACES = {
    "alone": lambda body: body,
    "in a child": child,
    "after a step of the child": lambda body: child(Node(lambda: None) >> body),
    "in a grandchild": lambda body: child(child(body)),
    "in a MAP": lambda body: MAP(one_item, body, resumable=True),
    "beside a sibling": lambda body: BATCH_RUN(body, Node(lambda: None), resumable=True),
}


async def lose_the_worker_in(gate, store, workflow):
    await store.start(workflow, "run", Notes())
    async with working(store, workflow, grace=0):
        await until(lambda: gate.inside)


@pytest.mark.parametrize("place", PLACES)
async def test_a_cancellation_runs_the_finally(store, place):
    gate = Gate()
    workflow = flow(note("before") >> PLACES[place](Try(gate.step).FINALLY(note("unlock"))))
    await lose_the_worker_in(gate, store, workflow)
    await store.cancel("run")
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("cancelled", ["before", "unlock"])
    assert gate.visits == 1


@sqlite_only
@pytest.mark.parametrize("place", PLACES)
async def test_a_deadline_that_has_passed_meanwhile_runs_the_finally(store, place):
    gate = Gate()
    timed = TIMEOUT(0.7, PLACES[place](Try(gate.step).FINALLY(note("unlock"))))
    workflow = flow(Try(timed).CATCH(TimeoutError, note("late")))
    await lose_the_worker_in(gate, store, workflow)
    await trio.sleep(0.7)  # The store's clock is real.
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", ["unlock", "late"])
    assert gate.visits == 1


@sqlite_only
async def test_a_childs_own_deadline_runs_the_finally(store):
    gate = Gate()
    timed = TIMEOUT(0.7, Try(gate.step).FINALLY(note("unlock")))
    workflow = flow(child(note("before") >> Try(timed).CATCH(TimeoutError, note("late"))))
    await lose_the_worker_in(gate, store, workflow)
    await trio.sleep(0.7)
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", ["before", "unlock", "late"])


@pytest.mark.parametrize("place", PLACES)
async def test_a_run_that_was_handed_back_in_front_of_a_try_has_not_entered_it(store, place):
    gate = Gate()
    workflow = flow(gate.step >> PLACES[place](Try(note("lock")).FINALLY(note("unlock"))))
    await store.start(workflow, "run", Notes())

    async def open_the_gate_once_it_is_stopping():
        await trio.sleep(0.05)
        gate.open.set()

    async with trio.open_nursery() as nursery, working(store, workflow):
        await until(lambda: gate.inside)
        nursery.start_soon(open_the_gate_once_it_is_stopping)
    await store.cancel("run")
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("cancelled", ["gate"])


@Node()
async def spoil(state: Notes):
    state.seen.append(threading.Lock())


@Node()
def dawdle():
    time.sleep(0.3)


@sqlite_only
@pytest.mark.parametrize(("first", "name"), [(spoil, "spoil"), (TIMEOUT(0.2, dawdle), "dawdle")])
async def test_a_failure_after_a_step_names_that_step_and_not_the_next(store, first, name):
    workflow = flow(first >> note("next"), on_error="hold")
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        assert (await until_it_is(store, "failed")).failure.node == name
