"""Branches, loops, jumps, calls, panic and the scheduler's promises."""

import contextvars
import threading

import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    ARCHIVED_SEGMENT,
    BREAK_LOOP,
    CALL,
    CONTINUE,
    DO,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    INVOKE,
    JMP,
    NOP,
    PUSH_AND_GOTO,
    PUSH_RET,
    PUSH_STACK,
    RET,
    RET_FAR,
    SUSPEND,
    WHILE,
    BreakLoop,
    IllegalState,
    Node,
    NodeCompose,
    NullPointerException,
    PointerVector,
    Stack,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import InterruptKeepContext
from tests.support.common import answers, run, values


async def test_every_body_can_be_a_composition(log):
    a, b, c, d = log.nodes("a b c d")
    await run(
        IF(answers(False), d).ELIF(a >> answers(True), b >> c).ELSE(d)
        >> WHILE(answers(True, True)).ACTION(a >> DO(b >> c).WHILE(answers(True)))
        >> IF(answers(False), a).ELSE(d >> d)
    )
    assert log.text == "a b c a b c b c a b c d d"


async def test_conditions_and_handlers_are_steps_and_scaffolding_is_not(log):
    a, b, h = log.nodes("a b h")
    graph = (
        IF(answers(True), a)
        >> NOP
        >> CALL("f")
        >> GOTO("end")
        >> FN("f", a >> b)
        >> ALIAS(Try(log.raising("x", ValueError())).CATCH(ValueError, h), "end")
    )
    assert await values(graph) == [True, "a", "a", "b", None, "h"]


async def test_break_and_continue(log):
    a, b, z = log.nodes("a b z")
    breaker = log.raising("break", BreakLoop(), BreakLoop())
    inner = WHILE(answers(True, True)).ACTION(Try(CALL("f") >> z).CATCH(Exception, z))
    body = inner >> IF(answers(True), CONTINUE()) >> a >> BREAK_LOOP() >> z
    pc = await run(DO(body).WHILE(log.node("again", True)) >> b >> FN("f", breaker))
    assert log.text == "break again break a b"
    assert not pc.return_stack


async def test_a_condition_without_a_truth_value_is_the_crash_site(log):
    class Ambiguous:
        def __bool__(self):
            raise ValueError("ambiguous")

    pc = WorkflowInterpreter(log.node("a") >> IF(answers(Ambiguous(), True), log.node("b")))
    with pytest.raises(ValueError, match=r"ambiguous\nin node '<lambda>' at \[1, 1\]"):
        await pc.run()
    await pc.run()
    assert log.text == "a b"


async def test_ret_far_lands_on_the_address_and_ret_after_it(log):
    a, f = log.nodes("a f")
    for ret, expected in [(RET_FAR(), "f a"), (RET(), "f")]:
        log.clear()
        await run(
            PUSH_AND_GOTO("back", "f") >> ALIAS(a, "back") >> ARCHIVED_SEGMENT(ALIAS(f, "f") >> ret)
        )
        assert log.text == expected


async def test_fn_returns_from_a_call_an_early_ret_and_a_plain_jump(log):
    a, b, c = log.nodes("a b c")
    await run(
        CALL("f")
        >> INVOKE("f")
        >> PUSH_RET("back")
        >> ALIAS(JMP("f"), "back")
        >> c
        >> FN("f", a >> IF(answers(True), RET()) >> b)
    )
    assert log.text == "a a b a b c"


async def test_an_alias_can_be_a_goto_or_a_call(log):
    a, b, z = log.nodes("a b z")
    archive = ARCHIVED_NODES(ALIAS(CALL("g"), "f"), ALIAS(a, "g"), ALIAS(GOTO("end"), "leave"))
    pc = WorkflowInterpreter(CALL("f") >> CALL("leave") >> z >> archive >> ALIAS(b, "end"))
    for _ in range(2):
        await pc.run()
        assert list(pc.return_stack) == [PointerVector([1])]
    assert log.text == "a b a b"


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (CALL("f") >> FN("f", CALL("f")), r"CALL\('f'\) overflows the return stack of 1024"),
        (ALIAS(PUSH_STACK("x"), "x") >> GOTO("x"), "PUSH_STACK"),
    ],
)
async def test_the_return_stack_is_bounded(graph, message):
    with pytest.raises(OverflowError, match=message):
        await run(graph)


