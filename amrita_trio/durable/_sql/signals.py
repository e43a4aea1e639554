"""The stored inbox of a run: checking a signal, storing it, waking the run, and reading it back.

A signal stays in the table ``signals`` until a commit says that it was taken. Only the run's owner
gives signals to waits: each that has a ``wait_id`` to that wait, and the others, in order, each to
the oldest open wait of its name that it is in time for. A sender loads nothing of the run. It puts
the rows of ``waits`` and ``signals`` to the same rule of admission that ``pc.send`` uses.

Names and ids are the user's text, and are stored as bytes so that any string survives.
"""

from __future__ import annotations

import hashlib
import json
import reprlib
import zlib
from collections.abc import Iterator
from typing import Self

import attrs

from ..._traceparent import current_traceparent
from ..._values import encode
from ...exceptions import SignalRefused, SnapshotError
from ...runtime._durable import Admission, ListedWait, admit
from .._handle import CANCELLATION, StoredSignal
from .backend import Transaction, damaged, marks, to_bytes, to_text
from .runs import RunRow, require, update

_MAX_PAYLOAD_BYTES = 16 * 2**20
_MAX_TEXT_LENGTH = 65_536

# A condition on a row of ``waits``: some signal has been sent with that wait's id.
_IS_ADDRESSED = (
    "EXISTS (SELECT 1 FROM signals WHERE signals.run = waits.run "
    "AND signals.name = waits.name AND signals.wait_id = waits.id)"
)

# The user's text may be long, so error messages quote only a part of it.
_short = reprlib.Repr()
_short.maxstring = 100
_short.maxother = 100


@attrs.frozen
class CheckedSignal:
    """A signal that any store can hold. ``payload`` is JSON. Make one with ``checked``."""

    name: str
    payload: str
    key: str | None
    wait_id: str | None
    traceparent: str | None = attrs.Factory(current_traceparent)

    @classmethod
    def checked(cls, name: str, value: object, key: str | None, wait_id: str | None) -> Self:
        """Check the arguments of ``store.send``, and encode the payload."""
        _check_text("a signal's name", name)
        if key is not None:
            _check_text("key", key)
        if wait_id is not None:
            _check_text("wait_id", wait_id)
        return cls(name, _payload_as_json(name, value), key, wait_id)


def _check_text(what: str, text: object) -> None:
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {_short.repr(text)}")
    if not 0 < len(text) <= _MAX_TEXT_LENGTH:
        raise ValueError(
            f"{what} must have 1 to {_MAX_TEXT_LENGTH:,} characters, not {len(text):,}"
        )


def _payload_as_json(name: str, value: object) -> str:
    what = f"the payload of signal {_short.repr(name)}"
    data = encode(value, what)
    try:
        payload = json.dumps(data)
    except (TypeError, ValueError, RecursionError) as error:
        raise SnapshotError(f"{what} cannot be saved: {error}") from error
    # The text is ASCII, so its length is its size in bytes.
    if len(payload) > _MAX_PAYLOAD_BYTES:
        raise SnapshotError(
            f"{what} is {len(payload):,} bytes as JSON, and the limit is 16 MB; "
            "keep the data elsewhere, and send where it is"
        )
    return payload


# Sending


def accept(tx: Transaction, run_id: str, signal: CheckedSignal) -> RunRow | None:
    """Store the signal, or raise ``SignalRefused``. The transaction must hold the run's lock.

    Returns the run's row as it was before, or None if the signal's key has been used already.
    """
    run = require(tx, run_id)
    # A refusal rolls the transaction back, so it does not use up the key.
    if signal.key is not None and not _use_key(tx, run, signal.key):
        return None

    now = tx.now()
    reason = _reason_to_refuse(tx, run, signal, now)
    if reason is not None:
        raise SignalRefused(
            f"run {_short.repr(run_id)} cannot take signal {_short.repr(signal.name)}: {reason}"
        )

    _insert(tx, run, signal, now)
    update(tx, run, {"inbox": run.inbox + 1})
    if _is_parked_and_not_due(run, now) and _is_awaited(tx, run, signal.name, now):
        update(tx, run, {"due": now})
    return run


def post_cancellation(tx: Transaction, run: RunRow, now: float) -> None:
    """Tell the run's owner to cancel it. No wait takes this row, so later owners get it too."""
    _insert(tx, run, CheckedSignal(CANCELLATION, "", None, None, traceparent=None), now)


def _use_key(tx: Transaction, run: RunRow, key: str) -> bool:
    """Record the key. Returns False if the run has seen it before."""
    sql = "INSERT INTO signal_keys (run, digest) VALUES (?, ?) ON CONFLICT DO NOTHING"
    return bool(tx.change(sql, run.id, hashlib.sha256(to_bytes(key)).digest()))


def _insert(tx: Transaction, run: RunRow, signal: CheckedSignal, now: float) -> None:
    number = run.last_signal + 1
    name = to_bytes(signal.name)
    wait_id = None if signal.wait_id is None else to_bytes(signal.wait_id)
    payload = signal.payload.encode()
    checksum = _checksum(name, wait_id, payload)
    tx.do(
        "INSERT INTO signals (run, number, name, wait_id, sent, checksum, traceparent, payload) "
        f"VALUES ({marks(8)})",
        *(run.id, number, name, wait_id, now, checksum, signal.traceparent, payload),
    )
    update(tx, run, {"last_signal": number})


