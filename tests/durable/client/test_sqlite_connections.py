"""``connection=`` with sqlite3."""

import os
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from amrita_trio.durable import RunOwned, SQLiteStore, StoreError
from amrita_trio.durable._sql import saves
from tests.support.clients import (
    Order,
    client_fixture,  # noqa: F401 - a fixture
    connect,
    orders,
    run_ids,
)
from tests.support.store import sql, sqlite_only

pytestmark = sqlite_only


def test_factories_and_converters_play_no_part_and_stay(client, store_url, monkeypatch):
    for declared in ("TEXT", "INTEGER", "REAL", "BLOB"):
        monkeypatch.setitem(sqlite3.converters, declared, lambda data: "converted")
    detect_types = sqlite3.PARSE_DECLTYPES | sqlite3.PARSE_COLNAMES
    with connect(store_url, detect_types=detect_types, timeout=7) as db:
        db.text_factory = bytes
        db.row_factory = lambda cursor, row: {"row": row}
        assert client.start(orders, "a", Order(), connection=db)
        assert not client.start(orders, "a", Order(), connection=db)
        assert client.send("a", "approval", "Ada", key="k", connection=db)
        with pytest.raises(StoreError, match="belongs to workflow 'orders'"):
            client.start("other", "a", Order(), connection=db)
        db.commit()
        assert db.execute("SELECT 'text'").fetchone() == {"row": (b"text",)}
        assert db.execute("PRAGMA busy_timeout").fetchone() == {"row": (7000,)}
    assert client.inspect_run("a").signals == 1


@pytest.mark.skipif(sys.version_info < (3, 12), reason="sqlite3 has autocommit= since 3.12")
@pytest.mark.parametrize(("autocommit", "expected"), [(True, ["a"]), (False, [])])
def test_the_attribute_autocommit(client, store_url, autocommit, expected):
    with connect(store_url, autocommit=autocommit) as db:
        client.start(orders, "a", Order(), connection=db)
        db.rollback()
    assert run_ids(client) == expected


def test_a_call_that_fails_leaves_no_transaction_open(client, store_url):
    with connect(store_url) as db:
        with pytest.raises(StoreError, match="no run"):
            client.send("a", "approval", connection=db)
        assert not db.in_transaction


def test_another_file_is_refused(client, store_url, tmp_path):
    copy = str(tmp_path / "copy.db")
    sql(store_url, "VACUUM INTO ?", copy)
    for path, words in [(copy, "another file, '.*copy.db'"), (":memory:", "in memory")]:
        with connect(path) as db:
            db.execute("ATTACH ? AS store", [store_url])
            with pytest.raises(StoreError, match=words):
                client.start(orders, "a", Order(), connection=db)
            assert not db.in_transaction
            assert db.total_changes == 0
    assert run_ids(client) == []


def test_another_name_of_the_file_is_taken(client, store_url, tmp_path):
    os.symlink(store_url, tmp_path / "link.db")
    with connect(f"file:{tmp_path}/link.db", uri=True) as db, db:
        assert client.start(orders, "a", Order(), connection=db)
    assert run_ids(client) == ["a"]


def test_a_transaction_that_has_read_an_older_state_is_told_at_once(client, store_url):
    with connect(store_url) as db:
        db.execute("BEGIN")
        db.execute("SELECT * FROM runs").fetchall()
        client.start(orders, "meanwhile", Order())
        with pytest.raises(StoreError, match="BEGIN IMMEDIATE"):
            client.start(orders, "a", Order(), connection=db)
        assert db.in_transaction


def test_a_connection_of_another_thread_is_refused(client, store_url):
    with connect(store_url) as db, ThreadPoolExecutor(1) as pool:
        call = pool.submit(client.start, orders, "a", Order(), connection=db)
        with pytest.raises(StoreError, match="same thread"):
            call.result()


def test_ctrl_c_halfway_takes_back_our_part_only(client, store_url, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    with connect(store_url) as db:
        client.start(orders, "whole", Order(), connection=db)
        monkeypatch.setattr(saves, "write", interrupt)
        with pytest.raises(KeyboardInterrupt):
            client.start(orders, "half", Order(), connection=db)
        db.commit()
    assert run_ids(client) == ["whole"]


def test_it_says_so_when_sqlite_has_ended_the_transaction(client, store_url, monkeypatch):
    def fail(tx, *args):
        tx.do("INSERT OR ROLLBACK INTO clock VALUES (NULL)")

    monkeypatch.setattr(saves, "write", fail)
    with connect(store_url) as db, pytest.raises(StoreError, match="SQLite has rolled back"):
        client.start(orders, "a", Order(), connection=db)


def test_a_clock_that_was_set_is_followed_within_the_transaction(client, store_url, monkeypatch):
    client.start(orders, "queued", Order())
    wall = time.time
    monkeypatch.setattr(time, "time", lambda: wall() - 3600)
    with connect(store_url) as db, db:
        client.start(orders, "a", Order(), connection=db)
    assert sql(store_url, "SELECT count(*) FROM runs WHERE due <= ?", time.time()) == [(2,)]


async def test_an_id_that_run_durable_is_beginning_is_refused(store_url):
    with SQLiteStore(store_url) as store, connect(store_url) as db:
        async with store.claim("a") as handle:
            await handle.open()
            with pytest.raises(RunOwned):
                await store.start(orders, "a", Order(), connection=db)
