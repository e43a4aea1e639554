"""A run that goes wrong under a worker harms no other, and says what is wrong with it."""

import argparse
import asyncio
import json
import logging
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass

import cattrs
import pytest
import trio
import trio.testing

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    RETRY,
    SUSPEND,
    WAIT,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import StoreError, Workflow
from amrita_trio.durable._sql import claim_endings, ownership, queues, results
from amrita_trio.durable._sql.handle import SQLRunHandle
from tests.support.durable import Notes, go, keep, note
from tests.support.store import postgres_only, query, sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import (
    Gate,
    events,
    flow,
    outcome,
    park,
    until,
    until_blocked,
    until_it_is,
    working,
)


@pytest.fixture
def quick_back_off(monkeypatch):
    monkeypatch.setattr(claim_endings, "_FIRST_BACK_OFF_SECONDS", 0.01)


# Whatever a node raises


class Homemade(BaseException):
    pass


class Falsy(Exception):
    def __bool__(self):
        return False


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no text")


class Unformattable(Exception):
    @property
    def __notes__(self):
        raise RuntimeError("no notes")


def stale_cancellation():
    async def catch():
        with trio.CancelScope() as scope:
            scope.cancel()
            try:
                await trio.lowlevel.checkpoint()
            except trio.Cancelled as error:
                return error

    found = []
    thread = threading.Thread(target=lambda: found.append(trio.run(catch)))
    thread.start()
    thread.join()
    return found[0]


ERRORS = {
    "SystemExit": lambda: SystemExit(2),
    "KeyboardInterrupt": KeyboardInterrupt,
    "GeneratorExit": GeneratorExit,
    "CancelledError": asyncio.CancelledError,
    "Cancelled": stale_cancellation,
    "Homemade": Homemade,
    "Falsy": Falsy,
    "Unprintable": Unprintable,
    "Unformattable": Unformattable,
    "SyntaxError": lambda: SyntaxError("odd", ("file", "not a line", [], 5)),
    "ValueError": lambda: ValueError("a\0b\udc80"),
    "SystemExit: 3": lambda: BaseExceptionGroup("both", [SystemExit(3), OSError()]),
}
PLACES = {
    "alone": lambda node: node,
    "in a Try": lambda node: Try(node).CATCH(LookupError, note("no")).FINALLY(note("f")),
    "in a child": lambda node: BATCH_RUN(node, note("sibling")),
    "in a resumable child": lambda node: FUN_BLOCK(node, resumable=True),
}


def raising(make_error, is_sync):
    def in_a_thread():
        raise make_error()

    async def in_a_task():
        raise make_error()

    return Node(in_a_thread if is_sync else in_a_task, "bad")


@sqlite_only
@pytest.mark.parametrize("name", ERRORS)
async def test_whatever_a_node_raises_fails_its_own_run_only(store, name):
    gate = Gate()
    healthy = flow(gate.step)
    bad = [
        flow(place(raising(ERRORS[name], is_sync)), f"{where} {is_sync}")
        for where, place in PLACES.items()
        for is_sync in (False, True)
    ]
    await store.start(healthy, "run", Notes())
    async with working(store, healthy, *bad):
        await until(lambda: gate.inside)
        for workflow in bad:
            await store.start(workflow, workflow.name, Notes())
            result = await store.result(workflow, workflow.name)
            assert (result.status, result.failure.node) == ("failed", "bad"), workflow.name
            assert result.failure.error.startswith(name), workflow.name
        gate.open.set()
        assert await outcome(store, healthy) == ("finished", ["gate"])
    assert gate.visits == 1


async def test_argparse_in_a_node(store, capsys):
    def parse():
        argparse.ArgumentParser().parse_args(["--no-such-flag"])

    orders = flow(note("a") >> Node(parse))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        result = await store.result(orders, "run")
    assert (result.status, result.state.seen) == ("failed", ["a"])
    assert (result.failure.node, result.failure.error) == ("parse", "SystemExit: 2")
    assert "parse_args" in result.failure.traceback


