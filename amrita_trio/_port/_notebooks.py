"""Jupyter notebooks. One is never rewritten, so each edit that it needs becomes a finding.

The code cells share their names, so they are checked as one text. The lines that only IPython
understands are masked in it, which keeps the number of every line.
"""

from __future__ import annotations

import json
import re

from ._files import NAMES_THE_OLD_PACKAGE
from ._homes import OLD
from ._source import LINE_END, EditPlan, Source, Unportable, is_accepted

# A magic, a shell command, the assignment of one, or a request for help.
_IPYTHON_LINE = re.compile(r"(\s*)(?:[%!?]|[\w., ]+=\s*[%!]|[\w.]+\?+$)")


class Notebook:
    """The code of a notebook. A *place* is a cell's number and a line's number in that cell."""

    def __init__(self, data: bytes) -> None:
        self._places: list[str] = []
        self._masked: dict[int, str] = {}  # The real text of those lines, by their index.
        python: list[str] = []
        for number, text in _code_cells(data):
            lines = LINE_END.split(text)
            for index, (line, as_python) in enumerate(zip(lines, _as_python(lines), strict=True)):
                if line != as_python:
                    self._masked[len(python)] = line
                self._places.append(f"cell {number}:{index + 1}")
                python.append(as_python)
        self.source = Source("\n".join(python) + "\n", "utf-8")

    def findings(self, plan: EditPlan) -> list[tuple[str, str]]:
        """All that ``plan``, which is for ``source``, leaves to a person. Each has its place."""
        found = [(line - 1, message) for line, message in plan.findings()]
        for first, last, text in plan.changed_lines():
            old = "this line" if first == last else f"these {last - first + 1} lines"
            new = " and ".join(f"`{line.strip()}`" for line in text.splitlines())
            found.append((first - 1, f"notebooks are not rewritten; for {old}, write {new}"))
        for index, line in self._masked.items():
            if NAMES_THE_OLD_PACKAGE.search(line):
                found.append((index, f"this names {OLD}, and is no plain Python; port it by hand"))
        return [
            (self._places[index], message)
            for index, message in sorted(found)
            if not self._is_accepted(index)
        ]

    def _is_accepted(self, index: int) -> bool:
        return is_accepted(self._masked.get(index, self.source.lines[index]))


def _code_cells(data: bytes) -> list[tuple[int, str]]:
    """The text of each code cell, with its number among all the cells."""
    try:
        cells = json.loads(data)["cells"]
        return [
            (number, "".join(cell["source"]))  # The format allows a string, or a list of lines.
            for number, cell in enumerate(cells, start=1)
            if cell["cell_type"] == "code"
        ]
    except json.JSONDecodeError as error:
        raise Unportable(f"it is not valid JSON ({error.msg}); repair it", error.lineno) from None
    except UnicodeDecodeError:
        raise Unportable("it is not valid UTF-8; save it as UTF-8") from None
    except (KeyError, TypeError, RecursionError):
        raise Unportable("it is no notebook of format 4; open it in Jupyter, and save it") from None


def _as_python(lines: list[str]) -> list[str]:
    """The lines of a cell, with as few of them masked as it takes for the cell to parse."""
    without_ipython = []
    for line in lines:
        match = _IPYTHON_LINE.match(line)
        without_ipython.append(match[1] + "pass" if match else line)
    for candidate in (lines, without_ipython):
        try:
            Source("\n".join(candidate), "utf-8")
        except Unportable:
            continue
        return candidate
    return [""] * len(lines)