def _is_parked_and_not_due(run: RunRow, now: float) -> bool:
    # While a run is leased, its column "due" holds the end of the lease. Its owner sees to signals.
    if run.status != "waiting" or run.lease_until is not None:
        return False
    return run.due is None or run.due > now


def _is_awaited(tx: Transaction, run: RunRow, name: str, now: float) -> bool:
    """Whether the run has a wait for this name whose deadline is still to come.

    That wait may have its answer already. But then the run is due already, and waking it is right.
    """
    sql = (
        "SELECT 1 FROM waits WHERE run = ? AND name = ? "
        "AND (deadline IS NULL OR deadline > ?) LIMIT 1"
    )
    return bool(tx.rows(sql, run.id, to_bytes(name), now))


# Admission


def _reason_to_refuse(
    tx: Transaction, run: RunRow, signal: CheckedSignal, now: float
) -> str | None:
    """Return the end of the error message, or None if the signal may be stored."""
    if run.status == "finished":
        return "the run has finished; start another"
    if run.status == "cancelled" or run.cancel_requested is not None:
        return "the run has been cancelled; start another"

    addressee = None if signal.wait_id is None else _find_wait(tx, run, signal.wait_id)
    admission = admit(
        signal.name,
        signal.wait_id,
        now,
        signal_count=run.inbox,
        addressee=addressee,
        unanswered=_unaddressed_waits(tx, run, signal.name),
        unmatched=_arrivals_without_a_wait_id(tx, run, signal.name),
    )
    if admission is Admission.ADMITTED:
        return None
    if admission is Admission.INBOX_FULL:
        return f"its inbox is full, with {run.inbox:,} signals; let the run take some first"
    assert signal.wait_id is not None
    return (
        f"wait {_short.repr(str.__str__(signal.wait_id))} {_why_stale(admission, addressee)}; "
        "inspect_run() gives the waits that are open"
    )


def _why_stale(admission: Admission, wait: ListedWait | None) -> str:
    if wait is None:
        return "is over, or was never this run's"
    if admission is Admission.PAST_DEADLINE:
        return "is past its deadline"
    if admission is Admission.ANSWERED:
        return "has its answer already"
    if wait.name is None:
        return "is a SLEEP"
    return f"is for {_short.repr(wait.name)}"


def _find_wait(tx: Transaction, run: RunRow, wait_id: str) -> ListedWait | None:
    sql = (
        f"SELECT name, deadline, CASE WHEN {_IS_ADDRESSED} THEN 1 ELSE 0 END "
        "FROM waits WHERE run = ? AND id = ?"
    )
    rows = tx.rows(sql, run.id, to_bytes(wait_id))
    if not rows:
        return None
    [(name, deadline, is_addressed)] = rows
    return ListedWait(wait_id, None if name is None else to_text(name), deadline, is_addressed == 1)


# The next two are generators, so that their queries are made only if ``admit`` needs the rows.


def _unaddressed_waits(tx: Transaction, run: RunRow, name: str) -> Iterator[ListedWait]:
    sql = (
        "SELECT id, deadline FROM waits "
        f"WHERE run = ? AND name = ? AND NOT {_IS_ADDRESSED} ORDER BY number"
    )
    for wait_id, deadline in tx.rows(sql, run.id, to_bytes(name)):
        yield ListedWait(to_text(wait_id), name, deadline)


def _arrivals_without_a_wait_id(tx: Transaction, run: RunRow, name: str) -> Iterator[float]:
    sql = "SELECT sent FROM signals WHERE run = ? AND name = ? AND wait_id IS NULL ORDER BY number"
    for (sent,) in tx.rows(sql, run.id, to_bytes(name)):
        yield sent


# Reading


def read_after(tx: Transaction, run: RunRow, after: int) -> list[StoredSignal]:
    """The signals in the run's inbox whose number is above ``after``, in order."""
    if run.last_signal <= after:
        return []
    rows = tx.rows(
        "SELECT number, name, wait_id, sent, checksum, traceparent, payload FROM signals "
        "WHERE run = ? AND number > ? ORDER BY number",
        *(run.id, after),
    )
    signals = []
    for number, name, wait_id, sent, checksum, traceparent, payload in rows:
        # SQLite lets any column hold any type, so damage can show as a wrong type too.
        are_bytes = all(type(value) is bytes for value in (name, payload, wait_id or b""))
        if not are_bytes or checksum != _checksum(name, wait_id, payload):
            raise damaged(tx, run.run_id)
        wait_id_text = None if wait_id is None else to_text(wait_id)
        signals.append(
            StoredSignal(number, to_text(name), payload.decode(), wait_id_text, sent, traceparent)
        )
    return signals


def _checksum(name: bytes, wait_id: bytes | None, payload: bytes) -> int:
    return zlib.crc32(payload, zlib.crc32(name + b" " + (wait_id or b"")))
