"""A value comes back from its data the same, or is refused with the path of what is wrong."""

import collections
import datetime as dt
import enum
import functools
import ipaddress
import json
import os
import re
import subprocess
import sys
import threading
import types
import zoneinfo
from contextlib import suppress
from dataclasses import InitVar, dataclass, field, make_dataclass
from decimal import Decimal
from typing import Any, Generic, TypeVar

import attrs
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode, plain
from tests.support.common import ROOT
from tests.support.state_subjects import (
    Box,
    Colour,
    Message,
    Point,
    Slotted,
    nested,
    portrait,
    values,
)

T = TypeVar("T")


def stored(value):
    return json.loads(json.dumps(encode(value, "the value"), allow_nan=False))


def again(value):
    back = decode(stored(value), "the value")
    assert type(back) is type(value)
    return back


@given(values)
def test_a_value_comes_back_the_same_in_value_and_type(value):
    assert portrait(again(value)) == portrait(value)
    json.dumps(plain(stored(value)))


@given(values, st.randoms(use_true_random=True))
def test_damaged_data_gives_only_snapshot_errors(value, rng):
    junk = [None, 3, "x", "record", "enum", [], {}, [[]], {"$": 1}, "os:stat"]
    data = [stored(value)]
    containers = [data]
    for container in containers:  # The list grows as the loop goes.
        items = container.values() if isinstance(container, dict) else container
        containers += [item for item in items if isinstance(item, dict | list) and item]
    victim = rng.choice(containers)
    key = rng.choice(list(victim) if isinstance(victim, dict) else range(len(victim)))
    victim[key] = rng.choice(junk)
    for read in (plain, lambda data: decode(data, "it")):
        with suppress(SnapshotError):
            read(data)


@pytest.mark.parametrize("tag", ["root", "subclass", "converted"])
def test_the_plain_view_reports_a_wrapper_without_content_as_damaged(tag):
    with pytest.raises(SnapshotError, match="damaged"):
        plain({"$": tag, "class": "shop:Tags", "v": {}})


def test_json_stands_for_itself_and_is_copied():
    value = {"a": [1, 2.5, None, True, "é\0\ud800", 10**100], "v": {}}
    data = encode(value, "it")
    assert data == value == plain(data)
    assert data["a"] is not value["a"]
    assert decode(data, "it")["a"] is not data["a"]
    assert again({"$": "tuple", "v": [1]}) == {"$": "tuple", "v": [1]}


class Text(str):
    pass


class Accounts(collections.OrderedDict):
    def __init__(self, owner):
        self.owner = owner


class Bag(collections.UserDict):
    pass


def zero():
    return 0


