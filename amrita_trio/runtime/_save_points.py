"""When a machine of a durable run has its position noted, and when it waits for a save.

The rule is that a step's end is saved before the next step begins. Beyond that, a position is noted
whenever the machine has moved, so that a save which a sibling asks for has it too.
"""

from __future__ import annotations

from ..machine._children import ChildTable
from ..machine._exits import Abort, Park, Raise
from ..machine._machine import Machine
from ._saver import NO_SAVER, Saver


class SavePoints:
    """Decides this for the top machine. It owns the memory of where the machine last stood."""

    def __init__(self, machine: Machine, saver: Saver) -> None:
        self.saver = saver
        self._machine = machine
        self._last_position: object = None  # None until the first boundary.
        self._last_steps_done = 0

    def note_position(self) -> bool:
        """Returns False if the position cannot be saved, or if the run is in memory."""
        return self.saver.note_position(None, 0)

    async def between_steps(self, stepped: bool) -> bool:
        """Save if this boundary calls for it. ``stepped`` says that a step has just ended.

        Returns whether it has saved. Then other tasks have run, and may have moved the machine.
        """
        if self.saver is NO_SAVER:
            return False
        is_first = self._last_position is None
        position = self._position()
        has_moved = position != self._last_position
        self._last_position = position
        must_save = (stepped or has_moved) and self._note(stepped, is_first)
        self._last_steps_done = self._machine.steps_done()
        if must_save:
            await self.saver.save_progress(steps=1 if stepped else 0)
        self._raise_if_broken()
        return must_save

    def _position(self) -> object:
        machine = self._machine
        halt = None if type(machine.halt) is Park else machine.halt  # To park is not to move.
        return machine.ip, machine.frame, halt

    def _note(self, stepped: bool, is_first: bool) -> bool:
        """Note the new position if it is worth keeping. Returns whether to save at once."""
        if not stepped and isinstance(self._machine.halt, Raise | Abort):
            return False  # The run is ending, and whoever ran it saves how.
        if not self.note_position():
            return False
        return stepped or is_first or self._has_been_diverted()

    def _has_been_diverted(self) -> bool:
        """Whether a stop or a deadline has sent the run another way since the last boundary.

        If a crash undid that, the steps on the old way would get the keys of those on the new one.
        """
        machine = self._machine
        return machine.halt is None and machine.steps_done() != self._last_steps_done

    def _raise_if_broken(self) -> None:
        self.saver.raise_if_broken()


class ChildSavePoints(SavePoints):
    """Decides the same for a resumable child, which is first saved when its first step ends."""

    def __init__(
        self, machine: Machine, saver: Saver, table: ChildTable, index: int, has_run_before: bool
    ) -> None:
        super().__init__(machine, saver)
        self._table = table
        self._index = index
        if has_run_before:
            self._last_position = self._position()

    def note_position(self) -> bool:
        return self.saver.note_position(self._table, self._index)

    def _note(self, stepped: bool, is_first: bool) -> bool:
        if stepped:
            return self.note_position()
        machine = self._machine
        if is_first and machine.frame is machine.root and machine.halt is None:
            return False  # A child with no entry starts from here anyway.
        if isinstance(machine.halt, Abort):
            return False  # After a crash, the step that was cut short is repeated.
        # A step that has failed is repeated too, unless its error is collected. Such an error has
        # to be noted now, before a sibling saves the changes that the step has made to the state.
        if isinstance(machine.halt, Raise) and not self._table.policy.collects_errors:
            return False
        return self.note_position() and not is_first and self._has_been_diverted()

    def _raise_if_broken(self) -> None:
        """Only the top machine raises a failure to save, or a parent's CATCH could take it."""
