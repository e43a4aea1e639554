"""Running a workflow one step at a time: ``run_step_by()`` and ``stepping()``."""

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

    It only looks like a generator, and holds nothing open between steps. So leaving it early needs
    no finalizer, and it can go on after a cancellation.

    Under ``stepping()`` all steps belong to the ``spanning_run``. Without one, each step is a run
    of its own, and between steps the interpreter is idle. Nothing can outlast such a run, so a
    cancel scope takes the place of its nursery.
    """

    def __init__(self, core: InterpreterCore, spanning_run: Run | None = None) -> None:
        self._core = core
        self._spanning_run = spanning_run
        self._last_run: Run | None = None  # The run of the last step, if each has its own.
        self._done = False

    def __aiter__(self) -> Self:
        return self

    @trio.lowlevel.enable_ki_protection
    async def __anext__(self) -> Any:
        if self._done:
            await trio.lowlevel.checkpoint()
            raise StopAsyncIteration

        # A step that is refused here has not begun, so its error does not end the iteration.
        spanning_run = self._spanning_run
        last_run = self._last_run
        if spanning_run is not None:
            if spanning_run.driver.task is not None:
                raise IllegalState("a step is already under way; take one step at a time")
        elif last_run is None:
            run = self._last_run = self._core.begin()
        else:
            run = self._last_run = self._core.begin_next_step(last_run)

        value = NO_STEP  # This stays if the grace of a stop cancels the run's scope.
        try:
            if spanning_run is not None:
                value = await _step_within(spanning_run)
            else:
                with run, trio.CancelScope() as scope:
                    run.scope = scope
                    is_first_step = last_run is None
                    if is_first_step or run.engine.injector.unresolved:
                        await run.prepare(lets_others_start=is_first_step)
                    value = await run.driver.drive(once=True)
                    while value is NO_STEP and run.raise_or_start_over():
                        value = await run.driver.drive(once=True)
        except BaseException as error:
            # After a cancellation, the next call tries the same step again.
            self._done = not isinstance(error, trio.Cancelled)
            if isinstance(error, StopAsyncIteration):
                raise not_the_end(error) from error
            raise
        if value is not NO_STEP:
            return value

        self._done = True
        if spanning_run is None:
            await trio.lowlevel.checkpoint()
        else:
            await spanning_run.join_forks()
        raise StopAsyncIteration

    async def asend(self, value: None) -> Any:
        return await self.__anext__()

    async def athrow(self, kind: Any, error: Any = None, traceback: Any = None) -> Any:
        """End the iteration. An ``InterruptNotice`` ends the run too; all else is raised here."""
        thrown = kind if error is None else error
        if isinstance(thrown, type):
            thrown = thrown()
        has_begun = self._last_run is not None or self._spanning_run is not None
        if has_begun and not self._done and isinstance(thrown, InterruptNotice):
            if not isinstance(thrown, InterruptKeepContext):
                self._core.request(thrown)
                async for _ in self:  # After an interrupt, only the steps of FINALLYs are left.
                    pass
            thrown = StopAsyncIteration()
        await self.aclose()
        raise thrown

    async def aclose(self) -> None:
        """End the iteration. A later ``run()`` goes on with the next node."""
        self._done = True
        await trio.lowlevel.cancel_shielded_checkpoint()


async def _step_within(run: Run) -> Any:
    """Take one step of a spanning run. Returns its value, or ``NO_STEP`` if the run has halted."""
    if run.halt is not None:  # The last call was cancelled, and its step is still to do.
        run.try_again()
    run.engine.start_slice()
    value = await run.driver.drive(once=True)
    while value is NO_STEP and run.raise_or_start_over():
        value = await run.driver.drive(once=True)
    # Forks and helpers get to run between steps. A cancellation here would lose the step's value.
    await trio.lowlevel.cancel_shielded_checkpoint()
    return value


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def stepping(core: InterpreterCore) -> AsyncIterator[Steps]:
    """Keep one run open for the length of a block, which takes the steps.

    If the block is cancelled or the run has been told to end, the FINALLYs that are owed run as
    the block is left. Otherwise the position stays as it is, for a later run.
    """
    run = core.begin()
    async with run.spanning():
        steps = Steps(core, run)
        # Move on to the first node, so that the block can read it as current_node.
        core.engine.machine.redirect()
        core.engine.machine.settle()
        is_cancelled = False
        try:
            yield steps
        except BaseException as error:
            cancellations, _ = split(error, (trio.Cancelled,))
            is_cancelled = bool(cancellations)
            raise
        finally:
            steps._done = True
            if run.halt is None and (is_cancelled or core.engine.state.halting):
                await run.driver.drive()  # This starts no step but those of a FINALLY.
                run.raise_from_halt()
