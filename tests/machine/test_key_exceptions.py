"""The edges of the promise about step keys, as docs/waiting.md lists them.

Each test compares the keys that its steps were given. ``Payments.text`` numbers the keys in the
order in which they were first seen, so "a:0 a:0" is one key twice and "a:0 a:1" is two keys.
"""

import json
from contextlib import suppress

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
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    DependsInjectFailed,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, moved, run
from tests.support.exact import giving, inline, raises_exactly, resumable_or_not
from tests.support.payments import restarting


async def fail_and_finish(graph, new_graph=None, **options):
    """Run to an error, and then to the end from a snapshot, in ``new_graph`` if there is one."""
    old = WorkflowInterpreter(graph, **options)
    with pytest.raises((OSError, ExceptionGroup)):
        await old.run()
    pc = WorkflowInterpreter(new_graph or graph, **options)
    pc.restore(json.loads(json.dumps(old.snapshot())), on_change="follow")
    await pc.run()
    assert pc.ending.kind == "finished"


async def test_a_snapshot_has_the_keys_only_once_a_node_has_used_one(pay):
    for graph in (SUSPEND >> pay.step("unused"), pay.step("first") >> SUSPEND >> pay.step("used")):
        pc = await run(graph)
        for _ in range(2):
            await moved(pc).run()
    assert pay.text == "unused:0 unused:1 first:2 used:3 used:3"


async def test_a_key_cannot_be_among_the_extras():
    message = "STEP_KEY belongs to one step; ask for it in a node's parameter"
    with raises_exactly(DependsInjectFailed, message):
        await run(NOP, extra_kwargs={"key": Depends(STEP_KEY)})


async def test_the_steps_of_a_then_have_their_old_keys(pay, fail_once):
    await fail_and_finish(Try(NOP).THEN(pay.step("a") >> fail_once).FINALLY(NOP))
    assert pay.text == "a:0 a:0"


@pytest.mark.parametrize("by_name", [False, True])
async def test_a_call_sub_is_known_by_its_target_and_its_operands(pay, fail_once, by_name):
    rounds = [[("f", "x"), ("f", "y"), ("g", "x")], [("g", "x"), ("f", "z"), ("f", "x")]]

    @Node()
    async def call(pc: WorkflowInterpreter):
        for alias, item in rounds.pop(0):
            if by_name:
                await pc.call_sub(pc.find_addr_alias(alias), item=item)
            else:
                await pc.call_sub(pc.find_addr_alias(alias), item)

    callees = ARCHIVED_NODES(ALIAS(pay.step("f"), "f"), ALIAS(pay.step("g"), "g"))
    await fail_and_finish(restarting(call >> fail_once) >> callees)
    assert pay.text == "fx:0 fy:1 gx:2 gx:2 fz:3 fx:0"


async def test_an_item_that_cannot_be_saved_is_not_recognised(pay, fail_once):
    await fail_and_finish(restarting(MAP(giving([object()]), pay.step("a")) >> fail_once))
    assert pay.text == "a:0 a:1"


@resumable_or_not
async def test_an_item_that_another_step_has_changed_is_not_recognised(pay, fail_once, resumable):
    bills = [{"paid": False}]
    mark = inline(lambda: bills[0].update(paid=True))
    each = MAP(giving(bills), pay.step("a"), resumable=resumable)
    await fail_and_finish(restarting(each >> mark >> fail_once))
    assert pay.text == "a:0 a:1"


@resumable_or_not
async def test_items_that_their_children_have_made_equal_share_no_key(pay, fail_once, resumable):
    bills = [{"id": 1}, {"id": 2}]
    body = pay.step("a") >> inline(lambda bill: bill.clear())
    await fail_and_finish(restarting(MAP(giving(bills), body, 1, resumable=resumable) >> fail_once))
    assert pay.text == "a:0 a:1 a:2 a:3"


def jumping_back(turn, again):
    """Make a loop out of a node that calls ``jump_to``."""

    @Node()
    async def jump(pc: WorkflowInterpreter):
        pc.jump_to(pc.find_addr_alias("top"))

    return ALIAS(turn, "top") >> IF(again, jump)


LOOPS = {
    "DO": lambda turn, again: DO(turn).WHILE(again),
    "GOTO": lambda turn, again: ALIAS(turn, "top") >> IF(again, GOTO("top")),
    "jump_to": jumping_back,
}


@pytest.mark.parametrize("loop", LOOPS)
async def test_only_the_steps_inside_a_loop_get_new_keys(pay, fail_once, loop):
    turns = LOOPS[loop](pay.step("a") >> pay.step("b"), answers(True))
    await fail_and_finish(restarting(pay.step("pre") >> turns >> pay.step("post") >> fail_once))
    assert pay.text == "pre:0 a:1 b:2 a:3 b:4 post:5 pre:0 a:6 b:7 post:5"


@pytest.mark.parametrize(("loop", "key"), [("DO", 1), ("GOTO", 1), ("jump_to", 0)])
async def test_only_a_loop_of_jump_to_is_unknown_in_its_first_turn(pay, loop, key):
    await fail_and_finish(restarting(LOOPS[loop](pay.step("a", OSError()), answers())))
    assert pay.text == f"a:0 a:{key}"


async def test_a_jump_forwards_makes_no_loop(pay, fail_once):
    body = pay.step("a") >> GOTO("on") >> pay.step("never") >> ALIAS(pay.step("b"), "on")
    await fail_and_finish(restarting(body >> fail_once))
    assert pay.text == "a:0 b:1 a:0 b:1"


