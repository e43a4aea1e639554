"""Cutting a stored diagram down to what Mermaid agrees to draw.

This is done when a run is shown, and not when its diagram is stored. Only then is it known where
the run stands, which is the part worth keeping. It also serves diagrams that an earlier release
has stored.

The source is that of ``diagram.py``: each line after the first is a box, an arrow, or the start
or end of a subgraph.
"""

from __future__ import annotations

import bisect
import math
import re
from collections import defaultdict, deque
from collections.abc import Collection

# Mermaid's defaults for maxEdges and maxTextSize. A diagram cannot raise them for itself.
_MOST_ARROWS = 500
_MOST_CHARACTERS = 50_000

_NEARBY = 5  # Boxes whose distances from a mark differ by fewer arrows are kept or cut together.
_STYLE = "classDef here fill:#ffe08a,stroke:#b45309,stroke-width:3px,color:#000"
_ARROW = re.compile(r"^ +(?P<tail>n\d+) -\.?->.* (?P<head>n\d+)$", re.MULTILINE)
_BOX = re.compile(r" +(?P<id>n\d+)[\[({]")
_NO_SUBGRAPH = -1


def excerpt(source: str, marks: Collection[str]) -> str:
    """The source with the class ``here`` on the ``marks``, and with as many boxes as will fit."""
    whole = _with_marks(source, marks)
    if _fits(whole):
        return whole
    diagram = _ParsedDiagram(source, marks)
    boxes = diagram.boxes_by_importance()

    def is_too_many(count: int) -> bool:
        return not _fits(diagram.source_of(boxes[:count]))

    # Too many boxes stay too many if more are added, so bisection finds the most that fit.
    most = bisect.bisect_left(range(1, len(boxes) + 1), True, key=is_too_many)
    return diagram.source_of(boxes[:most])


def _with_marks(source: str, marks: Collection[str]) -> str:
    if not marks:
        return source
    names = ",".join(sorted(marks, key=lambda name: (len(name), name)))  # n9 comes before n10.
    return f"{source}    {_STYLE}\n    class {names} here\n"


def _fits(source: str) -> bool:
    # JavaScript measures a string in UTF-16 code units.
    characters = len(source.encode("utf-16-le", "surrogatepass")) // 2
    return characters <= _MOST_CHARACTERS and len(_ARROW.findall(source)) <= _MOST_ARROWS


class _ParsedDiagram:
    """The lines of a diagram's source, and which of them each box needs. It never changes."""

    def __init__(self, source: str, marks: Collection[str]) -> None:
        self._header, *self._lines = source.rstrip("\n").split("\n")
        # The numbers of the lines that draw a box: its own, and those of the subgraphs around it.
        self._lines_of: dict[str, list[int]] = {}
        # A box's group is the first line of its outermost subgraph, such as a child, if it has one.
        self._group_of: dict[str, int] = {}
        self._arrows: dict[int, tuple[str, str]] = {}  # The two boxes, by the arrow's line.
        self._end_of: dict[int, int] = {}  # The last line of each subgraph, by its first.
        self._parse()
        self._marks = [box for box in self._lines_of if box in marks]

    def _parse(self) -> None:
        open_subgraphs: list[int] = []
        for number, line in enumerate(self._lines):
            arrow = _ARROW.match(line)
            box = _BOX.match(line)
            if line.lstrip().startswith("subgraph "):
                open_subgraphs.append(number)
            elif line.strip() == "end" and open_subgraphs:
                self._end_of[open_subgraphs.pop()] = number
            elif arrow:
                self._arrows[number] = (arrow["tail"], arrow["head"])
            elif box:
                self._lines_of[box["id"]] = [*open_subgraphs, number]
                self._group_of[box["id"]] = open_subgraphs[0] if open_subgraphs else _NO_SUBGRAPH

    def boxes_by_importance(self) -> list[str]:
        """All boxes, those near a mark first. They go group by group, so children stay whole."""
        distances = self._distances()
        marked_groups = {self._group_of[box] for box in self._marks}

        def rank(box: str) -> tuple[float, ...]:
            if box not in distances:
                return (math.inf,)
            group = self._group_of[box]
            rough_distance = distances[box] // _NEARBY
            return rough_distance, group not in marked_groups, group, distances[box]

        return sorted(self._lines_of, key=rank)

    def _distances(self) -> dict[str, int]:
        """How many arrows lie between each box and the nearest mark, or else the start."""
        neighbours = defaultdict(list)
        for tail, head in self._arrows.values():
            neighbours[tail].append(head)
            neighbours[head].append(tail)
        start_box = list(self._lines_of)[:1]
        todo = deque(self._marks or start_box)
        distances = dict.fromkeys(todo, 0)
        while todo:
            box = todo.popleft()
            for neighbour in neighbours[box]:
                if neighbour not in distances:
                    distances[neighbour] = distances[box] + 1
                    todo.append(neighbour)
        return distances

    def source_of(self, boxes: Collection[str]) -> str:
        """The diagram of just these boxes, with a note that counts the others."""
        kept = set(boxes)
        numbers = {number for box in kept for number in self._lines_of[box]}
        numbers |= {end for start, end in self._end_of.items() if start in numbers}
        numbers |= {number for number, ends in self._arrows.items() if kept.issuperset(ends)}
        lines = [self._header, *(self._lines[number] for number in sorted(numbers))]
        total = len(self._lines_of)
        note = f"Too large to draw whole: {total - len(kept)} of {total} boxes are left out"
        lines.append(f'    omitted["{note}"]')
        return _with_marks("\n".join(lines) + "\n", kept.intersection(self._marks))
