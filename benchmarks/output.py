"""Stored output: how soon a token is read, what storing costs its run, and what idle readers cost.

The worker is another process. Every commit is flushed.
"""

import resource
import statistics
import subprocess
import sys
import time
import timeit
from dataclasses import dataclass

import trio
from harness import databases, print_table

from amrita_trio import WAIT, Node, WorkflowInterpreter
from amrita_trio.durable import Workflow, open_store, run_worker

TOKENS = 1000
ONE_TICK = 0.0005  # The system rounds a wait up to a whole millisecond.
ROUNDS = 5
IDLE_READERS = 500
IDLE_SECONDS = 5

LONGEST_MEDIAN_SECONDS = 0.05
GREATEST_SLOWDOWN = 1.1
GREATEST_IDLE_SHARE = 0.02  # Of one core.


@dataclass
class Answer:
    tokens: int = TOKENS
    pause: float = 0.0  # The node waits so long for each token,
    work: int = 0  # and adds up so many numbers.
    seconds: float = 0.0


@Node()
async def speak(pc: WorkflowInterpreter, answer: Answer):
    began = time.perf_counter()
    for _ in range(answer.tokens):
        if answer.pause:
            await trio.sleep(answer.pause)
        sum(range(answer.work))
        await pc.object_io.yield_response(f"{time.time():.6f}")
    answer.seconds = time.perf_counter() - began


stored = Workflow("stored", speak, state=Answer, output=True)
dropped = Workflow("dropped", speak, state=Answer)
parked = Workflow("parked", WAIT("never"), state=Answer, output=True)


async def serve(where):
    async with open_store(where) as store:
        await run_worker(store, [stored, dropped, parked])


async def delays(store, run_id, answer):
    """The median and the 99th percentile of the seconds from a token's yield to its reader."""
    await store.start(stored, run_id, answer)
    async with store.output(run_id) as events:
        seconds = [time.time() - float(event.value) async for event in events]
    return statistics.median(seconds), statistics.quantiles(seconds, n=100)[-1]


async def slowdown(store, name, answer):
    """The tokens a second that are stored, and the median ratio of a run's time to one without."""
    rounds = []
    for number in range(ROUNDS):
        seconds = []
        for workflow in dropped, stored:
            run_id = f"{name} {workflow.name} {number}"
            await store.start(workflow, run_id, answer)
            seconds.append((await store.result(workflow, run_id)).state.seconds)
        rounds.append((seconds[1] / seconds[0], answer.tokens / seconds[1]))
    ratio, rate = sorted(rounds)[ROUNDS // 2]
    return rate, ratio


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


async def beside_idle_readers(store):
    """The share of a core that the readers' process takes, and then a token's median delay."""

    async def read(run_id, task_status):
        async with store.output(run_id) as events:
            task_status.started()
            await anext(events)

    async with trio.open_nursery() as nursery:
        for number in range(IDLE_READERS):
            await store.start(parked, f"idle {number}", Answer())
            await nursery.start(read, f"idle {number}")
        await trio.sleep(2)
        before = cpu_seconds()
        await trio.sleep(IDLE_SECONDS)
        share = (cpu_seconds() - before) / IDLE_SECONDS
        median, _ = await delays(store, "beside", Answer(tokens=100, pause=0.02))
        nursery.cancel_scope.cancel()
    return share, median


def judged(text, is_met):
    return text if is_met else f"{text} (MISSED)"


def as_delay(median):
    return judged(f"{1000 * median:.0f} ms", median < LONGEST_MEDIAN_SECONDS)


async def measure(where):
    one_millisecond = round(1e6 * 0.001 / min(timeit.repeat("sum(range(10**6))", number=1)))
    figures = {}
    async with open_store(where) as store:
        paces = {
            "a token every 0.3 s": Answer(tokens=20, pause=0.3),
            "50 tokens a second": Answer(tokens=150, pause=0.02),
            "a token every millisecond": Answer(pause=ONE_TICK),
        }
        for name, answer in paces.items():
            median, worst = await delays(store, name, answer)
            figures[f"Median delay, {name}"] = f"{as_delay(median)} (99%: {1000 * worst:.0f} ms)"
        nodes = {"waits": Answer(pause=ONE_TICK), "computes": Answer(work=one_millisecond)}
        for name, answer in nodes.items():
            rate, ratio = await slowdown(store, name, answer)
            text = judged(f"{ratio:.2f}x at {rate:.0f} a second", ratio < GREATEST_SLOWDOWN)
            figures[f"Time of a node that {name} 1 ms for each token"] = text
        share, median = await beside_idle_readers(store)
        text = judged(f"{share:.1%} of a core", share < GREATEST_IDLE_SHARE)
        figures[f"{IDLE_READERS} idle readers"] = text
        figures["Median delay beside those"] = as_delay(median)
    return figures


def main():
    columns = {}
    for database in databases():
        where = database.new()
        with subprocess.Popen([sys.executable, __file__, where]) as worker:
            try:
                columns[database.name] = trio.run(measure, where)
            finally:
                worker.kill()
    names = next(iter(columns.values()))
    rows = [[name, *(column[name] for column in columns.values())] for name in names]
    print_table(["", *columns], rows)
    return any("MISSED" in cell for row in rows for cell in row)


if __name__ == "__main__":
    if sys.argv[1:]:
        trio.run(serve, sys.argv[1])
    else:
        sys.exit(main())
