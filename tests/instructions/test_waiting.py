"""WAIT, SLEEP, ``send`` and ``waits``, in memory."""

import enum
import itertools
import logging
import time
from datetime import UTC, datetime, timedelta

import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    IF,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Node,
    SignalRefused,
    Try,
    WorkflowInterpreter,
    to_mermaid,
)
from amrita_trio.machine import _admission
from amrita_trio.observers import WaitEnded, WaitStarted
from tests.support.common import moved, run, settle, values

DAY = 86_400


def noting(log, prefix=""):
    async def note(payload):
        log.append(f"{prefix}{payload}")

    return Node(note)


async def started(nursery, graph, **options):
    pc = await nursery.start(WorkflowInterpreter(graph, **options).run)
    await settle()
    return pc


async def test_the_payload_is_the_value_a_condition_and_an_operand(log):
    pc = WorkflowInterpreter(
        IF(WAIT("ok"), log.node("yes")).ELSE(log.node("no")) >> WAIT("ok", into=noting(log))
    )
    for payload in (False, "second"):
        assert pc.send("ok", payload) is True
    assert [value async for value in pc.run_step_by()] == [False, None, "second", None]
    assert log.text == "no second"


async def test_a_three_day_workflow_takes_no_time(log, nursery, autojump_clock):
    ask = Try(WAIT("ok", timedelta(days=2))).CATCH(TimeoutError, log.node("late"))
    pc = await started(nursery, SLEEP(DAY) >> ask)
    assert [(wait.name, wait.deadline) for wait in pc.waits] == [(None, DAY)]
    await trio.sleep(DAY + 1)
    assert [(wait.name, wait.deadline) for wait in pc.waits] == [("ok", 3 * DAY)]
    await pc.wait
    assert (log.text, trio.current_time(), pc.waits) == ("late", 3 * DAY, [])


