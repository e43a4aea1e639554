"""TIMEOUT, RETRY, RACE, MAP and BATCH_RUN."""

import itertools
import threading

import pytest
import trio
import trio.testing

from amrita_trio import (
    ARCHIVED_NODES,
    BATCH_RUN,
    DO,
    FUN_BLOCK,
    MAP,
    NOP,
    PC_CHECKPOINT,
    RACE,
    RETRY,
    SUSPEND,
    TIMEOUT,
    BreakLoop,
    Node,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, run, settle, values
from tests.support.exact import inline


async def test_timeout_spans_steps_runs_finally_and_can_be_caught(log, autojump_clock):
    step, z = log.node("s", sleep=2), log.node("z")
    body = Try(step >> step >> z).CATCH(BaseException, z).FINALLY(log.node("f", sleep=4))
    await run(Try(TIMEOUT(3, body)).CATCH(TimeoutError, log.node("late")))
    assert log == ["s", "s done", "s", "f", "f done", "late"] and trio.current_time() == 7


@pytest.mark.parametrize(("outer", "inner", "expected"), [(2, 5, "outer"), (5, 2, "inner")])
async def test_each_timeout_raises_in_its_own_place(log, outer, inner, expected, autojump_clock):
    def limited(seconds, body, name):
        return Try(TIMEOUT(seconds, body)).CATCH(TimeoutError, log.node(name))

    await run(limited(outer, limited(inner, FUN_BLOCK(log.node("s", sleep=9)), "inner"), "outer"))
    assert log == ["s", expected] and trio.current_time() == 2


async def test_a_timeout_passes_during_pauses_and_between_steps(log, nursery, autojump_clock):
    pc = WorkflowInterpreter(TIMEOUT(5, log.node("a") >> log.node("b")))
    nursery.start_soon(pc.object_io.wait_to_suspend, "NodeSuspend::b")
    with pytest.raises(TimeoutError, match="longer than 5 s"):
        await pc.run()
    with pytest.raises(TimeoutError):
        async for _ in pc.run_step_by():
            await trio.sleep(6)
    await pc.run()
    assert log.text == "a a a b"


async def test_an_error_in_finally_takes_the_place_of_the_timeout(log, autojump_clock):
    with pytest.raises(KeyError):
        await run(TIMEOUT(1, Try(log.node("s", sleep=9)).FINALLY(log.raising("f", KeyError()))))


async def test_a_timeout_bounds_a_hanging_finally(log, autojump_clock):
    with pytest.raises(TimeoutError):
        await run(TIMEOUT(1, Try(NOP).FINALLY(log.node("f", sleep=999))), cleanup_timeout=3)
    assert trio.current_time() == 4


def test_a_thread_that_ends_late_is_a_timeout_and_a_deadline_survives_a_new_loop(log):
    clock = trio.testing.MockClock()
    late = Node(lambda: trio.from_thread.run_sync(clock.jump, 9) or threading.get_ident())
    with pytest.raises(TimeoutError):
        trio.run(run, TIMEOUT(5, late), clock=clock)
    pc = WorkflowInterpreter(TIMEOUT(5, log.node("a") >> SUSPEND >> log.node("b", sleep=4)))
    trio.run(pc.run, clock=clock)
    clock.jump(2)
    with pytest.raises(TimeoutError):
        trio.run(pc.run, clock=(second := trio.testing.MockClock(autojump_threshold=0)))
    assert second.current_time() == 3


async def test_retry_doubles_its_backoff_and_raises_the_last_error(log, autojump_clock):
    errors = [OSError(n) for n in range(4)]
    stamp = inline(lambda: log.append(trio.current_time()))
    with pytest.raises(OSError) as caught:
        await run(RETRY(stamp >> log.raising("x", *errors), attempts=4, backoff=1))
    assert log[::2] == [0, 1, 3, 7] and caught.value is errors[-1]


async def test_retry_picks_its_errors_and_counts_anew_each_time(log, autojump_clock):
    flaky = log.raising("x", OSError(), OSError(), KeyError())
    pc = WorkflowInterpreter(RETRY(RETRY(FUN_BLOCK(flaky), attempts=2), on=OSError))
    await pc.run()
    with pytest.raises(KeyError):
        await run(RETRY(log.raising("y", KeyError()), on=OSError))
    await run(DO(RETRY(log.raising("b", BreakLoop()))).WHILE(answers(True)))
    assert log.text == "x x x x y b"


async def test_retry_around_timeout_and_timeout_around_backoff(log, autojump_clock):
    with pytest.raises(TimeoutError):
        await run(RETRY(TIMEOUT(2, log.node("s", sleep=9)), backoff=1))
    assert trio.current_time() == 9
    with pytest.raises(TimeoutError):
        await run(TIMEOUT(2, RETRY(log.raising("x", OSError()), backoff=60)))
    assert trio.current_time() == 11 and log.text == "s s s x"


@pytest.mark.parametrize("action", ["terminate", "interrupt", "pause", "inject"])
async def test_a_backoff_is_no_time_of_deafness(log, nursery, action, autojump_clock):
    pc = WorkflowInterpreter(RETRY(log.raising("x", OSError()), backoff=60) >> ARCHIVED_NODES(NOP))
    await nursery.start(pc.run)
    await trio.sleep(1)
    if action == "terminate":
        await pc.terminate()
    elif action == "interrupt":
        pc.interrupt()
        await pc.wait
    elif action == "pause":
        await pc.object_io.wait_to_suspend(PC_CHECKPOINT)
        pc.object_io.resume()
    else:
        await pc.call_sub([2, 1], interrupt=True)
    assert trio.current_time() == 1 and log == ["x"]
    await (pc.wait if pc.is_running else pc.run())
    assert trio.current_time() == (1 if action == "interrupt" else 60) and log == ["x", "x"]


async def test_race_takes_the_first_success_and_cleans_up_the_rest(log, autojump_clock):
    slow = Try(log.node("slow", sleep=9)).FINALLY(log.node("f", sleep=1))
    race = RACE(slow, log.raising("x", OSError(), sleep=1), log.node("fast", "won", sleep=2))
    assert await values(race) == ["won"]
    assert trio.current_time() == 3 and log[-1] == "f done"


async def test_race_reports_a_fault_in_a_losers_cleanup(log, autojump_clock):
    loser = Try(log.node("slow", sleep=9)).FINALLY(log.raising("f", KeyError()))
    with pytest.RaisesGroup(KeyError):
        await run(RACE(loser, log.node("fast", sleep=1)))


@pytest.mark.parametrize(("fail_fast", "end"), [(True, 1), (False, 3)])
async def test_batch_run(log, fail_fast, end, autojump_clock):
    bodies = (
        log.raising("x", OSError(), sleep=1),
        log.raising("y", KeyError(), sleep=2),
        log.node("s", sleep=3),
    )
    with pytest.RaisesGroup(OSError, *([] if fail_fast else [KeyError])):
        await run(BATCH_RUN(*bodies, fail_fast=fail_fast))
    assert trio.current_time() == end and ("s done" in log) != fail_fast


@pytest.mark.parametrize("kind", ["list", "generator", "async generator"])
async def test_map_keeps_order_and_feeds_into(log, kind, autojump_clock):
    def generator():
        yield from (3, 1, 2)

    async def async_generator():
        for item in generator():
            yield item

    @Node()
    async def square(n: int):
        await trio.sleep(n)
        return n * n

    items = {"list": lambda: [3, 1, 2], "generator": generator, "async generator": async_generator}
    graph = MAP(inline(items[kind]), RACE(square), into=inline(lambda results: log.append(results)))
    assert await WorkflowInterpreter(NOP >> graph).call_sub([1]) == [9, 1, 4]
    assert log == [[9, 1, 4]] and trio.current_time() == 3


@pytest.mark.timeout(400)
@pytest.mark.plain_children("a resumable MAP reads all its items first")
async def test_map_holds_only_limit_children_over_many_items(autojump_clock):
    pulled, peak = itertools.count(), []

    async def items():
        for item in range(100_000):
            next(pulled)
            yield item

    @Node()
    async def body(n: int, pc: WorkflowInterpreter):
        if n % 1000 == 0:
            peak.append(len(pc.parent.sub_interpreters))
            assert next(pulled) <= n + len(peak) + 8
        return n

    assert await values(MAP(Node(items), body, limit=8)) == [list(range(100_000))]
    assert max(peak) <= 8


@pytest.mark.plain_children("a resumable MAP reads all its items first")
async def test_a_failing_item_cancels_the_rest_and_closes_the_source(log, autojump_clock):
    def items():
        try:
            yield from itertools.count()
        finally:
            log.append("closed")

    with pytest.RaisesGroup(ZeroDivisionError):
        await run(MAP(inline(items), inline(lambda n: 1 / (n - 5)), limit=2))
    assert log == ["closed"]
    with pytest.raises(TypeError, match="must be an iterable"):
        await run(MAP(inline(lambda: 5), NOP))


@pytest.mark.plain_children("a resumable MAP reads all its items first")
async def test_terminate_stops_a_map_that_waits_for_its_source(log, nursery, autojump_clock):
    async def items():
        yield 1
        await trio.sleep(50)

    pc = WorkflowInterpreter(MAP(Node(items), log.node("b", sleep=2)) >> log.node("after"))
    await nursery.start(pc.run)
    await settle()
    await pc.terminate()
    assert trio.current_time() == 2 and log == ["b", "b done"]
    await pc.run()
    assert log[2:] == ["b", "b done", "after"]


async def test_a_backoff_in_a_cancelled_finally_sleeps(log, autojump_clock):
    last = RETRY(log.raising("f", OSError()), backoff=3)
    with trio.move_on_after(1):
        await run(Try(log.node("s", sleep=9)).FINALLY(last))
    assert log.text == "s f f" and trio.current_time() == 4


@pytest.mark.parametrize("method", ["__aiter__", "__iter__"])
@pytest.mark.plain_children("a resumable MAP reads all its items first")
async def test_a_map_closes_the_generator_behind_its_items(log, method):
    def rows(self):
        try:
            yield from itertools.count()
        finally:
            log.append("closed")

    async def async_rows(self):
        try:
            for number in itertools.count():
                yield number
        finally:
            log.append("closed")

    def remembering(self):  # Or the garbage collector might close it just in time.
        self.source = (rows if method == "__iter__" else async_rows)(self)
        return self.source

    cursor = type("Cursor", (), {method: remembering})()
    with pytest.RaisesGroup(ZeroDivisionError):
        await run(MAP(inline(lambda: cursor), inline(lambda n: 1 / n), limit=1))
    assert log == ["closed"]
