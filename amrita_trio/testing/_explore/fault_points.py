"""Finding the points of a run at which a fault can happen: each step's start, waits and end.

A fault point is named by its node, by how often that node has run in its child, and by that child:
``wait 2 of 'fetch' #3 in MAP item 0``. So the name is the same in every run that has gone the same
way so far, whatever the other children are doing. That is how a trial finds a point of the
undisturbed run again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from types import CoroutineType
from typing import Any, Literal

import attrs
import trio
from trio.lowlevel import Task

from ... import instructions
from ...node._graph import Address, address_of
from ...node.core import Node, StepWithChildren
from ...observers import ChildStarted, Fact
from ...runtime._driver import Driver
from ...streaming._gate import current_host

# A step may wait any number of times, as in a loop. Its waits from this one on share a site.
_MOST_DISTINCT_WAITS = 3


@attrs.frozen
class FaultPoint:
    """One moment of one run.

    ``site`` stands for the point in the code. It is the same for each turn of a loop and for each
    item of a MAP, whereas ``name`` differs. ``can_raise`` says whether a node may be made to raise
    an error here.
    """

    name: str
    site: Hashable
    address: Address = ()
    can_raise: bool = False

    def has_same_name(self, other: FaultPoint) -> bool:
        return other.name == self.name


@attrs.define(eq=False)
class RunningStep:
    """One call of a node, while it runs inside ``cancel_scope``."""

    name: str
    node: Node[Any]
    driver: Driver
    address: Address
    wait_count: int = 0
    injected_error: Exception | None = None
    cancel_scope: trio.CancelScope = attrs.Factory(trio.CancelScope)

    def fail(self, error: Exception) -> None:
        """Cancel the node, and have the step raise ``error`` in place of the node's result."""
        self.injected_error = error
        self.cancel_scope.cancel()


# A task that a node starts inherits this, so the waits of that task count as the step's.
_current_step: ContextVar[RunningStep | None] = ContextVar("amrita_trio.testing.step", default=None)


class FaultPointFinder(trio.abc.Instrument):
    """Calls ``on_point`` at each fault point of one trial, before anything else can happen.

    The finder watches the run in three ways. As an observer it learns which child is which. As the
    drivers' interceptor it surrounds each call of a node, which gives the starts and the ends. As a
    Trio instrument it sees each task yield, which gives the waits. It also calls ``on_task_step``
    each time that any task has run.
    """

    def __init__(
        self,
        on_point: Callable[[FaultPoint, RunningStep], None],
        on_task_step: Callable[[], None],
    ) -> None:
        self.running_steps: dict[RunningStep, None] = {}  # An ordered set.
        self._on_point = on_point
        self._on_task_step = on_task_step
        # By interpreter id, a suffix such as " in FUN_BLOCK in MAP item 0". The top one has none.
        self._child_suffixes: dict[str, str] = {}
        self._call_counts: Counter[tuple[str, str]] = Counter()  # By node's name and suffix.
        self._last_exited_task: Task | None = None

    def observe(self, fact: Fact) -> None:
        if isinstance(fact, ChildStarted):
            parent_suffix = self._child_suffixes.get(fact.interpreter, "")
            self._child_suffixes[fact.child] = f" in {fact.role}{parent_suffix}"

    async def intercept(self, driver: Driver, node: Node[Any], call_node: Callable[[], Any]) -> Any:
        """Call a node for its driver. To middleware, an injected error is the node's own."""
        address = address_of(driver.machine.graph, driver.machine.ip)
        step = RunningStep(self._name_next_step(driver, node), node, driver, address)
        token = _current_step.set(step)
        self.running_steps[step] = None
        try:
            with step.cancel_scope:
                value = await self._run_step(step, call_node)
        finally:
            del self.running_steps[step]
            _current_step.reset(token)
        if step.injected_error is not None:
            raise step.injected_error
        return value

    def task_exited(self, task: Task) -> None:
        # Trio calls after_task_step for a task's last step too, just after this. That is no wait.
        self._last_exited_task = task

    def after_task_step(self, task: Task) -> None:
        self._on_task_step()
        step = task.context.get(_current_step)
        if step is None or step not in self.running_steps or task is self._last_exited_task:
            return
        # A step that runs children or a call also waits between their steps. Those waits are left
        # out, because the inner steps have fault points of their own.
        if task.context.get(current_host) is not step.driver or isinstance(
            step.node, StepWithChildren
        ):
            return
        step.wait_count += 1
        self._report(step, "wait")

    def _name_next_step(self, driver: Driver, node: Node[Any]) -> str:
        suffix = self._child_suffixes.get(driver.engine.id, "")
        self._call_counts[node.name, suffix] += 1
        count = self._call_counts[node.name, suffix]
        if count == 1:
            return f"{node.name!r}{suffix}"
        return f"{node.name!r} #{count}{suffix}"

    async def _run_step(self, step: RunningStep, call_node: Callable[[], Any]) -> Any:
        self._report(step, "start")
        if step.injected_error is not None:
            return None
        try:
            value = call_node()
            if type(value) is CoroutineType or step.node.is_coro:
                value = await value
        except Exception:
            self._report(step, "end", has_failed=True)
            raise
        if step.injected_error is None:
            self._report(step, "end")
        return value

    def _report(
        self, step: RunningStep, moment: Literal["start", "wait", "end"], has_failed: bool = False
    ) -> None:
        label = f"wait {step.wait_count}" if moment == "wait" else moment
        site = (step.node.name, step.address, moment, min(step.wait_count, _MOST_DISTINCT_WAITS))
        # No workflow could keep its promises if its clean-up were not allowed to do its work.
        is_unfinished_cleanup = step.driver.in_cleanup and moment != "end"
        can_raise = not (has_failed or is_unfinished_cleanup or _is_built_in(step.node))
        self._on_point(FaultPoint(f"{label} of {step.name}", site, step.address, can_raise), step)


def _is_built_in(node: Node[Any]) -> bool:
    """Whether the node is a part of an instruction such as WAIT, and so is not the user's code."""
    module = str(getattr(node.func, "__module__", ""))
    return module.startswith(instructions.__name__)
