"""Signals, and the waits that take them.

Theory of operation
-------------------
A signal is matched with a wait the moment that both exist, whether or not anything is running. So
the outcome does not depend on when anyone looks. The match is only a *reservation*:

    queued      The signal is in its inbox's queue for that name, because no wait could take it.
    reserved    A wait has it. If that wait is abandoned, the signal is offered again.
    delivered   The wait's step has ended with it. It is not offered again.
    used up     The wait's frame has ended, and the inbox forgets the signal.
    set aside   No wait that it could go to could read its payload. The inbox forgets it too.

A wait reserves only a signal whose payload it can read: one that can be decoded, and is of the type
that the wait expects. If no waiter can, the signal is queued and *passed over*. The step of a wait
that has passed it over then sets it aside. Until then another wait may still open and take it.

A wait is *listed* in its own interpreter's inbox, and in those of the interpreters above. While it
could take a signal that has no ``wait_id``, it is also one of their *waiters* for its name.

One lock serves all inboxes, because a wait may be in several. ``send`` is for any thread, and
nothing is ever waited for under the lock. A payload is read under it, though, which can run the
validators of the user's classes. ``_admission.py`` says which signals are let in.
"""

from __future__ import annotations

import heapq
import itertools
import threading
import traceback
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import attrs

from .._from_json import Expectation, Misfit
from .._logger import logger
from ..exceptions import SignalRefused
from . import _admission
from ._admission import Admission, ListedSignal, ListedWait, admit, is_in_time, refusal_of_payload
from ._env import Clock, Timer

MAX_KEYS = 100_000  # An inbox forgets its oldest key beyond this many.
_LONGEST_PROBLEM = 1000

_lock = threading.RLock()
# Signals and waits are numbered as they come, to order those that a clock cannot tell apart.
_numbers = itertools.count()


def now_on(clock: Clock) -> Timer:
    """The present moment, as a timer that has just run out. A timer can move to another clock."""
    return Timer(0, clock, clock())


def _deadline_as_seen_from(moment: Timer, timer: Timer) -> float:
    """The deadline of ``timer`` on the clock of ``moment``. Neither of them is changed."""
    if timer.clock == moment.clock:
        return timer.deadline
    return moment.deadline + (timer.remaining() - moment.remaining())


@attrs.frozen
class _PayloadReading:
    """What has come of reading a payload: a ``value``, or else the ``reason`` that it is unfit."""

    value: Any = None
    reason: str | None = None


@attrs.define(eq=False)
class InboxSignal:
    """One signal, from its arrival in an inbox until it is used up."""

    name: str
    value: Any
    arrived: Timer
    wait_id: str | None = None
    stored_number: int | None = None  # Set only if a store has a row for this signal.
    traceparent: str | None = None  # The span in which it was sent.
    key: str | None = None  # Set only if the inbox has that key, and not a store.
    number: int = attrs.field(init=False, factory=_numbers.__next__)  # Its order of arrival.
    inbox: Inbox = attrs.field(init=False, repr=False)  # Set when that inbox accepts it.
    _readings: dict[Expectation | None, _PayloadReading] = attrs.field(
        init=False, factory=dict, repr=False
    )

    def why_unfit(self, expectation: Expectation | None) -> str | None:
        """Why a wait with this expectation cannot take the payload, or None if it can."""
        if expectation not in self._readings:
            self._readings[expectation] = self._try_to_read(expectation)
        return self._readings[expectation].reason

    def payload(self, expectation: Expectation | None) -> Any:
        """The value for the wait that has reserved the signal."""
        # A step may edit what it is given, so each value that was read is handed out only once.
        reading = self._readings.pop(expectation, None)
        if reading is None:
            return self._read(expectation)
        return reading.value

    def _try_to_read(self, expectation: Expectation | None) -> _PayloadReading:
        try:
            return _PayloadReading(self._read(expectation))
        except Misfit as misfit:
            problem = str(misfit)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A validator may raise anything, even ``SystemExit``.
            problem = traceback.format_exception_only(error)[0].strip()
        reason = problem[:_LONGEST_PROBLEM]
        if expectation is not None:
            reason = expectation.explain(reason)
        return _PayloadReading(reason=reason)

    def _read(self, expectation: Expectation | None) -> Any:
        if expectation is None:
            return self.value
        return expectation.read(self.value)

    def is_in_time_for(self, wait: WaitState) -> bool:
        if wait.timer is None:
            return True
        arrival = self.arrived.deadline
        deadline = _deadline_as_seen_from(self.arrived, wait.timer)
        # The deadline of ``timeout=0`` is the moment at which the wait opens. A virtual or coarse
        # clock shows that same time for a signal that came early, and such a signal is kept.
        if wait.timer.seconds == 0 and arrival == deadline:
            return True
        return is_in_time(arrival, deadline)


