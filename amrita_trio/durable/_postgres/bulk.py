"""A transaction for one job that sends or reads much data, over a link that may be slow.

The server takes the locks from a process that is stopped by ending a transaction that has been idle
for a few seconds. The time that a message or an answer spends on its way counts as idle. A longer
time-out for a larger state would let a stopped process keep its run for an hour. So the data
travels in pieces, one round trip each, and every piece shows that the process is alive.

To send a long value, its pieces are first stored in settings that last for the transaction, and
the statement joins them. Unlike a temporary table or a large object, a setting needs no right and
is not written to disk.

To read, a cursor packs each row in PostgreSQL's binary format and cuts the result into slices.
"""

from __future__ import annotations

import base64
import io
import struct
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from psycopg.pq.abc import PGresult

from .connection import MESSAGE_SIZE, Statement, statement
from .transaction import CLOCK, PostgresTransaction, TransactionMode, size_of
from .values import BINARY_READERS, Expression, escape_nul

_PIECE_SIZE = MESSAGE_SIZE * 3 // 4  # Base64 makes four characters of three bytes.
_SHORT_VALUE = 256  # Even a statement with a thousand such values fits into about one message.

# The server's values are limited to 1 GB, and an ordinary query reads bytes in hexadecimal.
_LONGEST_VALUE = 500 * 2**20

_SLICE_SIZE = 2048
_SLICES_OVER_TCP = MESSAGE_SIZE // _SLICE_SIZE
# A server that is blocked in writing to a Unix socket obeys no time-out, so there a whole answer
# has to fit into the socket's buffer.
_SLICES_OVER_UNIX_SOCKET = 32

_CURSOR = f"""
DECLARE slices BINARY NO SCROLL CURSOR FOR
SELECT substring(packed FROM generate_series(1, length(packed), {_SLICE_SIZE}) FOR {_SLICE_SIZE})
FROM (SELECT record_send(found) AS packed FROM ({{}}) AS found OFFSET 0) AS packing
"""

# Renewal passes over a locked row, so the owner's lease is given back the time that it was locked.
# A lock of under a second is no worse than that of any other transaction, and needs no write.
_EXTEND_LEASE = f"""
UPDATE runs SET lease_until = lease_until + held, due = due + held
FROM (SELECT {CLOCK} - ? AS held) AS timing
WHERE run_id = ? AND lease_until IS NOT NULL AND held >= 1
"""


def for_bulk(purpose: TransactionMode) -> TransactionMode:
    """Both sides need more time between two pieces, as they check, compress and copy the data."""
    settings = {"idle_in_transaction_session_timeout": "15s", **purpose.settings}
    return TransactionMode(purpose.mode, settings, extra_seconds=270)


class BulkTransaction(PostgresTransaction):
    """Each statement is sent at once, so that the transaction is never idle while more is built."""

    _run_ids: Sequence[str] = ()

    def lock(self, schema: str, run_ids: Collection[str]) -> set[str]:
        locked = super().lock(schema, run_ids)
        self._run_ids = list(locked)
        return locked

    def do(self, sql: str, *parameters: object) -> None:
        self._send_for_job([self._statement(sql, parameters)], changes=True)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        if not sql.startswith("SELECT"):
            return super().rows(sql, *parameters)
        opening = self._statement(_CURSOR.format(sql), parameters)
        return _unpack_rows(io.BufferedReader(_Slices(self._fetch(opening))))

    def commit(self, *last: Statement) -> list[PGresult]:
        for run_id in self._run_ids:
            self._unsent.append(statement(_EXTEND_LEASE, self._locked_at, run_id))
        return super().commit(*last)

    def _statement(self, sql: str, parameters: Sequence[object]) -> Statement:
        if size_of(parameters) <= MESSAGE_SIZE // 2:
            return statement(sql, *parameters)
        pieces: list[memoryview] = []
        replaced = [self._cut(it, pieces) for it in parameters]
        self._store(pieces)
        return statement(sql, *replaced)

    def _cut(self, value: object, pieces: list[memoryview]) -> object:
        """Add a long value to ``pieces``, and give the expression that joins it up again."""
        if not isinstance(value, bytes | str) or len(value) <= _SHORT_VALUE:
            return value
        if isinstance(value, str):
            joined = self._cut_bytes(escape_nul(value).encode(), pieces)
            return Expression(f"convert_from({joined}, 'UTF8')")
        return Expression(self._cut_bytes(value, pieces))

    def _cut_bytes(self, data: bytes, pieces: list[memoryview]) -> str:
        if len(data) > _LONGEST_VALUE:
            raise self.error(
                f"a value takes {len(data):,} bytes as it is stored, and the limit is 500 MB; "
                "keep large data outside the state"
            )
        first = len(pieces)
        for start in range(0, len(data), _PIECE_SIZE):
            pieces.append(memoryview(data)[start : start + _PIECE_SIZE])
        return (
            "(SELECT string_agg(decode(current_setting('amrita_trio.piece_' || n), 'base64'), '') "
            f"FROM generate_series({first}, {len(pieces) - 1}) AS n)"
        )

    def _store(self, pieces: list[memoryview]) -> None:
        """Each statement uses the same names again, which frees the pieces of the one before."""
        settings: list[Statement] = []
        size = 0
        for number, piece in enumerate(pieces):
            text = base64.b64encode(piece).decode()
            name = f"amrita_trio.piece_{number}"
            settings.append(statement("SELECT set_config(?, ?, true) IS NULL", name, text))
            size += len(piece)
            if size >= _PIECE_SIZE or number == len(pieces) - 1:
                self._send(*settings)
                settings = []
                size = 0

    def _fetch(self, opening: Statement) -> Iterator[bytes]:
        """The packed rows, as much at a time as one round trip brings."""
        count = _SLICES_OVER_TCP
        if self._connection.on_unix_socket:
            count = _SLICES_OVER_UNIX_SOCKET
        fetch = statement(f"FETCH {count} FROM slices")
        _, answer = self._send(opening, fetch)
        while answer.ntuples == count:
            yield _joined(answer)
            [answer] = self._send(fetch)
        self._unsent.append(statement("CLOSE slices"))
        yield _joined(answer)


def _joined(answer: PGresult) -> bytes:
    return b"".join([answer.get_value(row, 0) or b"" for row in range(answer.ntuples)])


class _Slices(io.RawIOBase):
    """The packed rows as a file, from which a long value is read straight into its own bytes."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def _unpack_rows(packed: io.BufferedReader) -> list[Any]:
    """A row is its number of fields, and then the type, the length and the data of each."""
    found = []
    while header := packed.read(4):
        row: list[object] = []
        for _ in range(int.from_bytes(header)):
            kind, length = struct.unpack("!Ii", packed.read(8))
            if length < 0:
                row.append(None)
            else:
                row.append(BINARY_READERS[kind](packed.read(length)))
        found.append(tuple(row))
    return found
