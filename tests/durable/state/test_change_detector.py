"""After any edit, what a tracker has stored is what encoding the whole state afresh would give.

This file also runs on a free-threaded Python, so it needs neither hypothesis nor pydantic.
"""

import collections
import collections.abc
import enum
import json
import random
import sys
import threading
import types
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import attrs
import pytest
from cattrs.preconf.json import make_converter

from amrita_trio._values import _forms, _layout
from amrita_trio._values._encoder import Encoder
from amrita_trio.durable._state.converter import ConvertingCatalog
from amrita_trio.durable._state.keeper import StateKeeper
from amrita_trio.durable._state.parts import PartReader
from amrita_trio.durable._state.tracking import change_detector, tuning
from tests.support.state_tracking import use_small_parts, with_and_without_shortcuts  # noqa: F401

try:
    import pydantic
except ImportError:
    pydantic = None

pytestmark = pytest.mark.usefixtures("with_and_without_shortcuts")


@dataclass
class Plain:
    a: Any = None
    b: Any = None


@dataclass
class Twin:
    """An instance of ``Plain`` can be given this class, and the other way round."""

    a: Any = None
    b: Any = None


@dataclass(slots=True)
class Slotted:
    a: Any = None
    b: Any = None


@dataclass(slots=True)
class SlottedTwin:
    a: Any = None
    b: Any = None


class Mixed(Slotted):
    """It has slots and a ``__dict__``."""


@attrs.define
class Defined:
    a: Any = None
    b: Any = None


@dataclass
class Linked:
    """``b`` is left out of the encoding whenever it cannot be saved."""

    a: Any = None
    b: Any = field(default=None, init=False, compare=False)


@dataclass
class Computed:
    a: Any = None


Computed.a = property(lambda self: self.b, lambda self, value: setattr(self, "b", value))


@dataclass(eq=False)
class Agreeable:
    a: Any = None

    def __eq__(self, other):
        return True

    __hash__ = object.__hash__


class Row(NamedTuple):
    x: Any


class OpenRow(Row):
    """It has a ``__dict__``."""


class Ordinary:
    """It has no stored form, but its ``__dict__`` can be in a state."""


class Stack(list):
    __slots__ = ("a", "b")


class Table(dict):
    def __iter__(self):
        return iter(())


class Members(set):
    pass


class Queue(collections.deque):
    pass


class OrderedTable(collections.OrderedDict):
    pass


class Packet(bytearray):
    pass


class Word(str):
    pass


class Level(enum.IntEnum):
    LOW = 1


class Money:
    """Only a converter knows it."""

    def __init__(self, cents):
        self.cents = cents


RECORDS = [Plain, Twin, Slotted, SlottedTwin, Mixed, Defined, Linked, Computed, Agreeable]
MODELS = ()
if pydantic is not None:

    class Model(pydantic.BaseModel, extra="allow"):
        a: Any = None
        b: Any = None
        _note: Any = None

    @pydantic.dataclasses.dataclass(config={"extra": "allow"})
    class Checked:
        a: Any = None

    MODELS = (Model,)
    RECORDS += [Model, Checked]

WITH_ATTRIBUTES = (*RECORDS, OpenRow, Stack, Table, Members, Queue, OrderedTable, Packet, Word)
TWINS = {Plain: Twin, Twin: Plain, Slotted: SlottedTwin, SlottedTwin: Slotted}
# Most of these are equal to another, and are encoded differently.
LEAVES = [0, False, 0.0, -0.0, 1, True, 1.0, Level.LOW, Decimal(1), Decimal("1.0"), None, "a", b"a"]
KEYS = ["a", "b", "c", "$", 1, True, 1.0, (1,), (True,)]
LONG = "long " * 1000


def money_converter():
    converter = make_converter()
    converter.register_unstructure_hook(Money, lambda money: money.cents)
    converter.register_structure_hook(Money, lambda cents, _: Money(cents))
    return converter


class Store:
    """What a keeper has written. It is checked against the encoder, and never loaded."""

    def __init__(self, state, converter=None):
        self.state = state
        self.keeper = StateKeeper(state, converter)
        self.catalog = ConvertingCatalog(converter)
        self.parts = {}
        self.save()

    def save(self, seconds=60):
        assert any(self.keeper.scan(seconds) for _ in range(5000))
        self.root, changes = self.keeper.drain()
        for key, text in changes.items():
            if text is None:
                del self.parts[key]
            else:
                self.parts[key] = text

    def stored(self):
        return canonical(json.loads(self.root)["value"], PartReader(self.parts).items_of)

    def check(self):
        afresh = Encoder(self.catalog).encode(self.state, "the state")
        assert self.stored() == canonical(afresh, None)


