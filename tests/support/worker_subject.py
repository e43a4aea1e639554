"""A program with workers, which ``test_processes.py`` runs and sends signals to.

python -m tests.support.worker_subject STORE [SETTINGS AS JSON]

Each node prints a line as it begins, so the test can see what has run, and how often.
"""

import json
import logging
import multiprocessing
import os
import signal
import sys
import time
import warnings
from functools import partial

import trio

from amrita_trio import Node
from amrita_trio.durable import Workflow, open_store, run_worker

from .durable import Notes


def say(line):
    os.write(1, f"{line}\n".encode())


async def block(state: Notes):
    say("block")
    time.sleep(state.seen[0])
    await trio.lowlevel.checkpoint()


def compute(state: Notes):
    say("compute")
    end = time.monotonic() + state.seen[0]
    while time.monotonic() < end:
        sum(range(1000))


async def light():
    say("light")
    await trio.sleep(0.01)


def sleep():
    say("sleep")
    time.sleep(3600)


async def spin():
    say("spin")
    while True:
        time.sleep(0.01)


def pool(state: Notes):
    warnings.filterwarnings("ignore", "This process .* is multi-threaded")
    for _ in range(5):
        with multiprocessing.get_context("fork").Pool(2) as processes:
            state.seen.append(sum(processes.map(abs, [-1, -2])))
            processes.apply_async(time.sleep, [3600])  # Only SIGTERM ends this child.


WORKFLOWS = {
    node.__name__: Workflow(node.__name__, Node(node), state=Notes)
    for node in (block, compute, light, sleep, spin, pool)
}
everything = list(WORKFLOWS.values())


async def main(url, workers=1, own_handler=False, **options):
    if own_handler:
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(7))
    try:
        async with open_store(url) as store, trio.open_nursery() as nursery:
            for _ in range(workers):
                await nursery.start(partial(run_worker, store, everything, **options))
            say("ready")
    finally:
        say("cleaning up")
        time.sleep(0.2)
        say("cleaned up")


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    trio.run(partial(main, sys.argv[1], **json.loads(sys.argv[2])))
