"""What amrita-sense 0.3.2 does where its pages are silent, and what amrita_trio does instead."""

from operator import methodcaller

from . import instead, shows


def contrasts(claim_id, observe, *, there, here):
    """``await observe(b)`` gives ``there`` on amrita-sense, and ``here`` on amrita_trio."""

    def expecting(text):
        async def scenario(b):
            b.same(await observe(b), text)

        return scenario

    shows(claim_id)(expecting(there))
    shows(instead(claim_id))(expecting(here))


def after_the_first_step(move):
    async def observe(b):
        pc = b.make(*b.nodes("a b c d"))
        async for value in pc.run_step_by():
            if value == "a":
                move(pc)
        return " ".join(b.log)

    return observe


for move in [
    methodcaller("jump_offset", 2),
    methodcaller("jump_offset_top", 2),
    methodcaller("jump_offset_far", [2]),
]:
    contrasts("step.offset", after_the_first_step(move), there="a c d", here="a d")


async def a_relative_call_after_the_first_step(b):
    pc = b.make(*b.nodes("a b c d"))
    async for value in pc.run_step_by():
        if value == "a":
            await pc.call_offset(2)
    return " ".join(b.log)


contrasts("step.offset", a_relative_call_after_the_first_step, there="a c b c d", here="a d b c d")


async def an_injected_call_in_the_loop(b):
    pc = b.make(*b.nodes("a b"))
    async for value in pc.run_step_by():
        if value == "a":
            try:
                await pc.call_sub([1], interrupt=True)
            except RuntimeError:
                b.log.append("refused")
    return " ".join(b.log)


contrasts("step.lock", an_injected_call_in_the_loop, there="a refused b", here="a b b")


THE_CALL = [3, 1]


def with_a_call_to(b, callee, **options):
    """Three nodes, and at THE_CALL a CALL that the run itself does not reach."""
    archive = b.ARCHIVED_NODES(b.CALL("f"), b.ALIAS(callee, "f"))
    return b.make(b.node("a", sleep=1), *b.nodes("b c"), archive, **options)


async def the_word_that_the_callee_gets(b):
    async def f(word: str):
        return word

    pc = with_a_call_to(b, b.Node()(f), extra_args=("extra",))
    return await pc.call_sub(THE_CALL.copy(), "operand", interrupt=True)


contrasts("inject.operands", the_word_that_the_callee_gets, there="extra", here="operand")


async def what_the_middleware_gets(b):
    async def middleware(pc):
        b.log.append("middleware")
        return await pc._call()

    pc = with_a_call_to(b, b.node("f"), middleware=middleware)
    await pc.call_sub(THE_CALL.copy(), interrupt=True)
    return " ".join(b.log)


contrasts(
    "inject.middleware",
    what_the_middleware_gets,
    there="middleware middleware f",
    here="middleware f",
)


async def a_callee_that_jumps(b):
    pc = with_a_call_to(b, b.node("f", lambda pc: pc.jump_to([2])))
    async with b.paused_between_nodes(pc):
        await pc.call_sub(THE_CALL.copy(), interrupt=True)
        b.log.append(f"depth={len(b.returns(pc))}")
    return " ".join(b.log)


contrasts("inject.jump", a_callee_that_jumps, there="a /a f depth=0 c c", here="a /a f depth=2 c")


async def the_next_node_seen_from_before_a_call(b):
    callees = b.library(f=b.node("f"), g=b.node("g"))
    pc = b.make(b.node("a", sleep=1), b.CALL("f"), b.node("b"), callees)
    async with b.paused_between_nodes(pc):
        value = await pc.call_offset(1, interrupt=True)
    return value


contrasts("inject.before", the_next_node_seen_from_before_a_call, there="b", here="g")