async def test_what_a_sleep_can_be_given(autojump_clock):
    for duration in (60, timedelta(minutes=1), datetime.now(UTC) + timedelta(seconds=60)):
        for given in (duration, Node(lambda d=duration: d, wrap_to_async=False)):
            start = trio.current_time()
            await run(SLEEP(given))
            assert trio.current_time() - start == pytest.approx(60, abs=20)
    for overdue in (datetime(2000, 1, 1, tzinfo=UTC), Node(lambda: -5, wrap_to_async=False)):
        start = trio.current_time()
        await run(SLEEP(overdue))
        assert trio.current_time() == start


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: WAIT(3), TypeError, "must be a string"),
        (lambda: WAIT(""), ValueError, "empty"),
        (lambda: WAIT(lambda: "x"), TypeError, "@Node"),
        (lambda: WAIT("x", -1), ValueError, "zero or more"),
        (lambda: WAIT("x", "1"), TypeError, "seconds"),
        (lambda: WAIT("x", into=print), TypeError, "@Node"),
        (lambda: SLEEP(-1), ValueError, "zero or more"),
        (lambda: SLEEP(float("nan")), ValueError, "zero or more"),
        (lambda: SLEEP("1"), TypeError, "timedelta"),
        (lambda: SLEEP(datetime(2030, 1, 1)), ValueError, "time zone"),
        (lambda: WorkflowInterpreter(NOP).send(None), TypeError, "name"),
        (lambda: WorkflowInterpreter(NOP).send("x", key=1), TypeError, "key="),
        (lambda: FUN_BLOCK(NOP, resumable="yes"), TypeError, "True or False"),
    ],
)
def test_bad_input(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


async def test_a_node_that_gives_a_bad_name_is_what_the_next_run_repeats(log):
    names = [7, "ok"]
    pc = WorkflowInterpreter(log.node("a") >> WAIT(Node(lambda: names.pop(0)), into=noting(log)))
    with pytest.raises(TypeError, match="must be a string, not 7"):
        await pc.run()
    pc.send("ok", 1)
    await pc.run()
    assert log.text == "a 1"


async def test_each_signal_is_taken_once_and_in_order(log, nursery):
    bills = WAIT("yes", into=noting(log, "a")) >> WAIT("yes", into=noting(log, "b"))
    pc = await started(nursery, bills >> WAIT("yes", into=noting(log, "c")))
    assert [pc.send("yes", 1, key="click"), pc.send("yes", 1, key="click")] == [True, False]
    await settle()
    assert log.text == "a1"
    for number in (2, 3):
        pc.send("yes", number)
    await pc.wait
    assert log.text == "a1 b2 c3"


async def test_an_old_yes_cannot_open_a_new_gate(log, nursery):
    pc = await started(nursery, WAIT("yes") >> WAIT("yes") >> log.node("paid twice"))
    (first,) = pc.waits
    with pytest.raises(SignalRefused):
        pc.send("no", wait_id=first.id)
    pc.send("yes", wait_id=first.id)
    for _ in ("before the run has looked", "after"):
        with pytest.raises(SignalRefused, match="has been answered"):
            pc.send("yes", wait_id=first.id, key="not used up")
        await settle()
    assert (log.text, len(pc.waits)) == ("", 1)
    assert pc.send("yes", wait_id=pc.waits[0].id, key="not used up")
    await pc.wait


@pytest.mark.parametrize("restored", [False, True])
@pytest.mark.parametrize(("sent_at", "expected"), [(59, "in time"), (61, "late in time")])
async def test_the_deadline_is_kept_and_judged_by_arrival(
    log, nursery, mock_clock, monkeypatch, sent_at, expected, restored
):
    monkeypatch.setattr(time, "time", lambda: 1e9 + mock_clock.current_time())
    late = log.node("late") >> WAIT("ok", into=noting(log))
    pc = await started(nursery, Try(WAIT("ok", 60, noting(log))).CATCH(TimeoutError, late))
    before = pc.waits
    await pc.terminate()
    assert (pc.ending.kind, pc.waits) == ("stopped", before)
    mock_clock.jump(sent_at)
    pc.send("ok", "in time")
    pc = moved(pc) if restored else pc
    mock_clock.jump(DAY)
    await pc.run()
    assert log.text == expected


async def test_a_wait_that_timed_out_refuses_its_id_and_begins_anew(nursery, autojump_clock):
    pc = await started(nursery, WAIT("ok", 60))
    (old,) = pc.waits
    await pc.terminate()
    await trio.sleep(61)
    with pytest.raises(SignalRefused):
        pc.send("ok", wait_id=old.id)
    for end in (61, 121):
        with pytest.raises(TimeoutError, match="no signal 'ok' came within 60 s"):
            await pc.run()
        assert (trio.current_time(), pc.waits) == (end, [])


async def test_a_snapshot_of_a_run_that_is_waiting(log, nursery):
    pc = await started(nursery, log.node("a") >> WAIT("x", into=noting(log)) >> WAIT("y"))
    pc.send("y", key="once")
    other = moved(pc)
    assert other.waits == pc.waits
    assert not other.send("y", key="once")
    other.send("x", "b", wait_id=pc.waits[0].id)
    await other.run()
    assert log.text == "a b"


async def test_a_wait_that_is_left_gives_its_signal_back(log, nursery, mock_clock):
    second = WAIT("ok", into=noting(log, "second "))
    pc = await started(nursery, Try(TIMEOUT(1, WAIT("ok"))).CATCH(TimeoutError, second))
    await pc.terminate()
    mock_clock.jump(2)
    pc.send("ok", "has it")
    await pc.run()
    assert log.text == "second has it"


async def test_a_signal_is_not_lost_to_a_cancellation_of_its_step(log):
    async def lingering(pc):
        value = await pc.call_node()
        scope.cancel()
        await trio.lowlevel.checkpoint()
        return value

    pc = WorkflowInterpreter(WAIT("ok", into=noting(log)), middleware=lingering)
    pc.send("ok", "kept")
    with trio.CancelScope() as scope:
        await pc.run()
    await pc.run()
    assert log.text == "kept"


async def test_sending_from_threads(log, nursery):
    numbers = range(40)
    pc = await started(nursery, MAP(Node(lambda: numbers), WAIT("n"), into=Node(log.extend)))
    async with trio.open_nursery() as senders:
        for number in (*numbers, *numbers):
            send = lambda n=number: pc.send("n", n, key=str(n))  # noqa: E731
            senders.start_soon(trio.to_thread.run_sync, send)
    if pc.is_running:
        await pc.wait
    assert sorted(log) == [*numbers]


async def test_a_full_inbox_refuses_all_but_what_is_waited_for(nursery, monkeypatch):
    monkeypatch.setattr(_admission, "MAX_SIGNALS", 3)
    pc = await started(nursery, WAIT("wanted"))
    for _ in range(3):
        pc.send("typo")
    with pytest.raises(SignalRefused, match="inbox is full"):
        pc.send("typo")
    pc.send("wanted")
    await pc.wait
    pc.reset()
    assert pc.send("typo")


async def test_signals_reach_forks_and_a_forks_own_stay_with_it(log, nursery):
    forks = []

    def fork(pc):
        forks.extend(pc.start_fork(WAIT("go", into=noting(log, name))) for name in "ab")

    pc = await started(nursery, log.doing("fork", fork))
    assert (len(pc.waits), len(forks[1].waits)) == (2, 1)
    forks[1].send("go", 1)
    await settle()
    pc.send("go", 2)
    await pc.wait
    assert log.text == "fork b1 a2"


async def test_a_fork_that_has_stopped_takes_nothing_from_its_parent(log, nursery):
    async def fork_and_stop(pc):
        fork = pc.start_fork(WAIT("go"))
        await settle()
        await fork.terminate()

    pc = await started(nursery, log.doing("fork", fork_and_stop) >> WAIT("go", into=noting(log)))
    await settle()
    pc.send("go", "mine")
    await pc.wait
    assert log.text == "fork mine"


async def test_siblings_can_signal_each_other(log):
    tell = log.doing("tell", lambda pc: pc.send("go", "heard"))
    await run(BATCH_RUN(WAIT("go", into=noting(log)), FUN_BLOCK(tell)))
    assert log.text == "tell heard"


async def test_waiting_in_calls_and_in_a_finally(log, autojump_clock):
    call = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("f")))
    graph = Try(CALL("f") >> call).FINALLY(SLEEP(5)) >> FN("f", SLEEP(1) >> log.node("slept"))
    await run(graph)
    assert (log.text, trio.current_time()) == ("slept call slept", 7)


