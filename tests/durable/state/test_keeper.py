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
from amrita_trio.durable._state.tracking import small_states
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
    portrait,
    values,
)
from tests.support.state_tracking import use_small_parts, with_and_without_shortcuts  # noqa: F401

pytestmark = pytest.mark.usefixtures("with_and_without_shortcuts")


class Disk:
    """A keeper and what it has stored."""

    def __init__(self, state, converter=None, **options):
        self.converter, self.options = converter, options
        self.keeper, self.parts = StateKeeper(state, converter, **options), {}
        self.save()

    @property
    def state(self):
        return self.keeper.state

    def save(self, seconds=60):
        """Gives the bytes written."""
        assert any(self.keeper.scan(seconds) for _ in range(5000))
        self.root, changes = self.keeper.drain()
        for key, text in changes.items():
            assert key.startswith("s") and (text is None) == (key in self.parts)
            self.parts.pop(key) if text is None else self.parts.update({key: text})
        return len(self.root) + sum(len(key) + len(text or "") for key, text in changes.items())

    def open(self, like=None):
        keeper = StateKeeper(like or self.state, self.converter, **self.options)
        keeper.load(json.loads(self.root), self.parts)
        return keeper

    def restart(self):
        self.keeper = self.open()
        return self.state

    def view(self):
        return plain_state(json.loads(self.root), self.parts)

    def check(self):
        assert portrait(self.open().state) == portrait(self.state)
        reached = set()
        for text in (texts := [self.root]):
            new = {word for word in text.split('"') if word in self.parts} - reached
            reached |= new
            texts += map(self.parts.get, new)
        assert reached == self.parts.keys()


