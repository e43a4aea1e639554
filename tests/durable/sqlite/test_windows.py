"""An SQLite store with the locks that it would use on Windows, which any system can run."""

import runpy
import sys

import pytest

from amrita_trio.durable import RunOwned, SQLiteStore
from amrita_trio.durable._sqlite import database, file_lock, run_locks
from amrita_trio.durable._sqlite import presence as presence_module
from tests.support.store import change, commit


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        lock = runpy.run_path(file_lock.__file__)["FileLock"]
        presence = runpy.run_path(presence_module.__file__)
    monkeypatch.setattr(database, "FileLock", lock)
    monkeypatch.setattr(run_locks, "FileLock", lock)
    monkeypatch.setattr(presence_module, "announce", presence["announce"])
    monkeypatch.setattr(presence_module, "tidy", presence["tidy"])


async def test_a_new_store_saves_and_each_run_has_one_owner(tmp_path):
    with SQLiteStore(tmp_path / "runs.db") as first, SQLiteStore(tmp_path / "runs.db") as second:
        await commit(first, change())
        async with first.claim("run"):
            assert await second.send("run", "news")
            with pytest.raises(RunOwned):
                await commit(second, change(steps=2))
        await commit(second, change(steps=3))
        assert (await first.inspect_run("run")).steps == 3
    assert [file.name for file in (tmp_path / "runs.db-locks").iterdir()] == ["folder"]


async def test_a_file_that_was_copied_without_its_locks_folder(tmp_path):
    with SQLiteStore(tmp_path / "runs.db") as store:
        await commit(store, change())
    (tmp_path / "copy.db").write_bytes((tmp_path / "runs.db").read_bytes())
    with SQLiteStore(tmp_path / "copy.db") as store:
        assert await store.delete_run("run")
