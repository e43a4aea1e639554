"""An interpreter as a member of a tree, across its runs. ``WorkflowInterpreter`` is its face."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

from .._threads import Loop
from ..di._binding import NO_VALUES, Values
from ..exceptions import IllegalState, InterruptNotice
from ..machine import _snapshot
from ..machine._machine import Machine
from ._driver import Driver, calling_driver
from ._engine import Engine
from ._log import logger
from ._run import Run


class Member:
    __slots__ = (
        "engine",
        "drivers",
        "run",
        "parent",
        "children",
        "kept",
        "depth",
        "leaving",
        "_main",
    )

    def __init__(self, engine: Engine, parent: Member | None) -> None:
        self.engine = engine
        self.drivers: list[Driver] = []  # Those that are under way, oldest first.
        self.run: Run | None = None
        self.parent = parent
        self.children: dict[Member, None] = {}  # An ordered set.
        self.kept: dict[object, Member] = {}  # The children that FUN_BLOCKs will use again.
        self.depth = 0  # How many parents are waiting in a step for this interpreter.
        self.leaving = False  # It is to leave the tree when its run ends.
        self._main = Driver(engine, engine.machine, self.drivers)
        self.attach()

    # Runs

    def begin(self, loop: Loop | None = None, *, continuing: bool = False) -> Run:
        """Promise a run. ``continuing`` marks the later steps of a ``run_step_by()``."""
        engine, loop = self.engine, loop or Loop()
        last = engine.state.ending
        engine.state.go("continue" if continuing else "begin")
        self.run = run = Run(self._main, loop, self._on_end)
        if not continuing:
            if last is not None and last.error is not None:
                logger.info("Recovered from panic: going on after %r", last.error)
            engine.gather_audience()
            engine.machine.tidy()
            engine.injector.start_over()
        return run

    def _on_end(self) -> None:
        self.run = None
        if self.leaving:
            self.detach()

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Ask for an interrupt or, without a notice, a stop: of this run, or else of the next."""
        if (run := self.run) is None:
            self.engine.request(notice)
        else:
            run.request(notice, grace)

    # The position

    def focus(self) -> Machine:
        """The machine that a pointer read or a jump is about: the caller's, else the newest."""
        drivers = self.drivers.copy()
        if len(drivers) > 1:
            return (calling_driver(self.engine) or drivers[-1]).machine
        return drivers[0].machine if drivers else self.engine.machine

    def reset(self, operands: Values = NO_VALUES) -> None:
        self.engine.state.go("reset")
        self.engine.machine.rewind(operands)

    def snapshot(self) -> dict[str, Any]:
        engine = self.engine
        stands = engine.control.standing and engine.machine.step != "running"
        if any(not (driver.is_main and stands) for driver in self.drivers):
            raise IllegalState(
                "a snapshot can be taken only between steps: while idle, stepping or paused"
            )
        return _snapshot.take(engine.machine, with_stack=not engine.state.at_rest)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.engine.state.require_idle("restore a snapshot")
        _snapshot.restore(self.engine.machine, snapshot)
        self.engine.state.go("restore")

    # The tree

    def attach(self) -> None:
        if self.parent is not None:
            self.parent.children[self] = None

    def detach(self) -> None:
        self.leaving = False
        if self.parent is not None:
            self.parent.children.pop(self, None)

    def descendants(self) -> Iterator[Member]:
        members = [*self.children]
        for member in members:
            members += member.children.copy()
        return iter(members)
