"""A run that an operator repairs, with a new worker after each retry."""

import trio

from .durable import Notes
from .workers import flow, working

AT_REST = ("failed", "suspended", "waiting", "finished", "cancelled")


class OnCall:
    """Drives the run "run". All that a worker knows of it has come from the store."""

    def __init__(self, store):
        self.store = store
        self.workflow = None
        self.options = {}

    def deploy(self, graph, **options):
        self.workflow = flow(graph, **options)

    async def start(self, graph, **options):
        self.deploy(graph, **options)
        await self.store.start(self.workflow, "run", Notes())
        return await self.work()

    async def work(self):
        """Have a worker until the run is at rest. Returns its ``RunInfo``."""
        async with working(self.store, self.workflow, **self.options):
            return await self.until_at_rest()

    async def until_at_rest(self):
        pause = 0.005
        for _ in range(1000):
            await trio.sleep(pause)
            pause = min(2 * pause, 0.5)
            run = await self.store.inspect_run("run")
            is_due = run.status == "waiting" and (run.signals or run.due is not None)
            if run.status in AT_REST and run.owner is None and not is_due:
                return run
        raise AssertionError(f"it never comes to rest: {run}")

    async def retry(self, **request):
        assert await self.store.retry("run", **request)
        return await self.work()

    async def preview(self, **request):
        return await self.store.preview_retry("run", **request)


def ending(run):
    """The run's status, and what its steps have noted."""
    return run.status, " ".join(map(str, run.state["seen"]))
