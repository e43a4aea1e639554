"""What the ``change`` of an edit may do to a state, and what it is refused for."""

import dataclasses
import enum
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar

import attrs
import pydantic
import pytest

from amrita_trio import MAP, NOP, SUSPEND, Node
from amrita_trio.durable import StoreError, Workflow, run_durable
from amrita_trio.exceptions import SnapshotError
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.virtual_store import virtual_store_fixture  # noqa: F401
from tests.support.workers import events

pytestmark = pytest.mark.usefixtures("virtual_time")
T = TypeVar("T")


class Tier(enum.Enum):
    GOLD = "gold"


class Options(TypedDict):
    retries: int
    inner: NotRequired["Options"]


class Point(NamedTuple):
    x: int


@dataclass
class Line:
    price: int = 1
    tags: list[str] = field(default_factory=list)


@dataclass
class Gift(Line):
    wrap: bool = False


@dataclass
class Box(Generic[T]):
    item: T


class Customer(pydantic.BaseModel, use_enum_values=True):
    age: int = 0
    tier: Tier | None = None
    since: pydantic.AwareDatetime | None = None
    token: pydantic.SecretStr = pydantic.SecretStr("old")


@dataclass
class Order:
    count: int = 0
    weight: float = 0.5
    total: Decimal | None = None
    mode: Literal["air", "sea"] = "air"
    lines: list[Line] = field(default_factory=lambda: [Line(), Line(2)])
    stock: dict[str, int] = field(default_factory=dict)
    options: Options = field(default_factory=lambda: {"retries": 1})
    pair: tuple[int, str] = (1, "a")
    either: list[int] | list[str] = field(default_factory=list)
    box: Box[int] = field(default_factory=lambda: Box(1))
    customer: Customer = field(default_factory=Customer)
    anything: Any = None
    parts: "list[Order]" = field(default_factory=list)


@attrs.frozen
class Frozen:
    count: int = 0
    lines: list[Line] = attrs.Factory(lambda: [Line(), Line(2)])


async def edited(store, state, change, kind=None):
    workflow = Workflow("flow", NOP, kind or type(state))
    await store.start(workflow, "run", state)
    return await store.edit(workflow, "run", change)


def setting(name, value):
    return lambda state: setattr(state, name, value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (setting("count", "secret"), "count must be int, not str$"),
        (setting("count", None), "count must be int, not None"),
        (setting("total", 9.9), r"total must be Decimal \| None, not float"),
        (setting("mode", "secret"), r"mode must be Literal\['air', 'sea'\]$"),
        (setting("lines", [{"price": 1}]), r"lines\[0\] must be Line, not dict"),
        (setting("lines", [Gift(wrap="no")]), r"lines\[0\].wrap must be bool, not str"),
        (lambda s: s.lines[1].tags.append(5), r"lines\[1\].tags\[0\] must be str, not int"),
        (setting("stock", {"a": "1"}), r"stock\['a'\] must be int"),
        (setting("stock", {1: 1}), "stock<a key> must be str"),
        (lambda s: s.options.update(retries="3"), "options.retries must be int, not str"),
        (lambda s: s.options.update(inner={}), "options.inner.retries is required by Options"),
        (lambda s: s.options.update(retrys=3), "options.retrys is no field of Options"),
        (setting("pair", (1,)), "pair must have 2 items, and has 1"),
        (setting("either", ["a", "b", 1]), r"either\[2\] must be str, not int$"),
        (setting("box", Box("1")), "box.item must be int"),
        (lambda s: setattr(s.customer, "age", "3"), "customer.age must be int"),
        (setting("anything", [Point("1")]), r"anything\[0\].x must be int"),
        (setting("cuont", 3), "cuont is no field of Order"),
        (setting("stock", dict.fromkeys("abcdefghijkl")), "; and 2 more$"),
        (lambda s: {"count": 3}, "left the state as it was, and has returned a dict"),
        (lambda s: s.count == 3, "has returned a bool"),
        ({"count": 3}, "change must be a function"),
    ],
)
async def test_an_edit_of_the_wrong_type_is_refused(store, change, words):
    with pytest.raises(TypeError, match=words):
        await edited(store, Order(), change)
    assert await store.edit(Workflow("flow", NOP, Order), "run", lambda s: None) == Order()
    assert await events(store) == []


