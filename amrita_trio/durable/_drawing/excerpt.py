"""Cutting a stored diagram down to what Mermaid agrees to draw.

This is done when a run is shown, and not when its diagram is stored. Only then is it known where
the run stands, which is the part worth keeping. It also serves diagrams that an earlier release
has stored.

The source is that of ``_drawing.py``: each line after the first is a box, an arrow, or the start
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
_ARROW = re.compile(r"^ +(n\d+) -\.?->.* (n\d+)$", re.MULTILINE)
_BOX = re.compile(r" +(n\d+)[\[({]")


def excerpt(source: str, marks: Collection[str]) -> str:
    """The source with the class ``here`` on the ``marks``, and with as many boxes as will fit."""
    whole = _with_marks(source, marks)
    if _fits(whole):
        return whole
    diagram = _Diagram(source, marks)
    boxes = diagram.boxes_by_importance()

    def is_too_many(count: int) -> bool:
        return not _fits(diagram.source_of(boxes[:count]))

    most = bisect.bisect_left(range(1, len(boxes) + 1), True, key=is_too_many)
    return diagram.source_of(boxes[:most])


def _with_marks(source: str, marks: Collection[str]) -> str:
    if not marks:
        return source
    names = ",".join(sorted(marks, key=lambda name: (len(name), name)))
    return f"{source}    {_STYLE}\n    class {names} here\n"


def _fits(source: str) -> bool:
    # JavaScript measures a string in UTF-16 code units.
    characters = len(source.encode("utf-16-le", "surrogatepass")) // 2
    return characters <= _MOST_CHARACTERS and len(_ARROW.findall(source)) <= _MOST_ARROWS


class _Diagram:
    """A parsed source. It owns the lines, and knows which boxes each of them needs."""

    def __init__(self, source: str, marks: Collection[str]) -> None:
        self._header, *self._lines = source.rstrip("\n").split("\n")
        # The numbers of the lines that draw a box: its own, and those of the subgraphs around it.
        self._lines_of: dict[str, list[int]] = {}
        # A box's group is the first line of its outermost subgraph, such as a child, or else -1.
        self._group_of: dict[str, int] = {}
        self._arrows: dict[int, tuple[str, str]] = {}
        self._end_of: dict[int, int] = {}
        opened: list[int] = []
        for number, line in enumerate(self._lines):
            if line.lstrip().startswith("subgraph "):
                opened.append(number)
            elif line.strip() == "end" and opened:
                self._end_of[opened.pop()] = number
            elif arrow := _ARROW.match(line):
                self._arrows[number] = (arrow[1], arrow[2])
            elif box := _BOX.match(line):
                self._lines_of[box[1]] = [*opened, number]
                self._group_of[box[1]] = opened[0] if opened else -1
        self._marks = [box for box in self._lines_of if box in marks]

    def boxes_by_importance(self) -> list[str]:
        """Those near a mark come first. They go group by group, so that children stay whole."""
        distances = self._distances()
        marked_groups = {self._group_of[box] for box in self._marks}

        def rank(box: str) -> tuple[float, ...]:
            if box not in distances:
                return (math.inf,)
            group = self._group_of[box]
            return distances[box] // _NEARBY, group not in marked_groups, group, distances[box]

        return sorted(self._lines_of, key=rank)

    def _distances(self) -> dict[str, int]:
        """How many arrows lie between each box and the nearest mark, or else the start."""
        neighbours = defaultdict(list)
        for tail, head in self._arrows.values():
            neighbours[tail].append(head)
            neighbours[head].append(tail)
        todo = deque(self._marks or list(self._lines_of)[:1])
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
