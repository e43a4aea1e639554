"""The one connection to a file: attempts, batches, savepoints, and what a fork does to it."""

import sqlite3
from contextlib import closing
from math import inf

import pytest

from amrita_trio.durable import SQLiteStore, StoreError
from amrita_trio.durable._sql.jobs import Job
from amrita_trio.durable._sqlite import database
from amrita_trio.durable._sqlite import notifier as notifier_module
from amrita_trio.durable._sqlite.database import Busy, Database
from amrita_trio.durable._sqlite.file_lock import primary_code
from amrita_trio.durable._sqlite.memory import MemoryStore
from tests.support.clocks import MONOTONIC_START, ManualTime
from tests.support.common import raises_if
from tests.support.store import change, commit, sql, sqlite_store_fixture  # noqa: F401


@pytest.fixture
def clock(monkeypatch):
    clock = ManualTime()
    monkeypatch.setattr(database, "time", clock)
    return clock


@pytest.fixture
def db(tmp_path):
    with closing(Database(tmp_path / "numbers.db", "NORMAL", lambda db, alone: None)) as db:
        db.execute("CREATE TABLE numbers (number UNIQUE)")
        yield db


def inserting(number, then=lambda: None, give_up=inf):
    def work(tx):
        tx.do("INSERT INTO numbers VALUES (?)", number)
        return then()

    return Job(print, work, give_up)


def numbers(db):
    return [number for (number,) in db.execute("SELECT number FROM numbers ORDER BY number")]


def busy_for(clock, seconds, tries):
    """Work that finds the file locked. Each attempt takes so long."""

    def work(*tx):
        tries.append(clock.now)
        assert len(tries) < 100
        clock.now += seconds
        raise Busy

    return work


def test_a_blocking_call_waits_half_a_minute_for_a_lock(db, clock, log):
    with pytest.raises(StoreError, match="the database is locked") as caught:
        db.call(busy_for(clock, 1, log))
    assert isinstance(caught.value.__cause__, Busy)
    assert len(log) == 30


@pytest.mark.parametrize(("method", "patience"), [("run", ()), ("write", ()), ("run", (60,))])
async def test_a_job_waits_half_a_minute_for_a_lock_unless_it_is_told_otherwise(
    db, clock, log, method, patience
):
    with pytest.raises(StoreError, match="the database is locked"):
        await getattr(db, method)(busy_for(clock, 10, log), *patience)
    assert clock.now - MONOTONIC_START == (patience or [30])[0]


@pytest.mark.parametrize(
    ("error", "words"),
    [(OSError("no such disk"), "no such disk$"), (sqlite3.OperationalError("odd"), "odd$")],
)
def test_an_error_of_the_file_is_a_store_error_at_once(db, clock, error, words):
    def fail():
        raise error

    with pytest.raises(StoreError, match=words):
        db.call(fail)
    assert clock.pauses == []


@pytest.mark.parametrize(
    ("extended", "primary"),
    [
        (sqlite3.SQLITE_BUSY_SNAPSHOT, sqlite3.SQLITE_BUSY),
        (sqlite3.SQLITE_BUSY_RECOVERY, sqlite3.SQLITE_BUSY),
        (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR),
    ],
)
def test_an_extended_code_counts_as_its_primary_one(extended, primary):
    error = sqlite3.OperationalError()
    assert primary_code(error) == sqlite3.SQLITE_OK
    error.sqlite_errorcode = extended
    assert primary_code(error) == primary


async def test_two_writes_share_a_transaction_and_one_alone_needs_no_savepoint(db, log):
    db._connection.set_trace_callback(log.append)
    db._serve_writes([inserting(1)])
    assert "SAVEPOINT job" not in log
    log.clear()
    db._serve_writes([inserting(2), inserting(3)])
    assert log.count("COMMIT") == 1
    assert numbers(db) == [1, 2, 3]


async def test_a_job_that_raises_is_undone_within_the_shared_transaction(db, log):
    db._connection.set_trace_callback(log.append)
    jobs = [inserting(1), inserting(2, then=lambda: 1 / 0), inserting(3)]
    db._serve_writes(jobs)
    assert log.count("BEGIN IMMEDIATE") == 1
    assert isinstance(jobs[1].result.error, ZeroDivisionError)
    assert numbers(db) == [1, 3]


