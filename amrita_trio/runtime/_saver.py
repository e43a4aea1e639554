"""What the runtime asks of whoever stores a durable run. ``_durable/saver.py`` implements it."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from math import inf
from typing import Final, Protocol

from ..machine._children import ChildTable


class Saver(Protocol):
    """Stores one run, with its resumable children.

    Saving has two stages. A machine's position is *noted* the moment that its step ends, and the
    next *save* writes all notes and the user's state in one transaction.

    A saver that fails to save is *broken*. It does not raise at the caller, whose CATCH would
    mistake that for a node's error. It asks the run to park, and keeps the cause.
    """

    # A RETRY's back-off of at least so many seconds lets the run park.
    parks_after: float

    def note_position(self, child_table: ChildTable | None, index: int) -> bool:
        """Note the position of that child or, with no table, of the top machine.

        Returns False if the position holds a value that cannot be saved.
        """

    async def note_items(self, child_table: ChildTable) -> None:
        """Note the items of a MAP, which have just been read."""

    async def save_progress(self, steps: int) -> None:
        """Save the state and all notes, and add ``steps`` to the count of finished steps.

        This yields to Trio, and is shielded from cancellation.
        """

    def raise_if_broken(self) -> None:
        """Raise the error that has broken the saver, if there is one."""

    def until_broken(self) -> AbstractContextManager[None]:
        """A cancel scope that is cancelled once the run can no longer be saved."""

    def listen_for_signals(self) -> None:
        """From now on, put signals into the run's inbox as they reach the store."""

    async def fetch_signals(self) -> None:
        """Put every signal that has been sent so far into the run's inbox."""

    def note_due_in(self, seconds: float) -> None:
        """Some part of the run, which is about to park, has to go on after so many seconds."""


class _NoSaver:
    """The ``Saver`` of a run in memory, which saves nothing and never breaks."""

    parks_after = inf

    def note_position(self, child_table: ChildTable | None, index: int) -> bool:
        return False

    async def note_items(self, child_table: ChildTable) -> None:
        pass

    async def save_progress(self, steps: int) -> None:
        pass

    def raise_if_broken(self) -> None:
        pass

    def until_broken(self) -> AbstractContextManager[None]:
        return nullcontext()

    def listen_for_signals(self) -> None:
        pass

    async def fetch_signals(self) -> None:
        pass

    def note_due_in(self, seconds: float) -> None:
        pass


NO_SAVER: Final[Saver] = _NoSaver()
