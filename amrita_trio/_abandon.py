"""Abandoning a thread of ``trio.to_thread.run_sync`` after it has been started.

Trio wants to know at the start whether a thread may be abandoned. To say yes for every node would
change what nodes can do: ``trio.from_thread.run`` would no longer run in the node's own task, under
its cancel scopes. To say no lets one long node hold up the stop of a worker for ever.

So this module changes the answer later. That relies on three things that Trio does not promise:

- Trio keeps the answer as ``abandon_on_cancel`` in the thread-local ``PARENT_TASK_DATA``, and reads
  it each time that the thread calls back.
- ``task_register`` in the same data is a list that holds the task to wake with the thread's result.
  If it holds None, the result is dropped.
- While the task waits for the thread, ``run_sync`` awaits ``wait_task_rescheduled`` directly.

Nothing else in the package touches that data. If a later Trio keeps it differently, ``abandon``
does nothing, and a stopping worker waits for its threads. ``test_internals_abandon.py`` then fails.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import outcome
import trio

T = TypeVar("T")


class Abandoned(Exception):
    """The thread is still running, and its result will be dropped."""


def _trios_data_for_this_thread() -> dict[str, Any]:
    """Trio's private data for the calling worker thread, or an empty dict if it cannot be found.

    The dict is the live one, so Trio's thread can change what the worker thread sees.
    """
    thread_local = getattr(sys.modules.get("trio._threads"), "PARENT_TASK_DATA", None)
    return getattr(thread_local, "__dict__", {})


class ThreadCall:
    """One call of ``trio.to_thread.run_sync``, by the task that makes this object.

    That task is woken exactly once at the end: by Trio with the thread's result, or by ``abandon``.
    """

    def __init__(self) -> None:
        self._task = trio.lowlevel.current_task()
        self._coroutine: Any = None
        self._thread_data: dict[str, Any] = {}  # This is empty until the thread has started.

    async def run(self, work: Callable[[], T], **options: Any) -> T:
        """Call ``work`` in a thread. The ``options`` are those of ``run_sync``."""

        def in_thread() -> T:
            self._thread_data = _trios_data_for_this_thread()
            return work()

        self._coroutine = trio.to_thread.run_sync(in_thread, **options)
        result: T = await self._coroutine
        return result

    def abandon(self) -> None:
        """Make ``run`` raise ``Abandoned``. This takes at least two calls, with a pause between.

        The first call directs the thread's later callbacks to a system task, in place of ours. The
        pause lets a callback that is already on its way to our task arrive there.
        """
        data = self._thread_data
        register = data.get("task_register")
        if register != [self._task] or "abandon_on_cancel" not in data:
            return  # The thread has not started, has ended, or has been abandoned.
        data["abandon_on_cancel"] = True
        if not self._is_waiting_for_the_thread():
            return
        # A task must not be woken twice, and a callback may have woken it already. Trio clears
        # custom_sleep_data when it wakes a task. So one call leaves a mark there, and a later call
        # that still finds the mark knows that the task has slept ever since.
        if self._task.custom_sleep_data is not self:
            self._task.custom_sleep_data = self
            return
        register[0] = None
        error = Abandoned("the worker has stopped waiting for this thread")
        trio.lowlevel.reschedule(self._task, outcome.Error(error))

    def _is_waiting_for_the_thread(self) -> bool:
        """False while the task is busy with a callback from the thread."""
        awaited_code = getattr(self._coroutine.cr_await, "cr_code", None)
        return awaited_code is trio.lowlevel.wait_task_rescheduled.__code__
