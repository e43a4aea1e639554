"""What is typed for `start` and `send` arrives exactly, or is refused with the wanted form."""

import collections
import datetime as dt
import decimal
import enum
import ipaddress
import json
import random
import re
import sys
import types
import typing
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from typing import (
    Annotated,
    Any,
    AnyStr,
    Generic,
    Literal,
    LiteralString,
    NamedTuple,
    NewType,
    NotRequired,
    TypedDict,
    TypeVar,
)
from zoneinfo import ZoneInfo

import attrs
import cattrs
import pydantic
import pytest
import trio
from cattrs.gen import make_dict_structure_fn, override
from cattrs.preconf.json import make_converter
from cattrs.strategies import configure_tagged_union
from typing_extensions import TypeAliasType

from amrita_trio import WAIT, Node, durable
from amrita_trio._cli import main
from amrita_trio._cli.state import state_from
from amrita_trio._cli.status import Problem
from amrita_trio._from_json import (
    WrittenJSON,
    content_of,
    encode_payload,
    expectation_of,
    parse,
    why_unfit,
)
from tests.support.durable import go, keep

T = TypeVar("T")
Money = TypeVar("Money", bound=Decimal)
Cents = NewType("Cents", int)
Amount = TypeVar("Amount", int, Decimal)
Maybe = TypeAliasType("Maybe", T | None, type_params=(T,))
Unresolved = TypeAliasType("Unresolved", list["Undefined"])  # noqa: F821
LONG = "0.12345678901234567890123456789012345"
ID = "123e4567-e89b-12d3-a456-426614174000"


class Size(enum.Enum):
    ONE = 1
    BIG = "big"
    PAIR = (1, 2)
    HALF = 0.5


class Colour(enum.StrEnum):
    RED = "red"

    @classmethod
    def _missing_(cls, value):
        return cls.__members__.get(value.upper())


class Rate(enum.Enum):
    LOW = Decimal("0.07")


class Rights(enum.IntFlag):
    READ = 1
    WRITE = 2


@dataclass(frozen=True)
class Line:
    price: Decimal
    count: int = 1

    def __post_init__(self):
        if self.count < 0:
            raise ValueError("a count is never negative")


@dataclass
class Refund:
    price: Decimal
    reason: str = ""


class Row(NamedTuple):
    price: Decimal
    day: dt.date | None = None


class Entry(TypedDict):
    price: Decimal
    note: "NotRequired[str]"


@attrs.define
class Parcel:
    _price: Decimal
    weight: float = attrs.field(default=0.0, kw_only=True)


@attrs.define
class Unannotated:
    price = attrs.field(converter=Decimal)


@dataclass
class Box(Generic[T]):
    item: T


@dataclass
class PriceBox(Box[Decimal]):
    pass


class Prices(list[Decimal]):
    pass


class Name(str):
    pass


@dataclass
class Sum:
    op: Literal["+"]
    left: "Sum | Product | int"


@dataclass
class Product:
    op: Literal["*"]
    left: "Sum | Product | int"


@dataclass
class ForTypeCheckers:
    price: "Undefined" = None  # noqa: F821
    count: int = 0
    extra: Any = None


class Invoice(pydantic.BaseModel):
    price: Decimal = Decimal(0)
    net_price: Decimal | None = pydantic.Field(None, alias="netPrice")
    parts: dict[str, list[Row]] = {}
    weight: float = 0
    count: int = 0
    tags: set[str] = set()
    day: dt.date | None = None
    at: dt.datetime | None = None
    span: dt.timedelta | None = None
    token: pydantic.SecretStr | None = None
    stock: dict[int, int] = {}
    sizes: set[int] = set()
    opens: dt.time | None = None
    folder: Path | None = None
    exact: pydantic.StrictInt = 0


def compact_day(text):
    return dt.datetime.strptime(text, "%Y%m%d")


