"""Writing and reading a run: its row, its parts and its open waits.

A database checks its own structures but not our text, so the document and each part have a CRC-32.
The row also has the sum of its parts' checksums, which shows a part that is missing or out of date.
"""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, starmap
from typing import Any

import attrs

from ..exceptions import SnapshotError
from ..types import Wait
from ._ledger import Change, Stored
from ._sql import Transaction, damaged, in_groups, marks, to_bytes, to_text
from ._state import plain_state
from ._store import Saved, Status

_STATE_KEYS = b"s", b"t"  # From, and up to.


@attrs.frozen
class RunInfo:
    """A stored run. Times are in seconds since the epoch, and ``state`` is plain data.

    ``waits`` are its open waits, oldest first. ``due`` is when a "waiting" run has reason to go on,
    if it has any. ``signals`` counts those that it has been sent and has not taken.
    """

    run_id: str
    status: Status
    steps: int
    updated: float
    state: Any = None
    waits: tuple[Wait, ...] = attrs.field(default=(), kw_only=True)
    due: float | None = attrs.field(default=None, kw_only=True)
    signals: int = attrs.field(default=0, kw_only=True)


@attrs.frozen
class Run:
    """The short columns of a run's row."""

    id: int
    run_id: str
    status: Status
    steps: int
    updated: float
    due: float | None
    shape: str | None
    fence: int
    last_signal: int
    inbox: int
    last_wait: int
    parts_checksum: int


_SELECT = f"SELECT {', '.join(attrs.fields_dict(Run))} FROM runs"


def find(tx: Transaction, run_id: str) -> Run | None:
    rows = tx.rows(f"{_SELECT} WHERE run_id = ?", run_id)
    return Run(*rows[0]) if rows else None


def create(tx: Transaction, run_id: str, status: Status, now: float) -> Run:
    tx.change(
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "VALUES (?, ?, 0, ?, ?, 0, ?)",
        *(run_id, status, now, now, b""),
    )
    run = find(tx, run_id)
    assert run is not None
    return run


def delete(tx: Transaction, run_id: str) -> bool:
    if (run := find(tx, run_id)) is None:
        return False
    for table in ("parts", "waits", "signals", "signal_keys", "history"):
        tx.change(f"DELETE FROM {table} WHERE run = ?", run.id)
    tx.change("DELETE FROM runs WHERE id = ?", run.id)
    return True


def clear(tx: Transaction, run: Run) -> Run:
    """Remove what only describes the document that is about to be replaced."""
    if run.shape is None and not (run.parts_checksum or run.last_wait):
        return run
    tx.change("DELETE FROM parts WHERE run = ?", run.id)
    tx.change("DELETE FROM waits WHERE run = ?", run.id)
    tx.change(
        "UPDATE runs SET shape = NULL, parts_checksum = 0, last_wait = 0 WHERE id = ?", run.id
    )
    return attrs.evolve(run, shape=None, parts_checksum=0, last_wait=0)


def write(tx: Transaction, run: Run, change: Change, now: float, due: float | None) -> None:
    document = to_bytes(change.document)
    columns: dict[str, object] = {
        "steps": change.steps,
        "updated": now,
        "checksum": _checksum(change.status, change.steps, document),
        "document": document,
    }
    # Only what differs: to name a column is to rewrite its indexes, whatever the value.
    if change.status != run.status:
        columns["status"] = change.status
    if due != run.due:
        columns["due"] = due
    if change.shape not in (None, run.shape):
        columns["shape"] = change.shape
    if change.parts:
        columns["parts_checksum"] = run.parts_checksum + _write_parts(tx, run, change.parts)
    if change.opened:
        _open_waits(tx, run, change.opened)
        columns["last_wait"] = run.last_wait + len(change.opened)
    if change.closed:
        _remove(tx, run, "waits", "id", [to_bytes(wait_id) for wait_id in change.closed])
    if change.status == "finished" and (run.last_wait or change.opened):
        tx.change("DELETE FROM waits WHERE run = ?", run.id)
    if change.taken:
        columns["inbox"] = run.inbox - _remove(tx, run, "signals", "number", change.taken)
    tx.change(
        f"UPDATE runs SET {' = ?, '.join(columns)} = ? WHERE id = ?", *columns.values(), run.id
    )


