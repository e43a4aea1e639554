"""Which class stored data is loaded as, once classes have moved or their annotations changed."""

import enum
from dataclasses import dataclass, make_dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypedDict, TypeVar

import pydantic
import pytest

from amrita_trio import SnapshotError
from amrita_trio._values import decode
from amrita_trio._values._catalog import NATIVE
from amrita_trio._values._decoder import Decoder
from amrita_trio._values._names import name_of

T = TypeVar("T")


@dataclass
class Animal:
    name: str


@dataclass
class Cat(Animal):
    pass


@dataclass
class Dog:
    name: str


@dataclass
class Horse:
    name: str
    height: int = 0


@dataclass
class Car:
    wheels: int = 4


@dataclass
class Cage(Generic[T]):
    inmate: T


class Pets(TypedDict):
    first: Cat
    second: Dog


class Row(NamedTuple):
    name: str


class Named(Protocol):
    name: str


def record(reference, **fields):
    return {"$": "record", "class": reference, "v": fields or {"name": "Tom"}}


def load(data, hint, once_annotated=None):
    """Load a field with this annotation. ``once_annotated`` has the names in the older ones."""
    decoder = Decoder(NATIVE)
    if once_annotated is not None:
        decoder.was_annotated = once_annotated.__contains__
    holder = make_dataclass("Holder", [("item", hint)])
    return decoder.decode(record("old:Holder", item=data), "no", holder).item


MOVED_CAT = record("old:Cat")
MOVED_DOG = record("old:Dog")
CAT = Cat("Tom")
DOG = Dog("Tom")


@pytest.mark.parametrize(
    ("data", "hint", "expected"),
    [
        (MOVED_CAT, Cat, CAT),
        (MOVED_CAT, Animal, CAT),
        (MOVED_CAT, Dog | Cat | None, CAT),
        (record("old:Zoo.Cat"), Cat, CAT),
        (record("old:make.<locals>.Cat#1"), Cat, CAT),
        ([MOVED_CAT], list[Cat], [CAT]),
        ([MOVED_CAT], set[Dog] | list[Cat] | None, [CAT]),
        ({"$": "tuple", "v": [MOVED_CAT, MOVED_DOG]}, tuple[Cat, Dog], (CAT, DOG)),
        ({"$": "tuple", "v": [MOVED_CAT, MOVED_CAT]}, tuple[Cat, ...], (CAT, CAT)),
        ({"$": "tuple", "v": [MOVED_CAT] * 3}, tuple[Cat, Dog], (CAT, CAT, CAT)),
        ({"$": "tuple", "v": [MOVED_CAT]}, tuple[Cat, Dog], (CAT,)),
        ({"a": MOVED_CAT}, dict[str, Cat], {"a": CAT}),
        ({"first": MOVED_CAT, "second": MOVED_DOG}, Pets, {"first": CAT, "second": DOG}),
        (record("old:Cage", inmate=MOVED_CAT), Cage[Cat] | Dog, Cage(CAT)),
        (
            {"$": "dict", "v": [{"$": "row", "class": "old:Row", "v": {"name": "a"}}, MOVED_CAT]},
            dict[Row, Cat],
            {Row("a"): CAT},
        ),
    ],
)
def test_the_annotation_of_a_place_finds_a_class_that_has_moved(data, hint, expected):
    assert repr(load(data, hint)) == repr(expected)


@pytest.mark.parametrize("hint", [Any, list[object], list[Dog], list[Cat] | list[Animal]])
def test_a_moved_class_is_not_guessed_without_one_annotation_that_leads_to_it(hint):
    with pytest.raises(SnapshotError, match=r"^no: item\[0\] is a Cat from old, and no such class"):
        load([MOVED_CAT], hint)


@pytest.mark.parametrize(("module", "shown"), [("__main__=app", "app"), ("__main__=", "__main__")])
def test_a_missing_class_of_a_script_is_named_with_the_script(module, shown):
    with pytest.raises(SnapshotError, match=f"it is a Gone from {shown}, and no such class"):
        decode(record(f"{module}:Gone"), "it")


def test_a_class_that_has_become_another_sort_is_refused():
    with pytest.raises(SnapshotError, match="was saved as a Row in a way that cannot build"):
        load(record(name_of(Row)), Row)


