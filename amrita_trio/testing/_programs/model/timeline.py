"""The model's clock, the tasks that take turns on it, and the detection of races between them.

Each interpreter of the model has a task. A task is a thread, so that the model can stop anywhere in
its recursion. Only one runs at a time, until it blocks. When none is ready, the clock jumps to the
next alarm or event.

Trio may order the work of one instant in many ways, and the model tries just one. To learn whether
that matters, it tracks what is certain to have happened before what. Each use of something shared
gets a new number, a *mark*. A task has *seen* its own marks, and those that were seen by whoever
woke it. To use a thing without having seen its previous mark is a race, because the two uses could
have come in the other order. A race sets ``doubt``, and the strategy then drops the program.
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
    """One thread of the model. It runs only after its ``turn`` has been released."""

    seen_marks: set[int] = attrs.Factory(set)
    turn: threading.Semaphore = attrs.Factory(lambda: threading.Semaphore(0))


@attrs.frozen
class TimedEvent:
    """Something that happens from outside the run, in no task."""

    at: float
    happen: Callable[[], None]


class Timeline:
    """Owns the time and the turns of one run. Only the thread of ``current_task`` may call it.

    The thread that makes the timeline is its first task. ``events`` must be in order of time.
    """

    def __init__(self, trace: Sized, events: Iterator[TimedEvent]) -> None:
        self.now = 0.0
        self.current_task = ModelTask()
        self.doubt: str | None = None  # The first reason why a real run might do something else.

        self._first_task = self.current_task
        self._ready: deque[ModelTask] = deque()
        self._alarms: dict[ModelTask, float] = {}  # Each blocked task, and when to wake it.
        self._events = events
        self._next_event = next(events, None)
        self._crash: BaseException | None = None  # A bug of the model, in another task's thread.

        self._new_marks = itertools.count()
        self._last_uses: dict[Hashable, int] = {}  # Of this instant: the last mark of each thing.
        self._progress_marks: set[int] = set()  # Of this instant: each step and end of a child.
        self._trace = trace
        self._marked_trace_length = len(trace)
        self._trace_length_before_now = len(trace)

    # Races

    def doubt_if(self, condition: object, reason: str) -> None:
        if condition and self.doubt is None:
            self.doubt = reason

    def use(self, thing: Hashable) -> None:
        """Note that the current task uses something for which the order of uses matters."""
        seen = self.current_task.seen_marks
        previous = self._last_uses.get(thing)
        self.doubt_if(previous is not None and previous not in seen, "two children act at once")
        mark = next(self._new_marks)
        self._last_uses[thing] = mark
        seen.add(mark)

    def mark_progress(self) -> None:
        """Note that the current task begins a step, or ends a child."""
        mark = next(self._new_marks)
        self._progress_marks.add(mark)
        self.current_task.seen_marks.add(mark)

    def seen_marks(self) -> set[int]:
        """A copy of the marks that the current task has seen, for handing on to another."""
        self._mark_use_of_trace()
        return self.current_task.seen_marks.copy()

    def has_seen_all_progress(self) -> bool:
        """Whether all that has been done in this instant comes before now, in every order."""
        return self._progress_marks <= self.seen_marks()

    def certain_trace_length(self) -> int:
        """How much of the trace comes before the current task's next step, in every order."""
        if self._progress_marks <= self.current_task.seen_marks:
            return len(self._trace)
        return self._trace_length_before_now

    def _mark_use_of_trace(self) -> None:
        """The trace is a plain list, so a write to it is noticed afterwards, by its length."""
        if len(self._trace) != self._marked_trace_length:
            self._marked_trace_length = len(self._trace)
            self.use("the trace")

    # Turns

    def create_task(self, work: Callable[[], None]) -> ModelTask:
        """Returns a task that begins ``work`` once it is woken."""
        task = ModelTask()

        def run_thread() -> None:
            task.turn.acquire()
            try:
                work()
                self._pass_turn()
            except BaseException as error:
                # Only the first task has a caller who can be told.
                self._crash = error
                self._first_task.turn.release()

        threading.Thread(target=run_thread, daemon=True).start()
        return task

    def wake(self, task: ModelTask, marks: set[int] | None = None) -> None:
        """Make a task ready. It sees ``marks``, which by default are those of the current task."""
        task.seen_marks |= self.seen_marks() if marks is None else marks
        self._alarms.pop(task, None)
        if task not in self._ready and task is not self.current_task:
            self._ready.append(task)

    def is_ready(self, task: ModelTask) -> bool:
        return task in self._ready

    def block(self, until: float = inf) -> None:
        """Let the other tasks run, until that time or until the current task is woken."""
        task = self.current_task
        self._alarms[task] = until
        self._pass_turn()
        task.turn.acquire()
        if self._crash is not None:
            raise self._crash

    def _pass_turn(self) -> None:
        self._mark_use_of_trace()
        # Alarms and events belong to no task, so they get a stand-in that has seen nothing.
        self.current_task = ModelTask()
        while not self._ready:
            self._advance_clock()
        self.current_task = self._ready.popleft()
        self.current_task.turn.release()

    def _advance_clock(self) -> None:
        """Begin a new instant, with the one alarm or event that is due next."""
        event = self._next_event
        due_times = list(self._alarms.values())
        due_times.append(inf if event is None else event.at)
        self.now = min(due_times)
        assert self.now < inf, "nothing is left that could wake the model"
        self.doubt_if(due_times.count(self.now) > 1, "two things are due at once")

        self._trace_length_before_now = len(self._trace)
        self._progress_marks.clear()
        self._last_uses.clear()
        if event is not None and event.at == self.now:
            event.happen()
            self._next_event = next(self._events, None)
        else:
            self.wake(min(self._alarms, key=lambda task: self._alarms[task]))
