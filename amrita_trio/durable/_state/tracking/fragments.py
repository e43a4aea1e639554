"""What a tracker remembers of a large state, and for how long.

A *branch* is a large value. Its items are cut into *runs*, each of which is one part, and the keys
of the runs are gathered in *pages*. Nodes never change. They are shared between one scan and the
next, and are kept for as long as the last root leads to them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from ..parts import Outbox
from .change_detector import WORD, Recorder, Watch

_LEAD = 6  # How many items a span is filed under. One is too few: many dicts begin alike.


@attrs.define(eq=False, kw_only=True)
class Node:
    key: str = ""  # Empty if the text is not a part of its own.
    text: str
    children: Sequence[Node]
    size: int = 0  # Of all the text that it stands for.
    depth: int = 0  # Any deeper, it might pass the limit on nesting.
    # Over all that is beneath. None if that is so much that, on a change, going over it a second
    # time to find the place would hurt. Such a node is made afresh, from its children, every scan.
    watch: Watch | None = None
    ids: tuple[int, ...] = ()  # Of the objects that this node itself has read.
    uses: int = 0


@attrs.define(eq=False, kw_only=True)
class Span(Node):
    """A run or a page."""

    items: tuple[Any, ...] = ()  # A run keeps them alive, so that their addresses stay theirs.
    read: Watch | None = None  # Likewise for ``ids``.
    addresses: bytes = b""
    closed: bool = False  # It ends at a cut, and not just for lack of items.
    may_grow: bool = False  # An open page whose runs are closed, so more can simply follow.


@attrs.define(eq=False, kw_only=True)
class Branch(Node):
    value: Any = None
    opened: Opened | None = None
    scan: int = 0


@attrs.frozen
class Opened:
    """A large value, one level deep. Without a watch, opening it again is the quickest check."""

    head: dict[str, Any]
    body: Any
    items: tuple[Any, ...]
    watch: Watch | None
    ids: tuple[int, ...]


class Shelf:
    """Spans, found by their items wherever these are now: shifted, or in another list."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._spans: dict[bytes, dict[Span, None]] = {}

    def add(self, span: Span) -> None:
        self._spans.setdefault(span.addresses[: _LEAD * WORD], {})[span] = None

    def discard(self, span: Span) -> None:
        lead = span.addresses[: _LEAD * WORD]
        if span in (spans := self._spans.get(lead, {})):
            del spans[span]
            if not spans:
                del self._spans[lead]

    def find(self, addresses: bytes, at: int, depth: int) -> Span | None:
        start = at * WORD
        for end in range(min(start + _LEAD * WORD, len(addresses)), start, -WORD):
            for span in tuple(self._spans.get(addresses[start:end], ())):
                if not addresses.startswith(span.addresses, start) or span.depth < depth:
                    continue
                if span.closed or span.may_grow or start + len(span.addresses) == len(addresses):
                    if span.watch is not None and span.watch.holds(self._recorder):
                        return span
                    self.discard(span)
        return None


class Memory:
    def __init__(self, recorder: Recorder, outbox: Outbox) -> None:
        self.runs, self.pages = Shelf(recorder), Shelf(recorder)
        self.branches: dict[int, Branch] = {}  # By the id of the value.
        self.texts: dict[str | bytes, Branch] = {}  # By the first piece, which ``+=`` keeps.
        self.root: Branch | None = None
        self._labels, self._outbox = recorder.labels, outbox
        self._new: list[Node] = []

    def add(self, node: Node) -> None:
        self._new.append(node)
        if node.ids:
            self._labels.arrive(node.ids)

    def keep_only(self, root: Branch | None) -> None:
        if root is None and self.root is None and not self._new:
            return
        todo: list[Node] = [root] if root else []
        for node in todo:
            node.uses += 1
            if node.uses == 1:
                todo += node.children
                if node.key:
                    self._outbox.use(node.key, node.text)
        unused = [node for node in self._new if not node.uses]
        todo = [self.root] if self.root else []
        for node in todo:
            node.uses -= 1
            if not node.uses:
                todo += node.children
                unused.append(node)
                if node.key:
                    self._outbox.release(node.key)
        self.root, self._new = root, []
        for node in unused:
            self._forget(node)

    def _forget(self, node: Node) -> None:
        if node.ids:
            self._labels.leave(node.ids)
        if isinstance(node, Span):
            (self.runs if node.items else self.pages).discard(node)
        elif isinstance(node, Branch) and node.opened is not None:
            if self.branches.get(id(node.value)) is node:
                del self.branches[id(node.value)]
            if type(node.value) in (str, bytes) and self.texts.get(node.opened.items[0]) is node:
                del self.texts[node.opened.items[0]]