@pytest.mark.parametrize("capacity", [5, 1024])
async def test_endless_call_sub_overflows_and_unwinds(log, capacity):
    stack = Stack(capacity)
    pc = WorkflowInterpreter(log.doing("again", lambda pc: pc.call_sub([0])), addr_stack=stack)
    with pytest.raises(OverflowError, match=r"calling node 'again' at \[0\]"):
        await pc.run()
    assert pc.return_stack is stack and not stack


async def test_ret_far_with_a_bad_stack_changes_nothing():
    pc = WorkflowInterpreter(RET_FAR())
    with pytest.raises(IndexError, match="RET_FAR found the return stack empty"):
        await pc.run()
    pc.return_stack.push(PointerVector([9]))
    with pytest.raises(NullPointerException):
        await pc.run()
    assert len(pc.return_stack) == 1


async def test_the_first_jump_wins_and_a_bad_one_changes_nothing(log):
    def jump(pc):
        for bad in ([9], [-1], [1, 0], []):
            with pytest.raises(NullPointerException):
                pc.jump_to(bad)
        with pytest.raises(TypeError, match="find_addr_alias"):
            pc.jump_to("b")
        assert not pc._jump_marked
        pc.jump_near(2)
        pc.jump_near(1)
        assert pc._jump_marked and list(pc.pointer) == [2]

    await run(NodeCompose(log.doing("jump", jump), *log.nodes("a b")))
    assert log.text == "jump b"


async def test_a_node_that_moves_the_pointer_is_followed_by_the_usual_advance(log):
    await run(NodeCompose(log.doing("skip", lambda pc: pc.advance_pointer()), *log.nodes("a b")))
    assert log.text == "skip b"


async def test_an_idle_interpreter_can_be_pointed_anywhere(log):
    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b c")))
    assert list(pc.pointer) == [0]
    pc.jump_offset(1)
    await pc.run()
    assert list(pc.pointer) == [] and pc.current_node is None
    pc.pointer = [2]
    await pc.run()
    pc.pointer = [7]
    with pytest.raises(NullPointerException):
        await pc.run()
    await pc.run()
    assert log.text == "b c c a b c"


async def test_calls_made_at_once_keep_their_own_places(log, autojump_clock):
    @Node()
    async def slow(delay: int, pc: WorkflowInterpreter):
        await trio.sleep(delay)
        log.append((delay, list(pc.pointer)))

    async def both(pc):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pc.call_sub, [1, 1], 2)
            nursery.start_soon(pc.call_sub, [1, 2], 3)

    pc = await run(log.doing("both", both) >> ARCHIVED_NODES(slow >> slow, slow))
    assert log[1:] == [(2, [1, 1, 0]), (3, [1, 2]), (2, [1, 1, 1])]
    assert not pc.return_stack


async def test_panic_resumes_at_the_very_node_with_its_calls(log):
    a, b, c = log.nodes("a b c")
    error = KeyError("once")
    pc = WorkflowInterpreter(
        a >> CALL("f") >> c >> FN("f", IF(answers(True), b >> log.raising("x", error)))
    )
    with pytest.raises(KeyError) as caught:
        await pc.run()
    assert caught.value is error is pc.get_exception() is pc._panic_exc
    assert error.__notes__ == ["in node 'x' at [3, 2, 2, 1]\n  called by CALL('f') at [1]"]
    assert (pc.current_node.name, len(pc._ret_addr_stack)) == ("x", 1)
    await pc.run()
    assert (log.text, pc.get_exception()) == ("a b x x c", None)


async def test_a_jump_is_forgotten_when_its_node_fails(log):
    todo = [lambda pc: (pc.jump_to([2]), 1 / 0), lambda pc: None]
    pc = WorkflowInterpreter(
        NodeCompose(log.doing("x", lambda pc: todo.pop(0)(pc)), *log.nodes("a b"))
    )
    with pytest.raises(ZeroDivisionError):
        await pc.run()
    await pc.run()
    assert log.text == "x x a b"


async def test_reset_starts_afresh(log):
    pc = WorkflowInterpreter(log.node("a") >> CALL("f") >> FN("f", log.raising("x", OSError())))
    with pytest.raises(OSError):
        await pc.run()
    pc.reset()
    assert (pc.get_exception(), list(pc.pointer), len(pc.return_stack)) == (None, [], 0)
    await pc.run()
    assert log.text == "a x a x"


