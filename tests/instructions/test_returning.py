"""How RET and IRET find their way back, and which frames stay open until then."""

import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    CALL,
    FN,
    GOTO,
    IF,
    INT,
    INTER_FN,
    IRET,
    NOP,
    POP_CONTEXT,
    PUSH_AND_GOTO,
    PUSH_CONTEXT,
    PUSH_STACK,
    RET,
    RETRY,
    SUSPEND,
    NodeCompose,
    NullPointerException,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.types import PointerVector, Stack
from tests.support.common import answers, moved, run


@pytest.fixture(params=["the same interpreter", "a restored one"])
def again(request):
    return moved if request.param == "a restored one" else lambda pc: pc


@pytest.mark.parametrize(
    ("enter", "block", "leave"), [(CALL, FN, RET), (INT, INTER_FN, IRET)], ids=["RET", "IRET"]
)
@pytest.mark.parametrize("earlier", [NOP, PUSH_CONTEXT([0]) >> PUSH_STACK([0])], ids=range(2))
async def test_an_early_return_leaves_the_frames_around_the_call_open(
    log, again, enter, block, leave, earlier
):
    after, skipped, tidy = log.nodes("after skipped tidy")
    callee = block("f", SUSPEND >> RETRY(leave()) >> skipped)
    pc = await run(earlier >> Try(enter("f") >> after).FINALLY(tidy) >> callee)
    await again(pc).run()
    assert log.text == "after tidy"


async def test_a_return_to_the_top_of_the_stack_passes_over_older_entries(log):
    a, b, c = log.nodes("a b c")
    await run(PUSH_STACK("c") >> PUSH_STACK("a") >> RET() >> ALIAS(a, "a") >> b >> ALIAS(c, "c"))
    assert log.text == "b c"


async def test_a_context_without_a_target_points_at_the_top_of_the_return_stack():
    pc = await run(PUSH_STACK([1]) >> PUSH_STACK([2]) >> PUSH_CONTEXT(None) >> SUSPEND)
    assert list(pc.context_stack.stack[-1].ptr) == [2]


async def test_a_call_that_ends_takes_its_own_entry_and_leaves_the_others():
    callee = FN("f", PUSH_STACK([2]))
    pc = await run(PUSH_STACK([0]) >> CALL("f") >> SUSPEND >> callee)
    assert pc.snapshot()["stack"] == [[0], [2]]


async def test_a_call_whose_entry_was_popped_survives_a_snapshot(log):
    stack = Stack()
    callee = FN("f", log.doing("pop", lambda pc: stack.pop()) >> SUSPEND >> log.node("rest"))
    graph = PUSH_STACK([0]) >> CALL("f") >> log.node("after") >> SUSPEND >> callee
    pc = moved(await run(graph, addr_stack=stack))
    await pc.run()
    assert (log.text, pc.snapshot()["stack"]) == ("pop rest after", [[0]])


@pytest.mark.parametrize("push", [CALL("f"), PUSH_AND_GOTO(None, "f")], ids=["CALL", "PUSH"])
async def test_the_return_stack_holds_exactly_its_size(log, push):
    graph = push >> FN("f", log.node("in") >> push)
    with pytest.raises(OverflowError, match="return stack of 3 addresses"):
        await run(graph, addr_stack=Stack(3))
    assert log.text == "in in in"


@pytest.mark.parametrize("address", [PointerVector([9]), 7], ids=["nowhere", "no address"])
async def test_a_return_to_a_bad_address_is_an_error_that_a_catch_can_take(log, address):
    stack = Stack()
    spoil = log.doing("spoil", lambda pc: stack.push(address))
    caught = Try(spoil >> RET()).CATCH((NullPointerException, TypeError), log.node("caught"))
    await run(caught, addr_stack=stack)
    assert log.text == "spoil caught"


@pytest.mark.parametrize("address", [PointerVector([9]), 7], ids=["nowhere", "no address"])
async def test_an_iret_to_a_spoilt_context_is_an_error_that_leaves_it_there(log, address):
    spoil = log.doing("spoil", lambda pc: setattr(pc.context_stack.stack[-1], "ptr", address))
    caught = Try(PUSH_CONTEXT([0]) >> spoil >> IRET()).CATCH(Exception, SUSPEND)
    assert len((await run(caught)).context_stack) == 1


async def test_an_int_saves_neither_the_extras_nor_the_return_stack():
    pc = await run(PUSH_STACK([0]) >> INT("h") >> INTER_FN("h", SUSPEND), extra_args=(1,))
    [context] = pc.context_stack
    assert (context.s_args, context.s_kwargs, context.stack) == (None, None, None)


