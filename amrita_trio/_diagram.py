"""Mermaid diagrams of workflows and flows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from math import inf

import attrs

from .flow._definition import Definition, parts_of
from .instructions import FuncBlock
from .instructions._branches import Branch
from .instructions._into import Aside
from .instructions._resumable import CleanUp
from .node._graph import NodeComposeRendered, Region, callee_at, table_of
from .node.core import Composable, Node, rendered

# Mermaid looks for two things before it looks for quotes: "direction LR" and the like, which take
# the whole line, and the names of C4 diagrams, which change the type of the whole chart.
_UNSAFE = re.compile(r"[^\w ]|_|(?<=direction) |(?<=C)4(?=Co|Dy|De)")


def to_mermaid(graph: NodeComposeRendered | Composable | Definition) -> str:
    """The source of a Mermaid flowchart of a workflow or a ``Flow``."""
    ids = (f"n{number}" for number in itertools.count())
    if isinstance(graph, Definition):
        lines = ["flowchart LR", *_flow(graph, ids, {})]
    else:
        chart = Chart(rendered("the workflow", graph), ids)
        lines = ["flowchart TD", *chart.boxes(), *chart.arrows]
    return "\n    ".join(lines) + "\n"


def quoted(text: str) -> str:
    """Only letters and digits reach Mermaid as they are, so text can never become syntax."""
    shown = (char if char.isprintable() else repr(char)[1:-1] for char in text)
    safe = _UNSAFE.sub(lambda match: f"#{ord(match[0])};", "".join(shown))
    return f'"{safe or " "}"'


def arrow(source: str, target: str, label: str = "", dotted: bool = False) -> str:
    return f"{source} {'-.->' if dotted else '-->'}{f'|{quoted(label)}|' if label else ''} {target}"


class TooLarge(Exception):
    """A ``Budget`` is used up."""


@attrs.define
class Budget:
    """How much work a chart may take, in moves from slot to slot, and how long its texts may be."""

    moves: float = inf
    longest: float = inf

    def spend(self, moves: float = 1) -> None:
        self.moves -= moves
        if self.moves < 0:
            raise TooLarge

    def clip(self, text: str) -> str:
        return text if len(text) <= self.longest else f"{text[: int(self.longest)]}..."


class Chart:
    """Follows control through a graph's table, leaving out the slots that only pass it on."""

    def __init__(
        self, graph: NodeComposeRendered, ids: Iterator[str], budget: Budget | None = None
    ) -> None:
        self.arrows: dict[str, None] = {}
        self.start, self.end = next(ids), next(ids)
        self._ids, self._budget = ids, budget or Budget()
        self._table = table = table_of(graph)
        self._names: dict[int, str] = {}
        self._aliases: dict[int, str] = {}
        self._todo: list[tuple[int, int]] = []  # A slot, and where the call that it is in ends.
        self._link(self.start, 0, len(table.slots), "")
        self._explore()
        for alias, address in table.aliases.items():
            start, end = callee_at(graph, address)
            for slot, _ in self._reach(start, end, ""):
                if slot < end:
                    self._aliases.setdefault(slot, alias)
                    self._name(slot, end)
            self._explore()
        for slot, item in enumerate(table.slots):  # What only Python code calls or jumps to.
            if isinstance(item, Node) and not isinstance(item, CleanUp):
                self._name(slot, self._after(slot))
                self._explore()

    def box_of(self, slot: int) -> str | None:
        return self._names.get(slot)

    def boxes_from(self, slot: int) -> list[str]:
        """The box of ``slot``, or else those that control can get to next from there."""
        last = len(self._table.slots)
        found = (
            self.end if at == last else self.box_of(at) for at, _ in self._reach(slot, last, "")
        )
        return [*dict.fromkeys(filter(None, found))]

    def _name(self, slot: int, limit: int) -> str:
        if slot == len(self._table.slots):
            return self.end
        if slot not in self._names:
            self._names[slot] = next(self._ids)
            self._todo.append((slot, limit))
        return self._names[slot]

    def _after(self, slot: int) -> int:
        region = self._table.enclosing[slot]
        return region.successor() if region is not None and region.one_step else slot + 1

    def _edges(self, slot: int, limit: int) -> Iterator[tuple[int, str]]:
        item, region, after = (
            self._table.slots[slot],
            self._table.enclosing[slot],
            self._after(slot),
        )
        if region is not None and region.one_step:
            region = region.outer
        for target, label in [(after, "")] if isinstance(item, Node) else item.edges(slot):
            falls_out = region is not None and target == after == region.end != limit
            yield region.successor() if region and falls_out else target, label

    def _reach(self, first: int, limit: int, label: str) -> Iterator[tuple[int, str]]:
        """The first slots worth a box that control gets to from ``first``."""
        seen, todo = set(), [(first, label)]
        while todo:
            self._budget.spend()
            slot, label = todo.pop()
            at_end = slot in (limit, len(self._table.slots))
            if at_end or isinstance(item := self._table.slots[slot], Node) or item.drawn:
                yield slot, label
            elif slot not in seen:
                seen.add(slot)
                edges = [(to, more or label) for to, more in self._edges(slot, limit)]
                todo += reversed(edges)

    def _link(self, source: str, first: int, limit: int, label: str, dotted: bool = False) -> None:
        for slot, text in self._reach(first, limit, label):
            if slot != limit or limit == len(self._table.slots):
                target = self._name(slot, limit)
                self.arrows[arrow(source, target, self._budget.clip(text), dotted)] = None

    def _explore(self) -> None:
        while self._todo:
            slot, limit = self._todo.pop()
            name = self._names[slot]
            for target, label in self._edges(slot, limit):
                self._link(name, target, limit, label, dotted=bool(label))
            if not isinstance(item := self._table.slots[slot], Node) and (callee := item.called()):
                self._link(name, callee[0], callee[1], "call", dotted=True)
            after = self._after(slot)
            for following in self._table.slots[after : after + 1]:
                if isinstance(following, Aside):
                    self._link(name, after + 1, following.target, "call", dotted=True)

    def boxes(self, with_children: bool = True) -> Iterator[str]:
        yield f'{self.start}(["start"])'
        yield f'{self.end}(["end"])'
        opened: list[Region] = []
        for slot, name in sorted(self._names.items()):
            around, region = [], self._table.enclosing[slot]
            while region is not None:
                self._budget.spend(0.25)
                around += [region] if region.caption() else []
                region = region.outer
            while opened and opened[-1] not in around:
                opened.pop()
                yield "end"
            for region in around[::-1][len(opened) :]:
                opened.append(region)
                caption = self._budget.clip(region.caption() or "")
                yield f"subgraph {next(self._ids)} [{quoted(caption)}]"
            yield self._box(slot, name)
            if with_children:
                yield from self._children(slot, name)
        yield from ["end"] * len(opened)

    def _box(self, slot: int, name: str) -> str:
        item, after = self._table.slots[slot], self._after(slot)
        following = self._table.slots[after : after + 1]
        text = item.name if isinstance(item, Node) else item.tag
        if isinstance(item, Node) and item.tag != f"NodeSuspend::{item.name}":
            text += f" ({str.__str__(item.tag)})"
        if slot in self._aliases:
            text = f"{self._aliases[slot]}: {text}"
        text = quoted(self._budget.clip(text))
        if following and isinstance(following[0], Branch):
            return f"{name}{{{text}}}"
        plain = isinstance(item, Node) and not isinstance(item, FuncBlock)
        return f"{name}[{text}]" if plain else f"{name}[[{text}]]"

    def _children(self, slot: int, name: str) -> Iterator[str]:
        item = self._table.slots[slot]
        for graph in item.graphs if isinstance(item, FuncBlock) else ():
            child = Chart(graph, self._ids)
            yield f'subgraph {next(self._ids)} ["child"]'
            yield from child.boxes()
            yield "end"
            self.arrows |= {arrow(name, child.start, dotted=True): None, **child.arrows}