@attrs.define(eq=False)
class WaitState:
    """One wait for a signal or, if ``name`` is None, for the timer alone.

    It lives in the frame of a WAIT or SLEEP, and so outlasts a run. The first five fields are saved
    in a snapshot. The others are worked out again when the restored wait is listed.
    """

    name: str | None
    timer: Timer | None
    id: str = attrs.Factory(lambda: uuid.uuid4().hex)
    opened: Timer | None = None  # When its step first began.
    order: int = 0  # Its order among the waits that were opened at the same time.
    expectation: Expectation | None = None  # It comes from the graph, and so is never saved.
    # The signals that it has passed over since its step last looked, with the reason for each.
    passed_over: dict[InboxSignal, str] = attrs.field(factory=dict, init=False)
    # The signal that it has reserved.
    signal: InboxSignal | None = attrs.field(default=None, init=False)
    delivered: bool = attrs.field(default=False, init=False)
    withdrawn: bool = attrs.field(default=False, init=False)
    # Called when it reserves or passes over a signal: in any thread, and under the lock.
    notify: Callable[[], None] | None = attrs.field(default=None, init=False)
    _inboxes: list[Inbox] = attrs.field(factory=list, init=False, repr=False)

    @property
    def is_answered(self) -> bool:
        return self.signal is not None or self.delivered

    @property
    def is_open(self) -> bool:
        """Whether it has no answer yet, and still has time for one."""
        if self.is_answered:
            return False
        return self.timer is None or is_in_time(0.0, self.timer.remaining())

    def as_listed(self, now: Timer) -> ListedWait:
        """This wait for the rule of admission, with its deadline on the clock of ``now``."""
        deadline = None if self.timer is None else _deadline_as_seen_from(now, self.timer)
        return ListedWait(self.id, self.name, deadline, self.is_answered, self.expectation)

    def age_key(self, clock: Clock) -> tuple[float, int]:
        """A key that sorts the oldest wait first."""
        assert self.opened is not None
        # Moving a moment to another clock blurs it a little, so close ones go by ``order``.
        return round(self.opened.deadline_on(clock), 3), self.order

    # For the step that waits, and for whoever schedules it

    def open(self, clock: Clock) -> None:
        """Start the timer, or move it to this clock if an earlier run has started it."""
        if self.timer is not None:
            self.timer.deadline_on(clock)
        if self.opened is None:
            self.opened = now_on(clock)
            self.order = next(_numbers)

    def list_in(self, inboxes: Sequence[Inbox]) -> None:
        """Be listed in just these inboxes, and reserve a signal that is queued in one of them."""
        with _lock:
            before = self._inboxes
            was_withdrawn = self.withdrawn
            self._inboxes = list(inboxes)
            self.withdrawn = False
            for inbox in before:
                if inbox not in inboxes:
                    inbox.unlist(self)
            for inbox in inboxes:
                if inbox not in before:
                    inbox.enlist(self)
                elif was_withdrawn:
                    inbox.add_waiter(self)
            if self.signal is not None and self.signal.inbox not in inboxes and not self.delivered:
                self._give_back()
                self._wait_again()
            self._reserve_from_queues()

    def withdraw(self, unlist: bool) -> None:
        """Until the next ``list_in``, take and keep no signal but one that has this wait's id.

        With ``unlist``, the inboxes forget the wait too, so they accept no new signal for its id.
        """
        with _lock:
            self.withdrawn = True
            if unlist:
                for inbox in self._inboxes:
                    inbox.unlist(self)
                self._inboxes = []
            else:
                self._stop_waiting()
            if self.signal is not None and self.signal.wait_id is None and not self.delivered:
                self._give_back()

    def set_aside_passed_over(self) -> None:
        """Set aside the signals that it has passed over, unless another wait has taken them."""
        with _lock:
            passed_over = self.passed_over
            self.passed_over = {}
            for signal, reason in passed_over.items():
                if signal.inbox in self._inboxes and signal in signal.inbox.queued(signal.name):
                    signal.inbox.unqueue(signal)
                    signal.inbox.set_aside(signal, reason)

    def deliver(self) -> InboxSignal | None:
        """Make the outcome final, and return it: the reserved signal, or None for a time-out."""
        with _lock:
            self.delivered = True
            self._stop_waiting()
            return self.signal

    def close(self) -> None:
        """End the wait. A signal that it has not delivered is offered again."""
        with _lock:
            self.list_in(())
            if self.signal is not None:
                self._use_up_signal()

    # The rest is called under the lock.

    def reserve(self, signal: InboxSignal) -> None:
        self.signal = signal
        self._stop_waiting()
        if self.notify is not None:
            self.notify()

    def pass_over(self, signal: InboxSignal, reason: str) -> None:
        self.passed_over[signal] = reason
        if self.notify is not None:
            self.notify()

    def _reserve_from_queues(self) -> None:
        if self.name is None or self.is_answered:
            return
        queues = [inbox.queued(self.name) for inbox in self._inboxes]
        for signal in heapq.merge(*queues, key=lambda queued: queued.number):
            if not signal.is_in_time_for(self):
                return  # All later signals are too late as well.
            reason = signal.why_unfit(self.expectation)
            if reason is None:
                signal.inbox.unqueue(signal)
                self.reserve(signal)
                return
            self.pass_over(signal, reason)

    def _stop_waiting(self) -> None:
        for inbox in self._inboxes:
            inbox.remove_waiter(self)

    def _wait_again(self) -> None:
        for inbox in self._inboxes:
            inbox.restore_waiter(self)

    def _give_back(self) -> None:
        signal = self._let_go_of_signal()
        signal.inbox.offer(signal)

    def _use_up_signal(self) -> None:
        signal = self._let_go_of_signal()
        signal.inbox.use_up(signal)

    def _let_go_of_signal(self) -> InboxSignal:
        signal = self.signal
        assert signal is not None
        self.signal = None
        return signal


