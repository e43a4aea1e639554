"""Turns the machine's TIMEOUT and FINALLY frames into real cancel scopes.

The scopes are made from deadlines that the frames keep, and last for as long as the driver runs
steps under one guard without stopping. So nothing is held open between runs, and a body under a
time limit can be stepped, abandoned and saved.
"""

from __future__ import annotations

from collections.abc import Awaitable
from functools import partial
from math import inf
from typing import Any

import attrs
import trio

from .._logger import logger
from .._nursery import FlatNursery
from .._shield import Shield, Work
from ..machine._env import Guard, Timer
from ..machine._exits import Suspend
from ..machine._machine import Machine
from ..node._graph import address_of
from ..observers import CleanupCutShort
from ._engine import Engine
from ._saver import NO_SAVER, Saver


class Expired(BaseException):
    """A step was cancelled by one of the machine's own timers."""

    def __init__(self, timer: Timer) -> None:
        self.timer = timer


def deadline_of(timer: Timer) -> float:
    return timer.deadline_on(trio.lowlevel.current_clock().current_time)


def keep_time(machine: Machine) -> None:
    """The driver is leaving. A back-off counts from its error, and a TIMEOUT from its entry."""
    guard = machine.frame.env.guard
    if type(machine.halt) is Suspend:
        return guard.start_timers(trio.lowlevel.current_clock().current_time)
    if guard.backoff is not None:
        deadline_of(guard.backoff)
    for timer in guard.timers:
        if timer.made_at == machine.steps:  # The machine has only looked ahead into it.
            timer.clock = None


def during_backoff(guard: Guard) -> Guard:
    """A TIMEOUT inside the RETRY must not start before the back-off is over."""
    return attrs.evolve(guard, timers=tuple(timer for timer in guard.timers if timer.started))


async def timed(timers: tuple[Timer, ...], work: Work) -> Any:
    first = timers[0] if len(timers) == 1 else min(timers, key=deadline_of)
    with trio.CancelScope(deadline=deadline_of(first)):
        return await work()
    raise Expired(first)


class FinallyShield(Shield):
    """A cancellation, or a TIMEOUT further out, leaves a FINALLY ``cleanup_timeout`` seconds."""

    __slots__ = ("_allowance", "_engine", "_machine")

    def __init__(
        self, allowance: Timer, outer_timers: tuple[Timer, ...], engine: Engine, machine: Machine
    ) -> None:
        super().__init__(min(map(deadline_of, outer_timers)) if outer_timers else inf)
        self._allowance = allowance
        self._engine = engine
        self._machine = machine

    def on_cancel(self) -> None:
        allowance = self._allowance
        is_news = not allowance.started
        allowance.seconds = self._engine.injector.cleanup_timeout
        self.scope.deadline = deadline_of(allowance)
        if is_news:  # Only once, or a back-off in the FINALLY would never get to sleep.
            self._engine.control.changed()

    def on_cut_short(self) -> None:
        seconds = self._allowance.seconds
        logger.warning("a FINALLY was cut short after cleanup_timeout=%s s", seconds)
        machine = self._machine
        if self._engine.active_observers:
            address = address_of(machine.graph, machine.ip)
            self._engine.report(CleanupCutShort, machine.slots[machine.ip], address, seconds)
        raise Expired(self._allowance)


async def _while_it_can_be_saved(saver: Saver, work: Work) -> Any:
    """A step of a FINALLY is shielded, but to finish one that cannot be saved would double it."""
    with saver.until_broken():
        return await work()
    saver.raise_if_broken()


def guarded(
    guard: Guard, work: Work, engine: Engine, machine: Machine, nursery: FlatNursery | None
) -> Awaitable[Any]:
    if guard.timers:
        work = partial(timed, guard.timers, work)
    if guard.cleanup is None:
        return work()
    saver = engine.supervisor.saver
    if saver is not NO_SAVER and machine is engine.machine:
        work = partial(_while_it_can_be_saved, saver, work)
    shield = FinallyShield(guard.cleanup, guard.outer_timers, engine, machine)
    return shield.run(work) if nursery is None else shield.run_within(nursery, work)
