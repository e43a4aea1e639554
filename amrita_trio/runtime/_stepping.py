"""Running a workflow one step at a time."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

import trio

from .._errors import not_the_end, split
from ..exceptions import IllegalState
from ._driver import NO_STEP
from ._member import Member
from ._run import Run


class Steps:
    """An async iterator over the values of a workflow's steps.

    Not a generator, so leaving it early needs no finalizer. Without a run around it, each step
    is a run of its own, and between steps the interpreter is idle.
    """

    def __init__(self, member: Member, run: Run | None = None) -> None:
        self._member = member
        self._run = run
        self._started = False
        self._done = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        if self._done:
            await trio.lowlevel.checkpoint()
            raise StopAsyncIteration
        if self._run is None:
            run = self._member.begin(continuing=self._started)
            step, self._started = run.step(courteous=not self._started), True
        elif self._run.driver.anchor is None:
            step = _step_within(self._run)
        else:
            raise IllegalState("a step is already under way; take one step at a time")
        try:
            value = await step
        except BaseException as error:
            self._done = not isinstance(error, trio.Cancelled)  # Then it is tried again.
            if isinstance(error, StopAsyncIteration):
                raise not_the_end(error) from error
            raise
        if value is NO_STEP:
            self._done = True
            await (trio.lowlevel.checkpoint() if self._run is None else self._run.join_forks())
            raise StopAsyncIteration
        return value

    async def aclose(self) -> None:
        """End the iteration. A later ``run()`` goes on with the next node."""
        self._done = True
        await trio.lowlevel.cancel_shielded_checkpoint()


async def _step_within(run: Run) -> Any:
    if run.halt is not None:  # The last call was cancelled, and its step is still to do.
        run.try_again()
    run.engine.start_slice()
    value = await run.proceed(once=True)
    await trio.lowlevel.cancel_shielded_checkpoint()
    return value


@asynccontextmanager
async def stepping(member: Member) -> AsyncIterator[Steps]:
    run, machine = member.begin(), member.engine.machine
    async with run.spanning():
        steps = Steps(member, run)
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
            if run.halt is None and (cancelled or member.engine.state.halting):
                await run.proceed(restart=False)  # Starts no step but those of a FINALLY.
