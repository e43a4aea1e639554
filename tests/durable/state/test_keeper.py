"""What a ``StateKeeper`` writes, how much of it, and what a load gives back."""

import collections
import copy
import datetime as dt
import enum
import functools
import json
import random
import sys
import threading
import types
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NewType, TypedDict

import attrs
import pydantic
import pytest
from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override
from cattrs.preconf.json import make_converter
from hypothesis import given, settings
from hypothesis import strategies as st
from typing_extensions import TypeAliasType

from amrita_trio import SnapshotError
from amrita_trio._values import encode
from amrita_trio.durable._state.keeper import StateKeeper, plain_state
from tests.support.saved_state import SavedState, history, text
from tests.support.state_subjects import (
    Box,
    Colour,
    Frozen,
    Message,
    Order,
    Point,
    Right,
    Slotted,
    Stack,
    nested,
    values,
)
from tests.support.state_tracking import use_small_parts, with_and_without_shortcuts  # noqa: F401

pytestmark = pytest.mark.usefixtures("with_and_without_shortcuts")


def mutables(value):
    """Each object within the value that ``edit`` can change, the outermost first."""
    editable = dict | list | set | bytearray | collections.deque | Box | Slotted | Message
    queue = [value]
    for item in queue:  # The queue grows as the loop goes.
        if isinstance(item, dict):
            queue += item.values()
        elif isinstance(item, list | tuple | collections.deque):
            queue += item
        elif isinstance(item, Box | Slotted | Frozen | Message):
            queue.append(item.item)
        if isinstance(item, editable):
            yield item


def edit(rng, target, new):
    """Makes a random edit to the target, which may put ``new`` into it."""
    key = rng.choice(["a", "b", "$", 1, True, 1.0, (1,), text(rng.random(), 30)])
    if isinstance(target, Box | Slotted | Message):
        similar = copy.copy(target.item)
        if type(similar) is str:
            similar += text(1, 700)
        target.item = rng.choice([new, similar, similar])
    elif isinstance(target, bytearray):
        target[:1] = rng.randbytes(rng.choice([1, 300]))
    elif isinstance(target, set):
        target.discard(key)
        if rng.random() < 0.7 or not target:
            target.add(key)
        else:
            target.pop()
    elif isinstance(target, dict):
        if target and rng.random() < 0.5:
            new = target.pop(rng.choice(list(target)))
        if rng.random() < 0.8:
            target[key] = new
    elif not target or rng.random() < 0.4:
        target.append(new)
    elif rng.random() < 0.5:
        del target[rng.randrange(len(target))]
    else:
        target[rng.randrange(len(target))] = new


@settings(max_examples=40)
@given(st.lists(values, min_size=1, max_size=4), st.randoms(use_true_random=True))
def test_any_edits_between_any_slices_are_stored(pool, rng):
    def fresh():
        some = [copy.deepcopy(rng.choice(pool)) for _ in range(rng.choice([1, 1, 3, 25]))]
        makers = [
            lambda: some,
            lambda: collections.deque(some),
            lambda: dict(enumerate(some)),
            lambda: Box(some[0]),
            lambda: Box(text(0, 1500)),
            lambda: set(range(70)),
        ]
        return rng.choice(makers)()

    with pytest.MonkeyPatch.context() as patch:
        use_small_parts(
            patch, HEAVY_LOG=rng.choice([20, 2000]), UNCHANGED_SCANS_BEFORE_LOG=rng.choice([0, 3])
        )
        saved = SavedState(Box([fresh() for _ in range(rng.choice([1, 10]))]))
        for _ in range(25):
            targets = list(mutables(saved.state))
            # Half of the edits go near the top, where the large values are.
            candidates = targets[1 : rng.choice([6, None])]
            edit(rng, rng.choice(candidates or targets), fresh())
            action = rng.random()
            if action < 0.4:
                saved.keeper.scan(0)
            elif action < 0.5:
                saved.keeper.encode(rng.choice(targets), "an item")
            elif action < 0.8:
                saved.save(0)
                saved.check()
            elif action < 0.85:
                saved.keeper.load(json.loads(saved.root), saved.parts)


def move_a_to_the_end(mapping):
    mapping["a"] = mapping.pop("a")