@sqlite_only
@pytest.mark.parametrize("where", ["provider", "teardown", "helper", "fork"])
async def test_an_exit_beside_a_node_fails_its_own_run_only(store, where):
    async def leave():
        raise SystemExit(4)

    async def leave_later():
        yield "resource"
        await leave()

    async def helper(pc: WorkflowInterpreter):
        pc.start_soon(leave)
        await trio.sleep_forever()

    async def fork(pc: WorkflowInterpreter):
        await pc.fork_interpreter(Node(leave)).run()

    node = {
        "provider": Node(lambda it=Depends(leave): None),
        "teardown": Node(lambda it=Depends(leave_later, scope="workflow"): None),
        "helper": Node(helper),
        "fork": Node(fork),
    }[where]
    bad = flow(node, "bad")
    healthy = flow(note("a"))
    async with working(store, bad, healthy):
        await store.start(bad, "bad", Notes())
        result = await store.result(bad, "bad")
        assert (result.status, result.failure.error) == ("failed", "SystemExit: 4")
        await store.start(healthy, "run", Notes())
        assert await outcome(store, healthy) == ("finished", ["a"])


@sqlite_only
async def test_a_stored_traceback_has_the_users_frames_only(store):
    def lookup():
        return {}["price"]

    def charge(item):
        try:
            lookup()
        except KeyError as error:
            raise ValueError("no price") from error

    body = RETRY(Node(charge), attempts=2, backoff=0)
    with pytest.raises(ExceptionGroup):
        await go(Try(MAP(Node(lambda: [1]), body)).FINALLY(note("f")), store)
    text = (await store.inspect_run("run")).failure.traceback
    frames = [line.rpartition(" ")[2] for line in text.split("\n") if 'File "' in line]
    assert set(frames) == {"charge", "lookup"}
    assert "in item 0 of a MAP" in text


# Claims that get no further


async def test_a_save_that_always_fails_is_counted_and_set_aside(
    store, monkeypatch, quick_back_off
):
    commit = SQLRunHandle.commit
    calls = []

    async def fail_after_the_call(self, change):
        if self.run_id == "run" and change.steps > 1:
            raise StoreError("the disk is full")
        return await commit(self, change)

    orders = flow(note("a") >> Node(lambda: calls.append(1), "call"))
    await store.start(orders, "run", Notes())
    async with working(store, orders, max_crashes=3):
        with monkeypatch.context() as patch:
            patch.setattr(SQLRunHandle, "commit", fail_after_the_call)
            result = await store.result(orders, "run")
        assert (result.status, result.failure.node, len(calls)) == ("failed", "call", 3)
        assert "3 times in a row" in result.failure.error
        assert "the disk is full" in result.failure.error
        await store.retry("run")
        assert await outcome(store, orders) == ("finished", ["a"])
    assert [kind for kind, _ in await events(store)] == [*["killed"] * 3, "set aside", "retry"]


async def test_a_run_backs_off_for_longer_each_time_and_says_why(store, monkeypatch):
    async def fail(self, change):
        raise StoreError("no\0room")

    monkeypatch.setattr(SQLRunHandle, "commit", fail)
    monkeypatch.setattr(claim_endings, "_FIRST_BACK_OFF_SECONDS", 10)
    orders = flow(note("a"))
    pauses = []
    await store.start(orders, "run", Notes())
    for count in (1, 2, 3, 4):
        async with working(store, orders):
            run = await until_blocked(store, f"({count} in a row")
        pauses.append(run.due - time.time())
        query(store, "UPDATE runs SET due = 1")
    assert pauses == pytest.approx([10, 20, 40, 60], abs=4.9)
    assert r"it could not be saved (StoreError: no\x00room)" in run.blocked


