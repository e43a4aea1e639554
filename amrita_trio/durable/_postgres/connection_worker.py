"""A queue of jobs, with a connection to PostgreSQL that is made again whenever it is lost.

A job that cannot be done yet, because its run is locked or the server is away, goes back to the
queue, where it can be cancelled. It is tried less and less often, and in the end it fails.

If the answer to a COMMIT is lost, the jobs stay here until it is known what became of it. The
server says when the transaction is over, but its word on how it ended is not enough: after a crash
it gives out again the transaction ids that had not reached the disk. So each commit also leaves a
*receipt*, which is this worker's count of its commits, in a row of its own in the table
``receipts``. The commit has taken effect if that row shows its number.

Closing never waits for the worker's thread. It sets an event that the thread looks at whenever it
waits, and whichever of the two is the last to use the connection closes it.
"""

from __future__ import annotations

import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from outcome import Error, Outcome, Value

from ..._logger import logger
from .._sql.backend import Transaction
from .._sql.jobs import Job, JobQueue
from .._store import StoreError
from .address import Address, Misconfigured, Unreachable
from .bulk import BulkTransaction
from .connection import (
    ON_THE_PRIMARY,
    AnswerTooLarge,
    PostgresConnection,
    Refused,
    Statement,
    rows,
    statement,
)
from .optimistic import CachedRow, OptimisticWrite
from .transaction import JobTooLarge, PostgresTransaction, TransactionMode

T = TypeVar("T")
_Jobs = Sequence[Job[Any]]
_Results = dict[Job[Any], Outcome[Any]]  # A job that is left out has not been done.

# For how long a job is tried again, and for how long the fate of a lost COMMIT is asked for.
_PATIENCE_SECONDS = 30.0
_SHORTEST_PAUSE = 0.001
_LONGEST_PAUSE = 0.25

# These three are for a store that is being opened, and waits for its server.
_FIRST_CONNECT_PAUSE = 0.1
_LONGEST_CONNECT_PAUSE = 2.0
_REMINDER_SECONDS = 60.0

# The SQLSTATEs of a serialization failure, a deadlock and a lock time-out. Another try may succeed.
_CONTENDED = ("40001", "40P01", "55P03")
# The SQLSTATE with which pg_xact_status() refuses an id that the server has not given out.
_UNKNOWN_XID = "22023"

# What to tell the user, by SQLSTATE.
_ADVICE = {
    "42501": "grant the store's user USAGE on its schema, SELECT, INSERT, UPDATE and DELETE on all "
    "tables in it, and EXECUTE on its function",
    "42P01": "the store's tables were dropped while it was open, or its user lost USAGE on their "
    "schema; open it again",
    "53100": "the server's disk is full; free some space and call again",
    "54000": "use a shorter id or name, and keep large data outside the state",
    "57014": "the server is overloaded, or someone cancelled the statement; call again",
}
LOCKED = (
    "what it needs is locked, and has been for too long; end the transaction that holds it, which "
    "pg_stat_activity shows, and call again"
)
_CHECK_THE_ADDRESS = (
    "check that the server is up and is not a standby, and the URL's host, database, user and "
    "password"
)

_WRITE_RECEIPT = (
    "INSERT INTO receipts (writer, number, written) VALUES (?, ?, now()) ON CONFLICT (writer) "
    "DO UPDATE SET number = excluded.number, written = excluded.written"
)


