"""What any store must provide, a user's own included, and the records and errors of stores."""

from __future__ import annotations

import json
from contextlib import AbstractAsyncContextManager
from typing import Generic, Literal, Protocol, TypeVar

import attrs

from ..types import Wait

S = TypeVar("S")

Status = Literal["pending", "running", "waiting", "suspended", "failed", "cancelled", "finished"]
# Nothing makes a run with a FINAL status go on. One that has ENDED may still be retried.
FINAL = ("cancelled", "finished")
ENDED = ("failed", *FINAL)
# How many records the history of a run keeps.
KEPT_STEPS = 1000


class StoreError(Exception):
    """The store cannot be read or written.

    The store is unchanged, unless the message says that nobody knows.
    """

    __module__ = "amrita_trio.durable"


class RunOwned(StoreError):
    """Someone else is running this run id."""

    __module__ = "amrita_trio.durable"


class UnknownRun(StoreError, LookupError):
    """The store has no run with this id."""

    __module__ = "amrita_trio.durable"


class RunRefuses(StoreError):
    """The store works, but the run is in no state for an edit or a fork.

    Callers catch it as a ``StoreError``. The command gives it an exit status of its own.
    """


@attrs.frozen
class Failure:
    """Why a run failed, as text, and the tag or name of the node at which it did."""

    node: str | None
    error: str
    traceback: str = attrs.field(repr=False)


def failure_as_json(failure: Failure) -> str:
    return json.dumps(attrs.asdict(failure))


@attrs.frozen
class StepRecord:
    """One step of a run's history. ``child`` is empty, or such as "MAP item 3".

    If ``kind`` is not "step", it is something else that happened to the run. Then ``node`` is
    empty, and ``error`` tells the story.

    ``step`` is the number by which ``fork`` knows the save after this step. Steps that have shared
    a save have the same number. A step that fails its run is not counted, and so has the number of
    the one before. It is None for an event, and for a step that release 1.1.0 recorded.
    """

    node: str
    child: str
    started: float
    ended: float
    attempt: int | None
    error: str | None
    kind: str = attrs.field(default="step", kw_only=True)
    step: int | None = attrs.field(default=None, kw_only=True, eq=False)


def event_record(kind: str, when: float, story: str | None, child: str = "") -> StepRecord:
    """The record of something other than a step that has happened to a run."""
    return StepRecord(
        node="", child=child, started=when, ended=when, attempt=None, error=story, kind=kind
    )


@attrs.frozen(repr=False)
class DurableResult(Generic[S]):
    """How a durable run stands, with its state.

    ``waits`` are its open waits. A "waiting" run has to go on at ``due``, unless that is None.
    """

    status: Status
    state: S
    waits: tuple[Wait, ...] = attrs.field(default=(), kw_only=True)
    due: float | None = attrs.field(default=None, kw_only=True)
    failure: Failure | None = attrs.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        optional = {"waits": self.waits, "due": self.due, "failure": self.failure}
        shown = "".join(f", {name}={value!r}" for name, value in optional.items() if value)
        return f"DurableResult(status={self.status!r}, state={self.state!r}{shown})"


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
    """All that ``run_durable`` needs of a store. Workers need an ``SQLStore``."""

    def claim(self, run_id: str) -> AbstractAsyncContextManager[Claim]:
        """Own ``run_id`` for the length of the block, or raise ``RunOwned``."""
