"""A store in a schema of a PostgreSQL database, which any number of machines may share.

Ownership is a lease in the run's row, and behind a pooler nothing is kept in a session, so every
transaction may be given another. A store has up to four connections, however many runs it serves:
one for the writes to runs, one for claims and heartbeats, which must not queue behind a large
state, one for reading, and one that listens.
"""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TypeVar

import trio

from .._nursery import FlatNursery
from ._postgres_address import Address
from ._postgres_bell import Bell
from ._postgres_lane import Lane
from ._postgres_schema import prepare
from ._postgres_transaction import CHANGING, READING, WRITING
from ._sql import Engine, Transaction
from ._sql_store import SQLStore

T = TypeVar("T")

_BATCH = 200  # Each new id takes a place in the server's table of locks, which all sessions share.


class PostgresStore(SQLStore):
    """Runs kept in PostgreSQL. ``open_store`` gives one for a ``postgresql://`` URL."""

    def __init__(self, engine: Engine, *, lease: float, where: str, schema: str) -> None:
        super().__init__(engine, lease=lease)
        self._where, self.schema = where, schema

    def __repr__(self) -> str:
        return f"<PostgresStore {self._where}, schema {self.schema}>"


@asynccontextmanager
async def open_postgres(
    url: str, *, lease: float = 30.0, schema: str = "amrita_trio", listen_url: str | None = None
) -> AsyncIterator[PostgresStore]:
    """A ``?schema=`` in the URL overrides ``schema``. ``listen_url`` is a way past a pooler."""
    address = Address(url)
    listen_at = None if listen_url is None else Address(listen_url, "listen_url")
    schema = _checked(schema if address.schema is None else address.schema)
    engine = _Engine(address, schema, listen_at)
    store = PostgresStore(engine, lease=lease, where=repr(address), schema=schema)
    if listen_at is not None:  # Later on, failing to listen only makes the store poll.
        trial = Lane(listen_at, schema, READING)
        try:
            await trial.connect()
        finally:
            await trial.close()
    async with engine.opened():
        yield store


def _checked(schema: object) -> str:
    if not (isinstance(schema, str) and re.fullmatch(r"(?!pg_)[a-z_][a-z0-9_]{0,62}", schema)):
        raise ValueError(
            "schema must be 1 to 63 of a-z, 0-9 and _, and start with neither a digit nor 'pg_'"
        )
    return schema


async def _within(scope: trio.CancelScope, task: Callable[[], Awaitable[None]]) -> None:
    with scope:
        await task()


class _Engine(Bell):
    has_locks = False

    def __init__(self, address: Address, schema: str, listen_at: Address | None) -> None:
        self._schema = schema
        self._reads = Lane(address, schema, READING)
        self._writes = Lane(address, schema, WRITING, _BATCH)
        self._changes = Lane(address, schema, CHANGING)
        super().__init__(self._reads, schema, address, listen_at)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for part in (self._reads, self._writes, self._changes, self):
                stack.push_async_callback(part.close)
            await self._writes.connect()
            await self._writes.transact(partial(prepare, self._schema))
            # Shielded: a block that is cleaning up after a cancellation still uses the store.
            async with FlatNursery() as nursery:
                tasks = self.keep_sending, self.keep_listening, self.keep_polling
                scopes = {task: trio.CancelScope(shield=True) for task in tasks}
                for task, scope in scopes.items():
                    nursery.start_soon(_within, scope, task, name=f"amrita_trio {task.__name__}")
                try:
                    yield
                finally:
                    for scope in scopes.values():
                        scope.cancel()

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self._reads.transact(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id)

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id, is_step=True)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._changes.transact(work)

    @asynccontextmanager
    async def own(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        yield lambda: True
