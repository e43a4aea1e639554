"""What a built-in instruction that is one step can do: call a node, and begin and end children."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import attrs
import trio

from ..._errors import ErrorTypes, combine, reraise, split
from ..._nursery import FlatNursery
from ..._threads import LoopHandle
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
from .._trio_internals import run_in_context
from ..workflow import UNSET, Middleware, Unset, WorkflowInterpreter

# A plain FUN_BLOCK runs in its parent's task, which is cheapest. But every so many levels it gets a
# task of its own, so that neither Python's stack nor the cost of an await grows with the depth.
_LEVELS_PER_TASK = 16


@attrs.frozen(eq=False)
class ChildSpec:
    """How to make the interpreter of one child."""

    graph: NodeComposeRendered
    role: str  # What the key log calls the child.
    middleware: Middleware | Unset | None = UNSET
    object_io: SuspendObjectStream[Any] | None = None
    reusable: bool = False  # The parent keeps the interpreter for its next call.


class InstructionStep:
    """The step that is running, as a built-in instruction sees it.

    It lasts as long as the step, and owns only ``stopped``: whether a stop of the parent has cut
    some of the step's work short. Such a step must not return as if it were complete.
    """

    __slots__ = ("operands", "stopped", "_core", "driver")

    def __init__(self, func: object) -> None:
        """``func`` is the function of the node that asks, which must be the one that is running."""
        driver = current_host.get()
        if not (type(driver) is Driver and driver.is_running(func)):
            raise IllegalState("an instruction cannot be called; put it in a workflow and run that")
        self._core: InterpreterCore = driver.engine.tree.owner
        self.driver = driver
        self.operands = driver.machine.frame.env.operands
        self.stopped = False

    @property
    def injector(self) -> Injector:
        return self.driver.injector

    @property
    def ignored(self) -> ErrorTypes:
        return self.driver.machine.registers.ignored

    def report_progress(self, done: int, total: int | None) -> None:
        engine = self.driver.engine
        if engine.active_observers:
            machine = self.driver.machine
            instruction = address_of(machine.graph, machine.ip)[:-1]
            engine.report(MapProgress, instruction, done, total)

    # The node that gives the instruction its input

    async def with_input(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """Call the node at the next address, and return what ``work`` makes of its value.

        If that node jumps, the instruction is being left. Then this returns None at once.
        """
        pc = self.driver.engine.interpreter
        value = await pc.call_offset(1, *self.operands.args, **self.operands.kwargs)
        if self.driver.machine.jump is not None:
            return None
        return await work(value)

    async def with_lazy_input(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """``with_input`` for a node that gives an iterator.

        The node's call-scoped providers stay open until ``work`` has finished reading.
        """

        def read(value: Any) -> Awaitable[Any]:
            lazy_reader.set(None)  # The nodes that ``work`` calls have providers of their own.
            return work(value)

        async with open_lifetime(self.injector.cleanup_timeout) as lifetime:
            token = lazy_reader.set(lifetime)
            try:
                return await self.with_input(read)
            finally:
                lazy_reader.reset(token)

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Cancel the block if the run is told to stop, and then set ``stopped``.

        A stop lets a node finish. This is for waiting that no node does, as for a MAP's next item.
        """
        driver = self.driver
        loop = LoopHandle()

        def cancel_if_stopped() -> None:
            if driver.must_stop:
                loop.post(scope.cancel)

        with trio.CancelScope() as scope, driver.engine.control.listening(cancel_if_stopped):
            cancel_if_stopped()
            yield
        if scope.cancelled_caught:
            self.stopped = True

    # Children

    def begin(self, spec: ChildSpec, label: str, operands: Values) -> tuple[InterpreterCore, Run]:
        """Begin the run of a plain child. The caller must execute it, and then call ``let_go``."""
        driver = self.driver
        parent_run = self._core.run  # An injected call may have none.
        child = self._interpreter_for(spec)
        run = child.begin(None if parent_run is None else parent_run.loop, operands)
        child.engine.machine.join(driver.machine, spec.role)
        child.engine.machine.count_from((driver.machine, label))
        if parent_run is not None and driver.obeys:
            parent_run.adopt(run, label, driver.in_cleanup)
        return child, run

    def _interpreter_for(self, spec: ChildSpec) -> InterpreterCore:
        parent = self._core
        extras = self.driver.injector.given
        child = parent.kept_children.get(spec)
        if child is not None and child.inherited_extras is not extras:
            parent.drop_kept_children()
        elif child is not None and child.run is None:
            child.engine.injector.inherit_from(self.driver.injector)
            child.tree.children.clear()
            child.tree.attach()
            return child
        pc = parent.engine.interpreter
        child = core_of(pc.fork_interpreter(spec.graph, spec.middleware, spec.object_io))
        child.engine.machine.allow_suspend(False)
        child.tree.depth = parent.tree.depth + 1
        child.inherited_extras = extras
        if spec.reusable:
            parent.kept_children.setdefault(spec, child)
        return child

    def let_go(self, spec: ChildSpec, child: InterpreterCore, has_finished: bool) -> None:
        """Take a child of the scheduler out of the tree, unless it will be used again.

        A child that has not finished cannot be, because its machine lives on in the child table.
        """
        kept = self._core.kept_children
        if kept.get(spec) is child:
            if has_finished:
                return
            del kept[spec]
        child.tree.detach()

    # A plain FUN_BLOCK. It has no siblings, so it needs no scheduler, which would triple its cost.

    async def run_inline(self, spec: ChildSpec, label: str) -> None:
        """Run one child as an awaited call would, sharing the parent's context variables."""
        if (self._core.tree.depth + 1) % _LEVELS_PER_TASK == 0:
            await self._run_in_a_task(spec, label)
        else:
            child, run = self.begin(spec, label, self.operands)
            try:
                await run.execute()
            except BaseException as error:
                # The error arrives as a group, just as it would from a task.
                _, failure = split(error, (trio.Cancelled,))
                group = None if failure is None else combine(None, [failure], self.ignored)
                if group is None:
                    raise
                reraise(group)
            finally:
                self._end_inline(spec, child, run)
        if self.stopped:
            raise self.driver.stop_exception()

    async def _run_in_a_task(self, spec: ChildSpec, label: str) -> None:
        async def run_child() -> None:
            child, run = self.begin(spec, label, self.operands)
            try:
                await run.execute()
            finally:
                self._end_inline(spec, child, run)

        task = partial(run_in_context, trio.lowlevel.current_task().context, run_child)
        async with FlatNursery(self.ignored) as nursery:
            nursery.start_soon(task, name=f"amrita_trio {label}")

    def _end_inline(self, spec: ChildSpec, child: InterpreterCore, run: Run) -> None:
        has_finished = type(run.halt) is Finish
        if self._core.kept_children.get(spec) is not child:
            child.engine.machine.close_frames()  # It may have been cancelled at a wait.
            child.tree.detach()
        elif not has_finished:
            child.engine.machine.rewind()
        if not has_finished and self.driver.must_stop:
            self.stopped = True


async def run_whole(pc: WorkflowInterpreter[Any]) -> tuple[bool, Any]:
    """Run an interpreter that has no parent and will not be run again.

    Returns whether it got to its end, and the value of its last node.
    """
    core = core_of(pc)
    core.engine.machine.allow_suspend(False)
    run = core.begin()
    value = await run.execute()
    return type(run.halt) is Finish, value
