"""One connection to PostgreSQL, on which any number of statements take one round trip.

They travel as one message, with their parameters written as literals. A pipeline of bound
statements would be many messages, and the server runs no timer between two of those: a process
that was stopped halfway through sending them would keep its locks for ever.

Planning a short statement costs more than running it, so statements are prepared where that is
safe: when the process that answers is the one that greeted us, and so no pooler is in between.

PostgreSQL's text cannot hold NUL. It is stored as U+0001 U+0001, and U+0001 as U+0001 U+0002,
which keeps both equality and order.
"""

from __future__ import annotations

import re
import selectors
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGresult

from ._postgres_address import Address, Unreachable

_ANSWER_SECONDS = 40.0  # Past the statement time-out, so only a server that is frozen meets it.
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


def statement(sql: str, *parameters: object, script: Sequence[Statement] = ()) -> Statement:
    """A parameter that cannot be sent fails here, in the work that gave it."""
    return Statement(sql, tuple(map(type, parameters)), list(map(_literal, parameters)), script)


class Refused(Exception):
    """The server has rejected a statement, and so the transaction."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Connection:
    """Blocking, and for one thread at a time. After ``Unreachable`` it is only fit to be closed."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._connection = address.connect()
        self._pq = self._connection.pgconn
        self._prepared: dict[tuple[object, ...], str] = {}
        self._names = 0
        self._selector = selectors.DefaultSelector()
        self.is_direct = False
        try:
            self.socket = self._pq.socket
            self._selector.register(self.socket, selectors.EVENT_READ)
            [answer] = self.exchange([statement("SELECT pg_backend_pid()")])
            self.is_direct = rows(answer) == [(self._pq.backend_pid,)]
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._selector.close()
        self._connection.close()

    def exchange(self, statements: Sequence[Statement]) -> list[PGresult]:
        """An answer for each. Nothing after a statement that is ``Refused`` is run."""

        def render(sql: str, types: tuple[type, ...], literals: list[str], script: Any) -> str:
            if script:
                inner = _quoted(";\n".join([render(*it) for it in script]))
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
            text = render(*it)
            places.append(len(texts))
            texts.append(text)
        answers, refusal = self._round_trip(";\n".join(texts).encode())
        # A rollback does not undo PREPARE.
        self._prepared |= {key: name for key, (name, at) in new.items() if at < len(answers)}
        if refusal is not None:
            raise refusal
        return [answers[place] for place in places]

    def roll_back(self) -> None:
        if self._pq.transaction_status != TransactionStatus.IDLE:
            self.exchange([statement("ROLLBACK")])

    def notifications(self) -> list[str]:
        """The payloads that have arrived. Does not block."""
        with suppress(psycopg.Error):
            self._pq.consume_input()
            return [it.extra.decode(errors="replace") for it in iter(self._pq.notifies, None)]
        raise Unreachable("the connection was lost")

    def _is_worth_preparing(self, sql: str, types: Sequence[type]) -> bool:
        has_room = len(self._prepared) < _MOST_PREPARED and len(types) <= _MOST_PARAMETERS
        return self.is_direct and has_room and sql.startswith(_PREPARABLE)

    def _round_trip(self, query: bytes) -> tuple[list[PGresult], Refused | None]:
        answers, refusal = [], None
        try:
            for answer in self._answers(query):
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

    def _answers(self, query: bytes) -> Iterator[PGresult]:
        self._pq.send_query(query)
        if self._pq.flush():
            self._selector.modify(self.socket, selectors.EVENT_READ | selectors.EVENT_WRITE)
            while self._pq.flush():
                self._wait()
            self._selector.modify(self.socket, selectors.EVENT_READ)
        while True:
            while self._pq.is_busy():
                self._wait()
            if (answer := self._pq.get_result()) is None:
                return
            yield answer

    def _wait(self) -> None:
        # Asked twice, as the time may have passed while this process itself was stopped.
        if not (self._selector.select(_ANSWER_SECONDS) or self._selector.select(0)):
            raise Unreachable(f"the server has not answered for {_ANSWER_SECONDS:g} seconds")
        self._pq.consume_input()

    def _refusal(self, answer: PGresult) -> Refused:
        code = answer.error_field(DiagnosticField.SQLSTATE) or b"08006"  # libpq's own have none.
        message = answer.error_field(DiagnosticField.MESSAGE_PRIMARY) or answer.error_message
        return Refused(code.decode(), self._address.censor(message.decode(errors="replace")))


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
            return _quoted(str.replace(value, "\1", "\1\2").replace("\0", "\1\1"))
        case list():
            return f"ARRAY[{', '.join(map(_literal, value))}]::text[]"
    raise TypeError(f"a {type(value).__name__} cannot be a statement's parameter")


def _text(data: bytes) -> str:
    text = data.decode()
    if "\1" in text:
        return re.sub("\1([\1\2])", lambda pair: chr(ord(pair[1]) - 1), text)
    return text


# By the number of the type. A sum of integers is "numeric", 1700.
_READERS: dict[int, Callable[[bytes], object]] = {
    16: lambda data: data == b"t",
    17: lambda data: bytes.fromhex(data[2:].decode()),
    **dict.fromkeys([20, 21, 23], int),
    **dict.fromkeys([700, 701], float),
    1700: lambda data: float(data) if b"." in data else int(data),
}


def rows(answer: PGresult) -> list[Any]:
    readers = [(at, _READERS.get(answer.ftype(at), _text)) for at in range(answer.nfields)]
    get = answer.get_value
    return [
        tuple([None if (data := get(row, at)) is None else read(data) for at, read in readers])
        for row in range(answer.ntuples)
    ]