def text(number, size=1000):
    return random.Random(number).randbytes(size // 2).hex()


def history(count, size=100):
    return [{"role": "user", "content": text(n, size)} for n in range(count)]


def mutables(value):
    for item in (todo := [value]):
        if isinstance(item, dict):
            todo += item.values()
        elif isinstance(item, list | tuple | collections.deque):
            todo += item
        elif isinstance(item, Box | Slotted | Frozen | Message):
            todo.append(item.item)
        if isinstance(
            item, dict | list | set | bytearray | collections.deque | Box | Slotted | Message
        ):
            yield item


def edit(rng, target, new):
    key = rng.choice(["a", "b", "$", 1, True, 1.0, (1,), text(rng.random(), 30)])
    if isinstance(target, Box | Slotted | Message):
        grown = target.item + text(1, 700) if type(target.item) is str else copy.copy(target.item)
        target.item = rng.choice([new, grown, grown])
    elif isinstance(target, bytearray):
        target[:1] = rng.randbytes(rng.choice([1, 300]))
    elif isinstance(target, set):
        target.discard(key)
        target.add(key) if rng.random() < 0.7 or not target else target.pop()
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
        wraps = [list, collections.deque, lambda it: dict(enumerate(it)), lambda it: Box(it[0])]
        return rng.choice([*wraps, lambda _: Box(text(0, 1500)), lambda _: set(range(70))])(some)

    with pytest.MonkeyPatch.context() as patch:
        use_small_parts(
            patch, HEAVY_LOG=rng.choice([20, 2000]), UNCHANGED_SCANS_BEFORE_LOG=rng.choice([0, 3])
        )
        disk = Disk(Box([fresh() for _ in range(rng.choice([1, 10]))]))
        for _ in range(25):
            targets = list(mutables(disk.state))
            edit(rng, rng.choice(targets[: rng.choice([6, None])][1:] or targets), fresh())
            action = rng.random()
            if action < 0.4:
                disk.keeper.scan(0)
            elif action < 0.5:
                disk.keeper.encode(rng.choice(targets), "an item")
            elif action < 0.8:
                disk.save(0)
                disk.check()
            elif action < 0.85:
                disk.keeper.load(json.loads(disk.root), disk.parts)


def swap(mapping):
    mapping["a"] = mapping.pop("a")


EDITS = [
    ([1], lambda it: it.__setitem__(0, True)),
    ([1], lambda it: it.__setitem__(0, 1.0)),
    ([0.0], lambda it: it.__setitem__(0, -0.0)),
    ([Decimal("1.0")], lambda it: it.__setitem__(0, Decimal("1.00"))),
    ([[1], []], lambda it: it[1].append(it[0].pop())),
    ([[], [1]], lambda it: it[0].append(it[1].pop())),
    ({"a": 0, "b": 0}, swap),
    ({"a": 0}, lambda it: it.update(b=it.pop("a"))),
    (collections.OrderedDict(a=0, b=0), lambda it: it.move_to_end("a")),
    (collections.defaultdict(int), lambda it: setattr(it, "default_factory", list)),
    (collections.deque([1, 2]), lambda it: it.rotate()),
    ({1}, lambda it: (it.clear(), it.add(True))),
    (set(range(3000)), lambda it: (it.remove(1), it.add(True))),
    (list(range(3000)), lambda it: it.__setitem__(1, True)),
    (bytearray(b"ab"), lambda it: it.reverse()),
    (bytearray(b"ab" * 5000), lambda it: it.reverse()),
    (Stack([1]), lambda it: it.append(2)),
    ((Frozen(Point([])),), lambda it: it[0].item.x.append(1)),
    (Slotted(), lambda it: setattr(it, "_secret", 1)),
    (Slotted(), lambda it: delattr(it, "item")),
    (Box(), lambda it: setattr(it, "__dict__", {"item": 1, "more": 2})),
    (Message(), lambda it: setattr(it, "_note", 1)),
    (Message(), lambda it: setattr(it, "role", it.role)),
    (Message(), lambda it: setattr(it, "new", 1)),
]


@pytest.mark.parametrize(("padding", "idle"), [(0, 0), (0, 5), (500, 0)])
@pytest.mark.parametrize(("value", "change"), EDITS)
def test_no_edit_is_missed(value, change, padding, idle):
    value = copy.deepcopy(value)
    disk = Disk(Box([*[text(0, 100)] * padding, value, *range(padding)]))
    before = disk.root
    for _ in range(idle):
        disk.save()
    change(value)
    disk.save()
    assert disk.root != before
    disk.check()


@settings(max_examples=50)
@given(values)
def test_the_short_way_writes_what_the_long_way_does(value):
    disk = Disk(Box(value))
    assert disk.parts or json.loads(disk.root)["value"] == encode(disk.state, "it")


def test_a_small_state_has_no_parts_even_after_being_large():
    disk = Disk(Box(history(10)))
    assert not disk.parts
    disk.state.more = history(500)
    disk.save()
    disk.state.more = None
    disk.save()
    assert not disk.parts
    disk.check()


def test_the_worked_example_of_the_tracking_package():
    disk = Disk(Box("Tea", [{"text": f"message {n}"} for n in range(300)]))

    def chunk_keys():
        _, _, _, large_list = json.loads(disk.root)["value"]["v"]
        return large_list["v"]["v"]

    def chunk_lengths():
        return [len(json.loads(disk.parts[key])) for key in chunk_keys()]

    before = chunk_keys()
    assert chunk_lengths() == [114, 52, 65, 62, 7]
    disk.state.more[150]["text"] = "edited"
    disk.save()
    assert chunk_lengths() == [114, 52, 65, 62, 7]
    assert [key in before for key in chunk_keys()] == [True, False, True, True, True]
    assert disk.parts.keys() == set(chunk_keys())


def test_a_thousand_appends_write_little_more_than_their_size():
    disk, written = Disk(Box([])), 0
    for number in range(1000):
        disk.state.item.append({"role": "user", "content": text(number)})
        written += disk.save()
    assert written < 3_000_000
    assert max(map(len, disk.parts.values())) < 5000


def test_the_parts_do_not_depend_on_how_the_state_came_about():
    disk = Disk(Box([]))
    for message in history(300):
        disk.state.item.append(message)
        disk.save()
    assert disk.parts == Disk(disk.state).parts


def test_a_saved_value_that_is_moved_too_deep_is_refused():
    def bury(value):
        return functools.reduce(lambda it, _: [it], range(120), value)

    disk = Disk(Box([*history(99), *(bury(text(n)) for n in range(5))]))
    disk.state.item = bury(disk.state.item)
    with pytest.raises(SnapshotError, match="200 levels"):
        disk.save()


def grow(state):
    state.item += state.item[:50]


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: history(1500), lambda s: s.item.pop(0)),
        (lambda: history(1500), lambda s: s.item.insert(800, "new")),
        (lambda: history(1500), lambda s: s.item[700].update(role="tool")),
        (lambda: history(1500), lambda s: setattr(s, "item", [*s.item, 1])),
        (lambda: history(1500), lambda s: setattr(s, "item", copy.deepcopy(s.item))),
        (lambda: collections.deque(history(1500), 1500), lambda s: s.item.append(1)),
        (lambda: dict(enumerate(history(1500))), lambda s: s.item.update(new=s.item.pop(9))),
        (lambda: {text(n, 60) for n in range(4900)}, lambda s: s.item.update(map(str, range(99)))),
        (lambda: {(text(n, 60),) for n in range(4000)}, lambda s: s.item.pop()),
        (lambda: text(0, 400_000), grow),
        (lambda: random.Random(0).randbytes(300_000), grow),
        (lambda: [history(40, 1000 + n) for n in range(10)], lambda s: s.item[5][5].clear()),
    ],
)
@pytest.mark.parametrize("restart", [False, True])
def test_bytes_written_follow_the_change(make, change, restart):
    disk = Disk(Box(make()))
    if restart:
        disk.restart()
    change(disk.state)
    assert disk.save() < 20_000
    assert disk.save() == len(disk.root) < 1500
    disk.check()


