"""Each assumption in ``amrita_trio/_values/_internals/``, and the fallback for when it fails.

If one of the first tests of a section fails after an upgrade, that library has changed an internal,
and the function that the test calls has to learn the new one.
"""

import collections
import dataclasses
import datetime as dt
import functools
import gc
import json
import threading
import types
from dataclasses import InitVar, dataclass, field
from typing import Any, Generic, TypeVar

import attrs
import cattrs
import pydantic
import pytest
from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override
from cattrs.preconf.json import make_converter
from cattrs.strategies import configure_tagged_union

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode
from amrita_trio._values._internals import cattrs_hooks, cpython, pydantic_classes, record_classes
from tests.support.saved_state import SavedState
from tests.support.state_subjects import Box, Order

T = TypeVar("T")


def again(value):
    return decode(json.loads(json.dumps(encode(value, "the value"))), "the value")


class TestCPython:
    @pytest.mark.parametrize(
        "container",
        [{1: 1, 2: 2}, {1, 2}, collections.deque([1, 2]), collections.OrderedDict(a=1, b=2)],
        ids=lambda container: type(container).__name__,
    )
    def test_an_edit_during_iteration_is_known_by_its_message(self, container):
        iterator = iter(container)
        next(iterator)
        container.clear()
        with pytest.raises(RuntimeError) as caught:
            next(iterator)
        assert cpython.is_edit_during_iteration(caught.value)
        assert not cpython.is_edit_during_iteration(RuntimeError("a hook has failed"))

    @pytest.mark.parametrize(
        "instance",
        [
            Box(),
            [],
            collections.OrderedDict(),
            ValueError(),
            dataclasses.make_dataclass("Slotted", [], slots=True)(),
            type("Stack", (list,), {})(),
        ],
        ids=lambda instance: type(instance).__name__,
    )
    def test_a_class_shows_whether_its_instances_have_a_dict(self, instance):
        has_dict = hasattr(instance, "__dict__")
        assert cpython.instances_have_dict(type(instance)) is has_dict
        assert cpython.declares_dict(type(instance)) is has_dict

    def test_the_collector_gives_the_mapping_behind_a_proxy(self):
        mapping = collections.OrderedDict(a=1)
        assert cpython.mapping_behind(types.MappingProxyType(mapping)) is mapping

    def test_without_that_a_proxy_is_saved_by_its_entries(self, monkeypatch):
        monkeypatch.setattr(cpython, "SEES_BEHIND_PROXIES", False)
        mapping = collections.OrderedDict(a=1)
        saved = SavedState(Box(types.MappingProxyType(mapping)))
        for _ in range(5):
            saved.save()
        mapping["a"] = (2,)
        saved.save()
        proxy = saved.load().state.item
        assert proxy == {"a": (2,)}
        assert list(map(type, gc.get_referents(proxy))) == [dict]


