"""A batch of 2,000 items, 20 at once, that is killed at random moments until it is nearly done.

python -m tests.support.durable_batch DATABASE STEP_LOG

Each try at an item appends the item and its step key to the file STEP_LOG.
"""

import os
import random
import sys
from dataclasses import dataclass, field
from pathlib import Path

import trio

from amrita_trio import MAP, STEP_KEY, Depends, Node
from amrita_trio.durable import SQLiteStore, run_durable
from tests.support.durable_killer import kill_one_life

ITEMS = 2000
AT_ONCE = 20
BYTES_PER_LINE = 36
ITEMS_PER_LIFE = 150


@dataclass
class Batch:
    """The items whose step has ended, and the results that the MAP has given."""

    fetched: list[int] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


@Node()
async def items():
    return range(ITEMS)


@Node()
async def fetch(item: int, batch: Batch, log_fd, budget=None, key=Depends(STEP_KEY)):
    if budget is not None and next(budget, None) is None:
        # This life has had its share of items, and must not outrun a slow killer.
        await trio.sleep(120)
    os.write(log_fd, f"{item} {key}\n".encode())
    await trio.sleep(item % 3 / 1000)
    batch.fetched.append(item)
    return item * item


@Node()
async def finish(results: list, batch: Batch):
    batch.results = results


graph = MAP(items, fetch, limit=AT_ONCE, into=finish, resumable=True).render()


def live(database, step_log, budget=None):
    """Go on with the run. ``budget`` is an iterator, and each item takes one element from it."""
    extras = {"log_fd": os.open(step_log, os.O_WRONLY | os.O_APPEND), "budget": budget}
    with SQLiteStore(database, synchronous="NORMAL") as store:
        try:
            return trio.run(
                lambda: run_durable(graph, store, run_id="run", state=Batch(), extra_kwargs=extras)
            )
        finally:
            os.close(extras["log_fd"])


def main(database, step_log):
    rng = random.Random(1)
    while len(set(step_log.read_text().split("\n"))) < ITEMS - 200:
        kill_one_life(
            live,
            (database, step_log, iter(range(ITEMS_PER_LIFE))),
            step_log,
            after_bytes=rng.randint(1, 100) * BYTES_PER_LINE,
            delay=rng.random() * 0.002,
        )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