EDITS = [
    ([1], lambda value: value.__setitem__(0, True)),
    ([1], lambda value: value.__setitem__(0, 1.0)),
    ([0.0], lambda value: value.__setitem__(0, -0.0)),
    ([Decimal("1.0")], lambda value: value.__setitem__(0, Decimal("1.00"))),
    ([[1], []], lambda value: value[1].append(value[0].pop())),
    ([[], [1]], lambda value: value[0].append(value[1].pop())),
    ({"a": 0, "b": 0}, move_a_to_the_end),
    ({"a": 0}, lambda value: value.update(b=value.pop("a"))),
    (collections.OrderedDict(a=0, b=0), lambda value: value.move_to_end("a")),
    (collections.defaultdict(int), lambda value: setattr(value, "default_factory", list)),
    (collections.deque([1, 2]), lambda value: value.rotate()),
    ({1}, lambda value: (value.clear(), value.add(True))),
    (set(range(3000)), lambda value: (value.remove(1), value.add(True))),
    (list(range(3000)), lambda value: value.__setitem__(1, True)),
    (bytearray(b"ab"), lambda value: value.reverse()),
    (bytearray(b"ab" * 5000), lambda value: value.reverse()),
    (Stack([1]), lambda value: value.append(2)),
    ((Frozen(Point([])),), lambda value: value[0].item.x.append(1)),
    (Slotted(), lambda value: setattr(value, "_secret", 1)),
    (Slotted(), lambda value: delattr(value, "item")),
    (Box(), lambda value: setattr(value, "__dict__", {"item": 1, "more": 2})),
    (Message(), lambda value: setattr(value, "_note", 1)),
    (Message(), lambda value: setattr(value, "role", value.role)),
    (Message(), lambda value: setattr(value, "new", 1)),
]


@pytest.mark.parametrize(("padding", "unchanged_scans"), [(0, 0), (0, 5), (500, 0)])
@pytest.mark.parametrize(("value", "change"), EDITS)
def test_no_edit_is_missed(value, change, padding, unchanged_scans):
    value = copy.deepcopy(value)
    saved = SavedState(Box([*[text(0, 100)] * padding, value, *range(padding)]))
    before = saved.root
    for _ in range(unchanged_scans):
        saved.save()
    change(value)
    saved.save()
    assert saved.root != before
    saved.check()


@settings(max_examples=50)
@given(values)
def test_the_encoder_for_small_states_writes_what_the_general_one_does(value):
    saved = SavedState(Box(value))
    assert saved.parts or json.loads(saved.root)["value"] == encode(saved.state, "it")


def test_a_small_state_has_no_parts_even_after_being_large():
    saved = SavedState(Box(history(10)))
    assert not saved.parts
    saved.state.more = history(500)
    saved.save()
    saved.state.more = None
    saved.save()
    assert not saved.parts
    saved.check()


def test_the_worked_example_of_the_tracking_package():
    saved = SavedState(Box("Tea", [{"text": f"message {n}"} for n in range(300)]))

    def chunk_keys():
        _, _, _, large_list = json.loads(saved.root)["value"]["v"]
        return large_list["v"]["v"]

    def chunk_lengths():
        return [len(json.loads(saved.parts[key])) for key in chunk_keys()]

    before = chunk_keys()
    assert chunk_lengths() == [114, 52, 65, 62, 7]
    saved.state.more[150]["text"] = "edited"
    saved.save()
    assert chunk_lengths() == [114, 52, 65, 62, 7]
    assert [key in before for key in chunk_keys()] == [True, False, True, True, True]
    assert saved.parts.keys() == set(chunk_keys())


def test_a_thousand_appends_write_little_more_than_their_size():
    saved = SavedState(Box([]))
    written = 0
    for number in range(1000):
        saved.state.item.append({"role": "user", "content": text(number)})
        written += saved.save()
    assert written < 3_000_000
    assert max(map(len, saved.parts.values())) < 5000


def test_the_parts_do_not_depend_on_how_the_state_came_about():
    saved = SavedState(Box([]))
    for message in history(300):
        saved.state.item.append(message)
        saved.save()
    assert saved.parts == SavedState(saved.state).parts


def test_a_saved_value_that_is_moved_too_deep_is_refused():
    def bury(value):
        return nested(120, lambda inner: [inner], value)

    saved = SavedState(Box([*history(99), *(bury(text(n)) for n in range(5))]))
    saved.state.item = bury(saved.state.item)
    with pytest.raises(SnapshotError, match="200 levels"):
        saved.save()


