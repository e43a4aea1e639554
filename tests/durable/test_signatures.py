"""Which TypedDict a plain dict is taken for, going by the nodes that ask for one."""

from types import SimpleNamespace
from typing import NotRequired, TypedDict

import pytest

from amrita_trio.durable._signatures import _typed_dict_of


class Brief(TypedDict):
    name: str


class Full(TypedDict):
    name: str
    age: NotRequired[int]


class Twin(TypedDict):
    name: str
    size: NotRequired[int]


@pytest.mark.parametrize(
    ("state", "asked_for", "expected"),
    [
        ({"name": ""}, [int, Brief], Brief),
        ({"name": ""}, [Brief, Twin, Full], Full),
        ({"name": "", "size": 1}, [Brief, Full, Twin], Twin),
        ({"age": 1}, [Brief, Full], None),
        ({}, [Brief], None),
        ({"name": "", "other": 1}, [Brief, Full], None),
        (["name"], [Brief], None),
    ],
)
def test_a_dict_is_the_largest_typed_dict_that_its_keys_fit(state, asked_for, expected):
    parameters = [SimpleNamespace(annotation=kind) for kind in asked_for]
    assert _typed_dict_of(state, [SimpleNamespace(parameters=parameters)]) is expected
