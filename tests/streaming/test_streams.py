"""The output and the reverse channel of a stream, from tasks, threads and sync code."""

import threading

import pytest
import trio
import trio.testing

from amrita_trio import NOP, Node, StreamStateError, SuspendObjectStream, Try, WorkflowInterpreter
from amrita_trio.streaming import SUSPEND_ON_YIELD
from tests.support.common import live_tasks, on_virtual_time, raises_if, settle


def producer(*items, then=None):
    async def produce(pc: WorkflowInterpreter):
        for item in items:
            await pc.object_io.yield_response(item)
        if then is not None:
            raise then

    return Node(produce)


async def drain(iterator):
    return [item async for item in iterator]


@pytest.mark.parametrize("size", [0, 1, 45])
async def test_items_arrive_in_order_whatever_the_buffer(size, autojump_clock):
    pc = WorkflowInterpreter(producer(*range(100)), SuspendObjectStream(size))
    for _ in range(2):
        async with pc.streaming() as items:
            assert await drain(items) == list(range(100))


@pytest.mark.parametrize("before", [[], [1, 2]])
async def test_the_consumer_gets_the_producers_error_after_its_items(before, autojump_clock):
    got = []
    with pytest.raises(ValueError):
        async with WorkflowInterpreter(producer(*before, then=ValueError())).streaming() as items:
            async for item in items:
                await trio.sleep(1)
                got.append(item)
    assert got == before


async def test_an_error_that_the_consumer_never_reached_is_raised_on_exit(autojump_clock):
    pc = WorkflowInterpreter(producer(then=ValueError()))
    with pytest.raises(ValueError):
        async with pc.streaming():
            await settle()
    with pytest.RaisesGroup(KeyError, ValueError):
        async with pc.streaming():
            await settle()
            raise KeyError


@pytest.mark.parametrize("how", ["break", "raise", "cancel"])
async def test_leaving_the_block_ends_the_producer(log, how, autojump_clock):
    pc = WorkflowInterpreter(Try(producer(*range(100))).FINALLY(log.node("f", sleep=1)))
    before = live_tasks()
    with raises_if(how == "raise", ValueError), trio.CancelScope() as scope:
        async with pc.streaming() as items:
            async for _ in items:
                if how == "raise":
                    raise ValueError
                if how == "break":
                    break
                scope.cancel()
    assert log == ["f", "f done"]
    assert not pc.is_running
    assert live_tasks() == before
    assert scope.cancelled_caught == (how == "cancel")


@pytest.mark.parametrize("ending", ["success", "error", "cancel"])
async def test_a_stream_can_be_ended_with_a_full_buffer(ending, autojump_clock):
    io = SuspendObjectStream(queue_size=2)
    with (
        raises_if(ending == "error", TimeoutError, match=r"stayed full for 10\.0 s"),
        trio.move_on_after(1 if ending == "cancel" else 100) as scope,
    ):
        try:
            for item in range(2 if ending == "success" else 3):
                await io.yield_response(item)
        finally:
            await io.set_queue_done()
    assert scope.cancelled_caught == (ending == "cancel")
    assert io.queue_closed()
    assert await drain(io.get_response_generator()) == [0, 1]
    with pytest.raises(StreamStateError, match="closed"):
        await io.push_object(9)


async def test_polling_and_breaking_lose_nothing(nursery, autojump_clock):
    io = SuspendObjectStream(queue_size=0)

    async def slowly():
        for item in range(50):
            await trio.sleep(0.001 * (item % 4))
            yield item

    async def produce():
        await io.yield_response_iteration(slowly())
        await io.set_queue_done()

    nursery.start_soon(produce)
    items = io.get_response_generator()
    got = []
    while len(got) < 40:
        with trio.move_on_after(0.001):
            got.append(await anext(items))
    async for item in items:
        got.append(item)
        break
    assert got + await drain(items) == list(range(50))


async def test_a_second_consumer_is_refused_and_a_closed_one_fails_senders(nursery, autojump_clock):
    io = SuspendObjectStream(queue_size=0)
    items = io.get_response_generator()
    for second in (io.get_response_generator, lambda: io.set_callback_func(print)):
        with pytest.raises(StreamStateError, match="consumer"):
            second()
    pc = WorkflowInterpreter(NOP, io)
    with pytest.raises(StreamStateError, match="consumer"):
        await pc.streaming().__aenter__()
    assert not pc.is_running
    nursery.start_soon(items.aclose)
    with pytest.raises(StreamStateError, match="closed"):
        await io.yield_response(1)


