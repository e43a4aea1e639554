"""Errors as the text that a store keeps. Nothing here raises, however odd the error is."""

from __future__ import annotations

import contextlib
import os
import traceback

import outcome
import trio

from ..exceptions import search_exceptions
from ..runtime._durable import unwrapped

_SUMMARY_LENGTH = 2_000
_TRACEBACK_LENGTH = 20_000
_MOST_ERRORS = 10

# How the names of the files begin whose frames tell the user nothing.
_PLUMBING = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(trio.__file__) + os.sep,
    os.path.dirname(outcome.__file__) + os.sep,
    contextlib.__file__,
)


def summary_of(error: BaseException) -> str:
    """The class and the message of the error, or of the first few in a group."""
    leaves = search_exceptions(error)[:_MOST_ERRORS]
    return "; ".join(_class_and_message(unwrapped(leaf)) for leaf in leaves)[:_SUMMARY_LENGTH]


def _class_and_message(error: BaseException) -> str:
    name = type(error).__name__
    try:
        # str() may return a subclass of the user's, and str.__str__ makes a plain string of it.
        message = str.__str__(str(error))
    except BaseException:  # Its __str__ is the user's code, and may raise anything.
        return name
    return f"{name}: {message}" if message else name


def traceback_of(error: BaseException) -> str:
    """The traceback with the user's frames only. The error's notes say how the run got there."""
    error = unwrapped(error)
    try:
        report = traceback.TracebackException.from_exception(error)
        _drop_plumbing(report)
        text = "".join(report.format())
    except BaseException as problem:  # Formatting reads attributes that the user's class controls.
        reason = _class_and_message(problem)
        text = f"{summary_of(error)}\n(its traceback cannot be formatted: {reason})\n"
    return text[-_TRACEBACK_LENGTH:]


def _drop_plumbing(report: traceback.TracebackException) -> None:
    """Remove the frames of ``_PLUMBING`` from the report, and from all that are chained to it."""
    todo = [report]
    while todo:
        report = todo.pop()
        report.stack[:] = [
            frame for frame in report.stack if not frame.filename.startswith(_PLUMBING)
        ]
        linked = [report.__cause__, report.__context__, *(report.exceptions or ())]
        todo += [other for other in linked if other is not None]


def as_column_text(text: str) -> str:
    """Escape NUL and lone surrogates, which a database's column of a text type cannot hold."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", r"\x00")
