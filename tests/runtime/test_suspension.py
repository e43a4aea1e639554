"""Pausing, redirecting and injecting."""

import threading

import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    FUN_BLOCK,
    GOTO,
    IF,
    MAP,
    NOP,
    PC_CHECKPOINT,
    TRIGGER_EVENT,
    ConstructableEvent,
    Node,
    NodeCompose,
    StreamStateError,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.streaming import SUSPEND_ON_YIELD
from tests.support.common import run, settle


async def paused(nursery, graph, *tags):
    """Start a run, and return its interpreter once it has paused at one of the tags."""
    pc = WorkflowInterpreter(graph)
    nursery.start_soon(pc.run)
    await pc.object_io.wait_to_suspend(*tags, timeout=100)
    return pc


async def finish(pc):
    pc.object_io.resume()
    await pc.wait


async def test_single_stepping_misses_nothing(log, nursery, autojump_clock):
    pc = await paused(nursery, NodeCompose(*log.nodes("a b c")), PC_CHECKPOINT)
    for done in (["a"], ["a", "b"]):
        pc.object_io.resume()
        await pc.object_io.wait_to_suspend(PC_CHECKPOINT)
        assert (log, list(pc.pointer)) == (done, [len(done)])
    await finish(pc)


@pytest.mark.parametrize("tag", [PC_CHECKPOINT, "NodeSuspend::a"])
@pytest.mark.parametrize(
    "redirect", [lambda pc: pc.jump_offset(2), lambda pc: pc._pointer.offset(2)]
)
async def test_redirecting_skips_the_loaded_node(log, nursery, tag, redirect, autojump_clock):
    pc = await paused(nursery, NodeCompose(*log.nodes("a b c d")), tag)
    redirect(pc)
    await finish(pc)
    assert log.text == "c d"


async def test_a_jump_then_terminate_at_a_pause_keeps_both(log, nursery, autojump_clock):
    a, b, f, z = log.nodes("a b f z")
    pc = await paused(nursery, Try(a).FINALLY(f) >> z >> ALIAS(b, "b"), a.tag)
    pc.jump_to(pc.find_addr_alias("b"))
    await pc.terminate()
    assert log.text == "f"
    await pc.run()
    assert log.text == "f b"


@pytest.mark.parametrize(
    ("tag", "before"),
    [
        ("NodeSuspend::b", "a"),
        ("Alias::node", "a"),
        ("Alias::block", "a b"),
        ("Alias::end", "a b c d"),
    ],
)
async def test_aliases_are_tags(log, nursery, tag, before, autojump_clock):
    a, b, c, d = log.nodes("a b c d")
    graph = a >> ALIAS(b, "node") >> ALIAS(IF(c, d), "block") >> ALIAS(NOP, "end")
    pc = await paused(nursery, graph, "unused", tag)
    assert log.text == before
    assert tag in pc.current_tags
    await finish(pc)


async def test_a_pause_inside_call_sub_shows_and_redirects_the_callee(log, nursery, autojump_clock):
    a, b, z = log.nodes("a b z")
    graph = log.doing("call", lambda pc: pc.call_sub([1, 1])) >> ARCHIVED_NODES(z >> a) >> b
    pc = await paused(nursery, graph, z.tag)
    assert list(pc.pointer) == [1, 1, 0]
    pc.jump_offset(1)
    await finish(pc)
    assert log.text == "call a b"


async def test_no_lost_or_phantom_pause(log, nursery, autojump_clock):
    pc = WorkflowInterpreter(log.node("a", sleep=5) >> log.node("b", sleep=5) >> log.node("c"))
    io = pc.object_io
    io.resume()
    nursery.start_soon(pc.run)
    with pytest.raises(TimeoutError, match="'NodeSuspend::b' within 1 s"):
        await io.wait_to_suspend("NodeSuspend::b", timeout=1)
    with trio.move_on_after(1):
        await io.wait_to_suspend("NodeSuspend::b")
    await io.wait_to_suspend("NodeSuspend::c")
    await trio.sleep(100)
    assert log[-1] == "b done"
    io.resume()
    await finish(pc)
    assert log[-1] == "c"


async def test_a_pause_that_begins_as_its_wait_is_cancelled_is_reported(nursery, autojump_clock):
    io = SuspendObjectStream()

    async def flow():
        await settle()
        scope.cancel()
        await io._pause_at("tag")

    nursery.start_soon(flow)
    with trio.CancelScope() as scope:
        await io.wait_to_suspend()
    assert not scope.cancelled_caught


