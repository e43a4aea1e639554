"""From a signal to the next step, and what an idle worker costs, with few and many parked runs.

The worker is another process. The parked runs are copies of one real run's row and wait, half of
them with a deadline.
"""

import os
import random
import sqlite3
import statistics
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import psycopg
import trio
from harness import databases, print_table

from amrita_trio import WAIT, Node
from amrita_trio.durable import Workflow, open_store, run_worker

SIGNALS, IDLE_SECONDS = 60, 5


@dataclass
class Order:
    seconds: float | None = None


@Node()
async def arrive(sent: float, order: Order):
    order.seconds = time.time() - sent


orders = Workflow("orders", WAIT("go", 1e6, arrive), state=Order)


async def serve(where):
    async with open_store(where) as store:
        await run_worker(store, [orders])


async def park(store, run_ids):
    for run_id in run_ids:
        await store.start(orders, run_id, Order())
    for run_id in run_ids:
        while (await store.inspect_run(run_id)).status != "waiting":
            await trio.sleep(0.01)


def connect(where):
    if where.startswith("postgresql:"):
        return psycopg.connect(where, autocommit=True, options="-c search_path=amrita_trio")
    return closing(sqlite3.connect(where, isolation_level=None, timeout=30))


def copy_model(where, count):
    same = "workflow, shape, status, steps, created, updated, last_wait, checksum, document"
    with connect(where) as db:
        db.execute(
            "WITH RECURSIVE numbers (n) AS "
            f"(SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count}) "
            f"INSERT INTO runs (run_id, due, {same}) "
            f"SELECT 'copy ' || n, CASE WHEN n > {count // 2} THEN due + n END, {same} "
            "FROM runs, numbers WHERE run_id = 'model'"
        )
        db.execute(
            "INSERT INTO waits (run, id, number, name, deadline) "
            "SELECT copies.id, waits.id, number, name, copies.due FROM runs copies, runs model, "
            "waits WHERE copies.run_id > 'copy' AND copies.run_id < 'cp' "
            "AND model.run_id = 'model' AND waits.run = model.id"
        )


def cpu_seconds(worker):
    """That of the worker and of the database's processes. Linux only."""
    ticks = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            head, _, fields = stat.read_text().rpartition(") ")
        except OSError:
            continue
        if head.startswith(f"{worker.pid} ") or head.endswith("(postgres"):
            ticks += sum(map(int, fields.split()[11:13]))
    return ticks / os.sysconf("SC_CLK_TCK")


async def measure(store, worker, label):
    await park(store, run_ids := [f"{label} {number}" for number in range(SIGNALS)])
    delays = []
    for run_id in run_ids:
        await trio.sleep(0.02 + random.random() * 0.03)
        await store.send(run_id, "go", time.time())
        delays.append((await store.result(orders, run_id)).state.seconds * 1000)
    before = cpu_seconds(worker)
    await trio.sleep(IDLE_SECONDS)
    idle = (cpu_seconds(worker) - before) / IDLE_SECONDS
    return [f"{statistics.median(delays):.1f}", f"{max(delays):.1f}", f"{idle:.1%}"]


async def compare(database):
    where = database.new()
    async with open_store(where) as store:
        with subprocess.Popen([sys.executable, __file__, where]) as worker:
            try:
                await park(store, ["model"])
                few = await measure(store, worker, "few")
                copy_model(where, 100_000)
                many = await measure(store, worker, "many")
            finally:
                worker.kill()
    return [[database.name, f"{SIGNALS}", *few], [database.name, "100,000", *many]]


if __name__ == "__main__" and sys.argv[1:]:
    trio.run(serve, sys.argv[1])
elif __name__ == "__main__":
    rows = [row for database in databases() for row in trio.run(compare, database)]
    header = ["Engine", "Parked runs", "Signal to step, median ms", "Longest", "Idle, of a core"]
    print_table(header, rows)
