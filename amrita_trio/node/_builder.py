"""Lays a composition out as a table. Each node and instruction places itself through this."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from ..exceptions import GraphBuildError
from ._graph import Address, NodeComposeRendered, Region, Table

MAX_DEPTH = 200

T = TypeVar("T")
R = TypeVar("R", bound=Region)


class Placeable(Protocol):
    def _place(self, builder: Builder) -> None: ...


class Builder:
    def __init__(self) -> None:
        self.table = Table()
        self.region: Region | None = None
        self._open = [NodeComposeRendered(None)]  # The graph itself becomes this one's only child.
        self._heads = [0]
        self._links: list[Callable[[NodeComposeRendered], None]] = []

    @classmethod
    def render(cls, source: Placeable) -> NodeComposeRendered:
        builder = cls()
        source._place(builder)
        graph: NodeComposeRendered = builder._open[0]._children[0]
        graph._table = builder.table
        builder.table.whole.end = builder.here
        for link in builder._links:
            link(graph)
        return graph

    @property
    def here(self) -> int:
        """The index of the next slot."""
        return len(self.table.slots)

    @property
    def address(self) -> Address:
        """The address of the next item."""
        return tuple(map(len, self._open[1:]))

    def place(self, item: Placeable) -> None:
        """Add a node, an instruction or a composition."""
        item._place(self)

    def hidden(self, op: T) -> T:
        """Add a slot that has no address."""
        self.table.slots.append(op)
        self.table.enclosing.append(self.region)
        return op

    def leaves(self, items: Sequence[object]) -> None:
        """Add items that take one slot and one address each."""
        start, container = self.here, self._open[-1]
        bounds = list(range(start, start + len(items) + 1))
        container._children += items
        container._starts += bounds[:-1]
        container._ends += bounds[1:]
        self.table.slots += items
        self.table.enclosing += [self.region] * len(items)

    def scaffold(self, op: T) -> T:
        """Add a slot that belongs to the instruction. Calling it alone runs nothing."""
        self.table.callees[self.here] = (self.here, self.here)
        self.leaves([op])
        return op

    def restate(self, start: int, shown_as: object) -> None:
        """Let the last item begin at an earlier slot and, unless a container, change its face."""
        container = self._open[-1]
        old_start, container._starts[-1] = container._starts[-1], start
        if self.table.callees.get(old_start) == (old_start, self.here):
            self.table.callees[old_start] = (start, self.here)
        if not isinstance(container._children[-1], NodeComposeRendered):
            container._children[-1] = shown_as

    def link_later(self, link: Callable[[NodeComposeRendered], None]) -> None:
        """Call ``link`` once every address is known."""
        self._links.append(link)

    @contextmanager
    def container(self, source: Any, *, scaffolded: bool = True) -> Iterator[None]:
        if len(self._open) > MAX_DEPTH + 1:
            raise GraphBuildError(
                f"the graph nests more than {MAX_DEPTH} levels deep; chain to the right "
                "(x = x >> node), or move a part behind CALL"
            )
        container, start = NodeComposeRendered(source), self.here
        self._open.append(container)
        self._heads.append(start)
        yield
        self._heads.pop()
        self._open.pop()
        if scaffolded:  # Calling an instruction's head runs the instruction.
            self.table.callees[start] = (start, self.here)
        parent = self._open[-1]
        parent._children.append(container)
        parent._starts.append(start)
        parent._ends.append(self.here)

    def body(self, region: R, body: Placeable) -> R:
        """Place ``body`` as a region of the instruction that is being laid out."""
        region.head, region.start, region.outer = self._heads[-1], self.here, self.region
        self.table.regions.setdefault(region.head, []).append(region)
        self.region = region
        body._place(self)
        region.end, self.region = self.here, region.outer
        return region
