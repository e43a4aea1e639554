"""What signals should do: the model's counterpart of the inbox."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any

import attrs

from ..syntax import Signal, in_order
from ..world import World
from .time import Strand, Timeline


@attrs.frozen(order=True)
class Letter:
    number: int
    name: str
    payload: Any
    arrived: float
    addressed: bool = False
    from_inside: bool = False


@attrs.define(eq=False)
class OpenWait:
    name: str | None
    deadline: float
    strand: Strand
    letter: Letter | None = None


class Mail:
    def __init__(self, world: World, script: tuple[Signal, ...] | None) -> None:
        self.kept: list[Letter] = []
        self._waits: list[OpenWait] = []
        self._keys: set[str] = set()
        self._numbers = itertools.count()
        self.timeline = Timeline(world.trace, self._events(script))

    def _events(
        self, script: tuple[Signal, ...] | None
    ) -> Iterator[tuple[float, Callable[[], None]]]:
        for signal in () if script is None else in_order(script):
            yield signal.at, partial(self._post, signal)

    def _post(self, signal: Signal) -> None:
        now = self.timeline.now
        if signal.name is not None:
            self._accept(signal.name, signal.payload, signal.key)
        elif wait := next((it for it in self._waits if not it.letter and now < it.deadline), None):
            assert wait.name is not None
            wait.letter = Letter(next(self._numbers), wait.name, signal.payload, now, True)
            self.timeline.wake(wait.strand)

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
        self._offer(Letter(number, name, payload, now, from_inside=from_inside), from_inside)
        return True

    def _offer(self, letter: Letter, from_inside: bool) -> None:
        for wait in self._waits:
            if self._match(wait, letter):
                self.timeline.doubt_if(from_inside, "one child wakes another")
                return self.timeline.wake(wait.strand)
        self.kept = sorted([*self.kept, letter])

    def _match(self, wait: OpenWait, letter: Letter) -> bool:
        if wait.letter is None and wait.name == letter.name:
            self.timeline.doubt_if(letter.arrived == wait.deadline, "a signal is just in time")
            wait.letter = letter if letter.arrived <= wait.deadline else None
        return wait.letter is letter

    def open(self, name: str | None, seconds: float | None) -> OpenWait:
        deadline = inf if seconds is None else self.timeline.now + seconds
        return OpenWait(name, deadline, self.timeline.current)

    def listen(self, wait: OpenWait) -> None:
        if wait.name is not None and wait not in self._waits:
            self.timeline.use("the mail")
            self._waits.append(wait)
            self.kept = [letter for letter in self.kept if not self._match(wait, letter)]

    def close(self, wait: OpenWait) -> None:
        if wait in self._waits:
            self._waits.remove(wait)

    def leave(self, wait: OpenWait) -> None:
        """Its signal, if it has one, is for the next."""
        self.close(wait)
        if wait.letter is not None and not wait.letter.addressed:
            letter, wait.letter = wait.letter, None
            self.timeline.use("the mail")
            self._offer(letter, from_inside=True)
