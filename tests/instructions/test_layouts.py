"""The addresses inside each instruction, its other names, and how it prints."""

import pytest

import amrita_trio
from amrita_trio import (
    ALIAS,
    BREAK_LOOP,
    CALL,
    CONTINUE,
    FN,
    GOTO,
    IF,
    INT,
    INTER_FN,
    MAP,
    NOP,
    PUSH_AND_GOTO,
    RET,
    RETRY,
    SLEEP,
    TIMEOUT,
    TRIGGER_EVENT,
    WAIT,
    WHILE,
    ConstructableEvent,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import Log, answers, run, values
from tests.support.exact import giving, inline, resumable_or_not

a, b, c = Log().nodes("a b c")


class Ping(ConstructableEvent):
    def get_event_type(self):
        return "ping"

    @classmethod
    def constructor(cls):
        return cls()


def slots_of(instruction):
    """Give the name of each node in the instruction, and the tag of each other item."""
    return [item.name if isinstance(item, Node) else item.tag for item in instruction.render()]


@pytest.mark.parametrize(
    ("instruction", "slots"),
    [
        (IF(a, b).ELIF(a, b).ELSE(c), ["IF", "a", "b", "ELIF", "a", "b", "ELSE", "c", "NOP"]),
        (FN("f", a), ["FN", "Alias::f", "a", "RET"]),
        (INTER_FN("h", a), ["INTER_FN", "Alias::h", "a", "IRET"]),
        (TIMEOUT(1, a), ["TIMEOUT", "a", "NOP"]),
        (RETRY(a), ["RETRY", "a", "NOP"]),
        (TRIGGER_EVENT(Ping), ["TRIGGER_EVENT", "constructor", "NOP"]),
        (WAIT("go"), ["WAIT('go')", "NOP"]),
        (WAIT(a, into=b), ["a", "WAIT", "b", "NOP"]),
        (SLEEP(1), ["SLEEP", "NOP"]),
        (SLEEP(a), ["a", "SLEEP", "NOP"]),
    ],
    ids=repr,
)
def test_the_slots_of_an_instruction(instruction, slots):
    assert slots_of(instruction) == slots


@resumable_or_not
def test_the_slots_of_a_map(resumable):
    assert slots_of(MAP(a, b, into=c, resumable=resumable)) == ["MAP", "a", "c", "NOP"]
    assert slots_of(MAP(a, b, resumable=resumable)) == ["MAP", "a", "NOP"]


@pytest.mark.parametrize(
    ("other_name", "name"),
    [
        ("NATIVE_IF", "IF"),
        ("NATIVE_WHILE", "WHILE"),
        ("NATIVE_DO", "DO"),
        ("JMP", "GOTO"),
        ("PUSH_RET", "PUSH_STACK"),
        ("RESET", "INTERRUPT"),
        ("INTERRUPT_KEEP_CTX", "SUSPEND"),
        ("INTERRUPT_INTO", "INT"),
        ("INTERRUPT_RET", "IRET"),
        ("NodeType", "Node"),
    ],
)
def test_other_names(other_name, name):
    assert getattr(amrita_trio, other_name) is getattr(amrita_trio, name)


@pytest.mark.parametrize(
    "source",
    [
        "IF(a, b)",
        "WHILE(a)",
        "DO(a)",
        "Try(a).FINALLY(b)",
        "RETRY(a, attempts=3)",
        "RETRY(a, attempts=3, max_backoff=5, jitter=0.5, delay=max)",
        "BATCH_RUN(a, b)",
        "BATCH_RUN(a, resumable=True)",
        "FUN_BLOCK(a)",
        "MAP(a, b >> a, resumable=True)",
        "WAIT(a)",
        "SLEEP(a)",
        "POP_CONTEXT() >> IRET()",
        "INTER_FN('h', a) >> INT('h', 'back')",
        "NodeCompose()",
        "NodeCompose(a)",
        "NOP >> a",
        "NOP >> (a >> b)",
        "a >> IF(a, b)",
        " >> ".join("a" * 20),
    ],
)
def test_an_instruction_prints_as_it_was_written(source):
    assert repr(eval(source, vars(amrita_trio), {"a": a, "b": b})) == source


async def test_a_clause_leaves_the_instruction_that_it_extends_alone(log):
    branch = IF(giving(False), log.node("never"))
    branch.ELSE(log.node("else"))
    guard = Try(log.node("body")).CATCH(OSError, NOP)
    guard.FINALLY(log.node("finally"))
    await run(branch >> guard)
    assert log == ["body"]


@pytest.mark.parametrize(
    ("jump", "expected"), [(CONTINUE(), "test a test a test end"), (BREAK_LOOP(), "test a end")]
)
async def test_leaving_a_turn_of_a_while_loop(log, jump, expected):
    condition = log.node("test") >> answers(True, True)
    body = log.node("a") >> jump >> log.node("never")
    await run(WHILE(condition).ACTION(body) >> log.node("end"))
    assert log.text == expected


@pytest.mark.parametrize("ending", ["body", "THEN", "handler"])
async def test_the_value_of_a_try_is_not_that_of_its_finally(log, ending):
    guard = {
        "body": Try(giving("body")),
        "THEN": Try(giving("body")).THEN(giving("THEN")),
        "handler": Try(log.raising("x", OSError())).CATCH(OSError, giving("handler")),
    }[ending]
    pc = WorkflowInterpreter(NodeCompose(guard.FINALLY(giving("FINALLY"))))
    assert await pc.call_sub([0]) == ending


async def test_a_jump_into_an_into_body_gives_it_the_last_value(log):
    into = ALIAS(inline(log.append), "inside")
    await run(giving("last") >> GOTO("inside") >> WAIT("never", into=into))
    assert log == ["last"]


async def test_a_jump_inside_a_called_container_is_local_to_the_call(log):
    first, skipped, last, after = log.nodes("first skipped last after")
    body = first >> GOTO("last") >> skipped >> ALIAS(last, "last")
    pc = await run(CALL("f") >> after >> FN("f", body))
    assert (log.text, len(pc.return_stack)) == ("first last after", 0)


async def test_instructions_between_steps_give_no_values():
    graph = NOP >> PUSH_AND_GOTO(None, "f") >> INT("h") >> FN("f", RET()) >> INTER_FN("h", NOP)
    assert await values(graph) == []
