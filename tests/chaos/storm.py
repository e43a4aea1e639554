"""The plan of the chaos test: clients at work, one fault after another, and then the checks."""

import random
import signal
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import trio

from amrita_trio.durable import open_store

from . import orders
from .bank import Bank
from .billing import LEASE
from .databases import database_for, insist
from .operator import Operator
from .workers import Workers


def chaos(runs, rounds, seed, database_name):
    """Gives a count of what has happened. A fault counts if it hit a worker that had runs."""
    with (
        tempfile.TemporaryDirectory() as folder,
        database_for(database_name, Path(folder)) as database,
        ExitStack() as stack,
    ):
        bank = Bank(Path(folder) / "bank")
        workers = Workers(stack, database.url, bank)
        database.set_triggers()
        return trio.run(Storm(database, workers, bank, seed).blow, runs, rounds)


class Storm:
    """Owns one test from its first errand to its last check, and the tally of what happened."""

    def __init__(self, database, workers, bank, seed):
        self._database = database
        self._workers = workers
        self._bank = bank
        self._seed = seed
        self._tally = Counter()

    async def blow(self, runs, rounds):
        async with open_store(self._database.url) as store, trio.open_nursery() as nursery:
            nursery.start_soon(self._workers.supervise)
            operator = Operator(store, self._bank, random.Random(self._seed), self._tally)
            await operator.start_the_stranded()
            await self._disturb(store, operator, runs, rounds)
            await operator.check(self._database)
            with trio.fail_after(90):
                await orders.check(store, runs)
            nursery.cancel_scope.cancel()
        writes = self._database.writes_to_orders()
        if writes is not None:
            orders.check_writes(writes, runs)
        return self._tally

    def _plan(self, rounds):
        rng = random.Random(self._seed)
        faults = ["kill", "stop", "terminate", *self._database.faults]
        plan = [fault for _ in range(rounds) for fault in rng.sample(faults, len(faults))]
        plan.insert((2 * len(plan) + 2) // 3, "deploy")
        return plan

    async def _disturb(self, store, operator, runs, rounds):
        plan = self._plan(rounds)
        bad_bills, good_bills = operator.errands(runs)
        of_orders = orders.errands(store, runs)
        before_the_deploy = plan.index("deploy")
        async with trio.open_nursery() as meddling:
            meddling.start_soon(operator.meddle)
            for turn, fault in enumerate(plan):
                errands = [
                    *_share(bad_bills, turn, before_the_deploy),
                    *_share(good_bills, turn, len(plan)),
                    *_share(of_orders, turn, len(plan)),
                ]
                async with trio.open_nursery() as nursery:
                    for count, errand in enumerate(errands):
                        await errand()
                        if count == len(errands) * 2 // 3:
                            await trio.sleep(0.05)
                            nursery.start_soon(self._inject, store, fault)
                await trio.sleep(LEASE)
            meddling.cancel_scope.cancel()

    async def _inject(self, store, fault):
        workers = self._workers
        owners = [run.owner for run in await insist(store.list_runs) if run.owner]
        load = Counter(int(owner.split(":")[1]) for owner in owners)
        victim = max(workers.processes, key=lambda process: load[process.pid])
        self._tally[f"faults: {fault}"] += load[victim.pid] > 0
        if fault == "stop":
            victim.send_signal(signal.SIGSTOP)
            await trio.sleep(LEASE * 1.6)
            victim.send_signal(signal.SIGCONT)
        elif fault == "drop":
            await trio.to_thread.run_sync(self._database.server.drop_connections)
        elif fault == "restart":
            self._database.server.restart(crash=True)
        elif fault == "deploy":
            await workers.deploy()
        else:
            await workers.replace(victim, signal.SIGKILL if fault == "kill" else signal.SIGTERM)


def _share(errands, turn, turns):
    """The errands of one turn, if they are spread evenly over the first so many turns."""
    return errands[len(errands) * turn // turns : len(errands) * (turn + 1) // turns]
