"""What becomes of signals that do not fit the ``expect=`` of a WAIT, in memory and in a store."""

from dataclasses import dataclass
from decimal import Decimal

import cattrs
import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    MAP,
    RACE,
    SUSPEND,
    WAIT,
    Node,
    SignalRefused,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable._sql import signals
from amrita_trio.machine import _admission
from amrita_trio.types import Wait
from tests.support.durable import Notes, go, keep, note
from tests.support.memory_store import Crash, CrashingStore, MemoryStore
from tests.support.signalled_runs import RunInMemory, StoredRun
from tests.support.store import contents, query, store_fixture, wall_fixture  # noqa: F401
from tests.support.workers import events, flow, outcome, park, until_it_is, working


@dataclass
class Count:
    """Only its own code knows that it refuses a negative number, so no store can tell."""

    value: int

    def __post_init__(self):
        if self.value == -2:
            raise SystemExit("a validator may raise anything")
        if self.value < 0:
            raise ValueError("a count is never negative")


GOOD = {"value": 1}
BAD = {"value": -1}


def take(expect, timeout=None):
    return WAIT("x", timeout, into=keep, expect=expect)


def set_aside(caplog):
    return [message for message in caplog.messages if "was set aside" in message]


async def kinds_of_events(store):
    return [kind for kind, _ in await events(store)]


class CheckedSignalRules:
    async def test_a_payload_that_does_not_fit_is_refused_and_uses_nothing_up(self, run):
        await run.begin(take(bool))
        [wait] = await run.waits()
        assert (wait.expect, wait.schema["type"]) == ("bool", "boolean")
        for wait_id in (None, wait.id):
            for payload in ({"approved": False}, 1, "false", None, Count(1)):
                with pytest.raises(SignalRefused, match=r"expects bool .*; send true or false$"):
                    await run.send("x", payload, key="k", wait_id=wait_id)
        assert await run.send("x", False, key="k", wait_id=wait.id)
        assert await run.look() == [False]

    async def test_early_payloads_that_do_not_fit_are_set_aside(self, run, caplog):
        await run.begin(SUSPEND >> take(Count) >> take(None))
        for payload in ("secret", {"value": -2}, GOOD, "later"):
            await run.send("x", payload)
        assert await run.look() == [Count(1), "later"]
        first, second = set_aside(caplog)
        assert "expects Count" in first and "secret" not in first
        assert "SystemExit" in second

    async def test_what_is_set_aside_frees_its_key_and_its_room(self, run, monkeypatch):
        monkeypatch.setattr(_admission, "MAX_SIGNALS", 2)
        await run.begin(SUSPEND >> take(Count) >> WAIT("end"))
        await run.send("x", BAD, key="bad")
        await run.send("other", key="other")
        await run.look()
        assert await run.send("other", key="other") is False
        assert await run.send("stray") is True
        assert await run.send("x", GOOD, key="bad") is True
        assert await run.look() == [Count(1)]
        assert await run.send("x", GOOD, key="bad") is False

    async def test_a_signal_behind_the_answer_is_kept_for_the_next_wait(self, run):
        await run.begin(take(bool) >> take(str))
        await run.send("x", True)
        await run.send("x", "text")
        assert await run.look() == [True, "text"]

    async def test_each_signal_goes_to_the_wait_that_it_fits(self, run, caplog):
        await run.begin(BATCH_RUN(take(bool), take(str), take(Count)))
        with pytest.raises(SignalRefused, match=r"(?=.*expects bool)(?=.*expects str)"):
            await run.send("x", [])
        for payload in (GOOD, "text"):
            await run.send("x", payload)
        # Neither of those signals is this wait's answer.
        [for_a_bool] = [wait for wait in await run.waits() if wait.expect == "bool"]
        await run.send("x", True, wait_id=for_a_bool.id)
        assert sorted(await run.look(), key=str) == [Count(1), True, "text"]
        assert set_aside(caplog) == []

    async def test_waits_that_open_together_share_out_the_early_signals(self, run, caplog):
        await run.begin(SUSPEND >> BATCH_RUN(take(bool), take(str), take(Count)))
        for payload in (GOOD, "text", [], True):
            await run.send("x", payload)
        assert sorted(await run.look(), key=str) == [Count(1), True, "text"]
        assert len(set_aside(caplog)) == 1

    async def test_a_signal_that_does_not_fit_wins_no_race(self, run):
        await run.begin(SUSPEND >> RACE(take(bool), WAIT("y", into=keep)))
        await run.send("x", "bad")
        await run.send("y", "rival")
        await run.send("x", True)
        assert await run.look() == ["rival"]

    async def test_a_wait_that_has_no_time_sets_aside_and_times_out(self, run, caplog):
        await run.begin(SUSPEND >> Try(take(bool, timeout=0)).CATCH(TimeoutError, note("late")))
        await run.send("x", "bad")
        assert await run.look() == ["late"]
        assert len(set_aside(caplog)) == 1


