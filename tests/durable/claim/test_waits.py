"""Durable runs that park, take signals, and resume inside their children."""

import sqlite3
import time
from contextlib import closing
from decimal import Decimal
from itertools import chain
from typing import TypedDict
from uuid import UUID

import pydantic
import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    FUN_BLOCK,
    INTERRUPT,
    MAP,
    NOP,
    RACE,
    SLEEP,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Depends,
    IllegalState,
    Node,
    SignalRefused,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import SQLiteStore, StoreError, run_durable, stream_durable
from amrita_trio.durable._sql.handle import SQLRunHandle
from tests.support import durable_batch
from tests.support.common import ROOT, live_tasks
from tests.support.durable import Notes, go, keep, note
from tests.support.memory_store import Crash, CrashingStore, MemoryStore
from tests.support.processes import run_python
from tests.support.store import sqlite_store_fixture  # noqa: F401

DAY = 86_400


class Approval(pydantic.BaseModel):
    by: UUID
    amount: Decimal


def over(items):
    """The node that gives a MAP these items."""
    return Node(lambda: items, "items", wrap_to_async=False)


@pytest.fixture
def calendar(monkeypatch):
    """A wall clock that stands still, except that ``calendar(seconds)`` moves it on."""
    now = 1e9

    def move_on(seconds):
        nonlocal now
        now += seconds

    monkeypatch.setattr(time, "time", lambda: now)
    return move_on


def parts_of(store):
    """How many parts the store has, for all runs."""
    with closing(sqlite3.connect(store.path)) as db:
        return db.execute("SELECT count(*) FROM parts").fetchone()[0]


async def until_waiting(store, run_id="run"):
    """Return the run's waits once it has saved one. They are none if it has finished first."""
    while True:
        run = await store.inspect_run(run_id)
        if run is not None and (run.waits or run.status == "finished"):
            return run.waits
        await trio.sleep(0.001)


async def test_a_parked_run_says_what_it_waits_for_and_holds_nothing(store, calendar):
    graph = note("a") >> Try(BATCH_RUN(WAIT("ok", DAY, keep), SLEEP(60))).FINALLY(note("f"))
    tasks = live_tasks()
    result = await go(graph, store)
    assert (result.status, result.state.seen, result.due) == ("waiting", ["a"], 1e9 + 60)
    deadlines = {(wait.name, wait.deadline) for wait in result.waits}
    assert deadlines == {("ok", 1e9 + DAY), (None, 1e9 + 60)}
    (listed,) = await store.list_runs("waiting")
    assert (listed.waits, listed.due, live_tasks()) == (result.waits, result.due, tasks)
    assert await go(graph, store) == result
    calendar(60)
    assert (await go(graph, store)).due == 1e9 + DAY
    approval = Approval(by=UUID(int=1), amount=Decimal("1.50"))
    assert await store.send("run", "ok", approval)
    assert (await store.inspect_run("run")).due == 1e9 + 60
    result = await go(graph, store)
    assert repr(result) == f"DurableResult(status='finished', state={Notes(['a', approval, 'f'])})"


async def test_a_timeout_around_a_wait_is_when_the_run_is_due(store, calendar):
    graph = Try(TIMEOUT(60, FUN_BLOCK(WAIT("ok")))).CATCH(TimeoutError, note("late"))
    assert (await go(graph, store)).due == pytest.approx(1e9 + 60, abs=30)
    calendar(61)
    assert (await go(graph, store)).state.seen == ["late"]
    assert (await store.inspect_run("run")).waits == ()


async def test_signals_before_during_and_after_a_wait_and_twice(store):
    graph = SUSPEND >> WAIT("yes", into=keep) >> WAIT("yes", into=keep) >> WAIT("yes", into=keep)
    await go(graph, store)
    assert [await store.send("run", "yes", n, key="early") for n in (1, 9)] == [True, False]
    (second,) = (await go(graph, store)).waits
    await store.send("run", "yes", 2, wait_id=second.id)
    for _ in ("before it is taken", "after"):
        with pytest.raises(SignalRefused):
            await store.send("run", "yes", 9, wait_id=second.id)
        assert (await go(graph, store)).state.seen == [1, 2]
    assert not await store.send("run", "yes", 9, key="early")
    await store.send("run", "yes", 3)
    assert (await go(graph, store)).state.seen == [1, 2, 3]
    with pytest.raises(SignalRefused, match="finished"):
        await store.send("run", "yes", 9)
    assert (await store.inspect_run("run")).signals == 0


