"""Signals, and the waits that take them.

A signal is matched with a wait the moment both exist, whether or not anything is running, so the
outcome does not depend on when anyone looks. The match is only a reservation. The signal is used
up when the wait's frame ends, having delivered it; if the wait is abandoned, it is offered again.

A wait is listed in its own interpreter's inbox, and in those of the interpreters above. One lock
serves them all, because ``send`` is for any thread and nothing is ever waited for under it.
"""

from __future__ import annotations

import heapq
import itertools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import attrs

from .._logger import logger
from ..exceptions import SignalRefused
from . import _admission
from ._admission import Admission, ListedWait, admit, is_in_time
from ._env import Clock, Timer

MAX_KEYS = 100_000

_lock = threading.RLock()
_numbers = itertools.count()


def now_on(clock: Clock) -> Timer:
    """A moment, as a timer that has just run out, since that can be carried to another clock."""
    return Timer(0, clock, clock())


def _on_clock_of(moment: Timer, timer: Timer) -> float:
    """The deadline of ``timer`` as the clock of ``moment`` would show it. Neither is changed."""
    if timer.clock == moment.clock:
        return timer.deadline
    return moment.deadline + (timer.remaining() - moment.remaining())


@attrs.define(eq=False)
class Signal:
    name: str
    value: Any
    arrived: Timer
    wait_id: str | None = None
    receipt: int | None = None  # Its number in the store that keeps it. Then the value is text.
    traceparent: str | None = None  # That of the sender's span.
    number: int = attrs.field(init=False, factory=_numbers.__next__)
    inbox: Inbox = attrs.field(init=False, repr=False)

    def payload(self) -> Any:
        return self.value

    def vet(self) -> bool:
        """Whether the payload can be read. Only that of a stored signal can fail to."""
        return True

    def beats(self, wait: WaitState) -> bool:
        """Whether this signal has arrived in time for the wait."""
        if wait.timer is None:
            return True
        arrival = self.arrived.deadline
        deadline = _on_clock_of(self.arrived, wait.timer)
        # The deadline of ``timeout=0`` is the moment at which the wait opens. A virtual or coarse
        # clock shows that same time for a signal that came early, and such a signal is kept.
        if wait.timer.seconds == 0 and arrival == deadline:
            return True
        return is_in_time(arrival, deadline)


@attrs.define(eq=False)
class WaitState:
    """One wait for a signal or, without a name, for the timer alone."""

    name: str | None
    timer: Timer | None
    id: str = attrs.Factory(lambda: uuid.uuid4().hex)
    opened: Timer | None = None
    order: int = 0  # Among those that were opened at the same time.
    signal: Signal | None = attrs.field(default=None, init=False)
    delivered: bool = attrs.field(default=False, init=False)
    withdrawn: bool = attrs.field(default=False, init=False)
    notify: Callable[[], None] | None = attrs.field(default=None, init=False)
    _inboxes: list[Inbox] = attrs.field(factory=list, init=False, repr=False)

    @property
    def is_open(self) -> bool:
        if self.signal is not None or self.delivered:
            return False
        return self.timer is None or is_in_time(0.0, self.timer.remaining())

    def as_listed(self, now: Timer) -> ListedWait:
        deadline = None if self.timer is None else _on_clock_of(now, self.timer)
        return ListedWait(self.id, self.name, deadline, self.signal is not None or self.delivered)

    def age_on(self, clock: Clock) -> tuple[float, int]:
        """Sorts the oldest first. To carry a moment to another clock blurs it a little."""
        assert self.opened is not None
        return round(self.opened.deadline_on(clock), 3), self.order

    def open(self, clock: Clock) -> None:
        if self.timer is not None:
            self.timer.deadline_on(clock)
        if self.opened is None:
            self.opened, self.order = now_on(clock), next(_numbers)

    def listen_at(self, inboxes: Sequence[Inbox]) -> None:
        """Be listed in just these."""
        with _lock:
            before, self._inboxes = self._inboxes, list(inboxes)
            was_withdrawn, self.withdrawn = self.withdrawn, False
            for inbox in before:
                if inbox not in inboxes:
                    inbox.unlist(self)
            for inbox in inboxes:
                if inbox not in before:
                    inbox.enlist(self)
                elif was_withdrawn:
                    inbox.hunger(self)
            if self.signal is not None and self.signal.inbox not in inboxes and not self.delivered:
                self.give_back()
            self._look()

    def withdraw(self, unlist: bool) -> None:
        """Until the next ``listen_at``, take and keep no signal but one that has this wait's id."""
        with _lock:
            self.withdrawn = True
            for inbox in self._inboxes:
                inbox.unlist(self) if unlist else inbox.sate(self)
            self._inboxes = [] if unlist else self._inboxes
            if self.signal is not None and self.signal.wait_id is None and not self.delivered:
                self.give_back()

    def _look(self) -> None:
        if self.name is not None and self.signal is None and not self.delivered:
            first = [signal for inbox in self._inboxes for signal in inbox.first(self.name)]
            signal = min(first, key=lambda signal: signal.number, default=None)
            if signal is not None and signal.beats(self):
                signal.inbox.unqueue(signal)
                self.reserve(signal)

    def reserve(self, signal: Signal) -> None:
        self.signal = signal
        for inbox in self._inboxes:
            inbox.sate(self)
        if self.notify is not None:
            self.notify()

    def give_back(self) -> None:
        signal, self.signal = self.signal, None
        if signal is not None:
            signal.inbox.offer(signal)

    def reject(self) -> None:
        """Use its signal up without taking it, and go on waiting."""
        with _lock:
            signal = self.signal
            assert signal is not None
            self.signal = None
            signal.inbox.use_up(signal)
            for inbox in self._inboxes:
                inbox.hunger(self)
            self._look()

    def deliver(self) -> Signal | None:
        """The outcome is final: this signal, or none."""
        with _lock:
            self.delivered = True
            for inbox in self._inboxes:
                inbox.sate(self)
            return self.signal

    def close(self) -> None:
        with _lock:
            self.listen_at(())
            if (signal := self.signal) is not None:
                self.signal = None
                signal.inbox.use_up(signal)


