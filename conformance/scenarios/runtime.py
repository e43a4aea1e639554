from collections.abc import AsyncGenerator
from operator import methodcaller

from ..adapter import EACH_NODE
from . import instead, shows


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
    async def node(count: int, left: str, right: str):
        b.log += count, left, right

    await b.run(b.Node()(node), extra_args=(2,), extra_kwargs={"right": "y", "left": "x"})
    b.expect("2 x y")


@shows("ctor.stack")
async def a_given_stack(b):
    stack = b.Stack()
    await b.run(b.PUSH_STACK([1]), b.NOP, addr_stack=stack)
    assert len(stack) == 1, "the given stack is still empty"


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
    b.same([value async for value in pc.run_step_by()], ["skipped", "B"])
    b.expect("b")


async def crashed(b, *items):
    pc = b.make(*items)
    with b.raises(KeyError) as caught:
        await pc.run()
    assert pc._panic_exc is caught.value
    return pc


@shows("panic.keep")
async def the_crash_site(b):
    pc = await crashed(b, b.PUSH_STACK([0]), b.node("a") >> b.failing("x", KeyError()))
    b.same((list(pc._pointer), b.returns(pc)), ([1, 1], [[0]]))


@shows("panic.catch")
async def a_handled_error_is_no_panic(b):
    guard = b.Try(b.failing("x", KeyError())).CATCH(KeyError, b.node("handler"))
    pc = await b.run(b.NOP, guard, b.node("next"))
    b.expect("x handler next")
    b.same(pc.get_exception(), None)


@shows("panic.resume")
async def resuming_by_either_method(b):
    inner = b.node("b") >> b.failing("x", KeyError(), KeyError())
    pc = await crashed(b, b.node("a"), inner, b.node("c"))
    with b.raises(KeyError):
        await pc.run()
    b.expect("a b x x")
    b.same([value async for value in pc.run_step_by()], [None, "c"])


@shows("panic.log")
async def recovering(b):
    pc = await crashed(b, b.failing("x", KeyError()))
    with b.logged() as messages:
        await pc.run()
    assert any("Recovered from panic" in message for message in messages)
    b.same(pc._panic_exc, None)


@shows("panic.get")
async def the_last_crash(b):
    b.same(b.make(b.NOP).get_exception(), None)
    pc = await crashed(b, b.failing("x", error := KeyError()))
    b.same(pc.get_exception(), error)
    await pc.run()
    b.same(pc.get_exception(), None)


@shows("attr.private")
async def private_attributes(b):
    graph = b.render(b.NOP)
    pc = b.WorkflowInterpreter(graph)
    assert pc._graph is graph and pc._pointer == b.PointerVector([0])
    assert isinstance(pc._ret_addr_stack, b.Stack)
    async with pc._interpret_lock:
        assert pc._interpret_lock.locked()


@shows("attr.jump")
async def the_mark_of_a_jump(b):
    def mark(pc):
        b.log.append(b.jump_marked(pc))

    await b.run(b.node("a", lambda pc: (mark(pc), pc.jump_to([1]), mark(pc))), b.node("b", mark))
    b.expect("a False True b False")


@shows("attr.assign")
async def assigning_the_state(b):
    def unmarked(pc):
        pc.jump_to([1])
        b.unmark(pc)
        b.same(b.jump_marked(pc), False)

    pc = b.make(b.PUSH_STACK([0]), b.node("b", tag="here"), b.NOP)
    pc.object_io = stream = b.SuspendObjectStream()
    pc._ret_addr_stack = stack = b.Stack()
    async with b.paused(pc, "here", stream=stream):
        b.same(len(stack), 1)
    await b.run(b.node("a", unmarked), b.NOP)
    b.expect("b a")


@shows("attr.replace")
async def assigning_the_graph(b):
    pc = b.make(b.node("old"))
    pc._graph = b.render(b.node("new"))
    await pc.run()
    b.expect("new")


@shows(instead("attr.replace"))
async def the_graph_stays(b):
    pc = b.make(b.node("old"))
    with b.raises(AttributeError):
        pc._graph = b.render(b.node("new"))
    await pc.run()
    b.expect("old")


@shows("run.all")
async def running_everything(b):
    a, c, d = b.nodes("a c d")
    b.same(await b.make(*[a] * 200, b.node("b") >> c, d).run(), None)
    b.expect("a " * 200 + "b c d")


def going_through(claim_id, method, items, promised):
    """The page names the method that does the work. amrita_trio does the work without it."""

    def expecting(text):
        async def scenario(b):
            await b.spied(method, *items(b)).run()
            b.expect(text)

        return scenario

    shows(claim_id)(expecting(promised))
    shows(instead(claim_id))(expecting(promised.replace(f"{method} ", "")))


def far_return(b):
    return b.PUSH_STACK([3]), b.node("a") >> b.RET_FAR(), *b.nodes("skipped b c")


