"""``DLLCompose``: a place in a graph whose body can be swapped.

No table is ever changed. ``apply`` makes a new *version* of the graph, which the graph that the
user holds shows from then on, and which each machine takes up once it is outside the slot. The slot
is padded to a fixed size, so every other slot number, and with it every open frame, holds in all
versions.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any, NoReturn, Self

from ..exceptions import GraphBuildError
from ._builder import Builder
from ._graph import Address, NodeComposeRendered, Slot, locate
from .core import Composable, NodeCompose, Op, place_items

CAPACITY = 10_000
_applying = threading.Lock()


class _Head(Op):
    __slots__ = ()

    def execute(self, machine: Any) -> None:
        machine.enter_slot()


class _Padding(Op):
    __slots__ = ("_end",)

    def __init__(self, end: int) -> None:
        self.tag, self._end = "the end of a DLLCompose", end

    def execute(self, machine: Any) -> None:
        machine.ip = self._end

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self._end, "")]


class DLLCompose(Composable):
    """A container whose content ``apply`` replaces, for every interpreter of the one graph."""

    def __init__(self, compose: NodeCompose) -> None:
        self._body = _checked(compose)
        self._host: NodeComposeRendered | None = None
        self._address: Address = ()

    def __repr__(self) -> str:
        return f"DLLCompose({self._body!r})"

    def __iter__(self) -> Iterator[Composable]:
        return iter(self._body)

    def __rshift__(self, other: Composable) -> Self:  # type: ignore[override]
        """Add ``other`` inside the slot, as in AmritaSense."""
        if self._host is None:
            self._body >>= other
        else:
            self.apply(self._body >> other)
        return self

    def render(self) -> NoReturn:
        raise GraphBuildError("a DLLCompose is a part of a graph; render NodeCompose(dll) instead")

    def apply(self, comp: NodeCompose) -> None:
        """Replace the content, or on an error nothing. A run that is inside finishes on the old."""
        body = _checked(comp)
        with _applying:
            Builder.revise(self._rendered_host(), self._address, _Content(self, body))
            self._body = body

    def get_proxy(self) -> NodeComposeRendered:
        """The present content, rendered."""
        container: NodeComposeRendered = locate(self._rendered_host(), self._address)[0]
        return container

    def _rendered_host(self) -> NodeComposeRendered:
        if self._host is None:
            raise GraphBuildError("this DLLCompose is in no graph yet; render its workflow first")
        return self._host

    def _place(self, builder: Builder) -> None:
        address = builder.address
        if self._host is not None or any(it.owner is self for it in builder.table.swappable):
            raise RuntimeError(
                "this DLLCompose is in a graph already; render its workflow once, and share that"
            )
        if any(it.address == address[: len(it.address)] for it in builder.table.swappable):
            raise GraphBuildError("a DLLCompose cannot stand inside another; put them side by side")
        builder.place(_Content(self, self._body))

        def bind(graph: NodeComposeRendered) -> None:
            self._host, self._address = graph, address

        builder.on_success(bind)


class _Content:
    def __init__(self, owner: DLLCompose, body: NodeCompose) -> None:
        self._owner, self._body = owner, body

    def _place(self, builder: Builder) -> None:
        start, table = builder.here, builder.table
        end = start + CAPACITY + 2
        others = [slot for slot in table.swappable if slot.owner is not self._owner]
        table.swappable = (*others, Slot(self._owner, builder.address, start, end))
        with builder.container(self._owner, scaffolded=False):
            builder.hidden(_Head("DLLCompose"))
            place_items(self._body, builder)
            if builder.here >= end:
                raise GraphBuildError(
                    f"a DLLCompose holds at most {CAPACITY} nodes and instructions; "
                    "move a part behind CALL or FUN_BLOCK"
                )
            builder.hidden(_Padding(end), times=end - builder.here)


def _checked(compose: object) -> NodeCompose:
    if not isinstance(compose, NodeCompose):
        raise GraphBuildError(
            f"a DLLCompose takes a composition, not {compose!r}; wrap it in NodeCompose()"
        )
    return compose
