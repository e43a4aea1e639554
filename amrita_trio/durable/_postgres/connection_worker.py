"""A queue of jobs, with a connection to PostgreSQL that is made again whenever it is lost.

A job that cannot be done yet, because its run is locked or the server is away, goes back to the
queue, where it can be cancelled. It is tried less and less often, and in the end it fails.

If the answer to a COMMIT is lost, the jobs stay here until it is known what became of it. The
server says when the transaction is over, but its word on how it ended is not enough: after a crash
it gives out again the numbers that had not reached the disk. So each commit also leaves a receipt.

Closing never waits for the lane's thread. It sets an event that the thread looks at whenever it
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
    Connection,
    Refused,
    Statement,
    rows,
    statement,
)
from .optimistic import Glimpse, Guess, glimpse_of
from .transaction import PostgresTransaction, TooLarge, TransactionMode

T = TypeVar("T")
_Results = dict[Job[Any], Outcome[Any]]

_PATIENCE_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.001, 0.25
_FIRST_CONNECT_PAUSE = 0.1
_LONGEST_CONNECT_PAUSE = 2.0
_REMINDER_SECONDS = 60.0

_CONTENDED = ("40001", "40P01", "55P03")
_NUMBER_NOT_GIVEN_OUT = "22023"
_ADVICE = {
    "42501": "grant the store's user USAGE on its schema, SELECT, INSERT, UPDATE and DELETE on all "
    "tables in it, and EXECUTE on its function",
    "42P01": "the store's tables were dropped while it was open, or its user lost USAGE on their "
    "schema; open it again",
    "53100": "the server's disk is full; free some space and call again",
    "54000": "use a shorter id or name, and keep large data outside the state",
    "57014": "the server is overloaded, or someone cancelled the statement; call again",
}
_LOCKED = (
    "what it needs is locked, and has been for too long; end the transaction that holds it, which "
    "pg_stat_activity shows, and call again"
)
_CHECK_THE_ADDRESS = (
    "check that the server is up and is not a standby, and the URL's host, database, user and "
    "password"
)
_RECEIPT = (
    "INSERT INTO receipts (writer, number, written) VALUES (?, ?, now()) ON CONFLICT (writer) "
    "DO UPDATE SET number = excluded.number, written = excluded.written"
)


class ConnectionWorker:
    """Owns one connection, and the queue and the thread that use it.

    A job that turns out to have much data is passed on to the lane ``bulk``, so that it holds up no
    other job here. A lane that is given none does such jobs itself.
    """

    def __init__(
        self,
        address: Address,
        schema: str,
        purpose: TransactionMode,
        batch: int = 1,
        bulk: ConnectionWorker | None = None,
    ) -> None:
        self._address, self._schema, self._purpose = address, schema, purpose
        self._bulk = bulk
        self._begin: list[Statement] = []
        self._jobs = JobQueue(batch)
        self._mutex = threading.Lock()
        self._connection: Connection | None = None
        self._glimpse: Glimpse | None = None  # From the last transaction, if that was a lone step.
        self._outage = "", 0.0  # Why connecting failed, and until when to assume that it would.
        self._closed = threading.Event()
        self._process = os.getpid()
        self._writer, self._commits = secrets.token_bytes(16), 0

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {repr(self._address)!r}: {problem}")

    async def connect(self, give_up: float) -> None:
        """Try at least once, and until ``time.monotonic()`` is ``give_up``.

        An error that shows a mistake in the settings is raised at once.
        """
        await self._jobs.submit(Job(self._serve_connect, self._connect, give_up))

    async def transact(
        self, work: Callable[[Transaction], T], run_id: str | None = None, is_step: bool = False
    ) -> T:
        """With that run locked, if one is named. The jobs of a batch share a transaction."""
        with suppress(TooLarge):
            return await self._submit(Job(self._serve, work, _give_up(), run_id, is_step))
        assert self._bulk is not None
        return await self._bulk.transact(work, run_id)

    async def notify(self, channel: str, payloads: Sequence[str]) -> None:
        """Outside any transaction of ours: commits that notify take turns, flush and all."""

        def work() -> None:
            calls = [statement("SELECT pg_notify(?, ?)", channel, it) for it in payloads]
            self._connect().exchange(calls)

        await self._submit(Job(self._serve_bare, work, _give_up()))

    def close(self) -> None:
        """Does not block. A job that is being served soon fails, as do those that are queued."""
        self._closed.set()
        self._disconnect_if_unused()

    async def _submit(self, job: Job[T]) -> T:
        if os.getpid() != self._process:
            raise self.error("it was opened before this process was forked; open it again here")
        return await self._jobs.submit(job)

    @contextmanager
    def _using_connection(self) -> Iterator[None]:
        try:
            with self._mutex:
                yield
        finally:
            if self._closed.is_set():
                self._disconnect_if_unused()

    def _disconnect_if_unused(self) -> None:
        if self._mutex.acquire(blocking=False):
            try:
                self._disconnect()
            finally:
                self._mutex.release()

    def _serve_connect(self, jobs: Sequence[Job[Any]]) -> None:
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

    def _serve_bare(self, jobs: Sequence[Job[Any]]) -> None:
        self._attempt(jobs, lambda jobs: {job: Value(job.work()) for job in jobs})

    def _serve(self, jobs: Sequence[Job[Any]]) -> None:
        self._attempt(jobs, self._transact)

    def _attempt(
        self, jobs: Sequence[Job[Any]], do: Callable[[Sequence[Job[Any]]], _Results]
    ) -> None:
        results: _Results = {}
        problem = _LOCKED
        try:
            with self._using_connection():
                try:
                    results = do(jobs)
                except BaseException as error:
                    self._recover(error)
                    raise
        except Unreachable as lost:
            problem = f"the server cannot be reached ({lost}); call again when it is back"
        except Refused as refusal:
            if len(jobs) > 1:  # Nothing of the batch is left, and halving shows whose fault it was.
                self._attempt(jobs[: len(jobs) // 2], do)
                self._attempt(jobs[len(jobs) // 2 :], do)
                return
            if refusal.code not in _CONTENDED:
                advice = refusal.advice or _ADVICE.get(refusal.code, f"SQLSTATE {refusal.code}")
                results = {jobs[0]: Error(self.error(f"{refusal}: {advice}"))}
        except StoreError as error:
            results = {job: Error(StoreError(*error.args)) for job in jobs}
        now = time.monotonic()
        for job in jobs:
            if job in results:
                job.result = results[job]
            elif now >= job.give_up and job.not_before:  # Twice at least, if we were stopped.
                job.result = Error(self.error(problem))
            else:
                job.not_before = now + _pause(now - (job.give_up - _PATIENCE_SECONDS))

    def _transact(self, jobs: Sequence[Job[Any]]) -> _Results:
        stepping = jobs[0].run_id if len(jobs) == 1 and jobs[0].is_step else None
        glimpse, self._glimpse = self._glimpse, None
        if glimpse and glimpse.serves(stepping) and (result := self._guess(jobs[0], glimpse)):
            return {jobs[0]: result}
        tx = self._transaction()
        if run_ids := {job.run_id for job in jobs if job.run_id is not None}:
            ours = tx.lock(self._schema, run_ids)
            jobs = [job for job in jobs if job.run_id in ours]
        results: _Results = {}
        for job in jobs:
            try:
                results[job] = tx.perform(job.work, job.run_id)
            except AnswerTooLarge:
                self._disconnect()  # This undoes the other jobs, which go back to the queue.
                return {job: Error(TooLarge())}
        if (xid := tx.identify()) is None:
            tx.commit()
            return results
        try:
            if stepping is None:
                tx.commit(self._receipt())
            else:
                _, found = tx.commit(self._receipt(), glimpse_of(stepping))
                self._glimpse = Glimpse.among(rows(found), stepping)
        except Unreachable:
            if not self._has_committed(lambda: not self._is_in_progress(xid)):
                raise
        return results

    def _guess(self, job: Job[T], glimpse: Glimpse) -> Outcome[T] | None:
        """None if the job has not been done."""

        def is_over() -> bool:  # While it is under way it has the lock, and it cannot begin late.
            tx = self._transaction()
            over = bool(tx.lock(self._schema, [glimpse.run_id])) and tx.now() > guess.expires
            tx.commit()
            return over

        guess = Guess(self._connect(), self._begin, self.error, glimpse)
        result = guess.perform(job.work, job.run_id)
        if isinstance(result, Error):
            return result if isinstance(result.error, TooLarge) else None
        try:
            self._glimpse = guess.commit_if_right(self._receipt())
        except Unreachable:
            if not self._has_committed(is_over):
                raise
            return result
        return None if self._glimpse is None else result

    def _receipt(self) -> Statement:
        self._commits += 1
        return statement(_RECEIPT, self._writer, self._commits)

    def _has_committed(self, is_over: Callable[[], bool]) -> bool:
        self._disconnect()
        began = time.monotonic()
        waited = 0.0
        while waited < _PATIENCE_SECONDS and not self._closed.is_set():
            try:
                if is_over():
                    tx = self._transaction()
                    found = tx.rows("SELECT number FROM receipts WHERE writer = ?", self._writer)
                    tx.commit()
                    return found == [(self._commits,)]
            except (Unreachable, Refused) as error:
                self._recover(error)
            self._closed.wait(_pause(waited))
            waited = time.monotonic() - began
        raise self.error(
            "the connection was lost during a commit, and nobody knows whether that took effect; "
            "look at the run when the server is back"
        )

    def _is_in_progress(self, xid: str) -> bool:
        question = statement("SELECT pg_xact_status(?)", xid)
        try:
            _, answer = self._connect().exchange([ON_THE_PRIMARY, question])
        except Refused as refusal:
            if refusal.code != _NUMBER_NOT_GIVEN_OUT:
                raise
            return False
        return rows(answer) == [("in progress",)]

    def _transaction(self) -> PostgresTransaction:
        connection = self._connect()
        self._begin = self._begin or self._purpose.settle(connection, self._schema)
        if self._bulk is None:
            return BulkTransaction(connection, self._begin, self.error)
        return PostgresTransaction(connection, self._begin, self.error)

    def _connect(self) -> Connection:
        if self._closed.is_set():
            raise self.error("it is closed; use it inside its `async with` block")
        if self._connection is None:
            began, (problem, until) = time.monotonic(), self._outage
            if began < until:  # Or each job in the queue would sit out a time-out of its own.
                raise Unreachable(problem)
            try:
                self._connection = Connection(
                    self._address, self._closed, self._purpose.extra_seconds
                )
                self._begin = []
            except Unreachable as error:
                now = time.monotonic()
                self._outage = str(error), now + min(4 * (now - began), 1.0)
                raise
        return self._connection

    def _recover(self, error: BaseException) -> None:
        if isinstance(error, Refused) and self._connection is not None:
            with suppress(Unreachable, Refused):
                self._connection.roll_back()
                return
        self._disconnect()

    def _disconnect(self) -> None:
        if self._connection is not None:
            connection, self._connection, self._glimpse = self._connection, None, None
            connection.close()


def _give_up() -> float:
    return time.monotonic() + _PATIENCE_SECONDS


def _pause(waited: float) -> float:
    return min(max(waited / 8, _SHORTEST_PAUSE), _LONGEST_PAUSE)
