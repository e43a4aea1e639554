"""Clean-up that is shielded from cancellation, with a time limit that counts from it.

Shielded code cannot see the cancellation that it is spared, so a second task stays outside and
watches. A plain deadline would be simpler, but would also cut short a long clean-up that nobody
is hurrying.

A task costs as much as ten steps, and most clean-up never waits. So the watcher starts only once
the work really waits. ``await`` does not show that moment, so this module makes the first ``send``
to the coroutine itself, and ``_finish_awaiting`` does the rest of what ``await`` would do. That
relies on the language's coroutine protocol alone. What Trio's messages mean is never looked at, so
no fallback is needed. ``test_internals_shield.py`` checks that they all arrive.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from math import inf
from typing import Any

import trio

from ._nursery import FlatNursery
from ._threads import Wakeup

Work = Callable[[], Coroutine[Any, Any, Any]]


class Shield:
    """Owns the shielded ``scope`` of one piece of work, and the task that watches from outside.

    A subclass says what happens when the caller is cancelled or ``deadline`` passes.
    """

    __slots__ = ("scope", "_deadline", "_work_ended")

    def __init__(self, deadline: float = inf) -> None:
        self.scope = trio.CancelScope(shield=True)
        self._deadline = deadline
        # This wakes the watcher. It exists only from the work's first wait until the work ends.
        self._work_ended: Wakeup | None = None

    def on_cancel(self) -> None:
        """Limit the time that the work has left. This may be called more than once."""
        raise NotImplementedError

    def on_cut_short(self) -> None:
        """This is called if ``scope`` has cancelled the work."""

    async def run(self, work: Work) -> Any:
        """Return the result of the work, or None if it was cut short."""
        async with FlatNursery() as nursery:
            return await self.run_within(nursery, work)

    @trio.lowlevel.enable_ki_protection
    async def run_within(self, nursery: FlatNursery, work: Work) -> Any:
        """Like ``run``, but the watcher goes into a nursery that is open already.

        No cancel scope may lie between that nursery and the caller, or the watcher would miss it.
        """
        deadline = self._deadline
        is_overdue = deadline < inf and deadline <= trio.current_time()
        if is_overdue or trio.current_effective_deadline() == -inf:
            self.on_cancel()
        with self.scope:
            coroutine = work()
            try:
                first_message = coroutine.send(None)
            except StopIteration as done:
                return done.value
            work_ended = Wakeup()
            self._work_ended = work_ended
            try:
                nursery.start_soon(self._watch, name="amrita_trio clean-up watcher")
                return await _finish_awaiting(coroutine, first_message)
            finally:
                self._work_ended = None
                work_ended.set()
                coroutine.close()
        self.on_cut_short()

    async def _watch(self) -> None:
        if self._work_ended is None:
            return  # The work has ended before this task could start.
        # The cancellation is not lost: the shielded task meets it when it leaves the shield.
        with suppress(trio.Cancelled):
            await self._work_ended.wait(self._deadline)
        if self._work_ended is not None:
            self.on_cancel()


@trio.lowlevel.enable_ki_protection
@types.coroutine
def _finish_awaiting(coroutine: Coroutine[Any, Any, Any], message: Any) -> Generator[Any, Any, Any]:
    """``await`` a coroutine that has been started, and has yielded ``message`` for Trio.

    Trio sends most errors as values, but it throws one into a task that awaits something of
    another framework. The caller has to close the coroutine.
    """
    resume: Callable[[Any], Any]
    while True:
        try:
            reply = yield message
            resume = coroutine.send
        except GeneratorExit:
            raise
        except BaseException as error:
            reply = error
            resume = coroutine.throw
        # This is outside the handler, where the error would become the context of later ones.
        try:
            message = resume(reply)
        except StopIteration as done:
            return done.value
        finally:
            del reply  # If it is an error, its traceback holds this frame.
