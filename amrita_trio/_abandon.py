"""Abandoning a thread of ``trio.to_thread.run_sync`` after it has been started.

Trio wants to know at the start whether a thread may be abandoned. To say yes for every node would
change what nodes can do: ``trio.from_thread.run`` would no longer run in the node's own task, under
its cancel scopes. To say no lets one long node hold up the stop of a worker for ever.

So this module changes the answer later, in the data that Trio keeps for the thread. That data is
private to Trio, and nothing else in the package touches it. If a later Trio keeps it differently,
``abandon`` does nothing, a stopping worker waits for its threads, and
``test_a_long_sync_node_does_not_hold_up_the_stop`` fails.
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


class ThreadCall:
    """One call of ``trio.to_thread.run_sync``, by the task that makes this object."""

    def __init__(self) -> None:
        self._task = trio.lowlevel.current_task()
        self._coroutine: Any = None
        self._thread_data: dict[str, Any] = {}

    async def run(self, work: Callable[[], T], **options: Any) -> T:
        def in_thread() -> T:
            data = getattr(sys.modules.get("trio._threads"), "PARENT_TASK_DATA", None)
            self._thread_data = getattr(data, "__dict__", {})
            return work()

        self._coroutine = trio.to_thread.run_sync(in_thread, **options)
        result: T = await self._coroutine
        return result

    def abandon(self) -> None:
        """Make ``run`` raise ``Abandoned``. It takes two calls, with a pause between them.

        The first call sends the thread's later callbacks away from the task. The pause lets one
        that is already on its way arrive.
        """
        data = self._thread_data
        register = data.get("task_register")
        if register != [self._task] or "abandon_on_cancel" not in data:
            return  # The thread has not started, has ended, or has been abandoned.
        data["abandon_on_cancel"] = True
        awaited = getattr(self._coroutine.cr_await, "cr_code", None)
        if awaited is not trio.lowlevel.wait_task_rescheduled.__code__:
            return  # The task is busy with a callback from the thread.
        # Trio clears this attribute when it wakes a task, and a task must not be woken twice.
        if self._task.custom_sleep_data is not self:
            self._task.custom_sleep_data = self
            return
        register[0] = None
        error = Abandoned("the worker has stopped waiting for this thread")
        trio.lowlevel.reschedule(self._task, outcome.Error(error))
