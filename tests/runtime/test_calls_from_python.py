"""``call_sub``: what the interpreter shows during a call, and how a call can end."""

import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    CALL,
    INTERRUPT,
    SUSPEND,
    Depends,
    Node,
    Stack,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import IllegalState, search_exceptions
from amrita_trio.runtime.deps import STEP_KEY
from tests.support.common import fails, run, settle


def with_callee(main, callee):
    return main >> ARCHIVED_NODES(ALIAS(callee, "callee"))


def call(pc, **options):
    return pc.call_sub(pc.find_addr_alias("callee"), **options)


async def test_a_call_in_progress_shows_however_it_was_made(log):
    async def show(pc: WorkflowInterpreter):
        log.append(pc.outer_interpreting)

    main = Try(Node(show)).FINALLY(Node(show)) >> log.doing("call", call) >> CALL("callee")
    await run(with_callee(main, Node(show)))
    assert log == [False, False, "call", True, True]


async def test_no_snapshot_is_taken_inside_a_call(log):
    pc = WorkflowInterpreter(with_callee(log.node("main"), log.doing("", lambda pc: pc.snapshot())))
    with pytest.raises(IllegalState, match="only between steps"):
        await call(pc)


@pytest.mark.parametrize(("capacity", "reason"), [(3, "3 calls deep"), (9999, "recursion limit")])
async def test_endless_recursion_ends_in_good_order(log, capacity, reason):
    graph = with_callee(log.doing("main", call), log.doing("callee", call))
    pc = WorkflowInterpreter(graph, addr_stack=Stack(capacity))
    with pytest.raises(OverflowError, match=reason):
        await pc.run()
    assert len(log) > min(capacity, 20)
    assert len(pc.return_stack) == 0


async def test_an_interrupt_in_a_callee_ends_the_caller_and_keeps_the_errors_of_clean_up(log):
    callee = Try(INTERRUPT).FINALLY(log.raising("clean", KeyError()))
    pc = WorkflowInterpreter(with_callee(log.doing("main", call) >> log.node("never"), callee))
    with pytest.raises(Exception) as raised:
        await pc.run()
    assert [type(leaf) for leaf in search_exceptions(raised.value)] == [KeyError]
    assert log.text == "main clean"
    assert pc.ending.kind == "interrupted"


async def test_a_cancelled_injected_call_raises_the_bare_error_of_its_clean_up(log, autojump_clock):
    callee = Try(log.node("slow", sleep=5)).FINALLY(log.raising("clean", KeyError()))
    pc = WorkflowInterpreter(with_callee(log.node("main"), callee))
    with pytest.raises(KeyError), trio.move_on_after(1):
        await call(pc)


async def test_a_cancelled_call_in_a_step_is_no_error_that_a_catch_could_take(log, autojump_clock):
    callee = Try(log.node("slow", sleep=5)).FINALLY(log.raising("clean", KeyError()))
    main = Try(log.doing("main", call)).CATCH(KeyError, log.node("caught"))
    pc = WorkflowInterpreter(with_callee(main, callee))
    with pytest.raises(KeyError), trio.move_on_after(1):
        await pc.run()
    assert log.text == "main slow clean"


async def test_a_call_from_outside_waits_for_a_boundary_only_if_it_is_told_to(log, autojump_clock):
    pc = WorkflowInterpreter(with_callee(log.node("main", sleep=5), log.node("callee")))
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await settle()
        await call(pc)
        await call(pc, interrupt=True)
    assert log == ["main", "callee", "main done", "callee"]


async def test_a_node_cannot_be_called_from_outside_its_middleware(log):
    await fails(IllegalState, WorkflowInterpreter(log.node("node")).call_node)
    assert log == []


@pytest.mark.parametrize("has_more", [False, True])
async def test_resuming_from_a_halt_says_whether_anything_follows(log, has_more):
    graph = log.node("first") >> SUSPEND
    pc = await run(graph >> log.node("more") if has_more else graph)
    assert pc.resume_from_halt() is has_more
    assert not pc.is_suspended


async def test_resuming_a_run_that_has_not_halted_keeps_its_error(log):
    error = KeyError()
    pc = WorkflowInterpreter(log.raising("bad", error))
    await fails(KeyError, pc.run)
    assert pc.resume_from_halt()
    assert pc.get_exception() is error


async def test_a_ported_program_can_mark_and_unmark_a_jump(log):
    pc = WorkflowInterpreter(log.node("first") >> log.node("second"))
    pc.pointer = [1]
    pc._jump_marked = True
    assert pc._jump_marked
    pc._jump_marked = False
    assert not pc._jump_marked
    await pc.run()
    assert log == ["second"]


@pytest.mark.parametrize(("jumps", "left", "done"), [(False, 0, "next"), (True, 1, "target")])
async def test_only_a_jump_out_of_a_callee_leaves_its_return_address(log, jumps, left, done):
    async def callee(pc: WorkflowInterpreter):
        if jumps:
            pc.jump_to([2])

    async def target(pc: WorkflowInterpreter):
        log.append("target")
        log.append(len(pc.return_stack))

    main = log.doing("main", call) >> log.node("next") >> Node(target)
    await run(with_callee(main, Node(callee)))
    assert log[1] == done
    assert log[-1] == left


async def test_each_call_in_a_step_has_its_own_key_and_has_it_again_in_a_repeat(log):
    keys = []

    async def callee(key=Depends(STEP_KEY)):
        keys.append(key)

    async def main(pc: WorkflowInterpreter):
        await call(pc)
        await call(pc)
        raise KeyError

    pc = WorkflowInterpreter(with_callee(Node(main), Node(callee)))
    for _ in range(2):
        await fails(KeyError, pc.run)
    assert keys[0] != keys[1]
    assert keys[:2] == keys[2:]


async def test_an_onlooker_sees_the_position_of_the_newest_call(log, autojump_clock):
    graph = log.node("main") >> log.node("older", sleep=5) >> log.node("newer", sleep=5)
    pc = WorkflowInterpreter(graph)
    async with trio.open_nursery() as nursery:
        for index in (1, 2):
            nursery.start_soon(pc.call_sub, [index])
            await settle()
            assert list(pc.pointer) == [index]
