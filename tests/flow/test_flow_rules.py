"""The statements of the manual's page on flows, each in the smallest flow that shows it."""

import itertools
import threading
from typing import TypedDict

import pytest
import trio

from amrita_trio import MAP, GraphBuildError, Node
from amrita_trio.flow import (
    NOTHING,
    Flow,
    accumulate,
    add,
    always,
    compare,
    compare_switch,
    from_workflow,
    inline,
    join,
    once,
    select,
    subtract,
    tap,
)
from tests.support.common import values
from tests.support.flows import identity, pair, spread, wired


async def slow_identity(x):
    await trio.sleep(1)
    return x


# Building


async def test_a_node_keeps_its_choice_of_thread():
    def is_in_main_thread(x):
        return threading.current_thread() is threading.main_thread()

    processes = {"f": Node(is_in_main_thread, wrap_to_async=False)}
    flow = wired("x", "out", processes, "input.x f.x", "f output.out")
    assert await flow.run(x=[1]) == {"out": [True]}


async def test_a_node_may_abandon_its_thread():
    def block(x):
        trio.from_thread.run_sync(scope.cancel)
        may_end.wait(60)
        ended.append(x)

    may_end = threading.Event()
    ended = []
    flow = wired("x", "", {"f": Node(block, abandon_on_cancel=True)}, "input.x f.x")
    try:
        with trio.CancelScope() as scope:
            await flow.run(x=[1])
        assert scope.cancelled_caught and not ended
    finally:
        may_end.set()


async def test_variadic_parameters_are_no_inputs():
    processes = {"f": inline(lambda x, *args, **kwargs: (x, args, kwargs))}
    flow = wired("x", "out", processes, "input.x f.x", "f output.out")
    assert await flow.run(x=[1]) == {"out": [(1, (), {})]}


async def test_receivers_share_the_object():
    value = []
    flow = wired("x", "a b", {"f": identity}, "input.x f.x", "f output.a output.b")
    outputs = await flow.run(x=[value])
    assert outputs["a"][0] is value and outputs["b"][0] is value


async def test_a_part_of_a_result_is_sent_only_if_it_is_there():
    flow = wired("x", "out", {"f": identity}, "input.x f.x", "f.key.1 output.out")
    results = [{"key": [0, "found"]}, {"key": [0]}, {"key": None}, {}, None, {"key": (0, None)}]
    assert await flow.run(x=results) == {"out": ["found", None]}


class Doubled(TypedDict):
    """A result with a key that is also the name of an input."""

    x: int


async def test_a_declared_key_wins_over_an_echo_and_an_undeclared_one_does_not():
    def declared(x) -> Doubled:
        return {"x": 2 * x}

    def undeclared(x):
        return {"x": 2 * x}

    processes = {"d": inline(declared), "u": inline(undeclared)}
    flow = wired("x", "d u", processes, "input.x d.x u.x", "d.x output.d", "u.x output.u")
    assert await flow.run(x=[3]) == {"d": [6], "u": [3]}


def test_a_result_that_is_declared_a_number_has_no_parts():
    with pytest.raises(GraphBuildError, match="no port of 'add' named 'sum'"):
        wired("", "out", {"add": add}, "add.sum output.out")


async def test_a_refused_connect_changes_nothing():
    flow = wired("x", "out", {})
    with pytest.raises(GraphBuildError, match="no output 'missing'"):
        flow.connect("input.x", "output.out", "output.missing")
    flow.connect("input.x", "output.out")
    assert await flow.run(x=[1]) == {"out": [1]}


async def test_a_run_checks_the_flow_before_anything_runs():
    calls = []
    processes = {"good": (inline(lambda x: calls.append(x)), {"x": once(1)}), "unfed": identity}
    with pytest.raises(GraphBuildError, match="nothing feeds input 'x'"):
        await wired("", "", processes).run()
    assert not calls


# Running


def overfilling(count, **options):
    """A flow in which a function that is not a source puts so many values at one input."""
    processes = {
        "count": (inline(lambda n: n + 1 if n < count else NOTHING), {"n": once(0)}),
        "stuck": pair,
    }
    return wired("b", "", processes, "count count.n stuck.a", "input.b stuck.b", **options)


async def test_by_default_ten_thousand_values_may_wait_at_an_input():
    with pytest.raises(OverflowError, match="more than 10000 values"):
        await overfilling(10_001).run(b=[])


