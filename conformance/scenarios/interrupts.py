from contextlib import suppress

from . import shows

EACH_NODE = "WorkflowInterpreter::each_node"


def abcd(b):
    return b.make(*b.nodes("a b c d"))


@shows("susp.coop", "susp.tag", "susp.pre")
async def pausing_at_a_node(b):
    pc = abcd(b)
    async with b.paused(pc, "NodeSuspend::c"):
        await b.sleep(100)
        b.expect("a b")
        assert list(pc._pointer) == [2]
    b.expect("a b c d")


@shows("susp.multi")
async def the_first_of_several_tags(b):
    async with b.paused(abcd(b), "NodeSuspend::d", "unused", "NodeSuspend::b"):
        b.expect("a")


@shows("susp.custom")
async def a_tag_of_its_own(b):
    async with b.paused(b.make(b.node("a"), b.node("b", tag="mine")), "mine"):
        b.expect("a")


@shows("susp.each", "susp.step")
async def single_stepping(b):
    pc = b.make(*(b.node(name, sleep=1) for name in "abc"))
    async with b.paused(pc, EACH_NODE):
        for done in ("a /a", "a /a b /b"):
            pc.object_io.resume()
            await pc.object_io.wait_to_suspend(EACH_NODE)
            await b.sleep(10)
            b.expect(done)
        assert list(pc._pointer) == [2]


async def redirected(b, tag, redirect):
    pc = abcd(b)
    async with b.paused(pc, tag):
        redirect(pc)
    return " ".join(b.log)


def edit(pc):
    pc._pointer.far_to([2])


def jump(pc):
    pc.jump_to([2])


@shows("susp.each_ptr")
async def an_edit_between_nodes(b):
    assert await redirected(b, EACH_NODE, edit) == "c d"


@shows("susp.each_jump")
async def a_jump_between_nodes(b):
    assert await redirected(b, EACH_NODE, jump) != "c d"


@shows("susp.pre_jump")
async def a_jump_at_a_tag(b):
    # The page leaves open whether the loaded node still runs.
    assert await redirected(b, "NodeSuspend::a", jump) in ("c d", "a c d")


@shows("susp.pre_ptr")
async def an_edit_at_a_tag(b):
    assert await redirected(b, "NodeSuspend::a", edit) not in ("c d", "a c d")


@shows("int.pierce", "int.clean")
async def a_notice_from_deep_inside(b):
    deep = b.ALIAS(b.failing("x", b.InterruptNotice("stop")), "f")
    guard = b.Try(b.node("call", lambda pc: pc.call_sub([3, 2]))).CATCH(
        BaseException, b.node("handler")
    )
    loop = b.WHILE(b.node("test")).ACTION(deep)
    pc = await b.run(b.PUSH_STACK([0]), guard, b.node("next"), loop)
    b.expect("call x")
    assert not (pc._pointer or pc._ret_addr_stack or pc.get_exception())


@shows("int.node")
async def the_instruction(b):
    await b.run(b.node("a"), b.IF(b.node("test"), b.INTERRUPT), b.node("next"))
    b.expect("a test")


@shows("int.external")
async def a_notice_from_an_injected_call(b):
    pc = b.make(b.node("a"), b.node("b"), b.ARCHIVED_NODES(b.failing("x", b.InterruptNotice())))
    async with b.paused(pc, EACH_NODE):
        with suppress(b.InterruptNotice):
            await pc.call_sub([2, 1], interrupt=True)
    b.expect("x")


@shows("int.anywhere")
async def a_notice_from_an_unrelated_task(b):
    async with b.running(b.make(b.node("a", sleep=1), b.node("b"))):
        with suppress(b.InterruptNotice):
            raise b.InterruptNotice
    b.expect("a /a")


@shows("int.final")
async def running_again(b):
    pc = await b.run(b.node("a"), b.INTERRUPT)
    with suppress(b.IllegalState):
        await pc.run()
    b.expect("a")
