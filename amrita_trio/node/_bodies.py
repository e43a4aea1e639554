"""Finding the graphs that a graph's children run."""

from __future__ import annotations

from ._graph import NodeComposeRendered, table_of
from .core import StepWithChildren


def with_all_bodies(*graphs: NodeComposeRendered) -> list[NodeComposeRendered]:
    """These graphs, and the bodies of their children at any depth. Each is listed once."""
    found = list(dict.fromkeys(graphs))
    seen = set(found)  # Parents can share a body, and a graph can be its own child.
    for graph in found:  # The list grows as bodies are found.
        for item in table_of(graph).slots:
            if isinstance(item, StepWithChildren):
                for body in item.graphs:
                    if body not in seen:
                        seen.add(body)
                        found.append(body)
    return found