async def test_only_the_queue_limit_of_the_outermost_flow_counts():
    def around(inner, limit):
        return wired("b", "", {"inner": inner}, "input.b inner.b", queue_limit=limit)

    assert await around(overfilling(10, queue_limit=2), 10).run(b=[]) == {}
    with pytest.raises(OverflowError, match="more than 9 values"):
        await around(overfilling(10), 9).run(b=[])


async def test_an_input_with_its_own_way_out_is_read_on_up_to_the_queue_limit(autojump_clock):
    async def late():
        await trio.sleep(100)
        yield 0

    def flow(limit):
        connections = ["input.a pair.a output.seen", "input.b pair.b"]
        options = {"continuous": True, "queue_limit": limit}
        return wired("a b", "seen", {"pair": pair}, *connections, **options)

    async with flow(200).stream(a=range(200), b=late()) as outputs:
        seen = [(await anext(outputs))[1] for _ in range(200)]
        assert (seen, trio.current_time()) == ([*range(200)], 0)
    with pytest.raises(OverflowError):
        await flow(199).run(a=range(200), b=late())


async def test_sync_functions_share_trios_limiter_of_threads():
    def count_borrowed(x):
        return trio.from_thread.run_sync(lambda: limiter.borrowed_tokens)

    limiter = trio.to_thread.current_default_thread_limiter()
    flow = wired("x", "out", {"f": count_borrowed}, "input.x f.x", "f output.out")
    assert await flow.run(x=[1]) == {"out": [1]}


# The rules, and what follows from them


async def test_an_input_gives_its_internal_values_before_its_external_ones(autojump_clock):
    async def late():
        await trio.sleep(1)
        yield from_source

    from_source = "partner"
    processes = {
        "make": (identity, {"x": once("internal")}),
        "late": late,
        "pair": (pair, {"a": once("external")}),
    }
    flow = wired("", "out", processes, "make pair.a", "late pair.b", "pair output.out")
    assert await flow.run() == {"out": [("internal", from_source)]}


async def test_an_output_leaves_before_its_invocation_has_ended(autojump_clock):
    inner = wired("x", "out", {"slow": slow_identity}, "input.x slow.x output.out")
    flow = wired("x", "out", {"inner": inner}, "input.x inner.x", "inner.out output.out")
    async with flow.stream(x=["a", "b"]) as outputs:
        arrivals = [(value, trio.current_time()) async for _, value in outputs]
    assert arrivals == [("a", 0), ("b", 1)]


@pytest.mark.parametrize(
    ("processes", "connections", "paired"),
    [
        ({}, ["input.x pair.a"], 1),
        ({"f": identity}, ["input.x f.x", "f pair.a"], 2),
        (
            {"f": wired("x", "out", {"f": identity}, "input.x f.x", "f output.out")},
            ["input.x f.x", "f.out pair.a"],
            1,
        ),
    ],
    ids=["from a port", "from a function", "from a child"],
)
async def test_an_unconsumed_value_outlives_its_invocation_only_if_it_is_external(
    processes, connections, paired
):
    # The tap gives "pair" no partner in the first invocation.
    common = ["input.ok tap.data tap.control", "tap pair.b", "pair.0 output.out"]
    flow = wired("x ok", "out", {"tap": tap, "pair": pair, **processes}, *common, *connections)
    assert await flow.run(x=[1, 2], ok=[False, True]) == {"out": [paired]}


async def test_an_invocation_lasts_while_a_sub_flow_has_further_values_waiting(autojump_clock):
    async def drop_zero(x):
        await trio.sleep(1)
        return x or NOTHING

    # When the sub-flow has dropped the zero, nothing runs in either flow for a moment.
    inner = wired("x", "out", {"f": drop_zero}, "input.x f.x", "f output.out")
    processes = {"spread": spread, "keep": identity, "inner": inner, "pair": pair}
    connections = ["input.x spread.x keep.x", "spread inner.x", "keep pair.a", "inner.out pair.b"]
    flow = wired("x", "out", processes, *connections, "pair output.out")
    assert await flow.run(x=[[0, 1]]) == {"out": [([0, 1], 1)]}