async def test_a_cancellation_bounds_a_wait_in_a_finally(autojump_clock):
    with trio.move_on_after(1):
        await run(Try(NOP).FINALLY(WAIT("never")), cleanup_timeout=3)
    assert trio.current_time() == 4


async def test_a_call_can_be_injected_while_the_run_waits(log, nursery):
    pc = await started(nursery, WAIT("x") >> ARCHIVED_NODES(ALIAS(log.node("peek", 1), "peek")))
    assert await pc.call_sub(pc.find_addr_alias("peek"), interrupt=True) == 1
    assert len(pc.waits) == 1


async def test_an_interrupt_closes_the_waits(nursery):
    pc = await started(nursery, BATCH_RUN(WAIT("a"), FUN_BLOCK(SLEEP(DAY))))
    assert len(pc.waits) == 2
    pc.interrupt()
    await pc.wait
    assert pc.waits == []


async def test_each_attempt_of_a_retry_is_a_new_wait(autojump_clock):
    facts = []
    with pytest.raises(TimeoutError):
        await run(RETRY(WAIT("x", 10), attempts=3), observers=[facts.append])
    begun = [fact.wait for fact in facts if isinstance(fact, WaitStarted)]
    assert [wait.deadline for wait in begun] == [10, 20, 30]
    assert len({wait.id for wait in begun}) == 3
    assert [fact.answered for fact in facts if isinstance(fact, WaitEnded)] == [False] * 3


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize("when", ["early", "live", "stopped"])
async def test_a_race_of_waits_goes_to_the_first_signal_and_leaves_the_other(
    log, nursery, mock_clock, order, when
):
    race = MAP(Node(lambda: [0]), RACE(WAIT("a"), WAIT("b")), into=noting(log))
    pc = WorkflowInterpreter(race >> WAIT(order[1], into=noting(log)))
    if when != "early":
        await nursery.start(pc.run)
        while len(pc.waits) < 2:
            await settle()
    if when == "stopped":
        await pc.terminate()
    for name in order:
        pc.send(name, name)
    await (pc.wait if when == "live" else pc.run())
    assert log.text == f"['{order[0]}'] {order[1]}"


