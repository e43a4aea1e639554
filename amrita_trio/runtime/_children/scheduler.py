"""Running the children of a resumable instruction, for the length of one step.

The ``ChildTable`` in the parent's frame is what lasts. A child that is at rest gives up its
place under the ``limit``, and queues for one before its next step.
"""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from math import inf

import attrs
import trio
from trio.lowlevel import current_task

from ..._errors import FATAL, split
from ..._nursery import FlatNursery
from ...exceptions import SnapshotError, search_exceptions
from ...machine._children import NO_RESULT, ChildTable
from ...machine._codec import Lost
from ...machine._exits import Finish, Park, Raise, Suspend
from .._api.base import core_of
from .._core import InterpreterCore
from .._driver import Parked
from .._guards import deadline_of
from .._run import Run
from .._signals import clock_of
from .._waits import is_sent_away, leave, rest
from .limiter import ChildSeat, Places
from .step import ChildSpec, Step, note_item

_STARTS_PER_TURN = 32


@attrs.frozen
class Rules:
    """How one instruction runs its children."""

    specs: list[ChildSpec]
    role: Callable[[int], str]
    limit: float = inf
    mapped: bool = False  # One spec, and a child for each item.
    patient: bool = False  # A failure leaves the others alone.
    race: bool = False  # The first result is enough.
    in_context: bool = False  # The child shares its parent's context variables.


