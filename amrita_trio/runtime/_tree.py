"""The part of ``WorkflowInterpreter`` that makes it a member of a tree: stopping and waiting."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Iterable, Iterator
from math import inf
from typing import Any, Generic, Literal, Self, TypeVar, overload

import attrs
import trio

from .._errors import combine, reraise
from .._nursery import let_others_start
from .._util import check_seconds
from ..exceptions import IllegalState, InterruptNotice
from ._lifecycle import Lifecycle
from ._run import Run

T = TypeVar("T")
Errors = list[BaseException | None]


@attrs.frozen
class _Later(Generic[T]):
    """Like a coroutine, but it may be awaited any number of times, including never."""

    _func: Callable[[], Awaitable[T]]

    def __await__(self) -> Generator[Any, None, T]:
        return self._func().__await__()


# Which run each task is waiting for in a terminate* or wait_all* call.
_awaited: dict[trio.lowlevel.Task, Run] = {}


def _would_deadlock(run: Run, task: trio.lowlevel.Task) -> bool:
    """Whether ``run`` cannot end before ``task`` goes on, directly or through other waits."""
    waits = _awaited.copy()
    seen, todo = {run}, [run]
    while todo:
        run = todo.pop()
        if run.encloses(task):
            return True
        further = {other for waiter, other in waits.items() if run.encloses(waiter)} - seen
        seen |= further
        todo += further
    return False


async def _join(runs: Iterable[Run]) -> None:
    """Wait for each run, except those that are waiting for the caller."""
    task = trio.lowlevel.current_task()
    await trio.lowlevel.checkpoint()
    for run in runs:
        if not (run.ended or _would_deadlock(run, task)):
            _awaited[task] = run
            try:
                await run.wait()
            finally:
                del _awaited[task]


class TreeMember:
    _life: Lifecycle
    _parent: Any
    _children: dict[Any, None]  # An ordered set.

    @property
    def id(self) -> str:
        return self._life.id

    @property
    def parent(self) -> Self | None:
        parent: Self | None = self._parent
        return parent

    @property
    def top_interpreter(self) -> Self:
        top = self
        while top._parent is not None:
            top = top._parent
        return top

    @property
    def sub_interpreters(self) -> dict[str, Self]:
        """The direct children, by id."""
        return {child.id: child for child in self._children.copy()}

    @property
    def all_sub_interpreters(self) -> dict[str, Self]:
        """Every descendant, by id. For the top interpreter only."""
        return {member.id: member for member in self._descendants("all_sub_interpreters")}

    def _descendants(self, asker: str) -> Iterator[Self]:
        if self._parent is not None:
            raise IllegalState(f"{asker} is for the top interpreter; use top_interpreter.{asker}")
        members = [*self._children]
        for member in members:
            members += member._children.copy()
        return iter(members)

    def _detach(self) -> None:
        if self._parent is not None:
            self._parent._children.pop(self, None)

    @property
    def is_running(self) -> bool:
        return self._life.run is not None

    @property
    def pending_stop(self) -> bool:
        """True from a ``terminate()`` until the next run starts."""
        return self._life.engine.control.pending_stop

    # Stopping

    def interrupt(self, message: str | None = None, *, grace: float = inf) -> None:
        """End the run at its next node boundary and clear its state. Works from any thread.

        After ``grace`` seconds the node in flight is cancelled.
        """
        self._life.request(InterruptNotice(message), check_seconds("grace", grace))

    async def terminate(self, eol: bool = True, *, grace: float = inf) -> None:
        """Stop after the current node, and wait for that. A later ``run()`` goes on from there.

        After ``grace`` seconds the node in flight is cancelled. ``eol`` takes the interpreter out
        of its parent's ``sub_interpreters``.
        """
        await self._stop([self], eol, grace)

    def terminate_all_forks(
        self, eol: bool = True, exclude_self: bool = False, *, grace: float = inf
    ) -> Awaitable[None]:
        """Tell this interpreter and its direct children to stop, now. Await the result to wait."""
        return self._stop(self._with_self(self._children.copy(), exclude_self), eol, grace)

    async def terminate_all(
        self, eol: bool = True, exclude_self: bool = False, *, grace: float = inf
    ) -> None:
        """``terminate()`` the whole tree. For the top interpreter only."""
        members = self._with_self(self._descendants("terminate_all()"), exclude_self)
        await self._stop(members, eol, grace)

    def _with_self(self, members: Iterable[Self], exclude_self: bool) -> list[Self]:
        return [*members] if exclude_self else [self, *members]

    def _stop(self, members: list[Self], eol: bool, grace: float) -> Awaitable[None]:
        check_seconds("grace", grace)
        runs = []
        for member in members:
            life, run = member._life, member._life.run
            if run is not None and run.protected and member is not self:
                continue  # It is doing a FINALLY's work.
            if eol and run is None:
                member._detach()
            elif eol:
                life.on_idle = member._detach
            life.request(None, grace)
            if run is not None:
                runs.append(run)
        return _Later(lambda: _join(runs))

    # Waiting

    @property
    def wait(self) -> Awaitable[None]:
        """Await this to wait for the run in progress. It raises that run's error."""
        run = self._life.run
        if run is None:
            raise IllegalState(
                "this interpreter is not running; start it with `await nursery.start(pc.run)` "
                "or start_fork() before you wait"
            )

        async def wait() -> None:
            if run.encloses(trio.lowlevel.current_task()):
                raise IllegalState("a run cannot wait for itself; use wait_all_forks()")
            await run.wait()
            if run.failure is not None:
                reraise(run.failure)

        return _Later(wait)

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
        return await self._wait(lambda: self._children.copy(), return_exc, exclude_self)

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
        self, others: Callable[[], Iterable[Self]], return_exc: bool, exclude_self: bool
    ) -> Errors | None:
        members = dict.fromkeys(self._with_self(others(), exclude_self))
        earlier = {member: member._life.error for member in members}
        await let_others_start()
        joined: set[Run] = set()
        while True:  # Members may start, and fork, while we wait.
            members |= dict.fromkeys(others())
            runs = [run for member in members if (run := member._life.run) and run not in joined]
            joined.update(runs)
            await _join(runs)
            if not runs:
                break
        if return_exc:
            return [member._life.error for member in members]
        errors = [
            error
            for member in members
            if (error := member._life.error) is not None and error is not earlier.get(member)
        ]
        if (error := combine(None, errors, self._life.engine.machine.ignored)) is not None:
            reraise(error)
        return None
