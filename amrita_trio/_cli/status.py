"""How a subcommand that works on runs ends. Scripts depend on the numbers."""

from __future__ import annotations

import enum


class ExitStatus(enum.IntEnum):
    """What the process exits with. ``port`` gives 1 and 2 meanings of its own."""

    DONE = 0
    RUN_FAILED = 1  # The run that was waited for has failed or was cancelled.
    NO_WORKER = 1  # ``workers --check`` has found none. Docker takes only this number for that.
    MISTAKE = 2  # The command itself is wrong. argparse uses this number too.
    UNKNOWN_RUN = 3
    REFUSED = 4  # The run is in no state for what was asked.
    STORE = 5  # The store cannot be used.
    TIMED_OUT = 6
    CRASHED = 70  # EX_SOFTWARE of sysexits.h.
    # These are what a shell shows for a process that SIGINT or SIGPIPE has killed.
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class Problem(Exception):
    """Ends the command with one line, and no traceback."""

    def __init__(self, message: str, status: ExitStatus = ExitStatus.MISTAKE) -> None:
        super().__init__(message)
        self.status = status
