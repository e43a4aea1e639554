"""Workers and the operations on their runs. Each test runs on both databases.

The stores work in threads and go by their own clocks, so these tests cannot use virtual time.
They wait for conditions, and the only durations are short leases and back-offs.
"""

import logging
import time
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from math import inf
from typing import TypedDict

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    NOP,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Depends,
    Node,
    SignalRefused,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import (
    RunOwned,
    StoreError,
    UnknownRun,
    Workflow,
    open_store,
    run_durable,
    run_worker,
)
from amrita_trio.durable._handle import Change
from amrita_trio.durable._sql import lease_manager, ownership, pruning, queues
from amrita_trio.durable._sql.queues import Wanted, WorkflowOffer
from amrita_trio.durable._sql.store import lease_manager_of
from tests.support.common import live_tasks
from tests.support.durable import Notes, keep, note
from tests.support.memory_store import MemoryStore
from tests.support.store import postgres_only, query, sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import Gate, die_with, flow, outcome, until, until_it_is, working


async def test_a_worker_takes_up_new_signalled_and_due_runs(store):
    orders = flow(note("a") >> WAIT("ok", into=keep) >> SLEEP(0.05) >> note("b"))
    tasks = live_tasks()
    assert [await store.start(orders, "run", Notes([n])) for n in (0, 9)] == [True, False]
    run = await store.inspect_run("run")
    assert (run.status, run.workflow, run.state) == ("pending", "flow", {"seen": [0]})
    async with working(store, orders):
        run = await until_it_is(store, "waiting")
        assert ([wait.name for wait in run.waits], run.due) == (["ok"], None)
        await store.send("run", "ok", 1)
        assert await outcome(store, orders) == ("finished", [0, "a", 1, "b"])
    assert not await store.start(orders, "run", Notes())
    assert live_tasks() <= tasks


async def test_a_signal_may_come_before_any_worker(store):
    orders = flow(WAIT("ok", into=keep))
    await store.start(orders, "run", Notes())
    await store.send("run", "ok", 1)
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", [1])


async def test_concurrency_bounds_the_runs_that_work_and_not_those_that_wait(store):
    gate = Gate()
    orders = flow(FUN_BLOCK(WAIT("go")) >> gate.step)
    async with working(store, orders, concurrency=2):
        for run_id in "abcde":
            await store.start(orders, run_id, Notes())
        for run_id in "abcde":
            await until_it_is(store, "waiting", run_id)
        for run_id in "abcde":
            await store.send(run_id, "go")
        await until(lambda: gate.inside == 2)
        assert sum(run.owner is not None for run in await store.list_runs()) == 2
        gate.open.set()
        for run_id in "abcde":
            await store.result(orders, run_id)
    assert (gate.peak, gate.visits) == (2, 5)


async def test_two_workers_never_share_a_run(store):
    gate = Gate()
    gate.open.set()
    orders = flow(gate.step >> SLEEP(0.001) >> gate.step)
    async with working(store, orders, concurrency=3), working(store, orders, concurrency=3):
        for number in range(20):
            await store.start(orders, str(number), Notes())
        for number in range(20):
            assert await outcome(store, orders, str(number)) == ("finished", ["gate"] * 2)
    assert gate.visits == 40


@pytest.mark.parametrize("wrap", [lambda node: node, partial(FUN_BLOCK, resumable=True)])
async def test_a_long_back_off_is_parked_and_a_short_one_is_not(store, wrap):
    errors = OSError(0.01), OSError(3600)
    retried = RETRY(note("a", *errors), delay=lambda error, attempt: error.args[0])
    orders = flow(wrap(retried))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        run = await until_it_is(store, "waiting")
    assert run.due - run.updated == pytest.approx(3600, abs=100)
    assert [step.attempt for step in await store.history("run")] == [1, 2]


async def test_a_dead_workers_run_is_taken_over_and_its_writes_are_refused(store):
    orders = flow(note("a"))
    await store.start(orders, "run", Notes())
    (stale,) = await die_with(store)
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a"])
    with pytest.raises(RunOwned, match="no longer owned"):
        await stale.commit(Change("running", 9, "{}"))
    await stale.release()
    assert await outcome(store, orders) == ("finished", ["a"])
    assert (await store.inspect_run("run")).crashes == 0