def grow(state):
    state.item += state.item[:50]


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: history(1500), lambda state: state.item.pop(0)),
        (lambda: history(1500), lambda state: state.item.insert(800, "new")),
        (lambda: history(1500), lambda state: state.item[700].update(role="tool")),
        (lambda: history(1500), lambda state: setattr(state, "item", [*state.item, 1])),
        (lambda: history(1500), lambda state: setattr(state, "item", copy.deepcopy(state.item))),
        (lambda: collections.deque(history(1500), 1500), lambda state: state.item.append(1)),
        (
            lambda: dict(enumerate(history(1500))),
            lambda state: state.item.update(new=state.item.pop(9)),
        ),
        (
            lambda: {text(n, 60) for n in range(4900)},
            lambda state: state.item.update(map(str, range(99))),
        ),
        (lambda: {(text(n, 60),) for n in range(4000)}, lambda state: state.item.pop()),
        (lambda: text(0, 400_000), grow),
        (lambda: random.Random(0).randbytes(300_000), grow),
        (
            lambda: [history(40, 1000 + n) for n in range(10)],
            lambda state: state.item[5][5].clear(),
        ),
    ],
)
@pytest.mark.parametrize("restart", [False, True])
def test_bytes_written_follow_the_change(make, change, restart):
    saved = SavedState(Box(make()))
    if restart:
        saved.restart()
    change(saved.state)
    assert saved.save() < 20_000
    assert saved.save() == len(saved.root) < 1500
    saved.check()


def test_what_has_not_changed_is_not_encoded_again():
    saved = SavedState(Box([Message(item=entry) for entry in history(1000)], text(0, 100_000)))
    saved.state.item = [*saved.state.item[1:], Message()]
    saved.state.more += "x"
    assert sum(not saved.keeper.scan(0) for _ in range(10)) <= 3
    sliced = StateKeeper(saved.state, None)
    assert not any(sliced.scan(0) for _ in range(20))


def test_an_edit_behind_a_paused_scan_is_seen():
    saved = SavedState(Box([]))
    saved.state.item += history(1000)
    assert not any(saved.keeper.scan(0) for _ in range(5))
    saved.state.item[0]["role"] = "changed"
    saved.save(0)
    saved.check()


@pytest.mark.parametrize("hooked", [False, True])
def test_another_thread_may_change_the_state(hooked):
    converter = make_converter()
    converter.register_unstructure_hook(
        Box, lambda value: {"item": converter.unstructure(value.item)}
    )
    numbers = {str(number): number for number in range(400)}
    messages = history(50)
    records = collections.OrderedDict.fromkeys(map(Frozen, range(99)))
    members = set(range(999))
    if hooked:  # The hook could not bring the other two back.
        saved = SavedState(Box([numbers, messages]), converter)
    else:
        saved = SavedState(Box([numbers, messages, records, members]))
    stop = threading.Event()

    def toggle(mapping, key):
        if key in mapping:
            del mapping[key]
        else:
            mapping[key] = 1

    def churn():
        rng = random.Random(0)
        while not stop.is_set():
            number = rng.randrange(2, 999)
            messages[number % 50]["role"] = rng.randrange(2)
            toggle(numbers, str(number))
            toggle(records, Frozen(number))
            members.symmetric_difference_update({number})

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(8):
            stop.clear()
            thread = threading.Thread(target=churn)
            thread.start()
            try:
                saved.save()
                saved.load()
                saved.save()
            finally:
                stop.set()
                thread.join()
            saved.save()
            saved.check()
    finally:
        sys.setswitchinterval(interval)


@dataclass
class Shop:
    orders: list[Order]


def converter_for(kind, **overrides):
    """A converter with generated hooks for the class, which have these overrides."""
    converter = make_converter()
    converter.register_unstructure_hook(
        kind, make_dict_unstructure_fn(kind, converter, **overrides)
    )
    converter.register_structure_hook(kind, make_dict_structure_fn(kind, converter, **overrides))
    return converter


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize(
    "converter",
    [
        None,
        converter_for(Shop, orders=override(rename="o")),
        converter_for(Order, paid=override(rename="p")),
    ],
)
def test_items_are_the_states_own_objects_again(count, converter):
    saved = SavedState(Shop([Order(n) for n in range(count)]), converter)
    items = [*enumerate(saved.state.orders), (0, Order(-1)), (0, saved.state.orders[1].notes)]
    data = json.loads(json.dumps(saved.keeper.encode(items, "the items")))
    del saved.state.orders[0]
    saved.state.orders.reverse()
    for _ in range(2):
        saved.save()
        orders = saved.restart().orders
    gone, *kept, stranger, notes = (item for _, item in saved.keeper.decode(data, "the items"))
    assert (gone, stranger) == (Order(0), Order(-1))
    assert list(map(id, kept)) == list(map(id, orders[::-1]))
    assert notes is orders[-1].notes


