"""Dataflow: the known answers under random timing, back-pressure, errors and the bridges."""

import functools
import itertools
import random
import threading
from typing import TypedDict

import attrs
import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from amrita_trio import IF, INTERRUPT, NOP, Depends, GraphBuildError, Node, WorkflowInterpreter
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
    sequence,
    subtract,
    tap,
)
from amrita_trio.flow._functions import ProcessFunction
from tests.support.common import live_tasks, on_virtual_time, values
from tests.support.flows import identity, wired
from tests.support.router import LENGTHS, router


def jittered(flow, rng):
    """A copy in which every function takes a random time."""

    def slow(function):
        @functools.wraps(function.func)
        async def func(**arguments):
            await trio.sleep(rng.choice([0, rng.random(), 10 * rng.random()]))
            return function.func(**arguments)

        return function if function.is_source else attrs.evolve(function, func=func, threaded=False)

    copy = Flow(flow.name, flow.inputs, flow.outputs)
    copy._connections = flow._connections
    for name, process in flow._processes.items():
        body = (
            slow(process.body)
            if isinstance(process.body, ProcessFunction)
            else jittered(process.body, rng)
        )
        copy._processes[name] = attrs.evolve(process, body=body)
    return copy


async def late(items, rng):
    for item in items:
        await trio.sleep(5 * rng.random())
        yield item


def run_jittered(flow, seed, **inputs):
    rng = random.Random(seed)

    async def main():
        return await jittered(flow, rng).run(**{k: late(v, rng) for k, v in inputs.items()})

    return on_virtual_time(main)


NESTED = wired(
    "",
    "out",
    {
        "outer": (sequence, {"start": once(1), "limit": once(9), "step": once(1)}),
        "inner": (sequence, {"start": always(0)}),
    },
    "outer.number inner.step inner.limit",
    "inner.number output.out",
)
FIBONACCI = wired(
    "",
    "out",
    {"add": (add, {"i1": once(0), "i2": once(1)})},
    "add add.i2 output.out",
    "add.i2 add.i1",
)
ISOLATION = wired(
    "x ok",
    "out",
    {"tap": tap, "same": identity, "add": add},
    "input.x tap.data same.x",
    "input.ok tap.control",
    "tap add.i1",
    "same add.i2",
    "add output.out",
)
WRAPPED = wired(
    "start limit step",
    "number last",
    {"s": sequence},
    *(f"input.{p} s.{p}" for p in sequence.inputs),
    *(f"s.{p} output.{p}" for p in sequence.outputs),
)
ROUTES = {"best": ["BC40", "BCA45", "BCAA85", "BCACBBC75"]}
QUEUED = {"start": [1, 10, 2, 7], "limit": [3, 20, 9, 7], "step": [1, 5, 3, 1]}
QUEUED_ANSWER = {"number": [1, 2, 3, 10, 15, 20, 2, 5, 8, 7], "last": [3, 20, 11, 7]}


def fibonacci():
    numbers = [1, 2]
    while len(numbers) < 91:
        numbers.append(sum(numbers[-2:]))
    return numbers


@pytest.mark.parametrize(
    ("flow", "inputs", "answer"),
    [
        (sequence, QUEUED, QUEUED_ANSWER),
        (WRAPPED, QUEUED, QUEUED_ANSWER),
        (
            sequence,
            {"start": [5, 0, 0], "limit": [3, 6, 6], "step": [1, 2, 3]},
            {"number": [0, 2, 4, 6, 0, 3, 6], "last": [5, 6, 6]},
        ),
        (NESTED, {}, {"out": [n for step in range(1, 10) for n in (0, step)]}),
        (FIBONACCI, {}, {"out": fibonacci()}),
        (ISOLATION, {"x": [1, 10, 100], "ok": [True, False, True]}, {"out": [2, 200]}),
        (router(LENGTHS), {}, ROUTES),
        (router(LENGTHS, detour=True), {}, ROUTES),
    ],
    ids=["queued", "two levels", "empty", "nested", "fibonacci", "isolation", "router", "detour"],
)
def test_known_answers_hold_under_random_timing(flow, inputs, answer):
    assert trio.run(functools.partial(flow.run, **inputs)) == answer
    for seed in range(200):
        assert run_jittered(flow, seed, **inputs) == answer, seed


