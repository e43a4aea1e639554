"""Repairs of runs that have not passed their steps in the order of the graph."""

import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    DO,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    MAP,
    NOP,
    RETRY,
    WHILE,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.machine import _past_keys
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.durable import go, note
from tests.support.payments import Payments, restarting
from tests.support.repairs import OnCall, ending
from tests.support.virtual_store import virtual_store_fixture  # noqa: F401

pytestmark = pytest.mark.usefixtures("virtual_time")


@pytest.fixture
def ops(store):
    return OnCall(store)


@pytest.fixture
def pay():
    return Payments()


def more(*answers):
    """A condition that gives or raises these in turn, and is false from then on."""
    to_come = iter(answers)

    async def body():
        answer = next(to_come, False)
        if isinstance(answer, Exception):
            raise answer
        return answer

    return Node(body, tag="more")


def once():
    return note("once", KeyError())


def fails_in_turn_two():
    outcomes = more(None, KeyError())
    return Node(outcomes.func, tag="check")


def detour(first, second):
    """``first`` runs first, but stands behind ``second``."""
    return (
        GOTO("first")
        >> ALIAS(second, "second")
        >> GOTO("end")
        >> ALIAS(first, "first")
        >> GOTO("second")
        >> ALIAS(NOP, "end")
    )


@Node()
async def calls(pc: WorkflowInterpreter):
    await pc.call_sub(pc.find_addr_alias("callee"))


@Node()
async def items():
    return [""]


OUT_OF_ORDER = {
    "WHILE": lambda charge: WHILE(more(True, True)).ACTION(fails_in_turn_two() >> charge),
    "DO": lambda charge: DO(fails_in_turn_two() >> charge).WHILE(more(True)),
    "condition": lambda charge: WHILE(more(True, KeyError())).ACTION(charge),
    "GOTO loop": lambda charge: (
        ALIAS(fails_in_turn_two(), "top") >> charge >> IF(more(True), GOTO("top"))
    ),
    "detour": lambda charge: detour(charge, once()),
    "detour to a child": lambda charge: detour(FUN_BLOCK(charge, resumable=True), once()),
    "call_sub": lambda charge: calls >> once() >> ARCHIVED_NODES(ALIAS(charge, "callee")),
}


async def check_refusal(ops, pay, at):
    run = await ops.retry(at=at)
    assert "pass new_keys=True" in run.failure.error
    assert pay.text == "charge:0"


@pytest.mark.parametrize("case", OUT_OF_ORDER)
async def test_at_refuses_to_repeat_a_payment_whose_key_is_not_certain(ops, pay, case):
    await ops.start(note("load") >> OUT_OF_ORDER[case](pay.step("charge")))
    preview = await ops.preview(at="load")
    assert preview.doubts and "charge" in [step.node for step in preview.repeats]
    await check_refusal(ops, pay, "load")
    assert (await ops.retry(at="load", new_keys=True)).status == "finished"


@pytest.mark.parametrize("case", OUT_OF_ORDER)
async def test_at_goes_anywhere_in_a_run_that_has_had_no_key(ops, pay, case):
    later = MAP(items, pay.step("mail")) >> pay.step("file")
    await ops.start(note("load") >> OUT_OF_ORDER[case](note("charge")) >> later)
    assert (await ops.retry(at="load")).status == "finished"


@pytest.mark.parametrize("is_archived", [False, True])
async def test_a_payment_that_stands_further_on_may_have_been_made(ops, pay, is_archived):
    graph = detour(pay.step("charge"), once())
    if is_archived:
        archive = ARCHIVED_NODES(ALIAS(pay.step("charge"), "first"), GOTO("second"))
        graph = GOTO("first") >> ALIAS(once(), "second") >> archive
    await ops.start(graph)
    preview = await ops.preview(at="first")
    assert preview.doubts and [step.node for step in preview.repeats] == ["charge"]
    await check_refusal(ops, pay, "first")


@pytest.mark.parametrize(
    ("at", "paid"), [("charge", "a:0 a:1 charge:2 charge:2"), ("z", "a:0 a:1 charge:2")]
)
async def test_a_plain_chain_behind_a_goto_loop_is_as_any_other(ops, pay, at, paid):
    loop = ALIAS(pay.step("a"), "top") >> IF(more(True), GOTO("top"))
    await ops.start(loop >> pay.step("charge") >> once() >> note("z"))
    assert (await ops.retry(at=at)).status == "finished"
    assert pay.text == paid


async def test_a_loop_in_a_child_has_no_keys_to_give_even_within_a_try(ops, pay):
    child = FUN_BLOCK(WHILE(more(True, False, True)).ACTION(pay.step("charge")))
    await ops.start(Try(note("a") >> child >> once()).FINALLY(NOP), on_error="hold")
    await check_refusal(ops, pay, "a")