async def test_a_claim_that_ends_in_order_is_no_crash(store):
    await store.start(flow(note("a")), "run", Notes())
    async with store.claim("run"):
        pass
    assert (await store.inspect_run("run")).crashes == 0


async def test_a_stale_owner_cannot_release_its_successors_lease(store):
    await store.start(flow(note("a")), "run", Notes())
    (stale,) = await die_with(store)
    await die_with(store, seconds=60)
    await stale.release()
    assert (await store.inspect_run("run")).owner is not None


async def test_a_lease_that_runs_out_is_lost_with_no_word_from_the_store(store, monkeypatch):
    async def stuck(self, old):
        await trio.sleep_forever()

    monkeypatch.setattr(lease_manager.LeaseManager, "_renew_these", stuck)
    await store.start(flow(note("a")), "run", Notes())
    manager = lease_manager_of(store, 0.05)
    errors = []
    (handle,) = await manager.claim(Wanted([WorkflowOffer("flow", None)], (), True), 1)
    handle.on_lost = errors.append
    async with manager.renewing():
        with trio.fail_after(10):
            await until(lambda: errors)
    assert [type(error) for error in errors] == [RunOwned]


async def test_a_lease_is_renewed_through_a_long_step(store):
    gate = Gate()
    orders = flow(gate.step)
    await store.start(orders, "run", Notes())
    async with working(store, orders, lease=1), working(store, orders, lease=1):
        await until(lambda: gate.inside)
        await trio.sleep(1.3)
        gate.open.set()
        await store.result(orders, "run")
    assert gate.visits == 1


@pytest.mark.parametrize("how", ["taken", "unreachable"])
async def test_a_run_whose_lease_is_lost_is_cancelled_with_no_finally(store, monkeypatch, log, how):
    def unreachable(tx, fences, seconds):
        raise StoreError("no answer")

    gate = Gate()
    orders = flow(Try(BATCH_RUN(gate.step, WAIT("x"))).FINALLY(log.node("f")))
    await store.start(orders, "run", Notes())
    async with working(store, orders, lease=0.4, concurrency=1):
        await until(lambda: gate.inside)
        monkeypatch.setattr(queues, "soonest", lambda tx, wanted: inf)
        if how == "taken":
            await store._backend.change(lambda tx: tx.do("UPDATE runs SET fence = fence + 1"))
        else:
            monkeypatch.setattr(ownership, "renew", unreachable)
        await until(lambda: not gate.inside)
    assert (log, (await store.inspect_run("run")).status) == ([], "running")


async def test_a_run_that_keeps_killing_its_worker_is_set_aside(store):
    gate = Gate()
    orders = flow(note("a") >> gate.step)
    await store.start(orders, "run", Notes())
    async with working(store, orders, grace=0):
        await until(lambda: gate.inside)
    for _ in range(3):
        await die_with(store)
    async with working(store, orders, max_crashes=3):
        result = await store.result(orders, "run")
        assert (result.status, result.failure.node, gate.visits) == ("failed", "gate", 1)
        assert "3 times in a row" in result.failure.error
        gate.open.set()
        assert await store.retry("run")
        assert await outcome(store, orders) == ("finished", ["a", "gate"])


async def test_suspects_run_one_at_a_time_so_that_no_bystander_is_blamed(store):
    gate = Gate()
    orders = flow(gate.step)
    for run_id in "abc":
        await store.start(orders, run_id, Notes())
    await die_with(store)
    await trio.sleep(0.02)
    await die_with(store)
    async with working(store, orders):
        await until(lambda: gate.inside)
        await store.start(orders, "new", Notes())
        await until(lambda: gate.inside >= 2)
        assert gate.inside == 2
        gate.open.set()
        for run_id in "abc":
            await store.result(orders, run_id)


