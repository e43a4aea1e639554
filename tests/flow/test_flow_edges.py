"""Corners of the rules of flows: paths into values, limits of queues, and what is warned of."""

import itertools
import math

import pytest
import trio
import trio.testing

from amrita_trio import GraphBuildError
from amrita_trio.flow import Flow, accumulate, always, inline, once
from amrita_trio.flow._driver import time_slice
from amrita_trio.flow._flatten import flatten
from amrita_trio.flow._library import _make_sequence
from amrita_trio.flow._machine import FlowMachine
from amrita_trio.flow._network import Firing
from tests.support.flows import identity, pair, spread, wired


async def slow(x):
    await trio.sleep(1)
    return x


def passing_on():
    return wired("x", "y", {"f": identity}, "input.x f.x", "f output.y")


# Paths into values


async def test_an_index_far_past_the_end_sends_nothing():
    flow = wired("x", "y", {"f": identity}, "input.x f.x", "f.2 output.y")
    assert await flow.run(x=["a", "ab", "abc"]) == {"y": ["c"]}


@pytest.mark.parametrize(("key", "value"), [("name", [1]), ("0", 5)])
async def test_a_part_that_such_a_value_cannot_have_is_explained(key, value):
    flow = wired("x", "y", {"f": identity}, "input.x f.x", f"f.{key} output.y")
    with pytest.raises(TypeError, match=f"asks for part '{key}'"):
        await flow.run(x=[value])


async def test_only_the_first_key_of_a_path_can_name_an_echo():
    @inline
    def wrap(x):
        return {"inner": {"x": "part of the result"}}

    connections = ["input.x f.x", "f.inner.x output.result", "f.x.inner output.echo"]
    flow = wired("x", "result echo", {"f": wrap}, *connections)
    assert await flow.run(x=[{"inner": 1}]) == {"result": ["part of the result"], "echo": [1]}


async def test_a_path_that_begins_with_a_declared_key_is_no_echo():
    flow = wired(
        "x",
        "y",
        {"f": (accumulate, {"partial": always(["old"]), "chunk_size": always(9)})},
        "input.x f.values",
        "f.partial.1 output.y",
    )
    assert await flow.run(x=["new"]) == {"y": ["new"]}


async def test_a_source_that_echoes_first_still_sends_each_result():
    connections = ["input.x f.x", "f.x output.echo", "f output.each"]
    flow = wired("x", "echo each", {"f": spread}, *connections)
    assert await flow.run(x=["ab"]) == {"echo": ["ab"], "each": ["a", "b"]}


# Functions


async def test_a_parameter_after_variadic_ones_is_an_input():
    flow = wired("x", "y", {"f": inline(lambda *rest, x: x)}, "input.x f.x", "f output.y")
    assert await flow.run(x=[1]) == {"y": [1]}


async def test_an_input_called_concurrency_leaves_one_call_at_a_time(autojump_clock):
    async def work(x, concurrency):
        await trio.sleep(1)

    processes = {"f": (work, {"concurrency": always(5)})}
    await wired("x", "", processes, "input.x f.x", continuous=True).run(x=range(3))
    assert trio.current_time() == 3


async def test_two_calls_at_once_share_a_constant_and_are_not_warned_of(autojump_clock, caplog):
    async def work(x, constant):
        await trio.sleep(1)

    processes = {"each": spread, "f": (work, {"concurrency": 2, "constant": always(0)})}
    await wired("x", "", processes, "input.x each.x", "each f.x").run(x=["ab", "cd"])
    assert trio.current_time() == 2
    assert caplog.messages == []


async def test_calls_that_overlap_without_any_source_are_not_warned_of(autojump_clock, caplog):
    processes = {"two": identity, "f": (slow, {"concurrency": 2})}
    flow = wired("x", "", processes, "input.x two.x f.x", "two f.x")
    await flow.run(x=range(3))
    assert trio.current_time() == 3
    assert caplog.messages == []


