"""Commits: what they keep, what they cost, and how those of several runs share a transaction."""

import json
import random
import sqlite3
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from amrita_trio import NOP
from amrita_trio.durable import RunInfo, Saved, SQLiteStore, StoreError, UnknownRun
from amrita_trio.durable._handle import Stored
from amrita_trio.types import Wait
from tests.support.common import fails
from tests.support.durable import Notes
from tests.support.store import (  # noqa: F401
    ODD_TEXTS,
    TABLES,
    change,
    commit,
    contents,
    handle_fixture,
    query,
    sql,
    sqlite_only,
    store_fixture,
    wall_fixture,
)
from tests.support.workers import flow


async def test_a_new_run(store, wall):
    async with store.claim("new") as handle:
        stored, batch = await handle.open()
        assert (stored, batch.now, batch.signals) == (None, 100, ())
        assert await handle.look() == batch and await handle.load() is None
    assert await store.list_runs() == []


async def test_random_commits_against_a_model(store):
    rng = random.Random(1)
    parts = {}
    waits = {}
    keys = [*ODD_TEXTS, "", *map(str, range(400))]
    for steps in range(40):
        texts = [None, None, "", *ODD_TEXTS, str(steps) * 700]
        edits = {key: rng.choice(texts) for key in rng.sample(keys, rng.choice([0, 2, 400]))}
        opened = [
            Wait(key, rng.choice([None, *ODD_TEXTS]), rng.choice([None, 0.1 * steps]))
            for key in rng.choices(keys, k=rng.choice([0, 2, 300]))
        ]
        closed = rng.sample(keys, rng.choice([0, 200]))
        document = rng.choice(ODD_TEXTS)
        parts = {key: text for key, text in (parts | edits).items() if text is not None}
        waits |= {wait.id: wait for wait in opened}
        waits = {key: wait for key, wait in waits.items() if key not in closed}
        async with store.claim("run") as handle:
            await handle.commit(
                change("waiting", steps, document, parts=edits, opened=opened, closed=closed)
            )
            expected = Stored("waiting", steps, document, parts, list(waits.values()))
            assert (await handle.open())[0] == expected


@pytest.mark.parametrize("document", ["", "{", "[]", "{}", '{"format": 2}', "[" * 5000, *ODD_TEXTS])
async def test_a_wrappers_document_is_opaque(store, handle, document):
    await handle.save(Saved("suspended", 3, document))
    assert await handle.load() == Saved("suspended", 3, document)
    assert (await store.inspect_run("run")).state is None


async def test_load_and_save_carry_the_parts_in_the_document(store, handle, monkeypatch):
    monkeypatch.setattr("amrita_trio.durable._sql.saves.plain_state", lambda *given: given)
    parts = {"r": "0", "s": "1", "s\U0010ffff": "2", "t": "3"}
    document = {"format": 2, "state": 7}
    await handle.commit(
        change(document=json.dumps(document), parts=parts, opened=[Wait("w", "a", None)])
    )
    assert (await store.inspect_run("run")).state == (7, {"s": "1", "s\U0010ffff": "2"})
    whole = await handle.load()
    assert json.loads(whole.document) == {**document, "parts": parts}
    await handle.save(whole)
    assert (await handle.open())[0] == Stored("running", 1, whole.document, {}, [])
    assert await handle.load() == whole
    assert (await store.inspect_run("run")).state == (7, parts)


async def test_a_runs_record(store, wall):
    waits = (Wait("z", "a", None), Wait("y", None, 150.0))
    await commit(store, change("waiting", opened=waits, due=150.0, shape="digest"))
    await store.send("run", "b")
    await commit(store, change("suspended", due=1.0), "other")
    parked = {"waits": waits, "due": 150, "signals": 1}
    assert await store.inspect_run("run") == RunInfo("run", "waiting", 1, 100, 0, **parked)
    listed = [RunInfo("other", "suspended", 1, 100), RunInfo("run", "waiting", 1, 100, **parked)]
    assert await store.list_runs() == listed
    assert await store.list_runs("waiting") == listed[1:]
    await commit(store, change("finished", opened=[Wait("x", "a", None)]))
    assert await store.inspect_run("run") == RunInfo("run", "finished", 1, 100, 0, signals=1)
    assert query(store, "SELECT shape FROM runs ORDER BY id") == [("digest",), (None,)]


