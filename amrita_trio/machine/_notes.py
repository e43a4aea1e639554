"""The note that tells where in a workflow an error came from."""

from __future__ import annotations

from .._errors import add_note
from ..node._graph import NodeComposeRendered, address_of, table_of
from ..node.core import Node
from ._exits import Raise

_CALLS_SHOWN = 8


def describe(graph: NodeComposeRendered, slot: int) -> str:
    item = table_of(graph).slots[slot]
    what = f"node {item.name!r}" if isinstance(item, Node) else item.tag
    return f"{what} at {list(address_of(graph, slot))}"


def annotated(graph: NodeComposeRendered, exit: Raise) -> BaseException:
    error = exit.error
    if exit.trail and not exit.is_break:
        origin, *calls = exit.trail
        attempt = "" if exit.attempt is None else f", attempt {exit.attempt}"
        lines = [f"in {describe(graph, origin)}{attempt}"]
        lines += [f"  called by {describe(graph, call)}" for call in calls[:_CALLS_SHOWN]]
        if len(calls) > _CALLS_SHOWN:
            lines.append(f"  and {len(calls) - _CALLS_SHOWN} more calls")
        add_note(error, "\n".join(lines))
    return error
