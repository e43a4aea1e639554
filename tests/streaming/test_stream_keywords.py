"""The defaults, pause points and messages of ``SuspendObjectStream``."""

import inspect
import math

import pytest
import trio

from amrita_trio import PC_CHECKPOINT, StreamStateError, SuspendObjectStream
from amrita_trio.streaming import SUSPEND_ON_PUSH, SUSPEND_ON_YIELD
from tests.support.common import settle
from tests.support.exact import raises_exactly


def recording(log, name):
    async def callback(item):
        log.append((name, item))

    return callback


def test_the_tag_before_every_step():
    assert PC_CHECKPOINT == "WorkflowInterpreter::each_node"


@pytest.mark.parametrize(
    ("method", "queue"),
    [
        ("yield_response", "stream"),
        ("push_object", "stream"),
        ("send_to_producer", "reverse channel"),
    ],
)
@pytest.mark.parametrize(("arguments", "size", "seconds"), [((), 45, 10.0), ((2, 3), 2, 3)])
async def test_a_queue_holds_its_size_and_then_waits_its_timeout(
    autojump_clock, method, queue, arguments, size, seconds
):
    await trio.sleep(1)
    send = getattr(SuspendObjectStream(*arguments), method)
    for item in range(size):
        await send(item)
    assert trio.current_time() == 1
    message = (
        f"the {queue} stayed full for {seconds} s; read from it, "
        "or raise queue_size or queue_timeout"
    )
    with raises_exactly(TimeoutError, message):
        await send("one more")
    assert trio.current_time() == 1 + seconds


async def test_without_a_timeout_a_sender_waits_until_it_is_cancelled(autojump_clock):
    stream = SuspendObjectStream(0, queue_timeout=None)
    with trio.move_on_after(1e6) as scope:
        await stream.yield_response("item")
    assert (scope.cancelled_caught, stream.discard()) == (True, 0)


@pytest.mark.parametrize("overflow", ["wait", "drop_oldest"])
async def test_a_queue_can_be_unbounded(overflow):
    stream = SuspendObjectStream(math.inf, overflow=overflow)
    for item in range(100):
        await stream.yield_response(item)
    assert stream.discard() == 100


async def test_a_send_that_cannot_wait_fails_from_the_moment_of_the_timeout(mock_clock):
    mock_clock.jump(5)
    stream = SuspendObjectStream(1, queue_timeout=4)
    stream.yield_response_sync("in the queue")
    stream.yield_response_sync("first in line")
    mock_clock.jump(3.5)
    stream.yield_response_sync("second in line")
    mock_clock.jump(0.5)
    with pytest.raises(TimeoutError):
        stream.yield_response_sync("refused")
    assert stream.discard() == 3


async def test_each_callback_gets_the_items_of_its_own_method(log):
    stream = SuspendObjectStream(1, 1, recording(log, "callback"), recording(log, "receive"))
    await stream.yield_response(1)
    await stream.push_object(2)
    await stream.yield_response_iteration([3, 4])
    assert log == [("callback", 1), ("receive", 2), ("callback", 3), ("callback", 4)]
    assert stream.discard() == 0


@pytest.mark.parametrize(
    ("setter", "taken"), [("set_callback_func", "yielded"), ("set_callback_fun_sending", "pushed")]
)
async def test_one_callback_leaves_the_other_method_its_queue(log, setter, taken):
    stream = SuspendObjectStream()
    getattr(stream, setter)(recording(log, "callback"))
    await stream.yield_response("yielded")
    await stream.push_object("pushed")
    assert (log, stream.discard()) == ([("callback", taken)], 1)


@pytest.mark.parametrize(
    ("method", "tag", "pauses"),
    [
        ("yield_response", SUSPEND_ON_YIELD, True),
        ("yield_response", SUSPEND_ON_PUSH, False),
        ("push_object", SUSPEND_ON_YIELD, True),
        ("push_object", SUSPEND_ON_PUSH, True),
    ],
)
async def test_the_tags_at_which_a_send_pauses(nursery, method, tag, pauses):
    stream = SuspendObjectStream()
    nursery.start_soon(stream.wait_to_suspend, tag)
    await settle()
    nursery.start_soon(getattr(stream, method), "item")
    await settle()
    assert stream.discard() == (0 if pauses else 1)
    stream.resume()
    await settle()
    assert stream.discard() == (1 if pauses else 0)


@pytest.mark.parametrize(("tags", "where"), [((), "any tag"), (("a", "b"), "'a' or 'b'")])
async def test_a_request_for_a_pause_times_out(autojump_clock, tags, where):
    await trio.sleep(3)
    with raises_exactly(TimeoutError, f"nothing paused at {where} within 5 s"):
        await SuspendObjectStream().wait_to_suspend(*tags, timeout=5)
    assert trio.current_time() == 8


async def test_a_pause_point_passes_when_another_tag_is_wanted(nursery):
    stream = SuspendObjectStream()
    nursery.start_soon(stream.wait_to_suspend, "wanted")
    await settle()
    assert await stream.pause_point("other") is False
    assert await stream.pause_point() is False


async def test_a_threaded_pause_point_says_that_it_has_paused(log):
    stream = SuspendObjectStream()

    async def pause_in_a_thread():
        await settle()
        log.append(await trio.to_thread.run_sync(stream.pause_point_sync, "tag"))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(pause_in_a_thread)
        await stream.wait_to_suspend("tag")
        stream.resume()
    assert log == [True]


async def test_a_decorated_function_keeps_its_name_its_arguments_and_its_value():
    @SuspendObjectStream.suspend_with_tag("reply")
    async def reply(text, stream, *, times):
        return text * times

    assert await reply("ab", SuspendObjectStream(), times=2) == "abab"
    assert (reply.__name__, inspect.iscoroutinefunction(reply)) == ("reply", True)


async def test_the_ways_to_close_work_in_a_cancelled_scope():
    ended = SuspendObjectStream()
    abandoned = SuspendObjectStream()
    with trio.CancelScope() as scope:
        scope.cancel()
        await ended.send_done_to_producer()
        assert ended.queue_closed() is False
        await ended.set_queue_done()
        await abandoned.get_response_generator().aclose()
    assert (scope.cancelled_caught, ended.queue_closed(), abandoned.queue_closed()) == (
        False,
        True,
        True,
    )
    message = "the reverse channel is closed; use a new stream to send more"
    with raises_exactly(StreamStateError, message):
        await ended.send_to_producer("item")


async def test_a_send_in_a_cancelled_scope_puts_nothing_in_the_queue():
    stream = SuspendObjectStream()
    with trio.CancelScope() as scope:
        scope.cancel()
        await stream.yield_response("item")
    assert (scope.cancelled_caught, stream.discard()) == (True, 0)


async def test_a_sync_push_on_trios_thread_cannot_wait_for_the_receive_callback(log):
    stream = SuspendObjectStream(receive_callback=recording(log, "receive"))
    message = (
        "push_object_sync() cannot wait for the stream's callback on Trio's thread; "
        "await push_object() in an async function, or drop wrap_to_async=False"
    )
    with raises_exactly(StreamStateError, message):
        stream.push_object_sync("item")


async def test_a_negative_timeout_is_refused():
    with raises_exactly(ValueError, "queue_timeout must be zero or more seconds, not -1"):
        SuspendObjectStream(queue_timeout=-1)
    with raises_exactly(ValueError, "timeout must be zero or more seconds, not -1"):
        await SuspendObjectStream().wait_to_suspend(timeout=-1)