async def test_a_bad_tag_and_a_second_operator_are_refused(nursery, autojump_clock):
    io = SuspendObjectStream()
    with pytest.raises(TypeError, match="timeout="):
        await io.wait_to_suspend(5)
    nursery.start_soon(io.wait_to_suspend, "a")
    await settle()
    with pytest.raises(StreamStateError, match="already in wait_to_suspend"):
        await io.wait_to_suspend("b")


@pytest.mark.parametrize("tag", [PC_CHECKPOINT, "NodeSuspend::a", SUSPEND_ON_YIELD])
@pytest.mark.parametrize("wrap", [lambda body: body, FUN_BLOCK])
async def test_an_injected_call_runs_at_once_when_paused(log, nursery, tag, wrap, autojump_clock):
    a = log.doing("a", lambda pc: pc.object_io.yield_response(1))
    pc = await paused(
        nursery, wrap(a) >> ARCHIVED_NODES(Node(lambda n: n + 1, wrap_to_async=False)), tag
    )
    position = pc.pointer.copy()
    assert await pc.call_sub([1, 1], 1, interrupt=True) == 2
    assert pc.pointer == position
    await finish(pc)
    assert log == ["a"]


async def test_an_injected_call_waits_for_the_boundary_and_holds_the_run(
    log, nursery, autojump_clock
):
    extra = ARCHIVED_NODES(log.node("x", sleep=5), GOTO("c"), log.raising("bad", KeyError()))
    pc = WorkflowInterpreter(
        log.node("a", sleep=2)
        >> log.node("b", sleep=2)
        >> log.node("z")
        >> extra
        >> ALIAS(log.node("c", sleep=2), "c")
    )
    await nursery.start(pc.run)
    await settle()
    assert pc._interpret_lock.locked()
    with trio.move_on_after(1):
        await pc.call_sub([3, 3], interrupt=True)
    await pc.call_sub([3, 1], interrupt=True)
    await trio.sleep(1)
    await pc.call_sub([3, 2], interrupt=True)
    await trio.sleep(1)
    with pytest.raises(KeyError):
        await pc.call_sub([3, 3], interrupt=True)
    assert log == ["a", "a done", "x", "x done", "b", "b done", "c", "c done", "bad"]


async def test_injecting_from_inside_a_node_is_refused(log, autojump_clock):
    with pytest.raises(RuntimeError, match="would wait for ever"):
        await run(log.doing("a", lambda pc: pc.call_near(1, interrupt=True)) >> NOP)


async def test_holding_the_lock_keeps_the_run_between_steps(log, nursery, autojump_clock):
    pc = WorkflowInterpreter(log.node("a"))
    async with pc._interpret_lock:
        await nursery.start(pc.run)
        await trio.sleep(10)
        assert not log
    await pc.wait
    assert log == ["a"]


async def test_terminate_does_not_let_a_pause_point_through(log, nursery, autojump_clock):
    @Node()
    async def pay(pc: WorkflowInterpreter):
        log.append(await pc.object_io.pause_point("approve"))

    pc = await paused(nursery, pay, "approve")
    await pc.terminate()
    assert not log
    await pc.run()
    assert log == [False]


@pytest.mark.parametrize("ending", ["terminate", "cancel"])
@pytest.mark.parametrize("wrap", [lambda body: body, FUN_BLOCK])
async def test_a_paused_finally_is_released_and_runs(log, ending, wrap, autojump_clock):
    async with trio.open_nursery() as nursery:
        pc = await paused(
            nursery, Try(NOP).FINALLY(wrap(log.node("f"))) >> log.node("z"), "NodeSuspend::f"
        )
        if ending == "terminate":
            await pc.terminate()
        else:
            nursery.cancel_scope.cancel()
    assert log == ["f"]
    assert trio.current_time() == 0


@pytest.mark.parametrize("wrap", [NodeCompose, FUN_BLOCK])
async def test_the_paused_finally_of_a_cancelled_injected_call_is_released(
    log, wrap, autojump_clock
):
    pc = WorkflowInterpreter(NodeCompose(Try(log.node("a", sleep=1)).FINALLY(wrap(log.node("f")))))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: pc.call_sub([0], interrupt=True))
        await pc.object_io.wait_to_suspend("NodeSuspend::f")
        nursery.cancel_scope.cancel()
    assert (log.text, trio.current_time()) == ("a a done f", 1)


