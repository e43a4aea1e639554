"""Keeps a durable run's inbox and its store in step, and tells the store's time."""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from math import inf
from typing import Any

import attrs

from ..._logger import logger
from ..._values import decode, encode
from ...machine._env import Timer
from ...machine._inbox import Inbox, Signal, WaitState
from ...runtime._signals import shown
from ...types import Wait
from .._error_text import summary_of
from .._handle import CANCELLATION, SignalBatch
from .history import History


@attrs.frozen
class News:
    """What has happened in the inbox since the last save. The fields are those of a ``Change``."""

    opened: list[Wait]
    closed: list[str]
    taken: list[int]
    set_aside: list[int]


class InboxSync:
    """The ``Watcher`` of the inbox.

    Signals from ``pc.send`` and ``send=`` are the run's *own*. They have no receipt, and are saved
    with its position and not as letters.
    """

    def __init__(
        self, inbox: Inbox, first: SignalBatch, history: History, shares_our_clock: bool
    ) -> None:
        self.inbox = inbox
        self.has_own_news = self.cancelled = False
        self._history = history
        self._shares_our_clock = shares_our_clock
        self._ahead = -inf  # The store's clock minus ``time.monotonic()``.
        self._set_clock(first)
        self._stored: set[str] = set()
        self._open: dict[str, WaitState] = {}  # Those that the store does not have yet.
        self._closed: dict[str, None] = {}
        self._taken: list[int] = []
        self._set_aside: list[int] = []
        self._decoded: dict[Signal, Any] = {}  # From ``vet`` until ``read``.
        inbox.watcher, inbox.clock = self, self.now

    def now(self) -> float:
        """The store's time. If that is another machine's, setting this one's clock is no matter."""
        if self._shares_our_clock:
            return time.time()
        return time.monotonic() + self._ahead

    def _set_clock(self, mail: SignalBatch) -> None:
        # The store's clock has moved on since it was read. So each reading gives a clock that is
        # behind the store's, and the one that is furthest ahead is the best.
        self._ahead = max(self._ahead, mail.now - time.monotonic())

    def compare(self, stored: Iterable[Wait]) -> None:
        """Once the run has been restored."""
        for wait in stored:
            if self._open.pop(wait.id, None) is None:
                self._closed[wait.id] = None
            else:
                self._stored.add(wait.id)

    def deliver(self, mail: SignalBatch) -> None:
        self._set_clock(mail)
        for signal in self._signals_in(mail):
            self.inbox.accept(signal)

    def deliver_first(self, mail: SignalBatch) -> None:
        """The run's own signals are restored by now, and may be the later."""
        self.inbox.merge(self._signals_in(mail))

    def _signals_in(self, mail: SignalBatch) -> list[Signal]:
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

    def drain(self) -> News:
        opened = [shown(wait, self.now) for wait in self._open.values()]
        news = News(opened, [*self._closed], self._taken, self._set_aside)
        self._stored.update(self._open)
        self._open = {}
        self._closed = {}
        self._taken = []
        self._set_aside = []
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

    def vet(self, signal: Signal) -> bool:
        if signal.receipt is None:
            return True
        try:
            self._decoded[signal] = self.read(signal)
        except Exception as error:  # Decoding runs the code of the payload's classes.
            story = f"signal {signal.name!r} was set aside: {summary_of(error)}"
            logger.warning("%r", story)
            self._history.add_event("signal set aside", story)
            self._set_aside.append(signal.receipt)
            return False
        return True

    def read(self, signal: Signal) -> Any:
        if signal in self._decoded:
            return self._decoded.pop(signal)
        return decode(json.loads(signal.value), f"the payload of signal {signal.name!r}")

    def used(self, signal: Signal) -> None:
        if signal.receipt is None:
            self.has_own_news = True
        else:
            self._taken.append(signal.receipt)

    def opened(self, wait: WaitState) -> None:
        if wait.id in self._closed:  # It is back before the store has heard that it went.
            del self._closed[wait.id]
            self._stored.add(wait.id)
        else:
            self._open[wait.id] = wait

    def closed(self, wait: WaitState) -> None:
        self._open.pop(wait.id, None)
        if wait.id in self._stored:
            self._stored.remove(wait.id)
            self._closed[wait.id] = None