async def test_an_iret_for_another_context_is_a_jump_within_the_handler(log, again):
    skipped, rest, after, tidy = log.nodes("skipped rest after tidy")
    inner = PUSH_CONTEXT("on") >> SUSPEND >> IRET() >> ALIAS(skipped, "on") >> rest
    pc = await run(Try(INT("h") >> after).FINALLY(tidy) >> INTER_FN("h", inner))
    await again(pc).run()
    assert log.text == "rest after tidy"


async def test_a_handler_that_has_popped_its_context_survives_a_snapshot(log):
    body = POP_CONTEXT() >> SUSPEND >> GOTO("end")
    graph = INT("h") >> log.node("skipped") >> INTER_FN("h", body) >> ALIAS(log.node("end"), "end")
    await moved(await run(graph)).run()
    assert log.text == "end"


async def test_a_jump_past_the_iret_goes_on_behind_the_handler(log):
    handler = INTER_FN("h", PUSH_STACK([2, 3]) >> RET())
    await run(INT("h") >> log.node("skipped") >> handler >> log.node("behind"))
    assert log.text == "behind"


@pytest.mark.parametrize(
    ("target", "blocks"),
    [
        ("h", ARCHIVED_NODES(ALIAS(NOP, "h"), NOP, IRET())),
        ("h", FN("h", IRET())),
        ([1, 2], INTER_FN("h", NOP)),
    ],
    ids=["no block", "FN", "past the entry"],
)
async def test_an_int_to_anything_but_the_entry_of_an_inter_fn_leaves_its_try(log, target, blocks):
    guarded = Try(INT(target) >> log.node("after")).FINALLY(log.node("tidy"))
    await run(NodeCompose(guarded, blocks))
    assert log.text == "tidy after tidy"


async def test_restoring_a_context_brings_back_its_ignored_errors_and_its_extras():
    pc = WorkflowInterpreter(NOP, exception_ignored=(KeyError,), extra_kwargs={"a": 1})
    context = pc.dump_interpreter(exclude_deps=False)
    for ignored in [(OSError,), (), (OSError, KeyError), ()]:
        context.exception_ignored = ignored
        pc.rebase_context(context)
        assert pc.dump_interpreter().exception_ignored[:-2] == ignored


@pytest.mark.parametrize(
    ("left_out", "args", "kwargs"), [("s_args", (1,), {"b": 2}), ("s_kwargs", (2,), {"a": 1})]
)
async def test_restoring_a_context_keeps_the_extras_that_it_lacks(left_out, args, kwargs):
    pc = WorkflowInterpreter(NOP, extra_args=(1,), extra_kwargs={"a": 1})
    context = pc.dump_interpreter(exclude_deps=False)
    context.s_args = (2,)
    context.s_kwargs = {"b": 2}
    setattr(context, left_out, None)
    pc.rebase_context(context)
    now = pc.dump_interpreter(exclude_deps=False)
    assert (now.s_args[-1:], now.s_kwargs) == (args, kwargs)


async def test_a_context_that_was_made_while_ignoring_was_off_does_not_erase_the_list(flags):
    pc = WorkflowInterpreter(NOP, exception_ignored=(KeyError,))
    flags.DISABLE_EXC_IGNORED = True
    context = pc.dump_interpreter()
    assert context.exception_ignored == ()
    pc.rebase_context(context)
    vars(flags).clear()
    assert KeyError in pc.dump_interpreter().exception_ignored


@pytest.mark.parametrize(
    ("enter", "block", "leave"), [(CALL, FN, RET), (INT, INTER_FN, IRET)], ids=["RET", "IRET"]
)
async def test_an_early_return_from_a_recursion_ends_the_innermost_call(
    log, again, enter, block, leave
):
    recursion = IF(answers(True), enter("f") >> SUSPEND).ELSE(SUSPEND >> leave())
    pc = again(await run(enter("f") >> log.node("after") >> block("f", recursion)))
    await pc.run()
    assert len(pc.snapshot()["frames"]) == 1
    await pc.run()
    assert log.text == "after"


async def test_a_call_sub_that_fails_inside_a_call_leaves_nothing_on_the_return_stack(log):
    call = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("outer")))
    callees = FN("outer", CALL("inner")) >> FN("inner", log.raising("x", OSError()))
    pc = await run(Try(call).CATCH(OSError, SUSPEND) >> callees)
    assert pc.snapshot()["stack"] == []
