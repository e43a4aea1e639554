"""Keeps a durable run's inbox and its store in step, and tells the store's time."""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from typing import Any

from .._values import decode, encode
from ..machine._env import Timer
from ..machine._inbox import Inbox, Signal, Waiting
from ..runtime._signals import shown
from ..types import Wait
from ._ledger import CANCELLATION, Mail


class Mailroom:
    """The ``Watcher`` of the inbox.

    Signals from ``pc.send`` and ``send=`` are the run's *own*. They have no receipt, and are saved
    with its position and not as letters.
    """

    def __init__(self, inbox: Inbox, first: Mail) -> None:
        self.inbox = inbox
        self.has_own_news = self.cancelled = False
        # By now the store's clock has moved on, so this one is behind it, and never ahead.
        self._skew = first.now - time.time()
        self._stored: set[str] = set()
        self._open: dict[str, Waiting] = {}  # Those that the store does not have yet.
        self._closed: dict[str, None] = {}
        self._taken: list[int] = []
        inbox.watcher, inbox.clock = self, self.now

    def now(self) -> float:
        return time.time() + self._skew

    def compare(self, stored: Iterable[Wait]) -> None:
        """Once the run has been restored."""
        for wait in stored:
            if self._open.pop(wait.id, None) is None:
                self._closed[wait.id] = None
            else:
                self._stored.add(wait.id)

    def deliver(self, mail: Mail) -> None:
        for signal in self._signals_in(mail):
            self.inbox.accept(signal)

    def deliver_first(self, mail: Mail) -> None:
        """The run's own signals are restored by now, and may be the later."""
        self.inbox.merge(self._signals_in(mail))

    def _signals_in(self, mail: Mail) -> list[Signal]:
        self.cancelled |= any(it.name == CANCELLATION for it in mail.letters)
        return [
            Signal(
                it.name,
                it.payload,
                Timer(0, self.now, it.sent),
                it.wait_id,
                it.number,
                it.traceparent,
            )
            for it in mail.letters
            if it.name != CANCELLATION
        ]

    def drain(self) -> tuple[list[Wait], list[str], list[int]]:
        """The waits that have been opened and closed, and the signals taken, since last time."""
        opened = [shown(wait, self.now) for wait in self._open.values()]
        news = opened, [*self._closed], self._taken
        self._stored.update(self._open)
        self._open, self._closed, self._taken = {}, {}, []
        return news

    def waits(self) -> tuple[Wait, ...]:
        return tuple(shown(wait, self.now) for wait in self.inbox.waits if not wait.delivered)

    def due(self) -> float:
        """When the first of the waits can end."""
        pending = [wait for wait in self.inbox.waits if not wait.delivered]
        if any(wait.signal is not None for wait in pending):
            return self.now()
        timers = (wait.timer for wait in pending if wait.timer is not None)
        return min((timer.deadline for timer in timers), default=float("inf"))

    def received(self, signal: Signal) -> None:
        if signal.receipt is None:
            encode(signal.value, f"the payload of signal {signal.name!r}")
            self.has_own_news = True

    def read(self, signal: Signal) -> Any:
        return decode(json.loads(signal.value), f"the payload of signal {signal.name!r}")

    def used(self, signal: Signal) -> None:
        if signal.receipt is None:
            self.has_own_news = True
        else:
            self._taken.append(signal.receipt)

    def opened(self, wait: Waiting) -> None:
        if wait.id in self._closed:  # It is back before the store has heard that it went.
            del self._closed[wait.id]
            self._stored.add(wait.id)
        else:
            self._open[wait.id] = wait

    def closed(self, wait: Waiting) -> None:
        self._open.pop(wait.id, None)
        if wait.id in self._stored:
            self._stored.remove(wait.id)
            self._closed[wait.id] = None