async def test_a_decorated_function_passes_a_pause_point(log, nursery, autojump_clock):
    class Chat(SuspendObjectStream):
        @SuspendObjectStream.suspend_with_tag("reply")
        async def reply(self, text):
            log.append(text)

    @SuspendObjectStream.suspend
    async def free(io=None):
        log.append("free")

    chat = Chat()
    for call, tags in [
        (lambda: chat.reply("hi"), ["reply"]),
        (lambda: free(io=chat), []),
        (chat._wait_for_continue, []),
    ]:
        count = len(log)
        nursery.start_soon(call)
        await chat.wait_to_suspend(*tags)
        await settle()
        assert len(log) == count
        chat.resume()
        await settle()
    assert log == ["hi", "free"]
    with pytest.raises(TypeError, match="among its arguments"):
        await free()
    with pytest.raises(TypeError, match="async def"):
        SuspendObjectStream.suspend(print)
    with pytest.raises(TypeError, match="'print' cannot pause"):
        chat.suspend(print)


def test_single_stepping_an_interpreter_in_another_thread(log):
    pc = WorkflowInterpreter(NodeCompose(*[log.node("n")] * 30))
    worker = threading.Thread(target=trio.run, args=(pc.run,), daemon=True)

    async def operate():
        trio.lowlevel.current_trio_token().run_sync_soon(worker.start)
        for done in range(30):
            pc.object_io.resume()
            await pc.object_io.wait_to_suspend(PC_CHECKPOINT)
            assert len(log) == done

    trio.run(operate)
    pc.object_io.resume()
    worker.join()
    assert len(log) == 30


@pytest.mark.parametrize("kind", ["MAP", "TRIGGER_EVENT"])
async def test_rejecting_the_items_or_the_event_skips_the_step(log, nursery, kind, autojump_clock):
    class Event(ConstructableEvent):
        def get_event_type(self):
            raise AssertionError

        @classmethod
        def constructor(cls):
            raise AssertionError

    z = log.node("z")
    if kind == "MAP":
        step = MAP(z, z, into=z)
        tag = z.tag
    else:
        step = TRIGGER_EVENT(Event)
        tag = "TriggerEvent::Event"
    pc = await paused(nursery, step >> z >> log.node("end"), tag)
    pc.jump_to([3])
    await finish(pc)
    assert log == ["end"]


@pytest.mark.parametrize("tags", [(), ("approve",)])
async def test_tasks_that_arrive_in_one_tick_are_all_held(log, nursery, tags, autojump_clock):
    io = SuspendObjectStream()

    async def pay():
        await trio.sleep(1)
        for _ in range(20):
            log.append(await io.pause_point("approve"))

    for _ in range(3):
        nursery.start_soon(pay)
    for rounds in range(20):
        io.resume()
        await io.wait_to_suspend(*tags)
        await settle()
        assert log == [True] * 3 * rounds
    io.resume()
    await settle()
    assert log == [True] * 60


async def test_children_that_reach_one_node_together_are_all_held(log, nursery, autojump_clock):
    pay = log.node("pay")
    child = Node(lambda: trio.sleep(1), wrap_to_async=False) >> pay
    pc = await paused(nursery, BATCH_RUN(child, child), pay.tag)
    await trio.sleep(10)
    assert not log
    await finish(pc)
    assert log.text == "pay pay"


async def test_a_pause_holds_neither_other_tags_nor_what_comes_later(log, nursery, autojump_clock):
    io = SuspendObjectStream()

    async def reach(tag):
        await trio.sleep(1)
        log.append((tag, await io.pause_point(tag)))

    for tag in "aab":
        nursery.start_soon(reach, tag)
    await io.wait_to_suspend("a")
    assert not await io.pause_point("a")
    assert log == [("b", False)]
    io.resume()
    await settle()
    assert log[1:] == [("a", True)] * 2


async def test_a_resume_as_the_pause_begins_leaves_no_second_pause(log, nursery, autojump_clock):
    io = SuspendObjectStream()

    async def first():
        await trio.sleep(1)
        log.append(await io.pause_point())

    async def second():
        await trio.sleep(1)
        for _ in range(2):
            await trio.lowlevel.checkpoint()
        io.resume()
        log.append(await io.pause_point())

    nursery.start_soon(first)
    nursery.start_soon(second)
    await io.wait_to_suspend()
    await settle()
    assert sorted(log) == [False, True]


async def test_a_wait_that_is_cancelled_beforehand_pauses_nothing(nursery):
    io = SuspendObjectStream()

    async def busy():
        while True:
            await io.pause_point()

    nursery.start_soon(busy)
    for _ in range(30):
        with trio.CancelScope() as scope:
            scope.cancel()
            await io.wait_to_suspend()
        assert scope.cancelled_caught
