"""Running a workflow one step at a time."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

import trio

from .._errors import not_the_end, split
from ..exceptions import IllegalState
from ._lifecycle import Lifecycle
from ._run import Run


class Steps:
    """An async iterator over the values of a workflow's steps.

    Not a generator, so leaving it early needs no finalizer. Without a run around it, each step
    is a run of its own, and between steps the interpreter is idle.
    """

    def __init__(self, life: Lifecycle, run: Run | None = None) -> None:
        self._life = life
        self._run = run
        self._started = False
        self._done = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        life, run = self._life, self._run
        shown = False
        if self._done:
            await trio.lowlevel.checkpoint()
        elif run is not None:
            if run.driver.anchor is not None:
                raise IllegalState("a step is already under way; take one step at a time")
            shown = await self._step(run)
            await (trio.lowlevel.cancel_shielded_checkpoint() if shown else run.join_forks())
        else:
            first, self._started = not self._started, True
            async with life.begin(spans_steps=False, continuing=not first) as run:
                await life.prepare(courteous=first)
                shown = await self._step(run)
        if run is None or not shown:
            raise StopAsyncIteration
        return run.driver.shown

    async def _step(self, run: Run) -> bool:
        engine = self._life.engine
        if run.halt is not None:  # The last call was cancelled, and its step is still to do.
            run.halt = run.driver.signal = engine.machine.halt = None
        self._done = True
        engine.start_slice()
        try:
            self._done = not await self._life.proceed(run, one_step=True)
        except trio.Cancelled:
            self._done = False
            raise
        except StopAsyncIteration as error:
            raise not_the_end(error) from error
        return not self._done

    async def aclose(self) -> None:
        """End the iteration. A later ``run()`` goes on with the next node."""
        self._done = True
        await trio.lowlevel.cancel_shielded_checkpoint()


@asynccontextmanager
async def stepping(life: Lifecycle) -> AsyncIterator[Steps]:
    async with life.begin() as run:
        steps = Steps(life, run)
        await life.prepare(courteous=True)
        machine = life.engine.machine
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
            if run.halt is None and (cancelled or life.engine.control.halting):
                life.engine.control.stale = False
                await life.proceed(run)  # Starts no step but those of a FINALLY.
