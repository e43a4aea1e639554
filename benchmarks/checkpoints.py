"""What ``Workflow(checkpoints=N)`` costs, for a run whose every step appends 1 kB to its state.

The size is that of the whole store: SQLite's file, or PostgreSQL's tables with their indexes and
before any vacuum. The text is random, so that it cannot be compressed. Every commit is flushed.

python benchmarks/checkpoints.py [--steps 1000]
"""

import argparse
import base64
import random
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import trio
from harness import databases, print_table

from amrita_trio import Node, NodeCompose
from amrita_trio.durable import Workflow, open_store, run_worker

# With every step kept, 1,000 steps have to store less than 10 MB.
MOST_BYTES_PER_STEP = 10_000


@dataclass
class Chat:
    messages: list[str] = field(default_factory=list)


class Sample(NamedTuple):
    size: int
    seconds: float
    cpu_seconds: float
    fork_seconds: float | None


@Node()
async def append(chat: Chat):
    noise = random.Random(len(chat.messages)).randbytes(750)
    chat.messages.append(base64.b64encode(noise).decode())


def size_of(where):
    """Call this once the store is closed, when SQLite has moved its log into the file."""
    if not where.startswith("postgresql:"):
        return sum(file.stat().st_size for file in Path(where).parent.glob(f"{Path(where).name}*"))
    import psycopg  # noqa: PLC0415 - SQLite does without

    with psycopg.connect(where) as db:
        [(size,)] = db.execute(
            "SELECT sum(pg_total_relation_size(oid)) FROM pg_class "
            "WHERE relkind = 'r' AND relnamespace = 'amrita_trio'::regnamespace"
        )
    return int(size)


async def measure(where, steps, kept):
    workflow = Workflow("chat", NodeCompose(*[append] * steps), Chat, checkpoints=kept)
    async with open_store(where) as store, trio.open_nursery() as nursery:
        await nursery.start(run_worker, store, [workflow])
        start = time.perf_counter()
        cpu_start = time.process_time()
        await store.start(workflow, "run", Chat())
        result = await store.result(workflow, "run")
        seconds = time.perf_counter() - start
        cpu_seconds = time.process_time() - cpu_start
        nursery.cancel_scope.cancel()
    assert len(result.state.messages) == steps
    size = size_of(where)
    if not kept:
        return Sample(size, seconds, cpu_seconds, None)

    oldest = steps - kept + 1
    async with open_store(where) as store:
        start = time.perf_counter()
        await store.fork(workflow, "run", "fork", step=oldest)
        fork_seconds = time.perf_counter() - start
        assert (await store.inspect_run("fork")).state["messages"] == result.state.messages[:oldest]
    return Sample(size, seconds, cpu_seconds, fork_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="at least 100")
    steps = parser.parse_args().steps
    rows = []
    too_large = []
    for database in databases():
        for kept in (0, 10, steps):
            sample = trio.run(measure, database.new(), steps, kept)
            fork = "" if sample.fork_seconds is None else f"{1000 * sample.fork_seconds:.0f}"
            per_step = [
                f"{1000 * each / steps:.2f}" for each in (sample.seconds, sample.cpu_seconds)
            ]
            rows.append([database.name, kept, f"{sample.size / 1e6:.2f}", *per_step, fork])
            if sample.size >= MOST_BYTES_PER_STEP * steps:
                too_large.append(f"{database.name} with checkpoints={kept}")
    header = ["Store", "checkpoints", "MB", "ms a step", "Of that our CPU", "ms to fork the oldest"]
    print_table(header, rows)
    if too_large:
        sys.exit(f"more than {MOST_BYTES_PER_STEP:,} bytes a step: {', '.join(too_large)}")


if __name__ == "__main__":
    main()
