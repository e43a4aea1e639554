"""Locks that die with their process, and that nothing else in the process can drop.

The classic POSIX lock, which SQLite takes, is lost when its process closes *any* descriptor of the
file, as copying the file does. These belong to one descriptor. They still exclude the classic
kind, with which release 1.0.0 owns a run.
"""

from __future__ import annotations

import os
import sqlite3
import struct
import sys
from pathlib import Path

if sys.platform == "win32":  # pragma: no cover

    class FileLock:
        """On Windows SQLite's own lock belongs to one handle."""

        def __init__(self, path: Path) -> None:
            self.path = path
            self._db: sqlite3.Connection | None = None

        @property
        def held(self) -> bool:
            return self._db is not None

        def acquire(self) -> bool:
            # Callers expect FileNotFoundError for a missing folder, and SQLite does not raise it.
            self.path.parent.stat()
            self._db = sqlite3.connect(
                self.path, timeout=0, isolation_level=None, check_same_thread=False
            )
            try:
                self._db.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error as error:
                self.release()
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
            return self.held

        def release(self) -> None:
            if self._db is not None:
                self._db.close()
                self._db = None

else:
    import fcntl

    def lock_range(descriptor: int, kind: int, start: int = 0, length: int = 0) -> None:
        """Linux's "open file description" lock. A length of 0 means all the rest."""
        request = struct.pack("hhqqi0q", kind, os.SEEK_SET, start, length, 0)
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)

    def _set_lock(descriptor: int, locked: bool) -> None:
        if sys.platform == "linux":  # Only there do flock() and classic locks ignore each other.
            lock_range(descriptor, fcntl.F_WRLCK if locked else fcntl.F_UNLCK)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    class FileLock:
        """An exclusive lock on an empty file, which is made if need be. It never waits."""

        def __init__(self, path: Path) -> None:
            self.path = path

        @property
        def held(self) -> bool:
            return self in _held

        def acquire(self) -> bool:
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o644)
            try:
                _set_lock(descriptor, True)
            except OSError as error:
                os.close(descriptor)
                if isinstance(error, BlockingIOError | PermissionError):
                    return False
                raise
            _held[self] = descriptor
            return True

        def release(self) -> None:
            if (descriptor := _held.pop(self, None)) is not None:
                try:  # Closing is not enough while a child, just forked, has a copy.
                    _set_lock(descriptor, False)
                finally:
                    os.close(descriptor)

    _held: dict[FileLock, int] = {}

    def _disown() -> None:
        """Or a forked child would keep its dead parent's runs locked."""
        while _held:
            os.close(_held.popitem()[1])

    os.register_at_fork(after_in_child=_disown)
