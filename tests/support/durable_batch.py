"""A batch of 2,000 items, 20 at once, that is killed at random moments until it is done.

python -m tests.support.durable_batch DATABASE JOURNAL
"""

import multiprocessing
import os
import random
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import trio

from amrita_trio import MAP, STEP_KEY, Depends, Node
from amrita_trio.durable import SQLiteStore, run_durable

ITEMS, AT_ONCE = 2000, 20


@dataclass
class Batch:
    fetched: list[int] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


@Node()
async def items():
    return range(ITEMS)


@Node()
async def fetch(item: int, batch: Batch, journal, budget=None, key=Depends(STEP_KEY)):
    if budget is not None and next(budget, None) is None:
        await trio.sleep(120)  # So that it cannot outrun a slow killer.
    os.write(journal, f"{item} {key}\n".encode())
    await trio.sleep(item % 3 / 1000)
    batch.fetched.append(item)
    return item * item


@Node()
async def finish(results: list, batch: Batch):
    batch.results = results


graph = MAP(items, fetch, limit=AT_ONCE, into=finish, resumable=True).render()


def live(database, journal, budget=None):
    extras = {"journal": os.open(journal, os.O_WRONLY | os.O_APPEND), "budget": budget}
    with SQLiteStore(database, synchronous="NORMAL") as store:
        try:
            return trio.run(
                lambda: run_durable(graph, store, run_id="run", state=Batch(), extra_kwargs=extras)
            )
        finally:
            os.close(extras["journal"])


if __name__ == "__main__":
    database, journal, rng = sys.argv[1], Path(sys.argv[2]), random.Random(1)
    while len(set(journal.read_text().split("\n"))) < ITEMS - 200:
        wanted = journal.stat().st_size + rng.randint(1, 100) * 36
        arguments = database, journal, iter(range(150))
        process = multiprocessing.get_context("fork").Process(target=live, args=arguments)
        process.start()
        try:
            while journal.stat().st_size < wanted and process.is_alive():
                time.sleep(0.0002)
            time.sleep(rng.random() * 0.002)
        finally:
            process.kill()
            process.join()
        assert process.exitcode == -9
        with journal.open("a") as file:
            file.write("killed\n")
