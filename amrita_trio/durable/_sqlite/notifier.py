"""The notifier of an SQLite store.

A topic reaches every store that this process has opened on the same file. SQLite cannot tell of
other processes. So while any task waits for a signal or reads output, one thread for the store
polls for rows that are newer than the last one that it saw. That is one probe of an index, however
many tasks wait and whatever else is being written.

The poller is a thread because a task would need a nursery to live in, and would keep a virtual
clock jumping for ever.
"""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from .._sql.backend import Transaction, in_groups, marks
from .._sql.notifier import LastSignals, Notifier, output_topic
from .._sql.subscribers import Subscribers
from .._store import StoreError
from .database import Database

# The subscribers of every SQLite store in the process, by file and topic.
_subscribers = Subscribers()
_notifiers: weakref.WeakSet[SQLiteNotifier] = weakref.WeakSet()


class SQLiteNotifier(Notifier):
    """Owns the polling thread, which starts with the first waiter and ends after the last."""

    poll_seconds = 0.02

    def __init__(self, path: Path, db: Database) -> None:
        super().__init__(_subscribers)
        self._path = path
        self._db = db
        self._is_polling = False
        # The id of the newest signal that the poller has seen, or None before its first poll.
        self._newest_seen: int | None = None
        # The same for the table "output", and a key for each block of ``relaying_output``.
        self._newest_output: int | None = None
        self._output_readers: set[object] = set()
        _notifiers.add(self)

    async def _last_signals(self, run_ids: list[str]) -> LastSignals:
        return await self._db.read(partial(read_last_signals, run_ids))

    def _key_of(self, topic: str) -> Hashable:
        return self._path, topic

    @contextmanager
    def relaying_output(self) -> Iterator[None]:
        key = object()
        with self._lock:
            self._output_readers.add(key)
        try:
            self._start_polling()
            yield
        finally:
            with self._lock:
                self._output_readers.discard(key)

    def _start_polling(self) -> None:
        with self._lock:
            if not self._is_polling:
                trio.lowlevel.start_thread_soon(self._poll, lambda _: None, "amrita_trio notifier")
                self._is_polling = True

    def _poll(self) -> None:
        self._newest_seen = None
        self._newest_output = None
        while True:
            time.sleep(self.poll_seconds)
            with self._lock:
                if not (self._waiters or self._output_readers):
                    self._is_polling = False
                    return
            self._poll_for_signals()
            self._poll_for_output()

    def _poll_for_signals(self) -> None:
        if not self._waiters:
            self._newest_seen = None
            return
        try:
            self._wake_signalled(self._db.read_blocking(self._new_signals))
        except StoreError:
            self._wake_all_waiters()

    def _poll_for_output(self) -> None:
        """This only makes items prompt. Readers find all else, and any error, by their sweeps."""
        if not self._output_readers:
            self._newest_output = None
            return
        with suppress(StoreError):
            for run_id in self._db.read_blocking(self._runs_with_new_output):
                self.publish(output_topic(run_id))

    def _runs_with_new_output(self, tx: Transaction) -> list[str]:
        seen = self._newest_output
        # The number goes down if the newest rows have been deleted, and is then used again.
        [(self._newest_output,)] = tx.rows("SELECT coalesce(max(rowid), 0) FROM output")
        if seen is None or seen == self._newest_output:
            return []
        sql = "SELECT run_id FROM runs WHERE id IN (SELECT run FROM output WHERE rowid > ?)"
        return [run_id for (run_id,) in tx.rows(sql, seen)]

    def _new_signals(self, tx: Transaction) -> LastSignals:
        """The last signal of each run that may have been sent one since the previous poll."""
        if self._newest_seen is None:
            # The first poll has nothing to count from, so it asks about every awaited run. A task
            # that begins to wait after this has begun looks for itself.
            [(newest,)] = tx.rows("SELECT coalesce(max(id), 0) FROM signals")
            found = read_last_signals(self._awaited_runs(), tx)
            self._newest_seen = newest
            return found
        rows = tx.rows(
            "SELECT signals.id, run_id, number FROM signals CROSS JOIN runs "
            "WHERE signals.id > ? AND runs.id = run ORDER BY signals.id",
            self._newest_seen,
        )
        if rows:
            self._newest_seen = rows[-1][0]
        return {run_id: number for _, run_id, number in rows}

    def reset_after_fork(self) -> None:
        """A forked child has none of its parent's threads, and none of its waiting tasks."""
        self._lock = threading.Lock()
        self._waiters = set()
        self._output_readers = set()
        self._is_polling = False


def read_last_signals(run_ids: list[str], tx: Transaction) -> LastSignals:
    found: dict[str, int] = {}
    for group in in_groups(run_ids):
        sql = f"SELECT run_id, last_signal FROM runs WHERE run_id IN ({marks(len(group))})"
        found.update(tx.rows(sql, *group))
    return found


def _reset_after_fork() -> None:
    _subscribers.reset_after_fork()
    for notifier in _notifiers:
        notifier.reset_after_fork()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_reset_after_fork)
