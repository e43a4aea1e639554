"""Waiting for other runs to end, without ever waiting for one that is waiting for the caller.

A node may stop or wait for its whole tree, which includes its own run and those above it. Two
siblings may each wait for the other. To wait for such a run would be a deadlock, so ``join`` skips
it. For that, each ``join`` records whom it is waiting for.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import trio
from trio.lowlevel import Task

from ..._errors import reraise
from ...exceptions import IllegalState
from .._run import Run


@attrs.frozen(eq=False)
class Completion:
    """The end of some runs. Like a future, it may be awaited any number of times, or never."""

    _wait: Callable[[], Awaitable[None]]
    _runs: list[Run]
    _reports_error: bool  # If so, there is one run, and its error is the completion's own.

    def __attrs_post_init__(self) -> None:
        for run in self._runs:
            run.watched = True  # Or run_step_by() could use the object again, and clear its ending.

    def __await__(self) -> Generator[Any, None, None]:
        return self._wait().__await__()

    def done(self) -> bool:
        return all(run.ending is not None for run in self._runs)

    def exception(self) -> BaseException | None:
        if not self.done():
            raise IllegalState("the run has not ended yet; await this first, or ask done()")
        if not self._reports_error:
            return None
        ending = self._runs[0].ending
        assert ending is not None
        return ending.error

    def result(self) -> None:
        error = self.exception()
        if error is not None:
            reraise(error)


# For each task: the tasks at or below it that are in ``join``, and the run that each waits for.
# So a run finds the waits inside it under its own task, and need not search those of the process.
_waits_under: dict[Task | None, dict[Task, Run]] = {}


async def join(runs: Iterable[Run]) -> None:
    """Wait for each run, except those that are waiting for the caller."""
    await trio.lowlevel.checkpoint()
    task = trio.lowlevel.current_task()
    for run in runs:
        if run.ending is None and not _would_deadlock(run, task):
            with _recording_wait(task, run):
                await run.wait()


@contextmanager
def _recording_wait(task: Task, run: Run) -> Iterator[None]:
    lineage = _with_ancestors(task)
    for ancestor in lineage:
        _waits_under.setdefault(ancestor, {})[task] = run
    try:
        yield
    finally:
        for ancestor in lineage:
            del _waits_under[ancestor][task]
            if not _waits_under[ancestor]:
                del _waits_under[ancestor]


def _with_ancestors(task: Task) -> list[Task]:
    lineage = [task]
    while task.parent_nursery is not None:
        task = task.parent_nursery.parent_task
        lineage.append(task)
    return lineage


def _would_deadlock(run: Run, task: Task) -> bool:
    """Whether ``run`` cannot end before ``task`` goes on, directly or through other waits."""
    seen = {run}
    to_visit = [run]
    while to_visit:
        blocked = to_visit.pop()
        if blocked.encloses(task):
            return True
        waits = _waits_under.get(blocked.task, {}).copy()  # The run may be in another thread.
        for waiter, awaited in waits.items():
            if awaited not in seen and blocked.encloses(waiter):
                seen.add(awaited)
                to_visit.append(awaited)
    return False
