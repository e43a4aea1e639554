"""Lays a composition out as a table. Each node and instruction places itself through this."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import attrs

from ..exceptions import GraphBuildError
from ._graph import Address, NodeComposeRendered, Region, Slot, Table, table_of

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
        self._on_success: list[Callable[[NodeComposeRendered], None]] = []

    @classmethod
    def render(cls, source: Placeable) -> NodeComposeRendered:
        builder = cls()
        builder.place(source)
        graph: NodeComposeRendered = builder._open[0]._children[0]
        graph._table = table = builder.table
        table.whole.end = builder.here
        if table.swappable:
            table.host, table.version = graph, copy.copy(graph)
        builder._link(graph)
        return graph

    @classmethod
    def revise(cls, host: NodeComposeRendered, address: Address, content: Placeable) -> None:
        """Make a version of ``host`` with other content in a swappable slot, and show that."""
        old, builder = table_of(host), cls()
        slot = next(slot for slot in old.swappable if slot.address == address)
        builder.table = table = _without(old, slot)
        builder.region = old.enclosing[slot.start]
        for index in address:  # Stand-ins, which give the new items their addresses.
            builder._open.append(container := NodeComposeRendered(None))
            container._children = [None] * index
        builder.place(content)
        table.slots += old.slots[slot.end :]
        table.enclosing += old.enclosing[slot.end :]

        table.version = version = inner = copy.copy(host)
        version._table = table
        for level, index in enumerate(address, start=1):
            last = level == len(address)
            inner._children = inner._children.copy()
            child = builder._open[-1]._children[-1] if last else copy.copy(inner._children[index])
            inner._children[index] = inner = child
        for number, item in enumerate(old.slots):
            if not slot.start <= number < slot.end and hasattr(item, "linked_in"):
                table.slots[number] = item.linked_in(version, number)
        builder._link(version)
        host._children, host._table = version._children, table

    def _link(self, graph: NodeComposeRendered) -> None:
        for link in (*self._links, *self._on_success):
            link(graph)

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

    def hidden(self, op: T, times: int = 1) -> T:
        """Add a slot that has no address."""
        self.table.slots += [op] * times
        self.table.enclosing += [self.region] * times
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

    def widen(self, start: int) -> None:
        """Let the last item have the hidden slots around it, from ``start`` to here."""
        container = self._open[-1]
        container._starts[-1], container._ends[-1] = start, self.here

    @contextmanager
    def own_region(self, region: Region, head: int) -> Iterator[None]:
        """Like ``body``, within one item. It is listed after those of an instruction around it."""
        region.head, region.start, region.outer = head, self.here, self.region
        self.link_later(lambda _: self.table.regions.setdefault(head, []).append(region))
        self.region = region
        yield
        region.end, self.region = self.here, region.outer

    def link_later(self, link: Callable[[NodeComposeRendered], None]) -> None:
        """Call ``link`` once every address is known."""
        self._links.append(link)

    def on_success(self, action: Callable[[NodeComposeRendered], None]) -> None:
        """Call ``action`` after all links have been made."""
        self._on_success.append(action)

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


def _without(table: Table, slot: Slot) -> Table:
    """A copy that ends where ``slot`` begins, and knows nothing of what was in it."""

    def outside(by_slot: dict[int, T]) -> dict[int, T]:
        return {at: it for at, it in by_slot.items() if not slot.start < at < slot.end}

    depth = len(slot.address)
    return attrs.evolve(
        table,
        slots=table.slots[: slot.start],
        enclosing=table.enclosing[: slot.start],
        regions=outside(table.regions),
        aliases={
            name: at
            for name, at in table.aliases.items()
            if at[:depth] != slot.address or at == slot.address
        },
        alias_tags=outside(table.alias_tags),
        callees=outside(table.callees),
        called={},
        error_types=table.error_types.copy(),
        shape_cache=None,
    )
