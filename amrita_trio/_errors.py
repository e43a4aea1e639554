"""Splitting, joining and passing on exceptions.

The rule for joining: a block's own error stays bare. Errors from tasks arrive in one flat group,
each once, also when there is only one. Only errors that steer a program and do not report a fault
(Ctrl-C, ``BreakLoop`` and whatever the caller lists) are never wrapped.

A user's exception may be a frozen dataclass, which refuses every assignment. So whatever changes an
exception here goes around its ``__setattr__``.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from types import TracebackType
from typing import NoReturn

from .exceptions import BreakLoop, search_exceptions

ErrorTypes = tuple[type[BaseException], ...]

# These end the program, so they take precedence over every other error.
FATAL = (KeyboardInterrupt, SystemExit)


def split(
    error: BaseException, types: ErrorTypes
) -> tuple[list[BaseException], BaseException | None]:
    """Return the leaves of ``error`` that are of these types, and what is left without them.

    If no leaf matches, what is left is ``error`` itself and not a copy.
    """
    if not isinstance(error, BaseExceptionGroup):
        if isinstance(error, types):
            return [error], None
        return [], error
    matched, rest = error.split(types)
    if matched is None:
        return [], error
    return search_exceptions(matched), rest


def combine(
    own: BaseException | None, others: Sequence[BaseException], bare: ErrorTypes = ()
) -> BaseException | None:
    """Make the one error to raise out of a block's ``own`` error and those of its tasks.

    A lone error of a type in ``bare`` is not wrapped. Returns None if there is no error at all.
    """
    leaves = search_exceptions([own, others])
    for leaf in leaves:
        if isinstance(leaf, FATAL):
            ordinary = [other for other in leaves if not isinstance(other, FATAL)]
            if ordinary:
                set_context(leaf, BaseExceptionGroup("errors raised during shutdown", ordinary))
            return leaf
    if not others:
        return own
    if len(leaves) == 1 and isinstance(leaves[0], (BreakLoop, *bare)):
        return leaves[0]
    return BaseExceptionGroup("errors from concurrent work", leaves)


def merged(errors: Sequence[BaseException]) -> BaseException:
    """Return a lone error as it is, and several as ``combine`` joins them. Give at least one."""
    if len(errors) == 1:
        return errors[0]
    combined = combine(None, errors)
    assert combined is not None
    return combined


def reraise(error: BaseException) -> NoReturn:
    """Raise a stored error without making whatever is being handled now its context."""
    context = error.__context__
    try:
        raise error
    finally:
        set_context(error, context)
        # The traceback holds this frame, so these locals would close a reference cycle.
        del error, context


def set_context(error: BaseException, context: BaseException | None) -> None:
    object.__setattr__(error, "__context__", context)


def add_note(error: BaseException, note: str) -> None:
    """Like ``error.add_note()``, except that a note which the error has already is not repeated."""
    notes = vars(error).setdefault("__notes__", [])
    if note not in notes:
        notes.append(note)


def not_the_end(error: StopAsyncIteration) -> RuntimeError:
    """What an iterator raises for a stray ``StopAsyncIteration``, which would pass for its end."""
    return RuntimeError(f"{error!r} escaped from the work being iterated; catch it at its source")


def leads_to(error: BaseException, target: BaseException) -> bool:
    """Whether ``target`` is ``error``, or can be reached through causes, contexts and members."""
    seen_ids = set()
    to_visit: list[BaseException | None] = [error]
    while to_visit:
        link = to_visit.pop()
        if link is target:
            return True
        if link is None or id(link) in seen_ids:
            continue
        seen_ids.add(id(link))
        to_visit += [link.__cause__, link.__context__, *_members_of(link)]
    return False


def hide_our_frames(error: BaseException) -> None:
    """Begin each traceback at the user's code. The error's notes say how the workflow got there.

    An error that has passed through none of the user's code is our own. It keeps its traceback.
    """
    users_part = _from_the_first_user_frame(error.__traceback__)
    members = _members_of(error)
    for member in members:
        hide_our_frames(member)
    if users_part is not None or members:
        BaseException.with_traceback(error, users_part)


def _members_of(error: BaseException) -> tuple[BaseException, ...]:
    return error.exceptions if isinstance(error, BaseExceptionGroup) else ()


def _from_the_first_user_frame(traceback: TracebackType | None) -> TracebackType | None:
    while traceback is not None and _is_plumbing(traceback.tb_frame.f_globals.get("__package__")):
        traceback = traceback.tb_next
    return traceback


@functools.cache
def _is_plumbing(package: str | None) -> bool:
    """Whether this package is ours, or one through which we call the user's code."""
    top_level = (package or "").partition(".")[0]
    return top_level in (__package__, "trio", "outcome")