async def test_the_constant_of_a_concurrent_function_does_not_pile_up():
    processes = {"f": (pair, {"concurrency": 2, "b": always(0)})}
    flow = wired("x", "y", processes, "input.x f.a", "f.0 output.y", queue_limit=4)
    assert await flow.run(x=range(10)) == {"y": list(range(10))}


def test_accumulate_gives_a_chunk_that_has_outgrown_a_smaller_size():
    assert accumulate(3, [1, 2], chunk_size=2)["chunk"] == [1, 2, 3]


def test_the_sequence_of_the_library_cannot_be_changed():
    with pytest.raises(GraphBuildError, match="belongs to the library"):
        _make_sequence().add("f", identity)


# Queues and invocations


async def test_a_run_that_is_not_streamed_gathers_any_number_of_outputs(autojump_clock):
    with trio.fail_after(1):
        assert await passing_on().run(x=range(100)) == {"y": list(range(100))}


async def test_a_stream_runs_only_32_outputs_ahead_of_its_reader():
    calls = []
    flow = wired("x", "y", {"f": inline(lambda x: calls.append(x))}, "input.x f.x", "f output.y")
    async with flow.stream(x=itertools.count()):
        await trio.testing.wait_all_tasks_blocked()
    assert len(calls) == 32


async def test_a_flow_does_not_yield_to_trio_within_its_time_slice(nursery):
    async def count_turns():
        while True:
            await trio.lowlevel.checkpoint()
            turns.append(None)

    async def many():
        for number in range(100):
            yield number

    turns = []
    nursery.start_soon(count_turns)
    time_slice.set(math.inf)
    await wired("", "y", {"many": many}, "many output.y").run()
    assert len(turns) < 20


def test_a_value_that_leaves_a_full_port_makes_room_for_exactly_one():
    network = flatten(passing_on())
    port = network.top.ports["x"]
    machine = FlowMachine(network, queue_limit=3)
    machine.start()
    for value in range(4):  # The first is released, and three wait.
        machine.feed(port, value)
    machine.finish(machine.ready.popleft(), None)
    machine.feed(port, "fits")
    with pytest.raises(OverflowError, match="more than 3 values"):
        machine.feed(port, "does not fit")


@pytest.mark.parametrize(("queue_limit", "waiting"), [(1, 1), (3, 1), (4, 2), (12, 6), (1000, 32)])
def test_an_input_is_held_back_once_half_the_limit_or_32_values_wait(queue_limit, waiting):
    network = flatten(wired("x", "", {"f": slow}, "input.x f.x", continuous=True))
    port = network.top.ports["x"]
    machine = FlowMachine(network, queue_limit)
    machine.start()
    machine.feed(port, "for the running call")
    for _ in range(waiting):
        assert machine.wants_input(port)
        machine.feed(port, "waits")
    assert not machine.wants_input(port)
    machine.finish(machine.ready.popleft(), None)
    assert machine.wants_input(port)


def test_an_input_is_wanted_again_as_soon_as_its_queue_is_short_however_long_that_was():
    network = flatten(wired("x", "", {"f": slow}, "input.x f.x", continuous=True))
    port = network.top.ports["x"]
    machine = FlowMachine(network, queue_limit=4)
    machine.start()
    for value in range(5):
        machine.feed(port, value)
    wanted = []
    for _ in range(3):
        machine.finish(machine.ready.popleft(), None)
        wanted.append(machine.wants_input(port))
    assert wanted == [False, False, True]


@pytest.mark.parametrize(("count", "is_wanted"), [(1, True), (2, False), (3, False)])
def test_only_a_long_queue_at_a_running_source_holds_a_blocked_input_back(count, is_wanted):
    """The input has a way out, and a long queue at a function whose partner never comes."""
    processes = {"idle": spread, "busy": spread, "f": pair}
    connections = ["input.never idle.x f.b", "input.x busy.x f.a output.y"]
    network = flatten(wired("x never", "y", processes, *connections, continuous=True))
    port = network.top.ports["x"]
    machine = FlowMachine(network, queue_limit=4)
    machine.start()
    for value in range(1 + count):
        machine.feed(port, value)
    assert port.congestion
    assert machine.wants_input(port) is is_wanted


