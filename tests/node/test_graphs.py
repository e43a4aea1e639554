"""Building and rendering: shapes, addresses, and the errors for bad graphs."""

import enum
import pydoc
import threading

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
    MAP,
    NOP,
    RACE,
    RET_FAR,
    RETRY,
    TIMEOUT,
    TRIGGER_EVENT,
    WHILE,
    AliasNotFoundError,
    DependsResolveFailed,
    GraphBuildError,
    Node,
    NodeCompose,
    NodeComposeRendered,
    NullPointerException,
    PointerVector,
    SelfCompileInstruction,
    Stack,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, run, values


def shape(container):
    return [
        shape(item) if isinstance(item, NodeComposeRendered) else getattr(item, "name", "-")
        for item in container
    ]


def test_nesting_follows_the_parentheses(log):
    a, b, c, d = log.nodes("a b c d")
    assert shape((a >> b >> c).render()) == ["a", "b", "c"]
    assert shape((a >> (b >> c)).render()) == ["a", ["b", "c"]]
    assert shape(((a >> b) >> (c >> d)).render()) == ["a", "b", ["c", "d"]]
    assert shape((IF(a, b) >> c).render()) == ["-", ["-", "a", "b", "-"], "c"]


def test_instructions_have_their_documented_slots(log):
    a, b, c, d, e = log.nodes("a b c d e")
    layouts = {
        IF(a, b).ELSE(c): "- a b - c -",
        IF(a, b).ELIF(c, d): "- a b - c d -",
        IF(a, b).ELIF(c, d).ELSE(e): "- a b - c d - e -",
        WHILE(a).ACTION(b): "- a b - -",
        DO(a).WHILE(b): "- a - b -",
        Try(a).FINALLY(e).THEN(d).CATCH(KeyError, b).CATCH(OSError, c): "- a b c d e -",
        ARCHIVED_NODES(a, b): "- a b -",
    }
    for instruction, layout in layouts.items():
        assert (
            shape(instruction.render()) == shape(instruction.extract().render()) == layout.split()
        )
        assert repr(instruction.extract()) == repr(instruction)


async def test_extending_a_composition_leaves_it_alone(log):
    a, b, c, d = log.nodes("a b c d")
    base = a >> b
    left = base >> c
    right = base >> d
    assert [await values(graph) for graph in (base, left, right, left >> base)] == [
        list("ab"),
        list("abc"),
        list("abd"),
        list("abcab"),
    ]


async def test_one_instruction_serves_in_several_places_and_renders(log):
    call = CALL("f")
    body = IF(log.node("test", True), call)
    graph = call >> body >> body >> FN("f", log.node("f"))
    for _ in range(2):
        await run(graph.render())
    assert log.text == "f test f test f f test f test f"


async def test_a_long_chain_and_the_deepest_nesting_run(log):
    node = log.node("n")
    chain = deep = node.as_compose()
    for _ in range(99_999):
        chain = chain >> node
    for _ in range(199):
        deep = Try(deep).FINALLY(NOP)
    await run(chain >> deep)
    assert len(log) == 100_001
    with pytest.raises(GraphBuildError, match="more than 200 levels"):
        NodeCompose(NodeCompose(NodeCompose(deep))).render()


async def test_empty_compositions_do_nothing(log):
    assert await values(NodeCompose()) == []
    assert await values(NodeCompose() >> NodeCompose() >> log.node("a", 1)) == [1]


async def test_every_spelling_of_node():
    main = threading.get_ident()

    class Tag(enum.StrEnum):
        SHARED = "shared"

    @Node
    async def bare():
        """Its doc."""
        return "bare"

    @Node(Tag.SHARED, False)
    def inline():
        return threading.get_ident() == main

    @Node(tag=Tag.SHARED)
    def threaded():
        return threading.get_ident() == main

    later = Node(lambda: bare())
    inline_later = Node(later, wrap_to_async=False)
    graph = bare >> inline >> threaded >> later >> inline_later >> Node(dict, "builtin")
    assert await values(graph) == ["bare", True, False, "bare", "bare", {}]
    assert (bare.tag, inline.tag, bare.__doc__) == ("NodeSuspend::bare", "shared", "Its doc.")
    assert await bare() == "bare"
    assert repr(bare) == "<Node 'NodeSuspend::bare'>"