class TestInMemory(CheckedSignalRules):
    @pytest.fixture
    def run(self, nursery, mock_clock):
        return RunInMemory(nursery, mock_clock)

    async def test_the_sender_is_told_what_a_validator_says(self, run):
        await run.begin(take(Count))
        with pytest.raises(SignalRefused, match="a count is never negative"):
            await trio.to_thread.run_sync(run.pc.send, "x", BAD)
        await run.send("x", GOOD)
        assert await run.look() == [Count(1)]


class TestStored(CheckedSignalRules):
    @pytest.fixture
    def run(self, store, wall):
        return StoredRun(store, wall)

    @pytest.mark.parametrize("addressed", [False, True])
    async def test_the_wait_goes_on_as_it_was(self, run, store, addressed):
        await run.begin(take(Count, timeout=1000))
        [wait] = await run.waits()
        wait_id = wait.id if addressed else None
        await run.send("x", BAD, key="k", wait_id=wait_id)
        assert await run.look() == []
        info = await store.inspect_run("run")
        assert (info.waits, info.signals) == ((wait,), 0)
        assert info.due == pytest.approx(wait.deadline, abs=0.01)
        assert await run.send("x", GOOD, key="k", wait_id=wait_id)
        assert await run.look() == [Count(1)]
        assert await kinds_of_events(store) == ["signal", "signal set aside", "signal"]
        assert len(query(store, "SELECT payload FROM signals_set_aside")) == 1


async def test_a_wait_that_has_timed_out_expects_the_same_in_the_next_run(autojump_clock):
    notes = Notes()
    pc = WorkflowInterpreter(take(bool, timeout=5), extra_args=[notes])
    with pytest.raises(TimeoutError):
        await pc.run()
    pc.send("x", "bad")
    pc.send("x", True)
    await pc.run()
    assert notes.seen == [True]


async def test_a_fork_checks_the_signals_of_its_parent(autojump_clock):
    async def fork(pc: WorkflowInterpreter):
        await pc.fork_interpreter(take(bool).render(), None).run()

    notes = Notes()
    pc = WorkflowInterpreter(Node(fork) >> take(None), extra_args=[notes])
    for payload in ("bad", True, "later"):
        pc.send("x", payload)
    await pc.run()
    assert notes.seen == [True, "later"]


async def test_a_key_is_freed_after_a_restore_too(autojump_clock):
    graph = SUSPEND >> take(bool)
    first = WorkflowInterpreter(graph)
    await first.run()
    first.send("x", "bad", key="k")
    notes = Notes()
    second = WorkflowInterpreter(graph, extra_args=[notes])
    second.restore(first.snapshot())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(second.run)
        await trio.sleep(1)
        was_sent = second.send("x", True, key="k")
        second.send("x", False)
    assert (was_sent, notes.seen) == (True, [True])


# Durable runs


async def test_send_of_run_durable_is_checked_and_recorded(store):
    graph = take(bool)
    assert (await go(graph, store, send={"x": "early"})).status == "waiting"
    assert await kinds_of_events(store) == ["signal", "signal set aside"]
    before = contents(store)["history"]
    with pytest.raises(SignalRefused, match="expects bool"):
        await go(graph, store, send={"x": "false"})
    assert contents(store)["history"] == before
    assert (await go(graph, store, send={"x": False})).state.seen == [False]


async def test_a_store_of_the_users_own_needs_no_description():
    store = MemoryStore()
    [wait] = (await go(take(Count), store, send={"x": BAD})).waits
    assert wait.expect == "Count"
    assert (await go(take(Count), store, send={"x": GOOD})).state.seen == [Count(1)]


async def test_a_worker_sets_a_signal_aside_and_parks_the_run_again(store):
    orders = flow(take(Count))
    await park(store, orders, "run")
    async with working(store, orders):
        await store.send("run", "x", BAD)
        while (await store.inspect_run("run")).signals:
            await trio.sleep(0.005)
        assert (await until_it_is(store, "waiting")).due is None
        await store.send("run", "x", GOOD)
        assert await outcome(store, orders) == ("finished", [Count(1)])


