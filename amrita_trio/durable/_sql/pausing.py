"""Pausing a run from outside.

A run that nobody owns is suspended at once. For any other, the row's ``pause_requested`` is set.
The owner learns of that with the answer to its next call, and halts the run as a worker that stops
does. However the claim then ends, the run is left "suspended", by the rule in ``claim_endings.py``.
"""

from __future__ import annotations

from .._handle import PAUSABLE
from .._store import event_record
from . import history, ownership, runs
from .arguments import check_run_id
from .backend import Backend, RunLocks, Transaction
from .claim_endings import LEFT
from .notifier import output_topic, signal_topic
from .runs import RunRow


async def pause(backend: Backend, run_id: str) -> bool:
    check_run_id(run_id)
    is_paused = await backend.write(run_id, lambda tx: _request(tx, run_id, backend.locks))
    if is_paused:
        backend.notifier.publish(signal_topic(run_id))
        backend.notifier.publish(output_topic(run_id))  # A dead owner's items are retracted.
    return is_paused


def _request(tx: Transaction, run_id: str, locks: RunLocks | None) -> bool:
    run = runs.require(tx, run_id)
    if run.status not in PAUSABLE or run.cancel_requested is not None:
        return False
    if run.pause_requested is None:
        run = _note_request(tx, run)
    if not ownership.has_live_lease(tx, run, locks):
        ownership.release(tx, run, LEFT, saved_due=None)
    return True


def _note_request(tx: Transaction, run: RunRow) -> RunRow:
    now = tx.now()
    columns = {
        "pause_requested": now,
        "updated": now,
        "last_history": history.add(tx, run, [event_record("pause", now, "a pause was requested")]),
        # This number has no signal. It wakes an owner that is only waiting for one.
        "last_signal": run.last_signal + 1,
    }
    runs.update(tx, run, columns)
    return runs.evolved(run, columns)
