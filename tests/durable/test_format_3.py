"""Stores that release 1.1.0 has written become format 3, whole or not at all."""

import json
import shutil

import pytest

from amrita_trio.durable import SQLiteStore
from tests import format_2_orders as subject
from tests.support.common import ROOT
from tests.support.processes import run_python
from tests.support.store import opened, query, sql
from tests.support.stored_formats import FIXTURES, advance
from tests.support.workers import until_it_is, working

# How release 1.1.0 reads a run's row, which every one of its writes begins with.
ROW_OF_1_1_0 = "SELECT id, run_id, workflow, status, steps, owner, lease, fence FROM runs"
KEPT = "SELECT id, run_id, status, steps, due, fence, checksum, document FROM runs ORDER BY id"


@pytest.fixture
def old_file(tmp_path):
    return shutil.copy(FIXTURES / "format2-workers.db", tmp_path)


@pytest.fixture
def old_database(postgres):
    url = postgres.new_database()
    postgres.restore(FIXTURES / "format2-postgres.sql", url)
    return url


@pytest.fixture(params=["old_file", "old_database"])
def old(request):
    return str(request.getfixturevalue(request.param))


async def test_every_run_of_format_2_goes_on(old):
    orders = subject.orders()
    async with opened(old) as store:
        runs = await store.list_runs(workflow="orders")
        assert {run.run_id: run.status for run in runs} == subject.STATUSES
        assert (await store.inspect_run("failed")).failure.node == "charge"
        assert (await store.history("finished"))[0].node == "reserve"
        async with working(store, orders):
            cancelled = await store.result(orders, "to be cancelled")
            assert (cancelled.status, cancelled.state.done) == ("cancelled", ["reserved", "closed"])
            for run_id in "pending", "waiting":
                await store.send(run_id, "ok")
            for run_id in "pending", "waiting", "signalled", "leased":
                await store.send(run_id, "pay", "paid")
            assert await store.retry("failed")
            for run_id in "pending", "waiting", "signalled", "leased", "failed", "suspended":
                await until_it_is(store, "suspended", run_id)
                await store.retry(run_id)
                result = await store.result(orders, run_id)
                assert (result.status, result.state.done[:2]) == (
                    "finished",
                    ["reserved", "closed"],
                )
                assert len(result.state.done) == 3
        assert await store.start(orders, "new", subject.Order("new"))
        assert query(store, "SELECT run_id FROM runs ORDER BY id DESC LIMIT 1") == [("new",)]


async def test_a_step_that_failed_under_1_1_0_keeps_its_key(old):
    async with opened(old) as store:
        before = (await store.inspect_run("failed")).failure.error
        await store.retry("failed")
        async with working(store, subject.orders(bug=True)):
            assert (await until_it_is(store, "failed", "failed")).failure.error == before


async def test_runs_on_postgres_keep_their_keys(old_database):
    async with opened(old_database) as store:
        runs = [run for run in await store.list_runs() if run.workflow is None]
        expected = await advance(store, "fresh", [])
        keys = []
        for run in runs:
            assert await advance(store, run.run_id, keys) == expected
    assert keys == json.loads((FIXTURES / "format2-postgres-keys.json").read_text("utf-8"))


async def test_release_1_1_0_cannot_write_to_a_migrated_store(old):
    async with opened(old) as store:
        with pytest.raises(Exception, match=r"no such column: lease|\"lease\" does not exist"):
            query(store, ROW_OF_1_1_0)


def tables(path):
    return sql(path, "SELECT name, sql FROM sqlite_master ORDER BY name")


def test_a_migrated_file_is_like_a_new_one(old_file, tmp_path):
    before = sql(old_file, KEPT), sql(old_file, "SELECT * FROM sqlite_sequence ORDER BY name")
    for path in old_file, tmp_path / "new.db":
        SQLiteStore(path).close()
    assert tables(old_file) == tables(tmp_path / "new.db")
    after = sql(old_file, KEPT), sql(old_file, "SELECT * FROM sqlite_sequence ORDER BY name")
    assert after == before


def test_a_migration_of_a_file_survives_being_killed(old_file, tmp_path):
    sql(
        old_file,
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) "
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "SELECT i, 'finished', 1, 1, 1, 0, zeroblob(500) FROM n",
    )
    copies = [tmp_path / f"{number}.db" for number in range(12)]
    done = run_python("-m", "tests.support.store_migrator", "kill", old_file, *copies, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    layouts = {2: tables(old_file), 3: tables(copies[-1])}
    versions = set()
    for copy in copies:
        [(version,)] = sql(copy, "PRAGMA user_version")
        versions.add(version)
        assert tables(copy) == layouts[version]
        SQLiteStore(copy).close()
        assert sql(copy, KEPT) == sql(old_file, KEPT)
    assert versions == {2, 3}


async def test_a_migration_on_postgres_survives_being_killed(postgres, old_database):
    """An event trigger ends the migrating session as it makes the last of the new tables."""

    def ask(statement):
        return postgres.sql(statement, url=old_database)

    kept = KEPT.replace("FROM runs", "FROM amrita_trio.runs")
    before = ask(kept)
    ask(
        """CREATE SEQUENCE public.tries;
        CREATE FUNCTION public.die() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
            IF to_regclass('amrita_trio.schedule_ticks') IS NOT NULL
                AND nextval('public.tries') = 1 THEN
                PERFORM pg_terminate_backend(pg_backend_pid());
            END IF;
        END $$;
        CREATE EVENT TRIGGER die ON ddl_command_end EXECUTE FUNCTION public.die()"""
    )
    async with opened(old_database) as store:
        assert (await store.inspect_run("waiting")).status == "waiting"
    assert ask("SELECT last_value > 1 FROM public.tries") == [(True,)]
    assert (ask(kept), ask("SELECT * FROM amrita_trio.amrita_trio_format")) == (before, [(3,)])


async def test_a_migration_passes_on_the_rights_to_the_old_tables(postgres, old_database):
    postgres.sql(
        "CREATE ROLE migrated LOGIN PASSWORD 'secret';"
        "GRANT USAGE ON SCHEMA amrita_trio TO migrated;"
        "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA amrita_trio TO migrated",
        url=old_database,
    )
    url = old_database.replace("//postgres@", "//migrated:secret@")
    with pytest.raises(Exception, match="only its owner can migrate it"):
        async with opened(url):
            pass
    async with opened(old_database):
        pass
    async with opened(url) as store, working(store, subject.orders()):
        assert (await store.result(subject.orders(), "to be cancelled")).status == "cancelled"
