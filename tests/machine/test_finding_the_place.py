"""Where a run goes on in a changed graph, and what it keeps there, as docs/durable.md says."""

import json
import time

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    GOTO,
    IRET,
    NOP,
    PUSH_CONTEXT,
    PUSH_STACK,
    RACE,
    RET_FAR,
    RETRY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    NodeCompose,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import run


@pytest.fixture(autouse=True)
def wall_clock_follows_trio(monkeypatch):
    """A snapshot stores its deadlines by the wall clock."""
    real_time = time.time

    def now():
        return 1e9 + trio.current_time() if trio.lowlevel.in_trio_run() else real_time()

    monkeypatch.setattr(time, "time", now)


def following(old, graph):
    pc = WorkflowInterpreter(graph)
    pc.restore(json.loads(json.dumps(old.snapshot())), on_change="follow")
    return pc


async def stopped_at(log, names, index):
    """Give an interpreter that has stepped through the nodes of these names, up to ``index``."""
    pc = WorkflowInterpreter(NodeCompose(*log.nodes(names)))
    steps = pc.run_step_by()
    for _ in range(index):
        await anext(steps)
    return pc


@pytest.mark.parametrize(
    ("old", "index", "new", "new_index"),
    [
        ("a log b log", 1, "x a y log b log", 3),
        ("a log b log", 3, "x a y log b z log", 6),
        ("a log b log", 3, "a b log", 2),
        ("a log b log", 1, "log a log b log", 2),
        ("a log b log c log", 3, "a log log b log c log log", 4),
        ("a log log log b", 2, "x a log log log b", 3),
        ("a log log log b", 3, "x y a log log log b log", 5),
    ],
)
async def test_neighbours_tell_namesakes_apart(log, old, index, new, new_index):
    pc = following(await stopped_at(log, old, index), NodeCompose(*log.nodes(new)))
    assert list(pc.pointer) == [new_index]


@pytest.mark.parametrize(
    ("old", "index", "new"),
    [
        ("a log b log", 1, "a b log"),
        ("a log b log", 3, "a log b"),
        ("a log b log", 1, "a log log b log"),
        ("a log log b", 1, "a log x log b"),
        ("a log log b", 2, "a log b"),
    ],
)
async def test_a_namesake_that_its_neighbours_do_not_single_out_is_refused(log, old, index, new):
    with pytest.raises(SnapshotError, match=rf"'log' at \[{index}\], cannot be found"):
        following(await stopped_at(log, old, index), NodeCompose(*log.nodes(new)))


async def test_a_namesake_is_found_by_the_container_that_holds_its_neighbour(log):
    a, b, x, y, same = log.nodes("a b x y same")
    old = WorkflowInterpreter(a >> same >> RETRY(b >> SUSPEND >> same))
    await old.run()
    pc = following(old, x >> RETRY(y >> b >> SUSPEND >> y >> same) >> a >> same)
    assert list(pc.pointer) == [1, 1, 4]


async def test_a_run_at_the_first_of_two_waits_goes_to_the_start_of_the_alias(
    log, nursery, autojump_clock
):
    old = await nursery.start(WorkflowInterpreter(ALIAS(WAIT("a") >> WAIT("b"), "gate")).run)
    await trio.sleep(1)
    first, second = log.nodes("first second")
    await following(old, log.node("before") >> ALIAS(first >> second, "gate")).run()
    assert log.text == "first second"


@pytest.mark.parametrize(("name", "deadline"), [("old", 100), ("new", 140)])
async def test_only_a_wait_that_has_become_another_has_a_new_id_and_its_full_time(
    log, nursery, autojump_clock, name, deadline
):
    old = await nursery.start(WorkflowInterpreter(ALIAS(WAIT("old", 100), "gate")).run)
    await trio.sleep(40)
    pc = following(old, log.node("added") >> ALIAS(WAIT(name, 100), "gate"))
    await nursery.start(pc.run)
    await trio.sleep(1)
    (wait,) = pc.waits
    assert (wait.name, wait.deadline) == (name, deadline)
    assert (wait.id == old.waits[0].id) == (name == "old")


@pytest.mark.parametrize("new_around", [NodeCompose, RETRY, lambda body: Try(body).FINALLY(NOP)])
async def test_a_timeout_keeps_its_deadline_inside_a_new_instruction(
    log, autojump_clock, new_around
):
    slow = log.node("slow", sleep=1000)
    old = await run(TIMEOUT(100, SUSPEND >> slow))
    await trio.sleep(40)
    pc = following(old, log.node("added") >> TIMEOUT(100, new_around(SUSPEND >> slow)))
    with pytest.raises(TimeoutError):
        await pc.run()
    assert (trio.current_time(), log) == (100, ["slow"])


async def test_a_new_timeout_around_the_position_has_its_full_time(log, autojump_clock):
    slow = log.node("slow", sleep=1000)
    old = await run(SUSPEND >> slow)
    await trio.sleep(40)
    with pytest.raises(TimeoutError):
        await following(old, TIMEOUT(100, slow)).run()
    assert trio.current_time() == 140


async def test_a_context_and_the_return_stack_that_it_keeps_follow(log):
    a, b, x = log.nodes("a b x")

    def graph(*added):
        pushes = PUSH_STACK("b") >> PUSH_CONTEXT("back", exclude_stack=False)
        end = ALIAS(IRET(), "back") >> a >> RET_FAR() >> x >> ALIAS(b, "b")
        return NodeCompose(*added, *pushes, SUSPEND, *end)

    await following(await run(graph()), graph(log.node("new"), log.node("newer"))).run()
    assert log.text == "a b"


async def test_a_jump_that_waits_for_a_finally_follows_its_target(log):
    tidy, skipped, end, added = log.nodes("tidy skipped end added")
    guarded = Try(GOTO("end")).FINALLY(SUSPEND >> tidy)
    old = await run(guarded >> skipped >> ALIAS(end, "end"))
    await following(old, guarded >> added >> skipped >> ALIAS(end, "end")).run()
    assert log.text == "tidy end"


async def test_an_error_that_waits_for_a_finally_is_still_raised(log):
    guarded = Try(log.raising("x", OSError("kept"))).FINALLY(SUSPEND >> log.node("tidy"))
    pc = following(await run(NOP >> guarded), log.node("added") >> guarded)
    with pytest.raises(OSError, match="kept"):
        await pc.run()
    assert log.text == "x tidy"


@pytest.mark.parametrize("make", [BATCH_RUN, RACE])
async def test_a_new_body_is_started(log, autojump_clock, make):
    old_body = SUSPEND >> log.node("old", sleep=1)
    await following(await run(make(old_body)), make(log.node("new", sleep=2), old_body)).run()
    assert {"old done", "new"} <= set(log)
