"""The one scheduler of the children of BATCH_RUN, RACE, MAP and a resumable FUN_BLOCK.

Theory of operation
-------------------
The parent's step opens a nursery, and each child that runs has a task in it. Read the opening of
``machine/_child_phases.py`` first: every decision here follows from the phases that it describes.

The work is split between two kinds of task:

- The parent's task starts children and hands out permits, in ``_schedule``. It also notices when
  all children are idle, and then either goes idle itself or has them park.
- A child's task runs the child, and turns the way in which that ended into events for the child and
  for the group, in ``_run_child``. That happens at once, with no checkpoint, so no sibling ever
  acts on a phase that is out of date.

When the last task has ended, the nursery raises the children's errors. If there are none, the step
returns, or else it halts the parent in the way that the children have halted.

*Plain* children, whose instruction is not resumable, go through the same code. They have no
supervisor, so they are never idle, parked or suspended, and their table is dropped with the step.
"""

from __future__ import annotations

import reprlib
from collections.abc import AsyncIterable, Awaitable, Callable, Collection, Iterable
from contextlib import aclosing
from math import inf
from typing import Any

import attrs
import trio
from trio.lowlevel import current_task

from ..._errors import FATAL, add_note, split
from ..._nursery import FlatNursery
from ..._util import iterate
from ...di._binding import Values
from ...exceptions import SnapshotError, search_exceptions
from ...machine._child_phases import HAS_FAILED
from ...machine._children import NO_RESULT, ChildTable, Policy
from ...machine._codec import Lost
from ...machine._exits import Finish, Park, Raise, Suspend
from .._core import InterpreterCore
from .._driver import Parked
from .._guards import deadline_of
from .._run import Run
from .._supervisor import UNSUPERVISED, ParkingSupervisor
from .._trio_internals import run_in_context
from .._waits import wait_idly
from .group import ChildGroup, ChildSupervisor
from .step import ChildSpec, InstructionStep

# A MAP yields to Trio after starting so many children, so that a large one starves nobody.
_STARTS_PER_TURN = 32
_NO_MORE_ITEMS = object()


@attrs.frozen
class GroupSpec:
    """All that is known about one instruction's children before it runs."""

    children: list[ChildSpec]  # A MAP has one for all its items.
    policy: Policy
    # Gives the label of the child with this index, which observers know as its ``role``. A plain
    # child's step keys are made from this text too, so it must never change.
    label_of: Callable[[int], str]
    shares_context: bool = False  # The child has the very context variables of its parent.

    def child(self, index: int) -> ChildSpec:
        return self.children[0 if self.policy.mapped else index]

    def new_table(self, operands: Values, id: str = "") -> ChildTable:
        """Only the table of a resumable instruction needs an ``id``."""
        return ChildTable(id, [child.graph for child in self.children], operands, self.policy)


