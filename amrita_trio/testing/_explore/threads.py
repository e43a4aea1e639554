"""Making worker threads take turns, with each other and with Trio."""

from __future__ import annotations

import time
from types import FrameType

import trio
import trio.testing
from trio.lowlevel import Task

from .._frames import awaiting_frames
from . import internals

# For how many real seconds a worker thread may hold Trio up.
_THREAD_TIMEOUT = 1.0


class ThreadSerializer(trio.abc.Instrument):
    """Holds Trio up while a task's worker thread works, until the thread ends or calls back.

    So only one thread runs at a time, and Trio hears from it at the same point of every run. A
    thread that takes over ``_THREAD_TIMEOUT`` may be waiting for another task, so Trio goes on
    beside it.
    """

    def __init__(self) -> None:
        self.has_timed_out = False
        self.tasks_in_threads: set[Task] = set()  # Those that have yet to hear from their thread.
        self.tasks_before_threads: set[Task] = set()  # Those whose next turn will start one.
        # Where the task of the last turn waits. To find that is slow, so the story uses it too.
        self.last_frames: list[FrameType] = []
        self._calls_before_step = 0

    def task_scheduled(self, task: Task) -> None:
        self.tasks_in_threads.discard(task)

    def before_task_step(self, task: Task) -> None:
        self._calls_before_step = _pending_calls_from_threads()
        self.tasks_before_threads.discard(task)

    def after_task_step(self, task: Task) -> None:
        self.last_frames = awaiting_frames(task)
        phase = internals.thread_phase(self.last_frames)
        if phase == "starting":
            self.tasks_before_threads.add(task)
        elif phase == "working":
            self.tasks_in_threads.add(task)
            self._wait_for_thread()
        # To the virtual clock, a task that waits for a thread looks idle. The clock must not jump
        # to the next deadline before the thread has had its chance.
        clock = trio.lowlevel.current_clock()
        assert isinstance(clock, trio.testing.MockClock)
        threshold = _THREAD_TIMEOUT if self.tasks_in_threads else 0
        if threshold != clock.autojump_threshold:
            clock.autojump_threshold = threshold

    def _wait_for_thread(self) -> None:
        """Block until a thread has queued a call for Trio. Its result arrives as such a call."""
        deadline = time.monotonic() + _THREAD_TIMEOUT
        while _pending_calls_from_threads() <= self._calls_before_step:
            if time.monotonic() >= deadline:
                self.has_timed_out = True
                break
            time.sleep(1e-5)
        # A thread first queues its call and then wakes Trio, and it may not have got that far. The
        # call must be seen in Trio's very next batch, so wake Trio with an empty call of our own.
        trio.lowlevel.current_trio_token().run_sync_soon(lambda: None)


def _pending_calls_from_threads() -> int:
    return trio.lowlevel.current_statistics().run_sync_soon_queue_size
