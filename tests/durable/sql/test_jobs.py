"""The queue of blocking jobs: its batches, its order, and what a cancellation means."""

import threading
import time
from contextlib import asynccontextmanager
from math import inf

import pytest
import trio
from outcome import Value
from trio.testing import wait_all_tasks_blocked

from amrita_trio._cutoff import Cutoff, store_cutoff
from amrita_trio.durable import StoreError
from amrita_trio.durable._sql import jobs as jobs_module
from amrita_trio.durable._sql.jobs import Job, JobQueue
from tests.support.clocks import ManualTime
from tests.support.ctrl_c import watching_protection
from tests.support.workers import until


class Server:
    """Serves a job by giving back its name, and notes the names in each batch."""

    def __init__(self, batches):
        self.batches = batches

    def serve(self, jobs):
        self.batches.append("".join(job.work() for job in jobs))
        for job in jobs:
            job.result = Value(job.work())

    def job(self, name, **options):
        return Job(self.serve, lambda: name, inf, **options)


@asynccontextmanager
async def while_busy(queue):
    """Gives a function that queues a job. None is served before the end of the block."""
    token = trio.lowlevel.current_trio_token()
    has_begun = trio.Event()
    may_end = threading.Event()

    def block(jobs):
        token.run_sync_soon(has_begun.set)
        may_end.wait()
        jobs[0].result = Value(None)

    async def add(make_job, scope=None):
        async def submit():
            with scope or trio.CancelScope():
                await queue.submit(make_job())

        nursery.start_soon(submit)
        await wait_all_tasks_blocked()

    async with trio.open_nursery() as nursery:
        try:
            await add(lambda: Job(block, print, inf))
            await has_begun.wait()
            yield add
        finally:
            may_end.set()


async def test_urgent_jobs_go_first_and_a_batch_has_jobs_of_one_kind(log):
    one = Server(log)
    other = Server(log)
    async with while_busy(JobQueue(batch=2)) as add:
        await add(lambda: one.job("a"))
        await add(lambda: other.job("x"))
        await add(lambda: one.job("b"))
        await add(lambda: one.job("c"))
        await add(lambda: one.job("!", is_urgent=True))
    assert log == ["!", "ab", "x", "c"]


async def test_a_job_that_is_cancelled_in_the_queue_is_never_served(log):
    server = Server(log)
    scope = trio.CancelScope()
    async with while_busy(JobQueue()) as add:
        await add(lambda: server.job("a"), scope)
        await add(lambda: server.job("b"))
        scope.cancel()
    assert scope.cancelled_caught and log == ["b"]


async def test_a_job_that_is_put_off_holds_up_no_other(log):
    server = Server(log)
    queue = JobQueue()
    async with trio.open_nursery() as nursery:

        async def submit_late():
            await queue.submit(server.job("late", not_before=time.monotonic() + 3600))

        nursery.start_soon(submit_late)
        await wait_all_tasks_blocked()
        assert await queue.submit(server.job("now")) == "now"
        nursery.cancel_scope.cancel()
    assert await queue.submit(server.job("last")) == "last"
    assert log == ["now", "last"]


async def test_a_job_without_a_result_is_tried_again_until_serving_fails():
    tries = []

    def serve(jobs):
        tries.append(jobs)
        if len(tries) == 3:
            raise OSError("the third try")

    with pytest.raises(OSError, match="the third try"):
        await JobQueue().submit(Job(serve, print, inf))


class Held:
    """A ``serve`` that blocks until it is let go. Then it gives ``result``, if there is one."""

    def __init__(self, result=None):
        self.tries = 0
        self.may_end = threading.Event()
        self._result = result

    def __call__(self, jobs):
        self.tries += 1
        self.may_end.wait(20)
        jobs[0].result = self._result


@pytest.mark.parametrize(("result", "expected"), [(Value("done"), ["done"]), (None, [])])
async def test_a_job_that_is_cancelled_as_it_is_served_says_whether_it_was_done(
    log, result, expected
):
    async def submit():
        log.append(await JobQueue().submit(Job(serve, print, inf)))

    serve = Held(result)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(submit)
        await until(lambda: serve.tries)
        nursery.cancel_scope.cancel()
        serve.may_end.set()
    assert log == expected
    assert serve.tries == 1


@pytest.mark.parametrize("result", [Value("done"), None])
async def test_jobs_that_are_cut_off_fail_at_once_and_are_not_served_again(log, result):
    async def submit(serve):
        store_cutoff.set(cutoff)
        with pytest.raises(StoreError, match="nobody knows"):
            await queue.submit(Job(serve, print, inf))

    queue = JobQueue()
    cutoff = Cutoff()
    in_flight = Held(result)
    queued = Held(result)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(submit, in_flight)
        await until(lambda: in_flight.tries)
        nursery.start_soon(submit, queued)
        await wait_all_tasks_blocked()
        cutoff.cut()
        cutoff.cut()
    in_flight.may_end.set()
    for name in "ab":
        assert await queue.submit(Server(log).job(name)) == name
    assert (in_flight.tries, queued.tries) == (1, 0)


class Alarm:
    """Takes the place of the lock on which the queue's thread sleeps. Nobody ever wakes it."""

    def __init__(self, clock):
        self._clock = clock

    def acquire(self, timeout):
        self._clock.sleep(timeout)
        return False


class GoneLoop:
    """The token of a Trio run that has ended while its job was in the queue."""

    def run_sync_soon(self, *arguments):
        raise trio.RunFinishedError


@pytest.fixture
def clock(monkeypatch):
    clock = ManualTime()
    monkeypatch.setattr(jobs_module, "time", clock)
    return clock


def work_off(clock, *jobs):
    """Do in this thread what the queue's own would do with these jobs, until it would end."""
    queue = JobQueue()
    queue._wake_thread = Alarm(clock)
    queue._has_thread = True
    for job in jobs:
        queue._usual[job] = None
        job.token = GoneLoop()
    queue._work()
    assert not queue._has_thread


async def test_the_thread_sleeps_until_a_job_is_ready_and_lingers_once_after_the_last(clock, log):
    server = Server(log)
    later = server.job("b", not_before=clock.now + 5)
    work_off(clock, later, server.job("a", not_before=clock.now + 2))
    assert log == ["a", "b"]
    assert clock.pauses == [2, 3, 0.1]


@pytest.mark.parametrize(("put_off_for", "pause"), [(None, jobs_module.PAUSE_SECONDS), (3, 3)])
async def test_a_job_is_tried_again_after_a_pause_or_when_it_asks_to_be(clock, put_off_for, pause):
    def serve(jobs):
        if clock.pauses:
            jobs[0].result = Value(None)
        elif put_off_for is not None:
            jobs[0].not_before = clock.now + put_off_for
        tries.append(jobs)
        assert len(tries) <= 2

    tries = []
    work_off(clock, Job(serve, print, inf))
    assert clock.pauses == [pause, 0.1]


async def test_ctrl_c_never_finds_a_job_half_queued(log):
    with watching_protection() as protection:
        await JobQueue().submit(Server(log).job("a"))
    assert not protection.gaps_in("JobQueue.submit")


async def test_a_job_that_has_just_been_cancelled_is_not_cut_off_as_well(log):
    def make_job():
        store_cutoff.set(cutoff)
        return Server(log).job("a")

    cutoff = Cutoff()
    scope = trio.CancelScope()
    async with while_busy(JobQueue()) as add:
        await add(make_job, scope)
        scope.cancel()
        cutoff.cut()
    assert scope.cancelled_caught
    assert log == []