class Compact(pydantic.BaseModel):
    annotated: Annotated[dt.datetime, pydantic.BeforeValidator(compact_day)]
    within: list[Annotated[dt.datetime, pydantic.BeforeValidator(compact_day)]]
    decorated: dt.datetime

    @pydantic.field_validator("decorated", mode="before")
    @classmethod
    def read_day(cls, text):
        return compact_day(text)


class Amounts(pydantic.RootModel[list[Decimal]]):
    pass


class Nested(pydantic.BaseModel):
    price: Decimal = pydantic.Field(validation_alias=pydantic.AliasPath("a", "b"))


@pydantic.dataclasses.dataclass
class Quote:
    price: Decimal


class Point:
    def __init__(self, x):
        self.x = x

    def __repr__(self):
        return f"Point({self.x!r})"


@Node()
async def nothing() -> None:
    pass


class Refused(Exception):
    pass


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("AMRITA_TRIO_STORE", "runs.db")

    def run(*arguments):
        status = main(arguments)
        out, err = capsys.readouterr()
        if status == 2:
            raise Refused(err)
        assert status == 0, err
        return out

    return run


@pytest.fixture
def start(command, monkeypatch):
    """Starts a run whose state has one field, and gives what the store was handed for it."""
    states = []
    real_start = durable.SQLStore.start

    async def recording_start(store, workflow, run_id, state):
        states.append(state)
        return await real_start(store, workflow, run_id, state)

    monkeypatch.setattr(durable.SQLStore, "start", recording_start)

    def run(hint, text, converter=None):
        shop = types.ModuleType("typed_shop")
        kind = make_dataclass("State", [("it", hint)])
        shop.flow = durable.Workflow("flow", nothing, state=kind, converter=converter)
        monkeypatch.setitem(sys.modules, "typed_shop", shop)
        command("start", "typed_shop:flow", f"run-{len(states)}", f'{{"it": {text}}}')
        return states[-1].it

    return run


def label(value):
    return str(value)[:40]


def assert_same(found, expected):
    """`==` alone would take 9.9 for 9.90, and 1 for True."""
    assert type(found) is type(expected)
    assert repr(found) == repr(expected)


