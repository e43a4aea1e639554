"""Which values count as plain data, because they come back from JSON as they went in."""

import enum
import json
import sys
from collections import OrderedDict
from math import inf, nan

import pytest

from amrita_trio.machine._plain_data import is_plain

LARGEST = 10**sys.int_info.default_max_str_digits - 1
Number = enum.IntEnum("Number", "ONE")
Word = enum.StrEnum("Word", "one")

PLAIN = [None, True, "", 0, -2.5, LARGEST, -LARGEST, [], {}, {"a": [1, {"b": None}]}]
NOT_PLAIN = [
    *(inf, nan, LARGEST + 1, -LARGEST - 1, LARGEST + 2, b"", (), set(), object()),
    *({1: 2}, {"a": 1, None: 2}, {Word.one: 1}, OrderedDict(), Number.ONE, Word.one),
]


@pytest.mark.parametrize("value", PLAIN, ids=range(len(PLAIN)))
def test_plain_data_comes_back_from_json(value):
    assert is_plain(value) is True
    assert json.loads(json.dumps(value)) == value


@pytest.mark.parametrize("value", NOT_PLAIN, ids=range(len(NOT_PLAIN)))
def test_what_json_would_change_is_found_wherever_it_stands(value):
    for holder in (value, [value, 1], [1, value], {"a": [value], "b": []}):
        assert is_plain(holder) is False


def test_a_value_that_contains_itself_is_not_plain():
    loop = []
    loop.append({"again": loop})
    assert not is_plain(loop)
