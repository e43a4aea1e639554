"""Which task runs when, in a simulation.

Trio works in *rounds*. In each it gives one *turn* to every task that was ready when the round
began. The scheduler keeps to that, because programs may rely on it. Within that rule a real run has
these choices:

- **Yielding.** At a boundary between two steps, an interpreter or a flow may yield to Trio or go
  on. See ``_time_slice.py``.
- **Order.** The tasks of a round may run in any order. Each task, from the oldest on, may go ahead
  of some of those before it, which can give every permutation.
- **Lateness.** A thread or a save takes real time, and so does the I/O for which a test's sleep
  stands. The task that waits for one of those may miss any number of rounds. A late task is held
  back until nothing else is ready, unless the schedule brings it back earlier. The virtual clock
  stands still meanwhile.

A *rival* is a ready task whose turn can matter to the user's program. A moment is a choice only if
there is a rival, or a thread whose task is about to become one. So a program that does one thing at
a time has no choices, and exactly one schedule.

A trial without a schedule follows its seed instead. It yields at every boundary, each round is
shuffled, and nothing is late. The calls that release 1.1.0 printed for replay rely on that.
"""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Hashable
from typing import Any

import trio
from trio.lowlevel import Task

from ...node.core import Node
from ...runtime._driver import drivers_here
from ...runtime._saver import NO_SAVER
from .interleaving import Interleaving
from .schedules import Schedule
from .threads import ThreadSerializer

SENDER_PREFIX = "amrita_trio the sender of"
# The tasks whose names begin so only keep the books, of the engine or of the trial. They run beside
# any program at all, so as rivals they would give each program many schedules. If one is renamed,
# the tests of programs that do one thing at a time will fail.
_BOOKKEEPERS = (
    SENDER_PREFIX,
    "amrita_trio watchdog",
    "amrita_trio clean-up watcher",
    "amrita_trio signals",
    "amrita_trio progress",
)
# The rivals may be polling for the late task, and would then never come to rest.
_MOST_ROUNDS_LATE = 200


