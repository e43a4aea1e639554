"""The arguments and attributes of nodes, aliases and rendered graphs."""

import functools
import inspect

import pytest
import trio

from amrita_trio import (
    ALIAS,
    NOP,
    BaseNode,
    Depends,
    DLLCompose,
    Node,
    NodeCompose,
    PointerVector,
)
from tests.support.common import run, values


def where_it_runs():
    return "Trio's thread" if trio.lowlevel.in_trio_task() else "a worker thread"


class Own(BaseNode):
    def __init__(self, *args, **kwargs):
        self._init(*args, **kwargs)


class OwnNode(Node):
    def __init__(self, *args, **kwargs):
        self._init(*args, **kwargs)


def decorated(function, *args, **kwargs):
    return Node(*args, **kwargs)(function)


each_way = pytest.mark.parametrize("make", [Node, decorated, Own, OwnNode])


@each_way
async def test_the_defaults_of_a_node(make):
    node = make(where_it_runs)
    assert (node.func, node.tag) == (where_it_runs, "NodeSuspend::where_it_runs")
    assert (node.wrap_to_async, node.address_able, node.is_coro) == (True, True, False)
    assert node.fun_frame is None
    assert await values(ALIAS(node, "x")) == ["a worker thread"]


@each_way
async def test_the_arguments_of_a_node_in_their_order(make):
    node = make(where_it_runs, "mine", False, True)
    assert (node.tag, node.wrap_to_async, node.address_able) == ("mine", False, True)
    assert await values(node) == ["Trio's thread"]
    assert make(where_it_runs, None, True, False).address_able is False


@pytest.mark.parametrize("make", [Node, decorated])
def test_a_node_is_not_abandoned_unless_it_says_so(make):
    assert make(where_it_runs).abandon_on_cancel is False
    assert make(where_it_runs, abandon_on_cancel=True).abandon_on_cancel is True


@pytest.mark.parametrize("make", [Own, OwnNode])
def test_a_node_class_keeps_the_frame_that_it_is_given(make):
    frame = inspect.currentframe()
    assert make(where_it_runs, frame=frame).fun_frame is frame


def test_a_partial_is_named_after_its_function():
    assert Node(functools.partial(trio.sleep, 1)).tag == "NodeSuspend::sleep"


def test_fun_sign_describes_each_parameter():
    marker = Depends(int)

    def function(needed: str, optional: int = 5, provided: float = marker): ...

    described = Node(function).fun_sign
    parameters = described["params"]
    assert [(name, entry["type_hint"], entry["kind"]) for name, entry in parameters.items()] == [
        ("needed", str, "required"),
        ("optional", int, "optional"),
        ("provided", float, "factory"),
    ]
    assert parameters["optional"]["default"] == 5
    assert described["factory_map"] == {"provided": marker}


async def test_a_node_class_is_named_after_itself_and_compiled_once_for_each_place(log):
    class Failing(BaseNode):
        def __init__(self):
            self._init(self.__call__, None, False)

        def _post_compile(self, graph):
            log.append(graph)

        def __call__(self):
            raise OSError

    node = Failing()
    graph = (node >> NOP >> node).render()
    assert log == [graph, graph]
    with pytest.raises(OSError) as caught:
        await run(graph)
    assert caught.value.__notes__ == ["in node 'Failing' at [0]"]


def test_an_alias_has_its_node_and_its_name():
    node = Node(lambda *args, **kwargs: (args, kwargs))
    alias = ALIAS(node, "x")
    assert (alias.node, alias.alias) == (node, "x")
    assert alias(1, two=2) == ((1,), {"two": 2})


def test_a_rendered_graph_has_its_items_and_its_source(log):
    a, b, c = log.nodes("a b c")
    inner = b >> c
    source = a >> inner
    graph = source.render()
    assert (graph.source, graph[1].source) == (source, inner)
    assert (len(graph), graph[0], list(graph[1])) == (2, a, [b, c])
    assert list(source) == [a, inner]
    assert list(a.as_compose()) == [a]
    assert repr(graph) == "<NodeComposeRendered of 2 items>"


def test_the_calculator_finds_safely_and_does_not_advance_an_empty_vector(log):
    a, b = log.nodes("a b")
    calculator = (a >> b).render().calc
    assert calculator.find_addr_safe([1]) is b
    assert calculator.advance(PointerVector([])) is False


async def test_appending_to_a_rendered_dll_takes_effect_inside_it(log):
    a, b, c = log.nodes("a b c")
    slot = DLLCompose(NodeCompose(a))
    graph = NodeCompose(slot, c).render()
    assert (slot >> b) is slot
    await run(graph)
    assert (log.text, list(slot.get_proxy())) == ("a b c", [a, b])
