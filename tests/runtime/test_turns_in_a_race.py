"""A RACE that is taken up late ends as it would have if it had been running all along."""

from functools import partial

import pytest
import trio

from amrita_trio import RACE, SLEEP, WAIT, Node, WorkflowInterpreter
from amrita_trio.observers import WaitEnded


async def take_up_late(graph, *signals, after=100):
    """Begin at time 0, leave at 1, send each ``(time, name)``, and go on at ``after``.

    Returns the waits in the order in which they were acted on.
    """
    facts = []
    pc = WorkflowInterpreter(graph, observers=[facts.append])
    with trio.move_on_after(1):
        await pc.run()
    for time, name in signals:
        await trio.sleep_until(time)
        pc.send(name)
    await trio.sleep_until(after)
    await pc.run()
    return [fact.wait for fact in facts if isinstance(fact, WaitEnded)]


@pytest.mark.parametrize(("sent_at", "winner"), [(9, "signal"), (11, "sleep")])
async def test_a_signal_beats_a_deadline_unless_it_came_later(log, autojump_clock, sent_at, winner):
    graph = RACE(SLEEP(10) >> log.node("sleep"), WAIT("go") >> log.node("signal"))
    await take_up_late(graph, (sent_at, "go"))
    assert log == [winner]


# Bodies whose waits ended at one time have no head start, so either may go on to win.


async def test_a_signal_is_acted_on_before_a_deadline_of_the_same_time(autojump_clock):
    waits = await take_up_late(RACE(SLEEP(10), WAIT("go")), (10, "go"))
    assert waits[0].name == "go"


@pytest.mark.parametrize("order", ["ab", "ba"])
async def test_of_two_signals_at_one_time_the_first_is_acted_on_first(autojump_clock, order):
    waits = await take_up_late(RACE(WAIT("a"), WAIT("b")), *[(5, name) for name in order])
    assert waits[0].name == order[0]


@pytest.mark.parametrize(
    ("work", "expected", "ends_at"),
    [(2, ["early", "early done"], 102), (4, ["early", "late"], 103)],
)
async def test_a_body_keeps_exactly_its_head_start(log, autojump_clock, work, expected, ends_at):
    graph = RACE(SLEEP(13) >> log.node("late"), SLEEP(10) >> log.node("early", sleep=work))
    await take_up_late(graph)
    assert log == expected
    assert trio.current_time() == ends_at


async def test_a_body_that_waits_again_holds_nobody_back(log, autojump_clock):
    graph = RACE(SLEEP(50) >> log.node("late"), SLEEP(10) >> log.node("early") >> WAIT("never"))
    await take_up_late(graph)
    assert log == ["early", "late"]
    assert trio.current_time() == 100


async def test_a_body_that_fails_holds_nobody_back(log, autojump_clock):
    graph = RACE(SLEEP(50) >> log.node("late"), SLEEP(10) >> log.raising("early", KeyError()))
    await take_up_late(graph)
    assert log == ["early", "late"]
    assert trio.current_time() == 100


async def test_the_order_holds_across_nested_races(log, autojump_clock):
    inner = RACE(SLEEP(30) >> log.node("30"), SLEEP(10) >> log.node("10"))
    await take_up_late(RACE(SLEEP(20) >> log.node("20"), inner))
    assert log == ["10"]


@pytest.mark.parametrize("order", [(10, 10.5), (10.5, 10)])
async def test_a_wait_that_is_not_quite_over_holds_nobody_back(log, autojump_clock, order):
    bodies = [SLEEP(seconds) >> log.node(str(seconds)) for seconds in order]
    await take_up_late(RACE(*bodies), after=10)
    assert log == ["10"]


async def test_of_waits_that_time_out_together_the_oldest_is_acted_on_first(autojump_clock):
    bodies = [
        Node(partial(trio.sleep, start)) >> WAIT(f"from {start}", timeout=10 - start)
        for start in (3, 2, 1, 4)
    ]
    facts = []
    with pytest.raises(ExceptionGroup):
        await WorkflowInterpreter(RACE(*bodies), observers=[facts.append]).run()
    names = [fact.wait.name for fact in facts if isinstance(fact, WaitEnded)]
    assert names == ["from 1", "from 2", "from 3", "from 4"]


async def test_a_stop_ends_the_wait_for_a_turn(log, autojump_clock):
    early = SLEEP(10) >> log.node("early", sleep=5)
    pc = WorkflowInterpreter(RACE(SLEEP(90) >> log.node("late"), early))
    with trio.move_on_after(1):
        await pc.run()
    await trio.sleep_until(100)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await trio.sleep(1)
        children = list(pc.sub_interpreters.values())
        pc.terminate_all_forks()
        await trio.sleep(1)
        assert sorted(child.is_running for child in children) == [False, True]
    assert "late" not in log
