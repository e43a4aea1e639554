"""A store in one SQLite file, whose tables are in ``_sqlite_schema.py``.

The owner of a run that no worker knows holds an operating-system lock on a small file
beside the database, which the system releases the moment the process dies. So there is no lease to
wait out. SQLite has one writer at a time, so every write has the lock on every run's row.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Literal, Self, TypeVar, get_args

import attrs
import trio

from .._sql.backend import Transaction
from .._sql.store import SQLStore, check_lease
from .._store import RunOwned, StoreError
from .clock import clock_offset, follow_clock, has_stepped
from .database import Database
from .file_lock import FileLock
from .notifier import SQLiteNotifier
from .schema import prepare

T = TypeVar("T")

_TIDYING_SECONDS = 1.0

Synchronous = Literal["FULL", "NORMAL"]


class SQLiteStore(SQLStore):
    """Runs kept in the SQLite file at ``path``, which is created if need be.

    With ``synchronous="FULL"`` a saved step survives a power cut. With ``"NORMAL"`` it survives
    the death of the process, but a power cut may take back the last few steps.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        synchronous: Synchronous = "FULL",
        lease: float = 30.0,
    ) -> None:
        if synchronous not in get_args(Synchronous):
            raise ValueError(f"synchronous must be 'FULL' or 'NORMAL', not {synchronous!r}")
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError("a durable store needs a file; give its path")
        check_lease(lease)
        self.path = Path(path).resolve()
        self._db = Database(self.path, synchronous, prepare)
        super().__init__(SQLiteBackend(self._db, SQLiteNotifier(self.path, self._db)), lease)

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()


def _with_clock_followed(work: Callable[[Transaction], T], tx: Transaction) -> T:
    follow_clock(tx)
    return work(tx)


@attrs.define
class SQLiteBackend:
    _db: Database
    notifier: SQLiteNotifier
    has_locks = True
    _clock_offset: float = attrs.Factory(clock_offset)  # As of this store's last look at it.

    async def read(self, work: Callable[[Transaction], T]) -> T:
        if has_stepped(self._clock_offset):  # An idle worker only reads, and has to notice too.
            self._clock_offset = clock_offset()
            await self.change(lambda tx: None)
        return await self._db.read(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._db.write(partial(_with_clock_followed, work))

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._db.write(work)  # A step neither reads nor sets a lease or a due time.

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._db.write(partial(_with_clock_followed, work), is_urgent=True)

    @asynccontextmanager
    async def own(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        lock = FileLock(self._db.locks / hashlib.sha256(run_id.encode()).hexdigest()[:32])

        def acquire() -> bool:
            with self._db.alone():
                return lock.acquire()

        def remove() -> None:
            with self._db.alone():
                lock.release()
                lock.path.unlink()

        try:
            if not await self._db.run(acquire):
                raise RunOwned(
                    f"run {run_id!r} is being run by another call or process; wait for it to end"
                )
            yield lambda: lock.held
        finally:
            try:
                if lock.held:  # A file that stays behind does no harm.
                    with trio.CancelScope(shield=True), suppress(StoreError):
                        await self._db.run(remove, _TIDYING_SECONDS)
            finally:
                lock.release()
