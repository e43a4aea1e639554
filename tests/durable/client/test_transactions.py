"""``connection=``: what holds on both databases."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from amrita_trio import SignalRefused
from amrita_trio.durable import AsyncioClient, Client, StoreError, UnknownRun
from amrita_trio.durable._sql import joining, saves
from amrita_trio.durable._sqlite.memory import MemoryStore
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
from tests.support.store import ODD_TEXTS, opened, sqlite_only


@pytest.fixture
def db(client, store_url):
    """The user's connection, with a table of its own. It has no transaction open."""
    with connect(store_url) as db:
        db.execute("CREATE TEMP TABLE mine (name text)")
        db.commit()
        yield db


def mine(db):
    return [name for (name,) in db.execute("SELECT name FROM mine ORDER BY name")]


@pytest.fixture
def pauses(monkeypatch):
    """A list that grows whenever an attempt has found a lock taken."""
    found = []
    in_a_thread = joining.in_a_thread

    async def spy(function, *arguments):
        found.append(arguments)
        return await in_a_thread(function, *arguments)

    monkeypatch.setattr(joining, "in_a_thread", spy)
    return found


@pytest.mark.parametrize("is_first", [True, False], ids=["ours first", "theirs first"])
def test_a_run_exists_only_once_the_caller_has_committed(client, db, is_first):
    for end, expected in [(db.rollback, []), (db.commit, ["a"])]:
        if not is_first:
            db.execute("INSERT INTO mine VALUES ('a')")
        assert client.start(orders, "a", Order(), connection=db) is True
        assert client.send("a", "approval", "Ada", connection=db) is True
        if is_first:
            db.execute("INSERT INTO mine VALUES ('a')")
        assert run_ids(client) == []
        end()
        assert run_ids(client) == mine(db) == expected
    assert client.inspect_run("a").signals == 1


def test_a_worker_takes_the_run_and_the_signal_after_the_commit(client, db, store_url):
    with worker(store_url):
        client.start(orders, "a", Order(), connection=db)
        db.commit()
        wait_until(lambda: client.inspect_run("a").status == "waiting")
        client.send("a", "approval", "withdrawn", connection=db)
        db.rollback()
        client.send("a", "approval", "Ada", connection=db)
        db.commit()
        assert client.result(orders, "a").state.notes == ["Ada"]


def test_a_call_that_changes_nothing_leaves_the_transaction_usable(client, db, monkeypatch):
    client.start(orders, "old", Order())
    client.start(orders, "over", Order())
    client.cancel("over")
    client.send("old", "approval", key="used")
    db.execute("INSERT INTO mine VALUES ('before')")
    client.start(orders, "new", Order(), connection=db)

    assert client.start(orders, "old", Order(), connection=db) is False
    assert client.start(orders, "new", Order(), connection=db) is False
    assert client.send("old", "approval", key="used", connection=db) is False
    with pytest.raises(StoreError, match="belongs to workflow 'orders'"):
        client.start("other", "old", Order(), connection=db)
    with pytest.raises(UnknownRun):
        client.send("nobody", "approval", connection=db)
    with pytest.raises(SignalRefused, match="cancelled"):
        client.send("over", "approval", key="unused", connection=db)
    monkeypatch.setattr(saves, "write", lambda tx, *rest: tx.rows("SELECT nonsense FROM runs"))
    with pytest.raises(StoreError, match="nonsense"):
        client.start(orders, "half made", Order(), connection=db)

    db.execute("INSERT INTO mine VALUES ('later')")
    db.commit()
    assert mine(db) == ["before", "later"]
    assert run_ids(client) == ["new", "old", "over"]


def test_a_call_that_changes_nothing_keeps_no_lock(client, db, monkeypatch):
    client.start(orders, "a", Order())
    if not isinstance(db, sqlite3.Connection):  # There any write of the caller's locks the file.
        db.execute("INSERT INTO mine VALUES ('a')")
    assert not client.start(orders, "a", Order(), connection=db)
    assert client.cancel("a")


def test_the_callers_own_savepoint_takes_a_run_back(client, db):
    client.start(orders, "kept", Order(), connection=db)
    db.execute("SAVEPOINT amrita_trio")
    client.start(orders, "undone", Order(), connection=db)
    db.execute("ROLLBACK TO amrita_trio")
    db.commit()
    assert run_ids(client) == ["kept"]


def test_an_autocommit_connection_commits_as_it_does_any_statement(client, store_url):
    is_postgres = store_url.startswith("postgresql:")
    options = {"autocommit": True} if is_postgres else {"isolation_level": None}
    with connect(store_url, **options) as db:
        assert client.start(orders, "at once", Order(), connection=db)
        assert not client.start(orders, "at once", Order(), connection=db)
        assert run_ids(client) == ["at once"]
        db.execute("BEGIN")
        client.start(orders, "undone", Order(), connection=db)
        db.execute("ROLLBACK")
    assert run_ids(client) == ["at once"]