def test_what_has_not_changed_is_not_encoded_again():
    disk = Disk(Box([Message(item=it) for it in history(1000)], text(0, 100_000)))
    disk.state.item = [*disk.state.item[1:], Message()]
    disk.state.more += "x"
    assert sum(not disk.keeper.scan(0) for _ in range(10)) <= 3
    sliced = StateKeeper(disk.state, None)
    assert not any(sliced.scan(0) for _ in range(20))


def test_an_edit_behind_a_paused_scan_is_seen():
    disk = Disk(Box([]))
    disk.state.item += history(1000)
    assert not any(disk.keeper.scan(0) for _ in range(5))
    disk.state.item[0]["role"] = "changed"
    disk.save(0)
    disk.check()


@pytest.mark.parametrize("hooked", [False, True])
def test_another_thread_may_change_the_state(hooked):
    converter = make_converter()
    converter.register_unstructure_hook(Box, lambda it: {"item": converter.unstructure(it.item)})
    shelves = [{str(n): n for n in range(400)}, history(50)]
    if not hooked:
        shelves += [collections.OrderedDict.fromkeys(map(Frozen, range(99))), set(range(999))]
    disk, stop = Disk(Box(shelves), converter if hooked else None), threading.Event()

    def churn():
        for number in iter(lambda: stop.is_set() or random.randrange(2, 999), True):
            shelves[1][number % 50]["role"] = number % 2
            for mapping, key in zip(shelves[::2], (str(number), Frozen(number)), strict=False):
                mapping.pop(key) if key in mapping else mapping.update({key: 1})
            for members in shelves[3:]:
                members ^= {number}

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(8):
            stop.clear()
            (thread := threading.Thread(target=churn)).start()
            try:
                disk.save()
                disk.open()
                disk.save()
            finally:
                stop.set()
                thread.join()
            disk.save()
            disk.check()
    finally:
        sys.setswitchinterval(interval)


@dataclass
class Shop:
    orders: list[Order]


def hooking(kind, **overrides):
    converter = make_converter()
    converter.register_unstructure_hook(
        kind, make_dict_unstructure_fn(kind, converter, **overrides)
    )
    converter.register_structure_hook(kind, make_dict_structure_fn(kind, converter, **overrides))
    return converter


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize(
    "converter",
    [None, hooking(Shop, orders=override(rename="o")), hooking(Order, paid=override(rename="p"))],
)
def test_items_are_the_states_own_objects_again(count, converter):
    disk = Disk(Shop([Order(n) for n in range(count)]), converter)
    items = [*enumerate(disk.state.orders), (0, Order(-1)), (0, disk.state.orders[1].notes)]
    data = json.loads(json.dumps(disk.keeper.encode(items, "the items")))
    del disk.state.orders[0]
    disk.state.orders.reverse()
    for _ in range(2):
        disk.save()
        orders = disk.restart().orders
    gone, *kept, stranger, notes = (item for _, item in disk.keeper.decode(data, "the items"))
    assert (gone, stranger) == (Order(0), Order(-1))
    assert list(map(id, kept)) == list(map(id, orders[::-1]))
    assert notes is orders[-1].notes


def test_labels_are_given_right_after_a_load_and_are_let_go():
    disk = Disk(Shop([Order(n) for n in range(1500)]))
    orders = disk.restart().orders
    data = disk.keeper.encode(orders, "the items")
    disk.save()
    keeper = disk.open()
    assert keeper.decode(data, "the items") is keeper.state.orders
    disk.state.orders = []
    disk.save()
    assert len(disk.keeper._tracker.labels.objects) <= 1024