EXACT = [
    (Decimal, "9.90", Decimal("9.90")),
    (Decimal, LONG, Decimal(LONG)),
    (Decimal, "1e999", Decimal("1e999")),
    (Decimal, '"-Infinity"', Decimal("-Infinity")),
    (Fraction, LONG, Fraction(LONG)),
    (Fraction, '"-1/3"', Fraction(-1, 3)),
    (complex, '"1.5+2j"', 1.5 + 2j),
    (complex, "0.1", 0.1 + 0j),
    (float, "0.10000000000000001", 0.1),
    (float, "9007199254740992", 2.0**53),
    (float, '"-inf"', float("-inf")),
    (float, '"nan"', float("nan")),
    (int, "9" * 40, 10**40 - 1),
    (int, '"12"', 12),
    (Cents, "12", 12),
    (Name, '"Ada"', Name("Ada")),
    (bytes, '""', b""),
    (Size, "1", Size.ONE),
    (Size, "[1, 2]", Size.PAIR),
    (Size, "0.50", Size.HALF),
    (Colour, '"Red"', Colour.RED),
    (Rights, "3", Rights.READ | Rights.WRITE),
    (Literal[1, True, "a"], "true", True),
    (Literal[Size.BIG], '"big"', Size.BIG),
    (uuid.UUID, f'"{ID}"', uuid.UUID(ID)),
    (Path, '"a/b"', Path("a/b")),
    (PureWindowsPath, r'"C:\\a"', PureWindowsPath("C:/a")),
    (ipaddress.IPv4Interface, '"192.0.2.1/24"', ipaddress.IPv4Interface("192.0.2.1/24")),
    (ipaddress.IPv6Network, '"2001:db8::/32"', ipaddress.IPv6Network("2001:db8::/32")),
    (range, "[1, 9, 2]", range(1, 9, 2)),
    (re.Pattern, '"a+"', re.compile("a+")),
    (ZoneInfo, '"Europe/Berlin"', ZoneInfo("Europe/Berlin")),
    (dt.date, '"2026-01-31"', dt.date(2026, 1, 31)),
    (dt.time, '"09:30:00.123456000"', dt.time(9, 30, 0, 123456)),
    (dt.datetime, '"2026-01-31 09:30Z"', dt.datetime(2026, 1, 31, 9, 30, tzinfo=dt.UTC)),
    (dt.timedelta, "0.000001", dt.timedelta(microseconds=1)),
    (tuple[Decimal, str], '[9.90, "a"]', (Decimal("9.90"), "a")),
    (tuple[Decimal, ...], "[9.90]", (Decimal("9.90"),)),
    (frozenset[Decimal], "[9.90]", frozenset([Decimal("9.90")])),
    (collections.deque[Decimal], "[9.90]", collections.deque([Decimal("9.90")])),
    (Sequence[int], "[1]", (1,)),
    (Prices, "[9.90]", Prices([Decimal("9.90")])),
    (Mapping[Decimal, int], '{"9.90": 1}', {Decimal("9.90"): 1}),
    (dict[bool, int], '{"false": 1}', {False: 1}),
    (dict[int | None, int], '{"null": 1, "2": 2}', {None: 1, 2: 2}),
    (dict[tuple[int, str], int], r'{"[1, \"a\"]": 1}', {(1, "a"): 1}),
    (dict[Size, int], '{"1": 1}', {Size.ONE: 1}),
    (collections.Counter[str], '{"a": 2}', collections.Counter(a=2)),
    (collections.OrderedDict[str, int], '{"b": 1, "a": 2}', collections.OrderedDict(b=1, a=2)),
    (collections.defaultdict[str, list[int]], '{"a": [1]}', collections.defaultdict(list, a=[1])),
    (Decimal | None, "9.90", Decimal("9.90")),
    (Decimal | None, "null", None),
    (Annotated[Decimal, []], "9.90", Decimal("9.90")),
    (Money, "9.90", Decimal("9.90")),
    (Amount, "9.90", Decimal("9.90")),
    (Maybe[Decimal], "9.90", Decimal("9.90")),
    (Rate, "0.07", Rate.LOW),
    (tuple[()], "[]", ()),
    (int | Decimal, "9.90", Decimal("9.90")),
    (int | Decimal, '"5"', Decimal(5)),
    (float | int, "5", 5),
    (int | str, '"5"', "5"),
    (list[int] | list[str], '["5"]', ["5"]),
    (dt.datetime | dt.date, '"2026-01-31"', dt.date(2026, 1, 31)),
    (Line | Refund, '{"price": 9.90, "reason": "late"}', Refund(Decimal("9.90"), "late")),
    (Any, '{"a": [9.90, 1, true, null]}', {"a": [9.9, 1, True, None]}),
    (list[Line], '[{"price": 9.90}]', [Line(Decimal("9.90"))]),
    (Row, "[9.90]", Row(Decimal("9.90"))),
    (Row, '{"price": 9.90}', Row(Decimal("9.90"))),
    (Entry, '{"price": 9.90}', {"price": Decimal("9.90")}),
    (Parcel, '{"price": 9.90, "weight": 2}', Parcel(Decimal("9.90"), weight=2.0)),
    (Box[Decimal], '{"item": 9.90}', Box(Decimal("9.90"))),
    (PriceBox, '{"item": 9.90}', PriceBox(Decimal("9.90"))),
    (Invoice, f'{{"price": {LONG}, "netPrice": 9.90}}', Invoice(price=LONG, netPrice="9.90")),
    (Invoice, '{"parts": {"a": [[9.90]]}}', Invoice(parts={"a": [("9.90",)]})),
    (Invoice, '{"count": 9007199254740993.0, "span": 1.5}', Invoice(count=2**53 + 1, span=1.5)),
    (Amounts, "[9.90]", Amounts(["9.90"])),
    (Quote, '{"price": 9.90}', Quote(Decimal("9.90"))),
    (pydantic.HttpUrl, '"https://example.com/a"', pydantic.HttpUrl("https://example.com/a")),
]


