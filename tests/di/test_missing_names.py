"""A name that only a type checker knows spoils no annotation but the one that uses it."""

import json

import pytest

from amrita_trio import DependsResolveFailed, Node
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.exceptions import SnapshotError
from tests.support.annotations import (
    POSTPONED,
    module_of,
    needs_lazy_annotations,
    needs_type_statement,
)
from tests.support.common import values

each_style = pytest.mark.parametrize(
    "header",
    [pytest.param("", id="lazy", marks=needs_lazy_annotations), pytest.param(POSTPONED, id="text")],
)
# The last two raise AttributeError and TypeError, where the others raise NameError.
each_unknown = pytest.mark.parametrize(
    "unknown", ["Missing", "Missing[int] | None", "list[some.Missing]", "attrs.Nope", "Basket[int]"]
)


class Missing:
    """The modules under test do not define this class, so it can match only by its name."""


@each_style
@each_unknown
@pytest.mark.parametrize(
    "definition",
    [
        "async def node({}): return given",
        "class Callee:\n  async def __call__(self, {}): return given\nnode = Callee()",
        "class Owner:\n  async def method(self, {}): return given\nnode = Owner().method",
        "async def whole(first, {}): return given\nnode = functools.partial(whole, 1)",
        "async def inner({}): return given\n"
        "@functools.wraps(inner)\nasync def node(**named): return await inner(**named)",
        "def provider({}): return given\nasync def node(it=Depends(provider)): return it",
    ],
    ids=["function", "object", "method", "partial", "wrapper", "provider"],
)
async def test_the_provider_of_another_parameter_is_kept(monkeypatch, definition, unknown, header):
    parameters = f"given: Annotated[str, Depends(lambda: 'provided')], other: {unknown} = None"
    module = module_of(monkeypatch, definition.format(parameters), header)
    assert await values(Node(module.node), extra_args=["extra"]) == ["provided"]


@each_style
async def test_a_provider_beside_the_missing_name_sees_the_globals_as_they_are(monkeypatch, header):
    source = (
        "pool = 'old'\nasync def node(it: Annotated[Missing, Depends(lambda: pool)]): return it"
    )
    module = module_of(monkeypatch, source, header)
    node = Node(module.node)
    assert await values(node) == ["old"]
    module.pool = "new"
    assert await values(node) == ["new"]
    del module.pool
    with pytest.raises(NameError, match="pool"):
        await values(node)


@each_style
async def test_a_dataclass_as_a_provider(monkeypatch, header):
    source = """
        @dataclasses.dataclass
        class Service:
            url: Annotated[str, Depends(lambda: "provided")]
            basket: Basket
            client: Missing

        async def node(service=Depends(Service)): return service
    """
    module = module_of(monkeypatch, source, header)
    basket = module.Basket()
    client = Missing()
    [service] = await values(Node(module.node), extra_args=[client, basket])
    assert (service.url, service.basket, service.client) == ("provided", basket, client)


@needs_lazy_annotations
async def test_local_names_are_kept(monkeypatch):
    source = """
        def make(word):
            if TYPE_CHECKING:
                from elsewhere import Missing
            async def node(it: Annotated[str, Depends(lambda: word)], other: Missing | None):
                return it, other
            return node
    """
    node = Node(module_of(monkeypatch, source).make("local"))
    other = Missing()
    assert await values(node, extra_args=[other]) == [("local", other)]


@each_style
async def test_a_name_that_is_defined_after_the_node_is_found(monkeypatch, header):
    source = "async def node(it: Annotated[str, Depends(functools.partial(str, LATER))]): return it"
    module = module_of(monkeypatch, source, header)
    node = Node(module.node)
    module.LATER = "later"
    assert await values(node) == ["later"]


@each_style
@pytest.mark.parametrize("annotation", ["Missing | bytes", "Annotated[str, Depends(Missing)]"])
async def test_the_error_names_what_is_missing(monkeypatch, annotation, header):
    module = module_of(monkeypatch, f"async def node(it: {annotation}) -> Other: pass", header)
    with pytest.raises(DependsResolveFailed, match="uses 'Missing', which is not defined"):
        await values(Node(module.node), extra_args=["extra"])


@needs_lazy_annotations
async def test_an_alias_keeps_its_provider_and_its_other_members(monkeypatch):
    source = """
        type Given = Annotated[Missing, Depends(lambda: "provided")]
        type Either = Missing | Basket
        async def node(given: Given, either: Either): return given, either
    """
    module = module_of(monkeypatch, source)
    basket = module.Basket()
    assert await values(Node(module.node), extra_args=[basket]) == [("provided", basket)]


@needs_type_statement
@pytest.mark.parametrize("limit", ["Missing", "(Missing, bytes)"])
async def test_a_type_variable_may_be_limited_to_a_missing_name(monkeypatch, limit):
    module = module_of(monkeypatch, f"async def node[M: {limit}](it: M): return it")
    extra = Missing()
    assert await values(Node(module.node), extra_args=[extra]) == [extra]


# The state of a durable run


def keeper_of(module, **fields):
    state = module.State(**fields)
    if type(state) is dict:
        return StateKeeper(state, None, typed_dict=module.State)
    return StateKeeper(state, None)


each_record = pytest.mark.parametrize(
    "head",
    [
        "@dataclasses.dataclass\nclass State:",
        "@attrs.define\nclass State:",
        "class State(TypedDict):",
        "class State(typing_extensions.TypedDict):",
    ],
    ids=["dataclass", "attrs", "TypedDict", "extensions"],
)


@each_style
@each_record
@each_unknown
def test_the_other_fields_are_checked(monkeypatch, head, unknown, header):
    module = module_of(monkeypatch, f"{head}\n  other: {unknown}\n  hook: Callable", header)
    with pytest.raises(SnapshotError, match="hook is of type Callable"):
        keeper_of(module, other=None, hook=print)


@each_style
@each_record
def test_the_other_fields_follow_a_changed_annotation(monkeypatch, head, header):
    old, new = (
        module_of(monkeypatch, f"{head}\n  other: Missing\n  tags: {container}[str]", header)
        for container in ("list", "set")
    )
    writer = keeper_of(old, other=1, tags=["a"])
    assert writer.scan(60)
    root, parts = writer.drain()
    reader = keeper_of(new, other=None, tags=set())
    reader.load(json.loads(root), parts)
    assert reader.state == new.State(other=1, tags={"a"})
