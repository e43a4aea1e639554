"""Finding an address of an old shape again in a new one, or finding that there is doubt.

Theory of operation
-------------------
Nothing records how a graph was edited, so the edit has to be inferred from the two shapes. A wrong
guess would run the wrong step, whereas a refusal loses nothing. So every rule here gives an answer
only if there is just one.

The starting points are the *landmarks*: each alias that both shapes have, and each tag that occurs
exactly once in both. An address is found by the first of these rules that gives an answer:

1. It is the only wait or the only step under an alias. The alias stands for that too, since that is
   where a run stands. See ``_pair_steps_under_alias``.
2. It is a landmark.
3. It is a container, and one container of the same kind holds the same landmarks.
4. Its container is found, and it is the only such item between the landmarks on either side.
5. It is a step with children, and is the only one of its kind with certain tags in its bodies.

For example, let the run stand at the second ``log`` of the old graph:

    old     a >> log >> RETRY(b >> log)                 the position is [2, 1, 1]
    new     x >> a >> log >> RETRY(b >> y >> log)

The landmarks are ``a`` and ``b``. ``log`` is none, since it occurs twice. The container [2, 1] held
the landmark ``b``, so rule 3 finds it at [3, 1]. In both graphs that container has one ``log``
after ``b``, so rule 4 gives [3, 1, 2]. With two there, the answer would be None.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from ..node._graph import Address
from ..node.core import NOP
from ._shape import Tree, all_tags, has_bodies, is_a_try, is_a_wait, item_at, leaves, tag_of

# What an instruction puts first in its container. Such a tag tells which kind of instruction it
# is, but not which one of that kind, so it is never a landmark. Neither is a NOP.
_HEADS = (
    *("Try", "IF", "WHILE", "DO", "TIMEOUT", "RETRY", "INTO"),
    *("ARCHIVED_NODES", "FN", "INTER_FN"),
)
_SCAFFOLDING = (NOP.tag, *_HEADS)

# The kind of a container that is no instruction.
_COMPOSITION = "[]"


class Landmarks:
    """The map from the addresses of one graph of an old shape to those of a new one.

    The search works on *outlines*: the items of a shape with every leaf reduced to its tag. So a
    step stays the same step if only its bodies have changed.
    """

    def __init__(self, old: Tree, new: Tree) -> None:
        self._old_tree = old
        self._new_tree = new
        self._old_outline = _outline(old["items"])
        self._new_outline = _outline(new["items"])

        aliased = _shared_aliases(old, new)
        # The new address of each landmark, by its old one. An alias outranks a tag.
        self._landmarks = _unique_tags(self._old_outline, self._new_outline) | aliased
        # Where a landmark stands in the new graph, no other old item can be found.
        self._occupied = set(self._landmarks.values())
        self._answers: dict[Address, Address | None] = {}

        # The outer aliases come first, so that the innermost has the last word.
        for old_address in sorted(aliased, key=len):
            if isinstance(item_at(self._old_outline, old_address), list):
                self._pair_steps_under_alias(old_address, aliased[old_address])

    def find(self, address: Address) -> Address | None:
        """The new address of the item at an old one. None if it is gone, or if there is doubt."""
        if address not in self._answers:
            found = self._find_by_landmarks(address)
            if found is None:
                found = self._find_by_bodies(address)
            self._answers[address] = found
        return self._answers[address]

    def _pair_steps_under_alias(self, old_container: Address, new_container: Address) -> None:
        """Let the alias of a container stand for the one step in it at which a run can be.

        The pair is an answer but no landmark, because the new step may be a replacement, from which
        nothing else should be inferred.
        """
        old_steps = _steps_in(self._old_outline, old_container)
        new_steps = _steps_in(self._new_outline, new_container)
        old_waits = [address for address in old_steps if self._was_a_wait(address)]
        new_waits = [address for address in new_steps if self._is_a_wait(address)]
        if len(old_waits) == len(new_waits) == 1:
            old_step = old_waits[0]
            new_step = new_waits[0]
        elif old_steps and old_steps[0] in old_waits:
            # A run at this wait has done nothing in the container yet, so it can go to the start.
            old_step = old_steps[0]
            new_step = new_container
        elif len(old_steps) == len(new_steps) == 1:
            old_step = old_steps[0]
            new_step = new_steps[0]
        else:
            return

        # If the step can be found without the alias, that counts. The exception is an alias on the
        # WAIT or SLEEP itself, which outranks a wait with the old tag elsewhere in the graph.
        found = self._find_by_landmarks(old_step)
        alias_names_the_wait = old_step[:-1] == old_container and old_step in old_waits
        if found is None or (alias_names_the_wait and not _is_within(found, new_container)):
            self._answers[old_step] = new_step

    def _was_a_wait(self, old_address: Address) -> bool:
        return is_a_wait(item_at(self._old_outline, old_address))

    def _is_a_wait(self, new_address: Address) -> bool:
        return is_a_wait(item_at(self._new_outline, new_address))

    def _find_by_landmarks(self, address: Address) -> Address | None:
        if address in self._landmarks:
            return self._landmarks[address]
        if isinstance(item_at(self._old_outline, address), list):
            container = self._find_by_contents(address)
            if container is not None:
                return container
        if not address:
            return ()

        new_parent = self.find(address[:-1])
        if new_parent is None or not isinstance(item_at(self._new_outline, new_parent), list):
            return None
        index = self._index_by_neighbours(address, new_parent)
        if index is None or (*new_parent, index) in self._occupied:
            return None
        return (*new_parent, index)

    def _find_by_contents(self, address: Address) -> Address | None:
        """The container of the same kind that holds all of this one's landmarks, and no others."""
        old_container = item_at(self._old_outline, address)
        kind = _kind_of(old_container)
        if not address and kind in (_COMPOSITION, _kind_of(self._new_outline)):
            return None  # The whole graph stays the whole graph.

        # These are the new addresses of the landmarks that were inside and outside the container.
        inside = []
        outside = []
        for old_landmark, new_landmark in self._landmarks.items():
            if _is_below(old_landmark, address):
                inside.append(new_landmark)
            else:
                outside.append(new_landmark)
        if not inside:
            return None

        # A graph that is a single instruction has no container around that instruction. So an
        # instruction may have become the whole graph, unless the old graph was itself of this kind.
        may_be_the_whole_graph = kind not in (_COMPOSITION, _kind_of(self._old_outline))
        least_depth = 0 if may_be_the_whole_graph else 1
        candidates = []
        for depth in range(least_depth, len(inside[0])):
            candidate = inside[0][:depth]
            if (
                _kind_of(item_at(self._new_outline, candidate)) == kind
                and all(_is_within(landmark, candidate) for landmark in inside)
                and not any(_is_below(landmark, candidate) for landmark in outside)
            ):
                candidates.append(candidate)

        for candidate in candidates:
            if item_at(self._new_outline, candidate) == old_container:
                return candidate
        return candidates[0] if len(candidates) == 1 else None

    def _index_by_neighbours(self, address: Address, new_parent: Address) -> int | None:
        """The index of the item in ``new_parent``, which is where its old container is now."""
        old_siblings = item_at(self._old_outline, address[:-1])
        new_siblings = item_at(self._new_outline, new_parent)
        old_index = address[-1]
        old_gap, new_gap = self._gaps_around(address, new_parent)

        # An item is compared as a whole first. A container whose inside has changed can still be
        # recognised by its kind.
        for describe in (lambda item: item, _kind_of):
            wanted = describe(old_siblings[old_index])
            old_items = {index: describe(old_siblings[index]) for index in old_gap}
            new_items = {index: describe(new_siblings[index]) for index in new_gap}
            old_matches = [index for index, item in old_items.items() if item == wanted]
            new_matches = [index for index, item in new_items.items() if item == wanted]
            is_the_only_one = len(old_matches) == len(new_matches) == 1
            gap_is_unchanged = list(old_items.values()) == list(new_items.values())
            if is_the_only_one or gap_is_unchanged:
                return new_matches[old_matches.index(old_index)]
        return None

    def _gaps_around(self, address: Address, new_parent: Address) -> tuple[range, range]:
        """The old and the new indices between the item's nearest siblings that hold landmarks."""
        old_parent = address[:-1]
        old_index = address[-1]
        # Each pair is the old and the new index of a sibling.
        pairs = {
            (old_landmark[len(old_parent)], new_landmark[len(new_parent)])
            for old_landmark, new_landmark in self._landmarks.items()
            if _is_below(old_landmark, old_parent) and _is_below(new_landmark, new_parent)
        }
        old_length = len(item_at(self._old_outline, old_parent))
        new_length = len(item_at(self._new_outline, new_parent))
        earlier = [pair for pair in pairs if pair[0] < old_index]
        later = [pair for pair in pairs if pair[0] > old_index]
        old_before, new_before = max(earlier, default=(-1, -1))
        old_after, new_after = min(later, default=(old_length, new_length))
        return range(old_before + 1, old_after), range(new_before + 1, new_after)

    def _find_by_bodies(self, address: Address) -> Address | None:
        """Tell a step with children from its namesakes, by the tags that only it had inside."""
        leaf = item_at(self._old_tree["items"], address)
        if not has_bodies(leaf):
            return None
        old_namesakes = _tags_inside_each(self._old_tree, leaf["tag"])
        own_tags = old_namesakes.pop(address)
        own_tags = own_tags.difference([leaf["tag"]], *old_namesakes.values())
        own_tags = {tag for tag in own_tags if _outline_tag(tag) not in _SCAFFOLDING}

        new_namesakes = _tags_inside_each(self._new_tree, leaf["tag"])
        candidates = [candidate for candidate, tags in new_namesakes.items() if tags & own_tags]
        if len(candidates) == 1 and candidates[0] not in self._occupied:
            return candidates[0]
        return None


