"""Rendering: laying a composition out as a table of slots and a tree of addresses.

Each node and instruction lays itself out, in its ``_place`` method, by calling a ``Builder``.
``_graph.py`` shows the result. There are three ways to add a slot:

    leaves      an item that has an address: a node, or an instruction of one slot such as GOTO
    scaffold    a slot of a larger instruction that has an address, such as the head of an IF
    hidden      a slot of a larger instruction that has none, such as the test of a condition

Addresses are public, and are those that AmritaSense gives. Hidden slots let an instruction have the
slots that it needs without changing them.

A GOTO may name an alias that comes later, so rendering has two passes. The first places every item.
The second calls the functions that items have left with ``link_later``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol, TypeVar

import attrs

from ..exceptions import GraphBuildError
from ._graph import Address, NodeComposeRendered, Region, SwappableBody, Table, table_of

# Rendering recurses, so this keeps it well within Python's recursion limit.
MAX_DEPTH = 200

T = TypeVar("T")
R = TypeVar("R", bound=Region)
_GraphCallback = Callable[[NodeComposeRendered], None]


class Placeable(Protocol):
    """Whatever can lay itself out."""

    def _place(self, builder: Builder) -> None: ...


class Builder:
    """The state of one rendering: the table so far, and the containers and regions that are open.

    Slots are only ever appended, and ``table.slots`` and ``table.enclosing`` grow together. A
    container joins its parent only when it closes, so the length of each open container is the
    index of the item that is being placed in it.
    """

    def __init__(self) -> None:
        self.table = Table()
        self.region: Region | None = None  # The innermost region that is open.
        # The first container is only a holder. The graph itself becomes its only child.
        self._open_containers = [NodeComposeRendered(None)]
        self._open_heads = [0]  # The first slot of each open container.
        self._links: list[_GraphCallback] = []
        self._after_links: list[_GraphCallback] = []

    # Whole graphs

    @classmethod
    def render(cls, source: Placeable) -> NodeComposeRendered:
        """Render something that lays itself out as one container."""
        builder = cls()
        builder.place(source)
        table = builder.table
        table.whole.end = builder.here
        graph: NodeComposeRendered = builder._open_containers[0]._children[0]
        graph._table = table
        if table.swappable:
            # ``revise`` changes the host in place, so machines run a copy that stays as it is.
            table.host = graph
            table.version = copy.copy(graph)
        builder._link(graph)
        return graph

    @classmethod
    def revise(cls, host: NodeComposeRendered, address: Address, content: Placeable) -> None:
        """Make a version of ``host`` with other content in the ``DLLCompose`` at ``address``.

        The host changes to that version in the last lines, so an error leaves it as it was.
        """
        old_table = table_of(host)
        swapped = next(each for each in old_table.swappable if each.address == address)

        builder = cls._about_to_place(old_table, swapped)
        builder.place(content)
        new_container = builder._open_containers[-1]._children[-1]
        table = builder.table
        table.slots += old_table.slots[swapped.end :]
        table.enclosing += old_table.enclosing[swapped.end :]

        version = _copy_with_item_at(host, address, new_container)
        version._table = table
        table.version = version
        # The jumps and calls outside the DLLCompose may lead into it, so they are linked again.
        for slot, item in enumerate(old_table.slots):
            if not swapped.start <= slot < swapped.end and hasattr(item, "linked_in"):
                table.slots[slot] = item.linked_in(version, slot)
        builder._link(version)

        host._children = version._children
        host._table = table

    @classmethod
    def _about_to_place(cls, table: Table, swapped: SwappableBody) -> Builder:
        """A builder in the state in which the first one was when it came to that ``DLLCompose``."""
        builder = cls()
        builder.table = _table_before(table, swapped)
        builder.region = table.enclosing[swapped.start]
        # Only the lengths of the open containers matter, for they give new items their addresses.
        for index in swapped.address:
            container = NodeComposeRendered(None)
            container._children = [None] * index
            builder._open_containers.append(container)
        return builder

    def link_later(self, link: _GraphCallback) -> None:
        """Call ``link`` with the graph once every address and alias is known."""
        self._links.append(link)

    def on_success(self, action: _GraphCallback) -> None:
        """Call ``action`` with the graph once every link has been made without an error."""
        self._after_links.append(action)

    def _link(self, graph: NodeComposeRendered) -> None:
        for callback in (*self._links, *self._after_links):
            callback(graph)

    # Slots and items

    @property
    def here(self) -> int:
        """The number of the next slot."""
        return len(self.table.slots)

    @property
    def address(self) -> Address:
        """The address of the next item."""
        return tuple(map(len, self._open_containers[1:]))

    def place(self, item: Placeable) -> None:
        """Add a node, an instruction or a composition."""
        item._place(self)

    def leaves(self, items: Sequence[object]) -> None:
        """Add items that take one slot and one address each."""
        container = self._open_containers[-1]
        start = self.here
        # One item's end is the next one's start. Slicing one list lets them share the int objects.
        bounds = list(range(start, start + len(items) + 1))
        container._children += items
        container._starts += bounds[:-1]
        container._ends += bounds[1:]
        self.table.slots += items
        self.table.enclosing += [self.region] * len(items)

    def scaffold(self, op: T) -> T:
        """Add a slot of an instruction, with an address, and return it. Calling it runs nothing."""
        self.table.callees[self.here] = (self.here, self.here)
        self.leaves([op])
        return op

    def hidden(self, op: T, times: int = 1) -> T:
        """Add a slot that has no address, and return it."""
        self.table.slots += [op] * times
        self.table.enclosing += [self.region] * times
        return op

    def wrap_last_item(self, start: int, wrapper: object) -> None:
        """Let the last item begin at ``start``, and let its address give ``wrapper`` instead.

        This is for an item, such as an ALIAS, that has placed another item in its stead. The table
        keeps the inner item, which is what runs. A container stays in the tree too, because there
        are addresses inside it.
        """
        container = self._open_containers[-1]
        old_start = container._starts[-1]
        container._starts[-1] = start
        if self.table.callees.get(old_start) == (old_start, self.here):
            self.table.callees[old_start] = (start, self.here)
        if not isinstance(container._children[-1], NodeComposeRendered):
            container._children[-1] = wrapper

    def widen(self, start: int) -> None:
        """Let the last item own the hidden slots around it, from ``start`` up to here."""
        container = self._open_containers[-1]
        container._starts[-1] = start
        container._ends[-1] = self.here

    # Containers and regions

    @contextmanager
    def container(self, source: Any, *, scaffolded: bool = True) -> Iterator[None]:
        """Put the items that the block places into a new container, which is one item itself.

        ``scaffolded`` is true for an instruction, and false for a plain composition.
        """
        if len(self._open_containers) > MAX_DEPTH + 1:
            raise GraphBuildError(
                f"the graph nests more than {MAX_DEPTH} levels deep; chain to the right "
                "(x = x >> node), or move a part behind CALL"
            )
        container = NodeComposeRendered(source)
        start = self.here
        self._open_containers.append(container)
        self._open_heads.append(start)
        yield
        self._open_heads.pop()
        self._open_containers.pop()
        if scaffolded:
            # A call to the head of an instruction runs the whole instruction.
            self.table.callees[start] = (start, self.here)
        parent = self._open_containers[-1]
        parent._children.append(container)
        parent._starts.append(start)
        parent._ends.append(self.here)

    def body(self, region: R, body: Placeable) -> R:
        """Place ``body`` in ``region``, as a part of the instruction whose container is open."""
        self._open_region(region, head=self._open_heads[-1])
        self.table.regions.setdefault(region.head, []).append(region)
        body._place(self)
        self._close_region(region)
        return region

    def own_region(self, region: Region, head: int) -> AbstractContextManager[None]:
        """Like ``body``, for the slots that the block adds to one item, which begins at ``head``.

        The item may be the first of an instruction, and so have the same head. Snapshots know a
        region by its index among those of its head, and the instruction's regions have to come
        first. So this one is listed only in the second pass.
        """
        self.link_later(lambda _: self.table.regions.setdefault(head, []).append(region))
        return self.unlisted_region(region, head)

    @contextmanager
    def unlisted_region(self, region: Region, head: int) -> Iterator[None]:
        """Like ``own_region``, for one that has no frame. It changes the index of no other."""
        self._open_region(region, head)
        yield
        self._close_region(region)

    def _open_region(self, region: Region, head: int) -> None:
        region.head = head
        region.start = self.here
        region.outer = self.region
        self.region = region

    def _close_region(self, region: Region) -> None:
        region.end = self.here
        self.region = region.outer


def _table_before(table: Table, swapped: SwappableBody) -> Table:
    """A copy of the table whose slots end where ``swapped`` begins.

    The copy knows nothing of what was inside ``swapped``. It keeps the regions and aliases that
    come after, because their slot numbers and addresses do not change.
    """

    def outside(by_slot: dict[int, T]) -> dict[int, T]:
        return {
            slot: value for slot, value in by_slot.items() if not swapped.start < slot < swapped.end
        }

    def is_inside(address: Address) -> bool:
        return address != swapped.address and address[: len(swapped.address)] == swapped.address

    aliases = {name: address for name, address in table.aliases.items() if not is_inside(address)}
    return attrs.evolve(
        table,
        slots=table.slots[: swapped.start],
        enclosing=table.enclosing[: swapped.start],
        regions=outside(table.regions),
        aliases=aliases,
        alias_tags=outside(table.alias_tags),
        callees=outside(table.callees),
        error_types=table.error_types.copy(),
        callee_cache={},
        shape_cache=None,
    )


def _copy_with_item_at(
    graph: NodeComposeRendered, address: Address, item: object
) -> NodeComposeRendered:
    """A copy of the tree with ``item`` at ``address``. It shares all that is off the way."""
    index = address[0]
    if len(address) > 1:
        item = _copy_with_item_at(graph._children[index], address[1:], item)
    copied = copy.copy(graph)
    copied._children = graph._children.copy()
    copied._children[index] = item
    return copied
