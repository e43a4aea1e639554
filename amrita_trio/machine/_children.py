"""The children of one instruction: their positions, results and phases. No Trio and no I/O.

``_child_phases.py`` explains the phases, and has the tables by which they change.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from math import inf
from typing import Any, Final, Literal

import attrs

from ..di._binding import Values
from ..node._graph import NodeComposeRendered
from ._child_phases import (
    ALLOWED,
    CHILD_TRANSITIONS,
    GROUP_TRANSITIONS,
    HAS_A_TASK,
    HAS_FAILED,
    HAS_UNWOUND,
    Allowed,
    ChildEvent,
    ChildPhase,
    GroupEvent,
    GroupPhase,
)
from ._exits import Raise, Suspend
from ._key_paths import ITEM, body_role

MAX_ITEMS = 1_000_000

# The result of a child that was stopped or interrupted on its own, before it reached its end.
NO_RESULT: Final[Any] = object()

# How the waits of a child stand in the inbox. An "open" wait takes signals. A "withdrawn" one takes
# only a signal that names its id. An "unlisted" one is unknown to the inbox, and so to the store.
Listing = Literal["open", "withdrawn", "unlisted"]


@attrs.frozen
class Policy:
    """The ways in which FUN_BLOCK, BATCH_RUN, RACE and MAP differ."""

    # The children's positions and results outlast the step, and so the children may halt.
    resumable: bool = False
    # Some body has a SUSPEND, a WAIT or a SLEEP.
    may_halt: bool = False
    # There is one graph, and a child for each item. Otherwise there is a child for each graph.
    mapped: bool = False
    # A child's error leaves its siblings alone, and is raised when they have all ended.
    collects_errors: bool = False
    # The first child to finish gives the instruction its value.
    first_wins: bool = False
    # How many children may run at once.
    limit: float = inf


class ChildTable:
    """Owns the position, the result and the phase of each child, and the phase of their group.

    A resumable instruction keeps its table in its frame, from one run to the next and in snapshots.
    Any other instruction makes a table for the length of its step.

    A child is known by its index. That is in ``results`` if the child is "done", in neither dict if
    it is "new", and in ``begun`` in every other phase. Only this class writes the two dicts.
    """

    def __init__(
        self, id: str, graphs: Sequence[NodeComposeRendered], operands: Values, policy: Policy
    ) -> None:
        self.id = id  # The step keys of resumable children are made from it.
        self.graphs = graphs
        self.operands = operands
        self.policy = policy
        self.phase: GroupPhase = "open"
        # A resumable MAP keeps its items here, once it has read them. A plain one only counts them.
        self.items: list[Any] | None = None
        self._items_counted = 0
        self.results: dict[int, Any] = {}
        # The values are machines. That class cannot be named here, because it imports this one.
        self.begun: dict[int, Any] = {}
        self._phases: dict[int, ChildPhase] = {}  # It has the same keys as ``begun``.
        # The rest are caches, which spare a MAP of a million items a search at every event.
        self._counts = dict.fromkeys(CHILD_TRANSITIONS, 0)
        self._to_restart: deque[int] = deque()
        self._first_new = 0  # It only grows, because no child becomes "new" again.

    # What the children are

    @property
    def mapped(self) -> bool:
        return self.policy.mapped

    @property
    def limit(self) -> float:
        return self.policy.limit

    @property
    def wants_values(self) -> bool:
        """Whether the children's results make the instruction's value, and so have to be saved."""
        return self.policy.mapped or self.policy.first_wins

    @property
    def size(self) -> int:
        """How many children there are. For a MAP, that is how many items it has read."""
        if not self.policy.mapped:
            return len(self.graphs)
        if self.items is None:
            return self._items_counted
        return len(self.items)

    def count_item(self) -> int:
        """Make room for one more item of a plain MAP, and return its index."""
        self._items_counted += 1
        return self._items_counted - 1

    def graph_of(self, index: int) -> NodeComposeRendered:
        return self.graphs[0 if self.policy.mapped else index]

    def role_of(self, index: int) -> str:
        """What the key log calls that child."""
        return ITEM if self.policy.mapped else body_role(index)

    def origin_of(self, index: int) -> str:
        """What the step keys of that child are made from, if it is resumable."""
        return f"{self.id}/{index}"

    def operands_of(self, index: int) -> Values:
        if self.items is None:
            return self.operands
        return Values((self.items[index],), self.operands.kwargs)

    # Phases

    def phase_of(self, index: int) -> ChildPhase:
        if index in self.results:
            return "done"
        return self._phases.get(index, "new")

    def count(self, phase: ChildPhase) -> int:
        """How many children are in ``phase``, which is neither "new" nor "done"."""
        return self._counts[phase]

    def in_phase(self, *phases: ChildPhase) -> list[int]:
        """The children that have begun and are in one of these phases, by rising index."""
        if not self._phases:
            return []
        return sorted(index for index, phase in self._phases.items() if phase in phases)

    @property
    def allowed(self) -> Allowed:
        return ALLOWED[self.phase]

    def move_group(self, event: GroupEvent) -> bool:
        """Apply an event to the group. Returns whether its phase has changed."""
        phase = GROUP_TRANSITIONS[self.phase].get(event)
        if phase is None:
            return False
        self.phase = phase
        if self.policy.resumable and not ALLOWED[phase].suspend:
            self._forbid_suspending()
        return True

    def _forbid_suspending(self) -> None:
        for child in self.begun.values():
            for machine in child.family():
                machine.allow_suspend(False)

    def move(self, index: int, event: ChildEvent) -> None:
        """Apply an event to one child. "start" and "finish" have methods of their own."""
        phase = CHILD_TRANSITIONS[self._phases.get(index, "new")][event]
        self._set_phase(index, phase)
        if phase == "ready":
            self._to_restart.append(index)

    def _set_phase(self, index: int, phase: ChildPhase) -> None:
        before = self._phases.pop(index, None)
        if before is not None:
            self._counts[before] -= 1
        if phase != "done":
            self._phases[index] = phase
            self._counts[phase] += 1

    def start(self, index: int, machine: Any) -> None:
        """That child has been given a task, in which ``machine`` runs."""
        self.move(index, "start")
        machine.index = index
        self.begun[index] = machine

    def finish(self, index: int, result: Any) -> None:
        self.move(index, "finish")
        self.results[index] = self.result_to_keep(result)
        self.begun.pop(index).close_frames()

    def pass_on(self, index: int) -> None:
        """That child's SUSPEND or error is dealt with, so the next step goes on behind it."""
        self.move(index, "pass on")
        self.begun[index].resume()

    # One step of the parent

    def begin_step(self) -> None:
        """Queue every child that can go on.

        This requeues each parked child, whether or not its wait is over. Nothing else in the table
        needs that: any one child can be requeued by itself, and the others then stay parked.
        """
        self._notice_a_winner()
        for index in self.in_phase("parked"):
            self.move(index, "requeue")
        self._to_restart = deque(self.in_phase("ready", "unwound"))

    def end_step(self) -> None:
        self.move_group("end step")
        self._notice_a_winner()

    def _notice_a_winner(self) -> None:
        """A result that was loaded, or that came too late for its step, wins between two steps."""
        if self.winner() is not NO_RESULT:
            self.move_group("win")

    @property
    def has_one_to_restart(self) -> bool:
        return bool(self._to_restart)

    def next_to_restart(self) -> int:
        """Take the next child off the queue of those that have begun before and can go on."""
        return self._to_restart.popleft()

    @property
    def has_a_new_one(self) -> bool:
        return len(self.results) + len(self.begun) < self.size

    def next_new(self) -> int:
        """The first child that is "new". There must be one."""
        while self._first_new in self.results or self._first_new in self.begun:
            self._first_new += 1
        return self._first_new

    def unsaved_children(self) -> list[int]:
        """The "new" children that may have begun before a crash, in a table that was restored.

        A child is first saved when its first step has ended, so any that had a permit may have.
        """
        permits = self.limit
        if not self.policy.may_halt:
            # No child gives its permit up at a wait, so each that has begun still had one.
            permits -= len(self.begun) - self.count("suspended")
        unsaved: list[int] = []
        for index in range(self.size):
            if len(unsaved) >= permits:
                break
            if self.phase_of(index) == "new":
                unsaved.append(index)
        return unsaved

    # Results and errors

    def winner(self) -> Any:
        """The result that has won a RACE, or ``NO_RESULT``."""
        if self.policy.first_wins:
            for result in self.results.values():
                if result is not NO_RESULT:
                    return result
        return NO_RESULT

    def result_to_keep(self, result: Any) -> Any:
        """A RACE keeps only its first result, because stored results do not say which was first."""
        return result if self.winner() is NO_RESULT else NO_RESULT

    def kept_error(self, index: int) -> BaseException | None:
        """The error at which that child's machine stays halted, so that a snapshot holds it."""
        halt = self.begun[index].halt
        return halt.error if isinstance(halt, Raise) else None

    def listing_of(self, index: int) -> Listing | None:
        """How the waits inside a child that has begun are to stand in the inbox.

        Returns None for a child that has a task, because that sees to its own waits.
        """
        phase = self._phases[index]
        if phase in HAS_A_TASK:
            return None
        if phase in HAS_FAILED and self.kept_error(index) is not None:
            # The run may park while the error is kept, and must not be woken for these waits.
            return "unlisted"
        return "open" if self.allowed.take_signals else "withdrawn"

    # Leaving the instruction

    def has_unwound(self, index: int) -> bool:
        return self._phases[index] in HAS_UNWOUND

    def owing(self) -> list[int]:
        """The children that cannot be dropped without running a FINALLY."""
        return [
            index
            for index, machine in self.begun.items()
            if not self.has_unwound(index) and machine.owes_cleanup
        ]

    def give_up(self) -> None:
        """The clean-up step is over. No child owes a FINALLY after this, or it would run again."""
        for index in self.owing():
            self.move(index, "give up")
            self.begun[index].resume()
        for index in self.in_phase("ready", "parked"):
            self.move(index, "give up")

    def close(self) -> None:
        """The table is dropped, which closes the waits inside its children."""
        for machine in self.begun.values():
            machine.close_frames()

    # Filling a table outside a step, as from a snapshot

    def add_result(self, index: int, result: Any) -> None:
        self.results[index] = result

    def add_child(self, index: int, machine: Any, unwound: bool = False) -> None:
        """Add a child that has begun. A snapshot holds no phase, so the halt has to tell it."""
        phase: ChildPhase
        if isinstance(machine.halt, Suspend):
            phase = "suspended"
        elif isinstance(machine.halt, Raise):
            phase = "held" if machine.held else "failed"
        else:
            phase = "unwound" if unwound else "parked"
        self.begun[index] = machine
        self._set_phase(index, phase)
