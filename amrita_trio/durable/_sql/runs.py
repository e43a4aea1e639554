"""The table "runs", which has one row for each run. The row's lock guards all of the run's data."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from .._handle import Repair
from .._store import FINAL, Failure, UnknownRun
from .backend import RUN_COLUMNS, Transaction, in_groups, marks

# The status of a row that only holds the lease of a run that has not been saved yet. To everyone
# but its owner, such a row is no run.
PLACEHOLDER = "claimed"

# The tables that hold a run's other rows, by their column "run".
TABLES = (
    "parts",
    "waits",
    "signals",
    "signal_keys",
    "signals_set_aside",
    "history",
    "output",
    "checkpoints",
    "checkpoint_parts",
)

SELECT_RUNS = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs"
SELECT_RUN_BY_ID = f"{SELECT_RUNS} WHERE run_id = ?"


class RunRow(NamedTuple):
    """The ``RUN_COLUMNS`` of a run's row, as one transaction has read them."""

    id: int  # What the other tables call "run". It is never used again, as a run id may be.
    run_id: str
    workflow: str | None  # None for a run that ``run_durable`` began, which no worker takes.
    status: Any  # A ``Status``, or ``PLACEHOLDER``.
    steps: int
    created: float
    updated: float
    due: float | None  # When it has reason to go on. Under a timed lease, when the lease ends.
    shape: str | None  # The digest of its graph, or None until an owner has saved it.
    # These three are its lease. See ``ownership.py``.
    owner: str | None
    lease_until: float | None
    fence: int
    crashes: int  # The owners that it has outlived in a row.
    cancel_requested: float | None
    last_signal: int  # The highest number so far in the table "signals".
    inbox: int  # How many signals it has been sent and has not taken.
    last_wait: int  # The highest number so far in the table "waits".
    last_history: int  # The highest number so far in the table "history".
    parts_checksum: int  # See ``documents.py``.
    traceparent: str | None
    failure: str | None  # A ``Failure``, as JSON.
    # These four say what trouble it is in. See ``claim_endings.py``.
    stalls: int
    refusals: int
    next_try: float | None
    setback: str | None
    repair: str | None  # A ``Repair``, as JSON.
    pause_requested: float | None  # See ``pausing.py``.
    in_flight: str | None  # See ``in_flight.py``.
    # ``output.py`` explains these five.
    dropped_output: int
    settled_output: int
    last_output: int
    output_bytes: int
    open_output: str | None
    # How many checkpoints it keeps, and the number of the newest. See ``checkpoints.py``.
    checkpoints: int
    last_checkpoint: int


def find_any(tx: Transaction, run_id: str) -> RunRow | None:
    """The row with this id, even if it is a placeholder."""
    row = tx.run_row(run_id)
    return None if row is None else RunRow(*row)


def find(tx: Transaction, run_id: str) -> RunRow | None:
    run = find_any(tx, run_id)
    if run is None or run.status == PLACEHOLDER:
        return None
    return run


def require(tx: Transaction, run_id: str) -> RunRow:
    run = find(tx, run_id)
    if run is None:
        raise UnknownRun(f"there is no run {run_id!r:.100}; check the id, or start the run first")
    return run


def has_ended(run: RunRow) -> bool:
    """A failed run whose cancellation is pending has not ended: its FINALLYs are still to run."""
    return run.status in FINAL or (run.status == "failed" and run.cancel_requested is None)


# The opposite of ``has_ended``, in SQL.
IS_UNDER_WAY = (
    f"status NOT IN ('cancelled', 'finished', '{PLACEHOLDER}') "
    "AND (status <> 'failed' OR cancel_requested IS NOT NULL)"
)


def failure_of(run: RunRow) -> Failure | None:
    return None if run.failure is None else Failure(**json.loads(run.failure))


def repair_of(run: RunRow) -> Repair | None:
    return None if run.repair is None else Repair(**json.loads(run.repair))


def repair_as_json(repair: Repair) -> str:
    return json.dumps(attrs.asdict(repair))


def create(tx: Transaction, run_id: str, status: str, now: float) -> RunRow:
    """Insert a row with no document. Unless it is a placeholder, a save has to follow."""
    tx.do(
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "VALUES (?, ?, 0, ?, ?, 0, ?)",
        *(run_id, status, now, now, b""),
    )
    [row] = tx.rows(SELECT_RUN_BY_ID, run_id)
    return RunRow(*row)


def update(tx: Transaction, run: RunRow, columns: Mapping[str, object]) -> None:
    tx.do(f"UPDATE runs SET {assignments(columns)} WHERE id = ?", *columns.values(), run.id)


def assignments(columns: Mapping[str, object]) -> str:
    """Such as "steps = ?, due = ?". There must be at least one column."""
    return " = ?, ".join(columns) + " = ?"


def evolved(run: RunRow, columns: Mapping[str, Any]) -> RunRow:
    """A copy with these values. Columns that ``RunRow`` does not have are ignored."""
    values = (columns.get(name, old) for name, old in zip(RUN_COLUMNS, run, strict=True))
    return RunRow(*values)


def delete(tx: Transaction, row_ids: Sequence[int]) -> None:
    """Remove these runs from every table. There must be few enough for one statement."""
    listed = marks(len(row_ids))
    for table in TABLES:
        tx.do(f"DELETE FROM {table} WHERE run IN ({listed})", *row_ids)
    tx.do(f"DELETE FROM runs WHERE id IN ({listed})", *row_ids)


def delete_from(
    tx: Transaction, table: str, run: RunRow, column: str, values: Sequence[bytes]
) -> None:
    """Remove those of the run's rows in another table whose ``column`` has one of the values."""
    for group in in_groups(sorted(values)):
        condition, parameters = one_of(column, group)
        tx.do(f"DELETE FROM {table} WHERE run = ? AND {condition}", run.id, *parameters)


def one_of(column: str, values: Sequence[bytes]) -> tuple[str, list[bytes]]:
    """The condition that a column has one of these values, and the condition's parameters.

    The bounds add nothing to the meaning. Without them PostgreSQL may read all of the run's rows
    for each group of values, and a large save would take quadratic time. They are narrowest if the
    values were sorted before they were grouped.
    """
    condition = f"{column} BETWEEN ? AND ? AND {column} IN ({marks(len(values))})"
    return condition, [min(values), max(values), *values]
