"""SQLiteStore beside other threads, processes and backups, and against SQLite's documentation."""

import hashlib
import os
import runpy
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
import trio
import trio.testing

from amrita_trio.durable import RunOwned, Saved, SQLiteStore, StoreError
from amrita_trio.durable._sqlite import file_lock
from tests.support.common import ROOT
from tests.support.processes import python, run_python
from tests.support.store import sqlite_store_fixture  # noqa: F401

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's locks or /proc")

PRELUDE = """
import os, sqlite3, sys, trio
from amrita_trio.durable import RunOwned, Saved, SQLiteStore

async def save(store, steps, run_id="run"):
    async with store.claim(run_id) as claim:
        await claim.save(Saved("running", steps, '{"state": 0}'))
"""
VISIT = """
with SQLiteStore(sys.argv[1]) as store:
    print([run.steps for run in trio.run(store.list_runs)])
    try:
        trio.run(store.delete_run, "owned")
    except RunOwned:
        print("owned")
"""


@pytest.fixture
def other(store):
    """Another program's connection to the same file."""
    with closing(sqlite3.connect(store.path, isolation_level=None)) as db:
        yield db


@pytest.fixture
def connections(monkeypatch):
    made = []
    connect = sqlite3.connect

    def spy(*args, **kwargs):
        made.append(connect(*args, **kwargs))
        return made[-1]

    monkeypatch.setattr(sqlite3, "connect", spy)
    return made


def saved(steps):
    return Saved("running", steps, '{"state": 0}')


async def save(store, steps, run_id="run"):
    async with store.claim(run_id) as claim:
        await claim.save(saved(steps))


