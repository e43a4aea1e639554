"""``run_durable`` on SQLite: going on after crashes and errors, and refusing what it cannot use."""

import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import attrs
import pytest
import trio

from amrita_trio import (
    INTERRUPT,
    MAP,
    NOP,
    SUSPEND,
    Node,
    NodeCompose,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import RunOwned, Saved, SQLiteStore, StoreError, run_durable
from tests import durable_subject as subject
from tests.support.common import ROOT
from tests.support.processes import run_python
from tests.support.store import sqlite_store_fixture  # noqa: F401


@dataclass
class Notes:
    seen: list[str] = field(default_factory=list)
    extra: Any = None


def note(name, *errors):
    """A node that adds its name to the state. Its first calls then raise ``errors``, in turn."""
    todo = list(errors)

    async def body(state: Notes):
        state.seen.append(name)
        if todo:
            raise todo.pop(0)

    body.__name__ = name
    return Node(body)


@pytest.fixture
def null():
    """A file descriptor for a step log that nobody reads."""
    with open(os.devnull, "wb") as file:
        yield file.fileno()


async def go(graph, store, run_id="run", state=None, **options):
    return await run_durable(graph, store, run_id=run_id, state=state or Notes(), **options)


@pytest.mark.timeout(240)
def test_sigkill_at_random_moments_repeats_only_the_step_in_flight(tmp_path, store, null):
    step_log = tmp_path / "step_log"
    step_log.touch()
    killer = run_python("-m", "tests.support.durable_killer", store.path, step_log, "50", cwd=ROOT)
    assert killer.returncode == 0, killer.stderr
    # With -m the subject's module would be __main__, and so a stored error's class another one.
    finish = "import sys, tests.durable_subject as subject; subject.live(*sys.argv[1:])"
    survivor = run_python("-c", finish, store.path, step_log, cwd=ROOT)
    assert survivor.returncode == 0, survivor.stderr

    final = trio.run(subject.go, store, null, subject.TURNS)
    assert final == trio.run(subject.go, store, null, subject.TURNS, "undisturbed")
    last = 0
    lives = step_log.read_text().split("killed\n")
    assert len(lives) == 51
    for life in lives:
        steps = [int(line) for line in life.split()]
        assert steps[0] in (last, last + 1)
        assert steps == list(range(steps[0], steps[0] + len(steps)))
        last = steps[-1]
    assert last == len(final.state.history)


async def test_the_format_1_fixture_opens_whole(tmp_path, null):
    """The runs stand in a retry, in a FINALLY with a pending error, in a CATCH and at the end."""
    with SQLiteStore(shutil.copy(ROOT / "tests" / "fixtures" / "format1.db", tmp_path)) as store:
        runs = await store.list_runs()
        assert [run.status for run in runs] == ["finished", *["suspended"] * 4]
        expected = await subject.go(store, null, 2, "fresh")
        for run in runs:
            assert await subject.go(store, null, 2, run.run_id) == expected


async def test_a_suspended_run_takes_new_extras_and_a_finished_one_does_not(store):
    @Node()
    async def answered(state: Notes, answer):
        state.seen.append(answer)

    graph = note("a") >> SUSPEND >> answered
    assert await go(graph, store) == await go(note("a") >> SUSPEND, store, "other")
    for answer in ("yes", "too late"):
        result = await go(graph, store, extra_kwargs={"answer": answer})
        assert (result.status, result.state.seen) == ("finished", ["a", "yes"])


async def test_list_inspect_and_delete(store):
    odd_id = "x'; DROP TABLE runs; -- /../\N{SNOWMAN}"
    await go(note("a"), store, odd_id)
    await go(note("a") >> SUSPEND, store, "b")
    assert [(r.run_id, r.status, r.steps) for r in await store.list_runs()] == [
        ("b", "suspended", 1),
        (odd_id, "finished", 1),
    ]
    assert [run.run_id for run in await store.list_runs("finished")] == [odd_id]
    assert (await store.inspect_run(odd_id)).state == {"seen": ["a"], "extra": None}
    assert [await store.delete_run(odd_id) for _ in range(2)] == [True, False]
    assert await store.inspect_run(odd_id) is None
    assert [path.name for path in store.path.with_name("runs.db-locks").iterdir()] == ["folder"]


async def test_a_panic_drops_the_failed_steps_changes(store):
    graph = note("a") >> note("b", OSError())
    with pytest.raises(OSError):
        await go(graph, store)
    assert (await store.inspect_run("run")).status == "failed"
    assert (await go(graph, store)).state.seen == ["a", "b"]


async def test_after_a_finally_the_try_starts_again(store):
    @Node()
    async def cancel_once():
        scope.cancel()
        await trio.lowlevel.checkpoint()

    graph = Try(note("a", OSError()) >> cancel_once).FINALLY(note("f"))
    with pytest.raises(OSError):
        await go(graph, store)
    with trio.CancelScope() as scope:
        await go(graph, store)
    assert scope.cancelled_caught
    assert (await go(graph, store)).state.seen == list("afafaf")


async def test_terminate_suspends_and_interrupt_finishes(store):
    @Node()
    async def stop(pc: WorkflowInterpreter):
        await pc.terminate()

    graph = stop >> note("a") >> INTERRUPT >> note("z")
    assert (await go(graph, store)).status == "suspended"
    for _ in range(2):
        result = await go(graph, store)
        assert (result.status, result.state.seen) == ("finished", ["a"])


@pytest.mark.plain_children("a resumable MAP has to save its results")
async def test_map_results_are_saved_if_they_can_be(store):
    @Node()
    async def keep(results: list, state: Notes):
        state.seen += map(str, results)

    def graph(body, *more):
        return MAP(Node(lambda: [1, 2]), Node(body), into=NodeCompose(*more, keep))

    await go(graph(lambda n: n * 2, SUSPEND), store)
    assert (await go(graph(lambda n: n * 2, SUSPEND), store)).state.seen == ["2", "4"]
    await go(graph(lambda n: {n}, SUSPEND), store, "sets")
    assert (await go(graph(lambda n: {n}, SUSPEND), store, "sets")).state.seen == ["{1}", "{2}"]
    assert len((await go(graph(lambda n: object()), store, "objects")).state.seen) == 2
    with pytest.raises(SnapshotError, match="operand of an into= body"):
        await go(graph(lambda n: object(), SUSPEND), store, "suspended objects")


async def test_one_owner_at_a_time(store, tmp_path):
    command = ["-m", "tests.durable_subject", store.path, tmp_path / "step_log"]
    async with store.claim("run"):
        for attempt in (lambda: go(NOP, store), lambda: store.delete_run("run")):
            with pytest.raises(RunOwned, match="'run' is being run"):
                await attempt()
        assert "RunOwned" in run_python(*command, cwd=ROOT).stderr
        await go(NOP, store, "another")
    assert (await go(NOP, store)).status == "finished"


async def test_the_state_class_may_gain_a_field_but_not_lose_one(store):
    @attrs.define
    class Newer:
        seen: list[str]
        extra: Any
        when: datetime = datetime(2020, 1, 1)
        ratios: dict[int, tuple[float, ...]] = attrs.Factory(lambda: {1: (float("nan"),)})

    @dataclass
    class Poorer:
        seen: list[str]

    graph = note("a") >> SUSPEND
    await go(graph, store)
    with pytest.raises(SnapshotError, match=r"does not fit Poorer.*extra"):
        await go(graph, store, state=Poorer([]))
    state = (await go(graph, store, state=Newer([], None))).state
    assert (state.seen, state.when.year) == (["a"], 2020)


@pytest.mark.parametrize("value", [object(), (1, print), {1: open}])
async def test_a_state_that_cannot_be_saved_leaves_the_last_save(store, value):
    @Node()
    async def spoil(state: Notes):
        state.extra = value

    with pytest.raises(SnapshotError, match="Notes cannot be saved"):
        await go(note("a") >> spoil, store)
    assert (await store.inspect_run("run")).state == {"seen": ["a"], "extra": None}


async def test_a_full_disk_leaves_the_last_save(store):
    @Node()
    async def grow(state: Notes):
        state.extra = "x" * 100_000

    graph = note("a") >> grow
    store._db.execute("PRAGMA max_page_count = 8")
    with pytest.raises(StoreError, match="disk is full"):
        await go(graph, store)
    store._db.execute("PRAGMA max_page_count = 1000")
    assert (await go(graph, store)).state.seen == ["a"]


async def test_stored_runs_that_cannot_be_used_stay_untouched(store):
    graph = note("a") >> SUSPEND
    await go(graph, store)
    before = await store.inspect_run("run")
    with pytest.raises(SnapshotError, match="shape has changed"):
        await go(graph >> note("b"), store)
    assert await store.inspect_run("run") == before
    for document, message in [
        ('{"format": 4}', "upgrade"),
        ("{", "damaged"),
        ('{"format": 1}', "damaged"),
    ]:
        async with store.claim("run") as claim:
            await claim.save(Saved("running", 1, document))
        with pytest.raises(SnapshotError, match=message):
            await go(graph, store)
    store._db.execute("UPDATE runs SET document = document || ' '")
    with pytest.raises(StoreError, match="'run' is damaged"):
        await go(graph, store)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ("PRAGMA user_version = 4", "upgrade"),
        ("PRAGMA application_id = 1", "another program"),
        (None, "damaged"),
    ],
)
def test_files_that_cannot_be_used_stay_untouched(tmp_path, spoil, message):
    path = tmp_path / "runs.db"
    SQLiteStore(path).close()
    if spoil is None:
        path.write_bytes(b"garbage" + path.read_bytes()[7:])
    else:
        with closing(sqlite3.connect(path)) as db:
            db.execute(spoil)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=message):
        SQLiteStore(path)
    assert path.read_bytes() == before


async def test_misuse_is_explained(store, tmp_path):
    with pytest.raises(StoreError, match="folder exists"):
        SQLiteStore(tmp_path / "no" / "runs.db")
    with pytest.raises(ValueError, match="needs a file"):
        SQLiteStore(":memory:")
    with pytest.raises(ValueError, match="synchronous"):
        SQLiteStore(store.path, synchronous="OFF")
    with pytest.raises(ValueError, match="status"):
        await store.list_runs("done")
    with pytest.raises(TypeError, match="run_id"):
        await go(NOP, store, 17)
    with pytest.raises(TypeError, match="dataclass"):
        await go(NOP, store, state={"a": 1})
    store.close()
    with pytest.raises(StoreError, match="is closed"):
        await go(NOP, store)
