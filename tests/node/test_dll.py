"""DLLCompose: swapping a body, between runs and during them."""

import pytest
import trio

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
    INT,
    INTER_FN,
    IRET,
    MAP,
    NOP,
    PUSH_AND_GOTO,
    PUSH_STACK,
    RACE,
    RET,
    RETRY,
    SUSPEND,
    WAIT,
    AliasNotFoundError,
    DLLCompose,
    GraphBuildError,
    Node,
    NodeCompose,
    NullPointerException,
    SnapshotError,
    Try,
    WorkflowInterpreter,
    to_mermaid,
)
from amrita_trio.machine._contexts import Registers
from amrita_trio.machine._machine import Machine
from amrita_trio.types import Stack
from tests.support.common import answers, run
from tests.support.exact import giving


def swapping(log, get_dll, body):
    return log.doing("swap", lambda pc: get_dll().apply(body))


async def test_the_content_changes_and_outside_addresses_stay(log):
    a, b, c, x, y = log.nodes("a b c x y")
    dll = DLLCompose(ALIAS(a, "old") >> b)
    graph = (c >> dll >> ALIAS(c, "end")).render()
    pc = await run(graph)
    dll.apply(x >> ALIAS(y >> y, "new") >> x)
    assert graph.alias2vector_map == {"end": [2], "new": [1, 1]} and pc.get_graph() is graph
    assert pc.find_addr_alias("new") == [1, 1] and list(dll.get_proxy())[::2] == [x, x]
    assert graph[1] is dll.get_proxy() and '"y"' in to_mermaid(graph)
    await pc.run()
    await run(graph)
    assert log.text == "c a b c" + " c x y y x c" * 2
    with pytest.raises(NullPointerException):
        pc.find_addr_alias("old")
    dll.apply(NodeCompose())
    assert (dll >> a) is dll and list(dll) == [a]


async def test_a_run_that_is_inside_finishes_on_the_old_body(log):
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    again = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("b")))
    dll = DLLCompose(swap >> again >> ALIAS(log.node("b"), "b"))
    await run(DO(dll).WHILE(answers(True)))
    assert log.text == "swap call b b new"


@pytest.mark.parametrize(
    "away", [CALL("f"), PUSH_AND_GOTO(None, "f"), INT("h"), SUSPEND], ids=lambda away: away.tag
)
async def test_a_run_that_will_come_back_in_finishes_on_the_old_body(log, away):
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    dll = DLLCompose(away >> log.node("old"))
    pc = await run(NOP >> dll >> FN("f", swap >> NOP) >> INTER_FN("h", swap))
    if pc.is_suspended:
        await pc.call_sub(pc.find_addr_alias("f"))
        await pc.run()
    await pc.run()
    assert log.text == "swap old new"


@pytest.mark.parametrize("when", ["by the step before", "between steps", "after a stop"])
async def test_a_run_that_has_not_begun_the_body_gets_the_new(log, when):
    new = NodeCompose(log.node("new"))
    dll = DLLCompose(NodeCompose(RETRY(log.node("old"))))
    deeds = {
        "by the step before": lambda pc: dll.apply(new),
        "after a stop": lambda pc: pc.terminate(),
    }
    pc = WorkflowInterpreter(log.doing("a", deeds.get(when, bool)) >> dll)
    if when == "between steps":
        await anext(pc.run_step_by())
    else:
        await pc.run()
    if when != "by the step before":
        dll.apply(new)
        await pc.run()
    assert log.text == "a new"


async def test_jumps_and_calls_cross_the_edge_both_ways(log):
    a, b, x, z = log.nodes("a b x z")
    swap = swapping(log, lambda: dll, z >> z >> ALIAS(x >> CALL("host") >> RET(), "plug"))
    dll = DLLCompose(ALIAS(a >> swap >> a, "plug") >> z)
    await run(CALL("plug") >> CALL("plug") >> ARCHIVED_NODES(dll, ALIAS(b, "host")))
    assert log.text == "a swap a x b"


