"""The debugger: its moves, its breakpoints and its views of a run."""

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    WHILE,
    IllegalState,
    NullPointerException,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.debugger import backtrace, debug, listing, tree, where
from amrita_trio.node.core import BaseNode
from tests.support.common import answers, live_tasks


@pytest.fixture
def pc(log):
    a, b, c, f, g, child = log.nodes("a b c f g child")
    return WorkflowInterpreter(
        a >> CALL("sub") >> ALIAS(b, "bee") >> FUN_BLOCK(child) >> c >> FN("sub", f >> g)
    )


@pytest.mark.parametrize(
    ("moves", "stops"),
    [
        ("step " * 7, "f g b FUN_BLOCK child c end"),
        ("step_over " * 4, "b FUN_BLOCK c end"),
        ("step step_out step step step_out cont", "f b FUN_BLOCK child c end"),
    ],
)
async def test_moves(pc, log, moves, stops):
    async with debug(pc) as debugger:
        assert debugger.stop.node.name == "a"
        assert not log
        reached = [await getattr(debugger, move)() for move in moves.split()]
    assert [stop.node.name if stop else "end" for stop in reached] == stops.split()
    assert log.text == "a f g b child c"
    assert pc.middleware is None
    assert where(pc) == "at the end"


async def test_breakpoints_and_views(pc):
    async with debug(pc) as debugger:
        debugger.break_at_addr([5, 2])
        debugger.break_at_addr("bee")
        point = debugger.break_at_tag("NodeSuspend::child")
        assert (await debugger.cont()).address == [5, 2, 0]
        assert backtrace(pc) == f"[5, 2, 0] node 'f' in {pc!r}\n  from [1] CALL('sub')"
        assert "=>     [5, 2, 0] node 'f'" in listing(pc).splitlines()
        assert "   [2] node 'b' alias 'bee'" in listing(pc).splitlines()
        assert (await debugger.cont()).node.name == "b"
        stop = await debugger.cont()
        assert (stop.breakpoint, point.hits, stop.interpreter.parent) == (point, 1, pc)
        assert tree(pc) == f"{pc!r} [3] node 'FUN_BLOCK'\n  {stop.interpreter!r} [0] node 'child'"
        with pytest.raises(NullPointerException, match="did you mean 'bee'"):
            debugger.break_at_addr("be")
        with pytest.raises(ValueError, match="no node at"):
            debugger.break_at_addr([1])
        with pytest.raises(TypeError, match=r"node\.tag"):
            debugger.break_at_tag(stop.node)


async def test_a_breakpoint_at_the_address_of_a_node_class(log):
    class Greet(BaseNode):
        def __init__(self):
            self._init(lambda: log.append("greet"))

    async with debug(WorkflowInterpreter(log.node("a") >> Greet())) as debugger:
        point = debugger.break_at_addr([1])
        assert (await debugger.cont()).breakpoint is point
        assert log.text == "a"


async def test_only_the_first_breakpoint_that_applies_counts_a_hit(pc):
    async with debug(pc) as debugger:
        never = debugger.break_at_addr("bee", condition=lambda pc: False)
        first = debugger.break_at_addr("bee")
        second = debugger.break_at_addr([2])
        assert (await debugger.cont()).breakpoint is first
    assert (never.hits, first.hits, second.hits) == (0, 1, 0)


async def test_conditions_redirection_and_the_programs_own_middleware(log):
    async def middleware(pc):
        log.append("mw")
        return await pc.call_node()

    body = log.node("body", tag="line\nbreak")
    pc = WorkflowInterpreter(
        WHILE(answers(*[True] * 9)).ACTION(body) >> log.node("end"), middleware=middleware
    )
    async with debug(pc) as debugger:
        debugger.break_at_tag(body.tag, condition=lambda pc: log.count("body") == 2)
        await debugger.cont()
        assert r"node 'body' tag 'line\nbreak'" in listing(pc)
        pc.jump_to([2])
        assert await debugger.cont() is None
    assert log.text == "mw mw body mw mw body mw mw end"
    assert pc.middleware is middleware


async def test_a_crash_is_raised_and_can_be_stepped_from(log):
    pc = WorkflowInterpreter(log.node("a") >> log.raising("x", ValueError()))
    async with debug(pc) as debugger:
        with pytest.raises(ValueError):
            await debugger.cont()
        assert where(pc) == "[1] node 'x'"
        assert debugger.stop is None
        assert (await debugger.step()).node.name == "x"
        with pytest.raises(IllegalState, match="is running"):
            await debug(pc).__aenter__()


async def test_leaving_early_cleans_up_and_the_run_can_go_on(log):
    pc = WorkflowInterpreter(log.node("a") >> Try(log.node("b")).FINALLY(log.node("f")))
    tasks = live_tasks()
    with pytest.raises(KeyError):
        async with debug(pc) as debugger:
            await debugger.step()
            raise KeyError
    assert live_tasks() == tasks
    await pc.run()
    assert log.text == "a f b f"


async def test_parallel_children_stop_one_at_a_time(log, autojump_clock):
    async with debug(WorkflowInterpreter(BATCH_RUN(*[log.node("n")] * 3))) as debugger:
        debugger.break_at_tag("NodeSuspend::n")
        for done in range(3):
            await debugger.cont()
            await trio.sleep(1)
            assert len(log) == done
        assert await debugger.cont() is None
