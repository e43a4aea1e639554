"""The cost of one firing, against one Trio checkpoint, in small graphs and in large ones."""

import trio
from harness import interleave, on_trio, print_table

from amrita_trio.flow import NOTHING, Flow, once

FIRINGS = 20_000


async def step(x):
    return x - 1 if x else NOTHING


def ring(size):
    """A countdown passed round a ring of functions."""
    flow = Flow("ring", outputs=["out"])
    for index in range(size):
        flow.add(f"f{index}", step, **({} if index else {"x": once(FIRINGS)}))
    for index in range(size):
        flow.connect(f"f{index}", f"f{(index + 1) % size}.x")
    flow.connect(f"f{size - 1}", "output.out")

    async def run():
        if (await flow.run())["out"][-1] != 0:
            raise AssertionError("the countdown did not finish")

    return run


def sub_flows(size):
    """Each input passes through a row of sub-flows, so each firing is an invocation too."""
    inner = Flow("inner", ["x"], ["out"])
    inner.add("step", step)
    inner.connect("input.x", "step.x")
    inner.connect("step", "output.out")
    flow, source = Flow("row", ["x"], ["out"]), "input.x"
    for index in range(size):
        flow.add(f"s{index}", inner)
        flow.connect(source, f"s{index}.x")
        source = f"s{index}.out"
    flow.connect(source, "output.out")
    count = FIRINGS // size

    async def run():
        if await flow.run(x=[size] * count) != {"out": [0] * count}:
            raise AssertionError("a value was lost")

    return run


def pipeline(size, concurrency):
    flow, source = Flow("pipeline", ["x"], ["out"], continuous=True), "input.x"
    for index in range(size):
        flow.add(f"f{index}", step, concurrency=concurrency)
        flow.connect(source, f"f{index}.x")
        source = f"f{index}"
    flow.connect(source, "output.out")
    count = FIRINGS // size

    async def run():
        if await flow.run(x=range(size, size + count)) != {"out": [*range(count)]}:
            raise AssertionError("a value was lost, or is out of order")

    return run


async def checkpoints():
    for _ in range(FIRINGS):
        await trio.lowlevel.checkpoint()


if __name__ == "__main__":
    runs = {
        "one Trio checkpoint": checkpoints,
        "a firing, ring of 20 functions": ring(20),
        "a firing, ring of 200": ring(200),
        "a firing and invocation, row of 20 sub-flows": sub_flows(20),
        "a firing and invocation, row of 200": sub_flows(200),
        "a firing, continuous row of 20 functions": pipeline(20, 1),
        "the same, each with concurrency=8": pipeline(20, 8),
    }
    times = interleave([on_trio(run) for run in runs.values()], rounds=9)
    rows = [
        [name, f"{s / FIRINGS * 1e6:.1f}", f"{s / times[0]:.2f}x"]
        for name, s in zip(runs, times, strict=True)
    ]
    print_table(["Work", "µs", "Against a checkpoint"], rows)
