"""The places of a run at which something can happen to it: each step's start, waits and end.

A place is named by its node, by how often that has run in its child, and by that child. So the name
is the same in every run that has gone the same way so far, whatever the other children are doing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from types import CoroutineType
from typing import Any, Literal

import attrs
import trio
from trio.lowlevel import Task

from ... import instructions
from ...node._graph import Address, address_of
from ...node.core import Node, Parent
from ...observers import ChildStarted, Fact
from ...runtime._driver import Driver
from ...streaming._gate import current_host


@attrs.frozen
class FaultPoint:
    name: str
    spot: object  # The same for each turn of a loop, and for each item of a MAP.
    address: Address = ()
    can_raise: bool = False

    def is_like(self, other: FaultPoint) -> bool:
        return other.name == self.name


@attrs.define(eq=False)
class RunningStep:
    name: str
    node: Node[Any]
    driver: Driver
    address: Address
    waits: int = 0
    error: Exception | None = None
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)

    def fail(self, error: Exception) -> None:
        """Cut it short, and have it raise this."""
        self.error = error
        self.scope.cancel()


_step: ContextVar[RunningStep | None] = ContextVar("amrita_trio.testing.step", default=None)


class FaultPointFinder(trio.abc.Instrument):
    """Calls ``reach`` at each place, before anything else can happen.

    It is an observer, an interceptor and an instrument of the run.
    """

    def __init__(
        self, reach: Callable[[FaultPoint, RunningStep], None], tick: Callable[[], None]
    ) -> None:
        self.running: dict[RunningStep, None] = {}
        self._reach, self._tick = reach, tick
        self._roles: dict[str, str] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._exited: Task | None = None

    def observe(self, fact: Fact) -> None:
        if isinstance(fact, ChildStarted):
            self._roles[fact.child] = f" in {fact.role}{self._roles.get(fact.interpreter, '')}"

    async def intercept(self, driver: Driver, node: Node[Any], start: Callable[[], Any]) -> Any:
        child, machine = self._roles.get(driver.engine.id, ""), driver.machine
        self._counts[node.name, child] += 1
        count = self._counts[node.name, child]
        name = f"{node.name!r}{f' #{count}' if count > 1 else ''}{child}"
        step = RunningStep(name, node, driver, address_of(machine.graph, machine.ip))
        token, self.running[step] = _step.set(step), None
        try:
            with step.scope:
                value = await self._run(step, start)
        finally:
            del self.running[step]
            _step.reset(token)
        if step.error is not None:
            raise step.error
        return value

    async def _run(self, step: RunningStep, start: Callable[[], Any]) -> Any:
        self._pass(step, "start")
        if step.error is not None:
            return None
        try:
            if type(value := start()) is CoroutineType or step.node.is_coro:
                value = await value
        except Exception:
            self._pass(step, "end", failed=True)
            raise
        if step.error is None:
            self._pass(step, "end")
        return value

    def task_exited(self, task: Task) -> None:
        self._exited = task

    def after_task_step(self, task: Task) -> None:
        self._tick()
        step = task.context.get(_step)
        # What waits between the steps of a child or a call has places enough in those.
        is_own = step is not None and task.context.get(current_host) is step.driver
        if step in self.running and is_own and task is not self._exited:
            assert step is not None
            if not isinstance(step.node, Parent):
                step.waits += 1
                self._pass(step, "wait")

    def _pass(
        self, step: RunningStep, moment: Literal["start", "wait", "end"], failed: bool = False
    ) -> None:
        # No workflow could keep its promises if its clean-up were not allowed to do its work.
        spared = failed or (step.driver.in_cleanup and moment != "end")
        is_ours = str(getattr(step.node.func, "__module__", "")).startswith(instructions.__name__)
        when = f"wait {step.waits}" if moment == "wait" else moment
        spot = step.node.name, step.address, moment, min(step.waits, 3)
        self._reach(
            FaultPoint(f"{when} of {step.name}", spot, step.address, not (spared or is_ours)), step
        )