async def test_callbacks_take_one_item_at_a_time(log, autojump_clock):
    async def callback(item):
        log.append("in")
        await trio.sleep(1)
        log.append("out")
        if item == "again":
            await io.yield_response(0)

    io = SuspendObjectStream()
    io.set_callback_func(callback)
    io.set_callback_fun_sending(callback)
    async with trio.open_nursery() as nursery:
        for item in range(3):
            nursery.start_soon(io.yield_response, item)
    await io.push_object(3)
    assert log == ["in", "out"] * 4
    with pytest.raises(StreamStateError, match="cannot send to itself"):
        await io.yield_response("again")
    for misuse in (io.get_response_generator, lambda: io.set_callback_fun_sending(callback)):
        with pytest.raises(StreamStateError, match="callback"):
            misuse()
    with pytest.raises(TypeError, match="async function"):
        SuspendObjectStream(callback=5)


async def test_the_reverse_channel(autojump_clock):
    @Node()
    async def shout(pc: WorkflowInterpreter):
        async for word in pc.object_io.get_producer_input_generator():
            await pc.object_io.yield_response(word.upper())

    pc = WorkflowInterpreter(shout)
    async with pc.streaming() as items:
        await pc.object_io.send_to_producer("hi")
        assert await anext(items) == "HI"
        await pc.object_io.send_done_to_producer()
        assert await drain(items) == []


def test_threads_with_their_own_loops_share_a_stream():
    io = SuspendObjectStream(queue_size=3)
    graphs = [producer(*[(name, n) for n in range(200)]) for name in "abc"]
    threads = [
        threading.Thread(target=trio.run, args=(WorkflowInterpreter(g, io).run,), daemon=True)
        for g in graphs
    ]

    async def consume():
        items = io.get_response_generator()
        return [await anext(items) for _ in range(600)]

    for thread in threads:
        thread.start()
    got = trio.run(consume)
    for thread in threads:
        thread.join()
    for name in "abc":
        assert [n for sender, n in got if sender == name] == list(range(200))


async def test_closing_the_reader_wakes_every_blocked_sender(autojump_clock):
    io = SuspendObjectStream(queue_size=0)
    failed_at = []

    async def send(item):
        with pytest.raises(StreamStateError, match="closed"):
            await io.yield_response(item)
        failed_at.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        for item in range(3):
            nursery.start_soon(send, item)
        await trio.sleep(1)
        await io.get_response_generator().aclose()
    assert failed_at == [1, 1, 1]


async def test_discard_drops_the_words_of_a_stopped_turn(autojump_clock):
    io = SuspendObjectStream(queue_size=3)
    async with WorkflowInterpreter(producer(*"old words"), io).streaming() as items:
        assert await anext(items) == "o"
        await settle()
    assert (io.discard(), io.discard()) == (3, 0)
    async with WorkflowInterpreter(producer(*"new"), io).streaming() as items:
        assert await drain(items) == list("new")


async def test_discard_releases_blocked_senders_and_keeps_to_its_direction(autojump_clock):
    io = SuspendObjectStream(queue_size=1)
    async with trio.open_nursery() as nursery:
        for item in range(3):
            nursery.start_soon(io.yield_response, item)
            nursery.start_soon(io.send_to_producer, item)
        await settle()
        assert io.discard() == 3
        await io.yield_response("kept")
        assert io.discard_producer_input() == 3
    await io.set_queue_done()
    await io.send_done_to_producer()
    assert await drain(io.get_response_generator()) == ["kept"]
    assert await drain(io.get_producer_input_generator()) == []
    assert trio.current_time() == 0


async def test_discard_drops_what_waits_for_a_callback(log, autojump_clock):
    async def slow(item):
        await trio.sleep(1)
        log.append(item)

    io = SuspendObjectStream(callback=slow)
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(io.yield_response, "old")
        await settle()
        assert io.discard() == 2
        await io.yield_response("new")
    assert log.text == "old new"


async def test_drop_oldest_keeps_the_newest_output_and_all_input(autojump_clock):
    io = SuspendObjectStream(queue_size=3, overflow="drop_oldest")
    await WorkflowInterpreter(producer(*range(100)), io).run()
    io.yield_response_sync(100)
    await io.set_queue_done()
    assert await drain(io.get_response_generator()) == [98, 99, 100]
    assert trio.current_time() == 0
    with pytest.raises(TimeoutError, match="reverse channel"):
        for item in range(4):
            await io.send_to_producer(item)
    with pytest.raises(ValueError, match="'wait' or 'drop_oldest'"):
        SuspendObjectStream(overflow="drop")
    with pytest.raises(ValueError, match="raise queue_size"):
        SuspendObjectStream(0, overflow="drop_oldest")


@pytest.mark.parametrize("ending", ["full", "cancel"])
async def test_an_iteration_that_is_cut_short_closes_its_generator(log, ending, autojump_clock):
    async def words():
        try:
            while True:
                yield "word"
        finally:
            log.append("closed")

    generator = words()
    error, seconds = (TimeoutError, 100) if ending == "full" else (trio.TooSlowError, 1)
    with pytest.raises(error), trio.fail_after(seconds):
        await SuspendObjectStream().yield_response_iteration(generator)
    assert log == ["closed"]


