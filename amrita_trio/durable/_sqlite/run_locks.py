"""The locks by which the owner of a run in an SQLite file shows that it is alive.

Each is a lock on a small file in a folder beside the database. Release 1.0.0 locks the same files,
so the two releases exclude each other. ``_sql/ownership.py`` says what a lock means.
"""

from __future__ import annotations

import hashlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from .._sql.ownership import locked_by_another
from .._store import StoreError
from .database import Database
from .file_lock import FileLock

_TIDYING_SECONDS = 1.0


class FileRunLocks:
    """The ``RunLocks`` of one file.

    A lock file is made, tested and removed only under ``Database.alone``. So nobody locks a file
    that has just been removed, and nobody mistakes a test of a lock for an owner.
    """

    def __init__(self, db: Database) -> None:
        self._db = db

    @asynccontextmanager
    async def hold(self, run_id: str) -> AsyncIterator[Callable[[], bool]]:
        lock = self._lock_for(run_id)
        try:
            if not await self._db.run(partial(self._acquire, lock)):
                raise locked_by_another(run_id)
            yield lambda: lock.held
        finally:
            try:
                if lock.held:
                    # A file that stays behind does no harm, so this does not wait long.
                    with trio.CancelScope(shield=True), suppress(StoreError):
                        await self._db.run(partial(self._remove, lock), _TIDYING_SECONDS)
            finally:
                lock.release()

    def is_held(self, run_id: str) -> bool:
        """The caller is within a write, and so under ``Database.alone`` already."""
        lock = self._lock_for(run_id)
        if not lock.path.exists():
            return False
        if not lock.acquire():
            return True
        lock.release()
        lock.path.unlink()  # Its owner has died.
        return False

    def _lock_for(self, run_id: str) -> FileLock:
        return FileLock(self._db.locks / hashlib.sha256(run_id.encode()).hexdigest()[:32])

    def _acquire(self, lock: FileLock) -> bool:
        with self._db.alone():
            return lock.acquire()

    def _remove(self, lock: FileLock) -> None:
        with self._db.alone():
            lock.release()
            lock.path.unlink()
