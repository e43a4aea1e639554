"""What a scenario sees: one library's names, and the few async tools that it needs.

A back end is a subclass of `TrioBackend` or `AsyncioBackend`. Limits are set here, once for all.
"""

import asyncio
import importlib
import inspect
import logging
import os
import selectors
import sys
from contextlib import asynccontextmanager, contextmanager
from types import SimpleNamespace
from typing import ClassVar

import trio
import trio.testing

from . import references

PATIENCE = 1000  # Virtual seconds after which a scenario counts as hanging.
# A scenario with threads runs on real time. Its limit is a count of naps and not a deadline, so
# that it stretches on a busy machine just as the scenario does.
NAP, NAPS = 0.01, 200
EACH_NODE = "WorkflowInterpreter::each_node"
_MODULES = [
    "",
    ".instructions",
    ".exceptions",
    ".hook.matcher",
    ".streaming",
    ".types",
    "._unsafe",
    ".runtime.workflow",
]


class Hang(Exception):
    pass


class Backend:
    package = None  # The name to import.
    flow_package = None  # Where its dataflow names are. Without it, sub-flows do not apply.

    def __init__(self):
        self.log = []

    @classmethod
    def missing(cls):
        """What must be installed first, and how, or None."""

    @classmethod
    def load(cls):
        """Import the library. Each claim then gets a fork of this process."""
        importlib.import_module(cls.package)

    @classmethod
    def prepare(cls):
        """Runs in that fork, so it can change anything."""

    # The library's names. Override these where yours differ.

    def module(self, path):
        return importlib.import_module(self.package + path)

    def __getattr__(self, name):
        for path in _MODULES:
            try:
                return getattr(self.module(path), name)
            except (AttributeError, ModuleNotFoundError):
                continue
        raise AttributeError(f"{self.package} has no {name}; export it, or set it on the back end")

    @property
    def flows(self):
        return importlib.import_module(self.flow_package)

    def address(self, pc, alias):
        return pc.find_addr_alias(alias)

    def find(self, pc, address):
        return pc.find_addr(address)

    def jump_marked(self, pc):
        return pc._jump_marked

    def unmark(self, pc):
        pc._jump_marked = False

    @contextmanager
    def logged(self):
        messages, logger, handler = [], logging.getLogger(self.package), logging.Handler()
        handler.emit = lambda record: messages.append(record.getMessage())
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        yield messages

    # Tools for scenarios.

    def node(self, name, deed=None, *, sleep=0, tag=None):
        """Logs its name, sleeps, and gives what deed(pc) gives, or else its name."""

        async def body(pc: self.WorkflowInterpreter):
            self.log.append(name)
            if sleep:
                await self.sleep(sleep)
                self.log.append(f"/{name}")
            result = name if deed is None else deed(pc)
            return await result if inspect.iscoroutine(result) else result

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

    def library(self, /, **callees):
        return self.ARCHIVED_NODES(*(self.ALIAS(node, name) for name, node in callees.items()))

    def render(self, *items):
        return self.NodeCompose(*items).render()

    def make(self, *items, **options):
        return self.WorkflowInterpreter(self.render(*items), **options)

    def spied(self, method, *items):
        """An interpreter of a subclass that logs each use of that method."""

        def spy(pc, *args, **kwargs):
            self.log.append(method)
            return getattr(self.WorkflowInterpreter, method)(pc, *args, **kwargs)

        return type("Spied", (self.WorkflowInterpreter,), {method: spy})(self.render(*items))

    async def run(self, *items, **options):
        pc = self.make(*items, **options)
        await pc.run()
        return pc

    def returns(self, pc):
        """The return stack, oldest first, read with only the documented push and pop."""
        stack = pc._ret_addr_stack
        entries = [stack.pop() for _ in range(len(stack))][::-1]
        for entry in entries:
            stack.push(entry)
        return [list(entry) for entry in entries]

    def same(self, found, promised):
        assert found == promised, f"got {found!r}, not {promised!r}"

    def expect(self, text):
        self.same(" ".join(map(str, self.log)), text)

    @contextmanager
    def raises(self, kind):
        caught = SimpleNamespace(value=None)
        try:
            yield caught
        except kind as error:
            caught.value = error
        else:
            raise AssertionError(f"{kind.__name__} was not raised")

    @asynccontextmanager
    async def running(self, *interpreters):
        """Run these in the background. The block begins half a second in."""
        async with self.tasks() as start:
            for pc in interpreters:
                start(pc.run)
            await self.sleep(0.5)
            yield start

    @asynccontextmanager
    async def paused(self, pc, *tags, stream=None):
        """Run pc up to a pause. Leaving the block resumes it and waits for its end."""
        stream, reached = stream or pc.object_io, []

        async def operate():
            await stream.wait_to_suspend(*tags)
            reached.append(True)

        async with self.tasks() as start:
            start(operate)
            await self.sleep(0.5)
            start(pc.run)
            await self.sleep(50)
            assert reached, f"no pause at {tags}"
            yield
            stream.resume()

    @asynccontextmanager
    async def paused_between_nodes(self, pc):
        """As `paused`, after the first node. That has to sleep, so that the request comes in it."""
        async with self.running(pc) as start:
            start(pc.object_io.wait_to_suspend, EACH_NODE)
            await self.sleep(10)
            yield
            pc.object_io.resume()

    async def _wait_out(self, real_time):
        for _ in range(NAPS if real_time else 1):
            await self.sleep(NAP if real_time else PATIENCE)


