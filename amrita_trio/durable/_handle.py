"""What the journal and the bundled stores say to each other.

A stored run is a short ``document`` and any number of named ``parts``, all opaque text, so that a
save writes only what changed. Every time here is in seconds since the epoch, on the store's clock.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from ..types import Wait
from ._store import Failure, Saved, Status, StepRecord

CANCELLATION = ""  # The name of the letter that cancels a run. No signal can have it.


@attrs.frozen
class StoredSignal:
    """A signal that the store has accepted. ``number`` grows with each one for the run."""

    number: int
    name: str
    payload: str
    wait_id: str | None
    sent: float
    traceparent: str | None = None


@attrs.frozen
class SignalBatch:
    """The signals that this owner has not been given yet, in order, and the time."""

    now: float
    letters: Sequence[StoredSignal] = ()


@attrs.frozen
class Repair:
    """What an operator's ``retry`` asks of the run's next owner."""

    new_keys: bool = False


@attrs.frozen
class Stored:
    status: Status
    steps: int
    document: str
    parts: Mapping[str, str]
    waits: Sequence[Wait]
    workflow: str | None = None
    traceparent: str | None = None
    failure: Failure | None = None
    repair: Repair | None = None


def all_parts(document: Mapping[str, Any], parts: Mapping[str, str]) -> dict[str, str]:
    """With those that a document has inline, as one does that came through ``Claim.save``."""
    return {**document.get("parts", {}), **parts}


@attrs.frozen
class Change:
    """One transaction. ``due`` is when a "waiting" run has to go on even without a signal."""

    status: Status
    steps: int
    document: str
    parts: Mapping[str, str | None] = attrs.Factory(dict)  # None removes one.
    opened: Sequence[Wait] = ()  # Oldest first.
    closed: Sequence[str] = ()  # The ids of waits that are over.
    taken: Sequence[int] = ()  # The numbers of letters that are used up.
    due: float | None = None
    shape: str | None = None  # The digest of the graph.
    drawing: Callable[[], str] | None = None  # Called if the store has none for that shape.
    history: Sequence[StepRecord] = ()
    failure: Failure | None = None
    traceparent: str | None = None  # Kept if the run has none.
    release: bool = False  # Give up the lease.
    set_aside: Sequence[int] = ()  # Those of ``taken`` whose payload could not be decoded.


class RunHandle(ABC):
    """The ``Claim`` of a bundled store."""

    on_lost: Callable[[Exception], None] | None = None  # Called if it learns that it is no owner.
    shares_our_clock = True  # Whether the store's clock is this machine's ``time.time()``.

    @abstractmethod
    async def load(self) -> Saved | None:
        """The whole run as one document, with the parts under its key "parts" if there are any."""

    @abstractmethod
    async def save(self, saved: Saved) -> None:
        """Replace the document, and remove all parts and waits."""

    @abstractmethod
    async def open(self) -> tuple[Stored | None, SignalBatch]:
        """The last save, or None for a new run, and every signal that has not been taken."""

    @abstractmethod
    async def commit(self, change: Change) -> SignalBatch:
        """All or nothing, and lasting by the time this returns."""

    @abstractmethod
    async def look(self) -> SignalBatch:
        """Any signal that is not in this or earlier mail is ``sent`` at its ``now`` or later."""

    @abstractmethod
    async def wait_for_signals(self) -> None:
        """Return once there may be new mail, from this process or another."""
