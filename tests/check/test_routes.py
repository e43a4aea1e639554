"""Which nodes ``check`` judges, and which operands it knows them to get."""

from collections.abc import AsyncIterator, ItemsView

import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    BREAK_LOOP,
    CALL,
    DO,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    INT,
    INTER_FN,
    INTERRUPT,
    IRET,
    MAP,
    NOP,
    PUSH_AND_GOTO,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    DLLCompose,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from tests.support.checking import Invoice, Order, findings, number, numbers, places, right, wrong
from tests.support.common import run

END = ALIAS(NOP, "end")

REACHED = {
    "condition": lambda x: IF(x, NOP),
    "ELIF": lambda x: IF(right, NOP).ELIF(right, x),
    "ELSE": lambda x: IF(right, NOP).ELSE(x),
    "WHILE": lambda x: WHILE(right).ACTION(x),
    "after a break": lambda x: DO(BREAK_LOOP()).WHILE(right) >> x,
    "CATCH": lambda x: Try(right).CATCH(KeyError, NOP).CATCH(OSError, x),
    "THEN": lambda x: Try(right).CATCH(KeyError, INTERRUPT).THEN(x),
    "FINALLY": lambda x: Try(GOTO("end")).FINALLY(x) >> END,
    "after a Try": lambda x: Try(FUN_BLOCK(right)).CATCH(KeyError, INTERRUPT) >> x,
    "RETRY and TIMEOUT": lambda x: RETRY(TIMEOUT(1, x)),
    "after a halt": lambda x: SUSPEND >> WAIT("go", into=right) >> x,
    "the duration of a SLEEP": SLEEP,
    "the items of a MAP": lambda x: MAP(x, NOP),
    "the source of an into": lambda x: x.into(NOP),
    "after an into": lambda x: number.into(NOP) >> x,
    "FUN_BLOCK": FUN_BLOCK,
    "BATCH_RUN": lambda x: BATCH_RUN(right, x),
    "RACE": lambda x: RACE(x, right),
    "FN": lambda x: CALL("f") >> FN("f", x),
    "recursion": lambda x: CALL("f") >> FN("f", number.into(CALL("f")) >> x),
    "a jump into an archive": lambda x: GOTO("x") >> ARCHIVED_NODES(ALIAS(x, "x")),
    "a jump out of a call": lambda x: CALL("f") >> INTERRUPT >> FN("f", GOTO("x")) >> ALIAS(x, "x"),
    "after a RET": lambda x: PUSH_AND_GOTO(None, "f") >> x >> FN("f", right),
    "INTER_FN": lambda x: INT("h") >> INTER_FN("h", x),
    "a plain handler": lambda x: INT("h") >> ARCHIVED_NODES(ALIAS(NOP, "h"), x, IRET()),
    "after an IRET": lambda x: INT("h") >> x >> INTER_FN("h", right),
}


@pytest.mark.parametrize("place", REACHED)
def test_the_wrong_class_is_found_wherever_the_instructions_lead(place):
    assert places(REACHED[place](right), Order) == []
    (found,) = places(REACHED[place](wrong), Order)
    assert found.startswith("node 'wrong' at")


@pytest.mark.parametrize(
    "graph",
    [
        ARCHIVED_NODES(ALIAS(wrong, "x")),
        FN("f", FUN_BLOCK(wrong)),
        INTERRUPT >> wrong,
        GOTO("end") >> wrong >> END,
        Try(GOTO("end")).FINALLY(right) >> wrong >> END,
        CALL("x") >> ARCHIVED_NODES(ALIAS(right, "x"), wrong),
        INT("h", ret_to="end") >> wrong >> END >> INTER_FN("h", right),
    ],
    ids=repr,
)
def test_a_node_that_only_call_sub_can_reach_is_left_alone(graph):
    assert places(graph, Order) == []


def test_a_finding_says_in_which_body_and_through_which_call():
    body = CALL("f") >> CALL("f") >> FN("f", wrong)
    assert places(wrong >> BATCH_RUN(right, FUN_BLOCK(body)) >> wrong, Order) == [
        "node 'wrong' at [0]",
        "node 'wrong' at [2, 2] in the body of FUN_BLOCK at [0] in body 1 of BATCH_RUN at [1], "
        "called by CALL('f') at [0]",
        "node 'wrong' at [2]",
    ]


def test_a_graph_may_be_its_own_child():
    dll = DLLCompose(NodeCompose(NOP))
    graph = (wrong >> dll).render()
    dll.apply(NodeCompose(MAP(numbers, graph)))
    assert places(graph, Order) == ["node 'wrong' at [0]"]


# Operands


@Node()
async def item_first(item: int, invoice: Invoice):
    pass


@Node()
async def item_last(invoice: Invoice, item: int):
    pass


@Node()
async def length(items: list[int]) -> int:
    return len(items)


