"""on_error="hold", and a retry that gives RETRYs and TIMEOUTs their attempts and time again."""

import json
import time
from unittest import mock

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    MAP,
    RACE,
    RETRY,
    SLEEP,
    STEP_KEY,
    TIMEOUT,
    WAIT,
    WHILE,
    BreakLoop,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from amrita_trio.durable import SQLiteStore
from amrita_trio.durable._claim.claimed_run import ClaimedRun
from amrita_trio.runtime._api.base import core_of
from tests.support.common import answers
from tests.support.durable import go


@pytest.fixture(autouse=True)
def one_clock(autojump_clock):
    """Make the wall clock virtual too, because a snapshot has its deadlines on that clock."""
    with mock.patch.object(time, "time", autojump_clock.current_time):
        yield


@pytest.fixture(params=["the same interpreter", "a restored one"])
def again(request):
    """A function that gives the interpreter with which to go on after a run."""

    def restored(pc):
        other = holding(pc.get_graph())
        other.restore(json.loads(json.dumps(pc.snapshot())))
        return other

    return restored if request.param == "a restored one" else lambda pc: pc


def holding(graph, **options):
    return WorkflowInterpreter(graph, on_error="hold", **options)


async def failure_of(pc):
    """The names of the errors that a run fails with."""
    with pytest.raises(Exception) as caught:
        await pc.run()
    assert pc.ending.kind == "failed"
    return sorted(type(leaf).__name__ for leaf in search_exceptions(caught.value))


def hanging(log, name):
    """A node that hangs the first time that it runs."""

    async def step():
        log.append(name)
        if log.count(name) == 1:
            await trio.sleep_forever()

    return Node(step, tag=name)


def block(body):
    return FUN_BLOCK(body, resumable=True)


def called(body):
    return CALL("callee") >> FN("callee", body)


def one_item(body):
    return MAP(Node(lambda: [1], wrap_to_async=False), body, resumable=True)


# The ways to wrap a body such that the position inside it is kept from one run to the next.
KEPT = {
    "plain": lambda body: body,
    "CALL": called,
    "FUN_BLOCK": block,
    "two levels": lambda body: block(one_item(body)),
    "RACE": lambda body: RACE(body, resumable=True),
    "no fail_fast": lambda body: BATCH_RUN(body, fail_fast=False, resumable=True),
}
kept = pytest.mark.parametrize("wrap", KEPT.values(), ids=KEPT)


def test_an_unknown_value_of_on_error_is_refused(log):
    with pytest.raises(ValueError, match=r"on_error must be 'unwind'.*not 'keep'"):
        WorkflowInterpreter(log.node("a"), on_error="keep")


@kept
async def test_no_finally_runs_and_the_next_run_goes_on_with_the_failed_step(log, again, wrap):
    a, inner, outer = log.nodes("a inner outer")
    body = Try(a >> log.raising("x", OSError())).CATCH(KeyError, a).FINALLY(inner)
    pc = holding(Try(wrap(body)).FINALLY(outer))
    assert await failure_of(pc) == ["OSError"]
    assert log.text == "a x"
    await again(pc).run()
    assert log.text == "a x x inner outer"


@kept
async def test_the_failed_step_has_the_same_key(log, again, wrap):
    keys = []

    async def pay(key=Depends(STEP_KEY)):
        keys.append(key)
        if len(keys) < 3:
            raise OSError

    pc = holding(wrap(Try(Node(pay)).FINALLY(Node(pay))))
    await failure_of(pc)
    pc = again(pc)
    await failure_of(pc)
    await again(pc).run()
    assert [keys.index(key) for key in keys] == [0, 0, 0, 3]


@kept
@pytest.mark.parametrize("how", ["cancel", "terminate", "interrupt"])
async def test_the_owed_finallys_run_when_the_run_is_ended(log, again, wrap, how):
    body = Try(log.raising("x", OSError())).FINALLY(log.node("inner"))
    pc = holding(Try(wrap(body)).FINALLY(log.node("outer")))
    await failure_of(pc)
    pc = again(pc)
    with trio.CancelScope() as scope:
        if how == "cancel":
            scope.cancel()
        elif how == "terminate":
            await pc.terminate()
        else:
            pc.interrupt()
        await pc.run()
    assert log[:3] == ["x", "inner", "outer"]


