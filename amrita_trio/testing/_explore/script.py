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
    def __init__(self, signals: Sequence[Signal]) -> None:
        self._signals = signals
        self._wait_started = trio.Event()

    def observe(self, fact: Fact) -> None:
        if isinstance(fact, WaitStarted):
            started, self._wait_started = self._wait_started, trio.Event()
            started.set()

    def start(self, nursery: FlatNursery, subject: RunUnderTest) -> None:
        timed = [(it.at, it) for it in self._signals if it.at is not None]
        nursery.start_soon(
            self._send_in_time,
            subject,
            sorted(timed, key=lambda it: it[0]),
            name="amrita_trio signals",
        )
        for name in dict.fromkeys(it.name for it in self._signals):
            answers = [it for it in self._signals if it.name == name and it.at is None]
            nursery.start_soon(self._answer, subject, answers, name="amrita_trio answers")

    async def _send_in_time(self, subject: RunUnderTest, timed: list[tuple[float, Signal]]) -> None:
        began = trio.current_time()
        for at, signal in timed:
            await trio.sleep_until(began + at)
            await send(subject, signal)

    async def _answer(self, subject: RunUnderTest, answers: list[Signal]) -> None:
        for signal in answers:
            while True:
                await trio.testing.wait_all_tasks_blocked()
                started = self._wait_started
                if any(wait.name == signal.name for wait in await subject.waits()):
                    break
                await started.wait()
            await send(subject, signal)


async def send(subject: RunUnderTest, signal: Signal) -> None:
    with suppress(SignalRefused):  # A fault may have ended the run.
        await subject.send(signal)
