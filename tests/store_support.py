"""Fixtures and shorthand for the tests of the store's ledger."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from amrita_trio.durable import SQLiteStore
from amrita_trio.durable._ledger import Change

ROOT = Path(__file__).parent.parent
TABLES = ["runs", "parts", "waits", "signals", "signal_keys", "history"]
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


@pytest.fixture(name="store")
def store_fixture(tmp_path):
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        yield store


@pytest.fixture(name="ledger")
async def ledger_fixture(store):
    """The owner of "run", which has been saved once."""
    async with store.claim("run") as ledger:
        await ledger.commit(change())
        yield ledger


@pytest.fixture(name="wall")
def wall_fixture(monkeypatch):
    """The store's clock, which stands at ``wall.now``."""
    wall = SimpleNamespace(now=100.0)
    monkeypatch.setattr(time, "time", lambda: wall.now)
    return wall


def change(status="running", steps=1, document='{"state": 0}', **rest):
    return Change(status, steps, document, **rest)


def sql(path, statement, *parameters):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement, parameters).fetchall()


def contents(store):
    return {table: sql(store.path, f"SELECT * FROM {table}") for table in TABLES}
