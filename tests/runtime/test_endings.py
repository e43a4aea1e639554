"""Every way for a run to end, crossed with every place where it can be at the time.

The workflow is ``before >> Try(place).FINALLY(cleanup) >> after``. The place runs ``spot``, which
waits until the test lets it go, and then ``onward``.
"""

import threading
from math import inf

import pytest
import trio
import trio.testing

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    FUN_BLOCK,
    NOP,
    PC_CHECKPOINT,
    POINTER_DEPENDS,
    SUSPEND,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from tests.support.common import Log, live_tasks

ENDINGS = ["finish", "error", "terminate", "grace", "interrupt", "cancel"]
PLACES = [
    "mid-node",
    "threaded",
    "each_node pause",
    "tag pause",
    "call_sub",
    "CATCH",
    "FINALLY",
    "grandchild",
    "owned fork",
    "between steps",
]
# There, spot has not begun, so a stop finds nothing in flight to finish.
AT_REST = {"each_node pause", "tag pause", "between steps"}


class Cell:
    def __init__(self, place, ending):
        self.place, self.ending = place, ending
        self.log = Log()
        self.arrived, self.go = trio.Event(), trio.Event()
        self.thread_go = threading.Event()
        self.to_raise = [ValueError("planned")] if ending == "error" else []
        self.errors = []
        self.pc = WorkflowInterpreter(self.graph())

    def leave_spot(self):
        if self.to_raise:
            raise self.to_raise.pop()
        self.log.append("spot")

    def graph(self):
        log = self.log

        @Node()
        async def spot():
            if self.place not in AT_REST:
                self.arrived.set()
                await self.go.wait()
            self.leave_spot()

        @Node()
        def threaded():
            trio.from_thread.run_sync(self.arrived.set)
            self.thread_go.wait()
            self.leave_spot()

        @Node()
        async def lead():
            if self.place.endswith("pause") and not self.arrived.is_set():
                self.nursery.start_soon(self.pause)
                await trio.testing.wait_all_tasks_blocked()

        def guarded(body, name):
            return Try(body).FINALLY(log.doing(name, lambda _: trio.lowlevel.checkpoint()))

        def fail():
            raise KeyError

        body = spot >> log.node("onward")
        inner = {
            "threaded": threaded >> log.node("onward"),
            "call_sub": Node(
                lambda pc=Depends(POINTER_DEPENDS): pc.call_sub(pc.find_addr_alias("sub")),
                wrap_to_async=False,
            ),
            "CATCH": Try(Node(fail, wrap_to_async=False)).CATCH(KeyError, body),
            "FINALLY": Try(NOP).FINALLY(body),
            "grandchild": FUN_BLOCK(FUN_BLOCK(guarded(body, "inner cleanup"))),
            "owned fork": Node(
                lambda pc=Depends(POINTER_DEPENDS): self.fork(pc, guarded(body, "inner cleanup")),
                wrap_to_async=False,
            ),
        }.get(self.place, body)
        rest = log.node("after") >> ARCHIVED_NODES(ALIAS(body, "sub"))
        return log.node("before") >> guarded(lead >> inner >> Node(self.tail), "cleanup") >> rest

    async def tail(self):
        pass

    async def fork(self, pc, graph):
        await pc.start_fork(graph).wait

    async def pause(self):
        await self.pc.object_io.wait_to_suspend(
            PC_CHECKPOINT if self.place == "each_node pause" else "NodeSuspend::spot"
        )
        self.arrived.set()

    async def drive(self, scope):
        with scope:
            try:
                if self.place != "between steps":
                    return await self.pc.run()
                async with self.pc.stepping() as steps:
                    async for _ in steps:
                        if self.pc.current_node and self.pc.current_node.name == "spot":
                            self.arrived.set()
                            await self.go.wait()
            except Exception as error:
                self.errors.append(error)

    async def end(self, scope, clock):
        await self.arrived.wait()
        await trio.testing.wait_all_tasks_blocked()
        if self.ending in ("terminate", "grace"):
            grace = 1 if self.ending == "grace" else inf
            self.nursery.start_soon(lambda: self.pc.terminate(grace=grace))
        elif self.ending == "interrupt":
            self.pc.interrupt()
        elif self.ending == "cancel":
            scope.cancel()
        await trio.testing.wait_all_tasks_blocked()
        clock.jump(2)
        await trio.testing.wait_all_tasks_blocked()
        if self.place.endswith("pause") and self.ending not in ("finish", "error"):
            assert not self.pc.is_running, "the pause was not released"

    async def play(self, clock):
        scope = trio.CancelScope()
        async with trio.open_nursery() as self.nursery:
            self.nursery.start_soon(self.drive, scope)
            try:
                await self.end(scope, clock)
            finally:  # Also after a failure, since the nursery would wait for these for ever.
                self.pc.object_io.resume()
                self.go.set()
                self.thread_go.set()
        assert scope.cancelled_caught == (self.ending == "cancel")


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("ending", ENDINGS)
async def test_cell(ending, place, mock_clock):
    cell, tasks = Cell(place, ending), live_tasks()
    await cell.play(mock_clock)
    log, pc = cell.log, cell.pc
    assert live_tasks() == tasks and not pc.is_running and not pc._interpret_lock.locked()

    inner = ["inner cleanup"] if place in ("grandchild", "owned fork") else []
    whole = ["before", "spot", "onward", *inner, "cleanup", "after"]
    cancelled = ending in ("grace", "cancel")
    if ending == "finish":
        reached = ["spot", "onward"]
    elif ending == "error" or place in AT_REST:
        reached = []
    elif place == "FINALLY" or (place == "call_sub" and ending == "terminate"):
        reached = ["spot", "onward"]  # A FINALLY runs to its end, and so does a step's callee.
    else:
        reached = ["spot"] if place == "threaded" or not cancelled else []
    expected = ["before", *reached, *inner, "cleanup", *(["after"] if ending == "finish" else [])]
    if place == "owned fork" and cancelled:  # The two clean up side by side.
        assert sorted(log) == sorted(expected)
    else:
        assert log == expected

    assert [str(leaf) for leaf in search_exceptions(cell.errors)] == ["planned"] * (
        ending == "error"
    )
    assert isinstance(pc.get_exception(), ExceptionGroup) == (ending == "error" and bool(inner))

    log.clear()
    await pc.run()
    assert log == (whole if ending in ("finish", "interrupt") else whole[1:])


