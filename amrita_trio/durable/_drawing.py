from __future__ import annotations

from .._diagram import to_mermaid
from ..node.core import NodeComposeRendered
from ._ledger import Stored


def drawing_of(graph: NodeComposeRendered) -> str:
    return to_mermaid(graph)


def marked(drawing: str, stored: Stored) -> str:
    return drawing
