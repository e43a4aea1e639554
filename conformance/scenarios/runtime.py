import asyncio

from . import shows


@shows("ctor.graph")
async def an_instruction_as_graph(b):
    await b.WorkflowInterpreter(b.IF(b.node("test"), b.node("body"))).run()
    await b.WorkflowInterpreter(b.render(b.node("a"))).run()
    b.expect("test body a")


@shows("ctor.io")
async def the_default_stream(b):
    given, first, second = b.SuspendObjectStream(), b.make(b.NOP), b.make(b.NOP)
    assert (
        isinstance(first.object_io, b.SuspendObjectStream)
        and first.object_io is not second.object_io
    )
    assert b.make(b.NOP, object_io=given).object_io is given


@shows("ctor.ignored")
async def an_ignored_error(b):
    guard = b.Try(b.failing("x", KeyError())).CATCH(KeyError, b.node("handler"))
    with b.raises(KeyError):
        await b.run(b.NOP, guard, exception_ignored=(KeyError,))
    b.expect("x")


@shows("ctor.extra")
async def extras(b):
    async def node(count: int, word: str):
        b.log.append(word * count)

    await b.run(b.Node()(node), extra_args=(2,), extra_kwargs={"word": "x"})
    b.expect("xx")


@shows("ctor.stack")
async def a_given_stack(b):
    stack = b.Stack()
    await b.run(b.PUSH_STACK([1]), b.NOP, addr_stack=stack)
    assert list(stack.pop()) == [1]


@shows("ctor.parent")
async def a_given_parent(b):
    top = b.make(b.NOP)
    child = b.make(b.NOP, parent_interpreter=top)
    assert child.parent is top and top.sub_interpreters == {child.id: child}


@shows("mw.wrap")
async def around_steps_and_calls(b):
    async def middleware(pc):
        b.log.append("<")
        await pc._call()
        b.log.append(">")

    await b.run(b.node("a", lambda pc: pc.call_sub([1])), b.node("b"), middleware=middleware)
    b.expect("< a < b > > < b >")


@shows("mw.control")
async def skipping_and_changing(b):
    async def middleware(pc):
        return "skipped" if pc._pointer[0] == 0 else (await pc._call()).upper()

    pc = b.make(*b.nodes("a b"), middleware=middleware)
    assert [value async for value in pc.run_step_by()] == ["skipped", "B"]
    b.expect("b")


async def crashed(b, *items):
    pc = b.make(*items)
    with b.raises(KeyError) as caught:
        await pc.run()
    assert pc._panic_exc is caught.value
    return pc


@shows("panic.keep")
async def the_crash_site_of_a_callee(b):
    pc = await crashed(b, b.CALL("f"), b.ARCHIVED_NODES(b.ALIAS(b.failing("x", KeyError()), "f")))
    assert (list(pc._pointer), len(pc._ret_addr_stack)) == ([1, 1], 1)


@shows("panic.resume")
async def resuming_in_a_body(b):
    pc = await crashed(
        b, b.node("a"), b.IF(b.node("test"), b.failing("x", KeyError())), b.node("b")
    )
    await pc.run()
    b.expect("a test x x b")


@shows("panic.log", "panic.get")
async def recovering(b):
    assert b.make(b.NOP).get_exception() is None
    pc = await crashed(b, b.node("a"), b.failing("x", KeyError()))
    assert isinstance(pc.get_exception(), KeyError)
    with b.logged() as messages:
        await pc.run()
    assert any("Recovered from panic" in message for message in messages)
    assert pc.get_exception() is pc._panic_exc is None
    b.expect("a x x")


@shows("attr.private")
async def private_attributes(b):
    graph = b.render(b.NOP)
    pc = b.WorkflowInterpreter(graph)
    assert pc._graph is graph and pc._pointer == b.PointerVector([0])
    assert isinstance(pc._ret_addr_stack, b.Stack) and not pc._jump_marked
    async with pc._interpret_lock:
        assert pc._interpret_lock.locked()


@shows("wait.idle")
async def waiting_while_idle(b):
    with b.raises(b.IllegalState):
        await b.make(b.NOP).wait


@shows("wait.future")
async def the_type_of_wait(b):
    pc = b.make(b.node("a", sleep=1))
    async with b.running(pc):
        assert isinstance(pc.wait, asyncio.Future)


@shows("run.all")
async def running_everything(b):
    assert await b.make(b.node("a"), b.node("b") >> b.node("c"), b.node("d")).run() is None
    b.expect("a b c d")


@shows("step.yield")
async def the_value_of_each_node(b):
    pc = b.make(b.node("a"), b.IF(b.node("test"), b.node("body")))
    assert [value async for value in pc.run_step_by() if value] == ["a", "test", "body"]


