"""Keeping what a node raises within its own run, where many runs share a worker.

A few exceptions steer a whole program: ``SystemExit``, ``KeyboardInterrupt``, ``GeneratorExit`` and
``trio.Cancelled``. The driver normally obeys them. But when argparse exits in one node of one run,
nobody has asked the worker to stop. So under a worker each of them is wrapped in a ``NodeExit``,
which fails the run as any other error does, unless it really comes from outside the node.
"""

from __future__ import annotations

from contextvars import ContextVar
from math import inf

import trio

from .._errors import FATAL
from .._termination import is_from_a_signal
from ..exceptions import search_exceptions

_STEERS_A_PROGRAM = (*FATAL, GeneratorExit, trio.Cancelled)

# A worker sets this in the task of each run. The run's children inherit it.
contains_exits = ContextVar("amrita_trio.contains_exits", default=False)


class NodeExit(BaseException):
    """Stands for its ``__cause__``, which a node has raised.

    Like its cause it is not an ``Exception``, so a RETRY or a ``CATCH(Exception)`` lets it pass.
    """


def is_from_outside(error: BaseException) -> bool:
    """Whether ``error`` holds a real cancellation, or what an OS signal's handler has raised."""
    for leaf in search_exceptions(error):
        if is_from_a_signal(leaf):
            return True
        # A ``Cancelled`` is real only if some scope around this task has been cancelled.
        if isinstance(leaf, trio.Cancelled) and trio.current_effective_deadline() == -inf:
            return True
    return False


def contained(error: BaseException, task: trio.lowlevel.Task | None) -> BaseException:
    """Return what the driver that runs in ``task`` is to treat ``error`` as.

    That is ``error`` itself, unless this is under a worker and something in it has to be wrapped.
    """
    if not contains_exits.get():
        return error
    if not trio.lowlevel.in_trio_task() or trio.lowlevel.current_task() is not task:
        # The driver's code is running outside its task. So the garbage collector is closing that
        # task's coroutine, and this is a real ``GeneratorExit``.
        return error
    return _wrapped(error)


def _wrapped(error: BaseException) -> BaseException:
    if isinstance(error, BaseExceptionGroup):
        members = [_wrapped(member) for member in error.exceptions]
        if all(new is old for new, old in zip(members, error.exceptions, strict=True)):
            return error
        return BaseExceptionGroup(error.message, members)
    if not isinstance(error, _STEERS_A_PROGRAM) or is_from_outside(error):
        return error
    wrapper = NodeExit(f"a node raised {type(error).__name__}")
    wrapper.__cause__ = error
    return wrapper


def unwrapped(error: BaseException) -> BaseException:
    """Return what the node really raised, if ``error`` is a ``NodeExit``, and else ``error``."""
    if isinstance(error, NodeExit) and error.__cause__ is not None:
        return error.__cause__
    return error
