"""The fields of a record at a load: gained ones, absent ones, and those that a setup touches."""

import collections
import dataclasses
import functools
import threading
from dataclasses import InitVar, dataclass, field
from typing import Any

import attrs
import pydantic
import pytest

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode, plain
from amrita_trio._values._names import name_of


def again(value):
    return decode(encode(value, "it"), "it")


def load(kind, body, **head):
    return decode({"$": "record", "class": name_of(kind), "v": body, **head}, "it")


def test_a_gained_attrs_field_gets_what_init_would_give_it():
    def converted(**wants):
        converter = attrs.Converter(lambda *arguments: len(arguments), **wants)
        return attrs.field(default=0, converter=converter)

    @attrs.define
    class Order:
        size: int
        double: int = attrs.Factory(lambda self: 2 * self.size, takes_self=True)
        lines: list = attrs.Factory(list)
        text: str = attrs.field(default=5, converter=str)
        alone: int = converted()
        with_self: int = converted(takes_self=True)
        with_field: int = converted(takes_field=True)
        with_both: int = converted(takes_self=True, takes_field=True)

    assert attrs.astuple(load(Order, {"size": 4})) == (4, 8, [], "5", 1, 2, 2, 3)


def test_a_pydantic_field_in_a_dataclass_gives_its_default_or_is_required():
    @pydantic.dataclasses.dataclass
    class Order:
        size: int = pydantic.Field(gt=0)
        lines: list = pydantic.Field(default_factory=list)

    assert vars(load(Order, {"size": 1})) == {"size": 1, "lines": []}
    with pytest.raises(SnapshotError, match="lacks fields that Order requires: size"):
        load(Order, {})


def test_a_gained_field_of_a_model_gets_its_default_and_counts_as_unset():
    class Order(pydantic.BaseModel):
        size: int
        lines: list = pydantic.Field(default_factory=list)

    order = load(Order, {"size": 1})
    assert (order.lines, order.model_fields_set, order.model_extra) == ([], {"size"}, None)


@pytest.mark.skipif(
    not hasattr(pydantic.fields.FieldInfo, "default_factory_takes_validated_data"),
    reason="this pydantic gives a factory no data",
)
def test_the_factory_of_a_gained_field_may_read_the_other_fields():
    class Order(pydantic.BaseModel):
        size: int
        double: int = pydantic.Field(default_factory=lambda data: 2 * data["size"])

    assert load(Order, {"size": 4}).double == 8


def test_a_lost_field_becomes_an_extra_of_a_model_that_allows_them():
    class Order(pydantic.BaseModel, extra="allow"):
        size: int

    assert load(Order, {"size": 1, "colour": "red"}).model_extra == {"colour": "red"}
    assert again(Order(size=1)).model_extra == {}


def test_an_extra_or_a_private_attribute_that_has_become_a_field_keeps_its_value():
    class Order(pydantic.BaseModel):
        size: int = 0
        note: str = ""

    order = load(Order, {"+size": 1, ".note": "kept"})
    assert (order.size, order.note, order.model_fields_set) == (1, "kept", {"size"})


def test_an_extra_needs_a_string_for_its_name():
    class Order(pydantic.BaseModel, extra="allow"):
        pass

    order = Order(colour="red")
    assert plain(encode(order, "it")) == {"colour": "red"}
    order.model_extra[1] = 2
    with pytest.raises(SnapshotError, match="has an extra whose name is not a string"):
        encode(order, "it")


def test_a_model_keeps_which_fields_were_set_and_which_it_lacks():
    class Order(pydantic.BaseModel, extra="allow"):
        size: int
        note: str = ""
        gone: int = 0

    order = Order(size=1, colour="red")
    assert again(order).model_fields_set == {"size", "colour"}
    del order.size
    back = again(order)
    assert vars(back) == {"note": "", "gone": 0}
    assert back.model_fields_set == order.model_fields_set


def test_a_private_attribute_that_no_load_could_make_is_refused():
    class Agent(pydantic.BaseModel):
        _client: Any = None

    agent = Agent()
    agent._client = threading.Lock()
    with pytest.raises(SnapshotError, match="_client is of type lock"):
        encode(agent, "it")


