"""A store in a schema of a PostgreSQL database, which any number of machines may share.

Nothing depends on a session. A run's owner is named in its row, so a pooler may give each
transaction another session. A store has up to four connections, however many runs it serves:
one for the writes to runs, one for claims and renewals, which must not queue behind a large
state, one for reading, and one that listens. Once it meets large data it has up to two more, one
to write that and one to read it.
"""

from __future__ import annotations

import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

import trio
from outcome import Outcome, acapture

from ..._nursery import FlatNursery
from .._sql.backend import AnnouncedWork, Backend, Transaction
from .._sql.joining import CallersConnection
from .._sql.store import SQLStore
from .address import Address
from .bulk import for_bulk
from .connection_worker import ConnectionWorker
from .joining import PostgresJoiner
from .notifier import PostgresNotifier
from .rights import prepare_with_rights
from .schema import require_tables
from .transaction import CHANGING, READING, WRITING

T = TypeVar("T")

# The most writes that share a transaction. Each new run id takes an entry in the server's table of
# locks, which all sessions share.
_BATCH = 200


class PostgresStore(SQLStore):
    """Runs kept in PostgreSQL. ``open_store`` gives one for a ``postgresql://`` URL."""

    def __init__(self, backend: Backend, *, lease: float, where: str, schema: str) -> None:
        super().__init__(backend, lease=lease)
        self.schema = schema
        self._where = where  # The address, without its password.

    def __repr__(self) -> str:
        return f"<PostgresStore {self._where}, schema {self.schema}>"


@asynccontextmanager
async def open_postgres(
    url: str,
    *,
    lease: float = 30.0,
    schema: str = "amrita_trio",
    listen_url: str | None = None,
    connect_wait: float = 0,
    create: bool = True,
) -> AsyncIterator[PostgresStore]:
    """A ``?schema=`` in the URL overrides ``schema``. ``listen_url`` is a way past a pooler."""
    address = Address(url)
    listen_at = None if listen_url is None else Address(listen_url, "listen_url")
    schema = _check_schema(schema if address.schema is None else address.schema)
    backend = PostgresBackend(address, schema, listen_at, create)
    store = PostgresStore(backend, lease=lease, where=repr(address), schema=schema)
    async with backend.opened(connect_wait):
        yield store


def _check_schema(schema: object) -> str:
    if not (isinstance(schema, str) and re.fullmatch(r"(?!pg_)[a-z_][a-z0-9_]{0,62}", schema)):
        raise ValueError(
            "schema must be 1 to 63 of a-z, 0-9 and _, and start with neither a digit nor 'pg_'"
        )
    return schema


async def _run_within(scope: trio.CancelScope, task: Callable[[], Awaitable[None]]) -> None:
    with scope:
        await task()


class PostgresBackend:
    """Owns the store's connections and its notifier, all of which work only inside ``opened``."""

    is_local = False
    locks = None

    def __init__(
        self, address: Address, schema: str, listen_at: Address | None, create: bool = True
    ) -> None:
        self._may_create = create
        self._schema = schema
        self._listen_at = listen_at
        bulk_reads = ConnectionWorker(address, schema, for_bulk(READING))
        bulk_writes = ConnectionWorker(address, schema, for_bulk(WRITING))
        self._reads = ConnectionWorker(address, schema, READING, bulk=bulk_reads)
        self._writes = ConnectionWorker(address, schema, WRITING, _BATCH, bulk=bulk_writes)
        self._changes = ConnectionWorker(address, schema, CHANGING, bulk=bulk_writes)
        self._to_close = [self._reads, self._writes, self._changes, bulk_reads, bulk_writes]
        self.notifier = PostgresNotifier(self._reads, schema, address, listen_at)
        self._joiner = PostgresJoiner(address, schema, self._reads, self.notifier)

    @asynccontextmanager
    async def opened(self, connect_wait: float) -> AsyncIterator[None]:
        """Connect, run the notifier's tasks for the length of the block, and close everything."""
        await self._open(connect_wait)
        notifier = self.notifier
        async with FlatNursery() as nursery:
            scopes = []
            for task in notifier.keep_sending, notifier.keep_listening, notifier.keep_polling:
                # A block that is cleaning up after a cancellation still uses the store.
                scope = trio.CancelScope(shield=True)
                scopes.append(scope)
                nursery.start_soon(_run_within, scope, task, name=f"amrita_trio {task.__name__}")
            try:
                yield
            finally:
                try:
                    await notifier.flush()
                finally:
                    # Closing comes before the nursery waits for the tasks. One of them may have a
                    # job that is being served, and only closing cuts that short.
                    self.close()
                    for scope in scopes:
                        scope.cancel()

    def close(self) -> None:
        for connection_worker in self._to_close:
            connection_worker.close()
        self.notifier.close()

    async def _open(self, connect_wait: float) -> None:
        """Connect and prepare the schema. If that fails or is cancelled, everything is closed.

        A task cannot be cancelled while its job is being served. So the jobs belong to a second
        task, and this one stays free to notice a cancellation and to close the connections.
        """
        outcomes: list[Outcome[None]] = []
        is_over = trio.Event()

        async def attempt() -> None:
            outcomes.append(await acapture(self._connect_and_prepare, connect_wait))
            is_over.set()

        async with FlatNursery() as nursery:
            nursery.start_soon(attempt, name="amrita_trio open")
            try:
                await is_over.wait()
                outcomes.pop().unwrap()
            except BaseException:
                self.close()
                raise

    async def _connect_and_prepare(self, connect_wait: float) -> None:
        give_up = time.monotonic() + connect_wait
        await self._writes.connect(give_up)
        if self._listen_at is not None:
            # A mistake in this address has to be raised here. Later on, a failure to listen only
            # makes the store poll.
            trial = ConnectionWorker(self._listen_at, self._schema, READING)
            self._to_close.append(trial)
            await trial.connect(give_up)
            trial.close()
        if not self._may_create:
            await self._writes.transact(partial(require_tables, self._schema))
        await self._writes.transact(partial(prepare_with_rights, self._schema))

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self._reads.transact(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id)

    async def join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        return await self._joiner.join(connection, run_id, work)

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id, is_step=True)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._changes.transact(work)
