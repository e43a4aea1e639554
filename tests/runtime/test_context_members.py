"""What a context holds by default and on request, and the small members for ported programs."""

import pytest

from amrita_trio import (
    ALIAS,
    CALL,
    FN,
    GOTO,
    INT,
    INTER_FN,
    IRET,
    NOP,
    POP_CONTEXT,
    PUSH_CONTEXT,
    PUSH_STACK,
    SUSPEND,
    BreakLoop,
    IllegalState,
    InterruptNotice,
    NodeCompose,
    PointerVector,
    SnapshotError,
    Stack,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.runtime.types import Flags
from tests.support.common import run, values
from tests.support.exact import raises_exactly

EXTRAS = {"extra_args": [7], "extra_kwargs": {"word": "w"}}
WHAT_IS_KEPT = [
    ({}, False, False),
    ({"exclude_deps": False}, True, False),
    ({"exclude_stack": False}, False, True),
]


def assert_keeps(context, pc, extras, stack):
    assert context.s_args == ((pc, 7) if extras else None)
    assert context.s_kwargs == ({"word": "w"} if extras else None)
    if stack:
        assert list(context.stack) == [PointerVector([0])]
    else:
        assert context.stack is None


@pytest.mark.parametrize(("options", "extras", "stack"), WHAT_IS_KEPT)
async def test_what_push_context_keeps(options, extras, stack):
    pc = await run(PUSH_STACK([0]) >> PUSH_CONTEXT([1], **options), **EXTRAS)
    (context,) = pc.context_stack
    assert list(context.ptr) == [1]
    assert_keeps(context, pc, extras, stack)


@pytest.mark.parametrize(("options", "extras", "stack"), WHAT_IS_KEPT)
async def test_what_dump_interpreter_keeps(options, extras, stack):
    pc = await run(PUSH_STACK([0]) >> SUSPEND >> NOP, exception_ignored=(KeyError,), **EXTRAS)
    context = pc.dump_interpreter(**options)
    assert (list(context.ptr), context.flags, context.extra) == ([2], Flags.NONE, {})
    assert set(context.exception_ignored) == {KeyError, InterruptNotice, BreakLoop}
    assert_keeps(context, pc, extras, stack)
    assert len(pc.context_stack) == 0


async def test_an_int_keeps_its_own_address_and_neither_the_extras_nor_the_stack():
    pc = await run(PUSH_STACK([0]) >> INT("h") >> INTER_FN("h", SUSPEND), **EXTRAS)
    (context,) = pc.context_stack
    assert (list(context.ptr), pc.if_flag) == ([1], False)
    assert_keeps(context, pc, extras=False, stack=False)


async def test_push_context_without_an_address_takes_the_top_of_the_return_stack():
    pushes = PUSH_STACK([0]) >> PUSH_STACK([1]) >> PUSH_STACK([2])
    (context,) = await values(pushes >> PUSH_CONTEXT(None) >> POP_CONTEXT())
    assert list(context.ptr) == [2]


async def test_an_int_to_a_plain_target_leaves_the_try_around_it(log):
    back, tidy, handler = log.nodes("back tidy handler")
    graph = Try(INT("h") >> back).FINALLY(tidy) >> GOTO("end") >> ALIAS(handler, "h") >> IRET()
    await run(graph >> ALIAS(NOP, "end"))
    assert log.text == "tidy handler back tidy"


async def test_the_flags_add_up(log):
    pc = await run(SUSPEND >> log.node("a"))
    pc.if_flag = True
    pc.jump_to([1])
    assert pc.flags == Flags.IF | Flags.HLT | Flags.JMP
    assert pc.dump_interpreter().flags == Flags.IF | Flags.JMP
    assert [int(flag) for flag in (Flags.NONE, Flags.IF, Flags.HLT, Flags.JMP)] == [0, 1, 2, 4]


@pytest.mark.parametrize(
    ("flags", "rest"), [(Flags.NONE, "c"), (Flags.IF, "c"), (Flags.JMP, "b c")]
)
async def test_rebasing_in_a_node_goes_on_behind_the_address_unless_a_jump_was_pending(
    log, flags, rest
):
    def rebase(pc):
        context = pc.dump_interpreter()
        context.ptr.far_to([2])
        context.flags = flags
        context.exception = OSError()
        pc.rebase_context(context)
        assert (pc.if_flag, pc.get_exception()) == (flags == Flags.IF, None)

    await run(NodeCompose(log.doing("rebase", rebase), *log.nodes("a b c")))
    assert log.text == f"rebase {rest}"


async def test_rebasing_an_idle_interpreter_ends_its_suspension_and_brings_back_the_ignored(log):
    guarded = Try(log.raising("x", KeyError())).CATCH(KeyError, log.node("handler"))
    pc = await run(SUSPEND >> guarded)
    context = pc.dump_interpreter()
    context.exception_ignored = (KeyError,)
    pc.rebase_context(context)
    assert not pc.is_suspended
    with pytest.raises(KeyError):
        await pc.run()


async def test_a_context_whose_extra_is_no_json_cannot_be_in_a_snapshot():
    pc = await run(PUSH_CONTEXT([0]) >> SUSPEND)
    pc.context_stack.stack[0].extra["note"] = object()
    with pytest.raises(SnapshotError):
        pc.snapshot()


async def test_a_marked_method_keeps_its_name_and_its_value_and_yields_to_a_pending_jump(log):
    class Leaping(WorkflowInterpreter):
        @WorkflowInterpreter.markup
        def leap(self, *, to):
            self.pointer.far_to(to)
            return "leapt"

    pc = Leaping(NodeCompose(*log.nodes("a b c")))
    assert [pc.leap(to=[2]), pc.leap(to=[1])] == ["leapt", None]
    await pc.run()
    assert (log, Leaping.leap.__name__) == (["c"], "leap")


@pytest.mark.parametrize(
    ("graph", "options", "kind", "message"),
    [
        (
            INT("h", if_state=True) >> INTER_FN("h", INT("h")),
            {},
            IllegalState,
            "INT('h', None) is forbidden while if_flag is set; clear it, or use if_state=False",
        ),
        (
            INT("h") >> INTER_FN("h", INT("h")),
            {"context_stack": 3},
            OverflowError,
            "INT('h', None) overflows the stack of 3 contexts; "
            "let each handler reach its IRET, or pass a larger context_stack",
        ),
        (
            CALL("f") >> FN("f", CALL("f")),
            {"addr_stack": 3},
            OverflowError,
            "CALL('f') overflows the return stack of 3 addresses; "
            "end the recursion, pop what was pushed, or pass a larger addr_stack",
        ),
        (
            PUSH_STACK([0]) >> GOTO([0]),
            {"addr_stack": 3},
            OverflowError,
            "PUSH_STACK([0]) overflows the return stack of 3 addresses; "
            "end the recursion, pop what was pushed, or pass a larger addr_stack",
        ),
    ],
    ids=["forbidden", "INT", "CALL", "PUSH_STACK"],
)
async def test_an_instruction_that_cannot_push_names_the_fix(graph, options, kind, message):
    stacks = {keyword: Stack(capacity) for keyword, capacity in options.items()}
    with raises_exactly(kind, message):
        await run(graph, **stacks)
    assert [len(stack) for stack in stacks.values()] == list(options.values())


def test_the_named_extras_act_as_a_dict():
    pc = WorkflowInterpreter(NOP, extra_kwargs={"a": 1})
    extras = pc._ava_kwargs
    extras["b"] = 2
    assert (len(extras), repr(extras), extras.copy()) == (2, "{'a': 1, 'b': 2}", {"a": 1, "b": 2})
    assert extras | {"a": 3} == {"a": 3, "b": 2}


def test_every_flag_is_off_until_it_is_set(flags):
    names = [
        "FORCE_NOT_WRAP_TO_ASYNC",
        "DISABLE_EXC_IGNORED",
        "NO_DEPENDENCY_META_CACHE",
        "NO_SHARED_MIDDLEWARE",
        "ALLOW_CALL_NODECOMPOSE",
        "SQUASHED_LOOP",
        "WORKFLOW_DI_PRELOAD_CACHE",
    ]
    for name in names:
        assert getattr(flags, name) is False
        setattr(flags, name, True)
        message = f"{name} is already set; set each flag once, at start-up"
        with raises_exactly(RuntimeError, message):
            setattr(flags, name, True)
    assert (flags.WORKFLOW_DI_NO_CACHE, flags.WORKFLOW_DI_PRELOAD_BATCH) == (False, 10)