@pytest.mark.parametrize("make", [lambda: None, make_converter], ids=["plain", "converter"])
@pytest.mark.parametrize(("hint", "text", "expected"), EXACT, ids=label)
def test_the_state_gets_what_was_typed(start, hint, text, expected, make):
    assert_same(start(hint, text, make()), expected)


@pytest.mark.parametrize(("hint", "text", "expected"), EXACT, ids=label)
def test_what_show_prints_can_be_typed_again(start, command, hint, text, expected):
    start(hint, text)
    shown = json.loads(command("show", "run-0", "--json"))["state"]["it"]
    again = start(hint, json.dumps(shown))
    assert type(again) is type(expected)
    assert again == expected or repr(again) == repr(expected)


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_bytes_name_their_encoding(start, command, kind):
    for text in ("base64:aGVsbG8=", "hex:68656c6c6f", "utf8:hello"):
        assert_same(start(kind, f'"{text}"'), kind(b"hello"))
    shown = json.loads(command("show", "run-0", "--json"))["state"]["it"]
    assert start(kind, json.dumps(f"base85:{shown}")) == b"hello"
    for text in ("aGVsbG8=", "hello", shown, "base64:a GVsbG8=", "rot13:uryyb"):
        with pytest.raises(Refused, match=r'\$\.it: .*"base64:aGk=".*"base85:"'):
            start(kind, json.dumps(text))


def test_show_prints_an_infinite_number_as_text(start, command):
    start(float, '"inf"')
    assert json.loads(command("show", "run-0", "--json"))["state"] == {"it": "inf"}


def test_a_number_of_thousands_of_digits(start, command):
    assert start(int, "1" + "0" * 5000) == 10**5000
    shown = json.loads(command("show", "run-0", "--json"))["state"]["it"]
    assert start(int, json.dumps(shown)) == 10**5000


def test_a_timedelta_keeps_its_microseconds(start):
    assert start(dt.timedelta, "86400000000.000001") == dt.timedelta(10**6, 0, 1)


def test_any_float_can_be_typed_as_python_or_c_prints_it(start):
    generator = random.Random(1)
    numbers = [generator.uniform(-1, 1) * 10.0 ** generator.randint(-320, 308) for _ in range(500)]
    for form in ("{!r}", "{:.17g}", "{:.30e}"):
        assert start(list[float], f"[{', '.join(map(form.format, numbers))}]") == numbers


