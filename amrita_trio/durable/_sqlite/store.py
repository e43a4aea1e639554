"""A store in one SQLite file, whose tables are in ``schema.py``."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Literal, Self, TypeVar, get_args

from .._sql.backend import AnnouncedWork, Transaction
from .._sql.joining import CallersConnection
from .._sql.store import SQLStore, check_lease
from .clock import clock_offset, follow_clock, has_stepped
from .database import Database
from .joining import join
from .notifier import SQLiteNotifier
from .run_locks import FileRunLocks
from .schema import prepare

T = TypeVar("T")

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
        self.path = resolved_path(path)
        check_lease(lease)  # Before the file is made.
        self._db = Database(self.path, synchronous, prepare)
        super().__init__(SQLiteBackend(self.path, self._db), lease)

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


def resolved_path(path: str | os.PathLike[str]) -> Path:
    if os.fspath(path) in ("", ":memory:"):
        raise ValueError("a durable store needs a file; give its path")
    return Path(path).resolve()


class SQLiteBackend:
    """The ``Backend`` of one file. It mends the rows first if the machine's clock has been set.

    SQLite has one writer at a time, so every write has the lock on every run's row.
    """

    is_local = True

    def __init__(self, path: Path, db: Database) -> None:
        self.locks = FileRunLocks(db)
        self.notifier = SQLiteNotifier(path, db)
        self._path = path
        self._db = db
        self._clock_offset = clock_offset()  # As of this store's last look at the clock.

    async def read(self, work: Callable[[Transaction], T]) -> T:
        if has_stepped(self._clock_offset):
            # An idle worker only reads, and it has to notice too. Any write mends the rows.
            self._clock_offset = clock_offset()
            await self.change(lambda tx: None)
        return await self._db.read(work)

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        return await self._db.write(partial(_with_clock_followed, work))

    async def join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        return await join(self._db, self._path, connection, partial(_with_clock_followed, work))

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        # A step neither reads nor sets a time at which a lease ends or a run is due.
        return await self._db.write(work)

    async def change(self, work: Callable[[Transaction], T]) -> T:
        return await self._db.write(partial(_with_clock_followed, work), is_urgent=True)


def _with_clock_followed(work: Callable[[Transaction], T], tx: Transaction) -> T:
    follow_clock(tx)
    return work(tx)
