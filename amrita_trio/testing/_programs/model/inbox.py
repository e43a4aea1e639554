"""What signals should do: the model's counterpart of the inbox."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any

import attrs

from ..syntax import ScriptedSignal, in_order
from ..world import World
from .time import ModelTask, Timeline


@attrs.frozen(order=True)
class ModelSignal:
    number: int
    name: str
    payload: Any
    arrived: float
    addressed: bool = False
    from_inside: bool = False


@attrs.define(eq=False)
class ModelWait:
    name: str | None
    deadline: float
    task: ModelTask
    signal: ModelSignal | None = None


class ModelInbox:
    def __init__(self, world: World, script: tuple[ScriptedSignal, ...] | None) -> None:
        self.kept: list[ModelSignal] = []
        self._waits: list[ModelWait] = []
        self._keys: set[str] = set()
        self._numbers = itertools.count()
        self.timeline = Timeline(world.trace, self._events(script))

    def _events(
        self, script: tuple[ScriptedSignal, ...] | None
    ) -> Iterator[tuple[float, Callable[[], None]]]:
        for scripted in () if script is None else in_order(script):
            yield scripted.at, partial(self._post, scripted)

    def _post(self, signal: ScriptedSignal) -> None:
        now = self.timeline.now
        if signal.name is not None:
            self._accept(signal.name, signal.payload, signal.key)
        elif wait := next((it for it in self._waits if not it.signal and now < it.deadline), None):
            assert wait.name is not None
            wait.signal = ModelSignal(next(self._numbers), wait.name, signal.payload, now, True)
            self.timeline.wake(wait.task)

    def send(self, name: str, payload: Any, key: str | None) -> bool:
        """From a node."""
        self.timeline.use("the mail")
        return self._accept(name, payload, key, from_inside=True)

    def _accept(self, name: str, payload: Any, key: str | None, from_inside: bool = False) -> bool:
        if key in self._keys:
            return False
        if key is not None:
            self._keys.add(key)
        number, now = next(self._numbers), self.timeline.now
        self._offer(ModelSignal(number, name, payload, now, from_inside=from_inside), from_inside)
        return True

    def _offer(self, signal: ModelSignal, from_inside: bool) -> None:
        for wait in self._waits:
            if self._match(wait, signal):
                self.timeline.doubt_if(from_inside, "one child wakes another")
                return self.timeline.wake(wait.task)
        self.kept = sorted([*self.kept, signal])

    def _match(self, wait: ModelWait, signal: ModelSignal) -> bool:
        if wait.signal is None and wait.name == signal.name:
            self.timeline.doubt_if(signal.arrived == wait.deadline, "a signal is just in time")
            wait.signal = signal if signal.arrived <= wait.deadline else None
        return wait.signal is signal

    def open(self, name: str | None, seconds: float | None) -> ModelWait:
        deadline = inf if seconds is None else self.timeline.now + seconds
        return ModelWait(name, deadline, self.timeline.current)

    def listen(self, wait: ModelWait) -> None:
        if wait.name is not None and wait not in self._waits:
            self.timeline.use("the mail")
            self._waits.append(wait)
            self.kept = [signal for signal in self.kept if not self._match(wait, signal)]

    def close(self, wait: ModelWait) -> None:
        if wait in self._waits:
            self._waits.remove(wait)

    def leave(self, wait: ModelWait) -> None:
        """Its signal, if it has one, is for the next."""
        self.close(wait)
        if wait.signal is not None and not wait.signal.addressed:
            signal, wait.signal = wait.signal, None
            self.timeline.use("the mail")
            self._offer(signal, from_inside=True)