async def test_methods_are_nodes(log):
    class Shop:
        kept = log.node("kept", "kept")

        def __init__(self, name):
            self.name = name

        @Node()
        async def greet(self, times: int):
            return self.name * times

        @Node()
        @classmethod
        def kind(cls):
            return cls.__name__

        @Node()
        @staticmethod
        def fixed():
            return "fixed"

    a = Shop("a")
    b = Shop("b")
    graph = a.greet >> b.greet >> Shop.kind >> a.fixed >> a.kept
    assert await values(graph, extra_args=(2,)) == ["aa", "bb", "Shop", "fixed", "kept"]
    with pytest.raises(DependsResolveFailed, match="'self' of 'greet'"):
        await run(Shop.greet)


async def test_users_write_instructions(log):
    class Twice(SelfCompileInstruction):
        def __init__(self, body):
            self.body = body

        def extract(self):
            return self.body >> self.body

    class Just(Twice):
        def extract(self):
            return self.body

    a, b = log.nodes("a b")
    await run(Twice(Twice(a)) >> Just(b) >> Just(IF(answers(True), b)))
    await run(Just(a))
    assert log.text == "a a a a b b a"
    with pytest.raises(TypeError, match=r"Just.extract\(\).*but is None"):
        Just(None).render()


def plain():
    pass


def generator():
    yield


n = Node(plain)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: n >> plain, TypeError, r"plain function 'plain'; decorate it with @Node"),
        (lambda: plain >> n, TypeError, "left side of >>"),
        (lambda: n >> n >> RET_FAR, TypeError, r"call it: RET_FAR\(\.\.\.\)"),
        (lambda: n >> n.render(), TypeError, "FUN_BLOCK"),
        (lambda: IF(True, n), TypeError, "condition of IF .* but is True"),
        (lambda: IF(n, n).ELSE().ELIF(n, n), GraphBuildError, "cannot follow ELSE"),
        (lambda: n >> WHILE(n), GraphBuildError, r"WHILE at \[1\] has no body"),
        (lambda: WHILE(n).ACTION(n).ACTION(n), GraphBuildError, "already has"),
        (lambda: DO(n), GraphBuildError, "no condition"),
        (lambda: DO(n).WHILE(n).WHILE(n), GraphBuildError, "already has"),
        (lambda: Try(n).THEN(n), GraphBuildError, "no CATCH and no FINALLY"),
        (lambda: Try(n, FINALLY=n).FINALLY(n), GraphBuildError, "already has"),
        (lambda: Try(n, THEN=n).THEN(n), GraphBuildError, "already has"),
        (lambda: Try(n).CATCH(n, ValueError), TypeError, "exception class"),
        (lambda: Try(n, CATCH=ValueError), TypeError, "pair"),
        (lambda: GOTO("dnoe") >> ALIAS(n, "done"), AliasNotFoundError, "did you mean 'done'"),
        (lambda: n >> CALL("f"), AliasNotFoundError, r"CALL\('f'\) at \[1\]"),
        (lambda: GOTO([5]), NullPointerException, "indices 0 to 0"),
        (lambda: GOTO(5), TypeError, "list of indices"),
        (lambda: ALIAS(n, "x") >> ALIAS(n, "x"), GraphBuildError, r"\[0\] and again at \[1\]"),
        (lambda: ALIAS("x", n), TypeError, r"ALIAS\(node, name\)"),
        (lambda: ALIAS(Node(plain, address_able=False), "x"), GraphBuildError, "address_able"),
        (lambda: n >> BREAK_LOOP(), GraphBuildError, "not in the body of a loop"),
        (lambda: n >> Node(), GraphBuildError, "use it as a decorator"),
        (lambda: n >> Node(generator), GraphBuildError, "is a generator"),
        (lambda: Node(5), TypeError, "takes a function"),
        (lambda: Node(plain, tag=5), TypeError, "tag must be a string"),
        (lambda: TIMEOUT(n, 5), TypeError, "number of seconds"),
        (lambda: TIMEOUT(float("nan"), n), ValueError, "zero or more"),
        (lambda: RETRY(n, attempts=0), ValueError, "at least 1"),
        (lambda: RETRY(n, attempts=2.5), TypeError, "whole number"),
        (lambda: RETRY(n, on=ValueError()), TypeError, "exception class"),
        (lambda: RETRY(n, backoff=-1), ValueError, "backoff"),
        (lambda: RACE(), TypeError, "at least one body"),
        (lambda: BATCH_RUN(n, plain), TypeError, "plain function"),
        (lambda: MAP([1, 2], n), TypeError, "items of MAP"),
        (lambda: MAP(n, n, limit=0), ValueError, "limit"),
        (lambda: FUN_BLOCK(n, middleware=5), TypeError, "middleware"),
        (lambda: FUN_BLOCK(n, object_io=SuspendObjectStream), TypeError, "instance"),
        (lambda: TRIGGER_EVENT(int), TypeError, "ConstructableEvent"),
    ],
)
def test_a_bad_graph_says_what_is_wrong(build, error, message):
    with pytest.raises(error, match=message):
        build().render()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extra_args": 5}, r"write \(5,\)"),
        ({"extra_args": "text"}, "tuple of values"),
        ({"addr_stack": []}, "must be a Stack"),
        ({"parent_interpreter": 1}, "must be an interpreter"),
        ({"exception_ignored": (ValueError(),)}, "exception class"),
        ({"cleanup_timeout": None}, "number of seconds"),
    ],
)
def test_bad_constructor_arguments_are_refused(options, message):
    with pytest.raises(TypeError, match=message):
        WorkflowInterpreter(n, **options)


