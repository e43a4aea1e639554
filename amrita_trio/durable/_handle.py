"""``RunHandle``, through which the owner of a run reads and saves it, and the records that it uses.

A stored run is a short ``document`` and any number of named ``parts``, all opaque text, so that a
save writes only what has changed. Every time here is in seconds since the epoch, on the store's
clock.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from ..types import Wait
from ._output import EventKind
from ._store import Failure, Saved, Status, StepRecord, StoreError

# A request to cancel reaches the run's owner as a signal of this name, which no user's can have.
CANCELLATION = ""
# The statuses of a run that goes on by itself, sooner or later, unless it is paused.
PAUSABLE = ("pending", "running", "waiting")


@attrs.frozen
class StoredSignal:
    """A signal that the store has accepted. A run's signals are numbered in order."""

    number: int
    name: str
    payload: str
    wait_id: str | None
    sent: float
    traceparent: str | None = None


@attrs.frozen
class SignalBatch:
    """The store's time, and the signals that this owner has not been given yet, in order."""

    now: float
    signals: Sequence[StoredSignal] = ()
    pause_requested: bool = False


@attrs.frozen
class Repair:
    """What an operator's ``retry`` asks of the run's next owner."""

    new_keys: bool = False
    skip: bool = False
    at: str | None = None
    # The run's failure as JSON, which the owner puts back if it has to refuse the skip or the jump.
    failure: str | None = attrs.field(default=None, eq=False, repr=False)


@attrs.frozen
class Stored:
    """A run as its last save left it. ``waits`` are the open ones, oldest first."""

    status: Status
    steps: int
    document: str
    parts: Mapping[str, str]
    waits: Sequence[Wait]
    workflow: str | None = None
    traceparent: str | None = None
    failure: Failure | None = None
    repair: Repair | None = None
    last_output: int = 0  # The offset of the last event of its output.


@attrs.frozen
class StepInFlight:
    """A step that has begun and not ended. ``child`` is empty, or such as "MAP item 3"."""

    node: str
    child: str
    since: float


class NewEvent(NamedTuple):
    """An event for the run's output. The store gives it the next offset."""

    kind: EventKind
    step: str
    payload: str = ""  # The value of an item, as JSON.


@attrs.frozen
class OutputChange:
    """Events to append to the run's output, of which the store keeps the last ``kept``.

    ``open_steps`` has each step whose items may still be retracted, with the offset of its first.
    """

    events: Sequence[NewEvent]
    open_steps: Mapping[str, int]
    kept: int


@attrs.frozen
class Progress:
    """What an owner shows of work that is not saved yet. Each replaces the one before it."""

    in_flight: Sequence[StepInFlight] = ()
    output: OutputChange | None = None  # None if the output has not changed.


@attrs.frozen
class Change:
    """One save, in one transaction. Parts and waits that it does not name stay as they are."""

    status: Status
    steps: int
    document: str
    # New texts by name. None removes a part.
    parts: Mapping[str, str | None] = attrs.Factory(dict)
    # The waits that have opened, oldest first, and the ids of those that are over.
    opened: Sequence[Wait] = ()
    closed: Sequence[str] = ()
    # The numbers of the signals that are used up.
    taken: Sequence[int] = ()
    # When a "waiting" run has to go on even without a signal.
    due: float | None = None
    # The digest of the graph, and what draws the graph if the store has no drawing of that shape.
    shape: str | None = None
    drawing: Callable[[], str] | None = None
    history: Sequence[StepRecord] = ()
    failure: Failure | None = None
    # The store keeps this only if the run has none yet.
    traceparent: str | None = None
    # Whether the same transaction gives up the lease.
    release: bool = False
    # The numbers in ``taken`` of the signals whose payload no wait could read.
    undecodable: Sequence[int] = ()
    # Whether the document is the whole run, so that the stored parts, waits and shape are removed.
    is_whole: bool = False
    # How many of the run's last saves the store keeps for ``fork``. None leaves that as it is.
    checkpoints: int | None = None
    progress: Progress = Progress()


class RunHandle(ABC):
    """The owner's access to one run, for the length of one claim.

    A subclass implements ``open``, ``commit``, ``look`` and ``wait_for_signals``. Each signal is
    given to the owner once, by whichever call that returns a ``SignalBatch`` finds it.

    ``load`` and ``save`` are adapters over those. They make a handle a public ``Claim``, which
    deals in whole documents, so that a user's store can wrap a bundled one.
    """

    # The owner sets this, to be called if the handle learns between calls that the run is lost.
    on_lost: Callable[[Exception], None] | None = None
    # Whether the store's clock is this machine's ``time.time()``.
    shares_our_clock = True

    @abstractmethod
    async def open(self) -> tuple[Stored | None, SignalBatch]:
        """Returns the last save, or None for a new run, and every signal that is not used up."""

    @abstractmethod
    async def commit(self, change: Change) -> SignalBatch:
        """Save the change, all or nothing, so that it lasts. Returns the new signals."""

    @abstractmethod
    async def look(self) -> SignalBatch:
        """Returns the new signals. Any later one is ``sent`` at the batch's ``now`` or after it."""

    @abstractmethod
    async def wait_for_signals(self) -> None:
        """Return once there may be a new signal, from this process or another."""

    async def report(self, progress: Progress) -> SignalBatch:
        """Store the progress between two saves, if this store can. Returns the new signals."""
        return await self.look()

    async def peek(self) -> Stored | None:
        """The first half of ``open``. A handle that gives signals overrides this to give none."""
        stored, _ = await self.open()
        return stored

    async def load(self) -> Saved | None:
        """The whole run as one document, with the parts under its key "parts" if there are any."""
        stored = await self.peek()
        if stored is None:
            return None
        if not stored.parts:
            return Saved(stored.status, stored.steps, stored.document)
        fields = fields_of(stored.document)
        if fields is None:
            raise StoreError("the run is damaged; restore a backup, or delete the run")
        fields["parts"] = all_parts(fields, stored.parts)
        return Saved(stored.status, stored.steps, json.dumps(fields))

    async def save(self, saved: Saved) -> None:
        """Replace the document, and remove all parts and waits."""
        await self.commit(Change(saved.status, saved.steps, saved.document, is_whole=True))


def fields_of(document: str) -> dict[str, Any] | None:
    """Returns None unless the text is a JSON object. A user's store may have encrypted it."""
    try:
        fields = json.loads(document)
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def all_parts(document: Mapping[str, Any], parts: Mapping[str, str]) -> dict[str, str]:
    """The given parts, and those that a document has inline if it came through ``Claim.save``."""
    return {**document.get("parts", {}), **parts}
