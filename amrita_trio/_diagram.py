"""Mermaid diagrams of workflows and flows.

A workflow is drawn by following control through its graph's table of slots. Every node gets a
*box*, and so does a control operation that asks for one with ``drawn``. All other operations only
pass control on, so an arrow goes straight through them to the next box.

A *limit* is the slot at which the current call ends. Control that reaches it returns to the caller,
which gets no arrow. Outside any call the limit is the end of the table, which has the box "end".

A flow needs none of this, since its definition lists its processes and connections.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from math import inf
from typing import Any

import attrs

from .flow._definition import Definition, FlowConnection, Process, parts_of
from .instructions import FuncBlock
from .instructions._branches import ConditionTest
from .instructions._into import HandOver, SkipHelper, TargetRegion
from .instructions._resumable import CleanUp
from .node._graph import NodeComposeRendered, Region, callee_at, table_of
from .node.core import Composable, Node, bound_arguments_of, rendered

# Mermaid looks for two things before it looks for quotes: "direction LR" and the like, which take
# the whole line, and the names of C4 diagrams, which change the type of the whole chart.
_UNSAFE = re.compile(r"[^\w ]|_|(?<=direction) |(?<=C)4(?=Co|Dy|De)")


def to_mermaid(graph: NodeComposeRendered | Composable | Definition) -> str:
    """The source of a Mermaid flowchart of a workflow or a ``Flow``."""
    if isinstance(graph, Definition):
        return flowchart("LR", _FlowChart(graph, new_ids()).lines())
    chart = Chart(rendered("the workflow", graph), new_ids(), with_arguments=True)
    boxes = list(chart.boxes())  # This comes first, since it adds the arrows of the children.
    return flowchart("TD", [*boxes, *chart.arrows])


# Mermaid's syntax


def new_ids() -> Iterator[str]:
    """The ids for the boxes and subgraphs of one diagram."""
    return (f"n{number}" for number in itertools.count())


def flowchart(direction: str, lines: Iterable[str]) -> str:
    return "\n    ".join([f"flowchart {direction}", *lines]) + "\n"


def quoted(text: str) -> str:
    """Only letters and digits reach Mermaid as they are, so text can never become syntax."""
    printable = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    escaped = _UNSAFE.sub(lambda match: f"#{ord(match[0])};", printable)
    return f'"{escaped or " "}"'  # Mermaid rejects an empty text.


def arrow(source: str, target: str, label: str = "", dotted: bool = False) -> str:
    shaft = "-.->" if dotted else "-->"
    if label:
        shaft += f"|{quoted(label)}|"
    return f"{source} {shaft} {target}"


# Workflows


class OverBudget(Exception):
    """A ``Budget`` is used up."""


@attrs.define
class Budget:
    """How much work a diagram may still take, and how long its texts may be.

    Work is counted in moves from one slot to the next. Cheaper work costs a fraction of a move.
    """

    moves: float = inf
    longest_text: float = inf

    def spend(self, moves: float = 1) -> None:
        self.moves -= moves
        if self.moves < 0:
            raise OverBudget

    def clip(self, text: str) -> str:
        if len(text) <= self.longest_text:
            return text
        return f"{text[: int(self.longest_text)]}..."


class Chart:
    """The boxes and arrows of one graph.

    Making a chart finds them all, so afterwards every slot that is worth a box has its id. Only
    ``boxes`` adds anything later, when it draws the graphs of children.

    The arguments that ``bind`` has fixed may be secret. So they are drawn only
    ``with_arguments``, and never in the diagram that is stored with a run.
    """

    def __init__(
        self,
        graph: NodeComposeRendered,
        ids: Iterator[str],
        budget: Budget | None = None,
        with_arguments: bool = False,
    ) -> None:
        self.arrows: dict[str, None] = {}  # An ordered set of lines.
        self.start = next(ids)
        self.end = next(ids)
        self._ids = ids
        self._budget = budget or Budget()
        self._with_arguments = with_arguments
        self._table = table_of(graph)
        self._end_slot = len(self._table.slots)
        self._box_ids: dict[int, str] = {}  # By slot.
        self._aliases: dict[int, str] = {}  # By slot.
        # The slots that have a box but no arrows from it yet, each with its limit.
        self._unexplored: list[tuple[int, int]] = []

        self._add_arrows(self.start, 0, self._end_slot, "")
        self._explore()
        self._add_aliased_slots(graph)
        self._add_unreached_nodes()

    def box_of(self, slot: int) -> str | None:
        return self._box_ids.get(slot)

    def boxes_from(self, slot: int) -> list[str]:
        """The box of ``slot``, or else those that control can get to next from there."""
        found = []
        for reached, _ in self._next_boxes(slot, self._end_slot, ""):
            box = self.end if reached == self._end_slot else self.box_of(reached)
            if box is not None:
                found.append(box)
        return list(dict.fromkeys(found))

    def boxes(self, with_children: bool = True) -> Iterator[str]:
        """The lines of the boxes, in written order, within a subgraph for each captioned region."""
        yield f'{self.start}(["start"])'
        yield f'{self.end}(["end"])'
        open_regions: list[Region] = []
        for slot, box in sorted(self._box_ids.items()):
            regions = self._captioned_regions(slot)
            while open_regions and open_regions[-1] not in regions:
                open_regions.pop()
                yield "end"
            for region in regions[len(open_regions) :]:
                open_regions.append(region)
                caption = self._budget.clip(region.caption() or "")
                yield f"subgraph {next(self._ids)} [{quoted(caption)}]"
            yield self._box_line(slot, box)
            if with_children:
                yield from self._children(slot, box)
        for _ in open_regions:
            yield "end"

    # Following control

    def _add_aliased_slots(self, graph: NodeComposeRendered) -> None:
        """Put each alias on its first box, and draw what only a call by that alias reaches."""
        for alias, address in self._table.aliases.items():
            start, end = callee_at(graph, address)
            for slot, _ in self._next_boxes(start, end, ""):
                if slot < end:
                    self._aliases.setdefault(slot, alias)
                    self._ensure_box(slot, end)
            self._explore()

    def _add_unreached_nodes(self) -> None:
        """Draw the nodes that only Python code calls or jumps to."""
        for slot, item in enumerate(self._table.slots):
            if isinstance(item, Node) and not isinstance(item, CleanUp):
                self._ensure_box(slot, self._slot_after(slot))
                self._explore()

    def _ensure_box(self, slot: int, limit: int) -> str:
        """The id of the slot's box. A new box is left for ``_explore``."""
        if slot == self._end_slot:
            return self.end
        if slot not in self._box_ids:
            self._box_ids[slot] = next(self._ids)
            self._unexplored.append((slot, limit))
        return self._box_ids[slot]

    def _explore(self) -> None:
        """Add the arrows from every new box, and so the boxes that those lead to."""
        while self._unexplored:
            slot, limit = self._unexplored.pop()
            box = self._box_ids[slot]
            for target, label in self._successors(slot, limit):
                self._add_arrows(box, target, limit, label, dotted=bool(label))

            item = self._table.slots[slot]
            callee = None if isinstance(item, Node) else item.called()
            if callee is not None:
                start, end = callee
                self._add_arrows(box, start, end, "call", dotted=True)

            # An Aside skips a helper that the step before it calls.
            after = self._slot_after(slot)
            following = self._item_at(after)
            if isinstance(following, SkipHelper):
                self._add_arrows(box, after + 1, following.target, "call", dotted=True)

    def _add_arrows(
        self, source: str, first: int, limit: int, label: str, dotted: bool = False
    ) -> None:
        """Add an arrow from the box ``source`` to each box that control gets to from ``first``."""
        for slot, text in self._next_boxes(first, limit, label):
            is_return = slot == limit and limit != self._end_slot
            if not is_return:
                target = self._ensure_box(slot, limit)
                self.arrows[arrow(source, target, self._budget.clip(text), dotted)] = None

    def _next_boxes(self, first: int, limit: int, label: str) -> Iterator[tuple[int, str]]:
        """The nearest slots from ``first`` on that are worth a box, or are the limit or the end.

        Each comes with the last label on the way to it, or else with ``label``.
        """
        seen = set()
        todo = [(first, label)]
        while todo:
            self._budget.spend()
            slot, label = todo.pop()
            if slot in (limit, self._end_slot) or _is_worth_a_box(self._table.slots[slot]):
                yield slot, label
            elif slot not in seen:
                seen.add(slot)
                if isinstance(self._table.slots[slot], HandOver):
                    label = label or "into"
                for target, own_label in reversed(self._successors(slot, limit)):
                    todo.append((target, own_label or label))

    def _successors(self, slot: int, limit: int) -> list[tuple[int, str]]:
        """The slots to which control may go straight from ``slot``, each with a label."""
        item = self._table.slots[slot]
        after = self._slot_after(slot)
        edges: list[tuple[int, str]] = [(after, "")] if isinstance(item, Node) else item.edges(slot)

        region = self._table.enclosing[slot]
        if region is not None and region.one_step:
            region = region.outer
        if region is None or after != region.end or after == limit:
            return edges
        # This is the region's last slot. Where control goes from its end is for the region to say:
        # the body of a Try, for example, leads past the handlers.
        beyond = region.successor()
        return [(beyond if target == after else target, label) for target, label in edges]

    def _slot_after(self, slot: int) -> int:
        """The next slot, past any that belong to the same step."""
        region = self._table.enclosing[slot]
        if region is not None and region.one_step:
            return region.successor()
        return slot + 1

    def _item_at(self, slot: int) -> object:
        return self._table.slots[slot] if slot < self._end_slot else None

    # Writing the boxes

    def _captioned_regions(self, slot: int) -> list[Region]:
        """The regions around ``slot`` that are drawn as subgraphs, outermost first."""
        regions = []
        region = self._table.enclosing[slot]
        while region is not None:
            self._budget.spend(0.25)
            if region.caption():
                regions.append(region)
            region = region.outer
        return regions[::-1]

    def _box_line(self, slot: int, box: str) -> str:
        """A condition is a diamond, a plain node a rectangle, and anything else has two borders."""
        item = self._table.slots[slot]
        text = quoted(self._budget.clip(self._box_text(slot)))
        if self._is_a_condition(slot):
            return f"{box}{{{text}}}"
        if isinstance(item, Node) and not isinstance(item, FuncBlock):
            return f"{box}[{text}]"
        return f"{box}[[{text}]]"

    def _is_a_condition(self, slot: int) -> bool:
        after = self._slot_after(slot)
        region = self._table.enclosing[slot]
        # The value of the last target of an into() is tested after the NOP that ends the chain.
        while isinstance(region, TargetRegion) and after == region.end:
            after += 1
            region = region.outer
        return isinstance(self._item_at(after), ConditionTest)

    def _box_text(self, slot: int) -> str:
        item = self._table.slots[slot]
        text: str
        if not isinstance(item, Node):
            text = item.tag
        elif item.tag == f"NodeSuspend::{item.name}":  # This is the tag that a node has by default.
            text = self._name_of(item)
        else:
            # For a tag that is a member of an enum, str.__str__ gives the value.
            text = f"{self._name_of(item)} ({str.__str__(item.tag)})"
        if slot in self._aliases:
            return f"{self._aliases[slot]}: {text}"
        return text

    def _name_of(self, node: Node[Any]) -> str:
        arguments = bound_arguments_of(node) if self._with_arguments else ""
        return f"{node.name}({arguments})" if arguments else node.name

    def _children(self, slot: int, box: str) -> Iterator[str]:
        """A subgraph for each body that the node at ``slot`` runs as a child. Adds their arrows."""
        item = self._table.slots[slot]
        if not isinstance(item, FuncBlock):
            return
        for graph in item.graphs:
            child = Chart(graph, self._ids, with_arguments=self._with_arguments)
            yield f'subgraph {next(self._ids)} ["child"]'
            yield from child.boxes()
            yield "end"
            self.arrows[arrow(box, child.start, dotted=True)] = None
            self.arrows |= child.arrows


