"""Hints between the processes that share a PostgreSQL store.

A hint reaches this process at once. For the others it is collected, and sent by NOTIFY together
with any that came while the last were being sent. One connection LISTENs, from the first time that
anyone here cares. Nothing depends on it: runs that await a signal are also polled for, all in one
query. The polling is slow only while our own probes are heard, since a pooler accepts LISTEN and
then delivers nothing.

Pauses are spent in a thread. Trio's clock may be a virtual one, which they would keep jumping.
"""

from __future__ import annotations

import hashlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from math import inf

import trio

from .._sql.backend import Transaction, in_groups, to_bytes
from .._sql.subscribers import Subscribers
from .._store import StoreError
from .address import Address, Unreachable
from .connection import Connection, Refused, statement
from .connection_worker import ConnectionWorker

_SLOW_POLL_SECONDS, _FAST_POLL_SECONDS = 1.0, 0.05
_PROBE_SECONDS = 10.0
_LAST_HINTS_SECONDS = 0.4  # Short, since a server that is down delays closing by this much.


class Bell:
    """``listen_at`` is trusted to keep a session. ``address`` is not, if it leads to a pooler."""

    def __init__(
        self, lane: ConnectionWorker, schema: str, address: Address, listen_at: Address | None
    ) -> None:
        self._lane, self._address, self._listen_at = lane, address, listen_at
        self._channel, self._name = f"amrita_{_digest(schema)}", f"amrita_{secrets.token_hex(8)}"
        self._token = trio.lowlevel.current_trio_token()
        self._lock = threading.Lock()
        self._heeders = Subscribers()  # By the digest of their topic.
        self._awaited: dict[Callable[[], None], tuple[str, int]] = {}
        self._unsent: set[str] = set()
        self._has_unsent, self._is_wanted = trio.Event(), trio.Event()
        self._all_sent = threading.Event()  # Clear while hints are unsent or on their way.
        self._all_sent.set()
        self._nudge = threading.Event()  # Ends the poller's pause.
        self._closed = threading.Event()
        self._threads = trio.CapacityLimiter(inf)
        self.poll_seconds = _FAST_POLL_SECONDS
        self._is_probing = False
        self._next_probe = inf

    def hint(self, topic: str) -> None:
        self._heeders.call(digest := _digest(topic))
        with self._lock:
            is_first = not self._unsent
            self._unsent.add(digest)
            self._all_sent.clear()
        if is_first:
            self._soon(lambda: self._has_unsent.set())

    @contextmanager
    def heeding(self, topic: str, call: Callable[[], None]) -> Iterator[None]:
        with self._heeders.heeding(_digest(topic), call):
            if not self._is_wanted.is_set():
                self._soon(self._is_wanted.set)
            yield

    def ring(self, run_id: str) -> None:
        self.hint(f"\0signal {run_id}")

    async def listen(self, run_id: str, after: int) -> None:
        def ring() -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(rung.set)

        rung, token = trio.Event(), trio.lowlevel.current_trio_token()
        with self.heeding(f"\0signal {run_id}", ring):
            try:
                with self._lock:
                    self._awaited[ring] = run_id, after
                # Asked only now, so that a signal either is found here or finds the listener.
                last = await self._lane.transact(partial(_last_signals, [run_id]))
                if last.get(run_id, 0) <= after:
                    await rung.wait()
            finally:
                with self._lock:
                    del self._awaited[ring]

    async def keep_sending(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            await self._send()

    async def keep_listening(self) -> None:
        await self._is_wanted.wait()
        pause = _FAST_POLL_SECONDS
        while True:
            with suppress(Unreachable, Refused):
                # Not abandoned, or nobody would close it. Closing the store ends the attempt.
                connection = await trio.to_thread.run_sync(self._subscribe, limiter=self._threads)
                if connection is None:
                    return
                pause = _FAST_POLL_SECONDS
                try:
                    await self._hear(connection)
                finally:
                    connection.close()
                    self._next_probe = inf
                    self._set_proven(False)
            await self._pause(self._closed, pause)
            pause = min(2 * pause, 2.0)

    async def keep_polling(self) -> None:
        await self._is_wanted.wait()
        while True:
            await self._pause(self._nudge, self.poll_seconds)
            self._nudge.clear()
            if time.monotonic() >= self._next_probe:
                await self._probe()
            with self._lock:
                awaited = dict(self._awaited)
            if awaited:
                run_ids = list({run_id for run_id, _ in awaited.values()})
                try:
                    last = await self._lane.transact(partial(_last_signals, run_ids))
                except StoreError:  # Each will meet the error itself, when it looks.
                    last = None
                for ring, (run_id, after) in awaited.items():
                    if last is None or last.get(run_id, 0) > after:
                        ring()

    async def send_last_hints(self) -> None:
        """A process that sends a signal and exits still has to tell the others.

        This only waits for ``keep_sending``, which must still be running.
        """
        if not self._all_sent.is_set():
            with trio.CancelScope(shield=True):
                await self._pause(self._all_sent, _LAST_HINTS_SECONDS)

    def close(self) -> None:
        self._closed.set()
        self._nudge.set()
        self._call_everyone()

    async def _send(self) -> None:
        with self._lock:
            digests, self._unsent = self._unsent, set()
        # A group is well within the 8,000 bytes that a payload may have.
        if payloads := [" ".join([self._name, *group]) for group in in_groups(digests)]:
            with suppress(StoreError):
                await self._lane.notify(self._channel, payloads)
        with self._lock:
            if not self._unsent:
                self._all_sent.set()

    def _subscribe(self) -> Connection | None:
        connection = Connection(self._listen_at or self._address, self._closed)
        try:
            if connection.is_direct or self._listen_at is not None:
                connection.exchange(
                    [statement(f"LISTEN {it}") for it in (self._channel, self._name)]
                )
                return connection
        except BaseException:
            connection.close()
            raise
        connection.close()
        return None

    async def _hear(self, connection: Connection) -> None:
        self._next_probe, self._is_probing = 0.0, False
        self._nudge.set()
        while True:
            for payload in connection.notifications():
                sender, *digests = payload.split(" ")
                if sender != self._name:
                    for digest in digests:
                        self._heeders.call(digest)
                elif not digests:
                    self._is_probing = False
                    self._set_proven(True)
            await trio.lowlevel.wait_readable(connection.socket)

    async def _probe(self) -> None:
        if self._is_probing:
            self._set_proven(False)
        self._is_probing, self._next_probe = True, time.monotonic() + _PROBE_SECONDS
        with suppress(StoreError):
            await self._lane.notify(self._name, [self._name])

    def _set_proven(self, is_proven: bool) -> None:
        """Either way hints may have been missed, and those who poll should change their pace."""
        pace = _SLOW_POLL_SECONDS if is_proven else _FAST_POLL_SECONDS
        if pace != self.poll_seconds:
            self.poll_seconds = pace
            self._nudge.set()
            self._call_everyone(but_runs=True)

    def _call_everyone(self, *, but_runs: bool = False) -> None:
        with self._lock:
            spared = set(self._awaited) if but_runs else set()
        for call in self._heeders.everyone():
            if call not in spared:
                call()

    def _soon(self, call: Callable[[], None]) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(call)

    async def _pause(self, until: threading.Event, seconds: float) -> None:
        await trio.to_thread.run_sync(
            until.wait, seconds, abandon_on_cancel=True, limiter=self._threads
        )


def _digest(topic: str) -> str:
    return hashlib.blake2b(to_bytes(topic), digest_size=8).hexdigest()


def _last_signals(run_ids: list[str], tx: Transaction) -> dict[str, int]:
    return dict(tx.rows("SELECT run_id, last_signal FROM runs WHERE run_id = ANY(?)", run_ids))