# They hold nothing of any one run, or are reserved and still empty.
OTHER_TABLES = [
    *("shapes", "workers", "clock", "sqlite_sequence", "output", "checkpoints"),
    *("checkpoint_parts", "limits", "limit_entries", "schedules", "schedule_ticks"),
]


async def test_delete_run_leaves_nothing(store):
    async def fill(run_id):
        async with store.claim(run_id) as handle:
            await handle.commit(change(parts={"s": "1"}, opened=[Wait("w", "a", None)]))
        assert await store.send(run_id, "a", key="k")

    if isinstance(store, SQLiteStore):
        names = query(store, "SELECT name FROM sqlite_master WHERE type = 'table'")
        assert {name for (name,) in names} == {*TABLES, *OTHER_TABLES}
    await fill("kept")
    before = contents(store)
    for _ in range(2):
        await fill("run")
        assert await store.delete_run("run")
        assert contents(store) == before


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE runs SET steps = 9",
        "UPDATE runs SET document = x'ff'",
        "UPDATE parts SET body = x'ff'",
        "UPDATE parts SET body = 'text'",
        "UPDATE parts SET key = x'7339' WHERE key = x'7331'",
        "DELETE FROM parts WHERE key = x'7331'",
        "UPDATE signals SET payload = x'32'",
        "UPDATE signals SET name = 'b'",
    ],
)
async def test_damage_is_noticed(store, handle, damage):
    await handle.commit(change(document='{"format": 2, "state": 0}', parts={"s1": "1", "s2": "2"}))
    await store.send("run", "a", 1)
    query(store, damage)
    reads = [handle.open]
    if "signals" not in damage:
        reads.append(handle.load)
        if "DELETE" not in damage:  # Only a read of all the parts can tell that one is missing.
            reads.append(lambda: store.inspect_run("run"))
    for read in reads:
        with pytest.raises(StoreError, match="'run' is damaged"):
            await read()


async def test_a_state_that_lacks_a_part_is_damaged(store, handle, monkeypatch):
    monkeypatch.setattr("amrita_trio.durable._sql.saves.plain_state", lambda key, parts: parts[key])
    await handle.commit(change(document='{"format": 2, "state": "s1"}'))
    with pytest.raises(StoreError, match="'run' is damaged"):
        await store.inspect_run("run")


@sqlite_only
async def test_a_read_sees_one_moment(store, handle):
    def interfere(statement):
        if "FROM parts" in statement:
            sql(store.path, "DELETE FROM parts")

    await handle.commit(change(parts={"s": "1"}))
    store._db._connection.set_trace_callback(interfere)
    assert json.loads((await handle.load()).document)["parts"] == {"s": "1"}
    assert contents(store)["parts"] == []


async def test_a_whole_document_that_waits_is_due_for_the_workers_at_once(store):
    await store.start(flow(NOP), "run", Notes())
    async with store.claim("run") as claim:
        await claim.save(Saved("waiting", 1, "opaque"))
    run = await store.inspect_run("run")
    assert run.due <= run.updated


async def test_parts_beside_a_document_that_cannot_hold_them_are_damage(handle):
    await handle.commit(change(document="[]", parts={"s": "1"}))
    with pytest.raises(StoreError, match="is damaged"):
        await handle.load()


async def test_a_handle_is_of_no_use_after_its_block(store):
    async with store.claim("run") as handle:
        pass
    for call in (handle.open, handle.look, lambda: handle.commit(change())):
        with pytest.raises(StoreError, match="no longer owned"):
            await call()


@asynccontextmanager
async def at_one_moment(store):
    """The calls that are started in the block are all queued before any is served."""
    go = threading.Event()
    held = trio.Event()
    token = trio.lowlevel.current_trio_token()
    async with trio.open_nursery() as nursery:
        try:
            nursery.start_soon(store._db.run, lambda: (token.run_sync_soon(held.set), go.wait()))
            await held.wait()
            yield nursery
            await wait_all_tasks_blocked()
        finally:
            go.set()


@pytest.fixture
async def owners(store):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(store.claim(str(number))) for number in range(10)]


def statements(store):
    """A list that gets each statement that the store runs from now on."""
    seen = []
    store._db._connection.set_trace_callback(seen.append)
    return seen


