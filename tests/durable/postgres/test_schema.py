"""Opening a PostgreSQL store: making its schema, and refusing one that is not fit for it."""

import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres.schema import _check_server
from amrita_trio.durable._postgres.store import open_postgres
from tests.support.common import ROOT, raises_if
from tests.support.postgres_store import (
    postgres_store_fixture,  # noqa: F401
    step,
    until,
)
from tests.support.processes import python
from tests.support.store import opened, query

PIPES = {"cwd": ROOT, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

OPENER = """
import sys, trio
from amrita_trio.durable._postgres.store import open_postgres

async def main(url):
    async with open_postgres(url) as store:
        print(await store.list_runs(), flush=True)

print("ready", flush=True)
for line in sys.stdin:
    trio.run(main, line.strip())
"""


def test_several_processes_create_the_schema_at_once(postgres):
    url = postgres.new_database()
    with ExitStack() as stack:
        openers = [stack.enter_context(python("-c", OPENER, **PIPES)) for _ in range(4)]
        assert [opener.stdout.readline() for opener in openers] == ["ready\n"] * 4
        for attempt in range(5):
            for opener in openers:
                print(f"{url}?schema=s{attempt}", file=opener.stdin, flush=True)
            assert [opener.stdout.readline() for opener in openers] == ["[]\n"] * 4


async def test_the_tables_are_those_of_sqlite(store, tmp_path):
    ours = query(
        store,
        "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = "
        "current_schema AND table_name NOT IN ('receipts', 'amrita_trio_format')",
    )
    async with opened(str(tmp_path / "runs.db")) as other:
        theirs = query(
            other,
            "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c "
            "WHERE t.type = 'table' AND t.name NOT IN ('sqlite_sequence', 'clock')",
        )
    assert set(ours) == set(theirs) - {("signals", "id")}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("UPDATE amrita_trio_format SET version = 99", "format 99 .* upgrade amrita-trio"),
        ("UPDATE amrita_trio_format SET version = 4", "format 4 .* upgrade amrita-trio"),
        ("DROP TABLE amrita_trio_format", "another program's tables"),
    ],
)
async def test_a_schema_that_is_not_for_us_is_left_alone(store, postgres_url, edit, message):
    before = query(store, edit, "SELECT * FROM receipts")
    with pytest.raises(StoreError, match=message):
        async with open_postgres(postgres_url):
            pass
    assert query(store, "SELECT * FROM receipts") == before


async def test_an_empty_schema_needs_no_right_to_create_one(postgres):
    postgres.sql("CREATE USER guest PASSWORD 'hunter2'; CREATE SCHEMA lent AUTHORIZATION guest")
    url = postgres.url_of("postgres", "guest:hunter2")
    async with open_postgres(url, schema="lent") as store:
        assert await step(store) == 1
    with pytest.raises(StoreError, match=r"permission denied.*grant"):
        async with open_postgres(url, schema="another"):
            pass


@pytest.mark.parametrize("schema", ["", "a b", 'a"', "pg_x", "a" * 64, 7])
async def test_a_bad_schema_name(postgres, schema):
    with pytest.raises(ValueError, match="schema must be"):
        async with open_postgres(postgres.url, schema=schema):
            pass


async def test_a_database_that_cannot_hold_every_id(postgres):
    postgres.sql("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    with pytest.raises(StoreError, match="encoding is LATIN1"):
        async with open_postgres(postgres.url_of("latin")):
            pass


async def test_an_error_in_the_block_is_bare_and_the_store_is_closed(postgres, postgres_url):
    with pytest.raises(KeyError):
        async with open_postgres(f"{postgres_url}&application_name=brief") as store:
            with store._backend.notifier.subscribe("topic", lambda: None):
                await until(lambda: store._backend.notifier.poll_seconds == 1)
                raise KeyError
    ours = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'brief'"
    await until(lambda: not postgres.sql(ours))
    with pytest.raises(StoreError, match="is closed"):
        await step(store)


@pytest.mark.parametrize(
    ("version", "too_old"), [(120000, 12), (120022, 12), (129999, 12), (130000, None)]
)
def test_the_oldest_server_that_will_do_is_13(version, too_old):
    tx = SimpleNamespace(rows=lambda sql: [(version, "UTF8")], error=StoreError)
    with raises_if(too_old, StoreError, match=f"needs PostgreSQL 13, and this is {too_old};"):
        _check_server(tx)


async def test_opening_sweeps_up_the_receipts_that_are_over_a_day_old(store, postgres_url):
    query(
        store,
        "INSERT INTO receipts VALUES ('old', 125, now() - interval '25 hours')",
        "INSERT INTO receipts VALUES ('new', 123, now() - interval '23 hours')",
    )
    async with open_postgres(postgres_url):
        assert query(store, "SELECT number FROM receipts WHERE number > 100") == [(123,)]


async def test_a_claim_is_leased_for_half_a_minute_by_default(store):
    async with store.claim("run"):
        assert query(store, "SELECT lease_seconds FROM runs") == [(30,)]
