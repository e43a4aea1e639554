"""Writing and reading a run: its row, its parts and its open waits.

A database checks its own structures but not our text, so the document and each part have a CRC-32.
The row also has the sum of its parts' checksums, which shows a part that is missing or out of date.
"""

from __future__ import annotations

import functools
import json
import zlib
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from ...exceptions import SnapshotError
from ...types import Wait
from .._claim.document import RunDocument
from .._handle import Change, Repair, Stored, all_parts, fields_of
from .._state.keeper import plain_state
from .._store import (
    ENDED,
    FINAL,
    KEPT_STEPS,
    Failure,
    StepRecord,
    StoreError,
    UnknownRun,
    failure_as_json,
)
from .backend import RUN_COLUMNS, Transaction, damaged, in_groups, marks, to_bytes, to_text

PLACEHOLDER = "claimed"  # The status of a row that holds a lease, and no run yet.
# Those that hold a run's other rows, by their column "run".
TABLES = ("parts", "waits", "signals", "signal_keys", "signals_set_aside", "history")
_STATE_KEYS = b"s", b"t"  # From, and up to.
_SHAPE_KEY = b"g"
_FORMATS_WITH_PARTS = (2, 3)


class Run(NamedTuple):
    """The ``RUN_COLUMNS`` of a run's row."""

    id: int
    run_id: str
    workflow: str | None
    status: Any  # A ``Status``, or ``PLACEHOLDER``.
    steps: int
    created: float
    updated: float
    due: float | None
    shape: str | None
    owner: str | None
    lease_until: float | None
    fence: int
    crashes: int
    cancel_requested: float | None
    last_signal: int
    inbox: int
    last_wait: int
    last_history: int
    parts_checksum: int
    traceparent: str | None
    failure: str | None
    stalls: int
    refusals: int
    next_try: float | None
    setback: str | None
    repair: str | None


SELECT_RUNS = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs"


def find_any(tx: Transaction, run_id: str) -> Run | None:
    row = tx.run_row(run_id)
    return None if row is None else Run(*row)


def find(tx: Transaction, run_id: str) -> Run | None:
    run = find_any(tx, run_id)
    return None if run is None or run.status == PLACEHOLDER else run


def require(tx: Transaction, run_id: str) -> Run:
    if (run := find(tx, run_id)) is None:
        raise UnknownRun(f"there is no run {run_id!r:.100}; check the id, or start the run first")
    return run


def has_ended(run: Run) -> bool:
    """A failed run whose cancellation is pending has its FINALLYs still to run."""
    return run.status in FINAL or (run.status == "failed" and run.cancel_requested is None)


# The opposite of ``has_ended``, in SQL.
IS_UNDER_WAY = (
    f"status NOT IN ('cancelled', 'finished', '{PLACEHOLDER}') "
    "AND (status <> 'failed' OR cancel_requested IS NOT NULL)"
)


def create(tx: Transaction, run_id: str, status: str, now: float) -> Run:
    tx.do(
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "VALUES (?, ?, 0, ?, ?, 0, ?)",
        *(run_id, status, now, now, b""),
    )
    return Run(*tx.rows(f"{SELECT_RUNS} WHERE run_id = ?", run_id)[0])


def update(tx: Transaction, run: Run, columns: Mapping[str, object]) -> None:
    tx.do(f"UPDATE runs SET {' = ?, '.join(columns)} = ? WHERE id = ?", *columns.values(), run.id)


def evolved(run: Run, columns: Mapping[str, Any]) -> Run:
    return Run(*map(columns.get, RUN_COLUMNS, run))


def delete(tx: Transaction, row_ids: Sequence[int]) -> None:
    """Remove these runs from every table. There must be few enough for one statement."""
    listed = marks(len(row_ids))
    for table in TABLES:
        tx.do(f"DELETE FROM {table} WHERE run IN ({listed})", *row_ids)
    tx.do(f"DELETE FROM runs WHERE id IN ({listed})", *row_ids)


def clear(tx: Transaction, run: Run) -> Run:
    """Remove what only describes the document that is about to be replaced."""
    if run.shape is None and not (run.parts_checksum or run.last_wait):
        return run
    tx.do("DELETE FROM parts WHERE run = ?", run.id)
    tx.do("DELETE FROM waits WHERE run = ?", run.id)
    update(tx, run, cleared := {"shape": None, "parts_checksum": 0, "last_wait": 0})
    return evolved(run, cleared)


