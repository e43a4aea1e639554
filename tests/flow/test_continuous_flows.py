"""Flows whose inputs stream through, and functions that run several times at once."""

import itertools
import random
import threading
from functools import partial

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from amrita_trio import GraphBuildError
from amrita_trio.flow import NOTHING, Flow, accumulate, add, always, inline, join, once, sequence
from tests.support.common import live_tasks, on_virtual_time


def pipeline(*stages, continuous=True, **options):
    """Each stage is a function of ``x``, or that and its concurrency."""
    flow = Flow("pipeline", ["x"], ["y"], continuous=continuous, **options)
    source = "input.x"
    for number, stage in enumerate(stages):
        func, concurrency = stage if isinstance(stage, tuple) else (stage, 1)
        name = f"stage{number}"
        flow.add(name, func, concurrency=concurrency)
        flow.connect(source, f"{name}.x")
        source = name
    flow.connect(source, "output.y")
    return flow


class Slow:
    """A stage that takes ``seconds(x)``. It counts its calls, and the most that ran at once."""

    def __init__(self, seconds=lambda x: 1):
        self.seconds = seconds
        self.begun = 0
        self.running = 0
        self.most = 0

    async def __call__(self, x):
        self.begun += 1
        self.running += 1
        self.most = max(self.most, self.running)
        await trio.sleep(self.seconds(x))
        self.running -= 1
        return x


def running_total():
    flow = Flow("total", ["x"], ["y"], continuous=True)
    flow.add("add", add, i2=once(0))
    flow.connect("input.x", "add.i1")
    flow.connect("add", "add.i2", "output.y")
    return flow


def around(inner, continuous=False, **initializers):
    """A flow whose only process is ``inner``."""
    flow = Flow("outer", ["x"], ["y"], continuous=continuous)
    flow.add("inner", inner, **initializers)
    flow.connect("input.x", "inner.x")
    flow.connect("inner.y", "output.y")
    return flow


async def now_and_then(values):
    for value in values:
        await trio.sleep(5)
        yield value


@pytest.mark.parametrize("wrap", [lambda flow: flow, around, partial(around, continuous=True)])
@pytest.mark.parametrize("series", [list, now_and_then])
async def test_a_running_total(wrap, series, autojump_clock, caplog):
    assert await wrap(running_total()).run(x=series([1, 2, 3, 4])) == {"y": [1, 3, 6, 10]}
    assert not caplog.records


@pytest.mark.parametrize(("continuous", "seconds"), [(True, 102), (False, 300)])
async def test_stages_overlap(continuous, seconds, autojump_clock):
    flow = pipeline(Slow(), Slow(), Slow(), continuous=continuous)
    assert await flow.run(x=range(100)) == {"y": [*range(100)]}
    assert trio.current_time() == seconds


async def test_a_plain_sub_flow_is_still_invoked_for_each_value():
    flow = Flow("counts", ["x"], ["y"], continuous=True)
    flow.add("count", sequence, start=always(1), step=always(1))
    flow.connect("input.x", "count.limit")
    flow.connect("count.number", "output.y")
    limits = [3, 0, 2] * 40
    assert await flow.run(x=limits) == {"y": [n for limit in limits for n in range(1, limit + 1)]}


async def test_concurrency_is_used_and_not_exceeded(autojump_clock, caplog):
    slow = Slow()
    assert await pipeline((slow, 8)).run(x=range(80)) == {"y": [*range(80)]}
    assert (slow.most, trio.current_time(), caplog.records) == (8, 10, [])


@pytest.mark.parametrize(("queue_limit", "lead"), [(10_000, 32), (40, 20), (10, 8)])
async def test_one_slow_call_lets_the_others_get_only_so_far_ahead(
    queue_limit, lead, autojump_clock
):
    slow = Slow(lambda x: 1000 if x == 0 else 1)
    flow = pipeline((slow, 8), queue_limit=queue_limit)
    async with flow.stream(x=itertools.count()) as outputs:
        await trio.sleep(999)
        assert slow.begun == lead
        assert [(await anext(outputs))[1] for _ in range(100)] == [*range(100)]


async def test_an_endless_input_is_read_at_the_pace_of_the_reader(autojump_clock):
    numbers = itertools.count()
    tasks = live_tasks()
    flow = pipeline(Slow(lambda x: 0), (Slow(), 8), Slow(lambda x: 0))
    async with flow.stream(x=numbers) as outputs:
        for expected in range(500):
            assert await anext(outputs) == ("y", expected)
        await trio.sleep(10_000)
    assert next(numbers) < 700 and live_tasks() == tasks


@given(
    st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1, max_size=3), st.integers()
)
def test_any_pipeline_gives_what_a_loop_would(stages, seed):
    rng = random.Random(seed)

    def stage(drops):
        async def work(x):
            await trio.sleep(rng.choice([0, 0, 1, 50]))
            return NOTHING if drops and x % 3 == 0 else x + 1

        return work

    flow = pipeline(*((stage(drops), concurrency) for concurrency, drops in stages))
    expected = range(60)
    for _, drops in stages:
        expected = [x + 1 for x in expected if not (drops and x % 3 == 0)]
    assert on_virtual_time(lambda: flow.run(x=range(60))) == {"y": expected}


