"""One connection to PostgreSQL, on which any number of statements take one round trip.

They travel as one message, with their parameters written as literals. A pipeline of bound
statements would be many messages, and the server runs no timer between two of those: a process
that was stopped halfway through sending them would keep its locks for ever. The server's timer for
an idle transaction does run until a whole message has arrived, so a message must not be long.
Statements that add up to more than ``MESSAGE_SIZE`` therefore take several round trips.

Planning a short statement costs more than running it, so statements are prepared where that is
safe: when the process that answers is the one that greeted us, and so no pooler is in between.

PostgreSQL's text cannot hold NUL. It is stored as U+0001 U+0001, and U+0001 as U+0001 U+0002,
which keeps both equality and order.
"""

from __future__ import annotations

import binascii
import re
import selectors
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, NamedTuple

import psycopg
import trio
from outcome import Outcome, Value
from psycopg.pq import DiagnosticField, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGresult

from .address import Address, Unreachable

_ANSWER_SECONDS = 40.0  # Past the statement time-out, so only a server that is frozen meets it.
_TICK_SECONDS = 0.02  # How often a thread that waits for the server looks whether to go on.
MESSAGE_SIZE = 2**19  # At 1 Mbit/s, this arrives within the 5 s that a transaction may be idle.

# An answer is large if it has been arriving for this long, and in this many pieces. The time alone
# would not show that, because this process may itself have been held up.
_LARGE_ANSWER_SECONDS = 0.5
_LARGE_ANSWER_PIECES = 8

_GREETING = (
    "SELECT pg_backend_pid(), inet_server_addr() IS NULL, current_setting('is_superuser') = 'on'"
)
_MOST_PREPARED = 200
_MOST_PARAMETERS = 64  # Longer statements are lists, of which there is one for every length.
_PREPARABLE = ("SELECT", "INSERT", "UPDATE", "DELETE", "WITH")
_TYPES = {bool: "boolean", int: "bigint", float: "float8", bytes: "bytea"}
# The connection has failed, the server is going down or has ended it, or it has become a standby.
_GONE = ("08", "57P", "25P03", "25006")


class Statement(NamedTuple):
    sql: str
    types: tuple[type, ...]
    literals: list[str]
    script: Sequence[Statement]  # If there is one, its text is one more parameter.
    expects_little: bool  # Whether a large answer is to be given up, with ``AnswerTooLarge``.


class Expression(NamedTuple):
    """A parameter that the server works out. The text is ours, never a user's."""

    sql: str


def statement(
    sql: str, *parameters: object, script: Sequence[Statement] = (), expects_little: bool = False
) -> Statement:
    """A parameter that cannot be sent fails here, in the work that gave it."""
    types = tuple(map(type, parameters))
    return Statement(sql, types, list(map(_literal, parameters)), script, expects_little)


# A pooler may give any transaction to a standby, whatever it said when we connected. An exchange
# that contains this statement raises ``Unreachable`` if a standby has answered it.
ON_THE_PRIMARY = Statement("SELECT pg_is_in_recovery()", (), [], (), False)