@shows("step.order", "step.atomic")
async def the_phases_of_a_step(b):
    def state(pc):
        b.log.append(f"{pc._pointer[0]}{'L' if pc._interpret_lock.locked() else '-'}")

    pc = b.make(
        b.node("a", state), b.node("b", lambda pc: pc.jump_to([3])), b.node("c"), b.node("d", state)
    )
    async with b.paused(pc, b.PC_CHECKPOINT):
        state(pc)
    b.expect("0- a 0L b d 3L")


def landing(method, argument, expected):
    """From [1, 1] of the graph a [b FROM c d] e [f g] h."""

    async def scenario(b):
        a, n, c, d, e, f, g, h = b.nodes("a b c d e f g h")
        jumper = b.node("from", lambda pc: getattr(pc, method)(argument))
        await b.run(a, n >> jumper >> c >> d, e, f >> g, h)
        b.expect(f"a b from {expected}")

    return scenario


shows("jump.to")(landing("jump_to", [3, 1], "g h"))
shows("jump.near")(landing("jump_near", 3, "d e f g h"))
shows("jump.offset")(landing("jump_offset", 2, "d e f g h"))
shows("jump.top")(landing("jump_to_top", 4, "h"))
shows("jump.offset_top")(landing("jump_offset_top", 1, "e f g h"))
shows("jump.far_ptr")(landing("jump_far_ptr", [3, 1], "g h"))
shows("jump.offset_far")(landing("jump_offset_far", [2, -1], "f g h"))
shows("call.relative")(landing("call_near", 3, "d c d e f g h"))
shows("call.relative")(landing("call_offset", -1, "b c d e f g h"))
shows("call.relative")(landing("call_offset_far", [2, 0], "g c d e f g h"))


@shows("jump.far_ptr")
async def returning_from_a_nested_place(b):
    await b.run(b.PUSH_STACK([3]), b.node("a") >> b.RET_FAR(), b.node("skipped"), b.node("b"))
    b.expect("a b")


@shows("call.rel_lock")
async def relative_calls_take_the_lock(b):
    pc = b.make(b.NOP, b.node("f", lambda pc: pc._interpret_lock.locked()))
    for method, argument in [(pc.call_near, 1), (pc.call_offset, 1), (pc.call_offset_far, [1])]:
        assert await method(argument, interrupt=True)


@shows("fork.default")
async def forking_the_same_graph(b):
    await b.make(b.node("a")).fork_interpreter().run()
    b.expect("a")


@shows("reset.all")
async def resetting(b):
    pc = await crashed(b, b.node("a"), b.PUSH_STACK([0]), b.failing("x", KeyError()))
    pc.jump_to([2])
    await pc.terminate()
    pc.reset()
    state = pc._pointer, pc._ret_addr_stack, pc._jump_marked, pc.pending_stop, pc.get_exception()
    assert not any(state)
    await pc.run()
    b.expect("a x a x")


@shows("find.alias", "find.addr", "find.node")
async def finding(b):
    a = b.node("a")
    pc = b.make(a, b.NOP >> b.ALIAS(b.node("b"), "name"))
    assert pc.find_addr_alias("name") == [1, 1]
    assert pc.find_addr([0]) is a and isinstance(pc.find_addr([1]), b.NodeComposeRendered)
    assert pc.find_node_alias("name") is pc.find_addr([1, 1])
    with b.raises(b.NullPointerException):
        pc.find_addr_alias("other")


def nested(b):
    a = b.node("a")
    return b.make(a, a >> (a >> a), a)


@shows("adv.walk", "adv.end")
async def walking(b):
    pc, visited = nested(b), []
    while pc.advance_pointer():
        visited.append(list(pc._pointer))
    assert visited == [[1, 0], [1, 1, 0], [1, 1, 1], [2]]


@shows("adv.preview")
async def previewing(b):
    pc, pointer = nested(b), b.PointerVector([1])
    assert pc.advance_pointer(pointer) is True
    assert (list(pointer), list(pc._pointer)) == ([1, 0], [0])


@shows("adv.shim")
async def the_old_name(b):
    pc = nested(b)
    assert pc._advance_pointer() and list(pc._pointer) == [1, 0]


@shows("rt.example")
async def the_imports_of_the_example(b):
    decorator = b.module(".node.core").Node

    async def note():
        b.log.append("ran")

    graph = (decorator()(note) >> decorator()(note)).render()
    await b.module(".runtime.workflow").WorkflowInterpreter(graph).run()
    b.expect("ran ran")