class ConnectionWorker:
    """Owns at most one connection, and the queue and the thread that use it.

    The public methods are called from Trio, and those that serve jobs run in the thread. Only the
    holder of ``_mutex`` touches the connection. Between two batches it has no open transaction.

    Up to ``batch`` jobs share a transaction. A job that turns out to have much data is passed on to
    the worker ``bulk``, so that it holds up no other job here. A worker that is given no ``bulk``
    is itself one for such jobs.
    """

    def __init__(
        self,
        address: Address,
        schema: str,
        mode: TransactionMode,
        batch: int = 1,
        bulk: ConnectionWorker | None = None,
    ) -> None:
        self._address = address
        self._schema = schema
        self._mode = mode
        self._bulk = bulk
        self._jobs = JobQueue(batch)
        self._closed = threading.Event()
        self._process_id = os.getpid()

        self._mutex = threading.Lock()
        self._connection: PostgresConnection | None = None
        # What begins a transaction on this connection. Empty until the connection is configured.
        self._begin: list[Statement] = []
        self._cached_row: CachedRow | None = None  # Set only if the last batch was a lone step.

        # Why connecting last failed, and until when to assume that it would fail again.
        self._outage_reason = ""
        self._outage_until = 0.0

        self._receipt_key = secrets.token_bytes(16)
        self._receipt_number = 0

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {repr(self._address)!r}: {problem}")

    async def connect(self, give_up: float) -> None:
        """Try to connect at least once, and until ``time.monotonic()`` is ``give_up``.

        An error that shows a mistake in the settings is raised at once.
        """
        await self._jobs.submit(Job(self._serve_connect, self._ensure_connection, give_up))

    async def transact(
        self, work: Callable[[Transaction], T], run_id: str | None = None, is_step: bool = False
    ) -> T:
        """Call ``work`` in a transaction, with the run locked if one is named.

        ``is_step`` allows the optimistic commit. See ``Backend.write_step``.
        """
        with suppress(JobTooLarge):
            job = Job(self._serve_in_transaction, work, _give_up_time(), run_id, is_step)
            return await self._submit(job)
        assert self._bulk is not None
        return await self._bulk.transact(work, run_id)

    async def notify(self, channel: str, payloads: Sequence[str]) -> None:
        """Send notifications, outside any transaction that writes.

        The server makes commits that notify take turns, flush and all, which would slow the writes.
        """

        def work() -> None:
            calls = [statement("SELECT pg_notify(?, ?)", channel, payload) for payload in payloads]
            self._ensure_connection().exchange(calls)

        await self._submit(Job(self._serve_without_transaction, work, _give_up_time()))

    def check_open(self) -> None:
        if self._closed.is_set():
            raise self.error("it is closed; use it inside its `async with` block")

    def close(self) -> None:
        """This does not block. A job that is being served soon fails, as do the queued ones."""
        self._closed.set()
        self._disconnect_if_unused()

    async def _submit(self, job: Job[T]) -> T:
        if os.getpid() != self._process_id:
            raise self.error("it was opened before this process was forked; open it again here")
        return await self._jobs.submit(job)

    # Serving jobs, and trying them again

    def _serve_connect(self, jobs: _Jobs) -> None:
        [job] = jobs
        pause = _FIRST_CONNECT_PAUSE
        next_warning = 0.0
        while True:
            try:
                with self._using_connection():
                    job.result = Value(job.work())
                return
            except (Unreachable, Refused) as error:
                problem = str(error)
                is_mistake = isinstance(error, Misconfigured)
            now = time.monotonic()
            if is_mistake or now >= job.give_up or self._closed.is_set():
                job.result = Error(self.error(f"{problem}; {_CHECK_THE_ADDRESS}"))
                return
            if now >= next_warning:
                logger.warning(
                    "waiting for store %r to accept connections that can write: %r",
                    repr(self._address),
                    problem,
                )
                next_warning = now + _REMINDER_SECONDS
            self._closed.wait(min(pause, job.give_up - now))
            pause = min(2 * pause, _LONGEST_CONNECT_PAUSE)

    def _serve_without_transaction(self, jobs: _Jobs) -> None:
        self._attempt(jobs, _call_each)

    def _serve_in_transaction(self, jobs: _Jobs) -> None:
        self._attempt(jobs, self._transact_batch)

    def _attempt(self, jobs: _Jobs, perform: Callable[[_Jobs], _Results]) -> None:
        """Try the jobs once. Each gets either its result or a time for its next try."""
        results: _Results = {}
        obstacle = LOCKED
        try:
            with self._using_connection():
                try:
                    results = perform(jobs)
                except BaseException as error:
                    self._recover_from(error)
                    raise
        except Unreachable as lost:
            obstacle = f"the server cannot be reached ({lost}); call again when it is back"
        except Refused as refusal:
            if len(jobs) > 1:
                # The whole batch has been rolled back. Halving it finds the job that is at fault.
                half = len(jobs) // 2
                self._attempt(jobs[:half], perform)
                self._attempt(jobs[half:], perform)
                return
            if refusal.code not in _CONTENDED:
                results = {jobs[0]: Error(self.error(f"{refusal}: {advice_for(refusal)}"))}
        except StoreError as error:
            # Each task gets an exception of its own, since raising one changes its traceback.
            results = {job: Error(StoreError(*error.args)) for job in jobs}

        for job in jobs:
            if job in results:
                job.result = results[job]
            else:
                self._postpone_or_fail(job, obstacle)

    def _postpone_or_fail(self, job: Job[Any], obstacle: str) -> None:
        now = time.monotonic()
        # Every job gets a second try. If this process was stopped, the job's time may have run out
        # during the first, with nothing wrong but a transaction that the server has ended.
        was_tried_before = job.not_before != 0
        if now >= job.give_up and was_tried_before:
            job.result = Error(self.error(obstacle))
        else:
            submitted = job.give_up - _PATIENCE_SECONDS
            job.not_before = now + _pause_after(now - submitted)

    # One transaction

    def _transact_batch(self, jobs: _Jobs) -> _Results:
        """Do the jobs in one transaction, which is optimistic for a run that steps on its own."""
        lone_run_id = None
        if len(jobs) == 1 and jobs[0].is_step:
            lone_run_id = jobs[0].run_id
        cached = self._cached_row
        self._cached_row = None
        if cached is not None and cached.is_usable_for(lone_run_id):
            result = self._write_optimistically(jobs[0], cached)
            if result is not None:
                return {jobs[0]: result}
        return self._transact_ordinarily(jobs, lone_run_id)

    def _transact_ordinarily(self, jobs: _Jobs, run_to_cache: str | None) -> _Results:
        """The ordinary commit. A job whose run someone else has locked is left out."""
        tx = self._new_transaction()
        run_ids = {job.run_id for job in jobs if job.run_id is not None}
        if run_ids:
            locked = tx.lock(self._schema, run_ids)
            jobs = [job for job in jobs if job.run_id in locked]

        results: _Results = {}
        for job in jobs:
            try:
                results[job] = tx.perform(job.work, job.run_id)
            except AnswerTooLarge:
                self._disconnect()  # This undoes the other jobs, which go back to the queue.
                return {job: Error(JobTooLarge())}

        xid = tx.xid_if_changed()
        if xid is None:
            tx.commit()  # With no change it needs no receipt, as doing it again is harmless.
            return results
        try:
            if run_to_cache is None:
                tx.commit(self._next_receipt())
            else:
                _, row = tx.commit(self._next_receipt(), CachedRow.query(run_to_cache))
                self._cached_row = CachedRow.from_answer(run_to_cache, row)
        except Unreachable:
            if not self._has_committed(is_over=lambda: not self._is_in_progress(xid)):
                raise
        return results

    def _write_optimistically(self, job: Job[T], cached: CachedRow) -> Outcome[T] | None:
        """The commit of ``optimistic.py``. Returns None if the job needs the ordinary one."""
        write = OptimisticWrite(self._ensure_connection(), self._begin, self.error, cached)
        result = write.perform(job.work, job.run_id)
        if isinstance(result, Error):
            if isinstance(result.error, JobTooLarge):
                return result  # The ordinary commit would only find the same.
            return None
        try:
            self._cached_row = write.commit_if_unchanged(self._next_receipt())
        except Unreachable:
            if not self._has_committed(is_over=lambda: self._has_expired(write, cached.run_id)):
                raise
            return result
        if self._cached_row is None:
            return None
        return result

    def _new_transaction(self) -> PostgresTransaction:
        connection = self._ensure_connection()
        if not self._begin:
            self._begin = self._mode.configure(connection, self._schema)
        if self._bulk is None:
            return BulkTransaction(connection, self._begin, self.error)
        return PostgresTransaction(connection, self._begin, self.error)

    # A COMMIT whose answer is lost

    def _next_receipt(self) -> Statement:
        self._receipt_number += 1
        return statement(_WRITE_RECEIPT, self._receipt_key, self._receipt_number)

    def _has_committed(self, is_over: Callable[[], bool]) -> bool:
        """Whether the last commit has taken effect. Raises ``StoreError`` if nobody can tell.

        ``is_over`` asks the server whether that transaction has ended, one way or the other. Until
        it has, a missing receipt proves nothing.
        """
        self._disconnect()
        began = time.monotonic()
        waited = 0.0
        while waited < _PATIENCE_SECONDS and not self._closed.is_set():
            try:
                if is_over():
                    return self._is_last_receipt_stored()
            except (Unreachable, Refused) as error:
                self._recover_from(error)
            self._closed.wait(_pause_after(waited))
            waited = time.monotonic() - began
        raise self.error(
            "the connection was lost during a commit, and nobody knows whether that took effect; "
            "look at the run when the server is back"
        )

    def _is_last_receipt_stored(self) -> bool:
        tx = self._new_transaction()
        found = tx.rows("SELECT number FROM receipts WHERE writer = ?", self._receipt_key)
        tx.commit()
        return found == [(self._receipt_number,)]

    def _is_in_progress(self, xid: str) -> bool:
        question = statement("SELECT pg_xact_status(?)", xid)
        try:
            _, answer = self._ensure_connection().exchange([ON_THE_PRIMARY, question])
        except Refused as refusal:
            if refusal.code != _UNKNOWN_XID:
                raise
            return False  # The server has crashed, and forgotten the transaction.
        return rows(answer) == [("in progress",)]

    def _has_expired(self, write: OptimisticWrite, run_id: str) -> bool:
        """Whether an optimistic write is over. We never learn its xid, so we cannot ask by that.

        While the write is under way it has the run's lock, and it cannot begin once it has expired.
        So it is over if we can take the lock at a later time.
        """
        tx = self._new_transaction()
        locked = tx.lock(self._schema, [run_id])
        is_over = run_id in locked and tx.now() > write.expires
        tx.commit()
        return is_over

    # The connection

    @contextmanager
    def _using_connection(self) -> Iterator[None]:
        try:
            with self._mutex:
                yield
        finally:
            if self._closed.is_set():
                self._disconnect_if_unused()

    def _ensure_connection(self) -> PostgresConnection:
        self.check_open()
        if self._connection is not None:
            return self._connection

        began = time.monotonic()
        if began < self._outage_until:
            raise Unreachable(self._outage_reason)
        try:
            self._connection = PostgresConnection(
                self._address, self._closed, self._mode.extra_seconds
            )
        except Unreachable as error:
            # Otherwise each job in the queue would sit out a time-out of its own. A failure that
            # came quickly is cheap to repeat, and so is remembered only briefly.
            now = time.monotonic()
            self._outage_reason = str(error)
            self._outage_until = now + min(4 * (now - began), 1.0)
            raise
        self._begin = []
        return self._connection

    def _recover_from(self, error: BaseException) -> None:
        """End the failed transaction, and keep the connection only if it is known to be sound."""
        if isinstance(error, Refused) and self._connection is not None:
            with suppress(Unreachable, Refused):
                self._connection.roll_back()
                return
        self._disconnect()

    def _disconnect_if_unused(self) -> None:
        if self._mutex.acquire(blocking=False):
            try:
                self._disconnect()
            finally:
                self._mutex.release()

    def _disconnect(self) -> None:
        connection = self._connection
        if connection is not None:
            self._connection = None
            self._cached_row = None
            connection.close()


def advice_for(refusal: Refused) -> str:
    return refusal.advice or _ADVICE.get(refusal.code, f"SQLSTATE {refusal.code}")


def _call_each(jobs: _Jobs) -> _Results:
    return {job: Value(job.work()) for job in jobs}


def _give_up_time() -> float:
    return time.monotonic() + _PATIENCE_SECONDS


def _pause_after(waited: float) -> float:
    """How long to pause before the next try, if the first was ``waited`` seconds ago."""
    return min(max(waited / 8, _SHORTEST_PAUSE), _LONGEST_PAUSE)
