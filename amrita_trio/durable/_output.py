"""What a reader of a run's stored output is given, and the bounds on that output."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from ._store import StoreError

# A run keeps its last events: so many for ``output=True``, and never more bytes than this.
KEPT_EVENTS = 100_000
KEPT_BYTES = 64 * 2**20
LARGEST_ITEM_MEGABYTES = 1

EventKind = Literal["item", "retracted"]


@attrs.frozen
class OutputEvent:
    """One item that a run has yielded, or the retraction of all the items of one ``step``.

    ``offset`` counts the run's events from 1. ``step`` names one attempt at a step, such as
    "answer#17", and no other attempt in the run has that name.
    """

    offset: int
    kind: EventKind
    step: str
    value: Any = None


class OutputLost(StoreError):
    """The events that a reader needs next have been dropped, since output is bounded.

    To go on without them, read again with this error's ``after``.
    """

    __module__ = "amrita_trio.durable"

    def __init__(self, message: str, after: int = 0) -> None:
        super().__init__(message)
        self.after = after
