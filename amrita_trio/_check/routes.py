"""Which nodes the instructions of a graph lead to, and with which operands.

A node's operands depend on how the run has come to it: a subroutine gets those of its CALL, and a
child those of its parent's step. So the walk goes over *routines*. A routine is a range of slots,
such as a whole graph or a callee, together with the operands that it is entered with. Within it,
the ``into`` bodies and handlers around a slot change those operands.

The walk follows only what the instructions say. A node that it does not reach may still be run by
``call_sub``, with operands that could fill any parameter, so nothing is certain about that node.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

import attrs

from ..di._binding import NO_VALUES, Values
from ..di._forecast import UNFORESEEN, Forecast, item_type, of_type, result_type
from ..instructions._contexts import _IntOp
from ..instructions._into import OperandRegion, SkipHelper
from ..instructions._subroutines import _PushOp
from ..instructions._try_frames import CatchRegion, TryHead
from ..instructions._waiting import payload_type
from ..machine._exits import Jump
from ..machine._notes import describe
from ..node._graph import (
    NodeComposeRendered,
    Region,
    address_of,
    container_at,
    regions_around,
    table_of,
)
from ..node.core import BaseNode, IntoChain, Node, StepWithChildren, unaliased
from .python_code import slots_left_to_python

_HANDLER_OPERANDS = dict.fromkeys(("exc_type", "exc_val", "exc_tb", "exc_group"), UNFORESEEN)


@attrs.frozen(eq=False)
class Routine:
    """The slots from ``start`` up to ``end``, as they run when entered with ``operands``."""

    graph: NodeComposeRendered
    start: int
    end: int
    operands: Values  # Each is a ``Forecast``.
    caller: Routine | None = None  # The routine of the same graph to which a jump out of it goes.
    called_by: str = ""  # For messages: the CALL or INT that has led here.
    within: str = ""  # For messages: the instructions of which the graph is a body.


@attrs.frozen
class Arrival:
    """One way in which a run can come to a node."""

    routine: Routine
    slot: int
    node: Node[Any]
    operands: Values

    @property
    def place(self) -> str:
        return describe(self.routine.graph, self.slot) + self.routine.within


def arrivals_in(graph: NodeComposeRendered) -> list[Arrival]:
    """Every arrival at a node of the graph or of its children's graphs, in written order."""
    return _RouteWalk().run(graph)


class _RouteWalk:
    """One walk. It owns the slots that are still to be visited, each with its routine."""

    def __init__(self) -> None:
        self._to_visit: deque[tuple[Routine, int]] = deque()
        self._visited: set[tuple[Routine, int]] = set()
        self._entered: set[object] = set()
        # Forecasts are compared by identity. Making each only once lets a recursion end.
        self._forecasts: dict[tuple[NodeComposeRendered, int], Forecast] = {}
        self._left_to_python: dict[NodeComposeRendered, set[int]] = {}
        self._paths: dict[NodeComposeRendered, tuple[int, ...]] = {}  # To sort the arrivals by.

    def run(self, graph: NodeComposeRendered) -> list[Arrival]:
        arrivals = []
        self._enter_graph(graph, NO_VALUES, within="", path=())
        while self._to_visit:
            routine, slot = self._to_visit.popleft()
            item = table_of(routine.graph).slots[slot]
            for target in _successors(routine, slot):
                self._go_to(routine, target)
            if slot in self._left_to_python[routine.graph]:
                continue
            if isinstance(item, StepWithChildren):
                self._enter_bodies(routine, slot, item)
            elif isinstance(item, Node):
                arrivals.append(Arrival(routine, slot, item, self._operands_at(routine, slot)))
            else:
                self._enter_callee(routine, slot, item)
        arrivals.sort(key=lambda each: (*self._paths[each.routine.graph], each.slot))
        return arrivals

    def _go_to(self, routine: Routine, slot: int) -> None:
        if slot == routine.end:
            return
        while not routine.start <= slot < routine.end:
            if routine.caller is None:
                return
            routine = routine.caller
        if (routine, slot) not in self._visited:
            self._visited.add((routine, slot))
            self._to_visit.append((routine, slot))

    # Entering routines

    def _enter(self, routine: Routine) -> None:
        operands = routine.operands
        key = (routine.graph, routine.start, routine.end, operands.args, tuple(operands.kwargs))
        if key not in self._entered:
            self._entered.add(key)
            self._go_to(routine, routine.start)

    def _enter_graph(
        self, graph: NodeComposeRendered, operands: Values, within: str, path: tuple[int, ...]
    ) -> None:
        if graph not in self._paths:
            self._paths[graph] = path
            self._left_to_python[graph] = slots_left_to_python(graph)
        self._enter(Routine(graph, 0, len(table_of(graph).slots), operands, within=within))

    def _enter_bodies(self, routine: Routine, slot: int, step: StepWithChildren) -> None:
        graph = routine.graph
        operands = self._operands_at(routine, slot)
        if _is_a_map(step):
            operands = Values((self._forecast(graph, slot),), operands.kwargs)
        address = list(address_of(graph, slot))
        for index, body in enumerate(step.graphs):
            which = "the body" if len(step.graphs) == 1 else f"body {index}"
            within = f" in {which} of {step.name} at {address}{routine.within}"
            self._enter_graph(body, operands, within, (*self._paths[graph], slot, index))

    def _enter_callee(self, routine: Routine, slot: int, op: Any) -> None:
        """Enter what the operation has run apart from the normal flow, if there is such a part."""
        called_by = routine.called_by
        if isinstance(op, SkipHelper):
            start = slot + 1
            end = op.target
        elif isinstance(op, TryHead) and op.finally_ is not None:
            # A FINALLY also runs if the body is left by a jump, and then does not lead to the end.
            start = op.finally_.start
            end = op.finally_.end
        elif _has_a_call_frame(routine.graph, slot):
            start, end = op.called()
            called_by = describe(routine.graph, slot)
        else:
            return
        operands = self._operands_at(routine, slot)
        self._enter(
            Routine(routine.graph, start, end, operands, routine, called_by, routine.within)
        )

    # Operands

    def _operands_at(self, routine: Routine, slot: int) -> Values:
        graph = routine.graph
        operands = routine.operands
        for region in reversed(regions_around(table_of(graph), slot, routine.start)):
            if isinstance(region, OperandRegion):
                # The slot in front of the region is the hidden one that enters it.
                operand = self._forecast(graph, region.start - 1)
                operands = Values((operand,), operands.kwargs)
            elif isinstance(region, CatchRegion):
                operands = Values(operands.args, _HANDLER_OPERANDS)
        return operands

    def _forecast(self, graph: NodeComposeRendered, slot: int) -> Forecast:
        """The forecast for the operand that is handed over in this slot."""
        if (graph, slot) not in self._forecasts:
            self._forecasts[graph, slot] = of_type(_operand_type(graph, slot))
        return self._forecasts[graph, slot]


