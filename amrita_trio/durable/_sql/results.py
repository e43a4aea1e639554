"""Waiting for runs to end, at a cost to the store that hardly grows with the number of waiters.

One of the waiting tasks, the *poller*, asks about all the runs together. When its own run has
ended, or it is cancelled, another takes over. So no background task is needed, and a store needs
no nursery to keep one in.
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

_LONGEST_POLL_SECONDS = 0.5
# After asking about every run, the poller pauses so many times as long as that took.
_PAUSE_PER_SWEEP = 30
_LONGEST_PAUSE_SECONDS = 5.0


@attrs.define(eq=False)
class _Waiter:
    run_id: str
    wakeup: Wakeup = attrs.Factory(Wakeup)
    may_have_ended: bool = False
    error: StoreError | None = None


class EndWatcher:
    """The tasks of one Trio run that are waiting for runs of one store."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiters: dict[_Waiter, None] = {}  # An ordered set.
        self._to_check: set[_Waiter] = set()  # The new ones, and those with a hint.
        self._poller: _Waiter | None = None
        self._pause = backend.notifier.poll_seconds
        self._sweep_at = 0.0  # When to ask about every run again, on Trio's clock.
        # If thousands of runs end together, reading them must not fill the store's queue.
        self._readers = trio.CapacityLimiter(1)

    async def result(self, run_id: str, read: Callable[[Transaction], T | None]) -> T:
        """Call ``read`` whenever the run may have ended, until it gives something."""
        # The first look is the caller's own, so that a mistake in its request troubles no other.
        found = await self._backend.read(read)
        while found is None:
            await self._until_ended(run_id)
            async with self._readers:
                found = await self._backend.read(read)
        return found

    async def _until_ended(self, run_id: str) -> None:
        """Or until the run is gone."""
        waiter = _Waiter(run_id)

        def on_hint() -> None:
            waiter.wakeup.loop.post(lambda: self._check_soon(waiter))

        self._waiters[waiter] = None
        self._pause = self._backend.notifier.poll_seconds
        self._check_soon(waiter)
        try:
            with self._backend.notifier.subscribe(end_topic(run_id), on_hint):
                while not waiter.may_have_ended:
                    if self._poller is None:
                        self._poller = waiter
                    if self._poller is waiter:
                        await self._poll(waiter.wakeup)
                    else:
                        await waiter.wakeup.wait()
        finally:
            self._leave(waiter)
        if waiter.error is not None:
            raise StoreError(*waiter.error.args) from waiter.error

    def _check_soon(self, waiter: _Waiter) -> None:
        if waiter in self._waiters:
            self._to_check.add(waiter)
            if self._poller is not None:
                self._poller.wakeup.set()

    def _leave(self, waiter: _Waiter) -> None:
        del self._waiters[waiter]
        self._to_check.discard(waiter)
        if self._poller is waiter:
            self._poller = None
        if self._poller is None and self._waiters:
            next(iter(self._waiters)).wakeup.set()

    async def _poll(self, wakeup: Wakeup) -> None:
        if trio.current_time() >= self._sweep_at:
            began = time.monotonic()
            await self._check(set(self._waiters))
            spared = min(_PAUSE_PER_SWEEP * (time.monotonic() - began), _LONGEST_PAUSE_SECONDS)
            self._sweep_at = trio.current_time() + max(self._pause, spared)
            doubled = min(2 * self._pause, _LONGEST_POLL_SECONDS)
            self._pause = max(self._backend.notifier.poll_seconds, doubled)
        elif self._to_check:
            await self._check(set(self._to_check))
        else:
            await wakeup.wait(self._sweep_at)

    async def _check(self, waiters: set[_Waiter]) -> None:
        # A hint that comes during the query may be newer than its answer, and has to be kept.
        self._to_check -= waiters
        run_ids = list({waiter.run_id for waiter in waiters})
        error = None
        try:
            ended = await self._backend.read(lambda tx: _ended_or_gone(tx, run_ids))
        except StoreError as problem:
            error = problem
            ended = set(run_ids)
        except BaseException:
            self._to_check |= waiters & self._waiters.keys()  # They are left to the next poller.
            raise
        for waiter in waiters:
            if waiter.run_id in ended:
                waiter.may_have_ended = True
                waiter.error = error
                waiter.wakeup.set()


def _ended_or_gone(tx: Transaction, run_ids: list[str]) -> set[str]:
    found: set[str] = set()
    for group in in_groups(run_ids):
        rows = tx.rows(
            f"SELECT column1 FROM (VALUES {marks(len(group), '(?)')}) AS awaited WHERE NOT EXISTS "
            f"(SELECT 1 FROM runs WHERE run_id = column1 AND {IS_UNDER_WAY})",
            *group,
        )
        found.update(run_id for (run_id,) in rows)
    return found
