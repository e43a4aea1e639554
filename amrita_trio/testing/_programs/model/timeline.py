"""The model's clock, and the strands of control that take turns on it.

A strand is a thread, so that the model can stop anywhere in its recursion. Only one runs at a time.

Trio may order the work of one instant in many ways, and the model tries just one. To learn whether
that matters, each use of something shared leaves a mark, and a strand knows the marks of those that
woke it. To use a thing without knowing its last mark is a race, and raises a ``doubt``.
"""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sized
from math import inf

import attrs


@attrs.define(eq=False)
class ModelTask:
    knows: set[int] = attrs.Factory(set)
    turn: threading.Semaphore = attrs.Factory(lambda: threading.Semaphore(0))


class Timeline:
    def __init__(self, trace: Sized, events: Iterator[tuple[float, Callable[[], None]]]) -> None:
        self.now = 0.0
        self.current = ModelTask()
        self.doubt: str | None = None  # Why a real run might do something else.
        self.marks: set[int] = set()  # Those of this instant that stand for a step or an ending.
        self._first = self.current
        self._before_now = len(trace)
        self._trace, self._traced = trace, len(trace)
        self._events, self._event = events, next(events, None)
        self._ready: deque[ModelTask] = deque()
        self._alarms: dict[ModelTask, float] = {}
        self._last: dict[Hashable, int] = {}
        self._numbers = itertools.count()
        self._crash: BaseException | None = None

    # Races

    def doubt_if(self, condition: object, why: str) -> None:
        if condition:
            self.doubt = self.doubt or why

    def use(self, thing: Hashable) -> None:
        last, knows = self._last.get(thing), self.current.knows
        self.doubt_if(last is not None and last not in knows, "two children act at once")
        self._last[thing] = mark = next(self._numbers)
        knows.add(mark)

    def mark(self) -> None:
        self.marks.add(mark := next(self._numbers))
        self.current.knows.add(mark)

    def known(self) -> set[int]:
        if len(self._trace) != self._traced:
            self._traced = len(self._trace)
            self.use("the trace")
        return self.current.knows.copy()

    def surely_traced(self) -> int:
        """How much of the trace comes before this strand's next step, in every order."""
        return len(self._trace) if self.marks <= self.current.knows else self._before_now

    # Turns

    def start(self, work: Callable[[], None]) -> ModelTask:
        """It begins once it is woken."""

        def live() -> None:
            task.turn.acquire()
            try:
                work()
                self._hand_over()
            except BaseException as error:
                self._crash = error
                self._first.turn.release()

        task = ModelTask()
        threading.Thread(target=live, daemon=True).start()
        return task

    def wake(self, task: ModelTask, knows: set[int] | None = None) -> None:
        task.knows |= self.known() if knows is None else knows
        self._alarms.pop(task, None)
        if task not in self._ready and task is not self.current:
            self._ready.append(task)

    def is_ready(self, task: ModelTask) -> bool:
        return task in self._ready

    def block(self, until: float = inf) -> None:
        """Until then, or until woken."""
        task = self.current
        self._alarms[task] = until
        self._hand_over()
        task.turn.acquire()
        if self._crash is not None:
            raise self._crash

    def _hand_over(self) -> None:
        self.known()
        self.current = ModelTask()
        while not self._ready:
            self._advance()
        self.current = self._ready.popleft()
        self.current.turn.release()

    def _advance(self) -> None:
        moments = [*self._alarms.values(), inf if self._event is None else self._event[0]]
        self.now = min(moments)
        assert self.now < inf, "nothing is left that could wake the model"
        self.doubt_if(moments.count(self.now) > 1, "two things are due at once")
        self._before_now = len(self._trace)
        self.marks.clear()
        self._last.clear()
        if self._event is not None and self._event[0] == self.now:
            self._event[1]()
            self._event = next(self._events, None)
        else:
            self.wake(min(self._alarms, key=self._alarms.__getitem__))
