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

from .._sql.backend import RUN_COLUMNS
from .._store import StoreError
from .connection import Connection, Statement, rows, statement
from .transaction import CLOCK, PostgresTransaction

_LAG_SECONDS = 0.25
_FRESH_SECONDS = 1.0  # After a longer step a trip more is no loss, and a heartbeat is likely.

GUARD = f"""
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


def glimpse_of(run_id: str) -> Statement:
    """The last statement before a COMMIT, if its answer is to be a ``Glimpse``."""
    sql = f"SELECT xmin::text, {CLOCK}, {', '.join(RUN_COLUMNS)} FROM runs WHERE run_id = ?"
    return statement(sql, run_id)


@attrs.frozen
class Glimpse:
    """A run's row as a commit left it, and the server's time some while before ``received``."""

    run_id: str
    version: str
    clock: float
    row: Sequence[Any]
    received: float

    @classmethod
    def among(cls, found: list[Any], run_id: str) -> Glimpse | None:
        if not found:
            return None
        [(version, clock, *row)] = found
        return cls(run_id, version, clock, row, time.monotonic())

    def serves(self, run_id: str | None) -> bool:
        return run_id == self.run_id and time.monotonic() - self.received < _FRESH_SECONDS


class Guess(PostgresTransaction):
    """For one job. If that fails, or has a question for the server, the guess is of no use."""

    def __init__(
        self,
        connection: Connection,
        begin: list[Statement],
        error: Callable[[str], StoreError],
        glimpse: Glimpse,
    ) -> None:
        super().__init__(connection, [], error)
        self._begin, self._glimpse = begin, glimpse
        self._locked = {glimpse.run_id: glimpse.row}
        self._locked_at = glimpse.clock + time.monotonic() - glimpse.received
        self.expires = self._locked_at + _LAG_SECONDS  # On the server's clock.

    def commit_if_right(self, *last: Statement) -> Glimpse | None:
        """None if the guess was wrong, and so nothing has changed."""
        seen = self._glimpse
        guard = statement(
            "SELECT if_unchanged(?, ?, ?, ?, ?)",
            *(seen.row[0], seen.version, self._locked_at, self.expires),
            script=[*self._unsent, *last],
        )
        *_, right, found, _ = self._connection.exchange(
            [*self._begin, guard, glimpse_of(seen.run_id), statement("COMMIT")]
        )
        return Glimpse.among(rows(found), seen.run_id) if rows(right) == [(True,)] else None

    def _ask(self, sql: str, parameters: Sequence[object]) -> NoReturn:
        raise self.error("a guess has no answers")
