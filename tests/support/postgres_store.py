"""Writes that count, and ways to watch and disturb them, for the tests of the PostgreSQL backend.

Import this only after ``pytest.importorskip("psycopg")``.
"""

import functools
from contextlib import contextmanager

import pytest
import trio

from amrita_trio.durable._postgres.address import Unreachable
from amrita_trio.durable._postgres.connection import PostgresConnection
from amrita_trio.durable._sql.backend import RUN_COLUMNS
from tests.support.store import opened, query


@pytest.fixture(name="store")
async def postgres_store_fixture(postgres_url):
    async with opened(postgres_url) as store:
        yield store


@pytest.fixture(name="trips")
def trips_fixture(monkeypatch):
    """The SQL of each round trip that any connection makes during the test."""
    trips = []
    exchange = PostgresConnection.exchange

    def spy(self, statements):
        trips.append("; ".join(statement.sql for statement in statements))
        return exchange(self, statements)

    monkeypatch.setattr(PostgresConnection, "exchange", spy)
    return trips


def count(run_id, tx):
    """Add one to the run's steps, in a way that shows both a lost update and a repeated one.

    Returns the new number of steps.
    """
    row = tx.run_row(run_id)
    if row is None:
        tx.do(
            "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
            "VALUES (?, 'running', 1, ?, ?, 0, ?)",
            *(run_id, tx.now(), tx.now(), b""),
        )
        return 1
    run = dict(zip(RUN_COLUMNS, row, strict=True))
    new_steps = run["steps"] + 1
    tx.do("UPDATE runs SET steps = ?, updated = ? WHERE id = ?", new_steps, tx.now(), run["id"])
    return new_steps


async def step(store, run_id="run"):
    """``count``, with the ordinary commit."""
    return await store._backend.write(run_id, functools.partial(count, run_id))


async def lone_step(store, run_id="run"):
    """``count``, with the optimistic commit if the write before was also a lone step of the run."""
    return await store._backend.write_step(run_id, functools.partial(count, run_id))


def steps(store):
    """The stored number of steps of each run."""
    return dict(query(store, "SELECT run_id, steps FROM runs"))


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.005)


@contextmanager
def losing_a_commit(monkeypatch, instead):
    """The next exchange that commits a change loses its connection.

    In its place ``instead(exchange, statements)`` is called, which decides what the server gets.
    """
    exchange = PostgresConnection.exchange
    lost = []

    def lossy(self, statements):
        if not lost and any(map(leaves_a_receipt, statements)):
            lost.append(statements)
            instead(functools.partial(exchange, self), statements)
            raise Unreachable("lost")
        return exchange(self, statements)

    with monkeypatch.context() as patch:
        patch.setattr(PostgresConnection, "exchange", lossy)
        yield
    assert lost


def leaves_a_receipt(statement):
    """An optimistic commit has its receipt in its script."""
    return "INTO receipts" in statement.sql or any(map(leaves_a_receipt, statement.script))