def canonical(data, join):
    """One form for data, however it was cut into parts. Scalars are told apart by ``repr``."""
    if type(data) is list:
        data = {"$": "list", "v": data}
    elif type(data) is not dict:
        return repr(data)
    elif "$" not in data:
        data = {"$": "dict", "v": data}
    head = {key: item for key, item in data.items() if key not in ("v", "id")}
    body = data["v"]
    if type(body) is dict and body.get("$") == "parts":
        body = join(body)
    elif type(body) is dict:
        body = [part for pair in body.items() for part in pair]
    if head["$"] == "text":
        return repr("".join(body))
    if type(body) is not list:
        return [head, body]
    items = [canonical(item, join) for item in body]
    if head["$"] in ("set", "frozenset"):
        items.sort(key=repr)
    return [head, items]


class Editor:
    """Makes a random state, and random edits to any object that it has made."""

    def __init__(self, seed, with_money=False):
        self.random = random.Random(seed)
        self.with_money = with_money
        self.targets = []
        self.state = Plain([self.value(3) for _ in range(self.random.choice([1, 4, 40]))])
        self.targets.append(self.state.a)

    def value(self, depth):
        choose = self.random.choice
        if depth == 0 or self.random.random() < 0.2:
            return LONG if self.random.random() < 0.04 else choose(LEAVES)
        make = choose([self.record, self.record, self.sequence, self.mapping, self.other])
        made = make([self.value(depth - 1) for _ in range(choose([0, 1, 2, 3]))])
        self.targets.append(made)
        return made

    def record(self, items):
        return self.random.choice(RECORDS)(a=items[0] if items else None)

    def sequence(self, items):
        return self.random.choice([list, list, tuple, collections.deque, Stack, Queue])(items)

    def mapping(self, items):
        entries = dict(zip(self.random.sample(KEYS, len(items)), items, strict=True))
        kinds = [dict, dict, collections.OrderedDict, Table, OrderedTable, collections.UserDict]
        kind = self.random.choice([*kinds, collections.defaultdict, vars])
        if kind is collections.defaultdict:
            return kind(list, entries)
        if kind is not vars:
            return kind(entries)
        owner = Ordinary()
        for name, item in zip("abc", items, strict=False):
            setattr(owner, name, item)
        self.targets.append(owner)
        return vars(owner)

    def other(self, items):
        behind = dict(enumerate(items))
        makers = [
            lambda: set(self.random.sample(KEYS, 2)),
            lambda: Members(self.random.sample(KEYS, 2)),
            lambda: collections.Counter("aab"),
            lambda: bytearray(b"ab"),
            lambda: Packet(b"ab"),
            lambda: Word("word"),
            lambda: OpenRow(behind),
            lambda: types.MappingProxyType(behind),
            lambda: collections.ChainMap(behind),
        ]
        if self.with_money:
            makers.append(lambda: Money(1))
        made = self.random.choice(makers)()
        if isinstance(made, OpenRow | types.MappingProxyType):
            self.targets.append(behind)
        return made

    def edit(self):
        target = self.random.choice(self.targets)
        new = self.value(self.random.choice([0, 0, 2]))
        has_attributes = isinstance(target, (*WITH_ATTRIBUTES, Ordinary))
        has_content = isinstance(target, collections.abc.Collection)
        if has_attributes and (not has_content or self.random.random() < 0.4):
            self.edit_attributes(target, new)
        elif isinstance(target, Money):
            target.cents = self.random.choice([1, 1.0, True, 2])
        elif isinstance(target, bytearray):
            target[:1] = self.random.randbytes(self.random.randrange(3))
        elif isinstance(target, set):
            key = self.random.choice(KEYS)
            target.discard(key)
            if self.random.random() < 0.7:
                target.add(key)
        elif isinstance(target, collections.abc.MutableMapping):
            self.edit_mapping(target, new)
        elif isinstance(target, collections.abc.MutableSequence):
            self.edit_sequence(target, new)

    def edit_attributes(self, target, new):
        names = ["a", "b"]
        if hasattr(target, "__dict__"):
            names.append("_note" if isinstance(target, MODELS) else "c")
        name, other = self.random.sample(names, 2)
        action = self.random.choice(["set", "set", "move", "move", "delete", "class", "dict"])
        if isinstance(target, (*MODELS, Computed)):
            action = "set"
        if action == "class" and type(target) in TWINS:
            target.__class__ = TWINS[type(target)]
        elif action == "dict" and type(target) in (Plain, Mixed):
            target.__dict__ = vars(target) | {"c": new}
        elif action in ("move", "delete") and holds(target, name) and may_move(target, name):
            if action == "move":
                setattr(target, other, getattr(target, name))
            delattr(target, name)
        elif type(target) is Linked and name != "a" and self.random.random() < 0.5:
            # It may be left out, so it may be anything, and an edit may make it savable again.
            loose = [self.random.choice([threading.Lock(), target, self.state, new])]
            setattr(target, name, loose)
            self.targets.append(loose)
        else:
            setattr(target, name, new)

    def edit_mapping(self, target, new):
        keys = list(dict.keys(target)) if isinstance(target, dict) else []
        action = self.random.choice(["set", "rename", "delete", "special"])
        if action == "special" and isinstance(target, collections.defaultdict):
            target.default_factory = self.random.choice([None, list, dict])
        elif action == "special" and isinstance(target, collections.OrderedDict) and keys:
            target.move_to_end(self.random.choice(keys))
        elif action == "rename" and keys:
            item = target.pop(self.random.choice(keys))
            target[self.random.choice(KEYS)] = item
        elif action == "delete" and keys:
            del target[self.random.choice(keys)]
        else:
            target[self.random.choice(KEYS)] = new

    def edit_sequence(self, target, new):
        action = self.random.choice(["insert", "set", "delete", "reverse"])
        if action == "insert" or not target:
            target.insert(self.random.randrange(len(target) + 1), new)
        elif action == "set":
            target[self.random.randrange(len(target))] = new
        elif action == "delete":
            del target[self.random.randrange(len(target))]
        else:
            target.reverse()


