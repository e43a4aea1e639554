"""What a durable run's state looks like after a load, also when its classes have changed."""

import collections
import datetime as dt
import enum
import functools
import re
import threading
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from uuid import UUID

import attrs
import pydantic
import pytest

from amrita_trio import SUSPEND, SnapshotError
from amrita_trio.durable import SQLiteStore, run_durable
from tests.support.memory_store import MemoryStore


@dataclass
class Holder:
    item: Any = None


class Point(NamedTuple):
    x: int
    y: Any


class Size(enum.Enum):
    BIG = "big"


async def reloaded(state, blank=None):
    """Save ``state``, and give what a call that passes ``blank``, or the same state, loads."""
    store = MemoryStore()
    await run_durable(SUSPEND, store, run_id="run", state=state)
    result = await run_durable(SUSPEND, store, run_id="run", state=blank or state)
    assert result.state is not state
    return result.state


def nested(levels):
    return functools.reduce(lambda inner, _: [inner], range(levels), 0)


async def test_inspect_run_shows_each_type_as_plain_data(tmp_path):
    values_and_views = [
        ((1, {2}), [1, [2]]),
        ({1: "a", (2, 3): "b"}, {"1": "a", "[2, 3]": "b"}),
        (collections.deque([1], maxlen=5), [1]),
        (collections.Counter("aa"), {"a": 2}),
        (Point(1, 2), [1, 2]),
        (Holder(Holder(7)), {"item": {"item": 7}}),
        (Size.BIG, "big"),
        (Decimal("9.90"), "9.90"),
        (Fraction(1, 3), "1/3"),
        (1.5 + 2j, "(1.5+2j)"),
        (float("-inf"), float("-inf")),
        (b"hi", "XlV"),
        (bytearray(b"hi"), "XlV"),
        (range(1, 9, 2), [1, 9, 2]),
        (re.compile("a+", re.IGNORECASE), "a+"),
        (UUID(int=17), "00000000-0000-0000-0000-000000000011"),
        (PurePosixPath("a/b"), "a/b"),
        (dt.date(2026, 1, 31), "2026-01-31"),
        (dt.datetime(2026, 1, 31, 17, 30, tzinfo=dt.UTC), "2026-01-31T17:30:00+00:00"),
        (dt.timedelta(days=1, milliseconds=500), 86_400.5),
        (pydantic.SecretStr("hidden"), "**********"),
    ]
    state = Holder([value for value, _ in values_and_views])
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        await run_durable(SUSPEND, store, run_id="run", state=state)
        shown = (await store.inspect_run("run")).state
    assert shown == {"item": [view for _, view in values_and_views]}


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (list, ([1, 2],)),
        (set, ({1, 2},)),
        (frozenset, ({1, 2},)),
        (tuple, ((1, 2),)),
        (dict, ({"b": 1, "a": 2},)),
        (collections.Counter, ("aab",)),
        (collections.deque, ([1, 2], 5)),
        (collections.defaultdict, (list, {"a": [1]})),
        (collections.UserList, ([1, 2],)),
        (bytes, (b"hi",)),
        (int, (7,)),
        (float, (1.5,)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
async def test_a_subclass_of_a_standard_type_keeps_its_content_and_attributes(base, arguments):
    kind = type(f"Own{base.__name__}", (base,), {"__module__": __name__})
    value = kind(*arguments)
    value.note = "kept"
    loaded = (await reloaded(Holder(value))).item
    assert (type(loaded), loaded, loaded.note) == (kind, value, "kept")
    for setting in ("maxlen", "default_factory"):
        assert getattr(loaded, setting, None) == getattr(value, setting, None)


@pytest.mark.parametrize(
    "zone",
    [
        dt.timezone(dt.timedelta(hours=-3, minutes=-30)),
        dt.timezone(dt.timedelta(hours=1), "CET"),
        dt.timezone(dt.timedelta(hours=1), "ZZZ"),
    ],
    ids=str,
)
@pytest.mark.parametrize("fold", [0, 1])
async def test_a_fixed_offset_keeps_its_name_and_a_time_its_fold(zone, fold):
    moment = dt.datetime(2026, 10, 25, 2, 30, tzinfo=zone, fold=fold)
    loaded = await reloaded(Holder([moment, moment.timetz(), zone]))
    assert repr(loaded.item) == repr([moment, moment.timetz(), zone])


@pytest.mark.parametrize(
    ("item", "problem"),
    [
        (
            {"k": [0, Point(1, object())]},
            "item['k'][1].y is of type object, which has no stored form. Use a dataclass, an "
            "attrs class, a pydantic model or a standard type, or give a durable run a converter= "
            "with hooks for it",
        ),
        (
            {"a": 1, "b": 2, "c": collections.defaultdict(lambda: 0)},
            "item['c'] is a defaultdict whose factory, <lambda>, cannot be found again. "
            "Use a class such as list, or a function at the top of a module of yours",
        ),
        (
            nested(201),
            f"item{'[0]' * 11} ... {'[0]' * 6} is nested more than 200 levels deep. Flatten it",
        ),
    ],
    ids=["type", "factory", "depth"],
)
async def test_what_cannot_be_saved_is_named_with_its_path_and_the_fix(item, problem):
    with pytest.raises(SnapshotError) as caught:
        await reloaded(Holder(item))
    assert str(caught.value).endswith(f"Holder cannot be saved: {problem}")


async def test_two_hundred_levels_can_be_saved():
    assert (await reloaded(Holder(nested(200)))).item == nested(200)


@dataclass
class Old:
    price: int = 5


@dataclass
class NewDataclass:
    price: int = 0
    plain: str = "default"
    made: list = field(default_factory=lambda: ["made"])


@attrs.define
class NewAttrs:
    price: int = 0
    plain: str = attrs.field(default="DEFAULT", converter=str.lower)
    made: list = attrs.Factory(lambda self: ["made"] * (self.price // 5), takes_self=True)


class NewModel(pydantic.BaseModel):
    price: int = 0
    plain: str = "default"
    made: list = pydantic.Field(default_factory=lambda: ["made"])


@pydantic.dataclasses.dataclass
class NewPydanticDataclass:
    price: int = 0
    plain: str = pydantic.Field(default="default")
    made: list = pydantic.Field(default_factory=lambda: ["made"])


@pytest.mark.parametrize("kind", [NewDataclass, NewAttrs, NewModel, NewPydanticDataclass])
async def test_a_field_that_a_class_has_gained_gets_its_default(kind):
    loaded = await reloaded(Old(), kind())
    assert (type(loaded), loaded.price, loaded.plain, loaded.made) == (kind, 5, "default", ["made"])


@pytest.mark.parametrize(
    "make",
    [
        lambda names: make_dataclass("Order", names),
        lambda names: attrs.make_class("Order", names),
        lambda names: pydantic.create_model("Order", **dict.fromkeys(names, (int, ...))),
    ],
    ids=["dataclass", "attrs", "pydantic"],
)
@pytest.mark.parametrize(
    ("names", "problem"),
    [
        (["price", "size", "weight"], "lacks fields that Order requires: size, weight"),
        (["cost"], "has extra fields, which Order lacks: price"),
    ],
)
async def test_a_class_may_neither_lose_a_field_nor_gain_one_without_a_default(
    make, names, problem
):
    blank = make(names)(**dict.fromkeys(names, 0))
    with pytest.raises(SnapshotError) as caught:
        await reloaded(Old(), blank)
    assert str(caught.value).endswith(f"{problem}. Give a new field a default, and keep old fields")


@pytest.mark.parametrize(
    ("old", "value", "new", "expected"),
    [
        (list[int], [1, 2], set[int], {1, 2}),
        (int, 2, float, 2.0),
        (float, 2.0, int, 2),
        (float, 2.5, int, 2.5),
        (float, -2.5, int, -2.5),
        (str, "big", Size, Size.BIG),
        (str, "no number", int, "no number"),
        (int | None, None, str, None),
        (dict[str, int], {"a": 2}, dict[str, float], {"a": 2.0}),
        (tuple[int, int], (1, 2), tuple[str, float], ("1", 2.0)),
    ],
)
async def test_a_value_follows_a_changed_annotation_unless_it_would_lose_by_that(
    old, value, new, expected
):
    before = make_dataclass("State", [("item", old)])
    after = make_dataclass("State", [("item", new)])
    loaded = await reloaded(before(value), after(None))
    assert repr(loaded.item) == repr(expected)


async def test_an_attribute_that_is_lost_or_made_anew_is_warned_of_with_the_fix():
    @dataclass
    class Shop:
        def __post_init__(self):
            self.visits = 0

    shop = Shop()
    shop.visits = 3
    shop.lock = threading.Lock()
    with pytest.warns(UserWarning) as caught:
        loaded = await reloaded(shop)
    assert vars(loaded) == {"visits": 0}
    assert sorted(str(warning.message) for warning in caught) == [
        "a loaded Shop lacks the attribute 'lock', which is not a field and could not be saved or "
        "restored. Make it a field of a type that can be saved, or have __post_init__ or a "
        "functools.cached_property make it",
        "the attribute 'visits' of a loaded Shop was made anew by __post_init__ or __init__, and "
        "differs from what was saved. To keep its value, make it a field with init=False. If it "
        "is meant to be made anew, make it a functools.cached_property",
    ]


@pytest.mark.parametrize(
    ("make", "spoil"),
    [
        (lambda: [1], lambda item: item.append(2)),
        (lambda: {1}, lambda item: item.add(2)),
        (lambda: {"a": 1}, lambda item: item.update(a=2)),
        (lambda: {"a": 1}, lambda item: item.clear()),
        (lambda: collections.deque([1], 5), lambda item: item.append(2)),
        (lambda: bytearray(b"a"), lambda item: item.extend(b"b")),
    ],
)
async def test_what_post_init_does_to_a_field_at_a_load_is_undone(make, spoil):
    @dataclass
    class Spoiling:
        item: Any

        def __post_init__(self):
            spoil(self.item)

    state = Spoiling(make())
    state.item = make()
    assert repr((await reloaded(state)).item) == repr(make())
