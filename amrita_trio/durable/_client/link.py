"""When a client's thread starts and ends.

It starts at the first call in each process. So a client that is made on import needs no database
yet, and a server that then forks has nothing to inherit. It ends when the client is closed or
collected, or when the process exits.
"""

from __future__ import annotations

import atexit
import os
import threading
import weakref
from contextlib import AbstractAsyncContextManager
from typing import Any

from .._opening import checked_location, open_store
from .._sql.store import SQLStore
from .call import CANCEL_SECONDS, Call, closed_error
from .store_thread import StoreThread

# The calls get their time, and then the store takes about half a second at most. The thread can
# take longer only if it is opening a locked file, and it then ends by itself.
_CLOSE_SECONDS = CANCEL_SECONDS + 2


class StoreLink:
    """Owns one client's thread in this process, if it has one. Any thread may use it."""

    def __init__(self, client: object, where: str | os.PathLike[str], options: Any) -> None:
        self._where = checked_location(where)
        self._options = options
        self._lock = threading.RLock()  # A signal handler may close the client.
        self._thread: StoreThread | None = None
        self._is_closed = False
        _links.add(self)
        # At exit the client may still be needed, until ``_close_all`` has its turn.
        weakref.finalize(client, self.begin_to_close).atexit = False

    def submit(self, call: Call[Any]) -> None:
        with self._lock:
            if self._is_closed:
                raise closed_error()
            if self._thread is None:
                self._thread = StoreThread(self._open)
            self._thread.submit(call)

    def _open(self) -> AbstractAsyncContextManager[SQLStore]:
        # The thread keeps this link alive by way of this method. So an exit also waits for the
        # store of a client that has just been collected, as one in a script's main() has.
        return open_store(self._where, **self._options)

    def begin_to_close(self) -> None:
        """This takes no lock, so a finalizer may call it."""
        self._is_closed = True
        if self._thread is not None:
            self._thread.stop()

    def close(self) -> None:
        with self._lock:
            self.begin_to_close()
        if self._thread is not None:
            self._thread.join(_CLOSE_SECONDS)

    def reset_after_fork(self) -> None:
        self._lock = threading.RLock()
        if self._thread is not None:
            _inherited.append(self._thread)
            self._thread = None


_links: weakref.WeakSet[StoreLink] = weakref.WeakSet()
# What a forked child has of its parent's threads. Collecting one would run the clean-up of its
# tasks, on connections that the parent is still using.
_inherited: list[StoreThread] = []


@atexit.register
def _close_all() -> None:
    """Closing sends the last notifications, and lets SQLite fold its log into the file."""
    for link in list(_links):
        link.close()


def _reset_after_fork() -> None:
    for link in _links:
        link.reset_after_fork()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_reset_after_fork)
