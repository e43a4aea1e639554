"""Calls in worker threads, their limiters, and waking a task from anywhere."""

import threading
from functools import partial

import pytest
import trio
import trio.testing

from amrita_trio._abandon import Abandoned, ThreadCall
from amrita_trio._cutoff import Cutoff, thread_cutoff
from amrita_trio._threads import LoopHandle, Wakeup, call_in_thread, deadline_after
from tests.support.common import settle


async def test_only_an_outermost_call_without_a_pool_uses_trios_own_limiter():
    limiter = trio.to_thread.current_default_thread_limiter()

    def borrowed():
        return trio.from_thread.run_sync(lambda: limiter.borrowed_tokens)

    def nested():
        return trio.from_thread.run(call_in_thread, borrowed, "inner")

    assert await call_in_thread(borrowed, "outer") == 1
    assert await call_in_thread(nested, "outer") == 1
    assert await call_in_thread(borrowed, "outer", pool="own") == 0


@pytest.mark.timeout(10)
async def test_threads_that_wait_for_each_other_never_share_a_limiter():
    trio.to_thread.current_default_thread_limiter().total_tokens = 1

    def descend(levels):
        if not levels:
            return "bottom"
        return trio.from_thread.run(call_in_thread, partial(descend, levels - 1), "inner")

    with trio.fail_after(5):
        assert await call_in_thread(partial(descend, 4), "outer") == "bottom"


async def test_the_calls_of_one_pool_share_its_limit(log):
    trio.to_thread.current_default_thread_limiter().total_tokens = 1
    has_begun = trio.Event()
    may_end = trio.Event()

    async def hold():
        has_begun.set()
        await may_end.wait()
        log.append("first")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(call_in_thread, lambda: trio.from_thread.run(hold), "", "pool")
        await has_begun.wait()
        nursery.start_soon(call_in_thread, lambda: log.append("second"), "", "pool")
        await settle()
        await call_in_thread(lambda: log.append("other"), "", "another pool")
        may_end.set()
    assert log.text == "other first second"


async def test_a_cancelled_call_waits_for_its_thread_unless_it_is_told_not_to():
    values = []
    with trio.CancelScope() as scope:

        def work():
            trio.from_thread.run_sync(scope.cancel)
            trio.from_thread.run_sync(int)
            return "value"

        values.append(await call_in_thread(work, "work"))
    assert values == ["value"]


async def test_a_cutoff_reaches_each_wait_that_is_under_way(log):
    cutoff = Cutoff()
    with cutoff.watching(lambda: log.append("outer")):
        with cutoff.watching(lambda: log.append("inner")):
            cutoff.cut()
        cutoff.cut()
    cutoff.cut()
    assert log.text == "outer inner outer"


@pytest.mark.timeout(10)
async def test_a_thread_is_abandoned_by_the_second_cut_after_its_callback_has_ended(log):
    cutoff = Cutoff()
    is_in_the_callback = trio.Event()
    callback_may_end = trio.Event()
    may_end = threading.Event()

    async def callback():
        is_in_the_callback.set()
        await callback_may_end.wait()

    def work():
        trio.from_thread.run(callback)
        may_end.wait()

    async def caller():
        thread_cutoff.set(cutoff)
        with pytest.raises(Abandoned):
            await call_in_thread(work, "work")
        log.append("abandoned")

    async def cut(times):
        for _ in range(times):
            cutoff.cut()
            await settle()
        log.append("cut")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(caller)
        try:
            await is_in_the_callback.wait()
            await cut(3)
            callback_may_end.set()
            await settle()
            await cut(1)
            await cut(1)
        finally:
            may_end.set()
    assert log.text == "cut cut abandoned cut"


async def test_abandoning_does_nothing_before_a_thread_has_started():
    call = ThreadCall()
    call.abandon()
    call.abandon()
    assert await call.run(lambda: "value") == "value"


def test_what_is_posted_to_a_loop_that_has_ended_is_dropped(log):
    async def main():
        return LoopHandle()

    trio.run(main).defer(lambda: log.append("called"))
    assert log == []


async def test_a_post_is_at_once_in_the_loops_thread_and_gets_there_from_another(log):
    loop = LoopHandle()
    loop.post(lambda: log.append(loop.is_current))
    assert log == [True]
    await trio.to_thread.run_sync(loop.post, lambda: log.append(threading.get_ident()))
    await settle()
    assert log == [True, threading.get_ident()]
    assert not await trio.to_thread.run_sync(lambda: loop.is_current)


async def test_early_wake_ups_count_as_one(autojump_clock):
    wakeup = Wakeup()
    await wakeup.wait(deadline_after(2))
    assert trio.current_time() == 2
    wakeup.set()
    wakeup.set()
    with trio.testing.assert_checkpoints():
        await wakeup.wait(deadline_after(3))
    assert trio.current_time() == 2
    await wakeup.wait(deadline_after(3))
    assert trio.current_time() == 5


async def test_abandoning_does_nothing_once_the_thread_has_ended():
    call = ThreadCall()
    await call.run(int)
    call.abandon()
    call.abandon()
    assert await call_in_thread(lambda: "later", "work") == "later"
