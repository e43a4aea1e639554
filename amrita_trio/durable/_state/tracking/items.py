"""The items of a long text or a large set, chosen so that as many chunks as possible stay the same.

A chunk is found again by the identity and the order of its items. A list has both by nature. But a
text has no items until it is cut, and a set has no lasting order.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from . import tuning

# Two values of these types are equal only if they are encoded alike. That is not so for 1 and True.
_EQUAL_MEANS_SAME = {str, int, bytes}


def first_piece(text: Any) -> Any:
    return text[: tuning.PIECE_LENGTH]


def cut_into_pieces(text: Any, earlier_pieces: tuple[Any, ...]) -> tuple[Any, ...]:
    """The pieces of a str or bytes. Each that is unchanged is the object in ``earlier_pieces``."""
    length = tuning.PIECE_LENGTH
    # The pieces are cut one at a time, so that a long text is not held in memory a third time.
    new_pieces = (text[start : start + length] for start in range(0, len(text), length))
    compared = zip(earlier_pieces, new_pieces, strict=False)
    pieces = [earlier if earlier == new else new for earlier, new in compared]
    pieces.extend(new_pieces)  # These are the ones that lie beyond the end of the earlier text.
    return tuple(pieces)


def in_earlier_order(members: Collection[Any], earlier: tuple[Any, ...]) -> tuple[Any, ...]:
    """The members of a set: first those in ``earlier``, in that order, and then the new ones.

    A set's own order changes when the set grows, and from one process to the next.
    """
    kinds = {*map(type, members), *map(type, earlier)}
    if kinds <= _EQUAL_MEANS_SAME:
        # Equality can stand in for identity here, which lets the set's own methods do the work.
        added = set(members)
        added.difference_update(earlier)
        has_lost_members = len(earlier) + len(added) > len(members)
        if has_lost_members:
            earlier = tuple(filter(set(members).__contains__, earlier))
        return (*earlier, *added)

    remaining = dict(zip(map(id, members), members, strict=True))
    kept = [remaining.pop(id(member)) for member in earlier if id(member) in remaining]
    return (*kept, *remaining.values())