async def test_echoes_and_constants_stay_with_their_firing(autojump_clock):
    async def scale(x, factor):
        await trio.sleep(10 - x)
        return x * factor

    flow = Flow("scaled", ["x"], ["y", "x"], continuous=True)
    flow.add("scale", scale, factor=always(2), concurrency=4)
    flow.connect("input.x", "scale.x")
    flow.connect("scale", "output.y")
    flow.connect("scale.x", "output.x")
    assert await flow.run(x=range(4)) == {"y": [0, 2, 4, 6], "x": [0, 1, 2, 3]}
    assert trio.current_time() == 10


async def test_threads_run_at_once():
    barrier = threading.Barrier(3)

    def meet(x):
        barrier.wait(60)
        return x

    assert await pipeline((meet, 3)).run(x=range(6)) == {"y": [*range(6)]}


async def test_an_error_ends_the_other_calls(autojump_clock):
    slow = Slow(lambda x: 1 / (x - 3) ** 2)
    tasks = live_tasks()
    with pytest.raises(ZeroDivisionError) as caught:
        await pipeline((slow, 8)).run(x=itertools.count())
    assert caught.value.__notes__ == ["in process 'pipeline.stage0'"] and live_tasks() == tasks


async def test_an_input_may_be_called_concurrency(autojump_clock):
    async def both(x, concurrency):
        return x, concurrency, await slow(x)

    given = Flow("given", ["x"], ["y"])
    slow = Slow()
    given.add("both", both, concurrency=always(8))
    fed = Flow("fed", ["x"], ["y"], continuous=True)
    fed.add("both", both, concurrency=2)
    fed.connect("input.x", "both.concurrency")
    for flow in (given, fed):
        flow.connect("input.x", "both.x")
        flow.connect("both.1", "output.y")
    assert (await given.run(x=[1, 2]), slow.most) == ({"y": [8, 8]}, 1)
    assert (await fed.run(x=[1, 2]), slow.most) == ({"y": [1, 2]}, 2)


@pytest.mark.parametrize("inner", [pipeline((Slow(), 4), continuous=False), pipeline((Slow(), 4))])
async def test_concurrency_that_invocations_make_useless_is_logged(inner, autojump_clock, caplog):
    await around(inner).run(x=[1])
    assert not caplog.records
    await around(inner).run(x=[1, 2])
    assert "'outer.inner.stage0' never used its concurrency" in caplog.text


@pytest.mark.parametrize("continuous", [False, True])
async def test_concurrency_that_a_slow_feed_leaves_unused_is_not_logged(
    continuous, autojump_clock, caplog
):
    async def source(x):
        async for value in now_and_then(x):
            yield value

    await pipeline(source, (Slow(), 4), continuous=continuous).run(x=[[1, 2, 3]])
    await pipeline((Slow(), 4)).run(x=now_and_then([1, 2]))
    assert not caplog.records


@pytest.mark.parametrize(
    ("process", "concurrency", "error"),
    [
        (add, 0, ValueError),
        (add, 2.0, TypeError),
        (add, True, TypeError),
        (sequence, 2, GraphBuildError),
        (now_and_then, 2, GraphBuildError),
    ],
)
def test_bad_concurrency_changes_nothing(process, concurrency, error):
    flow = Flow("flow")
    with pytest.raises(error, match="concurrency"):
        flow.add("process", process, concurrency=concurrency)
    flow.add("process", process, concurrency=1)


def zipped():
    flow = Flow("zipped", ["x", "n"], ["y"], continuous=True)
    flow.add("double", inline(lambda n: 2 * n))
    flow.add("pair", inline(lambda x, n: (x, n)))
    flow.connect("input.n", "double.n")
    flow.connect("double", "pair.n")
    flow.connect("input.x", "pair.x")
    flow.connect("pair", "output.y")
    return flow


async def test_an_endless_input_ends_with_its_partner(autojump_clock, caplog):
    found = await zipped().run(x=now_and_then("ab"), n=itertools.count())
    assert (found, caplog.records) == ({"y": [("a", 0), ("b", 2)]}, [])


async def test_values_left_over_are_logged(caplog):
    await zipped().run(x=range(100), n=[1])
    assert "never used 99 values of input 'x'" in caplog.text


@pytest.mark.parametrize("sink", [False, True])
async def test_an_input_is_not_held_back_from_what_its_own_queue_waits_for(sink, autojump_clock):
    """Each value waits for the end of its batch, while another input has nothing to say."""

    async def silent():
        await trio.sleep(1000)
        yield 0

    async def spread(chunk):
        for _ in chunk:
            yield True

    flow = Flow("batches", ["x", "other"], [] if sink else ["y"], continuous=True)
    seen = []
    flow.add("batch", accumulate, partial=once([]), chunk_size=always(100))
    flow.add("spread", spread)
    flow.add("join", join)
    flow.add("note", inline(lambda x: seen.append(trio.current_time())))
    flow.connect("input.x", "batch.values", "join.data")
    flow.connect("batch.partial", "batch.partial")
    flow.connect("batch.chunk", "spread.chunk")
    flow.connect("spread", "join.control")
    flow.connect("join", "note.x")
    if not sink:
        flow.connect("note", "output.y")
    await flow.run(x=range(300), other=silent())
    assert seen == [0] * 300


