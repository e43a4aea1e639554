"""A graph's diagram as a store keeps it, so that a run can be shown without its code.

The stored text is JSON, in ASCII:

    drawing   {"format": 1, "source": Mermaid, "charts": [chart, ...]}, the top one first
    chart     "end"      the id of its last box
              "at"       by position: the box there, or else those that can come next
              "behind"   by position: the SUSPEND just before it
              "bodies"   by the box of a parent: the index of each body's chart

A position (see ``machine/_codec.py``) is written "0.2+1". A body that several parents share has one
chart, and charts stand side by side, so neither sharing nor depth multiplies the work. They are
drawn from the top down while the budget lasts. The rest are absent, and their parent's box
stands for them.
"""

from __future__ import annotations

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..._diagram import Budget, Chart, TooLarge, arrow
from ...instructions import SUSPEND, FuncBlock
from ...node._graph import NodeComposeRendered, table_of
from ...node.core import Node
from ...runtime._durable import Position, position_of
from .._handle import Stored, all_parts
from .excerpt import excerpt

_FORMAT = 1
_MOVES = 10_000  # About 2,000 boxes, which is more than anyone can read.
_LONGEST_TEXT = 100
_WITH_CHILDREN = ("resumable instruction", "clean-up of children")
_DAMAGE = (AttributeError, LookupError, RecursionError, TypeError, ValueError)


def drawing_of(graph: NodeComposeRendered) -> str:
    drawing = _Drawing(graph)
    source = "\n    ".join(["flowchart TD", *drawing.lines()]) + "\n"
    stored = {"format": _FORMAT, "source": source, "charts": drawing.charts}
    return json.dumps(stored, separators=(",", ":"))


class _Drawing:
    def __init__(self, top: NodeComposeRendered) -> None:
        self.charts: list[dict[str, Any]] = []
        self._ids = (f"n{number}" for number in itertools.count())
        self._budget = Budget(_MOVES, _LONGEST_TEXT)
        self._graphs, self._indices = [top], {top: 0}

    def lines(self) -> Iterator[str]:
        starts: dict[int, str] = {}
        for index, graph in enumerate(self._graphs):
            try:
                self._budget.spend(len(table_of(graph).slots) / 50)
                chart = Chart(graph, self._ids, self._budget)
                boxes, places = [*chart.boxes(with_children=False)], self._places(graph, chart)
            except TooLarge:
                what = "The other children are" if index else "The workflow is"
                yield f'{next(self._ids)}["{what} too large to draw"]'
                break
            self.charts.append(places)
            starts[index] = chart.start
            yield from [f'subgraph {next(self._ids)} ["child"]', *boxes, "end"] if index else boxes
            yield from chart.arrows
        for places in self.charts:
            for box, bodies in places["bodies"].items():
                drawn = (starts[body] for body in dict.fromkeys(bodies) if body in starts)
                yield from (arrow(box, start, dotted=True) for start in drawn)

    def _places(self, graph: NodeComposeRendered, chart: Chart) -> dict[str, Any]:
        slots = table_of(graph).slots
        places: dict[str, Any] = {"end": chart.end, "at": {}, "behind": {}, "bodies": {}}
        for slot, item in enumerate(slots):
            if _is_padding(slots, slot):
                continue
            key = _key(position_of(graph, slot))
            self._budget.spend(1 + len(key) / 20)
            places["at"][key] = chart.boxes_from(slot)
            if (box := chart.box_of(slot)) and item is SUSPEND:
                places["behind"][_key(position_of(graph, slot + 1))] = box
            elif box and isinstance(item, FuncBlock):
                self._budget.spend(len(item.graphs) / 50)
                places["bodies"][box] = [*map(self._index_of, item.graphs)]
        return places

    def _index_of(self, graph: NodeComposeRendered) -> int:
        if graph not in self._indices:
            self._indices[graph] = len(self._graphs)
            self._graphs.append(graph)
        return self._indices[graph]


def _is_padding(slots: list[Any], slot: int) -> bool:
    """A DLLCompose has thousands of such slots, and control only ever gets to the first."""
    item = slots[slot]
    repeated = slot > 0 and item is slots[slot - 1] and not isinstance(item, Node)
    return repeated and not item.drawn and item.edges(slot) == item.edges(slot - 1)


def _key(position: Position) -> str:
    return "end" if position is None else f"{'.'.join(map(str, position[0]))}+{position[1]}"


def marked(drawing: str, stored: Stored) -> str:
    """The Mermaid source, with the class ``here`` on each box where the run or a child stands.

    A diagram that Mermaid would refuse for its size is cut down to the part around those boxes.
    """
    try:
        parsed = json.loads(drawing)
        source: str = parsed["source"] + ""  # Raises unless it is text.
    except _DAMAGE:
        return 'flowchart TD\n    n0["The stored diagram cannot be read"]\n'
    boxes: set[str] = set()
    with suppress(*_DAMAGE):  # A diagram with fewer marks is still of use.
        if parsed["format"] == _FORMAT:
            boxes.update(_occupied(parsed["charts"], stored))
    return excerpt(source, boxes)


def _occupied(charts: list[Any], stored: Stored) -> Iterator[str]:
    if stored.status == "finished":
        yield charts[0]["end"]
        return
    document = json.loads(stored.document)
    broods: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for name, text in all_parts(document, stored.parts).items():
        brood_id, _, index = name[1:].partition("/")
        if name.startswith("c") and index.isdecimal():
            broods[brood_id][int(index)] = text
    for chart, record in (todo := [(charts[0], document["machine"])]):
        frames = record.get("frames")
        if not (frames and frames[-1].get("kind") in _WITH_CHILDREN):
            yield from _boxes_at(chart, record, stored.status == "suspended")
            continue
        (box,) = chart["at"][_key(frames[-1]["region"][0])]
        yield box
        bodies = chart["bodies"][box]
        for number, text in broods.pop(frames[-1]["state"]["id"][1], {}).items():
            body, entry = bodies[number if len(bodies) > 1 else 0], json.loads(text)
            if "machine" in entry and body < len(charts):
                todo.append((charts[body], entry["machine"]))


def _boxes_at(chart: dict[str, Any], record: dict[str, Any], suspended: bool) -> list[str]:
    """A SUSPEND leaves no trace in a record but the position behind it."""
    key = _key(record["position"])
    if key in chart["behind"] and (suspended or "behind" in record):
        return [chart["behind"][key]]
    return [chart["end"]] if key == "end" else [*chart["at"].get(key, ())]
