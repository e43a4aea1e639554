"""The limits on a value's size and depth, the stored text of leaves, and the paths in refusals."""

import collections
import datetime as dt
import enum
import json
import sys
import types
import uuid
from fractions import Fraction

import pytest

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode, plain
from amrita_trio._values._catalog import NATIVE
from amrita_trio._values._encoder import Encoder, OverSizeBudget
from amrita_trio._values._forms import with_retries
from amrita_trio._values._refusal import KeptChanging
from tests.support.state_subjects import Box, nested

FIRST_IN_HEXADECIMAL = 10**sys.int_info.str_digits_check_threshold
SHARED = ["x" * 300]


def fits(value, budget):
    encoder = Encoder(NATIVE)
    encoder.budget = budget
    try:
        encoder.write(value)
    except OverSizeBudget:
        return False
    return True


# These estimates decide where a large state is cut. After a change to one, the next save of a
# stored run would write its parts again.
@pytest.mark.parametrize(
    ("value", "size"),
    [
        ("seven77", 10),
        ("ééééé", 13),
        (2**99, 35),
        (1.5, 12),
        ([], 2),
        (["seven77"], 12),
        (["ééééé"], 15),
        ([None, True, 0, 2**63 - 1, 1 - 2**63], 32),
        ([2**63], 25),
        ([-(2**63)], 25),
        ({"key": 1.5}, 20),
        ((1,), 48),
        ({1: 2}, 54),
        (uuid.UUID(int=0), 60),
        (dt.timedelta(0), 48),
        ([SHARED, SHARED, SHARED], 917),
    ],
    ids=lambda value: f"{value!s:.20}",
)
def test_a_value_fits_a_budget_of_its_estimated_size_and_no_less(value, size):
    assert fits(value, size)
    assert not fits(value, size - 1)


def refusal(value):
    with pytest.raises(SnapshotError) as caught:
        encode(value, "it")
    return str(caught.value).removeprefix("it cannot be saved: ")


def in_lists(depth, innermost):
    for _ in range(depth):
        innermost = [innermost]
    return innermost


def test_a_value_may_lie_within_two_hundred_others_and_no_more():
    assert decode(encode(in_lists(200, []), "it"), "it") == in_lists(200, [])
    assert "more than 200 levels" in refusal(in_lists(201, []))


def test_a_shared_value_is_refused_where_it_lies_too_deep():
    shared = in_lists(150, SHARED)
    assert "more than 200 levels" in refusal([shared, in_lists(100, shared)])


def test_the_deepest_value_may_be_a_text_in_pieces():
    value = in_lists(201, "\ud800\udc00")
    assert decode(encode(value, "it"), "it") == value
    assert plain(encode(value, "it")) == value


def test_data_that_is_deeper_than_any_save_is_refused():
    with pytest.raises(SnapshotError, match="more than 200 levels"):
        decode(in_lists(202, []), "it")
    with pytest.raises(SnapshotError, match="more than 200 levels"):
        decode(nested(203, lambda inner: {"a": inner}), "it")
    for wrap in (lambda inner: [inner], lambda inner: {"a": inner}):
        with pytest.raises(SnapshotError, match="it is nested too deeply"):
            plain(nested(205, wrap))


def test_a_stack_that_runs_out_is_a_snapshot_error():
    value = in_lists(150, [])

    def with_little_stack(function, depth=0):
        if depth < sys.getrecursionlimit() - 200:
            return with_little_stack(function, depth + 1)
        return function(value, "it")

    for function in (encode, decode):
        with pytest.raises(SnapshotError, match="what is left of Python's stack"):
            with_little_stack(function)


def test_the_middle_of_a_path_is_left_out_beyond_two_dozen_steps():
    def path_of(depth):
        value = object()
        for key in reversed(range(depth)):
            value = {key: value}
        return refusal(value).partition(" is of type")[0]

    def steps(*bounds):
        return "".join(f"[{key}]" for key in range(*bounds))

    assert path_of(24) == steps(24)
    assert path_of(25) == f"{steps(12)} ... {steps(19, 25)}"


class Tags(list):
    pass


