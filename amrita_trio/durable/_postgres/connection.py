"""One connection to PostgreSQL, on which any number of statements take one round trip.

The statements travel as one message, with their parameters written as literals. A pipeline of bound
statements would be many messages, and the server runs no timer between two of those: a process
that was stopped halfway through sending them would keep its locks for ever. The server's timer for
an idle transaction does run until a whole message has arrived, so a message must not be long.
Statements that add up to more than ``MESSAGE_SIZE`` therefore take several round trips.

Planning a short statement costs more than running it, so statements are prepared where that is
safe, which is when no pooler is in between.
"""

from __future__ import annotations

import selectors
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import psycopg
import trio
from outcome import Outcome, Value
from psycopg.pq import DiagnosticField, Escaping, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGconn, PGresult

from .address import Address, Unreachable
from .values import TEXT_READERS, Expression, read_text, to_literal, to_parameter

MESSAGE_SIZE = 2**19  # At 1 Mbit/s, this arrives within the 5 s that a transaction may be idle.
_ANSWER_SECONDS = 40.0  # Past the statement time-out, so only a server that is frozen meets it.
_TICK_SECONDS = 0.02  # How often a thread that waits for the server checks whether to give up.

# An answer is large if it has been arriving for this long, and in this many pieces. The time alone
# would not show that, because this process may itself have been held up.
_LARGE_ANSWER_SECONDS = 0.5
_LARGE_ANSWER_PIECES = 8

_GREETING = (
    "SELECT pg_backend_pid(), inet_server_addr() IS NULL, current_setting('is_superuser') = 'on'"
)
_SEPARATOR = b";\n"

_MOST_PREPARED = 200
# A statement with more parameters is a list of rows, and each length of it is another statement.
_MOST_PARAMETERS = 64
_PREPARABLE = ("SELECT", "INSERT", "UPDATE", "DELETE", "WITH")
_DECLARED_TYPES = {bool: b"boolean", int: b"bigint", float: b"float8", bytes: b"bytea"}

_CONNECTION_FAILURE = b"08006"
# An SQLSTATE that begins with one of these means that the session is of no more use.
_SESSION_IS_GONE = (
    "08",  # The connection has failed.
    "57P",  # The server is going down, or an administrator has ended the session.
    "25P03",  # The server has ended the session, because its transaction was idle for too long.
)
_READ_ONLY = "25006"


class Statement(NamedTuple):
    """SQL in which each "?" stands for a parameter. Make one with ``statement``."""

    sql: str
    parameters: list[object]
    script: Sequence[Statement]  # If there are any, their text is passed as one last parameter.
    expects_little: bool  # Whether a large answer is to be given up, with ``AnswerTooLarge``.


def statement(
    sql: str, *parameters: object, script: Sequence[Statement] = (), expects_little: bool = False
) -> Statement:
    """A parameter that cannot be sent raises here, in the work that gave it."""
    return Statement(sql, list(map(to_parameter, parameters)), script, expects_little)


# A pooler may give any transaction to a standby, whatever it said when we connected. An exchange
# that contains this statement raises ``Unreachable`` if a standby has answered it.
ON_THE_PRIMARY = statement("SELECT pg_is_in_recovery()")


def rows(answer: PGresult) -> list[Any]:
    """The rows of an answer, as tuples of Python values."""
    readers = [
        (column, TEXT_READERS.get(answer.ftype(column), read_text))
        for column in range(answer.nfields)
    ]
    found = []
    for row in range(answer.ntuples):
        values = []
        for column, read in readers:
            data = answer.get_value(row, column)
            values.append(None if data is None else read(data))
        found.append(tuple(values))
    return found