@pytest.mark.parametrize(("end", "item"), [("rollback", "second"), ("commit", "first")])
def test_two_transactions_start_one_id(client, db, store_url, pauses, end, item):
    def start_second():
        with connect(store_url) as other:
            is_new = client.start(orders, "a", Order("second"), connection=other)
            other.commit()
        return is_new

    client.start(orders, "a", Order("first"), connection=db)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(start_second)
        wait_until(lambda: len(pauses) > 1 or second.done())
        getattr(db, end)()
        assert second.result() == (item == "second")
    assert client.inspect_run("a").state["item"] == item


def test_the_stores_own_write_waits_for_the_caller_and_does_not_stop_it(client, db):
    client.start(orders, "a", Order(), connection=db)
    with ThreadPoolExecutor(1) as pool:
        same = pool.submit(client.start, orders, "a", Order())
        for number in range(20):
            client.send("a", "approval", number, connection=db)
        assert not same.done()
        db.commit()
        assert same.result() is False
    assert client.inspect_run("a").signals == 20


def test_a_lock_is_not_waited_for_for_ever(client, db, store_url, monkeypatch):
    client.start(orders, "a", Order(), connection=db)
    monkeypatch.setattr(joining, "_PATIENCE_SECONDS", 0.01)
    with connect(store_url) as other, pytest.raises(StoreError, match="locked, and has been"):
        client.start(orders, "a", Order(), connection=other)


def test_odd_text_and_a_large_state(client, db):
    order = Order(notes=[*ODD_TEXTS, "x" * 700_000])
    client.start(orders, "é?%s'\\", order, connection=db)
    client.send("é?%s'\\", "\udc80\0", key="\0", connection=db)
    db.commit()
    client.cancel("é?%s'\\")
    assert client.result(orders, "é?%s'\\").state == order


def test_a_closed_connection(client, db):
    db.close()
    with pytest.raises(StoreError, match="closed"):
        client.start(orders, "a", Order(), connection=db)


@sqlite_only
@pytest.mark.parametrize("module", ["psycopg2.extensions", "asyncpg.connection", "aiosqlite.core"])
def test_other_drivers_are_refused(client, module):
    other = type("Connection", (), {"__module__": module})()
    with pytest.raises(TypeError, match=f"psycopg 3 or sqlite3.* not a {module}.Connection"):
        client.send("a", "approval", connection=other)


@sqlite_only
def test_a_url_is_no_connection_and_is_not_shown(client):
    with pytest.raises(TypeError, match=r"not a builtins\.str") as caught:
        client.send("a", "approval", connection="postgresql://me:secret@/shop")
    assert "secret" not in str(caught.value)


def test_a_connection_to_the_other_kind_of_database(postgres_url, tmp_path):
    file = str(tmp_path / "runs.db")
    for store, other, words in [(file, postgres_url, "PostgreSQL"), (postgres_url, file, "SQLite")]:
        with Client(store) as client, connect(other) as db:
            with pytest.raises(StoreError, match=f"the connection is to {words}"):
                client.start(orders, "a", Order(), connection=db)
            assert run_ids(client) == []


@on_asyncio
async def test_a_sync_connection_that_waits_for_a_lock_does_not_block_the_loop(store_url, pauses):
    async with AsyncioClient(store_url) as client:
        with connect(store_url) as first, connect(store_url) as second:
            await client.start(orders, "a", Order("first"), connection=first)
            cancelled, waiting = [
                asyncio.create_task(client.start(orders, "a", Order(item), connection=second))
                for item in ("cancelled", "second")
            ]
            while len(pauses) < 3:
                await asyncio.sleep(0.002)
            cancelled.cancel()
            await asyncio.wait([cancelled])
            first.rollback()
            assert await waiting is True
            second.commit()
        assert (await client.inspect_run("a")).state["item"] == "second"


async def test_the_store_itself_takes_a_connection(store_url):
    with connect(store_url) as db, connect(store_url) as other:
        async with opened(store_url) as store:
            assert await store.start("orders", "a", Order(), connection=db)
            assert await store.send("a", "approval", connection=db)
            with trio.move_on_after(0.02) as scope:
                await store.start(orders, "a", Order(), connection=other)
            assert scope.cancelled_caught
            assert await store.list_runs() == []
            db.commit()
            assert (await store.inspect_run("a")).signals == 1
        with pytest.raises(StoreError, match="it is closed"):
            await store.send("a", "approval", connection=db)


async def test_a_simulated_store_takes_no_connection():
    store = MemoryStore()
    with connect(":memory:") as db, pytest.raises(StoreError, match="in memory"):
        await store.start(orders, "a", Order(), connection=db)
    store.close()