@pytest.mark.parametrize("race", [False, True])
@pytest.mark.parametrize(("sent_at", "seen"), [(59, ["x"]), (61, ["late", "x"])])
async def test_a_signal_against_the_deadline(store, calendar, race, sent_at, seen):
    late = note("late") >> WAIT("ok", into=keep)
    graph = Try(WAIT("ok", 60, keep)).CATCH(TimeoutError, late)
    if race:
        graph = RACE(WAIT("ok", into=keep), SLEEP(60) >> note("late")) >> WAIT("ok", into=keep)
    await go(graph, store)
    calendar(sent_at)
    await store.send("run", "ok", "x")
    calendar(DAY)
    assert (await go(graph, store)).state.seen == seen


async def test_signals_that_race_a_real_deadline_are_taken_or_refused(store):
    async def attempt(run_id, offset):
        graph = Try(WAIT("ok", 0.05, keep)).CATCH(TimeoutError, note("late"))
        busy = Node(lambda: trio.sleep(0.1), "busy", wrap_to_async=False)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(go, BATCH_RUN(graph, busy), store, run_id)
            waits = await until_waiting(store, run_id)
            if not waits:
                return
            await trio.sleep(max(0, waits[0].deadline + offset - time.time()))
            try:
                accepted = await store.send(run_id, "ok", "x", wait_id=waits[0].id)
            except SignalRefused:
                accepted = False
        result = await go(BATCH_RUN(graph, busy), store, run_id)
        assert result.state.seen == ["x" if accepted else "late"]

    async with trio.open_nursery() as nursery:
        for number in range(-12, 4):
            nursery.start_soon(attempt, str(number), number / 1000)


async def test_a_signal_reaches_a_run_that_is_busy_elsewhere(store, nursery):
    taken = trio.Event()
    graph = BATCH_RUN(
        WAIT("ok", into=keep) >> Node(taken.set, wrap_to_async=False), Node(taken.wait)
    )

    async def answer():
        await until_waiting(store)
        with SQLiteStore(store.path) as other:
            await other.send("run", "ok", 1)

    nursery.start_soon(answer)
    assert (await go(graph, store)).state.seen == [1]


async def test_a_signal_that_comes_as_the_run_parks_wakes_it(store, monkeypatch):
    commit = SQLRunHandle.commit

    async def racing(self, change):
        if change.status == "waiting":
            await store.send("run", "ok", 1, key="once")
        return await commit(self, change)

    monkeypatch.setattr(SQLRunHandle, "commit", racing)
    result = await go(WAIT("ok", into=keep), store)
    assert (result.status, result.state.seen) == ("finished", [1])


@pytest.mark.parametrize("crash_at", range(1, 9))
async def test_a_crash_at_any_save_neither_loses_nor_repeats_a_signal(store, monkeypatch, crash_at):
    keys = []
    commit = SQLRunHandle.commit
    saves = iter(range(1, 99))

    async def crashing(self, change):
        if next(saves) == crash_at:
            raise StoreError("the power is cut")
        return await commit(self, change)

    pay = Node(lambda key=Depends(STEP_KEY): keys.append(key), "pay", wrap_to_async=False)
    body = Try(WAIT("ok", into=keep) >> pay).FINALLY(note("f"))
    graph = SUSPEND >> MAP(over("ab"), body, limit=1)
    await go(graph, store)
    for number in (1, 2, 3):
        await store.send("run", "ok", number)
    monkeypatch.setattr(SQLRunHandle, "commit", crashing)
    with pytest.raises(StoreError, match="power"):
        await go(graph, store)
    assert (await go(graph, store)).state.seen == [1, "f", 2, "f"]
    assert (len(set(keys)), (await store.inspect_run("run")).signals) == (2, 1)


