"""A file of format 1 becomes one of format 3, whole or not at all."""

import shutil
import sqlite3
import zlib
from contextlib import closing

import pytest
import trio

from amrita_trio.durable import Saved, SQLiteStore, StoreError
from tests.support.common import ROOT
from tests.support.processes import run_python
from tests.support.store import change, sql

COLUMNS = "run_id, status, steps, updated, CAST(document AS BLOB), checksum"


@pytest.fixture
def old(tmp_path):
    return shutil.copy(ROOT / "tests" / "fixtures" / "format1.db", tmp_path)


def add_runs(path, documents):
    rows = [
        (f"run {steps}", "failed", steps, 1.5, text, zlib.crc32(f"failed {steps} {text}".encode()))
        for steps, text in enumerate(documents)
    ]
    with closing(sqlite3.connect(path)) as db, db:
        db.executemany("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)", rows)


def runs(path):
    return sql(path, f"SELECT {COLUMNS} FROM runs ORDER BY run_id")


def schema(path):
    return sql(path, "SELECT name, sql FROM sqlite_master ORDER BY name")


async def test_a_migrated_file_is_like_a_new_one(old, tmp_path):
    documents = ["", "17", "a\0é😀"]
    add_runs(old, documents)
    before = runs(old)
    SQLiteStore(tmp_path / "new.db").close()
    with SQLiteStore(old) as store:
        assert (runs(old), schema(old)) == (before, schema(tmp_path / "new.db"))
        assert sql(old, "PRAGMA user_version") == [(3,)]
        assert (await store.inspect_run("done")).state["turn"] == 3
        for steps, document in enumerate(documents):
            assert await store.send(f"run {steps}", "a")
            async with store.claim(f"run {steps}") as handle:
                assert await handle.load() == Saved("failed", steps, document)
                assert len((await handle.commit(change(parts={"s": "1"}))).signals) == 1


async def test_damage_is_neither_hidden_nor_spread(old):
    sql(old, "UPDATE runs SET document = document || ' ' WHERE run_id = 'done'")
    with SQLiteStore(old) as store:
        with pytest.raises(StoreError, match="'done' is damaged"):
            await store.inspect_run("done")
        assert (await store.inspect_run("in finally")).steps == 8


def test_a_migration_that_fills_the_disk_leaves_format_1(old, monkeypatch):
    def cramped(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 12")
        return db

    before = (runs(old), schema(old))
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", cramped)
    with pytest.raises(StoreError, match="disk is full"):
        SQLiteStore(old)
    assert (runs(old), schema(old), sql(old, "PRAGMA user_version")) == (*before, [(1,)])


@pytest.mark.parametrize(("mode", "trials"), [("kill", 16), ("race", 4)])
def test_openers_that_are_killed_or_race(old, tmp_path, mode, trials):
    add_runs(old, (f"{number} " * 200 for number in range(3000)))
    before = runs(old)
    copies = [tmp_path / f"{number}.db" for number in range(trials)]
    done = run_python("-m", "tests.support.store_migrator", mode, old, *copies, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    versions = set()
    schemas = {1: schema(old), 3: schema(copies[-1])}
    for copy in copies:
        [(version,)] = sql(copy, "PRAGMA user_version")
        versions.add(version)
        assert schema(copy) == schemas[version]
        with SQLiteStore(copy) as store:
            assert trio.run(store.inspect_run, "run 2999").steps == 2999
        assert runs(copy) == before and sql(copy, "PRAGMA integrity_check") == [("ok",)]
    assert versions == ({1, 3} if mode == "kill" else {3})
