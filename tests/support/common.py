"""Ready-made nodes that write to a log, and the shorthand that several test files share."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest
import trio
import trio.testing

from amrita_trio import Node, WorkflowInterpreter

ROOT = Path(__file__).parents[2]


class Log(list):
    """A list of what has happened, and a maker of nodes that append their names to it."""

    def node(self, name, value=None, *, sleep=None, **options):
        """A node that logs its name and returns ``value``. After a sleep it logs "name done"."""

        async def body():
            self.append(name)
            if sleep is not None:
                await trio.sleep(sleep)
                self.append(f"{name} done")
            return value

        body.__name__ = name
        return Node(body, **options)

    def nodes(self, names):
        """One node for each word. Each returns its own name."""
        return [self.node(name, name) for name in names.split()]

    def raising(self, name, *errors, sleep=None):
        """A node that raises the next of the errors at each call. Then it returns its name."""
        todo = list(errors)

        async def body():
            self.append(name)
            if sleep is not None:
                await trio.sleep(sleep)
            if todo:
                raise todo.pop(0)
            return name

        body.__name__ = name
        return Node(body)

    def doing(self, name, deed):
        """A node that logs its name and returns ``deed(pc)``, awaited if that can be."""

        async def body(pc: WorkflowInterpreter):
            self.append(name)
            result = deed(pc)
            if hasattr(result, "__await__"):
                return await result
            return result

        body.__name__ = name
        return Node(body)

    @property
    def text(self):
        return " ".join(map(str, self))


def answers(*values):
    """A condition that gives these values and then False."""
    remaining = iter(values)
    return Node(lambda: next(remaining, False), wrap_to_async=False)


async def run(graph, **options):
    """Run a graph in a new interpreter, and return that."""
    pc = WorkflowInterpreter(graph, **options)
    await pc.run()
    return pc


async def values(graph, **options):
    """Run a graph, and return the value of each step."""
    return [value async for value in WorkflowInterpreter(graph, **options).run_step_by()]


def moved(pc, graph=None):
    """A new interpreter, restored from a snapshot of ``pc`` that has been through JSON."""
    other = WorkflowInterpreter(graph or pc.get_graph())
    other.restore(json.loads(json.dumps(pc.snapshot(), allow_nan=False)))
    return other


def on_virtual_time(async_fn, *args):
    """``trio.run`` for a sync test, which cannot have the ``autojump_clock`` fixture."""
    return trio.run(async_fn, *args, clock=trio.testing.MockClock(autojump_threshold=0))


async def fails(kind, call, *arguments):
    """Expect an error, in a form that can be given to ``start_soon``."""
    with pytest.raises(kind):
        await call(*arguments)


def live_tasks():
    """Every task of this ``trio.run``. Compare it before and after to find one that has leaked."""
    found = set()
    to_visit = [trio.lowlevel.current_root_task()]
    while to_visit:
        task = to_visit.pop()
        found.add(task)
        for nursery in task.child_nurseries:
            to_visit.extend(nursery.child_tasks)
    return found


settle = trio.testing.wait_all_tasks_blocked


def raises_if(condition, kind, **options):
    """``pytest.raises`` if the condition holds. Otherwise the block must not raise."""
    return pytest.raises(kind, **options) if condition else nullcontext()
