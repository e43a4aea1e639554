"""What a database must provide to be a store. The rest of this package is written on top of that.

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
from .joining import CallersConnection
from .notifier import Notifier

T = TypeVar("T")
Row = TypeVar("Row", bound=Sequence[object])

# The columns of the table "runs" that are read together, in the order of ``runs.RunRow``.
RUN_COLUMNS = (
    "id", "run_id", "workflow", "status", "steps", "created", "updated", "due", "shape", "owner",
    "lease_until", "fence", "crashes", "cancel_requested", "last_signal", "inbox", "last_wait",
    "last_history", "parts_checksum", "traceparent", "failure", "stalls", "refusals", "next_try",
    "setback", "repair", "pause_requested", "in_flight", "dropped_output", "settled_output",
    "last_output", "output_bytes", "open_output", "checkpoints", "last_checkpoint",
)  # fmt: skip

# The name of a run's queue, which has an index. A query for this expression can use no other index,
# whatever a planner believes.
QUEUE = "workflow || ' ' || coalesce(shape, '')"

# An SQLite before 3.32 allows 999 parameters in a statement. This leaves room for a few more.
_MOST_PARAMETERS = 950
_ROWS_AT_ONCE = _MOST_PARAMETERS // 5  # Enough for most rows. Wider ones need ``rows_in_groups``.


class Transaction(Protocol):
    """One transaction. Its methods block, and are called in the backend's thread."""

    # The end of a SELECT that locks its rows, and passes over those that others have locked.
    skip_locked: str

    def run_row(self, run_id: str) -> Sequence[Any] | None:
        """The ``RUN_COLUMNS`` of a run. Call this before changing the row.

        A backend that has read them already, as it locked the row, need not ask again.
        """

    def do(self, sql: str, *parameters: object) -> None:
        """Make a change whose count is of no interest. It may be sent later, with others."""

    def rows(self, sql: str, *parameters: object) -> list[Any]: ...

    def change(self, sql: str, *parameters: object) -> int:
        """Make a change, and return the number of rows that it has changed."""

    def now(self) -> float:
        """Seconds since the epoch, as read after the row's lock was taken."""

    def error(self, problem: str, /) -> StoreError:
        """An error that names the store."""


# Work that returns the topic to publish once it is committed, or None if it has changed nothing.
AnnouncedWork = Callable[[Transaction], str | None]


class RunLocks(Protocol):
    """One lock for each run id, which is freed when its holder dies. See ``ownership.py``."""

    def hold(self, run_id: str) -> AbstractAsyncContextManager[Callable[[], bool]]:
        """Hold the lock during the block, or raise ``RunOwned``.

        The block gets a function that tells whether the caller still has the lock.
        """

    def is_held(self, run_id: str) -> bool:
        """Whether anyone has the lock. Call this within a write."""


class Backend(Protocol):
    """Runs transactions. ``work`` may be rolled back and called again, so it must change nothing
    but the database.
    """

    # Whether the database is a part of this process, and so goes by this machine's clock.
    is_local: bool

    @property
    def locks(self) -> RunLocks | None:
        """None if the store's users may be on several machines."""

    @property
    def notifier(self) -> Notifier: ...

    async def read(self, work: Callable[[Transaction], T]) -> T:
        """Call ``work`` on one unchanging view of the database."""

    async def write(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        """Call ``work`` with the run's row locked, or its id if it has no row yet.

        It takes effect once. If this raises, it has not, unless the error says that nobody knows.
        """

    async def join(self, connection: CallersConnection, run_id: str, work: AnnouncedWork) -> bool:
        """As ``write``, but in the caller's transaction. Returns whether anything has changed."""

    async def write_step(self, run_id: str, work: Callable[[Transaction], T]) -> T:
        """As ``write``, for a run that may soon write again. ``now()`` may be a little early."""

    async def change(self, work: Callable[[Transaction], T]) -> T:
        """As ``write``, but with nothing locked. ``work`` locks what it needs, by ``skip_locked``.

        Leases are renewed with this, so it does not queue behind the writes to runs.
        """


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


def damaged(tx: Transaction, run_id: str) -> StoreError:
    return tx.error(f"run {run_id!r} is damaged; restore a backup, or delete the run")


def in_groups(items: Iterable[T], size: int = _ROWS_AT_ONCE) -> Iterator[list[T]]:
    """Split the items into lists, each of which fits into one statement.

    A statement for each item would be simpler, but it would queue for the GIL as many times.
    """
    rest = iter(items)
    while True:
        group = list(islice(rest, size))
        if not group:
            return
        yield group


def rows_in_groups(rows: Sequence[Row]) -> Iterator[list[Row]]:
    """``in_groups`` for rows of any one width, each of whose values is a parameter."""
    if rows:
        yield from in_groups(rows, _MOST_PARAMETERS // len(rows[0]))


def marks(count: int, mark: str = "?") -> str:
    """A list of so many parameter marks, such as "?, ?, ?"."""
    return ", ".join([mark] * count)
