"""Software interrupts, contexts, status bits and the call forms of AmritaSense 1.x."""

import json

import pytest

import amrita_trio
from amrita_trio import (
    ALIAS,
    DO,
    INT,
    INTER_FN,
    INTERRUPT,
    INVOKE,
    IRET,
    POP_CONTEXT,
    PUSH_CONTEXT,
    PUSH_RET,
    RETRY,
    SUSPEND,
    AliasNotFoundError,
    BreakLoop,
    IllegalState,
    Node,
    NullPointerException,
    SnapshotError,
    Stack,
    WorkflowInterpreter,
)
from amrita_trio.runtime.types import Flags
from tests.support.common import answers, run, values

TRACES = {
    'a >> INT("h") >> b >> INTER_FN("h", h) >> c': "a h b c",
    'a >> INT("h", "r") >> b >> ALIAS(b, "r") >> c >> INTER_FN("h", h)': "a h c",
    'a >> INT("h", [3]) >> b >> (c >> d) >> INTER_FN("h", h)': "a h c d",
    'INT("h") >> a >> INTER_FN("h", h >> INT("g") >> b) >> INTER_FN("g", c)': "h c b a",
    'INT("h") >> a >> GOTO("e") >> ALIAS(h, "h") >> b >> IRET() >> ALIAS(c, "e")': "h b a c",
    'a >> PUSH_CONTEXT("r") >> b >> IRET() >> c >> ALIAS(c, "r") >> d': "a b d",
    'PUSH_RET("r") >> PUSH_CONTEXT(None) >> IRET() >> c >> ALIAS(c, "r") >> d': "d",
    # An INT comes back to where it stands, whatever that is inside.
    'a >> IF(a, INT("h")) >> b >> INTER_FN("h", h)': "a a h b",
    'a >> Try(INT("h") >> b).FINALLY(c) >> INTER_FN("h", h)': "a h b c",
    'CALL("i") >> a >> CALL("i") >> ARCHIVED_NODES(ALIAS(INT("h"), "i")) >> INTER_FN("h", h)': (
        "h a h"
    ),
    'INT("h") >> a >> INTER_FN("h", Try(h >> IRET() >> b).FINALLY(c))': "h c a",
    # The call forms of 1.x.
    'a >> CALL("f", from_adr="r") >> b >> ALIAS(b, "r") >> c >> FN("f", h)': "a h c",
    'CALL("f", from_adr=None) >> a >> GOTO([6]) >> ALIAS(b, "f") >> c >> RET() >> d': "b c a d",
    'PUSH_AND_GOTO(None, "f") >> a >> GOTO([6]) >> ALIAS(b, "f") >> c >> RET() >> d': "b c a d",
}


def build(log, source):
    return eval(
        source,
        {**vars(amrita_trio), "spoil": spoil},
        dict(zip("abcdh", log.nodes("a b c d h"), strict=True)),
    )


@pytest.mark.parametrize(("source", "trace"), TRACES.items())
@pytest.mark.parametrize("moved", [False, True])
async def test_traces(log, source, trace, moved):
    graph = build(log, source).render()
    pc = WorkflowInterpreter(graph)
    while moved and await anext(pc.run_step_by(), ...) is not ...:
        saved = json.dumps(pc.snapshot())
        pc = WorkflowInterpreter(graph)
        pc.restore(json.loads(saved))
    if not moved:
        await pc.run()
    assert log.text == trace and not pc.context_stack


async def test_what_is_around_an_int_sees_its_handlers_error_and_break(log):
    flaky = log.raising("x", OSError())
    broken = log.raising("y", BreakLoop())
    graph = RETRY(INT("x")) >> DO(INT("y") >> log.node("z")).WHILE(answers(True))
    pc = await run(graph >> INTER_FN("x", flaky) >> INTER_FN("y", broken))
    assert log.text == "x x y" and len(pc.context_stack) == 2


