"""A worker's log, on standard error."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .console import Console, timestamp


class _ConsoleHandler(logging.Handler):
    """Prints each record as an aside of its console, and so without passwords."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        head = f"{timestamp(record.created)} {record.levelname} {record.name}"
        message = _message_of(record)
        details = _details_of(record)
        with suppress(OSError, ValueError):  # A closed log is no reason to fail a step.
            self._console.aside(f"{head}: {message}")
            for line in details:
                # The indent keeps a line of an error's text from passing for an entry.
                self._console.aside(f"    {line}")


def _message_of(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except Exception:  # The usual ``handleError`` would print the arguments as they are.
        return f"{record.pathname}:{record.lineno} logs arguments that do not fit its text"


def _details_of(record: logging.LogRecord) -> list[str]:
    """The lines of the record's traceback and stack, without the empty ones."""
    lines = []
    if record.exc_info:
        lines += logging.Formatter().formatException(record.exc_info).split("\n")
    if record.stack_info:
        lines += record.stack_info.split("\n")
    return [line for line in lines if line]


@contextmanager
def logging_to(console: Console, level: str) -> Iterator[None]:
    """Within the block, print all logging and warnings through ``console``.

    The handler is on the root logger, so that what the database's driver and the user's nodes log
    is made safe too. The level "debug" applies to this package's logger only.
    """
    root = logging.getLogger()
    ours = logging.getLogger("amrita_trio")
    root_level_before = root.level
    our_level_before = ours.level
    handler = _ConsoleHandler(console)

    ours.setLevel(level.upper())
    root.setLevel(max(ours.level, logging.INFO))
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)
        root.setLevel(root_level_before)
        ours.setLevel(our_level_before)
