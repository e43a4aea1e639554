"""Which value each parameter gets. Annotations are postponed here on purpose."""

from __future__ import annotations

import functools
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, NewType, Protocol, TypedDict, TypeVar

import pytest

from amrita_trio import (
    ADDR,
    ALIAS,
    ARCHIVED_NODES,
    CALL,
    FAR_OFFSET,
    FUN_BLOCK,
    NEAR_OFFSET,
    NOP,
    POINTER_DEPENDS,
    Depends,
    DependsDeclarationError,
    DependsInjectFailed,
    DependsResolveFailed,
    Node,
    NodeCompose,
    SuspendObjectStream,
    WorkflowInterpreter,
)
from tests.support.common import run, values

if TYPE_CHECKING:
    import fractions
    from decimal import Decimal


async def call(func, *args, extras=(), named=None, **kwargs):
    pc = WorkflowInterpreter(Node(func), extra_args=extras, extra_kwargs=named)
    return await pc.call_sub([0], *args, **kwargs)


async def test_the_order_of_sources():
    def node(x: int = 5):
        return x

    def provided(x: int = Depends(lambda: 2)):
        return x

    def required(x: int):
        return x

    assert await call(provided, 3, x=1) == 1
    assert await call(provided, 3) == 2
    assert await call(node, "no", 3, named={"x": 4}) == 3
    assert await call(node, "no", named={"x": 4}) == 4
    assert await call(node, extras=(6,)) == 5
    assert await call(required, "last", extras=("no", 6)) == 6
    assert await call(required, "last") == "last"


async def test_operands_are_used_up_in_order_and_never_cached():
    def node(a: str, n: int, b: str, /, c, *rest, key: float, **others):
        return a, n, b, c, rest, key, others

    for n in range(3):
        got = await call(node, n, "x", "y", None, 7, key=1.5, other=n)
        assert got == ("x", n, "y", None, (7,), 1.5, {"other": n})


async def test_operands_reach_every_node_of_a_subroutine():
    seen = []
    note = Node(lambda word: seen.append(word))
    pc = WorkflowInterpreter(ARCHIVED_NODES(note >> CALL("f"), ALIAS(note, "f")))
    await pc.call_sub([1], "hello")
    assert seen == ["hello", "hello"]


class Greets(Protocol):
    def greet(self): ...


class Greeter(Greets):
    pass


class Row(TypedDict):
    key: int


UserId = NewType("UserId", int)
Bounded = TypeVar("Bounded", bound=bytes)


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        ("list[int]", [1]),
        ("Sequence[int]", (1,)),
        ("int | None", None),
        ("None", None),
        ("typing.Optional[bytes]", b""),
        ("Annotated[int, 'doc']", 1),
        ("Literal['a', 2]", 2),
        ("UserId", 1),
        ("Bounded", b""),
        ("Row", {"key": 1}),
        ("Greets", Greeter()),
        ("'int'", 1),
        ("typing.Optional['Greeter']", Greeter()),
        ("DefinedLater", 1),
    ],
)
async def test_annotations_pick_the_right_extra(annotation, value):
    def node(x):
        return [x]

    node.__annotations__ = {"x": annotation}
    assert await call(node, extras=(1.5, value)) == [value]


@Node()
async def early(x: Annotated[DefinedLater, Depends(later_provider)]):
    return x


DefinedLater = int
_USED_IN_STRINGS = (typing, Sequence, Literal)


def later_provider():
    return 7


async def test_names_may_be_defined_after_the_node():
    assert await values(early) == [7]


async def test_local_classes_and_providers():
    class Config:
        value = 3

    Alias = Config

    def double(config: Alias) -> int:
        return config.value * 2

    @Node()
    def node(config: Alias, doubled: Annotated[int, Depends(double)], anything: Any = None):
        return config.value, doubled

    assert await values(node, extra_args=("noise", Config())) == [(3, 6)]


async def test_an_annotation_that_cannot_be_evaluated_matters_only_if_needed():
    def node(
        a: Decimal,
        b: Annotated[fractions.Fraction, Depends(lambda: 2)],
        c: Decimal[int] = 3,
        d: typing.no_such_name = 4,
    ):
        return a, b, c, d

    assert await call(node, named={"a": 1}) == (1, 2, 3, 4)
    with pytest.raises(DependsResolveFailed, match="uses 'Decimal', which is not defined at run"):
        await call(node)
    namesake = type("Decimal", (), {})()
    assert (await call(node, extras=(namesake,)))[0] is namesake

    def unknown_provider(x: Annotated[int, Depends(Decimal)]):
        raise AssertionError

    with pytest.raises(DependsResolveFailed, match="'Decimal'"):
        await call(unknown_provider, extras=(1,))


async def test_methods_partials_callables_and_decorated_functions():
    class Thing:
        def method(self, n: int):
            return "method", n

        async def __call__(self, n: int):
            return "call", n

    async def pair(label, n: int):
        return label, n

    @functools.wraps(Thing().method)
    def by_name(**kwargs):
        return "wrapped", kwargs["n"]

    funcs = [Thing().method, Thing(), functools.partial(pair, "partial"), by_name]
    got = await values(NodeCompose(*map(Node, funcs)), extra_args=(1,))
    assert got == [("method", 1), ("call", 1), ("partial", 1), ("wrapped", 1)]


