"""The notifier of a PostgreSQL store, which reaches the other processes that share it.

It has three background tasks, which the backend runs for as long as the store is open.

``keep_sending`` sends the published topics by NOTIFY. Those that are published while it is busy go
together in the next message, and no commit waits for any of this.

``keep_listening`` has a connection of its own that LISTENs, from the first subscription on.

``keep_polling`` is the fallback for the tasks that wait for a signal. It also sets the pace of all
polling. A pooler accepts LISTEN and then delivers nothing, so a connection that listens proves
little. The notifier therefore sends itself a *probe* now and then, and polling is slow only while
the probes arrive.

Pauses are spent in a thread. Trio's clock may be a virtual one, which they would keep jumping.
"""

from __future__ import annotations

import hashlib
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf

import trio

from ..._threads import LoopHandle
from .._sql.backend import in_groups, to_bytes
from .._sql.notifier import LastSignals, Notifier
from .._sql.subscribers import Callback, Subscribers
from .._store import StoreError
from .address import Address, Unreachable
from .connection import PostgresConnection, Refused, Statement, statement
from .connection_worker import ConnectionWorker

_SLOW_POLL_SECONDS = 1.0
_FAST_POLL_SECONDS = 0.05
_LONGEST_RECONNECT_PAUSE_SECONDS = 2.0
_PROBE_SECONDS = 10.0
_FLUSH_SECONDS = 0.4  # Short, since a server that is down delays closing by this much.


