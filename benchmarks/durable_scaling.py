"""How a durable run's cost grows with its items, and how long a big state holds up other tasks."""

import gc
import multiprocessing
import resource
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import pydantic
import trio
from harness import print_table

from amrita_trio import MAP, Node, NodeCompose
from amrita_trio.durable import SQLiteStore, run_durable


@dataclass
class Batch:
    total: int = 0


def batch(folder, count):
    """The seconds, and the growth of the peak memory in MB, in a process of its own."""

    @Node()
    async def fetch(url: str):
        return {"url": url, "length": len(url)}

    @Node()
    async def add_up(pages: list, state: Batch):
        state.total = len(pages)

    urls = Node(lambda: (f"page/{number}" for number in range(count)))
    graph = MAP(urls, fetch, limit=20, into=add_up, resumable=True)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    with SQLiteStore(folder / f"batch{count}.db") as store:
        result = trio.run(lambda: run_durable(graph, store, run_id="batch", state=Batch()))
    if result.state.total != count:
        raise AssertionError("the work was not done")
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.perf_counter() - start, grown / 1024


class Message(pydantic.BaseModel):
    role: str
    text: str


@dataclass
class Chat:
    messages: list = field(default_factory=list)


STATES = {
    "4,000 dicts of 1 kB": lambda: [{"role": "user", "text": f"{n:<1000}"} for n in range(4000)],
    "4,000 pydantic models of 1 kB": lambda: [
        Message(role="user", text=f"{n:<1000}") for n in range(4000)
    ],
    "40,000 pydantic models of 100 B": lambda: [
        Message(role="user", text=f"{n:<70}") for n in range(40_000)
    ],
    "one string": lambda: ["x" * 4_000_000],
}


async def longest_stall(store, name, messages):
    """In ms, over the first save, which writes everything, and 20 that each add a message."""

    @Node()
    async def say(chat: Chat):
        chat.messages.append("more")

    async def run():
        graph = NodeCompose(*[say] * 20)
        results.append(await run_durable(graph, store, run_id=name, state=Chat(messages)))

    gc.collect()  # Or making the state would be paid for here.
    results, longest = [], 0
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run)
        while not results:
            start = time.perf_counter()
            await trio.sleep(0.0005)
            longest = max(longest, time.perf_counter() - start)
    return longest * 1000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder, rows = Path(name), []
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(batch, (folder, count)) for count in (10_000, 100_000))
        for what, few, many in zip(("Seconds", "MB"), small, large, strict=True):
            rows.append([what, f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}x"])
        print_table(["A resumable MAP, 20 at once", "10,000 items", "100,000", "Ratio"], rows)
        with SQLiteStore(folder / "chats.db") as store:
            rows = [
                [name, f"{trio.run(longest_stall, store, name, make()):.0f}"]
                for name, make in STATES.items()
            ]
        print_table(["A state of 4 MB", "Longest wait of another task, ms"], rows)
