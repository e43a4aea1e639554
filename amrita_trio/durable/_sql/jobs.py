"""A queue of blocking jobs, from any task of any ``trio.run``, that one thread does in batches.

The thread takes the oldest job and, with it, the others that are served the same way. It never
waits for a batch to fill: a lone job starts at once, and those that come meanwhile are the next
batch. A job can be cancelled whenever it is in the queue. While it is being served its task waits,
so a task that is cancelled knows that its job has not been done. Only a worker that has to stop
cuts that wait off, and the error then says that nobody knows.

``trio.to_thread.run_sync`` would give neither batches nor that certainty, and it would take a
thread from the limiter that sync nodes need.
"""

from __future__ import annotations

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Generic, NoReturn, TypeVar

import attrs
import trio
from outcome import Error, Outcome, capture

from ..._cutoff import store_cutoff
from .._store import StoreError

T = TypeVar("T")

# The pause before a job that has got no result is tried again.
PAUSE_SECONDS = 0.002
# How long an idle thread stays. Going back to Trio's cache costs as much as a small commit.
_LINGER_SECONDS = 0.1
# The size of a batch bounds how long other processes are kept out.
_BATCH = 500


@attrs.define(eq=False)
class Job(Generic[T]):
    """One call, from the moment that a task submits it until that task is woken.

    ``serve`` is called in the queue's thread with a batch of the jobs that have an equal ``serve``.
    It does their ``work`` and sets the ``result`` of each, or leaves a job to be tried again. It
    may put that off until ``not_before``, and the other jobs are served meanwhile. After
    ``give_up`` it should set an error instead. Both times are on ``time.monotonic()``.
    """

    serve: Callable[[Sequence[Job[Any]]], None]
    work: Callable[..., T]
    give_up: float
    run_id: str | None = None  # The run whose row has to be locked for it.
    is_step: bool = False  # See ``Backend.write_step``.
    is_urgent: bool = False  # It goes ahead of the others, in a batch of urgent jobs only.
    not_before: float = 0.0
    result: Outcome[T] | None = None

    # The rest belongs to the queue.
    task: trio.lowlevel.Task = attrs.Factory(trio.lowlevel.current_task)
    token: trio.lowlevel.TrioToken = attrs.Factory(trio.lowlevel.current_trio_token)
    # Set if the task was cancelled while the job was being served. The job is not tried again.
    raise_cancel: Callable[[], NoReturn] | None = None
    is_awaited: bool = True  # False once its task has been woken.


class JobQueue:
    """Owns the jobs that are waiting, and the thread, which exists only while there is work.

    A job is either in one of the two queues or in the batch that is being served, and its task is
    woken exactly once. ``_lock`` guards the queues and ``_has_thread``.
    """

    def __init__(self, batch: int = _BATCH) -> None:
        self._batch_size = batch
        self._lock = threading.Lock()
        self._urgent: dict[Job[Any], None] = {}  # An ordered set.
        self._usual: dict[Job[Any], None] = {}  # An ordered set.
        self._has_thread = False
        # This is released to wake the thread. A ``threading.Event`` would be much slower.
        self._wake_thread = threading.Lock()

    def _queue_for(self, job: Job[Any]) -> dict[Job[Any], None]:
        return self._urgent if job.is_urgent else self._usual

    # In the task that has the job

    @trio.lowlevel.enable_ki_protection
    async def submit(self, job: Job[T]) -> T:
        """Wait until the job has been served, and return or raise its result."""
        await trio.lowlevel.checkpoint_if_cancelled()
        with self._lock:
            if not self._has_thread:
                trio.lowlevel.start_thread_soon(self._work, lambda _: None, "amrita_trio store")
                self._has_thread = True
            self._queue_for(job)[job] = None
            if self._wake_thread.locked():
                self._wake_thread.release()
        abort = partial(self._try_to_cancel, job)
        cutoff = store_cutoff.get()
        if cutoff is None:
            await trio.lowlevel.wait_task_rescheduled(abort)
        else:
            with cutoff.watching(partial(self._cut_off, job)):
                await trio.lowlevel.wait_task_rescheduled(abort)
        if job.result is None:
            assert job.raise_cancel is not None
            job.raise_cancel()
        return job.result.unwrap()

    def _try_to_cancel(
        self, job: Job[Any], raise_cancel: Callable[[], NoReturn]
    ) -> trio.lowlevel.Abort:
        with self._lock:
            queue = self._queue_for(job)
            if job not in queue:
                job.raise_cancel = raise_cancel
                return trio.lowlevel.Abort.FAILED
            del queue[job]
            job.is_awaited = False
            return trio.lowlevel.Abort.SUCCEEDED

    def _cut_off(self, job: Job[Any]) -> None:
        """Wake the job's task with an error, even if the job is being served."""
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

    # In the queue's thread

    def _work(self) -> None:
        while True:
            batch = self._wait_for_batch()
            if not batch:
                return
            served = capture(batch[0].serve, batch)
            self._finish_or_queue_again(batch, served)
            if any(job.result is None and not job.not_before for job in batch):
                time.sleep(PAUSE_SECONDS)  # In this thread, since Trio's clock may be virtual.

    def _finish_or_queue_again(self, batch: list[Job[Any]], served: Outcome[None]) -> None:
        finished = defaultdict(list)  # By Trio run, so that each run is interrupted only once.
        with self._lock:
            for job in batch:
                if job.result is None and isinstance(served, Error):
                    job.result = Error(served.error)
                if job.result is None and job.raise_cancel is None and job.is_awaited:
                    self._queue_for(job)[job] = None
                else:
                    finished[job.token].append(job)
        for token, jobs in finished.items():
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(_wake_tasks, jobs)

    def _wait_for_batch(self) -> list[Job[Any]]:
        """Returns no jobs if there have been none for a while. The thread then has to end."""
        has_lingered = False
        while True:
            with self._lock:
                now = time.monotonic()
                batch = self._take_batch(self._urgent, now) or self._take_batch(self._usual, now)
                if batch:
                    return batch
                put_off = [*self._urgent, *self._usual]
                if put_off:
                    pause = min(job.not_before for job in put_off) - now
                elif has_lingered:
                    self._has_thread = False
                    return []
                else:
                    pause = _LINGER_SECONDS
            has_lingered = not self._wake_thread.acquire(timeout=pause)

    def _take_batch(self, queue: dict[Job[Any], None], now: float) -> list[Job[Any]]:
        """Remove the oldest job that is ready, and the next ones that are served the same way."""
        ready = (job for job in queue if job.not_before <= now)
        first = next(ready, None)
        if first is None:
            return []
        alike = (job for job in ready if job.serve == first.serve)
        batch = [first, *islice(alike, self._batch_size - 1)]
        for job in batch:
            del queue[job]
        return batch


def _wake_tasks(jobs: list[Job[Any]]) -> None:
    for job in jobs:
        if job.is_awaited:
            job.is_awaited = False
            trio.lowlevel.reschedule(job.task)
