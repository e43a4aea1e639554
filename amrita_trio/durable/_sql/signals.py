"""The stored inbox of a run: checking a signal, storing it, waking the run, and reading it back.

A signal stays in the table ``signals`` until a commit says that it was taken. Only the run's owner
gives signals to waits: each that has a ``wait_id`` to that wait, and the others, in order, each to
the oldest open wait of its name that can take it. A sender loads nothing of the run. It puts the
rows of ``waits`` and ``signals`` to the same rule of admission that ``pc.send`` uses. Of the type
that a wait expects it has only a schema, so the owner may yet have to set the signal aside.

Names and ids are the user's text, and are stored as bytes so that any string survives.
"""

from __future__ import annotations

import functools
import hashlib
import json
import reprlib
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import attrs

from ..._from_json import content_of, encode_payload, why_unfit
from ..._traceparent import current_traceparent
from ..._values import bounded_json
from ...exceptions import SignalRefused
from ...runtime._durable import (
    Admission,
    ListedSignal,
    ListedWait,
    admit,
    refusal_of_payload,
    story_of_sending,
)
from .._handle import CANCELLATION, StoredSignal
from .._store import event_record
from . import history
from .backend import Transaction, damaged, in_groups, marks, to_bytes, to_text
from .runs import RunRow, require, update

_MAX_PAYLOAD_MEGABYTES = 16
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
    advice = "keep the data elsewhere, and send where it is"
    return bounded_json(encode_payload(value, what), what, _MAX_PAYLOAD_MEGABYTES, advice)


# Sending


def accept(tx: Transaction, run_id: str, signal: CheckedSignal) -> RunRow | None:
    """Store the signal, or raise ``SignalRefused``. The transaction must hold the run's lock.

    Returns the run's row as it was before, or None if the signal's key has been used already.
    Nothing is written unless the signal is stored, so a refusal does not use up the key.
    """
    run = require(tx, run_id)
    if signal.key is not None and _is_key_used(tx, run, signal.key):
        return None

    now = tx.now()
    awaiting = _any_wait_for(tx, run, signal, now)
    reason = _reason_to_refuse(tx, run, signal, awaiting, now)
    if reason is not None:
        raise SignalRefused(
            f"run {_short.repr(run_id)} cannot take signal {_short.repr(signal.name)}: {reason}"
        )

    record = event_record("signal", now, story_of_sending(signal.name, signal.wait_id))
    columns: dict[str, object] = {
        "last_signal": _insert(tx, run, signal, now),
        "inbox": run.inbox + 1,
        "last_history": history.add(tx, run, [record]),
    }
    # That wait may have its answer already. But then the run is due already, so this does no harm.
    if awaiting is not None and _is_parked_and_not_due(run, now):
        columns["due"] = now
    update(tx, run, columns)
    return run


def post_cancellation(tx: Transaction, run: RunRow, now: float) -> None:
    """Tell the run's owner to cancel it. No wait takes this row, so later owners get it too."""
    signal = CheckedSignal(CANCELLATION, "", None, None, traceparent=None)
    update(tx, run, {"last_signal": _insert(tx, run, signal, now)})


def _is_key_used(tx: Transaction, run: RunRow, key: str) -> bool:
    sql = "SELECT 1 FROM signal_keys WHERE run = ? AND digest = ?"
    return bool(tx.rows(sql, run.id, _digest(key)))


def _digest(key: str) -> bytes:
    return hashlib.sha256(to_bytes(key)).digest()


def _insert(tx: Transaction, run: RunRow, signal: CheckedSignal, now: float) -> int:
    """Returns the new value of the row's ``last_signal``, which the caller has to write."""
    number = run.last_signal + 1
    key_digest = None
    if signal.key is not None:
        key_digest = _digest(signal.key)
        tx.do("INSERT INTO signal_keys (run, digest) VALUES (?, ?)", run.id, key_digest)
    name = to_bytes(signal.name)
    wait_id = None if signal.wait_id is None else to_bytes(signal.wait_id)
    payload = signal.payload.encode()
    checksum = _checksum(name, wait_id, payload)
    tx.do(
        "INSERT INTO signals "
        "(run, number, name, wait_id, sent, checksum, traceparent, key_digest, payload) "
        f"VALUES ({marks(9)})",
        *(run.id, number, name, wait_id, now, checksum, signal.traceparent, key_digest, payload),
    )
    return number


def _is_parked_and_not_due(run: RunRow, now: float) -> bool:
    # While a run is leased, its column "due" holds the end of the lease. Its owner sees to signals.
    if run.status != "waiting" or run.lease_until is not None:
        return False
    return run.due is None or run.due > now


def _any_wait_for(
    tx: Transaction, run: RunRow, signal: CheckedSignal, now: float
) -> ListedWait | None:
    """The wait that the signal names, or else one of its name whose deadline is still to come."""
    if signal.wait_id is not None:
        return _find_wait(tx, run, signal.wait_id)
    if not run.last_wait:
        return None
    sql = (
        "SELECT id, deadline, expect FROM waits WHERE run = ? AND name = ? "
        "AND (deadline IS NULL OR deadline > ?) LIMIT 1"
    )
    for wait_id, deadline, expect in tx.rows(sql, run.id, to_bytes(signal.name), now):
        return ListedWait(to_text(wait_id), signal.name, deadline, expected=expect)
    return None


# Admission


