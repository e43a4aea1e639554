"""A run's inbox: which signals get in, and which of them wake the run.

A signal stays in the inbox until a commit says that it was taken. Only the run's owner gives
signals to waits: each with a ``wait_id`` to that wait, and the others, in order, each to the oldest
open wait of its name whose deadline it beats. A sender works out the same, to refuse a ``wait_id``
that is as good as answered. To beat a deadline is to be sent strictly before it.
"""

from __future__ import annotations

import hashlib
import json
import reprlib
import zlib
from typing import Self

import attrs

from ..._traceparent import current_traceparent
from ..._values import encode
from ...exceptions import SignalRefused, SnapshotError
from .._handle import CANCELLATION, StoredSignal
from .backend import Transaction, damaged, marks, to_bytes, to_text
from .runs import Run, require, update

_INBOX = 10_000
_PAYLOAD_BYTES = 16 * 2**20
_TEXT_LENGTH = 65_536

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 100


@attrs.frozen
class CheckedSignal:
    name: str
    payload: str
    key: str | None
    wait_id: str | None
    traceparent: str | None = attrs.Factory(current_traceparent)

    @classmethod
    def checked(cls, name: str, value: object, key: str | None, wait_id: str | None) -> Self:
        _check_text("a signal's name", name)
        if key is not None:
            _check_text("key", key)
        if wait_id is not None:
            _check_text("wait_id", wait_id)
        what = f"the payload of signal {_short.repr(name)}"
        data = encode(value, what)
        try:
            payload = json.dumps(data)
        except (TypeError, ValueError, RecursionError) as error:
            raise SnapshotError(f"{what} cannot be saved: {error}") from error
        if len(payload) > _PAYLOAD_BYTES:
            raise SnapshotError(
                f"{what} is {len(payload):,} bytes as JSON, and the limit is 16 MB; "
                "keep the data elsewhere, and send where it is"
            )
        return cls(name, payload, key, wait_id)


def _check_text(what: str, text: object) -> None:
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {_short.repr(text)}")
    if not 0 < len(text) <= _TEXT_LENGTH:
        raise ValueError(f"{what} must have 1 to {_TEXT_LENGTH:,} characters, not {len(text):,}")


def accept(tx: Transaction, run_id: str, signal: CheckedSignal) -> Run | None:
    """Gives the run, or None for a key that has been used. Needs the run's lock."""
    run = require(tx, run_id)
    if signal.key is not None and not tx.change(  # A refusal rolls this back.
        "INSERT INTO signal_keys (run, digest) VALUES (?, ?) ON CONFLICT DO NOTHING",
        *(run.id, hashlib.sha256(to_bytes(signal.key)).digest()),
    ):
        return None
    now, name = tx.now(), to_bytes(signal.name)
    wait_id = None if signal.wait_id is None else to_bytes(signal.wait_id)
    if (reason := _refusal(tx, run, name, wait_id, now)) is not None:
        raise SignalRefused(
            f"run {_short.repr(run_id)} cannot take signal {_short.repr(signal.name)}: {reason}"
        )
    _post(tx, run, name, wait_id, now, signal.payload.encode(), signal.traceparent)
    update(tx, run, {"inbox": run.inbox + 1})
    # If that wait has its answer already, the run is due already.
    if (
        run.status == "waiting"
        and run.lease_until is None
        and (run.due is None or run.due > now)
        and tx.rows(
            "SELECT 1 FROM waits WHERE run = ? AND name = ? "
            "AND (deadline IS NULL OR deadline > ?) LIMIT 1",
            *(run.id, name, now),
        )
    ):
        update(tx, run, {"due": now})
    return run


def post_cancellation(tx: Transaction, run: Run, now: float) -> None:
    """It is never taken, so each later owner gets it too."""
    _post(tx, run, to_bytes(CANCELLATION), None, now, b"", None)


