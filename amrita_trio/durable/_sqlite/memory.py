"""A store for simulations: the real tables and rules, in memory, and with no thread or polling."""

from __future__ import annotations

import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from typing import TypeVar

import trio

from .._handle import RunHandle
from .._sql.backend import Transaction
from .._sql.notifier import LastSignals, Notifier
from .._sql.store import SQLStore
from .._sql.subscribers import Subscribers
from .._store import StoreError
from .database import SQLiteTransaction
from .notifier import read_last_signals
from .schema import prepare

T = TypeVar("T")


class MemoryStore(SQLStore):
    """For one Trio run, in which a run has one owner at a time."""

    def __init__(self) -> None:
        self._memory = MemoryBackend()
        self._owner: RunHandle | None = None
        super().__init__(self._memory)

    def close(self) -> None:
        self._memory.db.close()

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[RunHandle]:
        async with super().claim(run_id) as self._owner:
            yield self._owner

    def disown(self, error: Exception) -> None:
        """The last owner saves no more and runs no FINALLY, and its call raises ``error``."""
        assert self._owner is not None and self._owner.on_lost is not None
        self._owner.on_lost(error)

    @property
    def next_signal(self) -> trio.Event:
        return self._memory.notifier.next_topic


class MemoryBackend:
    has_locks = True

    def __init__(self) -> None:
        self.db = sqlite3.connect(":memory:", isolation_level=None)
        self.notifier = MemoryNotifier(self)
        if (problem := prepare(self.db, nullcontext)) is not None:
            raise StoreError(problem)

    async def read(self, work: Callable[[Transaction], T]) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        with self.db:
            self.db.execute("BEGIN")
            result = work(SQLiteTransaction(self.db, StoreError))
        await trio.lowlevel.cancel_shielded_checkpoint()
        return result

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self.read(work)

    change, write_step = read, write

    @asynccontextmanager
    async def own(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        yield lambda: True


class MemoryNotifier(Notifier):
    """Has an event that is set, and then replaced, whenever any topic is published."""

    def __init__(self, backend: MemoryBackend) -> None:
        super().__init__(Subscribers())
        self._backend = backend
        self.next_topic = trio.Event()

    async def _last_signals(self, run_ids: list[str]) -> LastSignals:
        return await self._backend.read(partial(read_last_signals, run_ids))

    def publish(self, topic: str) -> None:
        super().publish(topic)
        self.next_topic.set()
        self.next_topic = trio.Event()
