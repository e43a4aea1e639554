"""The errors and notices that workflows raise and meet."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ._util import also_named

__all__ = [
    "AliasNotFoundError",
    "BreakLoop",
    "DependsDeclarationError",
    "DependsException",
    "DependsInjectFailed",
    "DependsResolveFailed",
    "GraphBuildError",
    "IllegalState",
    "InterruptKeepContext",
    "InterruptNotice",
    "NullPointerException",
    "SignalRefused",
    "SnapshotError",
    "StreamStateError",
    "search_exceptions",
]


class InterruptNotice(BaseException):
    """Ends the interpreter and all it owns. No CATCH sees it, and ``run()`` returns."""

    def __init__(self, message: str | None = None) -> None:
        if message is None:
            super().__init__()
        else:
            super().__init__(message)
        self.message = message


class InterruptKeepContext(InterruptNotice):
    """When a node raises this, it acts as a SUSPEND placed right after that node."""


class BreakLoop(Exception):
    """Leaves the innermost running WHILE or DO, from any depth of calls and children."""


class NullPointerException(Exception):
    """An address or alias names nothing in the graph."""


class IllegalState(Exception):
    """The interpreter cannot do that in its present state."""


class GraphBuildError(Exception):
    """The composition is not a valid workflow."""


class AliasNotFoundError(GraphBuildError):
    """An instruction names an alias that the graph does not define."""


class StreamStateError(RuntimeError):
    """The stream is closed, or what was asked for is already taken."""


class SnapshotError(Exception):
    """A run's state cannot be saved, or saved state cannot be loaded."""


class SignalRefused(Exception):
    """A signal was not accepted: its wait or its run is over, or the inbox is full."""


class DependsException(Exception):
    """Base of the injection errors."""


class DependsResolveFailed(DependsException):
    """No operand, extra or default can fill a parameter."""


class DependsInjectFailed(DependsException):
    """A provider could not give a value."""


class DependsDeclarationError(DependsException):
    """A ``Depends`` is declared in a way that can never work."""


@also_named(seq="errors")
def search_exceptions(errors: BaseException | Iterable[Any] | None) -> list[BaseException]:
    """Flatten groups and nested lists of errors into their leaves: in order, each once."""
    leaves_by_id: dict[int, BaseException] = {}
    stack: list[Any] = [errors]  # Members are pushed in reverse, so that they come off in order.
    while stack:
        item = stack.pop()
        if isinstance(item, BaseExceptionGroup):
            stack.extend(reversed(item.exceptions))
        elif isinstance(item, BaseException):
            leaves_by_id[id(item)] = item
        elif isinstance(item, Iterable) and not isinstance(item, str | bytes):
            stack.extend(reversed(list(item)))
    return list(leaves_by_id.values())
