from . import instead, shows


def gated(b, detour):
    """x + x if ok. A refused x leaves its twin stranded at add.i2."""
    flow = b.flows.Flow("gated", ["x", "ok", *["back"] * detour], ["out", "away"])
    for name, func in [
        ("tap", b.flows.tap),
        ("twin", b.flows.inline(lambda x: x)),
        ("add", b.flows.add),
    ]:
        flow.add(name, func)
    flow.connect("input.x", "tap.data", "twin.x")
    flow.connect("input.ok", "tap.control")
    flow.connect("tap", "add.i1")
    flow.connect("twin", "output.away" if detour else "add.i2")
    if detour:
        flow.connect("input.back", "add.i2")
    flow.connect("add", "output.out")
    return flow


def around(b, inner, ports, output, **initializers):
    flow = b.flows.Flow("parent", ports, ["out"])
    flow.add("inner", inner, **initializers)
    for port in ports:
        flow.connect(f"input.{port}", f"inner.{port}")
    flow.connect(f"inner.{output}", "output.out")
    return flow


GATES = {"x": [1, 10, 100], "ok": [True, False, True]}


@shows("flow.process")
async def a_function_and_a_sub_flow_in_the_same_place(b):
    double = b.flows.inline(lambda x: {"out": 2 * x})
    inner = b.flows.Flow("double", ["x"], ["out"])
    inner.add("double", double)
    inner.connect("input.x", "double.x")
    inner.connect("double.out", "output.out")
    for process in (double, inner):
        b.same(await around(b, process, ["x"], "out").run(x=[1, 2]), {"out": [2, 4]})


@shows("flow.complete")
async def a_function_behind_a_sub_flow(b):
    flow = b.flows.Flow("parent", ["limit"], ["out"])
    flow.add("count", b.flows.sequence, start=b.flows.always(1), step=b.flows.always(1))
    flow.add("plus", b.flows.add, i2=b.flows.always(10))
    flow.connect("input.limit", "count.limit")
    flow.connect("count.number", "plus.i1")
    flow.connect("plus", "output.out")
    b.same(await flow.run(limit=[3]), {"out": [11, 12, 13]})


@shows("flow.stateless", "flow.clear_pipeline")
async def a_stranded_value(b):
    b.same(await around(b, gated(b, False), ["x", "ok"], "out").run(**GATES), {"out": [2, 200]})


@shows("flow.detour")
async def a_stranded_value_that_went_through_the_parent(b):
    flow = around(b, gated(b, True), ["x", "ok"], "out")
    flow.connect("inner.away", "inner.back")
    b.same(await flow.run(**GATES), {"out": [2, 110]})


@shows("flow.clear_loopback", "flow.stateless")
async def a_total_that_starts_again(b):
    flow = b.flows.Flow("total", ["x", "start"], ["out"])
    flow.add("add", b.flows.add)
    flow.connect("input.x", "add.i1")
    flow.connect("input.start", "add.i2")
    flow.connect("add", "add.i2", "output.out")
    found = await around(b, flow, ["x", "start"], "out").run(x=[1, 2], start=[10, 20])
    b.same(found, {"out": [11, 22]})


@shows("flow.sequence")
async def a_new_step_each_time(b):
    flow = around(b, b.flows.sequence, ["start", "limit", "step"], "number")
    b.same(await flow.run(start=[0, 0], limit=[2, 6], step=[1, 3]), {"out": [0, 1, 2, 0, 3, 6]})


def slow_counter(b):
    async def slowly(x):
        await b.sleep(1)
        return x

    flow = b.flows.Flow("counter", ["limit"], ["number"])
    flow.add("count", b.flows.sequence, start=b.flows.always(1), step=b.flows.always(1))
    flow.add("slowly", slowly)
    flow.connect("input.limit", "count.limit")
    flow.connect("count.number", "slowly.x")
    flow.connect("slowly", "output.number")
    return flow


@shows("flow.keep_parent")
async def values_that_come_while_it_is_busy(b):
    async def limits():
        for limit in (3, 1, 2):
            yield limit

    flow = around(b, slow_counter(b), [], "number")
    flow.add("limits", limits)
    flow.connect("limits", "inner.limit")
    b.same(await flow.run(), {"out": [1, 2, 3, 1, 1, 2]})


@shows("flow.keep_sibling")
async def values_from_a_sibling(b):
    flow = around(b, slow_counter(b), [], "number")
    flow.add(
        "sibling",
        b.flows.sequence,
        start=b.flows.once(1),
        limit=b.flows.once(3),
        step=b.flows.once(1),
    )
    flow.connect("sibling.number", "inner.limit")
    b.same(await flow.run(), {"out": [1, 1, 2, 1, 2, 3]})


@shows("flow.always")
async def a_fresh_start_for_each_invocation(b):
    flow = around(
        b, b.flows.sequence, ["limit"], "number", start=b.flows.always(0), step=b.flows.always(1)
    )
    b.same(await flow.run(limit=[1, 2]), {"out": [0, 1, 0, 1, 2]})


async def with_a_late_input(b):
    async def late():
        await b.sleep(10)
        yield True

    flow = around(b, gated(b, False), ["x"], "out")
    flow.add("late", late)
    flow.connect("late", "inner.ok")
    return (await flow.run(x=[1]))["out"]


@shows("flow.premature")
async def a_late_input_finds_nothing(b):
    b.same(await with_a_late_input(b), [])


@shows(instead("flow.premature"))
async def a_late_input_is_waited_for(b):
    b.same(await with_a_late_input(b), [2])


@shows("flow.function_init")
async def an_initializer_outlasts_an_invocation(b):
    flow = b.flows.Flow("inner", ["x", "ok"], ["out"])
    flow.add("tap", b.flows.tap)
    flow.add("add", b.flows.add, i2=b.flows.once(100))
    flow.connect("input.x", "tap.data")
    flow.connect("input.ok", "tap.control")
    flow.connect("tap", "add.i1")
    flow.connect("add", "output.out")
    parent = around(b, flow, ["x", "ok"], "out")
    b.same(await parent.run(x=[1, 2, 3], ok=[False, True, True]), {"out": [102]})
