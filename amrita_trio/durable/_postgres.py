"""A store in a schema of a PostgreSQL database, which any number of machines may share.

Nothing is kept in a session, so a pooler may give every transaction another. Ownership is a lease
in the run's row. A store has up to four connections, however many runs it serves: one for the
writes to runs, one for claims and heartbeats, which must not queue behind a large state, one for
reading, and one that listens.
"""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TypeVar

import attrs

from .._nursery import FlatNursery
from ._postgres_address import Address
from ._postgres_bell import Bell
from ._postgres_lane import Lane
from ._postgres_schema import prepare
from ._sql import Engine, Transaction
from ._sql_store import SQLStore

T = TypeVar("T")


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
    reads = Lane(address, schema, read_only=True)
    writes, changes = Lane(address, schema), Lane(address, schema)
    bell = Bell(reads, schema, address, listen_at)
    engine = _Engine(reads, writes, changes, bell)
    store = PostgresStore(engine, lease=lease, where=repr(address), schema=schema)
    async with AsyncExitStack() as stack:
        for part in (reads, writes, changes, bell):
            stack.push_async_callback(part.close)
        await writes.connect()
        await writes.alone(partial(prepare, schema))
        async with FlatNursery() as nursery:
            for task in (bell.keep_sending, bell.keep_listening, bell.keep_polling):
                nursery.start_soon(task, name=f"amrita_trio store: {task.__name__}")
            yield store
            nursery.cancel("the store's block has ended")


def _checked(schema: object) -> str:
    if not (isinstance(schema, str) and re.fullmatch(r"(?!pg_)[a-z_][a-z0-9_]{0,62}", schema)):
        raise ValueError(
            "schema must be 1 to 63 of a-z, 0-9 and _, and start with neither a digit nor 'pg_'"
        )
    return schema


@attrs.define
class _Engine:
    _reads: Lane
    _writes: Lane
    _changes: Lane
    _bell: Bell
    has_locks: bool = False

    @property
    def poll_seconds(self) -> float:
        return self._bell.poll_seconds

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self._reads.alone(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._writes.together(run_id, work)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._changes.alone(work)

    @asynccontextmanager
    async def own(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        yield lambda: True

    def hint(self, topic: str) -> None:
        self._bell.hint(topic)

    def heeding(self, topic: str, call: Callable[[], None]) -> AbstractContextManager[None]:
        return self._bell.heeding(topic, call)

    def ring(self, run_id: str) -> None:
        self._bell.ring(run_id)

    async def listen(self, run_id: str, after: int) -> None:
        await self._bell.listen(run_id, after)