def _post(
    tx: Transaction,
    run: Run,
    name: bytes,
    wait_id: bytes | None,
    now: float,
    payload: bytes,
    traceparent: str | None,
) -> None:
    number, checksum = run.last_signal + 1, _checksum(name, wait_id, payload)
    tx.do(
        "INSERT INTO signals (run, number, name, wait_id, sent, checksum, traceparent, payload) "
        f"VALUES ({marks(8)})",
        *(run.id, number, name, wait_id, now, checksum, traceparent, payload),
    )
    update(tx, run, {"last_signal": number})


def _refusal(
    tx: Transaction, run: Run, name: bytes, wait_id: bytes | None, now: float
) -> str | None:
    if run.status == "finished":
        return "the run has finished; start another"
    if run.status == "cancelled" or run.cancel_requested is not None:
        return "the run has been cancelled; start another"
    if wait_id is not None and (stale := _staleness(tx, run, name, wait_id, now)) is not None:
        return (
            f"wait {_short.repr(to_text(wait_id))} {stale}; "
            "inspect_run() gives the waits that are open"
        )
    if run.inbox >= _INBOX:
        return f"its inbox is full, with {run.inbox:,} signals; let the run take some first"
    return None


def _staleness(tx: Transaction, run: Run, name: bytes, wait_id: bytes, now: float) -> str | None:
    sql = "SELECT number, name, deadline FROM waits WHERE run = ? AND id = ?"
    if not (found := tx.rows(sql, run.id, wait_id)):
        return "is over, or was never this run's"
    [(number, awaited, deadline)] = found
    if awaited != name:
        return "is a SLEEP" if awaited is None else f"is for {_short.repr(to_text(awaited))}"
    if deadline is not None and now >= deadline:
        return "is past its deadline"
    sql = "SELECT 1 FROM signals WHERE run = ? AND name = ? AND wait_id = ?"
    if tx.rows(sql, run.id, name, wait_id) or _is_spoken_for(tx, run, name, number):
        return "has its answer already"
    return None


def _is_spoken_for(tx: Transaction, run: Run, name: bytes, wait: int) -> bool:
    """Will a signal without a ``wait_id`` go to the wait with this number?"""
    times = tx.rows(
        "SELECT sent FROM signals WHERE run = ? AND name = ? AND wait_id IS NULL ORDER BY number",
        *(run.id, name),
    )
    if not times:
        return False
    waits = tx.rows(
        "SELECT number, deadline FROM waits WHERE run = ? AND name = ? AND number <= ? "
        "AND NOT EXISTS (SELECT 1 FROM signals WHERE signals.run = waits.run "
        "AND signals.name = waits.name AND signals.wait_id = waits.id) ORDER BY number",
        *(run.id, name, wait),
    )
    # One pass will do: a wait that one signal is too late for, all later ones are too late for.
    used = 0
    for number, deadline in waits:
        if used < len(times) and (deadline is None or times[used][0] < deadline):
            if number == wait:
                return True
            used += 1
    return False


def letters(tx: Transaction, run: Run, after: int) -> list[StoredSignal]:
    if run.last_signal <= after:
        return []
    found = []
    for number, name, wait_id, sent, checksum, traceparent, payload in tx.rows(
        "SELECT number, name, wait_id, sent, checksum, traceparent, payload FROM signals "
        "WHERE run = ? AND number > ? ORDER BY number",
        *(run.id, after),
    ):
        all_bytes = type(name) is type(payload) is type(wait_id or b"") is bytes
        if not (all_bytes and checksum == _checksum(name, wait_id, payload)):
            raise damaged(tx, run.run_id)
        address = None if wait_id is None else to_text(wait_id)
        found.append(
            StoredSignal(number, to_text(name), payload.decode(), address, sent, traceparent)
        )
    return found


def _checksum(name: bytes, wait_id: bytes | None, payload: bytes) -> int:
    return zlib.crc32(payload, zlib.crc32(name + b" " + (wait_id or b"")))
