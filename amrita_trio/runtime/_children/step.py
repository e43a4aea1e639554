"""Children that run within one step of their parent: the base of FUN_BLOCK, MAP and the like."""

from __future__ import annotations

import reprlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import attrs
import trio

from ..._errors import ErrorTypes, add_note, combine, reraise, split
from ..._nursery import FlatNursery
from ..._threads import Loop
from ...di._binding import Values
from ...di._injector import Injector
from ...di._lifetime import lazy_reader, open_lifetime
from ...exceptions import IllegalState
from ...machine._exits import Finish
from ...node._graph import address_of
from ...node.core import NodeComposeRendered
from ...observers import MapProgress
from ...streaming import SuspendObjectStream
from ...streaming._gate import current_host
from .._api.base import core_of
from .._core import InterpreterCore
from .._driver import Driver
from .._run import Run
from ..workflow import UNSET, Middleware, Unset, WorkflowInterpreter

# A child runs in its parent's task, which is cheapest, but every so many levels it gets a task
# of its own, so that neither Python's recursion limit nor the cost of an await grows with depth.
_LEVELS_PER_TASK = 16


@attrs.frozen(eq=False)
class ChildSpec:
    graph: NodeComposeRendered
    role: str  # What the key log calls it.
    middleware: Middleware | Unset | None = UNSET
    object_io: SuspendObjectStream[Any] | None = None
    reusable: bool = False


class Step:
    """The step that is running, as seen by a built-in instruction that does the work of one."""

    __slots__ = ("operands", "stopped", "_core", "driver")

    def __init__(self, func: object) -> None:
        """``func`` is the function of the node that asks, which must be the one that is running."""
        driver = current_host.get()
        if not (type(driver) is Driver and driver.is_running(func)):
            raise IllegalState("an instruction cannot be called; put it in a workflow and run that")
        self._core = core_of(driver.engine.interpreter)
        self.driver = driver
        self.operands = driver.machine.frame.env.operands
        self.stopped = False  # A request to the parent has cut some of the work short.

    @property
    def injector(self) -> Injector:
        return self.driver.injector

    @property
    def ignored(self) -> ErrorTypes:
        return self.driver.machine.registers.ignored

    async def with_helper(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """Call the item at the next address and hand its value to ``work``, unless it jumped."""
        pc = self.driver.engine.interpreter
        value = await pc.call_offset(1, *self.operands.args, **self.operands.kwargs)
        return None if self.driver.machine.jump is not None else await work(value)

    async def with_lazy_helper(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """The same for an iterator, whose call-scoped providers stay open while it is read."""

        def read(value: Any) -> Awaitable[Any]:
            lazy_reader.set(None)
            return work(value)

        async with open_lifetime(self.injector.cleanup_timeout) as lifetime:
            token = lazy_reader.set(lifetime)
            try:
                return await self.with_helper(read)
            finally:
                lazy_reader.reset(token)

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Cancel the block if the run is told to stop. For waiting that is not a node's."""
        driver, loop = self.driver, Loop()

        def look() -> None:
            if driver.must_stop:
                loop.post(scope.cancel)

        with trio.CancelScope() as scope, driver.engine.control.listening(look):
            look()
            yield
        self.stopped |= scope.cancelled_caught

    async def run(
        self, spec: ChildSpec, role: str, operands: Values | None = None
    ) -> tuple[bool, Any]:
        """Run a child. Gives whether it got to its end, and the value of its last node."""
        child, run = self.begin(spec, role, operands or self.operands)
        try:
            value = await run.execute()
        finally:
            finished = self._end(spec, child, run)
        return finished, value if finished else None

    def begin(self, spec: ChildSpec, role: str, operands: Values) -> tuple[InterpreterCore, Run]:
        driver, owner = self.driver, self._core.run
        child = self._child_for(spec)
        run = child.begin(None if owner is None else owner.loop, operands)
        child.engine.machine.join(driver.machine, spec.role)
        child.engine.machine.count_from((driver.machine, role))
        if owner is not None and driver.obeys:
            owner.adopt(run, role, driver.in_cleanup)
        return child, run

    def _end(self, spec: ChildSpec, child: InterpreterCore, run: Run) -> bool:
        finished = type(run.halt) is Finish
        if self._core.kept.get(spec) is not child:
            child.detach()
        elif not finished:
            child.engine.machine.rewind()
        self.stopped |= not finished and self.driver.must_stop
        return finished

    def let_go(self, spec: ChildSpec, child: InterpreterCore, finished: bool) -> None:
        """For a resumable child. If it has not finished, its machine lives on without it."""
        kept = self._core.kept
        if kept.get(spec) is child and not finished:
            del kept[spec]
        if kept.get(spec) is not child:
            child.detach()

    def _child_for(self, spec: ChildSpec) -> InterpreterCore:
        parent = self._core
        child, extras = parent.kept.get(spec), self.driver.injector.given
        if child is not None and child.inherited is not extras:
            parent.forget_children()
        elif child is not None and child.run is None:
            child.engine.injector.inherit_from(self.driver.injector)
            child.children.clear()
            parent.children[child] = None
            return child
        pc = parent.engine.interpreter
        child = core_of(pc.fork_interpreter(spec.graph, spec.middleware, spec.object_io))
        child.engine.machine.allow_suspend(False)
        child.depth, child.inherited = parent.depth + 1, extras
        if spec.reusable:
            parent.kept.setdefault(spec, child)
        return child

    async def run_one(self, spec: ChildSpec, role: str) -> None:
        """Run a child as an awaited call would, sharing the parent's context variables."""
        if (self._core.depth + 1) % _LEVELS_PER_TASK == 0:
            context = trio.lowlevel.current_task().context

            async def in_that_context() -> None:
                trio.lowlevel.current_task().context = context
                await trio.lowlevel.cancel_shielded_checkpoint()  # It counts from the next turn.
                await self.run(spec, role)

            async with self.concurrently() as group:
                group.start_soon(in_that_context, name=f"amrita_trio {role}")
            return
        child, run = self.begin(spec, role, self.operands)
        try:
            await run.execute()
        except BaseException as error:
            failure = split(error, (trio.Cancelled,))[1]
            if failure is None or (wrapped := combine(None, [failure], self.ignored)) is None:
                raise
            reraise(wrapped)
        finally:
            self._end(spec, child, run)
        if self.stopped:
            raise self.driver.stop_signal()

    def report_progress(self, done: int, total: int | None) -> None:
        engine, machine = self.driver.engine, self.driver.machine
        if engine.active_observers:
            engine.report(MapProgress, address_of(machine.graph, machine.ip)[:-1], done, total)

    def steers(self, error: BaseException) -> bool:
        """Whether no CATCH could see ``error``, so that nothing else should hold it back."""
        return not self.driver.machine.catchable(error)

    @asynccontextmanager
    async def concurrently(self) -> AsyncIterator[FlatNursery]:
        async with FlatNursery(self.ignored) as group:
            yield group
        if self.stopped:
            raise self.driver.stop_signal()


def note_item(step: Step, errors: list[BaseException], index: int, item: object) -> None:
    for error in errors:
        if not step.steers(error) and not isinstance(error, trio.Cancelled):
            add_note(error, f"in item {index} of a MAP: {reprlib.repr(item)}")


async def run_whole(pc: WorkflowInterpreter[Any]) -> tuple[bool, Any]:
    """Like ``Step.run``, for an interpreter that has no parent and will not be run again."""
    core = core_of(pc)
    core.engine.machine.allow_suspend(False)
    value = await (run := core.begin()).execute()
    return type(run.halt) is Finish, value
