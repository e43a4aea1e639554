"""Which payloads an ``expect=`` takes, and what a store can tell without the user's classes."""

import collections
import datetime as dt
import enum
import json
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Protocol, TypedDict

import attrs
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typing_extensions import TypeAliasType

from amrita_trio import WAIT, Node
from amrita_trio._from_json import (
    Misfit,
    WrittenJSON,
    content_of,
    decode_payload,
    encode_payload,
    expectation_of,
    parse,
    why_unfit,
)
from tests.support.checking import findings

DAY = dt.date(2026, 1, 31)
Nested = TypeAliasType("Nested", "int | list[Nested]")


class Size(enum.Enum):
    ONE = 1
    BIG = "a"


class Truth(enum.Enum):
    YES = True
    HALF = 1.5


class Lenient(enum.StrEnum):
    A = "a"

    @classmethod
    def _missing_(cls, value):
        return cls.A


class Rights(enum.IntFlag):
    READ = 1
    WRITE = 2


@dataclass
class Line:
    a: Decimal
    b: bool = False


@dataclass
class Tree:
    a: "list[Tree]" = field(default_factory=list)


@attrs.define
class Private:
    _a: int
    b: object = attrs.field(default=None, converter=str)


class Keys(TypedDict):
    a: bool
    b: NotRequired[int]


class Pair(NamedTuple):
    a: int
    b: str = ""


class Model(pydantic.BaseModel):
    a: int
    b: dt.date | None = None


class Aliased(pydantic.BaseModel):
    value: int = pydantic.Field(validation_alias=pydantic.AliasPath("a", 0))


class Wrapping(pydantic.BaseModel):
    value: Any

    @pydantic.model_validator(mode="before")
    @classmethod
    def wrap(cls, data):
        return {"value": data}


class Closable(Protocol):
    def close(self): ...


class Opaque:
    pass


def read(hint, payload):
    return expectation_of(hint).read(payload)


def stored(payload):
    return json.loads(json.dumps(encode_payload(payload, "it")))


def stores_refusal(hint, payload):
    return why_unfit(content_of(stored(payload)), expectation_of(hint).schema())


def written(text):
    return WrittenJSON(parse(text))


@pytest.mark.parametrize(
    ("hint", "payload", "value"),
    [
        (bool, False, False),
        (float, 1, 1.0),
        (type(None), None, None),
        (bool | None, None, None),
        (Decimal, written("9.90"), Decimal("9.90")),
        (float | Decimal, Decimal("9.90"), Decimal("9.90")),
        (dict, {"a": Decimal("9.90")}, {"a": Decimal("9.90")}),
        (dict, written('{"$": 9.90}'), {"$": 9.9}),
        (Literal["a", 1], 1, 1),
        (Literal[Size.ONE], Size.ONE, Size.ONE),
        (Size, "a", Size.BIG),
        (Lenient, "other", Lenient.A),
        (Truth, 1, Truth.YES),
        (str, Lenient.A, Lenient.A),
        (int, 10**30, 10**30),
        (dt.date, "2026-01-31", DAY),
        (Line, {"a": "9.90"}, Line(Decimal("9.90"))),
        (list[Line], [Line(Decimal(1)), {"a": 2}], [Line(Decimal(1)), Line(Decimal(2))]),
        (Line | Model, Model(a=1), Model(a=1)),
        (Model, {"a": 1, "b": DAY}, Model(a=1, b=DAY)),
        (Aliased, {"a": [1]}, Aliased(a=[1])),
        (Wrapping, 1, Wrapping.model_validate(1)),
        (Private, {"a": 1, "b": 2}, Private(1, "2")),
        (Keys, {"a": True}, {"a": True}),
        (Pair, [1], Pair(1)),
        (Tree, {"a": [{}]}, Tree([Tree()])),
        (Nested, [1, [2]], [1, [2]]),
        (tuple[int, Decimal], (1, 2), (1, Decimal(2))),
        (set[int], {1}, {1}),
        (dict[dt.date, int], {DAY: 1}, {DAY: 1}),
        (Annotated[int, "note"], 1, 1),
    ],
    ids=repr,
)
def test_what_is_taken(hint, payload, value):
    assert repr(read(hint, payload)) == repr(value)
    assert repr(read(hint, decode_payload(stored(payload), "it"))) == repr(value)
    assert stores_refusal(hint, payload) is None


@pytest.mark.parametrize(
    ("hint", "payload", "advice"),
    [
        (bool, 1, "true or false"),
        (bool, "false", "true or false"),
        (bool, (), "true or false"),
        (bool | None, {"approved": False}, "true or false or null"),
        (int, True, "<int>"),
        (int, "twelve", "<int>"),
        (int, written("1.5"), "<int>"),
        (str, None, '"<str>"'),
        (Decimal, "9,90", "<Decimal>"),
        (Literal["yes", 1], True, '"yes" or 1'),
        (Size, True, '1 or "a"'),
        (Line, {"b": True}, '{"a": <Decimal>, "b": true or false}'),
        (Line, {"a": 1, "c": 1}, '{"a": <Decimal>, "b": true or false}'),
        (Keys, {"a": "false"}, '{"a": true or false, "b": <int>}'),
        (Model, True, '{"a": ...}'),
        (Model, {}, '{"a": ...}'),
        (list[int], [1, True], "[<int>, ...]"),
        (Sequence[str], "abc", '["<str>", ...]'),
        (tuple[int, bool], [1], "[<int>, true or false]"),
        (dict[str, bool], {"a": 0}, '{"<key>": true or false}'),
        (list, {}, "a payload of that type"),
    ],
    ids=repr,
)
def test_what_a_store_refuses_too(hint, payload, advice):
    with pytest.raises(Misfit):
        read(hint, payload)
    assert stores_refusal(hint, payload).endswith(f"; send {advice}")


