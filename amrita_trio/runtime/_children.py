"""Children that run within one step of their parent: the base of FUN_BLOCK, MAP and the like."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import attrs
import trio

from .._errors import ErrorTypes, combine, reraise, split
from .._nursery import FlatNursery
from .._threads import Wakeup
from ..di._binding import Values
from ..di._injector import Injector
from ..exceptions import IllegalState
from ..node.core import NodeComposeRendered
from ..streaming import SuspendObjectStream
from ..streaming._gate import current_host
from ._driver import Driver, Stopped
from ._exits import Finish
from .workflow import UNSET, Middleware, Unset, WorkflowInterpreter

# A child runs in its parent's task, which is cheapest, but every so many levels it gets a task
# of its own, so that neither Python's recursion limit nor the cost of an await grows with depth.
_LEVELS_PER_TASK = 16


@attrs.frozen(eq=False)
class Recipe:
    graph: NodeComposeRendered
    middleware: Middleware | Unset | None = UNSET
    object_io: SuspendObjectStream[Any] | None = None
    reusable: bool = False


class Step:
    """The step that is running, as seen by a built-in instruction that does the work of one."""

    __slots__ = ("operands", "stopped", "_pc", "_driver")

    def __init__(self, func: object) -> None:
        """``func`` is the function of the node that asks, which must be the one that is running."""
        driver = current_host.get()
        if not (isinstance(driver, Driver) and driver.is_running(func)):
            raise IllegalState("an instruction cannot be called; put it in a workflow and run that")
        self._pc: WorkflowInterpreter[Any] = driver.engine.interpreter
        self._driver = driver
        self.operands = driver.machine.frame.env.operands
        self.stopped = False  # A request to the parent has cut some of the work short.

    @property
    def injector(self) -> Injector:
        return self._driver.engine.injector

    @property
    def ignored(self) -> ErrorTypes:
        return self._driver.machine.ignored

    async def with_helper(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """Call the item at the next address and hand its value to ``work``, unless it jumped."""
        value = await self._pc.call_offset(1, *self.operands.args, **self.operands.kwargs)
        return None if self._driver.machine.jump is not None else await work(value)

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Cancel the block if the run is told to stop. For waiting that is not a node's."""
        with trio.CancelScope() as scope, self._pc._engine.control.listening(_Alarm(self, scope)):
            if self.must_stop:
                scope.cancel()
            yield
        self.stopped |= scope.cancelled_caught

    @property
    def must_stop(self) -> bool:
        return (
            self._driver.obeys and self._pc._engine.control.halting and not self._driver.in_cleanup
        )

    async def run(
        self, recipe: Recipe, operands: Values | None = None, lender: Driver | None = None
    ) -> tuple[bool, Any]:
        """Run a child. Gives whether it got to its end, and the value of its last node."""
        child = self._child_for(recipe)
        life, owner = child._life, self._pc._life.run
        life.reset(operands or self.operands)
        run = life.begin(loop=None if owner is None else owner.loop)
        run.lender = lender
        if owner is not None and self._driver.obeys:
            owner.adopt(run, self._driver.in_cleanup)
        try:
            value = await life.execute(run)
        finally:
            if owner is not None:
                owner.owned.discard(run)
            if self._pc._reusable.get(recipe) is not child:
                child._detach()
            elif not life.at_rest:
                life.rewind()
        finished = isinstance(run.halt, Finish)
        self.stopped |= not finished and self.must_stop
        return finished, value if finished else None

    def _child_for(self, recipe: Recipe) -> WorkflowInterpreter[Any]:
        pc = self._pc
        child = pc._reusable.get(recipe)
        # Extras that come from providers are new in each of the parent's runs.
        if child is not None and child._life.run is None and not pc._life.has_providers:
            child._children.clear()
            pc._children[child] = None
            return child
        if child is not None and not child.is_running:
            child._detach()
            del pc._reusable[recipe]
        child = pc.fork_interpreter(recipe.graph, recipe.middleware, recipe.object_io)
        child._engine.machine.may_suspend = False
        child._engine.depth = pc._engine.depth + 1
        if recipe.reusable:
            pc._reusable.setdefault(recipe, child)
        return child

    async def run_one(self, recipe: Recipe) -> None:
        if (self._pc._engine.depth + 1) % _LEVELS_PER_TASK == 0:
            async with self.concurrently() as group:
                group.start_soon(self.run, recipe, name="amrita_trio FUN_BLOCK")
            return
        try:
            await self.run(recipe, None, self._driver if self._driver.sprinting else None)
        except BaseException as error:
            failure = split(error, (trio.Cancelled,))[1]
            if failure is None or (wrapped := combine(None, [failure], self.ignored)) is None:
                raise
            reraise(wrapped)
        self._raise_if_stopped()

    def steers(self, error: BaseException) -> bool:
        """Whether no CATCH could see ``error``, so that nothing else should hold it back."""
        return not self._driver.machine.catchable(error)

    @asynccontextmanager
    async def concurrently(self) -> AsyncIterator[FlatNursery]:
        async with FlatNursery(self.ignored) as group:
            yield group
        self._raise_if_stopped()

    def _raise_if_stopped(self) -> None:
        if self.stopped:
            raise self._pc._engine.control.notice or Stopped()


class _Alarm(Wakeup):
    def __init__(self, step: Step, scope: trio.CancelScope) -> None:
        super().__init__()
        self._step = step
        self._scope = scope

    def set(self) -> None:
        if self._step.must_stop:
            super().set()