def _flow(flow: Definition, ids: Iterator[str], ports: dict[tuple[str, str], str]) -> Iterator[str]:
    """Draw a flow, and fill ``ports`` with the ids of its inputs and outputs."""
    for side, names in (("input", flow.inputs), ("output", flow.outputs)):
        for name in names:
            ports[side, name] = next(ids)
            yield f"{ports[side, name]}([{quoted(name)}])"
    functions: dict[str, str] = {}
    inner: dict[str, dict[tuple[str, str], str]] = {}
    processes, connections = parts_of(flow)
    for name, process in processes.items():
        initial = [
            f"{port}: {'always' if i.repeats else 'once'} {i.value!r}"
            for port, i in process.initializers.items()
        ]
        if isinstance(process.body, Definition):
            yield f"subgraph {next(ids)} [{quoted(f'{name}: {process.body.name}')}]"
            yield from _flow(process.body, ids, inner.setdefault(name, {}))
            yield "end"
            for port, text in zip(process.initializers, initial, strict=True):
                box = next(ids)
                yield f"{box}[/{quoted(text.removeprefix(f'{port}: '))}/]"
                yield arrow(box, inner[name]["input", port], dotted=True)
        else:
            functions[name] = next(ids)
            text = f"{name} ({', '.join(initial)})" if initial else name
            yield f"{functions[name]}[{quoted(text)}]"
    for connection in connections:
        (sender, *path), receiver, port = connection.source, connection.process, connection.port
        sent = ".".join(path)
        source = functions.get(sender) or (
            inner[sender]["output", sent] if sender in inner else ports["input", sent]
        )
        target = functions.get(receiver) or (
            inner[receiver]["input", port] if receiver in inner else ports["output", port]
        )
        ends = (sent if sender in functions else "", port if receiver in functions else "")
        yield arrow(source, target, " → ".join(filter(None, ends)))