@kept
@pytest.mark.parametrize("how", ["cancel", "terminate_all_forks", "interrupt"])
async def test_a_step_that_fails_while_the_run_is_being_ended_does_not_hold(log, wrap, how):
    def end_and_fail(_):
        if how == "cancel":
            scope.cancel()
        else:
            getattr(pc, how)()
        raise OSError

    body = Try(log.doing("x", end_and_fail)).FINALLY(log.node("inner"))
    pc = holding(Try(wrap(body)).FINALLY(log.node("outer")))
    with trio.CancelScope() as scope, pytest.raises((OSError, ExceptionGroup)):
        await pc.run()
    assert log.text == "x inner outer"


@kept
@pytest.mark.parametrize("taker", ["CATCH", "RETRY"])
async def test_an_error_that_something_further_out_takes_unwinds_as_usual(log, wrap, taker):
    body = wrap(Try(log.raising("x", OSError())).FINALLY(log.node("f")))
    if taker == "CATCH":
        await holding(Try(body).CATCH(OSError, log.node("caught"))).run()
        assert log.text == "x f caught"
    else:
        await holding(RETRY(body, on=OSError)).run()
        assert log.text == "x f x f"


async def test_a_catch_of_groups_takes_the_bare_error_of_a_child(log):
    body = block(Try(log.raising("x", OSError())).FINALLY(log.node("f")))
    await holding(Try(body).CATCH(ExceptionGroup, log.node("caught"))).run()
    assert log.text == "x f caught"


@pytest.mark.parametrize("way", ["call_sub", "FUN_BLOCK"])
@pytest.mark.plain_children("a resumable child is held itself")
async def test_a_part_of_one_step_unwinds_and_the_step_is_held(log, again, way):
    part = Try(log.node("a") >> log.raising("x", OSError())).FINALLY(log.node("inner"))
    call = Node(log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("callee"))).func)
    step = call if way == "call_sub" else FUN_BLOCK(part)
    pc = holding(Try(log.node("b") >> step).FINALLY(log.node("outer")) >> FN("callee", part))
    await failure_of(pc)
    await again(pc).run()
    assert log.text.replace("call ", "") == "b a x inner a x inner outer"


async def test_a_group_that_is_caught_only_in_part_is_held_whole(log, again):
    group = ExceptionGroup("", [KeyError(), OSError()])
    body = log.node("a") >> log.raising("x", group)
    pc = holding(Try(body).CATCH(KeyError, log.node("caught")).FINALLY(log.node("f")))
    assert await failure_of(pc) == ["KeyError", "OSError"]
    await again(pc).run()
    assert log.text == "a x x f"


async def test_a_group_that_two_trys_catch_between_them_is_not_held(log):
    x = log.raising("x", ExceptionGroup("", [KeyError(), OSError()]))
    inner = Try(x).CATCH(KeyError, log.node("key")).FINALLY(log.node("f"))
    await holding(Try(block(inner)).CATCH(OSError, log.node("os"))).run()
    assert log.text == "x key f os"


@pytest.mark.parametrize("cause", ["error", "expiry"])
async def test_an_error_in_a_finally_holds_there_and_the_first_error_stays_pending(
    log, again, cause, autojump_clock
):
    x = log.raising("x", TimeoutError()) if cause == "error" else hanging(log, "x")
    inner = Try(x).FINALLY(log.node("f") >> log.raising("y", KeyError()))
    pc = holding(Try(TIMEOUT(1, inner)).CATCH(TimeoutError, log.node("caught")))
    assert await failure_of(pc) == ["KeyError"]
    await again(pc).run()
    assert log.text == "x f y y caught"


async def test_an_error_in_a_handler_holds_there(log, again):
    handler = log.node("h") >> log.raising("y", KeyError())
    pc = holding(Try(log.raising("x", OSError())).CATCH(OSError, handler).FINALLY(log.node("f")))
    assert await failure_of(pc) == ["KeyError"]
    await again(pc).run()
    assert log.text == "x h y y f"


@kept
async def test_a_break_leaves_its_loop_and_holds_only_without_one(log, wrap):
    def body():
        return wrap(Try(log.raising("x", BreakLoop())).FINALLY(log.node("f")))

    await holding(WHILE(answers(True)).ACTION(body())).run()
    assert await failure_of(holding(body())) == ["BreakLoop"]
    assert log.text == "x f x"


@kept
async def test_an_ignored_error_is_held(log, wrap):
    body = wrap(Try(log.raising("x", OSError())).FINALLY(log.node("f")))
    pc = holding(Try(body).CATCH(OSError, log.node("caught")), exception_ignored=(OSError,))
    assert await failure_of(pc) == ["OSError"]
    await pc.run()
    assert log.text == "x x f"


# RETRY


