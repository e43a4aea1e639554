"""What an interpreter shows, allows and keeps between two steps and between two runs."""

import logging

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    RETRY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Depends,
    Node,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import DependsInjectFailed, IllegalState
from amrita_trio.runtime.deps import STEP_KEY
from tests.support.common import fails, raises_if, run, settle


async def test_only_a_suspend_counts_as_suspended(log):
    pc = await run(log.node("first") >> SUSPEND >> log.raising("bad", KeyError()))
    assert pc.is_suspended
    await fails(KeyError, pc.run)
    assert not pc.is_suspended
    await pc.run()
    assert not pc.is_suspended


async def test_a_context_carries_the_error_of_the_last_run(log):
    error = KeyError()
    pc = WorkflowInterpreter(log.raising("bad", error))
    clean = pc.dump_interpreter()
    await fails(KeyError, pc.run)
    failed = pc.dump_interpreter()
    pc.rebase_context(clean)
    assert pc.ending is None
    pc.rebase_context(failed)
    assert pc.get_exception() is error


async def test_the_top_is_shown_as_one_index_and_a_later_node_by_its_whole_address(log):
    pc = WorkflowInterpreter(TIMEOUT(9, log.node("first") >> log.raising("bad", KeyError())))
    assert list(pc.pointer) == [0]
    pc = WorkflowInterpreter(log.node("first") >> log.raising("bad", KeyError()))
    await fails(KeyError, pc.run)
    assert list(pc.pointer) == [1]


async def test_a_jump_that_is_marked_after_the_end_goes_to_the_top(log):
    pc = await run(log.node("first") >> log.node("second"))
    pc._jump_marked = True
    await pc.run()
    assert log.text == "first second first second"


@pytest.mark.parametrize(
    ("tag", "is_refused"), [(None, True), ("in the node", True), ("busy", False)]
)
async def test_a_run_gives_a_snapshot_only_while_it_is_paused_in_front_of_a_node(
    autojump_clock, tag, is_refused
):
    async def busy(pc: WorkflowInterpreter):
        await pc.object_io.pause_point("in the node")
        await trio.sleep(1)

    pc = WorkflowInterpreter(Node(busy, tag="busy"))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await (settle() if tag is None else pc.object_io.wait_to_suspend(tag))
        with raises_if(is_refused, IllegalState):
            pc.snapshot()
        pc.object_io.resume()


@pytest.mark.parametrize("busy", [None, "node", "call"])
async def test_a_parent_gives_a_snapshot_only_while_all_its_children_wait(
    log, autojump_clock, busy
):
    other = log.node("other", sleep=5 if busy == "node" else None)
    pc = WorkflowInterpreter(BATCH_RUN(WAIT("go") >> log.node("slow", sleep=5), other))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await settle()
        if busy == "call":
            (child,) = pc.sub_interpreters.values()
            nursery.start_soon(child.call_sub, [1])
            await settle()
        with raises_if(busy, IllegalState):
            pc.snapshot()
        nursery.cancel_scope.cancel()


async def test_a_wait_that_has_its_signal_is_no_longer_listed(autojump_clock):
    pc = WorkflowInterpreter(WAIT("go"))
    with trio.move_on_after(1):
        await pc.run()
    assert [wait.name for wait in pc.waits] == ["go"]
    pc.send("go")
    assert pc.waits == []
    assert await trio.to_thread.run_sync(lambda: pc.waits) == []


async def test_a_held_step_is_tried_again_under_the_same_key(log, caplog):
    async def bad(key=Depends(STEP_KEY)):
        log.append(key)
        raise KeyError

    caplog.set_level(logging.INFO, "amrita_trio")
    pc = WorkflowInterpreter(Node(bad), on_error="hold")
    await fails(KeyError, pc.run)
    assert "Recovered" not in caplog.text
    await fails(KeyError, pc.run)
    assert "Recovered from panic: going on after KeyError()" in caplog.text
    assert log[0] == log[1]


async def test_there_is_no_step_key_outside_a_step(log):
    pc = WorkflowInterpreter(log.node("node"), extra_args=(Depends(STEP_KEY),))
    await fails(DependsInjectFailed, pc.run)


@pytest.mark.parametrize("limits", [(2, 5), (5, 2), (5, 2, 7), (7, 5, 2)])
async def test_the_earliest_of_nested_timeouts_counts(log, autojump_clock, limits):
    graph = log.node("slow", sleep=9)
    for seconds in limits:
        graph = TIMEOUT(seconds, graph)
    await fails(TimeoutError, WorkflowInterpreter(graph).run)
    assert trio.current_time() == 2


