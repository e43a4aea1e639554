from amrita_trio.flow import Flow, add, always, inline, once, sequence, tap
from examples.router import LENGTHS, router

from . import shows

same = inline(lambda x: x)


def gated(detour):
    """x + x if ok. A refused x leaves its twin stranded at add.i2."""
    flow = Flow("gated", ["x", "ok", *["back"] * detour], ["out", "away"])
    for name, func in [("tap", tap), ("twin", same), ("add", add)]:
        flow.add(name, func)
    flow.connect("input.x", "tap.data", "twin.x")
    flow.connect("input.ok", "tap.control")
    flow.connect("tap", "add.i1")
    flow.connect("twin", "output.away" if detour else "add.i2")
    if detour:
        flow.connect("input.back", "add.i2")
    flow.connect("add", "output.out")
    return flow


def around(inner, ports, output, **initializers):
    flow = Flow("parent", ports, ["out"])
    flow.add("inner", inner, **initializers)
    for port in ports:
        flow.connect(f"input.{port}", f"inner.{port}")
    flow.connect(f"inner.{output}", "output.out")
    return flow


GATES = {"x": [1, 10, 100], "ok": [True, False, True]}


@shows("flow.process", "flow.complete")
async def a_function_behind_a_sub_flow(b):
    flow = Flow("parent", ["limit"], ["out"])
    flow.add("count", sequence, start=always(1), step=always(1))
    flow.add("plus", add, i2=always(10))
    flow.connect("input.limit", "count.limit")
    flow.connect("count.number", "plus.i1")
    flow.connect("plus", "output.out")
    assert await flow.run(limit=[3]) == {"out": [11, 12, 13]}


@shows("flow.stateless", "flow.clear_pipeline")
async def a_stranded_value(b):
    assert await around(gated(False), ["x", "ok"], "out").run(**GATES) == {"out": [2, 200]}


@shows("flow.detour")
async def a_stranded_value_that_went_through_the_parent(b):
    flow = around(gated(True), ["x", "ok"], "out")
    flow.connect("inner.away", "inner.back")
    assert await flow.run(**GATES) == {"out": [2, 110]}


@shows("flow.clear_loopback", "flow.sequence", "flow.stateless")
async def a_new_step_each_time(b):
    numbers = (await sequence.run(start=[0, 0], limit=[2, 6], step=[1, 3]))["number"]
    assert numbers == [0, 1, 2, 0, 3, 6]


def slow_counter(b):
    async def slowly(x):
        await b.sleep(1)
        return x

    flow = Flow("counter", ["limit"], ["number"])
    flow.add("count", sequence, start=always(1), step=always(1))
    flow.add("slowly", slowly)
    flow.connect("input.limit", "count.limit")
    flow.connect("count.number", "slowly.x")
    flow.connect("slowly", "output.number")
    return flow


@shows("flow.keep_parent", "flow.always")
async def values_that_come_while_it_is_busy(b):
    async def limits():
        for limit in (3, 1, 2):
            yield limit

    flow = around(slow_counter(b), [], "number")
    flow.add("limits", limits)
    flow.connect("limits", "inner.limit")
    assert await flow.run() == {"out": [1, 2, 3, 1, 1, 2]}


@shows("flow.keep_sibling")
async def values_from_a_sibling(b):
    flow = around(slow_counter(b), [], "number")
    flow.add("sibling", sequence, start=once(1), limit=once(3), step=once(1))
    flow.connect("sibling.number", "inner.limit")
    assert await flow.run() == {"out": [1, 1, 2, 1, 2, 3]}


@shows("flow.premature")
async def an_input_that_comes_late(b):
    async def late():
        await b.sleep(10)
        yield True

    assert (await gated(False).run(x=[1], ok=late()))["out"] == []


@shows("flow.router")
async def the_router(b):
    assert (await router(LENGTHS, detour=True).run())["best"] == [
        "BC40",
        "BCA45",
        "BCAA85",
        "BCACBBC75",
    ]


@shows("flow.after_end")
async def a_sum_past_the_limit(b):
    flow = Flow("leaky", ["x"], ["out"])
    flow.add("more", inline(lambda x: {"on": x} if x < 3 else {}))
    flow.add("add", add, i2=always(1))
    flow.connect("input.x", "more.x")
    flow.connect("more.on", "add.i1")
    flow.connect("add", "more.x", "output.out")
    assert await flow.run(x=[1]) == {"out": [2, 3]}


@shows("flow.function_init")
async def an_initializer_outlasts_an_invocation(b):
    flow = Flow("inner", ["x", "ok"], ["out"])
    flow.add("tap", tap)
    flow.add("add", add, i2=once(100))
    flow.connect("input.x", "tap.data")
    flow.connect("input.ok", "tap.control")
    flow.connect("tap", "add.i1")
    flow.connect("add", "output.out")
    assert await flow.run(x=[1, 2, 3], ok=[False, True, True]) == {"out": [102]}