def _write_parts(tx: Transaction, run: Run, parts: Mapping[str, str | None]) -> int:
    """Gives what that adds to the sum of their checksums."""
    added = 0
    for group in in_groups(parts.items()):
        keys, removed, rows = [], [], []
        for name, text in group:
            keys.append(key := to_bytes(name))
            if text is None:
                removed.append(key)
            else:
                body = to_bytes(text)
                added += (checksum := _part_checksum(key, body))
                rows.append((run.id, key, checksum, body))
        sql = f"SELECT sum(checksum) FROM parts WHERE run = ? AND key IN ({marks(len(keys))})"
        added -= int(tx.rows(sql, run.id, *keys)[0][0] or 0)
        if removed:
            _remove(tx, run, "parts", "key", removed)
        if rows:
            tx.change(
                "INSERT INTO parts (run, key, checksum, body) "
                f"VALUES {marks(len(rows), '(?, ?, ?, ?)')} ON CONFLICT (run, key) "
                "DO UPDATE SET checksum = excluded.checksum, body = excluded.body",
                *chain.from_iterable(rows),
            )
    return added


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
        tx.change(
            "INSERT INTO waits (run, id, number, name, deadline) "
            f"VALUES {marks(len(group), '(?, ?, ?, ?, ?)')} ON CONFLICT (run, id) "
            "DO UPDATE SET name = excluded.name, deadline = excluded.deadline",
            *chain.from_iterable(group),
        )


def _remove(tx: Transaction, run: Run, table: str, column: str, values: Sequence[object]) -> int:
    sql = f"DELETE FROM {table} WHERE run = ? AND {column} IN"
    return sum(tx.change(f"{sql} ({marks(len(it))})", run.id, *it) for it in in_groups(values))


def _checksum(status: str, steps: int, document: bytes) -> int:
    """As in format 1, so that a migration neither has to read documents nor can hide damage."""
    return zlib.crc32(document, zlib.crc32(f"{status} {steps} ".encode()))


def _part_checksum(key: bytes, body: bytes) -> int:
    """Never 0, so that a sum of 0 means that there are no parts."""
    return zlib.crc32(body, zlib.crc32(key)) or 1


def read(tx: Transaction, run: Run) -> Stored:
    return Stored(run.status, run.steps, _document(tx, run), _parts(tx, run), _waits(tx, run))


def read_whole(tx: Transaction, run_id: str) -> Saved | None:
    if (run := find(tx, run_id)) is None:
        return None
    document = _document(tx, run)
    if parts := _parts(tx, run):
        if (fields := _fields(document)) is None:
            raise damaged(tx, run_id)
        document = json.dumps({**fields, "parts": fields.get("parts", {}) | parts})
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
            state = plain_state(state, fields.get("parts", {}) | stored)
        except (LookupError, TypeError, ValueError, SnapshotError) as error:
            raise damaged(tx, run_id) from error
    return _info(run, state, _waits(tx, run))


def listing(tx: Transaction, status: Status | None) -> list[RunInfo]:
    where, values = ("", ()) if status is None else ("WHERE status = ?", (status,))
    waits = defaultdict(list)
    for run, *wait in tx.rows(
        "SELECT run, waits.id, name, deadline FROM waits JOIN runs ON runs.id = run "
        f"{where} ORDER BY number",
        *values,
    ):
        waits[run].append(_wait(*wait))
    runs = starmap(Run, tx.rows(f"{_SELECT} {where} ORDER BY run_id", *values))
    return [_info(run, None, waits.get(run.id, ())) for run in runs]


def _info(run: Run, state: Any, waits: Sequence[Wait]) -> RunInfo:
    released = run.run_id, run.status, run.steps, run.updated, state
    return RunInfo(*released, waits=tuple(waits), due=run.due, signals=run.inbox)


def _fields(document: str) -> dict[str, Any] | None:
    """None if it is no JSON object. A wrapper of the store may have encrypted it, say."""
    try:
        fields = json.loads(document)
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _document(tx: Transaction, run: Run) -> str:
    [(checksum, document)] = tx.rows("SELECT checksum, document FROM runs WHERE id = ?", run.id)
    if not isinstance(document, bytes) or checksum != _checksum(run.status, run.steps, document):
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
