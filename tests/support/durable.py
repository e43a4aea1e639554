"""A state that lists what its steps have done, those steps, and a durable run with it."""

from dataclasses import dataclass, field
from typing import Any

from amrita_trio import Node
from amrita_trio.durable import run_durable


@dataclass
class Notes:
    """``seen`` has what ``keep`` and ``note`` have added, in order."""

    seen: list[Any] = field(default_factory=list)


@Node()
async def keep(operand, state: Notes):
    state.seen.append(operand)


def note(name, *errors):
    """A node that adds its name to the state. Its first calls raise ``errors`` instead, in turn."""
    errors_to_come = list(errors)

    async def body(state: Notes):
        if errors_to_come:
            raise errors_to_come.pop(0)
        state.seen.append(name)

    return Node(body, tag=name)


async def go(graph, store, run_id="run", **options):
    """Start the run with empty ``Notes``, or go on with it."""
    return await run_durable(graph, store, run_id=run_id, state=Notes(), **options)