async def test_if_state_forbids_nesting_until_the_iret(log):
    flag = log.doing("flag", lambda pc: log.append(pc.flags))
    await run(INT("h", if_state=True) >> flag >> INTER_FN("h", flag))
    assert log == ["flag", Flags.IF, "flag", Flags.NONE]
    pc = WorkflowInterpreter(INT("h", if_state=True) >> INTER_FN("h", INT("h")))
    with pytest.raises(IllegalState, match="if_flag"):
        await pc.run()
    assert pc.if_flag and len(pc.context_stack) == 1
    with pytest.raises(TypeError, match="True or False"):
        pc.if_flag = 0
    pc.reset()
    assert not (pc.if_flag or pc.context_stack)


async def test_contexts_outlast_a_suspend_and_the_end_but_not_an_interrupt(log):
    given = Stack()
    pc = await run(PUSH_CONTEXT([0]) >> INT("h") >> INTER_FN("h", SUSPEND), context_stack=given)
    assert (pc.flags, len(given)) == (Flags.HLT, 2) and pc.context_stack is given
    assert pc.resume_from_halt() and pc.flags == Flags.NONE
    await pc.run()
    assert len(given) == 1
    assert not (await run(PUSH_CONTEXT([0]) >> INTERRUPT)).context_stack
    assert not (await run(SUSPEND)).resume_from_halt()


async def test_a_context_can_keep_the_extras_and_the_stack(log):
    @Node()
    async def show(n: int, word, pc: WorkflowInterpreter):
        log.append((n, word, len(pc.return_stack)))

    def change(pc):
        pc._ava_args = (2,)
        pc._ava_kwargs["word"] = "new"

    keep = PUSH_CONTEXT("back", exclude_deps=False, exclude_stack=False)
    middle = PUSH_RET([0]) >> log.doing("change", change) >> show
    graph = keep >> SUSPEND >> middle >> SUSPEND >> ALIAS(IRET(), "back") >> show
    options = {"extra_args": [1], "extra_kwargs": {"word": "old"}}
    pc = WorkflowInterpreter(graph, **options)
    pc.restore((await run(graph, **options)).snapshot())
    await pc.run()
    with pytest.raises(SnapshotError, match="replaced since"):
        pc.snapshot()
    await pc.run()
    assert log == ["change", (2, "new", 1), (1, "old", 0)]


async def test_pop_context_gives_the_context_without_restoring_it(log):
    context, _ = await values(PUSH_CONTEXT([2]) >> POP_CONTEXT() >> log.node("a"))
    assert list(context.ptr) == [2] and context.stack is context.s_args is None


@pytest.mark.parametrize("exclude", [False, True])
async def test_a_restored_context_has_extras_only_if_it_had_them(exclude):
    pc = await run(PUSH_CONTEXT([0], exclude_deps=exclude) >> SUSPEND, extra_kwargs={"n": 1})
    pc.restore(json.loads(json.dumps(pc.snapshot())))
    assert pc.context_stack.pop().s_kwargs == (None if exclude else {"n": 1})


async def test_a_saved_context_keeps_return_addresses_that_have_left_the_stack(log):
    pop = log.doing("pop", lambda pc: pc.return_stack.pop())
    keep = PUSH_CONTEXT([0], exclude_stack=False)
    pc = await run(PUSH_RET([1]) >> PUSH_RET([2]) >> keep >> pop >> SUSPEND)
    pc.restore(json.loads(json.dumps(pc.snapshot())))
    kept, dropped = pc.context_stack.pop().stack
    assert (kept is pc.return_stack.pop(), list(dropped)) == (True, [2])


async def test_dump_and_rebase(log):
    error = OSError()
    pc = WorkflowInterpreter(PUSH_RET([0]) >> log.raising("x", error) >> log.node("b"))
    with pytest.raises(OSError):
        await pc.run()
    context = pc.dump_interpreter(exclude_stack=False)
    context.extra["note"] = [1]
    pc.context_stack.push(context)
    pc.restore(json.loads(json.dumps(pc.snapshot())))
    loaded = pc.context_stack.pop()
    assert (loaded.extra, type(loaded.exception), len(loaded.stack)) == ({"note": [1]}, OSError, 1)
    pc.reset()
    pc.rebase_context(context)
    assert (list(pc.pointer), len(pc.return_stack), pc.get_exception()) == ([1], 1, error)
    await pc.run()
    assert log.text == "x x b"
    with pytest.raises(TypeError, match="dump_interpreter"):
        pc.rebase_context(None)


