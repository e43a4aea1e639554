"""PostgreSQL's ordinary commit: jobs that share a transaction, and the locks on their runs."""

import functools
import os
import random
import signal
import subprocess
import threading
import time
from contextlib import asynccontextmanager

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import connection_worker
from amrita_trio.types import Wait
from tests.support.common import ROOT, fails
from tests.support.postgres_store import (  # noqa: F401
    count,
    postgres_store_fixture,
    step,
    steps,
    trips_fixture,
    until,
)
from tests.support.processes import python
from tests.support.store import ODD_TEXTS, change, connect, opened, query

PIPES = {"cwd": ROOT, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}


@asynccontextmanager
async def at_one_moment(store):
    """The writes that are started in the block are all queued before any is served."""
    is_holding = threading.Event()
    may_go_on = threading.Event()

    def hold_the_thread(tx):
        is_holding.set()
        may_go_on.wait()

    async with trio.open_nursery() as nursery:
        try:
            nursery.start_soon(store._backend.write, "hold", hold_the_thread)
            await until(is_holding.is_set)
            yield nursery
            await wait_all_tasks_blocked()
        finally:
            may_go_on.set()


async def test_ids_stay_text_and_keep_their_order(store):
    rng = random.Random(0)
    long = "".join(chr(rng.randrange(0x100, 0x800)) for _ in range(1000))
    ids = [*ODD_TEXTS[:4], "😀", "", "a", "B", "a\1", "a\1\1", "a\2", "\\", "\\'", "$1", long]
    for expected in (1, 2):
        assert [await step(store, run_id) for run_id in ids] == [expected] * len(ids)
    listed = await store._backend.read(
        lambda tx: tx.rows("SELECT run_id FROM runs ORDER BY run_id")
    )
    assert [run_id for (run_id,) in listed] == sorted(ids)


async def test_a_batch_takes_two_round_trips_and_touches_no_index(store, trips):
    for _ in range(2):
        async with at_one_moment(store) as nursery:
            trips.clear()
            for number in range(20):
                nursery.start_soon(step, store, str(number))
    assert len(trips) == 1 + 2  # The first ends the write that held the thread.
    assert not any("SAVEPOINT" in trip for trip in trips)

    def touches_no_index(tx):
        """PostgreSQL calls an update HOT if it could leave every index as it was."""
        sql = "SELECT n_tup_upd - n_tup_hot_upd FROM pg_stat_xact_user_tables WHERE relid = 'runs'"
        before = tx.rows(f"{sql}::regclass")
        count("0", tx)
        return tx.rows(f"{sql}::regclass") == before

    assert await store._backend.write("0", touches_no_index)


async def test_jobs_share_a_transaction_but_not_their_failures(store):
    def raises(run_id, is_sent, tx):
        count(run_id, tx)
        if is_sent:
            tx.rows("SELECT 1")
        raise KeyError

    async def cancelled():
        with scope:
            await step(store, "cancelled")

    write = store._backend.write
    scope = trio.CancelScope()
    for refused in ([], ["SELECT 1 / 0"]):
        async with at_one_moment(store) as nursery:
            for run_id in "aabc":
                nursery.start_soon(step, store, run_id)
                for is_sent in (False, True):
                    work = functools.partial(raises, run_id, is_sent)
                    nursery.start_soon(fails, KeyError, write, run_id, work)
            nursery.start_soon(
                fails, OverflowError, write, "d", lambda tx: tx.do("SELECT ?", 2**63)
            )
            for sql in refused:
                nursery.start_soon(fails, StoreError, write, "a", lambda tx, sql=sql: tx.do(sql))
            if not refused:
                nursery.start_soon(cancelled)
                await wait_all_tasks_blocked()
                scope.cancel()
    assert steps(store) == {"a": 4, "b": 2, "c": 2}


async def test_writes_from_many_stores_take_turns_even_on_a_new_id(store, postgres_url):
    async def writer(seed):
        async with opened(postgres_url) as ours, trio.open_nursery() as nursery:
            for run_id in random.Random(seed).sample(ids * 5, 50):
                nursery.start_soon(step, ours, run_id)

    ids = list("0123456789")
    async with trio.open_nursery() as nursery:
        for seed in range(4):
            nursery.start_soon(writer, seed)
    assert steps(store) == dict.fromkeys(ids, 20)


async def test_a_locked_row_holds_up_no_other_and_the_clock_is_read_after_it(store, monkeypatch):
    async def wait_for_the_row():
        times.append(await store._backend.write("run", lambda tx: tx.now()))

    times = []
    await step(store)
    with connect(store) as other:
        other.execute("BEGIN; SELECT 1 FROM runs FOR UPDATE")
        with trio.move_on_after(0.05) as scope:
            await step(store)
        with monkeypatch.context() as patch, pytest.raises(StoreError, match="is locked"):
            patch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.05)
            await step(store)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait_for_the_row)
            assert [await step(store, "free") for _ in range(20)][-1] == 20
            free = await store._backend.change(
                lambda tx: tx.rows(f"SELECT run_id FROM runs {tx.skip_locked}")
            )
            assert free == [("free",)] and not times
            released = time.time()
            other.execute("COMMIT")
    assert scope.cancelled_caught and times[0] >= released and steps(store)["run"] == 1


async def test_reads_and_heartbeats_do_not_wait_for_a_write(store):
    def twice(tx):
        first = tx.rows("SELECT steps FROM runs")
        query(store, "UPDATE runs SET steps = 7")
        return first + tx.rows("SELECT steps FROM runs")

    await step(store)
    async with at_one_moment(store):
        assert await store._backend.read(twice) == [(1,), (1,)]
        assert await store._backend.change(lambda tx: tx.change("UPDATE runs SET fence = 1")) == 1


STOPPER = """
import signal, sys, trio
from tests.support.postgres_store import count
from tests.support.store import opened

def work(tx):
    if not stopped:
        stopped.append(True)
        print("stopping", flush=True)
        signal.raise_signal(signal.SIGSTOP)
    return count("run", tx)

async def main():
    async with opened(sys.argv[1]) as store:
        print(await store._backend.write("run", work), flush=True)

stopped = []
trio.run(main)
"""


async def test_a_process_that_is_stopped_in_a_transaction_loses_its_locks(store, postgres_url):
    await step(store)
    with python("-c", STOPPER, postgres_url, **PIPES) as process:
        assert process.stdout.readline() == "stopping\n"
        with trio.fail_after(15):
            assert await step(store) == 2
        process.send_signal(signal.SIGCONT)
        assert process.stdout.readline() == "3\n"


async def test_a_forked_child_may_not_use_its_parents_connections(store, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="forked"):
        patch.setattr(os, "getpid", lambda: 0)
        await step(store)


@pytest.mark.parametrize("seed", range(2))
async def test_a_signal_that_races_with_parking_wakes_the_run(store, postgres_url, seed):
    async def soon(call, *arguments):
        await trio.sleep(rng.random() / 500)
        await call(*arguments)

    rng = random.Random(seed)
    async with opened(postgres_url) as other:
        for run_id in map(str, range(30)):
            async with store.claim(run_id) as handle:
                await handle.commit(change())
                async with trio.open_nursery() as nursery:
                    parking = change("waiting", opened=[Wait("w", "a", None)])
                    nursery.start_soon(soon, handle.commit, parking)
                    nursery.start_soon(soon, other.send, run_id, "a")
            assert (await store.inspect_run(run_id)).due is not None
