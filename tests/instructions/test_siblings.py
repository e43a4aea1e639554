"""What one child's ending means for its siblings. The rules are the same for plain children."""

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    INTERRUPT,
    MAP,
    RACE,
    SLEEP,
    TIMEOUT,
    WAIT,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.observers import MapProgress
from amrita_trio.runtime._supervisor import ParkingSupervisor
from tests.support.common import run, settle, values
from tests.support.exact import giving


async def test_no_body_wins_a_race_after_its_timeout(log, autojump_clock):
    late = Try(log.node("x")).FINALLY(log.node("slow", sleep=9))
    with pytest.RaisesGroup(OSError):
        await run(TIMEOUT(5, RACE(log.raising("fail", OSError()), late)))
    assert log[-1] == "slow done"


@pytest.mark.parametrize("instruction", ["BATCH_RUN", "RACE", "MAP"])
@pytest.mark.parametrize("cause", ["cancellation", "TIMEOUT"])
async def test_children_that_finish_in_spite_of_a_cancellation_are_not_repeated(
    log, autojump_clock, instruction, cause
):
    @Node()
    async def pay():
        with trio.CancelScope(shield=True):  # As a node in a thread cannot be cut short.
            await trio.sleep(2)
        log.append("paid")

    graphs = {"BATCH_RUN": BATCH_RUN(pay), "RACE": RACE(pay), "MAP": MAP(giving([1]), pay)}
    graph = graphs[instruction]
    if cause == "TIMEOUT":
        pc = WorkflowInterpreter(TIMEOUT(1, graph) >> log.node("after"), on_error="hold")
        with pytest.raises(TimeoutError):
            await pc.run()
    else:
        pc = WorkflowInterpreter(graph >> log.node("after"))
        with trio.move_on_after(1) as scope:
            await pc.run()
        assert scope.cancelled_caught
    await pc.run()
    assert log == ["paid", "after"]


async def test_a_race_of_more_bodies_than_start_in_one_turn(log, autojump_clock):
    bodies = [log.node("body", number, sleep=100 - number) for number in range(100)]
    assert await values(RACE(*bodies)) == [99]
    assert log.count("body") == 100


async def test_a_body_that_wins_during_a_stop_gives_its_value(log, nursery, autojump_clock):
    loser = log.node("a", sleep=1) >> log.node("never")
    race = RACE(loser, log.node("winner", sleep=2))
    pc = await nursery.start(WorkflowInterpreter(race >> log.node("after")).run)
    await settle()
    await pc.terminate()
    await pc.run()
    assert log[2:] == ["a done", "winner done", "after"]


async def test_a_child_that_interrupts_itself_leaves_the_others_alone(log, autojump_clock):
    await run(BATCH_RUN(INTERRUPT, log.node("a", sleep=1)) >> log.node("after"))
    assert log.text == "a a done after"


async def test_an_item_begins_only_when_a_permit_is_free(autojump_clock):
    @Node()
    async def work(seconds):
        started = trio.current_time()
        await trio.sleep(seconds)
        return started

    assert await values(MAP(giving([5, 1, 1, 9, 1]), work, limit=2)) == [[0, 0, 1, 2, 5]]


async def test_children_get_their_permits_back_in_the_order_in_which_they_woke(autojump_clock):
    order = []

    @Node()
    async def nap(item):
        return {"hog": 0, "later": 3, "sooner": 2}[item]

    @Node()
    async def work(item):
        order.append(item)
        await trio.sleep(10)

    await run(MAP(giving(["later", "sooner", "hog"]), SLEEP(nap) >> work, 1, resumable=True))
    assert order == ["hog", "sooner", "later"]


@pytest.mark.parametrize(
    ("fail_fast", "on_error", "at_the_failure"),
    [
        (True, "unwind", ["fail", "finally"]),
        (True, "hold", ["fail"]),
        (False, "unwind", ["fail"]),
    ],
)
async def test_a_waiting_child_whose_sibling_fails(
    log, nursery, autojump_clock, fail_fast, on_error, at_the_failure
):
    waiting = Try(WAIT("go") >> log.node("woke")).FINALLY(log.node("finally"))
    failing = log.raising("fail", OSError(), sleep=1)
    graph = BATCH_RUN(waiting, failing, fail_fast=fail_fast, resumable=True)
    pc = WorkflowInterpreter(graph, on_error=on_error)

    async def run_until_it_fails():
        with pytest.RaisesGroup(OSError):
            await pc.run()

    nursery.start_soon(run_until_it_fails)
    await trio.sleep(2)
    assert log == at_the_failure
    assert pc.is_running == (not fail_fast)
    # A child that has unwound has left its wait, and opens a new one when it starts again.
    assert len(pc.waits) == (0 if "finally" in log else 1)
    pc.send("go")
    await settle()
    await pc.run()
    assert log.count("woke") == 1


async def test_every_body_of_a_large_batch_starts_in_the_same_turn(log, autojump_clock):
    others = [log.node("body", sleep=1) for _ in range(199)]
    turns = []

    @Node()
    async def count_the_others():
        await trio.lowlevel.checkpoint()
        await trio.lowlevel.checkpoint()
        turns.append(log.count("body"))

    await run(BATCH_RUN(count_the_others, *others))
    assert turns == [199]


async def test_an_observer_that_exits_at_a_maps_progress_ends_the_run_with_that():
    def observer(fact):
        if isinstance(fact, MapProgress) and fact.done:
            raise SystemExit(3)

    with pytest.raises(SystemExit):
        await run(MAP(giving([1]), Node(lambda item: item)), observers=[observer])


async def test_an_item_that_cannot_be_printed_fails_with_its_own_error(log):
    pc = WorkflowInterpreter(MAP(giving([10**5000]), log.raising("x", OSError())))
    with pytest.RaisesGroup(pytest.RaisesExc(OSError, match="in item 0 of a MAP: <int")):
        await pc.run()
    await pc.run()
    assert log.text == "x x"


async def test_held_children_ask_their_siblings_to_park_once(monkeypatch, autojump_clock):
    requests = []
    request_park = ParkingSupervisor.request_park

    def counted(self, cancel=False):
        requests.append(self)
        request_park(self, cancel)

    @Node()
    async def fail_when_cancelled(item):
        try:
            await trio.sleep(9)
        finally:
            raise OSError

    monkeypatch.setattr(ParkingSupervisor, "request_park", counted)
    with pytest.raises(ExceptionGroup), trio.move_on_after(1):
        await run(MAP(giving(range(50)), fail_when_cancelled, resumable=True), on_error="hold")
    assert 0 < len(requests) <= 50
