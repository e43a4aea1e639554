"""The part of ``WorkflowInterpreter`` that makes it a member of a tree: stopping and waiting."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Iterable
from math import inf
from typing import Any, Literal, Self, cast, overload

import attrs
import trio
from trio.lowlevel import Task

from ..._errors import combine, reraise
from ..._nursery import let_others_start
from ..._util import check_seconds
from ...exceptions import IllegalState, InterruptNotice
from .._core import InterpreterCore
from .._run import Run
from .base import InterpreterBase

Errors = list[BaseException | None]


@attrs.frozen(eq=False)
class Completion:
    """The end of some runs. Like a future, it may be awaited any number of times, or never."""

    _wait: Callable[[], Awaitable[None]]
    _runs: list[Run]
    _reports: bool  # Whether the error of a run is its own.

    def __attrs_post_init__(self) -> None:
        for run in self._runs:
            run.watched = True

    def __await__(self) -> Generator[Any, None, None]:
        return self._wait().__await__()

    def done(self) -> bool:
        return all(run.ending is not None for run in self._runs)

    def exception(self) -> BaseException | None:
        if not self.done():
            raise IllegalState("the run has not ended yet; await this first, or ask done()")
        ending = self._runs[0].ending if self._reports else None
        return None if ending is None else ending.error

    def result(self) -> None:
        if (error := self.exception()) is not None:
            reraise(error)


# The run that a task is waiting for in a terminate* or wait_all* call. It is listed under that
# task and under each one above it, so that a run finds the waits inside it without seeing the rest.
_waits_under: dict[Task | None, dict[Task, Run]] = {}


def _would_deadlock(run: Run, task: Task) -> bool:
    """Whether ``run`` cannot end before ``task`` goes on, directly or through other waits."""
    seen, todo = {run}, [run]
    while todo:
        run = todo.pop()
        if run.encloses(task):
            return True
        waits = _waits_under.get(run.task, {}).copy()
        further = {other for waiter, other in waits.items() if run.encloses(waiter)} - seen
        seen |= further
        todo += further
    return False


async def _join(runs: Iterable[Run]) -> None:
    """Wait for each run, except those that are waiting for the caller."""
    await trio.lowlevel.checkpoint()
    lineage = [task := trio.lowlevel.current_task()]
    while (nursery := lineage[-1].parent_nursery) is not None:
        lineage.append(nursery.parent_task)
    for run in runs:
        if run.ending is None and not _would_deadlock(run, task):
            for above in lineage:
                _waits_under.setdefault(above, {})[task] = run
            try:
                await run.wait()
            finally:
                for above in lineage:
                    del _waits_under[above][task]
                    if not _waits_under[above]:
                        del _waits_under[above]


class TreeMember(InterpreterBase):
    @property
    def id(self) -> str:
        return self._core.engine.id

    @property
    def parent(self) -> Self | None:
        parent = self._core.parent
        return None if parent is None else cast("Self", parent.engine.interpreter)

    @property
    def top_interpreter(self) -> Self:
        top = self
        while (parent := top.parent) is not None:
            top = parent
        return top

    @property
    def sub_interpreters(self) -> dict[str, Self]:
        """The direct children, by id."""
        return {child.engine.id: child.engine.interpreter for child in self._core.children.copy()}

    @property
    def all_sub_interpreters(self) -> dict[str, Self]:
        """Every descendant, by id. For the top interpreter only."""
        cores = self._descendants("all_sub_interpreters")
        return {core.engine.id: core.engine.interpreter for core in cores}

    def _descendants(self, asker: str) -> Iterable[InterpreterCore]:
        if self._core.parent is not None:
            raise IllegalState(f"{asker} is for the top interpreter; use top_interpreter.{asker}")
        return self._core.descendants()

    @property
    def is_running(self) -> bool:
        return self._core.engine.state.running

    @property
    def pending_stop(self) -> bool:
        """True from a ``terminate()`` until the next run starts."""
        return self._core.engine.state.pending_stop

    # Stopping

    def interrupt(self, message: str | None = None, *, grace: float = inf) -> None:
        """End the run at its next node boundary and clear its state. Works from any thread.

        After ``grace`` seconds the node in flight is cancelled.
        """
        self._core.request(InterruptNotice(message), check_seconds("grace", grace))

    async def terminate(self, eol: bool = True, *, grace: float = inf) -> None:
        """Stop after the current node, and wait for that. A later ``run()`` goes on from there.

        After ``grace`` seconds the node in flight is cancelled. ``eol`` takes the interpreter out
        of its parent's ``sub_interpreters``.
        """
        await self._stop([self._core], eol, grace)

    def terminate_all_forks(
        self, eol: bool = True, exclude_self: bool = False, *, grace: float = inf
    ) -> Completion:
        """Tell this interpreter and its direct children to stop, now. Await the result to wait."""
        return self._stop(self._with_self(self._core.children, exclude_self), eol, grace)

    async def terminate_all(
        self, eol: bool = True, exclude_self: bool = False, *, grace: float = inf
    ) -> None:
        """``terminate()`` the whole tree. For the top interpreter only."""
        cores = self._with_self(self._descendants("terminate_all()"), exclude_self)
        await self._stop(cores, eol, grace)

    def _with_self(
        self, cores: Iterable[InterpreterCore], exclude_self: bool
    ) -> list[InterpreterCore]:
        return [*cores] if exclude_self else [self._core, *cores]

    def _stop(self, cores: list[InterpreterCore], eol: bool, grace: float) -> Completion:
        check_seconds("grace", grace)
        runs = []
        for core in cores:
            run = core.run
            if run is not None and run.protected and core is not self._core:
                continue  # It is doing a FINALLY's work.
            if eol and run is None:
                core.detach()
            elif eol and run is not None:
                run.when_over(core.detach)
            core.request(None, grace)
            if run is not None:
                runs.append(run)
        return Completion(lambda: _join(runs), runs, reports=False)

    # WaitState

    @property
    def wait(self) -> Completion:
        """Await this to wait for the run in progress. It raises that run's error."""
        run = self._core.run
        if run is None:
            raise IllegalState(
                "this interpreter is not running; start it with `await nursery.start(pc.run)` "
                "or start_fork() before you wait"
            )

        async def wait() -> None:
            if run.encloses(trio.lowlevel.current_task()):
                raise IllegalState("a run cannot wait for itself; use wait_all_forks()")
            if (error := (await run.wait()).error) is not None:
                reraise(error)

        return Completion(wait, [run], reports=True)

    @overload
    async def wait_all_forks(
        self, return_exc: Literal[False] = False, exclude_self: bool = False
    ) -> None: ...
    @overload
    async def wait_all_forks(
        self, return_exc: Literal[True], exclude_self: bool = False
    ) -> Errors: ...
    async def wait_all_forks(
        self, return_exc: bool = False, exclude_self: bool = False
    ) -> Errors | None:
        """Wait for this interpreter and its direct children. Their errors are raised as a group.

        With ``return_exc``, give each member's last error, or None, instead.
        """
        return await self._wait(self._core.children.copy, return_exc, exclude_self)

    @overload
    async def wait_all(
        self, return_exc: Literal[False] = False, exclude_self: bool = False
    ) -> None: ...
    @overload
    async def wait_all(self, return_exc: Literal[True], exclude_self: bool = False) -> Errors: ...
    async def wait_all(self, return_exc: bool = False, exclude_self: bool = False) -> Errors | None:
        """``wait_all_forks()`` for the whole tree. For the top interpreter only."""
        return await self._wait(lambda: self._descendants("wait_all()"), return_exc, exclude_self)

    async def _wait(
        self, others: Callable[[], Iterable[InterpreterCore]], return_exc: bool, exclude_self: bool
    ) -> Errors | None:
        cores = dict.fromkeys(self._with_self(others(), exclude_self))
        earlier = {core: core.engine.state.error for core in cores}
        await let_others_start()
        joined: set[Run] = set()
        while True:  # Members may start, and fork, while we wait.
            cores |= dict.fromkeys(others())
            runs = [run for core in cores if (run := core.run) and run not in joined]
            joined.update(runs)
            await _join(runs)
            if not runs:
                break
        if return_exc:
            return [core.engine.state.error for core in cores]
        errors = [
            error
            for core in cores
            if (error := core.engine.state.error) is not None and error is not earlier.get(core)
        ]
        if (
            error := combine(None, errors, self._core.engine.machine.registers.ignored)
        ) is not None:
            reraise(error)
        return None
