"""What the things cost that no step or run can do without."""

import time

import trio
from harness import interleave, on_trio, print_table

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


async def open_and_close_a_nursery():
    for _ in range(TIMES):
        async with trio.open_nursery():
            pass


async def hop_to_a_thread():
    for _ in range(TIMES):
        await trio.to_thread.run_sync(int)


if __name__ == "__main__":
    costs = [
        await_a_node,
        check_for_cancellation,
        read_the_clock,
        pass_a_checkpoint,
        open_and_close_a_nursery,
        hop_to_a_thread,
    ]
    times = interleave([on_trio(cost) for cost in costs], rounds=5)
    names = [cost.__name__.replace("_", " ") for cost in costs]
    print_table(
        ["To", "µs"], [[n, f"{s / TIMES * 1e6:.2f}"] for n, s in zip(names, times, strict=True)]
    )