@st.composite
def consuming_flows(draw):
    """Acyclic flows of x and y. Taps strand internal values, but every input is consumed."""
    flow = wired("x y", "out", {"a": identity, "b": identity}, "input.x a.x", "input.y b.x")
    sources = ["a", "b"]
    for index in range(draw(st.integers(1, 6))):
        func, ports = draw(
            st.sampled_from(
                [(add, "i1 i2"), (subtract, "i1 i2"), (tap, "data control"), (join, "data control")]
            )
        )
        flow.add(f"p{index}", func)
        for port in ports.split():
            flow.connect(draw(st.sampled_from(sources)), f"p{index}.{port}")
        sources.append(f"p{index}")
    flow.connect(sources[-1], "output.out")
    return flow


small = st.integers(-2, 2)


@given(consuming_flows(), st.lists(st.tuples(small, small), max_size=6), st.integers(0, 999))
def test_n_invocations_give_what_n_fresh_flows_give(flow, pairs, seed):
    fresh = [value for x, y in pairs for value in run_jittered(flow, seed, x=[x], y=[y])["out"]]
    assert (
        run_jittered(flow, seed, x=[x for x, _ in pairs], y=[y for _, y in pairs])["out"] == fresh
    )


@given(
    st.lists(st.tuples(small, st.integers(-2, 9), st.integers(1, 3)), min_size=1, max_size=5),
    st.integers(0, 999),
)
def test_sequences_leave_nothing_behind(calls, seed):
    start, limit, step = zip(*calls, strict=True)
    numbers = run_jittered(sequence, seed, start=start, limit=limit, step=step)["number"]
    assert numbers == [n for a, b, c in calls for n in range(a, b + 1, c)]


def test_the_library():
    assert compare(1, 2) == {
        "equal": False,
        "ne": True,
        "lt": True,
        "lte": True,
        "gt": False,
        "gte": False,
    }
    assert compare_switch(2, 1) == {"left_gt": 2, "left_gte": 2, "right_lt": 1, "right_lte": 1}
    assert compare_switch(1, float("nan")) == {}
    assert select(1, 2, False) == {"select_i1": 2, "select_i2": 1}
    assert accumulate(None, [1], 3) == {"chunk": None}
    assert (subtract(5, 3), subtract(-(2**63), 1), tap(1, False)) == (2, NOTHING, NOTHING)
    with pytest.raises(TypeError, match="takes numbers, not '1'"):
        add("1", 2)


async def test_functions_overlap_and_cancellation_stops_them_all(autojump_clock):
    async def wait(x):
        await trio.sleep(x)
        return x

    flow = wired(
        "x",
        "out",
        dict.fromkeys("abc", wait),
        "input.x a.x b.x c.x",
        *(f"{p} output.out" for p in "abc"),
    )
    tasks = live_tasks()
    assert await flow.run(x=[5]) == {"out": [5] * 3} and trio.current_time() == 5
    with trio.move_on_after(1) as scope:
        await flow.run(x=[5])
    assert scope.cancelled_caught and live_tasks() == tasks


async def test_an_endless_loop_lets_other_tasks_run():
    flow = wired("", "", {"f": (identity, {"x": once(0)})}, "f f.x")
    async with flow.stream():
        for _ in range(5):
            await trio.lowlevel.checkpoint()
        assert any("worker" in task.name for task in live_tasks())


async def test_sync_functions_get_a_thread_unless_inline_and_defaults_are_optional():
    def where(x, suffix="!"):
        return threading.current_thread() is threading.main_thread(), suffix

    flow = wired(
        "x",
        "a b",
        {"a": Node(where), "b": (inline(where), {"suffix": always("?")})},
        "input.x a.x b.x",
        "a output.a",
        "b output.b",
    )
    assert await flow.run(x=[1]) == {"a": [(False, "!")], "b": [(True, "?")]}