@sqlite_only
async def test_calls_share_a_transaction_but_not_their_failures(store, handle, owners):
    async def cancelled():
        with scope:
            await owners[1].commit(change())

    seen = statements(store)
    scope = trio.CancelScope()
    half = change(parts={"s": "1"}, opened=[None])
    async with at_one_moment(store) as nursery:
        nursery.start_soon(fails, AttributeError, owners[0].commit, half)
        nursery.start_soon(fails, UnknownRun, store.send, "nobody", "a")
        nursery.start_soon(store.send, "run", "a")
        nursery.start_soon(cancelled)
        for owner in owners[2:]:
            nursery.start_soon(owner.commit, change())
        await wait_all_tasks_blocked()
        scope.cancel()
    assert seen.count("COMMIT") == 1 and scope.cancelled_caught
    assert [run.run_id for run in await store.list_runs()] == [*"23456789", "run"]
    assert (len(contents(store)["signals"]), contents(store)["parts"]) == (1, [])


@sqlite_only
async def test_a_commit_that_fills_the_disk_harms_no_other(store, owners):
    store._db.execute("PRAGMA max_page_count = 200")
    async with at_one_moment(store) as nursery:
        for number, owner in enumerate(owners):
            if number == 5:
                nursery.start_soon(fails, StoreError, owner.commit, change(document="x" * 10**6))
            else:
                nursery.start_soon(owner.commit, change())
            await wait_all_tasks_blocked()
    assert [run.run_id for run in await store.list_runs()] == list("012346789")


@pytest.mark.parametrize("locked", [False, True])
@sqlite_only
async def test_a_commit_that_is_cancelled_in_flight_says_whether_it_happened(store, handle, locked):
    def cancel(statement):
        if statement.startswith("BEGIN"):
            trio.from_thread.run_sync(scope.cancel, trio_token=token)

    token = trio.lowlevel.current_trio_token()
    store._db._connection.set_trace_callback(cancel)
    with closing(sqlite3.connect(store.path)) as other, trio.CancelScope() as scope:
        other.execute("BEGIN IMMEDIATE" if locked else "BEGIN")
        await handle.commit(change(steps=2))
    assert (scope.cancelled_caught, (await handle.load()).steps) == (locked, 1 if locked else 2)


@sqlite_only
async def test_statements_follow_the_size_of_the_change(store, handle):
    seen = statements(store)
    await handle.commit(change(steps=2))
    assert [statement.split()[0] for statement in seen] == ["BEGIN", "SELECT", "UPDATE", "COMMIT"]
    await handle.commit(change(parts={str(number): "x" for number in range(4000)}))
    assert len(seen) < 60


@sqlite_only
async def test_a_commit_costs_no_more_for_all_that_the_run_holds(store, handle):
    async def cost(name):
        ticks = []
        store._db._connection.set_progress_handler(lambda: ticks.append(1), 1)
        await handle.commit(change("waiting", parts={name: "x"}, opened=[Wait(name, "a", None)]))
        await store.send("run", "a", key=name, wait_id=name)
        taken = [signal.number for signal in (await handle.look()).signals]
        await handle.commit(change(parts={name: None}, closed=[name], taken=taken))
        store._db._connection.set_progress_handler(None, 1)
        return len(ticks)

    before = await cost("first")
    names = list(map(str, range(5000)))
    waits = [Wait(name, "a", None) for name in names]
    await handle.commit(change(parts=dict.fromkeys(names, "x"), opened=waits))
    assert await cost("second") < 1.5 * before


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@sqlite_only
async def test_a_growing_run_writes_what_changed(store, handle):
    def written():
        return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])

    before = written()
    for steps in range(1000):
        digit = str(steps % 10)
        parts = {f"s{steps}": "x" * 1200, "s": digit * 300}
        await handle.commit(change("running", steps, digit * 600, parts=parts, shape="f" * 64))
    assert written() - before < 8_000_000


@pytest.mark.parametrize(
    "wanted",
    [
        "workflow = 'orders' AND due <= 5 ORDER BY due",
        "ended < 5 ORDER BY ended",
        "status = 'failed' AND run_id > 'a' ORDER BY run_id",
        "workflow = 'orders' AND run_id > 'a' ORDER BY run_id",
    ],
)
@sqlite_only
async def test_runs_are_found_without_passing_the_others(store, wanted):
    [(*_, plan)] = sql(store.path, f"EXPLAIN QUERY PLAN SELECT * FROM runs WHERE {wanted} LIMIT 9")
    assert plan.startswith("SEARCH") and ("<" in plan or ">" in plan)