class TestAttrsAndDataclasses:
    @pytest.fixture(autouse=True)
    def _try_attrs_afresh(self):
        record_classes.knows_cached_hash.cache_clear()
        yield
        record_classes.knows_cached_hash.cache_clear()

    @pytest.mark.parametrize(
        "define", [dataclass, dataclass(slots=True), attrs.define, attrs.define(slots=False)]
    )
    def test_a_generated_init_is_told_from_one_written_by_hand(self, define):
        @define
        class Generated:
            number: int

        class ByHand(Generated):
            def __init__(self, number):
                super().__init__(number)

        assert record_classes.has_generated_init(Generated)
        assert not record_classes.has_generated_init(ByHand)

    @pytest.mark.parametrize("slots", [False, True])
    def test_the_cached_hash_is_found(self, slots):
        caching = attrs.make_class("Caching", [], frozen=True, slots=slots, cache_hash=True)
        assert record_classes.caches_hash(caching)
        assert getattr(caching(), record_classes.CACHED_HASH) is None
        assert not record_classes.caches_hash(attrs.make_class("Plain", [], frozen=True))

    def test_the_cached_properties_of_a_slotted_class_are_found(self):
        @attrs.define
        class Client:
            @functools.cached_property
            def token(self):
                return "secret"

        assert record_classes.slotted_cached_properties(Client) == ["token"]

    def test_init_vars_are_found_in_the_order_of_post_init(self):
        @dataclass
        class Priced:
            rate: InitVar[int] = field(default=2, kw_only=True)
            fee: InitVar[int] = 3

        assert record_classes.in_order_of_declaration(Priced, ["fee", "rate"]) == ["rate", "fee"]
        assert record_classes.in_order_of_declaration(object, ["fee", "rate"]) == ["fee", "rate"]

    @pytest.mark.parametrize("mark", ["ATTRS_FILE_PREFIX", "CACHED_HASH"])
    def test_an_attrs_class_that_is_not_understood_is_loaded_by_its_init(self, mark, monkeypatch):
        monkeypatch.setattr(record_classes, mark, "something else")

        @attrs.frozen(cache_hash=True)
        class Price:
            cents: int = attrs.field(converter=lambda euros: euros * 100)

        assert not record_classes.has_generated_init(Price)
        assert {again(Price(2))} == {Price(2)}

    def test_a_dataclass_that_is_not_understood_is_loaded_by_its_init(self, monkeypatch):
        monkeypatch.setattr(record_classes, "DATACLASS_INIT_PREFIX", "something else")

        @dataclass
        class Shop:
            log: list

            def __post_init__(self):
                self.log.append("opened")
                self.lock = threading.Lock()

        loaded = again(Shop([]))
        assert loaded.log == ["opened"]
        assert not loaded.lock.locked()

    def test_a_cached_property_that_is_not_found_is_saved(self, monkeypatch):
        monkeypatch.setattr(record_classes, "ATTRS_FILE_PREFIX", "something else")

        @attrs.define
        class Client:
            @functools.cached_property
            def tokens(self):
                return []

        client = Client()
        client.tokens.append("first")
        assert again(client).tokens == ["first"]


class Page(pydantic.BaseModel, Generic[T], extra="allow"):
    item: T
    _note: Any = None


class TestPydantic:
    def test_a_model_has_just_the_known_slots(self):
        assert set(pydantic.BaseModel.__slots__) == set(pydantic_classes.SLOTS)
        assert pydantic_classes.has_known_slots(Page)
        contents = pydantic_classes.copy_slots(Page(item=1, more=2))
        assert contents == [{"item": 1}, {"item", "more"}, {"more": 2}, {"_note": None}]
        assert list(pydantic_classes.private_attributes(Page)) == ["_note"]

    def test_models_are_recognised(self):
        checked = pydantic.dataclasses.dataclass(dataclasses.make_dataclass("Checked", []))
        kinds = [Page, pydantic.RootModel[int], checked, Box]
        assert list(map(pydantic_classes.is_model, kinds)) == [True, True, False, False]
        assert list(map(pydantic_classes.is_root_model, kinds)) == [False, True, False, False]
        assert list(map(pydantic_classes.is_model_or_dataclass, kinds)) == [True, True, True, False]

    def test_a_generic_model_shows_its_arguments(self):
        assert pydantic_classes.parametrisation_of(Page[int]) == (Page, (int,))
        assert pydantic_classes.parametrisation_of(Page) is None
        assert pydantic_classes.is_generic_model(Page)
        assert not pydantic_classes.is_generic_model(Page[int])

    def test_the_users_post_init_is_told_from_pydantics(self):
        class WithSetup(Page):
            def model_post_init(self, context):
                self._note = "made"

        assert pydantic_classes.has_users_post_init(WithSetup)
        assert not pydantic_classes.has_users_post_init(Page)
        assert not pydantic_classes.has_users_post_init(pydantic.create_model("Bare"))

    def test_urls_and_time_zones_are_recognised(self):
        for url in (pydantic.HttpUrl("https://a.example"), pydantic.PostgresDsn("postgres://a/b")):
            assert pydantic_classes.is_url(type(url))
        zone = pydantic.TypeAdapter(dt.datetime).validate_python("2026-01-01T00:00+01:00").tzinfo
        assert pydantic_classes.is_time_zone(type(zone))
        assert pydantic_classes.make_time_zone(3600).utcoffset(None) == zone.utcoffset(None)

    def test_the_fields_and_validators_of_a_dataclass_are_found(self):
        @pydantic.dataclasses.dataclass(config={"extra": "forbid"})
        class Booking:
            day: dt.date
            guests: int

            @pydantic.field_validator("day", mode="before")
            @classmethod
            def strip(cls, text):
                return text.strip()

        fields, config = pydantic_classes.fields_and_config(Booking)
        assert list(fields) == ["day", "guests"]
        assert config["extra"] == "forbid"
        assert pydantic_classes.has_early_validator_method(Booking, "day")
        assert not pydantic_classes.has_early_validator_method(Booking, "guests")

    def test_validators_that_cannot_be_read_are_assumed_to_be_early(self):
        assert pydantic_classes.has_early_validator_method(Box, "item")

    def test_a_model_with_other_slots_is_refused_unless_it_has_a_hook(self, monkeypatch):
        stored = encode(pydantic.create_model("Old", number=(int, 1))(), "the value")
        monkeypatch.setattr(pydantic_classes, "SLOTS", ("__pydantic_something_else__",))
        model = pydantic.create_model("Newer", number=(int, 1), __module__=__name__)
        with pytest.raises(SnapshotError, match="Newer, a model of a pydantic that is too new"):
            encode(model(), "the value")
        with pytest.raises(SnapshotError, match="too new"):
            decode(stored | {"class": f"{__name__}:Newer"}, "the value")

        converter = make_converter()
        converter.register_unstructure_hook(model, model.model_dump)
        converter.register_structure_hook(model, lambda data, _: model.model_validate(data))
        assert SavedState(model(number=2), converter).load().state == model(number=2)