async def test_a_port_that_is_never_fed_does_not_hold_up_the_rest():
    inner = wired("x idle", "out", {"f": identity}, "input.x f.x", "f output.out")
    middle = wired(
        "x idle", "out", {"i": inner}, "input.x i.x", "input.idle i.idle", "i.out output.out"
    )
    assert await middle.run(x=range(4), idle=[]) == {"out": [0, 1, 2, 3]}


async def test_stuck_flows_end_innermost_first():
    """Ending the outer flow too would drop the value that waits for the inner one's second."""
    inner = wired("x idle", "out", {"f": identity}, "input.x f.x", "f output.out")
    outer = wired(
        "x idle",
        "out",
        {"a": identity, "b": identity, "inner": inner, "add": add},
        "input.x a.x b.x",
        "input.idle inner.idle",
        "a inner.x add.i1",
        "b inner.x add.i1",
        "inner.out add.i2",
        "add output.out",
    )
    assert await outer.run(x=[1], idle=[]) == {"out": [2, 2]}


@pytest.mark.parametrize("through", ["input", "source", "zipped sources"])
async def test_an_endless_source_is_read_at_the_consumers_pace(through, autojump_clock):
    read = []
    closed = []

    async def endless():
        try:
            for n in itertools.count():
                read.append(n)
                yield n
        finally:
            closed.append(True)

    async def ticks():
        while True:
            await trio.sleep(3)
            yield 0

    processes = {"f": identity, "g": identity}
    wires = ["f g.x", "g output.out"]
    inputs = {}
    if through == "input":
        inputs = {"x": endless()}
        wires = [*wires, "input.x f.x"]
    elif through == "source":
        processes = processes | {"s": endless}
        wires = [*wires, "s f.x"]
    else:
        processes = {"s": endless, "t": ticks, "f": identity, "g": add}
        wires = ["s f.x", "f g.i1", "t g.i2", "g output.out"]
    async with wired(" ".join(inputs), "out", processes, *wires, queue_limit=100).stream(
        **inputs
    ) as outputs:
        for n in range(500):
            assert await anext(outputs) == ("out", n)
            await trio.sleep(1)
            assert len(read) < n + 150
    assert closed == [True]


async def test_a_source_with_inputs_runs_once_for_each_set():
    async def spell(word):
        for character in word:
            yield {"character": character}

    flow = wired(
        "word",
        "character word",
        {"s": spell},
        "input.word s.word",
        "s.character output.character",
        "s.word output.word",
    )
    assert await flow.run(word=["ab", "c"]) == {"character": list("abc"), "word": ["ab", "c"]}


async def test_a_queue_past_its_limit_names_the_connection():
    async def many():
        for n in range(50):
            yield n

    def flow(limit):
        return wired(
            "", "", {"s": many, "add": (add, {"i2": once(1)})}, "s add.i1", queue_limit=limit
        )

    with pytest.raises(OverflowError, match=r"more than 10 values .* 's -> add.i1' in 'test'"):
        await flow(10).run()
    assert await flow(50).run() == {}


async def test_an_error_names_its_process_and_follows_the_outputs_before_it():
    inner = wired(
        "x", "out", {"invert": inline(lambda x: 1 / x)}, "input.x invert.x", "invert output.out"
    )
    flow = wired("x", "out", {"inner": inner}, "input.x inner.x", "inner.out output.out")
    with pytest.raises(ZeroDivisionError, match=r"in process 'test\.inner\.invert'"):
        await flow.run(x=[1, 0])
    got = []
    with pytest.raises(ZeroDivisionError):
        async with flow.stream(x=[1, 2, 0]) as outputs:
            async for _, value in outputs:
                got.append(value)
    assert got == [1, 0.5]
    with pytest.raises(KeyError):
        async with flow.stream(x=[1]):
            raise KeyError
    with pytest.raises(TypeError, match="asks for part 'key' of a value of type int"):
        await wired("x", "out", {"f": identity}, "input.x f.x", "f.key output.out").run(x=[1])