@pytest.mark.parametrize("change", ["name", "shape", "unfollowable", "state"])
async def test_a_run_whose_code_it_lacks_is_left_to_others(store, change):
    @dataclass
    class Poorer:
        pass

    old = flow(WAIT("ok") >> note("a"))
    new = {
        "name": flow(old.graph, "other"),
        "shape": flow(WAIT("ok") >> note("b")),
        "unfollowable": flow(note("b"), on_change="follow"),
        "state": Workflow("flow", old.graph, state=Poorer),
    }[change]
    await store.start(old, "run", Notes())
    async with working(store, old):
        await until_it_is(store, "waiting")
    await store.send("run", "ok")
    async with working(store, new):
        await store.start(new, "marker", new.state())
        while (await store.inspect_run("marker")).status == "pending":
            await trio.sleep(0.005)
    run = await store.inspect_run("run")
    assert (run.status, run.owner, run.due is not None, run.crashes) == ("waiting", None, True, 0)
    async with working(store, old):
        assert await outcome(store, old) == ("finished", ["a"])


async def test_a_worker_follows_a_deploy_if_it_is_told_to(store):
    old = flow(WAIT("ok") >> note("a"))
    await store.start(old, "run", Notes())
    async with working(store, old):
        await until_it_is(store, "waiting")
    new = flow(WAIT("ok") >> note("b"), on_change="follow")
    async with working(store, new):
        await store.send("run", "ok")
        assert await outcome(store, new) == ("finished", ["b"])


@pytest.mark.parametrize("in_a_map", [False, True])
async def test_a_worker_that_stops_finishes_its_steps_and_hands_its_runs_back(store, in_a_map):
    gate = Gate()
    body = Try(gate.step >> note("b")).FINALLY(note("f"))
    orders = flow(MAP(Node(lambda: [1, 2]), body, limit=1, resumable=True) if in_a_map else body)
    await store.start(orders, "run", Notes())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_worker, store, [orders])
        await until(lambda: gate.inside)
        nursery.cancel_scope.cancel()
        with trio.CancelScope(shield=True):
            await trio.sleep(0.02)
        gate.open.set()
    run = await store.inspect_run("run")
    assert (run.status, run.owner, run.state) == ("pending", None, {"seen": ["gate"]})
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["gate", "b", "f"] * (1 + in_a_map))


async def test_a_step_that_outlasts_the_grace_is_repeated_by_the_next_worker(store):
    gate = Gate()
    orders = flow(Try(note("a") >> gate.step).FINALLY(note("f")))
    await store.start(orders, "run", Notes())
    async with working(store, orders, grace=0.02):
        await until(lambda: gate.inside)
    run = await store.inspect_run("run")
    assert (run.owner, run.crashes, run.state) == (None, 0, {"seen": ["a"]})
    gate.open.set()
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a", "gate", "f"])


@pytest.mark.parametrize("where", ["running", "waiting", "suspended"])
async def test_cancelling_runs_every_finally(store, where):
    gate = Gate()
    stand = {"running": gate.step, "waiting": WAIT("x"), "suspended": SUSPEND}[where]
    child = Try(note("a") >> stand >> note("never")).FINALLY(SLEEP(0.001) >> note("inner"))
    orders = flow(Try(FUN_BLOCK(child)).CATCH(Exception, note("never")).FINALLY(note("outer")))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        if where == "running":
            await until(lambda: gate.inside)
        else:
            await until_it_is(store, where)
        assert await store.cancel("run")
        with pytest.raises(SignalRefused, match="cancelled"):
            await store.send("run", "x")
        assert await outcome(store, orders) == ("cancelled", ["a", "inner", "outer"])
    assert not (await store.cancel("run") or await store.retry("run"))
    run = await store.inspect_run("run")
    assert (run.waits, run.due, run.signals) == ((), None, 0)


async def test_a_run_that_has_not_begun_is_cancelled_at_once(store):
    orders = flow(Try(note("a")).FINALLY(note("f")))
    await store.start(orders, "run", Notes())
    assert await store.cancel("run")
    assert await outcome(store, orders) == ("cancelled", [])
    assert (
        await run_durable(orders.graph, store, run_id="run", state=Notes())
    ).status == "cancelled"