class Skipper(WorkflowInterpreter):
    """An interpreter with a jump method of its own."""

    @WorkflowInterpreter.markup
    def skip(self, count):
        self.pointer.offset(count + 1)


@pytest.mark.parametrize(
    ("deed", "trace"),
    [
        (lambda pc: pc.rebase_ptr([2]), "c"),
        (lambda pc: (pc.jump_to([2]), pc.unmarkup()), "c"),
        (lambda pc: (pc.jump_to([3]), setattr(pc, "_jump_marked", False), pc.jump_to([2])), "b c"),
        (lambda pc: (pc.rebase_ptr([2]), setattr(pc, "_jump_marked", True)), "b c"),
        (lambda pc: (pc.skip(1), pc.skip(2), pc.flags is Flags.JMP or 1 / 0), "b c"),
    ],
)
async def test_marking_and_unmarking(log, deed, trace):
    a, b, c = log.nodes("a b c")
    await Skipper(log.doing("j", deed) >> a >> b >> c).run()
    assert log.text == f"j {trace}"


async def test_outer_interpreting(log):
    ask = log.doing("?", lambda pc: log.append(pc.outer_interpreting))
    await run(ALIAS(ask, "f") >> INVOKE("f") >> log.doing("sub", lambda pc: pc.call_sub([0])))
    assert log.text == "? False ? True sub ? True"


@pytest.mark.parametrize(
    ("source", "kind", "message"),
    [
        ("IRET()", IndexError, "no context"),
        ("POP_CONTEXT()", IndexError, "no context"),
        ("PUSH_CONTEXT(None)", IndexError, "return stack empty"),
        ('INT("nowhere")', AliasNotFoundError, "nowhere"),
        ('INT("h", if_state=1)', TypeError, "True or False"),
        ('INT("h") >> INTER_FN("h", INT("h"))', OverflowError, "larger context_stack"),
        ("PUSH_CONTEXT([0]) >> GOTO([0])", OverflowError, "larger context_stack"),
        ("Node(spoil) >> IRET()", NullPointerException, r"\[9\]"),
    ],
)
async def test_misuse(log, source, kind, message):
    with pytest.raises(kind, match=message):
        await run(build(log, source))


async def spoil(pc: WorkflowInterpreter):
    """Push a context that points at nothing."""
    context = pc.dump_interpreter()
    pc.context_stack.push(context)
    context.ptr.far_to([9])


@pytest.mark.parametrize(
    ("source", "warns"),
    [
        ('CALL("f") >> GOTO([5]) >> ALIAS(a, "f") >> b >> RET() >> c', True),
        ('CALL("f") >> ARCHIVED_NODES(ALIAS(NOP, "f") >> a >> ALIAS(b, "b") >> RET())', True),
        ('CALL(to_adr="f") >> ARCHIVED_NODES(ALIAS(a, "f"), b, RET())', True),
        ('INVOKE("f") >> ARCHIVED_NODES(ALIAS(a, "f"), b, RET())', False),
        ('CALL("f") >> ARCHIVED_NODES(ALIAS(a, "f"), RET())', False),
        ('CALL("f") >> ARCHIVED_NODES(ALIAS(a >> RET(), "f"), b, RET())', False),
        ('CALL("f") >> ARCHIVED_NODES(ALIAS(a, "f"), b) >> c >> RET()', False),
        ('CALL("f") >> CALL("g") >> FN("f", ALIAS(a, "g") >> b)', False),
    ],
)
def test_a_call_that_expects_to_run_on_is_warned_of(log, source, warns, recwarn):
    build(log, source).render()
    warned = [(warning.filename, "run on" in str(warning.message)) for warning in recwarn]
    assert warned == [(__file__, True)] * warns
