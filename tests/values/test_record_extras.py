"""What a record holds beside its fields comes back, or the user is warned."""

import collections
import functools
import json
import threading
from dataclasses import dataclass, field, make_dataclass
from typing import Any, Generic, NamedTuple, NewType, TypeVar

import attrs
import pydantic
import pytest
from cattrs.preconf.json import make_converter

from amrita_trio import SUSPEND, Node
from amrita_trio._values import decode, encode, plain
from amrita_trio.durable import SQLiteStore, run_durable
from amrita_trio.durable._state.keeper import StateKeeper

T = TypeVar("T")


def stored(value):
    return json.loads(json.dumps(encode(value, "the value")))


def again(value):
    return decode(stored(value), "the value")


@dataclass
class Plain:
    number: int = 0
    retries = 0  # No field, as it has no annotation.


@attrs.define(slots=False)
class Defined:
    number: int = 0
    retries = 0


class Base:
    __slots__ = ("__typename__", "note", "retries")


@dataclass(slots=True)
class Slotted(Base):
    number: int = 0


@pydantic.dataclasses.dataclass(config={"extra": "allow"})
class Checked:
    number: int = 0


class Row(NamedTuple):
    number: int = 0


class OpenRow(Row):
    pass


class Model(pydantic.BaseModel):
    __slots__ = ("note",)
    number: int = 0


@dataclass
class SetUp:
    number: int = 0

    def __post_init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize("name", ["note", "retries", "__typename__"])
@pytest.mark.parametrize("kind", [Plain, Defined, Slotted, Checked, OpenRow, Model, SetUp])
def test_an_attribute_that_is_no_field_comes_back(kind, name):
    record = kind(number=7)
    object.__setattr__(record, name, {"seen": (1, 2)})
    back = again(record)
    assert (type(back), back.number, getattr(back, name)) == (kind, 7, {"seen": (1, 2)})
    assert "seen" not in str(plain(stored(record)))


def test_the_extras_of_a_pydantic_dataclass_come_back():
    assert vars(again(Checked(number=1, colour="red"))) == {"number": 1, "colour": "red"}


@pytest.mark.parametrize("kind", [Plain, Defined, Slotted, Checked, OpenRow, Model, SetUp])
@pytest.mark.parametrize("value", [threading.Lock(), [threading.Lock()]])
def test_one_that_cannot_be_saved_is_reported_once(kind, value):
    records = [kind(number=number) for number in range(3)]
    for record in records:
        object.__setattr__(record, "note", value)
    with pytest.warns(UserWarning, match=f"{kind.__name__} lacks the attribute 'note'") as seen:
        assert again(records) == records
    assert len(seen) == 1


@dataclass
class Counting:
    items: list

    def __post_init__(self):
        self.calls = 0
        self.by_number = {item.number: item for item in self.items}


def test_what_the_setup_makes_stays_as_it_is_made_and_a_difference_is_reported():
    counting = Counting([Plain(1)])
    back = again(counting)
    assert back.by_number[1] is back.items[0]
    counting.calls = 3
    with pytest.warns(UserWarning, match="'calls' of a loaded Counting was made anew.*init=False"):
        assert again(counting).calls == 0


@pytest.mark.parametrize("base", [object, pydantic.BaseModel])
def test_an_extra_that_has_become_a_field_keeps_its_value(base):
    old = Plain(1)
    old.calls = 3
    keeper = StateKeeper(old, None)
    assert keeper.scan(60)
    root, parts = keeper.drain()
    if base is object:
        new = make_dataclass("New", ["number", ("calls", int, field(init=False, default=0))])
    else:
        new = pydantic.create_model("New", number=(int, 0), calls=(int, 0))
    assert StateKeeper.of_class(new, None).load(json.loads(root), parts).calls == 3


def test_a_link_that_the_parent_makes_is_no_loss():
    @dataclass
    class Parent:
        children: list

        def __post_init__(self):
            for place, child in enumerate(self.children):
                child.parent = self
                child.place = place

    back = again(Parent([Plain(), Plain()]))
    assert back.children[1].parent is back
    assert back.children[1].place == 1


def test_records_that_all_know_each_other_are_saved_without_those_links():
    records = [Plain(number) for number in range(30)]
    for record in records:
        record.peers = [other for other in records if other is not record]
    with pytest.warns(UserWarning, match="lacks the attribute 'peers'"):
        assert again(records) == records


@pytest.mark.parametrize("define", [dataclass, attrs.define, attrs.frozen(cache_hash=True)])
def test_caches_and_bookkeeping_are_neither_saved_nor_missed(define):
    @define
    class Cached(Generic[T]):
        number: int

        @functools.cached_property
        def token(self):
            return "secret"

    record = Cached[int](1)
    assert record.token == "secret"
    assert stored(record).keys() == {"$", "class", "v"}
    assert stored(record)["v"] == {"number": 1}
    assert again(record).token == "secret"


def test_a_field_that_a_built_in_base_keeps():
    @dataclass
    class Failure(OSError):
        errno: int

    assert again(Failure(5)).errno == 5


def test_an_attribute_that_a_converter_drops_is_reported():
    code = NewType("code", str)
    converter = make_converter()
    converter.register_unstructure_hook(code, str.upper)
    converter.register_structure_hook(code, lambda text, _: text.lower())
    kind = make_dataclass("Hooked", [("word", code), ("items", list[Plain])])
    keeper = StateKeeper(kind("a", [Plain()]), converter)
    keeper.state.items[0].note = "lost"
    assert keeper.scan(60)
    root, parts = keeper.drain()
    with pytest.warns(UserWarning, match="Plain lacks the attribute 'note'"):
        keeper.load(json.loads(root), parts)


@dataclass
class Shop:
    orders: Any = field(default_factory=collections.deque)


async def test_a_durable_run_keeps_what_a_node_adds_to_its_state(tmp_path):
    @Node()
    async def remember(shop: Shop):
        shop.log = ["entry " * 20] * 500

    @Node()
    async def count(shop: Shop):
        shop.orders.append(len(shop.log))

    with SQLiteStore(tmp_path / "runs.db") as store:
        for _ in range(2):
            result = await run_durable(
                remember >> SUSPEND >> count, store, run_id="a", state=Shop()
            )
    assert list(result.state.orders) == [500]
