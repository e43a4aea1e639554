"""``on_change="follow"``: which body of a changed BATCH_RUN or RACE is which old one.

A child is stored under the index of its body, and bodies can be added, removed and reordered. They
are paired in three rounds, each among those that the earlier rounds have left:

1. If the instruction has one body in both graphs, as a FUN_BLOCK and a MAP do, that is the pair.
2. Equal bodies are paired in their order.
3. Two bodies are paired if they share a tag or an alias that no other body has.

For ``BATCH_RUN(a, b >> c)`` and ``BATCH_RUN(x, b >> y, a)``, round 2 pairs 0 with 2. Round 3 pairs
1 with 1, because of ``b``. The body ``x`` is new.
"""

from __future__ import annotations

import attrs

from ._shape import Tree, all_tags, is_a_node, leaves, tag_of


@attrs.frozen
class BodyPairing:
    """How the bodies of one instruction have moved."""

    # The new index of each old body that is found, by its old index.
    new_indices: dict[int, int]
    # The old bodies that had equals, of which there are now more or fewer. Their order then says
    # nothing, so their entries in ``new_indices`` are guesses.
    in_doubt: set[int]


def pair_bodies(old_step: Tree, new_step: Tree) -> BodyPairing:
    """Pair the bodies of two leaves, which are the same step in the old and in the new shape."""
    old_bodies = old_step["bodies"]
    new_bodies = new_step["bodies"]
    new_indices: dict[int, int] = {}
    if len(old_bodies) == len(new_bodies) == 1:
        new_indices[0] = 0
    _pair_equal_bodies(old_bodies, new_bodies, new_indices)
    _pair_by_own_tags(old_bodies, new_bodies, new_indices)

    in_doubt = {
        index
        for index, body in enumerate(old_bodies)
        if new_bodies.count(body) not in (0, old_bodies.count(body))
    }
    pairing = BodyPairing(new_indices, in_doubt)
    if not old_step["resumable"] and _were_edited_in_place(old_bodies, new_bodies, pairing):
        # Children that are not resumable have no positions to find. They only need their step keys,
        # and those go by the index of the body.
        return BodyPairing({index: index for index in range(len(old_bodies))}, set())
    return pairing


def _pair_equal_bodies(
    old_bodies: list[Tree], new_bodies: list[Tree], new_indices: dict[int, int]
) -> None:
    for old_index, old_body in enumerate(old_bodies):
        for new_index, new_body in enumerate(new_bodies):
            if new_body == old_body and new_index not in new_indices.values():
                new_indices[old_index] = new_index
                break


def _pair_by_own_tags(
    old_bodies: list[Tree], new_bodies: list[Tree], new_indices: dict[int, int]
) -> None:
    old_left = [index for index in range(len(old_bodies)) if index not in new_indices]
    new_left = [index for index in range(len(new_bodies)) if index not in new_indices.values()]
    candidates = [
        (old_index, new_index)
        for old_index in old_left
        for new_index in new_left
        if _own_tags(old_bodies, old_index) & _own_tags(new_bodies, new_index)
    ]
    old_candidates = [old_index for old_index, _ in candidates]
    new_candidates = [new_index for _, new_index in candidates]
    for old_index, new_index in candidates:
        # A body that was split, or two that were joined, cannot be paired.
        if old_candidates.count(old_index) == new_candidates.count(new_index) == 1:
            new_indices[old_index] = new_index


def _own_tags(bodies: list[Tree], index: int) -> set[str]:
    """The tags and aliases that the body at ``index`` has, and none of the other bodies."""
    tags_by_body = []
    for body in bodies:
        tags = {tag_of(leaf) for _, leaf in leaves(body["items"])}
        tags.update(f"alias {name}" for name in body["aliases"])
        tags_by_body.append(tags)
    own = tags_by_body.pop(index)
    return own.difference(*tags_by_body)


def _were_edited_in_place(
    old_bodies: list[Tree], new_bodies: list[Tree], pairing: BodyPairing
) -> bool:
    """Whether nothing suggests that a body has changed its index."""
    if len(old_bodies) != len(new_bodies):
        return False
    for old_index, new_index in pairing.new_indices.items():
        if old_index != new_index and old_index not in pairing.in_doubt:
            return False
    return all(
        _node_tags(old_bodies[index]) <= _node_tags(new_bodies[index]) for index in pairing.in_doubt
    )


def _node_tags(body: Tree) -> set[str]:
    return {tag for tag in all_tags(body["items"]) if is_a_node(tag)}
