"""What the driver does at a boundary: giving way, pausing, and choosing among causes to end."""

import pytest
import trio

from amrita_trio import (
    FUN_BLOCK,
    MAP,
    RETRY,
    TIMEOUT,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import IllegalState, InterruptNotice
from amrita_trio.observers import ErrorCaught
from amrita_trio.runtime import _driver, _engine
from amrita_trio.runtime.workflow import PC_CHECKPOINT
from tests.support.common import fails, run, settle


@pytest.mark.parametrize(("seconds_per_step", "gives_way"), [(0, False), (1, True)])
async def test_a_busy_run_gives_way_by_the_clock(log, monkeypatch, seconds_per_step, gives_way):
    for module in (_driver, _engine):
        monkeypatch.setattr(module, "perf_counter", lambda: len(log) * seconds_per_step)

    async def other():
        log.append("other")

    graph = log.doing("first", lambda pc: pc.start_soon(other))
    for _ in range(5):
        graph = graph >> log.node("busy")
    await run(graph >> log.node("last"))
    assert ("other" in log[: log.index("last")]) == gives_way


@pytest.mark.parametrize("how", ["stop", "cancel"])
async def test_a_run_that_is_ending_runs_the_finally_of_an_error_that_would_hold(log, how):
    scope = trio.CancelScope()

    async def bad(pc: WorkflowInterpreter):
        if how == "stop":
            pc.terminate_all_forks()
        else:
            scope.cancel()
        raise KeyError

    pc = WorkflowInterpreter(Try(Node(bad)).FINALLY(log.node("clean")), on_error="hold")
    with pytest.raises(KeyError), scope:
        await pc.run()
    assert log == ["clean"]


@pytest.mark.parametrize("waits", [False, True])
async def test_a_cancelled_step_runs_the_whole_finally_before_it_returns(log, waits):
    scope = trio.CancelScope()

    async def body():
        scope.cancel()
        if waits:
            await trio.lowlevel.checkpoint()

    clean_up = log.node("a") >> log.node("b")
    pc = WorkflowInterpreter(Try(Node(body) >> log.node("never")).FINALLY(clean_up))
    with scope:
        await anext(pc.run_step_by())
    assert log == ["a", "b"]


async def test_an_interrupt_counts_for_more_than_a_timeout_that_came_with_it(log, autojump_clock):
    async def body():
        try:
            await trio.sleep_forever()
        except trio.Cancelled as cancelled:
            raise BaseExceptionGroup("", [cancelled, InterruptNotice()]) from None

    pc = await run(Try(TIMEOUT(1, Node(body))).CATCH(TimeoutError, log.node("caught")))
    assert log == []
    assert pc.ending.kind == "interrupted"


async def test_an_error_is_reported_as_caught_before_its_step_returns(log):
    facts = []
    graph = Try(log.raising("bad", KeyError())).CATCH(KeyError, log.node("handler"))
    await anext(WorkflowInterpreter(graph, observers=[facts.append]).run_step_by())
    assert [type(fact.error) for fact in facts if isinstance(fact, ErrorCaught)] == [KeyError]


async def test_after_a_jump_from_a_tag_the_new_node_can_be_paused_at(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("first", tag="first") >> log.node("second"))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await pc.object_io.wait_to_suspend(PC_CHECKPOINT)
        pc.object_io.resume()
        await pc.object_io.wait_to_suspend("first")
        pc.jump_to([1])
        pc.object_io.resume()
        await pc.object_io.wait_to_suspend(PC_CHECKPOINT, timeout=2)
        assert log == []
        pc.object_io.resume()
    assert log == ["second"]


@pytest.mark.parametrize(("wanted", "has_paused"), [("here", True), ("elsewhere", False)])
async def test_a_pause_point_in_a_node_says_whether_it_has_paused(
    log, autojump_clock, wanted, has_paused
):
    async def node(pc: WorkflowInterpreter):
        log.append(await pc.object_io.pause_point("here"))

    pc = WorkflowInterpreter(Node(node))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        with trio.move_on_after(1):
            await pc.object_io.wait_to_suspend(wanted)
        pc.object_io.resume()
    assert log == [has_paused]


async def test_a_finally_that_is_hurried_passes_a_pause_point(log, autojump_clock):
    async def clean_up(pc: WorkflowInterpreter):
        log.append(await pc.object_io.pause_point("here"))

    async def ask_for_a_pause():
        await pc.object_io.wait_to_suspend("here", timeout=3)

    pc = WorkflowInterpreter(Try(log.node("slow", sleep=5)).FINALLY(Node(clean_up)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fails, TimeoutError, ask_for_a_pause)
        with trio.move_on_after(1):
            await pc.run()
    assert log == ["slow", False]


async def test_a_paused_node_goes_on_only_after_an_injected_call_has_ended(log, autojump_clock):
    async def node(pc: WorkflowInterpreter):
        await pc.object_io.pause_point("here")
        log.append("went on")

    pc = WorkflowInterpreter(Node(node) >> log.node("callee", sleep=5))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await pc.object_io.wait_to_suspend("here")
        nursery.start_soon(lambda: pc.call_sub([1], interrupt=True))
        await settle()
        pc.object_io.resume()
    assert log[:3] == ["callee", "callee done", "went on"]


async def test_a_child_that_backs_off_keeps_its_permit(log, autojump_clock):
    body = RETRY(log.raising("try", KeyError()), backoff=5)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run, MAP(Node(lambda: [1, 2], wrap_to_async=False), body, limit=1))
        await trio.sleep(1)
        assert log == ["try"]


async def test_a_call_from_a_child_is_a_part_of_the_parents_step(log):
    async def body(pc: WorkflowInterpreter):
        with pytest.raises(RuntimeError, match="inside a step"):
            await pc.parent.call_sub([1], interrupt=True)
        with pytest.raises(IllegalState, match="for middleware"):
            await WorkflowInterpreter(log.node("stranger")).call_node()

    await run(FUN_BLOCK(Node(body)) >> log.node("next"))
    assert log == ["next"]


async def test_a_task_that_a_node_hands_to_an_outer_nursery_is_no_part_of_its_step(
    log, autojump_clock
):
    async def main(pc: WorkflowInterpreter):
        nursery.start_soon(lambda: pc.call_sub([1], interrupt=True))
        await trio.sleep(1)
        log.append("main done")

    async with trio.open_nursery() as nursery:
        await run(Node(main) >> log.node("callee"))
    assert log == ["main done", "callee", "callee"]


async def test_a_call_while_a_run_is_closing_has_providers_of_its_own(log, autojump_clock):
    async def resource():
        log.append("open")
        yield "value"
        await trio.sleep(2)

    async def user(value=Depends(resource)):
        pass

    pc = WorkflowInterpreter(Node(user))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await trio.sleep(1)
        with pytest.raises(IllegalState, match="starting or ending"):
            pc.start_soon(trio.sleep_forever)
        await pc.call_sub([0])
    assert log == ["open", "open"]


async def test_a_stop_reaches_a_fork_although_a_later_one_has_been_told_before(log, autojump_clock):
    async def main(pc: WorkflowInterpreter):
        pc.start_fork(log.node("first", sleep=2) >> log.node("never"))
        second = pc.start_fork(log.node("second", sleep=2))
        await settle()
        second.terminate_all_forks()
        await pc.terminate()

    await run(Node(main))
    assert "never" not in log


async def test_a_node_that_is_stepped_can_stop_its_own_run_from_an_inner_task(autojump_clock):
    async def node(pc: WorkflowInterpreter):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pc.terminate)
        return "value"

    with trio.fail_after(5):
        assert await anext(WorkflowInterpreter(Node(node)).run_step_by()) == "value"