async def test_suspend_five_times_in_a_loop(log):
    body = Try(log.node("before") >> SUSPEND >> log.node("after")).FINALLY(log.node("f"))
    pc = WorkflowInterpreter(WHILE(answers(*[True] * 5)).ACTION(body))
    for _ in range(5):
        await pc.run()
        assert pc.is_suspended
    await pc.run()
    assert not pc.is_suspended
    assert log == ["before", "after", "f"] * 5


async def test_a_node_can_suspend_by_raising(log):
    pc = await run(log.raising("a", InterruptKeepContext()) >> log.node("b"))
    assert pc.is_suspended and log.text == "a"
    await pc.run()
    assert log.text == "a b"


@pytest.mark.plain_children("a resumable child may suspend")
async def test_suspend_is_refused_where_it_could_not_go_on(log):
    raising = log.raising("a", InterruptKeepContext())
    for suspend in (SUSPEND, raising):
        with pytest.raises(IllegalState, match="cannot SUSPEND here"):
            await run(log.doing("call", lambda pc: pc.call_sub([1])) >> suspend)
    with pytest.RaisesGroup(IllegalState):
        await run(FUN_BLOCK(log.raising("b", InterruptKeepContext())))


async def test_middleware_wraps_each_node_once_and_decides(log):
    async def middleware(pc):
        name = pc.current_node.name
        log.append(f"<{name}")
        return "skipped" if name == "b" else f"{await pc.call_node()}!"

    caller = log.doing("caller", lambda pc: pc.call_sub([2, 1], "operand"))
    echo = Node(lambda word: word)
    got = await values(log.node("b") >> caller >> ARCHIVED_NODES(echo), middleware=middleware)
    assert got == ["skipped", "operand!!"]
    assert log.text == "<b <caller caller <<lambda>"
    with pytest.raises(IllegalState, match="for middleware"):
        await WorkflowInterpreter(caller).call_node()


@pytest.mark.parametrize("wrap", [None, False, True])
async def test_no_step_starts_in_a_cancelled_scope(log, wrap):
    async def cancel():
        scope.cancel()

    if wrap is None:
        canceller = Node(cancel)
    elif wrap:
        canceller = Node(lambda: trio.from_thread.run_sync(scope.cancel))
    else:
        canceller = Node(lambda: scope.cancel(), wrap_to_async=False)
    pc = WorkflowInterpreter(
        canceller >> Node(lambda: log.append("next"), wrap_to_async=bool(wrap))
    )
    with trio.CancelScope() as scope:
        await pc.run()
    assert scope.cancelled_caught and not log and pc.get_exception() is None
    await pc.run()
    assert log == ["next"]


@pytest.mark.parametrize(
    "busy",
    [
        ALIAS(NOP, "top") >> GOTO("top"),
        WHILE(Node(lambda: True, wrap_to_async=False)).ACTION(NOP),
        WHILE(Node(lambda: True)).ACTION(NOP),
    ],
)
async def test_a_busy_workflow_lets_other_tasks_run(busy):
    pc = WorkflowInterpreter(busy)
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        for _ in range(10):
            await trio.lowlevel.checkpoint()
        assert pc.is_running
        await pc.terminate()


async def test_tasks_started_just_before_run_go_first(log):
    async def early():
        log.append("early")

    for _ in range(50):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(early)
            await run(log.node("node"))
    assert log == ["early", "node"] * 50


async def test_threaded_nodes_share_a_hop_but_not_their_context(monkeypatch):
    variable = contextvars.ContextVar("variable")
    seen = []
    hops = []
    run_sync = trio.to_thread.run_sync

    async def counting(*args, **kwargs):
        hops.append(1)
        return await run_sync(*args, **kwargs)

    @Node()
    def node():
        seen.append(variable.get())
        variable.set("leaked")

    monkeypatch.setattr(trio.to_thread, "run_sync", counting)
    monkeypatch.setattr("amrita_trio.runtime._engine.TIME_SLICE", 1e9)
    variable.set("task")
    await run(node >> IF(Node(lambda: True), node) >> node)
    assert (seen, len(hops)) == (["task"] * 3, 1)


async def test_threads_can_be_switched_off(flags):
    flags.FORCE_NOT_WRAP_TO_ASYNC = True
    seen = []
    node = Node(lambda: seen.append(threading.get_ident()))
    await run(node)
    await values(node)
    assert seen == [threading.get_ident()] * 2
