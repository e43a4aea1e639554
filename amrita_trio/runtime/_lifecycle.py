"""An interpreter between and across runs: beginning one, and what is left when it ends."""

from __future__ import annotations

import logging
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from math import inf
from typing import Any

import trio

from .._nursery import let_others_start
from .._threads import Loop
from ..di._binding import NO_VALUES, Values
from ..di._lifetime import Lifetime, open_lifetime
from ..di._signature import Scope
from ..exceptions import IllegalState, InterruptNotice
from ..types import PointerVector
from ._driver import Engine
from ._exits import Finish, Suspend
from ._run import Run

logger = logging.getLogger("amrita_trio")


class Lifecycle:
    __slots__ = (
        "engine",
        "run",
        "error",
        "suspended",
        "at_rest",
        "extras",
        "has_providers",
        "on_idle",
        "_leftovers",
        "_id",
    )

    def __init__(self, engine: Engine, has_providers: bool) -> None:
        self.engine = engine
        self.run: Run | None = None
        self.error: BaseException | None = None
        self.suspended = False
        self.at_rest = False  # Ended or reset: the pointer reads as empty.
        self.extras = engine.injector.extras  # As given, before any Depends is resolved.
        self.has_providers = has_providers
        self.on_idle: Callable[[], None] | None = None
        self._leftovers: list[PointerVector] = []
        self._id: str | None = None

    @property
    def id(self) -> str:
        self._id = self._id or uuid.uuid4().hex  # On demand: it costs as much as five steps.
        return self._id

    def require_idle(self, what: str) -> None:
        if self.run is not None:
            raise IllegalState(
                f"cannot {what}: this interpreter is running; await its terminate() or wait, "
                "or give the same graph to a second interpreter"
            )

    def begin(
        self, *, spans_steps: bool = True, continuing: bool = False, loop: Loop | None = None
    ) -> Run:
        """Promise a run. ``continuing`` marks the later steps of a ``run_step_by()``."""
        self.require_idle("start a run")
        engine = self.engine
        self.run = run = Run(engine, self._end, spans_steps, loop or Loop())
        self.at_rest = False
        if not continuing:
            if self.error is not None:
                logger.info("Recovered from panic: going on after %r", self.error)
            self.error = None
            self.suspended = False
            engine.control.pending_stop = False
            engine.control.stale = engine.control.notice is not None
            while self._leftovers:
                engine.machine.stack.discard(self._leftovers.pop())
            engine.injector.start_over(self.extras)
        return run

    @trio.lowlevel.enable_ki_protection
    async def execute(self, run: Run, *, courteous: bool = False) -> Any:
        """Carry out a promised run, and give the value of its last node."""
        async with run:
            if courteous or self.has_providers:
                await self.prepare(courteous)
            if run.lender is None:
                self.engine.start_slice()
            else:  # There has been no checkpoint, so the parent's time slice runs on.
                self.engine.slice_end = run.lender.engine.slice_end
            await self.proceed(run)
            value = self.engine.machine.value
            if courteous:
                await trio.lowlevel.checkpoint_if_cancelled()
            return value

    async def prepare(self, courteous: bool) -> None:
        if courteous:
            await let_others_start()
        if self.has_providers:
            await self.engine.injector.resolve_extras()

    async def proceed(self, run: Run, one_step: bool = False) -> bool:
        """Drive the main machine, and raise its error. True if it has a step to show."""
        while not await run.driver.drive(one_step):
            run.report_halt()
            if not self.engine.control.stale:
                return False
            self.engine.control.stale = False
            self.engine.control.notice = run.driver.signal = run.halt = None
            self.rewind()
        return True

    def _end(self, run: Run) -> None:
        machine, control = self.engine.machine, self.engine.control
        self.error = run.failure
        self.run = None
        # Otherwise the caller has merely stopped stepping, and everything stays as it is.
        if run.halt is not None or run.error is not None:
            if control.notice or run.interrupted:
                self.rewind()
                self.at_rest = True
            elif isinstance(run.halt, Finish) and run.completed and not control.stop:
                # What a jump left on the stack can be inspected until the next run.
                self._leftovers += machine.stack.stack
                machine.rewind()
                self.at_rest = True
            elif run.halt is not None:
                machine.halt = None
                self.suspended = isinstance(run.halt, Suspend)
            control.clear()
            self.engine.injector.start_over(self.extras)
        if self.on_idle is not None:
            on_idle, self.on_idle = self.on_idle, None
            on_idle()

    @asynccontextmanager
    async def idle_call(self) -> AsyncIterator[None]:
        """Stand in for a run, so that a call made while idle has its providers."""
        lifetimes = self.engine.injector.lifetimes
        async with open_lifetime(self.engine.cleanup_timeout) as lifetime:

            def source() -> Lifetime:
                return lifetime

            lifetimes.setdefault(Scope.WORKFLOW, source)
            try:
                await self.prepare(courteous=False)
                yield
            finally:
                if lifetimes.get(Scope.WORKFLOW) is source:
                    del lifetimes[Scope.WORKFLOW]
                    self.engine.injector.start_over(self.extras)

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Ask for an interrupt or, without a notice, a stop: of this run, or else of the next."""
        if (run := self.run) is None:
            self.engine.control.request(notice)
        else:
            run.request(notice, grace)

    def rewind(self, operands: Values = NO_VALUES) -> None:
        machine = self.engine.machine
        machine.rewind(operands)
        if machine.stack.stack:
            machine.stack.clear()

    def reset(self, operands: Values = NO_VALUES) -> None:
        self.require_idle("reset")
        self.rewind(operands)
        control = self.engine.control
        control.clear()
        control.pending_stop = self.suspended = False
        self.error = None
        self.at_rest = True
