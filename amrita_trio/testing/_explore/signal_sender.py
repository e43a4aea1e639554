"""Sending a scenario's signals, each at its time or when the run has come to wait for it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import trio
import trio.testing

from ..._nursery import FlatNursery
from ...exceptions import SignalRefused
from ...observers import Fact, WaitStarted
from .scenario import Signal
from .subject import RunUnderTest


class SignalSender:
    """Sends each of the user's signals at most once during a trial.

    One task sends all signals that have a time. Those without are *answers*. Each name has a task
    for its answers, so that an answer for which the run never waits holds up no other name.
    """

    def __init__(self, signals: Sequence[Signal]) -> None:
        self._signals = signals
        self._next_wait_started = trio.Event()

    def observe(self, fact: Fact) -> None:
        if isinstance(fact, WaitStarted):
            self._next_wait_started.set()
            self._next_wait_started = trio.Event()

    def start(self, nursery: FlatNursery, run: RunUnderTest) -> None:
        nursery.start_soon(self._send_timed_signals, run, name="amrita_trio signals")
        for name in dict.fromkeys(signal.name for signal in self._signals):
            nursery.start_soon(self._send_answers, run, name, name="amrita_trio answers")

    async def _send_timed_signals(self, run: RunUnderTest) -> None:
        start = trio.current_time()
        timed = [(signal.at, signal) for signal in self._signals if signal.at is not None]
        timed.sort(key=lambda pair: pair[0])
        for seconds, signal in timed:
            await trio.sleep_until(start + seconds)
            await send_unless_refused(run, signal)

    async def _send_answers(self, run: RunUnderTest, name: str) -> None:
        for signal in self._signals:
            if signal.name == name and signal.at is None:
                await self._until_run_waits_for(run, name)
                await send_unless_refused(run, signal)

    async def _until_run_waits_for(self, run: RunUnderTest, name: str) -> None:
        while True:
            # Let the run take the previous answer, and let a durable one save its open waits.
            await trio.testing.wait_all_tasks_blocked()
            # Take the event first, so as not to miss a wait that starts while the list is read.
            wait_started = self._next_wait_started
            if any(wait.name == name for wait in await run.waits()):
                return
            await wait_started.wait()


async def send_unless_refused(run: RunUnderTest, signal: Signal) -> None:
    """A refusal is no failure of the scenario, because a fault may have ended the run."""
    with suppress(SignalRefused):
        await run.send(signal)
