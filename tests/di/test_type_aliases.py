"""An alias means what it would mean if it were written out."""

import json
import sys

import pytest

from amrita_trio import DependsResolveFailed, MatcherFactory, Node, WorkflowInterpreter
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.exceptions import SnapshotError
from tests.support.annotations import POSTPONED, module_of, needs_type_statement
from tests.support.common import values

MAYBE = 'Maybe = TypeAliasType("Maybe", Optional[T], type_params=(T,))\n'
both_styles = pytest.mark.parametrize("header", ["", POSTPONED], ids=["plain", "postponed"])


def statement(*case):
    return pytest.param(*case, marks=needs_type_statement)


def node_of(monkeypatch, aliases, annotation, header=""):
    source = f"{aliases}\nasync def node(wanted: {annotation}): return wanted"
    module = module_of(monkeypatch, source, header)
    return Node(module.node), module


@both_styles
@pytest.mark.parametrize(
    ("aliases", "annotation"),
    [
        (MAYBE, "Maybe[Basket]"),
        (MAYBE, "Maybe[Maybe[Basket]]"),
        (MAYBE, "Maybe['Basket']"),
        (MAYBE, "Optional['Maybe[Basket]']"),
        (MAYBE, "Annotated[Maybe[Basket], []]"),
        (MAYBE, "Annotated['Maybe[Basket]', 'a note']"),
        (MAYBE, "Union[bytes, Maybe[Basket]]"),
        (MAYBE + "Mine = NewType('Mine', Basket)", "Maybe[Mine]"),
        (MAYBE + "V = TypeVar('V', bound=Maybe[Basket])", "V"),
        (MAYBE + "Old = Union[bytes, Maybe[T]]", "Old[Basket]"),
        ("Text = TypeAliasType('Text', 'T | None', type_params=(T,))", "Text[Basket]"),
        ("Loop = TypeAliasType('Loop', Union['Loop', Basket])", "Loop"),
        ("Loop = Union['Loop', Basket]", "Loop"),
        statement("type Maybe[T] = T | None", "Maybe[Basket]"),
        statement("type Same[T] = T", "Same[Same[Basket]]"),
        statement("type Second[A, B] = B", "Second[object, Basket]"),
        statement("type Either[A, B] = list[B] | A", "Either[Basket, object]"),
        statement("type Last[*Ts, T] = tuple[*Ts] | T", "Last[object, object, Basket]"),
        statement("type Or[**P, T] = Callable[P, T] | T", "Or[[int], Basket]"),
        statement("type Maybe[T] = T | None\ntype Outer[T] = Maybe[T] | bytes", "Outer[Basket]"),
        statement("type Tree[T] = list[Tree[T]] | T", "Tree[Basket]"),
        statement("type Deep[T] = Deep[list[T]] | T", "Deep[Basket]"),
        statement("type A = B | Basket\ntype B = A | bytes", "B"),
        pytest.param(
            "type Maybe[T = Basket] = T | None",
            "Maybe",
            marks=pytest.mark.skipif(sys.version_info < (3, 13), reason="needs Python 3.13"),
        ),
    ],
)
async def test_a_parameter_gets_what_its_alias_stands_for(monkeypatch, aliases, annotation, header):
    node, module = node_of(monkeypatch, aliases, annotation, header)
    basket = module.Basket()
    assert await values(node, extra_args=["text", basket]) == [basket]
    with pytest.raises(DependsResolveFailed, match="'wanted'"):
        await values(node, extra_args=["text"])


@needs_type_statement
async def test_aliases_that_only_name_each_other_fit_nothing(monkeypatch):
    node, _ = node_of(monkeypatch, "type A = B\ntype B = A", "A")
    with pytest.raises(DependsResolveFailed, match="'wanted'"):
        await values(node)


@needs_type_statement
@both_styles
async def test_a_type_parameter_of_the_function_has_its_bound(monkeypatch, header):
    source = "type Maybe[T] = T | None\nasync def node[B: Basket](it: Maybe[B]): return it"
    module = module_of(monkeypatch, source, header)
    basket = module.Basket()
    assert await values(Node(module.node), extra_args=[basket]) == [basket]


@pytest.mark.parametrize(
    ("aliases", "annotation"),
    [
        ("Of = TypeAliasType('Of', Table[T], type_params=(T,))", "Of[Basket]"),
        (MAYBE, "Table[Maybe[Basket]]"),
        ("Mine = NewType('Mine', Basket)", "Table[Mine]"),
        ("", "Table[Annotated[Basket, 'a note']]"),
    ],
)
async def test_the_arguments_of_a_generic_are_seen_through(monkeypatch, aliases, annotation):
    tables = "\nclass Words(Table[str]): pass\nclass Baskets(Table[Basket]): pass"
    node, module = node_of(monkeypatch, aliases + tables, annotation)
    baskets = module.Baskets()
    assert await values(node, extra_args=[module.Words(), baskets]) == [baskets]


@needs_type_statement
async def test_recursive_aliases_can_be_compared(monkeypatch):
    aliases = "type Json = list[Json] | int\nclass Documents(Table[Json]): pass"
    node, module = node_of(monkeypatch, aliases, "Table[Json]")
    documents = module.Documents()
    assert await values(node, extra_args=[documents]) == [documents]


