"""A Trio run that goes the same way every time, and that its caller can advance a bit at a time.

Five things would make two runs differ, and a simulation takes control of each:

- Time. Trio's clock is a virtual one, and ``time.time`` follows it.
- The order in which Trio runs its tasks. The ``Scheduler`` decides that.
- Our own loops, which yield to Trio after some amount of real time. They ask the scheduler instead.
- The ``random`` module. That is seeded.
- Worker threads. A ``ThreadSerializer`` among the instruments makes them take turns.

Most of these belong to the whole process, so only one simulation exists at a time.

A simulation is a Trio guest run. Trio hands each piece of its work to the host loop as a callback,
and the host loop is ``Simulation.run_until``. So the run stands still between two calls of that
method, which lets a Hypothesis state machine choose its next rule in the middle of a run.
"""

from __future__ import annotations

import queue
import random
import threading
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack

import outcome
import trio
import trio.testing

from ..._threads import before_thread
from ..._time_slice import yield_decider
from ...flow._driver import time_slice as flow_time_slice
from . import internals
from .scheduler import Scheduler

_simulation_lock = threading.Lock()


class Simulation:
    """Owns one guest run of ``main``, and the replacements in the process that make it repeatable.

    The replacements and ``_simulation_lock`` are held from construction until ``main`` has ended.
    So whoever makes a simulation must run it to its end, which ``finish`` does.
    """

    def __init__(
        self,
        main: Callable[[], Awaitable[None]],
        seed: int,
        scheduler: Scheduler,
        instruments: Sequence[trio.abc.Instrument],
    ) -> None:
        if trio.lowlevel.in_trio_run():
            raise RuntimeError(
                "a scenario gets a Trio run of its own, and one is under way here; use a plain "
                "`def` test, and call teardown() on any state machine that you step by hand"
            )
        self.clock = trio.testing.MockClock(autojump_threshold=0)
        self._scheduler = scheduler
        self._result: outcome.Outcome[None] | None = None
        self._callbacks: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._cancel_scope = trio.CancelScope()
        with ExitStack() as undo:
            undo.enter_context(_simulation_lock)
            self._make_repeatable(undo, seed)
            trio.lowlevel.start_guest_run(
                self._run,
                main,
                run_sync_soon_threadsafe=self._callbacks.put,
                done_callback=self._on_end,
                host_uses_signal_set_wakeup_fd=True,
                clock=self.clock,
                # The scheduler comes last, so that a fault which is injected at the end of a turn
                # still counts as a part of that turn.
                instruments=[*instruments, scheduler],
            )
            self._undo = undo.pop_all()

    @property
    def is_over(self) -> bool:
        return self._result is not None

    def run_until(self, condition: Callable[[], bool]) -> None:
        """Let Trio work until ``condition()`` is true or ``main`` has ended."""
        try:
            self._run_callbacks(condition)
        except BaseException:
            # This is Ctrl-C or a test's time limit. An unfinished guest run would keep the
            # replacements in place, and make Trio unusable in this thread.
            self._cancel_scope.cancel()
            self._run_callbacks(_never)
            raise

    def finish(self) -> None:
        """Run ``main`` to its end, and raise whatever it has raised."""
        self.run_until(_never)
        assert self._result is not None
        self._result.unwrap()

    def _make_repeatable(self, undo: ExitStack, seed: int) -> None:
        internals.check_thread_detection()
        internals.replace_wall_clock(undo, self.clock)
        internals.control_task_order(undo, self._scheduler.arrange)
        internals.ignore_real_time(undo)
        undo.callback(random.setstate, random.getstate())
        random.seed(seed)

    def _run_callbacks(self, until: Callable[[], bool]) -> None:
        while not (self.is_over or until()):
            callback = self._callbacks.get()
            callback()

    async def _run(self, main: Callable[[], Awaitable[None]]) -> None:
        # With a time slice that is always over, a flow asks at every firing whether to yield.
        flow_time_slice.set(float("-inf"))
        yield_decider.set(self._scheduler.should_yield)
        before_thread.set(self._scheduler.before_thread)
        with self._cancel_scope:
            await main()

    def _on_end(self, result: outcome.Outcome[None]) -> None:
        self._result = result
        self._undo.close()


def _never() -> bool:
    return False
