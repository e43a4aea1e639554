"""Both clients have the store's methods, and pass on its results and its errors."""

import inspect
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, make_dataclass

import pydantic
import pytest
from opentelemetry import trace

from amrita_trio import NOP
from amrita_trio.durable import AsyncioClient, Client, SQLStore, StoreError, UnknownRun, Workflow
from tests.support.clients import (
    Order,
    client_fixture,  # noqa: F401 - a fixture
    connect,
    on_asyncio,
    orders,
    run_ids,
    wait_until,
    worker,
)
from tests.support.store import sqlite_only

# ``claim`` is how a program that runs a workflow itself becomes its owner, which a client never is.
METHODS = sorted(name for name in vars(SQLStore) if not name.startswith("_") and name != "claim")


def parameters_of(method):
    parameters = inspect.signature(method).parameters.values()
    return [(parameter.name, parameter.kind, parameter.default) for parameter in parameters]


@pytest.mark.parametrize("name", METHODS)
def test_each_client_has_each_method_of_the_store(name):
    original = getattr(SQLStore, name)
    expected = parameters_of(original)
    assert parameters_of(getattr(AsyncioClient, name)) == expected
    if name in ("result", "output"):
        expected.append(("timeout", inspect.Parameter.KEYWORD_ONLY, None))
    assert parameters_of(getattr(Client, name)) == expected

    assert getattr(Client, name).__doc__ and getattr(AsyncioClient, name).__doc__
    assert not inspect.iscoroutinefunction(getattr(Client, name))
    assert inspect.iscoroutinefunction(getattr(AsyncioClient, name)) == (name != "output")


@pytest.mark.parametrize("kind", [Client, AsyncioClient])
def test_each_derived_method_leads_to_the_stores_method_of_its_name(kind):
    assert [getattr(kind, name).__name__ for name in METHODS] == METHODS


def test_a_run_from_start_to_result(client, store_url):
    assert client.start(orders, "a", Order()) is True
    assert client.start(orders, "a", Order()) is False
    assert client.send("a", "approval", "Ada", key="once") is True
    assert client.send("a", "approval", "Bob", key="once") is False
    with worker(store_url):
        assert client.result(orders, "a").state == Order(notes=["Ada"])
    assert [run.run_id for run in client.list_runs("finished", limit=1)] == ["a"]
    assert client.cancel("a", force=True) is False
    assert client.delete_run("a") is True
    with pytest.raises(UnknownRun, match="no run 'a'"):
        client.history("a")
    with pytest.raises(TypeError, match="force must be"):
        client.cancel("a", force="no")


@sqlite_only
@on_asyncio
async def test_a_run_from_start_to_result_under_asyncio(store_url):
    async with AsyncioClient(store_url, lease=5) as client:
        assert await client.start(orders, "a", Order()) is True
        assert await client.send("a", "approval", "Ada", key="once") is True
        assert await client.send("a", "approval", "Bob", key="once") is False
        with worker(store_url):
            assert (await client.result(orders, "a")).state == Order(notes=["Ada"])
        assert await client.prune(0) == 1
        with pytest.raises(UnknownRun, match="no run 'a'"):
            await client.history("a")


def test_threads_share_a_client_and_its_first_call(store_url):
    client = Client(store_url)
    together = threading.Barrier(8)

    def start_all(_):
        together.wait()
        return sum(client.start(orders, f"run {number}", Order()) for number in range(10))

    try:
        with ThreadPoolExecutor(8) as pool:
            assert sum(pool.map(start_all, range(8))) == 10
        assert len(run_ids(client)) == 10
    finally:
        client.close()


@sqlite_only
@on_asyncio
async def test_the_callers_span_reaches_start_and_send(store_url):
    def span(number):
        return trace.use_span(trace.NonRecordingSpan(trace.SpanContext(number, 7, False)))

    def blocking():
        with Client(store_url) as client:
            with span(1):
                client.start(orders, "a", Order())
            with span(2):
                client.send("a", "approval")
            client.send("a", "approval")

    with ThreadPoolExecutor(1) as pool:
        pool.submit(blocking).result()
    async with AsyncioClient(store_url) as client:
        with span(3):
            await client.start(orders, "b", Order())
        with span(4):
            await client.send("b", "approval")

    def traces_in(table):
        with connect(store_url) as db:
            found = db.execute(f"SELECT traceparent FROM {table} ORDER BY id").fetchall()
        return [text and int(text.split("-")[1], 16) for (text,) in found]

    assert traces_in("runs") == [1, 3]
    assert traces_in("signals") == [2, None, 4]


@dataclass
class Watched:
    def __post_init__(self):
        built_in.append(threading.current_thread().name)


built_in = []


@sqlite_only
@on_asyncio
async def test_a_state_is_not_loaded_in_the_loops_thread(store_url):
    watched = Workflow("watched", NOP, Watched)
    async with AsyncioClient(store_url) as client:
        await client.start(watched, "a", Watched())
        await client.cancel("a")
        built_in.clear()
        await client.result(watched, "a")
    assert built_in == ["amrita_trio client"]


# By the workflow's name


class OrderModel(pydantic.BaseModel):
    item: str


@pytest.mark.parametrize(
    "state",
    [Order("desk"), make_dataclass("Request", ["item"])("desk"), OrderModel(item="desk")],
    ids=["its class", "a dataclass with its fields", "a model with its fields"],
)
@sqlite_only
def test_the_name_of_a_workflow_is_enough(client, store_url, state):
    assert client.start("orders", "a", state)
    assert not client.start(orders, "a", Order())
    client.send("a", "approval", "Ada")
    with worker(store_url):
        assert client.result(orders, "a").state == Order("desk", ["Ada"])
    result = client.result("orders", "a")
    assert (result.status, result.state) == ("finished", {"item": "desk", "notes": ["Ada"]})


@sqlite_only
def test_a_state_of_the_wrong_class_blocks_its_run_and_says_why(client, store_url):
    client.start("orders", "a", make_dataclass("Invoice", ["amount"])(5))
    with worker(store_url):
        wait_until(lambda: "which Order lacks: amount" in (client.inspect_run("a").blocked or ""))
    assert client.inspect_run("a").steps == 0


@sqlite_only
def test_what_cannot_be_started_by_name(client):
    for name, state, kind, message in [
        ("orders", {"item": "lamp"}, TypeError, "cannot be a dict"),
        ("orders", None, TypeError, "must be of a dataclass"),
        ("orders", Order, TypeError, "must be of a dataclass"),
        ("", Order(), ValueError, "must not be empty"),
        ("a\0", Order(), ValueError, "NUL"),
    ]:
        with pytest.raises(kind, match=message):
            client.start(name, "a", state)
    assert run_ids(client) == []
    client.start("orders", "a", Order())
    with pytest.raises(StoreError, match="belongs to workflow 'orders'"):
        client.result("invoices", "a")
