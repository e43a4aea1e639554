"""The times in a run's history, and the node that its failure is put down to."""

from contextlib import suppress
from types import SimpleNamespace

import trio

from amrita_trio import WorkflowInterpreter
from amrita_trio.durable._claim.history import History
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.durable import go
from tests.support.virtual_store import virtual_store_fixture  # noqa: F401


async def observed(history, graph):
    with suppress(Exception):
        await WorkflowInterpreter(graph, observers=[history.observe]).run()


async def test_a_steps_times_are_on_the_stores_clock(virtual_time, store, log):
    await trio.sleep(3)
    await go(log.node("a", sleep=2) >> log.node("b", sleep=4), store)
    records = await store.history("run")
    times = [(record.started - WALL_START, record.ended - WALL_START) for record in records]
    assert times == [(3, 5), (5, 9)]


async def test_a_group_is_put_down_to_the_node_of_its_first_error_that_a_step_raised(log):
    history = History()
    first = KeyError()
    second = KeyError()
    await observed(history, log.raising("second", second))
    await observed(history, log.raising("first", first))
    group = ExceptionGroup("all", [OSError(), first, second])
    assert history.failure(group, "next").node.endswith("first")
    assert history.failure(KeyError(), "next").node == "next"


async def test_an_error_that_is_raised_again_stays_with_the_node_that_raised_it_first(log):
    history = History()
    error = KeyError()
    await observed(history, log.raising("origin", error))
    for _ in range(100):
        await observed(history, log.raising("parent", error))
    assert history.failure(error, None).node.endswith("origin")


async def test_a_step_with_very_many_errors_does_not_crowd_out_an_earlier_one(log):
    history = History()
    error = KeyError()
    await observed(history, log.raising("early", error))
    many = ExceptionGroup("many", [OSError() for _ in range(200)])
    await observed(history, log.raising("late", many))
    assert history.failure(error, None).node.endswith("early")


async def test_a_long_role_keeps_its_innermost_part():
    history = History()
    for depth in range(100):
        started = SimpleNamespace(interpreter=depth, child=depth + 1, role=f"item {depth}")
        history._remember_role(started)
    role = history._role_by_interpreter[100]
    assert len(role) == 200
    assert role.endswith("item 98, item 99")
