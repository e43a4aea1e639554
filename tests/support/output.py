"""Shorthand for the tests of stored output, and a worker for them to kill.

python -m tests.support.output STORE
"""

import sys

import trio

from amrita_trio import Node, WorkflowInterpreter
from amrita_trio.durable import open_store, run_worker

from .workers import flow


def says(*items, then=None, tag="say"):
    """A node that yields the items, and then awaits ``then()``."""

    async def say(pc: WorkflowInterpreter):
        for item in items:
            await pc.object_io.yield_response(item)
        if then is not None:
            await then()

    return Node(tag)(say)


def failing(times):
    """A ``then`` that raises so many times."""
    left = [times]

    async def then():
        left[0] -= 1
        if left[0] >= 0:
            raise ConnectionError("the model has hung up")

    return then


async def read(store, run_id="run", **options):
    async with store.output(run_id, **options) as events:
        return [event async for event in events]


async def values(store, run_id="run", **options):
    """The value of each item, and the name of each step that is retracted, in angle brackets."""
    return [
        event.value if event.kind == "item" else f"<{event.step}>"
        for event in await read(store, run_id, **options)
    ]


def what_stands(events):
    """The items that a live reader is left with, once it has taken the retracted ones back."""
    shown = []
    for event in events:
        if event.kind == "item":
            shown.append(event)
        else:
            shown = [item for item in shown if item.step != event.step]
    return shown


def greeting(then=None):
    return flow(says("Hi", tag="greet") >> says("Hel", "lo", then=then, tag="answer"), output=True)


async def _work_until_killed(url):
    async with open_store(url) as store:
        await run_worker(store, [greeting(then=trio.sleep_forever)], lease=0.4)


if __name__ == "__main__":
    trio.run(_work_until_killed, sys.argv[1])