async def test_signals_that_a_run_sends_to_itself_are_saved(store):
    def with_pc(value):
        async def send(pc: WorkflowInterpreter):
            pc.send("x", value)

        return Node(send)

    graph = with_pc({1}) >> SUSPEND >> WAIT("x", into=keep) >> SUSPEND >> WAIT("x")
    results = [await go(graph, store) for _ in range(3)]
    assert (results[-1].status, results[-1].state.seen) == ("waiting", [{1}])
    with pytest.raises(SnapshotError, match="payload of signal 'x'"):
        await go(with_pc(object()), store, "other")


async def test_a_repeated_step_sends_its_signal_once_if_it_gives_its_key(store):
    errors = [OSError()]

    async def tell(pc: WorkflowInterpreter, key=Depends(STEP_KEY)):
        pc.send("x", "news", key=key)
        if errors:
            raise errors.pop()

    graph = Node(tell) >> WAIT("x", into=keep) >> WAIT("x", into=keep)
    with pytest.raises(OSError):
        await go(graph, store)
    result = await go(graph, store)
    assert (result.status, result.state.seen) == ("waiting", ["news"])


async def test_an_interpreter_whose_run_has_parked_refuses_a_signal_that_it_would_lose(store):
    interpreters = []

    async def remember(pc: WorkflowInterpreter):
        interpreters.append(pc)

    graph = Node(remember) >> WAIT("x", into=keep) >> Node(remember)
    await go(graph, store)
    with pytest.raises(SignalRefused, match=r"use store\.send"):
        interpreters[0].send("x", "too late")
    assert (await go(graph, store, send={"x": "in time"})).state.seen == ["in time"]
    assert interpreters[1].send("x")  # The run has finished, so no WAIT is going to miss this.


async def test_a_wait_whose_position_cannot_be_saved_is_refused(store):
    async def call(pc: WorkflowInterpreter):
        await pc.call_sub(pc.find_addr_alias("nap"))
        await pc.call_sub(pc.find_addr_alias("ask"))

    graph = Node(call) >> ARCHIVED_NODES(ALIAS(SLEEP(0.001), "nap"), ALIAS(WAIT("x"), "ask"))
    with pytest.raises(IllegalState, match="cannot WAIT here"):
        await go(graph, store)


async def test_a_run_is_not_parked_while_a_fork_is_at_work(store):
    async def tell(pc: WorkflowInterpreter):
        await trio.sleep(0.02)
        pc.parent.send("x", "told")

    async def fork(pc: WorkflowInterpreter):
        pc.start_fork(Node(tell))

    result = await go(Node(fork) >> WAIT("x", into=keep) >> WAIT("y"), store)
    assert (result.status, result.state.seen) == ("waiting", ["told"])


async def test_items_and_results_keep_their_types_and_leave_no_part_behind(store):
    @Node()
    async def approve(item: UUID):
        return Approval(by=item, amount=Decimal(item.int))

    items = [UUID(int=1), UUID(int=2)]
    graph = MAP(over(items), FUN_BLOCK(SUSPEND) >> approve >> SUSPEND, into=SUSPEND >> keep)
    result = await go(graph, store)
    while result.status != "finished":
        assert parts_of(store) > 1
        result = await go(graph, store)
    assert result.state.seen == [[await approve(item) for item in items]]
    assert parts_of(store) == 1


async def test_items_that_are_part_of_the_state_stay_so(store):
    @Node()
    async def orders(state: Notes):
        state.seen += [{"paid": False}, {"paid": False}]
        return enumerate(state.seen)

    @Node()
    async def pay(item):
        item[1]["paid"] = True

    graph = MAP(orders, SUSPEND >> pay)
    await go(graph, store)
    assert (await go(graph, store)).state.seen == [{"paid": True}] * 2