async def test_a_cancellation_outlasts_a_failing_finally_and_reaches_run_durable(store):
    graph = Try(WAIT("x")).FINALLY(note("f") >> note("g", OSError("no")))
    go = partial(run_durable, graph, store, run_id="run", state=Notes())
    await go()
    await store.cancel("run")
    with pytest.raises(OSError):
        await go()
    run = await store.inspect_run("run")
    assert (run.status, run.failure.node, (await go()).state.seen) == ("cancelled", "g", ["f"])


async def test_a_failure_is_explained_and_can_be_retried(store, caplog):
    body = note("a") >> RETRY(note("b", *[OSError("no\0route")] * 2), attempts=2)
    orders = flow(MAP(Node(lambda: [1], "items"), body, resumable=True) >> SUSPEND >> note("c"))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        result = await store.result(orders, "run")
        failure = result.failure
        assert (result.status, failure.node, failure.error) == ("failed", "b", "OSError: no\0route")
        assert "in item 0 of a MAP" in failure.traceback
        assert (await until_it_is(store, "failed")).failure == failure
        assert await store.retry("run")
        assert (await until_it_is(store, "suspended")).failure is None
        await store.retry("run")
        assert await outcome(store, orders) == ("finished", ["a", "b", "c"])
    steps = await store.history("run")
    assert [(step.node, step.child, step.attempt, step.error) for step in steps[:5]] == [
        ("items", "", None, None),
        ("a", "MAP item 0", None, None),
        ("b", "MAP item 0", 1, failure.error),
        ("b", "MAP item 0", 2, failure.error),
        ("MAP", "", None, failure.error),
    ]
    assert all(
        abs(step.started - time.time()) < 600 and step.started <= step.ended for step in steps
    )
    assert "\0" not in caplog.text
    assert f"run 'run' has failed at 'b': {failure.error!r}" in caplog.text


async def test_failures_that_are_no_nodes_own(store):
    async def spoil(state: Notes):
        state.seen.append(open)

    late = flow(TIMEOUT(0.001, SLEEP(60)), "late")
    odd = flow(note("a") >> Node(spoil), "odd")
    async with working(store, late, odd):
        for workflow in late, odd:
            await store.start(workflow, workflow.name, Notes())
        failures = [
            (await store.result(workflow, workflow.name)).failure for workflow in (late, odd)
        ]
        assert (failures[0].node, failures[0].error[:12]) == ("TIMEOUT", "TimeoutError")
        assert "cannot be saved: seen[1]" in failures[1].error
        assert await store.cancel("odd")
        assert await outcome(store, odd, "odd") == ("cancelled", ["a"])


async def test_history_is_bounded(store):
    each = MAP(Node(lambda: range(700)), Node(lambda _: None, "x", wrap_to_async=False))
    await run_durable(each >> each >> note("z"), store, run_id="run", state=Notes())
    steps = await store.history("run")
    assert (len(steps), steps[-1].node, steps[-2].node) == (1000, "z", "MAP")


async def test_listing_in_pages_and_pruning(store, monkeypatch):
    monkeypatch.setattr(pruning, "PRUNED_AT_ONCE", 2)
    done = flow(NOP, "done")
    bad = flow(note("x", OSError()), "bad")
    parked = flow(WAIT("x"), "parked")
    async with working(store, done, bad, parked):
        for run_id, workflow in zip("aBcDé", [done, done, bad, parked, done], strict=True):
            await store.start(workflow, run_id, Notes())
            await until_it_is(
                store, {done: "finished", bad: "failed"}.get(workflow, "waiting"), run_id
            )

    async def ids(*status, **more):
        return "".join(run.run_id for run in await store.list_runs(*status, **more))

    assert [await ids(), await ids(limit=2), await ids(after="D", limit=2)] == ["BDacé", "BD", "ac"]
    assert [await ids("finished", after="B"), await ids(workflow="parked")] == ["aé", "D"]
    assert [await store.prune(timedelta(days=1)), await store.prune(0, workflow="bad")] == [0, 0]
    assert (await store.prune(0), await ids()) == (3, "Dc")
    assert (await store.prune(0, failed=True), await ids()) == (1, "D")
    assert await store.start(done, "a", Notes()) and await store.history("a") == []


