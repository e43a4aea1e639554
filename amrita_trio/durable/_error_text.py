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
    return "; ".join(_line(unwrapped(leaf)) for leaf in leaves)[:_SUMMARY_LENGTH]


def _line(error: BaseException) -> str:
    name = type(error).__name__
    try:
        message = str.__str__(str(error))
    except BaseException:  # Its __str__ is the user's code, and may raise anything.
        return name
    return f"{name}: {message}" if message else name


def traceback_of(error: BaseException) -> str:
    """With the user's frames only. The error's notes say how the workflow got there."""
    error = unwrapped(error)
    try:
        report = traceback.TracebackException.from_exception(error)
        _drop_plumbing(report)
        text = "".join(report.format())
    except BaseException as problem:  # Formatting reads attributes that the user's class controls.
        text = f"{summary_of(error)}\n(its traceback cannot be formatted: {_line(problem)})\n"
    return text[-_TRACEBACK_LENGTH:]


def _drop_plumbing(report: traceback.TracebackException) -> None:
    todo = [report]
    while todo:
        report = todo.pop()
        report.stack[:] = [it for it in report.stack if not it.filename.startswith(_PLUMBING)]
        linked = [report.__cause__, report.__context__, *(report.exceptions or ())]
        todo += [it for it in linked if it is not None]


def as_column_text(text: str) -> str:
    """For a column of a text type, which can hold neither a NUL nor a lone surrogate."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", r"\x00")