class ChildScheduler:
    def __init__(self, step: Step, child_table: ChildTable, rules: Rules) -> None:
        self.step, self.child_table, self.rules = step, child_table, rules
        self.seat = step.driver.seat
        self.saver = None if self.seat is None else self.seat.saver
        self.places = Places(rules.limit, rules.race, rules.patient, self.seat)
        self._dormant: deque[int] = deque()  # Begun in an earlier run.
        self._new: deque[int] = deque()
        self._dismissed_at_rest = self._has_withdrawn = self._is_left = False
        self._suspended: list[int] = []
        self._failed: dict[int, BaseException] = {}
        self._won = rules.race and any(it is not NO_RESULT for it in child_table.results.values())
        self._context = current_task().context
        self._group: FlatNursery

    async def run(self) -> None:
        """Returns once every child has its result, or a race has a winner."""
        if self._won:
            return
        child_table, driver = self.child_table, self.step.driver
        self._report_progress()
        async with self._opened():
            for index, machine in sorted(child_table.begun.items()):
                if isinstance(machine.halt, Suspend):
                    self._suspended.append(index)
                elif not (
                    isinstance(machine.halt, Raise) and self._keep_error(index, machine.halt.error)
                ):
                    self._dormant.append(index)
            await self._schedule()
            if self._dismissed or (self._suspended and not driver.must_stop):
                self._withhold_errors()
        if self._won or len(child_table.results) == child_table.size:
            return
        if is_sent_away(driver):
            raise leave(driver, inf if self._dismissed_at_rest else 0)
        self._release(self._suspended)
        raise Parked(at_a_suspend=True)

    async def wind_down(self) -> None:
        """Cancel the children that owe a FINALLY, as if they had been running."""
        async with self._opened():
            self.child_table.fate = "left"
            self._leave_for_good()
            self._withdraw_waits(self.child_table.begun)
            for index in self.child_table.owing():
                self.child_table.begun[index].resume()
                self._start(index)
            self._group.cancel("the instruction whose child this is has been left")
        if self._dismissed:
            raise leave(self.step.driver, 0)

    @property
    def _dismissed(self) -> bool:
        return self.seat is not None and self.seat.dismissed

    @asynccontextmanager
    async def _opened(self) -> AsyncIterator[None]:
        if self.seat is not None:
            self.seat.dismiss_children = self._dismiss
        try:
            async with FlatNursery(self.step.ignored) as self._group:
                try:
                    with self.step.driver.engine.control.listening(self.places.wakeup.set):
                        yield
                except BaseException:
                    self._withdraw_waits([*self._suspended, *self._dormant])
                    timers = self.step.driver.machine.frame.env.guard.timers
                    if any(deadline_of(timer) <= trio.current_time() for timer in timers):
                        self._leave_for_good()
                    raise
        except BaseException:
            self._release(self._failed)
            raise
        finally:
            self.child_table.fate = "open"
            self._reopen_waits()
            if self.seat is not None:
                self.seat.dismiss_children = None

    async def _schedule(self) -> None:
        """Until no child is left running."""
        child_table, driver, places, new = (
            self.child_table,
            self.step.driver,
            self.places,
            self._new,
        )
        new += (
            i
            for i in range(child_table.size)
            if i not in child_table.results and i not in child_table.begun
        )
        stopping = False
        while True:
            await trio.lowlevel.checkpoint_if_cancelled()  # A child that fails wakes this first.
            has_place = self.seat is None or self.seat.placed
            if self._dormant and not (has_place or places.halting or is_sent_away(driver)):
                self._start(self._dormant.popleft())  # It can take up its waits meanwhile.
                await trio.lowlevel.checkpoint()
                continue
            if places.free and (places.queue or new) and not places.failing:
                await driver.take_place()
            going_on = not (places.halting or is_sent_away(driver))
            if driver.must_stop and not stopping:
                stopping = True
                self._withdraw_waits([*self._suspended, *self._dormant])
            for _ in range(_STARTS_PER_TURN):
                places.hand_out()
                if not going_on or not (self._dormant or (new and places.free)):
                    break
                self._start((self._dormant or new).popleft())
            else:
                await trio.lowlevel.checkpoint()
                continue
            if not places.seats:
                return
            if places.awake or not going_on:
                await places.wakeup.wait()
            elif self._suspended:
                places.halting = True
                self._dismiss(cancel=False)
            else:
                await self._rest()

    async def _rest(self) -> None:
        # A child may wake and end before this task has its turn.
        places, count = self.places, len(self.places.seats)
        await rest(
            self.step.driver, places.wakeup, lambda: places.awake or len(places.seats) < count
        )

    def _dismiss(self, cancel: bool) -> None:
        # Judged now, because a dismissal wakes every child, and frees its place.
        to_do = self._dormant or self._suspended or (self._new and self.places.free)
        self._dismissed_at_rest = not (to_do or self.places.awake)
        for seat in self.places.seats:
            seat.dismiss(cancel)
        if cancel:
            self._group.cancel("the run can no longer be saved")

    # One child

    def _start(self, index: int) -> None:
        child_table, role = self.child_table, self.rules.role(index)
        spec = self.rules.specs[0 if child_table.mapped else index]
        child, run = self.step.begin(spec, role, child_table.operands_of(index))
        engine, machine = child.engine, child.engine.machine
        machine.allow_suspend(not (self._is_left or self.step.driver.machine.refusal_to_suspend()))
        machine.count_from(child_table.origin_of(index))
        machine.join(self.step.driver.machine, spec.role, resumable=True)
        if resumed := index in child_table.begun:
            machine.take_over(child_table.begun[index])
            machine.start()
        child_table.begun[index] = machine
        child_table.unwound.discard(index)
        engine.seat = seat = ChildSeat(engine, self.saver, self.places, child_table, index, resumed)
        self._group.start_soon(self._run, spec, child, run, seat, name=f"amrita_trio {role}")

    async def _run(
        self, spec: ChildSpec, child: InterpreterCore, run: Run, seat: ChildSeat
    ) -> None:
        index, finished = seat.index, False
        try:
            if self.rules.in_context:
                current_task().context = self._context
                await trio.lowlevel.cancel_shielded_checkpoint()  # It counts from the next turn.
            finished = self._ended(index, run, await run.execute())
        except BaseException as error:
            self._withdraw_waits([index])
            if not (self._keep_error(index, error) or self._halt_siblings(run, error)):
                raise
        finally:
            has_failed = index in self.child_table.unwound or run.engine.machine.held
            if has_failed or self.child_table.results.get(index) is NO_RESULT:
                seat.note()
            if seat.dismissed and type(run.halt) is not Park:
                seat.due_in(0)
            child.engine.seat = None
            self.step.let_go(spec, child, finished)
            seat.vacate()

    def _ended(self, index: int, run: Run, value: object) -> bool:
        """The child's run has returned. Says whether it has finished."""
        child_table, state = self.child_table, run.engine.state
        assert run.ending is not None
        if type(run.halt) is Finish:
            if isinstance(value, Lost) and child_table.wants_values:
                raise SnapshotError(value.why)
            self._settle(index, value)
            if self.rules.race and not (self._won or self._is_left or self.places.failing):
                self._won = True
                self._withhold_errors()
                self._release(self._failed)
                self._leave_for_good()
                self._group.cancel("another body of the RACE has won")
        elif run.ending.kind == "suspended":
            run.engine.machine.halt_again(Suspend())
            self._suspended.append(index)
        elif run.ending.kind == "waiting":
            pass
        elif run.ending.kind == "interrupted" and self.step.driver.engine.state.notice is None:
            self._settle(index, NO_RESULT)
        elif self.step.driver.must_stop:
            self._withdraw_waits([index])
            child_table.unwound.add(index)
        elif run.ending.kind == "interrupted" or state.pending_stop:
            self._settle(index, NO_RESULT)
        else:  # It has finished a FINALLY that a crash broke into, on its way out of an old run.
            self._dormant.append(index)
        return type(run.halt) is Finish

    def _settle(self, index: int, result: object) -> None:
        self.child_table.settle(index, result)
        self._report_progress()

    def _report_progress(self) -> None:
        if self.rules.mapped:
            self.step.report_progress(len(self.child_table.results), self.child_table.size)

    def _keep_error(self, index: int, error: BaseException) -> bool:
        """Keep the failure from the others, if the rules say so."""
        child_table, step, failure = self.child_table, self.step, split(error, (trio.Cancelled,))[1]
        machine = child_table.begun[index]
        if not machine.held:
            child_table.unwound.add(index)
        if failure is None:
            return False
        if machine.held and child_table.fate == "open":
            child_table.fate = "held"
        leaves = search_exceptions(failure)
        if child_table.items is not None:
            note_item(step, leaves, index, child_table.items[index])
        if not self.rules.patient or any(map(step.steers, leaves)):
            return False
        self._group.errors.append(failure)
        if not self._won:
            child_table.begun[index].halt_again(Raise(failure))
            self._failed[index] = failure
            self._withdraw_waits([index], unlist=True)  # Or a durable run would be woken for them.
        return True

    def _halt_siblings(self, run: Run, error: BaseException) -> bool:
        """The error of a child that holds cancels nobody. It is raised once all have halted."""
        if not (run.engine.machine.held and isinstance(run.halt, Raise)):
            return False
        failure = split(error, (trio.Cancelled,))[1]
        if failure is None or split(failure, FATAL)[0]:
            return False
        self._group.errors.append(failure)
        self.places.halt_for_a_failure()
        return True

    def _leave_for_good(self) -> None:
        """No later run comes back to a SUSPEND, and no late winner makes up for an error."""
        self._is_left = True
        for child in self.child_table.begun.values():
            for machine in child.family():
                machine.allow_suspend(False)

    def _withdraw_waits(self, indices: Iterable[int], unlist: bool = False) -> None:
        """These children go no further, and must not keep a signal from those that do."""
        machines = (self.child_table.begun[index] for index in indices)
        waits = [wait for machine in machines for wait in machine.open_waits(withdrawn_too=True)]
        # Those with no signal go first, or they would be handed what the others give back.
        for wait in sorted(waits, key=lambda wait: wait.signal is not None):
            wait.withdraw(unlist)
            self._has_withdrawn = True

    def _reopen_waits(self) -> None:
        """After a panic, a stop or a cancellation, a later run goes on with those children."""
        if not self._has_withdrawn or self._won:
            return
        driver = self.step.driver
        clock = clock_of(inbox := core_of(driver.engine.interpreter).inbox)
        waits = (it for it in driver.machine.open_waits(withdrawn_too=True) if it.withdrawn)
        for wait in sorted(waits, key=lambda wait: wait.age_on(clock)):
            wait.listen_at([inbox])

    def _withhold_errors(self) -> None:
        held = {*map(id, self._failed.values())}
        self._group.errors[:] = [error for error in self._group.errors if id(error) not in held]

    def _release(self, indices: Iterable[int]) -> None:
        """Their halt has been passed on, so the next run goes on with them."""
        for index in indices:
            self.child_table.begun[index].resume()
            if self.saver is not None:
                self.saver.note_position(self.child_table, index)