REFUSED = [
    (Decimal, '"9,90"', "$.it: expected a number with a point for decimals"),
    (Decimal, "true", "such as 1234.50"),
    (Decimal, "1e99999999999999999999", "exponent"),
    (Fraction, '"1/0"', '"1/3"'),
    (Fraction, "1e999999999", "exponent"),
    (complex, '"1+2i"', '"1.5+2j"'),
    (complex, '"1+1e999j"', "too large"),
    (float, "1e999", "too large"),
    (float, '"1e999"', "too large"),
    (float, "1e-999", "write 0.0"),
    (float, "9007199254740993", "write 9007199254740992.0"),
    (float, "NaN", 'no NaN; write null for no value, or "NaN" in quotes'),
    (Maybe[bool], '"false"', "true or false"),
    (AnyStr, "1", "text in double quotes"),
    (LiteralString, "1", "text in double quotes"),
    (Unresolved, "[9.90]", "Undefined"),
    (tuple[()], "[1]", "an empty list"),
    (dt.time, '"10:30+01.5"', "17:30:00"),
    (float, '"9,90"', "1234.5"),
    (int, "1.000", "such as 1200"),
    (int, "true", "such as 1200"),
    (bool, '"false"', "true or false"),
    (str, "7", "text in double quotes"),
    (Size, "true", 'one of 1, "big", [1, 2], 0.5'),
    (Size, '"BIG"', 'one of 1, "big"'),
    (Rights, "-1", "one of 1, 2, or a sum"),
    (Literal[0, 1], "false", "one of 0, 1"),
    (uuid.UUID, '"17"', ID),
    (Path, '""', "data/orders.csv"),
    (ipaddress.IPv4Address, "1", "192.0.2.1"),
    (ipaddress.IPv4Network, '"192.0.2.1/24"', "192.0.2.0/24"),
    (range, "[true, 3]", "[0, 10, 1]"),
    (ZoneInfo, '"Berlin"', "Europe/Berlin"),
    (dt.date, '"31/01/2026"', '$.it: expected a date as year-month-day, such as "2026-01-31"'),
    (dt.date, '"2026-02-30"', "2026-01-31"),
    (dt.time, '"10.30"', "17:30:00"),
    (dt.time, '"10:30:00.1234567"', "six decimals"),
    (dt.datetime, '"2026-01-31+02:00"', "2026-01-31T17:30:00"),
    (dt.datetime, '"2026-01-31T10:30.5"', "2026-01-31T17:30:00"),
    (dt.timedelta, '"1h"', "seconds, such as 90"),
    (dt.timedelta, "0.0000001", "six decimals"),
    (dt.timedelta, "1e20", "seconds, such as 90"),
    (set[int], "[1, 2, 1]", "$.it[2]: this repeats"),
    (set[Any], "[1, true]", "$.it[1]: this repeats"),
    (set[Any], "[[1]]", "unhashable"),
    (tuple[str, str], '"ab"', "square brackets"),
    (tuple[int, str], "[1]", "2 items: [int, str]"),
    (Sequence[str], '"ab"', "square brackets"),
    (dict[str, int], '[["a", 1]]', "a JSON object"),
    (dict[str, int], '{"a": 1, "a": 2}', "$.it.a: this key is given more than once"),
    (dict[int, int], '{"1": 1, "01": 2}', '$.it["01"]: this key means the same'),
    (dict[dt.date, int], '{"1/2": 1}', '$.it["1/2"]: this key does not fit: expected a date'),
    (collections.Counter[str], '{"a": "many"}', "$.it.a: expected a whole number"),
    (
        list[int],
        json.dumps([None] * 12),
        "$.it[9]: expected a whole number in digits alone, such as 1200; and 2 more",
    ),
    (dt.date | int, '"soon"', '"2026-01-31"; or expected a whole number'),
    (Line | Refund, '{"price": 1}', "fits Line and Refund alike"),
    (Line | Refund, '{"price": "x", "reason": ""}', "$.it.price: expected a number"),
    (Any, "[1e999]", "$.it[0]: the number is too large"),
    (Any, LONG, "cannot hold"),
    (Line, '{"prise": 1}', "$.it.prise: Line has no such field, only: price, count"),
    (Line, '{"price": 1, "count": -1}', "$.it: Line refuses it: a count is never negative"),
    (Row, "[1, null, 3]", "Row's fields: price, day"),
    (Entry, "{}", "$.it.price: this required field is missing"),
    (Unannotated, '{"price": 9.90}', "$.it.price: this number would pass through a float"),
    (ForTypeCheckers, '{"price": "9.90"}', "name Undefined, which is not defined"),
    (typing.SupportsInt, "1", "JSON cannot give a SupportsInt"),
    (Invoice, '{"price": "9,90"}', "$.it.price: expected a number with a point"),
    (Invoice, '{"day": "31/01/2026"}', "$.it.day: expected a date as year-month-day"),
    (Invoice, '{"at": "20260131"}', "2026-01-31T17:30:00"),
    (Invoice, '{"at": "2026-01-31T00:00:00.1234567"}', "six decimals"),
    (Invoice, '{"at": 20260131}', "2026-01-31T17:30:00"),
    (Invoice, '{"at": "2026"}', "2026-01-31T17:30:00"),
    (Invoice, '{"opens": 1030}', "17:30:00"),
    (Invoice, '{"folder": ""}', "data/orders.csv"),
    (Invoice, '{"count": true}', "$.it.count: expected a number, not true or false"),
    (Invoice, '{"weight": false}', "$.it.weight: expected a number, not true or false"),
    (Invoice, '{"count": "1.000"}', "such as 1200"),
    (Invoice, '{"exact": 1.0}', "such as 1200"),
    (Invoice, '{"stock": {"1": 1, "01": 2}}', '$.it.stock["01"]: this key means the same'),
    (Invoice, '{"sizes": [1, "1"]}', "$.it.sizes[1]: this repeats"),
    (Invoice, '{"span": 1e-7}', "six decimals"),
    (Invoice, '{"weight": 1e999}', "too large"),
    (Invoice, '{"weight": "1e999"}', "too large"),
    (Invoice, '{"weight": 9007199254740993}', "cannot hold"),
    (Invoice, '{"tags": ["a", "a"]}', "$.it.tags[1]: this repeats"),
    (Invoice, '{"token": "**********"}', "write the secret itself"),
    (Nested, '{"a": {"b": 0.10000000000000001}}', "$.it.a.b: this number would pass through"),
]