def test_the_named_class_comes_back_against_an_unchanged_annotation():
    namesake = make_dataclass("Dog", ["name"])
    assert load(record(name_of(Dog)), Horse) == DOG
    assert load(record(name_of(Dog)), namesake) == DOG
    assert load(record(name_of(Dog)), namesake, once_annotated=[]) == DOG


def test_a_namesake_replaces_the_class_that_the_old_annotations_named():
    namesake = make_dataclass("Dog", ["name"])
    assert type(load(record(name_of(Dog)), namesake | Horse, [name_of(Dog)])) is namesake


@pytest.mark.parametrize("hint", [Animal, Named, Horse | Animal])
def test_a_class_that_still_fits_is_not_replaced(hint):
    assert load(record(name_of(Cat)), hint, [name_of(Cat)]) == CAT


def local_class(module, *bases):
    kind = make_dataclass("Local", ["name"], bases=bases)
    kind.__module__ = module
    return kind


@pytest.mark.parametrize("module", ["a_shop", "shop", "the_shop"])
def test_the_number_of_a_local_class_yields_only_to_a_namesake_of_the_same_module(module):
    stored = local_class("shop")
    annotated = local_class(module)
    expected = annotated if module == "shop" else stored
    assert type(load(record(name_of(stored)), annotated)) is expected


def test_the_annotated_namesake_comes_first_and_then_the_newest_subclass():
    base = make_dataclass("Base", [])
    older = local_class("shop", base)
    newer = local_class("shop", base)
    assert type(load(record("old:Local"), base)) is newer
    assert type(load(record("old:Local"), base | older)) is older


def test_a_local_model_is_found_although_its_name_has_dots():
    model = pydantic.create_model("Page[shop.Item]", name=(str, ...))
    assert type(load(record("old:make.<locals>.Page[shop.Item]"), model)) is model


@pytest.mark.parametrize(
    ("hint", "also_annotated", "expected"),
    [
        (Dog | None, [], DOG),
        (Dog, [Dog], DOG),
        (Car | Dog, [], DOG),
        (Horse | Car, [], Horse("Tom")),
        (Horse | Dog, [Horse], DOG),
        (Horse | Dog | Car, [Dog], Horse("Tom")),
    ],
)
def test_a_renamed_class_is_the_one_new_member_that_has_its_fields(hint, also_annotated, expected):
    once_annotated = ["old:Pet", *map(name_of, also_annotated)]
    assert load(record("old:Pet"), hint, once_annotated) == expected


def test_an_extra_attribute_does_not_count_against_the_renamed_class():
    data = record("old:Pet", name="Tom", **{"..mood": "calm"})
    assert vars(load(data, Car | Dog, ["old:Pet"])) == {"name": "Tom", "mood": "calm"}


@pytest.mark.parametrize(
    ("hint", "once_annotated"), [(Horse | Dog, ["old:Pet"]), (int, ["old:Pet"]), (Dog, [])]
)
def test_a_renaming_is_not_guessed(hint, once_annotated):
    with pytest.raises(SnapshotError, match="is a Pet from old, and no such class"):
        load(record("old:Pet"), hint, once_annotated)


def test_a_renamed_enum_is_found_unless_two_could_be_meant():
    first = enum.Enum("First", "ONE")
    second = enum.Enum("Second", "ONE")
    data = {"$": "enum", "class": "old:Level", "name": "ONE", "v": [1]}
    assert load(data, first | Dog, ["old:Level"]) is first.ONE
    with pytest.raises(SnapshotError, match="is a Level from old, and no such class"):
        load(data, first | second, ["old:Level"])


@pytest.mark.parametrize(
    ("data", "path"),
    [
        ([1, 2, MOVED_CAT], "[2]"),
        ({"a": 1, "b": MOVED_CAT}, "['b']"),
        ({"$": "dict", "v": ["a", 1, MOVED_CAT, 2]}, "[None]"),
        (record(name_of(Cage), inmate=[MOVED_CAT]), "inmate[0]"),
        ([record(name_of(Cage), **{".late": MOVED_CAT})], "[0].late"),
    ],
)
def test_a_refused_load_gives_the_path(data, path):
    with pytest.raises(SnapshotError) as caught:
        decode(data, "it")
    assert str(caught.value).startswith(f"it cannot be loaded: {path} is a Cat")