@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize("where", ["body", "child", "finally"])
async def test_an_interrupt_just_before_a_suspend_still_runs_the_finally(log, where, stepping):
    ask = log.doing("ask", lambda pc: pc.top_interpreter.interrupt())
    never, last = log.nodes("never last")
    graph = {
        "body": Try(ask >> SUSPEND >> never).FINALLY(last),
        "child": FUN_BLOCK(Try(ask >> SUSPEND >> never).FINALLY(last)),
        "finally": Try(NOP).FINALLY(ask >> SUSPEND >> last) >> never,
    }[where]
    pc = WorkflowInterpreter(graph)
    if stepping:
        async for _ in pc.run_step_by():
            pass
    else:
        await pc.run()
    assert (log.text, pc.ending.kind) == ("ask last", "interrupted")


@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize("held_by", ["a fork", "a helper"])
async def test_an_interrupt_just_after_a_suspend_still_runs_the_finally(
    log, held_by, stepping, autojump_clock
):
    async def helper():
        try:
            await trio.sleep_forever()
        finally:
            pc.interrupt()

    @Node()
    async def fork():
        await trio.sleep(1)
        pc.interrupt()

    @Node()
    async def start():
        log.append("start")
        pc.start_fork(fork) if held_by == "a fork" else pc.start_soon(helper)

    pc = WorkflowInterpreter(Try(start >> SUSPEND >> log.node("never")).FINALLY(log.node("last")))
    if stepping:
        async with pc.stepping() as steps:
            async for _ in steps:
                pass
    else:
        await pc.run()
    if held_by == "a fork":
        assert (log.text, pc.ending.kind) == ("start last", "interrupted")
    else:  # No step can begin any more, so it counts as one that came while idle.
        assert (log.text, pc.ending.kind) == ("start", "suspended")
        await pc.run()
        assert log.text == "start last start"
