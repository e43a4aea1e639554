"""Ctrl-C reaches the user's code at once, and never finds our bookkeeping half done."""

from contextlib import nullcontext

import pytest
import trio
from trio.lowlevel import currently_ki_protected, enable_ki_protection

from amrita_trio import MAP, Depends, Node, SuspendObjectStream, WorkflowInterpreter
from amrita_trio._nursery import FlatNursery
from amrita_trio._shield import Shield
from amrita_trio._threads import Wakeup, call_inline
from amrita_trio.di._lifetime import open_lifetime
from tests.support.common import run, settle
from tests.support.ctrl_c import watching_protection


async def test_a_queue_is_never_left_half_changed():
    stream = SuspendObjectStream()
    items = stream.get_response_generator()
    other = SuspendObjectStream()
    with watching_protection() as protection:
        await stream.yield_response(1)
        stream.yield_response_sync(2)
        await anext(items)
        stream.discard()
        await items.aclose()
        await other.set_queue_done()
    assert not protection.gaps_in(
        "Pipe.put Pipe.put_now Pipe.get Pipe.pop Pipe.discard Pipe.abandon Pipe.close"
    )


async def test_the_lock_of_a_callback_is_always_given_back():
    async def callback(item):
        assert not currently_ki_protected()

    with watching_protection() as protection:
        await SuspendObjectStream(callback=callback).yield_response(1)
    assert not protection.gaps_in("Callback.__call__ Pipe.pop")


async def test_a_pause_is_never_left_half_begun_or_half_ended():
    stream = SuspendObjectStream()

    async def pause_in_a_node():
        await stream.pause_point()

    with watching_protection() as protection:
        for pause in (stream.pause_point, WorkflowInterpreter(Node(pause_in_a_node)).run):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(pause)
                await stream.wait_to_suspend()
                stream.resume()
    assert not protection.gaps_in(
        "Gate.wait_for_pause Gate.resume Gate.enter Gate.leave Gate.pause_at"
    )


async def test_a_task_is_never_left_half_woken():
    wakeup = Wakeup()
    with watching_protection() as protection:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wakeup.wait)
            await settle()
            wakeup.set()
    assert not protection.gaps_in("Wakeup.wait Wakeup._wake")


async def test_a_nursery_and_a_shield_are_never_left_half_open():
    with watching_protection() as protection:
        async with FlatNursery() as nursery:
            nursery.start_soon(trio.lowlevel.checkpoint, name="task")
        await Shield().run(trio.lowlevel.checkpoint)
    assert not protection.gaps_in(
        "FlatNursery.__aenter__ FlatNursery._supervise FlatNursery.__aexit__ "
        "Shield.run_within _finish_awaiting"
    )


async def test_a_provider_is_never_left_half_open():
    async def call(lifetime):
        await lifetime.enter("inner", nullcontext())

    with watching_protection() as protection:
        async with open_lifetime(1) as lifetime:
            await lifetime.enter("outer", nullcontext())
            await lifetime.lend_to(call)
            await lifetime.aclose(None)
    assert not protection.gaps_in(
        "Lifetime.enter Lifetime.lend_to Lifetime.aclose open_lifetime.__aexit__ "
        "_ProviderTask._stay_open"
    )


async def in_one_go(pc):
    await pc.run()


async def step_by_step(pc):
    async for _ in pc.run_step_by():
        pass


async def in_a_stepping_block(pc):
    async with pc.stepping() as steps:
        async for _ in steps:
            pass


async def as_a_stream(pc):
    async with pc.streaming() as items:
        async for _ in items:
            pass


@pytest.mark.parametrize("carry_out", [in_one_go, step_by_step, in_a_stepping_block, as_a_stream])
async def test_a_run_is_never_left_half_begun_or_half_moved(log, carry_out):
    node = log.doing("node", lambda pc: log.append(currently_ki_protected()))
    pc = WorkflowInterpreter(node)
    with watching_protection() as protection:
        await carry_out(pc)
    assert log == ["node", False]
    assert not protection.gaps_in(
        "InterpreterCore.begin Run.__enter__ Run.__exit__ Machine.begin Machine.advance"
    )


async def test_a_streamed_run_is_never_left_without_its_task(log):
    with watching_protection() as protection:
        await as_a_stream(WorkflowInterpreter(log.node("node")))
    assert not protection.gaps_in("streaming output_during")


async def test_a_fork_a_helper_and_a_call_are_never_left_half_started(log):
    async def helper():
        log.append(currently_ki_protected())

    async def start(pc: WorkflowInterpreter):
        pc.start_soon(helper)
        await settle()
        pc.start_fork(log.node("fork"))
        await pc.call_offset(1)

    with watching_protection() as protection:
        await run(Node(start) >> log.node("callee"))
    assert log[0] is False
    assert not protection.gaps_in("Run.start_helper Tasks.start_fork Run.execute call")


async def test_a_child_is_never_left_half_started_and_its_items_can_be_interrupted(log):
    def items():
        log.append(currently_ki_protected())
        yield 1

    with watching_protection() as protection:
        await run(MAP(Node(items, wrap_to_async=False), log.node("body"), resumable=False))
    assert log == [False, "body"]
    assert not protection.gaps_in("ChildScheduler._start")


@enable_ki_protection
async def test_the_users_code_can_be_interrupted_even_if_its_caller_cannot(log):
    def provider():
        log.append(currently_ki_protected())
        return "value"

    async def node(value=Depends(provider)):
        log.append(currently_ki_protected())

    assert await call_inline(currently_ki_protected) is False
    await run(Node(node), extra_args=(Depends(provider),))
    assert log == [False, False, False]
