"""Waiting for runs to end, at a cost to the store that hardly grows with the number of waiters.

One of the waiting tasks, the *poller*, asks the store on behalf of all. It asks at once about a run
whose end has been published. Because a notification may be lost, it also makes a *sweep* now and
then, which asks about every run together.

When the poller's own run has ended, or it is cancelled, another waiter takes over. So no background
task is needed, and a store needs no nursery to keep one in.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

import attrs
import trio

from ..._threads import Wakeup
from .._store import StoreError
from .backend import Backend, Transaction, in_groups, marks
from .notifier import end_topic
from .runs import IS_UNDER_WAY

T = TypeVar("T")

# While no new waiter comes, the pause between sweeps doubles up to this.
_LONGEST_POLL_SECONDS = 0.5
# After a sweep the poller also pauses at least so many times as long as that took, up to a limit.
_PAUSE_PER_SWEEP = 30
_LONGEST_PAUSE_SECONDS = 5.0


@attrs.define(eq=False)
class _EndWaiter:
    """One waiting task. The poller sets ``may_have_ended``, and ``error`` if it could not ask."""

    run_id: str
    wakeup: Wakeup = attrs.Factory(Wakeup)
    may_have_ended: bool = False
    error: StoreError | None = None


class EndWatcher:
    """Owns the tasks of one Trio run that are waiting for runs of one store.

    Whenever there are any, one of them is the poller, or has been woken to become it.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiters: dict[_EndWaiter, None] = {}  # An ordered set.
        # The waiters to ask about without delay: the new ones, and those that have been notified.
        self._to_check: set[_EndWaiter] = set()
        self._poller: _EndWaiter | None = None
        self._pause = backend.notifier.poll_seconds
        self._next_sweep = 0.0  # On Trio's clock.
        # If thousands of runs end together, reading them must not fill the store's queue.
        self._readers = trio.CapacityLimiter(1)

    async def result(self, run_id: str, read: Callable[[Transaction], T | None]) -> T:
        """Call ``read`` whenever the run may have ended, until it returns something."""
        # The first look is the caller's own, so that a mistake in its request troubles no other.
        found = await self._backend.read(read)
        while found is None:
            await self._until_ended_or_gone(run_id)
            async with self._readers:
                found = await self._backend.read(read)
        return found

    async def _until_ended_or_gone(self, run_id: str) -> None:
        waiter = _EndWaiter(run_id)
        notifier = self._backend.notifier

        def on_notification() -> None:  # This may be called in any thread.
            waiter.wakeup.loop.post(lambda: self._check_soon(waiter))

        self._waiters[waiter] = None
        self._pause = notifier.poll_seconds
        self._check_soon(waiter)
        try:
            with notifier.subscribe(end_topic(run_id), on_notification):
                while not waiter.may_have_ended:
                    if self._poller is None:
                        self._poller = waiter
                    if self._poller is waiter:
                        await self._poll_once(waiter.wakeup)
                    else:
                        await waiter.wakeup.wait()
        finally:
            self._leave(waiter)
        if waiter.error is not None:
            # Many tasks may have this error, and each needs a traceback of its own.
            raise StoreError(*waiter.error.args) from waiter.error

    def _check_soon(self, waiter: _EndWaiter) -> None:
        if waiter not in self._waiters:  # It has left since another thread notified it.
            return
        self._to_check.add(waiter)
        if self._poller is not None:
            self._poller.wakeup.set()

    def _leave(self, waiter: _EndWaiter) -> None:
        del self._waiters[waiter]
        self._to_check.discard(waiter)
        if self._poller is waiter:
            self._poller = None
        if self._poller is None and self._waiters:
            successor = next(iter(self._waiters))
            successor.wakeup.set()

    async def _poll_once(self, wakeup: Wakeup) -> None:
        if trio.current_time() >= self._next_sweep:
            await self._sweep()
        elif self._to_check:
            await self._check(set(self._to_check))
        else:
            await wakeup.wait(self._next_sweep)

    async def _sweep(self) -> None:
        began = time.monotonic()
        await self._check(set(self._waiters))
        took = time.monotonic() - began
        pause_for_cost = min(_PAUSE_PER_SWEEP * took, _LONGEST_PAUSE_SECONDS)
        self._next_sweep = trio.current_time() + max(self._pause, pause_for_cost)
        doubled = min(2 * self._pause, _LONGEST_POLL_SECONDS)
        self._pause = max(self._backend.notifier.poll_seconds, doubled)

    async def _check(self, waiters: set[_EndWaiter]) -> None:
        """Ask about these waiters' runs, and wake each one whose run has ended."""
        # This comes first. A notification during the query may be newer than the query's answer.
        self._to_check -= waiters
        run_ids = list({waiter.run_id for waiter in waiters})
        error = None
        try:
            ended = await self._backend.read(lambda tx: _ended_or_gone(tx, run_ids))
        except StoreError as problem:
            error = problem
            ended = set(run_ids)
        except BaseException:
            # The poller has been cancelled, so those who still wait are left to the next one.
            self._to_check |= waiters & self._waiters.keys()
            raise
        for waiter in waiters:
            if waiter.run_id in ended:
                waiter.may_have_ended = True
                waiter.error = error
                waiter.wakeup.set()


def _ended_or_gone(tx: Transaction, run_ids: list[str]) -> set[str]:
    """No row comes back for a run that is under way, so a sweep usually reads none."""
    found: set[str] = set()
    for group in in_groups(run_ids):
        rows = tx.rows(
            f"SELECT column1 FROM (VALUES {marks(len(group), '(?)')}) AS awaited WHERE NOT EXISTS "
            f"(SELECT 1 FROM runs WHERE run_id = column1 AND {IS_UNDER_WAY})",
            *group,
        )
        found.update(run_id for (run_id,) in rows)
    return found
