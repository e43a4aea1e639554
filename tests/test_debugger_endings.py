"""How the block of ``debug`` ends: by itself, by an error, by a cancellation or by Ctrl-C."""

import pytest
import trio

from amrita_trio import Try, WorkflowInterpreter
from amrita_trio.debugger import debug


async def test_the_finally_of_the_cancelled_run_does_not_stop(log, autojump_clock):
    pc = WorkflowInterpreter(Try(log.node("a") >> log.node("b")).FINALLY(log.node("f")))
    async with debug(pc) as debugger:
        await debugger.step()
    assert (log.text, trio.current_time()) == ("a f", 0)


async def test_a_cancellation_of_the_block_reaches_its_scope(log):
    pc = WorkflowInterpreter(log.node("a"))
    with trio.CancelScope() as scope:
        async with debug(pc):
            scope.cancel()
            await trio.lowlevel.checkpoint()
    assert scope.cancelled_caught
    assert pc.middleware is None


async def test_an_error_of_the_run_comes_before_a_cancellation(log):
    pc = WorkflowInterpreter(
        Try(log.node("a") >> log.node("b")).FINALLY(log.raising("f", OSError()))
    )
    with pytest.raises(OSError), trio.CancelScope() as scope:
        async with debug(pc) as debugger:
            await debugger.step()
            scope.cancel()
            await trio.lowlevel.checkpoint()


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
async def test_ctrl_c_or_an_exit_in_a_node_leaves_the_block_bare(log, kind):
    pc = WorkflowInterpreter(log.raising("a", kind()))
    with pytest.raises(kind):
        async with debug(pc) as debugger:
            await debugger.cont()


async def test_an_error_of_the_block_is_raised_as_it_is(log):
    error = OSError()
    with pytest.raises(OSError) as caught:
        async with debug(WorkflowInterpreter(log.node("a"))):
            raise error
    assert caught.value is error


async def test_of_two_breakpoints_that_are_alike_the_one_that_is_named_is_removed(log):
    async with debug(WorkflowInterpreter(log.node("a") >> log.node("b"))) as debugger:
        first = debugger.break_at_addr([1])
        second = debugger.break_at_addr([1])
        debugger.breakpoints.remove(second)
        assert (await debugger.cont()).breakpoint is first


async def test_the_condition_of_a_breakpoint_is_given_by_keyword(log):
    async with debug(WorkflowInterpreter(log.node("a"))) as debugger:
        with pytest.raises(TypeError, match="positional"):
            debugger.break_at_tag("tag", bool)
        with pytest.raises(TypeError, match="positional"):
            debugger.break_at_addr([0], bool)
