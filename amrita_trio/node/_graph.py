"""The rendered graph: one flat table to run, and a tree of containers to give it addresses.

Theory of operation
-------------------
A *slot* of the table holds a node or a control operation. The machine goes from each slot to the
next, unless an operation says otherwise. Users, however, name positions by *address*: the indices
that lead to an item through the nested containers. For ``a >> IF(ready, b)``:

    slot    holds                       address
    0       a                           [0]
    1       the head of the IF          [1, 0]
    2       ready                       [1, 1]
    3       the test of the condition   none: the slot is hidden
    4       b                           [1, 2]
    5       a skip to the end           none
    6       NOP                         [1, 3]

Each container knows the range of slots of each of its items. So ``locate`` leads from an address to
slots, and ``address_of`` leads back by bisecting. The table is stored by column and holds the
user's nodes themselves, so rendering makes no object for each node.

A *region* is a range of slots that an instruction looks after, such as the body of a Try. While the
run is inside a region, the machine has a frame for it, if the region is of a kind that needs one.

A graph holds no state of a run. After rendering, only its caches change.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import attrs

from .._util import did_you_mean
from ..exceptions import NullPointerException
from ..types import PointerVector

Address = tuple[int, ...]


@attrs.define(eq=False)
class Region:
    """The slots from ``start`` up to ``end``, which an instruction looks after.

    The builder fills in the fields. A subclass adds the instruction's settings, and makes its
    frame.
    """

    # What a snapshot calls the region's frame. It is empty if the region has no frame.
    kind: ClassVar[str] = ""
    # Whether the region is only there for a single step to keep its state in, as that of a WAIT is.
    one_step: ClassVar[bool] = False

    head: int = attrs.field(default=0, init=False)  # The first slot of the instruction.
    start: int = attrs.field(default=0, init=False)
    end: int = attrs.field(default=0, init=False)
    outer: Region | None = attrs.field(default=None, init=False, repr=False)

    def enter(self, machine: Any, **state: Any) -> None:
        """Push the region's frame, if it has one.

        ``state`` is what ``Frame.state`` gave, if the frame is being restored from a snapshot.
        """

    def successor(self) -> int:
        """For diagrams: the slot to which control goes from the end of the region."""
        return self.end

    def caption(self) -> str | None:
        """For diagrams: the title of a box around the region, if it deserves one."""
        return None


@attrs.define(eq=False)
class Loop(Region):
    """The body of a WHILE or a DO. It has no frame: a ``BreakLoop`` finds it through the table."""

    again: int = attrs.field(init=False)  # The slot at which a CONTINUE lands.
    exit: int = attrs.field(init=False)  # The slot at which a break lands.


@attrs.define(eq=False)
class ValueSource(Region):
    """The part of ``a.into(b)`` that leads up to ``b``. It has no frame.

    A node's value in here may become an operand, so a snapshot has to hold more than its truth.
    """


@attrs.frozen(eq=False)
class SwappableBody:
    """One body of a ``DLLCompose``, and the range of the table that is set aside for it.

    Each swap makes a new one, so a machine can tell by identity which bodies have been swapped.
    """

    owner: object  # The ``DLLCompose``.
    address: Address
    start: int
    end: int


@attrs.define(eq=False)
class Table:
    """The slots of one graph, and all that is looked up by slot. Its machines share it."""

    # The node or operation in each slot.
    slots: list[Any] = attrs.Factory(list)
    # The region of all the slots.
    whole: Region = attrs.Factory(Region)
    # The innermost region around each slot.
    enclosing: list[Region | None] = attrs.Factory(list)
    # The regions of each instruction, by the instruction's first slot.
    regions: dict[int, list[Region]] = attrs.Factory(dict)
    aliases: dict[str, Address] = attrs.Factory(dict)
    # For each slot whose node has an ALIAS, the alias's tag, on which a run can pause.
    alias_tags: dict[int, tuple[str, ...]] = attrs.Factory(dict)
    # The range of slots that a call to a slot runs, if that is more or less than the one item.
    callees: dict[int, tuple[int, int]] = attrs.Factory(dict)
    # The classes that CATCHes and RETRYs name. A stored error is looked for among these first.
    error_types: list[type[BaseException]] = attrs.Factory(list)
    # The targets that CALL has checked, so that it warns of each only once.
    checked_call_targets: set[Address] = attrs.Factory(set)

    # These two are filled in on demand, by ``region_called`` and by ``shape_of_graph``.
    callee_cache: dict[Address, Region] = attrs.Factory(dict)
    shape_cache: Any = None

    # The rest is only for a graph with a ``DLLCompose``. See ``_dll.py``.
    swappable: tuple[SwappableBody, ...] = ()
    host: NodeComposeRendered | None = None  # The graph that the user holds.
    version: NodeComposeRendered | None = None  # The version of it that has this table.


class NodeComposeRendered:
    """A rendered workflow, or a container inside one. It holds no run state.

    Index and iterate it to get its nodes and nested containers. ``source`` is the composition or
    instruction that it was rendered from.
    """

    __slots__ = ("source", "_children", "_starts", "_ends", "_table", "__weakref__")

    def __init__(self, source: object) -> None:
        self.source = source
        # The item at index n takes the slots from ``_starts[n]`` up to ``_ends[n]``.
        self._children: list[Any] = []
        self._starts: list[int] = []
        self._ends: list[int] = []
        self._table: Table | None = None  # Only the outermost container has a table.

    def __len__(self) -> int:
        return len(self._children)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._children)

    def __getitem__(self, index: int) -> Any:
        return locate(self, (index,))[0]

    def __repr__(self) -> str:
        return f"<NodeComposeRendered of {len(self)} items>"

    @property
    def calc(self) -> AddressCalculator:
        return AddressCalculator(self)

    @property
    def alias2vector_map(self) -> dict[str, list[int]]:
        """Every alias with its address."""
        return {name: list(address) for name, address in table_of(self).aliases.items()}


class AddressCalculator:
    """Look-ups in one graph. ``graph.calc`` gives one."""

    def __init__(self, graph: NodeComposeRendered) -> None:
        self._graph = graph

    def resolve_alias(self, alias: str) -> list[int]:
        """The address of an alias. Raises ``NullPointerException`` if there is none."""
        return list(address_of_alias(self._graph, alias))

    def find_addr(self, addr: Iterable[int]) -> Any:
        """The node or container at ``addr``. Raises ``NullPointerException`` if there is none."""
        return locate(self._graph, as_address(addr))[0]

    def find_addr_safe(self, addr: Iterable[int]) -> Any:
        """The node or container at ``addr``, or None if there is none."""
        try:
            return self.find_addr(addr)
        except NullPointerException:
            return None

    def advance(self, pointer: PointerVector) -> bool:
        """Move ``pointer`` to the next address, in written order. Returns False at the end."""
        if not pointer:
            return False
        pointer.far_to(_next_address(self._graph, tuple(pointer)))
        return bool(pointer)


def table_of(graph: NodeComposeRendered) -> Table:
    if graph._table is None:
        raise TypeError(
            "this is a container inside a graph; use the whole graph that render() gave"
        )
    return graph._table


# Addresses


def as_address(address: Iterable[int]) -> Address:
    """A user's address as a tuple. Its indices are checked only when it is located."""
    if isinstance(address, str):
        raise TypeError(f"an address is a list of indices; use find_addr_alias({address!r})")
    if not hasattr(address, "__iter__"):
        raise TypeError(f"an address is a list of indices, such as [0, 2], not {address!r}")
    return tuple(address)