class Refused(Exception):
    """The server has rejected a statement, and so the transaction."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.advice: str | None = None  # Set by a caller who knows more than the code tells.


class AnswerTooLarge(Exception):
    """An answer was given up halfway. The connection is only fit to be closed."""


class Connection:
    """Blocking, and for one thread at a time. After ``Unreachable`` it is only fit to be closed.

    Any thread may set ``closing``. Whatever this is waiting for then soon raises ``Unreachable``.
    ``extra_seconds`` is how much longer than usual its statements are allowed to run.
    """

    def __init__(
        self, address: Address, closing: threading.Event, extra_seconds: float = 0.0
    ) -> None:
        self._address = address
        self._closing = closing
        self._extra_seconds = extra_seconds
        self._connection = _connect(address, closing)
        self._pq = self._connection.pgconn
        self._prepared: dict[tuple[object, ...], str] = {}
        self._names = 0
        self._selector = selectors.DefaultSelector()
        self.is_direct = False
        try:
            self.socket = self._pq.socket
            self._selector.register(self.socket, selectors.EVENT_READ)
            greeting, _ = self.exchange([statement(_GREETING), ON_THE_PRIMARY])
        except BaseException:
            self.close()
            raise
        [(backend, on_unix_socket, is_superuser)] = rows(greeting)
        self.is_direct = backend == self._pq.backend_pid
        self.on_unix_socket: bool = on_unix_socket  # As the server sees it, so past any pooler.
        self.is_superuser: bool = is_superuser

    def close(self) -> None:
        self._selector.close()
        self._connection.close()

    def exchange(self, statements: Sequence[Statement]) -> list[PGresult]:
        """An answer for each. Nothing after a statement that is ``Refused`` is run."""

        def render(it: Statement) -> str:
            sql, types, literals, script, _ = it
            if script:
                inner = _quoted(";\n".join(map(render, script)))
                types, literals = (*types, str), [*literals, inner]
            key = sql, types
            name = self._prepared.get(key) or (new[key][0] if key in new else None)
            if name is None and self._is_worth_preparing(sql, types):
                self._names += 1
                new[key] = (name := f"amrita_{self._names}"), len(texts)
                texts.append(_preparation(name, sql, types))
            if name is None:
                return _fill(sql, literals)
            return f"EXECUTE {name}{_bracketed(literals)}"

        texts: list[str] = []
        places: list[int] = []
        new: dict[tuple[object, ...], tuple[str, int]] = {}
        for it in statements:
            text = render(it)
            places.append(len(texts))
            texts.append(text)
        answers: list[PGresult] = []
        refusal = None
        for message in _messages(texts):
            more, refusal = self._round_trip(message, statements[-1].expects_little)
            answers += more
            if refusal is not None:
                break
        texts.clear()  # ``render`` refers to itself, so it would keep them until a collection.
        # A rollback does not undo PREPARE.
        self._prepared |= {key: name for key, (name, at) in new.items() if at < len(answers)}
        for it, place in zip(statements, places, strict=True):
            if it is ON_THE_PRIMARY and place < len(answers) and rows(answers[place]) == [(True,)]:
                raise Unreachable("the server is a standby, and a store needs the primary")
        if refusal is not None:
            raise refusal
        return [answers[place] for place in places]

    def roll_back(self) -> None:
        if self._pq.transaction_status != TransactionStatus.IDLE:
            self.exchange([statement("ROLLBACK")])

    def notifications(self) -> list[str]:
        """The payloads that have arrived. Does not block."""
        payloads: list[str] = []
        with suppress(psycopg.Error):
            while True:  # One read may leave some behind, for the reason given in ``_wait``.
                self._pq.consume_input()
                more = [it.extra.decode(errors="replace") for it in iter(self._pq.notifies, None)]
                if not more:
                    return payloads
                payloads += more
        raise Unreachable("the connection was lost")

    def _is_worth_preparing(self, sql: str, types: Sequence[type]) -> bool:
        has_room = len(self._prepared) < _MOST_PREPARED and len(types) <= _MOST_PARAMETERS
        if Expression in types:  # It may be a subquery, which EXECUTE does not take.
            return False
        return self.is_direct and has_room and sql.startswith(_PREPARABLE)

    def _round_trip(
        self, query: bytes, expects_little: bool
    ) -> tuple[list[PGresult], Refused | None]:
        answers, refusal = [], None
        try:
            for answer in self._answers(query, expects_little):
                if answer.status != ExecStatus.FATAL_ERROR:
                    answers.append(answer)
                elif refusal is None:
                    refusal = self._refusal(answer)
        except psycopg.Error as error:
            problem = str(refusal or self._address.censor(str(error)))
        else:
            if refusal is None or not refusal.code.startswith(_GONE):
                return answers, refusal
            problem = str(refusal)
        raise Unreachable(problem)

    def _answers(self, query: bytes, expects_little: bool) -> Iterator[PGresult]:
        _stop_if_set(self._closing)
        self._pq.send_query(query)
        if self._pq.flush():
            self._selector.modify(self.socket, selectors.EVENT_READ | selectors.EVENT_WRITE)
            while self._pq.flush():
                self._wait()
            self._selector.modify(self.socket, selectors.EVENT_READ)
        pieces = 0
        first_piece_at = 0.0
        while True:
            while self._pq.is_busy():
                self._wait()
                pieces += 1
                if pieces == 1:
                    first_piece_at = time.monotonic()
                elif expects_little and _is_large(pieces, time.monotonic() - first_piece_at):
                    raise AnswerTooLarge
            if (answer := self._pq.get_result()) is None:
                return
            yield answer

    def _wait(self) -> None:
        """Until the socket is ready or a whole answer has arrived."""
        limit = _ANSWER_SECONDS + self._extra_seconds
        # Ticks are counted in place of reading a clock, which goes on while a process is stopped.
        for _ in range(round(limit / _TICK_SECONDS)):
            is_ready = self._selector.select(_TICK_SECONDS)
            # Read also if the socket is empty. Older versions of libpq may take only part of a
            # large TLS record, and the rest then waits in the TLS library, where select() is blind.
            self._pq.consume_input()
            if is_ready or not self._pq.is_busy():
                return
            _stop_if_set(self._closing)
        raise Unreachable(f"the server has not answered for {limit:g} seconds")

    def _refusal(self, answer: PGresult) -> Refused:
        code = answer.error_field(DiagnosticField.SQLSTATE) or b"08006"  # libpq's own have none.
        message = answer.error_field(DiagnosticField.MESSAGE_PRIMARY) or answer.error_message
        return Refused(code.decode(), self._address.censor(message.decode(errors="replace")))


def _connect(address: Address, closing: threading.Event) -> psycopg.Connection[Any]:
    """Nothing can interrupt connecting, so it is done in a thread that can be left behind."""

    def discard(late: Future[Outcome[psycopg.Connection[Any]]]) -> None:
        if isinstance(late.result(), Value):
            late.result().unwrap().close()

    attempt: Future[Outcome[psycopg.Connection[Any]]] = Future()
    trio.lowlevel.start_thread_soon(address.connect, attempt.set_result, "amrita_trio connect")
    try:
        while not wait([attempt], _TICK_SECONDS).done:
            _stop_if_set(closing)
    except Unreachable:
        attempt.add_done_callback(discard)
        raise
    return attempt.result().unwrap()


def _stop_if_set(closing: threading.Event) -> None:
    if closing.is_set():
        raise Unreachable("the store is being closed")


def _is_large(pieces: int, seconds: float) -> bool:
    return pieces >= _LARGE_ANSWER_PIECES and seconds >= _LARGE_ANSWER_SECONDS


def _messages(texts: list[str]) -> Iterator[bytes]:
    """As few as can be. One is longer than ``MESSAGE_SIZE`` only if a single statement is."""
    start = size = 0
    for end, text in enumerate(texts):
        if size and size + len(text) > MESSAGE_SIZE:
            yield ";\n".join(texts[start:end]).encode()
            start = end
            size = 0
        size += len(text)
    yield ";\n".join(texts[start:]).encode()


def _preparation(name: str, sql: str, types: Sequence[type]) -> str:
    declared = [_TYPES.get(kind, "unknown") for kind in types]
    numbered = _fill(sql, [f"${number}" for number in range(1, len(types) + 1)])
    return f"PREPARE {name}{_bracketed(declared)} AS {numbered}"


def _bracketed(items: Sequence[str]) -> str:
    return f"({', '.join(items)})" if items else ""


def _fill(sql: str, values: Sequence[str]) -> str:
    first, *rest = sql.split("?")
    return first + "".join([value + after for value, after in zip(values, rest, strict=True)])


def _quoted(text: str) -> str:
    """E'' reads the same under every setting of the server, which '' does not."""
    return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def _literal(value: object) -> str:
    match value:
        case None:
            return "NULL"
        case bool():
            return "TRUE" if value else "FALSE"
        case int():
            if not -(2**63) <= value < 2**63:
                raise OverflowError("a store's integers have 64 bits, and this one needs more")
            return f"({int(value)})"
        case float():
            return f"'{float(value)!r}'::float8"
        case bytes():
            return f"E'\\\\x{value.hex()}'::bytea"
        case str():
            str.encode(value)  # Refuses a lone surrogate.
            return _quoted(without_nul(value))
        case list():
            return f"ARRAY[{', '.join(map(_literal, value))}]::text[]"
        case Expression():
            return value.sql
    raise TypeError(f"a {type(value).__name__} cannot be a statement's parameter")


def without_nul(text: str) -> str:
    return str.replace(text, "\1", "\1\2").replace("\0", "\1\1")


def read_text(data: bytes) -> str:
    text = data.decode()
    if "\1" in text:
        return re.sub("\1([\1\2])", lambda pair: chr(ord(pair[1]) - 1), text)
    return text


# By the number of the type. A sum of integers is "numeric", 1700.
_READERS: dict[int, Callable[[bytes], object]] = {
    16: lambda data: data == b"t",
    17: lambda data: binascii.unhexlify(memoryview(data)[2:]),
    **dict.fromkeys([20, 21, 23], int),
    **dict.fromkeys([700, 701], float),
    1700: lambda data: float(data) if b"." in data else int(data),
}


def rows(answer: PGresult) -> list[Any]:
    readers = [(at, _READERS.get(answer.ftype(at), read_text)) for at in range(answer.nfields)]
    get = answer.get_value
    return [
        tuple([None if (data := get(row, at)) is None else read(data) for at, read in readers])
        for row in range(answer.ntuples)
    ]
