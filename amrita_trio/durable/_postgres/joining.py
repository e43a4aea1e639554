"""A write on the caller's own connection to a PostgreSQL store. See ``_sql/joining.py``.

The statements go straight to the connection's libpq, as the store's own do. So the caller's row
factory, adapters, cursor class and prepared statements play no part, and a sync and an async
connection are alike. They are sent from a worker thread, where no Ctrl-C can come between two.

The settings that the statements need are made for the transaction only, and are put back at once.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import psycopg
import trio
from psycopg.pq import TransactionStatus

from ..._threads import in_a_thread
from .._sql.backend import AnnouncedWork, Transaction
from .._sql.joining import (
    CONNECTION_IS_BUSY,
    SAVEPOINT,
    CallersConnection,
    keep_trying,
)
from .._store import StoreError
from .address import Address, Unreachable
from .connection import LibpqSession, Refused, Statement, rows, statement
from .connection_worker import LOCKED, ConnectionWorker, advice_for
from .notifier import PostgresNotifier
from .transaction import PostgresTransaction, needed_settings

# A restored dump has the same names and rows as its source, and a physical copy even has the same
# system identifier. But no two servers have started in the same microsecond.
_WHERE_AM_I = (
    "SELECT pg_catalog.current_database(), "
    "pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())"
)

# The SQLSTATEs of a deadlock and a lock time-out. Going back to the savepoint ends either.
_CONTENDED = ("40P01", "55P03")
_STALE = (
    "the run has changed since the connection's transaction took its snapshot; roll that back and "
    "try it again, or use READ COMMITTED"
)
_NO_RIGHTS = "the connection's user needs the same rights on the store's schema as the store's own"
# What to tell the user, by SQLSTATE, where that is not the same as for the store's own connections.
_ADVICE = {
    "23505": _STALE,  # The id has been taken by a run that the snapshot does not show.
    "40001": _STALE,
    "25006": "pass a connection whose transaction can write",
    "42501": _NO_RIGHTS,
    "42P01": _NO_RIGHTS,  # A schema that the user may not use is silently left out of the path.
    "53200": "each new run takes a lock until the commit; start fewer in one transaction",
}


class DatabaseIdentity(NamedTuple):
    name: str
    server_started: float


class Bracket(NamedTuple):
    """The statements that begin our part of a transaction, and that end it in one way or other."""

    begin: list[str]
    keep: list[str]
    undo: list[str]


class OtherDatabase(Exception):
    """The connection is not to the database that was expected, but to ``found``."""

    def __init__(self, found: DatabaseIdentity) -> None:
        self.found = found


class PostgresJoiner:
    """Writes on callers' connections for one store, and remembers where that store is."""

    def __init__(
        self, address: Address, schema: str, reads: ConnectionWorker, notifier: PostgresNotifier
    ) -> None:
        self._address = address
        self._schema = schema
        self._reads = reads
        self._notifier = notifier
        self._identity: DatabaseIdentity | None = None

    async def join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        """Returns whether ``work`` has changed anything."""
        try:
            return await self._join(connection, run_id, work)
        except StoreError:
            await connection.report_error()
            raise

    async def _join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        error = self._reads.error
        self._reads.check_open()
        if not isinstance(connection.driver, psycopg.BaseConnection):
            raise error("it is in PostgreSQL, and the connection is to SQLite; pass psycopg's")
        attempt = partial(in_a_thread, self._attempt, connection.driver, run_id, work)
        if self._identity is not None:
            with suppress(OtherDatabase):  # The store's server may have restarted since we asked.
                return await keep_trying(attempt)
        self._identity = await self._reads.transact(_identity_of)
        try:
            return await keep_trying(attempt)
        except OtherDatabase as other:
            raise error(_describe(other.found, self._identity)) from None

    # In a worker thread

    def _attempt(
        self, driver: Any, run_id: str, work: AnnouncedWork, give_up: float
    ) -> bool | None:
        """Returns None if the attempt is to be made again."""
        error = self._reads.error
        has_changed = None
        obstacle = CONNECTION_IS_BUSY
        try:
            with _locking(driver) as is_ours:
                if is_ours:
                    obstacle = LOCKED
                    has_changed = self._write(driver, run_id, work)
        except Unreachable as lost:
            fate = "its transaction cannot be committed"
            if driver.autocommit:
                fate = "unless it had a transaction open, nobody knows whether the call took effect"
            raise error(f"the connection has been lost ({lost}), so {fate}") from None
        except Refused as refusal:
            if refusal.code not in _CONTENDED:
                advice = _ADVICE.get(refusal.code) or advice_for(refusal)
                raise error(f"{refusal}: {advice}") from None
        if has_changed is None and time.monotonic() >= give_up:
            raise error(obstacle)
        return has_changed

    def _write(self, driver: Any, run_id: str, work: AnnouncedWork) -> bool | None:
        """Returns None if someone else has the run's lock."""
        problem = _why_unusable(driver)
        if problem is not None:
            raise self._reads.error(problem)
        bracket = _bracket_for(driver)
        session = LibpqSession(driver.pgconn, self._address, threading.Event())
        tx = JoinedPostgresTransaction(session, bracket, self._reads.error)
        with tx.undone_unless_kept():
            found = tx.begin(self._schema)
            if found != self._identity:
                raise OtherDatabase(found)
            if not tx.lock(self._schema, [run_id]):
                return None
            topic = work(tx)
            if topic is None:
                return False
            # The server may have been slow, and on an autocommit connection keeping is final.
            trio.from_thread.check_cancelled()
            tx.keep(self._notifier.notification(topic))
            return True