def test_labels_are_given_right_after_a_load_and_are_let_go():
    saved = SavedState(Shop([Order(n) for n in range(1500)]))
    orders = saved.restart().orders
    data = saved.keeper.encode(orders, "the items")
    saved.save()
    keeper = saved.load()
    assert keeper.decode(data, "the items") is keeper.state.orders
    saved.state.orders = []
    saved.save()
    assert len(saved.keeper._tracker.labels.objects) <= 1024


@pytest.mark.parametrize("padding", [0, 500])
def test_a_refusal_gives_the_path_and_the_next_scan_recovers(padding):
    saved = SavedState(Box(history(padding + 1)))
    doubled = nested(100, lambda inner: [inner, inner])
    deep = nested(5000, lambda inner: [inner])
    for value, message in [
        (object(), rf"item\[{padding}\]\['role'\] is of type object"),
        (saved.state, rf"item\[{padding}\]\['role'\] leads back"),
        (doubled, ".*larger than 256 MB"),
        (deep, ".*more than 200 levels"),
    ]:
        saved.state.item[-1]["role"] = value
        with pytest.raises(SnapshotError, match=f"^the Box cannot be saved: {message}"):
            saved.save()
    saved.state.item[-1]["role"] = nested(195, Box, text(0, 9000))
    saved.save()
    saved.load()
    saved.view()


def test_damage_shows():
    saved = SavedState(Box(history(200)))
    key = next(iter(saved.parts))
    for parts, word in [({}, "missing"), (saved.parts | {key: "[]"}, "altered")]:
        with pytest.raises(SnapshotError, match=f"damaged.*{word}"):
            saved.keeper.load(json.loads(saved.root), parts)
        with pytest.raises(SnapshotError, match="damaged"):
            plain_state(json.loads(saved.root), parts)
    with pytest.raises(SnapshotError, match="damaged"):
        saved.keeper.load([], {})


class Counts(TypedDict):
    orders: list[Order]


def test_what_a_state_may_be():
    for state in ({"a": 1}, Box, Point(1)):
        with pytest.raises(TypeError, match="dataclass"):
            StateKeeper(state, None)
    with pytest.raises(TypeError, match="TypedDict"):
        StateKeeper(Box(), None, typed_dict=Counts)
    SavedState({"orders": [Order(1)]}, typed_dict=Counts).check()
    SavedState(Message(item=history(200))).check()


def test_annotations_that_cannot_be_saved():
    class Job(pydantic.BaseModel):
        then: dict[str, Callable] = {}

    with pytest.raises(
        SnapshotError, match=r"Job cannot be saved: then\[...\] is of type Callable"
    ):
        StateKeeper(Job(), None)
    inner = make_dataclass("Inner", [("thread", threading.Thread)])
    with pytest.raises(SnapshotError, match=r"inner.thread is of type Thread"):
        StateKeeper(make_dataclass("Outer", [("inner", inner)])(inner(threading.Thread())), None)
    with pytest.warns(UserWarning, match="once this is set: thread"):
        StateKeeper(make_dataclass("Idle", [("thread", threading.Thread | None)])(None), None)
    StateKeeper(make_dataclass("Open", [("a", "Unknown"), ("b", int | Callable)])(1, 2), None)


def test_a_class_may_gain_a_field_but_not_lose_one():
    class Newer(pydantic.BaseModel):
        item: Any = None
        more: Any = None
        tags: list[str] = ["new"]

    saved = SavedState(Box(1, 2))
    assert saved.load(Newer()).state == Newer(item=1, more=2)
    richer = attrs.make_class(
        "Richer",
        {
            "item": attrs.field(),
            "more": attrs.field(),
            "n": attrs.field(default="3", converter=int),
        },
    )
    assert saved.load(richer(0, 0)).state == richer(1, 2, 3)
    for poorer in (make_dataclass("Poorer", ["item"])(0), pydantic.create_model("Poorer")()):
        with pytest.raises(SnapshotError, match=r"does not fit Poorer.*extra.*more"):
            saved.load(poorer)
    with pytest.raises(SnapshotError, match=r"does not fit Needy.*requires: n\b"):
        saved.load(make_dataclass("Needy", ["item", "more", "n"])(0, 0, 0))


