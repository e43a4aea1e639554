"""The interpreter's look-ups, jumps and calls, from a node that stands three levels deep."""

import pytest

from amrita_trio import (
    ADDR,
    ALIAS,
    CALL,
    FAR_OFFSET,
    FN,
    NEAR_OFFSET,
    NOP,
    Depends,
    DependsInjectFailed,
    Node,
    NodeCompose,
    NullPointerException,
    PointerVector,
    WorkflowInterpreter,
)
from tests.support.common import run, values
from tests.support.exact import inline, raises_exactly

HERE = [1, 2, 3]


async def report(pc: WorkflowInterpreter, *args, **kwargs):
    return list(pc.pointer), args, kwargs


def grid(node):
    """Give a graph of 4 x 4 x 7 nodes that report their address, with ``node`` at ``HERE``."""
    reporter = Node(report)

    def row(outer, middle):
        addresses = [[outer, middle, inner] for inner in range(7)]
        return NodeCompose(*[node if address == HERE else reporter for address in addresses])

    def block(outer):
        return NodeCompose(*[row(outer, middle) for middle in range(4)])

    return NodeCompose(*map(block, range(4)))


def standing_at(node):
    pc = WorkflowInterpreter(grid(node))
    pc.jump_to(HERE)
    return pc


JUMPS = [
    ("jump_to", [3, 1, 5], [3, 1, 5]),
    ("jump_far_ptr", [3, 1, 5], [3, 1, 5]),
    ("jump_near", 1, [1, 2, 1]),
    ("jump_offset", 3, [1, 2, 6]),
    ("jump_offset", -2, [1, 2, 1]),
    ("jump_to_top", 2, [2, 0, 0]),
    ("jump_offset_top", 1, [2, 0, 0]),
    ("jump_offset_top", -1, [0, 0, 0]),
    ("jump_offset_far", [1, -1, 3], [2, 1, 6]),
    ("jump_offset_far", [2], [3, 2, 3]),
    ("jump_offset_far", [0, 1, -4], [1, 3, 0]),
]


@pytest.mark.parametrize(("method", "argument", "landing"), JUMPS)
async def test_a_node_jumps_relative_to_its_own_address(log, method, argument, landing):
    steps = standing_at(log.doing("jump", lambda pc: getattr(pc, method)(argument))).run_step_by()
    await anext(steps)
    assert await anext(steps) == (landing, (), {})


@pytest.mark.parametrize(("method", "argument", "landing"), JUMPS)
async def test_an_operator_jumps_relative_to_the_next_node(method, argument, landing):
    pc = WorkflowInterpreter(grid(Node(report)))
    pc.pointer = HERE
    getattr(pc, method)(argument)
    assert await anext(pc.run_step_by()) == (landing, (), {})


async def test_a_jump_after_the_end_is_relative_to_the_top(log):
    pc = await run(NodeCompose(*log.nodes("a b c d")))
    pc.jump_offset(2)
    await pc.run()
    assert log.text == "a b c d c d"


@pytest.mark.parametrize(
    ("method", "argument", "callee"),
    [
        ("call_sub", [3, 1, 5], [3, 1, 5]),
        ("call_sub", [3, 1], [3, 1, 6]),
        ("call_near", 1, [1, 2, 1]),
        ("call_offset", 3, [1, 2, 6]),
        ("call_offset", -2, [1, 2, 1]),
        ("call_offset_far", [1, -1, 3], [2, 1, 6]),
    ],
)
async def test_a_call_passes_its_operands_on_and_gives_the_last_value(
    log, method, argument, callee
):
    keywords = {"addr": "free", "offset": "too"}
    caller = log.doing("call", lambda pc: getattr(pc, method)(argument, "x", 7, **keywords))
    steps = standing_at(caller).run_step_by()
    assert await anext(steps) == (callee, ("x", 7), keywords)
    assert await anext(steps) == ([1, 2, 4], (), {})


@pytest.mark.parametrize(
    ("method", "target", "callee"),
    [
        ("call_near", {"addr": 1}, [1, 2, 1]),
        ("call_near", {"addr": 0}, [1, 2, 0]),
        ("call_offset", {"offset": 3}, [1, 2, 6]),
        ("call_offset_far", {"offset": [1, -1, 3]}, [2, 1, 6]),
    ],
)
async def test_a_target_that_is_given_by_keyword_is_no_operand(log, method, target, callee):
    caller = log.doing("call", lambda pc: getattr(pc, method)(**target, colour="red"))
    steps = standing_at(caller).run_step_by()
    assert await anext(steps) == (callee, (), {"colour": "red"})


@pytest.mark.parametrize(
    ("method", "name"),
    [("call_near", "addr"), ("call_offset", "offset"), ("call_offset_far", "offset")],
)
async def test_a_call_without_a_target_says_how_to_give_one(method, name):
    message = (
        f"{method}() needs to know what to call; give {name} as its first argument, "
        f"or as {name}=..."
    )
    with raises_exactly(TypeError, message):
        await getattr(standing_at(NOP), method)(colour="red")


@pytest.mark.parametrize(
    ("method", "argument"),
    [("call_sub", [0]), ("call_near", 1), ("call_offset", 1), ("call_offset_far", [1])],
)
async def test_every_form_of_call_refuses_to_be_injected_from_a_step(log, method, argument):
    caller = log.doing("call", lambda pc: getattr(pc, method)(argument, interrupt=True))
    message = (
        "interrupt=True waits for the current step to end, so inside a step it would wait "
        "for ever; leave it out"
    )
    with raises_exactly(RuntimeError, message):
        await standing_at(caller).run()