@pytest.mark.parametrize("padding", [0, 500])
def test_a_refusal_gives_the_path_and_the_next_scan_recovers(padding):
    disk = Disk(Box(history(padding + 1)))
    doubled = functools.reduce(lambda it, _: [it, it], range(100), 0)
    deep = functools.reduce(lambda it, _: [it], range(5000), 0)
    for value, message in [
        (object(), rf"item\[{padding}\]\['role'\] is of type object"),
        (disk.state, rf"item\[{padding}\]\['role'\] leads back"),
        (doubled, ".*larger than 256 MB"),
        (deep, ".*more than 200 levels"),
    ]:
        disk.state.item[-1]["role"] = value
        with pytest.raises(SnapshotError, match=f"^the Box cannot be saved: {message}"):
            disk.save()
    disk.state.item[-1]["role"] = functools.reduce(lambda it, _: Box(it), range(195), text(0, 9000))
    disk.save()
    disk.open()
    disk.view()


def test_damage_shows():
    disk = Disk(Box(history(200)))
    key = next(iter(disk.parts))
    for parts, word in [({}, "missing"), (disk.parts | {key: "[]"}, "altered")]:
        with pytest.raises(SnapshotError, match=f"damaged.*{word}"):
            disk.keeper.load(json.loads(disk.root), parts)
        with pytest.raises(SnapshotError, match="damaged"):
            plain_state(json.loads(disk.root), parts)
    with pytest.raises(SnapshotError, match="damaged"):
        disk.keeper.load([], {})


class Counts(TypedDict):
    orders: list[Order]


def test_what_a_state_may_be():
    for state in ({"a": 1}, Box, Point(1)):
        with pytest.raises(TypeError, match="dataclass"):
            StateKeeper(state, None)
    with pytest.raises(TypeError, match="TypedDict"):
        StateKeeper(Box(), None, typed_dict=Counts)
    Disk({"orders": [Order(1)]}, typed_dict=Counts).check()
    Disk(Message(item=history(200))).check()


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

    disk = Disk(Box(1, 2))
    assert disk.open(Newer()).state == Newer(item=1, more=2)
    richer = attrs.make_class(
        "Richer",
        {
            "item": attrs.field(),
            "more": attrs.field(),
            "n": attrs.field(default="3", converter=int),
        },
    )
    assert disk.open(richer(0, 0)).state == richer(1, 2, 3)
    for poorer in (make_dataclass("Poorer", ["item"])(0), pydantic.create_model("Poorer")()):
        with pytest.raises(SnapshotError, match=r"does not fit Poorer.*extra.*more"):
            disk.open(poorer)
    with pytest.raises(SnapshotError, match=r"does not fit Needy.*requires: n\b"):
        disk.open(make_dataclass("Needy", ["item", "more", "n"])(0, 0, 0))


def test_changed_annotations_are_followed():
    @dataclass
    class Rush(Order):
        hours: int = 24  # A Purchase has no place for this, so a Rush cannot become one.

    purchase = make_dataclass("Purchase", ["number", "paid", "notes"])
    old = make_dataclass("Old", [("a", dict[str, Order | None]), ("b", list[str]), ("c", int)])
    new = make_dataclass("New", [("a", dict[str, purchase | Box]), ("b", set[Colour]), ("c", int)])
    disk = Disk(old({"x": Order(1), "y": Rush(2), "z": None}, ["r"], 1.5))
    expected = new({"x": purchase(1, False, []), "y": Rush(2), "z": None}, {Colour.RED}, 1.5)
    assert disk.open(expected).state == expected


def test_a_long_summary_of_annotations_is_written_once():
    many = [(f"f{n}", make_dataclass(f"C{n}", []) | None, None) for n in range(100)]
    before = make_dataclass("Wide", [("order", Order), *many])
    purchase = make_dataclass("Purchase", ["number", "paid", "notes"])
    after = make_dataclass("Wide", [("order", purchase), *many])
    disk = Disk(before(Order(1)))
    disk.restart()
    assert disk.save() == len(disk.root)
    disk.keeper = disk.open(after(None))
    assert type(disk.state.order) is purchase
    disk.save()
    disk.check()
    assert len(disk.parts) == 1


def test_unchanged_annotations_overrule_nothing():
    disk = Disk(Shop([Box(1), (1,)]))
    disk.check()
    disk.root = disk.root.replace(":Box", ":Unloaded")
    with pytest.raises(SnapshotError, match=r"orders\[0\] is a Unloaded .* Import it"):
        disk.open()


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
    disk = Disk(state, converter)
    assert disk.view() == data
    assert "converted" not in disk.root + "".join(disk.parts.values())
    assert disk.keeper.load_format_1(data) == state
    disk.parts.clear()
    disk.save()
    assert disk.open().state == state
    with pytest.raises(SnapshotError, match=r"does not fit Box.*extra"):
        StateKeeper(Box(), None).load_format_1({"lost": 1})


