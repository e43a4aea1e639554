"""An interpreter's link to whoever keeps its position: a store, its parent's frame, or both.

Theory of operation
-------------------
A WAIT or a SLEEP is a real wait, in a task. But it also tells its interpreter's supervisor that it
is *idle*. A resumable instruction whose children are all idle tells its own supervisor the same, so
the news climbs the tree. When it reaches the top of a durable run, the run is asked to *park*.

That request goes back down to every supervisor below. Each machine halts where it stands, with no
FINALLY, and a later run takes the waits up again. Children are also asked to park when a sibling
has suspended or is held, and a whole run is when its worker stops or a save fails.

A supervisor only connects a driver to the parts that have the rules. ``_save_points.py`` says when
to save, ``_race_order.py`` who goes first, and ``_children/limiter.py`` who may run.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from typing import Final

from ..machine._machine import Machine
from ._control import Control
from ._race_order import Contender
from ._save_points import SavePoints
from ._saver import NO_SAVER, Saver

# A resumable instruction's answer to a request to park. It is given ``cancel``, and returns the
# supervisors of its children, which are asked in their turn.
ParkHandler = Callable[[bool], Iterable["ParkingSupervisor"]]


class Supervisor:
    """What a driver can ask of its supervisor.

    This base class does nothing. Its one instance, ``UNSUPERVISED``, serves every machine whose
    position nobody keeps: the top of a run in memory, a fork, a ``call_sub``, and the child of
    an instruction that is not resumable. Any of these can still have supervised children.
    """

    saver: Saver = NO_SAVER
    park_requested = False
    # The bodies of RACEs that this interpreter is, or is inside of.
    contenders: tuple[Contender, ...] = ()

    @property
    def has_permit(self) -> bool:
        """Whether the parent's ``limit`` lets this interpreter run."""
        return True

    async def acquire_permit(self, unless: Callable[[], bool]) -> None:
        """Wait for a permit, a request to park, or ``unless()``, whichever comes first."""

    def between_steps(self, stepped: bool) -> Awaitable[bool]:
        """See ``SavePoints.between_steps``. The driver never calls this on ``UNSUPERVISED``.

        An unsupervised driver goes from step to step without stopping, which is much faster.
        """
        raise NotImplementedError

    def note_position(self) -> bool:
        """Put the position into the next save. Returns False if there will be no such save."""
        return False

    def note_due_in(self, seconds: float) -> None:
        """The machine is about to park, and has to go on after so many seconds at the latest."""

    def set_idle(self, idle: bool, keep_permit: bool = False) -> None:
        """Say whether the interpreter has nothing to do but wait."""

    def stay_awake(self) -> Callable[[], None]:
        """Do not count as idle until the function that this returns is called.

        A fork needs this, because its position is not kept, and so parking would lose its work.
        """
        return lambda: None

    def request_park(self, cancel: bool = False) -> None:
        """Have this interpreter and its resumable children halt in place, after their steps.

        With ``cancel``, the children's steps are cancelled instead.
        """

    def set_park_handler(self, handler: ParkHandler | None) -> None:
        """A resumable instruction sets this for the length of its step."""


UNSUPERVISED: Final = Supervisor()


class ParkingSupervisor(Supervisor):
    """The supervisor of a machine whose position is kept. It serves one ``Run``.

    It owns the request to park, which is never taken back, and the count of running forks.
    """

    def __init__(self, machine: Machine, control: Control, save_points: SavePoints) -> None:
        self.saver = save_points.saver
        self._machine = machine
        self._control = control
        self._save_points = save_points
        self._park_handler: ParkHandler | None = None
        self._forks = 0

    def between_steps(self, stepped: bool) -> Awaitable[bool]:
        return self._save_points.between_steps(stepped)

    def note_position(self) -> bool:
        return self._save_points.note_position()

    def note_due_in(self, seconds: float) -> None:
        guard = self._machine.frame.env.guard
        for timer in guard.timers + guard.outer_timers:  # A TIMEOUT may be due sooner.
            if timer.started:
                seconds = min(seconds, timer.remaining())
        self.saver.note_due_in(seconds)

    def set_idle(self, idle: bool, keep_permit: bool = False) -> None:
        self._report_idle(idle and not self._forks, keep_permit)

    def _report_idle(self, idle: bool, keep_permit: bool) -> None:
        raise NotImplementedError

    def stay_awake(self) -> Callable[[], None]:
        def fork_ended() -> None:
            self._forks -= 1
            self._control.changed()

        self._forks += 1
        self._control.changed()
        return fork_ended

    def request_park(self, cancel: bool = False) -> None:
        # This is a loop, because children may nest deeper than Python lets a function recurse.
        todo = [self]
        while todo:
            supervisor = todo.pop()
            supervisor.park_requested = True
            supervisor._control.changed()
            if supervisor._park_handler is not None:
                todo += supervisor._park_handler(cancel)

    def set_park_handler(self, handler: ParkHandler | None) -> None:
        self._park_handler = handler


class DurableSupervisor(ParkingSupervisor):
    """The supervisor of a durable run's top interpreter. It parks the run as soon as it is idle."""

    def __init__(self, machine: Machine, control: Control, saver: Saver) -> None:
        super().__init__(machine, control, SavePoints(machine, saver))

    def _report_idle(self, idle: bool, keep_permit: bool) -> None:
        if idle:
            self.request_park()
