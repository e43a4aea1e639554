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
from math import inf

import trio

from .._threads import Wakeup
from ..machine._env import Clock
from ..machine._exits import Abort, Park, Raise
from ..machine._machine import Machine
from ._control import Control
from ._saver import Saver

# When a wait could end, the order of what ends it, and when it could first be acted on.
Moment = tuple[float, int, float]


class Seat:
    """That of the top interpreter of a durable run, and the base of a child's."""

    placed = True

    def __init__(self, machine: Machine, control: Control, saver: Saver | None) -> None:
        self.machine = machine
        self.control = control
        self.saver = saver
        self.dismissed = False
        self.dismiss_children: Callable[[bool], None] | None = None
        self._forks = 0
        self._seen: object = None  # Where the machine stood when it was last looked at.
        self._steps_seen = 0

    # Saving

    async def between_steps(self, stepped: bool) -> bool:
        """Says whether other tasks have had a turn, in which the machine may have been moved."""
        saver, first = self.saver, self._seen is None
        if saver is None:
            return False
        here = self._here()
        moved, self._seen = here != self._seen, here
        saves = (stepped or moved) and self._note_after(stepped, first)
        self._steps_seen = self.machine.steps_done()
        if saves:
            await saver.save_progress(stepped)
        self._after_saving(saver)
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

    def _after_saving(self, saver: Saver) -> None:
        saver.raise_if_broken()

    def note(self) -> bool:
        return self.saver is not None and self.saver.note_position(None, 0)

    def due_in(self, seconds: float) -> None:
        """The machine is about to be parked. A TIMEOUT around it may be due sooner."""
        if self.saver is not None:
            guard = self.machine.frame.env.guard
            limits = (timer for timer in guard.timers + guard.outer_timers if timer.started)
            self.saver.note_due_in(min([seconds, *(timer.remaining() for timer in limits)]))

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
        parks_after = inf if self.saver is None else self.saver.parks_after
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