def write(tx: Transaction, run: Run, change: Change, now: float, **more: object) -> None:
    document, failure = to_bytes(change.document), change.failure
    columns: dict[str, object] = {
        "steps": change.steps,
        "updated": now,
        "checksum": _checksum(f"{change.steps} ", document),
        "document": document,
    }
    more |= {
        "status": change.status,
        "shape": change.shape or run.shape,
        "failure": failure and failure_as_json(failure),
        "traceparent": run.traceparent or change.traceparent,
        "repair": None,  # Its owner carries a repair out before the first save.
    }
    # Only what differs: to name a column is to rewrite its indexes, whatever the value.
    columns |= {name: value for name, value in more.items() if value != getattr(run, name)}
    if change.status in ENDED or run.status in ENDED:
        columns["ended"] = now if change.status in ENDED else None
    if change.opened:
        _open_waits(tx, run, change.opened)
        columns["last_wait"] = run.last_wait + len(change.opened)
    if change.closed:
        _remove(tx, run, "waits", "id", [to_bytes(wait_id) for wait_id in change.closed])
    if change.status in FINAL and (run.last_wait or change.opened):
        tx.do("DELETE FROM waits WHERE run = ?", run.id)
    for numbers in in_groups(change.set_aside):
        tx.do(
            "INSERT INTO signals_set_aside (run, number, name, sent, payload) "
            "SELECT run, number, name, sent, payload FROM signals "
            f"WHERE run = ? AND number IN ({marks(len(numbers))})",
            *(run.id, *numbers),
        )
    if change.taken:
        sql = "DELETE FROM signals WHERE run = ? AND number IN"
        counts = (
            tx.change(f"{sql} ({marks(len(it))})", run.id, *it) for it in in_groups(change.taken)
        )
        columns["inbox"] = run.inbox - sum(counts)
    if change.history:
        columns["last_history"] = add_history(tx, run, change.history)
    for group in in_groups(sorted(change.parts.items())):
        _write_parts(tx, run, group, columns)
        columns = {}
    if columns:
        update(tx, run, columns)


def _write_parts(
    tx: Transaction, run: Run, parts: list[tuple[str, str | None]], columns: Mapping[str, object]
) -> None:
    """The row has to be updated for them, so its other ``columns`` go along."""
    keys, removed, rows, added = [], [], [], 0
    for name, text in parts:
        keys.append(key := to_bytes(name))
        if text is None:
            removed.append(key)
        else:
            body = to_bytes(text)
            added += (checksum := _part_checksum(key, body))
            rows.append((run.id, key, checksum, body))
    is_replaced, bounds_and_keys = _one_of("key", keys)
    tx.do(
        f"UPDATE runs SET {' = ?, '.join([*columns, 'parts_checksum'])} = parts_checksum + ? - "
        f"(SELECT coalesce(sum(checksum), 0) FROM parts WHERE run = ? AND {is_replaced}) "
        "WHERE id = ?",
        *(*columns.values(), added, run.id, *bounds_and_keys, run.id),
    )
    _remove(tx, run, "parts", "key", removed)
    if rows:
        tx.do(
            "INSERT INTO parts (run, key, checksum, body) "
            f"VALUES {marks(len(rows), '(?, ?, ?, ?)')} ON CONFLICT (run, key) "
            "DO UPDATE SET checksum = excluded.checksum, body = excluded.body",
            *chain.from_iterable(rows),
        )


def add_history(tx: Transaction, run: Run, steps: Sequence[StepRecord]) -> int:
    """Gives the new value of the row's ``last_history``, which the caller has to write."""
    steps = steps[-KEPT_STEPS:]
    rows = (
        (
            *(run.id, number % KEPT_STEPS, number, it.started, it.ended, it.attempt),
            *(to_bytes(it.node), it.child, None if it.error is None else to_bytes(it.error)),
            None if it.kind == "step" else it.kind,
        )
        for number, it in enumerate(steps, run.last_history + 1)
    )
    for group in in_groups(rows, size=90):
        tx.do(_history_insertion(len(group)), *chain.from_iterable(group))
    return run.last_history + len(steps)


@functools.cache
def _history_insertion(rows: int) -> str:
    names = ("number", "started", "ended", "attempt", "node", "child", "error", "kind")
    return (
        f"INSERT INTO history (run, slot, {', '.join(names)}) "
        f"VALUES {marks(rows, f'({marks(10)})')} ON CONFLICT (run, slot) "
        f"DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in names)}"
    )


def _open_waits(tx: Transaction, run: Run, waits: Sequence[Wait]) -> None:
    """One that is open already keeps its place."""
    latest = {wait.id: wait for wait in waits}.values()
    rows = (
        (
            run.id,
            to_bytes(it.id),
            number,
            None if it.name is None else to_bytes(it.name),
            it.deadline,
        )
        for number, it in enumerate(latest, run.last_wait + 1)
    )
    for group in in_groups(rows):
        tx.do(
            "INSERT INTO waits (run, id, number, name, deadline) "
            f"VALUES {marks(len(group), '(?, ?, ?, ?, ?)')} ON CONFLICT (run, id) "
            "DO UPDATE SET name = excluded.name, deadline = excluded.deadline",
            *chain.from_iterable(group),
        )


