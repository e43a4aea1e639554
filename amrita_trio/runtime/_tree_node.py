"""An interpreter's place in its tree: its parent, its children, and where its signals come from."""

from __future__ import annotations

import threading
from typing import Generic, TypeVar

from ..machine._inbox import Inbox

Owner = TypeVar("Owner")

# Any thread may send the first signal, and so be the one that makes an inbox.
_inbox_lock = threading.Lock()


class TreeNode(Generic[Owner]):
    """Owns the links between one interpreter, its ``owner``, and its relatives.

    A child knows its parent for good. A parent knows a child only while that is attached.

    The class is generic so that an ``Engine`` can hold one. The owner is an ``InterpreterCore``,
    which is built on the engine, and so cannot be named here.
    """

    __slots__ = ("owner", "parent", "children", "depth", "own_inbox")

    def __init__(self, owner: Owner, parent: TreeNode[Owner] | None) -> None:
        self.owner = owner
        self.parent = parent
        self.children: dict[Owner, TreeNode[Owner]] = {}
        # How many parents are waiting in a step for this interpreter. That is 0 unless it is the
        # child of an instruction.
        self.depth = 0
        self.own_inbox: Inbox | None = None  # Most interpreters never need one.
        if parent is not None:
            parent.children[owner] = self

    def attach(self) -> None:
        if self.parent is not None:
            self.parent.children[self.owner] = self

    def detach(self) -> None:
        if self.parent is not None:
            self.parent.children.pop(self.owner, None)

    def descendants(self) -> list[Owner]:
        """The attached interpreters below this one, level by level."""
        nodes = [self]
        for node in nodes:  # The list grows as children are found.
            nodes += node.children.copy().values()  # Another thread may attach one meanwhile.
        return [node.owner for node in nodes[1:]]

    @property
    def inbox(self) -> Inbox:
        """The child of an instruction is only a part of a step, so it shares its parent's inbox."""
        node = self
        while node.depth and node.parent is not None:
            node = node.parent
        if node.own_inbox is None:
            with _inbox_lock:
                if node.own_inbox is None:
                    node.own_inbox = Inbox()
        return node.own_inbox

    def inboxes(self) -> list[Inbox]:
        """The inboxes whose signals reach this interpreter: its own, and then those above it."""
        inboxes = [self.inbox]
        ancestor = self.parent
        while ancestor is not None:
            if not ancestor.depth and ancestor.inbox is not inboxes[-1]:
                inboxes.append(ancestor.inbox)
            ancestor = ancestor.parent
        return inboxes
