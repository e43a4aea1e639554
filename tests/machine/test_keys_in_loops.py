"""Which steps lose their keys to a loop, a signal or a RETRY, and which keep them at a restart."""

from contextlib import suppress

import pytest

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    MAP,
    NOP,
    PUSH_STACK,
    RET,
    RETRY,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    DLLCompose,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, moved, run
from tests.support.exact import giving, inline, resumable_or_not
from tests.support.payments import restarting


async def finish(graph, runs=2, signal=None):
    """Run a graph that fails in each run but the last. Each run is sent the signal first."""
    pc = WorkflowInterpreter(graph)
    for _ in range(runs):
        if signal is not None:
            pc.send(signal)
        with suppress(OSError, ExceptionGroup):
            await pc.run()
    assert pc.ending.kind == "finished"


def jump_once(alias):
    """A node that jumps to the alias when it runs for the first time."""
    todo = [alias]

    async def jump(pc: WorkflowInterpreter):
        if todo:
            pc.jump_to(pc.find_addr_alias(todo.pop()))

    return Node(jump)


def build(pay, text, **more):
    """The graph that ``text`` spells. Its letters are payments, and ``top`` names an item."""
    names = {name: pay.step(name) for name in "abcdef"}
    for each in (CALL, FN, IF, NOP, NodeCompose, RETRY, TIMEOUT, Try):
        names[getattr(each, "__name__", "NOP")] = each
    return eval(text, names | more | {"top": lambda item: ALIAS(item, "top")})


JUMPS_BACK = {
    "jump_to": lambda: jump_once("top"),
    "GOTO": lambda: IF(answers(True), GOTO("top")),
}


@pytest.mark.parametrize("back", JUMPS_BACK.values(), ids=JUMPS_BACK)
@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("a >> top(b) >> c >> back >> d", "ad"),
        ("a >> b >> top(back) >> c", "abc"),
        ("a >> (b >> top(c) >> d) >> (e >> back >> f)", "abf"),
        ("a >> top(b >> c) >> (d >> (back >> e)) >> f", "aef"),
        ("a >> (b >> top(c) >> back >> d) >> e", "abde"),
        ("a >> top(b) >> Try(c >> back).FINALLY(d) >> e", "ae"),
        ("a >> top(Try(b >> back).FINALLY(c)) >> d", "ad"),
        ("a >> Try(b >> top(c) >> back).FINALLY(d) >> e", "abde"),
        ("a >> CALL('f') >> e >> FN('f', b >> top(c) >> back >> d)", "abde"),
        ("a >> top(b) >> CALL('f') >> back >> d >> FN('f', c)", "ad"),
        ("a >> top(b) >> back >> CALL('f') >> d >> FN('f', c)", "acd"),
    ],
)
async def test_a_jump_back_costs_just_the_steps_that_it_repeats_their_keys(
    pay, fail_once, text, kept, back
):
    await finish(restarting(build(pay, text, back=back()) >> fail_once))
    first_run = pay[: len(pay) - len({name for name, _ in pay})]
    second_run = pay[len(first_run) :]
    assert "".join(sorted(name for name, _ in set(first_run) & set(second_run))) == kept


async def test_a_step_that_jumps_to_itself_gets_a_new_key(pay, fail_once):
    todo = ["top"]

    async def again(pc: WorkflowInterpreter, key=Depends(STEP_KEY)):
        pay.append(("again", key))
        if todo:
            pc.jump_to(pc.find_addr_alias(todo.pop()))

    body = pay.step("a") >> ALIAS(Node(again), "top") >> pay.step("b")
    await finish(restarting(body >> fail_once))
    assert pay.text == "a:0 again:1 again:2 b:3 a:0 again:4 b:3"


@pytest.mark.parametrize("steps", ["a >> top(b) >> c >> back >> d", "a >> (NOP >> top(b)) >> back"])
async def test_a_return_to_behind_a_step_does_not_repeat_that_step(pay, fail_once, steps):
    back = IF(answers(True), PUSH_STACK("top") >> RET())
    await finish(restarting(build(pay, steps, back=back) >> fail_once))
    assert pay.with_one_key() == {name for name, _ in pay} - {"c"}


@pytest.mark.parametrize("padding", range(3))
async def test_a_jump_back_leaves_the_offers_to_later_steps_alone(pay, fail_once, padding):
    todo = [None, "top"]

    async def jump_in_the_second_run(pc: WorkflowInterpreter):
        if todo and todo.pop(0):
            pc.jump_to(pc.find_addr_alias("top"))

    loop = NodeCompose(*[NOP] * padding, ALIAS(NOP, "top"), Node(jump_in_the_second_run))
    await finish(restarting(pay.step("a") >> loop >> pay.step("b") >> fail_once))
    assert pay.text == "a:0 b:1 a:0 b:1"


async def test_a_step_that_is_taken_up_where_it_failed_keeps_a_key_that_it_was_offered(pay, log):
    body = pay.step("a", None, KeyError()) >> log.raising("fail", OSError())
    pc = WorkflowInterpreter(restarting(body), on_error="hold")
    stopped = WorkflowInterpreter(pc.get_graph())
    with suppress(OSError):
        await stopped.run()
    pc.restore(stopped.snapshot())
    with pytest.raises(KeyError):
        await pc.run()
    await pc.run()
    assert pay.text == "a:0 a:0 a:0"