def _is_within(address: Address, container: Address) -> bool:
    """Whether ``address`` is ``container`` or lies inside it."""
    return address[: len(container)] == container


def _is_below(address: Address, container: Address) -> bool:
    return address != container and _is_within(address, container)


def _outline(item: Any) -> Any:
    if isinstance(item, list):
        return [_outline(inner) for inner in item]
    return _outline_tag(item)


def _outline_tag(leaf: Any) -> str:
    tag = tag_of(leaf)
    # The tag of a Try lists its clauses, but with other clauses it is still the same Try.
    return "Try" if is_a_try(tag) else tag


def _kind_of(item: Any) -> str:
    """The kind of an item of an outline: a leaf's tag, or a text such as "[RETRY]"."""
    if not isinstance(item, list):
        return str(item)
    if item and item[0] in _HEADS:
        return f"[{item[0]}]"
    return _COMPOSITION


def _shared_aliases(old: Tree, new: Tree) -> dict[Address, Address]:
    return {
        tuple(old_address): tuple(new["aliases"][name])
        for name, old_address in old["aliases"].items()
        if name in new["aliases"]
    }


def _unique_tags(old_outline: Any, new_outline: Any) -> dict[Address, Address]:
    """The new address, by the old one, of each leaf whose tag occurs once in both outlines."""
    old_counts = Counter(tag for _, tag in leaves(old_outline))
    new_counts = Counter(tag for _, tag in leaves(new_outline))
    new_addresses = {tag: address for address, tag in leaves(new_outline)}
    return {
        address: new_addresses[tag]
        for address, tag in leaves(old_outline)
        if old_counts[tag] == new_counts[tag] == 1 and tag not in _SCAFFOLDING
    }


def _steps_in(outline: Any, container: Address) -> list[Address]:
    """The addresses of the leaves in ``container``, without the heads of instructions and NOPs."""
    inside = leaves(item_at(outline, container), container)
    return [address for address, tag in inside if tag not in _SCAFFOLDING]


def _tags_inside_each(graph: Tree, tag: str) -> dict[Address, set[str]]:
    """All the tags in each step of ``graph`` that has children and has this tag."""
    return {
        address: all_tags(leaf)
        for address, leaf in leaves(graph["items"])
        if has_bodies(leaf) and leaf["tag"] == tag
    }
