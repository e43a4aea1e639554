"""Less common ways through the forms: trials, fallbacks, and annotations that are hard to read."""

import collections
import datetime as dt
import functools
import gc
import ipaddress
import pathlib
import threading
import types
import warnings
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, Protocol

import attrs
import pydantic
import pytest

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode, plain
from amrita_trio._values._catalog import NATIVE
from amrita_trio._values._encoder import Encoder
from amrita_trio._values._forms import ObjectReader
from amrita_trio._values._hints import Option, field_hints, fits, options
from amrita_trio._values._internals import cpython, pydantic_classes
from amrita_trio._values._names import split
from amrita_trio._values._refusal import KeptChanging
from amrita_trio._values._walk import walk
from tests.support.state_subjects import Box


def again(value):
    return decode(encode(value, "it"), "it")


@dataclass
class Holder:
    late: Any = field(init=False, compare=False, default=None)


def test_a_late_field_is_kept_although_a_record_in_it_has_an_unsavable_extra():
    holder = Holder()
    holder.late = Box(1)
    holder.late.locks = [threading.Lock()]
    with pytest.warns(UserWarning, match="lacks the attribute 'locks'"):
        assert again(holder).late == Box(1)


def test_a_value_that_keeps_changing_is_not_left_out_for_that():
    class Restless:
        @property
        def default_factory(self):
            raise KeptChanging

    holder = Holder()
    holder.late = type("Busy", (Restless, collections.defaultdict), {})()
    with pytest.raises(SnapshotError, match="kept changing while it was read"):
        encode(holder, "it")


def test_what_is_too_large_is_refused_as_a_whole(monkeypatch):
    monkeypatch.setattr("amrita_trio._values._encoder.MAX_SIZE", 100)
    with pytest.raises(SnapshotError, match="cannot be saved: it is larger than"):
        encode({"a": [1.5] * 50}, "it")


@pytest.mark.parametrize("value", [[0] * 11, dict.fromkeys(range(11)), b"x" * 11])
def test_a_value_that_is_longer_than_the_budget_is_not_even_copied(monkeypatch, value):
    monkeypatch.setattr("amrita_trio._values._encoder.MAX_SIZE", 10)
    monkeypatch.setattr(Encoder, "open", lambda *arguments: pytest.fail("it was opened"))
    with pytest.raises(SnapshotError, match="is larger than"):
        encode(value, "it")


def test_a_small_shared_value_gets_data_of_its_own_in_each_place():
    shared = [1]
    first, second = encode([shared, shared], "it")
    assert first == second
    assert first is not second


def test_a_proxy_keeps_all_its_entries_where_its_mapping_cannot_be_had(monkeypatch):
    monkeypatch.setattr(cpython, "SEES_BEHIND_PROXIES", False)
    proxy = types.MappingProxyType({"a": 1, "b": 2, "c": 3})
    assert again(proxy) == proxy


@pytest.mark.parametrize(
    ("listed", "is_trusted"),
    [
        (lambda found: found, True),
        (lambda found: [], False),
        (lambda found: found * 2, False),
        (lambda found: [dict(*found)], False),
    ],
)
def test_the_collector_is_trusted_only_if_it_lists_just_the_mapping(
    monkeypatch, listed, is_trusted
):
    referents = gc.get_referents
    monkeypatch.setattr(gc, "get_referents", lambda proxy: listed(referents(proxy)))
    assert cpython._sees_behind_proxies() is is_trusted


def test_a_users_class_is_not_taken_for_pydantics_time_zone():
    assert not pydantic_classes.is_time_zone(type("TzInfo", (dt.tzinfo,), {}))


def test_an_inherited_model_post_init_makes_what_was_left_out():
    class Base(pydantic.BaseModel):
        def model_post_init(self, context):
            vars(self)["_lock"] = threading.Lock()

    class Child(Base):
        pass

    assert not again(Child())._lock.locked()


def test_an_inherited_cache_of_a_slotted_class_is_not_saved():
    @attrs.define
    class Base:
        @functools.cached_property
        def cache(self):
            return "cached"

    @attrs.define
    class Child(Base):
        pass

    child = Child()
    assert child.cache == "cached"
    assert encode(child, "it")["v"] == {}


def test_an_annotation_may_have_metadata_that_cannot_be_hashed():
    assert options(Annotated[list[int], []]) == (Option(list, (int,)),)


def test_any_class_fits_a_protocol_that_cannot_be_checked():
    class Named(Protocol):
        name: str

    assert fits(int, Named)


def test_the_annotations_of_fields_keep_their_metadata_and_need_not_be_written_as_such():
    @dataclass
    class Noted:
        size: "Annotated[int, 'a note']"

    typed = attrs.make_class("Typed", {"size": attrs.field(type=int), "other": attrs.field()})
    assert field_hints(Noted) == {"size": Annotated[int, "a note"]}
    assert field_hints(typed) == {"size": int, "other": Any}


def test_a_parametrised_class_goes_by_its_own_name():
    assert split(["shop:Page[int]#2", "shop:Page", "builtins:int"]) == ("shop", "Page[int]")


def test_a_warning_that_the_user_has_made_an_error_is_not_taken_for_damage():
    @dataclass
    class Picky:
        items: list

        def __post_init__(self):
            self.first = self.items[0]

    picky = Picky([1])
    picky.items.clear()
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="lacks first"):
        again([picky])


def test_a_setup_that_fails_after_it_has_made_everything_is_not_warned_of(recwarn):
    @dataclass
    class Picky:
        size: int

        def __post_init__(self):
            self.lock = threading.Lock()
            assert self.size

    picky = Picky(1)
    picky.size = 0
    assert (again(picky).size, recwarn.list) == (0, [])


def test_a_walk_lists_each_object_once_and_goes_on_past_what_it_leaves_alone():
    shared = []
    box = Box([shared, shared, []])
    box.extra = []
    value = [collections.defaultdict(lambda: 0), object(), {(1,)}, Decimal(1), box, {"a": []}]
    paths = [path for path, *_ in walk(value, ObjectReader(NATIVE))]
    assert paths == [(), (2,), (4,), (5,), (4, "item"), (5, 1), (4, "item", 0), (4, "item", 2)]


class Path(pathlib.PurePosixPath):
    pass


@pytest.mark.parametrize(
    ("kind", "is_constant"),
    [
        *[(kind, True) for kind in (Decimal, Fraction, dt.datetime, dt.timezone)],
        *[(kind, True) for kind in (ipaddress.IPv4Address, pydantic.AnyUrl)],
        *[(kind, False) for kind in (Path, list, tuple, Box)],
    ],
)
def test_only_what_cannot_change_counts_as_constant(kind, is_constant):
    # A converted value of a constant class is not looked at again by later scans.
    assert NATIVE.form(kind).is_constant is is_constant


def test_the_plain_view_of_a_pattern_is_its_text():
    assert plain({"$": "pattern", "v": ["a+", 32]}) == "a+"


def test_leaves_within_leaves_are_too_deep_for_the_plain_view():
    data = 1
    for _ in range(250):
        data = {"$": "decimal", "v": data}
    with pytest.raises(SnapshotError, match="it is nested too deeply"):
        plain(data)


@pytest.mark.parametrize("function", [encode, decode])
def test_a_recursion_error_from_within_is_blamed_on_the_stack(monkeypatch, function):
    def overflow(*arguments):
        raise RecursionError

    monkeypatch.setattr(NATIVE.form(list), "open", overflow)
    monkeypatch.setattr(NATIVE.form(list), "build", overflow)
    with pytest.raises(SnapshotError, match="it is nested too deeply for what is left"):
        function({"a": []}, "it")