@kept
@pytest.mark.parametrize("answer", [True, False])
async def test_when_and_delay_are_asked_once_for_each_error(log, wrap, answer):
    body = wrap(Try(log.raising("x", OSError())).FINALLY(log.node("f")))
    pc = holding(
        RETRY(
            body,
            when=lambda error: log.append("when") or answer,
            delay=lambda error, attempt: log.append("delay"),
        )
    )
    if answer:
        await pc.run()
        assert log.text == "x when delay f x f"
    else:
        await failure_of(pc)
        assert log.text == "x when"


@kept
async def test_a_when_that_raises_holds_at_the_step(log, again, wrap):
    body = wrap(Try(log.node("a") >> log.raising("x", OSError())).FINALLY(log.node("f")))
    pc = holding(RETRY(body, when=lambda error: 1 / 0))
    assert await failure_of(pc) == ["ZeroDivisionError"]
    await again(pc).run()
    assert log.text == "a x x f"


@kept
async def test_a_used_up_retry_has_its_attempts_again(log, again, wrap):
    pc = holding(wrap(RETRY(log.raising("x", *[OSError() for _ in range(7)]))))
    await failure_of(pc)
    pc = again(pc)
    await failure_of(pc)
    assert len(log) == 6
    await again(pc).run()
    assert len(log) == 8


# TIMEOUT


@kept
@pytest.mark.parametrize("inside", [True, False])
async def test_an_uncaught_timeout_holds_at_the_step_that_it_cut_short(
    log, again, wrap, inside, autojump_clock
):
    guarded = Try(log.node("a") >> hanging(log, "x")).CATCH(TimeoutError, log.node("no"))
    guarded = guarded.FINALLY(log.node("f"))
    pc = holding(wrap(TIMEOUT(1, guarded)) if inside else TIMEOUT(1, wrap(guarded)))
    assert await failure_of(pc) == ["TimeoutError"]
    pc = again(pc)
    await trio.sleep(3600)
    await pc.run()
    assert log.text == "a x x f"


@kept
async def test_a_caught_timeout_unwinds_as_usual(log, wrap, autojump_clock):
    body = TIMEOUT(1, wrap(Try(hanging(log, "x")).FINALLY(log.node("f"))))
    await holding(Try(body).CATCH(TimeoutError, log.node("caught"))).run()
    assert log.text == "x f caught"


@pytest.mark.parametrize(
    ("leave", "rest"), [(None, "b c d"), ("jump", "c d"), ("break", "d")], ids=str
)
async def test_a_body_that_ends_late_is_held_behind_its_last_step(
    log, again, autojump_clock, leave, rest
):
    def dawdle(pc):
        autojump_clock.jump(5)
        if leave == "jump":
            pc.jump_to(pc.find_addr_alias("c"))
        if leave == "break":
            raise BreakLoop

    b, c, d = log.nodes("b c d")
    turn = TIMEOUT(1, log.doing("a", dawdle)) >> b >> ALIAS(c, "c")
    pc = holding(WHILE(answers(True)).ACTION(turn) >> d)
    assert await failure_of(pc) == ["TimeoutError"]
    await again(pc).run()
    assert log.text == f"a {rest}"


async def test_a_wait_that_a_timeout_has_cut_short_stays_open(log, again, autojump_clock):
    pc = holding(TIMEOUT(1, log.node("a") >> block(WAIT("go")) >> log.node("b")))
    await failure_of(pc)
    pc = again(pc)
    pc.send("go", wait_id=pc.waits[0].id)
    await pc.run()
    assert log.text == "a b"


# Siblings


@pytest.mark.parametrize("wrap", [lambda body: body, block], ids=["flat", "nested"])
async def test_siblings_finish_their_step_and_halt(log, again, wrap, autojump_clock):
    busy = Try(log.node("slow", sleep=5) >> log.node("next")).FINALLY(log.node("f"))
    waiting = Try(SLEEP(100)).FINALLY(log.node("g"))
    failing = log.raising("x", OSError(), sleep=1)
    pc = holding(BATCH_RUN(wrap(busy), wrap(waiting), wrap(failing)))
    assert await failure_of(pc) == ["OSError"]
    assert (sorted(log), trio.current_time()) == (["slow", "slow done", "x"], 5)
    await again(pc).run()
    assert sorted(log[3:]) == ["f", "g", "next", "x"]