async def test_frames_around_the_dll_outlast_a_swap_and_a_snapshot(log):
    new = log.raising("x", OSError(), OSError()) >> BREAK_LOOP()
    dll = DLLCompose(NodeCompose(log.node("old")))
    loop = DO(swapping(log, lambda: dll, new) >> SUSPEND >> dll).WHILE(log.node("z"))
    graph = (CALL("f") >> FN("f", Try(RETRY(loop)).FINALLY(log.node("f")))).render()
    pc = await run(graph)
    while pc.is_suspended:
        saved = pc.snapshot()
        pc = WorkflowInterpreter(graph)
        pc.restore(saved)
        await pc.run()
    assert log.text == "swap x swap x swap x f"


async def test_a_snapshot_knows_the_body_it_was_taken_with(log):
    dll = DLLCompose(SUSPEND >> log.node("a"))
    pc = await run(NOP >> dll)
    saved = pc.snapshot()
    dll.apply(NodeCompose(log.node("b")))
    with pytest.raises(SnapshotError, match="shape has changed"):
        pc.restore(saved)


async def test_two_dlls_are_swapped_apart(log):
    a, b, x, y = log.nodes("a b x y")
    first = DLLCompose(NodeCompose(a))
    second = DLLCompose(NodeCompose(b))
    graph = NodeCompose(ALIAS(first, "first"), second >> b).render()
    second.apply(y >> CALL("first"))
    first.apply(x >> x)
    await run(graph)
    assert log.text == "x x y x x"


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        (lambda z: z >> z, AliasNotFoundError),  # The host jumps to an alias that this lacks.
        (lambda z: ALIAS(z, "in") >> GOTO("nowhere"), AliasNotFoundError),
        (lambda z: ALIAS(z, "in") >> ALIAS(z, "out"), GraphBuildError),
        (lambda z: NodeCompose(ALIAS(z, "in"), *[z] * 10_000), GraphBuildError),
        (lambda z: ALIAS(z, "in") >> DLLCompose(z >> z), GraphBuildError),
        (lambda z: ALIAS(z, "in"), GraphBuildError),
    ],
)
async def test_a_failed_apply_changes_nothing(log, body, kind):
    dll = DLLCompose(log.node("z") >> ALIAS(log.node("a"), "in"))
    graph = (GOTO("in") >> dll >> ALIAS(NOP, "out")).render()
    with pytest.raises(kind):
        dll.apply(body(log.node("z")))
    await run(graph)
    assert log == ["a"] and graph.alias2vector_map == {"in": [1, 1], "out": [2]}


def test_misuse():
    body = NodeCompose(Node(print))
    dll = DLLCompose(body)
    for early in (dll.render, dll.get_proxy, lambda: dll.apply(body)):
        with pytest.raises(GraphBuildError, match="render"):
            early()
    with pytest.raises(AliasNotFoundError):
        (GOTO("nowhere") >> dll).render()
    with pytest.raises(RuntimeError, match="in a graph already"):
        NodeCompose(dll, dll).render()
    NodeCompose(dll).render()
    with pytest.raises(RuntimeError, match="in a graph already"):
        NodeCompose(dll).render()
    assert repr(dll) == "DLLCompose(NodeCompose(print))"


async def test_a_run_that_may_come_back_in_enters_the_old_body_again(log):
    dll = DLLCompose(log.node("old") >> log.node("back"))
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    await run(PUSH_STACK([2, 0]) >> swap >> dll)
    assert log.text == "swap old back"


async def test_an_address_that_leads_elsewhere_does_not_keep_the_old_body(log):
    dll = DLLCompose(log.node("old") >> log.node("back"))
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    await run(NodeCompose(NodeCompose(log.node("a")), PUSH_STACK([0, 0]), swap, dll))
    assert log.text == "a swap new"


@pytest.mark.parametrize(
    ("enter", "block", "leave"), [(PUSH_AND_GOTO, FN, RET), (INT, INTER_FN, IRET)]
)
async def test_a_way_back_that_waits_for_a_finally_keeps_the_old_body(log, enter, block, leave):
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    away = enter("f") if enter is INT else enter(None, "f")
    dll = DLLCompose(away >> log.node("old"))
    await run(NOP >> dll >> block("f", Try(leave()).FINALLY(swap >> log.node("tidy"))))
    assert log.text == "swap tidy old"


