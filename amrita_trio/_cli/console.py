"""Lines, tables and JSON, without passwords and without control characters."""

from __future__ import annotations

import json
import math
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import attrs

from .passwords import Passwords
from .terminal import printable, say

if TYPE_CHECKING:
    from ..durable import RunInfo

_COMBINING_MARKS = ("Mn", "Me")  # Unicode's categories of the characters that take no column.
_WIDE = ("W", "F")  # Unicode's widths of the characters that take two.


@attrs.frozen
class Console:
    """Prints for a subcommand. Nothing that it prints has a password or a control character.

    Results go to standard output, and asides to standard error. ``as_json`` is ``--json``.
    """

    passwords: Passwords
    as_json: bool = False

    def line(self, text: str = "") -> None:
        say(self.passwords.hide(text))

    def aside(self, text: str) -> None:
        """Print a line for a person that is no part of the result, such as an error or a hint."""
        say(self.passwords.hide(text, message=True), aside=True)

    def result(self, text: str, **fields: object) -> None:
        """Print ``fields`` under ``--json``, and otherwise ``text``."""
        if self.as_json:
            self.json(fields)
        else:
            self.line(text)

    def json(self, data: object) -> None:
        """Print JSON for a script: on one line, and in ASCII."""
        say(json.dumps(self._for_json(data)))

    def readable_json(self, data: object, indent: str = "") -> None:
        text = json.dumps(self._for_json(data), indent=2, ensure_ascii=False)
        for line in text.split("\n"):
            say(indent + line)

    def table(self, rows: Iterable[Sequence[object]], indent: str = "") -> None:
        """Print rows of equal length, in columns that line up on a terminal."""
        cells = [list(map(self._cell, row)) for row in rows]
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            padded = map(_pad, row, widths)
            say(indent + "  ".join(padded).rstrip())

    def _cell(self, value: object) -> str:
        """The text of a cell just as it will be printed, so that its width can be measured."""
        if value is None or value == "":
            return "-"
        text = self.passwords.hide(str(value))
        return printable(text).replace("\t", r"\t")

    def _for_json(self, data: Any) -> Any:
        """``data`` as plain values with no password in them.

        Passwords are hidden before the data is JSON, whose escapes would disguise them.
        """
        if attrs.has(type(data)):
            data = attrs.asdict(data, recurse=False)
        match data:
            case str():
                return self.passwords.hide(data)
            case float() if not math.isfinite(data):  # JSON has no such number.
                return str(data)
            case dict():
                # Before Python 3.12 a comprehension would take a second frame for each level of
                # nesting, and so halve the depth of the states that can be shown.
                keys = map(self._for_json, data)
                values = map(self._for_json, data.values())
                return dict(zip(keys, values, strict=True))
            case list() | tuple():
                return [*map(self._for_json, data)]
        return data


def say_if_blocked(console: Console, info: RunInfo | None) -> None:
    """After a request that a worker has to carry out, warn if no worker can take the run."""
    if info is not None and info.blocked is not None:
        console.aside(f"the run is blocked: {info.blocked}")


def timestamp(seconds: float | None) -> str | None:
    """Seconds since the epoch in the form of ISO 8601, in UTC. None stays None."""
    if seconds is None:
        return None
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
    except (OverflowError, OSError, ValueError):  # The time is past the year 9999.
        return "never"


def span(seconds: float | None) -> str | None:
    """A length of time in its two largest units, such as "1h30m". None stays None."""
    if seconds is None:
        return None
    minutes, seconds = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours}h"
    if hours:
        return f"{hours}h{minutes}m"
    if minutes:
        return f"{minutes}m{seconds}s"
    return f"{seconds}s"


def _pad(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _width(text: str) -> int:
    """How many columns of a terminal the text takes."""
    width = 0
    for character in text:
        if unicodedata.category(character) not in _COMBINING_MARKS:
            width += 2 if unicodedata.east_asian_width(character) in _WIDE else 1
    return width
