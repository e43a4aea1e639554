"""When a busy loop of this package yields to Trio.

A checkpoint costs as much as several steps. So an interpreter or a flow works for a slice of real
time, and yields only at the first boundary after that. Where it yields thus depends on the speed of
the machine, and a program must work whichever way each boundary goes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import trio

TIME_SLICE = 0.001  # In seconds.

# ``explore`` makes every slice end at once, and sets this to decide at each boundary whether the
# loop yields. It is called with the node that comes next, or with None.
yield_decider: trio.lowlevel.RunVar[Callable[[Any], bool] | None]
yield_decider = trio.lowlevel.RunVar("amrita_trio.yield_decider", default=None)


def should_yield(next_node: object = None) -> bool:
    """Whether a loop whose slice is over has to pass a checkpoint. In a real run it always has."""
    decide = yield_decider.get()
    return decide is None or decide(next_node)
