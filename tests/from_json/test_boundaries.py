"""The edges of what the state of ``start`` accepts, and the full text of its refusals."""

import collections
import datetime as dt
import enum
import json
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, NamedTuple, Required, TypedDict

import attrs
import cattrs
import pydantic
import pytest
from cattrs.gen import make_dict_structure_fn, override

from amrita_trio import NOP
from amrita_trio.durable import SQLiteStore, SQLStore, Workflow
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401 - fixtures

WHOLE_NUMBER = "expected a whole number in digits alone, such as 1200"


class Rights(enum.Flag):
    READ = 1
    WRITE = 2


class Shape(enum.Enum):
    PAIR = (1, 2)
    TABLE = {"a": 1}  # noqa: RUF012
    HALF = 0.5


class Pair(NamedTuple):
    left: int
    right: int = 0


class Sparse(TypedDict, total=False):
    needed: "Required[int]"
    optional: int


@dataclass
class Short:
    size: int


@dataclass
class Long:
    size: int
    tags: list[str] = field(default_factory=list)


@attrs.define
class Parcel:
    _weight: int
    label: str = attrs.field(default="", init=False)


class Model(pydantic.BaseModel):
    paid: bool = False
    data: bytes = b""
    either: Decimal | str = ""
    count: int = 0
    net_price: Decimal = pydantic.Field(Decimal(0), alias="netPrice")


@pytest.fixture
def typed(cli, app, monkeypatch):
    """``typed(hint, text)`` gives the value that a field gets from that JSON, or the refusal."""
    SQLiteStore("runs.db", synchronous="NORMAL").close()
    states = []

    async def start(store, workflow, run_id, state):
        states.append(state)
        return True

    monkeypatch.setattr(SQLStore, "start", start)

    def convert(hint, text, converter=None):
        state = make_dataclass("State", [("x", hint)])
        app.orders = Workflow("orders", NOP, state, converter=converter)
        status, _, err = cli("start", "app:orders", "run", f'{{"x": {text}}}')
        if status == 0:
            return states.pop().x
        assert status == 2
        return err.removeprefix("amrita-trio start: the state does not fit State: ").rstrip("\n")

    return convert


ACCEPTED = [
    (Rights, "0", Rights(0)),
    (Shape, '{"a": 1}', Shape.TABLE),
    (Pair, "[1, 2]", Pair(1, 2)),
    (Sparse, '{"needed": 1}', {"needed": 1}),
    (Parcel, '{"weight": 1}', Parcel(1)),
    (Parcel, '{"_weight": 1}', Parcel(1)),
    (range, "[1, 9]", range(1, 9)),
    (Fraction, "0.25", Fraction(1, 4)),
    (dt.timedelta, "90", dt.timedelta(seconds=90)),
    (float | Decimal, "9.90", 9.9),
    (Decimal | float, "9.90", 9.9),
    (Long | Short, '{"size": 1}', Short(1)),
    (Short | Long, '{"size": 1, "tags": []}', Long(1)),
    (dt.date | dt.datetime, '"2026-01-31T17"', dt.datetime(2026, 1, 31, 17)),
    (collections.defaultdict[str, int | str], "{}", collections.defaultdict(None)),
    (collections.defaultdict[str, Any], "{}", collections.defaultdict(None)),
    (Model, '{"paid": "no", "data": "hi"}', Model(paid=False, data=b"hi")),
    (Model, '{"either": 9.90}', Model(either=Decimal("9.9"))),
    (Model, '{"net_price": 9.90}', Model(netPrice="9.90")),
    (Model, '{"count": 1e30}', Model(count=10**30)),
]


@pytest.mark.parametrize(("hint", "text", "expected"), ACCEPTED, ids=range(len(ACCEPTED)))
def test_what_is_accepted(typed, hint, text, expected):
    assert repr(typed(hint, text)) == repr(expected)


SHAPES = '$.x: expected one of [1, 2], {"a": 1}, 0.5'
TWENTY = ", ".join(map(str, range(20)))
TEN_FAULTS = "; ".join(f"$.x[{index}]: {WHOLE_NUMBER}" for index in range(10))
REFUSED = [
    (int, "1200.0", f"$.x: {WHOLE_NUMBER}"),
    (Rights, "4", "$.x: expected one of 1, 2, or a sum of them"),
    (Rights, "true", "$.x: expected one of 1, 2, or a sum of them"),
    *[(Shape, text, SHAPES) for text in ("[1]", "[1, 2, 3]", "[1, 3]", "0.25", "0.75")],
    *[(Shape, text, SHAPES) for text in ("{}", '{"a": true}', '{"a": 1, "b": 1}')],
    (Literal["é"], '"e"', '$.x: expected one of "é"'),
    (Literal[*range(20)], "-1", f"$.x: expected one of {TWENTY}"),
    (Literal[*range(21)], "21", f"$.x: expected one of {TWENTY}, ..."),
    (list[int], json.dumps([None] * 10), TEN_FAULTS),
    (list[int], json.dumps([None] * 11), f"{TEN_FAULTS}; and 1 more"),
    (list[int], json.dumps([None] * 23), f"{TEN_FAULTS}; and 13 more"),
    (dict[str, int], '{"é é": null}', f'$.x["é é"]: {WHOLE_NUMBER}'),
    (tuple[int], "[1, 2]", "$.x: expected a list of 1 items: [int]"),
    (range, "[1]", "$.x: expected a range as [start, stop, step], such as [0, 10, 1]"),
    (Sparse, "{}", "$.x.needed: this required field is missing"),
    (Parcel, "{}", "$.x._weight: this required field is missing"),
    (Parcel, '{"weight": 1, "label": ""}', "$.x.label: Parcel has no such field, only: _weight"),
    (
        Long,
        '{"tags": [1], "colour": 1}',
        "$.x.size: this required field is missing; "
        '$.x.tags[0]: expected text in double quotes, such as "tea"; '
        "$.x.colour: Long has no such field, only: size, tags",
    ),
    (
        Short | Long,
        '{"size": 1, "tags": [1, 2]}',
        '$.x.tags[0]: expected text in double quotes, such as "tea"; '
        '$.x.tags[1]: expected text in double quotes, such as "tea"',
    ),
    (
        set[int] | list[Fraction],
        "[1]",
        "$.x: it fits set[int] and list[fractions.Fraction] alike; write what tells them apart, "
        "or give the workflow a converter with a hook for this union",
    ),
    (Fraction, "1e10001", "$.x: the number's exponent is beyond 10000"),
    (Fraction, "1e-10001", "$.x: the number's exponent is beyond 10000"),
    (
        float,
        "0.10000000000000002001",
        "$.x: a float cannot hold this number exactly; write 0.10000000000000002, the nearest",
    ),
]


@pytest.mark.parametrize(("hint", "text", "refusal"), REFUSED, ids=range(len(REFUSED)))
def test_the_full_text_of_a_refusal(typed, hint, text, refusal):
    assert typed(hint, text) == refusal


def test_the_largest_exponent_of_a_fraction(typed):
    assert typed(Fraction, "1e10000") == 10**10_000


def test_a_converter_may_omit_a_field_or_read_it_with_a_hook(typed):
    converter = cattrs.Converter()
    overrides = {
        "size": override(struct_hook=lambda text, _: len(text)),
        "tags": override(omit=True),
    }
    converter.register_structure_hook(Long, make_dict_structure_fn(Long, converter, **overrides))
    assert typed(Long, '{"size": "four", "tags": ["dropped"]}', converter) == Long(4)