def locate(graph: NodeComposeRendered, address: Address) -> tuple[Any, int, int]:
    """The item at ``address``, its first slot, and the slot after its last.

    Raises ``NullPointerException`` if there is no such item.
    """
    if not address:
        raise NullPointerException("the address is empty; give at least one index")
    item: Any = graph
    for depth, index in enumerate(address):
        if not isinstance(item, NodeComposeRendered):
            raise NullPointerException(
                f"nothing at {list(address)}: {list(address[:depth])} is a single node"
            )
        if not isinstance(index, int) or not 0 <= index < len(item._children):
            holder = f"the container at {list(address[:depth])}" if depth else "the graph"
            raise NullPointerException(
                f"nothing at {list(address)}: {holder} has indices 0 to {len(item) - 1}"
            )
        start = item._starts[index]
        end = item._ends[index]
        item = item._children[index]
    return item, start, end


def container_at(graph: NodeComposeRendered, address: Address) -> NodeComposeRendered:
    """The container at ``address``. The empty address is that of the graph itself."""
    container: NodeComposeRendered = locate(graph, address)[0] if address else graph
    return container


def address_of(graph: NodeComposeRendered, slot: int) -> Address:
    """The address of a slot.

    A hidden slot has the address of the item before it or, if there is none, of its container.
    """
    address = []
    item: Any = graph
    while isinstance(item, NodeComposeRendered):
        index = bisect_right(item._starts, slot) - 1
        if index < 0:
            break
        address.append(index)
        if slot >= item._ends[index]:
            break
        item = item._children[index]
    return tuple(address)


def address_of_alias(graph: NodeComposeRendered, alias: str) -> Address:
    aliases = table_of(graph).aliases
    if alias not in aliases:
        hint = did_you_mean(alias, aliases, "name a node of this same graph with ALIAS(node, name)")
        raise NullPointerException(f"there is no alias {alias!r}; {hint}")
    return aliases[alias]


def _next_address(graph: NodeComposeRendered, address: Address) -> Address:
    """One move of a walk over the tree, which enters at most one container. Empty at the end."""
    inside = _enter_container(graph, address)
    if inside != address:
        return inside
    while address:
        parent = address[:-1]
        next_index = address[-1] + 1
        if next_index < len(container_at(graph, parent)):
            return _enter_container(graph, (*parent, next_index))
        address = parent
    return ()


def _enter_container(graph: NodeComposeRendered, address: Address) -> Address:
    """The address of the first item in the container at ``address``, or else ``address`` itself."""
    item = locate(graph, address)[0]
    if isinstance(item, NodeComposeRendered) and len(item) > 0:
        return (*address, 0)
    return address


# Regions and callees


def regions_around(table: Table, slot: int, start: int) -> list[Region]:
    """The regions around ``slot``, innermost first, whose instructions begin at ``start`` or later.

    With the start of a frame, that leaves out the regions which lie outside the frame.
    """
    regions = []
    region = table.enclosing[slot] if slot < len(table.slots) else None
    while region is not None and region.head >= start:
        regions.append(region)
        region = region.outer
    return regions


def callee_at(graph: NodeComposeRendered, address: Address) -> tuple[int, int]:
    """The start and the end of the slots that a call to ``address`` runs."""
    item, start, end = locate(graph, address)
    if isinstance(item, NodeComposeRendered):
        return start, end
    return table_of(graph).callees.get(start, (start, end))


def region_called(graph: NodeComposeRendered, address: Address) -> Region:
    """``callee_at`` as a region. It is cached, because each ``call_sub`` needs one."""
    cache = table_of(graph).callee_cache
    try:
        return cache[address]
    except (KeyError, TypeError):
        # A TypeError is for an index that cannot be hashed, of which ``locate`` complains better.
        region = Region()
    region.start, region.end = callee_at(graph, address)
    return cache.setdefault(address, region)