async def test_run_durable_and_the_workers_exclude_each_other(store):
    gate = Gate()
    orders = flow(gate.step >> WAIT("x") >> SLEEP(0.01) >> note("a"))
    go = partial(run_durable, orders.graph, store, run_id="run", state=Notes())
    await store.start(orders, "run", Notes())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(go)
        await until(lambda: gate.inside)
        async with working(store, orders):
            with pytest.raises(RunOwned):
                await go()
            gate.open.set()
            await until_it_is(store, "waiting")
            await store.send("run", "x")
            assert await outcome(store, orders) == ("finished", ["gate", "a"])
    assert gate.visits == 1


async def test_a_worker_outlives_a_store_that_fails_for_a_while(store, monkeypatch, caplog):
    commit = lease_manager.SQLRunHandle.commit
    errors = [StoreError("gone"), None]

    async def flaky(self, change):
        error = errors.pop() if errors else None
        if error is not None:
            raise error
        return await commit(self, change)

    monkeypatch.setattr(lease_manager.SQLRunHandle, "commit", flaky)
    orders = flow(Try(note("a") >> note("b")).FINALLY(note("f")))
    await store.start(orders, "run", Notes())
    with caplog.at_level(logging.WARNING):
        async with working(store, orders):
            assert await outcome(store, orders) == ("finished", ["a", "b", "f"])
    assert "is left at its last save: gone" in caplog.text


async def test_a_worker_warns_of_a_generator_without_a_scope(store):
    def transaction():
        yield "tx"

    marker = Depends(transaction)
    with pytest.warns(UserWarning, match="'transaction' an explicit scope="):
        async with working(store, flow(NOP, "other"), flow(Node(lambda tx=marker: None))):
            pass


async def test_only_a_release_over_the_network_is_given_up(store, monkeypatch):
    release = lease_manager.SQLRunHandle.release
    released = []

    async def slow(self, end):
        await trio.sleep(0.05)
        await release(self, end)
        released.append(self)

    monkeypatch.setattr(lease_manager.SQLRunHandle, "release", slow)
    monkeypatch.setattr(lease_manager, "_RELEASE_SECONDS", 0)
    orders = flow(note("a"))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a"])
    assert bool(released) == store._backend.is_local


async def test_options_reach_the_interpreter_and_unread_output_is_dropped(store):
    class Counts(TypedDict):
        words: int

    async def chatter(state: Counts, pc: WorkflowInterpreter, many: int):
        for _ in range(many):
            await pc.object_io.yield_response("word")
            state["words"] += 1

    counts = Workflow("counts", Node(chatter), state=Counts)
    await store.start(counts, "run", {"words": 0})
    async with working(store, counts, extra_kwargs={"many": 100}):
        assert (await store.result(counts, "run")).state == {"words": 100}


async def test_bad_input(store):
    orders = flow(NOP)
    await store.start(orders, "run", Notes())
    await run_durable(SUSPEND, store, run_id="plain", state=Notes())
    for call in (
        store.cancel,
        store.retry,
        store.history,
        store.diagram,
        partial(store.result, orders),
    ):
        with pytest.raises(UnknownRun, match="no run 'nope'"):
            await call("nope")
    for call, kind, message in [
        (lambda: store.start(flow(NOP, "other"), "run", Notes()), StoreError, "workflow 'flow'"),
        (lambda: store.start(orders, "plain", Notes()), StoreError, "run_durable"),
        (lambda: store.start(orders, "a\0", Notes()), ValueError, "NUL"),
        (lambda: store.start(orders, "a", {}), TypeError, "must be a Notes"),
        (lambda: store.start(orders, "a", Notes([open])), SnapshotError, r"seen\[0\]"),
        (lambda: store.start(NOP, "a", Notes()), TypeError, "expected a Workflow"),
        (lambda: store.result(flow(NOP, "other"), "run"), StoreError, "belongs to"),
        (lambda: store.retry("plain"), StoreError, "call run_durable"),
        (lambda: store.prune(-1), ValueError, "older_than"),
        (lambda: store.list_runs(limit=0), ValueError, "limit"),
        (lambda: run_worker(store, orders), TypeError, r"write \[workflow\]"),
        (lambda: run_worker(store, []), ValueError, "at least one"),
        (lambda: run_worker(store, [orders, flow(NOP)]), ValueError, "two workflows"),
        (lambda: run_worker(store, [orders], lease=0), ValueError, "lease"),
        (lambda: run_worker(store, [orders], concurency=5), TypeError, "concurency"),
        (lambda: run_worker(MemoryStore(), [orders]), TypeError, "open_store"),
    ]:
        with pytest.raises(kind, match=message):
            await call()
    assert [run.run_id for run in await store.list_runs()] == ["plain", "run"]


