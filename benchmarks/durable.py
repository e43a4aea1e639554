"""A durable step, against a bare SQLite commit of the same size made from a Trio thread."""

import itertools
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import trio
from harness import interleave, on_trio, print_table

from amrita_trio import WHILE, Node
from amrita_trio.durable import SQLiteStore, run_durable

TURNS = 250
STEPS = 2 * TURNS + 1


@dataclass
class Order:
    turn: int = 0
    customer: str = "a customer's name"
    items: list[str] = field(default_factory=lambda: [f"item {n}" for n in range(10)])


@Node()
async def more(order: Order):
    return order.turn < TURNS


@Node()
async def work(order: Order):
    order.turn += 1


def compare(folder, synchronous):
    graph, ids = WHILE(more).ACTION(work).render(), map(str, itertools.count())
    db = sqlite3.connect(folder / "bare.db", isolation_level=None, check_same_thread=False)
    with closing(db), SQLiteStore(folder / "runs.db", synchronous=synchronous) as store:
        db.executescript(
            f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous};"
            "CREATE TABLE runs (id TEXT PRIMARY KEY, document TEXT);"
            "INSERT INTO runs VALUES ('x', '')"
        )

        async def durable():
            if (
                await run_durable(graph, store, run_id=next(ids), state=Order())
            ).state.turn != TURNS:
                raise AssertionError("the loop did not finish")

        async def document_size():
            await durable()
            async with store.claim("0") as claim:
                return len((await claim.load()).document)

        size = trio.run(document_size)

        async def bare():
            for step in range(STEPS):
                row = (str(step).ljust(size),)
                await trio.to_thread.run_sync(
                    db.execute, "UPDATE runs SET document = ? WHERE id = 'x'", row
                )

        ours, floor = interleave([on_trio(durable), on_trio(bare)], rounds=9)
    return [
        synchronous,
        f"{ours / STEPS * 1e6:.0f}",
        f"{floor / STEPS * 1e6:.0f}",
        f"{ours / floor:.2f}x",
    ]


if __name__ == "__main__":
    rows = []
    for synchronous in ("FULL", "NORMAL"):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            rows.append(compare(Path(folder), synchronous))
    print_table(["synchronous", "Durable step, µs", "Bare commit, µs", "Ratio"], rows)
