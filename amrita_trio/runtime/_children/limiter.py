"""The seats of a resumable instruction's children: who may run, and in a RACE who goes first.

A run that is taken up late may find that several contenders' waits are over. They go on in the
order in which that happened, each with the head start that it would have had, so the outcome is
that of a run that was there to see it. That cannot deadlock as long as the earliest wait is free to
go. So taking up a wait needs no place, and the wait of a suspended child does not count.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import inf

import trio

from ..._nursery import let_others_start
from ..._threads import Wakeup
from ...machine._children import ChildTable
from ...machine._env import Clock
from ...machine._exits import Abort, Finish, Raise, Suspend
from .._engine import Engine
from .._saver import Saver
from .._seat import Moment, Seat
from .._waits import moment_of


class Places:
    def __init__(self, limit: float, race: bool, patient: bool, parent: Seat | None) -> None:
        self.free = limit
        self.race, self.patient = race, patient
        self.parent = parent
        self.seats: dict[ChildSeat, None] = {}  # An ordered set.
        self.awake = 0
        self.queue: deque[ChildSeat] = deque()
        self.wakeup = Wakeup()  # That of the parent, which hands the places out.
        self.contenders: set[Wakeup] = set()  # Those that are waiting for their turn.
        self.halting = False  # No further child is started.
        self.failing = False  # That is because a child holds at an error.

    def halt_for_a_failure(self) -> None:
        """Have every child halt after its step, and so on upwards, as far as the error will go."""
        places = self
        while not places.failing:
            places.halting = places.failing = True
            for seat in places.seats:
                seat.dismiss()
            places.wakeup.set()
            parent = places.parent
            if not isinstance(parent, ChildSeat) or parent.places.patient:
                return
            places = parent.places

    def hand_out(self) -> None:
        while self.queue and self.free:
            (seat := self.queue.popleft()).queued = False
            if seat in self.seats and not seat.resting:
                self.free -= 1
                seat.placed = True
                seat.control.changed()


class ChildSeat(Seat):
    def __init__(
        self,
        engine: Engine,
        saver: Saver | None,
        places: Places,
        child_table: ChildTable,
        index: int,
        resumed: bool,
    ) -> None:
        super().__init__(engine.machine, engine.control, saver)
        self.index = index
        self.placed = self.resting = False
        self.queued = True
        self.places, self._child_table = places, child_table
        self._lag: float | None = None  # How late it was to act on its last wait.
        self._seen = self._here() if resumed else None
        places.seats[self] = None
        places.awake += 1
        places.queue.append(self)

    def vacate(self) -> None:
        self._set_resting(True, keep_place=False)
        del self.places.seats[self]

    # Saving

    async def between_steps(self, stepped: bool) -> bool:
        self._tell_contenders()
        return await super().between_steps(stepped)

    def _note_after(self, stepped: bool, first: bool) -> bool:
        machine = self.machine
        says_nothing = first and machine.frame is machine.root and machine.halt is None
        # A failure that will be kept is noted now, before a sibling can save what its step changed.
        repeats = Abort if self.places.patient else Raise | Abort
        if not stepped and (says_nothing or isinstance(machine.halt, repeats)):
            return False
        return self.note() and (stepped or (not first and self._has_turned()))

    def _after_saving(self, saver: Saver) -> None:
        """A failure to save is not for the parent's CATCH, so it is raised at the top alone."""

    def note(self) -> bool:
        return self.saver is not None and self.saver.note_position(self._child_table, self.index)

    # Places

    def _set_resting(self, resting: bool, keep_place: bool) -> None:
        places = self.places
        if resting and self.placed and not keep_place:
            self.placed = False
            places.free += 1
        if resting != self.resting:
            self.resting, self._lag = resting, None
            places.awake += -1 if resting else 1
            places.wakeup.set()
            self._tell_contenders()

    async def take_place(self, unless: Callable[[], bool]) -> None:
        if not self.queued:
            self.queued = True
            self.places.queue.append(self)
            self.places.wakeup.set()
        wakeup = Wakeup()
        with self.control.listening(wakeup.set):
            while not (self.placed or self.dismissed or unless()):
                await wakeup.wait()

    # Turns

    def _contending(self) -> Iterator[ChildSeat]:
        """Of this seat and those above it, the ones that are in a RACE."""
        seat: Seat | None = self
        while isinstance(seat, ChildSeat):
            if seat.places.race:
                yield seat
            seat = seat.places.parent

    def _tell_contenders(self) -> None:
        for seat in self._contending():
            for wakeup in seat.places.contenders:
                wakeup.set()

    async def take_turn(
        self, moment: Moment, clock: Clock, wakeup: Wakeup, unless: Callable[[], bool]
    ) -> None:
        if not (seats := [*self._contending()]):
            return
        await let_others_start()
        with ExitStack() as stack:
            stack.enter_context(self.control.listening(wakeup.set))
            for seat in seats:
                seat.places.contenders.add(wakeup)
                stack.callback(seat.places.contenders.discard, wakeup)
            while not unless():
                rivals = (it for seat in seats for it in seat.places.seats if it is not seat)
                until = max((it._holds_until(moment, clock) for it in rivals), default=-inf)
                if (left := until - clock()) <= 0:
                    for seat in seats:
                        seat._lag = clock() - moment[2]
                    break
                await wakeup.wait(trio.current_time() + left)
        self._tell_contenders()

    def _holds_until(self, later: Moment, clock: Clock) -> float:
        if type(self.machine.halt) is Finish:
            return inf
        for wait in self.machine.open_waits(unless=Raise | Suspend):
            over = wait.signal is not None or (wait.timer and wait.timer.remaining() <= 0)
            if over and not wait.delivered and moment_of(wait, clock) < later:
                return inf
        return -inf if self._lag is None else later[2] + self._lag