@pytest.mark.parametrize(("hint", "text", "said"), REFUSED, ids=label)
def test_a_refusal_names_the_place_and_the_form(start, hint, text, said):
    with pytest.raises(Refused, match=re.escape(said)):
        start(hint, text)


@pytest.mark.parametrize(
    "hint",
    [
        *(str, int, float, Decimal, Fraction, complex, bytes, range, uuid.UUID, Path, re.Pattern),
        *(dt.date, dt.time, dt.datetime, dt.timedelta, ZoneInfo),
        *(ipaddress.IPv4Address, ipaddress.IPv4Network, ipaddress.IPv4Interface),
        *(ipaddress.IPv6Address, ipaddress.IPv6Network, ipaddress.IPv6Interface),
    ],
)
def test_the_example_in_a_refusal_is_accepted(start, hint):
    with pytest.raises(Refused, match="such as ") as caught:
        start(hint, '{"password": "hunter2"}')
    assert "hunter2" not in str(caught.value)
    example, _ = json.JSONDecoder().raw_decode(str(caught.value).partition("such as ")[2])
    assert isinstance(start(hint, json.dumps(example)), hint)


def test_the_decimal_context_of_the_application_changes_nothing(start):
    with decimal.localcontext(decimal.Context(prec=2, traps=[])):
        assert_same(start(Decimal, LONG), Decimal(LONG))
        with pytest.raises(Refused, match=r"1234\.50"):
            start(Decimal, '"9,90"')


def test_an_undefined_name_spoils_only_its_own_field(start):
    assert start(ForTypeCheckers, '{"count": 2, "extra": 1}') == ForTypeCheckers(count=2, extra=1)


def test_a_restricted_datetime_is_checked_like_a_plain_one():
    model = pydantic.create_model("Due", at=(pydantic.AwareDatetime, ...))
    with pytest.raises(Problem, match="2026-01-31T17:30:00"):
        state_from({"at": "20260131"}, model, None)


def test_a_deep_tree_of_unions(start):
    def tree(leaf):
        return '{"op": "*", "left": ' * 60 + leaf + "}" * 60

    expected = 1
    for _ in range(60):
        expected = Product("*", expected)
    assert start(Sum | Product, tree("1")) == expected
    with pytest.raises(Refused, match=r": \$\.it(\.left){60}: expected"):
        start(Sum | Product, tree("null"))


@pytest.mark.parametrize(
    "hook",
    [lambda value, _: Decimal(value), lambda value, _: Decimal(str(value))],
    ids=["directly", "through str"],
)
def test_a_hook_for_decimal_gets_the_digits(start, hook):
    converter = cattrs.Converter()
    converter.register_structure_hook(Decimal, hook)
    converter.register_unstructure_hook(Decimal, str)
    assert_same(start(list[Decimal], "[9.90]", converter), [Decimal("9.90")])


