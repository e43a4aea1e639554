"""A state that lists what its steps have done, and those steps."""

from dataclasses import dataclass, field
from typing import Any

from amrita_trio import Node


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