def test_model_post_init_runs_only_if_a_private_attribute_has_to_be_made():
    calls = []

    class Agent(pydantic.BaseModel):
        name: str
        _seen: int = 0
        _gained: int = 7

        def model_post_init(self, context):
            calls.append("called")
            self.name = "changed"
            self._seen = -1

    load(Agent, {"name": "Ada", "._seen": 1, "._gained": 2})
    load(Agent, {"._seen": 1, "._gained": 2}, absent=["name"])
    assert calls == []
    agent = load(Agent, {"name": "Ada", "._seen": 1})
    assert (agent.name, agent._seen, agent._gained, calls) == ("Ada", 1, 7, ["called"])


def test_a_failing_model_post_init_is_refused_only_if_what_was_left_out_is_not_made():
    class Agent(pydantic.BaseModel):
        _early: Any
        _late: Any

        def model_post_init(self, context):
            self._early = "made"
            raise OSError("no network")

    assert load(Agent, {"._late": 1}, absent=["_early"])._early == "made"
    assert load(Agent, {"._early": 1})._early == 1
    with pytest.raises(SnapshotError, match="cannot be set up: model_post_init raised OSError"):
        load(Agent, {}, absent=["_early", "_late"])


def test_an_undeclared_private_attribute_is_made_again_or_missed():
    class Agent(pydantic.BaseModel):
        def model_post_init(self, context):
            vars(self)["_lock"] = threading.Lock()

    agent = Agent()
    vars(agent)["_count"] = 3
    back = again(agent)
    assert (back._lock.locked(), back._count) == (False, 3)
    vars(agent)["_other"] = threading.Lock()
    with pytest.warns(UserWarning, match="lacks the attribute '_other'"):
        again(agent)


def test_an_attribute_that_hides_a_method_of_a_model_comes_back():
    class Agent(pydantic.BaseModel):
        def greet(self):
            return "hello"

    agent = Agent()
    vars(agent)["greet"] = "hidden"
    assert again(agent).greet == "hidden"


@pytest.mark.parametrize("slots", [False, True])
def test_a_deleted_field_stays_deleted_and_a_late_one_gets_its_default(slots):
    @dataclass(slots=slots)
    class Order:
        lines: list = field(default_factory=list)
        seen: list = field(init=False, default_factory=list)
        never: int = field(init=False)

    order = Order()
    del order.lines
    del order.seen
    back = again(order)
    assert (hasattr(back, "lines"), back.seen, hasattr(back, "never")) == (False, [], False)


def test_a_late_field_that_cannot_be_saved_is_left_out_only_if_a_load_can_make_it():
    @dataclass
    class ByDefault:
        lock: Any = field(init=False, default_factory=threading.Lock)

    @dataclass
    class BySetup:
        lock: Any = field(init=False)

        def __post_init__(self):
            self.lock = threading.Lock()

    @dataclass
    class ByNothing:
        lock: Any = field(init=False)

    assert not again(ByDefault()).lock.locked()
    assert not again(BySetup()).lock.locked()
    with_content = ByDefault()
    with_content.lock = ["content", threading.Lock()]
    bare = ByNothing()
    bare.lock = threading.Lock()
    for refused in (with_content, bare):
        with pytest.raises(SnapshotError, match="is of type lock"):
            encode(refused, "it")


class Tags(list):
    pass


@pytest.mark.parametrize(
    ("make", "spoil"),
    [
        (lambda: [1, 2], list.reverse),
        (lambda: [1, 2], list.pop),
        (lambda: {1}, lambda items: items.add(2)),
        (lambda: {"a": 1}, lambda entries: entries.update(a=2, b=3)),
        (lambda: collections.Counter("aab"), lambda counts: counts.update("c")),
        (lambda: collections.OrderedDict(a=1, b=2), lambda entries: entries.move_to_end("a")),
        (lambda: collections.deque([1, 2], 2), lambda items: items.append(3)),
        (lambda: bytearray(b"ab"), bytearray.clear),
        (lambda: Tags([1]), list.clear),
        (lambda: ([1],), lambda items: items[0].clear()),
        (lambda: collections.namedtuple("Row", "items")([1]), lambda row: row.items.clear()),
        (lambda: pydantic.RootModel[int](1), lambda model: setattr(model, "root", 2)),
        (lambda: dataclasses.make_dataclass("Box", "x")(1), lambda box: setattr(box, "x", 2)),
    ],
)
def test_what_a_setup_does_within_a_field_is_undone(make, spoil):
    @dataclass
    class Holder:
        item: Any

        def __post_init__(self):
            spoil(self.item)

    holder = Holder(make())
    holder.item = make()
    assert repr(again(holder)) == repr(holder)


