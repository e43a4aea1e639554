"""One run of an interpreter: the scopes around its driver, and how it ends."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from math import inf
from typing import Any

import trio
from trio.lowlevel import enable_ki_protection

from .._errors import FATAL, merged, reraise
from .._nursery import Anchor, FlatNursery, let_others_start
from .._threads import Loop, Wakeup
from ..di._lifetime import Lifetime
from ..di._signature import Scope
from ..exceptions import IllegalState, InterruptNotice
from ..machine._exits import Abort, Finish, Halt, Raise, Suspend, Why
from ..machine._notes import annotated
from ..node._graph import address_of
from ..observers import ChildStarted, Ending, EndingKind, RunEnded, RunStarted
from ._control import notices_to
from ._driver import NO_STEP, Driver
from ._tasks import Tasks

_FINISHED, _STOPPED = Ending("finished"), Ending("stopped")
_WORKFLOW = Scope.WORKFLOW


class Run:
    """Exists from the moment a run is promised, which for a fork is before its task starts.

    It is carried out once, by ``execute``, ``spanning`` or ``step``. Each does so inside
    ``with self``, which opens the run and gives it its ending.
    """

    def __init__(self, driver: Driver, loop: Loop, on_end: Callable[[], None]) -> None:
        self.driver = driver
        self.engine = driver.engine
        self.loop = loop
        self.anchor: Anchor | None = None  # While it is open.
        self.halt: Halt | None = None  # Set once the caller has been told why the machine halted.
        self.ending: Ending | None = None
        self.protected = False  # Started by a FINALLY, so its owner's stop does not reach it.
        self._on_end = on_end
        self._owner: Run | None = None
        self._owned: set[Run] = set()
        self._waiters: list[Wakeup] = []
        self._scope: FlatNursery | trio.CancelScope | None = None  # What a grace cancels.
        self._tasks: Tasks | None = None  # Most runs start none.

    # The three ways to carry it out

    @enable_ki_protection
    async def execute(self, *, courteous: bool = False) -> Any:
        """Run to the end, and give the value of the last node."""
        engine = self.engine
        with self:
            async with FlatNursery(engine.machine.ignored) as nursery:
                self._scope = nursery
                try:
                    if courteous or engine.injector.has_providers:
                        await self._prepare(courteous)
                    engine.start_slice()
                    await self.proceed(nursery=nursery)
                    if courteous:
                        await trio.lowlevel.checkpoint_if_cancelled()
                    if self._tasks is not None:
                        await self.join_forks()
                except BaseException as error:
                    await self._close(error)
                    raise
                await self._close(None)
                return engine.machine.value

    @asynccontextmanager
    @enable_ki_protection
    async def spanning(self) -> AsyncIterator[None]:
        """Be open for the length of a block, which calls ``proceed``."""
        with self:
            async with FlatNursery(self.engine.machine.ignored) as self._scope:
                try:
                    await self._prepare(courteous=True)
                    yield
                    await self.join_forks()
                except BaseException as error:
                    await self._close(error)
                    raise
                await self._close(None)

    @enable_ki_protection
    async def step(self, *, courteous: bool) -> Any:
        """Take one step and give its value. Nothing can outlast it, so it needs no nursery."""
        with self, trio.CancelScope() as self._scope:
            if courteous or self.engine.injector.has_providers:
                await self._prepare(courteous)
            return await self.proceed(once=True)
        return NO_STEP

    async def _prepare(self, courteous: bool) -> None:
        if courteous:
            await let_others_start()
        if self.engine.injector.has_providers:
            await self.engine.injector.resolve_extras()

    async def proceed(
        self, once: bool = False, nursery: FlatNursery | None = None, *, restart: bool = True
    ) -> Any:
        """``Driver.drive``, and then raise what the halted machine holds for the caller."""
        driver, machine = self.driver, self.engine.machine
        while (value := await driver.drive(once, nursery)) is NO_STEP:
            self.halt = halt = machine.halt
            if type(halt) is Raise:
                reraise(annotated(machine.graph, halt))
            if type(halt) is Abort and halt.errors:
                reraise(merged(halt.errors))
            if type(halt) is Abort and isinstance(driver.signal, trio.Cancelled):
                reraise(driver.signal)
            if not (restart and self.engine.state.drop_inherited_interrupt()):
                break
            self.try_again()
            machine.rewind()
        return value

    def try_again(self) -> None:
        self.halt = self.driver.signal = None
        self.engine.machine.resume()

    # Opening and ending

    def __enter__(self) -> None:
        engine = self.engine
        engine.state.go("open")
        engine.injector.lifetimes[_WORKFLOW] = self._lifetime
        self.anchor = Anchor()
        if engine.audience:
            engine.report(RunStarted, address_of(engine.machine.graph, engine.machine.ip))

    async def join_forks(self) -> None:
        if self._tasks is None:
            return
        if self.halt is None or (self._interrupted and self.engine.state.notice is None):
            for fork in self._owned:  # Left early, or an INTERRUPT in the workflow itself.
                fork.request(None, grace=0)
        await self._tasks.join_forks()

    async def _close(self, error: BaseException | None) -> None:
        self.engine.state.go("close")
        if self._tasks is not None:
            await self._tasks.wind_up(error)
        self._scope = None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        engine, machine = self.engine, self.engine.machine
        self.anchor = self._scope = self.driver.signal = None
        del engine.injector.lifetimes[_WORKFLOW]
        if self._owner is not None:
            self._owner._owned.discard(self)
        self._on_end()
        if self.halt is None and error is None:
            engine.state.go("leave", ending := _STOPPED)
        else:
            ending = self._ending_with(error)
            if ending.kind == "finished":
                machine.wrap_up()
            elif ending.kind == "interrupted":
                machine.rewind()
            elif self.halt is not None:
                machine.resume()
            engine.injector.start_over()
            engine.state.go("end", ending)
        self.ending = ending
        if engine.audience:
            engine.report(RunEnded, ending)
        for wakeup in self._waiters:
            wakeup.set()

    def _ending_with(self, error: BaseException | None) -> Ending:
        """The first row that applies says how the run ended."""
        state, halt = self.engine.state, self.halt
        kind: EndingKind
        if type(halt) is Finish and error is None and not state.halting:
            return _FINISHED
        if state.notice or self._interrupted:
            kind = "interrupted"
        elif type(halt) is Suspend:
            kind = "suspended"
        elif isinstance(error, (trio.Cancelled, *FATAL)):
            kind = "cancelled"
        else:
            kind = "stopped" if error is None else "failed"
        own_business = isinstance(error, (trio.Cancelled, *FATAL))  # That of the running task.
        cut_short = self.engine.machine.step == "cut short" and kind != "suspended"
        return Ending(kind, None if own_business else error, cut_short)

    @property
    def _interrupted(self) -> bool:
        return type(self.halt) is Abort and self.halt.why is Why.INTERRUPT

    # What it owns

    def tasks(self, what: str) -> Tasks:
        if isinstance(self._scope, trio.CancelScope):
            raise IllegalState(
                f"{what} needs a nursery that spans steps, and run_step_by() holds none; "
                "step with `async with pc.stepping() as steps`"
            )
        if self.engine.state.phase != "running" or self._scope is None:
            raise IllegalState(
                f"{what} needs a run in progress, and this one is starting or ending"
            )
        return self._tasks_in(self._scope)

    def _tasks_in(self, nursery: FlatNursery) -> Tasks:
        self._tasks = self._tasks or Tasks(nursery, self.engine.injector.cleanup_timeout)
        return self._tasks

    def _lifetime(self) -> Lifetime:
        return self.tasks("a provider with scope='workflow'").lifetime

    def adopt(self, child: Run, role: str, in_cleanup: bool) -> None:
        """Let requests to this run reach ``child``, until that ends."""
        self._owned.add(child)
        child._owner, child.protected = self, in_cleanup
        engine = self.engine
        if engine.audience:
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
        """Stop this run and all it owns at their next boundary; with a notice, interrupt them."""
        todo = [self]
        while todo:
            run = todo.pop()
            if notice is not None or not run.engine.state.pending_stop:  # Else they know already.
                run.engine.request(notice)
                todo += [child for child in run._owned.copy() if not child.protected]
        if grace < inf:
            self.loop.post(partial(self._cancel_after, grace))

    def _cancel_after(self, grace: float) -> None:
        scope, reason = self._scope, f"told to stop, and its grace of {grace} s ran out"
        if scope is not None and not grace:
            scope.cancel(reason)
        elif isinstance(scope, FlatNursery):
            self._tasks_in(scope).cancel_after(grace, reason)
        elif scope is not None:
            scope.deadline = min(scope.deadline, trio.current_time() + grace)

    def encloses(self, task: trio.lowlevel.Task) -> bool:
        return (anchor := self.anchor) is not None and anchor.encloses(task)

    async def wait(self) -> Ending:
        self._waiters.append(wakeup := Wakeup())
        try:
            await (wakeup.wait() if self.ending is None else trio.lowlevel.checkpoint())
        finally:
            if self.ending is None:
                self._waiters.remove(wakeup)
        assert self.ending is not None
        return self.ending
