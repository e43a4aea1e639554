"""The fields of the facts about waits, children and clean-up, and their lines in the log."""

import logging

import pytest
import trio

from amrita_trio import BATCH_RUN, FUN_BLOCK, MAP, NOP, RACE, SLEEP, WAIT, Try, WorkflowInterpreter
from amrita_trio.observers import (
    ChildStarted,
    CleanupCutShort,
    Ending,
    RunEnded,
    RunStarted,
    WaitEnded,
    WaitStarted,
)
from tests.support.common import run, settle, values
from tests.support.exact import giving, resumable_or_not


def only(kind, facts):
    return [fact for fact in facts if isinstance(fact, kind)]


def lines_about(pc, caplog):
    prefix = f"{pc.id[:8]}: "
    return [line.removeprefix(prefix) for line in caplog.messages if line.startswith(prefix)]


async def test_a_finally_that_is_cut_short_is_reported(log, autojump_clock, caplog):
    facts = []
    stuck = log.node("stuck", sleep=100)
    graph = Try(NOP).FINALLY(log.node("quick") >> stuck)
    pc = WorkflowInterpreter(graph, cleanup_timeout=3, observers=[facts.append])
    with caplog.at_level(logging.DEBUG, "amrita_trio"), trio.move_on_after(1):
        await pc.run()
    assert only(CleanupCutShort, facts) == [CleanupCutShort(pc.id, 4, stuck, (2, 1), 3)]
    assert "FINALLY is cut short at node 'stuck' at [2, 1]" in lines_about(pc, caplog)


async def test_each_run_that_takes_a_wait_up_starts_it_again(nursery, autojump_clock):
    facts = []
    pc = WorkflowInterpreter(WAIT("go", 60), observers=[facts.append])
    await nursery.start(pc.run)
    await trio.sleep(5)
    (wait,) = pc.waits
    await pc.terminate()
    await nursery.start(pc.run)
    await trio.sleep(2)
    pc.send("go")
    await pc.wait
    assert only(WaitStarted | WaitEnded, facts) == [
        WaitStarted(pc.id, 0, wait),
        WaitStarted(pc.id, 5, wait),
        WaitEnded(pc.id, 7, wait, True, None),
    ]


async def test_the_log_tells_how_each_wait_begins_and_ends(nursery, autojump_clock, caplog):
    await trio.sleep(3)
    pc = WorkflowInterpreter(SLEEP(7) >> WAIT("go"))
    with caplog.at_level(logging.DEBUG, "amrita_trio"):
        await nursery.start(pc.run)
        await trio.sleep(10)
        pc.send("go")
        await pc.wait
    assert [line for line in lines_about(pc, caplog) if not line.startswith("node")] == [
        "run starts at [0]",
        "sleeps, for 7 s",
        "has waited until its deadline",
        "waits for 'go'",
        "takes signal 'go'",
        "run finished",
    ]


async def test_the_log_says_nothing_of_steps_above_debug(log, caplog):
    with caplog.at_level(logging.INFO, "amrita_trio"):
        await run(log.node("a"))
    assert caplog.messages == []


async def test_each_step_of_run_step_by_is_a_run(log):
    facts = []
    await values(log.node("a") >> log.node("b"), observers=[facts.append])
    assert [fact.address for fact in only(RunStarted, facts)][:2] == [(0,), (1,)]
    assert [fact.ending for fact in only(RunEnded, facts)] == [
        Ending("stopped"),
        Ending("stopped"),
        Ending("finished"),
    ]


async def test_leaving_a_stepping_block_early_counts_as_a_stop(log):
    pc = WorkflowInterpreter(log.node("a") >> log.node("b"))
    async with pc.stepping() as steps:
        await anext(steps)
        await settle()
    assert pc.ending == Ending("stopped", error=None, cut_short=False)
    assert pc.current_node.name == "b"


@resumable_or_not
@pytest.mark.parametrize(
    ("make", "roles"),
    [
        (FUN_BLOCK, ["FUN_BLOCK"]),
        (
            lambda body, **options: BATCH_RUN(body, body, **options),
            ["BATCH_RUN body 0", "BATCH_RUN body 1"],
        ),
        (lambda body, **options: RACE(body, body, **options), ["RACE body 0", "RACE body 1"]),
        (lambda body, **options: MAP(giving("xy"), body, **options), ["MAP item 0", "MAP item 1"]),
    ],
)
async def test_each_child_is_reported_with_its_role(log, autojump_clock, make, roles, resumable):
    facts = []
    pc = await run(make(log.node("a", sleep=1), resumable=resumable), observers=[facts.append])
    children = only(ChildStarted, facts)
    assert sorted(fact.role for fact in children) == roles
    started = {fact.interpreter for fact in only(RunStarted, facts)}
    assert started == {pc.id} | {fact.child for fact in children}