async def test_the_other_branches_halt_without_waiting_for_the_failed_ones_siblings(
    log, autojump_clock
):
    inner = BATCH_RUN(log.raising("x", OSError(), sleep=1), log.node("s", sleep=9), resumable=True)
    uncle = log.node("u", sleep=2) >> log.node("too far")
    await failure_of(holding(BATCH_RUN(inner, uncle, resumable=True)))
    assert sorted(log) == ["s", "s done", "u", "u done", "x"]


async def test_a_map_starts_no_further_item(log, again, autojump_clock):
    async def work(item: int):
        log.append(item)
        await trio.sleep(item + 1)
        if log.count(item) == 1 and item == 0:
            raise OSError

    pc = holding(MAP(Node(lambda: range(4), wrap_to_async=False), Node(work), 2, resumable=True))
    await failure_of(pc)
    assert sorted(log) == [0, 1]
    await again(pc).run()
    assert sorted(log) == [0, 0, 1, 2, 3]


async def test_a_siblings_error_that_has_a_catch_is_held_with_the_first(log, again, autojump_clock):
    late = Try(log.raising("y", KeyError(), sleep=2)).FINALLY(log.node("f"))
    batch = BATCH_RUN(log.raising("x", OSError(), sleep=1), late, resumable=True)
    pc = holding(Try(batch).CATCH(KeyError, log.node("caught")))
    assert await failure_of(pc) == ["KeyError", "OSError"]
    await again(pc).run()
    assert sorted(log) == ["f", "x", "x", "y", "y"]


async def test_without_fail_fast_the_siblings_run_to_their_end(log, again, autojump_clock):
    failing = Try(log.raising("x", OSError())).FINALLY(log.node("f"))
    pc = holding(BATCH_RUN(failing, SLEEP(5) >> log.node("b"), fail_fast=False))
    await failure_of(pc)
    await again(pc).run()
    assert log.text == "x b x f"


async def test_the_finally_of_a_failed_body_runs_once_another_has_won_the_race(log, autojump_clock):
    failing = Try(log.raising("x", OSError())).FINALLY(log.node("f"))
    await holding(RACE(failing, SLEEP(5) >> log.node("won")) >> log.node("z")).run()
    assert log.text == "x won f z"


# A durable run, and an operator's retry


async def test_a_durable_run_holds_and_is_cancelled(log, tmp_path):
    body = Try(log.raising("x", OSError())).FINALLY(log.node("inner"))
    graph = Try(block(body)).FINALLY(log.node("outer"))
    with SQLiteStore(tmp_path / "runs.db") as store:
        with pytest.RaisesGroup(OSError):
            await go(graph, store, on_error="hold")
        await store.cancel("run")
        assert (await go(graph, store, on_error="hold")).status == "cancelled"
    assert log.text == "x inner outer"


@kept
@pytest.mark.parametrize("prepared", [True, False])
async def test_a_run_that_unwinds_gets_its_time_and_attempts_only_if_prepared(
    log, wrap, prepared, autojump_clock
):
    call = log.raising("x", *[ConnectionError() for _ in range(3)])
    pc = WorkflowInterpreter(wrap(TIMEOUT(1.5, RETRY(call, attempts=2))))
    assert await failure_of(pc) == ["ConnectionError"]
    await trio.sleep(3600)
    if prepared:
        core_of(pc).prepare_retry()
        await pc.run()
        assert len(log) == 4
    else:
        assert await failure_of(pc) == ["TimeoutError"]
        assert len(log) == 2


@kept
@pytest.mark.parametrize("new_keys", [True, False])
async def test_the_first_save_after_a_retry_has_all_that_was_prepared(
    tmp_path, wrap, new_keys, autojump_clock
):
    keys = []

    async def call(key=Depends(STEP_KEY)):
        keys.append(key)
        if len(keys) < 4:
            raise ConnectionError

    run = ClaimedRun.run

    async def retry_and_leave(claimed):
        claimed._interpreter.prepare_retry(new_keys)
        claimed.hand_back()  # No step runs, so no child gets to note its position itself.
        return await run(claimed)

    graph = wrap(TIMEOUT(1000, RETRY(Node(call), attempts=2)))
    with SQLiteStore(tmp_path / "runs.db") as store:
        trio.lowlevel.current_clock().autojump_threshold = float("inf")
        with pytest.raises((ConnectionError, ExceptionGroup)):
            await go(graph, store)
        trio.lowlevel.current_clock().jump(3600)
        with mock.patch.object(ClaimedRun, "run", retry_and_leave):
            assert (await go(graph, store)).status == "pending"
        assert (await go(graph, store)).status == "finished"
    assert [keys.index(key) for key in keys] == [0, 1, 2 if new_keys else 1, 3]
