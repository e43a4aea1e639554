"""Numbers with many digits, buffers, and the memory that a large state takes to encode."""

import json
import random
import sys
import tracemalloc
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import pytest

from amrita_trio import SUSPEND, Node, SnapshotError
from amrita_trio._values import decode, encode, plain
from amrita_trio.durable import SQLiteStore, run_durable
from amrita_trio.durable._state.keeper import StateKeeper


@dataclass
class Holder:
    item: Any = None


class Packet(bytearray):
    def __init__(self, content, sender):
        super().__init__(content)
        self.sender = sender

    def __bytes__(self):
        return b"not the content"


async def through_a_store(value, folder):
    @Node()
    async def put(holder: Holder):
        holder.item = value

    with SQLiteStore(folder / "runs.db") as store:
        for _ in range(2):
            result = await run_durable(put >> SUSPEND, store, run_id="a", state=Holder())
    assert result.state.item is not value
    return result.state.item


@pytest.mark.parametrize("size", [1, 10_000])
async def test_a_subclass_of_bytearray(size, tmp_path):
    back = await through_a_store(Packet(b"ab" * size, "Ada"), tmp_path)
    assert (type(back), back, back.sender) == (Packet, b"ab" * size, "Ada")


@pytest.fixture
def lower_the_limit():
    before = sys.get_int_max_str_digits()
    yield lambda: sys.set_int_max_str_digits(640)
    sys.set_int_max_str_digits(before)


LARGE = 10**700
NUMBERS = [10**640 - 1, 10**640, -LARGE, {LARGE: 1}, Fraction(LARGE, 3), range(LARGE)]


async def test_numbers_beyond_a_lowered_limit_on_digits(lower_the_limit, tmp_path):
    lower_the_limit()
    assert await through_a_store(NUMBERS, tmp_path) == NUMBERS
    json.dumps(plain(encode(NUMBERS, "it")))
    with pytest.raises(SnapshotError, match="is of type object"):
        encode({LARGE: object()}, "it")


def test_a_process_with_a_lower_limit_reads_what_another_has_saved(lower_the_limit):
    text = json.dumps(encode(NUMBERS, "it"))
    lower_the_limit()
    assert decode(json.loads(text), "it") == NUMBERS


def test_the_plain_view_has_a_number_wherever_it_can_be_printed():
    view = plain(encode([LARGE, Fraction(LARGE, 3), range(LARGE)], "it"))
    assert view == [LARGE, f"{LARGE}/3", [0, LARGE, 1]]


def text(size):
    return random.Random(size).randbytes(size // 2).hex()


SIZE = 1_000_000


@pytest.mark.parametrize(
    "make",
    [
        lambda: text(SIZE),
        lambda: text(SIZE * 3 // 4).encode(),
        lambda: bytearray(text(SIZE * 3 // 4).encode()),
        lambda: [{"role": "user", "text": text(1000) + str(n)} for n in range(SIZE // 1000)],
    ],
    ids=["str", "bytes", "bytearray", "messages"],
)
def test_saving_takes_memory_in_proportion_to_what_is_stored(make):
    keeper = StateKeeper(Holder(make()), None)
    tracemalloc.start()
    try:
        for _ in range(2):
            assert keeper.scan(60)
            keeper.drain()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert SIZE < peak < 4.5 * SIZE
