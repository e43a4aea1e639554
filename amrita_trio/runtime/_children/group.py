"""What the children of one step share with their scheduler, and the supervisor of each child."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable

from ..._threads import Wakeup
from ...machine._child_phases import GroupEvent
from ...machine._children import ChildTable
from ...machine._inbox import WaitState
from .._engine import Engine
from .._race_order import Contender, Race, tell_rivals
from .._save_points import ChildSavePoints
from .._signals import clock_of
from .._supervisor import ParkingSupervisor, Supervisor
from .limiter import Limiter


class ChildGroup:
    """The children of one instruction, for the length of one step of their parent.

    It owns their permits, and the supervisors of those that have a task. Plain children have no
    supervisor, because they never halt. The phases are in ``table``. Whenever no method of this
    class or of the scheduler is running, each wait inside a child is listed as the table says.
    """

    def __init__(self, table: ChildTable, engine: Engine, parent: Supervisor) -> None:
        self.table = table
        self.parent = parent
        self.limiter = Limiter(table.policy.limit)
        self.supervisors: dict[int, ChildSupervisor] = {}
        self.race = Race()
        self.wakeup = Wakeup()  # Setting it has the scheduler look at the group again.
        self._engine = engine
        # The phase cannot tell this, because a stronger cause overrules "holding". Without it, each
        # of a thousand held children would ask all its siblings to park again.
        self._has_heard_of_a_hold = False

    def move(self, event: GroupEvent) -> bool:
        """Apply an event to the group. Returns whether its phase has changed."""
        table = self.table
        if not table.move_group(event):
            return False
        if not table.allowed.take_signals:
            self.list_waits(table.begun)
        return True

    @property
    def is_idle(self) -> bool:
        """Whether nothing can happen in the group until some child's wait is over."""
        table = self.table
        if table.count("running") or table.count("suspended") or table.has_one_to_restart:
            return False
        if table.has_a_new_one and self.limiter.free:
            return False
        return table.count("idle") > 0

    def grant_permits(self) -> None:
        for index in self.limiter.grant():
            self.supervisors[index].notice_permit()

    def park_children(self) -> None:
        for supervisor in self.supervisors.values():
            supervisor.request_park()

    def hold(self) -> None:
        """A child is held, so have its siblings halt in place after their steps.

        The error will hold each parent in turn, up to one that collects errors. The siblings of
        those parents halt now as well, and not only when the error reaches them.
        """
        group = self
        while not group._has_heard_of_a_hold:
            group._has_heard_of_a_hold = True
            group.move("hold")
            group.park_children()
            group.wakeup.set()
            parent = group.parent
            if not isinstance(parent, ChildSupervisor) or parent.group.table.policy.collects_errors:
                return
            group = parent.group

    def list_waits(self, indices: Iterable[int]) -> None:
        """Make the waits inside these children stand in the inbox as the table says."""
        if not self.table.policy.resumable:
            return  # The wait of a plain child lasts only as long as its task, which sees to it.
        to_open: list[WaitState] = []
        to_withdraw: list[tuple[WaitState, bool]] = []
        for index in indices:
            listing = self.table.listing_of(index)
            if listing is None:
                continue
            for wait in self.table.begun[index].open_waits(withdrawn_too=True):
                if listing != "open":
                    to_withdraw.append((wait, listing == "unlisted"))
                elif wait.withdrawn:
                    to_open.append(wait)
        # A wait gives its signal back as it is withdrawn. So those that have none go first, or they
        # would be handed what the others give back.
        to_withdraw.sort(key=lambda pair: pair[0].signal is not None)
        for wait, unlist in to_withdraw:
            wait.withdraw(unlist)
        if to_open:
            self._reopen(to_open)

    def _reopen(self, waits: list[WaitState]) -> None:
        inbox = self._engine.tree.inbox
        clock = clock_of(inbox)
        # The oldest wait has the first claim on a signal.
        for wait in sorted(waits, key=lambda wait: wait.age_key(clock)):
            wait.list_in([inbox])


class ChildSupervisor(ParkingSupervisor):
    """The supervisor of a resumable child. It is in ``group.supervisors`` until it is closed.

    It owns no state about the child. It moves the child between "running" and "idle" in the table.
    A child that goes idle at a wait gives up its permit, and queues for another before its next
    step. One that goes idle in a back-off keeps its permit.
    """

    def __init__(self, engine: Engine, group: ChildGroup, index: int, has_run_before: bool) -> None:
        machine = engine.machine
        saver = group.parent.saver
        save_points = ChildSavePoints(machine, saver, group.table, index, has_run_before)
        super().__init__(machine, engine.control, save_points)
        self.group = group
        self._index = index
        self._contender: Contender | None = None
        self.contenders = group.parent.contenders
        if group.table.policy.first_wins:
            self._contender = Contender(group.race, machine)
            self.contenders = (self._contender, *self.contenders)
        group.supervisors[index] = self

    def close(self) -> None:
        """The child's task is ending."""
        del self.group.supervisors[self._index]
        if self._contender is not None:
            self._contender.leave()
        tell_rivals(self.contenders)

    def between_steps(self, stepped: bool) -> Awaitable[bool]:
        tell_rivals(self.contenders)  # The wait that was holding them back may be behind it now.
        return self._save_points.between_steps(stepped)

    def _report_idle(self, idle: bool, keep_permit: bool) -> None:
        group = self.group
        if idle and not keep_permit:
            group.limiter.release(self._index)
        if idle == (group.table.phase_of(self._index) == "idle"):
            return
        if idle:
            group.limiter.withdraw_request(self._index)
        group.table.move(self._index, "go idle" if idle else "wake")
        group.wakeup.set()
        if self._contender is not None:
            self._contender.lag = None
        tell_rivals(self.contenders)

    @property
    def has_permit(self) -> bool:
        return self.group.limiter.is_held_by(self._index)

    async def acquire_permit(self, unless: Callable[[], bool]) -> None:
        if self.has_permit:
            return
        self.group.limiter.request(self._index)
        self.group.wakeup.set()
        wakeup = Wakeup()
        with self._control.listening(wakeup.set):
            while not (self.has_permit or self.park_requested or unless()):
                await wakeup.wait()

    def notice_permit(self) -> None:
        """The child has been granted the permit that it may be waiting for."""
        self._control.changed()
