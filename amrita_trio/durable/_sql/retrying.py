"""Queueing a failed or suspended run again, and saying beforehand what that would do."""

from __future__ import annotations

import json

import attrs

from .._handle import Repair
from .._store import Failure, StoreError, event_record
from . import history, runs
from .arguments import check_flag
from .backend import Transaction
from .claim_endings import UNTROUBLED
from .runs import RunRow


@attrs.frozen
class RepeatedStep:
    """A node whose finished steps a retry would run again, and how many of them.

    ``child`` is empty, or such as "MAP item 3".
    """

    node: str
    child: str = ""
    times: int = 1


@attrs.frozen
class RetryPreview:
    """What ``retry`` would do.

    ``node`` is where the run would go on, or None if it would only end. ``repeats`` are the
    finished steps that it would run again, in order.
    """

    node: str | None
    repeats: tuple[RepeatedStep, ...] = ()


def checked_request(skip: bool, at: str | None, new_keys: bool) -> Repair:
    """Check the keywords of ``retry``."""
    check_flag("skip", skip)
    check_flag("new_keys", new_keys)
    return Repair(new_keys, skip, at)


def preview(tx: Transaction, run_id: str, request: Repair) -> RetryPreview | None:
    """Refuses what ``retry`` would refuse, and returns None where that would. It only reads."""
    raise NotImplementedError


def retry(tx: Transaction, run_id: str, request: Repair) -> RunRow | None:
    """Queue a failed or suspended run again. Returns its row as it was, or None for other runs."""
    run = runs.require(tx, run_id)
    new_keys = request.new_keys
    if run.status not in ("failed", "suspended") or run.lease_until is not None:
        return None
    if run.workflow is None:
        raise StoreError(f"no worker knows run {run_id!r}; call run_durable() for it again")
    now = tx.now()
    columns = {
        **UNTROUBLED,
        "status": "pending",
        "updated": now,
        "due": now,
        "ended": None,
        "failure": None,
        "next_try": None,
        "pause_requested": None,
    }
    if run.status == "failed" or new_keys:
        # The run may have been set aside before it could carry out an earlier request.
        earlier = runs.repair_of(run)
        if earlier is not None and earlier.new_keys:
            new_keys = True
        columns["repair"] = json.dumps(attrs.asdict(Repair(new_keys)))
        record = event_record("retry", now, _retry_story(runs.failure_of(run), new_keys))
        columns["last_history"] = history.add(tx, run, [record])
    runs.update(tx, run, columns)
    return run


def _retry_story(failure: Failure | None, new_keys: bool) -> str:
    """The row is about to lose its failure, so the history keeps it."""
    story = "retried with new keys" if new_keys else "retried"
    if failure is None:
        return story
    where = "" if failure.node is None else f" at {failure.node!r}"
    return f"{story} after its failure{where}: {failure.error}"
