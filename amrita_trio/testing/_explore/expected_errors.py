"""Telling the errors that an injected fault explains from those that are failures of a scenario."""

from __future__ import annotations

import traceback
from collections.abc import Iterable

from ...exceptions import BreakLoop, DependsResolveFailed, IllegalState, search_exceptions
from .scenario import InjectedError

# What the engine raises when nodes are run out of their order.
_OUT_OF_ORDER = (BreakLoop, DependsResolveFailed, IllegalState, IndexError, OverflowError)
# For each kind of fault, the errors with which the engine may rightly answer it.
_ENGINE_ERRORS_AFTER: dict[str, tuple[type[Exception], ...]] = {
    "jump": _OUT_OF_ORDER,
    "call": _OUT_OF_ORDER,
    "pause": (TimeoutError,),
}


class SimulatedCrash(Exception):
    """What a durable run's steps and saves raise once its process is supposed to be dead."""


def is_injected(error: BaseException) -> bool:
    """Whether the error, or each in a group, was injected or was raised from one that was."""
    return all(_has_injected_cause(leaf) for leaf in search_exceptions(error))


def is_expected(error: BaseException, faults: Iterable[str]) -> bool:
    """Whether the kinds of fault that a trial has injected so far explain all of ``error``."""
    allowed: tuple[type[Exception], ...] = ()
    for kind in faults:
        allowed += _ENGINE_ERRORS_AFTER.get(kind, ())
    return all(
        _has_injected_cause(leaf) or (isinstance(leaf, allowed) and _is_raised_by_engine(leaf))
        for leaf in search_exceptions(error)
    )


def _has_injected_cause(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, InjectedError | SimulatedCrash):
            return True
        error = error.__cause__
    return False


def _is_raised_by_engine(error: BaseException) -> bool:
    """A node's own ``IndexError`` is a finding, although the engine's is not."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if not frames:  # An error without a traceback has not been raised in any node.
        return True
    module: str = frames[-1].f_globals.get("__name__", "")
    return module.startswith("amrita_trio.")
