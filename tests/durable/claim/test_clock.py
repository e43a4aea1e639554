"""The store's time, as an owner on another machine estimates it."""

import trio

from amrita_trio.durable._claim.clock import StoreClock
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401


async def test_the_estimate_follows_the_reading_that_is_furthest_ahead(virtual_time):
    clock = StoreClock(5000.0, is_this_machines=False)
    await trio.sleep(3)
    assert clock.now() == 5003
    clock.adjust(5001.0)
    assert clock.now() == 5003
    clock.adjust(5007.0)
    await trio.sleep(1)
    assert clock.now() == 5008


async def test_a_store_on_this_machine_needs_no_estimate(virtual_time):
    clock = StoreClock(5000.0, is_this_machines=True)
    assert clock.now() == WALL_START
