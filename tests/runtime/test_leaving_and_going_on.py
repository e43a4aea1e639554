"""What a stop, an interrupt, a reset and a held error leave behind for the next run."""

import asyncio
import threading
from contextlib import suppress

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    NOP,
    RETRY,
    SUSPEND,
    WAIT,
    IllegalState,
    Node,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import moved, run, settle, values
from tests.support.exact import inline, resumable_or_not


@pytest.mark.parametrize("forget", ["reset", "restore"])
@pytest.mark.parametrize("halt", ["suspended", "held"])
async def test_reset_and_restore_forget_a_finally_that_is_owed(log, forget, halt):
    body = log.node("x") >> SUSPEND if halt == "suspended" else log.raising("x", OSError())
    pc = WorkflowInterpreter(log.node("a") >> Try(body).FINALLY(log.node("f")), on_error="hold")
    fresh = pc.snapshot()
    with suppress(OSError):
        await pc.run()
    if forget == "reset":
        pc.reset()
    else:
        pc.restore(fresh)
    await pc.terminate()
    await pc.run()
    assert log.text == "a x"


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
async def test_an_exit_does_not_hold(log, kind):
    pc = WorkflowInterpreter(Try(log.raising("x", kind())).FINALLY(log.node("f")), on_error="hold")
    with pytest.raises(kind):
        await pc.run()
    assert (log.text, pc.ending.kind, pc.get_exception()) == ("x f", "cancelled", None)


async def test_the_error_of_a_fork_does_not_hold(log, autojump_clock):
    fork = log.doing("fork", lambda pc: pc.start_fork(log.raising("x", OSError(), sleep=1)))
    with pytest.RaisesGroup(OSError):
        await run(fork >> Try(WAIT("never")).FINALLY(log.node("f")), on_error="hold")
    assert log.text == "fork x f"


@pytest.mark.parametrize(("on_error", "order"), [("hold", "x when f"), ("unwind", "x f when")])
async def test_a_run_that_holds_asks_a_retry_before_the_finally(log, on_error, order):
    def when(error):
        log.append("when")
        return True

    body = Try(log.raising("x", OSError())).FINALLY(log.node("f"))
    await run(RETRY(body, when=when), on_error=on_error)
    assert log.text == f"{order} x f"


async def test_a_held_retry_has_all_its_attempts_after_a_snapshot(log):
    pc = WorkflowInterpreter(RETRY(log.raising("x", *[OSError()] * 9)), on_error="hold")
    with pytest.raises(OSError):
        await pc.run()
    with pytest.raises(OSError):
        await moved(pc).run()
    assert len(log) == 6


async def test_a_finally_that_is_ending_the_run_cannot_suspend(log):
    stop = log.doing("stop", lambda pc: pc.terminate())
    with pytest.raises(IllegalState, match="cannot SUSPEND here"):
        await run(Try(stop >> log.node("never")).FINALLY(SUSPEND))


async def test_terminate_does_not_raise_the_error_of_the_run(log, nursery, autojump_clock):
    error = OSError()
    pc = WorkflowInterpreter(log.raising("x", error, sleep=2))

    async def run_to_its_error():
        with pytest.raises(OSError):
            await pc.run()

    nursery.start_soon(run_to_its_error)
    await trio.sleep(1)
    await pc.terminate()
    assert (trio.current_time(), pc.get_exception()) == (2, error)


async def test_a_later_run_does_not_restart_a_fork_that_was_stopped(log, nursery, autojump_clock):
    child = log.node("child", sleep=2) >> log.node("never")
    fork = log.doing("fork", lambda pc: pc.start_fork(child))
    pc = await nursery.start(WorkflowInterpreter(fork >> WAIT("go") >> log.node("last")).run)
    await trio.sleep(1)
    await pc.terminate()
    pc.send("go")
    await pc.run()
    assert log == ["fork", "child", "child done", "last"]


@resumable_or_not
@pytest.mark.parametrize(
    ("method", "kind"), [("terminate", "stopped"), ("interrupt", "interrupted")]
)
async def test_children_finish_their_step_and_run_their_finally(
    log, nursery, autojump_clock, method, kind, resumable
):
    child = Try(log.node("a", sleep=2) >> log.node("never")).FINALLY(log.node("f"))
    pc = await nursery.start(WorkflowInterpreter(BATCH_RUN(child, resumable=resumable)).run)
    await trio.sleep(1)
    ended = pc.wait
    if method == "terminate":
        await pc.terminate()
    else:
        pc.interrupt()
    await ended
    assert (log, pc.ending.kind) == (["a", "a done", "f"], kind)


async def test_a_stop_does_not_release_a_wait_in_a_finally(log, nursery, autojump_clock):
    pc = await nursery.start(WorkflowInterpreter(Try(NOP).FINALLY(WAIT("go") >> log.node("f"))).run)
    await settle()
    stopped = pc.terminate_all_forks()
    await trio.sleep(1000)
    assert not stopped.done()
    pc.send("go")
    await stopped
    assert log == ["f"]


async def test_middleware_can_repeat_a_node(log):
    async def twice(pc):
        return [await pc.call_node(), await pc.call_node()]

    assert await values(log.node("a", 1), middleware=twice) == [[1, 1]]
    assert log.text == "a a"


async def test_a_sync_node_can_poll_for_its_cancellation():
    @Node()
    def crunch():
        trio.from_thread.run_sync(scope.cancel)
        trio.from_thread.check_cancelled()

    pc = WorkflowInterpreter(crunch)
    with trio.CancelScope() as scope:
        await pc.run()
    assert (scope.cancelled_caught, pc.ending.cut_short) == (True, True)


def test_asyncio_can_signal_and_interrupt_a_run_in_another_thread(log):
    answered = threading.Event()
    graph = WAIT("go", into=inline(log.append)) >> inline(answered.set) >> WAIT("never")
    pc = WorkflowInterpreter(graph)

    async def main():
        running = asyncio.ensure_future(asyncio.to_thread(trio.run, pc.run))
        try:
            pc.send("go", "from asyncio")
            await asyncio.to_thread(answered.wait, 60)
        finally:
            pc.interrupt()
            await running

    asyncio.run(main())
    assert (log, pc.ending.kind) == (["from asyncio"], "interrupted")
