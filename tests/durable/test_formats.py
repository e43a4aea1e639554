"""What earlier code has stored opens whole. The fixtures are never made again."""

import json
import shutil

import pytest

from amrita_trio import NOP, SnapshotError, WorkflowInterpreter
from amrita_trio._values import decode, encode
from amrita_trio.durable import DurableResult, RunInfo, SQLiteStore
from tests import format_subjects as subjects
from tests.support.stored_formats import FIXTURES, advance

SNAPSHOTS = json.loads((FIXTURES / "format1.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("snapshot", "rest"),
    list(zip(SNAPSHOTS, [["block", [2, 4]], [[2, 4]], [[2, 4]], []], strict=True)),
)
async def test_snapshots_of_format_1_around_children_that_are_now_resumable(log, snapshot, rest):
    pc = WorkflowInterpreter(subjects.with_children(log))
    pc.restore(snapshot)
    while pc.ending is None or pc.is_suspended:
        await pc.run()
    assert log == rest


def test_format_1_cannot_be_followed_into_another_graph(log):
    pc = WorkflowInterpreter(subjects.with_children(log) >> NOP)
    with pytest.raises(SnapshotError, match="go on with the old graph once"):
        pc.restore(SNAPSHOTS[0], on_change="follow")


async def test_the_format_2_fixture_opens_whole(tmp_path):
    with SQLiteStore(shutil.copy(FIXTURES / "format2.db", tmp_path)) as store:
        runs = await store.list_runs()
        keys = []
        assert {run.status for run in runs} == {"waiting", "suspended", "finished"}
        expected = await advance(store, "fresh", [])
        assert expected.status == "finished" and len(expected.state.seen) == 4
        for run in runs:
            assert await advance(store, run.run_id, keys) == expected
        assert keys == json.loads((FIXTURES / "format2-keys.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("module", "record"),
    [
        ("amrita_trio.durable._sqlite", RunInfo("run", "finished", 1, 2.0)),  # Release 1.0.0.
        ("amrita_trio.durable._sql_runs", RunInfo("run", "finished", 1, 2.0)),  # Release 1.1.0.
        ("amrita_trio.durable._run", DurableResult("finished", None)),  # Release 1.0.0.
    ],
)
def test_a_record_of_ours_that_a_user_has_saved_opens_after_its_class_has_moved(module, record):
    stored = encode(record, "the record")
    stored["class"] = f"{module}:{type(record).__name__}"
    assert decode(stored, "the record") == record