async def test_what_the_annotations_allow_is_saved_and_the_history_has_only_the_fields(store):
    def change(order):
        order.weight = 2
        order.lines.append(Gift())
        order.stock["ada@example.org"] = 1
        order.either = ["a"]
        order.customer.since = datetime(2030, 1, 1, tzinfo=UTC)
        order.customer.tier = "gold"

    expected = Order()
    change(expected)
    assert await edited(store, Order(), change) == expected
    assert await events(store) == [("edit", "edited weight, lines, stock, either, customer")]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("count", setting("count", False)),
        ("customer", lambda s: setattr(s.customer, "token", pydantic.SecretStr("new"))),
    ],
)
async def test_a_change_that_does_not_show_is_saved_too(store, name, change):
    await edited(store, Order(), change)
    assert await events(store) == [("edit", f"edited {name}")]


async def test_a_wrong_type_that_the_run_has_left_does_not_hold_up_an_edit(store):
    state = Order(count="3", lines=[Line(), Line(None)])
    assert (await edited(store, state, lambda s: s.lines.pop(0))).lines == [Line(None)]
    workflow = Workflow("flow", NOP, Order)
    with pytest.raises(TypeError, match=r"Order: count must be int, not str$"):
        await store.edit(workflow, "run", setting("count", "4"))
    with pytest.raises(TypeError, match=r"Order: lines\[1\].price must be int, not None$"):
        await store.edit(workflow, "run", lambda s: s.lines.append(Line(None)))


@pytest.mark.parametrize(
    ("state", "change", "expected"),
    [
        (Frozen(), lambda s: attrs.evolve(s, count=3), Frozen(3)),
        (Order(), lambda s: dataclasses.replace(s, count=3), Order(3)),
        (Order(), lambda s: s, Order()),
        (Order(parts=[Order(7)]), lambda s: s.parts.pop(), Order()),
        ({"retries": 1, "inner": {"retries": 2}}, lambda s: s.pop("inner"), {"retries": 1}),
        ({"retries": 1}, lambda s: s | {"retries": 2}, {"retries": 2}),
        (
            {"retries": 1},
            lambda s: s.setdefault("inner", {"retries": 2}),
            {"retries": 1, "inner": {"retries": 2}},
        ),
    ],
)
async def test_a_result_is_the_new_state_unless_it_is_a_part_of_it(store, state, change, expected):
    kind = Options if isinstance(state, dict) else None
    assert await edited(store, state, change, kind) == expected


async def do_nothing(state):
    pass


def fail_halfway(state):
    state.count = 3
    raise KeyError("why")


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (do_nothing, TypeError, "must not be async"),
        (fail_halfway, KeyError, "Nothing has been saved"),
        (setting("anything", threading.Lock()), SnapshotError, "anything is of type lock"),
    ],
)
async def test_a_change_that_goes_wrong_saves_nothing(store, change, kind, words):
    with pytest.raises(kind, match=words):
        await edited(store, Order(), change)
    assert (await store.inspect_run("run")).state["count"] == 0


async def test_a_default_that_a_class_has_gained_is_not_shared_in_the_edit(store):
    def order_of(**defaults):
        fields = [(name, Any, field(default=value)) for name, value in defaults.items()]
        line = dataclasses.make_dataclass("Line", fields)
        return line, dataclasses.make_dataclass("Basket", [("lines", list[line])])

    line, basket = order_of()
    await store.start(Workflow("flow", NOP, basket), "run", basket([line(), line()]))
    _, basket = order_of(place=Shelf())
    state = await store.edit(
        Workflow("flow", NOP, basket), "run", lambda s: setattr(s.lines[0].place, "row", 5)
    )
    assert [line.place.row for line in state.lines] == [5, 0]


@dataclass(unsafe_hash=True)
class Shelf:
    row: int = 0


@Node()
async def lines_of(state: Frozen):
    return state.lines


@Node()
async def double(line: Line):
    line.price *= 2


def mend_in_place(state):
    state.lines[0].price = 10
    state.lines[0].tags = ["mended"]
    state.lines.insert(0, Line(7))
    return attrs.evolve(state, count=1)


async def test_an_item_of_a_map_stays_the_object_in_the_state(store):
    graph = MAP(lines_of, SUSPEND >> double, limit=1, resumable=True) >> SUSPEND >> SUSPEND
    workflow = Workflow("any", graph, Frozen)

    async def go():
        return (await run_durable(graph, store, run_id="run", state=Frozen())).state

    await go()
    for change in (
        lambda s: s.lines.pop(),
        lambda s: s.lines.__setitem__(0, Line(10)),
        lambda s: Frozen(1),
    ):
        with pytest.raises(StoreError, match="item of a MAP that is under way"):
            await store.edit(workflow, "run", change)
    await store.edit(workflow, "run", mend_in_place)
    await go()
    assert await go() == Frozen(1, [Line(7), Line(20, ["mended"]), Line(4)])
    # The MAP is over, so nothing holds its items any longer.
    assert (await store.edit(workflow, "run", lambda s: s.lines.clear())).lines == []
