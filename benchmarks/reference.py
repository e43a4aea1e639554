"""amrita_trio on Trio against amrita-sense 1.1.3 on asyncio. Exits 1 if a floor is missed.

python benchmarks/reference.py [part of a workload's name ...]
"""

import asyncio
import os
import sys

import trio
from harness import interleave, on_asyncio, on_trio, print_table
from workloads import WORKLOADS, Library, define_and_build


def measure(wanted=()):
    os.environ["LOG_LEVEL"] = "ERROR"  # Else the reference would be timed printing its log.
    ours, theirs = Library("amrita_trio", trio.sleep), Library("amrita_sense", asyncio.sleep)
    for name, workload, floor, goal in WORKLOADS:
        if not wanted or any(part in name for part in wanted):
            (our_run, units), (their_run, _) = workload(ours), workload(theirs)
            rounds = 3 if workload is define_and_build else 15
            times = interleave([on_trio(our_run), on_asyncio(their_run)], rounds)
            yield name, *(seconds / units * 1e6 for seconds in times), floor, goal


def report(results):
    rows = [
        [name, f"{us:.2f}", f"{them:.2f}", f"{them / us:.1f}x", floor or "", goal or ""]
        for name, us, them, floor, goal in results
    ]
    print_table(["Workload", "amrita_trio, µs", "amrita-sense, µs", "Ratio", "Floor", "Goal"], rows)
    return [name for name, us, them, floor, _ in results if floor and them / us < floor]


if __name__ == "__main__":
    if missed := report(list(measure(sys.argv[1:]))):
        sys.exit(f"below the floor: {', '.join(missed)}")
