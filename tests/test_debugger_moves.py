"""Where the debugger's moves and breakpoints stop in nested calls, and the text of its views."""

import pytest
import trio

from amrita_trio import (
    ALIAS,
    CALL,
    FN,
    FUN_BLOCK,
    NOP,
    RACE,
    WHILE,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.debugger import Stop, backtrace, debug, listing, tree
from amrita_trio.node.core import BaseNode
from tests.support.common import answers
from tests.support.exact import raises_exactly, resumable_or_not


def nested_calls(log, resumable=False):
    """Give an interpreter that calls f, which calls g, which runs a child."""
    a, b, f1, f2, g1, g2, c1, c2 = log.nodes("a b f1 f2 g1 g2 c1 c2")
    return WorkflowInterpreter(
        a
        >> CALL("f")
        >> b
        >> FN("f", f1 >> CALL("g") >> f2)
        >> FN("g", g1 >> FUN_BLOCK(c1 >> c2, resumable=resumable) >> g2)
    )


@resumable_or_not
@pytest.mark.parametrize(
    ("start", "move", "stop"),
    [
        ("f1", "step", "g1"),
        ("f1", "step_over", "f2"),
        ("f1", "step_out", "b"),
        ("g1", "step_over", "FUN_BLOCK"),
        ("g1", "step_out", "f2"),
        ("FUN_BLOCK", "step_over", "g2"),
        ("c1", "step_over", "c2"),
        ("c1", "step_out", "g2"),
        ("g2", "step_over", "f2"),
    ],
)
async def test_a_move_from_inside_calls_and_children(log, start, move, stop, resumable):
    async with debug(nested_calls(log, resumable)) as debugger:
        debugger.break_at_tag(f"NodeSuspend::{start}")
        await debugger.cont()
        reached = await getattr(debugger, move)()
        assert (reached.node.name, reached.breakpoint) == (stop, None)
        assert debugger.stop is reached


async def test_stepping_out_of_the_top_level_runs_to_the_end(log):
    async with debug(nested_calls(log)) as debugger:
        assert await debugger.step_out() is None
    assert log.text == "a f1 g1 c1 c2 g2 f2 b"


@pytest.mark.parametrize("place", [[1, 2], "body"])
async def test_a_breakpoint_counts_its_hits_until_it_is_removed(log, place):
    body = log.node("body")
    pc = WorkflowInterpreter(
        log.node("a") >> WHILE(answers(*[True] * 6)).ACTION(ALIAS(body, "body"))
    )
    async with debug(pc) as debugger:
        debugger.break_at_tag("unused")
        point = debugger.break_at_addr(place, condition=lambda pc: log.count("body") % 2)
        assert (point.hits, debugger.breakpoints[1:]) == (0, [point])
        for hits, turns in [(1, 1), (2, 3)]:
            assert await debugger.cont() == Stop(pc, body, [1, 2], point)
            assert (point.hits, log.count("body")) == (hits, turns)
        debugger.breakpoints.remove(point)
        assert await debugger.cont() is None


async def test_each_call_gives_the_breakpoint_that_it_has_added(log):
    async with debug(nested_calls(log)) as debugger:
        added = [debugger.break_at_addr([3]), debugger.break_at_tag("x")]
        added += [debugger.break_at_addr([2]), debugger.break_at_tag("y")]
        assert debugger.breakpoints == added
    assert [(point.tag, point.address) for point in added] == [
        (None, [3, 2, 0]),
        ("x", None),
        (None, [2]),
        ("y", None),
    ]


@resumable_or_not
async def test_an_address_does_not_match_in_the_graph_of_a_child(log, resumable):
    a, b, x, y, z = log.nodes("a b x y z")
    pc = WorkflowInterpreter(a >> FUN_BLOCK(x >> y >> z, resumable=resumable) >> b)
    async with debug(pc) as debugger:
        debugger.break_at_addr([2])
        assert (await debugger.cont()).node is b


async def test_a_jump_backwards_at_a_stop_skips_the_node(log):
    a, b = log.nodes("a b")
    pc = WorkflowInterpreter(a >> b)
    async with debug(pc) as debugger:
        await debugger.step()
        pc.jump_to([0])
        await debugger.cont()
    assert log.text == "a a b"


async def test_an_error_of_the_block_and_one_of_the_run_are_raised_together(log):
    pc = WorkflowInterpreter(Try(log.node("a")).FINALLY(log.raising("f", OSError())))
    with pytest.RaisesGroup(KeyError, OSError):
        async with debug(pc):
            raise KeyError


async def test_a_bad_breakpoint_names_the_fix(log):
    async with debug(nested_calls(log)) as debugger:
        with raises_exactly(ValueError, "there is no node at [1], so no step; see listing()"):
            debugger.break_at_addr([1])
        with raises_exactly(TypeError, "a tag is a string, not 5; for a node, pass node.tag"):
            debugger.break_at_tag(5)


@resumable_or_not
async def test_a_backtrace_goes_from_a_child_through_the_calls_of_its_parent(log, resumable):
    pc = nested_calls(log, resumable)
    async with debug(pc) as debugger:
        debugger.break_at_tag("NodeSuspend::c2")
        child = (await debugger.cont()).interpreter
        assert backtrace(child).splitlines() == [
            f"[1] node 'c2' in <WorkflowInterpreter {child.id[:8]} running>",
            f"[4, 2, 1] node 'FUN_BLOCK' in <WorkflowInterpreter {pc.id[:8]} running>",
            "  from [3, 2, 1] CALL('g')",
            "  from [1] CALL('f')",
        ]


def test_a_listing_shows_every_address(log):
    inner = ALIAS(ALIAS(log.node("b", tag="Mine"), "inner"), "outer")
    pc = WorkflowInterpreter(log.node("a", tag="yours") >> (NOP >> (inner >> log.node("c"))))
    pc.jump_to([1, 1, 0])
    assert listing(pc).splitlines() == [
        "   [0] node 'a' tag 'yours'",
        "   [1] block",
        "     [1, 0] NOP",
        "     [1, 1] block",
        "=>     [1, 1, 0] node 'b' tag 'Mine' alias 'outer' alias 'inner'",
        "       [1, 1, 1] node 'c'",
    ]


def test_a_tree_shows_each_child_under_its_parent_in_order(log):
    top = WorkflowInterpreter(log.node("a"))
    first = top.fork_interpreter()
    second = top.fork_interpreter()
    grandchild = first.fork_interpreter()
    assert tree(top).splitlines() == [
        f"{top!r} [0] node 'a'",
        f"  {first!r} [0] node 'a'",
        f"    {grandchild!r} [0] node 'a'",
        f"  {second!r} [0] node 'a'",
    ]


async def test_a_jump_to_the_node_of_the_stop_does_not_run_it_twice(log):
    pc = WorkflowInterpreter(log.node("a") >> log.node("b"))
    async with debug(pc) as debugger:
        pc.jump_to([0])
        await debugger.cont()
    assert log.text == "a b"


@pytest.mark.parametrize("checkpoints", [1, 2, 3])
async def test_a_move_goes_past_the_stop_of_a_loser_that_is_being_cancelled(log, checkpoints):
    @Node()
    async def win():
        for _ in range(checkpoints):
            await trio.lowlevel.checkpoint()

    for _ in range(10):  # Only about half of Trio's orders cancel the loser at that moment.
        loser = NodeCompose(*log.nodes("a b c d e"))
        pc = WorkflowInterpreter(RACE(win, loser, resumable=False) >> log.node("after"))
        async with debug(pc) as debugger:
            while await debugger.step() is not None:
                pass
            assert not pc.is_running


def test_a_listing_keeps_the_tag_of_a_node_class_on_its_line():
    class Odd(BaseNode):
        def __init__(self):
            self._init(lambda: None, tag="two\nlines")

    assert listing(WorkflowInterpreter(Odd())) == r"=> [0] 'two\nlines'"
