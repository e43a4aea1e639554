"""The note on an error that tells where in a workflow it came from."""

from __future__ import annotations

from .._errors import add_note
from ..node._graph import NodeComposeRendered, address_of, table_of
from ..node.core import Node
from ._exits import Raise

_CALLS_SHOWN = 8


def describe(graph: NodeComposeRendered, slot: int) -> str:
    """What a message calls the item in a slot, such as "node 'ship' at [1, 0]"."""
    item = table_of(graph).slots[slot]
    what = f"node {item.name!r}" if isinstance(item, Node) else item.tag
    return f"{what} at {list(address_of(graph, slot))}"


def annotated(graph: NodeComposeRendered, exit: Raise) -> BaseException:
    """Add the note to the exit's error, and return that error. A ``BreakLoop`` gets no note."""
    if exit.trail and not exit.is_break:
        add_note(exit.error, _note_for(graph, exit))
    return exit.error


def _note_for(graph: NodeComposeRendered, exit: Raise) -> str:
    raising_slot, *call_slots = exit.trail
    first_line = f"in {describe(graph, raising_slot)}"
    if exit.attempt is not None:
        first_line += f", attempt {exit.attempt}"
    lines = [first_line]
    for slot in call_slots[:_CALLS_SHOWN]:
        lines.append(f"  called by {describe(graph, slot)}")
    if len(call_slots) > _CALLS_SHOWN:
        lines.append(f"  and {len(call_slots) - _CALLS_SHOWN} more calls")
    return "\n".join(lines)
