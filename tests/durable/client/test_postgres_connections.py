"""``connection=`` with psycopg."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.adapt import Dumper, Loader
from psycopg.pq import TransactionStatus
from psycopg.rows import dict_row

from amrita_trio.durable import AsyncioClient, Client, StoreError
from amrita_trio.durable._client import awaitable
from amrita_trio.durable._postgres.notifier import _digest
from amrita_trio.durable._sql import joining, saves
from amrita_trio.durable._sql.notifier import work_topic
from tests.support.clients import (
    Order,
    client_fixture,  # noqa: F401 - a fixture
    connect,
    on_asyncio,
    orders,
    run_ids,
    wait_until,
)
from tests.support.postgres_server import postgres_server
from tests.support.store import opened, postgres_only
from tests.support.workers import until

pytestmark = postgres_only


class Garbling(Loader, Dumper):
    def load(self, data):
        return "garbled"

    def dump(self, value):
        return b"garbled"


def settings_of(db):
    with psycopg.Cursor(db) as cursor:
        answer = cursor.execute("SELECT name, setting FROM pg_settings").pgresult
        return {answer.get_value(row, 0): answer.get_value(row, 1) for row in range(answer.ntuples)}


def test_settings_factories_and_adapters_play_no_part_and_stay(client, store_url):
    options = {"row_factory": dict_row, "cursor_factory": psycopg.ClientCursor}
    with connect(store_url, client_encoding="LATIN1", **options) as db:
        for name in ("text", "int8", "float8", "bytea", "bool"):
            db.adapters.register_loader(name, Garbling)
        for kind in (str, int, float, bytes):
            db.adapters.register_dumper(kind, Garbling)
        db.execute("CREATE TEMP TABLE runs (mine text)")
        db.execute("SET search_path = \"é\"; SET bytea_output = 'escape'")
        db.execute("SET extra_float_digits = -15; SET standard_conforming_strings = off")
        after_commit = settings_of(db)
        db.execute("SET LOCAL lock_timeout = '7s'")
        before = settings_of(db)

        run_id = "é😀\\'"
        assert client.start(orders, run_id, Order(), connection=db)
        assert settings_of(db) == before
        assert not client.start(orders, run_id, Order(), connection=db)
        assert client.send(run_id, "approval", "Ada", key="k", connection=db)
        assert settings_of(db) == before
        db.commit()
        assert settings_of(db) == after_commit
    assert client.inspect_run(run_id).signals == 1


def test_the_commit_notifies_and_nothing_does_before(client, store_url):
    channel = f"amrita_{_digest(store_url.rpartition('=')[2])}"
    with connect(store_url) as db, connect(store_url, autocommit=True) as listener:
        heard = []
        listener.add_notify_handler(lambda message: heard.append(message.payload.split()[1]))
        listener.execute(f"LISTEN {channel}")
        client.start("undone", "a", Order(), connection=db)
        db.rollback()
        client.start(orders, "a", Order(), connection=db)
        listener.execute("SELECT 1")
        assert heard == []
        db.commit()
        wait_until(lambda: listener.execute("SELECT 1") and heard)
    assert heard == [_digest(work_topic("orders"))]


async def test_a_worker_on_the_same_store_is_notified_too(store_url):
    heard = []
    async with opened(store_url) as store:
        notifier = store._backend.notifier
        with notifier.subscribe(work_topic("orders"), lambda: heard.append("work")):
            await until(lambda: heard)  # Everyone is told to look once the store is listening.
            heard.clear()
            with connect(store_url) as db:
                await store.start(orders, "a", Order(), connection=db)
                assert heard == []
                db.commit()
            await until(lambda: heard)


def test_a_transaction_that_we_begin_is_of_the_connections_kind(client, store_url):
    with connect(store_url) as db:
        db.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        db.read_only = True
        with pytest.raises(StoreError, match=r"read-only.*transaction can write"):
            client.start(orders, "a", Order(), connection=db)
        assert db.info.transaction_status == TransactionStatus.IDLE
        db.read_only = False
        client.start(orders, "a", Order(), connection=db)
        assert db.execute("SHOW transaction_isolation").fetchone() == ("repeatable read",)


def test_a_read_only_transaction_stays_usable(client, store_url):
    with connect(store_url) as db:
        db.execute("SET TRANSACTION READ ONLY")
        with pytest.raises(StoreError, match="transaction can write"):
            client.start(orders, "a", Order(), connection=db)
        assert db.info.transaction_status == TransactionStatus.INTRANS


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_a_snapshot_that_is_out_of_date(client, store_url, level):
    client.start(orders, "changed", Order())
    with connect(store_url) as db:
        db.execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
        db.execute("SELECT 1")
        client.send("changed", "approval")
        client.start(orders, "unseen", Order())
        with pytest.raises(StoreError, match="took its snapshot"):
            client.send("changed", "approval", connection=db)
        with pytest.raises(StoreError, match="took its snapshot"):
            client.start(orders, "unseen", Order(), connection=db)
        assert client.start(orders, "new", Order(), connection=db)
        db.commit()
    assert run_ids(client) == ["changed", "new", "unseen"]
    assert client.inspect_run("changed").signals == 1


def test_a_connection_that_cannot_take_a_statement_now(client, store_url, monkeypatch):
    monkeypatch.setattr(joining, "_PATIENCE_SECONDS", 0)

    def refused(words):
        with pytest.raises(StoreError, match=words):
            client.start(orders, "a", Order(), connection=db)

    with connect(store_url) as db:
        with pytest.raises(psycopg.DataError):
            db.execute("SELECT 1 / 0")
        refused("has failed already")
        assert db.info.transaction_status == TransactionStatus.INERROR
        db.rollback()
        with db.pipeline():
            refused("pipeline mode")
        for _ in db.cursor().stream("SELECT 1"):
            refused("has been busy")
        db.pgconn.send_query(b"SELECT 1")
        refused("in the middle of a query")
    assert run_ids(client) == []


@pytest.mark.parametrize(
    ("autocommit", "words"), [(False, "cannot be committed"), (True, "nobody knows")]
)
def test_a_connection_that_is_lost(client, store_url, postgres, autocommit, words):
    with connect(store_url, autocommit=autocommit) as db:
        pid = db.info.backend_pid
        postgres.sql("SELECT pg_terminate_backend(%s)", pid)
        wait_until(lambda: not postgres.sql("SELECT 1 FROM pg_stat_activity WHERE pid = %s", pid))
        with pytest.raises(StoreError, match=f"has been lost.*{words}"):
            client.start(orders, "a", Order(), connection=db)


def test_a_user_without_rights(client, store_url):
    with connect(store_url) as db:
        db.execute("CREATE ROLE stranger; SET LOCAL ROLE stranger")
        with pytest.raises(StoreError, match="needs the same rights"):
            client.start(orders, "a", Order(), connection=db)
        assert db.execute("SELECT current_user").fetchone() == ("stranger",)


def test_another_database_or_server_with_the_same_tables(client, store_url, postgres):
    query = store_url.partition("?")[2]
    with postgres_server(standby_of=postgres) as copy:
        copy.sql("SELECT pg_promote(false)")
        for url, words in [
            (f"{postgres.new_database()}?{query}", "another database, 'database_"),
            (f"{copy.url}?{query}", "'postgres' on another server"),
        ]:
            with Client(url, connect_wait=60) as other, connect(url) as db:
                db.execute("SELECT 1")
                with pytest.raises(StoreError, match=words):
                    client.start(orders, "a", Order(), connection=db)
                assert db.info.transaction_status == TransactionStatus.INTRANS
                db.commit()
                assert run_ids(other) == run_ids(client) == []


def test_a_server_that_has_restarted_is_no_other_server(client, store_url, postgres):
    for run_id in ("before", "later"):
        with connect(store_url, autocommit=True) as db:
            assert client.start(orders, run_id, Order(), connection=db)
        if run_id == "before":
            postgres.restart()


def test_through_a_pooler(client, store_url, pooler):
    with pooler() as url, connect(url) as db:
        assert client.start(orders, "a", Order(), connection=db)
        db.commit()
    assert run_ids(client) == ["a"]


def test_an_open_transaction_holds_up_no_other_run(client, store_url):
    client.start(orders, "a", Order())
    with connect(store_url) as db:
        client.send("a", "approval", connection=db)
        client.start(orders, "b", Order(), connection=db)
        assert client.start(orders, "c", Order())
        assert client.cancel("c")


def test_threads_share_a_connection(client, store_url):
    with connect(store_url) as db, ThreadPoolExecutor(4) as pool:
        before = settings_of(db)
        calls = [pool.submit(client.start, orders, id, Order(), connection=db) for id in "abcdabcd"]
        assert sum(call.result() for call in calls) == 4
        assert settings_of(db) == before
        db.commit()
    assert run_ids(client) == list("abcd")


@on_asyncio
async def test_tasks_share_an_async_connection(store_url):
    url = store_url.partition("?")[0]
    async with AsyncioClient(store_url) as client, await psycopg.AsyncConnection.connect(url) as db:

        async def start(run_id):
            is_new = await client.start(orders, run_id, Order(), connection=db)
            await db.execute("SELECT 1")
            return is_new and await client.send(run_id, "approval", connection=db)

        async with db.transaction(force_rollback=True):
            await start("undone")
        async with db.transaction():
            assert sum(await asyncio.gather(*map(start, "abcabc"))) == 3
            assert await client.list_runs() == []
        assert [run.signals for run in await client.list_runs()] == [1, 1, 1]

        with pytest.raises(TypeError, match="pass it to an AsyncioClient"):
            Client(store_url).start(orders, "d", Order(), connection=db)


@on_asyncio
async def test_a_cancelled_call_gives_the_connection_back_first(store_url, monkeypatch):
    is_writing = threading.Event()

    def write_slowly(tx, *rest):
        is_writing.set()
        tx.rows("SELECT pg_sleep(0.1)")

    monkeypatch.setattr(saves, "write", write_slowly)
    monkeypatch.setattr(awaitable, "CANCEL_SECONDS", 0.001)
    url = store_url.partition("?")[0]
    async with AsyncioClient(store_url) as client, await psycopg.AsyncConnection.connect(url) as db:

        async def request():
            async with db.transaction():
                await client.start(orders, "a", Order(), connection=db)

        task = asyncio.create_task(request())
        await asyncio.to_thread(is_writing.wait)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()
        assert db.info.transaction_status == TransactionStatus.IDLE
        assert await client.list_runs() == []
