from contextlib import suppress

from ..adapter import EACH_NODE
from . import instead, shows


def abcd(b):
    return b.make(*b.nodes("a b c d"))


@shows("susp.coop")
async def waiting_until_resumed(b):
    pc = b.make(b.PUSH_STACK([0]), b.node("a"), b.node("b", tag="here"), b.node("c"))
    async with b.paused(pc, "here"):
        await b.sleep(100)
        b.expect("a")
        b.same(b.returns(pc), [[0]])
    b.expect("a b c")


@shows("susp.tag")
async def pausing_at_a_name(b):
    async with b.paused(abcd(b), "NodeSuspend::c"):
        b.expect("a b")


@shows("susp.pre")
async def the_address_at_a_tag(b):
    pc = b.make(b.node("a"), b.node("b") >> b.node("c", tag="here"))
    async with b.paused(pc, "here"):
        b.expect("a b")
        b.same(list(pc._pointer), [1, 1])


@shows("susp.multi")
async def the_first_of_several_tags(b):
    async with b.paused(abcd(b), "NodeSuspend::d", "unused", "NodeSuspend::b"):
        b.expect("a")


@shows("susp.custom")
async def a_tag_of_its_own(b):
    async with b.paused(b.make(b.node("a"), b.node("b", tag="mine")), "mine"):
        b.expect("a")


@shows("susp.each")
async def asking_during_a_node(b):
    pc = b.make(b.node("a", sleep=1), b.node("b"))
    async with b.paused_between_nodes(pc):
        b.expect("a /a")
        b.same(list(pc._pointer), [1])


@shows("susp.step")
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


async def redirected_between_nodes(b, redirect):
    pc = b.make(b.node("first", sleep=1), *b.nodes("b c d"))
    async with b.paused_between_nodes(pc):
        b.log.clear()
        redirect(pc)
    return " ".join(b.log)


def edit(pc):
    pc._pointer.far_to([2])


def jump(pc):
    pc.jump_to([2])


@shows("susp.each_ptr")
async def an_edit_between_nodes(b):
    b.same(await redirected_between_nodes(b, edit), "c d")


@shows("susp.each_jump")
async def a_jump_between_nodes(b):
    assert await redirected_between_nodes(b, jump) != "c d", "no harm was done"


@shows(instead("susp.each_jump"))
async def a_clean_jump_between_nodes(b):
    b.same(await redirected_between_nodes(b, jump), "c d")


@shows("susp.pre_jump")
async def a_jump_at_a_tag(b):
    # The page leaves open whether the loaded node still runs.
    assert await redirected(b, "NodeSuspend::a", jump) in ("c d", "a c d")


@shows("susp.pre_ptr")
async def an_edit_at_a_tag(b):
    assert await redirected(b, "NodeSuspend::a", edit) not in ("c d", "a c d"), "no harm was done"


@shows(instead("susp.pre_ptr"))
async def a_clean_edit_at_a_tag(b):
    b.same(await redirected(b, "NodeSuspend::a", edit), "c d")


@shows("int.pierce")
async def a_notice_from_deep_inside(b):
    rounds = iter([True, True, False])
    caller = b.node("caller", lambda pc: pc.call_sub(b.address(pc, "f")))
    loop = b.WHILE(b.node("test", lambda _: next(rounds))).ACTION(caller)
    guard = b.Try(b.node("try", lambda pc: pc.call_sub(b.address(pc, "f"))))
    for construct in (loop, guard.CATCH(BaseException, b.node("handler"))):
        callees = b.library(f=b.failing("x", b.InterruptNotice("stop")))
        with suppress(b.InterruptNotice):
            await b.run(b.NOP, b.NodeCompose(b.NOP, construct), b.node("next"), callees)
    b.expect("test caller x try x")


@shows("int.clean")
async def the_state_after_a_notice(b):
    pc = await b.run(b.PUSH_STACK([0]), b.node("a") >> b.failing("x", b.InterruptNotice()))
    b.same((b.returns(pc), pc.get_exception()), ([], None))
    assert list(pc._pointer) in ([], [0])


@shows("int.node")
async def the_instruction(b):
    await b.run(b.node("a"), b.IF(b.node("test"), b.INTERRUPT), b.node("next"))
    b.expect("a test")


async def running_beside(b, deed):
    """Does the deed in another task, during the first of two nodes."""
    b.log.clear()
    pc = b.make(b.node("a", sleep=1), b.node("b"))
    async with b.running(pc):
        deed(pc)


def raising_a_notice(b):
    def deed(_):
        with suppress(b.InterruptNotice):
            raise b.InterruptNotice()

    return deed


@shows("int.anywhere")
async def a_notice_in_another_task(b):
    await running_beside(b, raising_a_notice(b))
    b.expect("a /a")


@shows(instead("int.anywhere"))
async def a_method_in_place_of_that_notice(b):
    await running_beside(b, raising_a_notice(b))
    b.expect("a /a b")
    await running_beside(b, lambda pc: pc.interrupt())
    b.expect("a /a")


@shows("int.external")
async def a_notice_from_an_injected_call(b):
    pc = b.make(b.node("a"), b.node("b"), b.library(x=b.failing("x", b.InterruptNotice())))
    async with b.paused(pc, EACH_NODE):
        with suppress(b.InterruptNotice):
            await pc.call_sub(b.address(pc, "x"), interrupt=True)
    b.expect("x")


@shows("int.thrown")
async def a_notice_from_whoever_takes_the_steps(b):
    pc = b.make(b.PUSH_STACK([0]), *b.nodes("a b"))
    steps = pc.run_step_by()
    while await anext(steps) != "a":
        pass
    with suppress(StopAsyncIteration, b.InterruptNotice):
        await steps.athrow(b.InterruptNotice())
    b.expect("a")
    b.same(b.returns(pc), [])


@shows("int.final")
async def running_again(b):
    pc = await b.run(b.node("a"), b.INTERRUPT, b.node("b"))
    with suppress(b.IllegalState):  # The page allows a refusal, and a new start.
        await pc.run()
    assert b.log in (["a"], ["a", "a"]), b.log
