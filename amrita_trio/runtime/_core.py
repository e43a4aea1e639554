"""An interpreter as a member of a tree, across its runs. ``WorkflowInterpreter`` is its face."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

from trio.lowlevel import current_task

from .._logger import logger
from .._threads import Loop
from ..di._binding import Values
from ..di._lifetime import Lifetime
from ..di._signature import Scope
from ..exceptions import IllegalState, InterruptNotice
from ..machine import _restore, _snapshot
from ..machine._codec import ValueCodec
from ..machine._inbox import Inbox
from ..machine._machine import Machine
from ._driver import Driver, calling_driver
from ._engine import Engine
from ._run import Run

_WORKFLOW = Scope.WORKFLOW
_PLAIN = ValueCodec()


class InterpreterCore:
    __slots__ = (
        "engine",
        "main",
        "parent",
        "children",
        "kept",
        "depth",
        "inherited",
        "_run",
        "_inbox",
    )

    def __init__(self, engine: Engine, parent: InterpreterCore | None) -> None:
        self.engine = engine
        self.main = Driver(engine, engine.machine, engine.injector, [])
        self.parent = parent
        self.children: dict[InterpreterCore, None] = {}  # An ordered set.
        self.kept: dict[
            object, InterpreterCore
        ] = {}  # The children that FUN_BLOCKs will use again.
        self.depth = 0  # How many parents are waiting in a step for this interpreter.
        self.inherited: object = None  # The parent's extras, when a FUN_BLOCK made it.
        self._run: Run | None = None
        self._inbox: Inbox | None = None
        engine.injector.lifetimes[_WORKFLOW] = self._lifetime
        if parent is not None:
            parent.children[self] = None

    # Runs

    @property
    def run(self) -> Run | None:
        """The one in progress."""
        run = self._run
        return None if run is None or run.ending is not None else run

    def begin(self, loop: Loop | None = None, afresh_with: Values | None = None) -> Run:
        """Begin a run where the last left off or, given operands, as if after a ``reset()``."""
        engine, loop = self.engine, loop or Loop()
        if afresh_with is None:
            error = engine.state.error
            engine.state.go("begin")
            if engine.machine.held:
                engine.machine.prepare_retry(new_keys=False)
            engine.machine.start()
            if error is not None:
                logger.info("Recovered from panic: going on after %r", error)
        else:
            engine.state.go("begin afresh")
            engine.machine.rewind(afresh_with)
        self._run = run = Run(self.main, loop)
        engine.activate_observers()
        engine.injector.begin()
        return run

    def begin_next_step(self, last: Run) -> Run:
        """``begin`` for a later step of ``run_step_by()``.

        The last step's ``Run`` serves again, unless someone still has to learn how that ended.
        """
        self.engine.state.go("continue")
        if last.watched or last.halt is not None or last.task is not current_task():
            last = Run(self.main, Loop())
        self._run, last.ending = last, None
        return last

    def _lifetime(self) -> Lifetime:
        return self.current_run(what := "a provider with scope='workflow'").tasks(what).lifetime

    def current_run(self, what: str) -> Run:
        if (run := self.run) is None:
            raise IllegalState(
                f"{what} needs a run in progress; call it from a node, or inside "
                "`async with pc.stepping()`"
            )
        return run

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Ask for an interrupt or, without a notice, a stop: of this run, or else of the next."""
        if (run := self.run) is None:
            self.engine.request(notice)
        else:
            run.request(notice, grace)

    # The position

    def focus(self) -> Machine:
        """The machine that a pointer read or a jump is about: the caller's, else the newest."""
        calls = self.main.calls[-1:]
        machine = (
            (calling_driver(self.engine) or calls[0]).machine if calls else self.engine.machine
        )
        if machine.table.swappable:
            with self.engine.lock:
                machine.catch_up()
        return machine

    @property
    def driving(self) -> bool:
        return self.main.task is not None or bool(self.main.calls)

    def reset(self) -> None:
        self.engine.state.go("reset")
        self.engine.machine.rewind()
        if self._inbox is not None:
            self._inbox.refill()

    def snapshot(self) -> dict[str, Any]:
        engine, machine = self.engine, self.engine.machine
        stands = engine.control.standing and (machine.step != "running" or machine.keeps_step)
        cores = [self, *self.descendants()] if machine.keeps_step else [self]
        if any(core.main.calls for core in cores) or (self.driving and not stands):
            raise IllegalState(
                "a snapshot can be taken only between steps: idle, stepping, paused or waiting"
            )
        return _snapshot.take(machine, self._inbox, _PLAIN, not engine.state.at_rest)

    def restore(
        self,
        snapshot: Mapping[str, Any],
        on_change: _snapshot.OnChange,
        value_codec: ValueCodec = _PLAIN,
    ) -> None:
        self.engine.state.require_idle("restore a snapshot")
        _restore.restore(self.engine.machine, self.inbox, snapshot, value_codec, on_change)
        self.engine.state.go("restore")

    def prepare_retry(self, new_keys: bool = False) -> None:
        """Let the next run really try what has failed. A run that was held needs no such call.

        Each open RETRY and TIMEOUT gets its attempts and its time again, in children too. With
        ``new_keys``, no step from now on has a key that any step has had.
        """
        self.engine.state.require_idle("prepare a retry")
        self.engine.machine.prepare_retry(new_keys)

    # Signals

    @property
    def inbox(self) -> Inbox:
        """The child of an instruction has none of its own, as it is only a part of a step."""
        core = self
        while core.depth and core.parent is not None:
            core = core.parent
        if core._inbox is None:
            with core.engine.lock:
                core._inbox = core._inbox or Inbox()
        return core._inbox

    def inboxes(self) -> list[Inbox]:
        """Those whose signals reach this interpreter, its own first."""
        found, core = {self.inbox: None}, self
        while (parent := core.parent) is not None:
            if not parent.depth:
                found[parent.inbox] = None
            core = parent
        return [*found]

    # The tree

    def attach(self) -> None:
        if self.parent is not None:
            self.parent.children[self] = None

    def detach(self) -> None:
        if self.parent is not None:
            self.parent.children.pop(self, None)

    def forget_children(self) -> None:
        """Drop those that FUN_BLOCKs have kept, when what they inherited has been replaced."""
        while self.kept:
            if (child := self.kept.popitem()[1]).run is None:
                child.detach()

    def descendants(self) -> Iterator[InterpreterCore]:
        cores = [*self.children]
        for core in cores:
            cores += core.children.copy()
        return iter(cores)
