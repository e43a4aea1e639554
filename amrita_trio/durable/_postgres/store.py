"""A store in a schema of a PostgreSQL database, which any number of machines may share.

Ownership is a lease in the run's row, and behind a pooler nothing is kept in a session, so every
transaction may be given another. A store has up to four connections, however many runs it serves:
one for the writes to runs, one for claims and heartbeats, which must not queue behind a large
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
from .._sql.backend import Backend, Transaction
from .._sql.store import SQLStore
from .address import Address
from .bulk import for_bulk
from .connection_worker import ConnectionWorker
from .notifier import PostgresNotifier
from .rights import prepare_with_rights
from .transaction import CHANGING, READING, WRITING

T = TypeVar("T")

_BATCH = 200  # Each new id takes a place in the server's table of locks, which all sessions share.


class PostgresStore(SQLStore):
    """Runs kept in PostgreSQL. ``open_store`` gives one for a ``postgresql://`` URL."""

    def __init__(self, backend: Backend, *, lease: float, where: str, schema: str) -> None:
        super().__init__(backend, lease=lease)
        self._where, self.schema = where, schema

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
) -> AsyncIterator[PostgresStore]:
    """A ``?schema=`` in the URL overrides ``schema``. ``listen_url`` is a way past a pooler."""
    address = Address(url)
    listen_at = None if listen_url is None else Address(listen_url, "listen_url")
    schema = _checked(schema if address.schema is None else address.schema)
    backend = PostgresBackend(address, schema, listen_at)
    store = PostgresStore(backend, lease=lease, where=repr(address), schema=schema)
    async with backend.opened(connect_wait):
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


class PostgresBackend:
    is_local = False
    locks = None

    def __init__(self, address: Address, schema: str, listen_at: Address | None) -> None:
        self._schema = schema
        self._listen_at = listen_at
        bulk_reads = ConnectionWorker(address, schema, for_bulk(READING))
        bulk_writes = ConnectionWorker(address, schema, for_bulk(WRITING))
        self._reads = ConnectionWorker(address, schema, READING, bulk=bulk_reads)
        self._writes = ConnectionWorker(address, schema, WRITING, _BATCH, bulk=bulk_writes)
        self._changes = ConnectionWorker(address, schema, CHANGING, bulk=bulk_writes)
        self._lanes = [self._reads, self._writes, self._changes, bulk_reads, bulk_writes]
        self.notifier = PostgresNotifier(self._reads, schema, address, listen_at)

    @asynccontextmanager
    async def opened(self, connect_wait: float) -> AsyncIterator[None]:
        await self._open(connect_wait)
        # Shielded: a block that is cleaning up after a cancellation still uses the store.
        async with FlatNursery() as nursery:
            notifier = self.notifier
            tasks = notifier.keep_sending, notifier.keep_listening, notifier.keep_polling
            scopes = {task: trio.CancelScope(shield=True) for task in tasks}
            for task, scope in scopes.items():
                nursery.start_soon(_within, scope, task, name=f"amrita_trio {task.__name__}")
            try:
                yield
            finally:
                try:
                    await notifier.flush()
                finally:
                    # Closing comes before the nursery waits for the tasks. One of them may have a
                    # job that is being served, and only closing cuts that short.
                    self.close()
                    for scope in scopes.values():
                        scope.cancel()

    def close(self) -> None:
        for lane in self._lanes:
            lane.close()
        self.notifier.close()

    async def _open(self, connect_wait: float) -> None:
        """Connect and prepare the schema. If that fails or is cancelled, everything is closed.

        A task cannot be cancelled while its job is being served. So the jobs belong to a second
        task, and this one stays free to notice a cancellation and to close the lanes.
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
        if self._listen_at is not None:  # Later on, failing to listen only makes the store poll.
            trial = ConnectionWorker(self._listen_at, self._schema, READING)
            self._lanes.append(trial)
            await trial.connect(give_up)
            trial.close()
        await self._writes.transact(partial(prepare_with_rights, self._schema))

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self._reads.transact(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id)

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.transact(work, run_id, is_step=True)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._changes.transact(work)
