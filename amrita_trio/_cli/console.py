"""Lines, tables and JSON, without passwords and without control characters."""

from __future__ import annotations

import json
import math
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import attrs

from .passwords import Passwords
from .terminal import printable, say


@attrs.frozen
class Console:
    passwords: Passwords
    as_json: bool = False

    def line(self, text: str = "") -> None:
        say(self.passwords.hide(text))

    def aside(self, text: str) -> None:
        say(self.passwords.hide(text, message=True), aside=True)

    def result(self, text: str, **fields: object) -> None:
        """One or the other, by ``--json``."""
        self.json(fields) if self.as_json else self.line(text)

    def json(self, data: object) -> None:
        say(json.dumps(self._cleaned(data)))

    def data(self, data: object, indent: str = "") -> None:
        """JSON for a person."""
        for line in json.dumps(self._cleaned(data), indent=2, ensure_ascii=False).split("\n"):
            say(indent + line)

    def table(self, rows: Iterable[Sequence[object]], indent: str = "") -> None:
        cells = [[self._cell(value) for value in row] for row in rows]
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            padded = (
                it + " " * (width - _width(it)) for it, width in zip(row, widths, strict=True)
            )
            say(indent + "  ".join(padded).rstrip())

    def _cell(self, value: object) -> str:
        text = "-" if value is None or value == "" else self.passwords.hide(str(value))
        return printable(text).replace("\t", r"\t")

    def _cleaned(self, data: Any) -> Any:
        """Before it is JSON, whose escapes would disguise a password."""
        if attrs.has(type(data)):
            data = attrs.asdict(data, recurse=False)
        match data:
            case str():
                return self.passwords.hide(data)
            case float() if not math.isfinite(data):  # JSON has no such number.
                return str(data)
            case dict():
                return dict(
                    zip(map(self._cleaned, data), map(self._cleaned, data.values()), strict=True)
                )
            case list() | tuple():
                return [*map(self._cleaned, data)]
        return data


def say_if_blocked(console: Console, blocked: str | None) -> None:
    """After a request that a worker has to carry out."""
    if blocked is not None:
        console.aside(f"the run is blocked: {blocked}")


def moment(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
    except (OverflowError, OSError, ValueError):  # Past the year 9999.
        return "never"


def _width(text: str) -> int:
    shown = (char for char in text if unicodedata.category(char) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in shown)
