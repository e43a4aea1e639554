"""JSON that names only the fields to change."""

import copy
import re
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import attrs
import pydantic
import pytest

from amrita_trio._from_json import Misfit, parse
from amrita_trio._from_json._convert import ReadingRules
from amrita_trio._from_json._merge import merge


class Options(TypedDict):
    retries: int
    label: NotRequired[str]
    until: NotRequired[date | None]


class Point(NamedTuple):
    x: int
    y: int


@attrs.frozen
class Address:
    city: str = attrs.field(default="oslo", converter=str.lower)
    floor: int = attrs.field(default=1, validator=attrs.validators.ge(0))


@attrs.frozen
class Office(Address):
    desk: int = 0


@dataclass
class Card:
    kind: Literal["card"] = "card"
    number: str = "1"


@dataclass
class Bank:
    kind: Literal["bank"]
    number: str = "2"


class Customer(pydantic.BaseModel, frozen=True):
    age: int = pydantic.Field(0, ge=0, alias="years")
    visits: int = pydantic.Field(0, ge=0)
    home: list[Card] = [Card()]


class Scores(pydantic.RootModel[dict[str, int]]):
    pass


@dataclass
class Order:
    count: int = 0
    total: Decimal | None = Decimal(1)
    address: Address = field(default_factory=Office)
    spare: Address | None = None
    payment: Card | Bank = field(default_factory=Card)
    stock: dict[int, Point] = field(default_factory=lambda: {1: Point(1, 1), 2: Point(2, 2)})
    limits: dict[str, int | None] = field(default_factory=lambda: {"a": 1})
    options: Options = field(default_factory=lambda: {"retries": 1, "label": "a"})
    tags: list[str] = field(default_factory=lambda: ["a", "b"])
    pair: tuple[int, date] = (1, date(2030, 1, 1))
    customer: Customer = field(default_factory=Customer)
    scores: Scores = field(default_factory=lambda: Scores({"a": 1}))
    anything: Any = field(default_factory=lambda: {"a": {"b": 1, "c": 2}})
    log: list[str] = field(default_factory=list)

    def __post_init__(self):
        self.log.append("made")
        if self.count > 9:
            raise ValueError("too many")


def merged(text, value):
    return merge(parse(text), value, type(value), ReadingRules(), write=None)


@pytest.mark.parametrize(
    ("text", "changed"),
    [
        ("{}", {}),
        ('{"count": 2, "total": 9.90}', {"count": 2, "total": Decimal("9.90")}),
        ('{"total": null}', {"total": None}),
        ('{"address": {"city": "ROME", "desk": 4}}', {"address": Office("rome", 1, 4)}),
        ('{"spare": {"floor": 3}}', {"spare": Address(floor=3)}),
        ('{"payment": {"number": "7"}}', {"payment": Card(number="7")}),
        ('{"payment": {"kind": "bank"}}', {"payment": Bank("bank")}),
        ('{"stock": {"1": null, "2": {"y": 5}, "3": [3, 3]}}', {"stock": {2: (2, 5), 3: (3, 3)}}),
        ('{"stock": {"9": null}}', {}),
        ('{"limits": {"a": null}}', {"limits": {"a": None}}),
        ('{"options": {"label": null, "until": null}}', {"options": {"retries": 1, "until": None}}),
        ('{"tags": ["c"]}', {"tags": ["c"]}),
        ('{"tags": {"1": "c"}}', {"tags": ["a", "c"]}),
        ('{"pair": {"1": "2031-02-03"}}', {"pair": (1, date(2031, 2, 3))}),
        ('{"customer": {"years": 30}}', {"customer": Customer(years=30)}),
        ('{"scores": {"b": 2}}', {"scores": Scores({"a": 1, "b": 2})}),
        ('{"anything": {"a": {"b": null, "d": 0.5}}}', {"anything": {"a": {"c": 2, "d": 0.5}}}),
    ],
)
def test_only_what_is_named_changes(text, changed):
    order = Order()
    expected = copy.deepcopy(order)
    vars(expected).update(changed)
    assert merged(text, order) is order
    assert order == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"count": null}', "$.count: expected"),
        ('{"count": 10}', "$: Order refuses it: too many"),
        ('{"cuont": 1, "tags": 5}', "log; $.tags: expected a list"),
        ('{"address": {"floor": -1}}', "$.address: Office refuses it"),
        ('{"payment": {"kind": "cash"}}', "$.payment.kind: "),
        ('{"stock": {"x": [1, 1]}}', "$.stock.x: this key does not fit"),
        ('{"stock": {"3": {"x": 1}}}', '$.stock["3"].y: this required field is missing'),
        ('{"options": {"retries": null}}', "$.options.retries: expected"),
        ('{"tags": {"2": "c"}}', '$.tags["2"]: this is a list of 2'),
        ('{"tags": {"-1": "c"}}', "this is a list of 2"),
        ('{"customer": {"years": -1}}', "$.customer.years: Input should be greater"),
        ('{"customer": {"years": 1, "age": 2}}', "$.customer.age: this key means the same"),
        ('{"tags": ["**********"]}', "$.tags[0]: these stars only hide a secret"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_place(text, words):
    with pytest.raises(Misfit, match=re.escape(words)):
        merged(text, Order())


def test_records_stay_the_same_objects():
    customer = Customer()
    home = customer.home
    [card] = home
    assert merged('{"home": {"0": {"number": "9"}}}', customer) is customer
    assert customer.home is home
    assert home[0] is card
    assert customer.model_dump(exclude_unset=True) == {"home": [{"kind": "card", "number": "9"}]}


def test_a_record_that_its_class_refuses_already_can_be_mended_a_field_at_a_time():
    customer = Customer.model_construct(years=-1, visits=-1)
    assert merged('{"visits": 3}', customer).visits == 3
    with pytest.raises(Misfit, match=r"^\$\.visits: [^;]*$"):
        merged('{"visits": -3}', customer)