def test_changed_annotations_are_followed():
    @dataclass
    class Rush(Order):
        hours: int = 24  # A Purchase has no place for this, so a Rush cannot become one.

    purchase = make_dataclass("Purchase", ["number", "paid", "notes"])
    old = make_dataclass("Old", [("a", dict[str, Order | None]), ("b", list[str]), ("c", int)])
    new = make_dataclass("New", [("a", dict[str, purchase | Box]), ("b", set[Colour]), ("c", int)])
    saved = SavedState(old({"x": Order(1), "y": Rush(2), "z": None}, ["r"], 1.5))
    expected = new({"x": purchase(1, False, []), "y": Rush(2), "z": None}, {Colour.RED}, 1.5)
    assert saved.load(expected).state == expected


def test_a_long_summary_of_annotations_is_written_once():
    many = [(f"f{n}", make_dataclass(f"C{n}", []) | None, None) for n in range(100)]
    before = make_dataclass("Wide", [("order", Order), *many])
    purchase = make_dataclass("Purchase", ["number", "paid", "notes"])
    after = make_dataclass("Wide", [("order", purchase), *many])
    saved = SavedState(before(Order(1)))
    saved.restart()
    assert saved.save() == len(saved.root)
    saved.keeper = saved.load(after(None))
    assert type(saved.state.order) is purchase
    saved.save()
    saved.check()
    assert len(saved.parts) == 1


def test_unchanged_annotations_overrule_nothing():
    saved = SavedState(Shop([Box(1), (1,)]))
    saved.check()
    saved.root = saved.root.replace(":Box", ":Unloaded")
    with pytest.raises(SnapshotError, match=r"orders\[0\] is a Unloaded .* Import it"):
        saved.load()


class Level(enum.IntEnum):
    LOW = 1


@dataclass
class Released:
    when: dt.datetime
    day: dt.date
    path: Path
    blob: bytes
    colour: Colour
    rights: Right
    by_level: dict[int, tuple[float, ...]]
    by_colour: dict[Colour, frozenset[int]]
    slotted: Slotted
    point: Point
    counts: Counts
    tally: collections.Counter[str]
    queue: collections.deque[int]
    groups: collections.defaultdict[str, list[int]]
    mode: Annotated[Literal["a", "b"], "a note"]
    either: int | str | None
    derived: int = field(init=False, default=4)


@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.parametrize("converter", [None, make_converter()])
def test_format_1_loads_and_the_plain_view_is_as_it_was(size, converter):
    state = Released(
        *(dt.datetime(2026, 1, 2, tzinfo=dt.UTC), dt.date(2026, 1, 2), Path("a"), b"\xff12" * size),
        *(Colour.RED, Right(3), {1: (1.5, float("inf"))}, {Colour.RED: frozenset({1})}),
        *(Slotted("é" * size, 2), Point(1), {"orders": [Order(1)]}, collections.Counter("aab")),
        *(collections.deque(range(size)), collections.defaultdict(list, a=[1]), "a", "1"),
    )
    data = json.loads(json.dumps(make_converter().unstructure(state)))
    saved = SavedState(state, converter)
    assert saved.view() == data
    assert "converted" not in saved.root + "".join(saved.parts.values())
    assert saved.keeper.load_format_1(data) == state
    saved.parts.clear()
    saved.save()
    assert saved.load().state == state
    with pytest.raises(SnapshotError, match=r"does not fit Box.*extra"):
        StateKeeper(Box(), None).load_format_1({"lost": 1})


class Money:
    def __init__(self, cents):
        self.cents = cents


