"""The text that the prompt shows. A function gives a list where the text has several lines."""

from __future__ import annotations

import inspect
import os
import reprlib
import traceback
from datetime import timedelta
from types import CodeType
from typing import Any

import trio

from ...debugger import where
from ...di._annotations import plain_function
from ...di._binding import Values
from ...node.core import Node
from ...runtime._api.base import core_of
from ...runtime.workflow import WorkflowInterpreter
from ...types import Wait
from ..loading import is_the_users


def repr_of(value: object) -> str:
    """``repr``, also for an object whose own is broken."""
    try:
        return repr(value)
    except Exception as error:
        return f"<a {type(value).__name__} whose repr() raises {type(error).__name__}>"


def error_in_words(error: BaseException) -> str:
    """The class and the message of an error, without its notes."""
    summary = traceback.TracebackException.from_exception(error, limit=0)
    return f"{type(error).__name__}: {summary}".removesuffix(": ")


def traceback_of(error: BaseException) -> list[str]:
    """The error as Python prints it, but with only the frames of the user's code."""
    report = traceback.TracebackException.from_exception(error)
    parts = [report]
    for part in parts:  # The list grows as causes and the members of groups are found.
        part.stack[:] = [frame for frame in part.stack if is_the_users(frame.filename)]
        parts += filter(None, [part.__cause__, part.__context__, *(part.exceptions or ())])
    return "".join(report.format()).rstrip("\n").split("\n")


def operands_of(pc: WorkflowInterpreter[Any]) -> Values:
    """The operands of the node at which ``pc`` stands, such as the item of a MAP."""
    return core_of(pc).current_machine().frame.env.operands


def code_of(node: Node[Any] | None) -> CodeType | None:
    """The code of the node's function, if the user has written one."""
    if node is None:
        return None
    code: CodeType | None = getattr(plain_function(node.func), "__code__", None)
    if code is None or not is_the_users(code.co_filename):
        return None
    return code


def position_of(pc: WorkflowInterpreter[Any]) -> str:
    """The address and the node, with its operands and its place in the source."""
    text = where(pc)
    operands = operands_of(pc).args
    if operands:
        text += f" with {', '.join(map(reprlib.repr, operands))}"
    if pc.parent is not None:
        text += f" in child {pc.id[:8]}"
    code = code_of(pc.current_node)
    if code is not None:
        text += f" ({os.path.basename(code.co_filename)}:{code.co_firstlineno})"
    return text


def source_of(code: CodeType) -> list[str]:
    """The numbered lines of a function. Raises ``OSError`` if its file cannot be read."""
    lines, first = inspect.getsourcelines(code)
    return [f"{number:4}  {line}".rstrip() for number, line in enumerate(lines, first)]


def wait_in_words(wait: Wait) -> str:
    text = "sleeping"
    if wait.name is not None:
        text = f"waiting for the signal {wait.name!r}"
    if wait.expect is not None:
        text += f" ({wait.expect})"
    if wait.deadline is not None:
        text += f", {duration_in_words(wait.deadline - trio.current_time())} left"
    return text


def duration_in_words(seconds: float) -> str:
    if 60 <= seconds < timedelta.max.total_seconds():
        return str(timedelta(seconds=round(seconds)))
    return f"{max(seconds, 0):.3g} s"
