"""Waking the owner of a run in an SQLite file when the run is sent a signal.

A sender in this process rings directly. SQLite cannot tell of other processes, so while anyone
listens, one thread for the store asks for signals newer than the last that it saw: one probe of an
index, however many runs listen and whatever else is being written. It is a thread, because a task
would need a nursery to live in, and would keep a virtual clock jumping for ever.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from math import inf
from pathlib import Path

import attrs
import trio

from .._sql.subscribers import Subscribers
from .._store import StoreError
from .database import Database

POLL_SECONDS = 0.02


@attrs.frozen(eq=False)
class _Listener:
    after: int
    rung: trio.Event = attrs.Factory(trio.Event)
    token: trio.lowlevel.TrioToken = attrs.Factory(trio.lowlevel.current_trio_token)

    def ring(self) -> None:
        with suppress(trio.RunFinishedError):
            self.token.run_sync_soon(self.rung.set)


# The listeners of every store in the process, by their run and by their store.
_lock = threading.Lock()
_listeners: dict[tuple[Path, str], set[_Listener]] = {}
_polling: dict[Doorbell, set[_Listener]] = {}

_heeders = Subscribers()  # Of every store too, by file and topic.


class Doorbell:
    def __init__(self, path: Path, db: Database) -> None:
        self._path, self._db = path, db
        self._seen: int | None = None  # The id of a signal. Used only within attempts.

    def hint(self, topic: str) -> None:
        _heeders.call((self._path, topic))

    def heeding(self, topic: str, call: Callable[[], None]) -> AbstractContextManager[None]:
        return _heeders.heeding((self._path, topic), call)

    def ring(self, run_id: str, number: float = inf) -> None:
        with _lock:
            listeners = list(_listeners.get((self._path, run_id), ()))
        for listener in listeners:
            if number > listener.after:
                listener.ring()

    @trio.lowlevel.enable_ki_protection
    async def listen(self, run_id: str, after: int) -> None:
        listener, address = _Listener(after), (self._path, run_id)
        with _lock:
            if self not in _polling:
                trio.lowlevel.start_thread_soon(self._poll, lambda _: None, "amrita_trio doorbell")
            (ours := _polling.setdefault(self, set())).add(listener)
            (same_run := _listeners.setdefault(address, set())).add(listener)
        try:
            # Asked only now, so that a signal either is found here or finds the listener.
            if await self._db.run(lambda: self._last_signal(run_id)) <= after:
                await listener.rung.wait()
        finally:
            with _lock:
                ours.remove(listener)
                same_run.remove(listener)
                if not same_run:
                    _listeners.pop(address, None)

    def _last_signal(self, run_id: str) -> int:
        if self._seen is None:
            [(self._seen,)] = self._db.execute("SELECT coalesce(max(id), 0) FROM signals")
        rows = self._db.execute("SELECT last_signal FROM runs WHERE run_id = ?", run_id)
        return int(rows[0][0]) if rows else 0

    def _poll(self) -> None:
        while True:
            time.sleep(POLL_SECONDS)
            with _lock:
                if not _polling[self]:
                    del _polling[self]
                    return
            try:
                news = self._db.call(self._news)
            except StoreError:  # Each will meet the error itself, when it looks.
                with _lock:
                    for listener in _polling[self]:
                        listener.ring()
            else:
                for run_id, number in news.items():
                    self.ring(run_id, number)

    def _news(self) -> dict[str, int]:
        if self._seen is None:
            return {}
        rows = self._db.execute(
            "SELECT signals.id, run_id, number FROM signals CROSS JOIN runs "
            "WHERE signals.id > ? AND runs.id = run ORDER BY signals.id",
            self._seen,
        )
        if rows:
            self._seen = rows[-1][0]
        return {run_id: number for _, run_id, number in rows}


def _disown() -> None:
    """A forked child has none of its parent's threads."""
    global _lock
    _lock = threading.Lock()
    _listeners.clear()
    _polling.clear()
    _heeders.disown()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_disown)
