"""One run of an interpreter: a nursery, and the order in which what it owns is wound up."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from math import inf
from types import TracebackType
from typing import Any, Self

import trio

from .._errors import FATAL, merged, reraise
from .._nursery import FlatNursery
from .._threads import Loop, Wakeup
from ..di._lifetime import Lifetime
from ..di._signature import Scope
from ..exceptions import IllegalState, InterruptNotice
from ..streaming._gate import current_host
from ._control import notices_to
from ._driver import Driver, Engine
from ._exits import Abort, Halt, Raise, Why
from ._notes import annotated

_PRIVATE = (trio.Cancelled, *FATAL)
NEEDS_NURSERY = (
    "{} needs a nursery that spans steps, and run_step_by() holds none; "
    "step with `async with pc.stepping() as steps`"
)


class Run:
    """Exists from the moment a run is promised, which for a fork is before its task starts.

    On the way out: owned forks are waited for (or cancelled, after an error), then helpers are
    cancelled, then providers close, so that nothing loses a resource that it is still using.
    """

    __slots__ = (
        "engine",
        "driver",
        "loop",
        "owned",
        "protected",
        "lender",
        "ended",
        "error",
        "completed",
        "halt",
        "_on_end",
        "_spans_steps",
        "_nursery",
        "_lifetime",
        "_helpers",
        "_forks",
        "_task_left",
        "_waiters",
        "_grace_used",
        "_closing",
    )

    def __init__(
        self, engine: Engine, on_end: Callable[[Run], None], spans_steps: bool, loop: Loop
    ) -> None:
        self.engine = engine
        self.driver = Driver(engine, engine.machine)
        self.loop = loop
        self.owned: set[Run] = set()
        self.protected = False  # Started by a FINALLY, so its owner's stop does not reach it.
        self.lender: Driver | None = None  # Whose spare nursery to use, and to leave it to.
        self.ended = False
        self.error: BaseException | None = None
        self.completed = False  # It got to the end of its steps, and of its forks, unhindered.
        self.halt: Halt | None = None  # Set once the caller has been told why the machine halted.
        self._on_end = on_end
        self._spans_steps = spans_steps
        self._nursery: FlatNursery | None = None
        self._lifetime: Lifetime | None = None
        self._helpers: set[trio.CancelScope] = set()
        self._forks = 0
        self._task_left: trio.Event | None = None
        self._waiters: list[Wakeup] = []
        self._grace_used = False
        self._closing = False

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> Self:
        if self.lender is not None:
            self._nursery, self.lender.spare = self.lender.spare, None
        if self._nursery is None:
            self._nursery = await FlatNursery(self.engine.machine.ignored).__aenter__()
        self.engine.injector.lifetimes[Scope.WORKFLOW] = self._workflow_lifetime
        return self

    def report_halt(self) -> None:
        """Raise what the halted machine holds for the caller, if anything."""
        machine = self.engine.machine
        self.halt = halt = machine.halt
        if isinstance(halt, Raise):
            reraise(annotated(machine.graph, halt))
        if isinstance(halt, Abort):
            if halt.errors:
                reraise(merged(halt.errors))
            if isinstance(self.driver.signal, trio.Cancelled):
                reraise(self.driver.signal)

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        nursery = self._nursery
        assert nursery is not None
        given = error
        try:
            if self._forks or self._helpers or self._lifetime is not None:
                error = await self._wind_up(nursery, error)
            if self._grace_used:
                nursery.cancel("the run ended within its grace")
            self._nursery = None
            self.completed = error is None and not nursery.errors
            if self.lender is not None and self.completed and nursery.as_new:
                self.lender.spare = nursery
                return True
            if await nursery.__aexit__(None, error, None) or error is None:
                return True
            self.error = error
            if error is given:
                return False
            reraise(error)
        except BaseException as final:
            self.error = final
            raise
        finally:
            self._end()

    async def _wind_up(
        self, nursery: FlatNursery, error: BaseException | None
    ) -> BaseException | None:
        if error is None:
            try:
                await self.join_forks()
            except BaseException as late:
                error = late
        self._closing = True
        if error is not None:
            nursery.cancel(f"the run ended with {type(error).__name__}")
        with trio.CancelScope(shield=True):
            while self._forks or self._helpers:
                for helper in self._helpers:
                    helper.cancel("the workflow has ended")
                await self._wait_for_a_task()
        if self._lifetime is not None:
            await self._lifetime.aclose(next(iter(nursery.errors), error))
        return error

    async def join_forks(self) -> None:
        if self.halt is None or (self.interrupted and self.engine.control.notice is None):
            for fork in self.owned:  # Left early, or an INTERRUPT in the workflow itself.
                fork.request(None, grace=0)
        while self._forks:
            await self._wait_for_a_task()

    async def _wait_for_a_task(self) -> None:
        self._task_left = trio.Event()
        await self._task_left.wait()

    def _end(self) -> None:
        del self.engine.injector.lifetimes[Scope.WORKFLOW]
        self._on_end(self)
        self.ended = True
        for wakeup in self._waiters:
            wakeup.set()

    @property
    def interrupted(self) -> bool:
        return isinstance(self.halt, Abort) and self.halt.why is Why.INTERRUPT

    @property
    def failure(self) -> BaseException | None:
        """The run's error, unless it is the running task's own business."""
        return None if self.error is None or isinstance(self.error, _PRIVATE) else self.error

    # What the run owns

    def open_nursery(self, what: str) -> FlatNursery:
        if not self._spans_steps:
            raise IllegalState(NEEDS_NURSERY.format(what))
        if self._nursery is None or self._closing:
            raise IllegalState(
                f"{what} needs a run in progress, and this one is starting or ending"
            )
        return self._nursery

    def _workflow_lifetime(self) -> Lifetime:
        nursery = self.open_nursery("a provider with scope='workflow'")
        self._lifetime = self._lifetime or Lifetime(nursery, self.engine.cleanup_timeout)
        return self._lifetime

    def adopt(self, child: Run, in_cleanup: bool) -> None:
        """Let requests to this run reach ``child``. Remove it from ``owned`` when it has ended."""
        self.owned.add(child)
        child.protected = in_cleanup
        control = self.engine.control
        if control.halting and not in_cleanup:
            child.request(control.notice)

    def start_fork(self, child: Run, work: Callable[[], Awaitable[Any]], name: str) -> None:
        nursery = self.open_nursery("start_fork()")
        self._forks += 1
        nursery.start_soon(self._fork, child, work, name=name)

    async def _fork(self, child: Run, work: Callable[[], Awaitable[Any]]) -> None:
        current_host.set(None)
        try:
            await work()
        finally:
            self.owned.discard(child)
            self._forks -= 1
            if self._task_left is not None and not self._forks:
                self._task_left.set()

    def start_helper(self, func: Callable[[], Awaitable[object]], name: str) -> None:
        nursery = self.open_nursery("start_soon()")
        scope = trio.CancelScope()
        self._helpers.add(scope)
        nursery.start_soon(self._helper, func, scope, name=name)

    async def _helper(self, func: Callable[[], Awaitable[object]], scope: trio.CancelScope) -> None:
        current_host.set(None)
        try:
            with scope, notices_to(self.request):
                await func()
        finally:
            self._helpers.discard(scope)
            if self._task_left is not None and not self._helpers:
                self._task_left.set()

    # Requests

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Stop this run and all it owns at their next boundary; with a notice, interrupt them."""
        todo = [self]
        while todo:
            run = todo.pop()
            control = run.engine.control
            if notice is not None or not control.pending_stop:  # Else its children know already.
                control.request(notice)
                todo += [child for child in run.owned.copy() if not child.protected]
        if grace < inf:
            self.loop.post(partial(self._cancel_after, grace))

    def _cancel_after(self, grace: float) -> None:
        nursery = self._nursery
        if nursery is None:
            return
        reason = f"told to stop, and its grace of {grace} s ran out"

        async def countdown() -> None:
            await trio.sleep(grace)
            nursery.cancel(reason)

        if grace:
            self._grace_used = True
            nursery.start_soon(countdown, name="grace countdown")
        else:
            nursery.cancel(reason)

    def encloses(self, task: trio.lowlevel.Task) -> bool:
        return self._nursery is not None and self._nursery.encloses(task)

    async def wait(self) -> None:
        wakeup = Wakeup()
        self._waiters.append(wakeup)
        try:
            await (trio.lowlevel.checkpoint() if self.ended else wakeup.wait())
        finally:
            if not self.ended:
                self._waiters.remove(wakeup)