@pytest.mark.parametrize(("sent_at", "expected"), [(10, "answer answer done"), (70, "too late")])
async def test_a_race_that_is_taken_up_late_ends_as_it_would_have(
    log, nursery, autojump_clock, sent_at, expected
):
    answer = FUN_BLOCK(WAIT("x")) >> log.node("answer", sleep=5)
    pc = await started(nursery, RACE(SLEEP(60) >> log.node("too late"), answer))
    await pc.terminate()
    await trio.sleep(sent_at)
    pc.send("x")
    await trio.sleep(DAY)
    await pc.run()
    assert log.text == expected


async def test_a_head_start_is_no_longer_than_it_would_have_been(log, nursery, autojump_clock):
    pc = await started(nursery, RACE(SLEEP(60), WAIT("x") >> log.node("hangs", sleep=1e9)))
    await pc.terminate()
    await trio.sleep(10)
    pc.send("x")
    await trio.sleep_until(DAY)
    await pc.run()
    assert (log.text, trio.current_time()) == ("hangs", DAY + 50)


@pytest.mark.parametrize("order", [*map("".join, itertools.permutations("abc"))])
@pytest.mark.parametrize("depth", [0, 1, 2])
@pytest.mark.parametrize("late", [False, True])
async def test_a_race_keeps_its_order_among_waits_that_outnumber_a_limit(
    log, nursery, autojump_clock, order, depth, late
):
    body = WAIT(Node(lambda name: name, wrap_to_async=False))
    for _ in range(depth):
        body = FUN_BLOCK(body)
    both = MAP(Node(lambda: ["a", "b"], wrap_to_async=False), body, limit=1)
    pc = await started(nursery, RACE(both >> log.node("both"), WAIT("c") >> log.node("c")))
    if late:
        await pc.terminate()
    for name in order:
        pc.send(name)
        await trio.sleep(1)
    if late:
        with trio.fail_after(DAY):
            await pc.run()
    assert log.text == ("both" if order[-1] == "c" else "c")


async def test_the_wait_of_a_suspended_child_holds_up_no_race(log, nursery, autojump_clock):
    busy = log.node("work", sleep=5) >> WAIT("b")
    rivals = BATCH_RUN(BATCH_RUN(SUSPEND, WAIT("a")), busy), WAIT("c") >> log.node("c")
    pc = await started(nursery, RACE(*rivals))
    for name in "acb":
        await trio.sleep(1)
        pc.send(name)
    await trio.sleep(DAY)
    assert (log.text, pc.ending.kind) == ("work c", "finished")


@pytest.mark.parametrize("turns", range(8))
async def test_a_signal_at_the_very_deadline_of_a_race_holds_up_nobody(
    log, nursery, autojump_clock, turns
):
    pc = await started(nursery, RACE(SLEEP(2), SLEEP(0) >> WAIT("a", 2)) >> log.node("over"))
    await trio.sleep(2)
    for _ in range(turns):  # So that it comes at each stage of the two taking their turns.
        await trio.lowlevel.checkpoint()
    pc.send("a")
    await trio.sleep(DAY)
    assert log.text == "over"


