"""How cost grows with size, what stays in memory, and how long other tasks have to wait."""

import gc
import time
import tracemalloc

import trio
import trio.testing
from harness import interleave, on_trio, print_table
from workloads import Tally

from amrita_trio import ALIAS, CALL, FN, FUN_BLOCK, GOTO, NOP, WHILE, Node, Try, WorkflowInterpreter


async def nothing():
    pass


def nodes(size):
    async def run():
        tally = Tally()

        @Node()
        async def count():
            tally.count += 1

        graph = count >> NOP
        for _ in range(size - 1):
            graph = graph >> count
        await WorkflowInterpreter(graph).run()
        tally.expect(size)

    return run


def forks(size):
    tally = Tally()

    @Node()
    async def idle():
        tally.count += 1
        await trio.sleep_forever()

    child = idle.render()

    @Node()
    async def start_and_stop(pc: WorkflowInterpreter):
        for _ in range(size):
            pc.start_fork(child)
        await trio.testing.wait_all_tasks_blocked()
        tally.expect(size)
        await pc.terminate_all(grace=0)

    return lambda: WorkflowInterpreter(start_and_stop).run()


def bare_tasks(size):
    async def idle():
        async with trio.open_nursery():
            await trio.sleep_forever()

    async def run():
        async with trio.open_nursery() as nursery:
            for _ in range(size):
                nursery.start_soon(idle)
            await trio.testing.wait_all_tasks_blocked()
            nursery.cancel_scope.cancel()

    return run


def without_collector(workload):
    def quieter(size):
        work = workload(size)

        async def run():
            gc.disable()
            try:
                await work()
            finally:
                gc.enable()

        return run

    return quieter


def nesting(wrap):
    def workload(size):
        tally = Tally()

        @Node()
        async def count():
            tally.count += 1

        async def run():
            for _ in range(10):
                graph = count
                for _ in range(size):
                    graph = wrap(graph)
                await WorkflowInterpreter(graph).run()
            tally.expect(10)

        return run

    return workload


def growth():
    rows = []
    for name, workload, size in [
        ("nodes built and run", nodes, 10_000),
        ("live forks started and terminated", forks, 1_000),
        ("the same, cycle collector off", without_collector(forks), 1_000),
        ("plain Trio tasks, for comparison", bare_tasks, 1_000),
        ("nested Try blocks", nesting(lambda body: Try(body).CATCH(OSError, NOP)), 19),
        ("nested FUN_BLOCKs", nesting(FUN_BLOCK), 20),
    ]:
        small, large = interleave([on_trio(workload(size)), on_trio(workload(size * 10))], rounds=5)
        rows.append([name, f"{size:,}", f"{size * 10:,}", f"{large / small:.1f}x"])
    print_table(["Growing", "From", "To", "Cost"], rows)


def in_use():
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


async def memory(turns=1_000_000, count=2_000):
    tally, marks = Tally(), {}

    @Node()
    async def more():
        tally.count += 1
        if tally.count in (turns // 100, turns):
            marks[tally.count] = in_use()
        return tally.count < turns

    @Node()
    async def fail():
        raise KeyError

    step = Node(nothing)
    body = CALL("f") >> Try(fail).CATCH(KeyError, step) >> FUN_BLOCK(step, one_time_interp=True)
    tracemalloc.start()
    await WorkflowInterpreter(WHILE(more).ACTION(body) >> FN("f", step)).run()
    (first, before), (last, after) = marks.items()
    rows = [
        [
            f"growth from turn {first:,} to {last:,} of a loop with CALL, Try and a child",
            after - before,
        ]
    ]

    graph, before = step.render(), in_use()
    interpreters = [WorkflowInterpreter(graph) for _ in range(count)]
    rows.append(["an idle interpreter", (in_use() - before) // count])
    async with trio.open_nursery() as nursery:
        for pc in interpreters:
            nursery.start_soon(pc.run)
            await pc.object_io.wait_to_suspend()
        rows.append(["a paused interpreter, with its task", (in_use() - before) // count])
        nursery.cancel_scope.cancel()
    tracemalloc.stop()
    print_table(["Memory", "Bytes"], rows)


async def stalls():
    async def yes():
        return True

    step, rows = Node(nothing), []
    for name, busy in [
        ("a loop of async nodes", WHILE(Node(yes)).ACTION(step)),
        ("a loop of threaded nodes", WHILE(Node(lambda: True)).ACTION(Node(lambda: None))),
        ("a loop of FUN_BLOCKs", WHILE(Node(yes)).ACTION(FUN_BLOCK(FUN_BLOCK(step)))),
        ("a GOTO loop with no node", ALIAS(NOP, "top") >> GOTO("top")),
        ("nothing (this machine's own noise)", Node(lambda: trio.sleep_forever())),
    ]:
        gaps = []
        async with trio.open_nursery() as nursery:
            await nursery.start(WorkflowInterpreter(busy).run)
            end = time.perf_counter() + 1
            while (start := time.perf_counter()) < end:
                await trio.lowlevel.checkpoint()
                gaps.append((time.perf_counter() - start) * 1000)
            nursery.cancel_scope.cancel()
        gaps.sort()
        rows.append([name, f"{gaps[len(gaps) * 99 // 100]:.2f}", f"{gaps[-1]:.2f}"])
    print_table(["Another task waits beside", "99th percentile, ms", "Longest, ms"], rows)


if __name__ == "__main__":
    trio.run(stalls)
    growth()
    trio.run(memory)
