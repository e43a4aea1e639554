"""A write on the caller's own connection to an SQLite store. See ``_sql/joining.py``.

Outside a transaction, SAVEPOINT begins one and RELEASE commits it. That suits a connection that
commits each statement by itself. Any other would have begun a transaction for an INSERT, and so the
savepoint is left open, for the caller's commit or rollback to end.

``Database.alone`` is held only during an attempt, and the store's own writers never wait while they
have it. So they cannot deadlock with a caller who keeps SQLite's write lock between two calls.
"""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import attrs

from .._sql.backend import AnnouncedWork
from .._sql.joining import SAVEPOINT, CallersConnection, keep_trying
from .._sql.runs import SELECT_RUN_BY_ID
from .._store import StoreError
from .database import Database

# This changes no row, but it takes the write lock, as BEGIN IMMEDIATE would.
_TAKE_WRITE_LOCK = "DELETE FROM main.clock WHERE 0"


async def join(
    db: Database, path: Path, connection: CallersConnection, work: AnnouncedWork
) -> bool:
    """Returns whether ``work`` has changed anything. Workers find the change by polling."""
    if not isinstance(connection.driver, sqlite3.Connection):
        raise db.error("it is an SQLite file, and the connection is to PostgreSQL; pass sqlite3's")
    tx = JoinedSQLiteTransaction(connection.driver, db.error)

    def write() -> bool:
        with tx.borrowing():
            tx.check_file(path)
            db.check_open()
            with db.alone():
                return tx.write(work)

    async def attempt(give_up: float) -> Any:
        # The owner's thread may have an event loop, which must not wait for the store's own work.
        brief_attempt = partial(db.attempt, write, give_up, may_wait=False)
        return await connection.in_owners_thread(brief_attempt)

    outcome = await keep_trying(attempt)
    return bool(outcome.unwrap())


@attrs.frozen
class JoinedSQLiteTransaction:
    """The ``Transaction`` of a connection that may have any factories and converters."""

    _db: sqlite3.Connection
    error: Callable[[str], StoreError]
    skip_locked = ""

    # For the work

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        found = self.rows(SELECT_RUN_BY_ID, run_id)
        return found[0] if found else None

    def do(self, sql: str, *parameters: object) -> None:
        self.change(sql, *parameters)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        # With ``detect_types``, a column goes through the caller's converter for its declared type.
        # An expression has no declared type, and a unary plus leaves any value as it is.
        with self._cursor() as cursor:
            cursor.execute(f"SELECT * FROM ({sql}) LIMIT 0", parameters)
            names = [f"c{number}" for number in range(len(cursor.description))]
        return self._fetch(
            f"WITH found ({', '.join(names)}) AS ({sql}) SELECT +{', +'.join(names)} FROM found",
            *parameters,
        )

    def change(self, sql: str, *parameters: object) -> int:
        with self._cursor() as cursor:
            return cursor.execute(sql, parameters).rowcount

    def now(self) -> float:
        return time.time()

    # For ``join``

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """Have the connection give text as ``str`` and wait for no lock, during the block."""
        [(busy_timeout,)] = self._fetch("PRAGMA busy_timeout")
        text_factory = self._db.text_factory
        try:
            self._db.text_factory = str
            self._fetch("PRAGMA busy_timeout = 0")
            yield
        finally:
            self._db.text_factory = text_factory
            self._fetch(f"PRAGMA busy_timeout = {busy_timeout}")

    def check_file(self, path: Path) -> None:
        files = {name: file for _, name, file in self._fetch("PRAGMA database_list")}
        file = files["main"]
        if not (os.path.exists(file) and os.path.samefile(file, path)):
            other = repr(file) if file else "a database in memory"
            raise self.error(
                f"the connection is to another file, {other}; a transaction can include the store "
                "only if your tables are in the store's file"
            )

    def write(self, work: AnnouncedWork) -> bool:
        is_left_open = not self._db.in_transaction and not _commits_each_statement(self._db)
        self._make_savepoint()
        try:
            self._take_write_lock()
            has_changed = work(self) is not None
            if not has_changed:
                self._undo()
            elif not is_left_open:
                self.do(f"RELEASE {SAVEPOINT}")
        except BaseException as error:
            if self._db.in_transaction:
                self._undo()
            elif isinstance(error, sqlite3.Error):  # As when the disk is full.
                raise self.error(f"{error}: SQLite has rolled back the transaction") from error
            raise
        return has_changed

    def _make_savepoint(self) -> None:
        try:
            self.do(f"SAVEPOINT {SAVEPOINT}")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            # A savepoint takes no lock, so this "busy" is about nobody else, and would never end.
            raise self.error(
                "the connection is in the middle of a statement that writes, such as an UPDATE "
                "with RETURNING; fetch all of its rows or close its cursor first"
            ) from error

    def _take_write_lock(self) -> None:
        try:
            self.do(_TAKE_WRITE_LOCK)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY_SNAPSHOT:
                raise
            raise self.error(
                "the connection's transaction began by reading, and the file has changed since, so "
                "it can no longer write; roll it back, and begin it with BEGIN IMMEDIATE"
            ) from error

    def _undo(self) -> None:
        self.do(f"ROLLBACK TO {SAVEPOINT}")
        self.do(f"RELEASE {SAVEPOINT}")

    def _fetch(self, sql: str, *parameters: object) -> list[Any]:
        with self._cursor() as cursor:
            return cursor.execute(sql, parameters).fetchall()

    def _cursor(self) -> closing[sqlite3.Cursor]:
        """Unlike the connection's own ``cursor()``, this does not take on its row factory."""
        return closing(sqlite3.Cursor(self._db))


def _commits_each_statement(db: sqlite3.Connection) -> bool:
    autocommit = getattr(db, "autocommit", None)  # Since Python 3.12.
    if isinstance(autocommit, bool):
        return autocommit
    return db.isolation_level is None
