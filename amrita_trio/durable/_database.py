"""One connection to an SQLite file, used as SQLite's documentation asks.

All work is done in *attempts*, one at a time, that never wait for a lock: they raise ``Busy`` and
are made again. SQLite's busy handler would hold a thread, could not be cancelled, and is not
called in every case.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import trio

from . import _presence
from ._store import StoreError

T = TypeVar("T")

_BUSY_SECONDS = 30.0
_PAUSE_SECONDS = 0.002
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


class Database:
    """``prepare`` checks each new connection, before anything is changed in the file."""

    def __init__(
        self, path: Path, synchronous: str, prepare: Callable[[sqlite3.Connection], str | None]
    ) -> None:
        self._path, self._synchronous, self._prepare = path, synchronous, prepare
        self._mutex = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._withdraw: Callable[[], object] = lambda: None
        self._file: os.stat_result | None = None
        self._closed = False
        # A limiter serves one trio.run. One thread is enough, as attempts take turns anyway.
        self._limiters: weakref.WeakKeyDictionary[object, trio.CapacityLimiter]
        self._limiters = weakref.WeakKeyDictionary()
        with _forking:
            _databases.add(self)
        give_up = time.monotonic() + _BUSY_SECONDS
        while self._attempt(self._connect, give_up) is None:
            pass

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {str(self._path)!r}: {problem}")

    async def run(self, work: Callable[[], T], patience: float | None = None) -> T:
        """Attempt ``work`` in a thread until it is not ``Busy``. Can be cancelled in between."""
        token = trio.lowlevel.current_trio_token()
        if (limiter := self._limiters.get(token)) is None:
            limiter = self._limiters[token] = trio.CapacityLimiter(1)
        give_up = time.monotonic() + (_BUSY_SECONDS if patience is None else patience)
        while True:
            done = await trio.to_thread.run_sync(
                self._attempt, work, give_up, thread_name="amrita_trio store", limiter=limiter
            )
            if done is not None:
                return done[0]

    def _attempt(self, work: Callable[[], T], give_up: float) -> tuple[T] | None:
        try:
            with self._mutex:
                return (work(),)
        except (Busy, sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # The rest only refines it.
            if not (isinstance(error, Busy) or code == sqlite3.SQLITE_BUSY):
                advice = _ADVICE.get(code)
                raise self.error(f"{error}: {advice}" if advice else str(error)) from error
            if time.monotonic() >= give_up:
                raise self.error(
                    "the database is locked, and has been for too long; end the transaction or "
                    "the stopped process that holds it, and call again"
                ) from error
        time.sleep(_PAUSE_SECONDS)  # Here, since Trio's clock may be a virtual one.
        return None

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        """One statement, as one transaction. For use within an attempt."""
        return self._connect().execute(sql, parameters).fetchall()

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
        if (problem := self._prepare(db)) is not None:
            raise self.error(problem)
        if db.execute("PRAGMA journal_mode = WAL").fetchall() == [("wal",)]:
            db.execute(f"PRAGMA synchronous = {self._synchronous}")
            db.execute("SELECT 1 FROM sqlite_master").fetchall()  # The first read opens the log.
            self._withdraw = weakref.finalize(self, _presence.announce(self._path))
        else:  # It refuses without an error. With a rollback journal only EXTRA is as safe.
            db.execute("PRAGMA synchronous = EXTRA")
        self._file = self._path.stat()

    def _disconnect(self) -> None:
        if self._connection is not None:
            connection, self._connection = self._connection, None
            self._withdraw()
            connection.close()
            _presence.tidy()

    def close(self) -> None:
        with self._mutex:
            self._closed = True
            self._disconnect()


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


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
