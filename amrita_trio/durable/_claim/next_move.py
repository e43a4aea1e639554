"""Whether a claimed run goes on once its interpreter has halted, and if not, with what status.

The answer depends on three facts: why the interpreter has halted, how far a cancellation has got,
and whether it is being handed back, for a stop or a pause. There is no I/O here.
"""

from __future__ import annotations

import enum
from typing import Final, Literal

from .._store import Status

GO_ON: Final = "go on"
Move = Status | Literal["go on"]


class HaltReason(enum.Enum):
    """Why a call of the interpreter's ``run()`` has come back."""

    # The workflow has reached its end, or an interrupt.
    OVER = enum.auto()
    # The reason for the halt no longer holds. Either the run has parked and is due already, or it
    # has finished a FINALLY that a crash broke into, and has stopped though nobody here asked.
    READY = enum.auto()
    # The run has parked and is due already, but ``terminate()`` has been called as well.
    READY_BUT_STOPPED = enum.auto()
    # The run has parked, and needs a signal or more time.
    WAITING = enum.auto()
    # The run has obeyed a request to stop, and its FINALLYs have run.
    STOPPED = enum.auto()
    # The run has met a SUSPEND.
    SUSPENDED = enum.auto()
    # The run has raised an error that is its own fault.
    FAILED = enum.auto()
    # The owner's task has been cancelled, or the owner's program is exiting.
    CUT_OFF = enum.auto()


class Cancellation(enum.IntEnum):
    """How far ``store.cancel`` has got with the run. The value is a column of the tables below."""

    NONE = 0
    # The store has told the owner. The interpreter has to run again, so that it can be stopped.
    RECEIVED = 1
    # The interpreter was told to stop during its latest run, and so has turned to its FINALLYs.
    UNDER_WAY = 2


# fmt: off
_WHILE_OWNED: dict[HaltReason, tuple[Move, Move, Move]] = {
    #                              NONE         RECEIVED    UNDER_WAY
    HaltReason.OVER:              ("finished",  "finished", "finished"),
    HaltReason.READY:             (GO_ON,       GO_ON,      GO_ON),
    HaltReason.READY_BUT_STOPPED: ("waiting",   GO_ON,      GO_ON),
    HaltReason.WAITING:           ("waiting",   GO_ON,      GO_ON),
    HaltReason.STOPPED:           ("suspended", GO_ON,      "cancelled"),
    HaltReason.SUSPENDED:         ("suspended", GO_ON,      GO_ON),
    HaltReason.FAILED:            ("failed",    "failed",   "cancelled"),
    HaltReason.CUT_OFF:           ("running",   "running",  "running"),
}

# A run that is handed back never goes on here. "pending" leaves its work to the next worker.
_WHILE_HANDING_BACK: dict[HaltReason, tuple[Move, Move, Move]] = {
    #                              NONE         RECEIVED    UNDER_WAY
    HaltReason.OVER:              ("finished",  "finished", "finished"),
    HaltReason.READY:             ("pending",   "pending",  "pending"),
    HaltReason.READY_BUT_STOPPED: ("pending",   "pending",  "pending"),
    HaltReason.WAITING:           ("waiting",   "pending",  "pending"),
    HaltReason.STOPPED:           ("suspended", "pending",  "cancelled"),
    HaltReason.SUSPENDED:         ("suspended", "pending",  "cancelled"),
    HaltReason.FAILED:            ("failed",    "pending",  "cancelled"),
    HaltReason.CUT_OFF:           ("running",   "pending",  "pending"),
}
# fmt: on


def next_move(reason: HaltReason, cancellation: Cancellation, is_handing_back: bool) -> Move:
    """Return ``GO_ON``, or else the status that the run is to be saved with."""
    table = _WHILE_HANDING_BACK if is_handing_back else _WHILE_OWNED
    return table[reason][cancellation]
