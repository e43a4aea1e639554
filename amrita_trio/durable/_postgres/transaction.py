"""A PostgreSQL transaction that several jobs may share, in as few round trips as can be.

Nothing is sent until an answer is needed. BEGIN goes with the query that locks and reads the runs
and then the clock, and what the jobs ``do`` goes with the COMMIT: two round trips, however many
runs take a step. A job that fails before any change of its own was sent is simply left out, so
only the others need a savepoint.

No lock on a run is ever waited for. That rules out deadlocks between batches, and a run that
someone else holds delays no other. An id that has no row has an advisory lock in its stead.

A job with much to send fails here with ``TooLarge``, and is done as ``_postgres_bulk.py`` says.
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
    Connection,
    Refused,
    Statement,
    rows,
    statement,
)

T = TypeVar("T")

_RUN_ID = RUN_COLUMNS.index("run_id")
_RUNS = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs WHERE run_id"
_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(?)"
CLOCK = "date_part('epoch', clock_timestamp())"
_MOMENT = statement(f"SELECT {CLOCK}, pg_current_xact_id_if_assigned()")

_JOB_SIZE = MESSAGE_SIZE // 2  # Bytes are sent in hexadecimal, which doubles them.
_STATEMENT_SECONDS = 30

_SETTINGS = {
    "idle_in_transaction_session_timeout": "5s",  # Frees the locks of a process that is stopped,
    "tcp_user_timeout": "10s",  # also if the server is in the middle of answering it.
    "lock_timeout": "1s",
    "enable_seqscan": "off",  # A plan that is made while a table is small is kept as it grows.
    "jit": "off",
    "bytea_output": "hex",
    "extra_float_digits": "1",
}

# By default the server logs the text of a statement that fails, and that has states and payloads
# in it. The error itself is still logged. Only a superuser may change these settings.
_DISCREET_LOG = {"log_min_error_statement": "panic", "log_error_verbosity": "terse"}


class TooLarge(Exception):
    """A job has too much data for a transaction that others share. It has changed nothing."""


@attrs.frozen
class TransactionMode:
    """How the transactions of one connection begin."""

    mode: str
    settings: Mapping[str, str]
    extra_seconds: int = 0  # How much longer than usual a statement may run.

    def settle(self, connection: Connection, schema: str) -> list[Statement]:
        """Gives what each begins with. Behind a pooler, the next may be in another session."""
        settings = {
            # pg_temp is named so that it comes last. Left out, it would be searched first.
            "search_path": f'"{schema}", pg_temp',
            "statement_timeout": f"{_STATEMENT_SECONDS + self.extra_seconds}s",
            **_SETTINGS,
            **self.settings,
        }
        if connection.is_superuser:
            settings |= _DISCREET_LOG
        calls = marks(len(settings), f"set_config(?, ?, {not connection.is_direct})")
        setting = statement(f"SELECT {calls}", *chain.from_iterable(settings.items()))
        begin = statement(f"BEGIN ISOLATION LEVEL {self.mode}")
        if not connection.is_direct:
            return [begin, setting, ON_THE_PRIMARY]
        connection.exchange([setting])
        return [begin]


# A reader locks out nobody, and may take its time over a large state.
READING = TransactionMode(
    "REPEATABLE READ READ ONLY", {"idle_in_transaction_session_timeout": "60s"}
)
CHANGING = TransactionMode("READ COMMITTED", {})
# A writer finds every row by its key, so no plan is the better for knowing the parameters.
WRITING = TransactionMode("READ COMMITTED", {"plan_cache_mode": "force_generic_plan"})


def lock_key(*names: str) -> int:
    digest = hashlib.blake2b(" ".join(["amrita_trio", *names]).encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def size_of(parameters: Sequence[object]) -> int:
    return sum([len(it) for it in parameters if isinstance(it, (bytes, str))])


class PostgresTransaction:
    skip_locked = " FOR UPDATE SKIP LOCKED"

    def __init__(
        self, connection: Connection, begin: list[Statement], error: Callable[[str], StoreError]
    ) -> None:
        self._connection, self._error = connection, error
        self._unsent = list(begin)  # What no longer depends on how the current job ends.
        self._own: list[Statement] = []  # The current job's, also unsent.
        self._job_size = 0  # How much the current job has given us to send.
        self._has_savepoint = False
        self._locked: dict[str, Sequence[Any] | None] = {}
        self._locked_at: float | None = None
        self._xid: str | None = None
        self._has_changes = False

    def error(self, problem: str, /) -> StoreError:
        return self._error(problem)

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        if run_id in self._locked:
            return self._locked[run_id]
        return next(iter(self.rows(f"{_RUNS} = ?", run_id)), None)

    def do(self, sql: str, *parameters: object) -> None:
        self._own.append(self._statement(sql, parameters))

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        return rows(self._ask(sql, parameters))

    def change(self, sql: str, *parameters: object) -> int:
        return self._ask(sql, parameters).command_tuples or 0

    def now(self) -> float:
        if self._locked_at is not None:
            return self._locked_at
        return float(self.rows(f"SELECT {CLOCK}")[0][0])

    def lock(self, schema: str, run_ids: Collection[str]) -> set[str]:
        """Gives those that nobody else has locked."""
        locking = statement(f"{_RUNS} = ANY(?){self.skip_locked}", list(run_ids))
        found, moment = self._send(locking, _MOMENT)
        self._locked = {row[_RUN_ID]: row for row in rows(found)}
        if missing := [run_id for run_id in run_ids if run_id not in self._locked]:
            # In this order: whoever had the id before us has committed its row by the time we look.
            *tries, present, moment = self._send(
                *[statement(_TRY_LOCK, lock_key(schema, it)) for it in missing],
                statement("SELECT run_id FROM runs WHERE run_id = ANY(?)", missing),
                _MOMENT,
            )
            busy = {run_id for (run_id,) in rows(present)}
            for run_id, answer in zip(missing, tries, strict=True):
                if rows(answer) == [(True,)] and run_id not in busy:
                    self._locked[run_id] = None
        [(self._locked_at, self._xid)] = rows(moment)
        return set(self._locked)

    def perform(self, work: Callable[[Transaction], T], run_id: str | None) -> Outcome[T]:
        """If ``work`` fails, its changes are undone. The database's own errors end them all."""
        result: Outcome[T]
        self._job_size = 0
        had_changes = self._has_changes
        try:
            result = Value(work(self))
        except (Refused, Unreachable, AnswerTooLarge):
            raise
        except Exception as error:
            if isinstance(error, TooLarge):
                error.__traceback__ = None  # Its frames hold a copy of the job's data.
            result = Error(error)
            self._own.clear()
            self._has_changes = had_changes
            if self._has_savepoint:
                self._unsent.append(statement("ROLLBACK TO job"))
        if run_id is not None and (self._own or self._has_savepoint):
            self._locked.pop(run_id, None)  # The next job for this run has to read it again.
        self._keep_own()
        if self._has_savepoint:
            self._unsent.append(statement("RELEASE job"))
            self._has_savepoint = False
        return result

    def identify(self) -> str | None:
        """The server's number for this transaction, or None if it has nothing to commit."""
        if self._has_changes and self._xid is None:
            [(_, self._xid)] = rows(*self._send(_MOMENT))
        return self._xid if self._has_changes else None

    def commit(self, *last: Statement) -> list[PGresult]:
        """Gives the answers to ``last``."""
        if self._xid is not None and not self._has_changes:  # Locks alone are not worth a flush.
            self._unsent.append(statement("SET LOCAL synchronous_commit = off"))
        return self._send(*last, statement("COMMIT"))[:-1]

    def _ask(self, sql: str, parameters: Sequence[object]) -> PGresult:
        changes = not sql.startswith("SELECT")
        return self._send_for_job([self._statement(sql, parameters)], changes=changes)[0]

    def _statement(self, sql: str, parameters: Sequence[object]) -> Statement:
        self._job_size += len(sql) + size_of(parameters)
        if self._job_size > _JOB_SIZE:
            raise TooLarge
        return statement(sql, *parameters, expects_little=True)

    def _send_for_job(self, statements: Sequence[Statement], *, changes: bool) -> list[PGresult]:
        """Send these now, after all that the job has done so far, and so that it can be undone."""
        if changes:
            self._has_changes = True
        if (changes or self._own) and not self._has_savepoint:
            self._unsent.append(statement("SAVEPOINT job"))
            self._has_savepoint = True
        self._keep_own()
        return self._send(*statements)

    def _keep_own(self) -> None:
        if self._own:
            self._unsent += self._own
            self._own, self._has_changes = [], True

    def _send(self, *statements: Statement) -> list[PGresult]:
        answers = self._connection.exchange([*self._unsent, *statements])
        self._unsent = []
        return answers[-len(statements) :]
