"""A user who lacks a right is refused when the store is opened, and is told the GRANT."""

import itertools
import re

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError, open_store
from amrita_trio.durable._postgres import rights
from tests.support.store import change, commit

_numbers = itertools.count(1)


@pytest.fixture
def name(postgres):
    """The name of a new user, which is also that of a schema that does not exist yet."""
    name = f"clerk_{next(_numbers)}"
    postgres.sql(f"CREATE USER {name} PASSWORD 'hunter2'")
    yield name
    postgres.sql(f"DROP SCHEMA IF EXISTS {name} CASCADE; DROP OWNED BY {name}; DROP USER {name}")


def as_user(postgres, name):
    return open_store(postgres.url_of("postgres", f"{name}:hunter2"), schema=name)


async def make_store(postgres, name):
    """Make a store with one run as the administrator, and give the user every right on it."""
    async with open_store(postgres.url, schema=name) as store:
        await commit(store, change(), "old")
    postgres.sql(f"GRANT USAGE ON SCHEMA {name} TO {name}")
    postgres.sql(f"GRANT ALL ON ALL TABLES IN SCHEMA {name} TO {name}")


async def follow_the_advice(postgres, name, expected):
    """Opening is refused, and works for good once the statement in the error has been run."""
    with pytest.raises(StoreError, match=expected) as caught:
        async with as_user(postgres, name):
            pass
    postgres.sql(re.search(r"with (.*?)(, or|$)", str(caught.value))[1])
    async with as_user(postgres, name) as store, store.claim("new") as handle:
        for steps in (1, 2, 3):
            await handle.commit(change(steps=steps, parts={"part": str(steps)}))
    assert postgres.sql(f"SELECT steps FROM {name}.runs WHERE run_id = 'new'") == [(3,)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [(None, "GRANT USAGE, CREATE ON"), ("CREATE", "GRANT USAGE ON"), ("USAGE", "GRANT CREATE ON")],
)
async def test_a_schema_that_was_made_beforehand(postgres, name, given, expected):
    postgres.sql(f"CREATE SCHEMA {name}")
    if given:
        postgres.sql(f"GRANT {given} ON SCHEMA {name} TO {name}")
    await follow_the_advice(postgres, name, expected)


async def test_a_schema_that_the_user_may_not_make(postgres, name):
    await follow_the_advice(postgres, name, "CREATE SCHEMA .* GRANT CREATE ON DATABASE postgres")


@pytest.mark.parametrize(
    ("revoked", "expected"),
    [
        ("USAGE ON SCHEMA {0} FROM {0}", "GRANT USAGE ON SCHEMA"),
        ("ALL ON ALL TABLES IN SCHEMA {0} FROM {0}", "ON ALL TABLES IN SCHEMA"),
        ("UPDATE ON {0}.history FROM {0}", "for tables history;"),
        ("DELETE ON {0}.parts FROM {0}", "for tables parts;"),
        ("INSERT ON {0}.receipts FROM {0}", "for tables receipts;"),
        ("EXECUTE ON ALL FUNCTIONS IN SCHEMA {0} FROM PUBLIC", "GRANT EXECUTE"),
    ],
)
async def test_a_store_that_exists(postgres, name, revoked, expected):
    await make_store(postgres, name)
    postgres.sql(f"REVOKE {revoked.format(name)}")
    await follow_the_advice(postgres, name, expected)


async def test_a_user_who_may_only_read_can_look_and_is_told_what_writing_takes(postgres, name):
    await make_store(postgres, name)
    postgres.sql(f"REVOKE INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {name} FROM {name}")
    async with as_user(postgres, name) as store:
        assert (await store.inspect_run("old")).steps == 1
        with pytest.raises(StoreError, match="INSERT, UPDATE and DELETE on all tables"):
            await store.send("old", "news")


async def test_an_administrators_own_table_in_the_schema_does_not_count(postgres, name):
    await make_store(postgres, name)
    postgres.sql(f"CREATE TABLE {name}.runs_backup AS TABLE {name}.runs")
    async with as_user(postgres, name) as store:
        assert await store.send("old", "news")


async def test_every_table_of_a_store_is_checked(postgres, name):
    await make_store(postgres, name)
    tables = postgres.sql("SELECT tablename FROM pg_tables WHERE schemaname = %s", name)
    assert {table for (table,) in tables} <= set(rights.NEEDED)


async def test_an_upgrade_by_a_user_who_does_not_own_the_tables(postgres, name, monkeypatch):
    def upgrade(schema, tx):
        tx.do("ALTER TABLE runs ADD COLUMN more text")

    await make_store(postgres, name)
    monkeypatch.setattr("amrita_trio.durable._postgres.rights.prepare", upgrade)
    with pytest.raises(StoreError, match=r"must be owner.*open the store once as that user"):
        async with as_user(postgres, name):
            pass


async def test_tables_do_not_stay_in_pg_temp_if_usage_is_lost_at_the_last_moment(
    postgres, name, monkeypatch
):
    def revoke_and_prepare(schema, tx, prepare=rights.prepare):
        postgres.sql(f"REVOKE USAGE ON SCHEMA {name} FROM {name}")
        prepare(schema, tx)

    postgres.sql(f"CREATE SCHEMA {name}; GRANT ALL ON SCHEMA {name} TO {name}")
    monkeypatch.setattr(rights, "prepare", revoke_and_prepare)
    with pytest.raises(StoreError, match="GRANT USAGE"):
        async with as_user(postgres, name):
            pass
    assert postgres.sql("SELECT relname FROM pg_class WHERE relpersistence = 't'") == []