class ChildScheduler:
    """Runs the children in ``table`` for one step of their parent.

    It owns the nursery, and the list of children whose errors this step is to raise. A child has a
    task in the nursery exactly while the table says that it is "running" or "idle".
    """

    def __init__(self, step: InstructionStep, spec: GroupSpec, table: ChildTable) -> None:
        self._step = step
        self._driver = step.driver
        self._spec = spec
        self._table = table
        # A plain instruction is one step. It cannot park half-way, and keeps its permit throughout.
        self._parent = step.driver.supervisor if table.policy.resumable else UNSUPERVISED
        self._group = ChildGroup(table, step.driver.engine, self._parent)
        self._nursery = FlatNursery(step.ignored)
        self._failed: list[int] = []
        # The bodies of a RACE or a BATCH_RUN all start at once, so that none has a head start.
        self._starts_per_turn = _STARTS_PER_TURN if table.mapped else table.size + 1
        self._total: int | None = table.size  # What a MAP reports that it has to do.
        self._context = current_task().context
        # The new children that may have begun before a crash, though no save shows them.
        self._unsaved: Collection[int] = ()

    # The parent's step

    async def run(self) -> None:
        """Return once every child is done, or a RACE has its winner. Otherwise this raises."""
        table = self._table
        table.begin_step()
        is_after_a_crash = table.policy.resumable and self._driver.machine.repeats_a_lost_step
        if is_after_a_crash:
            self._unsaved = set(table.unsaved_children())
        try:
            if table.phase != "won":
                self._report_progress()
                await self._in_nursery(self._run_children)
                self._raise_unless_complete()
        finally:
            if is_after_a_crash:
                self._presume_lost_children()

    async def run_for_each(
        self, items: Iterable[Any] | AsyncIterable[Any], total: int | None
    ) -> None:
        """``run`` for a plain MAP, which reads an item only when a child can start on it."""

        async def work() -> None:
            await self._start_one_for_each(items)
            await self._schedule()

        self._total = total
        self._report_progress()
        await self._in_nursery(work)
        self._raise_unless_complete()

    async def clean_up(self) -> None:
        """Cancel the halted children that owe a FINALLY, as if they had been running."""

        async def work() -> None:
            self._group.move("clean up")
            for index in self._table.owing():
                if self._table.phase_of(index) != "ready":
                    self._table.move(index, "requeue")
                self._table.begun[index].resume()
                self._start(index, self._table.operands_of(index))
            self._nursery.cancel("the instruction whose child this is has been left")

        await self._in_nursery(work)
        if self._parent.park_requested:
            self._parent.note_due_in(0)
            raise Parked

    async def _in_nursery(self, work: Callable[[], Awaitable[None]]) -> None:
        """Do ``work``, wait for the children's tasks, and raise their errors."""
        self._parent.set_park_handler(self._handle_park_request)
        try:
            async with self._nursery:
                try:
                    with self._driver.engine.control.listening(self._group.wakeup.set):
                        await work()
                except BaseException:
                    self._notice_cancellation()
                    raise
        except BaseException:
            self._pass_on_failures()
            raise
        finally:
            self._parent.set_park_handler(None)
            self._table.end_step()
            self._group.list_waits(self._table.begun)

    async def _run_children(self) -> None:
        table = self._table
        if self._parent.park_requested:  # The request came before there was a handler for it.
            self._handle_park_request(cancel=False)
        for index in table.in_phase(*HAS_FAILED):
            self._take_up_failure(index)
        await self._schedule()
        will_suspend = table.count("suspended") and not self._driver.must_stop
        if self._parent.park_requested or will_suspend:
            self._withhold_kept_errors()  # A later step goes on, and raises them in the end.

    def _raise_unless_complete(self) -> None:
        """No child has raised. If some are not done, halt the parent as they have halted."""
        table = self._table
        if table.phase == "won" or (len(table.results) == table.size and not self._step.stopped):
            return
        if self._parent.park_requested:
            self._parent.note_due_in(inf)  # Only the TIMEOUTs around the step are still to note.
            raise Parked
        if self._driver.must_stop:
            raise self._driver.stop_exception()
        for index in table.in_phase("suspended"):
            self._pass_on(index)
        raise Parked(at_a_suspend=True)

    def _presume_lost_children(self) -> None:
        """Have the next save show which of the children that were not started owe a FINALLY."""
        saver = self._parent.saver
        for index in self._driver.machine.presume_lost_children(self._unsaved):
            saver.note_position(self._table, index)
            for machine in self._table.begun[index].family():
                below = machine.frame.child_table
                if below is not None:
                    for index_below in below.begun:
                        saver.note_position(below, index_below)

    # The parent's task

    async def _schedule(self) -> None:
        """Start children and hand out permits, until no child has a task or can be given one."""
        try:
            await self._keep_scheduling()
        except trio.Cancelled:
            if self._table.policy.resumable or self._table.has_a_new_one:
                raise
            # Every plain child has started, and each that is cut short raises Cancelled itself. But
            # they may all finish, as nodes in threads do. The step then has to return, or a later
            # run would repeat their work. The driver meets the cancellation before its next step.
            self._notice_cancellation()

    async def _keep_scheduling(self) -> None:
        table = self._table
        group = self._group
        while True:
            # A child that fails sets the wake-up and then cancels us, so look for that first.
            await trio.lowlevel.checkpoint_if_cancelled()
            self._notice_a_stop()
            if await self._start_some():
                await trio.lowlevel.checkpoint()
            elif not (table.count("running") or table.count("idle")):
                return
            elif table.count("running") or table.phase != "open":
                # Some child is at work, or all have been told to end. Each sets the wake-up.
                await group.wakeup.wait()
            elif table.count("suspended"):
                # The others are all idle, so it is time for the parent to suspend too.
                group.move("park")
                group.park_children()
            else:
                await self._wait_for_a_child_to_wake()

    async def _start_some(self) -> bool:
        """Start children, and hand out the free permits. Returns True if there are more to start.

        Children that have run before go first, and get their permits before any new child does.
        """
        # They take up their waits even while the parent has no permit. A rival in a RACE may be
        # keeping the last permit until one of those waits has had its turn.
        has_more_to_restart = self._restart_some()
        if not self._parent.has_permit:
            if has_more_to_restart:
                return True
            if self._has_permits_to_hand_out():
                await self._driver.acquire_permit()
                self._notice_a_stop()
        # This comes before they run, because a child that goes idle in a back-off leaves the queue.
        # Its permit would then go to a new child, and the limit would grow with every restart.
        self._group.grant_permits()
        if self._table.has_one_to_restart and self._table.allowed.start:
            return True
        return self._start_some_new_ones()

    def _restart_some(self) -> bool:
        """Start children that have run before. Returns True if it stopped only to yield."""
        table = self._table
        for _ in range(self._starts_per_turn):
            if not (table.has_one_to_restart and table.allowed.start):
                return False
            index = table.next_to_restart()
            self._start(index, table.operands_of(index))
        return True

    def _start_some_new_ones(self) -> bool:
        """Start a new child for each free permit. Returns True if it stopped only to yield."""
        table = self._table
        for _ in range(self._starts_per_turn):
            if not (self._group.limiter.free and table.has_a_new_one and table.allowed.start):
                return False
            index = table.next_new()
            self._start(index, table.operands_of(index))
        return True

    def _has_permits_to_hand_out(self) -> bool:
        limiter = self._group.limiter
        if self._table.phase == "holding" or not limiter.free:
            return False
        return limiter.has_a_queue or self._table.has_a_new_one

    async def _wait_for_a_child_to_wake(self) -> None:
        # A child may wake and end before this task runs, so "running" could miss it.
        idle_before = self._table.count("idle")

        def one_has_woken() -> bool:
            return self._table.count("idle") < idle_before

        await wait_idly(self._driver, self._group.wakeup, one_has_woken)

    @trio.lowlevel.disable_ki_protection  # It runs the user's iterator.
    async def _start_one_for_each(self, items: Iterable[Any] | AsyncIterable[Any]) -> None:
        table = self._table
        group = self._group
        with self._step.until_stopped():
            async with aclosing(iterate(items)) as source:
                while True:
                    if group.limiter.free:
                        await trio.lowlevel.checkpoint()
                    while not group.limiter.free:
                        await group.wakeup.wait()
                        await trio.lowlevel.checkpoint_if_cancelled()  # As in ``_keep_scheduling``.
                    item = await anext(source, _NO_MORE_ITEMS)
                    if item is _NO_MORE_ITEMS:
                        return
                    self._start(table.count_item(), Values((item,), table.operands.kwargs))

    # Events from outside the group

    def _notice_a_stop(self) -> None:
        """The children get a stop from the parent's ``Run``, so only the phase has to follow."""
        if self._driver.must_stop:
            self._group.move("stop")

    def _notice_cancellation(self) -> None:
        """The nursery is cancelled, or is about to be."""
        timers = self._driver.machine.frame.env.guard.timers
        if any(deadline_of(timer) <= trio.current_time() for timer in timers):
            self._group.move("expire")
        else:
            self._group.move("cancel")

    def _handle_park_request(self, cancel: bool) -> Iterable[ParkingSupervisor]:
        # This has to be judged now, because the request wakes every child and frees its permit.
        if not self._group.is_idle:
            self._parent.note_due_in(0)
        self._group.move("park")
        if cancel:
            self._nursery.cancel("the run can no longer be saved")
        return self._group.supervisors.values()

    # Starting a child

    @trio.lowlevel.enable_ki_protection
    def _start(self, index: int, operands: Values) -> None:
        table = self._table
        label = self._spec.label_of(index)
        core, run = self._step.begin(self._spec.child(index), label, operands)
        if index in table.begun:
            self._group.limiter.request(index)
        else:
            self._group.limiter.take(index)
        if table.policy.resumable:
            self._make_resumable(index, core)
        table.start(index, core.engine.machine)
        name = f"amrita_trio {label}"
        self._nursery.start_soon(self._run_child, index, operands, core, run, name=name)

    def _make_resumable(self, index: int, core: InterpreterCore) -> None:
        """Give a child that has just been begun its old position, if any, and a supervisor."""
        table = self._table
        parent = self._driver.machine
        machine = core.engine.machine
        machine.allow_suspend(table.allowed.suspend and parent.refusal_to_suspend() is None)
        machine.count_from(table.origin_of(index))
        machine.join(parent, table.role_of(index), resumable=True)
        has_run_before = index in table.begun
        if has_run_before:
            machine.take_over(table.begun[index])
            machine.start()
        elif index in self._unsaved:
            machine.mark_unsaved()
        core.engine.supervisor = ChildSupervisor(core.engine, self._group, index, has_run_before)

    # A child's task

    async def _run_child(
        self, index: int, operands: Values, core: InterpreterCore, run: Run
    ) -> None:
        has_finished = False
        try:
            if self._spec.shares_context:
                value = await run_in_context(self._context, run.execute)
            else:
                value = await run.execute()
            if type(run.halt) is Finish and isinstance(value, Lost) and self._table.wants_values:
                raise SnapshotError(value.why)
        except BaseException as error:
            cancels_the_rest = self._child_raised(index, run, error)
            if self._table.policy.mapped:
                self._say_which_item(error, index, operands.args[0])
            if cancels_the_rest:
                raise
        else:
            has_finished = type(run.halt) is Finish
            self._child_returned(index, run, value)
        finally:
            self._release(index, run)
            self._step.let_go(self._spec.child(index), core, has_finished)

    def _child_returned(self, index: int, run: Run, value: object) -> None:
        table = self._table
        state = run.engine.state
        assert run.ending is not None
        kind = run.ending.kind
        if type(run.halt) is Finish:
            self._child_finished(index, value)
        elif kind == "suspended":
            # The halt stays on the machine, so that a snapshot shows that it is not passed on yet.
            run.engine.machine.halt_again(Suspend())
            table.move(index, "suspend")
        elif kind == "waiting":
            table.move(index, "park")
        elif kind == "interrupted" and self._driver.engine.state.notice is None:
            self._record_result(index, NO_RESULT)  # The interrupt was for this child alone.
        elif self._driver.must_stop:
            self._group.move("stop")
            table.move(index, "unwind")
        elif kind == "interrupted" or state.pending_stop or not table.policy.resumable:
            self._record_result(index, NO_RESULT)  # It was ended, but its parent goes on.
        else:
            # Nobody has asked it to stop. An earlier run was stopping when a crash broke into a
            # FINALLY, and the child has now completed that.
            table.move(index, "start over")

    def _child_finished(self, index: int, value: object) -> None:
        self._record_result(index, value)
        if self._table.policy.first_wins and self._group.move("win"):
            # The failures so far are what a RACE is for. Any from now on are faults in the losers'
            # clean-up, and are raised.
            self._withhold_kept_errors()
            self._pass_on_failures()
            self._nursery.cancel("another body of the RACE has won")

    def _record_result(self, index: int, result: object) -> None:
        self._table.finish(index, result)
        self._report_progress()

    def _report_progress(self) -> None:
        if self._table.policy.mapped:
            self._step.report_progress(len(self._table.results), self._total)

    def _child_raised(self, index: int, run: Run, error: BaseException) -> bool:
        """Returns whether the task is to raise ``error`` into the nursery, cancelling the rest."""
        machine = run.engine.machine
        _, failure = split(error, (trio.Cancelled,))
        if failure is None:
            self._notice_cancellation()
            # Under on_error="hold", a TIMEOUT that nothing catches leaves the child where it is.
            self._table.move(index, "park" if machine.held else "unwind")
            return True
        self._table.move(index, "hold" if machine.held else "fail")
        self._failed.append(index)
        if self._is_collected(failure):  # The siblings go on.
            self._nursery.errors.append(failure)
            if self._table.phase != "won":
                machine.halt_again(Raise(failure))  # The run may halt before the error is raised.
            return False
        fatal_errors, _ = split(failure, FATAL)
        if machine.held and isinstance(run.halt, Raise) and not fatal_errors:
            # The siblings halt in place, and the error is raised once they all have.
            self._nursery.errors.append(failure)
            self._group.hold()
            return False
        self._notice_cancellation()  # The siblings are cancelled.
        return True

    def _release(self, index: int, run: Run) -> None:
        """The table has the child's new phase. Release all that it needed while it had a task."""
        table = self._table
        group = self._group
        if index in table.begun:
            if table.policy.resumable:
                group.list_waits([index])
            else:
                # Nobody goes on with a plain child, so a wait of its own must take no more signals.
                run.engine.machine.close_frames()
        supervisor = group.supervisors.get(index)
        if supervisor is not None:
            # The child's last save point has noted its ending, unless that is one of these.
            if table.phase_of(index) == "done":
                must_note = table.results[index] is NO_RESULT
            else:
                must_note = table.has_unwound(index) or run.engine.machine.held
            if must_note:
                supervisor.note_position()
            if supervisor.park_requested and type(run.halt) is not Park:
                supervisor.note_due_in(0)  # The parent has yet to act on this ending.
            supervisor.close()
            group.limiter.withdraw_request(index)
            run.engine.supervisor = UNSUPERVISED
        group.limiter.release(index)
        group.wakeup.set()

    # Errors

    def _say_which_item(self, error: BaseException, index: int, item: object) -> None:
        for leaf in search_exceptions(error):
            if self._driver.machine.catchable(leaf) and not isinstance(leaf, trio.Cancelled):
                add_note(leaf, f"in item {index} of a MAP: {_short_repr(item)}")

    def _is_collected(self, failure: BaseException) -> bool:
        """Whether the siblings go on after this error.

        They never do after one that no CATCH could see, such as ``BreakLoop`` or Ctrl-C.
        """
        if not self._table.policy.collects_errors:
            return False
        return all(map(self._driver.machine.catchable, search_exceptions(failure)))

    def _take_up_failure(self, index: int) -> None:
        """That child has failed in an earlier step, which halted before it raised the error."""
        error = self._table.kept_error(index)
        assert error is not None
        if self._is_collected(error):
            self._nursery.errors.append(error)
            self._failed.append(index)
            self._group.list_waits([index])
        else:
            self._table.move(index, "requeue")  # Its machine is still halted, so it raises at once.

    def _withhold_kept_errors(self) -> None:
        kept = {id(self._table.kept_error(index)) for index in self._failed}
        errors = self._nursery.errors
        errors[:] = [error for error in errors if id(error) not in kept]

    def _pass_on_failures(self) -> None:
        """Their errors are raised or overruled, so a later step repeats the steps that failed."""
        for index in self._failed:
            self._pass_on(index)
        self._failed.clear()

    def _pass_on(self, index: int) -> None:
        self._table.pass_on(index)
        self._parent.saver.note_position(self._table, index)


def _short_repr(item: object) -> str:
    try:
        return reprlib.repr(item)
    except Exception:  # Python refuses to print a very long int, for one.
        return f"<{type(item).__name__} that cannot be shown>"