class Pair(TypedDict):
    """A result whose keys ``connect`` can check."""

    first: int


def pair(x) -> Pair:
    return {"first": x}


def containing_itself():
    outer = Flow("outer")
    inner = Flow("inner")
    outer.add("inner", inner)
    inner.add("outer", outer)


WIRE = wired("x", "out", {}, "input.x output.out")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: wired("x", "", {"add": add}, "input.x ad.i1"),
            "no process 'ad'; did you mean 'add'",
        ),
        (lambda: wired("x", "", {"t": tap}, "input.x t.dta"), "did you mean 'data'"),
        (lambda: wired("x", "out", {"p": pair}, "p.frist output.out"), "did you mean 'first'"),
        (
            lambda: wired("x", "out", {"s": sequence}, "s.numbers output.out"),
            "did you mean 'number'",
        ),
        (lambda: wired("x", "out", {}, "input.y output.out"), "no input 'y'; there are: 'x'"),
        (lambda: wired("x", "out", {}, "output.out input.x"), "not the other way round"),
        (lambda: wired("x", "out", {}, "input.x output.out output.out"), "connected twice"),
        (lambda: wired("x x", "", {}), "'x' is taken"),
        (lambda: wired("", "", {"a.b": add}), "without dots"),
        (lambda: wired("", "", {"a": add}).add("a", add), "'a' is taken"),
        (
            lambda: wired("", "", {"a": (add, {"i1": once(1)})}),
            "nothing feeds input 'i2' of 'test.a'",
        ),
        (lambda: wired("", "", {"a": (add, {"i3": once(1)})}), "named 'i3'"),
        (lambda: wired("", "", {"w": (WIRE, {"x": always(1)})}), "'test.w' would restart for ever"),
        (lambda: wired("", "", {"w": (WIRE, {"x": once(1)})}, "w.out w.x"), "leads back to itself"),
        (lambda: wired("", "", {"f": lambda: 1}), "would fire for ever"),
        (
            lambda: wired("x", "out", {"f": lambda x, y=1: x}, "input.x f.x", "f.y output.out"),
            "cannot echo",
        ),
        (lambda: wired("", "", {"f": dict}), "no signature"),
        (lambda: wired("", "", {"f": abs}), "positional-only"),
        (lambda: wired("", "", {"f": lambda: (yield)}), "async generator"),
        (lambda: sequence.add("more", add), "belongs to the library"),
        (containing_itself, "contain itself"),
    ],
)
def test_checks_before_anything_runs(build, message):
    with pytest.raises(GraphBuildError, match=message):
        build().check()


async def test_arguments_of_the_wrong_kind():
    for misuse, message in [
        (lambda: Flow("f", "xy"), "list of names"),
        (lambda: Flow("f").add("n", NOP >> NOP), "from_workflow"),
        (lambda: Flow("f").add("n", add, i1=1), r"i1=once\(1\)"),
        (lambda: Flow("f").connect("a"), "one or more destinations"),
        (lambda: WIRE.stream(), "needs values for its input 'x'"),
        (lambda: WIRE.stream(x=1), "must be an iterable"),
        (lambda: WIRE.stream(x="ab"), "series of values"),
        (lambda: WIRE.stream(xs=[1]), "did you mean 'x'"),
    ]:
        with pytest.raises(TypeError, match=message):
            misuse()


async def test_a_flow_as_a_node():
    node = sequence.as_node(
        Node(lambda result: sum(result["number"])), start=[1], step=Depends(lambda: [2])
    )
    assert await values(node, extra_kwargs={"limit": [5]}) == [
        {"number": [1, 3, 5], "last": [5]},
        9,
    ]
    assert await values(WIRE.as_node(x=[1])) == [{"out": [1]}]