async def test_the_providers_of_places_point_from_the_alias_to_the_node():
    def places(
        address=Depends(ADDR("far")),
        near=Depends(NEAR_OFFSET("near")),
        far=Depends(FAR_OFFSET("far")),
    ):
        return address, near, far

    row = NodeCompose(NOP, NOP, NOP, ALIAS(NOP, "near"), *[NOP] * 4, inline(places))
    graph = NodeCompose(NOP, NodeCompose(NOP, row), NOP, NodeCompose(NOP, NOP, ALIAS(NOP, "far")))
    assert await values(graph) == [(PointerVector([3, 2]), 5, PointerVector([-2, -1, 8]))]


@pytest.mark.parametrize("alias_is_first", [False, True])
async def test_a_near_offset_does_not_reach_into_a_sibling_container(alias_is_first):
    containers = [
        NodeCompose(inline(lambda offset=Depends(NEAR_OFFSET("x")): offset)),
        NodeCompose(ALIAS(NOP, "x")),
    ]
    addresses = [[0, 0], [1, 0]]
    if alias_is_first:
        containers.reverse()
        addresses.reverse()
    message = (
        f"NEAR_OFFSET('x'): the alias is at {addresses[1]}, outside the container of the "
        f"node at {addresses[0]}; use FAR_OFFSET or ADDR"
    )
    with raises_exactly(DependsInjectFailed, message):
        await run(NodeCompose(*containers))


def test_look_ups(log):
    a, b = log.nodes("a b")
    graph = (a >> ALIAS(a >> b, "pair")).render()
    pc = WorkflowInterpreter(graph)
    assert pc.get_graph() is graph
    assert pc.find_addr_alias("pair") == [1]
    assert pc.find_addr([1, 1]) is b
    assert list(pc.find_node_alias("pair")) == [a, b]


@pytest.mark.parametrize(
    ("address", "kind", "message"),
    [
        ([], NullPointerException, "the address is empty; give at least one index"),
        ([2], NullPointerException, "nothing at [2]: the graph has indices 0 to 1"),
        ([-1], NullPointerException, "nothing at [-1]: the graph has indices 0 to 1"),
        ([0, 0], NullPointerException, "nothing at [0, 0]: [0] is a single node"),
        (
            [1, 4],
            NullPointerException,
            "nothing at [1, 4]: the container at [1] has indices 0 to 3",
        ),
        ("end", TypeError, "an address is a list of indices; use find_addr_alias('end')"),
        (1, TypeError, "an address is a list of indices, such as [0, 2], not 1"),
    ],
)
def test_a_bad_address_says_what_is_there(log, address, kind, message):
    pc = WorkflowInterpreter(log.node("a") >> NodeCompose(*log.nodes("b c d e")))
    with raises_exactly(kind, message):
        pc.find_addr(address)


@pytest.mark.parametrize(
    ("alias", "hint"),
    [
        ("finsh", "did you mean 'finish'?"),
        ("zzz", "name a node of this same graph with ALIAS(node, name)"),
    ],
)
def test_an_unknown_alias_gets_a_hint(alias, hint):
    pc = WorkflowInterpreter(ALIAS(NOP, "finish") >> ALIAS(NOP, "fin"))
    with raises_exactly(NullPointerException, f"there is no alias {alias!r}; {hint}"):
        pc.find_addr_alias(alias)


def test_advance_pointer_walks_a_vector_through_the_text_and_leaves_the_pointer(log):
    a = log.node("a")
    pc = WorkflowInterpreter(a >> (a >> (a >> a) >> a) >> a)
    vector = PointerVector([0])
    visited = []
    while pc.advance_pointer(vector):
        visited.append(list(vector))
    assert visited == [[1, 0], [1, 1, 0], [1, 1, 1], [1, 2], [2]]
    assert list(pc.pointer) == [0]


async def test_the_current_tags_are_the_nodes_own_and_those_of_its_aliases(log):
    look = log.doing("look", lambda pc: pc.current_tags)
    assert await values(look >> ALIAS(look, "x")) == [
        ("NodeSuspend::look",),
        ("NodeSuspend::look", "Alias::x"),
    ]


@pytest.mark.parametrize(
    ("depth", "last_lines"), [(8, []), (9, ["  and 1 more calls"]), (19, ["  and 11 more calls"])]
)
async def test_the_note_of_a_panic_names_the_eight_innermost_calls(log, depth, last_lines):
    bodies = [CALL(f"f{level}") for level in range(2, depth + 1)]
    bodies.append(log.raising("x", OSError()))
    functions = [FN(f"f{level}", body) for level, body in enumerate(bodies, start=1)]
    with pytest.raises(OSError) as caught:
        await run(NodeCompose(CALL("f1"), *functions))
    calls = [
        f"  called by CALL('f{level}') at {[level - 1, 2] if level > 1 else [0]}"
        for level in range(depth, depth - 8, -1)
    ]
    (note,) = caught.value.__notes__
    assert note.splitlines() == [f"in node 'x' at [{depth}, 2]", *calls, *last_lines]