def _reason_to_refuse(
    tx: Transaction, run: RunRow, signal: CheckedSignal, awaiting: ListedWait | None, now: float
) -> str | None:
    """Return the end of the error message, or None if the signal may be stored.

    ``awaiting`` is what ``_any_wait_for`` has found.
    """
    if run.status == "finished":
        return "the run has finished; start another"
    if run.status == "cancelled" or run.cancel_requested is not None:
        return "the run has been cancelled; start another"

    addressee = None if signal.wait_id is None else awaiting
    admission = admit(
        signal.name,
        signal.wait_id,
        now,
        signal_count=run.inbox,
        addressee=addressee,
        unanswered=_unaddressed_waits(tx, run, signal.name),
        unmatched=_unaddressed_signals(tx, run, signal.name),
    )
    if admission is Admission.ADMITTED:
        return _reason_to_refuse_payload(tx, run, signal, awaiting, now)
    if admission is Admission.INBOX_FULL:
        return f"its inbox is full, with {run.inbox:,} signals; let the run take some first"
    assert signal.wait_id is not None
    return (
        f"wait {_short.repr(str.__str__(signal.wait_id))} {_why_stale(admission, addressee)}; "
        "inspect_run() gives the waits that are open"
    )


def _reason_to_refuse_payload(
    tx: Transaction, run: RunRow, signal: CheckedSignal, awaiting: ListedWait | None, now: float
) -> str | None:
    if awaiting is None or awaiting.expected is None:
        return None
    listed = _as_listed(now, lambda: signal.payload)
    reason = refusal_of_payload(listed, [awaiting])
    # A run may have thousands of waits of one name. One that the payload fits settles the matter.
    if reason is None or signal.wait_id is not None:
        return reason
    return refusal_of_payload(
        listed, _unaddressed_waits(tx, run, signal.name), _unaddressed_signals(tx, run, signal.name)
    )


def _as_listed(sent: float, fetch_payload: Callable[[], str]) -> ListedSignal:
    """A signal for the rule of admission. Its payload is fetched only if a wait expects a type."""
    reasons: dict[bytes, str | None] = {}

    def why_unfit_for(expect: bytes) -> str | None:
        if expect not in reasons:
            data = content_of(json.loads(fetch_payload()))
            reasons[expect] = why_unfit(data, json.loads(expect))
        return reasons[expect]

    return ListedSignal(sent, why_unfit_for)


def _why_stale(admission: Admission, wait: ListedWait | None) -> str:
    if wait is None:
        return "is over, or was never this run's"
    if admission is Admission.PAST_DEADLINE:
        return "is past its deadline"
    if admission is Admission.ANSWERED:
        if wait.expected is not None:
            return "has its answer already, unless the run finds that it does not fit"
        return "has its answer already"
    if wait.name is None:
        return "is a SLEEP"
    return f"is for {_short.repr(wait.name)}"


def _find_wait(tx: Transaction, run: RunRow, wait_id: str) -> ListedWait | None:
    sql = (
        f"SELECT name, deadline, CASE WHEN {_IS_ADDRESSED} THEN 1 ELSE 0 END, expect "
        "FROM waits WHERE run = ? AND id = ?"
    )
    rows = tx.rows(sql, run.id, to_bytes(wait_id))
    if not rows:
        return None
    [(name, deadline, is_addressed, expect)] = rows
    name_text = None if name is None else to_text(name)
    return ListedWait(wait_id, name_text, deadline, is_addressed == 1, expect)


# The next two are generators, so that their queries are made only if ``admit`` needs the rows.


def _unaddressed_waits(tx: Transaction, run: RunRow, name: str) -> Iterator[ListedWait]:
    sql = (
        "SELECT id, deadline, expect FROM waits "
        f"WHERE run = ? AND name = ? AND NOT {_IS_ADDRESSED} ORDER BY number"
    )
    for wait_id, deadline, expect in tx.rows(sql, run.id, to_bytes(name)):
        yield ListedWait(to_text(wait_id), name, deadline, expected=expect)


def _unaddressed_signals(tx: Transaction, run: RunRow, name: str) -> Iterator[ListedSignal]:
    sql = (
        "SELECT number, sent FROM signals "
        "WHERE run = ? AND name = ? AND wait_id IS NULL ORDER BY number"
    )
    for number, sent in tx.rows(sql, run.id, to_bytes(name)):
        yield _as_listed(sent, functools.partial(_payload_of, tx, run, number))


def _payload_of(tx: Transaction, run: RunRow, number: int) -> str:
    [signal] = _read(tx, run, "number = ?", number)
    return signal.payload


# Setting aside


def set_aside(tx: Transaction, run: RunRow, numbers: Sequence[int]) -> None:
    """Keep a copy of signals that no wait could read, before they are removed as taken.

    Their keys are forgotten, or else the corrected payload would be dropped as a duplicate.
    """
    for group in in_groups(numbers):
        these = f"FROM signals WHERE run = ? AND number IN ({marks(len(group))})"
        tx.do(
            "INSERT INTO signals_set_aside (run, number, name, sent, payload) "
            f"SELECT run, number, name, sent, payload {these}",
            *(run.id, *group),
        )
        tx.do(
            f"DELETE FROM signal_keys WHERE run = ? AND digest IN (SELECT key_digest {these})",
            *(run.id, run.id, *group),
        )


# Reading


def read_after(tx: Transaction, run: RunRow, after: int) -> list[StoredSignal]:
    """The signals in the run's inbox whose number is above ``after``, in order."""
    if run.last_signal <= after:
        return []
    return _read(tx, run, "number > ?", after)


def _read(tx: Transaction, run: RunRow, condition: str, bound: int) -> list[StoredSignal]:
    rows = tx.rows(
        "SELECT number, name, wait_id, sent, checksum, traceparent, payload FROM signals "
        f"WHERE run = ? AND {condition} ORDER BY number",
        *(run.id, bound),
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
