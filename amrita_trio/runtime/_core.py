"""An interpreter across its runs. ``WorkflowInterpreter`` is the public view of it."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

from trio.lowlevel import current_task

from .._logger import logger
from .._threads import LoopHandle
from ..di._binding import Values
from ..di._lifetime import Lifetime
from ..di._signature import Scope
from ..exceptions import IllegalState, InterruptNotice
from ..machine import _repair, _restore, _snapshot
from ..machine._codec import ValueCodec
from ..machine._machine import Machine
from ._driver import Driver, calling_driver
from ._engine import Engine
from ._run import Run
from ._tree_node import TreeNode

_WORKFLOW = Scope.WORKFLOW
_PLAIN_VALUES = ValueCodec()


class InterpreterCore:
    """Owns one interpreter: its engine, its main driver, its place in a tree and its current run.

    At most one run is in progress at a time. ``State`` refuses to begin a second.
    """

    __slots__ = ("engine", "main", "tree", "kept_children", "inherited_extras", "_run")

    def __init__(self, engine: Engine, parent: InterpreterCore | None) -> None:
        self.engine = engine
        self.main = Driver(engine, engine.machine, engine.injector, [])
        parent_node = None if parent is None else parent.tree
        self.tree: TreeNode[InterpreterCore] = TreeNode(self, parent_node)
        engine.tree = self.tree
        # The children that FUN_BLOCKs will use again, by their ``ChildSpec``.
        self.kept_children: dict[object, InterpreterCore] = {}
        # In such a child, the extras that its parent had when it was made. Only identity matters.
        self.inherited_extras: object = None
        self._run: Run | None = None
        engine.injector.lifetimes[_WORKFLOW] = self._lifetime

    # Runs

    @property
    def run(self) -> Run | None:
        """The run in progress, if there is one."""
        run = self._run
        if run is None or run.ending is not None:
            return None
        return run

    def begin(self, loop: LoopHandle | None = None, afresh_with: Values | None = None) -> Run:
        """Begin a run where the last one left off. The caller has to carry it out.

        Given operands as ``afresh_with``, the run begins as if after a ``reset()``.
        """
        engine = self.engine
        if loop is None:
            loop = LoopHandle()  # This raises outside Trio, so it comes before anything is changed.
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
        run = Run(self.main, loop)
        self._run = run
        engine.activate_observers()
        engine.injector.begin()
        return run

    def begin_next_step(self, last: Run) -> Run:
        """``begin`` for a later step of ``run_step_by()``.

        The last step's ``Run`` serves again, unless someone still has to learn how that ended.
        """
        self.engine.state.go("continue")
        run = last
        if last.watched or last.halt is not None or last.task is not current_task():
            run = Run(self.main, LoopHandle())
        self._run = run
        run.ending = None
        return run

    def _lifetime(self) -> Lifetime:
        what = "a provider with scope='workflow'"
        return self.current_run(what).tasks(what).lifetime

    def current_run(self, what: str) -> Run:
        """The run in progress. ``what`` needs one, and is named in the error if there is none."""
        run = self.run
        if run is None:
            raise IllegalState(
                f"{what} needs a run in progress; call it from a node, or inside "
                "`async with pc.stepping()`"
            )
        return run

    def request(self, notice: InterruptNotice | None, grace: float = inf) -> None:
        """Ask for an interrupt or, without a notice, a stop. With no run, it is for the next."""
        run = self.run
        if run is None:
            self.engine.request(notice)
        else:
            run.request(notice, grace)

    def drop_kept_children(self) -> None:
        """Call this when something that the kept children have inherited is replaced."""
        while self.kept_children:
            _, child = self.kept_children.popitem()
            if child.run is None:
                child.tree.detach()

    # The position

    def current_machine(self) -> Machine:
        """The machine that a read of the pointer or a jump is about.

        Inside a node, that is the node's own machine. Otherwise it is that of the newest
        ``call_sub`` that is under way, or else the main one.
        """
        machine = self.engine.machine
        newest_call = self.main.calls[-1:]  # A slice, as another thread may empty the list.
        if newest_call:
            driver = calling_driver(self.engine) or newest_call[0]
            machine = driver.machine
        if machine.table.swappable:
            with self.engine.lock:
                machine.catch_up()
        return machine

    @property
    def driving(self) -> bool:
        """Whether any driver of this interpreter is under way."""
        return self.main.task is not None or bool(self.main.calls)

    def reset(self) -> None:
        self.engine.state.go("reset")
        self.engine.machine.rewind()
        if self.tree.own_inbox is not None:
            self.tree.own_inbox.replace_contents()

    def snapshot(self) -> dict[str, Any]:
        if not self._is_between_steps():
            raise IllegalState(
                "a snapshot can be taken only between steps: idle, stepping, paused or waiting"
            )
        with_stack = not self.engine.state.starts_afresh
        return _snapshot.take(self.engine.machine, self.tree.own_inbox, _PLAIN_VALUES, with_stack)

    def _is_between_steps(self) -> bool:
        """A step whose frame has its progress counts as a boundary while it stands still."""
        machine = self.engine.machine
        cores = [self]
        if machine.step_has_frame:
            cores += self.tree.descendants()
        if any(core.main.calls for core in cores):
            return False  # No snapshot holds the position inside a call_sub.
        if not self.driving:
            return True
        is_standing = self.engine.control.standing > 0
        return is_standing and (machine.step != "running" or machine.step_has_frame)

    def restore(
        self,
        snapshot: Mapping[str, Any],
        on_change: _snapshot.OnChange,
        value_codec: ValueCodec = _PLAIN_VALUES,
    ) -> None:
        self.engine.state.require_idle("restore a snapshot")
        _restore.restore(self.engine.machine, self.tree.inbox, snapshot, value_codec, on_change)
        self.engine.state.go("restore")

    def prepare_retry(
        self, new_keys: bool = False, skip: bool = False, at: str | None = None
    ) -> None:
        """Let the next run really try what has failed. A run that was held needs no such call.

        Each open RETRY and TIMEOUT gets its attempts and its time again, in children too. With
        ``new_keys``, no step from now on has a key that any step has had. Only a durable run takes
        ``skip`` and ``at``, and raises ``RepairRefusal`` if it cannot.
        """
        self.engine.state.require_idle("prepare a retry")
        _repair.carry_out(self.engine.machine, new_keys, skip, at)
