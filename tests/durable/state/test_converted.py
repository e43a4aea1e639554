"""Values that go through a user's converter: which do, and what is refused."""

import collections
import collections.abc
import datetime as dt
import json
import zoneinfo
from dataclasses import dataclass, field, make_dataclass
from typing import Any, NewType, TypedDict

import cattrs
import pydantic
import pytest
from cattrs.preconf.json import make_converter

from amrita_trio import SnapshotError
from amrita_trio.durable._state.converter import ConvertingCatalog
from amrita_trio.durable._state.keeper import StateKeeper, plain_state
from amrita_trio.durable._state.tracking.chunker import Chunker
from tests.support.saved_state import SavedState, history

Cents = NewType("Cents", int)


@dataclass
class State:
    item: Any = None


@dataclass(eq=False)
class Basket:
    lines: Any = field(default_factory=list)


class Opaque:
    def __init__(self, content):
        self.content = content


class Tree(TypedDict):
    children: "list[Tree]"


class Priced(TypedDict):
    price: Cents


def converter_for(kind, unstructure, structure):
    converter = make_converter()
    converter.register_unstructure_hook(kind, unstructure)
    converter.register_structure_hook(kind, lambda data, _: structure(data))
    return converter


def for_opaque(unstructure=lambda value: value.content):
    return converter_for(Opaque, unstructure, Opaque)


def for_baskets(structure=Basket):
    return converter_for(Basket, lambda basket: basket.lines, structure)


def for_cents():
    converter = make_converter()
    converter.register_unstructure_hook_func(lambda hint: hint is Cents, str)
    converter.register_structure_hook_func(lambda hint: hint is Cents, lambda data, _: int(data))
    return converter


@pytest.mark.parametrize(
    ("kind", "tag"),
    [
        (make_dataclass("Direct", [("x", Cents)]), "converted"),
        (make_dataclass("Within", [("x", dict[str, list[Priced]])]), "converted"),
        (make_dataclass("Recursive", [("x", Tree)]), "record"),
        (make_dataclass("Outer", [("x", make_dataclass("Inner", [("x", Cents)]))]), "record"),
        (pydantic.create_model("Model", x=(Cents, ...)), "record"),
    ],
)
def test_a_record_is_converted_only_for_a_hidden_hook_on_its_own_fields(kind, tag):
    assert ConvertingCatalog(for_cents()).form(kind).tag == tag


@pytest.mark.parametrize(("kind", "is_converted"), [(str, False), (list, False), (bytes, True)])
def test_a_hook_on_one_of_jsons_own_types_is_not_applied_to_every_value(kind, is_converted):
    catalog = ConvertingCatalog(converter_for(kind, lambda value: value, kind))
    assert (catalog.form(kind).tag == "converted") == is_converted


def test_a_hook_on_an_abstract_class_holds_for_the_fields_that_name_it():
    converter = converter_for(collections.abc.Sized, lambda value: value, list)
    kind = make_dataclass("Measured", [("x", collections.abc.Sized)])
    assert ConvertingCatalog(converter).form(kind).tag == "converted"


def test_a_typed_dict_with_a_hidden_hook_goes_through_the_converter():
    saved = SavedState({"price": 5}, for_cents(), typed_dict=Priced)
    assert (saved.view(), saved.restart()) == ({"price": "5"}, {"price": 5})


def test_a_converter_that_changes_a_value_is_refused_with_the_place():
    with pytest.raises(SnapshotError, match=r"item would not come back .* it is, at lines\[0\]\."):
        SavedState(State(Basket([(1,)])), for_baskets())
    with pytest.raises(SnapshotError, match=r"item would not come back .* as it is\. Give each"):
        SavedState(State(Opaque((1,))), for_opaque())


@pytest.mark.parametrize("error", [RuntimeError("broken"), OSError("broken")])
def test_the_error_of_a_hook_is_the_cause_of_the_refusal(error):
    def unstructure(value):
        raise error

    with pytest.raises(SnapshotError, match="item does not pass the converter: broken") as caught:
        SavedState(State(Opaque(1)), for_opaque(unstructure))
    assert caught.value.__cause__ is error


def disturbed(times):
    """A converter that meets another thread's edit so many times."""
    errors = [RuntimeError("dictionary changed size during iteration")] * times

    def unstructure(value):
        if errors:
            raise errors.pop()
        return value.content

    return StateKeeper(State(), for_opaque(unstructure))


def test_a_hook_that_meets_an_edit_is_called_again_but_not_for_ever():
    assert disturbed(3).encode(Opaque(1), "it")["v"] == {"data": 1}
    with pytest.raises(SnapshotError, match="it kept changing while it was read"):
        disturbed(100).encode(Opaque(1), "it")


@pytest.mark.parametrize("edited", [0, 9])
def test_an_edit_while_a_value_is_compared_is_not_blamed_on_the_converter(edited):
    basket = Basket([5])

    def structure(data):
        basket.lines[0] = edited
        return Basket(data)

    data = StateKeeper(State(), for_baskets(structure)).encode(basket, "it")
    assert data["v"] == {"data": [5]}


def test_a_leaf_that_its_hook_would_spoil_is_stored_natively():
    converter = converter_for(dt.date, lambda day: day.year, lambda year: dt.date(year, 1, 1))
    saved = SavedState(State([dt.date(2026, 1, 1), dt.date(2026, 5, 5)]), converter)
    assert saved.view() == {"item": [2026, "2026-05-05"]}


