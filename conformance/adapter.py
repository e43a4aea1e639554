"""What a scenario sees: one library's public names, and the few async tools that it needs."""

import asyncio
import importlib
import logging
import os
import selectors
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from types import SimpleNamespace

import trio
import trio.testing

PATIENCE = 1000  # Virtual seconds after which a scenario counts as hanging.
REAL_PATIENCE = 2
_MODULES = [
    "",
    ".instructions",
    ".exceptions",
    ".hook.matcher",
    ".streaming",
    "._unsafe",
    ".runtime.workflow",
]


class Hang(Exception):
    pass


class Backend:
    package: str

    def __init__(self):
        self.log = []

    def module(self, path):
        return importlib.import_module(self.package + path)

    def __getattr__(self, name):
        for module in map(self.module, _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(name)

    def node(self, name, deed=None, *, sleep=0, tag=None):
        """Logs its name, sleeps, and gives what deed(pc) gives, or else its name."""

        async def body(pc: self.WorkflowInterpreter):
            self.log.append(name)
            if sleep:
                await self.sleep(sleep)
                self.log.append(f"/{name}")
            result = name if deed is None else deed(pc)
            return await result if asyncio.iscoroutine(result) else result

        body.__name__ = name
        return self.Node(tag)(body)

    def nodes(self, names):
        return [self.node(name) for name in names.split()]

    def failing(self, name, *errors):
        todo = list(errors)

        def deed(_):
            if todo:
                raise todo.pop(0)

        return self.node(name, deed)

    def render(self, *items):
        return self.NodeCompose(*items).render()

    def make(self, *items, **options):
        return self.WorkflowInterpreter(self.render(*items), **options)

    async def run(self, *items, **options):
        pc = self.make(*items, **options)
        await pc.run()
        return pc

    def expect(self, text):
        assert self.log == text.split(), self.log

    @contextmanager
    def raises(self, kind):
        caught = SimpleNamespace(value=None)
        try:
            yield caught
        except kind as error:
            caught.value = error
        else:
            raise AssertionError(f"{kind} was not raised")

    @asynccontextmanager
    async def running(self, *interpreters):
        """Run these in the background. The block begins half a second in."""
        async with self.tasks() as start:
            for pc in interpreters:
                start(pc.run)
            await self.sleep(0.5)
            yield start

    @asynccontextmanager
    async def paused(self, pc, *tags):
        """Run pc up to a pause. Leaving the block resumes it and waits for its end."""
        async with self.tasks() as start:

            async def run_later():
                await self.sleep(0.5)
                await pc.run()

            start(run_later)
            await pc.object_io.wait_to_suspend(*tags, timeout=PATIENCE / 2)
            await self.sleep(0.5)
            yield
            pc.object_io.resume()


class Ours(Backend):
    package = "amrita_trio"
    sleep = staticmethod(trio.sleep)
    run_loop = staticmethod(trio.run)

    @asynccontextmanager
    async def tasks(self):
        async with trio.open_nursery() as nursery:
            yield nursery.start_soon

    @contextmanager
    def logged(self):
        messages, logger, handler = [], logging.getLogger(self.package), logging.Handler()
        handler.emit = lambda record: messages.append(record.getMessage())
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            yield messages
        finally:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)

    def play(self, scenario, real_time):
        async def main():
            with trio.move_on_after(REAL_PATIENCE * 10 if real_time else PATIENCE):
                return await scenario(self)
            raise Hang

        try:
            trio.run(
                main, clock=None if real_time else trio.testing.MockClock(autojump_threshold=0)
            )
        finally:
            vars(self.__flags__).clear()


class _JumpingSelector(selectors.DefaultSelector):
    """Virtual time for asyncio: where the loop would sleep, the clock jumps."""

    now = 0.0

    def select(self, timeout=None):
        events = super().select(0)
        if not events:
            self.now += timeout or 0
        return events


class Reference(Backend):
    package = "amrita_sense"
    sleep = staticmethod(asyncio.sleep)

    def __init__(self):
        super().__init__()
        os.environ["LOG_LEVEL"] = "CRITICAL"

    @staticmethod
    def run_loop(async_fn):
        asyncio.run(async_fn())

    @asynccontextmanager
    async def tasks(self):
        async with asyncio.TaskGroup() as group:
            yield lambda async_fn, *args: group.create_task(async_fn(*args))

    @contextmanager
    def logged(self):
        messages = []
        self.module(".logging").logger.add(messages.append, level="INFO")
        yield messages

    def play(self, scenario, real_time):
        """Leaves its loop as it stands, so call it in a process that is about to end."""
        selector = _JumpingSelector()
        loop = asyncio.new_event_loop() if real_time else asyncio.SelectorEventLoop(selector)
        if not real_time:
            loop.time = lambda: selector.now
        task = loop.create_task(scenario(self))
        wait = partial(asyncio.wait, [task], timeout=REAL_PATIENCE if real_time else PATIENCE)
        loop.run_until_complete(wait())
        if not task.done():
            raise Hang
        task.result()
