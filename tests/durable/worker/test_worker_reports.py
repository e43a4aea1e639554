"""What a worker shows of its runs: their output, their owner, and its lines in the log."""

import logging
import os
import re
import socket
from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

from amrita_trio import Node, SuspendObjectStream, WorkflowInterpreter
from amrita_trio.durable import SQLiteStore, Workflow, run_worker
from tests.support.durable import Notes


@pytest.fixture
def store(tmp_path):
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        yield store


@asynccontextmanager
async def worker(store, workflow, **options):
    async with trio.open_nursery() as nursery:
        await nursery.start(partial(run_worker, store, [workflow], **options))
        yield
        nursery.cancel_scope.cancel()


async def test_all_runs_share_the_stream_that_the_worker_is_given(store):
    @Node()
    async def speak(pc: WorkflowInterpreter, notes: Notes):
        await pc.object_io.yield_response(notes.seen[0])

    workflow = Workflow("orders", speak, Notes)
    stream = SuspendObjectStream()
    async with worker(store, workflow, object_io=stream):
        for run_id in "ab":
            await store.start(workflow, run_id, Notes([run_id]))
            await store.result(workflow, run_id)
    await stream.set_queue_done()
    assert [item async for item in stream.get_response_generator()] == ["a", "b"]


async def test_a_run_in_flight_names_its_owner_and_is_not_due(store):
    records = []

    @Node()
    async def look():
        records.append(await store.inspect_run("run"))

    workflow = Workflow("orders", look, Notes)
    await store.start(workflow, "run", Notes())
    async with worker(store, workflow):
        await store.result(workflow, "run")
    (run,) = records
    assert (run.due, run.blocked, run.crashes) == (None, None, 0)
    assert socket.gethostname() in run.owner
    assert str(os.getpid()) in run.owner


@pytest.mark.parametrize(("count", "rest"), [(10, []), (13, ["3 more"])])
async def test_a_stopping_worker_names_ten_of_the_runs_that_it_gives_up(store, caplog, count, rest):
    arrived = trio.Semaphore(0)

    @Node()
    async def stuck():
        arrived.release()
        await trio.sleep_forever()

    workflow = Workflow("orders", stuck, Notes)
    for number in range(count):
        await store.start(workflow, f"r{number}", Notes())
    with caplog.at_level(logging.INFO, "amrita_trio"):
        async with worker(store, workflow, grace=0):
            for _ in range(count):
                await arrived.acquire()
    assert re.search(r"INFO .* worker \S+ takes up \['orders'\]\n", caplog.text)
    assert re.search(r"INFO .* worker \S+ has stopped\n", caplog.text)
    (line,) = [message for message in caplog.messages if "is over" in message]
    named = line.partition(" waits no longer, as its grace of 0 s is over, for ")[2].split("; ")
    assert [re.sub(r"r\d+", "rN", entry) for entry in named] == [
        *["run 'rN', in node 'stuck'"] * 10,
        *rest,
    ]