async def test_a_missing_value_names_everything_and_the_run_can_go_on(log):
    @Node()
    def needy(size: int):
        pass

    pc = WorkflowInterpreter(needy >> log.node("b"), extra_args=("text",), extra_kwargs={"sise": 1})
    with pytest.raises(DependsResolveFailed) as caught:
        await pc.run()
    for part in (
        "'size' of 'needy'",
        "type int",
        "WorkflowInterpreter, str",
        "'sise'",
        "extra_args",
    ):
        assert part in str(caught.value)
    pc.jump_to([1])
    await pc.run()
    assert log == ["b"]


async def test_providers_nest_see_operands_and_are_cached_on_request():
    calls = []

    async def base(word: str):
        calls.append(word)
        return word * 2

    def nested(doubled=Depends(base)):
        return doubled + "!"

    def node(a=Depends(nested), b=Depends(base, use_cache=True), c=Depends(base, use_cache=True)):
        return a, b, c

    assert await call(node, "x") == ("xx!", "xx", "xx")
    assert calls == ["x", "x"]
    pc = WorkflowInterpreter(Node(node) >> Node(node), extra_args=("y",))
    await pc.run()
    await pc.run()
    assert calls.count("y") == 6


async def test_a_provider_that_cannot_give_a_value_is_explained():
    def needs(missing: bytes):
        raise AssertionError

    with pytest.raises(DependsInjectFailed, match="gave None"):
        await call(lambda x=Depends(lambda: None): x)
    with pytest.raises(DependsInjectFailed, match="'missing' of 'needs'"):
        await call(lambda x=Depends(needs): x)
    with pytest.raises(ZeroDivisionError):
        await call(lambda x=Depends(lambda: 1 / 0): x)
    with pytest.raises(
        DependsInjectFailed, match="'chicken' needs 'egg' needs 'chicken' is a cycle"
    ):
        await call(lambda x=Depends(chicken): x)
    assert await call(lambda x=Depends(lambda: 0): x) == 0


def chicken(x: Annotated[int, Depends(egg)]):
    raise AssertionError


def egg(x: Annotated[int, Depends(chicken)]):
    raise AssertionError


def test_a_depends_that_could_never_work_is_refused_at_once():
    def both(x: Annotated[int, Depends(int)] = Depends(int)):
        pass

    with pytest.raises(DependsDeclarationError, match="more than one Depends"):
        Node(both)
    with pytest.raises(DependsDeclarationError, match="for generator providers"):
        Depends(int, scope="call")
    with pytest.raises(DependsDeclarationError, match="no scope 'week'"):
        Depends(int, scope="week")
    with pytest.raises(TypeError, match="provider function itself"):
        Depends(5)


async def test_extras_that_are_providers_are_resolved_anew_for_each_run():
    counter = iter(range(1, 9))
    seen = []

    @Node()
    async def node(n: int, label):
        seen.append((n, label))

    def label(n: int):
        return f"run {n}"

    pc = WorkflowInterpreter(
        node >> FUN_BLOCK(node),
        extra_args=(Depends(lambda: next(counter)),),
        extra_kwargs={"label": Depends(label)},
    )
    await pc.run()
    await pc.run()
    assert seen == [(1, "run 1")] * 2 + [(2, "run 2")] * 2
    assert len(pc.sub_interpreters) == 1


async def test_providers_of_addresses_and_offsets():
    @Node()
    def node(
        pc: WorkflowInterpreter[SuspendObjectStream] = Depends(POINTER_DEPENDS),
        address=Depends(ADDR("far")),
        near=Depends(NEAR_OFFSET("near")),
        far=Depends(FAR_OFFSET("far")),
    ):
        return pc.is_running, list(address), near, list(far)

    graph = ALIAS(NOP, "far") >> (node >> NOP >> ALIAS(NOP, "near"))
    assert await values(graph) == [(True, [0], -2, [1, 0])]
    with pytest.raises(DependsInjectFailed, match="use FAR_OFFSET"):
        await run(ALIAS(NOP, "near") >> ALIAS(NOP, "far") >> (node >> NOP))


async def test_signatures_can_be_read_at_every_call(flags):
    seen = []

    def func(x: int):
        seen.append(x)

    node = Node(func)
    func.__annotations__["x"] = str
    flags.NO_DEPENDENCY_META_CACHE = True
    await run(node, extra_args=(1, "text"))
    assert seen == ["text"]


async def test_unhashable_objects_and_nodes_are_providers():
    @dataclass
    class Adder:
        amount: int

        def __call__(self, n: int):
            return n + self.amount

    @Node()
    async def double(n: int):
        return 2 * n

    def node(a=Depends(Adder(1), use_cache=True), b=Depends(double)):
        return a, b

    assert await call(node, extras=(5,)) == (6, 10)
