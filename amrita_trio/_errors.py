"""Splitting, joining and passing on exceptions.

The rule for joining: a block's own error stays bare. Errors from tasks arrive in one flat group,
each once, also when there is only one. Only errors that steer a program and do not report a fault
(Ctrl-C, ``BreakLoop`` and whatever the caller lists) are never wrapped.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NoReturn

from .exceptions import BreakLoop, search_exceptions

ErrorTypes = tuple[type[BaseException], ...]
FATAL = (KeyboardInterrupt, SystemExit)


def split(
    error: BaseException, types: ErrorTypes
) -> tuple[list[BaseException], BaseException | None]:
    """Give the leaves of ``error`` that are of these types, and what is left of it."""
    if isinstance(error, BaseExceptionGroup):
        matched, rest = error.split(types)
        return search_exceptions(matched), error if matched is None else rest
    return ([error], None) if isinstance(error, types) else ([], error)


def combine(
    own: BaseException | None, others: Sequence[BaseException], bare: ErrorTypes = ()
) -> BaseException | None:
    """Make the one error to raise out of a block's own and those of its tasks."""
    leaves = search_exceptions([own, others])
    for leaf in leaves:
        if isinstance(leaf, FATAL):
            if rest := [other for other in leaves if not isinstance(other, FATAL)]:
                set_context(leaf, BaseExceptionGroup("errors raised during shutdown", rest))
            return leaf
    if not others:
        return own
    if len(leaves) == 1 and isinstance(leaves[0], (BreakLoop, *bare)):
        return leaves[0]
    return BaseExceptionGroup("errors from concurrent work", leaves)


def merged(errors: Sequence[BaseException]) -> BaseException:
    """A lone error as it is, and several as one flat group."""
    return errors[0] if len(errors) == 1 else combine(None, errors) or errors[0]


def reraise(error: BaseException) -> NoReturn:
    """Raise a stored error without making whatever is being handled now its context."""
    context = error.__context__
    try:
        raise error
    finally:
        set_context(error, context)
        del error, context


def set_context(error: BaseException, context: BaseException | None) -> None:
    object.__setattr__(error, "__context__", context)  # Even if it is a frozen dataclass.


def add_note(error: BaseException, note: str) -> None:
    """``error.add_note()``, but only once, and also for a frozen dataclass."""
    notes = vars(error).setdefault("__notes__", [])
    if note not in notes:
        notes.append(note)


def not_the_end(error: StopAsyncIteration) -> RuntimeError:
    """What an iterator raises for a stray ``StopAsyncIteration``, which would pass for its end."""
    return RuntimeError(f"{error!r} escaped from the work being iterated; catch it at its source")


def leads_to(error: BaseException, target: BaseException) -> bool:
    """Whether ``target`` is ``error``, or among its causes, contexts and members."""
    seen, todo = set(), [error]
    while todo:
        if (item := todo.pop()) is target:
            return True
        if id(item) not in seen:
            seen.add(id(item))
            members = item.exceptions if isinstance(item, BaseExceptionGroup) else ()
            todo += [
                link for link in (item.__cause__, item.__context__, *members) if link is not None
            ]
    return False


def hide_our_frames(error: BaseException) -> None:
    """Begin each traceback at the user's code. The notes say how the workflow got there."""
    traceback = error.__traceback__
    while traceback is not None and _is_plumbing(traceback.tb_frame.f_globals.get("__package__")):
        traceback = traceback.tb_next
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    for member in members:
        hide_our_frames(member)
    if traceback is not None or members:  # Else the error is our own, and we should be seen.
        BaseException.with_traceback(error, traceback)


@functools.cache
def _is_plumbing(package: str | None) -> bool:
    return (package or "").partition(".")[0] in (__package__, "trio", "outcome")
