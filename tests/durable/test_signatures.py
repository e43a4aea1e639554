"""What a durable run learns from signatures: the type of its state, and its providers."""

from contextlib import closing
from types import SimpleNamespace
from typing import NotRequired, TypedDict

import pytest

from amrita_trio import NOP, Depends, Node
from amrita_trio.durable._signatures import _typed_dict_of
from amrita_trio.durable._sqlite.memory import MemoryStore
from tests.support.durable import go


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


@pytest.mark.parametrize("is_a_node_too", [False, True])
async def test_a_generator_that_only_an_extra_depends_on_is_warned_of(is_a_node_too):
    def transaction():
        yield "tx"

    marker = Depends(transaction)

    async def client(tx=marker):
        return tx

    graph = Node(client) if is_a_node_too else NOP
    with closing(MemoryStore()) as store, pytest.warns(UserWarning, match="'transaction' an"):
        await go(graph, store, extra_kwargs={"client": Depends(client)})
