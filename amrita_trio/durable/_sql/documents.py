"""A run's document, which is in its row, and its parts, which are in the table "parts".

A database checks its own structures but not our text, so the document and each part have a CRC-32.
The row also has the sum of its parts' checksums, which shows a part that is missing or out of date.
Whatever reads them here raises a ``StoreError`` if they are damaged.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from . import runs
from .backend import Transaction, damaged, marks, to_bytes, to_text
from .runs import RunRow

# Ranges of the names of parts, for ``read_parts_between``. ``_claim/document.py`` lists the names.
STATE_PARTS = b"s", b"t"
SHAPE_PART = b"g", b"g\0"
CHILDREN_PARTS = b"c", b"d"

_SELECT_PARTS = "SELECT key, checksum, body FROM parts WHERE run = ?"


def document_checksum(steps: int, document: bytes) -> int:
    return zlib.crc32(document, zlib.crc32(f"{steps} ".encode()))


def _document_checksum_of_format_1(run: RunRow, document: bytes) -> int:
    """Format 1 counted the status in. Its migration keeps the checksums, so it hides no damage."""
    return zlib.crc32(document, zlib.crc32(f"{run.status} {run.steps} ".encode()))


def _part_checksum(key: bytes, body: bytes) -> int:
    """Never 0, so that a sum of 0 means that there are no parts."""
    return zlib.crc32(body, zlib.crc32(key)) or 1


def read_document(tx: Transaction, run: RunRow) -> str:
    [(checksum, document)] = tx.rows("SELECT checksum, document FROM runs WHERE id = ?", run.id)
    return checked_document(tx, run, checksum, document)


def checked_document(tx: Transaction, run: RunRow, checksum: int, document: bytes) -> str:
    is_sound = isinstance(document, bytes) and (
        checksum == document_checksum(run.steps, document)
        or checksum == _document_checksum_of_format_1(run, document)
    )
    if not is_sound:
        raise damaged(tx, run.run_id)
    return to_text(document)


def read_parts(tx: Transaction, run: RunRow) -> dict[str, str]:
    return checked_whole(tx, run, part_rows(tx, run))


def part_rows(tx: Transaction, run: RunRow) -> list[Any]:
    """The key, the checksum and the body of each part, unchecked."""
    return tx.rows(_SELECT_PARTS, run.id)


def checked_whole(tx: Transaction, run: RunRow, rows: list[Any]) -> dict[str, str]:
    """The parts in these rows, which have to be all the parts that ``run`` has."""
    parts = _checked_parts(tx, run, rows)
    if sum(checksum for _, checksum, _ in rows) != run.parts_checksum:
        raise damaged(tx, run.run_id)
    return parts


def read_parts_between(tx: Transaction, run: RunRow, first: bytes, end: bytes) -> dict[str, str]:
    """The parts named from ``first`` to just before ``end``. A missing one goes unnoticed."""
    rows = tx.rows(f"{_SELECT_PARTS} AND key >= ? AND key < ?", run.id, first, end)
    return _checked_parts(tx, run, rows)


def _checked_parts(tx: Transaction, run: RunRow, rows: list[Any]) -> dict[str, str]:
    parts = {}
    for key, checksum, body in rows:
        # SQLite lets a column hold a value of any type.
        are_bytes = type(key) is bytes and type(body) is bytes
        if not (are_bytes and checksum == _part_checksum(key, body)):
            raise damaged(tx, run.run_id)
        parts[to_text(key)] = to_text(body)
    return parts


def write_parts(
    tx: Transaction,
    run: RunRow,
    parts: Sequence[tuple[str, str | None]],
    columns: Mapping[str, object],
) -> None:
    """Store one group of parts, and remove those whose text is None.

    The run's row has to be updated for its sum of checksums. The same statement also writes
    ``columns``, so that a save updates the row only once.
    """
    keys = []
    removed_keys = []
    rows = []
    new_checksums = 0
    for name, text in parts:
        key = to_bytes(name)
        keys.append(key)
        if text is None:
            removed_keys.append(key)
            continue
        body = to_bytes(text)
        checksum = _part_checksum(key, body)
        new_checksums += checksum
        rows.append((run.id, key, checksum, body))

    # This comes first, because it subtracts the checksums of the parts that are being replaced.
    is_replaced, parameters = runs.one_of("key", keys)
    other_columns = f"{runs.assignments(columns)}, " if columns else ""
    tx.do(
        f"UPDATE runs SET {other_columns}parts_checksum = parts_checksum + ? - "
        f"(SELECT coalesce(sum(checksum), 0) FROM parts WHERE run = ? AND {is_replaced}) "
        "WHERE id = ?",
        *(*columns.values(), new_checksums, run.id, *parameters, run.id),
    )
    if removed_keys:
        runs.delete_from(tx, "parts", run, "key", removed_keys)
    if rows:
        tx.do(
            "INSERT INTO parts (run, key, checksum, body) "
            f"VALUES {marks(len(rows), '(?, ?, ?, ?)')} ON CONFLICT (run, key) "
            "DO UPDATE SET checksum = excluded.checksum, body = excluded.body",
            *chain.from_iterable(rows),
        )