class JoinedPostgresTransaction(PostgresTransaction):
    """Our part of the caller's transaction. Call ``begin``, ``lock``, the work, and ``keep``."""

    def __init__(
        self, session: LibpqSession, bracket: Bracket, error: Callable[[str], StoreError]
    ) -> None:
        super().__init__(session, [], error)
        self._bracket = bracket
        self._has_savepoint = True  # The bracket can undo the work, which so needs no other.
        self._restore_settings: list[Statement] = []
        self._is_kept = False

    @contextmanager
    def undone_unless_kept(self) -> Iterator[None]:
        try:
            yield
        finally:
            try:
                if not self._is_kept:
                    self._undo()
            finally:
                self._connection.close()

    def begin(self, schema: str) -> DatabaseIdentity:
        """Make the settings, and return the database that the connection leads to."""
        # The encoding is first, so that the old values of the others are read in ours.
        settings = {"client_encoding": "UTF8", **needed_settings(schema)}
        swaps = []
        for name, value in settings.items():
            swaps += [statement("SELECT pg_catalog.current_setting(?)", name), _set(name, value)]
        self._unsent += map(statement, self._bracket.begin)
        *answers, where = self._send(*swaps, statement(_WHERE_AM_I))
        for name, answer in zip(settings, answers[::2], strict=True):
            [(old_value,)] = rows(answer)
            self._restore_settings.insert(0, _set(name, old_value))
        return DatabaseIdentity(*rows(where)[0])

    def keep(self, notification: Statement) -> None:
        self._keep_job_statements()
        self._send(notification, *self._restore_settings, *map(statement, self._bracket.keep))
        self._is_kept = True

    def _undo(self) -> None:
        """This puts the settings back too."""
        # The connection is idle if our own COMMIT has failed, and neither if it has been lost.
        is_open = (TransactionStatus.INTRANS, TransactionStatus.INERROR)
        if self._connection.transaction_status in is_open:
            self._connection.exchange([statement(sql) for sql in self._bracket.undo])

    def _job_statement(self, sql: str, parameters: Sequence[object]) -> Statement:
        """There is no limit on the size, since no other job shares this transaction."""
        return statement(sql, *parameters)


def _set(name: str, value: str) -> Statement:
    return statement("SELECT pg_catalog.set_config(?, ?, true)", name, value)


def _identity_of(tx: Transaction) -> DatabaseIdentity:
    return DatabaseIdentity(*tx.rows(_WHERE_AM_I)[0])


def _describe(found: DatabaseIdentity, wanted: DatabaseIdentity) -> str:
    if found.name != wanted.name:
        other = f"another database, {found.name!r}"
    else:
        other = f"a database {found.name!r} on another server, which may be a standby or a copy"
    return (
        f"the connection is to {other}; a transaction can include the store only if your tables "
        "are in the store's database"
    )


@contextmanager
def _locking(driver: Any) -> Iterator[bool]:
    """Keep other threads off the connection. Gives False if one is using it now."""
    if isinstance(driver, psycopg.AsyncConnection):
        yield True  # Its lock is asyncio's, so the AsyncioClient has taken that.
    elif driver.lock.acquire(blocking=False):
        try:
            yield True
        finally:
            driver.lock.release()
    else:
        yield False


def _why_unusable(driver: psycopg.BaseConnection[Any]) -> str | None:
    if driver.closed:
        return "the connection is closed; pass an open one"
    if driver.pgconn.pipeline_status:
        return "the connection is in pipeline mode; call this outside its pipeline() block"
    if driver.pgconn.transaction_status == TransactionStatus.ACTIVE:
        return "the connection is in the middle of a query; finish that first"
    if driver.pgconn.transaction_status == TransactionStatus.INERROR:
        return "the connection's transaction has failed already; roll it back"
    return None


def _bracket_for(driver: psycopg.BaseConnection[Any]) -> Bracket:
    """A connection that has no transaction open does for us what it would for any statement."""
    if driver.pgconn.transaction_status != TransactionStatus.IDLE:
        release = f"RELEASE {SAVEPOINT}"
        return Bracket([f"SAVEPOINT {SAVEPOINT}"], [release], [f"ROLLBACK TO {SAVEPOINT}", release])
    if driver.autocommit:
        return Bracket(["BEGIN ISOLATION LEVEL READ COMMITTED"], ["COMMIT"], ["ROLLBACK"])
    words = ["BEGIN"]
    if driver.isolation_level is not None:
        words += ["ISOLATION LEVEL", driver.isolation_level.name.replace("_", " ")]
    if driver.read_only is not None:
        words.append("READ ONLY" if driver.read_only else "READ WRITE")
    return Bracket([" ".join(words)], [], ["ROLLBACK"])
