"""Addresses and the slots that they stand for, in graphs with and without a DLLCompose."""

import pytest

from amrita_trio import (
    ALIAS,
    CALL,
    GOTO,
    NOP,
    RETRY,
    WAIT,
    DLLCompose,
    GraphBuildError,
    NodeCompose,
    NullPointerException,
    Try,
)
from amrita_trio.node._dll import CAPACITY
from amrita_trio.types import PointerVector
from tests.support.common import Log, run

a, b = Log().nodes("a b")


def test_a_walk_visits_every_address_in_written_order():
    graph = NodeCompose(a, NodeCompose(), NodeCompose(NodeCompose(a, b, a), b), NodeCompose(a))
    calculator = graph.render().calc
    pointer = PointerVector([0])
    visited = []
    while calculator.advance(pointer):
        visited.append(list(pointer))
    assert visited == [[1], [2, 0], [2, 0, 0], [2, 0, 1], [2, 0, 2], [2, 1], [3, 0]]


@pytest.mark.parametrize(
    ("address", "problem"),
    [
        ([2], "the graph has indices 0 to 1"),
        ([-1], "the graph has indices 0 to 1"),
        ([1, 3], r"the container at \[1\] has indices 0 to 2"),
        ([1, 9], r"the container at \[1\] has indices 0 to 2"),
        ([1, "0"], r"the container at \[1\] has indices 0 to 2"),
        ([1, 2, 0], r"\[1, 2\] is a single node"),
    ],
)
def test_a_bad_address_says_what_is_there_instead(address, problem):
    with pytest.raises(NullPointerException, match=f"{problem}$"):
        (a >> (a >> b >> a)).render().calc.find_addr(address)


async def test_a_call_sub_to_an_index_that_cannot_be_hashed_says_that_nothing_is_there(log):
    with pytest.raises(NullPointerException, match="nothing at"):
        await run(log.doing("call", lambda pc: pc.call_sub([[0]])))


@pytest.mark.parametrize(
    "item",
    [lambda x: x, RETRY, lambda x: x >> NOP, lambda x: ALIAS(RETRY(x), "inner")],
    ids=["node", "instruction", "composition", "alias"],
)
async def test_a_call_runs_all_of_an_aliased_item_wherever_it_stands(log, item):
    graph = NodeCompose(CALL("f"), GOTO("end"), a, ALIAS(item(log.node("x")), "f"), ALIAS(b, "end"))
    await run(graph)
    assert log == ["x"]


def test_an_alias_that_is_not_the_first_item_stands_at_its_own_address():
    alias = ALIAS(b, "x")
    assert list(NodeCompose(a >> a, a, alias).render())[1:] == [a, alias]


async def test_a_swap_leaves_the_instructions_on_both_sides_of_the_dll_in_working_order(log):
    dll = DLLCompose(NodeCompose(WAIT("never")))
    before = Try(log.raising("x", OSError())).CATCH(OSError, NOP)
    after = RETRY(log.raising("y", OSError()))
    graph = NodeCompose(CALL("after"), before, dll, ALIAS(after, "after"), GOTO([5]), NOP).render()
    dll.apply(NodeCompose(log.node("new")))
    await run(graph)
    assert log.text == "y y x new y"


async def test_a_jump_right_behind_a_dll_leads_into_its_new_body(log):
    dll = DLLCompose(NodeCompose(ALIAS(a, "in")))
    graph = NodeCompose(GOTO([2]), dll, GOTO("in"), NOP).render()
    dll.apply(log.node("skipped") >> ALIAS(log.node("in"), "in") >> GOTO([3]))
    await run(graph)
    assert log == ["in"]


async def test_a_later_dll_is_swapped_in_its_own_place_also_when_it_is_nested(log):
    first = DLLCompose(NodeCompose(log.node("first")))
    second = DLLCompose(NodeCompose(log.node("old")))
    graph = NodeCompose(first, NodeCompose(NOP, NodeCompose(second))).render()
    second.apply(NodeCompose(log.node("second")))
    first.apply(NodeCompose(log.node("newer")))
    await run(graph)
    assert log.text == "newer second"


@pytest.mark.parametrize("before", range(4))
def test_the_capacity_of_a_dll_does_not_depend_on_where_it_stands(before):
    dll = DLLCompose(NodeCompose(*[a] * CAPACITY))
    NodeCompose(*[b] * before, dll).render()
    for size in (CAPACITY + 1, CAPACITY + 2):
        with pytest.raises(GraphBuildError, match="holds at most"):
            dll.apply(NodeCompose(*[a] * size))
