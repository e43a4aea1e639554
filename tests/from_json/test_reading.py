"""Reading JSON as an annotated type: inherited annotations, unions, and other people's readers."""

import collections
import datetime as dt
import pathlib
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import attrs
import cattrs
import pydantic
import pydantic_core
import pytest
from cattrs.gen import make_dict_structure_fn, override

from amrita_trio._from_json import Misfit, convert, parse
from amrita_trio._from_json._cattrs import ConverterRules
from amrita_trio._from_json._pydantic import is_pydantic
from amrita_trio.durable._state.converter import ConvertingCatalog
from tests.support.state_subjects import nested

T = TypeVar("T")
WHOLE_NUMBER = "expected a whole number in digits alone, such as 1200"


def read(hint, text, converter=None):
    rules = converter and ConverterRules(converter, ConvertingCatalog(converter))
    return convert(parse(text), hint, rules)


def refusal(hint, text, converter=None):
    with pytest.raises(Misfit) as caught:
        read(hint, text, converter)
    return str(caught.value)


def model(hint):
    return pydantic.create_model("Model", x=(hint, ...))


@dataclass
class Box(Generic[T]):
    item: T


@dataclass
class Crate(Box[T]):
    pass


@dataclass
class PriceCrate(Crate[Decimal]):
    pass


@dataclass
class Redeclared(Box[Decimal]):
    item: dt.date


class Prices(list[Decimal]):
    pass


class Pair(NamedTuple):
    left: Decimal
    right: int = 0


@dataclass
class Point:
    x: int
    y: int = 0


class Handle:
    def __init__(self, name):
        self.name = name


@pytest.mark.parametrize(
    ("hint", "text", "expected"),
    [
        (PriceCrate, '{"item": 9.90}', PriceCrate(Decimal("9.90"))),
        (Redeclared, '{"item": "2026-01-31"}', Redeclared(dt.date(2026, 1, 31))),
        (Prices, "[9.90]", Prices([Decimal("9.90")])),
        (Pair, "[9.90, 2]", Pair(Decimal("9.90"), 2)),
        (Pair, "[9.90]", Pair(Decimal("9.90"))),
        (collections.Counter[int], '{"1": 2}', collections.Counter({1: 2})),
        (Point | dict[str, Decimal], '{"x": 1}', {"x": Decimal(1)}),
        (dt.timedelta | None, "0.000001", dt.timedelta(microseconds=1)),
        (int, '"-0x10"', -16),
        (complex, "2", 2 + 0j),
        (float, "1.0000000000000001e-1", 0.1),
    ],
)
def test_what_is_read(hint, text, expected):
    assert repr(read(hint, text)) == repr(expected)


@pytest.mark.parametrize(
    ("hint", "text", "start"),
    [
        (Pair, "[1, 2, 3]", "$: expected a JSON object with Pair's fields: left, right"),
        (Any, '[0, {"a": 1, "b": 1, "b": 2}]', "$[1].b: this key is given more than once"),
        (set[Any], "[[1]]", "$: set refuses it: "),
        (set[int], '[1, 2, "1"]', "$[2]: this repeats an earlier item"),
        (Point | Decimal, '{"x": 1, "z": 1}', "$.z: Point has no such field"),
        (
            make_dataclass("Defaults", [("x", Decimal), ("y", int, field(default=0))]) | Box[str],
            '{"y": null}',
            "$.x: this required field is missing",
        ),
        (dict[int, int], '{"one": 1}', f"$.one: this key does not fit: {WHOLE_NUMBER}"),
    ],
)
def test_what_is_refused(hint, text, start):
    assert refusal(hint, text).startswith(start)


def test_a_number_is_not_given_to_one_of_two_members_that_read_it_differently():
    assert "it fits Decimal and timedelta alike" in refusal(Decimal | dt.timedelta, "90")
    assert "it fits timedelta and Decimal alike" in refusal(dt.timedelta | Decimal, "90")


def test_data_that_is_deeper_than_the_stack_is_a_misfit():
    with pytest.raises(Misfit, match="nested too deeply"):
        convert(nested(5000, lambda inner: [inner]), Any)


def test_two_unions_at_one_place_are_each_settled_by_themselves():
    numbers = make_dataclass("Numbers", [("x", int | bool), ("count", int)])
    texts = make_dataclass("Texts", [("x", Decimal | dt.date)])
    assert repr(read(numbers | texts, '{"x": 1}').x) == "Decimal('1')"


def test_a_union_within_a_union_reads_its_data_once():
    made = []

    @dataclass
    class Leaf:
        def __post_init__(self):
            made.append(self)

    first = make_dataclass("First", [("x", Leaf | int), ("needed", int)])
    second = make_dataclass("Second", [("x", Leaf | int)])
    assert [read(first | second, '{"x": {}}').x] == made


def test_the_converter_of_an_attrs_field_gets_what_json_has_no_format_for():
    @attrs.define
    class Client:
        handle: Handle = attrs.field(converter=Handle)

    assert read(Client, '{"handle": "main"}').handle.name == "main"
    assert "JSON cannot give a Handle" in refusal(Box[Handle], '{"item": "main"}')