@pytest.mark.parametrize(
    ("items", "result", "message"),
    [([open], 1, "item 0 of a MAP"), ([1], open, "result of item 0")],
)
async def test_what_cannot_be_saved_fails_the_run_past_any_catch(store, items, result, message):
    each = MAP(over(items), Node(lambda _: result), resumable=True)
    graph = note("a") >> Try(each).CATCH(Exception, note("caught")).FINALLY(note("f"))
    with pytest.raises(SnapshotError, match=message):
        await go(graph, store)
    run = await store.inspect_run("run")
    assert (run.status, run.state) == ("failed", {"seen": ["a"]})


async def test_a_threaded_sibling_may_change_the_state_during_saves(store):
    done = []

    def churn(state: Notes):
        table = {}
        state.seen.append(table)
        for number in range(10**9):
            table[number] = [number]
            table.pop(number - 300, None)
            if done:
                return

    quick = MAP(over(range(15)), Node(lambda _: None, wrap_to_async=False), 1, resumable=True)
    last = Node(lambda: done.append(True), wrap_to_async=False)
    graph = BATCH_RUN(Node(churn), quick >> last, resumable=True)
    try:
        result = await go(graph, store)
    finally:
        done.append(True)
    assert (await go(graph, store)).state == result.state


async def test_a_save_writes_only_what_has_changed(store, monkeypatch):
    written = []
    commit = SQLRunHandle.commit

    async def counting(self, change):
        texts = [change.document, *filter(None, change.parts.values())]
        written.append(sum(map(len, texts)))
        return await commit(self, change)

    @Node()
    async def say(item, state: Notes):
        state.seen.append({"text": f"{item:<1000}"})
        return "x" * 100

    monkeypatch.setattr(SQLRunHandle, "commit", counting)
    into = note("a") >> note("b") >> note("c")
    await go(MAP(over(range(300)), say, 1, into, resumable=True), store)
    assert sum(written) < 300 * 5000
    assert max(written[-3:]) < 10_000


async def test_a_deploy_is_refused_or_followed(store):
    old = note("a") >> MAP(over([1, 2]), WAIT("ok") >> keep)
    new = note("x") >> note("a") >> MAP(over([1, 2]), WAIT("ok") >> note("new") >> keep, 1)
    parked = await go(old, store)
    with pytest.raises(SnapshotError, match=r"'x' at \[0\] is new; 'new' at \[\d\] in body 0"):
        await go(new, store)
    assert await go(new, store, on_change="follow") == parked
    for wait in parked.waits:
        await store.send("run", "ok", wait_id=wait.id)
        result = await go(new, store)
    assert sorted(map(str, result.state.seen)) == ["1", "2", "a", "new", "new"]


async def test_a_users_store_keeps_children_and_sleeps_too(calendar):
    graph = MAP(over([1, 2]), SLEEP(60) >> keep, limit=1)
    store = MemoryStore()
    for _ in range(2):
        assert (await go(graph, store)).status == "waiting"
    calendar(60)
    assert sorted((await go(graph, store)).state.seen) == [1, 2]


async def test_pydantic_and_typed_dicts_as_the_state(store):
    class Counts(TypedDict):
        when: Decimal

    async def double(state: Counts):
        state["when"] *= 2

    async def approve(state: Approval):
        state.amount *= 2

    for step, state in (
        (double, {"when": Decimal(1)}),
        (approve, Approval(by=UUID(int=1), amount=1)),
    ):
        graph = Node(step) >> SUSPEND >> Node(step)
        for _ in range(2):
            result = await run_durable(graph, store, run_id=step.__name__, state=state)
        assert Decimal(4) in dict(result.state).values() and type(result.state) is type(state)


async def test_streaming_a_durable_run(store):
    def saying(word):
        async def say(pc: WorkflowInterpreter):
            await pc.object_io.yield_response(word)

        return Node(say, tag=word)

    graph = saying("a") >> WAIT("ok") >> FUN_BLOCK(saying("b")) >> Node(lambda: 1 / 0)
    async with stream_durable(graph, store, run_id="run", state=Notes()) as output:
        with pytest.raises(IllegalState, match="iterate to the end"):
            _ = output.result
        assert [word async for word in output] == ["a"]
    assert output.result.status == "waiting"
    await store.send("run", "ok")
    with pytest.raises(ZeroDivisionError):
        async with stream_durable(graph, store, run_id="run", state=Notes()) as output:
            assert await anext(output) == "b"
            await anext(output)