class Scheduler(trio.abc.Instrument):
    """Owns the order of one trial's tasks.

    It makes choices only while ``is_active``. ``longest_loop`` is how often a task may come to the
    same boundary without yielding.
    """

    def __init__(
        self,
        interleaving: Interleaving,
        threads: ThreadSerializer,
        seed: int,
        schedule: Schedule | None,
        longest_loop: int,
    ) -> None:
        self.is_active = False
        self.has_met_a_choice = False

        self._interleaving = interleaving
        self._threads = threads
        self._schedule = schedule
        self._shuffler = random.Random(seed)
        self._longest_loop = longest_loop
        self._running: Task | None = None
        self._visits_in_this_turn: Counter[Hashable] = Counter()  # By boundary.
        self._polling_boundaries: set[Hashable] = set()
        self._rivals: set[Task] = set()  # This includes the late tasks.
        self._may_be_late: set[Task] = set()
        self._rounds_late: dict[Task, int] = {}  # The late tasks, and how many rounds each missed.

    def choose(self, name: str, option_count: int = 2) -> int:
        """The option that the schedule takes at a choice. Without a schedule, that is 0."""
        self.has_met_a_choice = True
        if self._schedule is None:
            return 0
        return self._schedule.choose(name, option_count)

    def _choose_for(self, task: Task, deed: str, option_count: int = 2) -> int:
        actor = self._interleaving.actor_of(task)
        return self.choose(f"{actor.name} {deed} {actor.position}", option_count)

    def _running_task_has_a_choice(self) -> bool:
        if not (self.is_active and self._interleaving.knows(trio.lowlevel.current_task())):
            return False
        return bool(self._rivals or self._threads.tasks_in_threads)

    # Keeping track of the tasks

    def task_scheduled(self, task: Task) -> None:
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
        self._visits_in_this_turn.clear()
        self._rivals.discard(task)
        self._may_be_late.discard(task)

    def after_task_step(self, task: Task) -> None:
        self._running = None

    def before_io_wait(self, timeout: float) -> None:
        # To Trio, a late task is not ready. It must not take the run for idle and move the clock.
        if self._rounds_late:
            trio.lowlevel.current_trio_token().run_sync_soon(lambda: None)

    # The choices within a turn

    def should_yield(self, next_node: Node[Any] | None) -> bool:
        """Whether the running task yields at the boundary that it has come to."""
        if not self._running_task_has_a_choice():
            return True  # This makes no difference, and lets the simulation's caller have its turn.
        self.has_met_a_choice = True
        if self._schedule is None:
            return True
        task = trio.lowlevel.current_task()
        self._interleaving.note_boundary(task, next_node)
        boundary = None
        has_saved = False
        if next_node is not None:
            driver = next(drivers_here())
            boundary = (driver.machine.graph, driver.machine.ip)
            has_saved = driver.supervisor.saver is not NO_SAVER
        self._count_visit(boundary)
        if boundary not in self._polling_boundaries and not self._choose_for(task, "yields"):
            return False
        if has_saved:
            self._may_be_late.add(task)
        return True

    def _count_visit(self, boundary: Hashable) -> None:
        """A long loop may be waiting for another task, and a real run would yield sooner or later.

        Such a loop yields at each visit from then on, or else it could use up the trial's budget.
        """
        self._visits_in_this_turn[boundary] += 1
        if self._visits_in_this_turn[boundary] > self._longest_loop:
            self._polling_boundaries.add(boundary)

    async def before_thread(self) -> None:
        """Perhaps hold the running task back, before the worker thread that it is about to start.

        Trio's own ``run_sync`` passes a checkpoint there, but this package's threads do without.
        """
        task = trio.lowlevel.current_task()
        if self._running_task_has_a_choice() and self._choose_for(task, "has a slow thread"):
            self._rounds_late[task] = 1
            await trio.lowlevel.cancel_shielded_checkpoint()

    # The choices between two rounds

    def arrange(self, tasks: list[Task]) -> list[Task]:
        """Returns the tasks to run in this round, in order. ``tasks`` have become ready for it.

        They come oldest first. The order in which they became ready would not replay, because Trio
        wakes the tasks of one cancellation in the order of a set.
        """
        if self._schedule is None:
            if self.is_active and len(self._rivals) > 1:
                self.has_met_a_choice = True
            self._shuffler.shuffle(tasks)
            return tasks[::-1]  # Trio itself takes a shuffled list from its end.
        tasks = [task for task in tasks if task not in self._rounds_late]
        if not self.is_active:
            tasks += self._rounds_late
            self._rounds_late.clear()
            return tasks
        others = [task for task in tasks if task not in self._rivals]
        on_time = self._hold_back_some([task for task in tasks if task in self._rivals])
        return others + self._in_some_order(self._bring_back_some(on_time) + on_time)

    def _hold_back_some(self, tasks: list[Task]) -> list[Task]:
        """Returns those of the tasks that are on time."""
        on_time = dict.fromkeys(tasks)  # An ordered set.
        for task in tasks:
            if len(on_time) == 1 and not self._threads.tasks_in_threads:
                break  # Nothing could happen while this one was late.
            may_be_late = task in self._may_be_late or task in self._threads.tasks_before_threads
            if may_be_late and self._choose_for(task, "is late"):
                del on_time[task]
                self._rounds_late[task] = 0
        return list(on_time)

    def _bring_back_some(self, on_time: list[Task]) -> list[Task]:
        """Returns the late tasks that run in this round after all."""
        back: list[Task] = []
        for task, rounds in list(self._rounds_late.items()):
            if rounds >= _MOST_ROUNDS_LATE:
                is_back = True
            elif not (on_time or back):
                is_back = not self._threads.tasks_in_threads
            elif rounds:
                is_back = bool(self._choose_for(task, f"is back in round {rounds}"))
            else:
                is_back = False  # It has only just become late.
            if is_back:
                del self._rounds_late[task]
                back.append(task)
            else:
                self._rounds_late[task] += 1
        return back

    def _in_some_order(self, tasks: list[Task]) -> list[Task]:
        ordered = tasks[:1]
        for task in tasks[1:]:
            places = self._choose_for(task, "goes ahead", len(ordered) + 1)
            ordered.insert(len(ordered) - places, task)
        return ordered
