"""What the things cost that no step or run can do without, and a step beside them."""

import time

import trio
from harness import interleave, on_trio, print_table

from amrita_trio import TIMEOUT, Node, NodeCompose, WorkflowInterpreter

TIMES = 20_000


async def nothing():
    pass


async def await_a_node():
    for _ in range(TIMES):
        await nothing()


async def check_for_cancellation():
    for _ in range(TIMES):
        await trio.lowlevel.checkpoint_if_cancelled()


async def read_the_clock():
    for _ in range(TIMES):
        time.perf_counter()


async def pass_a_checkpoint():
    for _ in range(TIMES):
        await trio.lowlevel.checkpoint()


async def open_and_close_a_cancel_scope():
    for _ in range(TIMES):
        with trio.move_on_after(60):
            pass


async def open_and_close_a_nursery():
    for _ in range(TIMES):
        async with trio.open_nursery():
            pass


async def hop_to_a_thread():
    for _ in range(TIMES):
        await trio.to_thread.run_sync(int)


def running(name, graph):
    graph = graph.render()

    async def run():
        pc = WorkflowInterpreter(graph)
        await pc.run()
        if pc.ending.kind != "finished":
            raise AssertionError(pc.ending)

    run.__name__ = name
    return run


if __name__ == "__main__":
    step = Node(nothing)
    costs = [
        await_a_node,
        check_for_cancellation,
        read_the_clock,
        pass_a_checkpoint,
        open_and_close_a_cancel_scope,
        open_and_close_a_nursery,
        hop_to_a_thread,
        running("take a step", NodeCompose(*[step] * TIMES)),
        running("take a step, one of many in a TIMEOUT", TIMEOUT(60, NodeCompose(*[step] * TIMES))),
        running("take a step in a TIMEOUT of its own", NodeCompose(*[TIMEOUT(60, step)] * TIMES)),
    ]
    times = interleave([on_trio(cost) for cost in costs], rounds=5)
    names = [cost.__name__.replace("_", " ") for cost in costs]
    print_table(
        ["To", "µs"], [[n, f"{s / TIMES * 1e6:.2f}"] for n, s in zip(names, times, strict=True)]
    )
