"""What the annotations of a state's class tell: a field that cannot be saved, and their summary."""

import abc
import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from typing import Generic, TypedDict, TypeVar

import pytest
from cattrs.preconf.json import make_converter

from amrita_trio import SnapshotError
from amrita_trio.durable._state.annotations import named_in
from amrita_trio.durable._state.keeper import StateKeeper
from tests.support.saved_state import SavedState

T = TypeVar("T")


class Handle:
    pass


class Shape:
    pass


@dataclass
class Square(Shape):
    pass


class Abstract(abc.ABC):
    @abc.abstractmethod
    def act(self): ...


class Jobs(TypedDict):
    count: int
    first: Handle
    second: threading.Thread


@dataclass
class WithLate:
    handle: Handle = field(init=False)


@dataclass
class Endless(Generic[T]):
    deeper: "Endless[list[T]] | None"


class Line(TypedDict):
    price: Decimal


@dataclass
class Order:
    lines: dict[str, list[Line]]
    parent: "Order | None" = None


def keeper_for(hint, converter=None):
    return StateKeeper.of_class(make_dataclass("State", [("x", hint)]), converter)


@pytest.mark.parametrize(
    ("hint", "problem"),
    [
        (Handle | None, "x is of type Handle"),
        (Handle | threading.Thread, "x is of type Handle"),
        (dict[str, list[Handle]], "x[...][...] is of type Handle"),
        (Jobs, "x.first is of type Handle"),
        (Callable[[], int], "x is of type Callable"),
        (type[Square], "x is of type type"),
    ],
)
def test_the_first_field_that_cannot_be_saved_is_named(hint, problem):
    with pytest.raises(SnapshotError) as caught:
        keeper_for(hint)
    assert str(caught.value).startswith(f"the State cannot be saved: {problem}, which has no")


@pytest.mark.parametrize("hint", [None, Handle | int, Shape, Abstract, WithLate, Endless[int]])
def test_an_annotation_that_some_savable_value_fits_is_accepted(hint):
    kind = make_dataclass("State", [("x", hint)])
    assert SavedState(kind(None)).view() == {"x": None}


def test_a_problem_is_found_however_many_collections_lie_above_it():
    hint = Handle
    for _ in range(45):
        hint = list[hint]
    with pytest.raises(SnapshotError, match="is of type Handle"):
        keeper_for(hint)


def test_a_hook_that_is_registered_after_a_refusal_counts():
    kind = make_dataclass("State", [("x", Handle)])
    converter = make_converter()
    with pytest.raises(SnapshotError, match="is of type Handle"):
        StateKeeper.of_class(kind, converter)
    converter.register_unstructure_hook(Handle, lambda handle: "a handle")
    converter.register_structure_hook(Handle, lambda data, kind: Handle())
    assert SavedState(kind(None), converter).view() == {"x": None}


def test_the_summary_is_the_one_that_earlier_releases_stored():
    # With another summary, the annotations of every stored state would look changed.
    assert json.loads(SavedState(Order({})).root)["types"] == "e3ff6ba550 5a0a4628be9bb4a"


def test_a_summary_tells_which_classes_the_annotations_named():
    is_named = named_in(json.loads(SavedState(Order({})).root)["types"])
    names = ["decimal:Decimal", f"{__name__}:Order", f"{__name__}:Line"]
    assert all(map(is_named, names))
    assert not any(map(is_named, ["builtins:dict", f"{__name__}:Square"]))


def test_a_problem_within_what_the_converter_saves_is_the_converters():
    converter = make_converter()
    kind = make_dataclass("State", [("x", Handle)])
    converter.register_unstructure_hook(kind, lambda state: {})
    converter.register_structure_hook(kind, lambda data, _: kind(None))
    assert SavedState(kind(None), converter).view() == {}


def test_the_summary_of_an_endless_generic_is_the_one_that_earlier_releases_stored():
    kind = make_dataclass("Deep", [("x", Endless[int])])
    kind.__module__ = __name__
    assert json.loads(SavedState(kind(None)).root)["types"] == "f5a5096f59 8a1a5b9843"
