"""The children of a resumable instruction, which its frame keeps from one run to the next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, Final, Literal

import attrs

from ..di._binding import Values
from ..node._graph import NodeComposeRendered
from ._key_paths import BODY, ITEM

MAX_ITEMS = 1_000_000
NO_RESULT: Final[Any] = object()  # That of a child that was ended on its own, before its end.


@attrs.define(eq=False)
class ChildTable:
    """Each child, by its index, has a result, or has begun, or is yet to begin.

    One that has begun is a machine. That stays halted at a SUSPEND or an error for as long as the
    parent has not passed it on.
    """

    id: str
    graphs: Sequence[NodeComposeRendered]
    operands: Values
    mapped: bool  # One graph for all, and a child for each item.
    wants_values: bool
    limit: float = inf  # How many run at once.
    items: list[Any] | None = None
    results: dict[int, Any] = attrs.Factory(dict)
    begun: dict[int, Any] = attrs.Factory(dict)
    unwound: set[int] = attrs.Factory(set)  # Those that have had their chance to run a FINALLY.
    # What a child's error can expect, for the length of the parent's step: whatever the parent's
    # frames say; to be held, since a sibling's is; or to be passed on, since the children are left.
    fate: Literal["open", "held", "left"] = "open"

    @property
    def size(self) -> int:
        return len(self.items or ()) if self.mapped else len(self.graphs)

    def graph_of(self, index: int) -> NodeComposeRendered:
        return self.graphs[0 if self.mapped else index]

    def role_of(self, index: int) -> str:
        return ITEM if self.mapped else f"{BODY}{index}"

    def next_to_begin(self) -> Iterator[int]:
        """As many of those that are yet to begin as could be running at once."""
        count = 0
        for index in range(self.size):
            if count >= self.limit:
                return
            if index not in self.results and index not in self.begun:
                count += 1
                yield index

    def origin_of(self, index: int) -> str:
        """What the step keys of that child are made from."""
        return f"{self.id}/{index}"

    def operands_of(self, index: int) -> Values:
        items = self.items
        return self.operands if items is None else Values((items[index],), self.operands.kwargs)

    def counted(self, result: Any) -> Any:
        """A RACE keeps one result, since stored ones do not say which came first."""
        race = self.wants_values and not self.mapped
        beaten = race and any(it is not NO_RESULT for it in self.results.values())
        return NO_RESULT if beaten else result

    def settle(self, index: int, result: Any) -> None:
        self.results[index] = self.counted(result)
        self.begun.pop(index).close_frames()
        self.unwound.discard(index)

    def owing(self) -> list[int]:
        """Those that stand where they cannot be dropped without running a FINALLY."""
        return [i for i, it in self.begun.items() if i not in self.unwound and it.owes_cleanup]

    def close(self) -> None:
        for machine in self.begun.values():
            machine.close_frames()
