"""Which values fit an annotation, and when that can be told by the class alone."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ForwardRef, Generic, Literal, Protocol, TypedDict, TypeVar

import pytest
from typing_extensions import TypeAliasType, runtime_checkable

from amrita_trio.di._annotations import Unknown
from amrita_trio.di._fitting import converts, fits, goes_by_class

T = TypeVar("T")
U = TypeVar("U")
Limited = TypeVar("Limited", int, str)
Bounded = TypeVar("Bounded", bound=int)
Colour = TypeAliasType("Colour", Literal["red"])
Tree = TypeAliasType("Tree", "list[Tree] | int")
Bush = TypeAliasType("Bush", "list[Bush] | str")


class Fruit:
    pass


class Apple(Fruit):
    pass


class Table(Generic[T]):
    pass


class Pair(Generic[T, U]):
    pass


class Rows(Table[U]):
    pass


class Apples(Rows[Apple]):
    pass


class Words(Table[str]):
    pass


class Both(Apples, Words):
    pass


class Basket(TypedDict):
    size: int


class Closable(Protocol):
    def close(self): ...


class Door(Closable):
    pass


@runtime_checkable
class Named(Protocol):
    name: str


def unknown(name):
    return Unknown(name, (), {})


@pytest.mark.parametrize(
    ("annotation", "fitting", "other"),
    [
        (None, None, 0),
        (unknown("Fruit"), Apple(), Door()),
        (unknown("Apple"), Apple(), Fruit()),
        (ForwardRef("Fruit"), Apple(), Door()),
        (Literal[1000, 3000], int("1000"), 2000),
        (Literal[1000], 1000, 999),
        (Literal[1], 1, True),
        (Literal[Colour, "blue"], "red", "green"),
        (Limited, "text", 1.5),
        (Bounded, True, "text"),
        (Basket, {}, []),
        (dict, {}, []),
        (Closable, Door(), Fruit()),
        (Named, SimpleNamespace(name=""), SimpleNamespace()),
        (list[int], ["the contents are not looked at"], (1,)),
        (Sequence[int], (1,), {1}),
        (type[Fruit], Apple, Door),
        (Table[Fruit], Table[Apple](), Table[str]()),
        (Table[Apple], Table[Fruit](), Words()),
        (Table[Fruit], Table(), Fruit()),
        (Table[Fruit], Apples(), Rows[str]()),
        (Table[str], Both(), Apples()),
        (Table[float], Table[int](), Table[str]()),
        (Table[list[Fruit]], Table[list[Apple]](), Table[list[str]]()),
        (Table[list[Fruit]], Table[list](), Table[set]()),
        (Table[Fruit | str], Words(), Table[bytes]()),
        (Table[Tree], Table[Bush](), Words()),
        (Pair[int, str], Pair[int, str](), Pair[int, int]()),
    ],
)
def test_an_annotation_tells_two_values_apart(annotation, fitting, other):
    assert fits(fitting, annotation)
    assert not fits(other, annotation)


@pytest.mark.parametrize("argument", [Any, T, unknown("Missing"), Closable, Basket])
def test_a_type_argument_that_cannot_be_compared_rules_nothing_out(argument):
    assert fits(Words(), Table[argument])
    assert fits(Table[argument](), Table[str])


def test_each_kind_of_number_can_stand_for_each_other_as_a_type_argument():
    assert fits(Table[complex](), Table[int])
    assert fits(Table[float](), Table[complex])


def test_a_class_with_fewer_arguments_than_variables_is_compared_as_far_as_they_go():
    assert fits(Rows(), Table[str])
    assert fits(Table[tuple[int]](), Table[tuple[int, str]])


def test_anything_fits_any_and_a_free_type_variable():
    assert fits(Fruit(), Any)
    assert fits(Fruit(), T)


@pytest.mark.parametrize(
    ("value", "annotation", "expected"),
    [
        (1, float, True),
        (1, complex | None, True),
        (1.5, complex, True),
        (1, str, False),
        (True, float, False),
        ("1", float, False),
    ],
)
def test_only_a_number_does_for_a_wider_number(value, annotation, expected):
    assert converts(value, annotation) == expected


@pytest.mark.parametrize(
    "annotation", [Any, Fruit, Sequence, list[int], Table[Any], type[Any], unknown("Missing")]
)
def test_a_plan_for_such_an_annotation_serves_every_value_of_a_class(annotation):
    assert goes_by_class(annotation)


@pytest.mark.parametrize(
    "annotation", [Literal[1], Named, Table[int], Pair[Any, int], type[Fruit], int | Literal["a"]]
)
def test_such_an_annotation_has_to_look_at_each_value(annotation):
    assert not goes_by_class(annotation)
