"""The progress line of a long search."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from typing import TextIO

import attrs

_SECONDS_BETWEEN_UPDATES = 0.1


@attrs.define
class StatusLine:
    """One line that is rewritten in place, and wiped at the end of its ``with`` block.

    Nothing is written unless ``stream`` is a terminal. That is standard error by default.
    """

    stream: TextIO = attrs.Factory(lambda: sys.stderr)
    clock: Callable[[], float] = time.monotonic
    _next_update: float = attrs.field(default=0.0, init=False)

    def __enter__(self) -> StatusLine:
        return self

    def __exit__(self, *_: object) -> None:
        self.wipe()

    def show(self, text: str, *, at_once: bool = False) -> None:
        """An update that follows closely on the last is dropped, unless it is ``at_once``."""
        now = self.clock()
        if at_once or now >= self._next_update:
            self._next_update = now + _SECONDS_BETWEEN_UPDATES
            self._write(text)

    def wipe(self) -> None:
        self._write("")

    def _write(self, text: str) -> None:
        if self.stream.isatty():
            # Go back to the start of the line, and erase it. That would miss a line that wraps.
            print(f"\r\x1b[K{text[: self._columns() - 1]}", end="", file=self.stream, flush=True)

    def _columns(self) -> int:
        try:
            return os.get_terminal_size(self.stream.fileno()).columns or 80
        except OSError:
            return 80
