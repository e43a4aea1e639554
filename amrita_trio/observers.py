"""What the runtime tells the ``observers`` of an interpreter: one frozen record for each fact."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import attrs

from .node.core import Node
from .types import Wait

__all__ = [
    "ChildStarted",
    "CleanupCutShort",
    "Ending",
    "ErrorCaught",
    "Fact",
    "MapProgress",
    "Observer",
    "Retrying",
    "RunClaimed",
    "RunEnded",
    "RunStarted",
    "StepEnded",
    "StepStarted",
    "WaitEnded",
    "WaitStarted",
]

EndingKind: TypeAlias = Literal[
    "finished", "suspended", "waiting", "stopped", "interrupted", "cancelled", "failed"
]


@attrs.frozen
class Ending:
    """How a run ended, and the ``error`` that it raised, if any.

    With ``cut_short``, the last step that began did not get to give a value.
    """

    kind: EndingKind
    error: BaseException | None = None
    cut_short: bool = False


@attrs.frozen
class Fact:
    """The base of all facts.

    ``interpreter`` is the ``id`` of the interpreter concerned, and ``time`` is on Trio's clock.
    """

    interpreter: str
    time: float


@attrs.frozen
class RunClaimed(Fact):
    """This process has claimed a durable run, whose ``RunStarted`` follows.

    ``traceparent`` is the one that is stored with the run.
    """

    run_id: str
    workflow: str | None
    traceparent: str | None


@attrs.frozen
class RunStarted(Fact):
    """A run begins, with the interpreter at ``address``."""

    address: tuple[int, ...]


@attrs.frozen
class RunEnded(Fact):
    """A run is over, with its forks, helpers and providers."""

    ending: Ending


@attrs.frozen
class StepStarted(Fact):
    """A node is about to be called.

    ``attempt`` is the count of the innermost RETRY, and None outside of any.
    """

    node: Node[Any]
    address: tuple[int, ...]
    attempt: int | None


@attrs.frozen
class StepEnded(Fact):
    """The call of a node is over.

    ``error`` is whatever left the step in place of a ``value``, a cancellation included.
    """

    node: Node[Any]
    address: tuple[int, ...]
    value: Any
    error: BaseException | None


@attrs.frozen
class ErrorCaught(Fact):
    """A CATCH of the Try at ``address`` has taken ``error``."""

    address: tuple[int, ...]
    error: BaseException


@attrs.frozen
class Retrying(Fact):
    """The RETRY at ``address`` has taken ``error``, and makes ``attempt`` in ``delay`` seconds."""

    address: tuple[int, ...]
    error: BaseException
    attempt: int
    delay: float


@attrs.frozen
class CleanupCutShort(Fact):
    """A FINALLY has used up its ``seconds`` of ``cleanup_timeout``, and is left at ``node``."""

    node: Node[Any]
    address: tuple[int, ...]
    seconds: float


@attrs.frozen
class WaitStarted(Fact):
    """A WAIT or SLEEP begins, or a later run takes it up."""

    wait: Wait


@attrs.frozen
class WaitEnded(Fact):
    """A WAIT or SLEEP is over: a signal has ``answered`` it, or else its time is up.

    ``traceparent`` is that of the signal's sender.
    """

    wait: Wait
    answered: bool
    traceparent: str | None = None


@attrs.frozen
class ChildStarted(Fact):
    """This run has started a child, and owns that child's run.

    ``child`` is the child's ``id``, and ``role`` says what it was started as.
    """

    child: str
    role: str


@attrs.frozen
class MapProgress(Fact):
    """The MAP at ``address`` begins or goes on, or an item is done. ``total`` may not be known."""

    address: tuple[int, ...]
    done: int
    total: int | None


Observer: TypeAlias = Callable[[Fact], object]
