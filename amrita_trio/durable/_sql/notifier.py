"""How a task learns that the store has changed, without asking it all the time.

Whoever commits a change *publishes* a topic, and whoever waits for such a change *subscribes* to
it. A notification carries no data, and only says "look now". It always reaches the subscribers of
this store, and on SQLite those of every store that this process has on the file. PostgreSQL carries
it to all the others, but may lose it on the way. SQLite cannot send it to another process at all.

So nothing depends on notifications, and polling is the fallback for every topic. A worker looks at
the store every ``poll_seconds`` by itself, and ``results.py`` polls for the callers who wait for
results or output. The owners of runs that wait for a signal may be thousands, so the notifier polls
for them, all together.

``Notifier`` is the part that works within a process. The subclass for each database adds the loop
that polls and, if the database has one, a way to reach other processes.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import inf

import attrs
import trio

from ..._threads import Wakeup
from .subscribers import Callback, Subscribers

# The number of the last signal that each run has been sent, by run id.
LastSignals = Mapping[str, int]


def work_topic(workflow: str | None) -> str:
    """Published when a run of this workflow may have become due."""
    return f"work {workflow}"


def end_topic(run_id: str) -> str:
    """Published when this run may have finished, failed or been cancelled."""
    return f"end {run_id}"


def output_topic(run_id: str) -> str:
    """Published when this run's stored output may have changed."""
    return f"output {run_id}"


def signal_topic(run_id: str) -> str:
    """Published at a signal or a request to cancel, unless the run is free for a worker to take."""
    return f"\0signal {run_id}"


@attrs.frozen(eq=False)
class SignalWaiter:
    """A task that waits for its run to have a signal with a number above ``after``."""

    run_id: str
    after: int
    wake: Callback


class Notifier(ABC):
    """Owns the subscriptions to one store, and the list of the tasks that wait for a signal.

    Any thread may publish and subscribe.
    """

    # How long a subscriber may rely on notifications before it looks at the store itself.
    poll_seconds: float = inf

    def __init__(self, subscribers: Subscribers) -> None:
        self._subscribers = subscribers
        self._lock = threading.Lock()
        self._waiters: set[SignalWaiter] = set()

    def publish(self, topic: str) -> None:
        """Call the subscribers: this store's at once, and others if the database can."""
        self._subscribers.call(self._key_of(topic))

    def subscribe(self, topic: str, callback: Callback) -> AbstractContextManager[None]:
        """Within the block, ``callback`` may be called in any thread, and also without cause."""
        return self._subscribers.subscribe(self._key_of(topic), callback)

    @trio.lowlevel.enable_ki_protection
    async def wait_for_signal(self, run_id: str, after: int) -> None:
        """Return once the run may have a signal with a number above ``after``."""
        wakeup = Wakeup()
        waiter = SignalWaiter(run_id, after, wakeup.set)
        with self.subscribe(signal_topic(run_id), waiter.wake), self._polling_for(waiter):
            # The store is asked only after subscribing, so that no signal can fall in between.
            last_signals = await self._last_signals([run_id])
            if last_signals.get(run_id, 0) <= after:
                await wakeup.wait()

    @contextmanager
    def _polling_for(self, waiter: SignalWaiter) -> Iterator[None]:
        with self._lock:
            self._waiters.add(waiter)
        try:
            self._start_polling()
            yield
        finally:
            with self._lock:
                self._waiters.discard(waiter)

    # For a subclass to override

    def relaying_output(self) -> AbstractContextManager[None]:
        """Within the block, other processes' ``output_topic`` has to reach this one promptly."""
        return nullcontext()

    @abstractmethod
    async def _last_signals(self, run_ids: list[str]) -> LastSignals:
        """Ask the database. A run that does not exist is left out."""

    def _key_of(self, topic: str) -> Hashable:
        """What stands for ``topic`` in the table of subscribers."""
        return topic

    def _start_polling(self) -> None:  # noqa: B027 - optional
        """Called for each new waiter. Where no other process can send, there is nothing to do."""

    # For a subclass's polling loop

    def _current_waiters(self) -> list[SignalWaiter]:
        with self._lock:
            return list(self._waiters)

    def _awaited_runs(self) -> list[str]:
        return list({waiter.run_id for waiter in self._current_waiters()})

    def _wake_signalled(self, last_signals: LastSignals) -> None:
        for waiter in self._current_waiters():
            if last_signals.get(waiter.run_id, 0) > waiter.after:
                waiter.wake()

    def _wake_all_waiters(self) -> None:
        """Call this if a poll fails. Each waiter then looks, and meets the error itself."""
        for waiter in self._current_waiters():
            waiter.wake()
