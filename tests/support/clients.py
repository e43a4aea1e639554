"""Shorthand for the tests of the clients, which do not run under Trio."""

import asyncio
import functools
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial

import pytest
import trio

from amrita_trio import WAIT, Node, WorkflowInterpreter
from amrita_trio.durable import Client, Workflow, run_worker
from tests.support.store import opened


@dataclass
class Order:
    item: str = "lamp"
    notes: list[str] = field(default_factory=list)


@Node()
async def note(text: str, order: Order):
    order.notes.append(text)


@Node()
async def say(text: str, pc: WorkflowInterpreter):
    for word in text.split():
        await pc.object_io.yield_response(word)


orders = Workflow("orders", WAIT("approval", into=note), Order, checkpoints=5)
chats = Workflow("chats", WAIT("say", into=say) >> WAIT("say", into=say), Order, output=True)


def options_for(url):
    """With these, SQLite does not wait for the disk."""
    return {} if url.startswith("postgresql:") else {"synchronous": "NORMAL"}


@pytest.fixture(name="client")
def client_fixture(store_url):
    with Client(store_url, **options_for(store_url)) as client:
        yield client


@contextmanager
def worker(url, *workflows):
    """Have a worker in another thread, with a store of its own, for the length of the block."""
    is_ready = threading.Event()
    stop = threading.Event()

    async def serve():
        async with opened(url) as store, trio.open_nursery() as nursery:
            await nursery.start(partial(run_worker, store, workflows or [orders, chats]))
            is_ready.set()
            await trio.to_thread.run_sync(stop.wait)
            nursery.cancel_scope.cancel()

    thread = threading.Thread(target=trio.run, args=[serve])
    thread.start()
    try:
        wait_until(lambda: is_ready.is_set() or not thread.is_alive())
        yield
    finally:
        stop.set()
        thread.join()


def wait_until(test):
    while not test():
        time.sleep(0.002)


def on_asyncio(test):
    """Run an async test under asyncio, where pytest would give it to Trio."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def connect(url, **options):
    """The user's own connection to a store's database, to be used in a ``with`` block."""
    if not url.startswith("postgresql:"):
        return closing(sqlite3.connect(url, **options))
    import psycopg  # noqa: PLC0415 - the tests of SQLite do without

    return closing(psycopg.connect(url.partition("?")[0], **options))


def run_ids(client):
    return [run.run_id for run in client.list_runs()]


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name == "amrita_trio client"]


def calls_of(client):
    """The calls that have a task in the client's thread."""
    thread = client._link._thread
    return set() if thread is None else set(thread._calls)
