"""Locks that die with their process, and that nothing else in the process can drop.

The classic POSIX lock, which SQLite takes, is lost when its process closes *any* descriptor of the
file, as copying the file does. The locks here belong to one descriptor. They still exclude the
classic kind, with which release 1.0.0 owns a run.
"""

from __future__ import annotations

import errno
import os
import sqlite3
import struct
import sys
from pathlib import Path


def primary_code(error: Exception) -> int:
    """SQLite's code for an error without the bits that refine it, or 0 if it is not SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


if sys.platform == "win32":  # pragma: no cover

    class FileLock:
        """As below. On Windows, SQLite's own lock belongs to one handle, so this takes that."""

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
                if primary_code(error) != sqlite3.SQLITE_BUSY:
                    raise
            return self.held

        def release(self) -> None:
            if self._db is not None:
                self._db.close()
                self._db = None

else:
    import fcntl

    # The number is the same on every architecture. ``fcntl`` lacks its name if Python was built
    # with old headers, and such a process still has to take the same kind of lock as the others.
    _F_OFD_SETLK = 37

    def lock_range(descriptor: int, kind: int, start: int = 0, length: int = 0) -> bool:
        """Set Linux's "open file description" lock on some bytes. A length of 0 means all the rest.

        Returns False if the kernel has no such locks, as before Linux 3.15 and in some sandboxes.

        Python has no wrapper for these locks, so this packs the kernel's ``struct flock`` itself:
        the kind, what the start is relative to, the start, the length, a process id that must be 0,
        and padding.
        """
        request = struct.pack("hhqqi0q", kind, os.SEEK_SET, start, length, 0)
        try:
            fcntl.fcntl(descriptor, _F_OFD_SETLK, request)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            return False
        return True

    def _set_lock(descriptor: int, locked: bool) -> None:
        # flock() is simpler, but on Linux, and only there, it ignores classic locks. So there it is
        # only the fallback, which excludes every owner but one of release 1.0.0.
        if sys.platform == "linux":
            kind = fcntl.F_WRLCK if locked else fcntl.F_UNLCK
            if lock_range(descriptor, kind):
                return
        if locked:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_UN)

    class FileLock:
        """An exclusive lock on an empty file, which is made if need be.

        Its descriptor is in ``_held`` for exactly as long as this process has the lock.
        """

        def __init__(self, path: Path) -> None:
            self.path = path

        @property
        def held(self) -> bool:
            return self in _held

        def acquire(self) -> bool:
            """Returns False, without waiting, if someone else has the lock."""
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
            descriptor = _held.pop(self, None)
            if descriptor is None:
                return
            try:
                # Closing is not enough while a child that has just been forked has a copy.
                _set_lock(descriptor, False)
            finally:
                os.close(descriptor)

    _held: dict[FileLock, int] = {}

    def _close_after_fork() -> None:
        """A child that kept these descriptors would keep a dead parent's runs locked."""
        while _held:
            _, descriptor = _held.popitem()
            os.close(descriptor)

    os.register_at_fork(after_in_child=_close_after_fork)
