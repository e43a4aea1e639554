"""Fixtures and shorthand for the tests of the bundled stores."""

import importlib.util
import re
import sqlite3
import time
import weakref
from contextlib import AsyncExitStack, asynccontextmanager, closing
from types import SimpleNamespace

import attrs
import pytest

from amrita_trio.durable import SQLiteStore
from amrita_trio.durable._handle import Change

TABLES = ["runs", "parts", "waits", "signals", "signal_keys", "signals_set_aside", "history"]
ODD_TEXTS = [
    "a\0b",
    "a\0c",
    "'); DROP TABLE runs; --",
    "?%s",
    "\udc80",
    "\ud83d\ude00",
    "😀",
    "007",
]


sqlite_only = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
postgres_only = pytest.mark.parametrize("store_url", ["postgres"], indirect=True)

_urls = weakref.WeakKeyDictionary()


@asynccontextmanager
async def opened(url, **options):
    """As ``open_store``, but SQLite does not wait for the disk, and ``query`` works on it."""
    async with AsyncExitStack() as stack:
        if url.startswith("postgresql:"):
            from amrita_trio.durable._postgres.store import open_postgres  # noqa: PLC0415 - needs psycopg

            store = await stack.enter_async_context(open_postgres(url, **options))
        else:
            store = stack.enter_context(SQLiteStore(url, synchronous="NORMAL", **options))
        _urls[store] = url
        yield store


@pytest.fixture(name="store")
async def store_fixture(store_url):
    """The store at ``store_url``: one on each database, unless the test is marked for one only."""
    async with opened(store_url) as store:
        yield store


@pytest.fixture(name="store")
def sqlite_store_fixture(tmp_path):
    """In place of ``store_fixture``, for a file that tests SQLite alone, also in sync tests."""
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        yield store


@pytest.fixture(name="handle")
async def handle_fixture(store):
    """The owner of "run", which has been saved once."""
    async with store.claim("run") as handle:
        await handle.commit(change())
        yield handle


@pytest.fixture(name="wall")
def wall_fixture(monkeypatch):
    """The store's clock, which stands at ``wall.now``."""
    wall = SimpleNamespace(now=100.0)
    monkeypatch.setattr(time, "time", lambda: wall.now)
    if importlib.util.find_spec("psycopg"):
        clock = "amrita_trio.durable._postgres.transaction.PostgresTransaction.now"
        monkeypatch.setattr(clock, lambda self: float(wall.now))
    return wall


def change(status="running", steps=1, document='{"state": 0}', **rest):
    return Change(status, steps, document, **rest)


async def commit(store, change, run_id="run"):
    """Save as an owner that has seen every signal, and let go, so that the run shows its due."""
    async with store.claim(run_id) as handle:
        await handle.open()
        await handle.commit(attrs.evolve(change, release=True))


def sql(path, statement, *parameters):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement, parameters).fetchall()


def connect(store):
    """Another program's connection to a PostgreSQL store."""
    import psycopg  # noqa: PLC0415 - the tests of SQLite do without

    url = _urls[store].partition("?")[0]
    return psycopg.connect(url, autocommit=True, options=f"-c search_path={store.schema}")


def query(store, *statements):
    """Go behind the store's back, in SQLite's dialect. Gives the rows of the last statement."""
    if isinstance(store, SQLiteStore):
        return [sql(store.path, statement) for statement in statements][-1]
    with connect(store) as db:
        for statement in statements:
            cursor = db.execute(re.sub(r"\bx'(\w*)'", r"'\\x\1'", statement))
        return cursor.fetchall() if cursor.description else []


def contents(store):
    """Every row that belongs to any run, by table."""
    if isinstance(store, SQLiteStore):
        return {table: sql(store.path, f"SELECT * FROM {table}") for table in TABLES}
    with connect(store) as db:
        return {
            table: db.execute(f"SELECT * FROM {table} ORDER BY 1, 2").fetchall() for table in TABLES
        }
