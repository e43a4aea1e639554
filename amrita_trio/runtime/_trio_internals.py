"""The two things that the runtime does to a Trio task and that Trio does not promise will work.

Each has a fallback for a Trio on which it does not. ``tests/runtime/test_internals_of_tasks.py``
fails if the installed Trio needs one.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context, copy_context
from typing import TypeVar

import trio
from trio.lowlevel import Task

T = TypeVar("T")


async def run_in_context(context: Context, work: Callable[[], Awaitable[T]]) -> T:
    """Do ``work`` with the very context variables of the task that is waiting for this one.

    A FUN_BLOCK shares its parent's variables as an awaited call does, also when it has a task of
    its own. Trio gives each task a copy, and has no way to ask for anything else. So this assigns
    ``Task.context``.

    If that has no effect, the work runs in the copy, and what it has set is copied back afterwards.
    The only loss is that the work cannot reset a variable with a token that the parent has made.
    """
    _assign_context(context)
    # Trio reads task.context when it resumes a task, so yield once before the work begins.
    await trio.lowlevel.cancel_shielded_checkpoint()
    if _is_entered(context):
        return await work()
    try:
        return await work()
    finally:
        for variable, value in copy_context().items():
            context.run(variable.set, value)


def _assign_context(context: Context) -> None:
    with suppress(AttributeError):
        trio.lowlevel.current_task().context = context


def _is_entered(context: Context) -> bool:
    try:
        context.run(int)
    except RuntimeError:  # Python refuses to enter a context twice.
        return True
    return False


def mark_sleep(task: Task, mark: object) -> None:
    """From a worker thread: mark the sleep in which ``task`` waits for that thread.

    A thread that runs one node after another has to stop once the task is cancelled. It asks
    ``trio.from_thread.check_cancelled()``. But if a node has called back into the task, and that
    call has cancelled it, Trio does not know until the task is asleep again. So the thread needs to
    learn whether the task has woken, which it does by ``is_in_marked_sleep``.

    The mark is ``Task.custom_sleep_data``, which Trio clears whenever it wakes a task. That field
    belongs to whoever put the task to sleep, which is ``trio.to_thread``, and so far that leaves it
    unused. If it ever is in use, nothing is marked, and each thread runs just one node.
    """
    if task.custom_sleep_data is None:
        task.custom_sleep_data = mark


def is_in_marked_sleep(task: Task, mark: object) -> bool:
    return task.custom_sleep_data is mark