def holds(target, name):
    """Whether the instance itself has the attribute, in its ``__dict__`` or in a slot."""
    if name in getattr(target, "__dict__", ()):
        return True
    is_slot = isinstance(getattr(type(target), name, None), types.MemberDescriptorType)
    return is_slot and hasattr(target, name)


def may_move(target, name):
    """What a ``Linked`` may leave out must not move to a field that has to be saved."""
    return type(target) is not Linked or name == "a"


def use_random_sizes(monkeypatch, rng):
    """Gives a small state a tall tree of parts, and a read log from its first scan."""
    use_small_parts(
        monkeypatch,
        GROUP_MIN=2,
        MAX_UNSPLIT=rng.choice([1500, 4096]),
        HEAVY_LOG=rng.choice([20, 2000]),
        UNCHANGED_SCANS_BEFORE_LOG=0,
    )


@pytest.mark.parametrize("seed", range(30))
def test_any_edit_is_saved(seed, monkeypatch):
    rng = random.Random(seed)
    if seed % 4:
        use_random_sizes(monkeypatch, rng)
    converter = money_converter() if seed % 3 == 0 else None
    editor = Editor(seed, with_money=converter is not None)
    store = Store(editor.state, converter)
    for _ in range(40):
        for _ in range(rng.choice([0, 0, 4])):
            store.save()  # A small state gets its read log only after a few scans.
        for _ in range(rng.choice([1, 1, 3])):
            editor.edit()
            if rng.random() < 0.2:
                store.keeper.scan(0)  # A pass that may be left paused.
        store.save(rng.choice([0, 60]))
        store.check()


@pytest.mark.parametrize("seed", range(6))
def test_edits_by_another_thread_are_saved_once_it_has_stopped(seed, monkeypatch):
    use_random_sizes(monkeypatch, random.Random(seed))
    editor = Editor(seed)
    store = Store(editor.state)

    def edit_a_while():
        for _ in range(40):
            editor.edit()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for _ in range(8):
            thread = threading.Thread(target=edit_a_while)
            thread.start()
            while thread.is_alive():
                store.keeper.scan(60)
            thread.join()
            store.save()
            store.check()
    finally:
        sys.setswitchinterval(interval)


def padded(value, size):
    """A state with the value in the middle of a list, which is large unless ``size`` is 0."""
    return Plain([*["padding" * 20] * size, value, *range(size)])


def owner_of(**attributes):
    owner = Ordinary()
    for name, item in attributes.items():
        setattr(owner, name, item)
    return owner


def with_only_a(kind):
    record = kind()
    record.a = [1]
    if hasattr(record, "b"):
        del record.b
    return record


def move_a_to_b(record):
    record.b = record.a
    del record.a


def setter(name, value):
    return lambda target: setattr(target, name, value)


def replacer(key, value):
    return lambda target: target.__setitem__(key, value)