class Refused(Exception):
    """The server has rejected a statement, and so the transaction. ``code`` is the SQLSTATE."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.advice: str | None = None  # Set by a caller who knows more than the code tells.


class AnswerTooLarge(Exception):
    """An answer was given up halfway. The connection is only fit to be closed."""


class LibpqSession:
    """Exchanges statements over a libpq connection, which may be someone else's.

    It blocks, and is for one thread at a time. After ``Unreachable`` it is only fit to be closed.

    Any thread may set ``closing``. Whatever the session is waiting for then soon raises
    ``Unreachable``. ``extra_seconds`` is how much longer than usual its statements may run.
    """

    _fatal_codes: tuple[str, ...] = _SESSION_IS_GONE

    def __init__(
        self, pq: PGconn, address: Address, closing: threading.Event, extra_seconds: float = 0.0
    ) -> None:
        self._address = address
        self._closing = closing
        self._extra_seconds = extra_seconds
        self._pq = pq
        self._writer = _StatementWriter(pq)
        self.socket = pq.socket
        self._selector = selectors.DefaultSelector()
        self._selector.register(self.socket, selectors.EVENT_READ)

    def close(self) -> None:
        """This leaves the libpq connection open."""
        self._selector.close()

    @property
    def transaction_status(self) -> int:
        return self._pq.transaction_status

    def exchange(self, statements: Sequence[Statement]) -> list[PGresult]:
        """Run the statements in order, and return the answer to each.

        If the server rejects one, those after it are not run, and this raises ``Refused``.
        """
        commands, positions = self._writer.write(statements)
        expects_little = statements[-1].expects_little
        answers: list[PGresult] = []
        refusal = None
        for message in _messages(commands):
            more_answers, refusal = self._round_trip(message, expects_little)
            answers += more_answers
            if refusal is not None:
                break
        commands.clear()  # They may be large, and a traceback would keep them alive.
        self._writer.note_succeeded(len(answers))

        # This comes before the refusal, which may only be a result of having reached a standby.
        for sent, position in zip(statements, positions, strict=True):
            is_checked = sent is ON_THE_PRIMARY and position < len(answers)
            if is_checked and rows(answers[position]) == [(True,)]:
                raise Unreachable("the server is a standby, and a store needs the primary")
        if refusal is not None:
            raise refusal
        return [answers[position] for position in positions]

    def roll_back(self) -> None:
        if self._pq.transaction_status != TransactionStatus.IDLE:
            self.exchange([statement("ROLLBACK")])

    def notifications(self) -> list[str]:
        """The payloads of the notifications that have arrived. This does not block."""
        payloads: list[str] = []
        with suppress(psycopg.Error):
            # One read may leave some behind, for the reason given in ``_wait_for_socket``.
            while True:
                self._pq.consume_input()
                arrived = list(iter(self._pq.notifies, None))
                if not arrived:
                    return payloads
                for notification in arrived:
                    payloads.append(notification.extra.decode(errors="replace"))
        # Raised out here, so that the driver's error is not chained to it. See ``address.py``.
        raise Unreachable("the connection was lost")

    def _round_trip(
        self, message: bytes, expects_little: bool
    ) -> tuple[list[PGresult], Refused | None]:
        """The answers to the commands that succeeded, and the error of the next if it failed."""
        answers = []
        refusal = None
        try:
            self._send(message)
            for answer in self._receive(expects_little):
                if answer.status != ExecStatus.FATAL_ERROR:
                    answers.append(answer)
                elif refusal is None:
                    refusal = self._refusal(answer)
        except psycopg.Error as error:
            # If the server said why before it hung up, that tells more than the driver can.
            problem = str(refusal or self._address.censor(str(error)))
        else:
            if refusal is None or not refusal.code.startswith(self._fatal_codes):
                return answers, refusal
            problem = str(refusal)
        raise Unreachable(problem)

    def _send(self, message: bytes) -> None:
        _stop_if_set(self._closing)
        self._pq.send_query(message)
        if self._pq.flush():  # True while a part of the message is still unsent.
            self._selector.modify(self.socket, selectors.EVENT_READ | selectors.EVENT_WRITE)
            while self._pq.flush():
                self._wait_for_socket()
            self._selector.modify(self.socket, selectors.EVENT_READ)

    def _receive(self, expects_little: bool) -> Iterator[PGresult]:
        """The answers to the message that was last sent, as they arrive."""
        pieces = 0
        first_piece_at = 0.0
        while True:
            while self._pq.is_busy():
                self._wait_for_socket()
                pieces += 1
                if pieces == 1:
                    first_piece_at = time.monotonic()
                elif expects_little and _is_large(pieces, time.monotonic() - first_piece_at):
                    raise AnswerTooLarge
            answer = self._pq.get_result()
            if answer is None:
                return
            yield answer

    def _wait_for_socket(self) -> None:
        """Block until the socket is ready or a whole answer has arrived, and read what is there."""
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
        # An error that libpq itself reports has no fields, and is about the connection.
        code = answer.error_field(DiagnosticField.SQLSTATE) or _CONNECTION_FAILURE
        message = answer.error_field(DiagnosticField.MESSAGE_PRIMARY) or answer.error_message
        return Refused(code.decode(), self._address.censor(message.decode(errors="replace")))


class PostgresConnection(LibpqSession):
    """A session that owns its libpq connection, and the statements that are prepared there."""

    # Our own writes are refused as read-only only if the server has become a standby.
    _fatal_codes = (*_SESSION_IS_GONE, _READ_ONLY)

    def __init__(
        self, address: Address, closing: threading.Event, extra_seconds: float = 0.0
    ) -> None:
        self._connection = _connect(address, closing)
        with ExitStack() as undo:
            undo.callback(self._connection.close)
            super().__init__(self._connection.pgconn, address, closing, extra_seconds)
            undo.callback(super().close)
            greeting, _ = self.exchange([statement(_GREETING), ON_THE_PRIMARY])
            undo.pop_all()
        [(server_process, on_unix_socket, is_superuser)] = rows(greeting)
        # A pooler makes up the process id that it gives in the handshake, so the two then differ.
        self.is_direct: bool = server_process == self._pq.backend_pid
        self.on_unix_socket: bool = on_unix_socket  # As the server sees it, so past any pooler.
        self.is_superuser: bool = is_superuser
        self._writer.may_prepare = self.is_direct

    def close(self) -> None:
        super().close()
        self._connection.close()


# A statement is prepared once for each combination of its SQL and its parameters' types.
_Signature = tuple[str, tuple[type, ...]]


class _StatementWriter:
    """Turns statements into the commands that are sent, and owns the names of the prepared ones.

    A statement that is worth preparing gets a PREPARE before its first use, in the same message.
    Its name is *unconfirmed* until ``note_succeeded`` shows that the server has run that PREPARE.
    So every name in ``_prepared`` exists in the session, and no name is given out twice.
    """

    def __init__(self, pq: PGconn) -> None:
        self.may_prepare = False
        self._escaping = Escaping(pq)
        self._prepared: dict[_Signature, bytes] = {}
        # Each name has the position of its PREPARE among the commands that were last written.
        self._unconfirmed: dict[_Signature, tuple[bytes, int]] = {}
        self._names_given = 0

    def write(self, statements: Sequence[Statement]) -> tuple[list[bytes], list[int]]:
        """The commands to send, and for each statement the position of its own command."""
        self._unconfirmed.clear()
        commands: list[bytes] = []
        positions = []
        for unwritten in statements:
            command = self._command_for(unwritten, commands)
            positions.append(len(commands))
            commands.append(command)
        return commands, positions

    def note_succeeded(self, count: int) -> None:
        """The server has run the first ``count`` of the commands that were last written.

        How their transaction ends does not matter, because a rollback does not undo PREPARE.
        """
        for signature, (name, position) in self._unconfirmed.items():
            if position < count:
                self._prepared[signature] = name

    def _command_for(self, unwritten: Statement, commands: list[bytes]) -> bytes:
        """Any PREPARE that has to come before the returned command is appended to ``commands``."""
        types = tuple(map(type, unwritten.parameters))
        literals = [to_literal(parameter, self._escaping) for parameter in unwritten.parameters]
        if unwritten.script:
            script = [self._command_for(inner, commands) for inner in unwritten.script]
            types += (str,)
            literals.append(self._escaping.escape_literal(_SEPARATOR.join(script)))
        signature = (unwritten.sql, types)
        name = self._prepared.get(signature) or self._prepare(signature, commands)
        if name is None:
            return _fill_in(unwritten.sql, literals)
        return b"EXECUTE %b%b" % (name, _bracketed(literals))

    def _prepare(self, signature: _Signature, commands: list[bytes]) -> bytes | None:
        """See that ``commands`` has a PREPARE, and return its name, or None if none is worth it."""
        if signature in self._unconfirmed:
            name, _ = self._unconfirmed[signature]
            return name
        sql, types = signature
        if not self._is_worth_preparing(sql, types):
            return None
        self._names_given += 1
        name = b"amrita_%d" % self._names_given
        self._unconfirmed[signature] = (name, len(commands))
        declared = [_DECLARED_TYPES.get(kind, b"unknown") for kind in types]
        numbered = _fill_in(sql, [b"$%d" % number for number in range(1, len(types) + 1)])
        commands.append(b"PREPARE %b%b AS %b" % (name, _bracketed(declared), numbered))
        return name

    def _is_worth_preparing(self, sql: str, types: Sequence[type]) -> bool:
        if not self.may_prepare or not sql.startswith(_PREPARABLE):
            return False
        if Expression in types:  # It may be a subquery, which EXECUTE does not take.
            return False
        return len(self._prepared) < _MOST_PREPARED and len(types) <= _MOST_PARAMETERS


def _bracketed(items: Sequence[bytes]) -> bytes:
    """A list of arguments. SQL wants no brackets around an empty one."""
    return b"(%b)" % b", ".join(items) if items else b""


def _fill_in(sql: str, values: Sequence[bytes]) -> bytes:
    """``sql`` with one of ``values`` in place of each "?"."""
    first, *rest = sql.encode().split(b"?")
    pieces = [first]
    for value, text_after in zip(values, rest, strict=True):
        pieces += (value, text_after)
    return b"".join(pieces)


def _messages(commands: list[bytes]) -> Iterator[bytes]:
    """Join commands into as few messages as can be.

    A message is longer than ``MESSAGE_SIZE`` only if a single command is.
    """
    start = 0
    size = 0
    for end, command in enumerate(commands):
        if size and size + len(command) > MESSAGE_SIZE:
            yield _SEPARATOR.join(commands[start:end])
            start = end
            size = 0
        size += len(command)
    yield _SEPARATOR.join(commands[start:])


def _connect(address: Address, closing: threading.Event) -> psycopg.Connection[Any]:
    """Nothing can interrupt connecting, so it is done in a thread that can be left behind."""

    def discard(abandoned: Future[Outcome[psycopg.Connection[Any]]]) -> None:
        outcome = abandoned.result()
        if isinstance(outcome, Value):
            outcome.unwrap().close()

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
