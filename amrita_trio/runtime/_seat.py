"""What an interpreter has when someone keeps its position: a store, its parent's frame, or both.

Theory of operation
-------------------
A wait is a real wait, in a task. But it tells its seat that it is *at rest*, and a resumable
instruction whose children are all at rest tells its own seat the same. At the top, a durable run
that is at rest is *dismissed*. That reaches every seat below: each machine halts where it stands,
with no FINALLY, and a later run takes the waits up again. A parent also dismisses its children
when one has suspended and the others rest, and a store does when it can no longer save.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from math import inf
from typing import Protocol

import trio

from .._threads import Wakeup
from ..machine._children import Brood
from ..machine._env import Clock
from ..machine._exits import Abort, Park, Raise
from ..machine._machine import Machine
from ._control import Control

# When a wait could end, the order of what ends it, and when it could first be acted on.
Moment = tuple[float, int, float]


class Keeper(Protocol):
    """Stores a run. If it cannot, it dismisses the run, and ``check`` raises the cause."""

    parks_after: float  # The seconds from which a back-off counts as a rest.

    def note(self, brood: Brood | None, index: int) -> bool:
        """Put that child's position, or else the top one, in the next save. False if it cannot."""

    async def note_items(self, brood: Brood) -> None: ...

    async def keep(self, steps: int) -> None:
        """Save the state and all that has been noted. It yields to Trio, and is not cancelled."""

    def check(self) -> None: ...

    def until_broken(self) -> AbstractContextManager[None]:
        """A cancel scope that is cancelled once the run can no longer be saved."""

    def listen(self) -> None:
        """From now on, bring in signals as they arrive."""

    async def look(self) -> None:
        """Bring in every signal that has been sent so far."""

    def due_in(self, seconds: float) -> None:
        """Some branch of the dismissed run has to go on by then."""


class Seat:
    """That of the top interpreter of a durable run, and the base of a child's."""

    placed = True

    def __init__(self, machine: Machine, control: Control, keeper: Keeper | None) -> None:
        self.machine = machine
        self.control = control
        self.keeper = keeper
        self.dismissed = False
        self.dismiss_children: Callable[[bool], None] | None = None
        self._forks = 0
        self._seen: object = None  # Where the machine stood when it was last looked at.
        self._steps_seen = 0

    # Saving

    async def between_steps(self, stepped: bool) -> bool:
        """Says whether other tasks have had a turn, in which the machine may have been moved."""
        keeper, first = self.keeper, self._seen is None
        if keeper is None:
            return False
        here = self._here()
        moved, self._seen = here != self._seen, here
        saves = (stepped or moved) and self._note_after(stepped, first)
        self._steps_seen = self.machine.steps_done()
        if saves:
            await keeper.keep(stepped)
        self._after_saving(keeper)
        return saves

    def _here(self) -> object:
        machine = self.machine
        return machine.ip, machine.frame, None if type(machine.halt) is Park else machine.halt

    def _note_after(self, stepped: bool, first: bool) -> bool:
        """Says whether to save now. How a run ends is left to whoever ran it."""
        if not stepped and isinstance(self.machine.halt, Raise | Abort):
            return False
        return self.note() and (stepped or first or self._has_turned())

    def _has_turned(self) -> bool:
        """Whether a stop or a deadline has sent the run another way since it was last looked at.

        If a crash undid that, the steps on the old way would get the keys of those on the new one.
        """
        return self.machine.halt is None and self.machine.steps_done() != self._steps_seen

    def _after_saving(self, keeper: Keeper) -> None:
        keeper.check()

    def note(self) -> bool:
        return self.keeper is not None and self.keeper.note(None, 0)

    def due_in(self, seconds: float) -> None:
        """The machine is about to be parked. A TIMEOUT around it may be due sooner."""
        if self.keeper is not None:
            guard = self.machine.frame.env.guard
            limits = (timer for timer in guard.timers + guard.outer_timers if timer.started)
            self.keeper.due_in(min([seconds, *(timer.remaining() for timer in limits)]))

    # Resting

    def stay_awake(self) -> Callable[[], None]:
        """For the length of a fork, which is not kept. Gives what to call at its end."""

        def done() -> None:
            self._forks -= 1
            self.control.changed()

        self._forks += 1
        self.control.changed()
        return done

    def rest(self, resting: bool, keep_place: bool = False) -> None:
        self._set_resting(resting and not self._forks, keep_place)

    def _set_resting(self, resting: bool, keep_place: bool) -> None:
        if resting:
            self.dismiss()

    def dismiss(self, cancel: bool = False) -> None:
        """With ``cancel``, the children's steps in flight are not waited for."""
        self.dismissed = True
        self.control.changed()
        if self.dismiss_children is not None:
            self.dismiss_children(cancel)

    async def back_off(self, wakeup: Wakeup, deadline: float) -> bool:
        """Wait for the timer or the wake-up. Says whether to park instead."""
        parks_after = inf if self.keeper is None else self.keeper.parks_after
        try:
            self.rest(deadline - trio.current_time() >= parks_after, keep_place=True)
            if not self.dismissed:
                await wakeup.wait(deadline)
        finally:
            self.rest(False)
        if self.dismissed:
            self.due_in(deadline - trio.current_time())
        return self.dismissed

    # For a child only

    async def take_place(self, unless: Callable[[], bool]) -> None: ...

    async def take_turn(
        self, moment: Moment, clock: Clock, wakeup: Wakeup, unless: Callable[[], bool]
    ) -> None: ...
