"""PostgreSQL's optimistic commit beside the ordinary one, on a socket and over a slow link.

Every commit is flushed. The two variants are two stores in one process, which take turns. The
script reaches into the backend, since no option switches the optimistic commit off.

python benchmarks/optimistic_commit.py
"""

import statistics
import sys
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import trio
from harness import print_table

from amrita_trio import Node, NodeCompose
from amrita_trio.durable import open_store, run_durable
from amrita_trio.durable._postgres.connection import PostgresConnection

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support.postgres_proxy import proxy_for
from tests.support.postgres_server import postgres_server

ROUNDS = 15
LATENCY = 0.001


class Workload(NamedTuple):
    name: str
    at_once: int
    one_after_another: int
    steps: int
    step_seconds: float = 0.0


WORKLOADS = [
    Workload("one run of 100 steps", at_once=1, one_after_another=1, steps=100),
    Workload("runs of 4 steps, one at a time", at_once=1, one_after_another=10, steps=4),
    Workload("one run, steps of 10 ms", 1, 1, steps=20, step_seconds=0.01),
    Workload("4 runs at once, steps of 10 ms", 4, 1, steps=20, step_seconds=0.01),
    Workload("50 runs at once", at_once=50, one_after_another=1, steps=10),
]


class Sample(NamedTuple):
    """The cost of one step, averaged over one round."""

    milliseconds: float
    round_trips: float


@dataclass
class Tally:
    count: int = 0


async def run_workload(store, workload):
    @Node()
    async def step(tally: Tally):
        if workload.step_seconds:
            await trio.sleep(workload.step_seconds)
        tally.count += 1

    graph = NodeCompose(*[step] * workload.steps).render()

    async def run_one_after_another():
        for _ in range(workload.one_after_another):
            result = await run_durable(graph, store, run_id=uuid.uuid4().hex, state=Tally())
            if result.state.count != workload.steps:
                raise AssertionError("the work was not done")

    async with trio.open_nursery() as nursery:
        for _ in range(workload.at_once):
            nursery.start_soon(run_one_after_another)


async def measure(store, workload):
    exchange = PostgresConnection.exchange
    round_trips = 0

    def counting_exchange(connection, statements):
        nonlocal round_trips
        round_trips += 1
        return exchange(connection, statements)

    with mock.patch.object(PostgresConnection, "exchange", counting_exchange):
        start = time.perf_counter()
        await run_workload(store, workload)
        seconds = time.perf_counter() - start
    steps = workload.at_once * workload.one_after_another * workload.steps
    return Sample(1000 * seconds / steps, round_trips / steps)


async def compare(ordinary_store, optimistic_store, workload):
    """The cells of one row of the table."""
    samples = {ordinary_store: [], optimistic_store: []}
    order = list(samples)
    for store in order:
        await measure(store, workload)  # Warms up.
    for _ in range(ROUNDS):
        order.reverse()  # So that neither variant always follows the other.
        for store in order:
            samples[store].append(await measure(store, workload))

    ordinary_ms, ordinary_trips = zip(*samples[ordinary_store], strict=True)
    optimistic_ms, optimistic_trips = zip(*samples[optimistic_store], strict=True)
    gains = [slow / fast for slow, fast in zip(ordinary_ms, optimistic_ms, strict=True)]
    return [
        workload.name,
        f"{statistics.median(ordinary_trips):.2f}, {statistics.median(optimistic_trips):.2f}",
        f"{statistics.median(ordinary_ms):.2f}, {statistics.median(optimistic_ms):.2f}",
        f"{statistics.median(gains):.2f}x",
        f"{min(ordinary_ms) / min(optimistic_ms):.2f}x",
    ]


async def report(link, url):
    async with (
        open_store(f"{url}?schema=ordinary") as ordinary,
        open_store(f"{url}?schema=optimistic") as optimistic,
    ):
        ordinary._backend.write_step = ordinary._backend.write
        rows = [await compare(ordinary, optimistic, workload) for workload in WORKLOADS]
    print_table([link, "Round trips a step", "ms a step", "Gain, median", "Gain, quickest"], rows)


if __name__ == "__main__":
    print("Each pair of figures is the ordinary commit, then the optimistic one.\n")
    with postgres_server(fsync=True) as server:
        trio.run(report, "Unix socket", server.new_database())
        with proxy_for(server, latency=LATENCY) as proxy:
            trio.run(report, "1 ms each way", proxy.in_front_of(server.new_database()))