def test_an_input_is_not_read_on_if_its_only_way_out_has_a_value_waiting():
    connections = ["input.x long.a last.a", "input.never long.b", "input.some last.b"]
    processes = {"long": pair, "last": pair}
    network = flatten(wired("x some never", "", processes, *connections, continuous=True))
    ports = network.top.ports
    machine = FlowMachine(network, queue_limit=4)
    machine.start()
    machine.feed(ports["x"], 1)
    machine.feed(ports["x"], 2)
    wanted = []
    for partner in "ab":
        machine.feed(ports["some"], partner)
        machine.finish(machine.ready.popleft(), None)
        wanted.append(machine.wants_input(ports["x"]))
    assert wanted == [False, True]


async def test_an_invocation_ends_as_soon_as_its_last_function_has(autojump_clock):
    inner = wired("x", "y", {"f": slow}, "input.x f.x", "f output.y")

    async def long(x):
        await trio.sleep(100)

    processes = {"each": spread, "sub": inner, "long": long}
    flow = wired("x", "y", processes, "input.x each.x long.x", "each sub.x", "sub.y output.y")
    async with flow.stream(x=["abc"]) as outputs:
        times = [trio.current_time() async for _ in outputs]
    assert times == [1, 2, 3]


def test_the_state_of_a_run_prints_briefly_and_compares_by_identity():
    """Its records refer to each other in cycles, so a repr of fields would grow without bound."""
    network = flatten(passing_on())
    (function,) = network.functions
    records = [network, network.top, function, *network.ports, *function.inputs.values()]
    records += [Firing(function, {}), Firing(function, {})]
    assert [repr(record) for record in records] == [object.__repr__(record) for record in records]
    assert len(set(records)) == len(records)


# Warnings


@pytest.mark.parametrize("name", ["early", "succeeding"])
def test_an_input_of_a_function_does_not_feed_an_output_of_the_same_name(name, caplog):
    wired("x", "x", {name: identity}, f"input.x {name}.x").check()
    assert "nothing feeds output 'x'" in caplog.text


async def test_an_endless_input_does_not_hide_the_leftovers_of_a_later_one(caplog):
    processes = {"f": inline(lambda a, b, c: None)}
    flow = wired("a b c", "", processes, "input.a f.a", "input.b f.b", "input.c f.c")
    await flow.run(a=itertools.count(), b=[1, 2, 3], c=[1])
    assert "never used 2 values of input 'b'." in caplog.text


async def test_an_input_that_gives_more_than_its_length_hides_no_leftovers(caplog):
    class Growing(list):
        def __len__(self):
            return 0

    flow = wired("a b", "", {"f": pair}, "input.a f.a", "input.b f.b", continuous=True)
    await flow.run(a=Growing([1, 2, 3]), b=[1])
    assert "never used 2 values of input 'a'." in caplog.text


async def test_an_initial_value_that_is_left_over_is_no_unused_input(caplog):
    processes = {"f": (pair, {"a": once("initial")})}
    await wired("a b", "", processes, "input.a f.a", "input.b f.b").run(a=[1, 2], b=[])
    assert "never used 2 values of input 'a'." in caplog.text


async def test_values_that_may_be_results_are_not_counted_as_unused_inputs(caplog):
    inner = wired("a b", "", {"f": pair}, "input.a f.a", "input.b f.b")
    connections = ["input.a sub.a copy.x", "copy sub.a", "input.b sub.b"]
    await wired("a b", "", {"sub": inner, "copy": identity}, *connections).run(a=[1], b=[])
    assert caplog.messages == []


def test_the_options_of_a_flow_are_given_by_keyword():
    with pytest.raises(TypeError, match="positional"):
        Flow("test", [], [], 5)