going_through("run.via", "run_step_by", lambda b: b.nodes("a b"), "run_step_by a b")
going_through("step.via", "_call", lambda b: b.nodes("a b"), "_call a _call b")
going_through("jump.via", "jump_far_ptr", far_return, "a jump_far_ptr b c")


@shows("step.yield")
async def the_value_of_each_node(b):
    pc = b.make(b.node("a"), b.node("b") >> b.node("c"))
    seen = [(value, len(b.log)) async for value in pc.run_step_by()]
    b.same(seen, [("a", 1), ("b", 2), ("c", 3)])


@shows("step.generator")
async def the_protocol_of_a_generator(b):
    steps = b.make(*b.nodes("a b")).run_step_by()
    assert isinstance(steps, AsyncGenerator), "no AsyncGenerator"
    b.same(await steps.asend(None), "a")
    await steps.aclose()
    b.same(await anext(steps, "closed"), "closed")
    steps = b.make(*b.nodes("c d")).run_step_by()
    await anext(steps)
    with b.raises(KeyError):
        await steps.athrow(KeyError())
    b.expect("a c")


@shows("step.running")
async def running_between_steps(b):
    pc = b.make(*b.nodes("a b"))
    b.same([pc.is_running async for _ in pc.run_step_by()][:1], [True])


@shows(instead("step.running"))
async def idle_between_steps_unless_stepping(b):
    pc = b.make(*b.nodes("a b"))
    b.same([pc.is_running async for _ in pc.run_step_by()], [False, False])
    async with pc.stepping() as steps:
        b.same([pc.is_running async for _ in steps], [True, True])


def with_a_generator_provider(b):
    async def resource():
        yield "resource"

    async def use(value: object = b.Depends(resource)):
        b.log.append(value if isinstance(value, str) else type(value).__name__)

    return b.make(b.Node()(use))


@shows("step.providers")
async def the_same_dependencies_when_stepped(b):
    await with_a_generator_provider(b).run()
    async for _ in with_a_generator_provider(b).run_step_by():
        pass
    b.same(b.log, [b.log[0]] * 2)


@shows(instead("step.providers"))
async def a_generator_provider_needs_stepping(b):
    with b.raises(b.IllegalState) as caught:
        async for _ in with_a_generator_provider(b).run_step_by():
            pass
    assert "stepping()" in str(caught.value)
    async with with_a_generator_provider(b).stepping() as steps:
        await anext(steps)
    b.expect("resource")


@shows("step.atomic")
async def asking_for_the_lock_during_a_node(b):
    pc = b.make(b.node("a", sleep=1), b.node("b", sleep=1))
    async with b.running(pc), pc._interpret_lock:
        await b.sleep(10)
        b.expect("a /a")


@shows("step.order")
async def the_phases_of_a_step(b):
    def state(pc):
        b.log.append(f"{pc._pointer[0]}{'L' if pc._interpret_lock.locked() else '-'}")

    pc = b.make(
        b.node("a", state), b.node("b", lambda pc: pc.jump_to([3])), b.node("c"), b.node("d", state)
    )
    async with b.paused(pc, EACH_NODE):
        state(pc)
    b.expect("0- a 0L b d 3L")


def landing(move, expected):
    """From [1, 1] of the graph a [b FROM c d] e [f g] h."""

    async def scenario(b):
        a, n, c, d, e, f, g, h = b.nodes("a b c d e f g h")
        await b.run(a, n >> b.node("from", move) >> c >> d, e, f >> g, h)
        b.expect(f"a b from {expected}")

    return scenario


def lands(claim_id, method, expected, **target):
    """The target is given by position for that claim, and by name for the claim on keywords."""
    family = claim_id.partition(".")[0]
    shows(claim_id)(landing(methodcaller(method, *target.values()), expected))
    shows(f"{family}.keywords")(landing(methodcaller(method, **target), expected))


lands("jump.to", "jump_to", "g h", addr=[3, 1])
lands("jump.near", "jump_near", "d e f g h", addr=3)
lands("jump.offset", "jump_offset", "d e f g h", offset=2)
lands("jump.top", "jump_to_top", "e f g h", addr=2)
lands("jump.offset_top", "jump_offset_top", "e f g h", offset=1)
lands("jump.far_ptr", "jump_far_ptr", "g h", offset=[3, 1])
lands("jump.offset_far", "jump_offset_far", "f g h", offset=[2, -1])
lands("call.relative", "call_near", "c c d e f g h", addr=2)
lands("call.relative", "call_offset", "b c d e f g h", offset=-1)
lands("call.relative", "call_offset_far", "g c d e f g h", offset=[2, 0])


@shows("jump.ret_far")
async def returning_from_a_nested_place(b):
    await b.run(*far_return(b))
    b.expect("a b c")


