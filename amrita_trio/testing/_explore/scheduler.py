"""Which task runs when, in a simulation.

Trio works in *rounds*. In each it gives one *turn* to every task that was ready when the round
began. The scheduler keeps to that, because programs may rely on it, and so it tries nothing that a
real run cannot do. Within that rule a real run has these choices:

- **Yielding.** At a boundary between two steps, an interpreter or a flow may yield to Trio or go
  on. See ``_time_slice.py``.
- **Order.** The tasks of a round may run in any order. Each task in turn may go ahead of some of
  those before it, which can give every permutation.
- **Lateness.** A thread, a save or a sleep takes real time, so the task that waits for it may miss
  any number of rounds. A late task is held back until nothing else is ready, unless the schedule
  brings it back earlier. The virtual clock stands still meanwhile.

A moment counts as a choice only if there is another task that it could matter to. So a program that
does one thing at a time has no choices, and exactly one schedule.

A trial without a schedule follows its seed instead. It yields at every boundary, each round is
shuffled, and nothing is late. The calls that release 1.1.0 printed for replay rely on that.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import Any

import trio
from trio.lowlevel import Task

from ...node.core import Node, is_threaded
from ...runtime._driver import drivers_here
from ...runtime._saver import NO_SAVER
from .interleaving import Interleaving
from .schedules import Schedule

SENDER_PREFIX = "amrita_trio the sender of"
# The tasks whose names begin so only keep the books, of the engine or of the trial. They run beside
# any program at all, and their order would otherwise give each program many schedules.
_BOOKKEEPERS = (
    SENDER_PREFIX,
    "amrita_trio watchdog",
    "amrita_trio clean-up watcher",
    "amrita_trio grace",
    "amrita_trio signals",
)
# The tasks that are ready may be polling for the late one, and would then never come to rest.
_MOST_ROUNDS_LATE = 50


class Scheduler(trio.abc.Instrument):
    """Owns the order of one trial's tasks.

    It makes choices only while ``is_active``. ``longest_slice`` is the number of boundaries in a
    row at which a task may go on without yielding.
    """

    def __init__(
        self, interleaving: Interleaving, seed: int, schedule: Schedule | None, longest_slice: int
    ) -> None:
        self.is_active = False
        self.has_met_a_choice = False
        # The simulation sets this. It tells whether some task is waiting for its worker thread.
        self.is_a_thread_busy: Callable[[], bool] = lambda: False

        self._interleaving = interleaving
        self._schedule = schedule
        self._shuffler = random.Random(seed)
        self._longest_slice = longest_slice
        self._running: Task | None = None
        self._boundaries_in_this_turn = 0
        self._nodes_that_poll: set[str | None] = set()
        self._ready: dict[Task, None] = {}  # An ordered set. It includes the late tasks.
        self._rivals: set[Task] = set()  # The ready tasks whose order can matter.
        self._may_be_late: set[Task] = set()
        self._rounds_late: dict[Task, int] = {}  # The tasks that are held back, oldest first.

    def choose(self, name: str, option_count: int = 2) -> int:
        """The option that the schedule takes at a choice. Without a schedule, that is 0."""
        self.has_met_a_choice = True
        if self._schedule is None:
            return 0
        return self._schedule.choose(name, option_count)

    # Keeping track of the tasks

    def task_scheduled(self, task: Task) -> None:
        self._ready[task] = None
        if not self._interleaving.knows(task):
            return  # It is one of Trio's own.
        # The clock wakes a task between two turns, and a thread does so through a task of Trio's.
        is_woken_from_outside = self._running is None or not self._interleaving.knows(self._running)
        if is_woken_from_outside:
            self._may_be_late.add(task)
        # A bookkeeper that the clock has woken is about to act, as by sending a signal.
        if is_woken_from_outside or not task.name.startswith(_BOOKKEEPERS):
            self._rivals.add(task)

    def before_task_step(self, task: Task) -> None:
        self._running = task
        self._boundaries_in_this_turn = 0
        self._ready.pop(task, None)
        self._rivals.discard(task)
        self._may_be_late.discard(task)

    def after_task_step(self, task: Task) -> None:
        self._running = None

    def before_io_wait(self, timeout: float) -> None:
        # To Trio, a late task is not ready. It must not take the run for idle and move the clock.
        if self._rounds_late:
            trio.lowlevel.current_trio_token().run_sync_soon(lambda: None)

    # Yielding

    def should_yield(self, next_node: Node[Any] | None) -> bool:
        """Whether the running task yields at the boundary that it has come to."""
        if not (self.is_active and (self._rivals or self.is_a_thread_busy())):
            return True  # This makes no difference, and lets the simulation's caller have its turn.
        self.has_met_a_choice = True
        if self._schedule is None:
            return True
        task = trio.lowlevel.current_task()
        self._interleaving.note_boundary(task, next_node)
        if not self._polls(next_node) and not self.choose(self._name_choice(task, "yields")):
            return False
        if _takes_real_time(next_node):
            self._may_be_late.add(task)
        return True

    def _polls(self, next_node: Node[Any] | None) -> bool:
        """Whether this boundary is in a loop that may be waiting for another task to do something.

        A real run yields there sooner or later. Once a loop has used up one slice it yields at each
        turn, or else it could use up the trial's budget.
        """
        name = None if next_node is None else next_node.name
        self._boundaries_in_this_turn += 1
        if self._boundaries_in_this_turn > self._longest_slice:
            self._nodes_that_poll.add(name)
        return name in self._nodes_that_poll

    # Order and lateness

    def arrange(self, tasks: list[Task]) -> list[Task]:
        """Returns the tasks to run in this round, in order. Trio has ``tasks`` ready for it."""
        if self._schedule is None:
            if self.is_active and len(self._rivals) > 1:
                self.has_met_a_choice = True
            self._shuffler.shuffle(tasks)
            return tasks[::-1]  # Trio itself takes a shuffled list from its end.
        if not self.is_active:
            self._rounds_late.clear()
            return list(self._ready)
        others = [task for task in self._ready if task not in self._rivals]
        rivals = [task for task in self._ready if task in self._rivals]
        on_time = self._hold_back_some([task for task in rivals if task not in self._rounds_late])
        return others + self._in_some_order(self._bring_back_some(on_time) + on_time)

    def _hold_back_some(self, tasks: list[Task]) -> list[Task]:
        """Returns those of the tasks that are on time."""
        on_time = dict.fromkeys(tasks)  # An ordered set.
        for task in tasks:
            has_rivals = len(on_time) > 1 or self.is_a_thread_busy()
            may_be_late = has_rivals and task in self._may_be_late
            if may_be_late and self.choose(self._name_choice(task, "is late")):
                del on_time[task]
                self._rounds_late[task] = 0
        return list(on_time)

    def _bring_back_some(self, on_time: list[Task]) -> list[Task]:
        """Returns the late tasks that run in this round after all."""
        back: list[Task] = []
        for task, rounds in list(self._rounds_late.items()):
            has_rivals = bool(on_time or back)
            if rounds >= _MOST_ROUNDS_LATE or not (has_rivals or self.is_a_thread_busy()):
                is_back = True
            elif rounds and has_rivals:
                is_back = bool(self.choose(self._name_choice(task, f"is back in round {rounds}")))
            else:
                is_back = False
            if is_back:
                del self._rounds_late[task]
                back.append(task)
            else:
                self._rounds_late[task] += 1
        return back

    def _in_some_order(self, tasks: list[Task]) -> list[Task]:
        ordered = tasks[:1]
        for task in tasks[1:]:
            places = self.choose(self._name_choice(task, "goes ahead"), len(ordered) + 1)
            ordered.insert(len(ordered) - places, task)
        return ordered

    def _name_choice(self, task: Task, deed: str) -> str:
        actor = self._interleaving.actor_of(task)
        return f"{actor.name} {deed} {actor.position}"


def _takes_real_time(next_node: Node[Any] | None) -> bool:
    """Whether a thread has to start at this boundary, or a durable run saves there."""
    if next_node is None:
        return False
    return is_threaded(next_node) or next(drivers_here()).supervisor.saver is not NO_SAVER