# Control flow


def _successors(routine: Routine, slot: int) -> Iterator[int]:
    """The slots at which the run may go on after this one, and after whatever it calls."""
    graph = routine.graph
    table = table_of(graph)
    item = table.slots[slot]
    if isinstance(item, Node):
        targets = [slot + 1]
    elif isinstance(item, _IntOp):
        targets = [_slot_of(Jump.past(graph, item._return_address))]
        if not _has_a_call_frame(graph, slot):
            targets.append(item.called()[0])
    else:
        targets = [target for target, _ in item.edges(slot)]
    if isinstance(item, _PushOp):  # A RET will go on after the address that is pushed.
        targets.append(_slot_of(Jump.to(graph, item._address, after=True)))

    regions = regions_around(table, slot, routine.start)
    for target in targets:
        yield _past_the_ends(regions, target)


def _past_the_ends(regions: list[Region], slot: int) -> int:
    """Where the end of a region leads is for that region to say, as a Try skips its handlers."""
    for region in regions:
        if slot == region.end:
            slot = region.successor()
    return slot


def _slot_of(jump: Jump) -> int:
    return jump.end if jump.after else jump.start


def _has_a_call_frame(graph: NodeComposeRendered, slot: int) -> bool:
    """Whether the operation is a CALL, or an INT to an INTER_FN. Any other INT is only a jump."""
    table = table_of(graph)
    return table.slots[slot].called() is not None and slot in table.regions


# The types of operands


def _is_a_map(item: object) -> bool:
    return isinstance(item, StepWithChildren) and item.name == "MAP"


def _operand_type(graph: NodeComposeRendered, slot: int) -> Any:
    """``slot`` is the step of a MAP, or else it has the address of the item in front of a body."""
    *outer, index = address_of(graph, slot)
    instruction = container_at(graph, tuple(outer))
    if _is_a_map(table_of(graph).slots[slot]):
        return item_type(_value_type(instruction[1]))
    if isinstance(instruction.source, IntoChain):
        return _value_type(instruction[index])
    # The operand of an ``into=`` is the value of the step with which the instruction begins.
    return list if _is_a_map(instruction[0]) else payload_type(instruction.source)


def _value_type(item: object) -> Any:
    """The declared type of the value of an item of a graph. Only a node or a WAIT has one."""
    if isinstance(item, BaseNode):
        item = unaliased(item)
    if isinstance(item, Node):
        return result_type(item.func)
    return payload_type(getattr(item, "source", None))
