"""Running a workflow one step at a time."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

import trio

from ..._errors import not_the_end, split
from ...exceptions import IllegalState, InterruptKeepContext, InterruptNotice
from .._core import InterpreterCore
from .._driver import NO_STEP
from .._run import Run


class Steps(AsyncGenerator[Any, None]):
    """An async iterator over the values of a workflow's steps.

    It only looks like a generator, so leaving it early needs no finalizer. Without a run around it,
    each step is a run of its own, and between steps the interpreter is idle. Nothing can outlast
    such a run, so a cancel scope takes the place of its nursery.
    """

    def __init__(self, core: InterpreterCore, around: Run | None = None) -> None:
        self._core = core
        self._around = around
        self._last: Run | None = None
        self._done = False

    def __aiter__(self) -> Self:
        return self

    @trio.lowlevel.enable_ki_protection
    async def __anext__(self) -> Any:
        if self._done:
            await trio.lowlevel.checkpoint()
            raise StopAsyncIteration
        around, last, value = self._around, self._last, NO_STEP
        if around is None:
            run = self._core.begin() if last is None else self._core.begin_next_step(last)
        elif around.driver.task is not None:
            raise IllegalState("a step is already under way; take one step at a time")
        try:
            if around is not None:
                value = await _step_within(around)
            else:
                self._last = run
                with run, trio.CancelScope() as run.scope:
                    if last is None or run.engine.injector.unresolved:
                        await run.prepare(courteous=last is None)
                    while (value := await run.driver.drive(True)) is NO_STEP and run.starts_over():
                        pass
        except BaseException as error:
            self._done = not isinstance(error, trio.Cancelled)  # Then it is tried again.
            if isinstance(error, StopAsyncIteration):
                raise not_the_end(error) from error
            raise
        if value is NO_STEP:
            self._done = True
            await (trio.lowlevel.checkpoint() if around is None else around.join_forks())
            raise StopAsyncIteration
        return value

    async def asend(self, value: None) -> Any:
        return await self.__anext__()

    async def athrow(self, kind: Any, error: Any = None, traceback: Any = None) -> Any:
        """End the iteration. An ``InterruptNotice`` ends the run too; all else is raised here."""
        thrown = kind if error is None else error
        thrown = thrown() if isinstance(thrown, type) else thrown
        under_way = not self._done and (self._last or self._around) is not None
        if under_way and isinstance(thrown, InterruptNotice):
            if not isinstance(thrown, InterruptKeepContext):
                self._core.request(thrown)
                async for _ in self:  # Only those of a FINALLY are left.
                    pass
            thrown = StopAsyncIteration()
        await self.aclose()
        raise thrown

    async def aclose(self) -> None:
        """End the iteration. A later ``run()`` goes on with the next node."""
        self._done = True
        await trio.lowlevel.cancel_shielded_checkpoint()


async def _step_within(run: Run) -> Any:
    if run.halt is not None:  # The last call was cancelled, and its step is still to do.
        run.try_again()
    run.engine.start_slice()
    while (value := await run.driver.drive(once=True)) is NO_STEP and run.starts_over():
        pass
    await trio.lowlevel.cancel_shielded_checkpoint()
    return value


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def stepping(core: InterpreterCore) -> AsyncIterator[Steps]:
    run, machine = core.begin(), core.engine.machine
    async with run.spanning():
        steps = Steps(core, run)
        machine.redirect()
        machine.settle()  # So that current_node is the first step.
        cancelled = False
        try:
            yield steps
        except BaseException as error:
            cancelled = bool(split(error, (trio.Cancelled,))[0])
            raise
        finally:
            steps._done = True
            if run.halt is None and (cancelled or core.engine.state.halting):
                await run.driver.drive()  # Starts no step but those of a FINALLY.
                run.raise_from_halt()