@pytest.mark.parametrize(("initializer", "sums"), [(once, [11]), (always, [11, 12])])
async def test_once_inside_a_sub_flow_means_once_for_the_whole_run(initializer, sums):
    processes = {"add": (add, {"i2": initializer(10)})}
    inner = wired("x", "out", processes, "input.x add.i1", "add output.out")
    flow = wired("x", "out", {"inner": inner}, "input.x inner.x", "inner.out output.out")
    assert await flow.run(x=[1, 2]) == {"out": sums}


async def test_a_source_that_has_only_constants_runs_once():
    flow = wired("", "out", {"s": (spread, {"x": always([1, 2])})}, "s output.out")
    assert await flow.run() == {"out": [1, 2]}


# Values that are never used


@pytest.mark.parametrize(
    ("endless", "is_logged"),
    [
        (itertools.count(), False),
        (itertools.cycle([1]), False),
        (itertools.repeat(1), False),
        (iter(int, 1), True),
    ],
    ids=["count", "cycle", "repeat", "any other"],
)
async def test_the_endless_iterators_of_itertools_may_be_left_over(endless, is_logged, caplog):
    flow = wired("a b", "", {"pair": pair}, "input.a pair.a", "input.b pair.b")
    await flow.run(a=[1], b=endless)
    assert ("of input 'b'. Check that the inputs are equally long" in caplog.text) == is_logged


# The library


@pytest.mark.parametrize(
    ("function", "arguments", "result"),
    [
        (add, (2**63 - 2, 1), 2**63 - 1),
        (add, (2**63 - 1, 1), NOTHING),
        (add, (2.0**63, 1), 2.0**63),
        (subtract, (1 - 2**63, 1), -(2**63)),
        (tap, ("data", 1), "data"),
        (join, ("data", False), "data"),
        (select, (1, 2, True), {"select_i1": 1, "select_i2": 2}),
        (accumulate, (2, [1], 3), {"partial": [1, 2], "chunk_size": 3}),
        (accumulate, (3, [1, 2], 3), {"chunk": [1, 2, 3], "partial": [], "chunk_size": 3}),
        (compare_switch, (1, 2), {"left_lt": 1, "left_lte": 1, "right_gt": 2, "right_gte": 2}),
        (
            compare_switch,
            (2, 2),
            dict.fromkeys(["equal", "left_lte", "left_gte", "right_lte", "right_gte"], 2),
        ),
    ],
)
def test_a_function_of_the_library(function, arguments, result):
    assert function(*arguments) == result


@pytest.mark.parametrize(
    ("left", "true_keys"),
    [(1, {"ne", "lt", "lte"}), (2, {"equal", "lte", "gte"}), (3, {"ne", "gt", "gte"})],
)
def test_compare_has_each_relation(left, true_keys):
    assert {key for key, holds in compare(left, 2).items() if holds} == true_keys


@pytest.mark.parametrize("function", [add, subtract, compare, compare_switch])
def test_a_boolean_is_no_number(function):
    with pytest.raises(TypeError, match="takes numbers, not True"):
        function(1, True)


# Bridges


async def test_an_input_of_a_flow_node_is_injected_before_its_default_is_used():
    node = wired("x", "out", {}, "input.x output.out").as_node(x=["default"])
    assert await values(node, extra_kwargs={"x": ["given"]}) == [{"out": ["given"]}]


async def test_an_input_of_a_flow_node_can_be_an_operand():
    node = wired("x", "out", {}, "input.x output.out").as_node()
    results = await values(MAP(Node(lambda: [[1, 2]]), node))
    assert results[-1] == [{"out": [1, 2]}]


def test_the_bridges_check_their_arguments_at_once():
    with pytest.raises(GraphBuildError, match="nothing feeds"):
        wired("", "", {"f": identity}).as_node()
    with pytest.raises(TypeError, match="has no input 'y'"):
        Flow("flow", ["x"]).as_node(y=[1])
    with pytest.raises(TypeError, match="no_such_option"):
        from_workflow(Node(lambda x: x), ["x"], no_such_option=1)
    with pytest.raises(TypeError, match="list of names"):
        from_workflow(Node(lambda x: x), "x")


async def test_a_workflow_gets_its_extra_kwargs_beside_the_inputs():
    workflow = Node(lambda x, factor: x * factor)
    process = from_workflow(workflow, ["x"], extra_kwargs={"factor": 10, "x": "overridden"})
    flow = wired("x", "out", {"w": process}, "input.x w.x", "w output.out")
    assert await flow.run(x=[2]) == {"out": [20]}
