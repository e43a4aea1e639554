"""Shorthand for the tests that run a worker in their own process."""

from contextlib import asynccontextmanager
from functools import partial

import trio

from amrita_trio import Node
from amrita_trio.durable import Workflow, run_worker
from amrita_trio.durable._sql.queues import Wanted, WorkflowOffer
from amrita_trio.durable._sql.store import lease_manager_of

from .durable import Notes


class Gate:
    """A step that counts its visitors, and holds them until it is opened."""

    def __init__(self):
        self.inside = self.peak = self.visits = 0
        self.open = trio.Event()

    @Node("gate")
    async def step(self, state: Notes):
        self.visits = self.visits + 1
        self.inside = self.inside + 1
        self.peak = max(self.peak, self.inside)
        try:
            await self.open.wait()
        finally:
            self.inside -= 1
        state.seen.append("gate")


def flow(graph, name="flow", **options):
    return Workflow(name, graph, state=Notes, **options)


@asynccontextmanager
async def working(store, *workflows, **options):
    """Have a worker for the length of the block."""
    async with trio.open_nursery() as nursery:
        await nursery.start(partial(run_worker, store, workflows, **options))
        yield
        nursery.cancel_scope.cancel()


async def until(test):
    while not test():
        await trio.sleep(0.002)


async def until_it_is(store, status, run_id="run"):
    """Wait until the run has this status and no owner. Returns its ``RunInfo``."""
    while True:
        run = await store.inspect_run(run_id)
        if run.status == status and run.owner is None:
            return run
        await trio.sleep(0.005)


async def outcome(store, workflow, run_id="run"):
    """Wait for the run to end. Returns its status, and what its steps have noted."""
    result = await store.result(workflow, run_id)
    return result.status, result.state.seen


async def die_with(store, seconds=0.01):
    """Lease what is due, as a worker does, and never be heard of again."""
    manager = lease_manager_of(store, seconds)
    wanted = Wanted([WorkflowOffer("flow", None)], (), True)
    while True:
        handles = await manager.claim(wanted, 100)
        if handles:
            return handles
        await trio.sleep(0.005)


async def until_blocked(store, words, run_id="run"):
    while True:
        run = await store.inspect_run(run_id)
        if words in (run.blocked or ""):
            return run
        await trio.sleep(0.005)


async def park(store, workflow, *run_ids):
    """Start these runs, and take each as far as its first WAIT."""
    async with working(store, workflow):
        for run_id in run_ids:
            await store.start(workflow, run_id, workflow.state())
        for run_id in run_ids:
            await until_it_is(store, "waiting", run_id)


async def events(store, run_id="run"):
    """The kind and the story of each record in the run's history that is no step."""
    return [
        (record.kind, record.error)
        for record in await store.history(run_id)
        if record.kind != "step"
    ]