async def test_leaving_a_stream_cancels_the_run_and_frees_it(store):
    async def stuck(pc: WorkflowInterpreter):
        await pc.object_io.yield_response("hello")
        await trio.sleep(waits.pop())

    waits = [0, 1e9]
    graph = note("a") >> Node(stuck)
    async with stream_durable(graph, store, run_id="run", state=Notes()) as output:
        await anext(output)
    assert (await go(graph, store)).state.seen == ["a"]


def test_sigkill_in_a_batch_repeats_only_the_items_in_flight(tmp_path):
    database = tmp_path / "runs.db"
    step_log = tmp_path / "step_log"
    step_log.touch()
    killer = run_python("-m", "tests.support.durable_batch", database, step_log, cwd=ROOT)
    assert (killer.returncode, killer.stderr) == (0, "")
    state = durable_batch.live(database, step_log).state
    every = [*range(durable_batch.ITEMS)]
    assert (sorted(state.fetched), state.results) == (every, [item * item for item in every])
    lives = [life.splitlines() for life in step_log.read_text().split("killed\n")]
    assert len(lives) > 15
    for number in range(1, len(lives)):
        before = set(chain(*lives[:number]))
        after = set(chain(*lives[number:]))
        assert len(before & after) <= durable_batch.AT_ONCE
    lines = {*chain(*lives)}
    assert len(lines) == len({line.split()[1] for line in lines}) == len(every)


async def test_a_users_store_loses_nothing_when_the_first_save_of_a_call_fails(monkeypatch):
    def refuse(self, seconds):
        raise SnapshotError("not today")

    graph = MAP(over([1]), SUSPEND >> keep)
    store = MemoryStore()
    await go(graph, store)
    with monkeypatch.context() as patch, pytest.raises(SnapshotError, match="not today"):
        patch.setattr("amrita_trio.durable._state.keeper.StateKeeper.scan", refuse)
        await go(graph, store)
    assert (store.saves[-1].status, (await go(graph, store)).state.seen) == ("failed", [1])


async def test_a_run_stops_listening_for_signals_once_its_store_has_failed(autojump_clock):
    async def crash_and_send():
        await trio.sleep(1)
        store.dead = True
        store.send("go")
        await trio.sleep(1)

    store = CrashingStore()
    with pytest.raises(Crash):
        await go(BATCH_RUN(WAIT("go"), Node(crash_and_send)), store)
    assert 1 <= store.refused_calls <= 2


async def test_an_error_that_an_interrupt_keeps_from_its_catch_is_raised_and_recorded(store):
    graph = Try(Try(WAIT("go", timeout=0)).FINALLY(INTERRUPT)).CATCH(TimeoutError, NOP)
    with pytest.raises(TimeoutError):
        await go(graph, store)
    run = await store.inspect_run("run")
    assert (run.status, run.failure.error[:12]) == ("finished", "TimeoutError")


async def test_a_state_whose_index_has_several_levels(store):
    async def edit(state: Notes):
        state.seen[2000]["text"] = "edited"
        del state.seen[10]

    def messages():
        return [{"text": f"{number:<1000}"} for number in range(4000)]

    for _ in range(3):
        result = await run_durable(
            SUSPEND >> Node(edit), store, run_id="run", state=Notes(messages())
        )
    expected = Notes(messages())
    await edit(expected)
    assert result.state == expected


@pytest.mark.parametrize("stops_at", ["step", "child"])
async def test_a_run_that_cannot_be_saved_takes_no_further_step(log, stops_at, autojump_clock):
    @Node()
    async def spoil(state: Notes):
        await trio.sleep(1)
        state.seen.append(object())

    slow = log.node("slow", sleep=60) >> log.node("later")
    graph = spoil >> slow if stops_at == "step" else BATCH_RUN(spoil, slow, resumable=True)
    with pytest.raises(SnapshotError, match="cannot be saved"):
        await go(graph, CrashingStore())
    assert (log.text, trio.current_time()) == ("" if stops_at == "step" else "slow", 1)