def test_only_a_whole_graph_can_be_run():
    graph = (n >> (n >> ALIAS(n, "x"))).render()
    assert graph.alias2vector_map == {"x": [1, 1]}
    with pytest.raises(TypeError, match="container inside a graph"):
        WorkflowInterpreter(graph[1])


def test_pointer_arithmetic():
    p = PointerVector([1, 2])
    assert list(p + PointerVector([1, 0, 3])) == [2, 2, 3]
    assert list(p - PointerVector([0, 3])) == [1]
    assert list(p.copy().offset(2).near_to(7)) == [1, 7]
    p[0] = 4
    p.append(5)
    assert (p.pop(), p[0], len(p), repr(p)) == (5, 4, 2, "PointerVector([4, 2])")
    assert p in {PointerVector([4, 2])} and p != [4, 2]
    p.clear()
    assert not p and PointerVector() == PointerVector([0])


def test_a_stack_is_bounded_under_threads():
    stack = Stack(3_000)
    refused = []

    def push():
        for item in range(1_000):
            try:
                stack.push(item)
            except OverflowError:
                refused.append(item)

    threads = [threading.Thread(target=push, daemon=True) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (len(stack), len(refused)) == (3_000, 1_000)
    stack.resize(3_001)
    stack.push("top")
    assert stack.pop() == "top"
    stack.clear()
    with pytest.raises(IndexError, match="empty"):
        stack.pop()


def test_flags_are_set_once(flags):
    flags.NO_SHARED_MIDDLEWARE = True
    with pytest.raises(RuntimeError, match="already set"):
        flags.NO_SHARED_MIDDLEWARE = False
    with pytest.raises(AttributeError, match="no flag 'NO_SUCH'"):
        flags.NO_SUCH = True


def test_help_shows_a_nodes_signature():
    @Node(tag="mine")
    async def fetch(url: str, tries: int = 3) -> bytes:
        """Gets a page."""

    class Shop:
        @Node
        def sell(self, item: str): ...

    text = pydoc.plain(pydoc.render_doc(fetch))
    assert "fetch(url: str, tries: int = 3) -> bytes\n    Gets a page." in text
    assert __name__ in text
    assert "sell(item: str)" in pydoc.plain(pydoc.render_doc(Shop().sell))
    assert Node[bytes].__origin__ is Node
