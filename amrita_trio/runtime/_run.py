"""One run of an interpreter: the scopes around its driver, and how it ends."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from math import inf
from typing import Any

import trio
from trio.lowlevel import Task, current_task, enable_ki_protection

from .._errors import FATAL, merged, reraise
from .._nursery import FlatNursery, let_others_start
from .._threads import LoopHandle, Wakeup
from ..exceptions import IllegalState, InterruptNotice
from ..machine._exits import Abort, Finish, Halt, Park, Raise, Suspend, Why
from ..machine._notes import annotated
from ..node._graph import address_of
from ..observers import ChildStarted, Ending, EndingKind, RunEnded, RunStarted
from ._control import notices_to
from ._driver import Driver
from ._tasks import Tasks

_HALTED_IN_PLACE = ("suspended", "waiting")
_FINISHED = Ending("finished")
_STOPPED = Ending("stopped")
# These concern the task that does the run, and say nothing about the workflow.
_FROM_OUTSIDE = (trio.Cancelled, *FATAL)


class Run:
    """One run of an interpreter, from the moment that it begins, which may be before it has a task.

    A run owns its nursery, and the runs of the forks and children that it has adopted. A request to
    stop reaches all of those, and none of them outlasts it.

    A run is carried out once, inside ``with run``. There are three ways to do that: ``execute``,
    the block of ``spanning``, and one step of ``run_step_by()``. Leaving the ``with`` block sets
    ``ending``, which is None until then, and readies the machine for the next run.
    """

    __slots__ = (
        "driver",
        "engine",
        "loop",
        "task",
        "scope",
        "halt",
        "ending",
        "watched",
        "started_by_finally",
        "_owner",
        "_owned",
        "_waiters",
        "_tasks",
    )

    def __init__(self, driver: Driver, loop: LoopHandle) -> None:
        self.driver = driver
        self.engine = driver.engine
        self.loop = loop
        self.task: Task | None = None  # The task that carries it out.
        self.scope: FlatNursery | trio.CancelScope | None = None  # What a grace cancels.
        self.halt: Halt | None = None  # Set once the caller has been told why the machine halted.
        self.ending: Ending | None = None
        self.watched = False  # Someone wants to learn how it ends.
        self.started_by_finally = False  # Then its owner's stop does not reach it.
        self._owner: Run | None = None
        self._owned: dict[Run, None] = {}  # An ordered set.
        self._waiters: list[Callable[[], None]] = []
        self._tasks: Tasks | None = None  # It is made on demand, as most runs start no task.

    # Carrying it out

    @enable_ki_protection
    async def execute(self, lets_others_start: bool = False) -> Any:
        """Run to the end, and return the value of the last node.

        ``lets_others_start`` is for a run that the user has started. Such a run is a checkpoint,
        and an operator whose task was started beside it gets to ask for a pause in time.
        """
        engine = self.engine
        with self:
            async with FlatNursery(engine.machine.registers.ignored) as nursery:
                self.scope = nursery
                try:
                    if lets_others_start or engine.injector.unresolved:
                        await self.prepare(lets_others_start)
                    engine.start_slice()
                    await self.driver.drive(False, nursery)
                    while self.raise_or_start_over():
                        await self.driver.drive(False, nursery)
                    if lets_others_start:
                        await trio.lowlevel.checkpoint_if_cancelled()
                    if self._tasks is not None or type(self.halt) is not Finish:
                        await self._close()
                except BaseException as error:
                    await self._close(error)
                    raise
                self.scope = None
                return engine.machine.value

    @asynccontextmanager
    @enable_ki_protection
    async def spanning(self) -> AsyncIterator[None]:
        """Keep the run open for the length of a block, which drives the machine itself."""
        with self:
            async with FlatNursery(self.engine.machine.registers.ignored) as self.scope:
                try:
                    await self.prepare(lets_others_start=True)
                    yield
                    await self._close()
                except BaseException as error:
                    await self._close(error)
                    raise

    async def prepare(self, lets_others_start: bool) -> None:
        if lets_others_start:
            await let_others_start()
        if self.engine.injector.unresolved:
            await self.engine.injector.resolve_extras()

    def raise_from_halt(self) -> None:
        """Raise what the halted machine holds for the caller, if anything."""
        halt = self.engine.machine.halt
        self.halt = halt
        if type(halt) is Raise:
            reraise(annotated(self.engine.machine.graph, halt))
        if type(halt) is Abort:
            if halt.errors:
                reraise(merged(halt.errors))
            if isinstance(self.driver.abort_cause, trio.Cancelled):
                reraise(self.driver.abort_cause)

    def raise_or_start_over(self) -> bool:
        """Do ``raise_from_halt()``. Then return whether the run has yet to begin at the top.

        An interrupt that came while the interpreter was idle belongs to the previous run. In that
        case the driver has so far done nothing but the FINALLYs that the previous run still owed.
        """
        self.raise_from_halt()
        if self.engine.state.interrupt != "inherited":
            return False
        self.engine.state.drop_interrupt()
        self.try_again()
        self.engine.machine.rewind()
        return True

    def try_again(self) -> None:
        """Forget the halt, so that the driver can go on within this run."""
        self.halt = None
        self.driver.abort_cause = None
        self.engine.machine.resume()

    async def join_forks(self) -> None:
        """Wait for the forks. Cancel them first if the run has ended without telling them."""
        if self._tasks is None:
            return
        was_left_early = self.halt is None
        has_met_an_interrupt_instruction = self._interrupted and self.engine.state.notice is None
        if was_left_early or has_met_an_interrupt_instruction:
            for fork in [*self._owned]:
                fork.request(None, grace=0)
        await self._tasks.join_forks()

    async def _close(self, error: BaseException | None = None) -> None:
        """The machine has halted, or ``error`` is on its way out. End all that the run owns."""
        if error is None:
            await self.join_forks()
            if self._has_missed_an_interrupt:
                self.try_again()
                await self.driver.drive()  # This starts no step but those of a FINALLY.
                self.raise_from_halt()
                await self.join_forks()
        if self._tasks is not None and self.engine.state.phase == "running":
            self.engine.state.go("close")
            # Providers have to roll back a step that the next run will repeat.
            stop = self.driver.abort_cause if self._left_half_done else None
            await self._tasks.wind_up(error, stop)
        self.scope = None

    # Opening and ending

    def __enter__(self) -> None:
        engine = self.engine
        self.task = self.task or current_task()
        if engine.active_observers:
            engine.report(RunStarted, address_of(engine.machine.graph, engine.machine.ip))

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        engine = self.engine
        self.scope = None
        self.driver.abort_cause = None
        if self._owner is not None:
            del self._owner._owned[self]
        if self.halt is None and error is None:
            ending = _STOPPED  # The caller has merely stopped stepping.
            engine.state.go("leave", ending)
        else:
            ending = self._ending_with(error)
            self._end(ending)
        self.ending = ending
        if engine.active_observers:
            engine.report(RunEnded, ending)
        for waiter in self._waiters:
            waiter()

    def _end(self, ending: Ending) -> None:
        engine = self.engine
        notice = engine.state.notice
        if ending is _FINISHED:
            engine.machine.wrap_up()
        elif ending.kind == "interrupted":
            engine.machine.rewind()
        elif self.halt is not None:
            engine.machine.resume()
        engine.injector.end()
        engine.state.go("end", ending)
        if notice is not None and (ending.kind in _HALTED_IN_PLACE or engine.machine.held):
            # The interrupt came too late for the FINALLYs that are owed, so the next run gets it.
            engine.state.request(notice)

    def _ending_with(self, error: BaseException | None) -> Ending:
        """How the run has ended. Several causes may have met, and the first one here counts."""
        state = self.engine.state
        halt = self.halt
        kind: EndingKind
        if type(halt) is Finish and error is None and not state.halting:
            return _FINISHED
        if (state.notice and not self._has_missed_an_interrupt) or self._interrupted:
            kind = "interrupted"
        elif type(halt) is Suspend:
            kind = "suspended"
        elif type(halt) is Park and error is None:
            kind = "waiting"
        elif isinstance(error, _FROM_OUTSIDE):
            kind = "cancelled"
        elif error is not None:
            kind = "failed"
        else:
            kind = "stopped"
        if isinstance(error, _FROM_OUTSIDE):
            error = None  # Whoever waits for this run in another task must not raise it too.
        cut_short = self.engine.machine.step == "cut short" and kind not in _HALTED_IN_PLACE
        return Ending(kind, error, cut_short)

    @property
    def _left_half_done(self) -> bool:
        """Whether a stop has cut short a step that the next run will repeat."""
        halt = self.halt
        return type(halt) is Abort and halt.why is Why.STOP and halt.cut_short

    @property
    def _has_missed_an_interrupt(self) -> bool:
        """Whether an interrupt has come since the machine halted with a FINALLY still owed."""
        engine = self.engine
        is_halted = type(self.halt) in (Suspend, Park) or engine.machine.held
        return is_halted and engine.state.notice is not None and engine.machine.owes_cleanup

    @property
    def _interrupted(self) -> bool:
        return type(self.halt) is Abort and self.halt.why is Why.INTERRUPT

    # What it owns

    @property
    def can_lend_providers(self) -> bool:
        """Whether an injected call can share this run's providers."""
        ready = self.engine.state.phase == "running" and not self.engine.injector.unresolved
        return ready and isinstance(self.scope, FlatNursery)

    def tasks(self, what: str) -> Tasks:
        """The run's forks, helpers and providers. ``what`` needs them, and is named in an error."""
        if isinstance(self.scope, trio.CancelScope):
            raise IllegalState(
                f"{what} needs a nursery that spans steps, and run_step_by() holds none; "
                "step with `async with pc.stepping() as steps`"
            )
        if self.engine.state.phase != "running" or self.scope is None:
            raise IllegalState(
                f"{what} needs a run in progress, and this one is starting or ending"
            )
        return self._tasks_in(self.scope)

    def _tasks_in(self, nursery: FlatNursery) -> Tasks:
        if self._tasks is None:
            self._tasks = Tasks(nursery, self.engine.injector.cleanup_timeout)
        return self._tasks

    def adopt(self, child: Run, role: str, in_cleanup: bool) -> None:
        """Let requests to this run reach ``child``, until that ends."""
        self._owned[child] = None
        child._owner = self
        child.started_by_finally = in_cleanup
        engine = self.engine
        if engine.active_observers:
            engine.report(ChildStarted, child.engine.id, role)
        if engine.state.halting and not in_cleanup:
            child.request(engine.state.notice)

    def start_helper(self, work: Callable[[], Awaitable[object]], name: str) -> None:
        async def helper() -> None:
            with notices_to(self.request):
                await work()

        self.tasks("start_soon()").start_helper(helper, name)

    # Requests

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Stop this run and all that it owns at their next boundary, or interrupt them.

        Any thread may call this. After ``grace`` seconds, the steps in flight are cancelled.
        """
        todo = [self]
        while todo:
            run = todo.pop()
            if notice is None and run.engine.state.pending_stop:
                continue  # That run knows already, and so do the runs that it owns.
            run.engine.request(notice)
            todo += [child for child in run._owned.copy() if not child.started_by_finally]
        if grace < inf:
            self.loop.post(partial(self._cancel_after, grace))

    def _cancel_after(self, grace: float) -> None:
        scope = self.scope
        if scope is None:
            return
        reason = f"told to stop, and its grace of {grace} s ran out"
        if not grace:
            scope.cancel(reason)
        elif isinstance(scope, FlatNursery):
            self._tasks_in(scope).cancel_after(grace, reason)
        else:
            scope.deadline = min(scope.deadline, trio.current_time() + grace)

    def encloses(self, task: Task) -> bool:
        """Whether this run cannot end before ``task`` goes on."""
        if isinstance(self.scope, FlatNursery):
            return self.scope.encloses(task)
        return self.ending is None and (task is self.task or self.driver.encloses(task))

    def when_over(self, callback: Callable[[], None]) -> None:
        self.watched = True
        self._waiters.append(callback)

    async def wait(self) -> Ending:
        wakeup = Wakeup()
        self.when_over(wakeup.set)
        try:
            if self.ending is None:
                await wakeup.wait()
            else:
                await trio.lowlevel.checkpoint()
        finally:
            if self.ending is None:
                self._waiters.remove(wakeup.set)
        assert self.ending is not None
        return self.ending
