"""A run in memory and a stored run, with one interface for sending them signals."""

from trio.testing import wait_all_tasks_blocked

from amrita_trio import WorkflowInterpreter

from .durable import Notes, go


class RunInMemory:
    """A run under ``pc.run()``. Only ``look`` yields to Trio, so the run is held up in between."""

    def __init__(self, nursery, clock):
        self._nursery = nursery
        self._clock = clock
        self._notes = Notes()
        self.pc = None

    async def begin(self, graph):
        self.pc = WorkflowInterpreter(graph, extra_args=[self._notes])
        return await self.look()

    async def look(self):
        """Let the run get as far as it can, and return what its steps have noted."""
        if not self.pc.is_running:
            await self._nursery.start(self.pc.run)
        await wait_all_tasks_blocked()
        return self._notes.seen

    async def send(self, name, value=None, **options):
        return self.pc.send(name, value, **options)

    async def waits(self):
        return self.pc.waits

    def set_time(self, moment):
        self._clock.jump(moment - self._clock.current_time())


class StoredRun:
    """A run under ``run_durable``, which is parked in between the calls of ``look``."""

    def __init__(self, store, wall):
        self.store = store
        self._wall = wall
        self._graph = None

    async def begin(self, graph):
        self._graph = graph
        return await self.look()

    async def look(self):
        result = await go(self._graph, self.store)
        # An owner's idea of PostgreSQL's clock moves on in real time, and that clock must keep up.
        self._wall.now += 10
        return result.state.seen

    async def send(self, name, value=None, **options):
        return await self.store.send("run", name, value, **options)

    async def waits(self):
        return list((await self.store.inspect_run("run")).waits)

    def set_time(self, moment):
        self._wall.now = moment
