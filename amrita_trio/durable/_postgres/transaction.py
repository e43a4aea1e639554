"""A PostgreSQL transaction that several jobs may share, in as few round trips as can be.

Nothing is sent until an answer is needed. BEGIN goes with the query that locks and reads the runs
and then the clock, and what the jobs ``do`` goes with the COMMIT. That makes two round trips,
however many runs take a step.

A job that fails must not take the others with it. If none of its changes has been sent, they are
simply dropped. So only a job that needs an answer after or from a change is given a savepoint.

No lock on a run is ever waited for. That rules out deadlocks between batches, and a run that
someone else holds delays no other. An id that has no row has an advisory lock in its stead.

A job with much to send fails here with ``JobTooLarge``, and is done again as ``bulk.py`` says.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar

import attrs
from outcome import Error, Outcome, Value
from psycopg.pq.abc import PGresult

from .._sql.backend import RUN_COLUMNS, Transaction, marks
from .._store import StoreError
from .address import Unreachable
from .connection import (
    MESSAGE_SIZE,
    ON_THE_PRIMARY,
    AnswerTooLarge,
    LibpqSession,
    PostgresConnection,
    Refused,
    Statement,
    rows,
    statement,
)

T = TypeVar("T")

CLOCK = "date_part('epoch', clock_timestamp())"  # Unlike now(), it moves within a transaction.
MOST_JOB_DATA = MESSAGE_SIZE // 2  # Bytes are sent in hexadecimal, which doubles them.

_RUN_ID_COLUMN = RUN_COLUMNS.index("run_id")
_SELECT_RUNS = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs"
_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(?)"
# The server gives a transaction its id, the "xid", when it first locks or changes a row.
_CLOCK_AND_XID = statement(f"SELECT {CLOCK}, pg_current_xact_id_if_assigned()")

_STATEMENT_SECONDS = 30
_SETTINGS = {
    # These two free the locks of a process that is stopped. The second is for when the server is
    # in the middle of answering it.
    "idle_in_transaction_session_timeout": "5s",
    "tcp_user_timeout": "10s",
    "enable_seqscan": "off",  # A plan that is made while a table is small is kept as it grows.
    "jit": "off",
}

# By default the server logs the text of a statement that fails, and that has states and payloads
# in it. The error itself is still logged. Only a superuser may change these settings.
_DISCREET_LOG = {"log_min_error_statement": "panic", "log_error_verbosity": "terse"}


def needed_settings(schema: str) -> dict[str, str]:
    """What a store's statements need on any connection, a caller's included."""
    return {
        # pg_temp is named so that it comes last. Left out, it would be searched first.
        "search_path": f'"{schema}", pg_temp',
        "lock_timeout": "1s",
        # These are the forms that ``values.py`` reads: bytes in hexadecimal, and floats exactly.
        "bytea_output": "hex",
        "extra_float_digits": "1",
    }


class JobTooLarge(Exception):
    """A job has too much data for a transaction that others share. It has changed nothing."""


@attrs.frozen
class TransactionMode:
    """The isolation level and the server settings of all transactions on one connection."""

    isolation: str
    settings: Mapping[str, str]
    extra_seconds: int = 0  # How much longer than usual a statement may run.

    def configure(self, connection: PostgresConnection, schema: str) -> list[Statement]:
        """Set up a new connection, and return the statements that begin each of its transactions.

        A direct connection gets the settings once. Behind a pooler each transaction may be in
        another session, so each makes the settings for itself and checks that it is on the primary.
        """
        settings = {
            **needed_settings(schema),
            "statement_timeout": f"{_STATEMENT_SECONDS + self.extra_seconds}s",
            **_SETTINGS,
            **self.settings,
        }
        if connection.is_superuser:
            settings |= _DISCREET_LOG
        is_for_one_transaction = not connection.is_direct
        calls = marks(len(settings), f"set_config(?, ?, {is_for_one_transaction})")
        set_all = statement(f"SELECT {calls}", *chain.from_iterable(settings.items()))
        begin = statement(f"BEGIN ISOLATION LEVEL {self.isolation}")
        if is_for_one_transaction:
            return [begin, set_all, ON_THE_PRIMARY]
        connection.exchange([set_all])
        return [begin]


# A reader locks out nobody, and may take its time over a large state.
READING = TransactionMode(
    "REPEATABLE READ READ ONLY", {"idle_in_transaction_session_timeout": "60s"}
)
CHANGING = TransactionMode("READ COMMITTED", {})
# A writer finds every row by its key, so no plan is the better for knowing the parameters.
WRITING = TransactionMode("READ COMMITTED", {"plan_cache_mode": "force_generic_plan"})


def lock_key(*names: str) -> int:
    """The key of the advisory lock on what ``names`` name. Every release must compute the same."""
    digest = hashlib.blake2b(" ".join(["amrita_trio", *names]).encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def size_of(parameters: Sequence[object]) -> int:
    """The total length of those parameters that can be long."""
    return sum([len(value) for value in parameters if isinstance(value, (bytes, str))])


class PostgresTransaction:
    """One transaction, with the statements that it has yet to send and the rows that it has locked.

    Its worker calls ``lock``, then ``perform`` for each job, and then ``commit``. A job's work sees
    only the methods of ``Transaction``.

    Statements reach the server in the order in which they were given. Those in ``_unsent`` will be
    sent however the current job ends. Those in ``_job_unsent`` come after them, and are dropped if
    it fails. Between two jobs ``_job_unsent`` is empty, and no savepoint is open.
    """

    skip_locked = " FOR UPDATE SKIP LOCKED"

    def __init__(
        self,
        connection: LibpqSession,
        begin: list[Statement],
        error: Callable[[str], StoreError],
    ) -> None:
        self._connection = connection
        self._error = error
        self._unsent = list(begin)
        self._job_unsent: list[Statement] = []
        self._job_size = 0  # How much the current job has given us to send.
        self._has_savepoint = False
        # The row of each locked run that no job has changed yet, or None if the id has no row.
        self._locked_rows: dict[str, Sequence[Any] | None] = {}
        self._locked_at: float | None = None  # The server's time just after the locks were taken.
        self._xid: str | None = None
        self._has_changes = False

    # For a job's work

    def error(self, problem: str, /) -> StoreError:
        return self._error(problem)

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        if run_id in self._locked_rows:
            return self._locked_rows[run_id]
        found = self.rows(f"{_SELECT_RUNS} WHERE run_id = ?", run_id)
        return found[0] if found else None

    def do(self, sql: str, *parameters: object) -> None:
        self._job_unsent.append(self._job_statement(sql, parameters))

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        return rows(self._ask(sql, parameters))

    def change(self, sql: str, *parameters: object) -> int:
        return self._ask(sql, parameters).command_tuples or 0

    def now(self) -> float:
        if self._locked_at is not None:
            return self._locked_at
        [(clock,)] = self.rows(f"SELECT {CLOCK}")
        return float(clock)

    # For the connection's worker

    def lock(self, schema: str, run_ids: Collection[str]) -> set[str]:
        """Lock and read those of the runs that nobody else has locked, and return their ids."""
        locking = statement(
            f"{_SELECT_RUNS} WHERE run_id = ANY(?){self.skip_locked}", list(run_ids)
        )
        found, clock_and_xid = self._send(locking, _CLOCK_AND_XID)
        self._locked_rows = {row[_RUN_ID_COLUMN]: row for row in rows(found)}
        missing = [run_id for run_id in run_ids if run_id not in self._locked_rows]
        if missing:
            clock_and_xid = self._lock_new_ids(schema, missing)
        [(self._locked_at, self._xid)] = rows(clock_and_xid)
        return set(self._locked_rows)

    def perform(self, work: Callable[[Transaction], T], run_id: str | None) -> Outcome[T]:
        """Do one job. If ``work`` raises, its changes are undone and the error is returned.

        An error of the database is raised, since it ends the transaction for all jobs.
        """
        result: Outcome[T]
        self._job_size = 0
        had_changes = self._has_changes
        try:
            result = Value(work(self))
        except (Refused, Unreachable, AnswerTooLarge):
            raise
        except Exception as error:
            if isinstance(error, JobTooLarge):
                error.__traceback__ = None  # Its frames hold a copy of the job's data.
            result = Error(error)
            self._job_unsent.clear()
            self._has_changes = had_changes
            if self._has_savepoint:
                self._unsent.append(statement("ROLLBACK TO job"))
        if run_id is not None and (self._job_unsent or self._has_savepoint):
            # The row may have changed, so the next job for this run has to read it again.
            self._locked_rows.pop(run_id, None)
        self._keep_job_statements()
        if self._has_savepoint:
            self._unsent.append(statement("RELEASE job"))
            self._has_savepoint = False
        return result

    def xid_if_changed(self) -> str | None:
        """The server's id for this transaction, or None if it has no change to commit."""
        if not self._has_changes:
            return None
        if self._xid is None:
            [answer] = self._send(_CLOCK_AND_XID)
            [(_, self._xid)] = rows(answer)
        return self._xid

    def commit(self, *last: Statement) -> list[PGresult]:
        """Send all that is unsent, then ``last``, then COMMIT. Returns the answers to ``last``."""
        if self._xid is not None and not self._has_changes:  # Locks alone are not worth a flush.
            self._unsent.append(statement("SET LOCAL synchronous_commit = off"))
        return self._send(*last, statement("COMMIT"))[:-1]

    def _lock_new_ids(self, schema: str, run_ids: list[str]) -> PGresult:
        """Lock those of the ids that have no row. The others have rows that someone has locked.

        Returns the answer to a ``_CLOCK_AND_XID`` that was asked after the locks were taken.
        """
        # The locks come first, so whoever had an id before us has committed its row when we look.
        *attempts, existing, clock_and_xid = self._send(
            *[statement(_TRY_LOCK, lock_key(schema, run_id)) for run_id in run_ids],
            statement("SELECT run_id FROM runs WHERE run_id = ANY(?)", run_ids),
            _CLOCK_AND_XID,
        )
        ids_with_rows = {run_id for (run_id,) in rows(existing)}
        for run_id, attempt in zip(run_ids, attempts, strict=True):
            if rows(attempt) == [(True,)] and run_id not in ids_with_rows:
                self._locked_rows[run_id] = None
        return clock_and_xid

    def _ask(self, sql: str, parameters: Sequence[object]) -> PGresult:
        """Run a statement of the current job now, because the job needs its answer."""
        is_change = not sql.startswith("SELECT")
        return self._send_for_job(self._job_statement(sql, parameters), is_change=is_change)

    def _job_statement(self, sql: str, parameters: Sequence[object]) -> Statement:
        """A statement of the current job. Raises ``JobTooLarge`` once the job has too much data."""
        self._job_size += len(sql) + size_of(parameters)
        if self._job_size > MOST_JOB_DATA:
            raise JobTooLarge
        return statement(sql, *parameters, expects_little=True)

    def _send_for_job(self, latest: Statement, *, is_change: bool) -> PGresult:
        """Send ``latest`` after all that the job has done so far, and so that it can be undone."""
        if is_change:
            self._has_changes = True
        if (is_change or self._job_unsent) and not self._has_savepoint:
            self._unsent.append(statement("SAVEPOINT job"))
            self._has_savepoint = True
        self._keep_job_statements()
        [answer] = self._send(latest)
        return answer

    def _keep_job_statements(self) -> None:
        """Move the job's statements to ``_unsent``, from where they can no longer be dropped."""
        if self._job_unsent:
            self._unsent += self._job_unsent
            self._job_unsent = []
            self._has_changes = True

    def _send(self, *statements: Statement) -> list[PGresult]:
        """Send ``_unsent`` and then ``statements``, and return the answers to the latter."""
        answers = self._connection.exchange([*self._unsent, *statements])
        self._unsent = []
        return answers[-len(statements) :]
