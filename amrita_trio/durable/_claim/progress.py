"""What an owner shows of a run between two saves: the steps in flight, and their output.

Each save has the progress of its moment, which is all that a run of quick steps needs. While a step
takes long, a worker also stores the progress by itself: soon after an item has been yielded, and
now and then if other steps are in flight than the store has been told.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from math import inf
from typing import NoReturn

import attrs
import trio

from ..._threads import Wakeup
from ...runtime._durable import upcoming_step
from .._handle import Progress, StepInFlight
from .._store import Status
from .clock import StoreClock
from .history import History
from .output import OutputRecorder

# An item waits a moment, since the save after a quick step can take it along.
_OUTPUT_DELAY_SECONDS = 0.01
# A transaction costs as much as dozens of items, so a steady stream is stored only so often.
_OUTPUT_INTERVAL_SECONDS = 0.035
_IN_FLIGHT_INTERVAL_SECONDS = 1.0


class ProgressTracker:
    """Owns the memory of which steps in flight the store was last told of.

    ``output`` is None if the run's output is not stored.
    """

    def __init__(self, history: History, clock: StoreClock, output: OutputRecorder | None) -> None:
        self.output = output
        self._history = history
        self._clock = clock
        self._stored: Sequence[StepInFlight] = ()

    def note_position(self) -> None:
        """Call this in a task whose machine has just had its position noted for the next save."""
        upcoming = upcoming_step()
        if upcoming is not None:
            self._history.expect_step(*upcoming)
        if self.output is not None:
            self.output.note_position()

    def take_for_save(self, status: Status, is_last: bool) -> Progress:
        if self.output is not None:
            self.output.close_noted()
            if status == "finished":
                self.output.close_all()
        progress = self.take()
        return attrs.evolve(progress, in_flight=()) if is_last else progress

    def take(self) -> Progress:
        """The progress to store now, which from then on counts as stored."""
        self._stored = self._in_flight()
        return Progress(self._stored, None if self.output is None else self.output.drain())

    def forget_stored(self) -> None:
        """The store has not been told after all, so it will be told again."""
        self._stored = ()

    def _in_flight(self) -> list[StepInFlight]:
        return self._history.steps_in_flight(self._clock.now())

    async def keep_storing(self, store: Callable[[], Awaitable[None]]) -> NoReturn:
        """Call ``store`` whenever there is progress that no save has taken in time."""
        wakeup = Wakeup()
        if self.output is not None:
            self.output.on_change = wakeup.set
        last_stored = -inf
        while True:
            if not self._has_output():
                await wakeup.wait(trio.current_time() + _IN_FLIGHT_INTERVAL_SECONDS)
            if self._has_output():
                soonest = trio.current_time() + _OUTPUT_DELAY_SECONDS
                await trio.sleep_until(max(soonest, last_stored + _OUTPUT_INTERVAL_SECONDS))
            if self._has_output() or self._is_out_of_date():
                last_stored = trio.current_time()
                await store()

    def _has_output(self) -> bool:
        return self.output is not None and self.output.has_changed

    def _is_out_of_date(self) -> bool:
        current = self._in_flight()
        if len(current) != len(self._stored):
            return True
        return not all(map(_is_same_step, current, self._stored))


def _is_same_step(one: StepInFlight, other: StepInFlight) -> bool:
    """A step begins a little after the save that has named it, so the times may differ."""
    is_close = abs(one.since - other.since) < _IN_FLIGHT_INTERVAL_SECONDS
    return is_close and one.node == other.node and one.child == other.child