async def test_a_payment_of_an_earlier_attempt_has_its_old_key(ops, pay):
    body = fails_in_turn_two() >> pay.step("charge") >> once()
    await ops.start(note("a") >> RETRY(body, attempts=2), on_error="hold")
    assert "charge" in [step.node for step in (await ops.preview(at="a")).repeats]
    await ops.retry(at="a")
    assert pay.text == "charge:0 charge:0"


async def test_the_preview_has_a_doubt_if_old_keys_are_lost(ops, pay, monkeypatch):
    monkeypatch.setattr(_past_keys, "MAX_PLACES", 1)
    await ops.start(pay.step("charge") >> pay.step("mail") >> once())
    [doubt] = (await ops.preview(at="charge")).doubts
    assert "no longer kept" in doubt


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (lambda charge: BATCH_RUN(charge), lambda charge: charge),
        (
            lambda charge: BATCH_RUN(charge, note("b")),
            lambda charge: charge >> BATCH_RUN(note("b")),
        ),
        (lambda charge: charge, lambda charge: CALL("f") >> FN("f", charge)),
        (lambda charge: charge, lambda charge: FUN_BLOCK(charge)),
    ],
    ids=["out of a child", "out of a child that stays", "into a subroutine", "into a child"],
)
@pytest.mark.parametrize("wrap", [lambda body: body, restarting], ids=["bare", "in a Try"])
async def test_a_payment_that_a_deploy_has_moved_has_lost_its_key(ops, pay, old, new, wrap):
    charge = pay.step("charge")
    await ops.start(wrap(note("a") >> old(charge) >> once()), on_error="hold")
    ops.deploy(wrap(note("a") >> new(charge) >> note("once")), on_change="follow")
    await check_refusal(ops, pay, "a")


# Skips


async def test_a_skip_in_a_subroutine_is_for_one_turn_of_a_goto_loop(ops, pay):
    loop = ALIAS(NOP, "top") >> CALL("pay") >> IF(more(True), GOTO("top"))
    await ops.start(FN("pay", pay.step("charge", OSError())) >> loop)
    await ops.retry(skip=True)
    assert pay.text == "charge:0 charge:1"


async def test_a_loop_in_a_subroutine_leaves_a_skip_outside_it_alone(ops, pay):
    subroutine = FN("f", ALIAS(NOP, "top") >> IF(more(True), GOTO("top")))
    body = pay.step("charge", OSError()) >> CALL("f") >> once()
    await ops.start(subroutine >> Try(body).FINALLY(NOP))
    await ops.retry(skip=True)
    assert (await ops.retry()).status == "finished"
    assert pay.text == "charge:0"


async def test_a_skip_says_so_if_a_deploy_has_removed_the_step_from_its_try(ops):
    await ops.start(Try(note("a") >> once() >> note("b")).FINALLY(NOP))
    ops.deploy(Try(note("a") >> note("b")).FINALLY(NOP), on_change="follow")
    assert "not found in the new graph" in (await ops.retry(skip=True)).failure.error
    assert ending(await ops.retry()) == ("finished", "a a b")


# Requests


async def test_a_skip_outlasts_a_pause(ops):
    await ops.start(once() >> note("b"))
    assert await ops.store.retry("run", skip=True)
    assert await ops.store.pause("run")
    assert (await ops.preview()).skips == ("once",)
    assert ending(await ops.retry()) == ("finished", "b")


async def test_retrying_many_runs_leaves_the_skip_for_run_durable_alone(store):
    graph = once() >> note("b")
    with pytest.raises(KeyError):
        await go(graph, store)
    await store.retry("run", skip=True)
    result = await store.retry_runs()
    assert (result.run_ids, list(result.refused)) == ((), ["run"])
    assert (await go(graph, store)).state.seen == ["b"]


async def test_a_refusal_keeps_the_node_and_the_error_of_the_failure(ops, pay):
    graph = note("a") >> MAP(items, pay.step("charge")) >> Try(note("b") >> once()).FINALLY(NOP)
    first = (await ops.start(graph)).failure
    refused = (await ops.retry(at="a")).failure
    assert "pass new_keys=True" in refused.error and refused.traceback == first.traceback
    assert len(await ops.store.list_runs(node="once", error=first.error)) == 1
    await ops.store.retry("run", skip=True)
    assert (await ops.retry(at="a")).failure == refused


async def test_the_preview_of_a_run_that_is_being_cancelled_has_a_doubt(store):
    with pytest.raises(KeyError):
        await go(Try(once()).FINALLY(NOP), store, on_error="hold")
    await store.retry("run", skip=True)
    await store.cancel("run")
    [doubt] = (await store.preview_retry("run")).doubts
    assert "being cancelled" in doubt
