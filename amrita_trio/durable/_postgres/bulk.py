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

from .connection import MESSAGE_SIZE, PostgresConnection, Statement, statement
from .transaction import CLOCK, MOST_JOB_DATA, PostgresTransaction, TransactionMode, size_of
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

# OFFSET 0 keeps the planner from merging the two levels, which would pack a row for each slice.
_CURSOR = f"""
DECLARE slices BINARY NO SCROLL CURSOR FOR
SELECT substring(packed FROM generate_series(1, length(packed), {_SLICE_SIZE}) FOR {_SLICE_SIZE})
FROM (SELECT record_send(found) AS packed FROM ({{query}}) AS found OFFSET 0) AS packing
"""

# Renewal passes over a locked row, so the owner's lease is given back the time that it was locked.
# A lock of under a second is no worse than that of any other transaction, and needs no write.
_EXTEND_LEASE = f"""
UPDATE runs SET lease_until = lease_until + held, due = due + held
FROM (SELECT {CLOCK} - ? AS held) AS timing
WHERE run_id = ? AND lease_until IS NOT NULL AND held >= 1
"""


def for_bulk(mode: TransactionMode) -> TransactionMode:
    """``mode`` with longer time-outs, as both sides have to check, compress and copy the data."""
    settings = {"idle_in_transaction_session_timeout": "15s", **mode.settings}
    return TransactionMode(mode.isolation, settings, extra_seconds=270)


class BulkTransaction(PostgresTransaction):
    """A transaction with no limit on the data of its job.

    Each statement is sent at once, so that the transaction is never idle while more is built.
    """

    _connection: PostgresConnection
    _locked_run_ids: Sequence[str] = ()

    def lock(self, schema: str, run_ids: Collection[str]) -> set[str]:
        locked = super().lock(schema, run_ids)
        self._locked_run_ids = list(locked)
        return locked

    def do(self, sql: str, *parameters: object) -> None:
        self._send_for_job(self._job_statement(sql, parameters), is_change=True)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        if not sql.startswith("SELECT"):  # A cursor takes nothing that changes rows.
            return super().rows(sql, *parameters)
        declaration = self._job_statement(_CURSOR.format(query=sql), parameters)
        return _unpack_rows(io.BufferedReader(_ChunkStream(self._fetch(declaration))))

    def commit(self, *last: Statement) -> list[PGresult]:
        for run_id in self._locked_run_ids:
            self._unsent.append(statement(_EXTEND_LEASE, self._locked_at, run_id))
        return super().commit(*last)

    def _job_statement(self, sql: str, parameters: Sequence[object]) -> Statement:
        """If the parameters are large, this sends the long ones ahead, in pieces."""
        if size_of(parameters) <= MOST_JOB_DATA:
            return statement(sql, *parameters)
        pieces: list[memoryview] = []
        short_parameters = [self._shorten(value, pieces) for value in parameters]
        self._send_pieces(pieces)
        return statement(sql, *short_parameters)

    def _shorten(self, value: object, pieces: list[memoryview]) -> object:
        """Append a long value to ``pieces``, and return the expression that joins it up again.

        Any other value is returned as it is.
        """
        if not isinstance(value, bytes | str) or len(value) <= _SHORT_VALUE:
            return value
        if isinstance(value, str):
            joined = self._cut(escape_nul(value).encode(), pieces)
            return Expression(f"convert_from({joined}, 'UTF8')")
        return Expression(self._cut(value, pieces))

    def _cut(self, data: bytes, pieces: list[memoryview]) -> str:
        """Append ``data`` to ``pieces``, and return the SQL that joins its pieces into a bytea."""
        if len(data) > _LONGEST_VALUE:
            raise self.error(
                f"a value takes {len(data):,} bytes as it is stored, and the limit is 500 MB; "
                "keep large data outside the state"
            )
        first = len(pieces)
        for start in range(0, len(data), _PIECE_SIZE):
            pieces.append(memoryview(data)[start : start + _PIECE_SIZE])
        last = len(pieces) - 1
        return (
            "(SELECT string_agg(decode(current_setting('amrita_trio.piece_' || n), 'base64'), '') "
            f"FROM generate_series({first}, {last}) AS n)"
        )

    def _send_pieces(self, pieces: list[memoryview]) -> None:
        """Store each piece in a numbered setting. Short pieces share a round trip.

        Each statement uses the same names again, which frees the pieces of the one before.
        """
        settings: list[Statement] = []
        size = 0
        for number, piece in enumerate(pieces):
            name = f"amrita_trio.piece_{number}"
            text = base64.b64encode(piece).decode()
            # Without IS NULL, the server would send the whole piece back as its answer.
            settings.append(statement("SELECT set_config(?, ?, true) IS NULL", name, text))
            size += len(piece)
            if size >= _PIECE_SIZE or number == len(pieces) - 1:
                self._send(*settings)
                settings = []
                size = 0

    def _fetch(self, declaration: Statement) -> Iterator[bytes]:
        """Open the cursor, and yield its packed rows in chunks of one round trip each."""
        count = _SLICES_OVER_TCP
        if self._connection.on_unix_socket:
            count = _SLICES_OVER_UNIX_SOCKET
        fetch = statement(f"FETCH {count} FROM slices")
        _, answer = self._send(declaration, fetch)
        while answer.ntuples == count:
            yield _join_slices(answer)
            [answer] = self._send(fetch)
        self._unsent.append(statement("CLOSE slices"))
        yield _join_slices(answer)


def _join_slices(answer: PGresult) -> bytes:
    return b"".join([answer.get_value(row, 0) or b"" for row in range(answer.ntuples)])


class _ChunkStream(io.RawIOBase):
    """A series of chunks as one file, from which a long value is read straight into its own bytes.

    It holds only the unread part of one chunk. An empty chunk is the end of the file.
    """

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size] = self._unread[:size]
        self._unread = self._unread[size:]
        return size


def _unpack_rows(packed: io.BufferedReader) -> list[Any]:
    """A packed row is its number of fields, and then the type, the length and the data of each.

    psycopg has a loader for such records, but it needs each whole in memory beside its values.
    """
    found = []
    while packed.peek():
        field_count = int.from_bytes(packed.read(4))
        row: list[object] = []
        for _ in range(field_count):
            type_oid, length = struct.unpack("!Ii", packed.read(8))
            if length < 0:
                row.append(None)
            else:
                row.append(BINARY_READERS[type_oid](packed.read(length)))
        found.append(tuple(row))
    return found