async def test_the_next_attempt_has_an_old_key_only_for_its_first_step(pay, fail_once):
    attempts = RETRY(pay.step("a") >> pay.step("b", None, KeyError()), on=KeyError)
    await fail_and_finish(restarting(attempts >> fail_once))
    assert pay.text == "a:0 b:1 a:0 b:1 a:2 b:3"


async def test_a_step_before_a_new_signal_keeps_its_key_through_a_second_restart(pay, log):
    branch = IF(answers(True, False, True), pay.step("a"))
    failing = log.raising("fail", OSError(), OSError())
    pc = WorkflowInterpreter(restarting(branch >> WAIT("go") >> pay.step("b") >> failing))
    for _ in range(3):
        pc.send("go")
        with suppress(OSError):
            await pc.run()
    assert pay.text == "a:0 b:1 b:2 a:0 b:3"


@pytest.mark.plain_children("a resumable child is not repeated whole")
async def test_in_a_step_that_is_repeated_whole_the_turns_go_by_their_order(pay, fail_once):
    turns = WHILE(answers(True, True, False, True, True, True)).ACTION(pay.step("a"))
    await fail_and_finish(FUN_BLOCK(turns >> fail_once))
    assert pay.text == "a:0 a:1 a:0 a:1 a:2"


@pytest.mark.plain_children("a resumable child is not repeated whole")
async def test_in_a_step_that_is_repeated_whole_the_items_go_by_their_order(pay, fail_once):
    rounds = [["x", "y"], ["y", "x"]]
    each = MAP(inline(lambda: rounds.pop(0)), pay.step("a"), limit=1)
    await fail_and_finish(FUN_BLOCK(each >> fail_once))
    assert pay.text == "ax:0 ay:1 ay:0 ax:1"


# A changed graph

FINISHED_AND_BEHIND = "'a', which the run has finished, now stands behind its position"
UNCONDITIONAL = {
    "plain": lambda step: step,
    "composition": lambda step: NOP >> step,
    "Try": restarting,
    "RETRY": RETRY,
    "TIMEOUT": lambda step: TIMEOUT(1000, step),
    "DO": lambda step: DO(step).WHILE(answers()),
}
CONDITIONAL = {
    "IF": lambda step: IF(answers(True), step),
    "WHILE": lambda step: WHILE(answers(True)).ACTION(step),
    "handler": lambda step: Try(inline(lambda: {}["key"], "lookup")).CATCH(KeyError, step),
    "function": lambda step: CALL("f") >> FN("f", step),
}


@pytest.mark.parametrize("wrap", UNCONDITIONAL.values(), ids=UNCONDITIONAL)
async def test_a_finished_step_that_would_certainly_run_again_is_refused(pay, fail_once, wrap):
    step = pay.step("a")
    with pytest.raises(SnapshotError, match=FINISHED_AND_BEHIND):
        await fail_and_finish(NOP >> wrap(step) >> fail_once, fail_once >> wrap(step))


@pytest.mark.parametrize("wrap", CONDITIONAL.values(), ids=CONDITIONAL)
async def test_one_that_has_moved_into_a_branch_gets_a_new_key(pay, fail_once, wrap):
    step = pay.step("a")
    await fail_and_finish(step >> fail_once, fail_once >> wrap(step))
    assert pay.text == "a:0 a:1"


async def test_a_node_that_gets_its_key_through_a_provider_is_refused_too(fail_once):
    def headers(key=Depends(STEP_KEY)):
        return {"Idempotency-Key": key}

    step = inline(lambda sent=Depends(headers): None, "a")
    with pytest.raises(SnapshotError, match=FINISHED_AND_BEHIND):
        await fail_and_finish(step >> fail_once, fail_once >> step)


async def test_a_node_without_a_key_may_move_behind_the_position(pay, fail_once, log):
    keyed = pay.step("a")
    plain = log.node("plain")
    await fail_and_finish(keyed >> plain >> fail_once, keyed >> fail_once >> plain)
    assert (log.text, pay.text) == ("plain fail fail plain", "a:0")


async def test_a_held_run_goes_on_without_the_key_of_a_finished_step_that_was_renamed(
    pay, fail_once
):
    old = restarting(pay.step("a") >> fail_once)
    await fail_and_finish(old, restarting(pay.step("renamed") >> fail_once), on_error="hold")
    assert pay.text == "a:0"


async def test_namesakes_that_are_swapped_get_each_others_keys(pay, fail_once):
    first = pay.step("a", tag="same")
    second = pay.step("b", tag="same")
    await fail_and_finish(
        restarting(first >> second >> fail_once), restarting(second >> first >> fail_once)
    )
    assert pay.text == "a:0 b:1 b:0 a:1"


@resumable_or_not
async def test_bodies_that_a_try_repeats_keep_their_keys_in_any_order(pay, fail_once, resumable):
    a = pay.step("a")
    b = pay.step("b")
    await fail_and_finish(
        restarting(BATCH_RUN(a, b, resumable=resumable) >> fail_once),
        restarting(BATCH_RUN(b, pay.step("new"), RETRY(a), resumable=resumable) >> fail_once),
    )
    assert sorted(name for name, _ in set(pay)) == ["a", "b", "new"]
    assert len({key for _, key in pay}) == 3
