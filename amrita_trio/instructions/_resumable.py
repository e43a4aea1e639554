"""``resumable=True``: a step whose frame keeps its children.

    enter, [ the step ], [ clean-up ], back

A child that has suspended, or has been parked, may stand inside a Try. If the instruction is then
left for good, the frame takes the exit as a FINALLY would, and the clean-up step cancels that
child. Otherwise the step is skipped, and nobody sees it.
"""

from __future__ import annotations

from contextlib import aclosing
from typing import Any

import attrs
import trio

from .._errors import combine
from .._util import check_iterable, iterate
from ..exceptions import IllegalState
from ..machine._children import MAX_ITEMS, NO_RESULT, ChildTable
from ..machine._exits import Exit, Raise
from ..machine._key_paths import digest
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import NodeComposeRendered, Region, table_of
from ..node.core import Node, halts
from ..runtime._children.scheduler import ChildScheduler, Rules
from ..runtime._children.step import Step
from ._framed import Enter
from ._jumps import Skip
from ._try_frames import FinallyFrame


def may_halt(graph: NodeComposeRendered) -> bool:
    return any(map(halts, table_of(graph).slots))


# The steps


async def resume(rules: Rules, step: Step) -> Any:
    child_table = step.driver.machine.frame.child_table
    assert child_table is not None
    if step.driver.seat is not None:
        step.driver.seat.note()  # A Try that begins with this step has now been entered.
    if child_table.mapped and child_table.items is None:
        items = await step.with_lazy_helper(lambda given: _draw(step, given))
        if items is None:  # The items node has jumped.
            return None
        child_table.items = items
        if step.driver.seat is not None and (saver := step.driver.seat.saver) is not None:
            await saver.note_items(child_table)
            await saver.save_progress(0)
    await ChildScheduler(step, child_table, rules).run()
    if child_table.mapped:
        results = map(child_table.results.__getitem__, range(child_table.size))
        return [None if result is NO_RESULT else result for result in results]
    if not rules.race:
        return None
    for result in child_table.results.values():
        if result is not NO_RESULT:
            return result
    raise no_winner()


def no_winner() -> IllegalState:
    return IllegalState("every body of the RACE was stopped or interrupted; none has a value")


@trio.lowlevel.disable_ki_protection  # It runs the user's iterator.
async def _draw(step: Step, given: object) -> list[Any]:
    items: list[Any] = []
    with step.until_stopped():
        async with aclosing(iterate(check_iterable("the items of a MAP", given))) as source:
            async for item in source:
                if len(items) == MAX_ITEMS:
                    raise OverflowError(
                        f"a resumable MAP keeps all its items, and at most {MAX_ITEMS:,}; "
                        "take them in batches, in a loop"
                    )
                items.append(item)
                if len(items) % 256 == 0:
                    await trio.lowlevel.checkpoint()
    if step.stopped:
        raise step.driver.stop_signal()
    return items


class CleanUp(Node[None]):
    def __init__(self, name: str, rules: Rules) -> None:
        @trio.lowlevel.enable_ki_protection
        async def run() -> None:
            step = Step(run)
            assert step.driver.machine.frame.child_table is not None
            await ChildScheduler(step, step.driver.machine.frame.child_table, rules).wind_down()

        run.__name__ = f"the clean-up of {name}"
        super().__init__(run)


# The frames


@attrs.define(eq=False)
class _Children(Region):
    kind, one_step = "resumable instruction", True
    rules: Rules
    cleanup: _Cleaning = attrs.field(init=False)
    exit: int = attrs.field(init=False)

    def enter(self, machine: Machine, id: str | None = None, **state: Any) -> None:
        _ChildrenFrame(
            machine, self, self.child_table(machine, id or digest(f"{machine.key()} brood"))
        )

    def child_table(self, machine: Machine, id: str) -> ChildTable:
        rules, graphs = self.rules, [spec.graph for spec in self.rules.specs]
        operands = machine.frame.env.operands
        wants_values = rules.mapped or rules.race
        return ChildTable(id, graphs, operands, rules.mapped, wants_values, rules.limit)

    def successor(self) -> int:
        return self.exit


class _ChildrenFrame(Frame):
    __slots__ = ("child_table",)
    child_table: ChildTable
    region: _Children

    def __init__(self, machine: Machine, region: _Children, child_table: ChildTable) -> None:
        super().__init__(machine, region)
        self.child_table = child_table

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"id": self.child_table.id}

    def finish(self, machine: Machine) -> None:
        if self.child_table.owing():
            self.receive(machine, None)
        else:
            self.close()
            machine.ip = self.region.exit

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return bool(self.child_table.owing())

    def receive(self, machine: Machine, exit: Exit | None) -> None:
        _CleaningFrame(machine, self.region.cleanup, self.child_table, exit, machine.value)
        machine.ip = self.region.cleanup.start

    def close(self) -> None:
        self.child_table.close()

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        errors: list[BaseException] = []
        for below in (it for child in self.child_table.begun.values() for it in child.family()):
            if isinstance(below.halt, Raise):
                errors.append(below.halt.error)
            for frame in below.frames():
                if frame.child_table is None:  # Else its children are in the family too.
                    errors += frame.abandoned(below)
        group = combine(None, errors, machine.registers.ignored)
        return () if group is None else (group,)


@attrs.define(eq=False)
class _Cleaning(Region):
    kind = "clean-up of children"
    children: _Children

    def enter(self, machine: Machine, id: str = "", **state: Any) -> None:
        _CleaningFrame(machine, self, self.children.child_table(machine, id), **state)


class _CleaningFrame(FinallyFrame):
    __slots__ = ("child_table",)
    child_table: ChildTable
    region: _Cleaning

    def __init__(
        self,
        machine: Machine,
        region: _Cleaning,
        child_table: ChildTable,
        pending: Exit | None = None,
        value: Any = None,
    ) -> None:
        super().__init__(machine, region, pending, value)
        self.child_table = child_table

    def state(self, machine: Machine) -> dict[str, Any]:
        return super().state(machine) | {"id": self.child_table.id}

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        """The errors of all children arrive together, whether or not they had halted."""
        pending = self._pending
        if isinstance(pending, Raise) and isinstance(exit, Raise) and not pending.is_break:
            exit = machine.fail_with((pending.error, exit.error))
        return super().receive(machine, exit)

    def depart(self, machine: Machine, exit: Exit | None) -> Exit | None:
        """An exit goes on from the step, where a later run finds what the children have done."""
        children = self.region.children
        self.child_table.unwound.update(self.child_table.begun)
        if exit is None:
            self.close()
        else:
            _ChildrenFrame(machine, children, self.child_table)
        machine.ip = children.exit if exit is None else children.start
        return exit

    def close(self) -> None:
        self.child_table.close()


def place_with_child_table(node: Node[Any], rules: Rules, builder: Builder) -> None:
    start, region = builder.here, _Children(rules)
    region.cleanup = _Cleaning(region)
    builder.hidden(Enter(node.name)).region = region
    with builder.own_region(region, start):
        builder.leaves([node])
    with builder.own_region(region.cleanup, start):
        builder.hidden(CleanUp(node.name, rules))
    builder.hidden(Skip("back", start))  # A condition that cannot be tested steps back to here.
    builder.widen(start)
    region.exit = builder.here
