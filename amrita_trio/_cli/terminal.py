"""Output that is safe to show, whatever file names and contents went into it."""

from __future__ import annotations

import sys


def printable(text: str) -> str:
    """Spell out control characters, line ends and direction marks. Tabs stay."""
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable() or character == "\t":
        return character
    return ascii(character)[1:-1]


def say(line: str, *, aside: bool = False) -> None:
    """Print one line: a result to standard output, or an aside to standard error."""
    stream = sys.stderr if aside else sys.stdout
    if aside:
        sys.stdout.flush()  # Keeps the order when both go to one pipe.
    encoding = stream.encoding or "utf-8"
    encodable = printable(line).encode(encoding, "backslashreplace").decode(encoding)
    print(encodable, file=stream)