async def test_an_empty_iteration_is_a_checkpoint():
    async def nothing():
        return
        yield

    with trio.testing.assert_checkpoints():
        await SuspendObjectStream().yield_response_iteration(nothing())


def sync_producer(*items, **options):
    def produce(pc: WorkflowInterpreter):
        for item in items:
            pc.object_io.yield_response_sync(item)

    return Node(produce, **options)


@pytest.mark.parametrize("size", [0, 45])
@pytest.mark.parametrize("threaded", [True, False])
async def test_sync_nodes_stream_in_order(threaded, size):
    graph = sync_producer(*range(60), wrap_to_async=threaded) >> producer(60)
    async with WorkflowInterpreter(graph, SuspendObjectStream(size)).streaming() as items:
        assert await drain(items) == list(range(61))


@pytest.mark.parametrize("where", ["loop", "worker", "own thread"])
async def test_each_sync_method_works_from_any_thread(where):
    io = SuspendObjectStream()

    def work():
        io.push_object_sync(io.pause_point_sync("tag"))
        io.send_to_producer_sync("in")
        io.set_queue_done_sync()
        io.send_done_to_producer_sync()

    if where == "loop":
        work()
    elif where == "worker":
        await trio.to_thread.run_sync(work)
    else:
        thread = threading.Thread(target=work)
        thread.start()
        await trio.to_thread.run_sync(thread.join)
    assert await drain(io.get_response_generator()) == [False]
    assert await drain(io.get_producer_input_generator()) == ["in"]
    with pytest.raises(StreamStateError, match="closed"):
        io.yield_response_sync(1)


async def test_a_threaded_send_pauses_reaches_the_callback_and_obeys_a_stop(log, nursery):
    async def callback(item):
        log.append(item)

    io = SuspendObjectStream(callback=callback)
    pc = WorkflowInterpreter(sync_producer(1, 2) >> log.node("end"), io)
    nursery.start_soon(pc.run)
    for sent in ([], [1]):
        io.resume()
        await io.wait_to_suspend(SUSPEND_ON_YIELD)
        assert log == sent
    await pc.terminate()
    assert log == [1]


async def test_leaving_the_block_frees_a_thread_that_waits_for_room():
    pc = WorkflowInterpreter(sync_producer(*range(9)), SuspendObjectStream(0, queue_timeout=None))
    async with pc.streaming() as items:
        assert await anext(items) == 0
    assert not pc.is_running
    assert pc.object_io.discard() == 0


async def test_a_send_that_cannot_wait_still_times_out(autojump_clock):
    io = SuspendObjectStream(queue_size=1)
    with pytest.raises(TimeoutError, match=r"stayed full for 10\.0 s"):
        for item in range(100):
            io.yield_response_sync(item)
            await trio.sleep(4)
    await io.set_queue_done()
    assert await drain(io.get_response_generator()) == [0, 1, 2, 3]


def test_a_send_that_cannot_wait_is_timed_on_the_clock_of_its_own_run():
    io = SuspendObjectStream(queue_size=0)

    async def send(after):
        await trio.sleep(after)
        io.yield_response_sync(after)

    for after in (0, 1000):
        on_virtual_time(send, after)
    assert io.discard() == 2


async def test_a_send_that_cannot_wait_bypasses_nothing(nursery):
    class Censor(SuspendObjectStream):
        async def yield_response(self, response):
            await super().yield_response("***")

    watched = SuspendObjectStream()
    stepped = SuspendObjectStream()
    nursery.start_soon(watched.wait_to_suspend, SUSPEND_ON_YIELD)
    nursery.start_soon(stepped.wait_to_suspend)
    await settle()
    for io, reason in [
        (SuspendObjectStream(callback=trio.sleep), "callback"),
        (watched, "pause"),
        (Censor(), "Censor.yield_response"),
    ]:
        with pytest.raises(StreamStateError, match=f"{reason}.*drop wrap_to_async=False"):
            io.yield_response_sync(1)
    stepped.yield_response_sync(1)
    assert stepped.discard() == 1


async def test_ctrl_c_reaches_a_callback(log):
    async def callback(item):
        log.append(trio.lowlevel.currently_ki_protected())

    await WorkflowInterpreter(producer(1), SuspendObjectStream(callback=callback)).run()
    assert log == [False]


@pytest.mark.parametrize("size", [-1, 1.5, "3"])
def test_a_queue_size_is_a_count(size):
    with pytest.raises((TypeError, ValueError), match="queue_size"):
        SuspendObjectStream(queue_size=size)