async def test_a_workflow_as_a_process():
    interpreters = set()

    @Node()
    async def scale(x, factor: int, pc: WorkflowInterpreter):
        interpreters.add(pc)
        return x * factor

    process = from_workflow(IF(Node(lambda x: x < 0), INTERRUPT) >> scale, ["x"], extra_args=(10,))
    flow = wired("x", "out", {"w": process}, "input.x w.x", "w output.out")
    assert await flow.run(x=[1, -1, 2]) == {"out": [10, 20]} and len(interpreters) == 2


def running_total(*wires, **processes):
    processes["sum"] = (add, {"i2": once(0)})
    return wired("x", "out", processes, "sum sum.i2 output.out", *wires)


TOTAL = running_total("input.x sum.i1")
PAIRS = wired("x y", "out", {"add": add}, "input.x add.i1", "input.y add.i2", "add output.out")


@pytest.mark.parametrize("how", ["run", "stream", "as_node"])
async def test_a_running_total_warns_of_the_inputs_that_it_never_used(how, caplog):
    if how == "run":
        assert await TOTAL.run(x=[1, 2, 3, 4]) == {"out": [1]}
    elif how == "stream":
        async with TOTAL.stream(x=iter([1, 2, 3, 4])) as outputs:
            assert [value async for _, value in outputs] == [1]
    else:
        assert await values(TOTAL.as_node(x=[1, 2, 3, 4])) == [{"out": [1]}]
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("amrita_trio", "WARNING")
    assert "never used 3 values of input 'x'. A value that loops back" in record.message


@pytest.mark.parametrize(
    ("flow", "inputs", "unused"),
    [
        (
            running_total("input.x f.x", "f sum.i1", f=identity),
            {"x": [1, 2, 3]},
            "2 values at 'test.sum.i1'",
        ),
        (
            running_total("input.x f.x", "f w.x", "w.out sum.i1", f=identity, w=WIRE),
            {"x": [1, 2, 3]},
            "2 values at 'test.sum.i1'",
        ),
        (
            wired("x", "out", {"t": TOTAL}, "input.x t.x output.out"),
            {"x": [1, 2]},
            "1 value of input 'x'",
        ),
        (PAIRS, {"x": [1], "y": [1, 2, 3, 4]}, "3 values of input 'y'"),
    ],
    ids=["behind a function", "behind a sub-flow", "in a sub-flow", "unequal lengths"],
)
async def test_other_values_that_were_never_used(flow, inputs, unused, caplog):
    await flow.run(**inputs)
    assert f"flow 'test' never used {unused}. " in caplog.text


async def test_a_run_that_leaves_values_by_design_is_quiet(caplog):
    async def spread(x):
        for value in x:
            yield value

    total = running_total("input.x s.x", "s sum.i1", s=spread)
    assert await total.run(x=[[1, 2, 3, 4]]) == {"out": [1, 3, 6, 10]}
    assert await PAIRS.run(x=[5, 5], y=itertools.count()) == {"out": [5, 6]}
    await ISOLATION.run(x=[1, 10, 100], ok=[True, False, True])
    await WRAPPED.run(**QUEUED)
    for flow in (NESTED, FIBONACCI, router(LENGTHS), router(LENGTHS, detour=True)):
        await flow.run()
    async with WIRE.stream(x=range(1000)) as outputs:
        await anext(outputs)
    assert not caplog.records


async def test_ctrl_c_reaches_inputs_and_sources():
    def given():
        yield trio.lowlevel.currently_ki_protected()

    async def source():
        yield trio.lowlevel.currently_ki_protected()

    flow = wired("x", "out", {"s": source}, "input.x output.out", "s output.out")
    assert await flow.run(x=given()) == {"out": [False, False]}


async def test_a_run_with_nothing_to_do_is_a_checkpoint():
    with trio.testing.assert_checkpoints():
        await Flow("empty").run()