async def test_an_alias_of_a_generic_model(monkeypatch):
    aliases = (
        "import pydantic\n"
        "class Page(pydantic.BaseModel, Generic[T]): item: T\n"
        "Of = TypeAliasType('Of', Page[U], type_params=(U,))"
    )
    node, module = node_of(monkeypatch, aliases, "Of[int]")
    page = module.Page[int](item=1)
    assert await values(node, extra_args=[module.Page[str](item="a"), page]) == [page]


@pytest.mark.parametrize(
    ("aliases", "annotation", "operand"),
    [
        ("Price = NewType('Price', float)", "Price", 3),
        statement("type Json = list[Json] | float", "Json", 3),
        ("Low = TypeAliasType('Low', Literal[1, 2])", "Literal[Low, 9]", 2),
        ("Row = typing_extensions.TypedDict('Row', {'a': int})", "Row", {"a": 1}),
    ],
)
async def test_an_operand_fits_through_an_alias(monkeypatch, aliases, annotation, operand):
    node, _ = node_of(monkeypatch, aliases, f"{annotation} = None")
    assert await WorkflowInterpreter(node).call_sub([0], operand) == operand


@both_styles
@pytest.mark.parametrize(
    ("annotation", "expected"),
    [
        ("Given[str]", "inner"),
        ("Same[Given[str]]", "inner"),
        ("Annotated[Given[str], 'a note']", "inner"),
        ("Annotated[Given[str], Depends(outer)]", "outer"),
    ],
)
async def test_a_provider_within_an_alias(monkeypatch, annotation, expected, header):
    aliases = (
        "inner, outer = lambda: 'inner', lambda: 'outer'\n"
        "Given = TypeAliasType('Given', Annotated[T, Depends(inner)], type_params=(T,))\n"
        "Same = TypeAliasType('Same', T, type_params=(T,))"
    )
    node, _ = node_of(monkeypatch, aliases, annotation, header)
    assert await values(node, extra_args=["extra"]) == [expected]


@needs_type_statement
async def test_an_alias_may_name_a_provider_that_is_defined_after_the_node(monkeypatch):
    node, module = node_of(monkeypatch, "type Given = Annotated[str, Depends(later)]", "Given")
    module.later = lambda: "provided"
    assert await values(node) == ["provided"]


async def test_providers_and_handlers_see_through_aliases(monkeypatch):
    source = """
from amrita_trio import BaseEvent, on_event
heard = []

class Paid(BaseEvent[str]):
    event_type = "paid"
    def get_event_type(self): return "paid"

def provider(basket: Maybe[Basket]): return basket

@on_event("paid").handle()
async def handler(mine: Maybe[Basket], event: Maybe[Paid], given=Depends(provider)):
    heard.extend([mine, event, given])
"""
    module = module_of(monkeypatch, MAYBE + source)
    event = module.Paid()
    basket = module.Basket()
    await MatcherFactory.trigger_event(event, "text", basket)
    assert module.heard == [basket, event, basket]


# The state of a durable run


def saved(state):
    keeper = StateKeeper(state, None)
    assert keeper.scan(60)
    root, parts = keeper.drain()
    return json.loads(root), parts


def state_module(monkeypatch, aliases, annotation, header=""):
    source = f"{aliases}\n@dataclasses.dataclass\nclass State:\n    field: {annotation}"
    return module_of(monkeypatch, source, header)


@both_styles
@pytest.mark.parametrize(
    ("aliases", "annotation"),
    [
        (MAYBE, "Maybe[Callable]"),
        (MAYBE, "list[Maybe[Maybe[Callable]]]"),
        ("Text = TypeAliasType('Text', 'Callable | None')", "Text"),
        statement("@dataclasses.dataclass\nclass Box[B]: item: B", "Box[Callable]"),
    ],
)
def test_a_field_that_cannot_be_saved_is_found_at_once(monkeypatch, aliases, annotation, header):
    module = state_module(monkeypatch, aliases, annotation, header)
    with pytest.raises(SnapshotError, match=r"field.* is of type Callable"):
        StateKeeper(module.State(print), None)


def test_a_renamed_class_is_found_through_a_generic_alias(monkeypatch):
    record = "@dataclasses.dataclass\nclass {}: text: str"
    old = state_module(monkeypatch, MAYBE + record.format("Label"), "Maybe[Label]")
    new = state_module(monkeypatch, MAYBE + record.format("Tag"), "Maybe[Tag]")
    stored = saved(old.State(old.Label("a")))
    del old.Label
    keeper = StateKeeper(new.State(None), None)
    keeper.load(*stored)
    assert keeper.state == new.State(new.Tag("a"))


@needs_type_statement
@pytest.mark.parametrize(
    "alias",
    [
        "type Tree[T] = T | list[Tree[T]]",
        "type Tree[T] = T | list[Tree[list[T]]] | dict[str, Tree[set[T]]]",
        "type Tree[T] = T | Tree[T] | list[Missing]",
    ],
)
def test_a_state_with_a_recursive_alias_is_saved(monkeypatch, alias):
    module = state_module(monkeypatch, alias, "Tree[int]")
    keeper = StateKeeper(module.State(0), None)
    keeper.load(*saved(module.State([[1], [[2]]])))
    assert keeper.state == module.State([[1], [[2]]])