EDITS = {
    "a slot's object moves to an empty slot": (lambda: with_only_a(Slotted), move_a_to_b),
    "the same in an attrs class": (lambda: with_only_a(Defined), move_a_to_b),
    "the same beside a __dict__": (lambda: with_only_a(Mixed), move_a_to_b),
    "the same in a subclass of list": (lambda: with_only_a(Stack), move_a_to_b),
    "a field": (lambda: Plain(1), setter("a", True)),
    "a slot": (lambda: Slotted(1), setter("a", True)),
    "a new attribute": (Plain, setter("c", 1)),
    "an attribute of a named tuple": (lambda: OpenRow(1), setter("c", 1)),
    "the class": (Plain, setter("__class__", Twin)),
    "the class of a slotted record": (Slotted, setter("__class__", SlottedTwin)),
    "a property gives an equal number": (lambda: Computed(1), setter("a", True)),
    "a property gives an equal object": (lambda: Computed(Agreeable(1)), setter("a", Agreeable(2))),
    "a list": (lambda: [1], replacer(0, True)),
    "a dict": (lambda: {"a": 1}, replacer("a", True)),
    "an empty dict": (dict, replacer("a", 1)),
    "a dict with a number for a key": (lambda: {1: 1}, replacer(1, True)),
    "an OrderedDict": (lambda: OrderedTable(a=1, b=1), lambda value: value.move_to_end("a")),
    "a set": (lambda: {1}, lambda value: value.add(2)),
    "a deque": (lambda: collections.deque([1]), replacer(0, True)),
    "the bound of a deque": (lambda: collections.deque([1]), lambda value: value.__init__([1], 5)),
    "a subclass of bytearray": (lambda: Packet(b"a"), replacer(0, 0)),
}


def settled(state):
    """A store whose state has been the same for long enough to have a read log."""
    store = Store(state)
    for _ in range(5):
        store.save()
    return store


@pytest.mark.parametrize("padding", [0, 200])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_after_unchanged_scans_is_saved(name, padding):
    make, change = EDITS[name]
    value = make()
    store = settled(padded(value, padding))
    before = store.stored()
    change(value)
    store.save()
    assert store.stored() != before
    store.check()


@pytest.mark.parametrize("padding", [0, 200])
@pytest.mark.parametrize("attributes", [{}, {"a": 1}])
def test_an_edit_to_the_dict_of_an_object_is_saved(attributes, padding):
    owner = owner_of(**attributes)
    store = settled(padded(vars(owner), padding))
    for value in (2, 3):
        owner.a = value
        store.save()
        store.check()


def scan_and_edit_at(store, moment, change):
    """Scan, and make the change as another thread could, before the line with that number.

    Only lines that read live objects are counted. Returns False if the scan has fewer of them.
    """
    reading_files = {module.__file__ for module in (change_detector, _forms, _layout)}
    remaining = moment

    def trace(frame, event, argument):
        nonlocal remaining
        if frame.f_code.co_filename not in reading_files:
            return None
        remaining -= 1
        if remaining == 0:
            change()
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        store.keeper.scan(60)
    finally:
        sys.settrace(before)
    return remaining <= 0


@pytest.mark.parametrize(
    "name",
    ["a slot's object moves to an empty slot", "a slot", "a field", "the class", "a list", "a set"],
)
def test_an_edit_at_any_instant_of_a_scan_is_saved_by_the_next(name, monkeypatch):
    monkeypatch.setattr(tuning, "UNCHANGED_SCANS_BEFORE_LOG", 0)
    make, change = EDITS[name]
    for moment in range(1, 10_000):
        value = make()
        store = Store(Slotted())
        store.state.a = value
        if not scan_and_edit_at(store, moment, lambda value=value: change(value)):
            break
        store.save()
        store.check()
    assert 20 < moment < 9_999


@pytest.mark.parametrize("name", ["b", "c"])
def test_what_may_be_left_out_is_saved_exactly_while_it_can_be(name):
    record = Linked(LONG)
    loose = ["savable"]
    setattr(record, name, loose)
    store = settled(Plain(record))
    for item in (threading.Lock(), "savable", record, "savable"):
        loose[0] = item
        store.save()
        store.check()
        assert ("savable" in str(store.stored())) == (type(item) is str)


def test_a_large_extra_that_grows_is_not_encoded_again(monkeypatch):
    state = Plain()
    state.log = [Plain(str(number) * 20) for number in range(2000)]
    store = Store(state)
    opened = []
    usual = Encoder.open
    monkeypatch.setattr(Encoder, "open", lambda *given: opened.append(given) or usual(*given))
    state.a = 1
    state.log.append(Plain())
    store.save()
    assert 0 < len(opened) < 200
    store.check()


def test_a_scan_ends_though_a_property_gives_a_new_list_each_time():
    @dataclass
    class Copying:
        a: Any = None

    Copying.a = property(lambda self: list(self.b), lambda self, value: setattr(self, "b", value))
    store = Store(Plain([Copying([number]) for number in range(1000)]))
    store.state.a[500].b.append(1)
    store.save(0)
    store.check()
