"""The table "How a claim ends" of the manual, and the order in which workers take runs."""

import pytest

from amrita_trio.durable._sql import queues
from amrita_trio.durable._sql.backend import RUN_COLUMNS
from amrita_trio.durable._sql.claim_endings import ClaimEnd, ClaimEnding, columns_after
from amrita_trio.durable._sql.runs import RunRow

NOW = 100.0
SAVED_DUE = 500.0


def row(**columns):
    counters = dict.fromkeys(["fence", "stalls", "crashes", "refusals"], 0)
    return RunRow(**dict.fromkeys(RUN_COLUMNS) | counters | {"status": "running"} | columns)


@pytest.mark.parametrize(
    ("ending", "status", "due", "stalls", "crashes"),
    [
        (ClaimEnding.FINISHED, "finished", None, 0, 0),
        (ClaimEnding.CANCELLED, "cancelled", None, 0, 0),
        (ClaimEnding.FAILED, "failed", None, 0, 0),
        (ClaimEnding.SUSPENDED, "suspended", None, 0, 0),
        (ClaimEnding.PARKED, "waiting", SAVED_DUE, 0, 0),
        (ClaimEnding.HANDED_BACK, "pending", NOW, 0, 0),
        (ClaimEnding.LEFT, "running", NOW, 0, 0),
        (ClaimEnding.SAVE_FAILED, "running", NOW + 0.5, 1, 0),
        (ClaimEnding.LEASE_LOST, "running", NOW + 0.5, 1, 1),
        (ClaimEnding.OWNER_DIED, "running", NOW, 1, 1),
        (ClaimEnding.CANNOT_LOAD, "running", None, 0, 0),
    ],
)
def test_each_ending_gives_up_the_lease_and_leaves_its_mark(ending, status, due, stalls, crashes):
    run = row(fence=7, owner="someone", lease_until=130.0, due=130.0)
    columns = columns_after(run, ClaimEnd(ending), NOW, SAVED_DUE)
    assert (columns["owner"], columns["lease_until"], columns["fence"]) == (None, None, 8)
    assert (columns["status"], columns["due"]) == (status, due)
    assert (columns["stalls"], columns["crashes"]) == (stalls, crashes)


@pytest.mark.parametrize(("earlier", "pause"), [(0, 0.5), (1, 1), (6, 32), (7, 60), (5000, 60)])
def test_the_back_off_doubles_from_half_a_second_to_a_minute(earlier, pause):
    stalled = columns_after(row(stalls=earlier), ClaimEnd(ClaimEnding.SAVE_FAILED), NOW)
    assert stalled["due"] == NOW + pause
    refused = columns_after(row(refusals=earlier), ClaimEnd(ClaimEnding.CANNOT_LOAD), NOW)
    assert (refused["next_try"], refused["refusals"]) == (NOW + pause, earlier + 1)


@pytest.mark.parametrize("ending", [ClaimEnding.FAILED, ClaimEnding.SUSPENDED, ClaimEnding.PARKED])
def test_a_run_that_stops_with_a_cancellation_pending_is_due_at_once(ending):
    columns = columns_after(row(cancel_requested=1.0), ClaimEnd(ending), NOW, SAVED_DUE)
    assert columns["due"] == NOW and "failure" not in columns


@pytest.mark.parametrize(
    ("limit", "expected"),
    [(1, ["oldest"]), (2, ["oldest", "refused"]), (9, ["oldest", "refused", "suspect", "newest"])],
)
def test_a_worker_takes_the_oldest_runs_with_one_suspect_and_one_refused(limit, expected):
    found = [
        row(run_id="newest", due=4.0),
        row(run_id="refused", next_try=0.0),
        row(run_id="refused too", next_try=0.0),
        row(run_id="later suspect", due=3.0, crashes=1),
        row(run_id="suspect", due=2.0, crashes=2),
        row(run_id="oldest", due=1.0),
    ]
    assert [run.run_id for run in queues._choose(found, limit)] == expected