@pytest.mark.parametrize(
    "value",
    [
        Decimal("1.50"),
        Decimal("sNaN"),
        Text("x"),
        Bag(a=(1,)),
        collections.ChainMap({1: 2}, {3: 4}),
        types.MappingProxyType({"a": (1,)}),
        collections.defaultdict(zero, a=1),
        collections.defaultdict(list[int]),
        dt.datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")),
        pydantic.TypeAdapter(dt.datetime).validate_python("2026-01-01T00:00+05:30"),
        zoneinfo.ZoneInfo("Asia/Tokyo"),
        re.compile("a+", re.I),
        ipaddress.ip_interface("10.0.0.1/8"),
        pydantic.HttpUrl("https://example.com/a?b"),
        pydantic.PostgresDsn("postgres://a:1,b:2/db"),
        pydantic.NameEmail("Ada", "ada@example.com"),
        pydantic.ByteSize(5),
        pydantic.RootModel[list[int]]([1]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_less_common_types(value):
    assert portrait(again(value)) == portrait(value)


def test_a_subclass_of_a_collection_keeps_its_attributes():
    accounts = Accounts("Ada")
    accounts.update(b=1, a=2)
    accounts.move_to_end("b")
    assert (again(accounts).owner, list(again(accounts))) == ("Ada", ["a", "b"])
    assert plain(stored(accounts)) == {"a": 2, "b": 1}


def test_a_model_is_not_validated_again_and_hides_its_secrets():
    class Account(pydantic.BaseModel, frozen=True, extra="allow"):
        cents: int = pydantic.Field(alias="euros")
        token: pydantic.SecretStr
        plan: str = "free"
        _seen: list = pydantic.PrivateAttr(default_factory=list)
        _lock: Any = pydantic.PrivateAttr(default_factory=threading.Lock)

        @pydantic.field_validator("cents")
        @classmethod
        def to_cents(cls, euros):
            return euros * 100

        @functools.cached_property
        def handle(self):
            return object()

    account = Account(euros=2, token="hunter2", cents="an extra")
    account._seen.append(account.handle and 1)
    back = again(account)
    assert (back.cents, back.token.get_secret_value(), back._seen) == (200, "hunter2", [1])
    assert back.model_extra == {"cents": "an extra"}
    assert back.model_fields_set == account.model_fields_set
    assert back._lock.acquire(blocking=False)
    assert "hunter2" not in str(plain(stored(account)))


@pytest.mark.skipif(
    "url_preserve_empty_path" not in pydantic.ConfigDict.__annotations__,
    reason="this pydantic always adds the slash",
)
def test_a_url_with_an_empty_path_gains_no_slash():
    class Account(pydantic.BaseModel, url_preserve_empty_path=True):
        home: pydantic.AnyUrl

    assert str(again(Account(home="https://example.com")).home) == "https://example.com"


def test_what_model_post_init_makes_is_made_again():
    class Agent(pydantic.BaseModel):
        log: list[str] = []
        _client: Any = None

        def model_post_init(self, context):
            self._client = threading.Lock()
            self.log.append("made")

    back = again(Agent())
    assert (back.log, back._client.locked()) == (["made"], False)


def test_a_model_that_was_constructed_without_a_field():
    class Strict(pydantic.BaseModel):
        needed: int

    assert vars(again(Strict.model_construct())) == {}


def test_setup_makes_the_other_attributes_and_changes_no_field():
    @dataclass
    class Shop:
        orders: list
        price: int
        visits: int = field(init=False, default=0)
        gate: Any = field(init=False, compare=False, default_factory=lambda: [threading.Lock()])
        rate: InitVar[int] = 2

        def __post_init__(self, rate):
            self.price *= rate
            self.orders.append(Box(len(self.orders)))
            self.orders[0].item += 10
            self.first = self.orders[0]
            self.lock = threading.Lock()

    shop = Shop([], 5)
    shop.visits = 3
    back = again(shop)
    assert (back.orders, back.price, back.visits) == ([Box(10)], 10, 3)
    assert back.first is back.orders[0]
    assert not back.lock.locked() and not back.gate[0].locked()


def test_attrs_converters_run_once():
    @attrs.frozen(cache_hash=True)
    class Price:
        _cents: int = attrs.field(converter=lambda euros: euros * 100)

    assert {again(Price(2))} == {Price(2)}


def test_an_init_written_by_hand_and_a_field_behind_a_property():
    @dataclass
    class Own:
        size: int

        def __init__(self, size):
            self.size = size + 1
            self.lock = threading.Lock()

    Own.size = property(lambda self: self._size, lambda self, size: setattr(self, "_size", size))
    back = again(Own(1))
    assert (back.size, back.lock.locked()) == (2, False)


def test_a_child_that_knows_its_parent():
    @dataclass
    class Tree:
        children: list
        parent: Any = field(init=False, compare=False, repr=False, default=None)

        def __post_init__(self):
            for child in self.children:
                child.parent = self

    back = again(Tree([Tree([])]))
    assert back.children[0].parent is back


def test_a_setup_that_cannot_be_repeated():
    @dataclass
    class Keyed:
        seed: InitVar[int]

        def __post_init__(self, seed):
            self.key = seed

    @dataclass
    class Picky:
        items: list

        def __post_init__(self):
            self.first = self.items[0]

    with pytest.raises(SnapshotError, match=r"'key'.*Make it a field"):
        stored(Keyed(1))
    picky = Picky([1])
    picky.items.clear()
    with pytest.warns(UserWarning, match="lacks first.*IndexError"):
        assert again(picky).items == []


def test_namesakes_are_told_apart():
    twins = [make_dataclass("Twin", ["x"], slots=True)(1) for _ in range(3)]
    assert list(map(type, again(twins))) == list(map(type, twins))


def test_an_enum_is_found_by_name_and_then_by_value():
    data = stored(Colour.RED)
    assert (
        decode(data | {"v": ["other"]}, "it") is decode(data | {"name": "OLD"}, "it") is Colour.RED
    )
    with pytest.raises(SnapshotError, match="'OLD', which Colour no longer has"):
        decode(data | {"name": "OLD", "v": [5]}, "it")
    odd = enum.Enum("Odd", {"ONE": object()})
    assert again(odd.ONE) is odd.ONE


@pytest.mark.parametrize("value", [7, "seven", (7, "up")])
def test_an_enum_member_is_stored_with_its_value_for_when_it_is_renamed(value):
    data = stored(enum.Enum("Level", {"OLD": value}).OLD)
    assert (data["name"], decode(data["v"][0], "it")) == ("OLD", value)


SCRIPT = """
import json, sys
from dataclasses import dataclass
from typing import Generic, TypeVar
import pydantic
from amrita_trio._values import decode, encode
T = TypeVar("T")
class Page(pydantic.BaseModel, Generic[T]):
    item: T
@dataclass(slots=True)
class Item:
    n: int
def local():
    @dataclass(slots=True)
    class Local:
        n: int
    return Local
def make(kind):
    return [Page[list[Item] | None](item=[Item(1)]), kind(2)]
def main():
    kind = local()
    back = sys.argv[1:] and decode(json.loads(sys.argv[1]), "it")
    assert not back or (back == make(kind) and type(back[0]) is type(make(kind)[0]))
    print(json.dumps(encode(make(kind), "it")))
if __name__ == "__main__":
    main()
"""


def test_another_process_finds_main_generic_and_local_classes(tmp_path):
    (tmp_path / "app.py").write_text(SCRIPT)
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    data = []
    for how in (["app.py"], ["-c", "import app; app.main()"], ["app.py"]):
        command = [sys.executable, *how, *data]
        data = [subprocess.check_output(command, cwd=tmp_path, env=env, text=True)]


def test_nothing_is_imported_and_only_data_classes_are_built(monkeypatch):
    lazy = types.ModuleType("lazy")
    lazy.__getattr__ = pytest.fail
    monkeypatch.setitem(sys.modules, "lazy", lazy)
    for name in ("lazy:Thing", "this:Thing", "threading:Thread", "os:getpid", "builtins:type"):
        for tag in ("record", "subclass", "worded", "secret", "enum", "converted"):
            with pytest.raises(SnapshotError, match="it cannot be loaded"):
                decode({"$": tag, "class": name, "v": []}, "it")
        with pytest.raises(SnapshotError, match="needs the factory"):
            decode({"$": "defaultdict", "factory": name, "v": []}, "it")
    assert "this" not in sys.modules


class Zone(dt.tzinfo):
    def utcoffset(self, moment):
        return moment and dt.timedelta(hours=moment.month)


def test_another_librarys_fixed_zone_keeps_its_offset():
    fixed = type("Fixed", (dt.tzinfo,), {"utcoffset": lambda *_: dt.timedelta(hours=2)})
    assert again(dt.time(1, tzinfo=fixed())).isoformat() == "01:00:00+02:00"


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (threading.Lock(), "it is of type lock"),
        (Box([0, {"k": Slotted(secret=len)}]), r"item\[1\]\['k'\]._secret is of type builtin"),
        (Message(extra=Point(0, object())), r"extra.y is of type object.*converter="),
        ({object(): 1}, "<a key> is of type object"),
        (collections.defaultdict(lambda: 0), "it is a defaultdict whose factory, <lambda>"),
        ([dt.datetime(2026, 1, 1, tzinfo=Zone())], r"\[0\] has a time zone of type Zone"),
    ],
)
def test_a_refusal_gives_the_path(value, message):
    with pytest.raises(SnapshotError, match=f"^the value cannot be saved: {message}"):
        stored(value)


def test_cycles_and_what_is_too_deep_or_too_large_are_refused():
    box = Box([1])
    box.item.append(box)
    for value, message in [
        (box, r"item\[1\] leads back"),
        (nested(5000, lambda inner: [inner]), "more than 200 levels"),
        (nested(100, lambda inner: [inner, inner]), "larger than 256 MB"),
        (["x" * 2**20] * 300, "larger than 256 MB"),
    ]:
        with pytest.raises(SnapshotError, match=message):
            stored(value)
    for wrap in (Box, lambda inner: {1: inner}, lambda inner: Message(item=inner)):
        again(nested(200, wrap))
        plain(stored(nested(200, wrap)))
    for read in (plain, lambda data: decode(data, "it")):
        with pytest.raises(SnapshotError, match="nested"):
            read(nested(5000, lambda inner: [inner]))


class Page(pydantic.BaseModel, Generic[T]):
    item: T


def test_a_generic_model_keeps_its_parameters():
    for page in (Page[int](item=1), Page[Page[str]](item={"item": "x"})):
        assert portrait(again(page)) == portrait(page)


def test_a_generic_model_is_made_again_from_its_parameters():
    data = json.dumps(encode(Page[bytes](item=b"x"), "it"))
    forgotten = json.loads(data.replace("Page[bytes]", "Page[not made yet]"))
    assert forgotten != json.loads(data)
    assert type(decode(forgotten, "it")) is Page[bytes]


def test_the_size_of_short_strings_counts_their_quotes_and_commas(monkeypatch):
    monkeypatch.setattr("amrita_trio._values._encoder.MAX_SIZE", 4000)
    assert len(json.dumps(stored(["x"] * 980), separators=",:")) == 3921
    with pytest.raises(SnapshotError, match="larger than"):
        stored(["x"] * 1001)
