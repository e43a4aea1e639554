"""Telling other processes that a database is in use, in a way that copying it does not undo.

An SQLite connection shows its presence by two classic POSIX read locks, which its own process drops
if it copies the files. The next process to come and go then thinks that it is alone, and deletes
the log that this one is still saving to. On Linux a second pair of locks, of the kind in
``file_lock.py``, prevents that. A kernel that lacks that kind goes without, as other systems do.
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

    # The bytes that SQLite locks, as a start and a length, by the suffix of the file's name. They
    # are the "shared" bytes of the database, and the "dead man switch" of the log's index. SQLite's
    # file formats fix both, since all its versions have to agree on them. If they did move, these
    # locks would only stop protecting a process that copies its own files, as on other systems.
    _RANGES = {"": (0x40000002, 510), "-shm": (128, 1)}

    # Closing one of our descriptors would itself drop the locks of every other connection in the
    # process. So each waits here, to be used again, until nobody has its database open.
    _spare: list[tuple[Path, int]] = []
    # A finalizer may add to the list at any moment, so only removing from it takes this lock.
    _removing = threading.Lock()

    def announce(database: Path) -> Callable[[], None]:
        """Take the locks. Returns the function that lets go, which a finalizer may call."""
        with ExitStack() as undo:
            for suffix, (start, length) in _RANGES.items():
                descriptor = _spare_or_new_descriptor(database, f"{database}{suffix}")
                undo.callback(_spare.append, (database, descriptor))
                undo.callback(lock_range, descriptor, fcntl.F_UNLCK)
                lock_range(descriptor, fcntl.F_RDLCK, start, length)
            return undo.pop_all().close

    def _spare_or_new_descriptor(database: Path, file: str) -> int:
        wanted = os.stat(file)
        with _removing:
            for spare_database, descriptor in _spare:
                if spare_database == database and os.path.samestat(os.fstat(descriptor), wanted):
                    _spare.remove((database, descriptor))
                    return descriptor
        return os.open(file, os.O_RDONLY)

    def tidy() -> None:
        """Close the spare descriptors of files that no connection can be using."""
        with _removing:
            for database, descriptor in _spare.copy():
                is_deleted = os.fstat(descriptor).st_nlink == 0
                # The last connection to go deletes the index.
                if is_deleted or not os.path.exists(f"{database}-shm"):
                    _spare.remove((database, descriptor))
                    os.close(descriptor)

    def _close_after_fork() -> None:
        """A forked child shares its parent's descriptors, and so would share their locks."""
        while _spare:
            _, descriptor = _spare.pop()
            os.close(descriptor)

    os.register_at_fork(after_in_child=_close_after_fork)
