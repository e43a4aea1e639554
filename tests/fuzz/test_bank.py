"""No payment is made twice and no two share a key, however often a run fails and starts again."""

import json
import random
from math import inf

import pytest
import trio
from hypothesis import settings

from amrita_trio import WorkflowInterpreter, search_exceptions
from amrita_trio.durable import run_durable
from tests.support.durable import Notes
from tests.support.memory_store import Crash, CrashingStore

from .lives import virtually
from .shops import Bug, Busy, Declined, Shop

SEEDS = range(settings().max_examples // 2)
FAULTS = (Bug, Busy, Declined, TimeoutError)
MOST_RUNS = 300


def check_is_a_fault(error):
    if not all(isinstance(leaf, FAULTS) for leaf in search_exceptions(error)):
        raise error


async def in_memory(shop, on_error, between_runs):
    def interpreter(version):
        return WorkflowInterpreter(shop.build(version), on_error=on_error, cleanup_timeout=inf)

    pc = interpreter(0)
    for _ in range(MOST_RUNS):
        try:
            await pc.run()
        except Exception as error:
            check_is_a_fault(error)
        if pc.ending.kind == "finished":
            assert "key_log" not in pc.snapshot()
            return
        shop.bank.log.append(pc.ending.kind)
        shop.day += pc.ending.kind != "suspended"
        if between_runs != "nothing":
            snapshot = json.loads(json.dumps(pc.snapshot()))
            pc = interpreter(shop.day if between_runs == "a new graph" else 0)
            pc.restore(snapshot, on_change="follow")
    pytest.fail("it never finishes")


async def in_a_store(shop, on_error, between_runs):
    fault_random = random.Random(shop.seed)

    def fate(change):
        """Now and then the process dies: just before a save ("lost"), or just after ("last")."""
        return fault_random.choices([None, "lost", "last"], [30, 1, 1])[0]

    graph = shop.build().render()
    store = CrashingStore(fate)
    options = {"run_id": "run", "cleanup_timeout": inf, "on_error": on_error, "on_change": "follow"}
    for _ in range(MOST_RUNS):
        try:
            result = await run_durable(graph, store, state=Notes(), **options)
        except Crash:
            shop.bank.log.append("crash")
            shop.has_crashed = True
            # The TIMEOUTs may then expire before the step that was lost is repeated.
            await trio.sleep(fault_random.choice([0, 0, 0, 2000]))
        except Exception as error:
            check_is_a_fault(error)
            shop.bank.log.append("failed")
            shop.day += 1
            if between_runs == "a new graph":
                graph = shop.build(shop.day).render()
        else:
            if result.status == "finished":
                assert not [name for name in store.parts if name[0] == "k"]
                return
        if store.status == "finished":
            return
    pytest.fail("it never finishes")


def check(seed, run_shop, on_error, between_runs):
    shop = Shop(seed)
    virtually(run_shop, shop, on_error, between_runs)
    assert (seed, shop.bank.shared(), shop.bank.doubled()) == (seed, [], [])


@pytest.mark.parametrize("between_runs", ["nothing", "a snapshot", "a new graph"])
@pytest.mark.parametrize("on_error", ["unwind", "hold"])
def test_in_memory(on_error, between_runs):
    for seed in SEEDS:
        check(seed, in_memory, on_error, between_runs)


@pytest.mark.parametrize("between_runs", ["nothing", "a new graph"])
@pytest.mark.parametrize("on_error", ["unwind", "hold"])
def test_in_a_store_with_crashes(on_error, between_runs):
    for seed in SEEDS:
        check(seed, in_a_store, on_error, between_runs)
