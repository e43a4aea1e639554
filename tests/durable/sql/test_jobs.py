"""The queue of blocking jobs: its batches, its order, and what a cancellation means."""

import threading
import time
from contextlib import asynccontextmanager
from math import inf

import pytest
import trio
from outcome import Value
from trio.testing import wait_all_tasks_blocked

from amrita_trio.durable._sql.jobs import Job, JobQueue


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