@pytest.mark.parametrize(
    ("value", "path"),
    [
        ({"a": 1, "b": 2, "c": 3, "d": len}, "['d']"),
        ({"a": 1, "b": 2, len: 3}, "<a key>"),
        ({**dict.fromkeys(range(70)), "last": len}, "['last']"),
        (Box(Tags([1, len])), "item[1]"),
        (types.MappingProxyType({"a": len}), "['a']"),
    ],
    ids=range(5),
)
def test_the_path_of_a_refusal_is_what_a_user_would_write(value, path):
    assert refusal(value).startswith(f"{path} is of type builtin_function")


def test_a_key_with_too_many_digits_to_print_does_not_spoil_a_refusal():
    assert "] is of type builtin_function" in refusal({10**5000: len})


def test_an_object_that_is_not_whole_is_refused():
    assert refusal([uuid.UUID.__new__(uuid.UUID)]).startswith("[0] could not be read: Attribute")


@pytest.mark.parametrize("sign", [1, -1])
def test_an_int_is_hexadecimal_from_where_a_process_might_not_read_it(sign):
    below = sign * (FIRST_IN_HEXADECIMAL - 1)
    at = sign * FIRST_IN_HEXADECIMAL
    assert encode([below, at], "it") == [below, {"$": "int", "v": hex(at)}]
    assert encode(range(below, at), "it")["v"] == [below, hex(at), 1]


def test_the_plain_view_has_a_number_up_to_the_last_that_can_be_printed():
    first_too_long = 10 ** sys.get_int_max_str_digits()
    view = plain(encode([first_too_long - 1, -first_too_long], "it"))
    assert view == [first_too_long - 1, hex(-first_too_long)]


Rights = enum.Flag("Rights", "READ WRITE")


@pytest.mark.parametrize(
    ("value", "data"),
    [
        ("\ud800", "\ud800"),
        ("a\ud800\udc00", {"$": "text", "v": ["a\ud800", "\udc00"]}),
        (dt.time(1, fold=1), {"$": "time", "v": "01:00:00", "fold": 1}),
        (dt.timezone(dt.timedelta(seconds=1)), {"$": "zone", "v": [1_000_000]}),
        (dt.timezone(dt.timedelta(seconds=1), "A"), {"$": "zone", "v": [1_000_000, "A"]}),
        (dt.timezone(dt.timedelta(seconds=1), "Z"), {"$": "zone", "v": [1_000_000, "Z"]}),
        (Fraction(1, 3), {"$": "fraction", "v": [1, 3]}),
        (collections.defaultdict(None, a=1), {"$": "defaultdict", "v": {"a": 1}}),
    ],
    ids=range(8),
)
def test_stored_data_is_written_and_read_as_earlier_releases_did(value, data):
    assert json.loads(json.dumps(encode(value, "it"))) == data
    assert repr(decode(data, "it")) == repr(value)


def test_a_combination_of_flags_is_stored_by_its_value_alone():
    data = encode(Rights.READ | Rights.WRITE, "it")
    assert ("name" in data, data["v"]) == (False, [3])
    assert decode(data | {"v": [3, "a second item"]}, "it") == Rights.READ | Rights.WRITE
    with pytest.raises(SnapshotError, match="is 8, which Rights no longer has"):
        decode(data | {"v": [8]}, "it")


@pytest.mark.parametrize(
    "data",
    [
        (1, 2),
        {"$": "bytes", "v": "aG k="},
        {"$": "bytearray", "v": [5]},
        {"$": "dict", "v": ["a", 1, "b"]},
        {"$": "dict", "v": "ab"},
        {"$": "tuple", "v": {"a": 1}},
    ],
    ids=str,
)
def test_damage_that_could_pass_for_another_value_is_refused(data):
    with pytest.raises(SnapshotError, match="is damaged"):
        decode(data, "it")


def test_pydantics_time_zone_asks_for_pydantic(monkeypatch):
    monkeypatch.delitem(sys.modules, "pydantic_core")
    with pytest.raises(SnapshotError, match="Import pydantic before loading it"):
        decode({"$": "zone", "v": 3600}, "it")


@pytest.mark.parametrize("error", [RuntimeError, KeyError])
def test_a_disturbed_read_is_tried_again_but_not_for_ever(error):
    def read(failures):
        if failures:
            raise failures.pop()
        return "read"

    assert with_retries(read, [error] * 12) == "read"
    with pytest.raises(KeptChanging):
        with_retries(read, [error] * 100)
    with pytest.raises(RecursionError):
        with_retries(read, [RecursionError])
