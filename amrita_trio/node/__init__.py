"""What a workflow is: nodes, compositions and their rendering. Nothing here runs anything."""

from ._graph import AddressCalculator
from ._slot import DLLCompose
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
