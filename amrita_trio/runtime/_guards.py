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
    """The timer's deadline on Trio's clock. This starts the timer if it has not started."""
    return timer.deadline_on(trio.lowlevel.current_clock().current_time)


def keep_time(machine: Machine) -> None:
    """Set the timers right as the driver leaves, since they go on counting between runs.

    A back-off counts from its error, and a TIMEOUT from when its body was really entered.
    """
    guard = machine.frame.env.guard
    if type(machine.halt) is Suspend:
        guard.start_timers(trio.lowlevel.current_clock().current_time)
        return
    if guard.backoff is not None:
        deadline_of(guard.backoff)
    for timer in guard.timers:
        if timer.made_at == machine.steps:  # The machine has only looked ahead into it.
            timer.clock = None


def during_backoff(guard: Guard) -> Guard:
    """The guard without the TIMEOUTs inside the RETRY, which start after the back-off."""
    return attrs.evolve(guard, timers=tuple(timer for timer in guard.timers if timer.started))


async def timed(timers: tuple[Timer, ...], work: Work) -> Any:
    """Do ``work`` under the earliest of the deadlines, and raise ``Expired`` if that passes."""
    first = timers[0] if len(timers) == 1 else min(timers, key=deadline_of)
    with trio.CancelScope(deadline=deadline_of(first)):
        return await work()
    raise Expired(first)


class FinallyShield(Shield):
    """Shields the steps of a FINALLY from a cancellation, and from TIMEOUTs further out.

    From the moment that one of those comes, the FINALLY has ``cleanup_timeout`` seconds. The timer
    for that, ``allowance``, belongs to the FINALLY's frame, so it outlasts any one shield.
    """

    __slots__ = ("_allowance", "_engine", "_machine")

    def __init__(
        self, allowance: Timer, outer_timers: tuple[Timer, ...], engine: Engine, machine: Machine
    ) -> None:
        deadline = min(map(deadline_of, outer_timers)) if outer_timers else inf
        super().__init__(deadline)
        self._allowance = allowance
        self._engine = engine
        self._machine = machine

    def on_cancel(self) -> None:
        allowance = self._allowance
        is_news = not allowance.started
        allowance.seconds = self._engine.injector.cleanup_timeout
        self.scope.deadline = deadline_of(allowance)
        # Whatever waits inside the FINALLY has to learn that it is hurried now. It is told only
        # once, or a back-off there would be woken each time that it tried to sleep.
        if is_news:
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
    """Cancel a step of a FINALLY, in spite of its shield, once the run can no longer be saved.

    The run's next owner will repeat that step, so to finish it here would do it twice.
    """
    with saver.until_broken():
        return await work()
    saver.raise_if_broken()


def guarded(
    guard: Guard, work: Work, engine: Engine, machine: Machine, nursery: FlatNursery | None
) -> Awaitable[Any]:
    """Do ``work`` inside the cancel scopes that ``guard`` calls for."""
    if guard.timers:
        work = partial(timed, guard.timers, work)
    if guard.cleanup is None:
        return work()
    saver = engine.supervisor.saver
    if saver is not NO_SAVER and machine is engine.machine:
        work = partial(_while_it_can_be_saved, saver, work)
    shield = FinallyShield(guard.cleanup, guard.outer_timers, engine, machine)
    if nursery is None:
        return shield.run(work)
    return shield.run_within(nursery, work)