def test_the_setup_of_an_attrs_class_runs_again():
    calls = []

    @attrs.define
    class Before:
        _size: int

        def __attrs_pre_init__(self, size):
            calls.append(size)

    @attrs.define
    class After:
        size: int

        def __attrs_post_init__(self):
            calls.append(self.size)

    again([Before(1), After(2)])
    assert calls == [1, 2, 1, 2]


def test_an_init_that_needs_more_than_the_fields_is_not_called():
    @dataclass
    class Client:
        size: int

        def __init__(self, text):
            self.size = len(text)

    client = Client("four")
    assert again(client) == client
    client.made = 1
    with pytest.raises(SnapshotError, match="has the attribute 'made', which is not a field"):
        encode(client, "it")


def test_an_attribute_that_the_class_knows_is_not_blamed_on_a_setup():
    @dataclass
    class Keyed:
        seed: InitVar[int]
        limit = 1

        def __post_init__(self, seed):
            self.limit = seed
            self.__doc_of_one__ = seed

    assert vars(again(Keyed(5))) == {"limit": 5, "__doc_of_one__": 5}


@pytest.mark.parametrize(
    ("make", "saved", "is_alike"),
    [
        (lambda: {0, 8}, {8, 0}, True),
        (lambda: [float("nan")], [float("nan")], True),
        (lambda: 1, 2, False),
        (lambda: 2, 1, False),
        (lambda: [1], (1,), False),
        (threading.Lock, 1, False),
    ],
)
def test_an_attribute_that_is_made_anew_is_warned_of_only_if_it_differs(
    recwarn, make, saved, is_alike
):
    @dataclass
    class Holder:
        def __post_init__(self):
            self.made = make()

    holder = Holder()
    holder.made = saved
    again(holder)
    assert ["made anew" in str(warning.message) for warning in recwarn] == [True] * (not is_alike)


def test_slots_that_are_hidden_aliased_or_empty_are_read_once():
    class Base(list):
        __slots__ = ("empty", "size")

    class Child(Base):
        __slots__ = ("size",)
        alias = Base.size

    child = Child()
    Base.size.__set__(child, "hidden")
    child.size = 1
    assert encode(child, "it")["v"] == {"": [], ".size": 1}
    assert (again(child).size, hasattr(again(child), "empty")) == (1, False)


def test_a_subclass_of_a_collection_is_saved_without_its_caches():
    class Cached(list):
        @functools.cached_property
        def lock(self):
            return threading.Lock()

    cached = Cached([1])
    assert not cached.lock.locked()
    assert (again(cached), vars(again(cached))) == ([1], {})


def test_a_subclass_may_not_change_its_base():
    with pytest.raises(SnapshotError, match="was not saved as a list"):
        decode({"$": "subclass", "class": name_of(Tags), "v": {"": {"a": 1}}}, "it")


def test_a_subclass_of_a_dict_is_read_past_its_own_methods():
    class Shy(dict):
        def __iter__(self):
            return iter(())

        def keys(self):
            return []

    assert dict(dict.items(again(Shy(a=1)))) == {"a": 1}


def test_an_ordinary_field_is_never_left_out_although_it_has_a_default():
    @dataclass
    class Client:
        lock: Any = field(default=None, compare=False)
        late: int = field(init=False, default=0)

    with pytest.raises(SnapshotError, match="lock is of type lock"):
        encode(Client(threading.Lock()), "it")


def test_a_model_with_another_attribute_lists_no_absent_fields():
    class Agent(pydantic.BaseModel):
        name: str = ""

    agent = Agent()
    vars(agent)["_count"] = 1
    assert "absent" not in encode(agent, "it")
