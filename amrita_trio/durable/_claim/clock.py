"""The store's time, as the owner of a run knows it between two calls to the store."""

from __future__ import annotations

import time


class StoreClock:
    """Every deadline of a durable run is on this clock, so that all owners agree on it.

    The clock of a store on another machine is followed with ``time.monotonic()``, so setting this
    machine's clock has no effect. That estimate never goes back, and is never ahead of the store.
    """

    def __init__(self, first_reading: float, is_this_machines: bool) -> None:
        self._is_this_machines = is_this_machines
        self._offset = first_reading - time.monotonic()

    def now(self) -> float:
        if self._is_this_machines:
            return time.time()
        return time.monotonic() + self._offset

    def adjust(self, reading: float) -> None:
        """Learn from a time that the store has just given."""
        # The store's clock has moved on since it was read. So each reading gives a clock that is
        # behind the store's, and the one that is furthest ahead is the best.
        self._offset = max(self._offset, reading - time.monotonic())
