"""Timing that the benchmarks share: contenders take turns, and each keeps its median."""

import asyncio
import gc
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import trio


async def timed(run):
    gc.collect()
    start = time.perf_counter()
    await run()
    return time.perf_counter() - start


def on_trio(run):
    async def warm_then_time():
        await trio.to_thread.run_sync(int)
        return await timed(run)

    return lambda: trio.run(warm_then_time)


def on_asyncio(run):
    async def warm_then_time():
        await asyncio.to_thread(int)
        return await timed(run)

    return lambda: asyncio.run(warm_then_time())


def take_turns(contenders, rounds):
    """Each contender's seconds in each round, after one round of warming up."""
    return [[contender() for contender in contenders] for _ in range(rounds + 1)][1:]


def interleave(contenders, rounds):
    """The median seconds of each contender."""
    samples = take_turns(contenders, rounds)
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def median_round(first, second, rounds):
    """The seconds of both in the round with the median ratio, which a drifting machine spares."""
    samples = take_turns([first, second], rounds)
    return sorted(samples, key=lambda pair: pair[1] / pair[0])[rounds // 2]


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def databases():
    """Each engine in turn: its ``name``, a ``new()`` database, and the ``bytes_written()`` so far.

    For SQLite that is all that this process has handed to write(), and for PostgreSQL its log.
    """
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.support.postgres_server import postgres_server  # noqa: PLC0415 - it needs psycopg

    numbers = itertools.count()
    with tempfile.TemporaryDirectory(dir=".") as folder:
        yield SimpleNamespace(
            name="SQLite",
            new=lambda: str(Path(folder, f"{next(numbers)}.db").resolve()),
            bytes_written=lambda: int(Path("/proc/self/io").read_text().split()[3]),
        )
    with postgres_server(fsync=True) as server:
        yield SimpleNamespace(
            name="PostgreSQL",
            new=server.new_database,
            bytes_written=lambda: int(server.sql("SELECT pg_current_wal_lsn() - '0/0'")[0][0]),
        )
