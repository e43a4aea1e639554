"""A queue of jobs, with a connection to PostgreSQL that is made again whenever it is lost.

A job that cannot be done yet, because its run is locked or the server is away, goes back to the
queue, where it can be cancelled. It is tried less and less often, and in the end it fails.

If the answer to a COMMIT is lost, the jobs stay here until it is known what became of it. The
server says when the transaction is over, but its word on how it ended is not enough: after a crash
it gives out again the numbers that had not reached the disk. So each commit also leaves a receipt.
"""

from __future__ import annotations

import os
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import trio
from outcome import Error, Outcome, Value

from ._jobs import Job, JobQueue
from ._postgres_address import Address, Unreachable
from ._postgres_guess import Glimpse, Guess, glimpse_of
from ._postgres_transaction import PostgresTransaction, Purpose
from ._postgres_wire import Connection, Refused, Statement, rows, statement
from ._sql import Transaction
from ._store import StoreError

T = TypeVar("T")
_Results = dict[Job[Any], Outcome[Any]]

_PATIENCE_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.001, 0.25

_CONTENDED = ("40001", "40P01", "55P03")
_NUMBER_NOT_GIVEN_OUT = "22023"
_ADVICE = {
    "42501": "grant that to the store's user",
    "42P01": "the store's tables were dropped while it was open; open it again",
    "53100": "the server's disk is full; free some space and call again",
    "54000": "use a shorter id or name, and keep large data outside the state",
    "57014": "the server is overloaded, or someone cancelled the statement; call again",
}
_LOCKED = (
    "what it needs is locked, and has been for too long; end the transaction that holds it, which "
    "pg_stat_activity shows, and call again"
)
_RECEIPT = (
    "INSERT INTO receipts (writer, number, written) VALUES (?, ?, now()) ON CONFLICT (writer) "
    "DO UPDATE SET number = excluded.number, written = excluded.written"
)


class Lane:
    def __init__(self, address: Address, schema: str, purpose: Purpose, batch: int = 1) -> None:
        self._address, self._schema, self._purpose = address, schema, purpose
        self._begin: list[Statement] = []
        self._jobs = JobQueue(batch)
        self._mutex = threading.Lock()
        self._connection: Connection | None = None
        self._glimpse: Glimpse | None = None  # From the last transaction, if that was a lone step.
        self._outage = "", 0.0  # Why connecting failed, and until when to assume that it would.
        self._closed = False
        self._process = os.getpid()
        self._writer, self._commits = secrets.token_bytes(16), 0

    def error(self, problem: str) -> StoreError:
        return StoreError(f"store {repr(self._address)!r}: {problem}")

    async def connect(self) -> None:
        """Now, and with one try, so that a mistake in the URL is not taken for an outage."""
        await self._jobs.submit(Job(self._serve_connect, self._connect, 0.0))

    async def transact(
        self, work: Callable[[Transaction], T], run_id: str | None = None, is_step: bool = False
    ) -> T:
        """With that run locked, if one is named. The jobs of a batch share a transaction."""
        return await self._submit(Job(self._serve, work, _give_up(), run_id, is_step))

    async def notify(self, channel: str, payloads: Sequence[str]) -> None:
        """Outside any transaction of ours: commits that notify take turns, flush and all."""

        def work() -> None:
            calls = [statement("SELECT pg_notify(?, ?)", channel, it) for it in payloads]
            self._connect().exchange(calls)

        await self._submit(Job(self._serve_bare, work, _give_up()))

    async def close(self) -> None:
        def disconnect() -> None:
            with self._mutex:
                self._disconnect()

        self._closed = True
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(disconnect, limiter=trio.CapacityLimiter(1))

    async def _submit(self, job: Job[T]) -> T:
        if os.getpid() != self._process:
            raise self.error("it was opened before this process was forked; open it again here")
        return await self._jobs.submit(job)

    def _serve_connect(self, jobs: Sequence[Job[Any]]) -> None:
        [job] = jobs
        try:
            with self._mutex:
                job.result = Value(job.work())
        except (Unreachable, Refused) as problem:
            advice = "check that the server is up, and the URL's host, database, user and password"
            job.result = Error(self.error(f"{problem}; {advice}"))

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
            with self._mutex:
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
                advice = _ADVICE.get(refusal.code, f"SQLSTATE {refusal.code}")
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
        results = {job: tx.perform(job.work, job.run_id) for job in jobs}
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
        if isinstance(result := guess.perform(job.work, job.run_id), Error):
            return None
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
        while (waited := time.monotonic() - began) < _PATIENCE_SECONDS and not self._closed:
            try:
                if is_over():
                    tx = self._transaction()
                    found = tx.rows("SELECT number FROM receipts WHERE writer = ?", self._writer)
                    tx.commit()
                    return found == [(self._commits,)]
            except (Unreachable, Refused) as error:
                self._recover(error)
            time.sleep(_pause(waited))
        raise self.error(
            "the connection was lost during a commit, and nobody knows whether that took effect; "
            "look at the run when the server is back"
        )

    def _is_in_progress(self, xid: str) -> bool:
        try:
            [answer] = self._connect().exchange([statement("SELECT pg_xact_status(?)", xid)])
        except Refused as refusal:
            if refusal.code != _NUMBER_NOT_GIVEN_OUT:
                raise
            return False
        return rows(answer) == [("in progress",)]

    def _transaction(self) -> PostgresTransaction:
        connection = self._connect()
        self._begin = self._begin or self._purpose.settle(connection, self._schema)
        return PostgresTransaction(connection, self._begin, self.error)

    def _connect(self) -> Connection:
        if self._closed:
            raise self.error("it is closed; use it inside its `async with` block")
        if self._connection is None:
            began, (problem, until) = time.monotonic(), self._outage
            if began < until:  # Or each job in the queue would sit out a time-out of its own.
                raise Unreachable(problem)
            try:
                self._connection, self._begin = Connection(self._address), []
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
