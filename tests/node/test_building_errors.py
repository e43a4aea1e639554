"""The full text of the errors that a mistake in a graph gives, and the limits on its size."""

import pytest

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    CONTINUE,
    DO,
    GOTO,
    IF,
    MAP,
    NOP,
    RET,
    RETRY,
    SLEEP,
    TIMEOUT,
    WAIT,
    WHILE,
    AliasNotFoundError,
    DLLCompose,
    GraphBuildError,
    Node,
    NodeCompose,
    NullPointerException,
    Try,
)
from tests.support.common import run
from tests.support.exact import raises_exactly


def plain(): ...


node = Node(plain)
NOT_COMPOSABLE = "must be a node, an instruction or a composition, but is"


def nested(item):
    """Put ``item`` at the address [1, 2]."""
    return node >> (node >> node >> item)


MISTAKES = [
    (lambda: IF(5, node), TypeError, f"the condition of IF {NOT_COMPOSABLE} 5"),
    (lambda: IF(node, node).ELIF(node, 5), TypeError, f"the body of ELIF {NOT_COMPOSABLE} 5"),
    (
        lambda: node >> node >> plain,
        TypeError,
        f"the right side of >> {NOT_COMPOSABLE} the plain function 'plain'; "
        "decorate it with @Node()",
    ),
    (
        lambda: node >> node >> RET,
        TypeError,
        f"the right side of >> {NOT_COMPOSABLE} RET itself; call it: RET(...)",
    ),
    (
        lambda: NodeCompose(Node),
        TypeError,
        f"each item of a composition {NOT_COMPOSABLE} Node itself; call it: Node(...)",
    ),
    (
        lambda: TIMEOUT(1, node.render()),
        TypeError,
        f"the body of TIMEOUT {NOT_COMPOSABLE} a rendered graph; "
        "use it unrendered, or wrap it in FUN_BLOCK()",
    ),
    (
        lambda: IF(node, node).ELSE().ELSE(),
        GraphBuildError,
        "ELSE cannot follow ELSE; put one ELSE last",
    ),
    (
        lambda: nested(WHILE(node)),
        GraphBuildError,
        "the WHILE at [1, 2] has no body; write WHILE(condition).ACTION(body)",
    ),
    (
        lambda: nested(DO(node)),
        GraphBuildError,
        "the DO at [1, 2] has no condition; write DO(body).WHILE(condition)",
    ),
    (
        lambda: nested(Try(node)),
        GraphBuildError,
        "the Try at [1, 2] has no CATCH and no FINALLY; "
        "add one, and use the instruction that .CATCH() or .FINALLY() returns",
    ),
    (
        lambda: nested(CONTINUE()),
        GraphBuildError,
        "CONTINUE at [1, 2] is not in the body of a loop; "
        "from a subroutine or a child, raise BreakLoop",
    ),
    (
        lambda: nested(GOTO("ned")) >> ALIAS(node, "end"),
        AliasNotFoundError,
        "GOTO('ned') at [1, 2]: there is no alias 'ned'; did you mean 'end'?",
    ),
    (
        lambda: nested(CALL([2])),
        NullPointerException,
        "CALL([2]) at [1, 2]: nothing at [2]: the graph has indices 0 to 1",
    ),
    (
        lambda: nested(ALIAS(node, "x")) >> ALIAS(node, "x"),
        GraphBuildError,
        "alias 'x' is used at [1, 2] and again at [2]; rename one",
    ),
    (
        lambda: ALIAS(Node(address_able=False)(plain), "x"),
        GraphBuildError,
        "node 'plain' has address_able=False, so it takes no ALIAS",
    ),
    (
        lambda: ALIAS(node, "x").name,
        AttributeError,
        "an ALIAS has no attribute 'name'; look in its .node",
    ),
    (
        lambda: Node(plain, wrap_to_async=False, abandon_on_cancel=True),
        ValueError,
        "abandon_on_cancel= is for nodes that run in a worker thread, and 'plain' does not; "
        "leave it out",
    ),
    (
        lambda: Try(node, CATCH=(OSError,)),
        TypeError,
        "CATCH= takes a pair (exception class, handler), not (<class 'OSError'>,)",
    ),
    (
        lambda: Try(node, CATCH=(1, 2, 3)),
        TypeError,
        "CATCH= takes a pair (exception class, handler), not (1, 2, 3)",
    ),
    (
        lambda: Try(node).CATCH((OSError, int), node),
        TypeError,
        "CATCH takes an exception class or a tuple of them, not <class 'int'>",
    ),
    (
        lambda: TIMEOUT(True, node),
        TypeError,
        "the first argument of TIMEOUT must be a number of seconds, not True",
    ),
    (
        lambda: TIMEOUT(-0.5, node),
        ValueError,
        "the first argument of TIMEOUT must be zero or more seconds, not -0.5",
    ),
    (lambda: RETRY(node, True), TypeError, "attempts must be a whole number, not True"),
    (lambda: MAP(node, node, limit=0), ValueError, "limit must be at least 1, not 0"),
    (lambda: BATCH_RUN(), TypeError, "BATCH_RUN needs at least one body"),
    (
        lambda: BATCH_RUN(node, sos_io=5),
        TypeError,
        "object_io must be a SuspendObjectStream instance, not 5",
    ),
    (lambda: WAIT(""), ValueError, "the name of a WAIT's signal must not be empty"),
    (
        lambda: SLEEP(-0.5),
        ValueError,
        "the duration of a SLEEP must be zero or more seconds, not -0.5",
    ),
    (
        lambda: DLLCompose(NOP),
        GraphBuildError,
        "a DLLCompose takes a composition, not NOP; wrap it in NodeCompose()",
    ),
    (
        lambda: nested(DLLCompose(node >> DLLCompose(node >> node))),
        GraphBuildError,
        "a DLLCompose cannot stand inside another; put them side by side",
    ),
]


@pytest.mark.parametrize(("build", "kind", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_says_where_it_is_and_how_to_mend_it(build, kind, message):
    with raises_exactly(kind, message):
        build().render()


def test_a_graph_nests_two_hundred_levels_and_no_more():
    deepest = NodeCompose(ALIAS(node, "deepest"))
    for _ in range(200):
        deepest = NodeCompose(deepest)
    # The outermost composition is the graph itself, and the other 200 are nested in it.
    assert deepest.render().alias2vector_map == {"deepest": [0] * 201}
    message = (
        "the graph nests more than 200 levels deep; chain to the right "
        "(x = x >> node), or move a part behind CALL"
    )
    with raises_exactly(GraphBuildError, message):
        NodeCompose(deepest).render()


async def test_a_dll_holds_ten_thousand_items_and_no_more(log):
    slot = DLLCompose(NodeCompose(*[NOP] * 9_999, log.node("last")))
    graph = (log.node("before") >> slot >> log.node("after")).render()
    message = (
        "a DLLCompose holds at most 10000 nodes and instructions; "
        "move a part behind CALL or FUN_BLOCK"
    )
    with raises_exactly(GraphBuildError, message):
        slot.apply(NodeCompose(*[NOP] * 10_001))
    await run(graph)
    assert log.text == "before last after"
