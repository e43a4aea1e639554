"""A worker's log, on standard error."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from .console import Console, moment


class _Handler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        try:
            message = record.getMessage()
        except Exception:  # ``handleError`` would print the arguments as they are.
            message = f"{record.pathname}:{record.lineno} logs arguments that do not fit its text"
        formatter = logging.Formatter()
        details = formatter.formatException(record.exc_info) if record.exc_info else ""
        head = f"{moment(record.created)} {record.levelname} {record.name}"
        try:
            self._console.aside(f"{head}: {message}")
            # Indented, so that a line of an error's text cannot pass for an entry.
            for line in filter(None, f"{details}\n{record.stack_info or ''}".split("\n")):
                self._console.aside(f"    {line}")
        except (OSError, ValueError):  # A closed log is no reason to fail a step.
            pass


@contextmanager
def logging_to(console: Console, level: str) -> Iterator[None]:
    """On the root logger, so that what the driver and the user's nodes log is made safe too."""
    root, ours, handler = logging.getLogger(), logging.getLogger("amrita_trio"), _Handler(console)
    before = root.level, ours.level
    ours.setLevel(level.upper())
    root.setLevel(max(ours.level, logging.INFO))
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)
        root.setLevel(before[0])
        ours.setLevel(before[1])