def scaled():
    flow = Flow("scaled", ["x", "factor"], ["y"], continuous=True)
    flow.add("odd", inline(lambda x: x if x % 2 else NOTHING))
    flow.add("scale", inline(lambda x, factor: x * factor))
    flow.connect("input.x", "odd.x")
    flow.connect("odd", "scale.x")
    flow.connect("input.factor", "scale.factor")
    flow.connect("scale", "output.y")
    return flow


async def test_a_constant_for_a_continuous_sub_flow_lasts():
    middle = Flow("middle", ["x", "by"], ["y"], continuous=True)
    middle.add("inner", scaled())
    middle.connect("input.x", "inner.x")
    middle.connect("input.by", "inner.factor")
    middle.connect("inner.y", "output.y")
    assert await around(middle, by=always(10)).run(x=range(6)) == {"y": [10, 30, 50]}
    assert await around(middle, by=once(10)).run(x=range(2)) == {"y": [10]}


async def test_a_continuous_sub_flow_of_constants_alone_runs_its_source_once(autojump_clock):
    inner = Flow("inner", ["values"], ["y"], continuous=True)
    inner.add("source", now_and_then)
    inner.connect("input.values", "source.values")
    inner.connect("source", "output.y")
    flow = Flow("outer", [], ["y"])
    flow.add("inner", inner, values=always([1, 2]))
    flow.connect("inner.y", "output.y")
    assert await flow.run() == {"y": [1, 2]}


@pytest.mark.parametrize("target", ["output.y", "own.i2"])
def test_a_constant_that_could_not_last_is_refused(target):
    inner = scaled()
    inner.add("own", add, i1=once(1), i2=once(1))
    inner.connect("input.factor", target)
    with pytest.raises(GraphBuildError, match=f"remove 'input.factor -> {target}'"):
        around(inner, factor=always(2)).check()


async def test_an_output_that_nothing_feeds_is_logged(caplog):
    inner = Flow("inner", ["x"], ["y", "forgotten"])
    inner.connect("input.x", "output.y")
    inner.check()
    assert await around(inner).run(x=[1]) == {"y": [1]}
    assert caplog.text.count("nothing feeds output 'forgotten' of flow 'inner'") == 2
    assert [record.levelname for record in caplog.records] == ["WARNING"] * 2


@pytest.mark.parametrize("nested", [False, True])
def test_an_input_waits_for_a_slow_source_though_it_has_another_way_out(nested):
    async def pages(x):
        await trio.sleep(1)
        yield x

    flow = Flow("crawl", ["x"], ["y", "seen"], continuous=True, queue_limit=100)
    flow.add("pages", pipeline(pages, continuous=False) if nested else pages)
    flow.connect("input.x", "pages.x", "output.seen")
    flow.connect("pages.y" if nested else "pages", "output.y")
    assert on_virtual_time(lambda: flow.run(x=range(300))) == {
        "y": [*range(300)],
        "seen": [*range(300)],
    }


def test_a_last_function_may_loop_back_to_itself():
    async def spread(chunk):
        for _ in chunk:
            yield True

    flow = Flow("batches", ["x"], continuous=True)
    seen = []
    flow.add("batch", accumulate, partial=once([]), chunk_size=always(100))
    flow.add("spread", spread)
    flow.add("write", inline(lambda x, go, n: seen.append(x) or n + 1), n=once(0))
    flow.connect("input.x", "batch.values", "write.x")
    flow.connect("batch.partial", "batch.partial")
    flow.connect("batch.chunk", "spread.chunk")
    flow.connect("spread", "write.go")
    flow.connect("write", "write.n")
    on_virtual_time(lambda: flow.run(x=range(300)))
    assert seen == [*range(300)]


def test_a_source_that_is_held_does_not_hold_the_input_that_it_waits_for():
    async def silent():
        await trio.sleep(10_000)
        yield 0

    async def slow(x):
        await trio.sleep(1)
        yield x

    async def spread(chunk):
        for _ in chunk:
            yield True

    flow = Flow("batches", ["x", "other"], continuous=True)
    seen = []
    flow.add("batch", accumulate, partial=once([]), chunk_size=always(100))
    flow.add("slow", slow)
    flow.add("spread", spread)
    flow.add("note", inline(lambda x, go: seen.append(trio.current_time())))
    flow.connect("input.x", "batch.values", "slow.x")
    flow.connect("batch.partial", "batch.partial")
    flow.connect("batch.chunk", "spread.chunk")
    flow.connect("slow", "note.x")
    flow.connect("spread", "note.go")
    on_virtual_time(lambda: flow.run(x=range(300), other=silent()))
    assert len(seen) == 300 and seen[-1] < 1000