async def test_a_lease_that_nobody_has_taken_over_is_still_good(store, caplog):
    async def block(state: Notes):
        time.sleep(0.7)
        await trio.sleep(0.1)
        state.seen.append("blocked")

    gate = Gate()
    bystander = flow(gate.step)
    blocker = flow(Node(block), "blocker")
    await store.start(bystander, "run", Notes())
    async with working(store, bystander, blocker, lease=0.5):
        await until(lambda: gate.inside)
        await store.start(blocker, "blocker", Notes())
        assert await outcome(store, blocker, "blocker") == ("finished", ["blocked"])
        gate.open.set()
        assert await outcome(store, bystander) == ("finished", ["gate"])
    assert gate.visits == 1
    assert "An async node may be blocking" in caplog.text


async def test_a_lease_that_is_lost_every_time_is_counted(store, monkeypatch, quick_back_off):
    def unreachable(tx, fences, seconds):
        raise StoreError("no answer")

    gate = Gate()
    orders = flow(gate.step)
    monkeypatch.setattr(ownership, "renew", unreachable)
    await store.start(orders, "run", Notes())
    async with working(store, orders, lease=0.3, max_crashes=2):
        result = await store.result(orders, "run")
    assert (result.status, gate.visits) == ("failed", 2)
    assert "lost its lease" in result.failure.error


# Stopping


@pytest.mark.parametrize("in_a_child", [False, True])
async def test_a_step_of_a_finally_that_outlasts_the_grace_is_cancelled(store, in_a_child):
    gate = Gate()
    graph = Try(note("a")).FINALLY(gate.step)
    orders = flow(FUN_BLOCK(graph, resumable=True) if in_a_child else graph)
    await store.start(orders, "run", Notes())
    async with working(store, orders, grace=0, cleanup_timeout=3600):
        await until(lambda: gate.inside)
    run = await store.inspect_run("run")
    assert (run.status, run.owner, run.state) == ("pending", None, {"seen": ["a"]})
    gate.open.set()
    async with working(store, orders):
        assert await outcome(store, orders) == ("finished", ["a", "gate"])


@sqlite_only
@pytest.mark.parametrize("place", ["alone", "in a child", "in a resumable child"])
async def test_a_long_sync_node_does_not_hold_up_the_stop(store, caplog, place):
    begun = threading.Event()
    may_end = threading.Event()
    ended = threading.Event()

    def long():
        begun.set()
        while not may_end.wait(0.2):
            trio.from_thread.run_sync(lambda: None)
        ended.set()

    orders = flow(PLACES[place](Node(long)))
    await store.start(orders, "run", Notes())
    try:
        async with working(store, orders, grace=0.05):
            await until(begun.is_set)
        assert not ended.is_set()
    finally:
        may_end.set()
    await until(ended.is_set)
    run = await store.inspect_run("run")
    assert (run.status, run.owner, run.crashes) == ("pending", None, 0)
    assert "run 'run', in node" in caplog.text and "'long'" in caplog.text


@postgres_only
@pytest.mark.parametrize("how", ["down", "frozen"])
@pytest.mark.timeout(25)  # A store waits for 30 s, unless the worker cuts that off.
async def test_a_database_that_is_away_does_not_hold_up_the_stop(store, postgres, caplog, how):
    gate = Gate()
    orders = flow(gate.step)
    await store.start(orders, "run", Notes())
    with ExitStack() as stack:
        async with working(store, orders, grace=0.3):
            await until(lambda: gate.inside)
            if how == "frozen":
                stack.enter_context(postgres.frozen())
            else:
                postgres.stop()
                stack.callback(postgres.start)
            gate.open.set()
            await until(lambda: not gate.inside)
    assert "run 'run', waiting for the store" in caplog.text
    assert "waits no longer for its store" in caplog.text


# Deploys


@dataclass
class Poorer:
    pass


@dataclass
class Voucher:
    code: str


@dataclass
class Purse:
    voucher: Voucher


