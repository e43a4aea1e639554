"""``connection=``: a write that is part of a transaction which the caller has open.

The rules are the same functions of one transaction as for any other write. Each backend runs them
on the caller's connection, inside a savepoint. If they fail or change nothing, it goes back to that
savepoint. On PostgreSQL that frees the locks that they took. SQLite frees its write lock only when
the whole transaction ends, so there the lock stays if the caller had a transaction open.

As everywhere in a store, an attempt never waits for a lock, and is made again after a pause. So the
call can be cancelled, and it does not keep an event loop from the task that has the lock.

No driver or framework is imported here. Whoever has one of their objects has imported them already.
"""

from __future__ import annotations

import sqlite3
import sys
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import attrs

from ..._threads import call_inline, in_a_thread
from .._store import StoreError

T = TypeVar("T")

PATIENCE_SECONDS = 30.0
_SHORTEST_PAUSE = 0.001
_LONGEST_PAUSE = 0.05

# The name of our savepoint. If the caller has one of the same name, ours hides it only meanwhile.
SAVEPOINT = "amrita_trio"

CONNECTION_IS_BUSY = "the connection has been busy for too long; finish its query, and call again"


@attrs.frozen
class CallersConnection:
    """A connection that a caller has passed as ``connection=``. Make it in the caller's thread."""

    given: Any  # Only the caller's thread may look at this.
    # Calls a function in the caller's thread, to which the connection may be bound.
    in_owners_thread: Callable[[Callable[[], Any]], Awaitable[Any]] = call_inline
    # The connection of psycopg or sqlite3 that is under ``given``.
    driver: Any = attrs.field(init=False)

    @driver.default
    def _find_driver(self) -> Any:
        return _driver_of(self.given)

    @property
    def is_async(self) -> bool:
        return _is_a(self.driver, "psycopg", "AsyncConnection")

    def check_is_sync(self) -> None:
        if self.is_async:
            raise TypeError(
                "an async connection belongs to asyncio; pass it to an AsyncioClient, or pass a "
                "sync connection here"
            )

    async def report_error(self) -> None:
        """Have Django test its connection after this request, and replace it if it is lost."""

        def report() -> None:
            if _is_djangos(self.given):
                self.given.errors_occurred = True

        await self.in_owners_thread(report)


def callers_connection(given: object) -> CallersConnection:
    """What was passed to a store as ``connection=``. A client has done this work already."""
    if isinstance(given, CallersConnection):
        return given
    connection = CallersConnection(given)
    connection.check_is_sync()
    return connection


def _driver_of(given: Any) -> Any:
    found = given
    if _is_a(found, "sqlalchemy.ext.asyncio", "AsyncConnection"):
        found = found.sync_connection
    if _is_a(found, "sqlalchemy", "Connection"):
        # SQLAlchemy would take no notice of our write, and its commit() would then do nothing.
        if not found.in_transaction():
            raise StoreError(
                "the SQLAlchemy connection has no transaction to join; take it from "
                "engine.begin() or session.connection(), or call its begin() first"
            )
        found = found.connection
    if _is_djangos(found):
        # Django does these three things before a query of its own.
        found.validate_no_broken_transaction()
        found.close_if_health_check_failed()
        found.ensure_connection()
        found = found.connection
    found = getattr(found, "driver_connection", found)  # The proxies of SQLAlchemy's pool.

    if isinstance(found, sqlite3.Connection) or _is_a(found, "psycopg", "BaseConnection"):
        return found
    # Only the class is shown, since the repr of a connection or a URL may have a password in it.
    kind = type(found)
    raise TypeError(
        "connection= takes an open connection of psycopg 3 or sqlite3, or one of SQLAlchemy or "
        f"Django that uses those drivers, not a {kind.__module__}.{kind.__qualname__}. For a "
        "Session of SQLAlchemy, pass session.connection()"
    )


def _is_djangos(value: object) -> bool:
    """This goes by a method, since ``django.db.connection`` is a proxy for each thread's own."""
    return hasattr(value, "validate_no_broken_transaction")


def _is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


async def keep_trying(attempt: Callable[[float], Awaitable[T | None]]) -> T:
    """Make attempts until one gives something other than None.

    Each is told the ``time.monotonic()`` after which it has to raise an error instead.
    """
    began = time.monotonic()
    while True:
        result = await attempt(began + PATIENCE_SECONDS)
        if result is not None:
            return result
        waited = time.monotonic() - began
        pause = min(max(waited / 8, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        await in_a_thread(time.sleep, pause)  # Trio's clock may be virtual.
