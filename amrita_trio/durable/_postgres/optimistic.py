"""The optimistic commit: one round trip, in place of two, for a run that takes step after step.

An ordinary write takes two round trips. The first locks and reads the run's row, and the second
sends the changes with the COMMIT. Runs that step at the same time share both, but a lone run waits
for both at every step, and over a network that wait is most of what a step costs. This second
protocol exists to save the first trip; docs/performance.md has the measurement.

The previous commit of the run brings back the row as it left it, with the row's version and the
server's time. The next step's work is done on that cached row, and its statements are only
collected. They are sent as the argument of the stored function ``if_unchanged``, which takes the
lock and runs them only if the cached row and the time were right. Otherwise nothing has changed,
and the work is done again in the ordinary way.

This is safe because the work has seen what it would have seen under the lock:

- The row. Its version is ``xmin``, which every UPDATE changes. A signal, a request to cancel, a
  renewal and a takeover each update the row, so each makes the function refuse.
- The time. The work is given a time that the server's clock has already passed. The function
  refuses if that is not so, or if the time is more than ``_LAG_SECONDS`` behind.
- Nothing else. Work that asks the server a question, or that fails for any reason, is done again
  in the ordinary way, so no caller is ever shown an error that came from a stale row.

The limit on the time also settles a commit whose answer is lost: once the server's clock is past
it, a message that is still on its way can no longer take effect.

Plain statements behind a check that raises an error would need no stored function. But the server
logs a statement that fails, so the user's state would be in its log whenever a signal had come.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import attrs
from psycopg.pq.abc import PGresult

from .._sql.backend import RUN_COLUMNS
from .._store import StoreError
from .connection import PostgresConnection, Statement, rows, statement
from .transaction import CLOCK, PostgresTransaction

_LAG_SECONDS = 0.25
# A row that was cached longer ago is not used. After so long a step one more round trip is no
# loss, and a renewal of the lease has probably changed the row.
_FRESH_SECONDS = 1.0

_ID_COLUMN = RUN_COLUMNS.index("id")
_READ_BACK = f"SELECT xmin::text, {CLOCK}, {', '.join(RUN_COLUMNS)} FROM runs WHERE run_id = ?"

# The function is part of the stored schema, so changing it takes a migration.
CREATE_FUNCTION = f"""
CREATE FUNCTION if_unchanged(run bigint, version text, since float8, until float8, script text)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM runs WHERE id = run AND xmin::text = version FOR UPDATE SKIP LOCKED;
    IF NOT FOUND OR {CLOCK} NOT BETWEEN since AND until THEN
        RETURN false;
    END IF;
    EXECUTE script;
    RETURN true;
END $$
"""


@attrs.frozen
class CachedRow:
    """A run's row as a commit of ours left it.

    ``clock`` is the server's time as it read the row. ``received`` is our ``time.monotonic()`` when
    the answer had arrived, which was later.
    """

    run_id: str
    version: str
    clock: float
    row: Sequence[Any]
    received: float

    @staticmethod
    def query(run_id: str) -> Statement:
        """The statement to send just before a COMMIT, whose answer ``from_answer`` reads."""
        return statement(_READ_BACK, run_id)

    @classmethod
    def from_answer(cls, run_id: str, answer: PGresult) -> CachedRow | None:
        """Returns None if the run has no row."""
        found = rows(answer)
        if not found:
            return None
        [(version, clock, *row)] = found
        return cls(run_id, version, clock, row, time.monotonic())

    def is_usable_for(self, run_id: str | None) -> bool:
        return run_id == self.run_id and time.monotonic() - self.received < _FRESH_SECONDS

    def earliest_server_time(self) -> float:
        """A time that the server's clock has reached by now, unless someone has set it back."""
        return self.clock + time.monotonic() - self.received


class OptimisticWrite(PostgresTransaction):
    """A transaction for one job, which acts as if it had locked the cached row.

    It sends nothing before ``commit_if_unchanged``, so until then it can simply be dropped.
    """

    def __init__(
        self,
        connection: PostgresConnection,
        begin: list[Statement],
        error: Callable[[str], StoreError],
        cached: CachedRow,
    ) -> None:
        # BEGIN is kept apart, so that ``_unsent`` is just the script for the stored function.
        super().__init__(connection, [], error)
        self._begin = begin
        self._cached = cached
        self._locked_rows = {cached.run_id: cached.row}
        self._locked_at = cached.earliest_server_time()
        # Once the server's clock is past this, the write can no longer take effect.
        self.expires = self._locked_at + _LAG_SECONDS

    def commit_if_unchanged(self, *last: Statement) -> CachedRow | None:
        """Commit the job's statements and ``last``, and return the row as they have left it.

        Returns None if the cached row or the time was wrong, in which case nothing has changed.
        """
        run_id = self._cached.run_id
        guarded = statement(
            "SELECT if_unchanged(?, ?, ?, ?, ?)",
            self._cached.row[_ID_COLUMN],
            self._cached.version,
            self._locked_at,
            self.expires,
            script=[*self._unsent, *last],
        )
        *_, was_unchanged, new_row, _ = self._connection.exchange(
            [*self._begin, guarded, CachedRow.query(run_id), statement("COMMIT")]
        )
        if rows(was_unchanged) != [(True,)]:
            return None
        return CachedRow.from_answer(run_id, new_row)

    def _ask(self, sql: str, parameters: Sequence[object]) -> NoReturn:
        # No caller sees this error. It only makes the worker do the job in the ordinary way.
        raise self.error("an optimistic write cannot ask the server a question")