async def test_runs_that_cannot_be_loaded_say_so_and_hold_up_no_other(store, caplog):
    old = flow(WAIT("ok"))
    new = Workflow("flow", old.graph, state=Poorer)
    run_ids = [f"old {number}" for number in range(30)]
    await park(store, old, *run_ids)
    for run_id in run_ids:
        await store.send(run_id, "ok")
    async with working(store, new, concurrency=2):
        await store.start(new, "new", Poorer())
        await store.send("new", "ok")
        assert (await store.result(new, "new")).status == "finished"
        for run_id in run_ids:
            run = await until_blocked(store, "cannot be loaded", run_id)
            assert "seen" in run.blocked and (run.status, run.failure) == ("waiting", None)
        assert any("cannot be loaded" in (run.blocked or "") for run in await store.list_runs())
    assert sum(record.levelno >= logging.WARNING for record in caplog.records) == 30
    query(store, "UPDATE runs SET next_try = next_try + 3600")  # A new worker does not wait.
    async with working(store, old):
        for run_id in run_ids:
            assert await outcome(store, old, run_id) == ("finished", [])
    assert {run.blocked for run in await store.list_runs()} == {None}


@sqlite_only
async def test_a_state_that_exits_as_it_is_loaded_stops_no_worker(store):
    def leave(data, kind):
        raise SystemExit("no")

    converter = cattrs.Converter()
    converter.register_unstructure_hook(Voucher, lambda voucher: voucher.code)
    converter.register_structure_hook(Voucher, lambda code, kind: Voucher(code))
    orders = Workflow("flow", WAIT("ok"), state=Purse, converter=converter)
    await store.start(orders, "run", Purse(Voucher("a")))
    converter.register_structure_hook(Voucher, leave)
    async with working(store, Workflow("flow", WAIT("ok"), state=Purse, converter=converter)):
        run = await until_blocked(store, "SystemExit: no")
    assert run.status == "pending"


async def test_cancelling_a_run_that_cannot_be_loaded(store, log):
    old = flow(Try(WAIT("ok")).FINALLY(log.node("f")))
    await park(store, old, "run")
    async with working(store, Workflow("flow", old.graph, state=Poorer)):
        assert await store.cancel("run")
        run = await until_blocked(store, "cannot be loaded")
        assert "cancellation is held up" in run.failure.error
        assert "cancel it with force" in run.blocked
        assert await store.cancel("run", force=True)
    run = await store.inspect_run("run")
    assert (run.status, run.blocked, run.waits, run.due, log) == ("cancelled", None, (), None, [])
    assert "its FINALLYs did not run" in run.failure.error
    assert [kind for kind, _ in await events(store)] == ["cancelled by force"]
    assert not await store.cancel("run", force=True)


@pytest.mark.parametrize("is_a_workers", [True, False])
async def test_force_stops_a_run_in_the_middle_of_a_step(store, log, is_a_workers):
    gate = Gate()
    orders = flow(Try(BATCH_RUN(gate.step, WAIT("x"))).FINALLY(log.node("f")))

    async def run_it_here():
        with pytest.raises(StoreError, match="cancelled by force"):
            await go(orders.graph, store)

    async with working(store, orders), trio.open_nursery() as nursery:
        if is_a_workers:
            await store.start(orders, "run", Notes())
        else:
            nursery.start_soon(run_it_here)
        await until(lambda: gate.inside)
        assert await store.cancel("run", force=True)
        await until(lambda: not gate.inside)
    assert (await outcome(store, orders), log) == (("cancelled", []), [])


async def test_a_retry_after_a_fix_that_changed_the_shape_says_what_to_do(store):
    old = flow(note("a") >> note("b", OSError("bug")))
    new = note("a") >> note("b") >> note("c")
    await store.start(old, "run", Notes())
    assert "no worker is running workflow 'flow'" in (await store.inspect_run("run")).blocked
    async with working(store, old):
        assert (await until_it_is(store, "failed")).blocked is None
    async with working(store, flow(new)):
        assert await store.retry("run")
        blocked = (await store.inspect_run("run")).blocked
        assert "no worker has its code" in blocked and 'on_change="follow"' in blocked
    assert await events(store) == [("retry", "retried after its failure at 'b': OSError: bug")]
    async with working(store, flow(new, on_change="follow")):
        assert await outcome(store, old) == ("finished", ["a", "b", "c"])


