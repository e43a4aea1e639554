"""Finding an address of an old shape again in a new one, or finding that there is doubt.

A *landmark* is an alias that both shapes have, or a tag that each has once. An alias on an
instruction also stands for its only wait or its only step, since that is where a run stands.
Anything else is found from the landmarks: a container by those in it, and another item by those on
either side. As a last resort, an instruction with children is found by the tags in their bodies.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from ..node._graph import Address
from ..node.core import NOP
from ._shape import Tree, all_tags, is_a_wait, item_at, leaves, tag_of

# What an instruction puts first in its container. They tell what it is, and not which.
_HEADS = ("Try", "IF", "WHILE", "DO", "TIMEOUT", "RETRY", "ARCHIVED_NODES", "FN", "INTER_FN")


def _name(leaf: Any) -> str:
    tag = tag_of(leaf)
    return "Try" if tag.startswith("Try ") else tag  # It stays the same Try with other clauses.


def _outline(item: Any) -> Any:
    return [*map(_outline, item)] if isinstance(item, list) else _name(item)


def _kind(item: Any) -> str:
    if not isinstance(item, list):
        return str(item)
    return f"[{item[0]}]" if item and item[0] in _HEADS else "[]"


def _steps(items: Any, address: Address) -> list[tuple[Address, str]]:
    inside = leaves(item_at(items, address), address)
    return [(at, tag) for at, tag in inside if tag not in (NOP.tag, *_HEADS)]


def _tags_of_namesakes(tree: Tree, leaf: Tree) -> dict[Address, set[str]]:
    return {
        address: all_tags(other)
        for address, other in leaves(tree["items"])
        if isinstance(other, dict) and other["tag"] == leaf["tag"]
    }


class Landmarks:
    def __init__(self, old: Tree, new: Tree) -> None:
        self._old, self._new = _outline(old["items"]), _outline(new["items"])
        self._trees = (old, new)
        self._known: dict[Address, Address | None] = {}
        self._marks: dict[Address, Address] = {}
        before, after = [*leaves(self._old)], [*leaves(self._new)]
        counts = [Counter(tag for _, tag in side) for side in (before, after)]
        now = {tag: address for address, tag in after}
        for address, tag in before:
            if counts[0][tag] == 1 == counts[1][tag] and tag not in (NOP.tag, *_HEADS):
                self._marks[address] = now[tag]
        aliased = {
            tuple(address): tuple(new["aliases"][name])
            for name, address in old["aliases"].items()
            if name in new["aliases"]
        }
        self._marks |= aliased
        self._taken = set(self._marks.values())
        # These are not landmarks, as nothing else should be found from a step that was replaced.
        for was in sorted(aliased, key=len):  # So the innermost alias decides.
            if isinstance(item_at(self._old, was), list):
                self._pair_steps(was, aliased[was])

    def _pair_steps(self, was: Address, now: Address) -> None:
        """For an instruction or a composition that has the same alias in both shapes."""
        before = _steps(self._old, was)
        after = _steps(self._new, now)
        waits_before = [at for at, tag in before if is_a_wait(tag)]
        waits_after = [at for at, tag in after if is_a_wait(tag)]
        if len(waits_before) == 1 == len(waits_after):
            old, new = waits_before[0], waits_after[0]
        elif before and is_a_wait(before[0][1]):
            old, new = before[0][0], now  # The run has done nothing of it yet.
        elif len(before) == 1 == len(after):
            old, new = before[0][0], after[0][0]
        else:
            return
        by_tag = self._marks.get(old)
        if by_tag is None:
            by_tag = self._search(old)
        is_the_wait_itself = old[:-1] == was and old in waits_before
        if by_tag is None or (is_the_wait_itself and by_tag[: len(now)] != now):
            self._known[old] = new

    def find(self, address: Address) -> Address | None:
        if address not in self._known:
            found = self._marks[address] if address in self._marks else self._search(address)
            self._known[address] = self._by_bodies(address) if found is None else found
        return self._known[address]

    def _by_bodies(self, address: Address) -> Address | None:
        """The only one of its kind that has tags which, of its kind, only this one had."""
        old, new = self._trees
        leaf = item_at(old["items"], address)
        if not isinstance(leaf, dict):
            return None
        before = _tags_of_namesakes(old, leaf)
        own = before.pop(address).difference(*before.values(), [leaf["tag"], NOP.tag])
        own = {tag for tag in own if _name(tag) not in _HEADS}
        fitting = [at for at, tags in _tags_of_namesakes(new, leaf).items() if tags & own]
        return fitting[0] if len(fitting) == 1 and fitting[0] not in self._taken else None

    def _search(self, address: Address) -> Address | None:
        item = item_at(self._old, address)
        found = self._by_contents(address, _kind(item)) if isinstance(item, list) else None
        if found is not None:
            return found
        if not address:
            return ()
        parent = self.find(address[:-1])
        if parent is None or not isinstance(others := item_at(self._new, parent), list):
            return None
        index = self._by_neighbours(address, parent, others)
        return None if index is None or (*parent, index) in self._taken else (*parent, index)

    def _by_contents(self, address: Address, kind: str) -> Address | None:
        """The container of that kind which is nearest to every landmark that this one held."""
        depth = len(address)
        inside = [now for was, now in self._marks.items() if was[:depth] == address != was]
        outside = [now for was, now in self._marks.items() if was[:depth] != address]
        if not inside or (not address and kind in ("[]", _kind(self._new))):
            return None
        # A graph that is a single instruction has no container around that.
        least = 0 if kind != "[]" and kind != _kind(self._old) else 1
        fitting = [
            at
            for at in (inside[0][:length] for length in range(least, len(inside[0])))
            if _kind(item_at(self._new, at)) == kind
            and all(now[: len(at)] == at for now in inside)
            and not any(now[: len(at)] == at != now for now in outside)
        ]
        same = [at for at in fitting if item_at(self._new, at) == item_at(self._old, address)]
        return same[0] if same else fitting[0] if len(fitting) == 1 else None

    def _by_neighbours(self, address: Address, parent: Address, others: list[Any]) -> int | None:
        siblings, index = item_at(self._old, address[:-1]), address[-1]
        depth, new_depth = len(address) - 1, len(parent)
        pairs = {
            (was[depth], now[new_depth])
            for was, now in self._marks.items()
            if was[:depth] == address[:-1] != was and now[:new_depth] == parent != now
        }
        start = max((pair for pair in pairs if pair[0] < index), default=(-1, -1))
        end = min((pair for pair in pairs if pair[0] > index), default=(len(siblings), len(others)))
        were, are = range(start[0] + 1, end[0]), range(start[1] + 1, end[1])
        for same in (lambda item: item, _kind):
            wanted = same(siblings[index])
            old = [at for at in were if same(siblings[at]) == wanted]
            new = [at for at in are if same(others[at]) == wanted]
            untouched = [same(siblings[at]) for at in were] == [same(others[at]) for at in are]
            if len(old) == len(new) and (len(old) == 1 or untouched):
                return new[old.index(index)]
        return None