class InboxWatcher(Protocol):
    """Whoever stores an inbox. It is told of each change, under the lock and in any thread."""

    def received(self, signal: InboxSignal) -> None:
        """The signal is about to be accepted. This may raise, to refuse it."""

    def used(self, signal: InboxSignal) -> None:
        """The signal has been used up."""

    def set_aside(self, signal: InboxSignal, reason: str) -> None:
        """The signal that has just been used up was taken by no wait."""

    def opened(self, wait: WaitState) -> None:
        """The wait has been listed, and is yet to be offered any signal."""

    def closed(self, wait: WaitState) -> None:
        """The wait is no longer listed. It may come back."""


class Inbox:
    """Owns an interpreter's signals and the keys that it has seen, and lists the waits for them.

    Each signal that it holds is either reserved by one wait or in one queue. No waiter could take a
    signal that is queued, because the two are matched as soon as the second appears.
    """

    def __init__(self) -> None:
        self.clock: Clock | None = None  # The clock that its waits run on.
        self.watcher: InboxWatcher | None = None  # Only the inbox of a durable run has one.
        # A dict whose values are None is a set that keeps its order, oldest first.
        self._signals: dict[InboxSignal, None] = {}
        self._keys: dict[str, None] = {}
        self._queues: dict[str, list[InboxSignal]] = {}  # By name, oldest first. No queue is empty.
        self._waits: dict[str, WaitState] = {}  # By id.
        self._waiters: dict[str | None, dict[WaitState, None]] = {}  # By name.

    @property
    def waits(self) -> list[WaitState]:
        with _lock:
            return list(self._waits.values())

    # Taking signals in

    def send(self, signal: InboxSignal, key: str | None) -> bool:
        """Accept the signal, or raise ``SignalRefused``. Returns False if the key has been seen."""
        with _lock:
            if key in self._keys:
                return False
            self._require_admission(signal)
            self._require_a_fit(signal)
            signal.key = key
            self.accept(signal)
            if key is not None:
                self._remember_key(key)
            return True

    def _require_admission(self, signal: InboxSignal) -> None:
        now = signal.arrived
        addressee = None if signal.wait_id is None else self._waits.get(signal.wait_id)
        admission = admit(
            signal.name,
            signal.wait_id,
            now.deadline,
            signal_count=len(self._signals),
            addressee=None if addressee is None else addressee.as_listed(now),
            unanswered=(wait.as_listed(now) for wait in self._waiters.get(signal.name, ())),
        )
        if admission is Admission.ADMITTED:
            return
        if admission is Admission.INBOX_FULL:
            raise SignalRefused(
                f"the inbox is full, with {_admission.MAX_SIGNALS:,} signals that no WAIT has "
                "taken; let the run take some, or check their names"
            )
        raise SignalRefused(
            f"no wait for {signal.name!r} with id {signal.wait_id!r} is open: it has "
            "been answered, has timed out or was left; look at .waits for today's"
        )

    def _require_a_fit(self, signal: InboxSignal) -> None:
        now = signal.arrived
        waits: Iterable[WaitState] = self._waiters.get(signal.name, ())
        if signal.wait_id is not None:
            waits = [self._waits[signal.wait_id]]
        reason = refusal_of_payload(
            ListedSignal(now.deadline, signal.why_unfit), (wait.as_listed(now) for wait in waits)
        )
        if reason is not None:
            raise SignalRefused(f"signal {signal.name!r} is refused: {reason}")

    def _remember_key(self, key: str) -> None:
        self._keys[key] = None
        if len(self._keys) > MAX_KEYS:
            oldest = next(iter(self._keys))
            del self._keys[oldest]

    def accept(self, signal: InboxSignal) -> None:
        """Take in a signal that has been admitted already, here or by a store."""
        with _lock:
            if self.watcher is not None:
                self.watcher.received(signal)
            signal.inbox = self
            self._signals[signal] = None
            self.offer(signal)

    def merge(self, others: Sequence[InboxSignal]) -> None:
        """Accept signals that may be older than those that it holds. They come oldest first.

        All signals are then matched afresh, as if each had come at the time of its arrival.
        """
        with _lock:
            if others and self._signals:
                others = list(heapq.merge(others, self._signals, key=_time_of_arrival))
                self._drop_signals_and_reservations()
            for signal in others:
                signal.number = next(_numbers)
                self.accept(signal)

    def _drop_signals_and_reservations(self) -> None:
        self._signals = {}
        self._queues = {}
        self._waiters = {}
        for wait in self._waits.values():
            wait.signal = None
            wait.passed_over = {}
            self.add_waiter(wait)

    # Snapshots

    def contents(self) -> tuple[list[InboxSignal], list[str]]:
        """The signals that no store has a row for, and the keys. Both are oldest first."""
        with _lock:
            signals = [signal for signal in self._signals if signal.stored_number is None]
            return signals, list(self._keys)

    def replace_contents(
        self, signals: Iterable[InboxSignal] = (), keys: Iterable[str] = ()
    ) -> None:
        """Replace all signals and keys. The waits stay listed."""
        with _lock:
            self._signals = {}
            self._queues = {}
            self._keys = dict.fromkeys(keys)
            for signal in signals:
                self.accept(signal)

    # The rest is for its waits too, and is called under the lock.

    def offer(self, signal: InboxSignal) -> None:
        """Give a signal that no wait has reserved to the right wait, or else queue it."""
        if signal.wait_id is not None:
            self._offer_to_addressee(signal, signal.wait_id)
            return
        refusals = []
        for wait in self._waiters.get(signal.name, ()):
            if signal.is_in_time_for(wait):
                reason = signal.why_unfit(wait.expectation)
                if reason is None:
                    wait.reserve(signal)
                    return
                refusals.append((wait, reason))
        self._enqueue(signal)
        if refusals:  # One step is enough to set it aside, and there may be thousands of waits.
            oldest_wait, reason = refusals[0]
            oldest_wait.pass_over(signal, reason)

    def _enqueue(self, signal: InboxSignal) -> None:
        queue = self._queues.setdefault(signal.name, [])
        queue.append(signal)
        # A signal that has been given back may be older than some that are queued.
        if len(queue) > 1 and queue[-2].number > signal.number:
            queue.sort(key=lambda queued: queued.number)

    def _offer_to_addressee(self, signal: InboxSignal, wait_id: str) -> None:
        wait = self._waits.get(wait_id)
        displaced = None if wait is None else wait.signal
        has_its_own_answer = displaced is not None and displaced.wait_id is not None
        if wait is None or wait.delivered or has_its_own_answer:
            logger.warning("signal %r is dropped: the run left the wait it was for", signal.name)
            self.use_up(signal)
            return
        reason = signal.why_unfit(wait.expectation)
        if reason is not None:
            self.set_aside(signal, reason)  # No other wait may take it.
            wait.pass_over(signal, reason)  # The wait's step then tells any store.
            return
        # A store admits a signal without knowing of those that the run has sent to itself, so the
        # wait may have reserved another. That one has no ``wait_id``, and can go elsewhere.
        wait.reserve(signal)
        if displaced is not None:
            displaced.inbox.offer(displaced)

    def queued(self, name: str) -> Sequence[InboxSignal]:
        return self._queues.get(name, ())

    def unqueue(self, signal: InboxSignal) -> None:
        queue = self._queues[signal.name]
        queue.remove(signal)
        if not queue:
            del self._queues[signal.name]

    def use_up(self, signal: InboxSignal) -> None:
        self._signals.pop(signal, None)
        if self.watcher is not None:
            self.watcher.used(signal)

    def set_aside(self, signal: InboxSignal, reason: str) -> None:
        self.use_up(signal)
        if signal.key is not None:
            # Otherwise the corrected payload would be dropped as a duplicate.
            self._keys.pop(signal.key, None)
        if self.watcher is None:
            logger.warning("%s", story_of_setting_aside(signal.name, reason))
        else:
            self.watcher.set_aside(signal, reason)

    def enlist(self, wait: WaitState) -> None:
        self._waits[wait.id] = wait
        self.add_waiter(wait)
        if self.watcher is not None:
            self.watcher.opened(wait)

    def unlist(self, wait: WaitState) -> None:
        self._waits.pop(wait.id, None)
        self.remove_waiter(wait)
        if self.watcher is not None:
            self.watcher.closed(wait)

    def add_waiter(self, wait: WaitState) -> None:
        """Let the wait be offered signals of its name, unless it has reserved one already."""
        if wait.signal is None:
            self._waiters.setdefault(wait.name, {})[wait] = None

    def restore_waiter(self, wait: WaitState) -> None:
        """A wait that has lost its signal is a waiter again, ahead of those listed after it."""
        others = self._waiters.get(wait.name, {})
        self._waiters[wait.name] = {
            listed: None for listed in self._waits.values() if listed is wait or listed in others
        }

    def remove_waiter(self, wait: WaitState) -> None:
        waiters = self._waiters.get(wait.name)
        if waiters is not None:
            waiters.pop(wait, None)
            if not waiters:
                del self._waiters[wait.name]


def story_of_setting_aside(name: str, reason: str) -> str:
    if not reason.isprintable():  # It may quote the keys of the payload, and goes into a log.
        reason = repr(reason)
    return f"signal {name!r} was set aside: {reason}"


def _time_of_arrival(signal: InboxSignal) -> float:
    return signal.arrived.deadline
