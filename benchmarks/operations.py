"""What the person on call waits for: one command that retries many runs, and a large store's stats.

Both stores are filled with plain SQL, with copies of a run that has really failed. While the
command retries them, another process holds leases of two seconds on steps in flight, and has one
more run that takes step after step.
"""

import argparse
import logging
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial

import trio
from harness import databases, print_table, timed
from workers import connect

from amrita_trio import WHILE, Node, Try
from amrita_trio.durable import Workflow, open_store, run_worker

LEASE_SECONDS = 2
HELD_RUNS = 50
MOST_SECONDS_PER_RETRY = 0.001  # That is 10 s for 10,000, beside a second for the command's start.
MOST_STATS_SECONDS = 1.0
COPIED = "shape, steps, created, updated, checksum, document"


@dataclass
class Order:
    longest_gap: float = 0.0
    last_step: float | None = None


@Node()
async def reserve():
    pass


@Node()
async def release():
    pass


@Node()
async def charge():
    raise ConnectionError("the bank is away")


@Node()
async def hold():
    await trio.sleep_forever()


@Node()
async def always() -> bool:
    return True


@Node()
async def tick(order: Order):
    now = time.time()
    order.longest_gap = max(order.longest_gap, now - (order.last_step or now))
    order.last_step = now
    await trio.sleep(0.01)


orders = Workflow("orders", Try(reserve >> charge).FINALLY(release), state=Order)
holding = Workflow("holding", hold, state=Order)
ticking = Workflow("ticking", WHILE(always).ACTION(tick), state=Order)


async def serve(where):
    async with open_store(where) as store:
        await run_worker(store, [holding, ticking], lease=LEASE_SECONDS)


async def until_there_are(store, count, status):
    while (await store.stats()).counts[status] < count:
        await trio.sleep(0.1)


async def make_model(where):
    """Have a worker take the run "model" to its failure."""
    async with open_store(where) as store, trio.open_nursery() as nursery:
        nursery.start_soon(run_worker, store, [orders])
        await store.start(orders, "model", Order())
        await store.result(orders, "model")
        nursery.cancel_scope.cancel()


def numbers(count):
    return (
        "WITH RECURSIVE numbers (n) AS "
        f"(SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count}) "
    )


def copy_model(where, count):
    """Add so many failed runs, each with the parts and the history of the model."""
    same = f"workflow, status, ended, failure, last_history, parts_checksum, {COPIED}"
    tables = {
        "parts": "key, parts.checksum, body",
        "history": "slot, number, started, history.ended, attempt, node, child, error, kind, step",
    }
    with connect(where) as db:
        db.execute(
            f"{numbers(count)} INSERT INTO runs (run_id, {same}) "
            f"SELECT 'copy ' || n, {same} FROM runs, numbers"
        )
        for table, columns in tables.items():
            db.execute(
                f"INSERT INTO {table} (run, {columns.replace(f'{table}.', '')}) "
                f"SELECT id, {columns} FROM runs, {table} WHERE run_id <> 'model'"
            )


async def watch_leases(store, ages):
    """A lease that has run out shows as a run that is due."""
    while True:
        [held] = [each for each in (await store.stats()).workflows if each.workflow == "holding"]
        ages.append(held.oldest_due_age)
        await trio.sleep(0.25)


async def measure_retries(database, count):
    where = database.new()
    command = [sys.executable, "-m", "amrita_trio", "retry", "--store", where]
    command += ["--workflow=orders", "--node=charge", "--error=bank is away"]
    await make_model(where)
    copy_model(where, count - 1)
    async with open_store(where) as store:
        for number in range(HELD_RUNS):
            await store.start(holding, f"held {number}", Order())
        await store.start(ticking, "ticking", Order())
        with subprocess.Popen([sys.executable, __file__, "--serve", where]) as worker:
            try:
                await until_there_are(store, HELD_RUNS + 1, "running")
                ages = []
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(watch_leases, store, ages)
                    began = time.perf_counter()
                    done = await trio.run_process(
                        command, capture_stdout=True, stderr=subprocess.DEVNULL
                    )
                    seconds = time.perf_counter() - began
                    nursery.cancel_scope.cancel()
                held = await store.list_runs(workflow="holding")
                await trio.sleep(0.2)  # The step that was held up last has yet to be saved.
                gap = (await store.inspect_run("ticking")).state["longest_gap"]
            finally:
                worker.kill()
    assert done.stdout.startswith(b"runs queued again: %d\n" % count)
    has_kept = not any(ages) and all(run.owner and not run.crashes for run in held)
    is_met = has_kept and seconds <= 1 + count * MOST_SECONDS_PER_RETRY
    row = [database.name, f"{count:,}", f"{seconds:.1f}", has_kept, f"{gap * 1000:.0f}"]
    return row, is_met


def fill(where, count):
    """Of the copies, in ten workflows, 2% have failed, 3% are due and 5% have a deadline."""
    is_postgres = where.startswith("postgresql:")
    with connect(where) as db:
        if not is_postgres:  # These only make the filling quicker, and end with this connection.
            db.execute("PRAGMA journal_mode = OFF")
            db.execute("PRAGMA cache_size = -500000")
        db.execute(
            f"{numbers(count)} INSERT INTO runs (run_id, workflow, status, due, failure, {COPIED}) "
            "SELECT 'copy ' || n, 'workflow ' || (n / 100 % 10), "
            "CASE WHEN n % 100 < 2 THEN 'failed' WHEN n % 100 < 5 THEN 'pending' "
            "WHEN n % 100 < 10 THEN 'waiting' ELSE 'finished' END, "
            "CASE WHEN n % 100 < 2 THEN NULL WHEN n % 100 < 5 THEN updated "
            "WHEN n % 100 < 10 THEN updated + 1e6 END, "
            f"CASE WHEN n % 100 < 2 THEN failure END, {COPIED} FROM runs, numbers"
        )
        if is_postgres:
            db.execute("VACUUM ANALYZE runs")  # Autovacuum would have, had they come one by one.


async def measure_reads(database, count):
    where = database.new()
    await make_model(where)
    fill(where, count - 1)
    async with open_store(where) as store:
        assert sum((await store.stats()).counts.values()) == count
        reads = [
            store.stats,
            partial(store.list_runs, "failed", workflow="workflow 7", limit=100),
            partial(store.list_runs, error="an error that no run has", limit=100),
        ]
        seconds = [statistics.median([await timed(read) for _ in range(3)]) for read in reads]
    row = [database.name, f"{count:,}", *(f"{each * 1000:.0f}" for each in seconds)]
    return row, seconds[0] <= MOST_STATS_SECONDS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retries", type=int, default=10_000, help="0 leaves this part out")
    parser.add_argument("--runs", type=int, default=1_000_000, help="0 leaves this part out")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        trio.run(serve, options.serve)
    logging.getLogger("amrita_trio").setLevel(logging.ERROR)  # Each failure is a warning.
    retries = []
    reads = []
    for database in databases():
        if options.retries:
            retries.append(trio.run(measure_retries, database, options.retries))
        if options.runs:
            reads.append(trio.run(measure_reads, database, options.runs))
    header = ["Engine", "Retried", "Seconds", "Leases kept", "Longest gap between steps, ms"]
    print_table(header, [row for row, _ in retries])
    header = ["Engine", "Runs", "stats, ms", "A page of failed runs", "A search of all errors"]
    print_table(header, [row for row, _ in reads])
    if not all(is_met for _, is_met in retries + reads):
        sys.exit("a floor was missed")


if __name__ == "__main__":
    main()
