"""One connection to an SQLite file, used as SQLite's documentation asks.

All work is done in *attempts*, one at a time, that never wait for a lock. An attempt that finds one
taken raises ``Busy`` and is made again. SQLite's own busy handler would hold a thread, could not be
cancelled, and is not called in every case.

Writes that are queued together share a transaction, and so a flush. Each has a savepoint in it, so
that one can fail without the others.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import attrs
from outcome import Error, Outcome, Value

from .._sql.backend import Transaction
from .._sql.jobs import PAUSE_SECONDS, Job, JobQueue
from .._sql.runs import SELECT_RUN_BY_ID
from .._store import StoreError
from . import presence
from .file_lock import FileLock, primary_code

T = TypeVar("T")

_BUSY_SECONDS = 30.0
_LONGEST_BATCH_SECONDS = 0.5
_ADVICE = {
    sqlite3.SQLITE_FULL: "the disk is full; free some space and call again",
    sqlite3.SQLITE_NOTADB: (
        "the file is damaged or no database; restore a backup, or use another path"
    ),
    sqlite3.SQLITE_CORRUPT: "the file is damaged; restore a backup",
    sqlite3.SQLITE_CANTOPEN: "check that its folder exists and can be written",
    sqlite3.SQLITE_READONLY: "check that the file and its folder can be written",
    sqlite3.SQLITE_IOERR: "check the disk and its free space, and that it is a local one",
    sqlite3.SQLITE_TOOBIG: "keep large data outside the state",
}


class Busy(Exception):
    """Someone else has a lock that this attempt needs."""


@attrs.frozen
class SQLiteTransaction:
    """The ``Transaction`` of a connection on which one has begun."""

    _db: sqlite3.Connection
    error: Callable[[str], StoreError]
    skip_locked = ""  # A writer has every row to itself.

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        row: Sequence[Any] | None = self._db.execute(SELECT_RUN_BY_ID, (run_id,)).fetchone()
        return row

    def do(self, sql: str, *parameters: object) -> None:
        self._db.execute(sql, parameters)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        return self._db.execute(sql, parameters).fetchall()

    def change(self, sql: str, *parameters: object) -> int:
        return self._db.execute(sql, parameters).rowcount

    def now(self) -> float:
        return time.time()


# Checks a new connection and, if need be, makes or migrates its tables. Returns the reason if the
# file cannot be used. Its second argument is ``Database.alone``.
Prepare = Callable[[sqlite3.Connection, Callable[[], AbstractContextManager[None]]], str | None]


class Database:
    """Owns the connection to one file, and the queue of the jobs that wait to use it.

    Only an attempt uses the connection, and each attempt holds ``_mutex``. The connection is closed
    for a ``fork()``, and the next attempt opens another. ``prepare`` sees each new connection
    before anything is changed in the file.
    """

    def __init__(self, path: Path, synchronous: str, prepare: Prepare) -> None:
        # The folder of the lock files: one for each run that is claimed, and one for ``alone``.
        self.locks = path.with_name(f"{path.name}-locks")
        self._folder = FileLock(self.locks / "folder")
        self._path = path
        self._synchronous = synchronous
        self._prepare = prepare
        self._mutex = threading.Lock()
        self._jobs = JobQueue()
        self._connection: sqlite3.Connection | None = None
        self._withdraw_presence: Callable[[], object] = lambda: None
        self._opened_file: os.stat_result | None = None
        self._is_closed = False
        with _forking:
            _databases.add(self)
        self.call(self._connect)

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {str(self._path)!r}: {problem}")

    def close(self) -> None:
        with self._mutex:
            self._is_closed = True
            self._disconnect()

    # Having work done

    def call(self, work: Callable[[], T]) -> T:
        """Attempt ``work`` in the caller's own thread until it is not ``Busy``."""
        give_up = time.monotonic() + _BUSY_SECONDS
        while True:
            result = self.attempt(work, give_up)
            if result is not None:
                return result.unwrap()
            time.sleep(PAUSE_SECONDS)

    async def run(self, work: Callable[[], T], patience: float | None = None) -> T:
        """As ``call``, but in the store's thread. It can be cancelled between attempts.

        ``patience`` is for how many seconds to keep trying, if not the usual.
        """
        if patience is None:
            patience = _BUSY_SECONDS
        return await self._jobs.submit(Job(self._serve_each, work, time.monotonic() + patience))

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self.run(partial(self._read, work))

    def read_blocking(self, work: Callable[[Transaction], T]) -> T:
        return self.call(partial(self._read, work))

    async def write(self, work: Callable[[Transaction], T], is_urgent: bool = False) -> T:
        give_up = time.monotonic() + _BUSY_SECONDS
        return await self._jobs.submit(Job(self._serve_writes, work, give_up, is_urgent=is_urgent))

    # Serving a batch, in the store's thread

    def _serve_each(self, jobs: Sequence[Job[Any]]) -> None:
        for job in _while_there_is_time(jobs):
            job.result = self.attempt(job.work, job.give_up)

    def _serve_writes(self, jobs: Sequence[Job[Any]]) -> None:
        if len(jobs) > 1 and self._write_together(jobs):
            return
        for job in _while_there_is_time(jobs):
            job.result = self.attempt(partial(self._write, job.work), job.give_up)

    def _write_together(self, jobs: Sequence[Job[Any]]) -> bool:
        """Returns False if the shared transaction has failed.

        Nothing of it is left then, and doing the jobs one at a time shows whose failure it was.
        """

        def do_all(tx: Transaction) -> list[Outcome[Any]]:
            return [_within_savepoint(tx, job.work) for job in _while_there_is_time(jobs)]

        first_to_give_up = min(job.give_up for job in jobs)
        shared = self.attempt(partial(self._write, do_all), first_to_give_up)
        if isinstance(shared, Error):
            return False
        # A job that gets no result, as the file was busy or time was up, goes back to the queue.
        if shared is not None:
            for job, result in zip(jobs, shared.unwrap(), strict=False):
                job.result = result
        return True

    def attempt(
        self, work: Callable[[], T], give_up: float, *, may_wait: bool = True
    ) -> Outcome[T] | None:
        """Try once, in any thread. Returns None if the attempt is to be made again.

        Unless it ``may_wait``, another thread's long attempt counts as a lock that is taken.
        """
        try:
            with self._mutex if may_wait else _taken_soon(self._mutex):
                return Value(work())
        except (Busy, sqlite3.Error, OSError) as error:
            if _is_busy(error) and time.monotonic() < give_up:
                return None
            explained = self.error(_explain(error))
            explained.__cause__ = error
            return Error(explained)
        except Exception as error:
            return Error(error)

    # Within an attempt

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        """Run one statement, as one transaction."""
        return self._connect().execute(sql, parameters).fetchall()

    def check_open(self) -> None:
        """Raise a ``StoreError`` if the store has been closed, or its file is gone."""
        self._connect()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep out every other store of this file, or raise ``Busy``.

        The lock files of runs need this, or a store could lock one that another has just removed.
        Writes need it as well. SQLite's write lock is of the kind that a backup drops. It also does
        not cover the WAL checkpoint after a commit, which can damage the file if it races with
        another writer. That is SQLite's "WAL-reset bug", fixed in 3.51.3, 3.50.7 and 3.44.6. The
        commits of an application that shares the file are outside this lock, as the manual warns.
        """
        try:
            is_ours = self._folder.acquire()
        except FileNotFoundError:
            self.locks.mkdir(exist_ok=True)
            is_ours = self._folder.acquire()
        if not is_ours:
            raise Busy
        try:
            yield
        finally:
            self._folder.release()

    def _read(self, work: Callable[[Transaction], T]) -> T:
        return self._transact(self._connect(), "BEGIN", work)

    def _write(self, work: Callable[[Transaction], T]) -> T:
        db = self._connect()  # This comes first, since a migration has to be alone itself.
        with self.alone():
            return self._transact(db, "BEGIN IMMEDIATE", work)

    def _transact(self, db: sqlite3.Connection, begin: str, work: Callable[[Transaction], T]) -> T:
        with db:  # This commits, or rolls back after an error.
            db.execute(begin)
            return work(SQLiteTransaction(db, self.error))

    def _connect(self) -> sqlite3.Connection:
        """Returns the connection, which is opened if need be."""
        if self._is_closed:
            raise self.error("it is closed; use it inside its `with` block")
        if self._opened_file is not None and not _is_at(self._opened_file, self._path):
            # SQLite would go on saving, to a file that nobody can open again.
            raise self.error("the file was moved, replaced or deleted while open; open it again")
        if self._connection is None:
            self._connection = sqlite3.connect(
                self._path, timeout=0, isolation_level=None, check_same_thread=False
            )
            try:
                self._set_up(self._connection)
            except BaseException:
                self._disconnect()
                raise
        return self._connection

    def _set_up(self, db: sqlite3.Connection) -> None:
        # On macOS a plain fsync leaves data in the drive's cache. NORMAL needs this too: it syncs
        # only at WAL checkpoints, but a power cut that reorders those damages the file.
        db.execute("PRAGMA fullfsync = ON")
        # Otherwise a savepoint may need a temporary file, in a folder that we know nothing about.
        db.execute("PRAGMA temp_store = MEMORY")
        problem = self._prepare(db, self.alone)
        if problem is not None:
            raise self.error(problem)
        if db.execute("PRAGMA journal_mode = WAL").fetchall() == [("wal",)]:
            db.execute(f"PRAGMA synchronous = {self._synchronous}")
            db.execute("SELECT 1 FROM sqlite_master").fetchall()  # The first read opens the log.
            self._withdraw_presence = weakref.finalize(self, presence.announce(self._path))
        else:
            # Where the file system cannot have a log, SQLite keeps its rollback journal and raises
            # no error. With that journal, only EXTRA is as safe.
            db.execute("PRAGMA synchronous = EXTRA")
        self._opened_file = self._path.stat()

    def _disconnect(self) -> None:
        connection = self._connection
        if connection is None:
            return
        self._connection = None
        # In this order, so that the last connection finds itself alone and removes the log.
        self._withdraw_presence()
        connection.close()
        presence.tidy()


@contextmanager
def _taken_soon(mutex: threading.Lock) -> Iterator[None]:
    """Hold the mutex, or raise ``Busy``. With no wait at all, a busy store would never yield it."""
    if not mutex.acquire(timeout=PAUSE_SECONDS):
        raise Busy
    try:
        yield
    finally:
        mutex.release()


def _is_busy(error: Exception) -> bool:
    return isinstance(error, Busy) or primary_code(error) == sqlite3.SQLITE_BUSY


def _explain(error: Exception) -> str:
    if _is_busy(error):
        return (
            "the database is locked, and has been for too long; end the transaction or "
            "the stopped process that holds it, and call again"
        )
    advice = _ADVICE.get(primary_code(error))
    return str(error) if advice is None else f"{error}: {advice}"


def _while_there_is_time(jobs: Sequence[Job[Any]]) -> Iterator[Job[Any]]:
    """Yields the first job, and more until the batch has had its time. The rest are queued again.

    While other threads compute, each statement waits for the GIL, and a full batch would keep the
    renewal of leases waiting for minutes.
    """
    end = time.monotonic() + _LONGEST_BATCH_SECONDS
    for job in jobs:
        yield job
        if time.monotonic() >= end:
            return


def _within_savepoint(tx: Transaction, work: Callable[[Transaction], T]) -> Outcome[T]:
    """If ``work`` fails, only its own changes are undone."""
    result: Outcome[T]
    tx.do("SAVEPOINT job")
    try:
        result = Value(work(tx))
    except sqlite3.Error:
        raise  # SQLite may have rolled back the whole transaction.
    except Exception as error:
        result = Error(error)
        tx.do("ROLLBACK TO job")
    tx.do("RELEASE job")
    return result


def _is_at(file: os.stat_result, path: Path) -> bool:
    try:
        return os.path.samestat(file, path.stat())
    except FileNotFoundError:
        return False


# Forking

_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_forking = threading.Lock()  # Held during a fork, and to add to ``_databases``.
_held_for_fork = ExitStack()  # The mutex of every database, during a fork.


def _before_fork() -> None:
    """Close every connection. Each side opens its own when it next needs one.

    Refusing the store in the child would not do. SQLite's record of the locks that it holds is
    inherited and the locks are not, so even a new connection there would be unprotected.
    """
    _forking.acquire()
    for database in list(_databases):
        _held_for_fork.enter_context(database._mutex)
        database._disconnect()


def _after_fork() -> None:
    _held_for_fork.close()
    _forking.release()


def _after_fork_in_child() -> None:
    for database in _databases:
        database._jobs = JobQueue()  # The queued jobs are the parent's, and so is their thread.
    _after_fork()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
    )
