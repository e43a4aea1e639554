"""Sending a scenario's signals, each at its time or when the run has come to wait for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import trio
import trio.testing

from ..._nursery import FlatNursery
from ...exceptions import SignalRefused
from ...observers import Fact, WaitStarted
from .interleaving import Interleaving
from .scenario import Signal
from .scheduler import SENDER_PREFIX, Scheduler
from .subject import RunUnderTest

# How much earlier a signal is sent when it is to beat a deadline that is due at the same time.
_HEAD_START_SECONDS = 0.0001


class SignalSender:
    """Sends each of the user's signals at most once during a trial.

    One task sends all signals that have a time. Those without are *answers*. Each name has a task
    for its answers, so that an answer for which the run never waits holds up no other name.
    """

    def __init__(
        self, signals: Sequence[Signal], scheduler: Scheduler, interleaving: Interleaving
    ) -> None:
        self._signals = signals
        self._scheduler = scheduler
        self._interleaving = interleaving
        self._next_wait_started = trio.Event()

    def observe(self, fact: Fact) -> None:
        if isinstance(fact, WaitStarted):
            self._next_wait_started.set()
            self._next_wait_started = trio.Event()

    def start(self, nursery: FlatNursery, run: RunUnderTest) -> None:
        nursery.start_soon(self._send_timed_signals, run, name=f"{SENDER_PREFIX} timed signals")
        for name in dict.fromkeys(signal.name for signal in self._signals):
            nursery.start_soon(self._send_answers, run, name, name=f"{SENDER_PREFIX} {name!r}")

    async def send(self, run: RunUnderTest, signal: Signal) -> None:
        """A refusal is no failure of the scenario, because a fault may have ended the run."""
        self._interleaving.note_outside_event(f"the signal {signal.name!r} is sent")
        with suppress(SignalRefused):
            await run.send(signal)

    async def _send_timed_signals(self, run: RunUnderTest) -> None:
        start = trio.current_time()
        timed = [(signal.at, signal) for signal in self._signals if signal.at is not None]
        timed.sort(key=lambda pair: pair[0])
        for seconds, signal in timed:
            if not await self._beats_a_deadline(signal, start + seconds):
                await trio.sleep_until(start + seconds)
            await self.send(run, signal)

    async def _beats_a_deadline(self, signal: Signal, due: float) -> bool:
        """Sleep until just before the signal is ``due``, and say whether to send it now.

        On the virtual clock a deadline wins every tie with a signal, whatever the order of tasks.
        In a real run either may be first, so the schedule has a choice.
        """
        if due <= trio.current_time():
            return False
        await trio.sleep_until(due - _HEAD_START_SECONDS)
        seconds_to_deadline = trio.lowlevel.current_statistics().seconds_to_next_deadline
        # A stored deadline has been through the wall clock, whose floats are coarser.
        if not math.isclose(seconds_to_deadline, _HEAD_START_SECONDS, abs_tol=1e-6):
            return False
        return bool(self._scheduler.choose(f"the signal {signal.name!r} beats the deadline"))

    async def _send_answers(self, run: RunUnderTest, name: str) -> None:
        for signal in self._signals:
            if signal.name == name and signal.at is None:
                await self._until_run_waits_for(run, name)
                await self.send(run, signal)

    async def _until_run_waits_for(self, run: RunUnderTest, name: str) -> None:
        while True:
            # Let the run take the previous answer, and let a durable one save its open waits.
            await trio.testing.wait_all_tasks_blocked()
            # Take the event first, so as not to miss a wait that starts while the list is read.
            wait_started = self._next_wait_started
            if any(wait.name == name for wait in await run.waits()):
                return
            await wait_started.wait()
