"""What signals should do.

A signal goes to the oldest open wait for its name, unless it comes after that wait's deadline.
Otherwise it is queued for a later wait. A signal whose key has been seen before is dropped.
"""

from __future__ import annotations

import itertools
from functools import partial
from math import inf
from typing import Any

import attrs

from ..syntax import ScriptedSignal, signals_in_order
from ..world import World
from .timeline import ModelTask, TimedEvent, Timeline


@attrs.frozen(order=True)
class ModelSignal:
    """A signal that has been accepted. Signals sort by ``number``, in the order of arrival."""

    number: int
    name: str
    payload: Any
    arrived: float
    is_for_one_wait: bool = False  # It was sent with a wait's id.
    is_from_node: bool = False


@attrs.define(eq=False)
class ModelWait:
    """A WAIT in progress or, without a name, a SLEEP. ``signal`` is the one that it has got."""

    name: str | None
    deadline: float
    task: ModelTask
    signal: ModelSignal | None = None


class ModelInbox:
    """Owns the signals and the open waits of one run. No queued signal fits an open wait.

    The inbox also makes the run's timeline, whose events are the signals of the script.
    """

    def __init__(self, world: World, script: tuple[ScriptedSignal, ...] | None) -> None:
        self.queued: list[ModelSignal] = []  # Oldest first.
        self._open_waits: list[ModelWait] = []  # Oldest first, and without SLEEPs.
        self._seen_keys: set[str] = set()
        self._numbers = itertools.count()
        events = (
            TimedEvent(signal.at, partial(self._send_from_outside, signal))
            for signal in signals_in_order(script)
        )
        self.timeline = Timeline(world.trace, events)

    # Sending

    def send_from_node(self, name: str, payload: Any, key: str | None) -> bool:
        """Returns False for a duplicate."""
        self.timeline.use(self)
        return self._accept(name, payload, key, is_from_node=True)

    def _send_from_outside(self, signal: ScriptedSignal) -> None:
        if signal.name is None:
            self._answer_oldest_wait(signal.payload)
        else:
            self._accept(signal.name, signal.payload, signal.key, is_from_node=False)

    def _answer_oldest_wait(self, payload: Any) -> None:
        now = self.timeline.now
        for wait in self._open_waits:
            if wait.signal is None and now < wait.deadline:
                assert wait.name is not None
                number = next(self._numbers)
                wait.signal = ModelSignal(number, wait.name, payload, now, is_for_one_wait=True)
                self.timeline.wake(wait.task)
                return

    def _accept(self, name: str, payload: Any, key: str | None, is_from_node: bool) -> bool:
        if key is not None:
            if key in self._seen_keys:
                return False
            self._seen_keys.add(key)
        number = next(self._numbers)
        signal = ModelSignal(number, name, payload, self.timeline.now, is_from_node=is_from_node)
        self._deliver_or_queue(signal, by_task=is_from_node)
        return True

    def _deliver_or_queue(self, signal: ModelSignal, by_task: bool) -> None:
        for wait in self._open_waits:
            if self._try_to_give(signal, wait):
                # The sender goes on too, and which of the two is first is up to Trio.
                self.timeline.doubt_if(by_task, "one child wakes another")
                self.timeline.wake(wait.task)
                return
        self.queued = sorted([*self.queued, signal])

    def _try_to_give(self, signal: ModelSignal, wait: ModelWait) -> bool:
        """Returns whether the wait has taken the signal."""
        if wait.signal is not None or wait.name != signal.name:
            return False
        self.timeline.doubt_if(signal.arrived == wait.deadline, "a signal is just in time")
        if signal.arrived > wait.deadline:
            return False
        wait.signal = signal
        return True

    # Waiting

    def create_wait(self, name: str | None, seconds: float | None) -> ModelWait:
        """A wait of the current task, which gets no signal until it is opened."""
        deadline = inf if seconds is None else self.timeline.now + seconds
        return ModelWait(name, deadline, self.timeline.current_task)

    def open_wait(self, wait: ModelWait) -> None:
        """Let the wait have signals, the queued ones first. This may be called again."""
        if wait.name is None or wait in self._open_waits:
            return
        self.timeline.use(self)
        self._open_waits.append(wait)
        for signal in self.queued:
            if self._try_to_give(signal, wait):
                self.queued.remove(signal)
                return

    def close_wait(self, wait: ModelWait) -> None:
        if wait in self._open_waits:
            self._open_waits.remove(wait)

    def abandon_wait(self, wait: ModelWait) -> None:
        """Close a wait that will not use its signal. The signal is then for the next wait."""
        self.close_wait(wait)
        signal = wait.signal
        if signal is not None and not signal.is_for_one_wait:
            wait.signal = None
            self.timeline.use(self)
            self._deliver_or_queue(signal, by_task=True)
