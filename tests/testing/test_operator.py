"""Each ``Action`` of an ``Operator``, and the strategy for them."""

from contextlib import asynccontextmanager
from math import inf

import pytest
import trio
import trio.testing
from hypothesis import given, settings

from amrita_trio import BATCH_RUN, SLEEP, WAIT, Node, NodeCompose, WorkflowInterpreter
from amrita_trio.testing import Action, Operator, operator_actions
from tests.support.common import Log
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


async def test_by_default_a_number_stands_for_the_fourth_node(autojump_clock):
    log = Log()
    async with operating(NodeCompose(*log.nodes("a b c d e"))) as (_, perform):
        await perform("jump")
        await perform("run")
    assert log.text == "d e"


async def test_wait_counts_in_half_seconds(autojump_clock):
    async with operating(node("a")) as (_, perform):
        await perform("wait", number=1)
    assert trio.current_time() == 0.5


async def test_member_counts_round_the_tree(autojump_clock):
    async with operating(three_slow_steps()) as (operator, perform):
        await perform("run")
        await perform("fork")
        (fork,) = operator.top.all_sub_interpreters.values()
        await perform("interrupt", member=3)
    assert (operator.top.ending.kind, fork.ending.kind) == ("finished", "interrupted")


@pytest.mark.parametrize(("member", "ending"), [(1, "stopped"), (2, "cancelled"), (3, "stopped")])
async def test_cancel_counts_round_the_operators_tasks(member, ending, autojump_clock):
    async with operating(three_slow_steps()) as (operator, perform):
        await perform("cancel")  # There is no task yet, so this does nothing.
        await perform("run")
        await perform("terminate")
        await perform("cancel", member=member)
    assert operator.top.ending.kind == ending


@pytest.mark.parametrize(("seconds", "is_paused"), [(3.75, True), (4.25, False)])
async def test_suspend_gives_up_a_second_after_its_number(seconds, is_paused, autojump_clock):
    async with operating(node("a", seconds) >> node("b")) as (operator, perform):
        await perform("run")
        await perform("suspend", number=3)
        await trio.sleep(100)
        was_running = operator.top.is_running
        await perform("resume")
    assert (was_running, operator.errors) == (is_paused, [])


@pytest.mark.parametrize(
    ("number", "name", "count"), [(0, "a", 2), (1, "b", 2), (2, "a", 1), (3, "b", 2)]
)
async def test_only_the_signal_of_number_two_is_dropped_when_it_is_repeated(
    number, name, count, autojump_clock
):
    @Node()
    async def note(payload: list):
        payloads.append(payload)

    payloads = []
    async with operating(WAIT(name, 5, note) >> WAIT(name, 5, note)) as (_, perform):
        await perform("run")
        await perform("send", number=number)
        await perform("send", number=number)
    assert payloads == [[number]] * count


@pytest.mark.parametrize(("number", "left_open"), [(0, "ab"), (1, "ac"), (2, "bc"), (3, "bc")])
async def test_answer_counts_back_from_the_newest_wait_for_a_signal(
    number, left_open, autojump_clock
):
    bodies = [node("before", delay) >> WAIT(name) for delay, name in enumerate("abc")]
    graph = BATCH_RUN(*bodies, node("before", 3) >> SLEEP(100))
    async with operating(graph) as (operator, perform):
        await perform("answer")  # There is no wait yet, so this does nothing.
        await perform("run")
        await trio.sleep(5)
        await perform("answer", number=number)
        names = [wait.name for wait in operator.top.waits if wait.name]
        await perform("cancel")
    assert "".join(names) == left_open


def test_the_strategy_has_four_members_and_each_number():
    @settings(max_examples=150)
    @given(operator_actions())
    def collect(action):
        actions.append(action)

    actions = []
    collect()
    assert {action.member for action in actions} == {0, 1, 2, 3}
    assert {action.number for action in actions} == {inf, 0, 1, 2}
    assert {action.kind for action in actions} <= KINDS_WITHOUT_SIGNALS