@dataclass
class Tally:
    total: int = 0
    seen: int = field(default=0, init=False)


class TestCattrs:
    @pytest.mark.parametrize("make", [make_converter, cattrs.Converter])
    @pytest.mark.parametrize(
        "hint", [int, bool, list[int], dict[str, int], tuple[int, str], int | str, int | None]
    )
    def test_the_hooks_that_cattrs_brings_are_not_the_users(self, make, hint):
        hook = cattrs_hooks.structure_hook(make(), hint)
        assert not cattrs_hooks.is_chosen_by_user(hook)

    @pytest.mark.parametrize("hint", [list[Order], dict[str, Order], tuple[int, Order]])
    def test_nor_are_those_that_it_compiles_to_write_collections(self, hint):
        hook = cattrs_hooks.unstructure_hook(make_converter(), hint)
        assert not cattrs_hooks.is_chosen_by_user(hook)

    def test_the_users_hooks_and_strategies_are_recognised(self):
        converter = make_converter()
        converter.register_structure_hook(Tally, lambda data, _: Tally(data))
        converter.register_unstructure_hook(str, str.upper)
        configure_tagged_union(Box | Order, converter)
        assert cattrs_hooks.is_chosen_by_user(cattrs_hooks.structure_hook(converter, Tally))
        assert cattrs_hooks.is_chosen_by_user(cattrs_hooks.unstructure_hook(converter, str))
        assert cattrs_hooks.is_chosen_by_user(cattrs_hooks.structure_hook(converter, Box | Order))

    @pytest.mark.parametrize("generate", [make_dict_structure_fn, make_dict_unstructure_fn])
    def test_a_generated_hook_shows_its_overrides(self, generate):
        renamed = override(rename="sum")
        hook = generate(Tally, make_converter(), total=renamed)
        assert cattrs_hooks.is_generated(hook)
        assert cattrs_hooks.overrides_of(hook) == {"total": renamed}
        assert not cattrs_hooks.overrides_of(generate(Tally, make_converter()))
        assert not cattrs_hooks.is_generated(lambda data: data)

    @pytest.mark.parametrize("included", [False, True])
    def test_a_generated_hook_shows_which_fields_it_reads(self, included):
        hook = make_dict_structure_fn(Tally, make_converter(), _cattrs_include_init_false=included)
        assert cattrs_hooks.mentions_any(hook, ["seen"]) is included

    def test_the_settings_of_a_converter_are_found(self):
        as_tuples = cattrs.Converter(unstruct_strat=cattrs.UnstructureStrategy.AS_TUPLE)
        assert cattrs_hooks.reads_records_from_lists(cattrs_hooks.structure_hook(as_tuples, Tally))
        preferring = cattrs.Converter(prefer_attrib_converters=True)
        assert cattrs_hooks.prefers_attrs_converters(preferring)
        assert not cattrs_hooks.prefers_attrs_converters(cattrs.Converter())

    def test_a_generated_hook_that_is_not_recognised_counts_as_the_users(self, monkeypatch):
        monkeypatch.setattr(cattrs_hooks, "GENERATED_FILE_PREFIX", "something else")
        saved = SavedState(Tally(3), make_converter())
        assert '"converted"' in saved.root
        assert saved.load().state == Tally(3)
