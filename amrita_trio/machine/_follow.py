"""``on_change="follow"``: rewriting a machine's record for a graph of another shape.

Addresses are found by ``Landmarks``. Frames are not looked for: the regions around the new position
say which frames there have to be, and the old ones must fit those, in just one way.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from ..exceptions import SnapshotError
from ..node._graph import Address, NodeComposeRendered, Region, locate, regions_around, table_of
from ..node.core import Parent, unaliased
from ._codec import Position, position_of, slot_at
from ._landmarks import Landmarks
from ._record import Record, place_of
from ._shape import Tree, all_tags, is_a_node, is_a_wait, item_at, leaves, named, tag_of

_MAY_BE_NEW = ("Try", "TIMEOUT", "RETRY")  # A jump can enter these, so nothing is missing.


class Relocation:
    def __init__(self, old: Tree, new: Tree, graph: NodeComposeRendered) -> None:
        self.old, self.new, self._graph = old, new, graph
        self._landmarks = Landmarks(old, new)
        self._bodies: dict[Address, dict[int, tuple[int, Relocation]]] = {}
        self._pairs: dict[tuple[Address, Address], tuple[dict[int, int], set[int]]] = {}

    @staticmethod
    def lost(what: str, advice: str = "") -> SnapshotError:
        return SnapshotError(
            f"the graph's shape has changed, and {what} cannot be found in it without doubt; keep "
            "that tag, give it the same ALIAS in both, or finish the run with the old graph"
            + (advice and f". {advice}")
        )

    def record(self, old: Mapping[str, Any]) -> Record:
        if self.old == self.new:
            return dict(old)
        slot = self._in_place_of_a_wait(old)
        if slot is None:
            slot = self._slot(old.get("behind") or old["position"], "the run's position")
            frames, places = self._frames(old["frames"], slot)
        else:
            kept = [frame for frame in old["frames"] if frame["kind"] != "wait"]
            frames, places = self._frames(kept, slot)
        for frame in frames:
            frame["state"] = {key: self._pair(it, places) for key, it in frame["state"].items()}
        contexts = [
            context
            | {
                "ptr": self._address(context["ptr"], "a context's address"),
                "stack": context["stack"]
                and [[self._address(at, "a return address"), n] for at, n in context["stack"]],
            }
            for context in old.get("contexts", ())
        ]
        return {
            **old,
            "position": position_of(self._graph, slot + ("behind" in old)),
            "stack": [self._address(entry, "a return address") for entry in old["stack"]],
            "frames": frames,
            "contexts": contexts,
            "jump": self._pair(old["jump"], places),
            "halt": self._pair(old["halt"], places),
        }

    def _in_place_of_a_wait(self, old: Mapping[str, Any]) -> int | None:
        """Where to go on if the run stands at a wait that has become something else."""
        if old["position"] is None or "behind" in old:
            return None
        was = item_at(self.old["items"], old["position"][0])
        if not is_a_wait(was):
            return None
        address = self._address(old["position"][0], "the run's position")
        now = item_at(self.new["items"], address)
        if now == was:
            return None
        if is_a_wait(now):  # It begins with the node that gives its name, if it has one.
            address = address[:-1]
        return slot_at(self._graph, [address, 0])

    def count_bodies(self, old: Mapping[str, Any]) -> int:
        """For a record that stands at a resumable instruction."""
        return len(item_at(self.old["items"], old["position"][0])["bodies"])

    def bodies(self, address: Sequence[int]) -> dict[int, tuple[int, Relocation]]:
        """For the old address of an instruction with children: where each of its bodies is now."""
        address = tuple(address)
        if address not in self._bodies:
            self._bodies[address] = self._relocate_bodies(address)
        return self._bodies[address]

    def _relocate_bodies(self, address: Address) -> dict[int, tuple[int, Relocation]]:
        moved = tuple(self._address(address, "the run's position"))
        instruction = unaliased(locate(self._graph, moved)[0])
        assert isinstance(instruction, Parent)
        before = item_at(self.old["items"], address)["bodies"]
        after = item_at(self.new["items"], moved)["bodies"]
        return {
            was: (now, Relocation(before[was], after[now], instruction.graphs[now]))
            for was, now in self.pair_bodies(address, moved)[0].items()
        }

    def pair_bodies(self, address: Address, moved: Address) -> tuple[dict[int, int], set[int]]:
        """The new index of each old body that is found, and those for which it is a guess."""
        if (address, moved) not in self._pairs:
            old, new = item_at(self.old["items"], address), item_at(self.new["items"], moved)
            self._pairs[address, moved] = _pair_bodies(old, new)
        return self._pairs[address, moved]

    def find(self, address: Address) -> Address | None:
        try:
            return address if self.old == self.new else self._landmarks.find(address)
        except (LookupError, TypeError):  # It was in a version of a DLLCompose that is gone.
            return None

    def _address(self, address: Sequence[int], what: str) -> list[int]:
        if (found := self._landmarks.find(tuple(address))) is None:
            first = next(leaves(item_at(self.old["items"], address)), (None, "NOP"))[1]
            tag = tag_of(first)
            raise self.lost(f"{what}, {named(tag)} at {list(address)},", self._advice([first]))
        return list(found)

    def lost_body(self, address: Sequence[int], index: int) -> SnapshotError:
        body = item_at(self.old["items"], address)["bodies"][index]
        return self.lost(f"body {index}, which is under way,", self._advice(body["items"]))

    def _advice(self, lost: list[Any]) -> str:
        """Messages show a node by its name, which is not enough to write its tag."""
        advice = "An ALIAS helps only if the graph that saved the run had it already"
        tags = all_tags(self.new["items"])
        for _, tag in leaves(lost):
            if isinstance(tag, str) and is_a_node(tag) and tag not in tags:
                return f"If {named(tag)} was renamed, write @Node(tag={tag!r}). {advice}"
        return advice

    def _slot(self, position: Position, what: str) -> int:
        if position is None or not position[0]:
            return slot_at(self._graph, position)
        address, offset = self._address(position[0], what), position[1]
        _, start, end = locate(self._graph, tuple(address))
        was, now = item_at(self.old["items"], position[0]), item_at(self.new["items"], address)
        if isinstance(was, dict) and isinstance(now, dict) and was["resumable"]:
            if not now["resumable"]:
                raise self.lost(f"the resumable {named(tag_of(was))}")
        elif offset and was != now and (isinstance(was, list) or start + offset >= end):
            raise self.lost(f"{what}, at {position[0]},")
        return int(start + offset)

    def _frames(self, frames: list[Record], slot: int) -> tuple[list[Record], list[int]]:
        """The new frames, and the place of each old one among them."""
        table = table_of(self._graph)
        found: list[Record] = []
        places: list[int] = []
        run: list[Record] = []  # Those since the last call.
        callee = table.whole
        for frame in [*frames, None]:
            if frame is not None and not frame["kind"].endswith("call"):
                run.append(frame)
                continue
            at = slot if frame is None else self._slot(frame["region"][0], "a call in progress")
            if not callee.start <= at <= callee.end:
                raise self.lost("the rest of a call in progress")
            regions = [it for it in regions_around(table, at, callee.start)[::-1] if it.kind]
            chosen = self._fit([it["kind"] for it in run], regions)
            places += [len(found) + index for index in chosen]
            states = {index: it["state"] for index, it in zip(chosen, run, strict=True)}
            for index, region in enumerate(regions):
                state = states.get(index, {})
                found.append({"region": place_of(self._graph, region), "state": state})
            if frame is not None:
                callees = [it for it in table.regions.get(at, ()) if it.kind == frame["kind"]]
                if not callees:
                    raise self.lost("a call in progress")
                callee, run = callees[0], []
                places.append(len(found))
                found.append({"region": place_of(self._graph, callee), "state": frame["state"]})
        return found, places

    def _fit(self, kinds: list[str], regions: list[Region]) -> list[int]:
        """The indices of the regions that had these frames. Fitted from both ends, they agree."""
        now = [region.kind for region in regions]
        outside_in = _subsequence(kinds, now)
        inside_out = [len(now) - 1 - index for index in _subsequence(kinds[::-1], now[::-1])][::-1]
        if len(outside_in) < len(kinds):
            raise self.lost(f"the {kinds[len(outside_in)]} that the run is in")
        if outside_in != inside_out:
            raise self.lost(f"the {', '.join(kinds)} that the run is in")
        for index, kind in enumerate(now):
            if index not in outside_in and kind not in _MAY_BE_NEW:
                raise self.lost(f"the run's position, which is now inside a new {kind},")
        return outside_in

    def _pair(self, pair: list[Any], places: list[int]) -> list[Any]:
        match pair:
            case ["jump", [address, after]]:
                return ["jump", [self._address(address, "the target of a jump"), after]]
            case ["resume", jump]:
                return ["resume", self._pair(jump, places)]
            case ["raise", [error, _]]:  # The trail is only for the error's note.
                return ["raise", [error, []]]
            case ["abort", [why, errors, int(owner)]]:
                return ["abort", [why, errors, places[owner]]]
        return pair


def _pair_bodies(old: Tree, new: Tree) -> tuple[dict[int, int], set[int]]:
    before, after = old["bodies"], new["bodies"]
    pairs: dict[int, int] = {0: 0} if len(before) == len(after) == 1 else {}
    for index, body in enumerate(before):
        same = (at for at, it in enumerate(after) if it == body and at not in pairs.values())
        if index not in pairs and (found := next(same, None)) is not None:
            pairs[index] = found
    alike = [
        (was, now)
        for was, now in itertools.product(range(len(before)), range(len(after)))
        if was not in pairs and now not in pairs.values()
        if _own_tags(before, was) & _own_tags(after, now)
    ]
    pairs |= {was: now for was, now in alike if sum(was == a or now == b for a, b in alike) == 1}
    # Equal bodies go by their order, which says nothing once there are more or fewer of them.
    in_doubt = {
        was for was, body in enumerate(before) if after.count(body) not in (0, before.count(body))
    }
    has_moved = any(was != now for was, now in pairs.items() if was not in in_doubt)
    if old["resumable"] or len(before) != len(after) or has_moved:
        return pairs, in_doubt
    if all(_nodes_in(before[was]) <= _nodes_in(after[was]) for was in in_doubt):
        # The bodies were edited where they stand. That is what the keys in them go by.
        return {index: index for index in range(len(before))}, set()
    return pairs, in_doubt


def _nodes_in(body: Tree) -> set[str]:
    return set(filter(is_a_node, all_tags(body["items"])))


def _own_tags(bodies: list[Tree], index: int) -> set[str]:
    """The tags and aliases that only this body has."""
    tags = [
        {tag_of(leaf) for _, leaf in leaves(body["items"])}
        | {f"alias {name}" for name in body["aliases"]}
        for body in bodies
    ]
    return tags.pop(index).difference(*tags)


def _subsequence(wanted: Sequence[str], among: Sequence[str]) -> list[int]:
    found: list[int] = []
    for index, kind in enumerate(among):
        if len(found) < len(wanted) and kind == wanted[len(found)]:
            found.append(index)
    return found
