"""Who goes first in a RACE, when the waits of several bodies are over at once.

A run that is taken up late may find that several bodies' waits are over. Those bodies go on in the
order in which their waits ended, each with the head start that it would have had. So the outcome is
the same as in a run that was there to see it. Waits that ended at the very same time also go on in
a fixed order, but neither body has a head start then, so either may win.

That cannot deadlock as long as the earliest wait is free to go. For this reason a child needs no
permit to take up a wait, and the wait of a suspended or failed child does not count.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from math import inf
from typing import NamedTuple

import trio

from .._nursery import let_others_start
from .._threads import Wakeup
from ..machine._env import Clock
from ..machine._exits import Finish, Raise, Suspend
from ..machine._inbox import WaitState
from ..machine._machine import Machine
from ._control import Control

# Added to the order of a wait that a deadline ends, so that a signal at the same time goes first.
_AFTER_ALL_SIGNALS = 2**62


class WaitEnd(NamedTuple):
    """When a wait was over. These sort in the order in which the waits go on."""

    time: float  # When the signal arrived, or the deadline passed.
    order: int  # This breaks ties.
    acted_on: float  # When a run could first have acted on it, which is not before the wait began.


def end_of(wait: WaitState, clock: Clock) -> WaitEnd:
    """``wait`` must have a signal, or its time must be up."""
    assert wait.opened is not None
    if wait.signal is not None:
        time = wait.signal.arrived.deadline_on(clock)
        order = wait.signal.number
    else:
        assert wait.timer is not None
        time = wait.timer.deadline_on(clock)
        order = wait.order + _AFTER_ALL_SIGNALS
    return WaitEnd(time, order, max(time, wait.opened.deadline_on(clock)))


class Race:
    """Owns the bodies of one RACE that have a task, and the tasks that wait for their turn."""

    __slots__ = ("contenders", "waiting")

    def __init__(self) -> None:
        self.contenders: set[Contender] = set()
        self.waiting: set[Wakeup] = set()


class Contender:
    """One body of a RACE. It is in ``race.contenders`` for as long as it has a task."""

    __slots__ = ("race", "lag", "_machine")

    def __init__(self, race: Race, machine: Machine) -> None:
        self.race = race
        # How late the body was in acting on its last wait. Until it goes idle again, its rivals
        # have to be just as late. If its wait ended at 10 s and it went on at 60 s, a rival whose
        # wait ended at 12 s goes on at 62 s.
        self.lag: float | None = None
        self._machine = machine
        race.contenders.add(self)

    def leave(self) -> None:
        self.race.contenders.remove(self)

    def delays_until(self, rival: WaitEnd, clock: Clock) -> float:
        """The time until which this body holds back a rival whose wait is over."""
        if type(self._machine.halt) is Finish:
            return inf  # It is about to win.
        for wait in self._machine.open_waits(unless=Raise | Suspend):
            if _is_over(wait) and not wait.delivered and end_of(wait, clock) < rival:
                return inf
        if self.lag is None:
            return -inf
        return rival.acted_on + self.lag


def _is_over(wait: WaitState) -> bool:
    if wait.signal is not None:
        return True
    return wait.timer is not None and wait.timer.remaining() <= 0


def tell_rivals(contenders: Sequence[Contender]) -> None:
    """Have every task that waits for its turn in one of these RACEs look again."""
    for contender in contenders:
        for wakeup in contender.race.waiting:
            wakeup.set()


async def take_turn(
    contenders: Sequence[Contender],
    end: WaitEnd,
    clock: Clock,
    control: Control,
    wakeup: Wakeup,
    unless: Callable[[], bool],
) -> None:
    """Wait until a wait that was over at ``end`` may go on, or until ``unless()`` is true.

    ``contenders`` are the bodies that the wait is in, one for each RACE around it.
    """
    await let_others_start()  # The rivals may have been given their tasks in this very turn.
    with ExitStack() as stack:
        stack.enter_context(control.listening(wakeup.set))
        for contender in contenders:
            contender.race.waiting.add(wakeup)
            stack.callback(contender.race.waiting.discard, wakeup)
        while not unless():
            delay = _turn_comes_at(contenders, end, clock) - clock()
            if delay <= 0:
                for contender in contenders:
                    contender.lag = clock() - end.acted_on
                break
            await wakeup.wait(trio.current_time() + delay)
    tell_rivals(contenders)


def _turn_comes_at(contenders: Sequence[Contender], end: WaitEnd, clock: Clock) -> float:
    time = -inf
    for contender in contenders:
        for rival in contender.race.contenders:
            if rival is not contender:
                time = max(time, rival.delays_until(end, clock))
    return time
