"""A state that lists what its steps have done, those steps, and a durable run with it."""

from dataclasses import dataclass, field
from typing import Any

from amrita_trio import Node
from amrita_trio.durable import run_durable


@dataclass
class Notes:
    seen: list[Any] = field(default_factory=list)


@Node()
async def keep(operand, state: Notes):
    state.seen.append(operand)


def note(name, *errors):
    todo = list(errors)

    async def body(state: Notes):
        if todo:
            raise todo.pop(0)
        state.seen.append(name)

    return Node(body, tag=name)


async def go(graph, store, run_id="run", **options):
    return await run_durable(graph, store, run_id=run_id, state=Notes(), **options)
