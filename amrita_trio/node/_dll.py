"""``DLLCompose``: a part of a graph whose body can be swapped while the graph is in use.

Theory of operation
-------------------
No table is ever changed. ``apply`` makes a new *version* of the graph, with a table of its own. The
graph that the user holds, the *host*, shows the new version from then on. A machine keeps its old
version for as long as it is inside the swapped body, and then takes up the new one. See
``Machine.catch_up``.

That is simple only because the body is padded to a fixed number of slots:

    head, the body's slots ..., padding ..., | the slot after the DLLCompose

So every slot outside the body has the same number in all versions, and a machine can change its
version without touching its position or its open frames.

The user may keep any container of the host, such as the one that ``get_proxy`` gives. So the host
has containers of its own on the way to each body, and ``apply`` changes the innermost in place.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterator
from typing import Any, NoReturn, Self

from ..exceptions import GraphBuildError
from ._builder import Builder
from ._graph import Address, NodeComposeRendered, SwappableBody, container_at, table_of
from .core import Composable, NodeCompose, Op, place_items

# The most slots that a body may take.
CAPACITY = 10_000

# Each version is made from the one before it. If two threads made versions of one graph at once,
# one of the two swaps would be lost.
_apply_lock = threading.Lock()


class DLLCompose(Composable):
    """A container whose content ``apply`` replaces, for every interpreter of the one graph.

    It can stand in only one graph, and it is bound to that graph when that is rendered.
    """

    def __init__(self, compose: NodeCompose) -> None:
        self._body = _check_composition(compose)
        self._host: NodeComposeRendered | None = None
        self._address: Address = ()  # Where it stands in the host.

    def __repr__(self) -> str:
        return f"DLLCompose({self._body!r})"

    def __iter__(self) -> Iterator[Composable]:
        return iter(self._body)

    def __rshift__(self, other: Composable) -> Self:  # type: ignore[override]
        """Add ``other`` to the content, as AmritaSense does, and not after the container."""
        if self._host is None:
            self._body >>= other
        else:
            self.apply(self._body >> other)
        return self

    def render(self) -> NoReturn:
        raise GraphBuildError("a DLLCompose is a part of a graph; render NodeCompose(dll) instead")

    def apply(self, comp: NodeCompose) -> None:
        """Replace the content. If that raises an error, nothing has changed.

        A run that is inside the old content finishes it.
        """
        body = _check_composition(comp)
        with _apply_lock:
            host = self._rendered_host()
            # ``revise`` builds on the containers of the graph that it is given, and changes that
            # graph. No version may share the host's containers, so it gets a copy of the last one.
            last_version = table_of(host).version
            assert last_version is not None
            revised = copy.copy(last_version)
            Builder.revise(revised, self._address, _PaddedBody(self, body))
            _take_over_items(self.get_proxy(), container_at(revised, self._address))
            host._table = table_of(revised)
            self._body = body

    def get_proxy(self) -> NodeComposeRendered:
        """The content, rendered. It is always the same object, which follows ``apply``."""
        return container_at(self._rendered_host(), self._address)

    def _rendered_host(self) -> NodeComposeRendered:
        if self._host is None:
            raise GraphBuildError("this DLLCompose is in no graph yet; render its workflow first")
        return self._host

    def _place(self, builder: Builder) -> None:
        address = builder.address
        earlier = builder.table.swappable
        if self._host is not None or any(other.owner is self for other in earlier):
            raise RuntimeError(
                "this DLLCompose is in a graph already; render its workflow once, and share that"
            )
        if any(other.address == address[: len(other.address)] for other in earlier):
            raise GraphBuildError("a DLLCompose cannot stand inside another; put them side by side")
        builder.place(_PaddedBody(self, self._body))

        def bind_to_host(graph: NodeComposeRendered) -> None:
            _unshare_containers(graph, address)
            self._host = graph
            self._address = address

        # If rendering fails, this DLLCompose stays free to be used in another graph.
        builder.on_success(bind_to_host)


def _unshare_containers(host: NodeComposeRendered, address: Address) -> None:
    """Give the host copies of the containers on the way to ``address``, which no version has."""
    container = host
    for index in address:
        inner = copy.copy(container._children[index])
        container._children = container._children.copy()
        container._children[index] = inner
        container = inner


def _take_over_items(proxy: NodeComposeRendered, content: NodeComposeRendered) -> None:
    proxy._starts = content._starts
    proxy._ends = content._ends
    proxy._children = content._children


class _PaddedBody:
    """Lays out one body of a ``DLLCompose``, for the first version of a graph or a later one."""

    def __init__(self, owner: DLLCompose, body: NodeCompose) -> None:
        self._owner = owner
        self._body = body

    def _place(self, builder: Builder) -> None:
        table = builder.table
        start = builder.here
        end = start + CAPACITY + 2  # The head and one slot of padding are always there.
        others = [other for other in table.swappable if other.owner is not self._owner]
        table.swappable = (*others, SwappableBody(self._owner, builder.address, start, end))
        with builder.container(self._owner, scaffolded=False):
            builder.hidden(_BodyHead("DLLCompose"))
            place_items(self._body, builder)
            if builder.here >= end:
                raise GraphBuildError(
                    f"a DLLCompose holds at most {CAPACITY} nodes and instructions; "
                    "move a part behind CALL or FUN_BLOCK"
                )
            builder.hidden(_BodyPadding(end), times=end - builder.here)


class _BodyHead(Op):
    """Tells the machine that it enters a body, so it can back out if that is swapped in time."""

    __slots__ = ()

    def execute(self, machine: Any) -> None:
        machine.enter_swappable()


class _BodyPadding(Op):
    """Fills each slot that a body leaves unused, and skips to the end of them all."""

    __slots__ = ("_end",)

    def __init__(self, end: int) -> None:
        super().__init__("the end of a DLLCompose")
        self._end = end

    def execute(self, machine: Any) -> None:
        machine.ip = self._end

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self._end, "")]


def _check_composition(compose: object) -> NodeCompose:
    if not isinstance(compose, NodeCompose):
        raise GraphBuildError(
            f"a DLLCompose takes a composition, not {compose!r}; wrap it in NodeCompose()"
        )
    return compose
