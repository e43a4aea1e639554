"""One run of the model: what its interpreters share, its result, and notes for the tests."""

from __future__ import annotations

from ..syntax import Address, ScriptedSignal
from ..world import World
from .failures import FailureNotes
from .inbox import ModelInbox


class ModelRun:
    """Owns the world, the inbox and the timeline of a run, from its start past every SUSPEND.

    The notes tell a test where it may disturb a real run and still expect the predicted outcome.
    They may exclude more than they have to.
    """

    def __init__(
        self, script: tuple[ScriptedSignal, ...] | None = None, delay: float = 0.0
    ) -> None:
        self.world = World()
        self.inbox = ModelInbox(self.world, script)
        self.timeline = self.inbox.timeline
        self.delay = delay  # The seconds that pass at each SUSPEND.

        # The result, apart from the world's trace.
        self.errors: list[str] = []
        self.return_stack: list[Address] = []

        # Indices in the trace. A stop that is asked for as such an entry is written would repeat
        # work, run a FINALLY early, or let further entries follow.
        self.unsafe_stops: set[int] = set()
        # Lengths of the trace at which a child's error is on its way, and so is in no snapshot.
        self.unsafe_snapshots: set[int] = set()
        # Whether there is a wait inside a node's call, which a durable run refuses.
        self.waits_in_a_call = False
        # Whether a child's error was handled just as its TIMEOUT expired. A parked run would have
        # raised that error.
        self.handles_at_a_deadline = False
        self.failures = FailureNotes()

    def note_unsafe_stops(self, first_index: int) -> None:
        """Note every entry of the trace from ``first_index`` to the present end."""
        self.unsafe_stops.update(range(first_index, len(self.world.trace)))