def test_a_hook_that_insists_on_a_float_gets_one(start):
    converter = cattrs.Converter()
    converter.register_structure_hook(Decimal, lambda value, _: Decimal(f"{value:.2f}"))
    converter.register_unstructure_hook(Decimal, float)
    assert_same(start(Decimal, "9.90", converter), Decimal("9.90"))


def test_the_users_own_form_of_a_date_is_not_refused(start):
    day = dt.datetime(2026, 1, 31)
    converter = cattrs.Converter()
    converter.register_structure_hook(dt.datetime, lambda text, _: compact_day(text))
    converter.register_unstructure_hook(dt.datetime, lambda day: f"{day:%Y%m%d}")
    assert start(dt.datetime, '"20260131"', converter) == day
    typed = '{"annotated": "20260131", "within": ["20260131"], "decorated": "20260131"}'
    assert dict(start(Compact, typed)) == {"annotated": day, "within": [day], "decorated": day}


def test_the_words_that_the_hint_for_nan_gives_are_accepted(start):
    for word in ("NaN", "Infinity", "-Infinity"):
        assert_same(start(float, f'"{word}"'), float(word))
        assert_same(start(Decimal, f'"{word}"'), Decimal(word))


def test_a_hook_for_a_class_of_the_users(start):
    converter = cattrs.Converter()
    converter.register_structure_hook(Point, lambda value, _: Point(Decimal(value["x"])))
    converter.register_unstructure_hook(Point, lambda point: {"x": str(point.x)})
    assert_same(start(Point | None, '{"x": "9.90"}', converter), Point(Decimal("9.90")))
    with pytest.raises(Refused, match=r"\$\.it\.x: this number would pass through a float"):
        start(Point, '{"x": 9.90}', converter)
    with pytest.raises(Refused, match=r"\$\.it: the converter refuses it: KeyError: 'x'"):
        start(Point, "{}", converter)


def test_a_hook_for_a_new_type_applies_to_it_alone(start):
    converter = cattrs.Converter()
    converter.register_structure_hook(Cents, lambda value, _: int(str(value).removesuffix("c")))
    assert start(list[Cents | None], '["5c", null]', converter) == [5, None]
    with pytest.raises(Refused, match="whole number"):
        start(int, '"5c"', converter)


@dataclass
class Flags:
    is_paid: bool = False
    note: str = ""
    seen: int = field(default=0, init=False)


def test_a_renamed_field_is_read_as_strictly_as_any(start):
    converter = cattrs.Converter()
    overrides = {"is_paid": override(rename="isPaid")}
    hook = make_dict_structure_fn(Flags, converter, _cattrs_forbid_extra_keys=True, **overrides)
    converter.register_structure_hook(Flags, hook)
    unhook = cattrs.gen.make_dict_unstructure_fn(Flags, converter, **overrides)
    converter.register_unstructure_hook(Flags, unhook)
    assert start(Flags, '{"isPaid": true}', converter) == Flags(True)
    with pytest.raises(Refused, match=r"\$\.it\.isPaid: expected true or false"):
        start(Flags, '{"isPaid": "false"}', converter)
    with pytest.raises(Refused, match="no such field"):
        start(Flags, '{"paid": true}', converter)


def test_a_converter_decides_about_unknown_and_late_fields(start):
    converter = cattrs.Converter()
    assert start(Flags, '{"other": 1}', converter) == Flags()
    assert start(Entry, '{"price": 1, "other": 1.5}', converter) == {"price": 1, "other": 1.5}
    with pytest.raises(Refused, match="no such field"):
        start(Line, '{"price": 1, "other": 1}', cattrs.Converter(forbid_extra_keys=True))
    hook = make_dict_structure_fn(Flags, converter, _cattrs_include_init_false=True)
    converter.register_structure_hook(Flags, hook)
    assert start(Flags, '{"seen": 3}', converter).seen == 3


