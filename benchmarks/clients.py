"""What a call through a client costs, beside the same call under Trio.

The contenders take turns on one database. It fails if a `Client` adds a millisecond to any call.
"""

import argparse
import asyncio
import itertools
import statistics
import sys
import time
from dataclasses import dataclass
from functools import partial

import trio
from harness import databases, print_table, take_turns

from amrita_trio import WAIT
from amrita_trio.durable import AsyncioClient, Client, Workflow, open_store

MOST_ADDED_MS = 1.0


@dataclass
class Order:
    item: str = "lamp"


orders = Workflow("orders", WAIT("go"), state=Order)
numbers = itertools.count()

# Each takes a store or a client, and the id of a run that exists.
CALLS = {
    "start": lambda store, run_id: store.start(orders, f"run {next(numbers)}", Order()),
    "send": lambda store, run_id: store.send(run_id, "go"),
    "inspect_run": lambda store, run_id: store.inspect_run(run_id),
}


def blocking(where, call, count):
    """The median seconds of a call."""
    run_id = f"run {next(numbers)}"
    times = []
    with Client(where) as client:
        client.start(orders, run_id, Order())
        for _ in range(count):
            began = time.perf_counter()
            call(client, run_id)
            times.append(time.perf_counter() - began)
    return statistics.median(times)


async def awaited(opener, where, call, count):
    run_id = f"run {next(numbers)}"
    times = []
    async with opener(where) as store:
        await store.start(orders, run_id, Order())
        for _ in range(count):
            began = time.perf_counter()
            await call(store, run_id)
            times.append(time.perf_counter() - began)
    return statistics.median(times)


def compare(where, call, count, rounds):
    """The milliseconds under Trio, and what a Client and an AsyncioClient add in the same round."""
    contenders = [
        partial(trio.run, awaited, open_store, where, call, count),
        partial(blocking, where, call, count),
        lambda: asyncio.run(awaited(AsyncioClient, where, call, count)),
    ]
    samples = [
        (direct, client - direct, asyncio_client - direct)
        for direct, client, asyncio_client in take_turns(contenders, rounds)
    ]
    return [1000 * statistics.median(column) for column in zip(*samples, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=200, help="in each round")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    rows = []
    most_added = 0.0
    for database in databases():
        for name, call in CALLS.items():
            direct, client, asyncio_client = compare(
                database.new(), call, options.calls, options.rounds
            )
            most_added = max(most_added, client)
            rows.append(
                [database.name, name, f"{direct:.2f}", f"{client:+.2f}", f"{asyncio_client:+.2f}"]
            )
    print_table(["Engine", "Call", "Under Trio, ms", "Client", "AsyncioClient"], rows)
    if most_added >= MOST_ADDED_MS:
        sys.exit(f"A Client adds {most_added:.2f} ms to a call, and must add under {MOST_ADDED_MS}")


if __name__ == "__main__":
    main()
