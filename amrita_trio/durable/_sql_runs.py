"""Writing and reading a run: its row, its parts and its open waits.

A database checks its own structures but not our text, so the document and each part have a CRC-32.
The row also has the sum of its parts' checksums, which shows a part that is missing or out of date.
"""

from __future__ import annotations

import functools
import json
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, starmap
from typing import Any, NamedTuple

import attrs

from ..exceptions import SnapshotError
from ..types import Wait
from ._ledger import Change, Stored, all_parts
from ._sql import RUN_COLUMNS, Transaction, damaged, in_groups, marks, to_bytes, to_text
from ._state import plain_state
from ._store import ENDED, FINAL, KEPT_STEPS, Failure, Saved, Status, StepRecord, UnknownRun

PLACEHOLDER = "claimed"  # The status of a row that holds a lease, and no run yet.
TABLES = ("parts", "waits", "signals", "signal_keys", "history")  # Those with a column "run".
_STATE_KEYS = b"s", b"t"  # From, and up to.


@attrs.frozen
class RunInfo:
    """A stored run. Times are in seconds since the epoch, and ``state`` is plain data.

    ``waits`` are its open waits, oldest first. ``due`` is when a "waiting" run has reason to go on,
    if it has any. ``signals`` counts those that it has been sent and has not taken. ``owner``
    names the process that has its lease, and ``crashes`` counts those that lost it in a row.
    """

    run_id: str
    status: Status
    steps: int
    updated: float
    state: Any = None
    waits: tuple[Wait, ...] = attrs.field(default=(), kw_only=True)
    due: float | None = attrs.field(default=None, kw_only=True)
    signals: int = attrs.field(default=0, kw_only=True)
    workflow: str | None = attrs.field(default=None, kw_only=True)
    created: float = attrs.field(default=0.0, kw_only=True, eq=False)
    owner: str | None = attrs.field(default=None, kw_only=True)
    crashes: int = attrs.field(default=0, kw_only=True)
    cancel_requested: bool = attrs.field(default=False, kw_only=True)
    failure: Failure | None = attrs.field(default=None, kw_only=True)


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
    lease: float | None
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


_SELECT = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs"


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


def create(tx: Transaction, run_id: str, status: str, now: float) -> Run:
    tx.do(
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "VALUES (?, ?, 0, ?, ?, 0, ?)",
        *(run_id, status, now, now, b""),
    )
    return Run(*tx.rows(f"{_SELECT} WHERE run_id = ?", run_id)[0])


def update(tx: Transaction, run: Run, columns: Mapping[str, object]) -> None:
    tx.do(f"UPDATE runs SET {' = ?, '.join(columns)} = ? WHERE id = ?", *columns.values(), run.id)


def evolved(run: Run, columns: Mapping[str, Any]) -> Run:
    return Run(*map(columns.get, RUN_COLUMNS, run))


def delete(tx: Transaction, run: Run) -> None:
    for table in TABLES:
        tx.do(f"DELETE FROM {table} WHERE run = ?", run.id)
    tx.do("DELETE FROM runs WHERE id = ?", run.id)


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
        "failure": failure and json.dumps(attrs.asdict(failure)),
        "traceparent": run.traceparent or change.traceparent,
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
    if change.taken:
        sql = "DELETE FROM signals WHERE run = ? AND number IN"
        counts = (
            tx.change(f"{sql} ({marks(len(it))})", run.id, *it) for it in in_groups(change.taken)
        )
        columns["inbox"] = run.inbox - sum(counts)
    if change.history:
        _add_history(tx, run, change.history[-KEPT_STEPS:])
        columns["last_history"] = run.last_history + len(change.history[-KEPT_STEPS:])
    for group in in_groups(change.parts.items()) if change.parts else ():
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
    tx.do(
        f"UPDATE runs SET {' = ?, '.join([*columns, 'parts_checksum'])} = parts_checksum + ? - "
        "(SELECT coalesce(sum(checksum), 0) FROM parts "
        f"WHERE run = ? AND key IN ({marks(len(keys))})) WHERE id = ?",
        *(*columns.values(), added, run.id, *keys, run.id),
    )
    _remove(tx, run, "parts", "key", removed)
    if rows:
        tx.do(
            "INSERT INTO parts (run, key, checksum, body) "
            f"VALUES {marks(len(rows), '(?, ?, ?, ?)')} ON CONFLICT (run, key) "
            "DO UPDATE SET checksum = excluded.checksum, body = excluded.body",
            *chain.from_iterable(rows),
        )


