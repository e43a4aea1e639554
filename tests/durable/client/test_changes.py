"""Where the clients call the ``change`` of ``edit`` and ``fork``."""

import asyncio
import contextvars
import threading

import pytest

from amrita_trio.durable import AsyncioClient
from tests.support.clients import (
    Order,
    client_fixture,  # noqa: F401 - a fixture
    on_asyncio,
    orders,
    run_ids,
    worker,
)
from tests.support.store import sqlite_only

pytestmark = sqlite_only
request_id = contextvars.ContextVar("request_id")


def test_a_change_runs_in_the_callers_thread_and_may_call_the_client(client, store_url):
    def change(order):
        assert threading.current_thread() is caller
        order.notes.append(" ".join(run_ids(client)))

    caller = threading.current_thread()
    client.start(orders, "a", Order())
    assert client.edit(orders, "a", change) == Order(notes=["a"])
    assert client.edit(orders, "a", lambda order: Order("desk")) == Order("desk")
    client.send("a", "approval", "Ada")
    with worker(store_url):
        client.result(orders, "a")
    assert client.fork(orders, "a", "changed", change=change)
    assert client.fork(orders, "a", "same")
    assert client.inspect_run("changed").state["notes"] == ["Ada", "a"]
    assert client.inspect_run("same").state["notes"] == ["Ada"]


async def async_change(order):
    order.item = "desk"


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt, SystemExit])
def test_a_change_that_raises_saves_nothing(client, kind):
    def change(order):
        order.item = "desk"
        raise kind("mine")

    client.start(orders, "a", Order())
    with pytest.raises(kind, match="mine"):
        client.edit(orders, "a", change)
    assert client.inspect_run("a").state["item"] == "lamp"


def test_the_store_judges_what_is_no_plain_function(client):
    client.start(orders, "a", Order())
    for change, words in [(async_change, "must not be async"), ({}, "must be a function")]:
        with pytest.raises(TypeError, match=words):
            client.edit(orders, "a", change)


@on_asyncio
async def test_under_asyncio_a_change_runs_in_a_thread_with_the_callers_context(store_url):
    def change(order):
        with pytest.raises(RuntimeError, match="no running event loop"):
            asyncio.get_running_loop()
        order.notes.append(request_id.get())

    request_id.set("request 7")
    async with AsyncioClient(store_url) as client:
        await client.start(orders, "a", Order())
        assert await client.edit(orders, "a", change) == Order(notes=["request 7"])
        with pytest.raises(TypeError, match="must not be async"):
            await client.edit(orders, "a", async_change)
        with pytest.raises(ZeroDivisionError):
            await client.edit(orders, "a", lambda order: 1 / 0)
        await client.send("a", "approval", "Ada")
        with worker(store_url):
            await client.result(orders, "a")
        assert await client.fork(orders, "a", "b", change=change)
        assert (await client.inspect_run("b")).state["notes"] == ["request 7", "Ada", "request 7"]


@on_asyncio
async def test_a_slow_change_holds_up_no_other_call_and_is_dropped_if_cancelled(store_url):
    has_begun = threading.Event()
    may_end = threading.Event()

    def change(order):
        order.item = "desk"
        has_begun.set()
        may_end.wait()

    async with AsyncioClient(store_url) as client:
        await client.start(orders, "a", Order())
        task = asyncio.create_task(client.edit(orders, "a", change))
        task.add_done_callback(lambda _: has_begun.set())
        try:
            await asyncio.to_thread(has_begun.wait)
            assert len(await client.list_runs()) == 1
            task.cancel()
            await asyncio.wait([task])
        finally:
            may_end.set()
        assert task.cancelled()
        assert (await client.inspect_run("a")).state["item"] == "lamp"
