"""One connection to an SQLite file, used as SQLite's documentation asks.

All work is done in *attempts*, one at a time, that never wait for a lock: they raise ``Busy`` and
are made again. SQLite's busy handler would hold a thread, could not be cancelled, and is not
called in every case.

Writes that are queued together share a transaction, and so a flush. Each has a savepoint in it.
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

from .._sql.backend import RUN_COLUMNS, Transaction
from .._sql.jobs import PAUSE_SECONDS, Job, JobQueue
from .._store import StoreError
from . import presence
from .file_lock import FileLock

T = TypeVar("T")

_BUSY_SECONDS = 30.0
_TURN_SECONDS = 0.5
_RUN_ROW = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs WHERE run_id = ?"
_ADVICE = {
    sqlite3.SQLITE_FULL: "the disk is full; free some space and call again",
    sqlite3.SQLITE_NOTADB: "the file is damaged or no database; restore a backup, or use another "
    "path",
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
    _db: sqlite3.Connection
    error: Callable[[str], StoreError]
    skip_locked = ""

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        row: Sequence[Any] | None = self._db.execute(_RUN_ROW, (run_id,)).fetchone()
        return row

    def do(self, sql: str, *parameters: object) -> None:
        self._db.execute(sql, parameters)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        return self._db.execute(sql, parameters).fetchall()

    def change(self, sql: str, *parameters: object) -> int:
        return self._db.execute(sql, parameters).rowcount

    def now(self) -> float:
        return time.time()


# Gives the reason if the file cannot be used. Its second argument is ``Database.alone``.
Prepare = Callable[[sqlite3.Connection, Callable[[], AbstractContextManager[None]]], str | None]


class Database:
    """``prepare`` checks each new connection, before anything is changed in the file."""

    def __init__(self, path: Path, synchronous: str, prepare: Prepare) -> None:
        self._path, self._synchronous, self._prepare = path, synchronous, prepare
        self.locks = path.with_name(f"{path.name}-locks")
        self._folder = FileLock(self.locks / "folder")
        self._mutex = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._withdraw: Callable[[], object] = lambda: None
        self._file: os.stat_result | None = None
        self._closed = False
        self._jobs = JobQueue()
        with _forking:
            _databases.add(self)
        self.call(self._connect)

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {str(self._path)!r}: {problem}")

    def call(self, work: Callable[[], T]) -> T:
        """Attempt ``work`` in the caller's own thread until it is not ``Busy``."""
        give_up = time.monotonic() + _BUSY_SECONDS
        while (result := self._attempt(work, give_up)) is None:
            time.sleep(PAUSE_SECONDS)
        return result.unwrap()

    async def run(self, work: Callable[[], T], patience: float | None = None) -> T:
        """As ``call``, in the store's thread. Can be cancelled between attempts."""
        give_up = time.monotonic() + (_BUSY_SECONDS if patience is None else patience)
        return await self._jobs.submit(Job(self._serve_each, work, give_up))

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self.run(lambda: self._transact(self._connect(), "BEGIN", work))

    def read_blocking(self, work: Callable[[Transaction], T]) -> T:
        return self.call(lambda: self._transact(self._connect(), "BEGIN", work))

    async def write(self, work: Callable[[Transaction], T], is_urgent: bool = False) -> T:
        give_up = time.monotonic() + _BUSY_SECONDS
        return await self._jobs.submit(Job(self._serve_writes, work, give_up, is_urgent=is_urgent))

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        """One statement, as one transaction. For use within an attempt."""
        return self._connect().execute(sql, parameters).fetchall()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep out every other store of this file. For use within an attempt.

        Or one could lock a run's file that another has just removed. Writes need it as well:
        SQLite's write lock is of the kind that a backup drops, and does not cover the checkpoint
        after a commit, which in many versions can lose data if it races with another writer.
        """
        try:
            free = self._folder.acquire()
        except FileNotFoundError:
            self.locks.mkdir(exist_ok=True)
            free = self._folder.acquire()
        if not free:
            raise Busy
        try:
            yield
        finally:
            self._folder.release()

    def _serve_each(self, jobs: Sequence[Job[Any]]) -> None:
        for job in _for_one_turn(jobs):
            job.result = self._attempt(job.work, job.give_up)

    def _serve_writes(self, jobs: Sequence[Job[Any]]) -> None:
        def together(tx: Transaction) -> list[Outcome[Any]]:
            return [_within_savepoint(tx, job.work) for job in _for_one_turn(jobs)]

        if len(jobs) > 1:
            first_to_give_up = min(job.give_up for job in jobs)
            shared = self._attempt(partial(self._write, together), first_to_give_up)
            if shared is None:
                return
            if isinstance(shared, Value):
                for job, result in zip(jobs, shared.unwrap(), strict=False):
                    job.result = result
                return
        # Nothing of a failed batch is left, and one at a time shows whose failure it was.
        for job in _for_one_turn(jobs):
            job.result = self._attempt(partial(self._write, job.work), job.give_up)

    def _write(self, work: Callable[[Transaction], T]) -> T:
        db = self._connect()  # First, as it may need to be alone itself.
        with self.alone():
            return self._transact(db, "BEGIN IMMEDIATE", work)

    def _transact(self, db: sqlite3.Connection, begin: str, work: Callable[[Transaction], T]) -> T:
        with db:
            db.execute(begin)
            return work(SQLiteTransaction(db, self.error))

    def _attempt(self, work: Callable[[], T], give_up: float) -> Outcome[T] | None:
        """None if it is to be made again."""
        try:
            with self._mutex:
                return Value(work())
        except (Busy, sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # The rest only refines it.
            if not (isinstance(error, Busy) or code == sqlite3.SQLITE_BUSY):
                advice = _ADVICE.get(code)
                explained = self.error(f"{error}: {advice}" if advice else str(error))
            elif time.monotonic() >= give_up:
                explained = self.error(
                    "the database is locked, and has been for too long; end the transaction or "
                    "the stopped process that holds it, and call again"
                )
            else:
                return None
            explained.__cause__ = error
            return Error(explained)
        except Exception as error:
            return Error(error)

    def _connect(self) -> sqlite3.Connection:
        if self._closed:
            raise self.error("it is closed; use it inside its `with` block")
        # SQLite would go on saving, to a file that nobody can open again.
        if self._file is not None and not _is_at(self._file, self._path):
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
        # only at checkpoints, but a power cut that reorders those damages the file.
        db.execute("PRAGMA fullfsync = ON")
        db.execute("PRAGMA temp_store = MEMORY")  # Or a savepoint may need a file, in some folder.
        if (problem := self._prepare(db, self.alone)) is not None:
            raise self.error(problem)
        if db.execute("PRAGMA journal_mode = WAL").fetchall() == [("wal",)]:
            db.execute(f"PRAGMA synchronous = {self._synchronous}")
            db.execute("SELECT 1 FROM sqlite_master").fetchall()  # The first read opens the log.
            self._withdraw = weakref.finalize(self, presence.announce(self._path))
        else:  # It refuses without an error. With a rollback journal only EXTRA is as safe.
            db.execute("PRAGMA synchronous = EXTRA")
        self._file = self._path.stat()

    def _disconnect(self) -> None:
        if self._connection is not None:
            connection, self._connection = self._connection, None
            self._withdraw()
            connection.close()
            presence.tidy()

    def close(self) -> None:
        with self._mutex:
            self._closed = True
            self._disconnect()


def _for_one_turn(jobs: Sequence[Job[Any]]) -> Iterator[Job[Any]]:
    """The first of the jobs, until time is up. The rest go back to the queue.

    While other threads compute, each statement waits for the GIL, and a full batch would keep the
    renewal of leases waiting for minutes.
    """
    end = time.monotonic() + _TURN_SECONDS
    for job in jobs:
        yield job
        if time.monotonic() >= end:
            return


def _within_savepoint(tx: Transaction, work: Callable[[Transaction], T]) -> Outcome[T]:
    result: Outcome[T]
    tx.change("SAVEPOINT job")
    try:
        result = Value(work(tx))
    except sqlite3.Error:
        raise  # SQLite may have rolled back the whole transaction.
    except Exception as error:
        result = Error(error)
        tx.change("ROLLBACK TO job")
    tx.change("RELEASE job")
    return result


def _is_at(file: os.stat_result, path: Path) -> bool:
    try:
        return os.path.samestat(file, path.stat())
    except FileNotFoundError:
        return False


_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_forking = threading.Lock()
_held_for_fork = ExitStack()


def _before_fork() -> None:
    """Close every connection; each side opens its own when it next needs one.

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


def _in_child() -> None:
    for database in _databases:
        database._jobs = JobQueue()  # What is queued is the parent's to do, and so is the thread.
    _after_fork()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
