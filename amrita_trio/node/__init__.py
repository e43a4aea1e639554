"""What a workflow is: nodes, compositions and their rendering. Nothing here runs anything.

``core.py`` has what a user writes, ``_graph.py`` has what that is rendered into, and
``_builder.py`` leads from the one to the other. ``_types.pyi`` has the types of ``into`` and
``bind``.
"""

from ._dll import DLLCompose
from ._graph import AddressCalculator
from .core import BaseNode, Composable, Node, NodeCompose, NodeComposeRendered, NodeType
from .self_compile import SelfCompileInstruction

__all__ = [
    "AddressCalculator",
    "BaseNode",
    "Composable",
    "DLLCompose",
    "Node",
    "NodeCompose",
    "NodeComposeRendered",
    "NodeType",
    "SelfCompileInstruction",
]
