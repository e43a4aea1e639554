"""A step with a small state, beside release 1.0.0. Each has a process, and they take turns.

python benchmarks/durable_release.py
"""

import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness import print_table, take_turns

ROOT = Path(__file__).resolve().parent.parent
RELEASE, STEPS, ROUNDS = "f836a24", 300, 41

# Run in a folder that has the package, it times one run for each line that it is sent.
CONTENDER = """
import sys, time, trio
from dataclasses import dataclass
from amrita_trio import Node, NodeCompose
from amrita_trio.durable import SQLiteStore, run_durable

@dataclass
class Tally:
    count: int = 0

@Node()
async def step(tally: Tally):
    tally.count += 1

async def main(path, synchronous, steps):
    graph = NodeCompose(*[step] * int(steps)).render()
    with SQLiteStore(path, synchronous=synchronous) as store:
        while await trio.to_thread.run_sync(sys.stdin.readline):
            start = time.perf_counter()
            result = await run_durable(graph, store, run_id=repr(start), state=Tally())
            assert result.state.count == int(steps)
            print(time.perf_counter() - start, flush=True)

trio.run(main, *sys.argv[1:])
"""


def one_run(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline()) / STEPS * 1e6


def compare(folder, synchronous):
    with ExitStack() as stack:
        contenders = []
        for number, home in enumerate([ROOT, folder]):
            path = folder / f"{synchronous}{number}.db"
            command = [sys.executable, "-c", CONTENDER, path, synchronous, str(STEPS)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = stack.enter_context(subprocess.Popen(command, cwd=home, **pipes))
            contenders.append(partial(one_run, process))
        samples = take_turns(contenders, ROUNDS)
    medians = [f"{statistics.median(column):.0f}" for column in zip(*samples, strict=True)]
    return [synchronous, *medians, f"{statistics.median(now / old for now, old in samples):.2f}x"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder = Path(name).resolve()
        archive = subprocess.check_output(["git", "archive", RELEASE, "amrita_trio"], cwd=ROOT)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        rows = [compare(folder, synchronous) for synchronous in ("FULL", "NORMAL")]
    print_table(["synchronous", "µs a step", "Release 1.0.0", "Time against it"], rows)
