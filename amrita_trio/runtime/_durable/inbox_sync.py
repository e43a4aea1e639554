"""Keeps a durable run's inbox in step with what its store has.

A durable run has two kinds of signal. One from ``store.send`` is a row in the store. It comes in
as a ``SentSignal``, and stays in the store until a save says that it has been used up. One from
``pc.send`` or ``send=`` is the run's *own*. The store has no row for it, so it is saved with the
run's position, as in a snapshot.

The store also has a row for each open wait, which lets a sender check a ``wait_id`` and wake the
run without loading it.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from math import inf
from typing import Any, Protocol

import attrs

from ..._values import decode, encode
from ...exceptions import SignalRefused
from ...machine._codec import ValueCodec
from ...machine._env import Clock, Timer
from ...machine._inbox import Inbox, InboxSignal, WaitState
from ...machine._snapshot import inbox_entry
from ...types import Wait
from .._signals import public_wait
from .positions import PositionSink


class SentSignal(Protocol):
    """A signal as a store has it. ``payload`` is JSON, and ``sent`` is on the store's clock."""

    @property
    def number(self) -> int: ...
    @property
    def name(self) -> str: ...
    @property
    def payload(self) -> str: ...
    @property
    def wait_id(self) -> str | None: ...
    @property
    def sent(self) -> float: ...
    @property
    def traceparent(self) -> str | None: ...


@attrs.frozen
class UndecodableSignal:
    """A stored signal that no wait could take, because decoding its payload raised ``error``."""

    number: int
    name: str
    error: Exception


@attrs.frozen
class InboxChanges:
    """What has happened in the inbox since the last save."""

    opened: list[Wait]  # Oldest first.
    closed: list[str]  # The ids of the waits that are over.
    taken: list[int]  # The numbers of the stored signals that are used up.
    undecodable: list[UndecodableSignal]  # Their numbers are in ``taken`` too.


_NOT_DECODED = object()


@attrs.define(eq=False)
class _EncodedSignal(InboxSignal):
    """A stored signal in an inbox. Its ``value`` is JSON, until a wait is about to take it.

    Decoding is put off because it runs the code of the payload's classes, and a signal that no wait
    wants must not be able to harm the run.
    """

    error: Exception | None = attrs.field(default=None, init=False)
    _decoded: Any = attrs.field(default=_NOT_DECODED, init=False)

    def can_be_decoded(self) -> bool:
        try:
            self._decoded = self.payload()
        except Exception as error:
            self.error = error
            return False
        return True

    def payload(self) -> Any:
        # A step may edit what it is given, so each decoded value is handed out only once.
        decoded = self._decoded
        self._decoded = _NOT_DECODED
        if decoded is _NOT_DECODED:
            return decode(json.loads(self.value), f"the payload of signal {self.name!r}")
        return decoded


class InboxSync:
    """The ``InboxWatcher`` of a durable run's inbox. It owns the changes that are yet to be saved.

    The id of each wait that the inbox lists is in either ``_saved_waits`` or ``_opened``. Each id
    that the store has is in either ``_saved_waits`` or ``_closed``.
    """

    def __init__(self, inbox: Inbox, clock: Clock) -> None:
        self._inbox = inbox
        self._clock = clock
        self._saved_waits: set[str] = set()
        self._opened: dict[str, WaitState] = {}
        self._closed: dict[str, None] = {}  # An ordered set.
        self._taken: list[int] = []
        self._undecodable: list[UndecodableSignal] = []
        self._own_signals_changed = False
        self._is_closed = False
        inbox.watcher = self
        inbox.clock = clock

    # From the store to the inbox

    def take_up(self, stored_waits: Iterable[Wait], signals: Iterable[SentSignal]) -> None:
        """Learn what the store has. Call this once, after any snapshot has been restored."""
        for wait in stored_waits:
            if wait.id in self._opened:
                del self._opened[wait.id]
                self._saved_waits.add(wait.id)
            else:
                self._closed[wait.id] = None
        # The snapshot has brought the run's own signals, which may be younger than these.
        self._inbox.merge([self._for_the_inbox(signal) for signal in signals])

    def deliver(self, signal: SentSignal) -> None:
        self._inbox.accept(self._for_the_inbox(signal))

    def _for_the_inbox(self, signal: SentSignal) -> InboxSignal:
        return _EncodedSignal(
            signal.name,
            signal.payload,
            arrived=Timer(0, self._clock, signal.sent),
            wait_id=signal.wait_id,
            stored_number=signal.number,
            traceparent=signal.traceparent,
        )

    # From the inbox to the store

    def note_own_signals(self, sink: PositionSink) -> None:
        if self._own_signals_changed:
            self._own_signals_changed = False
            sink.put_inbox(inbox_entry(self._inbox, ValueCodec(wall=self._clock)))

    def take_changes(self) -> InboxChanges:
        """Return the changes since the last call, and from now on count them as saved."""
        opened = [public_wait(wait, self._clock) for wait in self._opened.values()]
        changes = InboxChanges(opened, list(self._closed), self._taken, self._undecodable)
        self._saved_waits.update(self._opened)
        self._opened = {}
        self._closed = {}
        self._taken = []
        self._undecodable = []
        return changes

    def close(self) -> None:
        """No further save is coming, so refuse the run's own signals, which would be lost."""
        self._is_closed = True

    def pending_waits(self) -> tuple[Wait, ...]:
        """The waits whose step has not ended, even if they have a signal or are overdue."""
        return tuple(
            public_wait(wait, self._clock) for wait in self._inbox.waits if not wait.delivered
        )

    def due(self) -> float:
        """When the first of the pending waits can end with no further signal. May be infinite."""
        soonest = inf
        for wait in self._inbox.waits:
            if wait.delivered:
                continue
            if wait.signal is not None:
                return self._clock()
            if wait.timer is not None:
                soonest = min(soonest, wait.timer.deadline)
        return soonest

    # The InboxWatcher

    def received(self, signal: InboxSignal) -> None:
        if signal.stored_number is None:
            if self._is_closed:
                raise SignalRefused(
                    "this interpreter no longer runs its durable run, so it cannot save the "
                    f"signal {signal.name!r}; use store.send"
                )
            # A payload that cannot be saved is refused here, where it fails only the sender.
            encode(signal.value, f"the payload of signal {signal.name!r}")
            self._own_signals_changed = True

    def used(self, signal: InboxSignal) -> None:
        if signal.stored_number is None:
            self._own_signals_changed = True
            return
        self._taken.append(signal.stored_number)
        if isinstance(signal, _EncodedSignal) and signal.error is not None:
            self._undecodable.append(
                UndecodableSignal(signal.stored_number, signal.name, signal.error)
            )

    def opened(self, wait: WaitState) -> None:
        if wait.id in self._closed:
            # The wait is back before the store has heard that it went.
            del self._closed[wait.id]
            self._saved_waits.add(wait.id)
        else:
            self._opened[wait.id] = wait

    def closed(self, wait: WaitState) -> None:
        self._opened.pop(wait.id, None)
        if wait.id in self._saved_waits:
            self._saved_waits.remove(wait.id)
            self._closed[wait.id] = None
