"""The rendered graph: one flat table to run, and a tree of containers to give it addresses.

A slot of the table is a node or a control operation, and its successor is the next slot unless
the operation says otherwise. The table is stored by column and holds the user's nodes themselves,
so rendering allocates nothing per node; addresses are found by bisecting the tree when asked for.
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
    """A run of slots that an instruction looks after, such as a Try's body or a loop's."""

    kind: ClassVar[str] = ""  # What a snapshot calls its frame. Empty if it has none.
    one_step: ClassVar[bool] = False  # It is only there for a node to keep its state in.
    head: int = attrs.field(default=0, init=False)  # The instruction's first slot.
    start: int = attrs.field(default=0, init=False)
    end: int = attrs.field(default=0, init=False)
    outer: Region | None = attrs.field(default=None, init=False, repr=False)

    def enter(self, machine: Any, **state: Any) -> None:
        """Push the region's frame, if it has one. A restored frame's state comes by keyword."""

    def successor(self) -> int:
        """For diagrams: where control goes from the end of the region."""
        return self.end

    def caption(self) -> str | None:
        """For diagrams: the title of a box around the region, if it deserves one."""
        return None


@attrs.define(eq=False)
class Loop(Region):
    again: int = attrs.field(default=0, init=False)
    exit: int = attrs.field(default=0, init=False)


@attrs.frozen(eq=False)
class Slot:
    """One body of a ``DLLCompose``, and the slots that are set aside for it."""

    owner: object
    address: Address
    start: int
    end: int


@attrs.define(eq=False)
class Table:
    slots: list[Any] = attrs.Factory(list)
    whole: Region = attrs.Factory(Region)
    enclosing: list[Region | None] = attrs.Factory(list)  # The innermost region of each slot.
    regions: dict[int, list[Region]] = attrs.Factory(dict)  # By the head of their instruction.
    aliases: dict[str, Address] = attrs.Factory(dict)
    alias_tags: dict[int, tuple[str, ...]] = attrs.Factory(dict)
    # The slots that a call runs, where that is more or less than the slot called.
    callees: dict[int, tuple[int, int]] = attrs.Factory(dict)
    called: dict[Address, Region] = attrs.Factory(dict)  # What ``call_sub`` has looked up so far.
    call_targets: set[Address] = attrs.Factory(set)  # Those of the CALLs that have been checked.
    error_types: list[type[BaseException]] = attrs.Factory(list)  # Those that clauses name.
    shape_cache: Any = None  # Filled in by the first snapshot.
    # With a DLLCompose: the graph that the user holds, and the version that this is the table of.
    swappable: tuple[Slot, ...] = ()
    host: NodeComposeRendered | None = None
    version: NodeComposeRendered | None = None


class NodeComposeRendered:
    """A rendered workflow, or a container inside one. It holds no run state.

    Index and iterate it to get its nodes and nested containers. ``source`` is the composition or
    instruction that it was rendered from.
    """

    __slots__ = ("source", "_children", "_starts", "_ends", "_table", "__weakref__")

    def __init__(self, source: object) -> None:
        self.source = source
        self._children: list[Any] = []
        self._starts: list[int] = []
        self._ends: list[int] = []
        self._table: Table | None = None  # Only the outermost container has one.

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
    """Look-ups in a graph, which is what ``graph.calc`` gives."""

    def __init__(self, graph: NodeComposeRendered) -> None:
        self._graph = graph

    def resolve_alias(self, alias: str) -> list[int]:
        return list(address_of_alias(self._graph, alias))

    def find_addr(self, addr: Iterable[int]) -> Any:
        """The node or container at ``addr``. Raises ``NullPointerException`` if there is none."""
        return locate(self._graph, as_address(addr))[0]

    def find_addr_safe(self, addr: Iterable[int]) -> Any:
        """The same, or None."""
        try:
            return self.find_addr(addr)
        except NullPointerException:
            return None

    def advance(self, pointer: PointerVector) -> bool:
        """Move ``pointer`` to the next address in the text. False at the end."""
        return bool(pointer and pointer.far_to(next_address(self._graph, tuple(pointer))))


def locate(graph: NodeComposeRendered, address: Address) -> tuple[Any, int, int]:
    """What stands at ``address``, with the range of its slots."""
    if not address:
        raise NullPointerException("the address is empty; give at least one index")
    found: Any = graph
    for level, index in enumerate(address):
        if not isinstance(found, NodeComposeRendered):
            raise NullPointerException(
                f"nothing at {list(address)}: {list(address[:level])} is a single node"
            )
        if not isinstance(index, int) or not 0 <= index < len(found._children):
            holder = f"the container at {list(address[:level])}" if level else "the graph"
            raise NullPointerException(
                f"nothing at {list(address)}: {holder} has indices 0 to {len(found) - 1}"
            )
        start, end = found._starts[index], found._ends[index]
        found = found._children[index]
    return found, start, end


def table_of(graph: NodeComposeRendered) -> Table:
    if graph._table is None:
        raise TypeError(
            "this is a container inside a graph; use the whole graph that render() gave"
        )
    return graph._table


def regions_around(table: Table, slot: int, start: int) -> list[Region]:
    """Those around ``slot`` whose instruction lies at ``start`` or later, innermost first."""
    regions = []
    region = table.enclosing[slot] if slot < len(table.slots) else None
    while region is not None and region.head >= start:
        regions.append(region)
        region = region.outer
    return regions


def as_address(address: Iterable[int]) -> Address:
    if isinstance(address, str):
        raise TypeError(f"an address is a list of indices; use find_addr_alias({address!r})")
    if not hasattr(address, "__iter__"):
        raise TypeError(f"an address is a list of indices, such as [0, 2], not {address!r}")
    return tuple(address)


def address_of(graph: NodeComposeRendered, slot: int) -> Address:
    """The address of a slot. A hidden slot has that of the item before it."""
    address = []
    found: Any = graph
    while isinstance(found, NodeComposeRendered):
        index = bisect_right(found._starts, slot) - 1
        if index < 0:
            break
        address.append(index)
        if slot >= found._ends[index]:
            break
        found = found._children[index]
    return tuple(address)


def address_of_alias(graph: NodeComposeRendered, alias: str) -> Address:
    aliases = table_of(graph).aliases
    if alias not in aliases:
        hint = did_you_mean(alias, aliases, "name a node of this same graph with ALIAS(node, name)")
        raise NullPointerException(f"there is no alias {alias!r}; {hint}")
    return aliases[alias]


def callee_at(graph: NodeComposeRendered, address: Address) -> tuple[int, int]:
    """The range of slots that a call to ``address`` runs."""
    found, start, end = locate(graph, address)
    if isinstance(found, NodeComposeRendered):
        return start, end
    return table_of(graph).callees.get(start, (start, end))


def region_called(graph: NodeComposeRendered, address: Address) -> Region:
    """``callee_at`` as a region, looked up once."""
    called = table_of(graph).called
    try:
        return called[address]
    except (KeyError, TypeError):
        region = Region()
    region.start, region.end = callee_at(graph, address)
    return called.setdefault(address, region)


def next_address(graph: NodeComposeRendered, address: Address) -> Address:
    """One move of a walk over the tree, entering at most one level. Empty at the end."""

    def entered(at: Address) -> Address:
        found = locate(graph, at)[0]
        return (*at, 0) if isinstance(found, NodeComposeRendered) and len(found) else at

    if (inside := entered(address)) != address:
        return inside
    while address:
        address, index = address[:-1], address[-1]
        if index + 1 < len(locate(graph, address)[0] if address else graph):
            return entered((*address, index + 1))
    return ()
