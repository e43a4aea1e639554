"""amrita_trio on Trio against amrita-sense 1.1.3 on asyncio. Exits 1 if a floor is missed.

python benchmarks/reference.py [--chart FILE.svg] [part of a workload's name ...]
"""

import argparse
import asyncio
import os
import sys

import trio
from harness import median_round, on_asyncio, on_trio, print_table
from matplotlib.figure import Figure
from workloads import WORKLOADS, Library, define_and_build


async def in_a_nursery(*functions):
    async with trio.open_nursery() as nursery:
        for function in functions:
            nursery.start_soon(function)


async def gathered(*functions):
    await asyncio.gather(*(function() for function in functions))


def measure(wanted=()):
    os.environ["LOG_LEVEL"] = "ERROR"  # Else the reference would be timed printing its log.
    ours = Library("amrita_trio", trio.sleep, in_a_nursery)
    theirs = Library("amrita_sense", asyncio.sleep, gathered)
    for name, workload, floor, goal in WORKLOADS:
        if not wanted or any(part in name for part in wanted):
            (our_run, units), (their_run, _) = workload(ours), workload(theirs)
            rounds = 5 if workload is define_and_build else 21
            times = median_round(on_trio(our_run), on_asyncio(their_run), rounds)
            yield name, *(seconds / units * 1e6 for seconds in times), floor, goal


def report(results):
    rows = [
        [name, f"{us:.2f}", f"{them:.2f}", f"{them / us:.1f}x", floor or "", goal or ""]
        for name, us, them, floor, goal in results
    ]
    print_table(["Workload", "amrita_trio, µs", "amrita-sense, µs", "Ratio", "Floor", "Goal"], rows)
    return [name for name, us, them, floor, _ in results if floor and them / us < floor]


def chart(results, path):
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots()
    names, ratios = [row[0] for row in results], [row[2] / row[1] for row in results]
    axes.barh(names, [ratio - 1 for ratio in ratios], left=1, color="#3b6ea5")
    for row, ratio in enumerate(ratios):
        axes.text(max(ratio, 1) * 1.05, row, f"{ratio:.1f}x", verticalalignment="center")
    axes.set(
        xscale="log", xlim=(0.8, 200), xlabel="times as fast as amrita-sense 1.1.3 (log scale)"
    )
    axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--chart")
    options = parser.parse_args()
    results = list(measure(options.names))
    if options.chart:
        chart(results, options.chart)
    if missed := report(results):
        sys.exit(f"below the floor: {', '.join(missed)}")
