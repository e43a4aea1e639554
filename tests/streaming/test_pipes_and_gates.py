"""The moments at which a send, a read, a pause and a cancellation meet."""

import pytest
import trio

from amrita_trio import SuspendObjectStream
from amrita_trio.exceptions import StreamStateError
from amrita_trio.streaming._gate import Gate
from amrita_trio.streaming._pipe import Pipe, Reader
from tests.support.common import fails, on_virtual_time, settle


async def test_a_send_whose_item_was_taken_succeeds_although_it_is_cancelled(log):
    pipe = Pipe("pipe", 0, None)
    scope = trio.CancelScope()

    async def send():
        with scope:
            await pipe.put("item")
            log.append("sent")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(send)
        await settle()
        scope.cancel()
        assert pipe.pop() == "item"
    assert log == ["sent"]


async def test_a_send_that_cannot_wait_may_queue_behind_one_that_can(autojump_clock):
    pipe = Pipe("pipe", 0, 5)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pipe.put, 1)
        await settle()
        pipe.put_now(2)
        pipe.put_now(3)
        assert [pipe.pop() for _ in range(3)] == [1, 2, 3]


async def test_without_a_timeout_a_send_that_cannot_wait_is_never_refused(autojump_clock):
    pipe = Pipe("pipe", 0, None)
    pipe.put_now(1)
    await trio.sleep(1000)
    pipe.put_now(2)
    assert pipe.discard() == 2


def test_a_send_that_cannot_wait_is_timed_from_when_it_was_made():
    async def main():
        pipe = Pipe("pipe", 1, 5)
        await trio.sleep(3)
        pipe.put_now("in the queue")
        pipe.put_now("in line")
        await trio.sleep(4)
        pipe.put_now("in time")
        await trio.sleep(2)
        with pytest.raises(TimeoutError):
            pipe.put_now("too late")
        return pipe.discard()

    assert on_virtual_time(main) == 3


async def test_several_tasks_can_share_the_reader_and_all_see_the_end(log):
    pipe = Pipe("pipe", 1, None)
    reader = Reader(pipe)

    async def read():
        async for item in reader:
            log.append(item)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        nursery.start_soon(read)
        await settle()
        await pipe.put("item")
        await settle()
        pipe.close()
    assert log == ["item"]
    assert not pipe._reading_tasks


async def test_a_pause_that_is_left_before_it_waits_still_wakes_the_operator():
    gate = Gate()
    assert gate.enter(["tag"]) is None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(gate.wait_for_pause, ("tag",), None)
        await settle()
        assert not await gate.pause_at(["other"])
        pause = gate.enter(["other", "tag"])
        gate.leave(pause)
    gate.resume()
    assert not pause.resumed


async def test_a_resume_leaves_open_a_request_that_nothing_has_met():
    gate = Gate()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(gate.wait_for_pause, ("tag",), None)
        await settle()
        gate.resume()
        assert gate.is_requested(["tag"])
        nursery.cancel_scope.cancel()
    assert not gate.is_requested(["tag"])


@pytest.mark.parametrize(("is_confirmed_after", "ends_at"), [(0.01, 0.01), (None, 0.1)])
async def test_a_task_resumed_from_another_loop_waits_a_moment_for_the_next_request(
    autojump_clock, monkeypatch, is_confirmed_after, ends_at
):
    gate = Gate()
    deferred = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(gate.wait_for_pause, (), None)
        await settle()
        pause = gate.enter([None])
        loop = type(pause.wakeup.loop)
        with monkeypatch.context() as patch:
            patch.setattr(loop, "is_current", False)
            patch.setattr(loop, "defer", lambda self, func: deferred.append(func))
            gate.resume()
        nursery.start_soon(pause.wait)
        if is_confirmed_after is not None:
            await trio.sleep(is_confirmed_after)
            for func in deferred:
                func()
    assert trio.current_time() == ends_at


async def test_a_task_resumed_from_its_own_loop_goes_on_at_once(autojump_clock):
    stream = SuspendObjectStream()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(stream.pause_point)
        await stream.wait_to_suspend()
        stream.resume()
    assert trio.current_time() == 0


async def test_a_request_that_times_out_says_what_it_waited_for(autojump_clock):
    stream = SuspendObjectStream()
    with pytest.raises(TimeoutError, match="at any tag within 1 s"):
        await stream.wait_to_suspend(timeout=1)
    with pytest.raises(TimeoutError, match="at 'a' or 'b' within 0 s"):
        await stream.wait_to_suspend("a", "b", timeout=0)


async def test_a_callback_takes_one_item_at_a_time_and_refuses_its_own_tasks(log, autojump_clock):
    async def callback(item):
        await trio.sleep(100)
        log.append(trio.current_time())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(fails, StreamStateError, stream.yield_response, "again")

    stream = SuspendObjectStream(callback=callback)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(stream.yield_response, "other")
        await stream.yield_response("own")
    assert log == [100, 200]


async def test_an_unbounded_queue_has_no_oldest_item_to_drop():
    stream = SuspendObjectStream(float("inf"), overflow="drop_oldest")
    for item in range(3):
        await stream.yield_response(item)
    assert stream.discard() == 3
