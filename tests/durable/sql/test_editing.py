"""What an edit does to a stored run, on each database. ``test_revision.py`` has the change."""

import shutil
from dataclasses import dataclass, field, make_dataclass

import attrs
import pytest
import trio

from amrita_trio import SUSPEND, WAIT, Node
from amrita_trio.durable import RunOwned, SQLiteStore, StoreError, UnknownRun, Workflow
from amrita_trio.durable._sql import editing
from amrita_trio.exceptions import SnapshotError
from tests import durable_subject, format_2_orders, format_subjects
from tests.support.durable import Notes, go, keep, note
from tests.support.store import change, contents, opened, query, sqlite_only, store_fixture  # noqa: F401
from tests.support.stored_formats import FIXTURES, advance
from tests.support.workers import (
    Gate,
    die_with,
    events,
    flow,
    outcome,
    park,
    until,
    until_it_is,
    working,
)


def add(text):
    return lambda state: state.seen.append(text)


async def test_an_edit_changes_the_state_and_nothing_else(store):
    workflow = flow(WAIT("ok", 3600, into=keep) >> note("b", KeyError()), on_error="hold")
    kept = "SELECT status, steps, due, failure, repair, inbox, ended, shape, stalls FROM runs"

    async def edit_and_compare(text):
        before = await store.inspect_run("run"), query(store, kept)
        state = await store.edit(workflow, "run", add(text))
        after = await store.inspect_run("run")
        assert state == Notes([*before[0].state["seen"], text]) == Notes(**after.state)
        after = attrs.evolve(after, state=before[0].state, updated=before[0].updated)
        assert (after, query(store, kept)) == before

    await store.start(workflow, "run", Notes())
    await edit_and_compare("pending")
    await park(store, workflow, "run")
    await store.send("run", "other")
    await edit_and_compare("parked")
    await store.send("run", "ok", "answer")
    async with working(store, workflow):
        await store.result(workflow, "run")
    await edit_and_compare("failed")
    await store.retry("run", new_keys=True)
    await edit_and_compare("retried")
    async with working(store, workflow):
        seen = ["pending", "parked", "answer", "failed", "retried", "b"]
        assert await outcome(store, workflow) == ("finished", seen)
    assert (await events(store)).count(("edit", "edited seen")) == 4


async def test_a_run_that_cannot_be_edited_says_why_and_stays_as_it_is(store):
    gate = Gate()
    workflow = flow(gate.step)

    async def refuses(kind, words, workflow=workflow, run_id="run"):
        before = contents(store)
        with pytest.raises(kind, match=words):
            await store.edit(workflow, run_id, lambda state: pytest.fail("it was called"))
        assert contents(store) == before

    await refuses(UnknownRun, "no run 'run'")
    await store.start(workflow, "run", Notes())
    await refuses(StoreError, "belongs to workflow 'flow'", flow(gate.step, "other"))
    await refuses(TypeError, "expected a Workflow", "flow")
    await refuses(TypeError, "run_id must be a string", run_id=7)
    async with working(store, workflow):
        await until(lambda: gate.inside)
        await refuses(RunOwned, "is being run.*pause it")
        gate.open.set()
        await store.result(workflow, "run")
    await refuses(StoreError, "is finished.*fork it")


@sqlite_only
async def test_a_run_that_is_being_run_is_paused_edited_and_retried(store):
    gate = Gate()
    workflow = flow(gate.step >> note("b"))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until(lambda: gate.inside)
        await store.pause("run")
        gate.open.set()
        await until_it_is(store, "suspended")
        await store.edit(workflow, "run", add("edited"))
        await store.retry("run")
        assert await outcome(store, workflow) == ("finished", ["gate", "edited", "b"])


@pytest.mark.parametrize("meanwhile", ["step", "edit", "restart", "claim", "signal"])
async def test_an_edit_that_is_stale_changes_nothing(store, monkeypatch, meanwhile):
    graph = SUSPEND >> note("a") >> SUSPEND
    workflow = flow(graph)
    await go(graph, store)
    revise = editing.revise
    rows = []

    async def revise_slowly(*arguments):
        monkeypatch.undo()
        if meanwhile == "restart":
            await store.delete_run("run")
        if meanwhile in ("step", "restart"):
            await go(graph, store)
        elif meanwhile == "edit":
            await store.edit(workflow, "run", add("first"))
        elif meanwhile == "claim":
            query(store, "UPDATE runs SET lease_until = 1e12")
        else:
            await store.send("run", "news")
        rows.append(contents(store))
        return await revise(*arguments)

    monkeypatch.setattr(editing, "revise", revise_slowly)
    if meanwhile == "signal":  # That leaves the state as it was.
        assert await store.edit(workflow, "run", add("late")) == Notes(["late"])
        assert (await store.inspect_run("run")).signals == 1
        return
    with pytest.raises(StoreError, match=r"has moved on|is being run"):
        await store.edit(workflow, "run", add("late"))
    assert [contents(store)] == rows


