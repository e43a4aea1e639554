"""Classes and strategies that the tests of values and of the state keeper share."""

import collections
import datetime as dt
import enum
import pathlib
import zoneinfo
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import attrs
import pydantic
from hypothesis import strategies as st


class Colour(enum.Enum):
    RED = "r"
    PAIR = (1, 2)


class Right(enum.IntFlag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: Any
    y: Any = 0


@dataclass
class Box:
    item: Any = None
    more: Any = None


@attrs.define
class Slotted:
    item: Any = None
    _secret: Any = None


@dataclass(frozen=True, slots=True)
class Frozen:
    item: Any


class Message(pydantic.BaseModel, extra="allow"):
    item: Any = None
    role: str = "user"
    _note: Any = pydantic.PrivateAttr(None)


class Stack(list):
    pass


@dataclass
class Order:
    number: int
    paid: bool = False
    notes: list[str] = field(default_factory=list)


def portrait(value):
    """Something that is equal only for the same value of the same type, all the way down.

    It uses no code of the package, so a fault there cannot hide itself.
    """
    if isinstance(value, pydantic.BaseModel):
        inner = [dict(sorted(vars(value).items())), value.model_extra, value.model_fields_set]
        inner.append(value.__pydantic_private__)
    elif is_dataclass(value) or attrs.has(type(value)):
        declared = fields(value) if is_dataclass(value) else attrs.fields(type(value))
        inner = [getattr(value, member.name, "unset") for member in declared]
    elif isinstance(value, dict):
        inner = [item for pair in value.items() for item in pair]
        inner.append(getattr(value, "default_factory", None))
    elif isinstance(value, set | frozenset):
        return type(value), sorted(repr(portrait(item)) for item in value)
    elif isinstance(value, list | tuple | collections.deque):
        inner = [*value, getattr(value, "maxlen", None)]
    elif type(value) is int:
        return int, hex(value)  # ``repr`` refuses an int with thousands of digits.
    else:
        return type(value), repr(value)
    return type(value), [portrait(item) for item in inner]


def nested(levels, wrap, innermost=0):
    value = innermost
    for _ in range(levels):
        value = wrap(value)
    return value


texts = st.text(st.sampled_from('a$."\\\0é\ud83d\ude00\U0001f600'), max_size=4)
zones = st.sampled_from(
    [None, dt.UTC, zoneinfo.ZoneInfo("Europe/Paris"), dt.timezone(dt.timedelta(seconds=-7), "odd")]
)
hashable_leaves = st.one_of(
    st.sampled_from([None, True, False, 0, 1, 1.0, -0.0, "$", "v"]),
    st.just(5000).map(lambda digits: -(10**digits)),
    st.sampled_from([*Colour, Right(3), Right(0), Right.READ, range(1, 9, 2)]),
    st.sampled_from([pathlib.Path("a/b"), pathlib.PureWindowsPath("c:/x")]),
    st.integers(),
    st.floats(),
    texts,
    st.binary(max_size=5),
    st.decimals(allow_nan=False),
    st.fractions(),
    st.complex_numbers(),
    st.uuids(),
    st.dates(),
    st.times(timezones=zones),
    st.datetimes(timezones=zones),
    st.timedeltas(),
)
keys = hashable_leaves | st.tuples(hashable_leaves) | st.builds(Frozen, hashable_leaves)


def _containers(inner):
    lists = st.lists(inner, max_size=3)
    dicts = st.dictionaries(keys, inner, max_size=3)
    return st.one_of(
        lists,
        dicts,
        st.dictionaries(texts, inner, max_size=3),
        st.sets(keys, max_size=3),
        st.frozensets(keys, max_size=3),
        lists.map(tuple),
        lists.map(Stack),
        st.builds(collections.deque, lists, st.sampled_from([None, 5])),
        dicts.map(collections.OrderedDict),
        st.lists(keys, max_size=3).map(collections.Counter),
        st.builds(collections.defaultdict, st.sampled_from([None, list, Box]), dicts),
        *(st.builds(kind, item=inner) for kind in (Box, Slotted, Frozen, Message)),
        st.builds(Message, other=inner),
        st.builds(Point, inner, inner),
    )


values = st.recursive(
    hashable_leaves | st.binary(max_size=3).map(bytearray), _containers, max_leaves=10
)
