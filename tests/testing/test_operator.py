"""Each ``Action`` of an ``Operator``, and the strategy for them."""

from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing
from hypothesis import given, settings

from amrita_trio import WAIT, Node, NodeCompose, WorkflowInterpreter
from amrita_trio.testing import Action, Operator, operator_actions
from tests.support.scenarios import node

KINDS_WITHOUT_SIGNALS = {
    *["wait", "run", "fork", "terminate", "terminate_all", "interrupt", "cancel"],
    *["suspend", "resume", "call", "jump"],
}


@asynccontextmanager
async def operating(graph):
    """Gives an operator, and a function that performs an action and lets it take effect."""

    async def perform(*fields, **keywords):
        await operator.perform(Action(*fields, **keywords))
        await trio.testing.wait_all_tasks_blocked()

    async with trio.open_nursery() as nursery:
        operator = Operator(WorkflowInterpreter(graph), nursery)
        yield operator, perform


def three_slow_steps():
    return NodeCompose(*[node(name, 10) for name in "abc"])


@pytest.mark.parametrize("signals", [False, True])
def test_the_strategy_has_every_kind_and_signals_only_if_asked(signals):
    @settings(max_examples=400)
    @given(operator_actions(signals=signals))
    def collect(action):
        kinds.add(action.kind)

    kinds = set()
    collect()
    assert kinds - KINDS_WITHOUT_SIGNALS == ({"send", "answer"} if signals else set())
    assert kinds >= KINDS_WITHOUT_SIGNALS


@pytest.mark.parametrize(
    ("action", "ending", "seconds"),
    [
        (Action("run"), "finished", 30),
        (Action("terminate"), "stopped", 10),
        (Action("terminate", number=2), "stopped", 2),
        (Action("terminate_all", number=1), "stopped", 1),
        (Action("interrupt"), "interrupted", 10),
        (Action("interrupt", number=2), "interrupted", 2),
        (Action("cancel"), "cancelled", 0),
        (Action("jump", number=2), "finished", 20),
        (Action("jump", number=3), "finished", 30),
        (Action("call", number=0), "finished", 40),
    ],
    ids=repr,
)
async def test_what_an_action_does_to_a_run(action, ending, seconds, autojump_clock):
    async with operating(three_slow_steps()) as (operator, perform):
        await perform("run")
        await operator.perform(action)
    assert (operator.top.ending.kind, trio.current_time()) == (ending, seconds)
    assert operator.errors == []


async def test_wait_lets_time_pass(autojump_clock):
    async with operating(node("a")) as (_, perform):
        await perform("wait", number=2)
    assert trio.current_time() == 1


async def test_member_picks_a_fork(autojump_clock):
    async with operating(three_slow_steps()) as (operator, perform):
        await perform("run")
        await perform("fork")
        (fork,) = operator.top.all_sub_interpreters.values()
        await perform("interrupt", member=1)
    assert (operator.top.ending.kind, fork.ending.kind) == ("finished", "interrupted")


async def test_suspend_pauses_the_run_until_resume(autojump_clock):
    async with operating(node("a", 1) >> node("b")) as (operator, perform):
        await perform("run")
        await perform("suspend")
        await trio.sleep(100)
        assert operator.top.is_running
        await perform("resume")
    assert (operator.top.ending.kind, trio.current_time()) == ("finished", 100)


async def test_send_goes_by_name_and_answer_by_the_id_of_a_wait(autojump_clock):
    @Node()
    async def note(payload: list):
        payloads.append(payload)

    payloads = []
    async with operating(WAIT("b", into=note) >> WAIT("other", into=note)) as (_, perform):
        await perform("run")
        await perform("send", number=1)
        await perform("answer", number=0)
    assert payloads == [[1], [0]]


async def test_the_errors_of_runs_are_gathered():
    async with operating(Node(lambda: 1 / 0, wrap_to_async=False)) as (operator, perform):
        await perform("run")
    assert [type(error) for error in operator.errors] == [ZeroDivisionError]