def test_a_tagged_union(start):
    converter = cattrs.Converter()
    converter.register_structure_hook(Decimal, lambda value, _: Decimal(value))
    converter.register_unstructure_hook(Decimal, str)
    configure_tagged_union(Line | Refund, converter)
    found = start(Line | Refund, '{"_type": "Refund", "price": 9.90}', converter)
    assert_same(found, Refund(Decimal("9.90")))


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        *((word, "write false,") for word in ("False", "FALSE", "no", "N", "off", "'false'")),
        *((word, "write true,") for word in ("True", "TRUE", "yes", "$true", "\u201cyes\u201d")),
        *((word, "write null,") for word in ("None", "NULL", "nil")),
        *((word, "as in 1234.5") for word in ("9,90", "1,000", "1.000,50", ".5", "+5", "$9.90")),
        ("9.90 \u20ac", "as in 1234.5"),
        ("007", "only a code"),
        ("inf", "only finite"),
        ("NaN", "no NaN"),
        ("1e999", "too large"),
        (LONG, "cannot hold"),
        ("", "write null"),
        ('{"ok": False}', "write false,"),
        ("[1, None]", "write null,"),
        ('{"price": 9,90}', "as in 1234.5"),
        ("{'ok': False}", '"paid": false'),
        ("{ok: no}", '"paid": false'),
        ("'{\"ok\": false}'", '"paid": false'),
        ("('a', 1)", "square brackets"),
        ("['a']", "square brackets"),
        ('{"ok": true,}', "remove the comma"),
        ('{"ok": true} // sure', "remove the comment"),
        ('{"a": 1 "b": 2}', "put a comma"),
        ('{"ok": true', "ends too soon"),
        ("{} {}", "one value"),
        ("```json\n{}\n```", "code fence"),
        (r'"C:\data"', "backslash"),
        ('"a\nb"', "line break"),
        ('{"ok": true, "ok": false}', "$.ok: this key is given more than once"),
        ('"caf\udce9"', "use @FILE"),
        ("answer.json", "@answer.json"),
    ],
    ids=ascii,
)
def test_a_hint_keeps_the_meaning(command, typed, said):
    Path("answer.json").write_text("true")
    durable.SQLiteStore("runs.db").close()
    with pytest.raises(Refused, match=re.escape(said)) as caught:
        command("send", "run", "approval", typed)
    assert "write text as" not in str(caught.value)


@pytest.mark.parametrize("typed", ["Ada", "'Ada'", "2026-01-31", "17:30", "order-17"])
def test_only_text_is_told_to_be_text(command, typed):
    durable.SQLiteStore("runs.db").close()
    with pytest.raises(Refused, match="write text as '\"text\"', yes or no as true or false"):
        command("send", "run", "approval", typed)


def test_a_file_gets_the_same_hints(command):
    durable.SQLiteStore("runs.db").close()
    Path("answer.json").write_text('{\n"ok": False\n}', encoding="utf-16")
    with pytest.raises(Refused, match=r"line 2 .*write false,"):
        command("send", "run", "approval", "@answer.json")


def test_a_wait_reads_a_payload_as_start_reads_a_field():
    for hint, text, value in EXACT:
        expectation = expectation_of(list[hint])
        payload = WrittenJSON(parse(f"[{text}]"))
        assert_same(expectation.read(payload), [value])
        assert why_unfit(content_of(encode_payload(payload, "it")), expectation.schema()) is None


def test_a_payload_is_plain_data(command):
    graph = WAIT("approval", into=keep)
    with durable.SQLiteStore("runs.db") as store:
        trio.run(go, graph, store)
        command("send", "run", "approval", '{"price": 9.90, "ok": false, "n": [1]}')
        taken = trio.run(go, graph, store).state.seen
    assert_same(taken, [{"price": 9.9, "ok": False, "n": [1]}])