async def test_a_run_that_has_just_left_the_body_gets_the_new_one(log):
    dll = DLLCompose(NodeCompose(log.node("old")))
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    look = log.doing("look", lambda pc: pc.call_sub([0]))
    await run(NodeCompose(dll, swap, look))
    assert log.text == "old swap look new"


@pytest.mark.parametrize("address", [[2], [3, 0]])
async def test_an_address_of_the_whole_dll_or_behind_it_does_not_keep_the_old_body(log, address):
    dll = DLLCompose(NodeCompose(log.node("old")))
    swap = swapping(log, lambda: dll, NodeCompose(log.node("new")))
    await run(NodeCompose(PUSH_STACK(address), swap, dll, NodeCompose(NOP)))
    assert log.text == "swap new"


async def test_a_run_cannot_pause_on_an_alias_of_a_body_that_it_has_backed_out_of(log):
    dll = DLLCompose(NodeCompose(ALIAS(NodeCompose(log.node("old")), "gone")))
    machine = Machine(NodeCompose(dll).render(), Registers(Stack(), (), None))
    assert "Alias::gone" in machine.tags_of(machine.settle())
    new = log.node("new")
    dll.apply(NodeCompose(new))
    assert machine.tags_of(machine.settle()) == (new.tag,)


WITH_A_CHILD = {
    "FUN_BLOCK": FUN_BLOCK,
    "one-time FUN_BLOCK": lambda body: FUN_BLOCK(body, one_time_interp=True),
    "BATCH_RUN": BATCH_RUN,
    "RACE": RACE,
    "MAP": lambda body: MAP(giving([1]), body),
}


@pytest.mark.parametrize("instruction", WITH_A_CHILD)
async def test_a_wait_swapped_into_a_plain_child_ends_with_that_child(
    log, autojump_clock, instruction
):
    """The instruction was made before its body had a WAIT, so that has not made it resumable."""
    dll = DLLCompose(NodeCompose(NOP))
    graph = NodeCompose(WITH_A_CHILD[instruction](NodeCompose(dll))).render()
    dll.apply(WAIT("news") >> log.node("heard"))
    pc = WorkflowInterpreter(graph)
    with trio.move_on_after(1):
        await pc.run()
    assert not pc.waits
    pc.send("news")
    with trio.fail_after(1):
        await pc.run()
    assert log == ["heard"]


def test_a_proxy_that_is_kept_follows_each_apply(log):
    a, b, c = log.nodes("a b c")
    first = DLLCompose(NodeCompose(a))
    second = DLLCompose(NodeCompose(b))
    graph = NodeCompose(c, NodeCompose(first, second)).render()
    pc = WorkflowInterpreter(graph)
    around = graph[1]
    proxies = [first.get_proxy(), second.get_proxy()]
    assert pc.find_addr([1, 0]) is proxies[0]

    first.apply(b >> c >> a)
    second.apply(NodeCompose())
    second >> c
    assert [list(proxy) for proxy in proxies] == [[b, c, a], [c]]
    assert (len(proxies[0]), proxies[0][2]) == (3, a)
    assert list(around) == proxies == [first.get_proxy(), pc.find_addr([1, 1])]

    with pytest.raises(AliasNotFoundError):
        first.apply(NodeCompose(GOTO("nowhere")))
    assert list(proxies[0]) == [b, c, a]


@pytest.mark.parametrize("earlier_swaps", [0, 1])
async def test_a_run_in_the_old_content_does_not_see_what_the_proxy_shows(log, earlier_swaps):
    old, new = log.nodes("old new")
    seen = []

    def swap_and_look(pc):
        other.apply(NodeCompose(NOP))
        dll.apply(NodeCompose(new))
        seen.extend([pc.find_addr([0, 0, 1]), list(dll.get_proxy())])
        pc.jump_near(1)

    body = log.doing("swap", swap_and_look) >> old
    dll = DLLCompose(body)
    other = DLLCompose(NodeCompose())
    graph = NodeCompose(NodeCompose(dll, other)).render()
    for _ in range(earlier_swaps):
        dll.apply(body)
        other.apply(NodeCompose())
    await run(graph)
    assert (log.text, seen) == ("swap old", [old, [new]])