async def test_an_owner_whose_lease_has_lapsed_cannot_write_over_an_edit(store):
    workflow = flow(note("a"))
    await store.start(workflow, "run", Notes())
    [handle] = await die_with(store)
    await trio.sleep(0.02)
    await store.edit(workflow, "run", add("edited"))
    with pytest.raises(RunOwned):
        await handle.commit(change())
    async with working(store, workflow):
        assert await outcome(store, workflow) == ("finished", ["edited", "a"])


async def test_a_run_of_run_durable_is_edited_through_any_workflow_with_its_class(store):
    @dataclass
    class Other:
        seen: list = field(default_factory=list)
        more: int = 0

    @Node()
    async def edit_itself():
        with pytest.raises(RunOwned, match="is being run"):
            await store.edit(flow(SUSPEND), "run", add("never"))

    graph = edit_itself >> SUSPEND >> note("a")
    await go(graph, store)
    with pytest.raises(StoreError, match=r"is a Notes, and this workflow's is a .*Other"):
        await store.edit(Workflow("any", SUSPEND, Other), "run", add("never"))
    await store.edit(flow(SUSPEND), "run", add("edited"))
    assert (await go(graph, store)).state == Notes(["edited", "a"])


async def test_an_edit_of_a_large_state_leaves_no_unused_part(store):
    workflow = flow(SUSPEND)
    await store.start(workflow, "run", Notes([f"{number:<500}" for number in range(60)]))
    async with store.claim("run") as handle:  # A user's store puts the parts into the document.
        await handle.save(await handle.load())
    assert len((await store.edit(workflow, "run", add("more"))).seen) == 61
    assert len(contents(store)["parts"]) > 10
    await store.edit(workflow, "run", lambda state: state.seen.clear())
    assert contents(store)["parts"] == []
    assert (await store.inspect_run("run")).state == {"seen": []}


async def test_runs_of_format_1_go_on_after_an_edit(tmp_path):
    workflow = Workflow("any", durable_subject.graph, durable_subject.State)
    with (
        SQLiteStore(shutil.copy(FIXTURES / "format1.db", tmp_path), synchronous="NORMAL") as store,
        open(tmp_path / "journal", "wb") as journal,
    ):
        expected = await durable_subject.go(store, journal.fileno(), 2, "fresh")
        for run in await store.list_runs("suspended"):
            await store.edit(workflow, run.run_id, lambda state: state.history.insert(0, "edited"))
            with pytest.raises(TypeError, match="turn must be int"):
                await store.edit(workflow, run.run_id, lambda state: setattr(state, "turn", "1"))
            result = await durable_subject.go(store, journal.fileno(), 2, run.run_id)
            assert result.state.history == ["edited", *expected.state.history]


async def test_format_1_refuses_a_value_that_it_would_not_give_back(tmp_path):
    loose = make_dataclass("State", [("turns", int), ("turn", int), ("history", list)])
    with SQLiteStore(shutil.copy(FIXTURES / "format1.db", tmp_path), synchronous="NORMAL") as store:
        [run] = await store.list_runs("suspended", limit=1)
        with pytest.raises(SnapshotError, match=r"format of release 1\.0\.0"):
            await store.edit(
                Workflow("any", SUSPEND, loose), run.run_id, lambda s: s.history.append((1, 2))
            )


async def test_runs_of_format_2_go_on_after_an_edit(tmp_path):
    workflow = Workflow("any", SUSPEND, format_subjects.Ledger)

    def mend(ledger):
        ledger.history[30].text = "edited"

    async with opened(shutil.copy(FIXTURES / "format2.db", tmp_path)) as store:
        expected = await advance(store, "fresh", [])
        mend(expected.state)
        for run in (await store.list_runs("waiting"))[::2]:
            await store.edit(workflow, run.run_id, mend)
            assert await advance(store, run.run_id, []) == expected

    orders = format_2_orders.orders()
    async with opened(shutil.copy(FIXTURES / "format2-workers.db", tmp_path)) as store:
        for run_id in "pending", "waiting", "failed", "suspended", "leased":
            state = await store.edit(orders, run_id, lambda order: order.done.append("edited"))
            assert state.done[-1] == "edited"