def _remove(tx: Transaction, run: Run, table: str, column: str, values: Sequence[bytes]) -> None:
    for group in in_groups(sorted(values)):
        test, parameters = _one_of(column, group)
        tx.do(f"DELETE FROM {table} WHERE run = ? AND {test}", run.id, *parameters)


def _one_of(column: str, values: Sequence[bytes]) -> tuple[str, list[bytes]]:
    """A condition and its parameters.

    The bounds add nothing to the meaning. Without them PostgreSQL may read all of the run's rows
    for each group of values, and a large save would take quadratic time.
    """
    test = f"{column} BETWEEN ? AND ? AND {column} IN ({marks(len(values))})"
    return test, [min(values), max(values), *values]


def _checksum(prefix: str, document: bytes) -> int:
    return zlib.crc32(document, zlib.crc32(prefix.encode()))


def _part_checksum(key: bytes, body: bytes) -> int:
    """Never 0, so that a sum of 0 means that there are no parts."""
    return zlib.crc32(body, zlib.crc32(key)) or 1


def read(tx: Transaction, run: Run) -> Stored:
    return Stored(
        run.status,
        run.steps,
        _document(tx, run),
        _parts(tx, run),
        waits_of(tx, run),
        run.workflow,
        run.traceparent,
        failure_of(run),
        None if run.repair is None else Repair(**json.loads(run.repair)),
    )


def state_of(tx: Transaction, run: Run) -> Any:
    """The state as plain data. Reading it needs none of the user's classes."""
    fields = fields_of(_document(tx, run)) or {}
    state = fields.get("state")
    if fields.get("format") not in _FORMATS_WITH_PARTS or "state" not in fields:
        return state
    sql = "SELECT key, checksum, body FROM parts WHERE run = ? AND key >= ? AND key < ?"
    stored = _checked(tx, run, tx.rows(sql, run.id, *_STATE_KEYS))
    try:
        return plain_state(state, all_parts(fields, stored))
    except (LookupError, TypeError, ValueError, SnapshotError) as error:
        raise damaged(tx, run.run_id) from error


def standing_at(tx: Transaction, run: Run) -> str | None:
    """The node at the run's position, if that can be told.

    This leaves the state unread, since loading that may be what the run's workers die of.
    """
    sql = "SELECT key, checksum, body FROM parts WHERE run = ? AND key = ?"
    try:
        shape = _checked(tx, run, tx.rows(sql, run.id, _SHAPE_KEY))
        stored = Stored(run.status, run.steps, _document(tx, run), shape, ())
        return RunDocument(stored, run.run_id).standing_at()
    except (SnapshotError, StoreError):
        return None


def failure_of(run: Run) -> Failure | None:
    return None if run.failure is None else Failure(**json.loads(run.failure))


def _document(tx: Transaction, run: Run) -> str:
    [(checksum, document)] = tx.rows("SELECT checksum, document FROM runs WHERE id = ?", run.id)
    # Format 1 counted the status in. A migration that left that alone cannot have hidden damage.
    prefixes = f"{run.steps} ", f"{run.status} {run.steps} "
    if not (
        isinstance(document, bytes) and any(checksum == _checksum(it, document) for it in prefixes)
    ):
        raise damaged(tx, run.run_id)
    return to_text(document)


def _parts(tx: Transaction, run: Run) -> dict[str, str]:
    rows = tx.rows("SELECT key, checksum, body FROM parts WHERE run = ?", run.id)
    parts = _checked(tx, run, rows)
    if sum(checksum for _, checksum, _ in rows) != run.parts_checksum:
        raise damaged(tx, run.run_id)
    return parts


def _checked(tx: Transaction, run: Run, rows: list[Any]) -> dict[str, str]:
    parts = {}
    for key, checksum, body in rows:
        if not (type(key) is type(body) is bytes and checksum == _part_checksum(key, body)):
            raise damaged(tx, run.run_id)
        parts[to_text(key)] = to_text(body)
    return parts


def waits_of(tx: Transaction, run: Run) -> list[Wait]:
    if not run.last_wait:
        return []
    rows = tx.rows("SELECT id, name, deadline FROM waits WHERE run = ? ORDER BY number", run.id)
    return [wait_from(*row) for row in rows]


def wait_from(wait_id: bytes, name: bytes | None, deadline: float | None) -> Wait:
    return Wait(to_text(wait_id), None if name is None else to_text(name), deadline)
