"""How a transaction for much data cuts it up, with limits so small that little data meets them."""

import random
import threading
from contextlib import closing

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import bulk, transaction
from amrita_trio.durable._postgres.address import Address
from amrita_trio.durable._postgres.bulk import BulkTransaction, for_bulk
from amrita_trio.durable._postgres.connection import PostgresConnection, statement
from amrita_trio.durable._postgres.transaction import (
    READING,
    WRITING,
    JobTooLarge,
    PostgresTransaction,
)
from tests.support.postgres_store import trips_fixture  # noqa: F401


@pytest.fixture
def connection(postgres):
    with closing(PostgresConnection(Address(postgres.url), threading.Event())) as connection:
        yield connection


@pytest.fixture
def tx(connection, monkeypatch):
    monkeypatch.setattr(bulk, "MOST_JOB_DATA", 1000)
    monkeypatch.setattr(bulk, "_PIECE_SIZE", 600)
    return BulkTransaction(connection, [statement("BEGIN")], StoreError)


def pieces_by_trip(trips):
    return [trip.count("set_config") for trip in trips if "set_config" in trip]


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([999], []),
        ([1000], []),
        ([1001], [1, 1]),
        ([1800], [1, 1, 1]),
        ([1801], [1, 1, 1, 1]),
        ([255, 256, 600], [1]),
        ([257, 900], [2, 1]),
        ([300, 300, 300, 300, 300], [2, 2, 1]),
        ([300, 299, 300, 300, 299, 300, 300], [3, 3, 1]),
    ],
)
def test_long_values_go_ahead_in_pieces_and_short_pieces_share_a_trip(tx, trips, sizes, expected):
    source = random.Random(1)
    values = tuple(source.randbytes(size) for size in sizes)
    columns = ", ".join(["?"] * len(values))
    assert tx.rows(f"SELECT {columns}", *values) == [values]
    assert pieces_by_trip(trips) == expected


def test_long_text_keeps_its_nul_and_its_characters_across_pieces(tx):
    text = "a\0é😀\1" * 300
    assert tx.rows("SELECT ?, ?, NULL::bytea, ?", text, 7, b"") == [(text, 7, None, b"")]


def test_the_longest_value_is_taken_and_one_byte_more_is_refused(tx, monkeypatch):
    monkeypatch.setattr(bulk, "_LONGEST_VALUE", 2000)
    assert tx.rows("SELECT length(?)", bytes(2000)) == [(2000,)]
    with pytest.raises(StoreError, match="takes 2,001 bytes"):
        tx.rows("SELECT length(?)", bytes(2001))


def test_a_piece_fills_a_message_once_it_is_encoded(connection, trips):
    tx = BulkTransaction(connection, [statement("BEGIN")], StoreError)
    size = bulk.MESSAGE_SIZE // 4 * 3
    assert tx.rows("SELECT length(?)", bytes(size)) == [(size,)]
    assert pieces_by_trip(trips) == [1]
    trips.clear()
    assert tx.rows("SELECT length(?)", bytes(size + 1)) == [(size + 1,)]
    assert pieces_by_trip(trips) == [1, 1]


@pytest.mark.parametrize(("on_unix_socket", "fetches"), [(True, 10), (False, 2)])
def test_an_answer_comes_in_smaller_parts_over_a_unix_socket(
    tx, connection, trips, on_unix_socket, fetches
):
    connection.on_unix_socket = on_unix_socket
    assert tx.rows("SELECT repeat('x', 600000)") == [("x" * 600_000,)]
    assert sum("FETCH" in trip for trip in trips) == fetches


def test_a_change_may_return_rows(tx):
    tx.do("CREATE TEMPORARY TABLE numbers (number int)")
    assert tx.rows("INSERT INTO numbers VALUES (?) RETURNING number", 7) == [(7,)]


def test_a_job_that_fails_after_its_first_change_leaves_nothing(tx):
    def work(tx):
        tx.do("CREATE TEMPORARY TABLE numbers (number int)")
        raise KeyError

    assert isinstance(tx.perform(work, None).error, KeyError)
    assert tx.rows("SELECT to_regclass('numbers') IS NULL") == [(True,)]
    assert tx.xid_if_changed() is None


@pytest.mark.parametrize(
    ("mode", "statement_time", "idle_time"),
    [
        (WRITING, "30s", "5s"),
        (READING, "30s", "1min"),
        (for_bulk(WRITING), "5min", "15s"),
        (for_bulk(READING), "5min", "1min"),
    ],
)
def test_much_data_gets_more_time_and_never_less(connection, mode, statement_time, idle_time):
    tx = PostgresTransaction(connection, mode.configure(connection, "runs"), StoreError)
    assert tx.rows("SHOW statement_timeout") == [(statement_time,)]
    assert tx.rows("SHOW idle_in_transaction_session_timeout") == [(idle_time,)]


def test_each_job_in_a_shared_transaction_may_fill_half_a_message(connection):
    tx = PostgresTransaction(connection, [statement("BEGIN")], StoreError)
    sql = "SELECT ?"
    room = transaction.MESSAGE_SIZE // 2 - 2 * len(sql) - 100

    def sending(size):
        def work(tx):
            tx.do(sql, "x" * 100)
            tx.do(sql, bytes(size))

        return work

    assert tx.perform(sending(room), None).unwrap() is None
    assert tx.perform(sending(room), None).unwrap() is None
    too_large = tx.perform(sending(room + 1), None).error
    assert isinstance(too_large, JobTooLarge)
    assert too_large.__traceback__ is None
