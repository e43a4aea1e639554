"""A lock that dies with its process."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

BUSY_SECONDS = 30


class FileLock:
    """An exclusive lock on an empty database: SQLite's locks are the portable file locks."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def acquire(self) -> bool:
        self._path.parent.mkdir(exist_ok=True)
        with self._folder_locked():
            self._db = connect(self._path, timeout=0)
            try:
                self._db.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                self._db.close()
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    return False
                raise
        return True

    def release(self) -> None:
        try:
            with suppress(OSError, sqlite3.Error), self._folder_locked():
                self._db.close()
                self._path.unlink()
        finally:
            self._db.close()

    @contextmanager
    def _folder_locked(self) -> Iterator[None]:
        """Or one process could lock a file that another has just removed."""
        with closing(connect(self._path.with_name("folder"), timeout=BUSY_SECONDS)) as db:
            db.execute("BEGIN EXCLUSIVE")
            yield


def connect(path: Path, timeout: float) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=timeout, isolation_level=None, check_same_thread=False)
