"""A Trio run that goes the same way every time, and that its caller can advance a bit at a time.

Five things would make two runs differ. The clock is a virtual one, and ``time.time`` follows it.
Trio's shuffling of tasks is seeded, through the hook that it has for Hypothesis, and so is
``random``. Our own drivers yield at every step, and not by the real clock. Threads take turns.
All of these belong to the whole process, so there is one simulation at a time.

It is a guest run whose host loop is ``run_until``, so it stands still between two calls of that.
"""

from __future__ import annotations

import functools
import importlib
import itertools
import queue
import random
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from math import inf

import outcome
import trio
import trio.testing
from trio.lowlevel import Task

_PATIENCE_SECONDS = 1.0
_only_one = threading.Lock()


class Simulation:
    def __init__(
        self,
        main: Callable[[], Awaitable[None]],
        seed: int,
        instruments: Sequence[trio.abc.Instrument],
    ) -> None:
        if trio.lowlevel.in_trio_run():
            raise RuntimeError(
                "a scenario gets a Trio run of its own, and one is under way here; use a plain "
                "`def` test, and call teardown() on any state machine that you step by hand"
            )
        self.clock = trio.testing.MockClock(autojump_threshold=0)
        self._result: outcome.Outcome[None] | None = None
        self._ticks: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._scope = trio.CancelScope()
        with ExitStack() as stack:
            stack.enter_context(_only_one)
            self._tame(stack, seed)
            trio.lowlevel.start_guest_run(
                self._run,
                main,
                run_sync_soon_threadsafe=self._ticks.put,
                done_callback=self._end,
                host_uses_signal_set_wakeup_fd=True,
                clock=self.clock,
                instruments=[_ThreadSerializer(self.clock), *instruments],
            )
            self._undo = stack.pop_all()

    @property
    def is_over(self) -> bool:
        return self._result is not None

    def run_until(self, condition: Callable[[], object]) -> None:
        """Or until it is over."""
        try:
            while not (self.is_over or condition()):
                self._ticks.get()()
        except BaseException:  # Ctrl-C, or a test's time limit.
            self._scope.cancel()
            while not self.is_over:
                self._ticks.get()()
            raise

    def finish(self) -> None:
        """Raises what ``main`` has."""
        self.run_until(bool)
        assert self._result is not None
        self._result.unwrap()

    async def _run(self, main: Callable[[], Awaitable[None]]) -> None:
        with self._scope:
            await main()

    def _end(self, result: outcome.Outcome[None]) -> None:
        self._result = result
        self._undo.close()

    def _tame(self, stack: ExitStack, seed: int) -> None:
        epoch, clock = round(time.time()), self.clock
        replacements = [
            ("time", "time", lambda: epoch + clock.current_time()),
            ("trio._core._run", "_r", random.Random(seed)),
            ("trio._core._run", "_ALLOW_DETERMINISTIC_SCHEDULING", True),
            ("amrita_trio.runtime._engine", "TIME_SLICE", -inf),
            ("amrita_trio.flow._driver", "TIME_SLICE", -inf),
        ]
        if _has_durable_runs():
            replacements.append(("amrita_trio.durable._state.keeper", "_SCAN_SECONDS", inf))
        for name, attribute, value in replacements:
            module = importlib.import_module(name)
            stack.callback(setattr, module, attribute, getattr(module, attribute))
            setattr(module, attribute, value)
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)


@functools.cache
def _has_durable_runs() -> bool:
    """Not whether they have been imported: a scenario's first ``DurableRun`` does that too late."""
    try:
        importlib.import_module("amrita_trio.durable")
    except ImportError:  # pragma: no cover
        return False
    return True


class _ThreadSerializer(trio.abc.Instrument):
    """Holds Trio up while a task's thread works, until that ends or calls back.

    One that takes too long may be waiting for another task, so Trio goes on beside it.
    """

    def __init__(self, clock: trio.testing.MockClock) -> None:
        self._clock = clock
        self._waiting: set[Task] = set()
        self._calls = 0

    def before_task_step(self, task: Task) -> None:
        self._calls = _calls_from_threads()
        self._waiting.discard(task)

    def after_task_step(self, task: Task) -> None:
        if _waits_for_a_thread(task):
            self._waiting.add(task)
            give_up = time.monotonic() + _PATIENCE_SECONDS
            while _calls_from_threads() <= self._calls and time.monotonic() < give_up:
                time.sleep(1e-5)
            # The thread may not have woken Trio yet, and it has to be heard in the very next tick.
            trio.lowlevel.current_trio_token().run_sync_soon(bool)
        # To the clock, a task that waits for a thread is idle.
        threshold = _PATIENCE_SECONDS if self._waiting else 0
        if threshold != self._clock.autojump_threshold:
            self._clock.autojump_threshold = threshold


def _calls_from_threads() -> int:
    return trio.lowlevel.current_statistics().run_sync_soon_queue_size


def _waits_for_a_thread(task: Task) -> bool:
    codes = (frame.f_code for frame, _ in task.iter_await_frames())
    wait = trio.to_thread.run_sync.__code__, trio.lowlevel.wait_task_rescheduled.__code__
    return wait in itertools.pairwise(codes)
