"""How a subcommand that works on runs ends. Scripts depend on the numbers."""

from __future__ import annotations

import enum


class Exit(enum.IntEnum):
    DONE = 0
    RUN_FAILED = 1
    MISTAKE = 2
    UNKNOWN_RUN = 3
    REFUSED = 4
    STORE = 5
    TIMED_OUT = 6
    CRASHED = 70


class Problem(Exception):
    """Ends the command with one line, and no traceback."""

    def __init__(self, message: str, status: Exit = Exit.MISTAKE) -> None:
        super().__init__(message)
        self.status = status


def unknown_run(run_id: str) -> Problem:
    return Problem(f"there is no run {run_id!r}; `amrita-trio runs` lists them", Exit.UNKNOWN_RUN)
