"""``resumable=True``: the frames that keep an instruction's children from one run to the next.

The instruction takes these slots, of which only the step has an address:

    enter, [ the step ], [ clean-up ], back

A child that has suspended or parked may stand inside a Try. If the instruction is then left for
good, that child still owes its FINALLY, but has no task that could be cancelled. So the step's
frame takes the exit as a FINALLY would. The clean-up step starts the child again just to cancel it,
and then the exit goes on. If no child owes anything, that step is skipped and nobody sees it.
"""

from __future__ import annotations

from typing import Any

import attrs
import trio

from .._errors import combine
from ..machine._children import ChildTable
from ..machine._exits import Exit, Raise
from ..machine._key_paths import digest
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import Region
from ..node.core import Node
from ..runtime._children.scheduler import ChildScheduler, GroupSpec
from ..runtime._children.step import InstructionStep
from ._framed import Enter
from ._jumps import Skip
from ._try_frames import FinallyFrame


def place_resumable(node: Node[Any], spec: GroupSpec, builder: Builder) -> None:
    start = builder.here
    region = _ChildrenRegion(spec)
    region.cleanup = _CleanUpRegion(region)
    builder.hidden(Enter(node.name)).region = region
    with builder.own_region(region, start):
        builder.leaves([node])
    with builder.own_region(region.cleanup, start):
        builder.hidden(CleanUp(node.name, spec))
    # The instruction may be the condition of an IF. If bool() of its value raises, the IF puts the
    # machine on the slot before its own, to repeat the condition. This leads on from there.
    builder.hidden(Skip("back", start))
    builder.widen(start)
    region.exit = builder.here


class CleanUp(Node[None]):
    """The step that runs the FINALLYs of halted children."""

    def __init__(self, name: str, spec: GroupSpec) -> None:
        @trio.lowlevel.enable_ki_protection
        async def run() -> None:
            step = InstructionStep(run)
            table = step.driver.machine.frame.child_table
            assert table is not None
            await ChildScheduler(step, spec, table).clean_up()

        run.__name__ = f"the clean-up of {name}"
        super().__init__(run)


@attrs.define(eq=False)
class _ChildrenRegion(Region):
    """The slot of the instruction's step."""

    kind = "resumable instruction"
    one_step = True
    spec: GroupSpec
    cleanup: _CleanUpRegion = attrs.field(init=False)
    exit: int = attrs.field(init=False)  # The first slot behind the whole instruction.

    def enter(self, machine: Machine, id: str | None = None, **state: Any) -> None:
        # Never change this string. The step keys of stored runs depend on it.
        id = id or digest(f"{machine.key()} brood")
        _ChildrenFrame(machine, self, self.spec.new_table(machine.frame.env.operands, id))

    def successor(self) -> int:
        return self.exit


class _ChildrenFrame(Frame):
    """Owns the child table while the machine stands at the instruction's step."""

    __slots__ = ("child_table",)
    child_table: ChildTable
    region: _ChildrenRegion

    def __init__(self, machine: Machine, region: _ChildrenRegion, table: ChildTable) -> None:
        super().__init__(machine, region)
        self.child_table = table

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"id": self.child_table.id}  # A snapshot has the children apart, under this id.

    def finish(self, machine: Machine) -> None:
        if self.child_table.owing():  # These are halted losers of a RACE.
            self.receive(machine, None)
        else:
            self.close()
            machine.ip = self.region.exit

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return bool(self.child_table.owing())

    def receive(self, machine: Machine, exit: Exit | None) -> None:
        _CleanUpFrame(machine, self.region.cleanup, self.child_table, exit, machine.value)
        machine.ip = self.region.cleanup.start

    def close(self) -> None:
        self.child_table.close()

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        """The errors that halted children keep, at any depth, as one group."""
        errors: list[BaseException] = []
        for child in self.child_table.begun.values():
            for descendant in child.family():
                if isinstance(descendant.halt, Raise):
                    errors.append(descendant.halt.error)
                for frame in descendant.frames():
                    # The children in a frame's table are in the family, and have their own turn.
                    if frame.child_table is None:
                        errors += frame.abandoned(descendant)
        group = combine(None, errors, machine.registers.ignored)
        return () if group is None else (group,)


@attrs.define(eq=False)
class _CleanUpRegion(Region):
    """The slot of the clean-up step."""

    kind = "clean-up of children"
    children: _ChildrenRegion

    def enter(self, machine: Machine, id: str = "", **state: Any) -> None:
        table = self.children.spec.new_table(machine.frame.env.operands, id)
        _CleanUpFrame(machine, self, table, **state)


class _CleanUpFrame(FinallyFrame):
    """Owns the child table during the clean-up step, and the exit that is waiting for that."""

    __slots__ = ("child_table",)
    child_table: ChildTable
    region: _CleanUpRegion

    def __init__(
        self,
        machine: Machine,
        region: _CleanUpRegion,
        table: ChildTable,
        pending: Exit | None = None,
        value: Any = None,
    ) -> None:
        super().__init__(machine, region, pending, value)
        self.child_table = table

    def state(self, machine: Machine) -> dict[str, Any]:
        return super().state(machine) | {"id": self.child_table.id}

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        # An error in a FINALLY normally replaces the pending one. But the errors of all children
        # have to arrive together, whether those children were running or had halted.
        pending = self._pending
        if isinstance(pending, Raise) and isinstance(exit, Raise) and not pending.is_break:
            exit = machine.fail_with((pending.error, exit.error))
        return super().receive(machine, exit)

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        children = self.region.children
        self.child_table.give_up()
        if exit is None:
            self.close()
            machine.ip = children.exit
        else:
            # The exit goes on from the step. If it halts the machine, a later run stands there, and
            # finds what the children have done.
            _ChildrenFrame(machine, children, self.child_table)
            machine.ip = children.start
        return exit

    def close(self) -> None:
        self.child_table.close()