async def test_a_run_that_only_waits_for_its_turn_is_not_blocked(store):
    gate = Gate()
    orders = flow(gate.step)
    async with working(store, orders, concurrency=1, lease=0.6):
        for run_id in "ab":
            await store.start(orders, run_id, Notes())
        await trio.sleep(0.8)  # A worker that is full goes on saying that it is alive.
        assert [run.blocked for run in await store.list_runs()] == [None, None]
        gate.open.set()


@sqlite_only
async def test_the_cost_of_a_claim_is_flat_however_many_runs_of_an_old_shape_are_due(store):
    async def instructions_for_a_claim(run_id):
        counted = []

        def claim(tx):
            tx._db.set_progress_handler(lambda: counted.append(1), 10)
            queues.soonest(tx, wanted)
            assert len(queues.claim(tx, wanted, 100, "owner", 3600)) == 1
            tx._db.set_progress_handler(None, 0)

        await store.start(flow(note("a")), run_id, Notes())
        await store._backend.change(claim)
        return len(counted)

    wanted = queues.Wanted([queues.WorkflowOffer("flow", "new")], (), True)
    alone = await instructions_for_a_claim("first")
    query(
        store,
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) "
        "INSERT INTO runs (run_id, workflow, shape, status, steps, created, updated, due, "
        "checksum, document) SELECT i, 'flow', 'old', 'waiting', 1, 1, 1, 1, 0, x'' FROM n",
    )
    assert await instructions_for_a_claim("second") < 2 * alone


# Signals


@pytest.mark.parametrize("addressed", [False, True])
async def test_a_payload_that_cannot_be_decoded_is_set_aside(store, addressed):
    orders = flow(WAIT("ok", into=keep))
    await park(store, orders, "run")
    [wait] = (await store.inspect_run("run")).waits
    await send_undecodable(store, wait.id if addressed else None)
    async with working(store, orders):
        while not await stories_of_setting_aside(store):
            await trio.sleep(0.005)
        run = await until_it_is(store, "waiting")
        assert (run.waits, run.signals, run.due) == ((wait,), 0, None)
        await store.send("run", "ok", "good", wait_id=wait.id if addressed else None)
        assert await outcome(store, orders) == ("finished", ["good"])
    [story] = await stories_of_setting_aside(store)
    assert "Lacking" in story
    [(payload,)] = query(store, "SELECT payload FROM signals_set_aside")
    assert b"bad" in bytes(payload)


async def stories_of_setting_aside(store):
    return [story for kind, story in await events(store) if kind == "signal set aside"]


async def send_undecodable(store, wait_id=None):
    """Send "ok" as if the sender had a class that the worker lacks."""
    dumps = json.dumps
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json, "dumps", lambda data: dumps(data).replace("Voucher", "Lacking"))
        await store.send("run", "ok", Voucher("bad"), wait_id=wait_id)


async def test_a_good_signal_behind_a_bad_one_is_taken(store):
    graph = WAIT("ok", into=keep)
    await go(graph, store)
    for _ in range(2):
        await send_undecodable(store)
    await store.send("run", "ok", Voucher("good"))
    result = await go(graph, store)
    assert (result.status, result.state.seen) == ("finished", [Voucher("good")])
    assert len(await stories_of_setting_aside(store)) == 2
    assert (await store.inspect_run("run")).signals == 0


async def park_behind_an_undecodable_signal(store, graph):
    """At the next call, ``graph`` begins with a signal "ok" queued that it cannot decode."""
    graph = SUSPEND >> graph
    await go(graph, store)
    await send_undecodable(store)
    return graph


