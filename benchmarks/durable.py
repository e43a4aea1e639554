"""Durable runs beside DBOS and LangGraph, on SQLite and PostgreSQL, with every commit flushed.

python benchmarks/durable.py [part of a table's name ...]
"""

import statistics
import sys
import time
from contextlib import ExitStack

from durable_contenders import CONTENDERS
from harness import databases, print_table, take_turns

# A name, how many runs at once, their steps, the bytes that each step appends, and the rounds.
WORKLOADS = [
    ("one run", 1, 300, 0, 7),
    ("50 runs at once", 50, 20, 0, 5),
    ("growing state", 1, 1000, 1000, 3),
]


def measured(contender, bytes_written, *workload):
    def measure():
        run = contender(*workload)
        written, start = bytes_written(), time.perf_counter()
        run()
        return time.perf_counter() - start, bytes_written() - written

    return measure


def compare(contenders, database, name, runs, steps, size, rounds):
    samples = take_turns(
        [measured(it, database.bytes_written, runs, steps, size) for it in contenders.values()],
        rounds,
    )
    dbos, rows = [*contenders].index("DBOS"), []
    for index, contender in enumerate(contenders):
        seconds, written = (statistics.median(it[index][n] for it in samples) for n in (0, 1))
        ratio = statistics.median(it[dbos][0] / it[index][0] for it in samples)
        speed = f"{runs * steps / seconds:,.0f}"
        rows.append([contender, f"{seconds:.2f}", speed, f"{ratio:.1f}x", f"{written / 1e6:.1f}"])
    title = f"{database.name}, {name}: {runs} x {steps:,} steps" + (
        f" of {size:,} B" if size else ""
    )
    print_table([title, "Seconds", "Steps a second", "Against DBOS", "MB written"], rows)


if __name__ == "__main__":
    for database in databases():
        wanted = [
            it for it in WORKLOADS if all(w in f"{database.name} {it[0]}" for w in sys.argv[1:])
        ]
        with ExitStack() as stack:
            contenders = {
                name: stack.enter_context(make(database.new()))
                for name, make in CONTENDERS.items()
                if wanted
            }
            for workload in wanted:
                compare(contenders, database, *workload)
