"""What the Python code of a graph's nodes may do that the graph does not show.

A node that has the interpreter can jump, call with operands, or change the extras. Most such nodes
only stream, so having the interpreter is no reason for doubt. Naming those members can be.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import CodeType

from ..di._annotations import plain_function
from ..node._graph import NodeComposeRendered, callee_at, table_of
from ..node.core import Node, Prechecked

_JUMPS = {
    "advance_pointer",
    "jump_far_ptr",
    "jump_near",
    "jump_offset",
    "jump_offset_far",
    "jump_offset_top",
    "jump_to",
    "jump_to_top",
    "pointer",
    "rebase_context",
    "rebase_ptr",
    "_pointer",
}
_CALLS_BY_POSITION = {"call_near", "call_offset", "call_offset_far"}
_CHANGES_TO_THE_EXTRAS = {"_ava_args", "_ava_kwargs", "s_args", "s_kwargs"}


def slots_left_to_python(graph: NodeComposeRendered) -> set[int]:
    """The slots whose arguments may all come from Python code, though the normal flow leads there.

    That is so for a subroutine which one node calls and another jumps over. A jump alone gives
    no operands, and a call alone does not keep the normal flow away.
    """
    table = table_of(graph)
    names = _names_used_in(graph)
    all_slots = set(range(len(table.slots)))
    if names & _CHANGES_TO_THE_EXTRAS:
        return all_slots
    if not names & _JUMPS:
        return set()
    if names & _CALLS_BY_POSITION:
        return all_slots
    if "call_sub" not in names:
        return set()
    if not table.aliases:
        return all_slots
    # Where a graph has aliases, a call_sub is taken to be to one of them.
    slots: set[int] = set()
    for address in table.aliases.values():
        slots.update(range(*callee_at(graph, address)))
    return slots


def _names_used_in(graph: NodeComposeRendered) -> set[str]:
    nodes = {id(item): item for item in table_of(graph).slots if isinstance(item, Node)}
    functions = [node.func for node in nodes.values()]
    functions += [node.check for node in nodes.values() if isinstance(node, Prechecked)]
    names: set[str] = set()
    for function in functions:
        code = getattr(plain_function(function), "__code__", None)
        if code is not None:
            names.update(_names_in(code))
    return names


def _names_in(code: CodeType) -> Iterator[str]:
    """The attributes and globals that the code names, also in the functions that it defines."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
