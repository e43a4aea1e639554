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
CANCELLING = {"grace", "cancel"}  # These endings do not let the step in flight finish.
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
# At these places spot has not begun, so a stop finds nothing in flight to finish.
BEFORE_SPOT = {"each_node pause", "tag pause", "between steps"}


class Case:
    """One run that is brought to ``place``, and is there given its ``ending``.

    ``arrived`` is set once the run is at the place. ``go`` and ``thread_go`` let it leave.
    """

    def __init__(self, place, ending):
        self.place = place
        self.ending = ending
        self.log = Log()
        self.arrived = trio.Event()
        self.go = trio.Event()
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
            if self.place not in BEFORE_SPOT:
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
        tag = PC_CHECKPOINT if self.place == "each_node pause" else "NodeSuspend::spot"
        await self.pc.object_io.wait_to_suspend(tag)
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


def nodes_that_finish(place, ending):
    """Which of spot and onward get to their end."""
    if ending == "finish":
        return ["spot", "onward"]
    if ending == "error" or place in BEFORE_SPOT:
        return []
    if place == "FINALLY" or (place == "call_sub" and ending == "terminate"):
        return ["spot", "onward"]  # A FINALLY runs to its end, and so does a step's callee.
    if ending in CANCELLING and place != "threaded":
        return []
    return ["spot"]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("ending", ENDINGS)
async def test_a_run_cleans_up_and_can_go_on_however_it_ends(ending, place, mock_clock):
    case = Case(place, ending)
    tasks_before = live_tasks()
    await case.play(mock_clock)
    log = case.log
    pc = case.pc
    assert live_tasks() == tasks_before
    assert not pc.is_running
    assert not pc._interpret_lock.locked()

    is_in_a_child = place in ("grandchild", "owned fork")
    cleanups = ["inner cleanup", "cleanup"] if is_in_a_child else ["cleanup"]
    expected = ["before", *nodes_that_finish(place, ending), *cleanups]
    if ending == "finish":
        expected.append("after")
    if place == "owned fork" and ending in CANCELLING:  # The two clean up side by side.
        assert sorted(log) == sorted(expected)
    else:
        assert log == expected

    messages = [str(leaf) for leaf in search_exceptions(case.errors)]
    assert messages == (["planned"] if ending == "error" else [])
    assert isinstance(pc.get_exception(), ExceptionGroup) == (ending == "error" and is_in_a_child)

    log.clear()
    await pc.run()
    from_the_try = ["spot", "onward", *cleanups, "after"]
    if ending in ("finish", "interrupt"):
        assert log == ["before", *from_the_try]
    else:
        assert log == from_the_try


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
        if held_by == "a fork":
            pc.start_fork(fork)
        else:
            pc.start_soon(helper)

    pc = WorkflowInterpreter(Try(start >> SUSPEND >> log.node("never")).FINALLY(log.node("last")))
    if stepping:
        async with pc.stepping() as steps:
            async for _ in steps:
                pass
    else:
        await pc.run()
    if held_by == "a fork":
        assert (log.text, pc.ending.kind) == ("start last", "interrupted")
    else:  # No step can begin any more, so the interrupt counts as one that came while idle.
        assert (log.text, pc.ending.kind) == ("start", "suspended")
        await pc.run()
        assert log.text == "start last start"
