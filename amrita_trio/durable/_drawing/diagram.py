"""A graph's diagram as a store keeps it, so that a run can be shown without its code.

The stored text is JSON, in ASCII:

    drawing   {"format": 1, "source": Mermaid, "charts": [chart, ...]}, the top one first
    chart     "end"      the id of its last box
              "at"       by position: the box there, or else those that can come next
              "behind"   by position: the SUSPEND just before it
              "bodies"   by the box of a parent: the index of each body's chart

A position (see ``machine/_codec.py``) is written "0.2+1". A *parent* is a node that runs children,
and a *body* is the graph of such a child.

A body that several parents share has one chart, and charts stand side by side, so neither sharing
nor depth multiplies the work. They are drawn from the top down while the budget lasts. The rest are
absent, and their parent's box stands for them.
"""

from __future__ import annotations

import json
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..._diagram import Budget, Chart, OverBudget, arrow, flowchart, new_ids
from ...instructions import SUSPEND, FuncBlock
from ...node._graph import NodeComposeRendered, table_of
from ...node.core import Node
from ...runtime._durable import Position, position_of
from .._handle import Stored, all_parts
from .excerpt import excerpt

_FORMAT = 1
_MOVES = 10_000  # About 2,000 boxes, which is more than anyone can read.
_LONGEST_TEXT = 100

# The stored kinds of the frames whose children have records of their own.
_FRAMES_WITH_CHILDREN = ("resumable instruction", "clean-up of children")
# What reading JSON of the wrong form can raise.
_DAMAGE = (AttributeError, LookupError, RecursionError, TypeError, ValueError)
_UNREADABLE = flowchart("TD", ['n0["The stored diagram cannot be read"]'])

_StoredChart = dict[str, Any]


# Drawing a graph


def drawing_of(graph: NodeComposeRendered) -> str:
    """The text to store for ``graph``."""
    drawing = _Drawing(graph)
    source = flowchart("TD", drawing.lines())
    stored = {"format": _FORMAT, "source": source, "charts": drawing.charts}
    return json.dumps(stored, separators=(",", ":"))


class _Drawing:
    """Draws a graph and the bodies below it, within one budget.

    ``charts`` is filled as ``lines`` is iterated. Graphs are numbered as they are found, and drawn
    in that order, so a graph's number is also the index of its chart if it has one.
    """

    def __init__(self, top: NodeComposeRendered) -> None:
        self.charts: list[_StoredChart] = []
        self._ids = new_ids()
        self._budget = Budget(_MOVES, _LONGEST_TEXT)
        self._numbers = {top: 0}
        self._undrawn = deque([top])
        self._start_boxes: list[str] = []  # One for each of ``charts``.

    def lines(self) -> Iterator[str]:
        while self._undrawn:
            is_top = not self.charts
            try:
                yield from self._draw(self._undrawn.popleft(), is_top)
            except OverBudget:
                what = "The workflow is" if is_top else "The other children are"
                yield f'{next(self._ids)}["{what} too large to draw"]'
                break
        yield from self._arrows_to_bodies()

    def _draw(self, graph: NodeComposeRendered, is_top: bool) -> list[str]:
        """Add the graph's chart and return its lines. Over the budget, no chart is added."""
        self._budget.spend(len(table_of(graph).slots) / 50)
        chart = Chart(graph, self._ids, self._budget)
        boxes = list(chart.boxes(with_children=False))
        self.charts.append(self._to_stored(graph, chart))
        self._start_boxes.append(chart.start)
        if not is_top:
            boxes = [f'subgraph {next(self._ids)} ["child"]', *boxes, "end"]
        return [*boxes, *chart.arrows]

    def _arrows_to_bodies(self) -> Iterator[str]:
        for chart in self.charts:
            for box, bodies in chart["bodies"].items():
                for body in dict.fromkeys(bodies):
                    if body < len(self.charts):
                        yield arrow(box, self._start_boxes[body], dotted=True)

    def _to_stored(self, graph: NodeComposeRendered, chart: Chart) -> _StoredChart:
        slots = table_of(graph).slots
        stored: _StoredChart = {"end": chart.end, "at": {}, "behind": {}, "bodies": {}}
        for slot, item in enumerate(slots):
            if _is_padding(slots, slot):
                continue
            key = _position_key(position_of(graph, slot))
            self._budget.spend(1 + len(key) / 20)  # A deep position makes a long key.
            stored["at"][key] = chart.boxes_from(slot)
            box = chart.box_of(slot)
            if box is None:
                continue
            if item is SUSPEND:
                stored["behind"][_position_key(position_of(graph, slot + 1))] = box
            elif isinstance(item, FuncBlock):
                self._budget.spend(len(item.graphs) / 50)
                stored["bodies"][box] = [self._number_of(body) for body in item.graphs]
        return stored

    def _number_of(self, body: NodeComposeRendered) -> int:
        """A body that has not been seen before is also queued to be drawn."""
        if body not in self._numbers:
            self._numbers[body] = len(self._numbers)
            self._undrawn.append(body)
        return self._numbers[body]