def test_a_decimal_that_came_through_a_float_is_found_within_a_list():
    @attrs.define
    class Order:
        prices: Any = attrs.field(converter=lambda prices: list(map(Decimal, prices)))

    assert refusal(Order, '{"prices": [1, 9.9]}').startswith("$.prices[1]: this number would pass")


@pytest.mark.parametrize(
    ("hint", "text", "expected"),
    [
        (bool, "true", True),
        (bool | int, "true", True),
        (Any, "true", True),
        (str, '"**********"', "**********"),
        (list[int], "[1, 1]", [1, 1]),
        (list[int] | set[int], "[1, 1]", [1, 1]),
        (Any, "[1, 1]", [1, 1]),
        (set[int | str], '[1, "1"]', {1, "1"}),
        (Pair, "[9.90, 1]", Pair(Decimal("9.90"), 1)),
        (int, "123456789012345e0", 123456789012345),
        (int, "9007199254740993.0", 9007199254740993),
        (int | str, '"1.000"', "1.000"),
        (str, '"09:30:00.1234567"', "09:30:00.1234567"),
        (pathlib.Path, '"a"', pathlib.Path("a")),
    ],
)
def test_what_pydantic_is_allowed_to_read(hint, text, expected):
    value = read(model(hint), f'{{"x": {text}}}').x
    assert (type(value), value) == (type(expected), expected)


@pytest.mark.parametrize(
    ("hint", "text", "reason"),
    [
        (int | float, "true", "expected a number, not true or false"),
        (str, "true", "expected text in double quotes"),
        (pydantic.SecretStr, '"**********"', "these stars only hide a secret"),
        (dt.datetime | dt.time | dt.date, '"09:30:00.1234567"', "at most six decimals"),
        (tuple[int], "[1, 2]", "at most 1 item"),
        (set[int], '[1, "01"]', "$.x[1]: this repeats an earlier item"),
        (int, "1e10001", "too large for a float"),
        (int, "9007199254740993.5", "a float cannot hold this number exactly"),
    ],
)
def test_what_pydantic_is_not_allowed_to_read(hint, text, reason):
    assert reason in refusal(model(hint), f'{{"x": {text}}}')


def test_a_real_secret_is_read():
    assert read(model(pydantic.SecretStr), '{"x": "abc"}').x.get_secret_value() == "abc"


def test_any_error_of_a_validator_is_a_misfit():
    hint = Annotated[int, pydantic.AfterValidator(lambda number: 1 // number)]
    assert refusal(model(hint), '{"x": 0}').startswith("$: its validation raised ZeroDivision")


def test_the_classes_of_pydantics_core_are_left_to_pydantic():
    assert is_pydantic(pydantic_core.Url)


def test_a_field_after_an_omitted_one_is_still_read():
    converter = cattrs.Converter()
    kind = make_dataclass("Kind", [("a", int, field(default=0)), ("b", int, field(default=0))])
    hook = make_dict_structure_fn(kind, converter, a=override(omit=True))
    converter.register_structure_hook(kind, hook)
    assert read(kind, '{"a": 1, "b": 2}', converter) == kind(0, 2)


@pytest.mark.parametrize(("prefers", "given"), [(True, "7"), (False, 7)])
def test_a_converter_may_leave_a_field_to_its_attrs_converter(prefers, given):
    @attrs.define
    class Order:
        seen: int = attrs.field(converter=lambda data: [data])
        plain: int = 0

    converter = cattrs.Converter(prefer_attrib_converters=prefers)
    assert attrs.astuple(read(Order, '{"seen": "7", "plain": "7"}', converter)) == ([given], 7)


@pytest.mark.parametrize("detailed", [True, False])
def test_unknown_keys_follow_the_setting_of_the_converter(detailed):
    text = '{"x": 1, "z": 2}'
    assert read(Point, text, cattrs.Converter(detailed_validation=detailed)) == Point(1)
    assert read(Point, text, cattrs.BaseConverter(detailed_validation=detailed)) == Point(1)
    strict = cattrs.Converter(detailed_validation=detailed, forbid_extra_keys=True)
    assert refusal(Point, text, strict).startswith("$.z: Point has no such field")


def test_the_scalars_within_a_hook_of_cattrs_are_read_strictly():
    converter = cattrs.Converter(unstruct_strat=cattrs.UnstructureStrategy.AS_TUPLE)
    assert read(Point, "[1, 2]", converter) == Point(1, 2)
    assert refusal(Point, "[1, true]", converter) == f"$: the converter refuses it: {WHOLE_NUMBER}"


def test_the_errors_within_a_hook_are_each_given_with_their_place():
    converter = cattrs.Converter()
    converter.register_structure_hook(Handle, lambda data, _: converter.structure(data, list[int]))
    reason = refusal(Handle, '[1, "two"]', converter)
    assert reason.startswith("$: the converter refuses it: ValueError: invalid literal")
    assert reason.endswith("@ [1]")