async def test_a_busy_run_tells_the_store_that_an_answer_did_not_fit(autojump_clock):
    async def keep_the_run_busy():
        await trio.sleep(100)

    store = CrashingStore()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(go, BATCH_RUN(take(Count), Node(keep_the_run_busy)), store)
        await trio.sleep(10)
        [wait_id] = store.waits
        store.send("x", BAD, wait_id=wait_id)
        with pytest.raises(SignalRefused, match="unless the run finds that it does not fit"):
            store.send("x", GOOD, wait_id=wait_id)
        await trio.sleep(10)
        assert store.send("x", GOOD, wait_id=wait_id)
    assert store.status == "finished"


@pytest.mark.parametrize("fate", ["lost", "last"])
@pytest.mark.parametrize("addressed", [False, True])
async def test_a_crash_at_any_save_sets_a_signal_aside_once(autojump_clock, fate, addressed):
    graph = take(Count) >> WAIT("end")
    for fatal_save in range(4):
        store = CrashingStore()
        await go(graph, store)
        [wait_id] = store.waits
        store.send("x", BAD, wait_id=wait_id if addressed else None)
        store.send("x", GOOD)
        fates = iter([None] * fatal_save + [fate])
        store.fate = lambda change, fates=fates: next(fates, None)
        with pytest.raises(Crash):
            await go(graph, store)
        assert (await go(graph, store)).state.seen == [Count(1)]
        assert store.signals == {}
        assert (await kinds_of_events(store._store)).count("signal set aside") == 1


async def test_expect_can_be_added_changed_and_removed_while_a_run_is_parked(store):
    await go(take(None), store)
    [original] = (await store.inspect_run("run")).waits
    await store.send("run", "x", {"approved": False})
    for expect, name in [(bool, "bool"), (list[Count], "list[Count]"), (None, None)]:
        assert (await go(take(expect), store)).status == "waiting"
        [listed] = await store.list_runs()
        assert listed.waits == (original,)
        assert listed.waits[0].expect == name
    assert await kinds_of_events(store) == ["signal", "signal set aside"]


async def test_a_load_rewrites_no_wait_whose_description_is_right(autojump_clock):
    async def items():
        return [1, 2]

    graph = MAP(Node(items), take(Count))
    store = CrashingStore()
    await go(graph, store)
    opened = []
    store.fate = lambda change: opened.extend(change.opened)
    await go(graph, store)
    assert (len(store.waits), opened) == (2, [])


class Money:
    def __init__(self, amount):
        self.amount = amount


@dataclass
class Offer:
    price: Money
    final: bool


async def test_the_hooks_of_the_runs_converter_read_the_payload(store):
    converter = cattrs.Converter()
    converter.register_structure_hook(Money, lambda text, _: Money(Decimal(text.strip("$"))))
    converter.register_unstructure_hook(Money, lambda money: f"${money.amount}")
    seen = []

    async def look(offer: Offer):
        seen.append(offer.price.amount)

    graph = WAIT("x", into=Node(look), expect=Offer)
    await go(graph, store, converter=converter)
    with pytest.raises(SignalRefused, match=r"\$\.final"):
        await store.send("run", "x", {"price": "$9.90", "final": "no"})
    await store.send("run", "x", {"price": "$9.90", "final": True, "ignored": 1})
    await go(graph, store, converter=converter)
    assert seen == [Decimal("9.90")]


# The history


async def test_the_history_has_each_signal_that_was_stored_but_no_payload(store):
    [wait] = (await go(take(str), store)).waits
    await store.send("run", "other", "secret", key="k")
    await store.send("run", "other", "secret", key="k")
    await store.send("run", "x", "secret", wait_id=wait.id)
    assert await events(store) == [
        ("signal", "signal 'other' was sent"),
        ("signal", f"signal 'x' was sent to wait {wait.id!r}"),
    ]


async def test_a_refusal_writes_nothing_even_if_its_transaction_is_committed(store):
    await go(take(bool), store)
    before = contents(store)

    def refuse(tx):
        with pytest.raises(SignalRefused):
            signals.accept(tx, "run", signals.CheckedSignal.checked("x", 1, "k", None))

    await store._backend.write("run", refuse)
    assert contents(store) == before


def test_a_wait_is_made_compared_and_shown_as_before():
    plain = Wait("w", "x", None)
    checked = Wait("w", "x", None, expect="bool", schema={"type": "boolean"})
    assert (plain, hash(plain)) == (checked, hash(checked))
    assert repr(plain) == "Wait(id='w', name='x', deadline=None)"
    assert repr(checked) == "Wait(id='w', name='x', deadline=None, expect='bool')"
