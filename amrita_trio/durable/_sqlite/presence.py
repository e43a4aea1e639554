"""Telling other processes that a database is in use, in a way that copying it does not undo.

An SQLite connection says so with two classic POSIX read locks, and a backup made by its own process
drops them. The next process to come and go then thinks that it is alone, and deletes the log that
this one is still saving to. On Linux a second pair of locks, of the kind in ``_file_lock.py``,
prevents that.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

if sys.platform != "linux":  # pragma: no cover

    def announce(database: Path) -> Callable[[], None]:
        return lambda: None

    def tidy() -> None:
        pass

else:
    import fcntl

    from .file_lock import lock_range

    # Fixed by SQLite's file formats: the "shared" bytes, and the index's "dead man switch".
    _RANGES = {"": (0x40000002, 510), "-shm": (128, 1)}

    # Closing one of our descriptors would itself drop the locks of every other connection in the
    # process. So each waits here, to be used again, until nobody has its database open.
    _spare: list[tuple[Path, int]] = []
    _taking = threading.Lock()

    def announce(database: Path) -> Callable[[], None]:
        """Take the locks. Gives the function that lets go, which a finalizer may call."""
        with ExitStack() as undo:
            for suffix, (start, length) in _RANGES.items():
                descriptor = _descriptor(database, f"{database}{suffix}")
                undo.callback(_spare.append, (database, descriptor))
                undo.callback(lock_range, descriptor, fcntl.F_UNLCK)
                lock_range(descriptor, fcntl.F_RDLCK, start, length)
            return undo.pop_all().close

    def _descriptor(database: Path, file: str) -> int:
        wanted = os.stat(file)
        with _taking:
            for entry in _spare:
                if entry[0] == database and os.path.samestat(os.fstat(entry[1]), wanted):
                    _spare.remove(entry)
                    return entry[1]
        return os.open(file, os.O_RDONLY)

    def tidy() -> None:
        """Close what can be closed. The last connection to go deletes the index."""
        with _taking:
            for database, descriptor in _spare.copy():
                if not (os.fstat(descriptor).st_nlink and os.path.exists(f"{database}-shm")):
                    _spare.remove((database, descriptor))
                    os.close(descriptor)

    def _disown() -> None:
        """A forked child shares its parent's descriptors, and so would share their locks."""
        while _spare:
            os.close(_spare.pop()[1])

    os.register_at_fork(after_in_child=_disown)