def elsewhere(code, path):
    done = run_python("-c", PRELUDE + code, path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def lock_file(store, name):
    return store.path.with_name("runs.db-locks") / name


async def test_runs_that_queue_for_a_locked_file_leave_trios_threads_alone(store, other):
    claimed = trio.Semaphore(0)

    async def queue(run_id):
        async with store.claim(run_id) as claim:
            claimed.release()
            await claim.save(saved(1))

    other.execute("BEGIN IMMEDIATE")
    async with trio.open_nursery() as nursery:
        try:
            for number in range(40):
                nursery.start_soon(queue, str(number))
            for _ in range(40):
                await claimed.acquire()
            assert trio.to_thread.current_default_thread_limiter().borrowed_tokens == 0
            assert await store.list_runs() == []  # Nor does a reader wait for them.
        finally:
            other.rollback()
    assert len(await store.list_runs()) == 40


async def test_the_store_works_while_trios_threads_are_all_taken(store):
    limiter = trio.to_thread.current_default_thread_limiter()
    limiter.total_tokens = 1
    limiter.acquire_on_behalf_of_nowait("a sync node")
    with trio.fail_after(20):
        await save(store, 1)
        assert await store.delete_run("run")


@pytest.mark.parametrize("locked", ["database", "folder"])
async def test_a_call_that_waits_for_a_lock_can_be_cancelled(store, locked):
    await save(store, 1)
    path = store.path if locked == "database" else lock_file(store, "folder")
    hold = "(db := sqlite3.connect(sys.argv[1])).execute('BEGIN EXCLUSIVE'); print(); input()"
    with python("-c", f"import sqlite3, sys; {hold}", path, **PIPES) as holder:
        assert holder.stdout.readline() == "\n"
        with trio.move_on_after(0.05) as scope:
            await save(store, 2)
    assert scope.cancelled_caught
    async with store.claim("run") as claim:
        assert await claim.load() == saved(1)


async def test_a_lock_that_stays_is_explained(store, other, monkeypatch):
    monkeypatch.setattr("amrita_trio.durable._sqlite.database._BUSY_SECONDS", 0)
    other.execute("BEGIN IMMEDIATE")
    with pytest.raises(StoreError, match=r"locked.*end the transaction"):
        await save(store, 1)


def test_opening_a_store_does_not_wait_for_a_writer(store, other):
    other.execute("BEGIN IMMEDIATE")
    with SQLiteStore(store.path) as second:
        assert trio.run(second.list_runs) == []


@pytest.mark.parametrize("shared", [True, False])
def test_several_threads_each_with_several_trio_runs(tmp_path, shared):
    path = tmp_path / "runs.db"
    stores = [SQLiteStore(path)] if shared else []

    async def several(store, name):
        async with trio.open_nursery() as nursery:
            for number in range(5):
                nursery.start_soon(save, store, 1, f"{name} {number}")

    def work(name):
        store = stores[0] if shared else SQLiteStore(path)
        stores.append(store)
        for turn in range(2):
            trio.run(several, store, f"{name} {turn}")

    threads = [threading.Thread(target=work, args=[name]) for name in "abcd"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(trio.run(stores[0].list_runs)) == 40
    for store in stores:
        store.close()


async def test_an_owner_that_copies_the_locks_is_still_the_one_owner(store, tmp_path):
    async with store.claim("owned"):
        shutil.copytree(lock_file(store, ""), tmp_path / "backup")
        assert elsewhere(VISIT, store.path) == ["[]", "owned"]
    assert elsewhere(VISIT, store.path) == ["[]"]


async def test_flock_gives_one_owner_too(store, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    async with store.claim("run"):
        with pytest.raises(RunOwned):
            await save(store, 1)
    await save(store, 1)


def test_the_lock_for_windows_has_one_holder_too(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        lock = runpy.run_path(file_lock.__file__)["FileLock"]
    first = lock(tmp_path / "lock")
    second = lock(tmp_path / "lock")
    assert first.acquire() and not second.acquire()
    first.release()
    assert second.acquire() and not first.held
    second.release()
    first.path.write_text("This is not a database." * 100)
    with pytest.raises(sqlite3.DatabaseError):
        first.acquire()


@linux_only
async def test_saves_still_count_after_the_owner_has_copied_the_database(store, tmp_path):
    await save(store, 1)
    for file in tmp_path.glob("runs.db*"):
        if file.is_file():
            file.read_bytes()
    assert elsewhere(VISIT, store.path) == ["[1]"]
    await save(store, 2)
    assert elsewhere(VISIT, store.path) == ["[2]"]


@linux_only
def test_closing_a_store_drops_no_other_connections_lock(store, other):
    other.execute("BEGIN IMMEDIATE")
    store.close()
    write = """
try:
    sqlite3.connect(sys.argv[1], timeout=0).execute("BEGIN IMMEDIATE")
except sqlite3.OperationalError:
    print("locked")
"""
    assert elsewhere(write, store.path) == ["locked"]


@linux_only
def test_stores_leave_no_descriptor_and_no_log_behind(tmp_path):
    def descriptors():
        links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        return sum(link.startswith(str(tmp_path)) for link in links)

    with SQLiteStore(tmp_path / "runs.db") as store:
        counts = []
        for _ in range(3):
            with SQLiteStore(store.path) as second:
                trio.run(save, second, 1)
            counts.append(descriptors())
    assert len(set(counts)) == 1 and descriptors() == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs.db", "runs.db-locks"]


async def test_release_1_0_and_this_one_exclude_each_other(store):
    """That release owns a run by an exclusive transaction on the same file."""
    path = lock_file(store, hashlib.sha256(b"run").hexdigest()[:32])
    async with store.claim("run"):
        with (
            closing(sqlite3.connect(path, timeout=0)) as old,
            pytest.raises(sqlite3.OperationalError, match="locked"),
        ):
            old.execute("BEGIN EXCLUSIVE")
    with closing(sqlite3.connect(path)) as old:
        old.execute("BEGIN EXCLUSIVE")
        with pytest.raises(RunOwned):
            await save(store, 1)


def test_another_process_keeps_its_failed_run_from_pruning_until_it_is_killed(store):
    code = """
async def main():
    async with SQLiteStore(sys.argv[1]).claim("run") as claim:
        await claim.save(Saved("failed", 1, "{}"))
        print("saved", flush=True)
        sys.stdin.read()
trio.run(main)
"""
    prune = partial(store.prune, 0, failed=True)
    with python("-c", PRELUDE + code, store.path, cwd=ROOT, **PIPES) as owner:
        assert owner.stdout.readline() == "saved\n"
        assert trio.run(prune) == 0
        owner.kill()
        owner.wait()
    assert trio.run(prune) == 1
    assert [file.name for file in lock_file(store, "").iterdir()] == ["folder"]


def test_a_forked_child_does_not_keep_a_dead_owners_run(store):
    code = """
import warnings
warnings.simplefilter("ignore", DeprecationWarning)  # Of forking beside a thread.
async def main():
    async with SQLiteStore(sys.argv[1]).claim("run"):
        if os.fork() == 0:
            print("forked", flush=True)
        sys.stdin.read()
trio.run(main)
"""
    with python("-c", PRELUDE + code, store.path, cwd=ROOT, **PIPES) as owner:
        assert owner.stdout.readline() == "forked\n"
        with pytest.raises(RunOwned):
            trio.run(save, store, 1)
        owner.send_signal(signal.SIGKILL)
        owner.wait()
        trio.run(save, store, 1)


@pytest.mark.parametrize("opened", ["store", "SQLiteStore(sys.argv[1])"])
def test_a_forked_childs_saves_count_after_its_parent_has_closed_the_store(tmp_path, opened):
    code = f"""
store = SQLiteStore(sys.argv[1])
store._db.execute("SELECT * FROM runs")
(saved, say_saved), (closed, say_closed) = os.pipe(), os.pipe()
if os.fork() == 0:
    trio.run(save, mine := {opened}, 1)
    os.write(say_saved, b".")
    os.read(closed, 1)
    trio.run(save, mine, 2)
    os._exit(0)
os.close(say_saved)
os.read(saved, 1)
store.close()
os.write(say_closed, b".")
assert os.wait()[1] == 0
"""
    assert elsewhere(code + VISIT, tmp_path / "runs.db") == ["[2]"]


def test_a_child_forked_while_the_stores_thread_lingers_gets_its_own(tmp_path):
    code = """
import signal, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # Of forking beside a thread.
trio.run(save, store := SQLiteStore(sys.argv[1]), 1)
if os.fork() == 0:
    signal.alarm(20)
    trio.run(save, store, 2)
    os._exit(0)
assert os.wait()[1] == 0
store.close()
"""
    assert elsewhere(code + VISIT, tmp_path / "runs.db") == ["[2]"]


@pytest.mark.parametrize(("synchronous", "level"), [("FULL", 2), ("NORMAL", 1)])
def test_syncs_reach_the_platter_on_macos(tmp_path, connections, synchronous, level):
    with SQLiteStore(tmp_path / "runs.db", synchronous=synchronous):
        pragmas = ["fullfsync", "synchronous", "journal_mode"]
        found = [connections[0].execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas]
    assert found == [1, level, "wal"]


@pytest.mark.parametrize("synchronous", ["FULL", "NORMAL"])
def test_a_file_system_without_a_log_is_as_safe(tmp_path, monkeypatch, connections, synchronous):
    connect = sqlite3.connect

    def without_shared_memory(path, **options):
        return connect(f"{path.as_uri()}?vfs=unix-dotfile", uri=True, **options)

    monkeypatch.setattr(sqlite3, "connect", without_shared_memory)
    with SQLiteStore(tmp_path / "runs.db", synchronous=synchronous):
        assert connections[0].execute("PRAGMA journal_mode").fetchone() == ("delete",)
        assert connections[0].execute("PRAGMA synchronous").fetchone() == (3,)


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.rename(path.with_name("moved"))])
async def test_no_save_goes_to_a_file_that_is_gone(store, spoil):
    await save(store, 1)
    spoil(store.path)
    with pytest.raises(StoreError, match="moved, replaced or deleted"):
        await save(store, 2)


async def test_a_claim_cannot_save_after_its_block(store):
    async with store.claim("run") as claim:
        await claim.save(saved(1))
    with pytest.raises(StoreError, match="no longer owned"):
        await claim.save(saved(2))


async def test_odd_run_ids(store):
    ids = ["007", "7", "7.0", "a", "a\0b", "a\0c"]
    for steps, run_id in enumerate(ids):
        await save(store, steps, run_id)
    assert [(run.steps, run.run_id) for run in await store.list_runs()] == list(enumerate(ids))
    assert (await store.inspect_run("a\0b")).steps == 4
    for method in (store.inspect_run, store.delete_run):
        with pytest.raises(ValueError, match="run_id cannot hold a lone surrogate"):
            await method("\udc80")
    with pytest.raises(TypeError, match="run_id must be a string"):
        await store.delete_run(7)


def test_an_sqlite_without_upsert_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 23, 1))
    with pytest.raises(StoreError, match=r"needs SQLite 3\.24"):
        SQLiteStore(tmp_path / "runs.db")