async def test_a_step_that_asks_twice_gets_one_key(pay, fail_once):
    async def twice(
        first=Depends(STEP_KEY, use_cache=False), second=Depends(STEP_KEY, use_cache=False)
    ):
        pay.extend([("a", first), ("a", second)])

    await finish(restarting(Node(twice) >> fail_once))
    assert pay.text == "a:0 a:0 a:0 a:0"


async def test_a_step_that_never_succeeded_gets_a_new_key_in_its_next_attempt(pay):
    await finish(restarting(RETRY(pay.step("a", OSError(), KeyError()), on=KeyError)))
    assert pay.text == "a:0 a:0 a:1"


@pytest.mark.parametrize("inner", [lambda body: TIMEOUT(1000, body), RETRY, NodeCompose])
async def test_the_next_attempt_forgets_the_keys_of_its_own_retry_and_no_others(
    pay, fail_once, log, inner
):
    skipped_later = IF(answers(True, False, True), pay.step("b"))
    attempt = inner(log.node("x")) >> skipped_later >> log.raising("flaky", KeyError())
    await finish(restarting(pay.step("a") >> RETRY(attempt, on=KeyError) >> fail_once))
    assert pay.text == "a:0 b:1 a:0 b:2"


async def test_what_follows_a_signal_is_new_in_every_container_around_the_wait(pay, fail_once):
    body = build(pay, "a >> (b >> (wait >> c) >> d) >> (e >> f)", wait=WAIT("go"))
    await finish(restarting(body >> fail_once), signal="go")
    assert pay.with_one_key() == {"a", "b"}


async def test_a_step_behind_a_signal_does_not_get_its_key_back_at_a_later_restart(pay, log):
    branch = IF(answers(True, False, True), pay.step("a"))
    waits_once = IF(answers(False, True), WAIT("go"))
    failing = log.raising("fail", OSError(), OSError())
    await finish(restarting(waits_once >> branch >> failing), runs=3, signal="go")
    assert pay.text == "a:0 a:1"


async def test_a_signal_withdraws_the_offers_that_lie_behind_a_loop(pay, fail_once):
    loop = WHILE(answers(True)).ACTION(restarting(pay.step("turn")))
    later = loop >> (pay.step("a") >> pay.step("b"))
    await finish(restarting(WAIT("go") >> later >> fail_once), signal="go")
    assert pay.text == "turn:0 a:1 b:2 a:3 b:4"


async def test_a_child_whose_whole_graph_is_a_try_keeps_its_keys_through_its_own_restart(
    pay, fail_once
):
    body = restarting(pay.step("a") >> fail_once)
    await finish(TIMEOUT(1000, MAP(giving(["x"]), body, resumable=True)))
    assert pay.text == "ax:0 ax:0"


@resumable_or_not
async def test_an_item_is_recognised_before_a_step_changes_it_anew(pay, fail_once, resumable):
    bills = [{"visits": 0}]
    visit = inline(lambda bill: bill.update(visits=bill["visits"] + 1))
    each = MAP(giving(bills), visit >> pay.step("a"), resumable=resumable)
    await finish(restarting(each >> fail_once))
    assert pay.text == "a:0 a:0"


@resumable_or_not
async def test_the_child_of_a_step_that_is_taken_up_again_gets_no_key_of_a_later_step(
    pay, fail_once, resumable
):
    children = BATCH_RUN(pay.step("b"), FUN_BLOCK(fail_once), resumable=resumable, fail_fast=False)
    await finish(TIMEOUT(1000, pay.step("a") >> children >> pay.step("c")))
    assert pay.text == ("a:0 b:1 c:2" if resumable else "a:0 b:1 b:1 c:2")


def logged_steps(pc):
    """The steps whose keys a snapshot has, in order."""
    endings = [row[0][-1] for row in moved(pc).snapshot().get("key_log", []) if row[0]]
    return sorted(end.removeprefix("step ") for end in endings if str(end).startswith("step "))


@pytest.mark.parametrize("padding", range(3))
@pytest.mark.parametrize(
    ("text", "logged"),
    [
        ("scope(a) >> S", []),
        ("scope(a) >> scope(S)", []),
        ("scope(a) >> scope(b >> S)", ["b"]),
        ("TIMEOUT(1000, a) >> S", []),
        ("scope(a >> scope(b) >> S)", ["a", "b"]),
        ("scope(a >> loop(scope(b)) >> S)", ["a"]),
        ("scope(a >> loop(scope(b) >> S))", ["a"]),
        ("scope(a >> loop(scope(b) >> scope(c >> S)))", ["a", "c"]),
        ("scope(a >> loop(scope(scope(b) >> c) >> S))", ["a"]),
        ("loop(scope(a) >> S)", []),
        ("CALL('f') >> S >> FN('f', scope(scope(a) >> b))", []),
        ("dll(scope(scope(a) >> b)) >> S", []),
    ],
)
async def test_a_snapshot_has_only_the_keys_of_scopes_that_are_open(pay, text, logged, padding):
    graph = build(
        pay,
        text,
        S=SUSPEND,
        scope=restarting,
        loop=WHILE(answers(True)).ACTION,
        dll=lambda body: NodeCompose(DLLCompose(NodeCompose(body))),
    )
    assert logged_steps(await run(NodeCompose(*[NOP] * padding, graph))) == logged


async def test_a_run_that_has_finished_remembers_no_key(pay):
    assert logged_steps(await run(TIMEOUT(1000, pay.step("a")))) == []