class Watcher(Protocol):
    """Whoever stores an inbox."""

    def received(self, signal: Signal) -> None:
        """May raise, to refuse it."""

    def used(self, signal: Signal) -> None: ...
    def opened(self, wait: WaitState) -> None: ...
    def closed(self, wait: WaitState) -> None: ...


class Inbox:
    def __init__(self) -> None:
        self.clock: Clock | None = None  # That of its waits.
        self.watcher: Watcher | None = None
        self._signals: dict[Signal, None] = {}  # All that are not used up. These are ordered sets.
        self._queues: dict[str, list[Signal]] = {}  # Those that no wait has reserved.
        self._waits: dict[str, WaitState] = {}
        self._hungry: dict[str | None, dict[WaitState, None]] = {}
        self._keys: dict[str, None] = {}

    def send(self, signal: Signal, key: str | None) -> bool:
        with _lock:
            if key in self._keys:
                return False
            self._require_admission(signal)
            self.accept(signal)
            if key is not None:
                self._keys[key] = None
                if len(self._keys) > MAX_KEYS:
                    del self._keys[next(iter(self._keys))]
            return True

    def _require_admission(self, signal: Signal) -> None:
        now = signal.arrived
        addressee = None if signal.wait_id is None else self._waits.get(signal.wait_id)
        admission = admit(
            signal.name,
            signal.wait_id,
            now.deadline,
            held=len(self._signals),
            addressee=None if addressee is None else addressee.as_listed(now),
            unanswered=(wait.as_listed(now) for wait in self._hungry.get(signal.name, ())),
        )
        if admission is Admission.INBOX_FULL:
            raise SignalRefused(
                f"the inbox is full, with {_admission.MAX_SIGNALS:,} signals that no WAIT has "
                "taken; let the run take some, or check their names"
            )
        if admission is not Admission.ADMITTED:
            raise SignalRefused(
                f"no wait for {signal.name!r} with id {signal.wait_id!r} is open: it has "
                "been answered, has timed out or was left; look at .waits for today's"
            )

    def accept(self, signal: Signal) -> None:
        """For a signal that is past refusing."""
        with _lock:
            if self.watcher is not None:
                self.watcher.received(signal)
            signal.inbox, self._signals[signal] = self, None
            self.offer(signal)

    @property
    def waits(self) -> list[WaitState]:
        with _lock:
            return [*self._waits.values()]

    def contents(self) -> tuple[list[Signal], list[str]]:
        with _lock:
            return [signal for signal in self._signals if signal.receipt is None], [*self._keys]

    def refill(self, signals: Iterable[Signal] = (), keys: Iterable[str] = ()) -> None:
        with _lock:
            self._signals, self._queues, self._keys = {}, {}, dict.fromkeys(keys)
            for signal in signals:
                self.accept(signal)

    def merge(self, others: Sequence[Signal]) -> None:
        """Accept signals that may have arrived before its own, and match them all afresh."""
        with _lock:
            if others and (own := [*self._signals]):
                self._signals, self._queues, self._hungry = {}, {}, {}
                for wait in self._waits.values():
                    wait.signal = None
                    self.hunger(wait)
                others = [*heapq.merge(others, own, key=lambda signal: signal.arrived.deadline)]
            for signal in others:
                signal.number = next(_numbers)
                self.accept(signal)

    # For its waits, under the lock

    def offer(self, signal: Signal) -> None:
        if signal.wait_id is None:
            if (taker := next(self._takers(signal), None)) is not None:
                return taker.reserve(signal)
            queue = self._queues.setdefault(signal.name, [])
            queue.append(signal)
            if len(queue) > 1 and queue[-2].number > signal.number:
                queue.sort(key=lambda signal: signal.number)
            return None
        wait = self._waits.get(signal.wait_id)
        if wait is None or wait.delivered or (wait.signal and wait.signal.wait_id):
            logger.warning("signal %r is dropped: the run left the wait it was for", signal.name)
            return self.use_up(signal)
        displaced = wait.signal
        wait.reserve(signal)
        return None if displaced is None else displaced.inbox.offer(displaced)

    def _takers(self, signal: Signal) -> Iterator[WaitState]:
        return (wait for wait in self._hungry.get(signal.name, ()) if signal.beats(wait))

    def first(self, name: str) -> list[Signal]:
        return self._queues.get(name, [])[:1]

    def unqueue(self, signal: Signal) -> None:
        (queue := self._queues[signal.name]).remove(signal)
        if not queue:
            del self._queues[signal.name]

    def use_up(self, signal: Signal) -> None:
        self._signals.pop(signal, None)
        if self.watcher is not None:
            self.watcher.used(signal)

    def enlist(self, wait: WaitState) -> None:
        self._waits[wait.id] = wait
        self.hunger(wait)
        if self.watcher is not None:
            self.watcher.opened(wait)

    def hunger(self, wait: WaitState) -> None:
        if wait.signal is None:
            self._hungry.setdefault(wait.name, {})[wait] = None

    def sate(self, wait: WaitState) -> None:
        if (hungry := self._hungry.get(wait.name)) is not None:
            hungry.pop(wait, None)
            if not hungry:
                del self._hungry[wait.name]

    def unlist(self, wait: WaitState) -> None:
        self._waits.pop(wait.id, None)
        self.sate(wait)
        if self.watcher is not None:
            self.watcher.closed(wait)
