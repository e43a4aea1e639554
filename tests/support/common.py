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
    def node(self, name, value=None, *, sleep=None, **options):
        """Logs its name; if it sleeps, logs "name done" afterwards."""

        async def body():
            self.append(name)
            if sleep is not None:
                await trio.sleep(sleep)
                self.append(f"{name} done")
            return value

        body.__name__ = name
        return Node(body, **options)

    def nodes(self, names):
        return [self.node(name, name) for name in names.split()]

    def raising(self, name, *errors, sleep=None):
        """Raises each of the errors in turn, and then succeeds."""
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
        """Calls deed(pc), and awaits the result if it can be."""

        async def body(pc: WorkflowInterpreter):
            self.append(name)
            result = deed(pc)
            return await result if hasattr(result, "__await__") else result

        body.__name__ = name
        return Node(body)

    @property
    def text(self):
        return " ".join(map(str, self))


def answers(*values):
    """A condition that gives these values and then False."""
    todo = iter(values)
    return Node(lambda: next(todo, False), wrap_to_async=False)


async def run(graph, **options):
    pc = WorkflowInterpreter(graph, **options)
    await pc.run()
    return pc


async def values(graph, **options):
    return [value async for value in WorkflowInterpreter(graph, **options).run_step_by()]


def moved(pc, graph=None):
    """A new interpreter, restored from a snapshot of ``pc`` that has been through JSON."""
    other = WorkflowInterpreter(graph or pc.get_graph())
    other.restore(json.loads(json.dumps(pc.snapshot(), allow_nan=False)))
    return other


def on_virtual_time(async_fn, *args):
    """For a sync test, which cannot have the ``autojump_clock`` fixture."""
    return trio.run(async_fn, *args, clock=trio.testing.MockClock(autojump_threshold=0))


async def fails(kind, call, *arguments):
    with pytest.raises(kind):
        await call(*arguments)


def live_tasks():
    todo, found = [trio.lowlevel.current_root_task()], set()
    for task in todo:
        found.add(task)
        todo += [child for nursery in task.child_nurseries for child in nursery.child_tasks]
    return found


settle = trio.testing.wait_all_tasks_blocked


def raises_if(condition, kind, **options):
    return pytest.raises(kind, **options) if condition else nullcontext()