async def test_a_wait_that_opens_on_an_undecodable_signal_is_saved_as_open(store):
    both = BATCH_RUN(WAIT("ok", into=keep), WAIT("other"))
    graph = await park_behind_an_undecodable_signal(store, both)
    parked = await go(graph, store)
    [wait] = [wait for wait in parked.waits if wait.name == "ok"]
    await store.send("run", "ok", "good", wait_id=wait.id)
    assert (await go(graph, store)).state.seen == ["good"]


async def test_a_wait_that_opens_on_an_undecodable_signal_listens_for_the_next(store):
    heard = trio.Event()

    async def keep_the_run_busy():
        await heard.wait()

    async def hear():
        heard.set()

    both = BATCH_RUN(WAIT("ok", into=keep) >> Node(hear), Node(keep_the_run_busy))
    graph = await park_behind_an_undecodable_signal(store, both)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(go, graph, store)
        while (await store.inspect_run("run")).signals:
            await trio.sleep(0.005)
        await store.send("run", "ok", "good")
    assert (await go(graph, store)).state.seen == ["good"]


# Clean-up


@pytest.mark.parametrize("how", ["backs off", "hangs", "in a child"])
async def test_clean_up_that_is_cut_short_is_on_record(store, how):
    async def refund():
        if how == "hangs":
            await trio.sleep_forever()
        raise ConnectionError

    graph = Try(WAIT("x")).FINALLY(
        note("unlock") >> RETRY(Node(refund), delay=lambda error, attempt: 3600)
    )
    orders = flow(FUN_BLOCK(graph) if how == "in a child" else graph)
    await park(store, orders, "run")
    await store.cancel("run")
    async with working(store, orders, cleanup_timeout=0.5):
        result = await store.result(orders, "run")
    assert (result.status, result.failure.node) == ("cancelled", "refund")
    assert "cut short at 'refund'" in result.failure.error
    assert (await events(store))[0] == ("clean-up cut short", result.failure.error)


# Readers


async def test_callers_that_wait_for_results_share_their_questions(store, monkeypatch):
    ask = results._with_news
    asked = []

    def counting(tx, run_ids):
        asked.append(len(run_ids))
        return ask(tx, run_ids)

    async def wait_for(run_id):
        statuses.append((await store.result(orders, run_id)).status)

    monkeypatch.setattr(results, "_with_news", counting)
    orders = flow(note("a"))
    statuses = []
    run_ids = [str(number) for number in range(200)]
    for run_id in run_ids:
        await store.start(orders, run_id, Notes())
    async with trio.open_nursery() as nursery:
        for run_id in run_ids:
            nursery.start_soon(wait_for, run_id)
        await until(lambda: 200 in asked)
        asked.clear()
        await until(lambda: asked)
        assert set(asked) == {200}
        with trio.move_on_after(0.05):  # One that gives up leaves the others waiting.
            await wait_for("0")
        async with working(store, orders):
            await until(lambda: len(statuses) == 200)
    assert set(statuses) == {"finished"}


async def test_a_failed_run_that_is_being_cancelled_has_no_result_yet(store):
    orders = flow(note("a", OSError()))
    await store.start(orders, "run", Notes())
    async with working(store, orders):
        await store.result(orders, "run")
    await store.cancel("run")
    assert (
        await store._backend.read(lambda tx: results._with_news(tx, {("run", results._ANY_OUTPUT)}))
        == set()
    )
    async with working(store, orders):
        assert await outcome(store, orders) == ("cancelled", [])


@sqlite_only
async def test_a_long_listing_lets_other_work_in(store):
    async def list_all():
        done.append(len(await store.list_runs()))

    query(
        store,
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000) "
        "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
        "SELECT i, 'finished', 1, 1, 1, 0, x'' FROM n",
    )
    done = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(list_all)
        await trio.testing.wait_all_tasks_blocked()
        await go(note("a") >> note("b"), store)
        done.append("run")
    assert done == ["run", 20001]
