import sys
import threading
import time
from contextlib import suppress

from . import instead, shows

ENDLESS = 100_000  # A stack that takes this many has no capacity to speak of.


def calling(b, alias, *args, **kwargs):
    """Logs "caller", and then the value of its call."""

    async def deed(pc):
        b.log.append(await pc.call_sub(b.address(pc, alias), *args, **kwargs))

    return b.node("caller", deed)


def just_calling(b, alias):
    return b.node("caller", lambda pc: pc.call_sub(b.address(pc, alias)))


def noting_its_place(b, seen):
    return b.node("f", lambda pc: seen.append((list(pc._pointer), b.returns(pc))))


@shows("call.push")
async def inside_a_call(b):
    seen = []
    pc = await b.run(b.node("a"), just_calling(b, "f"), b.library(f=noting_its_place(b, seen)))
    b.same(seen, [(b.address(pc, "f"), [[1]])])


@shows("call.return", "call.nolock")
async def a_call_and_its_return(b):
    await b.run(just_calling(b, "f"), b.node("next"), b.library(f=b.node("f")))
    b.expect("caller f next")


@shows("call.result")
async def the_value_of_a_call(b):
    await b.run(calling(b, "f"), b.library(f=b.node("f", lambda _: 7)))
    b.expect("caller f 7")


@shows("call.sequence")
async def a_container_as_callee(b):
    async def deed(pc):
        b.log.append(f"={await pc.call_sub([1])}")

    await b.run(b.node("caller", deed), b.node("x") >> b.node("y"))
    b.expect("caller x y =y x y")


@shows("call.instr")
async def the_instruction(b):
    seen = []
    pc = await b.run(b.CALL("f"), b.node("next"), b.library(f=noting_its_place(b, seen)))
    b.expect("f next")
    b.same(seen, [(b.address(pc, "f"), [[0]])])


def spying_on_call(b):
    return b.spied("call_sub", b.CALL("f"), b.node("next"), b.library(f=b.node("f"))).run()


@shows("call.via")
async def call_uses_the_method(b):
    await spying_on_call(b)
    b.expect("call_sub f next")


@shows(instead("call.via"))
async def call_needs_no_method(b):
    await spying_on_call(b)
    b.expect("f next")


@shows("call.relock")
async def locking_twice(b):
    pc = b.make(calling(b, "f", interrupt=True), b.library(f=b.node("f")))
    with b.raises(Exception):
        await pc.run()
    b.expect("caller")


@shows("call.inject")
async def injecting_between_two_steps(b):
    callee = b.node("f", lambda pc: pc._interpret_lock.locked())
    pc = b.make(b.node("a", sleep=1), b.node("b"), b.library(f=callee))
    async with b.paused_between_nodes(pc):
        b.log.append(await pc.call_sub(b.address(pc, "f"), interrupt=True))
    b.expect("a /a f True b")


@shows("call.inject_wait")
async def injecting_during_a_node(b):
    pc = b.make(b.node("a", sleep=1), b.node("b"), b.library(f=b.node("f"), g=b.node("g")))
    async with b.running(pc):
        await pc.call_sub(b.address(pc, "f"), interrupt=True)
    b.expect("a /a f b")


def jumping_callee(b, last):
    callee = b.node("f", lambda pc: pc.jump_to([2]))
    return b.run(just_calling(b, "f"), b.node("skipped"), last, b.library(f=callee))


@shows("call.jump")
async def a_jump_in_the_callee(b):
    await jumping_callee(b, b.node("target"))
    b.expect("caller f target")


@shows("call.jump_stack")
async def the_stack_after_that_jump(b):
    await jumping_callee(b, b.node("target", lambda pc: b.same(b.returns(pc), [[0]])))
    assert "target" in b.log


@shows("call.goto")
async def a_goto_as_callee(b):
    target = b.ALIAS(b.node("target"), "target")
    await b.run(b.CALL("f"), b.node("skipped"), target, b.library(f=b.GOTO("target")))
    b.expect("target")


async def called(b, func, *args, **kwargs):
    await b.run(calling(b, "f", *args, **kwargs), b.library(f=b.Node()(func)))
    return b.log[-1]


@shows("arg.index")
async def two_operands_of_one_type(b):
    async def f(first: str, second: str):
        return first, second

    b.same(await called(b, f, "x", "y"), ("x", "y"))