class TrioBackend(Backend):
    sleep = staticmethod(trio.sleep)
    run_loop = staticmethod(trio.run)

    @asynccontextmanager
    async def tasks(self, abandon=False):
        """Gives start(async_fn, *args). The end of the block waits, or with abandon cancels."""
        async with trio.open_nursery() as nursery:
            yield nursery.start_soon
            if abandon:
                nursery.cancel_scope.cancel()

    def play(self, scenario, real_time):
        async def watch():
            await self._wait_out(real_time)
            raise Hang

        async def main():
            async with self.tasks(abandon=True) as start:
                start(watch)
                await scenario(self)

        trio.run(main, clock=None if real_time else trio.testing.MockClock(autojump_threshold=0))


class _JumpingSelector(selectors.DefaultSelector):
    """Virtual time for asyncio: where the loop would sleep, the clock jumps."""

    now = 0.0

    def select(self, timeout=None):
        events = super().select(0)
        if not events:
            self.now += timeout or 0
        return events


class AsyncioBackend(Backend):
    sleep = staticmethod(asyncio.sleep)
    _kept: ClassVar = []  # Pending tasks, which would complain if they were collected.

    @staticmethod
    def run_loop(async_fn):
        asyncio.run(async_fn())

    @asynccontextmanager
    async def tasks(self, abandon=False):
        started = []
        async with asyncio.TaskGroup() as group:
            yield lambda async_fn, *args: started.append(group.create_task(async_fn(*args)))
            for task in started if abandon else ():
                task.cancel()

    def play(self, scenario, real_time):
        """Leaves its loop as it stands, because its process is about to end."""
        selector = _JumpingSelector()
        loop = asyncio.new_event_loop() if real_time else asyncio.SelectorEventLoop(selector)
        if not real_time:
            loop.time = lambda: selector.now
        task, limit = map(loop.create_task, (scenario(self), self._wait_out(real_time)))
        loop.run_until_complete(asyncio.wait([task, limit], return_when=asyncio.FIRST_COMPLETED))
        self._kept.append((task, limit))
        if not task.done():
            raise Hang
        task.result()


class Ours(TrioBackend):
    package = "amrita_trio"
    flow_package = "amrita_trio.flow"

    @classmethod
    def load(cls):
        super().load()
        importlib.import_module(cls.flow_package)


class Reference(AsyncioBackend):
    """amrita-sense 0.3.2, the version that the pages describe."""

    package = "amrita_sense"
    version = "0.3.2"
    folder = references.folder_for(version)  # It is looked for here if the environment lacks it.

    @classmethod
    def missing(cls):
        for path in (sys.path, [cls.folder]):
            if references.has_version(cls.version, path):
                return None
        command = references.install_command(cls.version, cls.folder)
        return f"amrita-sense {cls.version} is not installed. This installs it:\n  {command}"

    @classmethod
    def load(cls):
        os.environ["LOG_LEVEL"] = "CRITICAL"  # It reads this on import, and is chatty.
        if not references.has_version(cls.version, sys.path):
            if cls.package in sys.modules:
                raise ImportError("another amrita-sense is already imported; use a new process")
            sys.path.insert(0, cls.folder)
        super().load()
        importlib.import_module("amrita_sense.logging").logger.remove()

    @contextmanager
    def logged(self):
        messages = []
        self.module(".logging").logger.add(messages.append, level="DEBUG")
        yield messages


class Latest(Reference):
    """amrita-sense 1.1.3, which has new names for some of what the pages describe."""

    version = "1.1.3"
    folder = references.folder_for(version)

    @property
    def CALL(self):
        return self.INVOKE  # The pages' CALL. What 1.1.3 calls CALL is their PUSH_AND_GOTO.

    def address(self, pc, alias):
        return pc.get_graph().calc.resolve_alias(alias)

    def find(self, pc, address):
        return pc.get_graph().calc.find_addr(address)

    def jump_marked(self, pc):
        return pc.jump_marked

    def unmark(self, pc):
        pc.unmarkup()