async def test_the_log_says_what_is_waited_for_and_how_long(caplog, autojump_clock):
    graph = SLEEP(2) >> Try(WAIT("ok", 5)).CATCH(TimeoutError, NOP)
    with caplog.at_level(logging.DEBUG, "amrita_trio"):
        await run(graph)
    assert ": sleeps, for 2 s\n" in caplog.text and ": waits for 'ok', for 5 s\n" in caplog.text


async def test_a_wait_that_a_reset_drops_takes_no_signal(log, nursery):
    pc = await started(nursery, WAIT("ok", into=noting(log)))
    await pc.terminate()
    pc.reset()
    assert pc.waits == []
    await nursery.start(pc.run)
    await settle()
    pc.send("ok", "mine")
    await settle()
    assert log == ["mine"]


async def test_names_stay_text_and_payloads_stay_out_of_the_log(caplog):
    class Names(enum.StrEnum):
        ODD = 'a"\n\x1b]'

    pc = WorkflowInterpreter(WAIT(Names.ODD, 5) >> SLEEP(0))
    pc.send(Names.ODD, "secret")
    with caplog.at_level(logging.DEBUG, "amrita_trio"):
        await pc.run()
    assert f"takes signal {Names.ODD.value!r}" in caplog.text
    assert "secret" not in caplog.text and "\x1b" not in caplog.text + to_mermaid(pc.get_graph())


@pytest.mark.parametrize(
    ("kind", "refusal"), [(SLEEP, "^SLEEP takes seconds"), (WAIT, "^the name of a WAIT's signal")]
)
async def test_a_jump_past_the_node_that_gives_the_value_gives_the_last_one(log, kind, refusal):
    @Node()
    async def jump(pc: WorkflowInterpreter):
        pc.jump_to([1, 1])
        return ["stray"]

    with pytest.raises(TypeError, match=f"{refusal}.*stray"):
        await run(jump >> kind(log.node("skipped")))
    assert log.text == ""


async def test_they_show_as_written_and_can_be_jumped_to(log):
    assert repr(WAIT("x", 5, into=log.node("a")) >> SLEEP(1)) == (
        "WAIT('x', timeout=5, into=a) >> SLEEP(1)"
    )
    jump = log.doing("jump", lambda pc: pc.jump_to(pc.find_addr_alias("nap")))
    assert await values(jump >> log.node("skipped") >> ALIAS(SLEEP(0), "nap")) == [None, None]


# A snapshot between the node that gives the argument, and the wait


def gives(value):
    return Node(lambda: value, "gives", wrap_to_async=False)


SUSPENDED_SOURCES = [
    lambda node: node >> SUSPEND,
    lambda node: Try(node).FINALLY(SUSPEND >> gives(None)),
    lambda node: CALL("f") >> FN("f", Try(node).FINALLY(SUSPEND >> gives(None))),
]


@pytest.mark.parametrize("suspended", SUSPENDED_SOURCES)
@pytest.mark.parametrize("duration", [DAY, timedelta(days=1)])
async def test_a_snapshot_holds_the_duration_that_a_node_gave(autojump_clock, suspended, duration):
    pc = moved(await run(SLEEP(suspended(gives(duration)))))
    await pc.run()
    assert trio.current_time() == DAY


@pytest.mark.parametrize("suspended", SUSPENDED_SOURCES)
async def test_a_snapshot_holds_the_name_that_a_node_gave(log, suspended):
    pc = moved(await run(WAIT(suspended(gives("go")), into=Node(log.append))))
    pc.send("go", "payload")
    await pc.run()
    assert log.text == "payload"


async def test_a_value_that_cannot_be_the_duration_need_not_be_savable(autojump_clock):
    pc = moved(await run(SLEEP(Try(gives(object())).FINALLY(SUSPEND >> NOP) >> gives(DAY))))
    await pc.run()
    assert trio.current_time() == DAY


async def test_a_wait_in_the_argument_of_another_is_stored_as_the_first_region_there():
    pc = WorkflowInterpreter(SLEEP(WAIT("how long")))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await settle()
        nursery.cancel_scope.cancel()
    [frame] = pc.snapshot()["frames"]
    assert frame["region"] == [[[0, 0], 0], 0]
