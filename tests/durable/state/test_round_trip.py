"""Where a value differs from what a converter has made of it."""

import collections
import datetime as dt
import enum
import math
import zoneinfo
from dataclasses import dataclass, field
from typing import Any

import pydantic
import pytest

from amrita_trio.durable._state.round_trip import find_difference

PARIS = dt.datetime(2026, 1, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"))
PARIS_BY_OFFSET = dt.datetime.fromisoformat(PARIS.isoformat())


class Level(enum.IntEnum):
    LOW = 1


@dataclass
class Record:
    item: Any
    note: Any = field(default=None, compare=False)


class Model(pydantic.BaseModel, extra="allow"):
    pass


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Picky(Plain):
    __hash__ = None

    def __eq__(self, other):
        return False


class PickyChild(Picky):
    pass


def unsavable(**entries):
    return collections.defaultdict(lambda: 0, entries)


@pytest.mark.parametrize(
    ("original", "loaded"),
    [
        (1, 1.0),
        (Level.LOW, Level.LOW),
        ([math.nan], [float("nan")]),
        (PARIS, PARIS.replace()),
        (PARIS_BY_OFFSET, PARIS_BY_OFFSET.astimezone(dt.UTC)),
        (dt.time(1), dt.time(1)),
        ({(0,), (8,), (16,)}, {(16,), (8,), (0,)}),
        (Plain(a=[math.nan]), Plain(a=[float("nan")])),
        (Record(1, note=[1]), Record(1, note=[2])),
        (unsavable(a=1), unsavable(a=1)),
    ],
)
def test_what_counts_as_the_same(original, loaded):
    assert find_difference(original, loaded) is None


@pytest.mark.parametrize(
    ("original", "loaded", "path"),
    [
        (1, 2, ""),
        (2, 1, ""),
        (math.nan, 1.0, ""),
        (math.nan, "nan", ""),
        (1.0, math.nan, ""),
        (dt.time(1), dt.time(2), ""),
        ([1], (1,), ""),
        ([1], [1, 2], ""),
        ([1, 2], [1], ""),
        ({1}, {2}, ""),
        ([1, None, 3], [1, None, 4], "[2]"),
        (["a", "c"], ["a", "b"], "[1]"),
        (Record({"k": [0, 1]}), Record({"k": [0, 2]}), ".item['k'][1]"),
        (Model(extra=1), Model(extra=2), ".extra"),
        (Plain(a=1), Plain(a=2), ""),
        (Plain(), Plain(), ""),
        (Picky(a=1), Picky(a=1), ""),
        (PickyChild(a=1), PickyChild(a=1), ""),
        (unsavable(a=1), unsavable(a=2), ""),
    ],
)
@pytest.mark.parametrize("loosely", [False, True])
def test_a_difference_has_its_path(original, loaded, path, loosely):
    assert find_difference(original, loaded, loosely) == path


@pytest.mark.parametrize(
    ("original", "loaded", "path"),
    [
        (Level.LOW, 1, ""),
        (PARIS, PARIS_BY_OFFSET, ""),
        (Record([0, Level.LOW]), Record([0, 1]), ".item[1]"),
        (Plain(a=Level.LOW), Plain(a=1), ""),
    ],
)
def test_a_lost_enum_or_zone_is_a_difference_except_for_format_1(original, loaded, path):
    assert find_difference(original, loaded) == path
    assert find_difference(original, loaded, loosely=True) is None
