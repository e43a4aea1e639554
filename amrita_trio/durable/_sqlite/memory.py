"""A store for simulations: the real tables and rules, in memory, and with no thread or polling."""

from __future__ import annotations

import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from typing import TypeVar

import trio

from .._handle import RunHandle
from .._sql.backend import AnnouncedWork, Transaction
from .._sql.joining import CallersConnection
from .._sql.notifier import LastSignals, Notifier
from .._sql.ownership import locked_by_another
from .._sql.store import SQLStore
from .._sql.subscribers import Subscribers
from .._store import StoreError
from .database import SQLiteTransaction
from .notifier import read_last_signals
from .schema import prepare

T = TypeVar("T")


class MemoryStore(SQLStore):
    """For one Trio run. It remembers its latest claim, so that a simulation can crash the owner."""

    def __init__(self) -> None:
        self._memory = MemoryBackend()
        self._latest_handle: RunHandle | None = None
        super().__init__(self._memory)

    def close(self) -> None:
        self._memory.db.close()

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[RunHandle]:
        async with super().claim(run_id) as handle:
            self._latest_handle = handle
            yield handle

    def disown(self, error: Exception) -> None:
        """The latest owner saves no more and runs no FINALLY, and its call raises ``error``."""
        handle = self._latest_handle
        assert handle is not None and handle.on_lost is not None
        handle.on_lost(error)

    @property
    def next_signal(self) -> trio.Event:
        """An event that is set when any run is next sent a signal, if not before."""
        return self._memory.notifier.next_topic


class MemoryBackend:
    """Owns a database in memory. Each transaction runs at once, in the caller's own task."""

    is_local = True

    def __init__(self) -> None:
        self.db = sqlite3.connect(":memory:", isolation_level=None)
        self.locks = MemoryRunLocks()
        self.notifier = MemoryNotifier(self)
        problem = prepare(self.db, nullcontext)
        if problem is not None:
            raise StoreError(problem)

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await self.change(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self.change(work)

    async def join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        raise StoreError("a simulated store is in memory, where no connection can reach it")

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self.change(work)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        with self.db:
            self.db.execute("BEGIN")
            result = work(SQLiteTransaction(self.db, StoreError))
        await trio.lowlevel.cancel_shielded_checkpoint()
        return result


class MemoryRunLocks:
    """Owns the holder of each run id that is locked."""

    def __init__(self) -> None:
        self._holders: dict[str, object] = {}

    @asynccontextmanager
    async def hold(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        if run_id in self._holders:
            raise locked_by_another(run_id)
        holder = object()
        self._holders[run_id] = holder
        try:
            yield lambda: self._holders.get(run_id) is holder
        finally:
            del self._holders[run_id]

    def is_held(self, run_id: str) -> bool:
        return run_id in self._holders


class MemoryNotifier(Notifier):
    """Has an event that is set, and then replaced, whenever any topic is published."""

    def __init__(self, backend: MemoryBackend) -> None:
        super().__init__(Subscribers())
        self.next_topic = trio.Event()
        self._backend = backend

    def publish(self, topic: str) -> None:
        super().publish(topic)
        self.next_topic.set()
        self.next_topic = trio.Event()

    async def _last_signals(self, run_ids: list[str]) -> LastSignals:
        return await self._backend.read(partial(read_last_signals, run_ids))