def test_a_record_loads_after_its_hook_has_gone_but_an_opaque_value_does_not():
    hooked = converter_for(Basket, vars, lambda data: Basket(**data))
    saved = SavedState(State(Basket([1])), hooked)
    saved.converter = None
    assert saved.restart().item.lines == [1]
    saved = SavedState(State(Opaque(1)), for_opaque())
    saved.converter = None
    with pytest.raises(SnapshotError, match="in a way that cannot build that class now"):
        saved.restart()


def test_data_that_a_hook_no_longer_reads_is_refused():
    saved = SavedState(State(Basket([1])), for_baskets())
    saved.converter = for_baskets(lambda data: data["lines"])
    with pytest.raises(SnapshotError, match=r"item does not pass the converter: .* pass the conv"):
        saved.restart()


@pytest.mark.parametrize(
    ("wrap", "hooks"), [(Opaque, for_opaque), (Basket, for_baskets)], ids=["opaque", "record"]
)
def test_objects_within_a_converted_value_are_the_states_own_again(wrap, hooks):
    def objects_of(state):
        [lines] = vars(state.item).values()
        return [state.item, lines, lines[1]]

    saved = SavedState(State(wrap([[1], [2]])), hooks())
    data = saved.keeper.encode(objects_of(saved.state), "it")
    saved.save()
    loaded = objects_of(saved.restart())
    assert list(map(id, saved.keeper.decode(data, "it"))) == list(map(id, loaded))


def test_the_unchanged_items_of_a_large_converted_value_are_not_encoded_again(monkeypatch):
    basket = Basket({"all": history(200), "count": 0})
    saved = SavedState(State(basket), for_baskets())
    encoded = []
    encode_item = Chunker._encode_whole_item

    def counted(self, item, log):
        encoded.append(item)
        return encode_item(self, item, log)

    monkeypatch.setattr(Chunker, "_encode_whole_item", counted)
    basket.lines["count"] = 1
    saved.save()
    assert [item for item in encoded if isinstance(item, dict) and "role" in item] == []
    assert saved.view() == {"item": basket.lines}


def test_a_reused_item_is_never_one_that_is_only_equal():
    basket = Basket([[1, "x" * 300] for _ in range(40)])
    saved = SavedState(State(basket), for_baskets())
    basket.lines[7][0] = True
    saved.save()
    assert json.dumps(saved.view()["item"]) == json.dumps(basket.lines)


def test_a_stored_state_that_is_no_record_is_refused():
    keeper = StateKeeper(State(), None)
    with pytest.raises(SnapshotError, match="does not fit State: it is a list"):
        keeper.load({"types": "", "value": []}, {})


@pytest.mark.parametrize("root", [[], {"value": 1}, {"types": 1, "value": 1}, {"types": ""}])
def test_a_root_without_its_two_entries_is_damaged(root):
    with pytest.raises(SnapshotError, match="the stored state is damaged"):
        plain_state(root, {})


def test_a_keeper_begins_only_with_a_state_of_its_class():
    with pytest.raises(TypeError, match="must be a State, and is a dict"):
        StateKeeper.of_class(State, None).begin_with({})
    with pytest.raises(TypeError, match="must be a Tree, and is a State"):
        StateKeeper.of_class(Tree, None).begin_with(State())
    keeper = StateKeeper.of_class(Tree, None)
    keeper.begin_with(collections.OrderedDict(children=[]))
    assert keeper.state == {"children": []}


def test_an_attribute_that_a_hook_drops_within_a_value_is_warned_of():
    hooks = converter_for(Opaque, lambda value: 0, lambda data: Opaque(State()))
    value = Opaque(State())
    value.content.note = "dropped"
    saved = SavedState(State(value), hooks)
    with pytest.warns(UserWarning, match="a loaded State lacks the attribute 'note'"):
        saved.restart()


def test_a_converter_without_the_setting_lets_a_class_lose_a_field():
    saved = SavedState(make_dataclass("State", ["item", "gone"])(1, 2), cattrs.BaseConverter())
    assert saved.load(like=State()).state == State(1)


def test_a_class_that_may_lose_fields_keeps_its_extra_attributes():
    state = State()
    state.note = "kept"
    assert SavedState(state, make_converter()).restart().note == "kept"


def test_a_hook_on_an_abstract_base_is_not_applied_to_every_subclass():
    converter = make_converter()
    converter.register_unstructure_hook_func(lambda hint: hint is collections.abc.Sized, len)
    sized = type("Measured", (collections.abc.Sized,), {"__len__": lambda self: 0})
    assert ConvertingCatalog(converter).form(sized) is None


def test_a_state_that_release_1_saved_with_a_loss_of_its_zone_is_only_warned_of():
    kind = make_dataclass("Old", [("when", dt.datetime), ("handle", Opaque | None)])
    state = kind(dt.datetime(2026, 1, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")), None)
    with pytest.warns(UserWarning, match="cannot be saved once this is set: handle"):
        StateKeeper(state, None)


@pytest.mark.parametrize(("state", "typed_dict"), [({}, State), (State(), Tree)])
def test_only_a_dict_has_a_typed_dict_for_its_class(state, typed_dict):
    with pytest.raises(TypeError, match="state must be a dict of the TypedDict"):
        StateKeeper(state, None, typed_dict=typed_dict)