def _is_worth_a_box(item: Any) -> bool:
    return isinstance(item, Node) or item.drawn


# Flows


class _FlowChart:
    """Draws one flow, and keeps the ids of its boxes, which are set as ``lines`` is iterated.

    A function is one box. A sub-flow is a subgraph, and arrows go to the boxes of its ports.
    """

    def __init__(self, flow: Definition, ids: Iterator[str]) -> None:
        self.inputs: dict[str, str] = {}
        self.outputs: dict[str, str] = {}
        self._flow = flow
        self._ids = ids
        self._functions: dict[str, str] = {}
        self._sub_flows: dict[str, _FlowChart] = {}

    def lines(self) -> Iterator[str]:
        for ports, boxes in (self._flow.inputs, self.inputs), (self._flow.outputs, self.outputs):
            for port in ports:
                boxes[port] = next(self._ids)
                yield f"{boxes[port]}([{quoted(port)}])"
        processes, connections = parts_of(self._flow)
        for name, process in processes.items():
            initial_values = _initial_values(process)
            if isinstance(process.body, Definition):
                yield from self._sub_flow(name, process.body, initial_values)
            else:
                yield self._function(name, initial_values)
        for connection in connections:
            yield self._arrow(connection)

    def _sub_flow(
        self, name: str, body: Definition, initial_values: dict[str, str]
    ) -> Iterator[str]:
        inner = _FlowChart(body, self._ids)
        self._sub_flows[name] = inner
        caption = f"{name}: {body.name}"
        yield f"subgraph {next(self._ids)} [{quoted(caption)}]"
        yield from inner.lines()
        yield "end"
        for port, text in initial_values.items():
            box = next(self._ids)
            yield f"{box}[/{quoted(text)}/]"
            yield arrow(box, inner.inputs[port], dotted=True)

    def _function(self, name: str, initial_values: dict[str, str]) -> str:
        box = next(self._ids)
        self._functions[name] = box
        text = name
        if initial_values:
            listed = ", ".join(f"{port}: {value}" for port, value in initial_values.items())
            text += f" ({listed})"
        return f"{box}[{quoted(text)}]"

    def _arrow(self, connection: FlowConnection) -> str:
        """A function's ports have no boxes of their own, so the arrow's label names them."""
        sender, *path = connection.source
        output = ".".join(path)
        receiver = connection.process
        labels = []

        if sender in self._functions:
            source = self._functions[sender]
            labels.append(output)
        elif sender in self._sub_flows:
            source = self._sub_flows[sender].outputs[output]
        else:
            source = self.inputs[output]

        if receiver in self._functions:
            target = self._functions[receiver]
            labels.append(connection.port)
        elif receiver in self._sub_flows:
            target = self._sub_flows[receiver].inputs[connection.port]
        else:
            target = self.outputs[connection.port]

        return arrow(source, target, " → ".join(label for label in labels if label))


def _initial_values(process: Process) -> dict[str, str]:
    """For each port of the process that has an initial value, the text that shows it."""
    texts = {}
    for port, initializer in process.initializers.items():
        how_often = "always" if initializer.repeats else "once"
        texts[port] = f"{how_often} {initializer.value!r}"
    return texts
