"""A queue of blocking jobs, from any task of any ``trio.run``, that one thread does in batches.

The thread takes the oldest job and, with it, the others that are served the same way. It never
waits for a batch to fill: a lone job starts at once, and those that come meanwhile are the next
batch. A job can be cancelled whenever it is in the queue. While it is being served its task waits,
so a task that is cancelled knows that its job has not been done. Only a worker that has to stop
cuts that wait off, and the error then says that nobody knows.
"""

from __future__ import annotations

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from itertools import islice
from typing import Any, Generic, NoReturn, TypeVar

import attrs
import trio
from outcome import Error, Outcome, capture

from ..._cutoff import store_cutoff
from .._store import StoreError

T = TypeVar("T")

PAUSE_SECONDS = 0.002
_LINGER_SECONDS = 0.1  # Going back to Trio's cache of threads costs as much as a small commit.
_BATCH = 500  # Bounds how long other processes are kept out.


@attrs.define(eq=False)
class Job(Generic[T]):
    """``serve`` sets the ``result`` of each job in a batch, or leaves it to be tried again.

    It may put that off until ``not_before``, and the other jobs are served meanwhile.
    """

    serve: Callable[[Sequence[Job[Any]]], None]
    work: Callable[..., T]
    give_up: float
    run_id: str | None = None
    is_step: bool = False  # See ``Backend.write_step``.
    is_urgent: bool = False  # It goes ahead of the others, in a batch of its own kind.
    not_before: float = 0.0
    result: Outcome[T] | None = None
    task: trio.lowlevel.Task = attrs.Factory(trio.lowlevel.current_task)
    token: trio.lowlevel.TrioToken = attrs.Factory(trio.lowlevel.current_trio_token)
    raise_cancel: Callable[[], NoReturn] | None = None
    is_awaited: bool = True  # False once its task has been woken.


class JobQueue:
    def __init__(self, batch: int = _BATCH) -> None:
        self._batch = batch
        self._lock = threading.Lock()
        self._urgent: dict[Job[Any], None] = {}  # These two are ordered sets.
        self._usual: dict[Job[Any], None] = {}
        self._working = False
        self._nudge = threading.Lock()  # Released to wake the thread. An Event is much slower.

    @trio.lowlevel.enable_ki_protection
    async def submit(self, job: Job[T]) -> T:
        def abort(raise_cancel: Callable[[], NoReturn]) -> trio.lowlevel.Abort:
            with self._lock:
                if job in self._queue_for(job):
                    del self._queue_for(job)[job]
                    job.is_awaited = False
                    return trio.lowlevel.Abort.SUCCEEDED
                job.raise_cancel = raise_cancel
                return trio.lowlevel.Abort.FAILED

        await trio.lowlevel.checkpoint_if_cancelled()
        with self._lock:
            if not self._working:
                trio.lowlevel.start_thread_soon(self._work, lambda _: None, "amrita_trio store")
                self._working = True
            self._queue_for(job)[job] = None
            if self._nudge.locked():
                self._nudge.release()
        cutoff = store_cutoff.get()
        with nullcontext() if cutoff is None else cutoff.watching(partial(self._cut_off, job)):
            await trio.lowlevel.wait_task_rescheduled(abort)
        if job.result is None:
            assert job.raise_cancel is not None
            job.raise_cancel()
        return job.result.unwrap()

    def _cut_off(self, job: Job[Any]) -> None:
        with self._lock:
            if not job.is_awaited:
                return
            job.is_awaited = False
            self._queue_for(job).pop(job, None)
        error = StoreError(
            "the store did not answer before the worker had to stop, so nobody knows whether the "
            "last call took effect"
        )
        trio.lowlevel.reschedule(job.task, Error(error))

    def _work(self) -> None:
        while batch := self._take():
            served = capture(batch[0].serve, batch)
            over = defaultdict(list)
            with self._lock:
                for job in batch:
                    if job.result is None and isinstance(served, Error):
                        job.result = Error(served.error)
                    if job.result is None and job.raise_cancel is None and job.is_awaited:
                        self._queue_for(job)[job] = None
                    else:
                        over[job.token].append(job)
            for token, jobs in over.items():
                with suppress(trio.RunFinishedError):
                    token.run_sync_soon(_wake, jobs)
            if any(job.result is None and not job.not_before for job in batch):
                time.sleep(PAUSE_SECONDS)  # Here, since Trio's clock may be a virtual one.

    def _take(self) -> list[Job[Any]]:
        idle = False
        while True:
            with self._lock:
                now = time.monotonic()
                batch = self._batch_from(self._urgent, now) or self._batch_from(self._usual, now)
                if batch:
                    return batch
                put_off = [*self._urgent, *self._usual]
                if idle and not put_off:
                    self._working = False
                    return []
                pause = min((job.not_before - now for job in put_off), default=_LINGER_SECONDS)
            idle = not self._nudge.acquire(timeout=pause)

    def _batch_from(self, queue: dict[Job[Any], None], now: float) -> list[Job[Any]]:
        ready = (job for job in queue if job.not_before <= now)
        first = next(ready, None)
        if first is None:
            return []
        alike = (job for job in ready if job.serve == first.serve)
        batch = [first, *islice(alike, self._batch - 1)]
        for job in batch:
            del queue[job]
        return batch

    def _queue_for(self, job: Job[Any]) -> dict[Job[Any], None]:
        return self._urgent if job.is_urgent else self._usual


def _wake(jobs: list[Job[Any]]) -> None:
    for job in jobs:
        if job.is_awaited:
            job.is_awaited = False
            trio.lowlevel.reschedule(job.task)
