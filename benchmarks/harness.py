"""Timing that the benchmarks share: contenders take turns, and each keeps its median."""

import asyncio
import gc
import statistics
import time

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


def interleave(contenders, rounds):
    """The median seconds of each contender, after one round of warming up."""
    samples = [[contender() for contender in contenders] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*samples[1:], strict=True)]


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