@pytest.mark.parametrize(
    ("hint", "payload"),
    [
        (Line, Model(a=1)),
        (Model, {"a": DAY}),
        (tuple[bool, ...], (1,)),
        (dict[int, int], {DAY: 1}),
        (Literal[1], Rights.READ),
        (Sequence[str], Lenient.A),
        (Opaque, {}),
    ],
    ids=repr,
)
def test_what_only_the_wait_refuses(hint, payload):
    with pytest.raises(Misfit, match=r"^\$"):
        read(hint, payload)
    assert stores_refusal(hint, payload) is None


def test_an_object_of_any_class_is_taken_as_it_is():
    payload = Opaque()
    assert read(Opaque | None, payload) is payload


def test_a_payload_that_contains_itself_does_not_fit():
    payload = []
    payload.append(payload)
    with pytest.raises(Misfit, match="nested too deeply"):
        read(Nested, payload)


def test_the_description_of_a_large_type_is_bounded():
    kind = int
    for _ in range(30):
        kind = make_dataclass("Level", [("a", kind), ("b", kind)])
    assert len(json.dumps(expectation_of(kind).schema())) < 30_000


# Building the graph


@pytest.mark.parametrize(
    "expect", ["bool", True, (int, str), [int], len, list["Line"], Opaque(), Closable, Literal]
)
def test_what_is_no_type_is_refused_at_once(expect):
    with pytest.raises(TypeError, match=r"^expect= "):
        WAIT("x", expect=expect)


def test_the_fields_of_a_record_may_name_a_class_that_is_defined_later(monkeypatch):
    @dataclass
    class Early:
        a: "Later"  # noqa: F821

    expectation = expectation_of(Early)
    monkeypatch.setitem(globals(), "Later", Line)
    assert expectation.read({"a": {"a": 1}}) == Early(Line(Decimal(1)))


@pytest.mark.parametrize(
    ("expect", "shown"),
    [
        (Annotated[bool, 1], ", expect=bool"),
        (list[Line] | None, ", expect=list[Line] | None"),
        (Literal["a.b"], ", expect=Literal['a.b']"),
        (Any, ""),
    ],
)
def test_a_wait_is_shown_with_its_type(expect, shown):
    assert repr(WAIT("x", expect=expect)) == f"WAIT('x'{shown})"


def test_check_knows_the_type_of_the_payload():
    @Node()
    async def use(first: Line, second: Tree):
        pass

    assert findings(WAIT("x", into=use, expect=Line), Tree) == []
    for graph in (WAIT("x", into=use, expect=Tree), WAIT("x", expect=Tree).into(use)):
        [finding] = findings(graph)
        assert "no value for 'first'" in finding and "Tree (the operand)" in finding


def test_the_core_needs_no_extra_to_check_a_payload():
    program = (
        "import sys; sys.modules.update(cattrs=None, pydantic=None)\n"
        "import decimal, trio, amrita_trio as a\n"
        "wait = a.WAIT('x', into=a.Node(lambda v: print(v)), expect=list[decimal.Decimal])\n"
        "pc = a.WorkflowInterpreter(wait)\n"
        "pc.send('x', ['9.90']); trio.run(pc.run)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert done.stdout == b"[Decimal('9.90')]\n"


# The store never refuses what the wait would take

TEXTS = st.sampled_from(["a", "b", "", "1", "1.5", "inf", "2026-01-31", "$"])
SCALARS = st.sampled_from([None, True, False, 0, 1, 3, 1.0, 1.5, 10**30]) | TEXTS
OBJECTS = st.sampled_from([Decimal(1), DAY, Size.ONE, Lenient.A, Line(Decimal(1)), Pair(1), (1,)])
VALUES = st.recursive(
    SCALARS | OBJECTS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXTS, inner, max_size=2),
    max_leaves=4,
)
SIMPLE_TYPES = [
    *(bool, int, float, str, type(None), Decimal, Fraction, complex, bytes, range, uuid.UUID),
    *(
        dt.date,
        dt.timedelta,
        Literal["a", 1, None],
        Literal[Size.ONE],
        Size,
        Truth,
        Lenient,
        Rights,
    ),
    *(Line, Tree, Private, Keys, Pair, Model, Aliased, Wrapping, Nested, Any, list, dict),
    collections.Counter[str],
]


def containers_of(case):
    """A case is a type and a payload. Each container has the payload where it has the type."""
    hint, payload = case
    return st.sampled_from(
        [
            (list[hint], [payload]),
            (Sequence[hint], (payload,)),
            (frozenset[hint], [payload]),
            (tuple[hint, int], [payload, 1]),
            (Mapping[str, hint], {"a": payload}),
            (make_dataclass("Made", [("a", hint)]), {"a": payload}),
            (TypedDict("Made", {"a": hint}), {"a": payload}),
            (hint | Line, payload),
            (hint | None, payload),
        ]
    )


def assert_store_is_no_stricter(hint, payload):
    """Returns whether the wait takes the payload."""
    try:
        read(hint, decode_payload(stored(payload), "it"))
    except Misfit:
        return False
    assert stores_refusal(hint, payload) is None, hint
    return True


@given(VALUES, st.data())
def test_the_store_never_refuses_what_the_wait_would_take(payload, data):
    # Few payloads fit a type that is drawn blindly, so each is tried with every simple type.
    fitting = [hint for hint in SIMPLE_TYPES if assert_store_is_no_stricter(hint | Opaque, payload)]
    case = (data.draw(st.sampled_from(fitting)), payload)
    for _ in range(3):
        case = data.draw(containers_of(case))
        assert_store_is_no_stricter(*case)
