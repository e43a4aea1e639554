"""The items of a long text or a large set, in a way that keeps as many as possible as they were."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

_PIECE = 1024
_EQUAL_IS_SAME = {str, int, bytes}


def first_piece(text: Any) -> Any:
    return text[:_PIECE]


def pieces(text: Any, before: tuple[Any, ...]) -> tuple[Any, ...]:
    """An unchanged piece is the same object as before, which is how its run is found again."""
    # They are cut one at a time, so that a long text is not held a third time.
    new = (text[at : at + _PIECE] for at in range(0, len(text), _PIECE))
    kept = [old if old == piece else piece for old, piece in zip(before, new, strict=False)]
    return (*kept, *new)


def in_order(members: Collection[Any], order: tuple[Any, ...]) -> tuple[Any, ...]:
    """Newcomers last. A set's own order changes when it grows, and from process to process."""
    if {*map(type, members), *map(type, order)} <= _EQUAL_IS_SAME:
        added = set(members)
        added.difference_update(order)
        if len(order) + len(added) > len(members):
            order = tuple(filter(set(members).__contains__, order))
        return (*order, *added)
    rest = dict(zip(map(id, members), members, strict=True))
    return (*[rest.pop(id(item)) for item in order if id(item) in rest], *rest.values())
