"""The worker processes, and the program that each of them runs.

python -m tests.chaos.workers STORE BANK RELEASE
"""

import logging
import signal
import subprocess
import sys
from math import inf

import trio

from amrita_trio.durable import open_store, run_worker
from amrita_trio.durable._sql import claim_endings
from tests.support.common import ROOT
from tests.support.processes import python

from . import billing
from .bank import Bank
from .orders import orders

# A healthy run is counted too when its worker is lost, and here that happens every second or so.
MAX_CRASHES = 8


async def serve(url, bank_path, release):
    logging.basicConfig(level=logging.CRITICAL)
    claim_endings._LONGEST_BACK_OFF_SECONDS = 1.0  # Or one bad run would take minutes.
    async with open_store(url, connect_wait=inf) as store:
        print("ready", flush=True)
        await run_worker(
            store,
            [orders, *billing.workflows(int(release)).values()],
            concurrency=30,
            lease=billing.LEASE,
            grace=1,
            max_crashes=MAX_CRASHES,
            extra_args=[Bank(bank_path)],
            extra_kwargs={"release": int(release)},
        )


class Workers:
    """Owns three processes. They start together, so that all try to create the tables."""

    def __init__(self, stack, url, bank):
        self.release = 1  # The release of the workers that are started from now on.
        self._stack = stack
        self._arguments = [url, bank.path]
        self._asked_to_stop = set()
        self.processes = [self._spawn() for _ in range(3)]
        for process in self.processes:
            assert process.stdout.readline() == "ready\n"

    def _spawn(self):
        arguments = ["-m", "tests.chaos.workers", *self._arguments, str(self.release)]
        return self._stack.enter_context(python(*arguments, cwd=ROOT, stdout=subprocess.PIPE))

    async def supervise(self):
        """Restart each that has ended, as a service manager does. None may end of itself."""
        while True:
            for index, process in enumerate(self.processes):
                status = process.poll()
                if status is None:
                    continue
                expected = [-signal.SIGKILL]
                if process in self._asked_to_stop:
                    # One that is still starting has no handler for the signal yet.
                    expected += [0, -signal.SIGTERM]
                assert status in expected, f"a worker has ended with status {status}"
                self.processes[index] = self._spawn()
            await trio.sleep(0.02)

    async def replace(self, process, number):
        if number == signal.SIGTERM:
            self._asked_to_stop.add(process)
        process.send_signal(number)
        while process in self.processes:
            await trio.sleep(0.02)

    async def deploy(self):
        """One at a time, so that for a while both releases are at work."""
        self.release = 2
        for process in list(self.processes):
            await self.replace(process, signal.SIGTERM)
            await trio.sleep(0.5)


if __name__ == "__main__":
    trio.run(serve, *sys.argv[1:])
