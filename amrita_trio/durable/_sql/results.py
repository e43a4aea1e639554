"""Waiting for runs to end or to yield, at a cost that hardly grows with the number of waiters.

One of the waiting tasks, the *poller*, asks the store on behalf of all. It asks at once about a run
whose news has been published. Because a notification may be lost, it also makes a *sweep* now and
then, which asks about every run together.

When the poller's own wait is over, or it is cancelled, another waiter takes over. So no background
task is needed, and a store needs no nursery to keep one in.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain
from typing import TypeVar
from weakref import WeakValueDictionary

import attrs
import trio

from ..._threads import Wakeup
from .._store import StoreError
from .backend import Backend, Transaction, in_groups, marks
from .notifier import end_topic, output_topic
from .runs import IS_UNDER_WAY, RunRow

T = TypeVar("T")

# While no new waiter comes, the pause between sweeps doubles up to this.
_LONGEST_POLL_SECONDS = 0.5
# After a sweep the poller also pauses at least so many times as long as that took, up to a limit.
_PAUSE_PER_SWEEP = 30
_LONGEST_PAUSE_SECONDS = 5.0


# This stands for the version of the output in a wait that only the run's end is news to.
_ANY_OUTPUT = -1

# The watchers of one Trio run, by backend. Each lasts for as long as someone is using it.
_watchers: trio.lowlevel.RunVar[WeakValueDictionary[Backend, RunWatcher] | None]
_watchers = trio.lowlevel.RunVar("amrita_trio.watchers", default=None)


def watcher_of(backend: Backend) -> RunWatcher:
    watchers = _watchers.get()
    if watchers is None:
        watchers = WeakValueDictionary()
        _watchers.set(watchers)
    return watchers.get(backend) or watchers.setdefault(backend, RunWatcher(backend))


def output_version(run: RunRow) -> int:
    """A number that grows whenever any reader of the run's output has more to read."""
    return run.last_output + run.settled_output


@attrs.define(eq=False)
class _Waiter:
    """One waiting task. The poller sets ``may_have_news``, and ``error`` if it could not ask."""

    run_id: str
    output_version: int
    wakeup: Wakeup = attrs.Factory(Wakeup)
    may_have_news: bool = False
    error: StoreError | None = None


class RunWatcher:
    """Owns the tasks of one Trio run that are waiting for runs of one store.

    Whenever there are any, one of them is the poller, or has been woken to become it.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiters: dict[_Waiter, None] = {}  # An ordered set.
        # The waiters to ask about without delay: the new ones, and those that have been notified.
        self._to_check: set[_Waiter] = set()
        self._poller: _Waiter | None = None
        self._pause = backend.notifier.poll_seconds
        self._next_sweep = 0.0  # On Trio's clock.
        # If thousands of runs end together, reading them must not fill the store's queue.
        self._readers = trio.CapacityLimiter(1)

    async def result(self, run_id: str, read: Callable[[Transaction], T | None]) -> T:
        """Call ``read`` whenever the run may have ended, until it returns something."""
        # The first look is the caller's own, so that a mistake in its request troubles no other.
        found = await self._backend.read(read)
        while found is None:
            await self.until_changed(run_id, _ANY_OUTPUT)
            async with self._readers:
                found = await self._backend.read(read)
        return found

    async def until_changed(self, run_id: str, output_version: int) -> None:
        """Return once the run may have ended, be gone, or have another version of its output."""
        waiter = _Waiter(run_id, output_version)
        notifier = self._backend.notifier
        topics = [end_topic(run_id)]
        if output_version != _ANY_OUTPUT:
            topics.append(output_topic(run_id))

        def on_notification() -> None:  # This may be called in any thread.
            waiter.wakeup.loop.post(lambda: self._check_soon(waiter))

        self._waiters[waiter] = None
        self._pause = notifier.poll_seconds
        self._check_soon(waiter)
        try:
            with ExitStack() as stack:
                for topic in topics:
                    stack.enter_context(notifier.subscribe(topic, on_notification))
                while not waiter.may_have_news:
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

    def _check_soon(self, waiter: _Waiter) -> None:
        if waiter not in self._waiters:  # It has left since another thread notified it.
            return
        self._to_check.add(waiter)
        if self._poller is not None:
            self._poller.wakeup.set()

    def _leave(self, waiter: _Waiter) -> None:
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

    async def _check(self, waiters: set[_Waiter]) -> None:
        """Ask about these waiters' runs, and wake each one that has news."""
        # This comes first. A notification during the query may be newer than the query's answer.
        self._to_check -= waiters
        awaited = {(waiter.run_id, waiter.output_version) for waiter in waiters}
        error = None
        try:
            changed = await self._backend.read(lambda tx: _with_news(tx, awaited))
        except StoreError as problem:
            error = problem
            changed = awaited
        except BaseException:
            # The poller has been cancelled, so those who still wait are left to the next one.
            self._to_check |= waiters & self._waiters.keys()
            raise
        for waiter in waiters:
            if (waiter.run_id, waiter.output_version) in changed:
                waiter.may_have_news = True
                waiter.error = error
                waiter.wakeup.set()


def _with_news(tx: Transaction, awaited: set[tuple[str, int]]) -> set[tuple[str, int]]:
    """No row comes back for a run that is as it was, so a sweep usually reads none."""
    found: set[tuple[str, int]] = set()
    for group in in_groups(awaited):
        rows = tx.rows(
            f"SELECT column1, column2 FROM (VALUES {marks(len(group), '(?, ?)')}) AS awaited "
            f"WHERE NOT EXISTS (SELECT 1 FROM runs WHERE run_id = column1 AND {IS_UNDER_WAY} "
            f"AND column2 IN ({_ANY_OUTPUT}, last_output + settled_output))",
            *chain.from_iterable(group),
        )
        found.update((run_id, version) for run_id, version in rows)
    return found
