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
from collections.abc import Callable, Iterable
from math import inf
from typing import Any, Protocol

import attrs

from ..._from_json import Expectation, ReadingRules, WrittenJSON, convert, decode_payload
from ..._values import encode
from ...exceptions import SignalRefused
from ...machine._codec import ValueCodec
from ...machine._env import Clock, Timer
from ...machine._inbox import Inbox, InboxSignal, WaitState, story_of_setting_aside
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


def story_of_sending(name: str, wait_id: str | None = None) -> str:
    """What a run's history says of a signal. It leaves out the payload, which may be a secret."""
    # A member of a StrEnum is shown as its plain text.
    story = f"signal {str.__str__(name)!r:.200} was sent"
    if wait_id is not None:
        story += f" to wait {str.__str__(wait_id)!r}"
    return story


@attrs.frozen
class SetAsideSignal:
    """A signal whose payload no wait could read. ``number`` is None for one of the run's own."""

    number: int | None
    story: str


@attrs.frozen
class InboxChanges:
    """What has happened in the inbox since the last save."""

    opened: list[Wait]  # Oldest first.
    closed: list[str]  # The ids of the waits that are over.
    taken: list[int]  # The numbers of the stored signals that are used up.
    set_aside: list[SetAsideSignal]  # Their numbers are in ``taken`` too.


@attrs.define(eq=False)
class _EncodedSignal(InboxSignal):
    """A stored signal in an inbox. Its ``value`` is JSON, until it is offered to a wait.

    Decoding is put off because it runs the code of the payload's classes, and a signal that no wait
    wants must not be able to harm the run.
    """

    def _read(self, expectation: Expectation | None) -> Any:
        payload = decode_payload(json.loads(self.value), f"the payload of signal {self.name!r}")
        if expectation is not None:
            return expectation.read(payload)
        if isinstance(payload, WrittenJSON):
            return convert(payload.data, Any)
        return payload


class InboxSync:
    """The ``InboxWatcher`` of a durable run's inbox. It owns the changes that are yet to be saved.

    The id of each wait that the inbox lists is in either ``_saved_waits`` or ``_opened``. Each id
    that the store has is in either ``_saved_waits`` or ``_closed``. A wait whose row is outdated
    has to be written again, and so is in ``_opened`` as well as in ``_saved_waits``.

    ``make_rules`` gives the rules of the run's converter, if it has one.
    """

    def __init__(
        self, inbox: Inbox, clock: Clock, make_rules: Callable[[], ReadingRules] | None = None
    ) -> None:
        self._inbox = inbox
        self._clock = clock
        self._saved_waits: set[str] = set()
        self._opened: dict[str, WaitState] = {}
        self._closed: dict[str, None] = {}  # An ordered set.
        self._outdated: set[str] = set()  # The ids whose rows may have another ``expect=``.
        self._taken: list[int] = []
        self._set_aside: list[SetAsideSignal] = []
        self._make_rules = make_rules
        # For each expectation of the graph, the one that reads by the converter's rules. Each of
        # those stands for itself here, since a wait may be listed more than once.
        self._with_rules: dict[Expectation, Expectation] = {}
        self._own_signals_changed = False
        self._is_closed = False
        inbox.watcher = self
        inbox.clock = clock

    # From the store to the inbox

    def take_up(self, stored_waits: Iterable[Wait], signals: Iterable[SentSignal]) -> None:
        """Learn what the store has. Call this once, after any snapshot has been restored."""
        for wait in stored_waits:
            listed = self._opened.get(wait.id)
            if listed is None:
                self._closed[wait.id] = None
            else:
                self._saved_waits.add(wait.id)
            # The graph may have been deployed with another ``expect=``.
            if listed is not None and _is_described_by(listed, wait):
                del self._opened[wait.id]
            else:
                self._outdated.add(wait.id)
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
        changes = InboxChanges(opened, list(self._closed), self._taken, self._set_aside)
        self._saved_waits.update(self._opened)
        self._outdated.clear()
        self._opened = {}
        self._closed = {}
        self._taken = []
        self._set_aside = []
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
            if wait.signal is not None or (wait.passed_over and not wait.withdrawn):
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

    def set_aside(self, signal: InboxSignal, reason: str) -> None:
        story = story_of_setting_aside(signal.name, reason)
        self._set_aside.append(SetAsideSignal(signal.stored_number, story))

    def opened(self, wait: WaitState) -> None:
        self._apply_converter(wait)
        if wait.id in self._closed:
            # The wait is back before the store has heard that it went.
            del self._closed[wait.id]
            self._saved_waits.add(wait.id)
        if wait.id not in self._saved_waits or wait.id in self._outdated:
            self._opened[wait.id] = wait

    def closed(self, wait: WaitState) -> None:
        self._opened.pop(wait.id, None)
        if wait.id in self._saved_waits:
            self._saved_waits.remove(wait.id)
            self._closed[wait.id] = None

    def _apply_converter(self, wait: WaitState) -> None:
        if wait.expectation is None or self._make_rules is None:
            return
        if wait.expectation not in self._with_rules:
            adapted = Expectation(wait.expectation.hint, self._make_rules())
            self._with_rules[wait.expectation] = adapted
            self._with_rules[adapted] = adapted
        wait.expectation = self._with_rules[wait.expectation]


def _is_described_by(wait: WaitState, stored: Wait) -> bool:
    schema = None if wait.expectation is None else wait.expectation.schema()
    return json.dumps(schema) == json.dumps(stored.schema)  # For ``==``, true would be 1.