WITH_AN_INT = {
    "MAP": lambda x: MAP(numbers, x),
    "into": number.into,
    "a chain": lambda x: numbers.into(ALIAS(length, "n")).into(x),
    "a child of an into": lambda x: number.into(FUN_BLOCK(x)),
    "a handler in a MAP": lambda x: MAP(numbers, Try(NOP).CATCH(KeyError, x)),
    "a callee of an into": lambda x: number.into(CALL("f")) >> FN("f", x),
    "the items of an inner MAP": lambda x: number.into(MAP(x, NOP)),
}


@pytest.mark.parametrize("node", [item_first, item_last])
@pytest.mark.parametrize("place", WITH_AN_INT)
def test_an_operand_fills_one_parameter_and_its_type_tells_which(place, node):
    assert findings(WITH_AN_INT[place](node), Invoice) == []
    (finding,) = findings(WITH_AN_INT[place](node), Order)
    assert "no value for 'invoice' of type" in finding
    assert "by type: int (the operand), WorkflowInterpreter, Order;" in finding


@pytest.mark.parametrize(
    ("items", "item"),
    [
        (range, "int"),
        (tuple[int, ...], "int"),
        (AsyncIterator[int], "int"),
        (tuple[int, Invoice], "a value of unknown type"),
        (ItemsView[int, int], "a value of unknown type"),
    ],
)
def test_the_type_of_an_item_is_read_from_that_of_the_items(items, item):
    async def give() -> items: ...

    (finding,) = findings(MAP(Node(give), item_last))
    assert f"by type: {item} (the operand)" in finding


def test_the_operand_of_the_into_of_a_map_is_a_list():
    @Node()
    async def keep(invoice: Invoice, results: list[int]):
        pass

    (finding,) = findings(MAP(numbers, NOP, into=keep), Order)
    assert "no value for 'invoice' of type" in finding


def test_parameters_that_compete_for_an_operand_of_unknown_type_are_one_finding():
    (finding,) = findings(WAIT("go", into=item_last), Order)
    assert "only the operand could fill 'invoice' of type" in finding
    assert " and 'item' of type int, and it can fill but one." in finding


async def test_an_operand_of_any_type_fills_a_parameter_that_has_nothing_else():
    await run(number.into(wrong))
    assert findings(number.into(wrong)) == []


def test_an_operand_that_is_sure_to_go_elsewhere_fills_nothing_more():
    @Node()
    async def late(count: int = 0, *, invoice: Invoice):
        pass

    @Node()
    async def starred(*items, invoice: Invoice):
        pass

    assert len(findings(number.into(late))) == 1
    assert len(findings(WAIT("go", into=starred))) == 1
    assert findings(numbers.into(late) >> WAIT("go", into=late)) == []


def test_a_subroutine_is_judged_for_each_of_its_callers():
    graph = number.into(CALL("f")) >> CALL("f") >> FN("f", wrong)
    assert places(graph) == ["node 'wrong' at [2, 2], called by CALL('f') at [1]"]


def test_only_a_handler_has_the_error_and_its_callees_and_children_do_too():
    @Node()
    async def report(exc_type, exc_val, exc_tb, exc_group):
        pass

    handler = report >> CALL("f") >> MAP(numbers, report) >> number.into(report)
    assert findings(Try(NOP).CATCH(KeyError, handler) >> FN("f", report)) == []
    assert len(findings(Try(NOP).CATCH(KeyError, NOP).FINALLY(report))) == 4


# What a node's own code does


async def test_a_node_that_python_calls_and_jumps_over_is_left_alone():
    @Node()
    async def call_and_skip(pc: WorkflowInterpreter):
        await pc.call_offset(1, Invoice())
        pc.jump_offset(2)

    graph = call_and_skip >> wrong >> NOP
    await run(graph)
    assert places(graph) == []


def test_neither_a_jump_alone_nor_a_call_alone_spares_a_node():
    @Node()
    async def skip(pc: WorkflowInterpreter):
        pc.jump_offset(2)

    @Node()
    async def call(pc: WorkflowInterpreter):
        await pc.call_offset(1, Invoice())

    assert len(places(skip >> ALIAS(wrong, "sub") >> wrong)) == 2
    assert places(call >> ALIAS(wrong, "sub")) == ["node 'wrong' at [1]"]


async def test_a_jump_with_call_sub_spares_only_what_has_an_alias_if_anything_has():
    @Node()
    async def call_and_skip(pc: WorkflowInterpreter):
        await pc.call_sub([1], Invoice())
        pc.jump_offset(2)

    for callee in (wrong, ALIAS(wrong, "sub")):
        await run(call_and_skip >> callee >> NOP)
        assert places(call_and_skip >> callee >> NOP) == []
    assert places(call_and_skip >> ALIAS(wrong, "sub") >> wrong) == ["node 'wrong' at [2]"]


async def test_a_graph_that_changes_its_extras_is_left_alone():
    @Node()
    async def add(pc: WorkflowInterpreter):
        pc._ava_kwargs["invoice"] = Invoice()

    class AddsFirst(Node):
        def _pre_check(self, pc):
            pc._ava_args = (Invoice(),)

    for graph in (add >> wrong >> FUN_BLOCK(wrong), AddsFirst(wrong)):
        await run(graph)
        assert places(graph) == []