class Money:
    def __init__(self, cents):
        self.cents = cents


def test_a_hook_for_one_type_leaves_the_rest_native():
    converter = make_converter()
    converter.register_unstructure_hook(Money, lambda it: it.cents)
    converter.register_structure_hook(Money, lambda cents, _: Money(cents))
    converter.register_unstructure_hook(dt.datetime, lambda it: it.isoformat())
    when = dt.datetime(2026, 1, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"))
    disk = Disk(Box([Money(n) for n in range(2000)], Message(item=when)), converter)
    disk.state.item[900].cents = -1
    assert disk.save() < 10_000
    assert disk.view()["item"][899:901] == [899, -1]
    state = disk.restart()
    assert (state.item[900].cents, state.more.item.tzinfo) == (-1, when.tzinfo)
    data = disk.keeper.encode({Money(5)}, "it")
    assert disk.keeper.decode(data, "it").pop().cents == 5
    with pytest.raises(SnapshotError, match="converter="):
        StateKeeper(Box(), None).decode(data, "it")


def test_a_renamed_class_is_found_through_an_alias():
    old, new = (make_dataclass(name, [("text", str)]) for name in ("Label", "Tag"))
    disk = Disk(make_dataclass("Post", [("tags", list[old])])([old("a")]))
    like = make_dataclass("Post", [("tags", TypeAliasType("Tags", list[new]))])([])
    assert disk.open(like).state.tags == [new("a")]


def test_a_hook_on_an_annotation_keeps_its_effect():
    hidden = NewType("hidden", str)
    converter = make_converter()
    converter.register_unstructure_hook(hidden, lambda it: it[::-1])
    converter.register_structure_hook(hidden, lambda it, _: it[::-1])
    for disk in (
        Disk(make_dataclass("Login", [("words", list[hidden])])(["abc"]), converter),
        Disk({"words": ["abc"]}, converter, typed_dict=TypedDict("Login", {"words": list[hidden]})),
    ):
        assert disk.view() == {"words": ["cba"]}
        disk.check()


def test_a_hook_for_the_state_class():
    disk = Disk(Box(history(2000)), hooking(Box, item=override(rename="log")))
    disk.state.item.append("new")
    assert disk.save(0) < 10_000
    assert disk.view()["log"][-1] == "new"
    disk.check()
    for lossy in ((1, 2), [Level.LOW]):
        disk.state.item, disk.state.more = None, lossy
        with pytest.raises(SnapshotError, match=r"would not come back .* at more"):
            disk.save()


def test_what_only_a_hook_can_read_is_judged_by_its_own_equality():
    kind = make_dataclass("Tally", [("counts", Any)])
    converter = make_converter()
    converter.register_unstructure_hook(kind, lambda it: it.counts)
    converter.register_structure_hook(kind, lambda it, _: kind(collections.defaultdict(None, it)))
    disk = Disk(kind(collections.defaultdict(lambda: 0, a=1)), converter)
    assert disk.restart().counts == {"a": 1}
    disk.state.counts = collections.defaultdict(lambda: 0, a=(1,))
    with pytest.raises(SnapshotError, match="would not come back"):
        disk.save()


def test_a_python_without_the_c_encoder_writes_the_same(monkeypatch):
    monkeypatch.delattr(json.encoder, "c_make_encoder")
    portable = small_states._quickest_dumps()
    monkeypatch.undo()
    data = {"é": [1, 2.5, None]}
    assert portable(data) == small_states.dumps(data) == '{"\\u00e9":[1,2.5,null]}'


def test_a_new_hook_reads_old_data():
    renamed = make_dataclass("Renamed", [("log", Any), ("more", Any)])
    disk = Disk(Box([1], 2))
    disk.converter = hooking(renamed, log=override(rename="item"))
    assert disk.open(renamed(0, 0)).state == renamed([1], 2)
    disk.converter = make_converter()  # It does not forbid extra keys.
    assert vars(disk.open(make_dataclass("Poorer", ["item"])(0)).state) == {"item": [1]}


@pytest.mark.parametrize("module", ["__main__", "app.money", "shop"])
def test_a_hook_on_a_base_class_holds_whatever_its_module_is_called(module, monkeypatch):
    base = type("Base", (Money,), {"__module__": module})
    coin = type("Coin", (base,), {})
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(Base=base))
    converter = make_converter()
    converter.register_unstructure_hook_func(lambda kind: kind is base, lambda it: it.cents)
    converter.register_structure_hook_func(lambda kind: kind is base, lambda it, _: coin(it))
    assert Disk(Box(coin(5)), converter).view()["item"] == 5