class PostgresNotifier(Notifier):
    """Owns the topics that are yet to be sent, the listening connection and the pace of polling.

    A message is the sender's name followed by the digests of some topics. A probe is the name
    alone, on a channel of that name.

    ``listen_at`` is trusted to keep a session. ``address`` is not, if it leads to a pooler.
    """

    def __init__(
        self, reads: ConnectionWorker, schema: str, address: Address, listen_at: Address | None
    ) -> None:
        super().__init__(Subscribers())
        self.poll_seconds = _FAST_POLL_SECONDS
        self._reads = reads
        self._address = address
        self._listen_at = listen_at
        self._channel = f"amrita_{_digest(schema)}"
        self._name = f"amrita_{secrets.token_hex(8)}"
        self._loop = LoopHandle()
        self._pause_limiter = trio.CapacityLimiter(inf)  # A pause takes no thread from sync nodes.
        self._closed = threading.Event()

        self._unsent: set[str] = set()  # The digests of topics. Guarded by ``_lock``.
        self._has_unsent = trio.Event()
        self._all_sent = threading.Event()  # Clear while topics are unsent or on their way.
        self._all_sent.set()

        self._has_subscribers = trio.Event()  # Set for good by the first subscription.
        self._poll_now = threading.Event()  # Ends the poller's pause.
        self._is_probing = False  # Whether a probe has been sent and has not arrived.
        self._next_probe = inf  # On ``time.monotonic()``.

    def publish(self, topic: str) -> None:
        digest = _digest(topic)
        self._subscribers.call(digest)
        with self._lock:
            is_first = not self._unsent
            self._unsent.add(digest)
            self._all_sent.clear()
        if is_first:
            # The sender replaces the event, so it is looked up only in the loop's own thread.
            self._loop.defer(lambda: self._has_unsent.set())

    def notification(self, topic: str) -> Statement:
        """The statement that publishes a topic when its transaction commits.

        It is not sent in our name, since this store's own subscribers have to be told too.
        """
        return statement("SELECT pg_notify(?, ?)", self._channel, f"caller {_digest(topic)}")

    @contextmanager
    def subscribe(self, topic: str, callback: Callback) -> Iterator[None]:
        with super().subscribe(topic, callback):
            if not self._has_subscribers.is_set():
                self._loop.defer(self._has_subscribers.set)
            yield

    async def _last_signals(self, run_ids: list[str]) -> LastSignals:
        sql = "SELECT run_id, last_signal FROM runs WHERE run_id = ANY(?)"
        return dict(await self._reads.transact(lambda tx: tx.rows(sql, run_ids)))

    def _key_of(self, topic: str) -> str:
        return _digest(topic)

    def close(self) -> None:
        """End the pauses, and call every subscriber, who then finds that the store is closed."""
        self._closed.set()
        self._poll_now.set()
        for callback in self._subscribers.everyone():
            callback()

    async def _pause(self, until: threading.Event, seconds: float) -> None:
        await trio.to_thread.run_sync(
            until.wait, seconds, abandon_on_cancel=True, limiter=self._pause_limiter
        )

    # Sending

    async def keep_sending(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            await self._send()

    async def flush(self) -> None:
        """Wait a moment for ``keep_sending``, which must still be running, to send what is left.

        A process that sends a signal and then exits still has to tell the others.
        """
        if not self._all_sent.is_set():
            with trio.CancelScope(shield=True):
                await self._pause(self._all_sent, _FLUSH_SECONDS)

    async def _send(self) -> None:
        with self._lock:
            digests = self._unsent
            self._unsent = set()
        # A group is well within the 8,000 bytes that a payload may have.
        payloads = [" ".join([self._name, *group]) for group in in_groups(digests)]
        if payloads:
            with suppress(StoreError):
                await self._reads.notify(self._channel, payloads)
        with self._lock:
            if not self._unsent:
                self._all_sent.set()

    # Listening

    async def keep_listening(self) -> None:
        await self._has_subscribers.wait()
        pause = _FAST_POLL_SECONDS
        while True:
            with suppress(Unreachable, Refused):
                # The thread is not abandoned on a cancellation, or nobody would close the
                # connection that it makes. Closing the store ends its attempt.
                connection = await trio.to_thread.run_sync(
                    self._connect_and_listen, limiter=self._pause_limiter
                )
                if connection is None:
                    return
                pause = _FAST_POLL_SECONDS
                await self._receive_until_lost(connection)
            await self._pause(self._closed, pause)
            pause = min(2 * pause, _LONGEST_RECONNECT_PAUSE_SECONDS)

    def _connect_and_listen(self) -> PostgresConnection | None:
        """Returns None if the address leads to a pooler, where listening is of no use."""
        connection = PostgresConnection(self._listen_at or self._address, self._closed)
        try:
            if connection.is_direct or self._listen_at is not None:
                channels = self._channel, self._name
                connection.exchange([statement(f"LISTEN {channel}") for channel in channels])
                return connection
        except BaseException:
            connection.close()
            raise
        connection.close()
        return None

    async def _receive_until_lost(self, connection: PostgresConnection) -> None:
        # A new connection is probed at once.
        self._next_probe = 0.0
        self._poll_now.set()
        try:
            while True:
                for payload in connection.notifications():
                    self._receive(payload)
                await trio.lowlevel.wait_readable(connection.socket)
        finally:
            connection.close()
            self._next_probe = inf
            self._set_pace(_FAST_POLL_SECONDS)

    def _receive(self, payload: str) -> None:
        sender, *digests = payload.split(" ")
        if sender != self._name:
            for digest in digests:
                self._subscribers.call(digest)
        elif not digests:
            # This is our probe. Our own topics are ignored, since ``publish`` has delivered them.
            self._is_probing = False
            self._set_pace(_SLOW_POLL_SECONDS)

    # Polling

    async def keep_polling(self) -> None:
        await self._has_subscribers.wait()
        while True:
            await self._pause(self._poll_now, self.poll_seconds)
            self._poll_now.clear()
            if time.monotonic() >= self._next_probe:
                await self._probe()
            await self._poll_for_signals()

    async def _poll_for_signals(self) -> None:
        run_ids = self._awaited_runs()
        if not run_ids:
            return
        try:
            self._wake_signalled(await self._last_signals(run_ids))
        except StoreError:
            self._wake_all_waiters()

    async def _probe(self) -> None:
        if self._is_probing:  # The previous probe has never arrived.
            self._set_pace(_FAST_POLL_SECONDS)
        self._is_probing = True
        self._next_probe = time.monotonic() + _PROBE_SECONDS
        with suppress(StoreError):
            await self._reads.notify(self._name, [self._name])

    def _set_pace(self, poll_seconds: float) -> None:
        """A change either way means that notifications may have been missed, so everyone looks."""
        if poll_seconds == self.poll_seconds:
            return
        self.poll_seconds = poll_seconds
        self._poll_now.set()
        # The poller looks for all the tasks that wait for a signal, so they need not be woken.
        spared = {waiter.wake for waiter in self._current_waiters()}
        for callback in self._subscribers.everyone():
            if callback not in spared:
                callback()


def _digest(text: str) -> str:
    """A short stand-in that is safe in a payload and in a channel's name, whatever the text."""
    return hashlib.blake2b(to_bytes(text), digest_size=8).hexdigest()
