"""A crash may lose the first step of a child's Try. Its FINALLY runs however the group ends."""

import itertools
from contextlib import suppress

import pytest
import trio

from amrita_trio import ALIAS, BATCH_RUN, FUN_BLOCK, GOTO, MAP, RACE, Node, Try
from tests.fuzz.lives import virtually
from tests.support.common import Log
from tests.support.durable import go
from tests.support.memory_store import Crash, CrashingStore


def child(body):
    return FUN_BLOCK(body, resumable=True)


@Node()
async def nothing():
    pass


@Node()
async def two_items():
    return [1, 2]


PLACES = {
    "first in the body": lambda guarded: guarded,
    "after a step": lambda guarded: nothing >> guarded,
    "behind a jump": lambda guarded: GOTO("try") >> nothing >> ALIAS(guarded, "try"),
    "in a grandchild": child,
    "in a grandchild, after a step": lambda guarded: child(nothing >> guarded),
    "in a MAP": lambda guarded: MAP(two_items, guarded, limit=1, resumable=True),
}


def beside_a_winner(log, body):
    return RACE(body, log.node("slow", sleep=1) >> nothing, resumable=True)


def beside_a_failure(log, body):
    fail = log.node("slow", sleep=1) >> log.raising("fail", OSError(), OSError(), OSError())
    return Try(BATCH_RUN(body, fail, resumable=True)).CATCH(OSError, nothing)


def beside_a_failure_that_comes_sooner_the_second_time(log, body):
    delays = iter([1])

    @Node()
    async def fail():
        for delay in delays:
            await trio.sleep(delay)
            return
        raise OSError

    return Try(BATCH_RUN(body, fail >> fail, resumable=True)).CATCH(OSError, nothing)


async def crash_and_go_on(graph, fate, crashing_saves):
    saves = itertools.count()
    store = CrashingStore(lambda change: fate if next(saves) in crashing_saves else None)
    for _ in crashing_saves:
        with suppress(Crash):
            await go(graph, store)
    return await go(graph, store)


@pytest.mark.parametrize("fate", ["last", "lost"])
@pytest.mark.parametrize(
    "ending",
    [beside_a_winner, beside_a_failure, beside_a_failure_that_comes_sooner_the_second_time],
)
@pytest.mark.parametrize("place", PLACES)
def test_whatever_was_locked_is_unlocked(place, ending, fate):
    unlocked = 0
    for first in range(6):
        # The second crash may come before the first one's consequences are saved.
        for crashing_saves in ({first}, {first, first + 1}):
            log = Log()
            guarded = Try(log.node("lock", sleep=5)).FINALLY(log.node("unlock"))
            graph = ending(log, PLACES[place](guarded))
            assert virtually(crash_and_go_on, graph, fate, crashing_saves).status == "finished"
            locking = [entry for entry in log if entry in ("lock", "unlock")]
            assert locking[-1:] != ["lock"], (crashing_saves, log)
            unlocked += locking.count("unlock")
    assert unlocked


def test_an_item_that_cannot_have_had_a_permit_owes_no_finally():
    """Both permits were taken by items that the last save shows, and the body has no wait."""
    unlocked = []
    lives = []

    @Node()
    async def four_items():
        return [0, 1, 2, 3]

    @Node()
    async def work(item):
        if len(lives) == 2:
            raise OSError
        await trio.sleep(1 + item)

    @Node()
    async def unlock(item):
        unlocked.append(item)

    async def main():
        store = CrashingStore(lambda change: "lost" if trio.current_time() == 1 else None)
        graph = MAP(four_items, Try(nothing >> work).FINALLY(unlock), limit=2, resumable=True)
        lives.append("crashes")
        with pytest.raises(Crash):
            await go(graph, store)
        lives.append("fails")
        unlocked.clear()
        await trio.sleep(1)
        with pytest.raises(ExceptionGroup):
            await go(graph, store)

    virtually(main)
    assert sorted(unlocked) == [0, 1]
