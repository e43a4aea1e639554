"""Which operand, and which extra, goes to which parameter."""

import sys
import weakref
from typing import Generic, Literal, TypeVar

import pytest

from amrita_trio import MAP, DependsResolveFailed, Node, WorkflowInterpreter
from tests.support.common import values

T = TypeVar("T")


async def call(parameters, *operands, extras=(), named=None):
    """Call a node whose parameters are given as text, and return the arguments that it gets."""
    scope = dict(globals())
    exec(f"async def node({parameters}): return tuple(locals().values())", scope)
    pc = WorkflowInterpreter(Node(scope["node"]), extra_args=extras, extra_kwargs=named)
    return await pc.call_sub([0], *operands)


@pytest.mark.parametrize(
    ("parameters", "operands", "expected"),
    [
        ("price: float, qty: float", (3, 2.5), (3, 2.5)),
        ("price: float | None, qty: complex", (3, 2.5), (3, 2.5)),
        ("price: float, qty: float = 1.0", (3, 2.5), (3, 2.5)),
        ("ratio: float = 0.5", (3,), (3,)),
        # By type, where the order does not fit or a node wants only some of the operands.
        ("price: float, qty: int", (3, 2.5), (2.5, 3)),
        ("price: float", (3, 2.5), (2.5,)),
        ("scale: float = 1.0, *, n: int", (3,), (1.0, 3)),
        ("ratio: float = 0.5", (True,), (0.5,)),
    ],
)
async def test_an_int_fits_a_float(parameters, operands, expected):
    assert await call(parameters, *operands) == expected


@pytest.mark.parametrize(
    ("parameters", "operands", "expected"),
    [
        ("key: str, url: str", ("u",), ("K", "u")),
        ("key, url", ("u",), ("K", "u")),
        ("key: str, url: str = ''", ("u",), ("K", "u")),
        ("key: str, url: bytes", ("u",), ("K", "u")),
        ("key: str, url: str", ("k", "u"), ("k", "u")),
        ("key: str, n: int = 0", ("k",), ("k", 0)),
        ("rate: float", (3,), (0.5,)),
        ("rate: float, n: int", (3,), (0.5, 3)),
    ],
)
async def test_operands_go_first_to_what_has_no_value_by_name(parameters, operands, expected):
    assert await call(parameters, *operands, named={"key": "K", "rate": 0.5}) == expected


async def test_the_item_of_a_map_does_not_become_the_key():
    @Node()
    async def fetch(api_key: str, url: str):
        return f"{url}?{api_key}"

    graph = MAP(Node(lambda: ["a", "b"]), fetch)
    assert await values(graph, extra_kwargs={"api_key": "K"}) == [["a?K", "b?K"]]


class Message: ...


class Basket: ...


class GiftBasket(Basket): ...


class Table(Generic[T]): ...


class Cached(Table[T]): ...


class Messages(Table[Message]): ...


class Baskets(Cached[GiftBasket]): ...


class Rows(list[Message]): ...


@pytest.mark.parametrize(
    ("annotation", "wrong", "right"),
    [
        ("Table[Basket]", Messages(), Baskets()),
        ("Table[Basket]", Cached[Message](), Cached[Basket]()),
        ("Table[Basket | None]", Messages(), Table()),
        ("Table[list[Basket]]", Table[list[Message]](), Table[list[Basket]]()),
        ("list[Basket]", Rows(), [Message()]),
        ("type[Basket]", Message, GiftBasket),
        ("Literal['b']", "a", "b"),
    ],
)
async def test_a_known_mismatch_does_not_fit(annotation, wrong, right):
    scope = dict(globals(), Literal=Literal)
    exec(f"async def node(wanted: {annotation}): return wanted", scope)
    node = Node(scope["node"])
    for extras in ([wrong, right], [right, wrong]):
        assert (await values(node, extra_args=extras))[0] is right
    with pytest.raises(DependsResolveFailed):
        await values(node, extra_args=[wrong])


async def test_proxies_of_one_type_are_told_apart():
    @Node()
    async def node(basket: Basket):
        return basket.__class__

    message = Message()
    basket = Basket()
    for extras in ([message, basket], [basket, message]):
        assert await values(node, extra_args=[*map(weakref.proxy, extras)]) == [Basket]


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the type statement")
async def test_a_lazy_alias_may_name_what_is_not_defined():
    scope = {}
    exec("type Wanted = Basket\nasync def node(basket: Wanted): return basket", scope)
    basket = Basket()
    assert await values(Node(scope["node"]), extra_args=[basket]) == [basket]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs lazy annotations")
async def test_a_lazy_annotation_may_name_what_is_not_defined():
    scope = {}
    exec("async def node(basket: Basket) -> Missing: return basket", scope)
    basket = Basket()
    assert await values(Node(scope["node"]), extra_args=[basket]) == [basket]
