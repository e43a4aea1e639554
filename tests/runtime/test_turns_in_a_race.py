"""A RACE that is taken up late ends as it would have if it had been running all along."""

import pytest
import trio

from amrita_trio import RACE, SLEEP, WAIT, WorkflowInterpreter


async def take_up_late(graph, *signals, after=100):
    """Begin at time 0, leave at 1, send each ``(time, name)``, and go on at ``after``."""
    pc = WorkflowInterpreter(graph)
    with trio.move_on_after(1):
        await pc.run()
    for time, name in signals:
        await trio.sleep_until(time)
        pc.send(name)
    await trio.sleep_until(after)
    await pc.run()


@pytest.mark.parametrize(("sent_at", "winner"), [(9, "signal"), (10, "signal"), (11, "sleep")])
async def test_a_signal_beats_a_deadline_unless_it_came_later(log, autojump_clock, sent_at, winner):
    graph = RACE(SLEEP(10) >> log.node("sleep"), WAIT("go") >> log.node("signal"))
    await take_up_late(graph, (sent_at, "go"))
    assert log == [winner]


@pytest.mark.parametrize("order", ["ab", "ba"])
async def test_of_two_signals_at_one_time_the_first_wins(log, autojump_clock, order):
    graph = RACE(WAIT("a") >> log.node("a"), WAIT("b") >> log.node("b"))
    await take_up_late(graph, *[(5, name) for name in order])
    assert log == [order[0]]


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