def _is_padding(slots: list[Any], slot: int) -> bool:
    """Whether ``slot`` only repeats the invisible operation before it.

    A DLLCompose sets aside thousands of such slots, and control only ever gets to the first.
    """
    item = slots[slot]
    if slot == 0 or item is not slots[slot - 1] or isinstance(item, Node) or item.drawn:
        return False
    return bool(item.edges(slot) == item.edges(slot - 1))


def _position_key(position: Position) -> str:
    if position is None:
        return "end"
    address = ".".join(map(str, position[0]))
    offset = position[1]
    return f"{address}+{offset}"


# Marking where a run stands


def marked(drawing: str, stored: Stored) -> str:
    """The Mermaid source, with the class ``here`` on each box where the run or a child stands.

    A diagram that Mermaid would refuse for its size is cut down to the part around those boxes.
    """
    try:
        parsed = json.loads(drawing)
        source = parsed["source"]
    except _DAMAGE:
        return _UNREADABLE
    if not isinstance(source, str):
        return _UNREADABLE
    boxes: set[str] = set()
    with suppress(*_DAMAGE):  # A diagram with fewer marks is still of use.
        if parsed["format"] == _FORMAT:
            for box in _occupied_boxes(parsed["charts"], stored):
                boxes.add(box)
    return excerpt(source, boxes)


def _occupied_boxes(charts: list[_StoredChart], stored: Stored) -> Iterator[str]:
    """The boxes where the run and its children stand, from the top down."""
    if stored.status == "finished":
        yield charts[0]["end"]
        return
    document = json.loads(stored.document)
    children_by_table = _stored_children(document, stored)

    todo = deque([(charts[0], document["machine"])])
    while todo:
        chart, record = todo.popleft()
        frames = record.get("frames")
        if not frames or frames[-1].get("kind") not in _FRAMES_WITH_CHILDREN:
            yield from _boxes_at(chart, record, stored.status == "suspended")
            continue

        frame = frames[-1]
        parent_position = frame["region"][0]
        (parent_box,) = chart["at"][_position_key(parent_position)]
        yield parent_box
        bodies = chart["bodies"][parent_box]
        table_id = frame["state"]["id"][1]  # It is stored as the pair ["plain", id].
        # Each table is taken only once, so a damaged run cannot lead round in a circle.
        for index, text in children_by_table.pop(table_id, {}).items():
            body = bodies[index] if len(bodies) > 1 else bodies[0]  # A MAP has one for all.
            child = json.loads(text)
            if "machine" in child and body < len(charts):  # A child that is done has no machine.
                todo.append((charts[body], child["machine"]))


def _stored_children(document: dict[str, Any], stored: Stored) -> dict[str, dict[int, str]]:
    """The JSON of each child, by the id of its child table and then by its index."""
    children: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for name, text in all_parts(document, stored.parts).items():
        # A child's part is named "c<table>/<index>".
        table_id, _, index = name[1:].partition("/")
        if name.startswith("c") and index.isdecimal():
            children[table_id][int(index)] = text
    return children


def _boxes_at(chart: _StoredChart, record: dict[str, Any], is_suspended: bool) -> list[str]:
    """The boxes for the position of one machine that is not running children."""
    key = _position_key(record["position"])
    # A machine that a SUSPEND has halted stands just behind it, but the SUSPEND is what to mark.
    if key in chart["behind"] and (is_suspended or "behind" in record):
        return [chart["behind"][key]]
    if key == "end":
        return [chart["end"]]
    return list(chart["at"].get(key, ()))
