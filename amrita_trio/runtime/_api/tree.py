"""The part of ``WorkflowInterpreter`` that concerns its tree: relatives, stopping and waiting."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Literal, Self, cast, overload

import trio

from ..._errors import combine, reraise
from ..._nursery import let_others_start
from ..._util import check_seconds
from ...exceptions import IllegalState, InterruptNotice
from .._core import InterpreterCore
from .._run import Run
from .base import InterpreterBase
from .joining import Completion, join

Errors = list[BaseException | None]


class TreeMethods(InterpreterBase):
    """The methods that reach other interpreters. None waits for a run that waits for the caller."""

    @property
    def id(self) -> str:
        return self._core.engine.id

    @property
    def parent(self) -> Self | None:
        parent = self._core.tree.parent
        return None if parent is None else cast("Self", parent.owner.engine.interpreter)

    @property
    def top_interpreter(self) -> Self:
        top = self
        while top.parent is not None:
            top = top.parent
        return top

    @property
    def sub_interpreters(self) -> dict[str, Self]:
        """The direct children, by id."""
        return {
            child.engine.id: child.engine.interpreter for child in self._core.tree.children.copy()
        }

    @property
    def all_sub_interpreters(self) -> dict[str, Self]:
        """Every descendant, by id. For the top interpreter only."""
        cores = self._descendants("all_sub_interpreters")
        return {core.engine.id: core.engine.interpreter for core in cores}

    def _descendants(self, asker: str) -> Iterable[InterpreterCore]:
        """``asker`` names the public member, for the error if this is not the top interpreter."""
        if self._core.tree.parent is not None:
            raise IllegalState(f"{asker} is for the top interpreter; use top_interpreter.{asker}")
        return self._core.tree.descendants()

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
        return self._stop(self._with_self(self._core.tree.children, exclude_self), eol, grace)

    async def terminate_all(
        self, eol: bool = True, exclude_self: bool = False, *, grace: float = inf
    ) -> None:
        """``terminate()`` the whole tree. For the top interpreter only."""
        cores = self._with_self(self._descendants("terminate_all()"), exclude_self)
        await self._stop(cores, eol, grace)

    def _with_self(
        self, cores: Iterable[InterpreterCore], exclude_self: bool
    ) -> list[InterpreterCore]:
        if exclude_self:
            return [*cores]
        return [self._core, *cores]

    def _stop(self, cores: list[InterpreterCore], eol: bool, grace: float) -> Completion:
        """Tell each of them to stop, and return the completion of those that are running."""
        check_seconds("grace", grace)
        runs = []
        for core in cores:
            run = core.run
            if run is None:
                if eol:
                    core.tree.detach()
            elif run.started_by_finally and core is not self._core:
                continue  # A FINALLY has started this run, so only a stop of its own reaches it.
            else:
                if eol:
                    run.when_over(core.tree.detach)
                runs.append(run)
            core.request(None, grace)
        return Completion(partial(join, runs), runs, reports_error=False)

    # Waiting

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
            ending = await run.wait()
            if ending.error is not None:
                reraise(ending.error)

        return Completion(wait, [run], reports_error=True)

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

        With ``return_exc``, return the last error of each, or None, instead.
        """
        return await self._wait(self._core.tree.children.copy, return_exc, exclude_self)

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
        """``others`` lists the interpreters to wait for, and is asked again as the tree grows."""
        cores = self._with_self(others(), exclude_self)
        earlier_errors = {core: core.engine.state.error for core in cores}
        cores = await _join_until_none_runs(cores, others)
        if return_exc:
            return [core.engine.state.error for core in cores]
        new_errors = []
        for core in cores:
            error = core.engine.state.error
            if error is not None and error is not earlier_errors.get(core):
                new_errors.append(error)
        failure = combine(None, new_errors, self._core.engine.machine.registers.ignored)
        if failure is not None:
            reraise(failure)
        return None


async def _join_until_none_runs(
    first: list[InterpreterCore], others: Callable[[], Iterable[InterpreterCore]]
) -> list[InterpreterCore]:
    """Wait for the runs of these interpreters, which may start and fork meanwhile.

    Returns every interpreter that has been seen, including those that have left the tree since.
    """
    seen = dict.fromkeys(first)  # An ordered set.
    joined: set[Run] = set()  # ``join`` skips some runs, and those must not be tried for ever.
    await let_others_start()
    while True:
        seen |= dict.fromkeys(others())
        current_runs = (core.run for core in seen)
        new_runs = [run for run in current_runs if run is not None and run not in joined]
        joined.update(new_runs)
        await join(new_runs)
        if not new_runs:
            return list(seen)
