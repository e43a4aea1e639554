import threading
from functools import partial

from . import shows


def calling(b, alias, *args, name="caller", **kwargs):
    async def deed(pc):
        b.log.append(await pc.call_sub(pc.find_addr_alias(alias), *args, **kwargs))

    return b.node(name, deed)


def library(b, /, **callees):
    return b.ARCHIVED_NODES(*(b.ALIAS(node, name) for name, node in callees.items()))


def place(b):
    def deed(pc):
        return f"{list(pc._pointer)}<{[list(entry) for entry in pc._ret_addr_stack.stack]}".replace(
            " ", ""
        )

    return b.node("f", deed)


@shows("call.push", "call.return", "call.result", "call.nolock")
async def a_call_and_its_return(b):
    await b.run(calling(b, "f"), b.node("next"), library(b, f=place(b)))
    b.expect("caller f [2,1]<[[0]] next")


@shows("call.sequence")
async def a_container_as_callee(b):
    async def deed(pc):
        b.log.append(await pc.call_sub([1, 1]))

    await b.run(b.node("caller", deed), b.ARCHIVED_NODES(b.node("x") >> b.node("y")))
    b.expect("caller x y y")


@shows("call.instr")
async def the_instruction(b):
    pc = b.make(b.CALL("f"), b.node("next"), library(b, f=place(b)))
    values = [value async for value in pc.run_step_by()]
    assert values[:2] == ["[2,1]<[[0]]", "next"]


@shows("call.relock")
async def locking_twice(b):
    with b.raises(RuntimeError):
        await b.run(calling(b, "f", interrupt=True), library(b, f=b.node("f")))
    b.expect("caller")


@shows("call.inject")
async def injecting_in_the_middle_of_a_node(b):
    pc = b.make(b.node("a", sleep=1), b.node("b"), library(b, f=b.node("f"), g=b.node("g")))
    async with b.running(pc):
        assert await pc.call_sub(pc.find_addr_alias("f"), interrupt=True) == "f"
    b.expect("a /a f b")


def jumping_callee(b, last):
    callee = b.node("f", lambda pc: pc.jump_to([2]))
    caller = b.node("caller", lambda pc: pc.call_sub([3, 1]))
    return b.run(caller, b.node("skipped"), last, b.ARCHIVED_NODES(callee))


@shows("call.jump")
async def a_jump_in_the_callee(b):
    await jumping_callee(b, b.node("target"))
    b.expect("caller f target")


@shows("call.jump_stack")
async def the_stack_after_that_jump(b):
    await jumping_callee(b, b.node("target", lambda pc: b.log.append(str(len(pc._ret_addr_stack)))))
    b.expect("caller f target 1")


@shows("call.goto")
async def a_goto_as_callee(b):
    target = b.ALIAS(b.node("target"), "target")
    await b.run(b.CALL("f"), b.node("skipped"), target, library(b, f=b.GOTO("target")))
    b.expect("target")


async def called(b, func, *args, **kwargs):
    await b.run(calling(b, "f", *args, **kwargs), library(b, f=b.Node()(func)))
    return b.log[-1]


@shows("arg.index")
async def two_operands_of_one_type(b):
    async def f(first: str, second: str):
        return first + second

    assert await called(b, f, "x", "y") == "xy"


@shows("arg.name")
async def keyword_operands(b):
    async def f(first: str, second: str):
        return first + second

    assert await called(b, f, second="y", first="x") == "xy"


@shows("arg.example")
async def both_kinds_of_operand(b):
    async def f(count: int, unit: str):
        return f"{count}{unit}"

    assert await called(b, f, 3, unit="m") == "3m"


@shows("arg.mix")
async def an_operand_and_a_provider(b):
    async def f(word: str, count: int = b.Depends(lambda: 2)):
        return word * count

    assert await called(b, f, "x") == "xx"


@shows("arg.priority")
async def an_operand_against_a_provider(b):
    async def f(count: int = b.Depends(lambda: 2)):
        return count

    assert await called(b, f, count=5) == 5


@shows("arg.none")
async def none_in_a_workflow(b):
    async def f(value: int = b.Depends(lambda: None)):
        b.log.append("f")

    with b.raises(b.DependsInjectFailed):
        await b.run(b.CALL("f"), b.node("next"), library(b, f=b.Node()(f)))
    b.expect("")


@shows("arg.event_none")
async def none_in_an_event(b):
    class Event(b.BaseEvent):
        event_type = "conformance"

        def get_event_type(self):
            return self.event_type

    @b.on_event("conformance").handle()
    async def skipped(value: int = b.Depends(lambda: None)):
        b.log.append("skipped")

    @b.on_event("conformance").handle()
    async def second():
        b.log.append("second")

    try:
        await b.MatcherFactory.trigger_event(Event())
    finally:
        getattr(b.EventRegistry(), "clear", bool)()
    b.expect("second")


@shows("stack.lifo")
async def three_calls_deep(b):
    def level(name, inner):
        async def deed(pc):
            if inner:
                await pc.call_sub(pc.find_addr_alias(inner))
            b.log.append(str(len(pc._ret_addr_stack)))

        return b.node(name, deed)

    await b.run(
        level("a", "b"), library(b, b=level("b", "c"), c=level("c", "d"), d=level("d", None))
    )
    b.expect("a b c d 3 2 1 0")


@shows("stack.limit")
async def endless_recursion(b):
    with b.raises(OverflowError):
        await b.run(b.node("again", lambda pc: pc.call_sub([0])))


@shows("stack.threads")
async def four_threads(b):
    stack, popped = b.Stack(), []

    def churn(base):
        for item in range(base, base + 500):
            stack.push(item)
            popped.append(stack.pop())

    threads = [threading.Thread(target=partial(churn, 500 * n), daemon=True) for n in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(popped) == list(range(2000))


@shows("stack.exc")
async def a_failing_callee(b):
    async def deed(pc):
        with b.raises(KeyError):
            await pc.call_sub([2, 1])
        b.log.append(f"{len(pc._ret_addr_stack)}{await pc.call_sub([2, 2])}")

    await b.run(
        b.node("caller", deed),
        b.node("next"),
        b.ARCHIVED_NODES(b.failing("x", KeyError()), b.node("y")),
    )
    b.expect("caller x y 0y next")