def test_a_hook_for_one_type_leaves_the_rest_native():
    converter = make_converter()
    converter.register_unstructure_hook(Money, lambda value: value.cents)
    converter.register_structure_hook(Money, lambda cents, _: Money(cents))
    converter.register_unstructure_hook(dt.datetime, lambda value: value.isoformat())
    when = dt.datetime(2026, 1, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"))
    saved = SavedState(Box([Money(n) for n in range(2000)], Message(item=when)), converter)
    saved.state.item[900].cents = -1
    assert saved.save() < 10_000
    assert saved.view()["item"][899:901] == [899, -1]
    state = saved.restart()
    assert (state.item[900].cents, state.more.item.tzinfo) == (-1, when.tzinfo)
    data = saved.keeper.encode({Money(5)}, "it")
    assert saved.keeper.decode(data, "it").pop().cents == 5
    with pytest.raises(SnapshotError, match="converter="):
        StateKeeper(Box(), None).decode(data, "it")


def test_a_hook_that_wraps_a_generated_one_is_applied():
    converter = make_converter()
    generated = make_dict_unstructure_fn(Order, converter)

    @functools.wraps(generated)  # This leaves it without a module, like the generated hook.
    def with_version(order):
        return generated(order) | {"version": 2}

    converter.register_unstructure_hook(Order, with_version)
    saved = SavedState(Box(Order(1)), converter)
    assert saved.view()["item"]["version"] == 2
    saved.check()


def test_a_renamed_class_is_found_through_an_alias():
    old, new = (make_dataclass(name, [("text", str)]) for name in ("Label", "Tag"))
    saved = SavedState(make_dataclass("Post", [("tags", list[old])])([old("a")]))
    like = make_dataclass("Post", [("tags", TypeAliasType("Tags", list[new]))])([])
    assert saved.load(like).state.tags == [new("a")]


def test_a_hook_on_an_annotation_keeps_its_effect():
    hidden = NewType("hidden", str)
    converter = make_converter()
    converter.register_unstructure_hook(hidden, lambda value: value[::-1])
    converter.register_structure_hook(hidden, lambda value, _: value[::-1])
    for saved in (
        SavedState(make_dataclass("Login", [("words", list[hidden])])(["abc"]), converter),
        SavedState(
            {"words": ["abc"]}, converter, typed_dict=TypedDict("Login", {"words": list[hidden]})
        ),
    ):
        assert saved.view() == {"words": ["cba"]}
        saved.check()


def test_a_hook_for_the_state_class():
    saved = SavedState(Box(history(2000)), converter_for(Box, item=override(rename="log")))
    saved.state.item.append("new")
    assert saved.save(0) < 10_000
    assert saved.view()["log"][-1] == "new"
    saved.check()
    for lossy in ((1, 2), [Level.LOW]):
        saved.state.item = None
        saved.state.more = lossy
        with pytest.raises(SnapshotError, match=r"would not come back .* at more"):
            saved.save()


def test_what_only_a_hook_can_read_is_judged_by_its_own_equality():
    kind = make_dataclass("Tally", [("counts", Any)])
    converter = make_converter()
    converter.register_unstructure_hook(kind, lambda value: value.counts)
    converter.register_structure_hook(
        kind, lambda value, _: kind(collections.defaultdict(None, value))
    )
    saved = SavedState(kind(collections.defaultdict(lambda: 0, a=1)), converter)
    assert saved.restart().counts == {"a": 1}
    saved.state.counts = collections.defaultdict(lambda: 0, a=(1,))
    with pytest.raises(SnapshotError, match="would not come back"):
        saved.save()


def test_the_stored_text_is_compact_ascii():
    saved = SavedState(Box({"é": [1, 2.5, None]}))
    assert '{"item":{"\\u00e9":[1,2.5,null]},"more":null}' in saved.root


def test_a_new_hook_reads_old_data():
    renamed = make_dataclass("Renamed", [("log", Any), ("more", Any)])
    saved = SavedState(Box([1], 2))
    saved.converter = converter_for(renamed, log=override(rename="item"))
    assert saved.load(renamed(0, 0)).state == renamed([1], 2)
    saved.converter = make_converter()  # It does not forbid extra keys.
    assert vars(saved.load(make_dataclass("Poorer", ["item"])(0)).state) == {"item": [1]}


@pytest.mark.parametrize("module", ["__main__", "app.money", "shop"])
def test_a_hook_on_a_base_class_holds_whatever_its_module_is_called(module, monkeypatch):
    base = type("Base", (Money,), {"__module__": module})
    coin = type("Coin", (base,), {})
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(Base=base))
    converter = make_converter()
    converter.register_unstructure_hook_func(lambda kind: kind is base, lambda value: value.cents)
    converter.register_structure_hook_func(lambda kind: kind is base, lambda value, _: coin(value))
    assert SavedState(Box(coin(5)), converter).view()["item"] == 5
