"""What a store must provide."""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager
from typing import Literal, Protocol

import attrs

Status = Literal["pending", "running", "waiting", "suspended", "failed", "cancelled", "finished"]
ENDED = ("failed", "cancelled", "finished")


class StoreError(Exception):
    """The store cannot be read or written. What it held is unchanged."""

    __module__ = "amrita_trio.durable"


class RunOwned(StoreError):
    """Someone else is running this run id."""

    __module__ = "amrita_trio.durable"


class UnknownRun(StoreError, LookupError):
    """The store has no run with this id."""

    __module__ = "amrita_trio.durable"


@attrs.frozen
class Saved:
    """The last save of a run. ``document`` is JSON, and opaque to the store."""

    status: Status
    steps: int
    document: str


class Claim(Protocol):
    """Sole ownership of one run id."""

    async def load(self) -> Saved | None:
        """The last save, or None for a new run."""

    async def save(self, saved: Saved) -> None:
        """Replace the last save: all or nothing, and lasting by the time this returns."""


class Store(Protocol):
    def claim(self, run_id: str) -> AbstractAsyncContextManager[Claim]:
        """Own ``run_id`` for the length of the block, or raise ``RunOwned``."""
