"""Nurseries that follow this library's rule for errors, and what is built on them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from types import TracebackType
from typing import Any, Self

import trio
from trio.lowlevel import Task

from ._errors import ErrorTypes, combine, hide_our_frames, merged, not_the_end, reraise, split
from ._threads import require_trio


class FlatNursery:
    """``trio.open_nursery()`` under the rule in ``_errors``. A failing task cancels the rest.

    Trio's nursery would wrap whatever reaches it in a group. So no exception of the block or of a
    task ever reaches it. This class collects them, and raises the result when the block is left.
    ``errors`` holds those of the tasks, and the owner may add to it. ``bare`` is for ``combine``.
    """

    __slots__ = ("errors", "_bare", "_cancelled", "_manager", "_nursery")

    def __init__(self, bare: ErrorTypes = ()) -> None:
        self.errors: list[BaseException] = []
        self._bare = bare
        self._cancelled: BaseException | None = None  # The latest Cancelled that was held back.

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> Self:
        self._manager = trio.open_nursery()
        self._nursery = await self._manager.__aenter__()
        return self

    def encloses(self, task: Task) -> bool:
        """Whether the nursery is open, and ``task`` runs its block or is somewhere inside it."""
        parent = self._nursery.parent_task
        open_nurseries = parent.child_nurseries
        if self._nursery not in open_nurseries:
            return False
        return encloses(parent, open_nurseries.index(self._nursery), task)

    def cancel(self, reason: str) -> None:
        self._nursery.cancel_scope.cancel(reason)

    def start_soon(self, task: Callable[..., Awaitable[object]], *args: Any, name: str) -> None:
        self._nursery.start_soon(self._supervise, task, args, name=name)

    @trio.lowlevel.enable_ki_protection
    async def _supervise(self, task: Callable[..., Awaitable[object]], args: Any) -> None:
        try:
            await task(*args)
        except BaseException as error:
            failure = self._take_error(error)
            if failure is not None:
                hide_our_frames(failure)
                self.errors.append(failure)

    def _take_error(self, error: BaseException) -> BaseException | None:
        """Hold back any ``Cancelled`` in ``error``. What is left cancels us, and is returned."""
        cancellations, failure = split(error, (trio.Cancelled,))
        if cancellations:
            self._cancelled = cancellations[0]
        if failure is not None:
            self.cancel(f"other work in the same group raised {type(failure).__name__}")
        return failure

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        own_failure = None
        if error is not None:
            own_failure = self._take_error(error)
        try:
            await self._manager.__aexit__(None, None, None)
        except BaseException as late:  # Ctrl-C has come while we were waiting for the tasks.
            self.errors.append(late)
        if own_failure is not None or self.errors:
            final = combine(own_failure, self.errors, self._bare)
            if final is error or final is None:
                return False
            reraise(final)
        if self._cancelled is not None:
            if not self._nursery.cancel_scope.cancel_called:
                reraise(self._cancelled)
            # Our scope was cancelled, and an outer scope may be too. Trio's cancellation is
            # level-triggered, so asking again is as good as passing the old exception on.
            await trio.lowlevel.checkpoint_if_cancelled()
        return True


def without_cancellations(error: BaseException | None) -> BaseException | None:
    """What is left of ``error`` without its ``Cancelled`` leaves, or None if nothing is."""
    if error is None:
        return None
    _, rest = split(error, (trio.Cancelled,))
    return rest


def encloses(outer: Task, depth: int, task: Task) -> bool:
    """Whether ``task`` is ``outer``, or descends from it through a nursery of its own.

    The first ``depth`` nurseries of ``outer`` do not count. A caller passes the number that were
    open when some block began, and so learns whether the task was started within that block.
    """
    while task is not outer:
        nursery = task.parent_nursery
        if nursery is None:
            return False
        task = nursery.parent_task
        if task is outer:
            return nursery in outer.child_nurseries[depth:]
    return True


async def let_others_start() -> None:
    """Let every task already handed to ``start_soon`` reach its first checkpoint.

    Trio shuffles each batch of tasks, so after one pass we are ahead of them half the time.
    """
    await trio.lowlevel.cancel_shielded_checkpoint()
    await trio.lowlevel.cancel_shielded_checkpoint()


class Background:
    """Work whose results a block reads through an iterator.

    The work's error is kept for the iterator to raise after the last result, and does not cancel
    the block, so no result is lost. If the block never gets that far, leaving it raises the error.
    Either way the error is raised once.
    """

    def __init__(self) -> None:
        self.done = False
        self._error: BaseException | None = None

    def raise_error(self) -> None:
        """Raise the work's error, unless there is none or it has been raised before."""
        error = self._error
        self._error = None
        if isinstance(error, StopAsyncIteration):
            raise not_the_end(error) from error
        if error is not None:
            reraise(error)

    async def run(
        self, work: Callable[[], Awaitable[object]], on_done: Callable[[], object]
    ) -> None:
        """Do the work and keep its error. ``on_done`` is called however the work ends."""
        self.done = False
        try:
            await work()
        except Exception as error:
            self._error = error
        finally:
            self.done = True
            on_done()

    @asynccontextmanager
    async def scope(self) -> AsyncIterator[FlatNursery]:
        """A nursery in which to start ``run``. Leaving the block cancels it."""
        require_trio()
        try:
            async with FlatNursery() as nursery:
                yield nursery
                nursery.cancel("the block that was reading the results has ended")
        except BaseException as error:
            if self._error is None:
                raise
            block_failure = without_cancellations(error)
            if block_failure is not None:
                self._error = merged([block_failure, self._error])
        self.raise_error()