@shows("call.far_via")
async def a_far_call_uses_call_sub(b):
    await b.spied("call_sub", b.node("a", lambda pc: pc.call_offset_far([1])), b.node("b")).run()
    b.expect("a call_sub b b")


@shows("call.rel_lock")
async def relative_calls_take_the_lock(b):
    pc = b.make(b.NOP, b.node("f", lambda pc: pc._interpret_lock.locked()))
    for method, argument in [(pc.call_near, 1), (pc.call_offset, 1), (pc.call_offset_far, [1])]:
        assert await method(argument, interrupt=True), "the lock was not held"


@shows("fork.default")
async def forking_the_same_graph(b):
    await b.make(b.node("a")).fork_interpreter().run()
    b.expect("a")


@shows("fork.options")
async def what_a_fork_inherits(b):
    def marking(mark):
        async def middleware(pc):
            b.log.append(mark)
            return await pc._call()

        return middleware

    top, own = b.make(b.node("top"), middleware=marking("outer")), b.SuspendObjectStream()
    forks = [
        top.fork_interpreter(None),
        top.fork_interpreter(b.render(b.node("x")), middleware=None),
        top.fork_interpreter(b.render(b.node("y")), middleware=marking("own"), object_io=own),
    ]
    for fork in forks:
        await fork.run()
    b.expect("outer top x own y")
    b.same([fork.object_io for fork in forks], [top.object_io, top.object_io, own])


@shows("reset.all")
async def resetting(b):
    pc = await crashed(b, b.node("a"), b.PUSH_STACK([0]), b.failing("x", KeyError()))
    pc.jump_to([2])
    await pc.terminate()
    pc.reset()
    assert not (pc._pointer or pc._ret_addr_stack or b.jump_marked(pc))
    assert not (pc.pending_stop or pc.get_exception())
    await pc.run()
    b.expect("a x a x")


def with_an_alias(b):
    return b.make(b.node("a"), b.NOP >> b.ALIAS(b.node("b"), "name"))


@shows("find.alias")
async def finding_an_address(b):
    pc = with_an_alias(b)
    b.same(b.address(pc, "name"), [1, 1])
    with b.raises(b.NullPointerException):
        b.address(pc, "other")


@shows("find.addr")
async def finding_what_is_at_an_address(b):
    a = b.node("a")
    pc = b.make(a, b.node("b") >> b.node("c"))
    assert b.find(pc, [0]) is a and isinstance(b.find(pc, [1]), b.NodeComposeRendered)


@shows("find.node")
async def finding_a_node(b):
    pc = with_an_alias(b)
    assert pc.find_node_alias("name") is b.find(pc, [1, 1])


def nested(b):
    a = b.node("a")
    return b.make(a, a >> (a >> a), a)


@shows("adv.walk")
async def walking(b):
    pc = nested(b)
    visited = [pc.advance_pointer() and list(pc._pointer) for _ in range(4)]
    b.same(visited, [[1, 0], [1, 1, 0], [1, 1, 1], [2]])


@shows("adv.end")
async def walking_off_the_end(b):
    pc = b.make(b.node("a"), b.node("b") >> b.node("c"))
    b.same([pc.advance_pointer() for _ in range(3)], [True, True, False])


@shows("adv.preview")
async def previewing(b):
    pc, pointer = nested(b), b.PointerVector([1])
    assert pc.advance_pointer(pointer) is True
    assert (list(pointer), list(pc._pointer)) == ([1, 0], [0])


@shows("adv.shim")
async def the_old_name(b):
    pc = nested(b)
    assert pc._advance_pointer() and list(pc._pointer) == [1, 0]


@shows("rt.keywords")
async def graphs_by_keyword(b):
    block = b.FUN_BLOCK(sub_comp=b.render(b.node("child")))
    pc = b.WorkflowInterpreter(node_compose=b.render(block))
    await pc.run()
    await pc.fork_interpreter(compose=b.render(b.node("fork"))).run()
    b.expect("child fork")


@shows("rt.keywords")
async def places_by_keyword(b):
    pc = with_an_alias(b)
    pointer = b.PointerVector([1])
    pc.advance_pointer(ptr=pointer)
    b.same(list(pointer), [1, 0])
    node = pc.find_node_alias(alias="name")
    b.same(node, b.find(pc, [1, 1]))
    # That these two are there at all is for find.alias and find.addr to say.
    if hasattr(pc, "find_addr_alias"):
        b.same(pc.find_addr_alias(alias="name"), [1, 1])
    if hasattr(pc, "find_addr"):
        b.same(pc.find_addr(addr=[1, 1]), node)


@shows("rt.example")
async def the_imports_of_the_example(b):
    decorator = b.module(".node.core").Node

    async def note():
        b.log.append("ran")

    graph = (decorator()(note) >> decorator()(note)).render()
    await b.module(".runtime.workflow").WorkflowInterpreter(graph).run()
    b.expect("ran ran")