def _add_history(tx: Transaction, run: Run, steps: Sequence[StepRecord]) -> None:
    rows = (
        (
            *(run.id, number % KEPT_STEPS, number, it.started, it.ended, it.attempt),
            *(to_bytes(it.node), it.child, None if it.error is None else to_bytes(it.error)),
        )
        for number, it in enumerate(steps, run.last_history + 1)
    )
    for group in in_groups(rows, size=100):
        tx.do(_history_insertion(len(group)), *chain.from_iterable(group))


@functools.cache
def _history_insertion(rows: int) -> str:
    names = ("number", "started", "ended", "attempt", "node", "child", "error")
    return (
        f"INSERT INTO history (run, slot, {', '.join(names)}) "
        f"VALUES {marks(rows, f'({marks(9)})')} ON CONFLICT (run, slot) "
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


def _remove(tx: Transaction, run: Run, table: str, column: str, values: Sequence[object]) -> None:
    for group in in_groups(values):
        sql = f"DELETE FROM {table} WHERE run = ? AND {column} IN ({marks(len(group))})"
        tx.do(sql, run.id, *group)


def _checksum(prefix: str, document: bytes) -> int:
    return zlib.crc32(document, zlib.crc32(prefix.encode()))


def _part_checksum(key: bytes, body: bytes) -> int:
    """Never 0, so that a sum of 0 means that there are no parts."""
    return zlib.crc32(body, zlib.crc32(key)) or 1


def read(tx: Transaction, run: Run) -> Stored:
    texts, waits = (_document(tx, run), _parts(tx, run)), _waits(tx, run) if run.last_wait else []
    return Stored(
        run.status, run.steps, *texts, waits, run.workflow, run.traceparent, _failure(run)
    )


def read_whole(tx: Transaction, run_id: str) -> Saved | None:
    if (run := find(tx, run_id)) is None:
        return None
    document = _document(tx, run)
    if parts := _parts(tx, run):
        if (fields := _fields(document)) is None:
            raise damaged(tx, run_id)
        document = json.dumps({**fields, "parts": all_parts(fields, parts)})
    return Saved(run.status, run.steps, document)


def inspect(tx: Transaction, run_id: str) -> RunInfo | None:
    if (run := find(tx, run_id)) is None:
        return None
    fields = _fields(_document(tx, run)) or {}
    state = fields.get("state")
    if fields.get("format") == 2 and "state" in fields:
        sql = "SELECT key, checksum, body FROM parts WHERE run = ? AND key >= ? AND key < ?"
        stored = _checked(tx, run, tx.rows(sql, run.id, *_STATE_KEYS))
        try:
            state = plain_state(state, all_parts(fields, stored))
        except (LookupError, TypeError, ValueError, SnapshotError) as error:
            raise damaged(tx, run_id) from error
    return _info(run, state, _waits(tx, run))


def listing(
    tx: Transaction, status: str | None, workflow: str | None, after: str | None, limit: int | None
) -> list[RunInfo]:
    tests = {"status = ?": status, "workflow = ?": workflow, "run_id > ?": after}
    given = {test: it for test, it in tests.items() if it is not None}
    given["status <> ?"] = PLACEHOLDER
    sql = f"{_SELECT} WHERE {' AND '.join(given)} ORDER BY run_id"
    sql += "" if limit is None else f" LIMIT {min(limit, 2**62):d}"
    runs, waits = list(starmap(Run, tx.rows(sql, *given.values()))), defaultdict(list)
    for group in in_groups(run.id for run in runs if run.last_wait):
        sql = f"SELECT run, id, name, deadline FROM waits WHERE run IN ({marks(len(group))})"
        for number, *wait in tx.rows(f"{sql} ORDER BY number", *group):
            waits[number].append(_wait(*wait))
    return [_info(run, None, waits.get(run.id, ())) for run in runs]


def _info(run: Run, state: Any, waits: Sequence[Wait]) -> RunInfo:
    return RunInfo(
        *(run.run_id, run.status, run.steps, run.updated, state),
        waits=tuple(waits),
        due=run.due if run.lease is None else None,
        signals=run.inbox,
        workflow=run.workflow,
        created=run.created,
        owner=run.owner,
        crashes=run.crashes,
        cancel_requested=run.cancel_requested is not None,
        failure=_failure(run),
    )


def _failure(run: Run) -> Failure | None:
    return None if run.failure is None else Failure(**json.loads(run.failure))


def _fields(document: str) -> dict[str, Any] | None:
    """None if it is no JSON object. A wrapper of the store may have encrypted it, say."""
    try:
        fields = json.loads(document)
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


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


def _waits(tx: Transaction, run: Run) -> list[Wait]:
    rows = tx.rows("SELECT id, name, deadline FROM waits WHERE run = ? ORDER BY number", run.id)
    return [_wait(*row) for row in rows]


def _wait(wait_id: bytes, name: bytes | None, deadline: float | None) -> Wait:
    return Wait(to_text(wait_id), None if name is None else to_text(name), deadline)