@shows("arg.index")
async def an_int_for_a_float(b):
    async def f(first: float, second: float):
        return first, second

    b.same(await called(b, f, 3, 2.5), (3, 2.5))


async def crossed(b):
    async def f(first: int, second: str):
        return first, second

    return await called(b, f, "x", 2)


@shows("arg.crossed")
async def the_index_beats_the_annotation(b):
    b.same(await crossed(b), ("x", 2))


@shows(instead("arg.crossed"))
async def the_annotation_beats_the_index(b):
    b.same(await crossed(b), (2, "x"))


@shows("arg.name")
async def keyword_operands(b):
    async def f(first: str, second: str):
        return first, second

    b.same(await called(b, f, second="y", first="x"), ("x", "y"))


@shows("arg.name")
async def another_operand_in_the_next_call(b):
    words = []

    async def f(word: str):
        words.append(word)

    await b.run(calling(b, "f", word="x"), calling(b, "f", word="y"), b.library(f=b.Node()(f)))
    b.same(words, ["x", "y"])


@shows("arg.both")
async def both_kinds_of_operand(b):
    async def f(first: str, second: str):
        return first, second

    b.same(await called(b, f, "x", second="y"), ("x", "y"))


def providing(b, value):
    async def provider():
        return value

    return b.Depends(provider)


@shows("arg.mix")
async def an_operand_and_a_provider(b):
    async def f(word: str, count: int = providing(b, 2)):
        return word, count

    b.same(await called(b, f, "x"), ("x", 2))


@shows("arg.priority")
async def an_operand_against_a_provider(b):
    async def f(count: int = providing(b, 2)):
        return count

    b.same(await called(b, f, count=5), 5)


@shows("arg.none")
async def a_provider_that_gives_none(b):
    def run_with(provided):
        async def f(value: int = providing(b, provided)):
            b.log.append("f")

        return b.run(b.CALL("f"), b.node("next"), b.library(f=b.Node()(f)))

    await run_with(1)
    with b.raises(Exception):
        await run_with(None)
    b.expect("f next")


@shows("stack.lifo")
async def three_calls_deep(b):
    seen = []

    def level(name, inner):
        async def deed(pc):
            if inner:
                await pc.call_sub(b.address(pc, inner))
            seen.append(b.returns(pc))

        return b.node(name, deed)

    callees = b.library(x=level("x", "y"), y=level("y", "z"), z=level("z", None))
    pc = await b.run(level("a", "x"), callees)
    full = [[0], b.address(pc, "x"), b.address(pc, "y")]
    b.same(seen, [full, full[:2], full[:1], []])


def fill(b, stack):
    """Push until the stack refuses. False if it never does."""
    entry = b.PointerVector([0])
    with suppress(Exception):
        for _ in range(ENDLESS):
            stack.push(entry)
    return 0 < len(stack) < ENDLESS


@shows("stack.limit")
async def a_recursion_with_room_for_three_calls(b):
    """The stack is filled first, or Python's own limit would end the recursion."""
    pc = b.make(b.node("again", lambda pc: pc.call_sub([0])))
    assert fill(b, pc._ret_addr_stack), "the stack has no capacity"
    for _ in range(3):
        pc._ret_addr_stack.pop()
    with b.raises(Exception):
        await pc.run()
    b.expect("again again again again")


def successes(action):
    """How many of four threads get through action, when each dawdles at every line of it."""
    done, together = [], threading.Barrier(4)

    def dawdle(*_):
        time.sleep(0.001)
        return dawdle

    def attempt():
        with suppress(Exception):
            together.wait()
            sys.settrace(dawdle)
            done.append(action())

    threads = [threading.Thread(target=attempt) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return len(done)


@shows("stack.threads")
async def a_race_for_the_last_place_and_the_last_item(b):
    full, single, entry = b.Stack(), b.Stack(), b.PointerVector([0])
    winners = 1 if fill(b, full) else 4
    for _ in range(8):
        full.pop()
        b.same(successes(lambda: full.push(entry)), winners)
        single.push(entry)
        b.same(successes(single.pop), 1)


@shows("stack.exc")
async def a_failing_callee(b):
    async def deed(pc):
        with b.raises(KeyError):
            await pc.call_sub(b.address(pc, "x"))
        b.same(b.returns(pc), [])
        await pc.call_sub(b.address(pc, "y"))

    callees = b.library(x=b.failing("x", KeyError()), y=b.node("y"))
    await b.run(b.node("caller", deed), b.node("next"), callees)
    b.expect("caller x y next")
