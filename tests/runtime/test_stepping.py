"""Taking a run one step at a time, and the ways in which that ends."""

from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing

from amrita_trio import Try, WorkflowInterpreter
from amrita_trio.exceptions import IllegalState, InterruptKeepContext, InterruptNotice
from tests.support.common import fails, settle


@asynccontextmanager
async def without_a_block(pc):
    yield pc.run_step_by()


both_ways = pytest.mark.parametrize("steps_of", [without_a_block, WorkflowInterpreter.stepping])


def guarded(log):
    first, second, clean = log.nodes("first second clean")
    return WorkflowInterpreter(Try(first >> second).FINALLY(clean))


@both_ways
async def test_each_call_takes_exactly_one_step(log, steps_of):
    async with steps_of(guarded(log)) as steps:
        assert await steps.asend(None) == "first"
        assert log == ["first"]
        assert [value async for value in steps] == ["second", "clean"]
        with trio.testing.assert_checkpoints():
            await fails(StopAsyncIteration, steps.__anext__)
    assert log.text == "first second clean"


@both_ways
async def test_a_step_that_was_cancelled_is_taken_again(log, autojump_clock, steps_of):
    pc = WorkflowInterpreter(log.node("slow", "value", sleep=2) >> log.node("next"))
    async with steps_of(pc) as steps:
        with trio.move_on_after(1):
            await anext(steps)
        assert await anext(steps) == "value"
    assert log == ["slow", "slow", "slow done"]


@both_ways
async def test_an_error_ends_the_iteration(log, steps_of):
    async with steps_of(WorkflowInterpreter(log.raising("bad", KeyError()))) as steps:
        await fails(KeyError, steps.__anext__)
        await fails(StopAsyncIteration, steps.__anext__)
    assert log == ["bad"]


@both_ways
async def test_after_an_old_interrupt_the_run_starts_over_one_step_at_a_time(log, steps_of):
    pc = WorkflowInterpreter(log.node("first", "first") >> log.node("second"))
    await anext(pc.run_step_by())
    pc.interrupt()
    async with steps_of(pc) as steps:
        assert await anext(steps) == "first"
    assert log.text == "first first"


async def test_a_second_step_at_the_same_time_is_refused(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("slow", sleep=1) >> log.node("next", "value"))
    async with pc.stepping() as steps:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(steps.__anext__)
            await settle()
            with pytest.raises(IllegalState, match="one step at a time"):
                await anext(steps)
        assert await anext(steps) == "value"


@both_ways
@pytest.mark.parametrize(
    ("thrown", "raised", "done"),
    [
        ((InterruptNotice,), StopAsyncIteration, "first clean"),
        ((InterruptNotice, InterruptNotice()), StopAsyncIteration, "first clean"),
        ((InterruptKeepContext(),), StopAsyncIteration, "first"),
        ((KeyError,), KeyError, "first"),
        ((Exception, KeyError()), KeyError, "first"),
    ],
)
async def test_only_a_thrown_interrupt_ends_the_run(log, steps_of, thrown, raised, done):
    async with steps_of(guarded(log)) as steps:
        await anext(steps)
        await fails(raised, steps.athrow, *thrown)
        await fails(StopAsyncIteration, steps.__anext__)
    assert log.text == done


async def test_an_interrupt_that_is_thrown_before_the_start_or_after_the_end_comes_back(log):
    pc = guarded(log)
    await fails(InterruptNotice, pc.run_step_by().athrow, InterruptNotice)
    steps = pc.run_step_by()
    await anext(steps)
    await steps.aclose()
    await fails(InterruptNotice, steps.athrow, InterruptNotice)
    await pc.run()
    assert log.text == "first second clean"


@pytest.mark.parametrize(
    ("how", "done"),
    [("end", "first"), ("error", "first"), ("cancel", "first clean"), ("interrupt", "first clean")],
)
async def test_leaving_a_block_runs_the_finally_only_if_the_run_has_to_end(log, how, done):
    pc = guarded(log)
    with trio.CancelScope() as scope:
        try:
            async with pc.stepping() as steps:
                await anext(steps)
                if how == "error":
                    raise KeyError
                if how == "interrupt":
                    pc.interrupt()
                if how == "cancel":
                    scope.cancel()
                    await trio.lowlevel.checkpoint()
        except KeyError:
            assert how == "error"
    await fails(StopAsyncIteration, steps.__anext__)
    assert log.text == done


@both_ways
async def test_an_operator_who_starts_beside_the_first_step_is_in_time(log, steps_of):
    pc = WorkflowInterpreter(log.node("first"))

    async def operator():
        log.append("operator")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(operator)
        async with steps_of(pc) as steps:
            await anext(steps)
    assert log.text == "operator first"


async def test_a_completion_keeps_the_ending_of_its_own_step(log):
    completions = []
    first = log.doing("first", lambda pc: completions.append(pc.wait))
    second = log.doing("second", lambda pc: log.append(completions[0].done()))
    async for _ in WorkflowInterpreter(first >> second).run_step_by():
        pass
    assert log == ["first", "second", True]


async def test_the_grace_of_a_stop_cancels_a_single_step(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("slow", sleep=9))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fails, StopAsyncIteration, pc.run_step_by().__anext__)
        await trio.sleep(3)
        await pc.terminate(grace=2)
    assert trio.current_time() == 5


async def test_closing_the_output_of_a_run_leaves_its_stream_open(log):
    pc = WorkflowInterpreter(log.doing("send", lambda pc: pc.object_io.yield_response("item")))
    async with pc.streaming() as items:
        await items.aclose()
        assert [item async for item in items] == ["item"]