async def test_an_error_of_sqlite_has_the_jobs_done_again_one_at_a_time(db):
    jobs = [inserting(1), inserting(1), inserting(3)]
    db._serve_writes(jobs)
    with pytest.raises(StoreError, match="UNIQUE"):
        jobs[1].result.unwrap()
    assert numbers(db) == [1, 3]


@pytest.mark.parametrize(("seconds", "done"), [(0.125, 4), (0.375, 2), (9, 1)])
async def test_a_batch_ends_after_half_a_second_and_leaves_the_rest(db, clock, seconds, done):
    jobs = [inserting(number, then=lambda: clock.sleep(seconds)) for number in range(6)]
    db._serve_writes(jobs)
    assert [job.result is not None for job in jobs] == [number < done for number in range(6)]
    assert numbers(db) == list(range(done))


async def test_a_locked_file_fails_only_the_jobs_whose_time_is_up(db, clock):
    jobs = [inserting(1), inserting(2, give_up=clock.now + 1)]
    with db.alone():
        db._serve_writes(jobs)
        assert [job.result for job in jobs] == [None, None]
        clock.now += 1
        db._serve_writes(jobs)
    assert jobs[0].result is None
    assert isinstance(jobs[1].result.error, StoreError)


def test_the_connection_leaves_all_waiting_to_its_caller(db):
    assert db.execute("PRAGMA busy_timeout") == [(0,)]


async def test_renewals_go_ahead_of_the_writes_to_runs(store, monkeypatch, log):
    async def submit(job):
        log.append(job.is_urgent)

    monkeypatch.setattr(store._db._jobs, "submit", submit)
    await store._backend.change(print)
    await store._backend.write("run", print)
    await store._backend.write_step("run", print)
    assert log == [True, False, False]


async def test_a_fork_finds_every_connection_closed_and_unused(store):
    await commit(store, change())
    queue = store._db._jobs
    database._before_fork()
    try:
        assert store._db._connection is None
        assert store._db._mutex.locked()
    finally:
        database._after_fork()
    assert (await store.inspect_run("run")).steps == 1

    database._before_fork()
    database._after_fork_in_child()
    assert store._db._jobs is not queue
    assert (await store.inspect_run("run")).steps == 1


def test_a_forked_child_has_none_of_its_parents_subscribers_or_threads(store, log):
    notifier = store._backend.notifier
    notifier._is_polling = True
    with notifier.subscribe("topic", lambda: log.append("parent")):
        notifier_module._reset_after_fork()
        notifier.publish("topic")
    assert log == []
    assert not notifier._is_polling


@pytest.mark.parametrize(
    "statement", ["PRAGMA application_id = 7", f"PRAGMA application_id = {2**31 - 1}"]
)
def test_another_programs_file_is_refused_even_if_it_has_no_tables(tmp_path, statement):
    sql(tmp_path / "other.db", statement)
    with pytest.raises(StoreError, match="another program's database"):
        SQLiteStore(tmp_path / "other.db")


@pytest.mark.parametrize(("version", "is_refused"), [((3, 23, 9), True), ((3, 24, 0), False)])
def test_the_oldest_sqlite_that_will_do_is_3_24(tmp_path, monkeypatch, version, is_refused):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    with raises_if(is_refused, StoreError, match=r"needs SQLite 3\.24"):
        SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL").close()


def test_the_store_in_memory_needs_the_same_sqlite(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 23, 9))
    with closing(sqlite3.connect(":memory:")) as db:
        monkeypatch.setattr(sqlite3, "connect", lambda *arguments, **options: db)
        with pytest.raises(StoreError, match=r"needs SQLite 3\.24"):
            MemoryStore()


def test_a_new_file_has_the_smallest_pages_that_sqlite_allows(store):
    assert sql(store.path, "PRAGMA page_size") == [(512,)]


def test_the_very_next_format_is_refused(store):
    [(version,)] = sql(store.path, "PRAGMA user_version")
    sql(store.path, f"PRAGMA user_version = {version + 1}")
    with pytest.raises(StoreError, match="upgrade amrita-trio"):
        SQLiteStore(store.path)


def test_another_process_may_make_the_folder_of_the_locks_first(db, monkeypatch):
    def lose_the_race():
        monkeypatch.undo()
        db.locks.mkdir()
        raise FileNotFoundError

    monkeypatch.setattr(db._folder, "acquire", lose_the_race)
    with db.alone():
        assert db._folder.held