@pytest.mark.parametrize(
    "where", ["mysql://u:secret@h/d", "host=h password=secret", "postgres+x://secret"]
)
async def test_what_is_neither_a_path_nor_our_url_is_not_shown(where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match="postgresql:// URL") as caught:
        async with open_store(where):
            pass
    assert "secret" not in str(caught.value) and not [*tmp_path.iterdir()]


def test_a_workflow_is_checked_when_it_is_made():
    for make, message in [
        (lambda: Workflow("", NOP, state=Notes), "empty"),
        (lambda: Workflow("a", print, state=Notes), "@Node"),
        (lambda: Workflow("a", NOP, state=Notes()), "class of the state"),
        (lambda: Workflow("a", NOP, state=dict), "dataclass"),
        (lambda: Workflow("a", NOP, state=Notes, on_change="x"), "'refuse' or 'follow'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


async def test_leases_are_renewed_together(store, monkeypatch):
    gate = Gate()
    renew = ownership.renew
    sizes = []

    def counting(tx, fences, seconds):
        sizes.append(len(fences))
        return renew(tx, fences, seconds)

    monkeypatch.setattr(ownership, "renew", counting)
    orders = flow(gate.step)
    for number in range(20):
        await store.start(orders, str(number), Notes())
    async with working(store, orders, lease=1):
        await until(lambda: sum(sizes) >= 20)
        gate.open.set()
    assert max(sizes) >= 5


@postgres_only
async def test_deadlines_go_by_the_databases_clock(store, monkeypatch):
    now = time.time
    orders = flow(SLEEP(0.05) >> TIMEOUT(7200, WAIT("x", 3600)))
    monkeypatch.setattr(time, "time", lambda: now() - 86_400)
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        while [wait.name for wait in (await until_it_is(store, "waiting")).waits] != ["x"]:
            await trio.sleep(0.005)
    assert (await store.inspect_run("run")).due == pytest.approx(now() + 3600, abs=300)


@sqlite_only
@pytest.mark.parametrize("shape", [None, "abc"])
async def test_looking_for_work_passes_over_no_other_run(store, shape):
    for column, test, value in Wanted([WorkflowOffer("flow", shape)], (), False).queues():
        sql = f"SELECT id FROM runs WHERE {test} ORDER BY {column} LIMIT 1"
        [(*_, plan)] = query(store, f"EXPLAIN QUERY PLAN {sql.replace('?', repr(value))}")
        index = "runs_due" if column == "due" else "runs_refused"
        assert f"INDEX {index}{'_by_queue' if shape else ''} (" in plan


@sqlite_only
async def test_a_worker_that_stops_names_only_ten_of_its_runs(store, caplog):
    gate = Gate()
    orders = flow(gate.step)
    for number in range(12):
        await store.start(orders, str(number), Notes())
    async with working(store, orders, grace=0):
        await until(lambda: gate.inside == 12)
    [message] = [message for message in caplog.messages if "its grace of 0 s is over" in message]
    assert message.count("in node 'gate'") == 10 and message.endswith("; 2 more")
    assert query(store, "SELECT name FROM workers") == []
