"""What a database must provide to be a store. The ``_sql_*`` modules do the rest, in common SQL.

Whatever changes a run, or has to be ordered with its changes, holds the lock on the run's row and
reads the clock only after taking it. That alone orders a signal with a deadline, and with the
parking of its run. It asks for no more isolation than READ COMMITTED.

Statements mark their parameters with "?". Text that is neither ours nor a run id is stored as
bytes, since no database's text type takes every Python string.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from itertools import islice
from typing import Any, Protocol, TypeVar

from .._store import StoreError
from .notifier import Notifier

T = TypeVar("T")

RUN_COLUMNS = (
    "id", "run_id", "workflow", "status", "steps", "created", "updated", "due", "shape", "owner",
    "lease_until", "fence", "crashes", "cancel_requested", "last_signal", "inbox", "last_wait",
    "last_history", "parts_checksum", "traceparent", "failure", "stalls", "refusals", "next_try",
    "setback", "repair",
)  # fmt: skip

# Runs of one workflow and one shape form a queue, so that a worker never has to pass over those of
# other shapes. A query for this expression can use no other index, whatever a planner believes.
QUEUE = "workflow || ' ' || coalesce(shape, '')"

# With up to five columns, within the 999 parameters that an SQLite before 3.32 allows.
_ROWS_AT_ONCE = 190


class Transaction(Protocol):
    """Blocking, and used in the backend's thread."""

    skip_locked: str  # Ends a SELECT, to lock its rows and pass over those that others have locked.

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        """The ``RUN_COLUMNS`` of a run, before this work has changed it. An backend that has read
        them already, as it locked the row, need not ask again."""

    def do(self, sql: str, *parameters: object) -> None:
        """A change whose count is of no interest, so it may be sent later, with others."""

    def rows(self, sql: str, *parameters: object) -> list[Any]: ...

    def change(self, sql: str, *parameters: object) -> int:
        """Gives the number of rows that were changed."""

    def now(self) -> float:
        """Seconds since the epoch at this moment, not at the start of the transaction."""

    def error(self, problem: str, /) -> StoreError: ...


class Backend(Protocol):
    """``work`` may be rolled back and called again, so it changes nothing but the database."""

    # Whether the database is on this machine. Then ``own`` excludes others, and its clock is ours.
    # If not, every owner needs a lease.
    has_locks: bool

    @property
    def notifier(self) -> Notifier: ...

    async def read(self, work: Callable[[Transaction], T]) -> T:
        """Call ``work`` on one unchanging view of the database."""

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        """Call ``work`` with the run's row locked, or its id if it has no row yet.

        It takes effect once. If this raises, it has not, unless the error says that nobody knows.
        """

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        """The same, for a run that may soon write again. ``now()`` may be a little early."""

    async def change(self, work: Callable[[Transaction], T]) -> T:
        """The same with nothing locked. ``work`` locks what it needs, with ``skip_locked``.

        Leases are renewed with this, so it does not queue behind the writes to runs.
        """

    def own(self, run_id: str) -> AbstractAsyncContextManager[Callable[[], bool]]:
        """Or raise ``RunOwned``. Gives a test of whether the lock is still held."""


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


def damaged(tx: Transaction, run_id: str) -> StoreError:
    return tx.error(f"run {run_id!r} is damaged; restore a backup, or delete the run")


def in_groups(items: Iterable[T], size: int = _ROWS_AT_ONCE) -> Iterator[list[T]]:
    """For one statement each. One for every row would queue for the GIL as many times."""
    rest = iter(items)
    while group := list(islice(rest, size)):
        yield group


def marks(count: int, mark: str = "?") -> str:
    return ", ".join([mark] * count)