@pytest.mark.parametrize(("steps", "has_expired"), [(1, False), (2, True)])
async def test_a_timeout_counts_between_runs_only_once_its_body_has_begun(
    log, autojump_clock, steps, has_expired
):
    pc = WorkflowInterpreter(log.node("first") >> TIMEOUT(5, log.node("a") >> log.node("b")))
    iterator = pc.run_step_by()
    for _ in range(steps):
        await anext(iterator)
    await trio.sleep(6)
    with raises_if(has_expired, TimeoutError):
        await pc.run()


async def test_a_timeout_that_begins_with_a_suspend_counts_from_there(log, autojump_clock):
    pc = await run(log.node("first") >> TIMEOUT(5, SUSPEND >> log.node("never")))
    await trio.sleep(6)
    await fails(TimeoutError, pc.run)
    assert log == ["first"]


async def test_a_back_off_counts_between_runs_from_its_error(log, autojump_clock):
    pc = WorkflowInterpreter(RETRY(log.raising("try", KeyError()), backoff=10))
    await anext(pc.run_step_by())
    await trio.sleep(4)
    await pc.run()
    assert trio.current_time() == 10


async def test_a_run_can_be_paused_in_the_middle_of_a_back_off(log, autojump_clock):
    pc = WorkflowInterpreter(RETRY(log.raising("try", KeyError()), backoff=10))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await trio.sleep(1)
        await pc.object_io.wait_to_suspend()
        assert trio.current_time() == 1
        pc.object_io.resume()
    assert trio.current_time() == 10


async def in_one_go(pc):
    await pc.run()


async def as_a_stream(pc):
    async with pc.streaming() as items:
        async for _ in items:
            pass


@pytest.mark.parametrize("carry_out", [in_one_go, as_a_stream])
async def test_a_run_lets_the_tasks_that_were_started_beside_it_go_first(log, carry_out):
    async def operator():
        log.append("operator")

    for _ in range(12):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(operator)
            await carry_out(WorkflowInterpreter(log.node("node")))
    assert log == ["operator", "node"] * 12


async def test_a_run_whose_last_node_cancels_its_caller_is_a_checkpoint(log):
    with trio.CancelScope() as scope:
        await run(log.doing("cancel", lambda pc: scope.cancel()))
    assert scope.cancelled_caught


async def test_a_streamed_run_raises_its_error_from_the_iterator(log):
    async with WorkflowInterpreter(log.raising("bad", KeyError())).streaming() as items:
        await fails(KeyError, items.__anext__)


async def test_an_error_in_a_stepping_block_reaches_the_providers(log):
    def provider():
        try:
            yield "value"
        except KeyError:
            log.append("rolled back")
            raise

    async def first(value=Depends(provider)):
        pass

    with pytest.raises(KeyError):
        async with WorkflowInterpreter(Node(first) >> log.node("never")).stepping() as steps:
            await anext(steps)
            raise KeyError
    assert log == ["rolled back"]


async def test_tasks_are_named_by_the_short_ids_that_the_log_and_the_repr_use(log):
    def note():
        log.append(trio.lowlevel.current_task().name)

    async def helper():
        note()

    async def main(pc: WorkflowInterpreter):
        note()
        pc.start_soon(helper)
        await settle()
        forks.append(pc.start_fork(Node(note, wrap_to_async=False)))

    forks = []
    pc = WorkflowInterpreter(Node(main))
    await as_a_stream(pc)
    own = repr(pc).split()[1]
    fork = repr(forks[0]).split()[1]
    assert log == [
        f"amrita_trio run {own}",
        f"amrita_trio helper helper of {own}",
        f"amrita_trio fork {fork} of {own}",
    ]


async def test_after_a_reset_no_position_is_shown(log):
    pc = await run(log.node("first") >> SUSPEND >> log.node("second"))
    pc.reset()
    assert list(pc.pointer) == []
    assert pc.current_node is None


async def test_a_child_that_leaves_the_tree_is_listed_again_when_it_is_started(log):
    async def main(pc: WorkflowInterpreter):
        child = pc.fork_interpreter(log.node("child"))
        await child.terminate()
        log.append(len(pc.sub_interpreters))
        child.reset()
        pc.start_fork(child)
        log.append(len(pc.sub_interpreters))

    await run(Node(main))
    assert log == [0, 1, "child"]
