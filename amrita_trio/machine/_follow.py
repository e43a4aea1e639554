"""``on_change="follow"``: rewriting a machine's record for a graph of another shape.

Theory of operation
-------------------
A record (see ``_record.py``) refers to its graph in two ways. ``Relocation.record`` translates
both, and the result is loaded like any other record. Whatever is in doubt raises ``SnapshotError``.

*Addresses* are the position, the return addresses, and the targets of pending jumps. ``Landmarks``
finds each of them in the new graph.

*Frames* are not looked for. The regions around the new position say which frames there have to be,
and the old frames must fit those, by their kinds, in just one way. An old frame keeps its state. A
region that is left over gets a fresh frame, if it is one that a jump could have entered too.

For example, let a run stand at ``b``, in the second attempt of the RETRY:

    old     RETRY(a >> b)                               frames: RETRY (attempt 2)
    new     Try(RETRY(x >> a >> b)).FINALLY(c)          frames: Try (fresh), RETRY (attempt 2)

The run could not follow into ``RETRY(RETRY(a >> b))``, where the old frame fits in two ways, nor
into ``a >> b``, where it fits nowhere.

A CALL divides the frames. Those outside the call must fit the regions around the CALL, and those
inside it must fit the regions within the callee.

Each body of a step with children is a graph of its own, and has a ``Relocation`` of its own.
``_follow_bodies.py`` says which new body is which old one. ``_follow_keys.py`` sees to step keys.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ..exceptions import SnapshotError
from ..node._graph import Address, NodeComposeRendered, Region, locate, regions_around, table_of
from ..node.core import StepWithChildren, unaliased
from ._codec import Position, position_of, slot_at
from ._follow_bodies import BodyPairing, pair_bodies
from ._follow_errors import not_found
from ._landmarks import Landmarks
from ._record import Record, reference_to_region
from ._repair_notes import StepRoute
from ._shape import Tree, all_tags, has_bodies, is_a_node, is_a_wait, item_at, leaves, named, tag_of

# The kinds of region that may be new around the position. A jump can enter these, so their frames
# need nothing that the run would have had to do on the way in.
_MAY_BE_NEW = ("Try", "TIMEOUT", "RETRY")

_THE_POSITION = "the run's position"


class Relocation:
    """The change from one graph of an old shape to one graph of the new code.

    ``old`` and ``new`` are the shapes of the two graphs. A relocation changes neither a machine nor
    a stored record, so all the children of a MAP can share one. It caches what it has worked out.
    """

    def __init__(self, old: Tree, new: Tree, graph: NodeComposeRendered) -> None:
        self.old = old
        self.new = new
        self._new_graph = graph
        self._landmarks = Landmarks(old, new)
        self._moved_bodies: dict[Address, dict[int, tuple[int, Relocation]]] = {}
        self._pairings: dict[tuple[Address, Address], BodyPairing] = {}

    def old_item(self, old_address: Sequence[int]) -> Any:
        return item_at(self.old["items"], old_address)

    def new_item(self, new_address: Sequence[int]) -> Any:
        return item_at(self.new["items"], new_address)

    # Records

    def record(self, old: Mapping[str, Any]) -> Record:
        """A copy of a machine's stored record that is valid in the new graph."""
        if self.old == self.new:
            return dict(old)

        old_frames = old["frames"]
        slot = self._replacement_of_a_wait(old)
        if slot is not None:
            old_frames = [frame for frame in old_frames if frame["kind"] != "wait"]
        else:
            # A position that has no address of its own is found from the slot before it.
            slot = self._new_slot(old.get("behind") or old["position"], _THE_POSITION)

        fitted = self._fit_frames(old_frames, slot)
        for old_frame, new_index in zip(old_frames, fitted.new_indices, strict=True):
            if old_frame["kind"] == "target of into()":
                self._check_operand(old_frame, fitted.frames[new_index])
        for frame in fitted.frames:
            frame["state"] = {
                name: self._new_pair(pair, fitted.new_indices)
                for name, pair in frame["state"].items()
            }
        contexts = [self._new_context(context) for context in old.get("contexts", ())]
        if "behind" in old:
            slot += 1
        return {
            **old,
            "position": position_of(self._new_graph, slot),
            "stack": [self._new_address(entry, "a return address") for entry in old["stack"]],
            "frames": fitted.frames,
            "contexts": contexts,
            "jump": self._new_pair(old["jump"], fitted.new_indices),
            "halt": self._new_pair(old["halt"], fitted.new_indices),
        }

    def _replacement_of_a_wait(self, old: Mapping[str, Any]) -> int | None:
        """If the run stands at a wait that has become something else, the slot where that begins.

        The old wait is then given up. Returns None in every other case.
        """
        if old["position"] is None or "behind" in old:
            return None
        old_address = old["position"][0]
        old_item = self.old_item(old_address)
        if not is_a_wait(old_item):
            return None
        new_address = self._new_address(old_address, _THE_POSITION)
        new_item = self.new_item(new_address)
        if new_item == old_item:
            return None
        if is_a_wait(new_item):
            # The new wait begins with the node that gives its name, if it has one. So the run goes
            # to the container of the whole WAIT or SLEEP.
            new_address = new_address[:-1]
        return slot_at(self._new_graph, [new_address, 0])

    def _fit_frames(self, old_frames: list[Record], slot: int) -> _FittedFrames:
        """Fit the old frames, which are outermost first, to a run that stands at ``slot``."""
        fitted = _FittedFrames(self._new_graph)
        since_last_call: list[Record] = []
        for frame in old_frames:
            # The kinds "call" and "handler call" are those of a CALL and of an INT.
            if frame["kind"].endswith("call"):
                call_slot = self._new_slot(frame["region"][0], "a call in progress")
                fitted.add_frames_around(call_slot, since_last_call)
                fitted.add_call(call_slot, frame)
                since_last_call = []
            else:
                since_last_call.append(frame)
        fitted.add_frames_around(slot, since_last_call)
        return fitted

    def _check_operand(self, old_frame: Record, new_frame: Record) -> None:
        """The target of an ``into()`` keeps its operand, so the same step must still give that."""
        old_step = _last_step_before_target(self.old, old_frame)
        new_step = _last_step_before_target(self.new, new_frame)
        if old_step != new_step:
            raise not_found(
                f"the into() that has passed on the value of {named(old_step)},",
                f"Its target would now get the value of {named(new_step)}. "
                + self._advice_on_renaming([old_step]),
            )

    def _new_context(self, context: Record) -> Record:
        pointer = self._new_address(context["ptr"], "a context's address")
        stack = context["stack"]
        if stack:
            stack = [
                [self._new_address(address, "a return address"), level] for address, level in stack
            ]
        return context | {"ptr": pointer, "stack": stack}

    def _new_pair(self, pair: list[Any], new_frame_indices: list[int]) -> list[Any]:
        """Translate a stored pair [kind, data]. Only those of exits refer to the graph."""
        match pair:
            case ["jump", [address, after]]:
                return ["jump", [self._new_address(address, "the target of a jump"), after]]
            case ["resume", jump]:
                return ["resume", self._new_pair(jump, new_frame_indices)]
            case ["raise", [error, _]]:
                # The trail is only for the error's note, which is no reason to refuse a graph.
                return ["raise", [error, []]]
            case ["abort", [why, errors, int(timer_frame)]]:
                return ["abort", [why, errors, new_frame_indices[timer_frame]]]
        return pair

    # Addresses and slots

    def find(self, address: Address) -> Address | None:
        """The new address for an old one, or None if there is no certain answer."""
        if self.old == self.new:
            return address
        try:
            return self._landmarks.find(address)
        except (LookupError, TypeError):
            # The old shape has no such address. It belongs to an earlier version of a DLLCompose.
            return None

    def route(self, old: StepRoute) -> StepRoute | None:
        """The new route to a step, or None if some part of it is not found."""
        relocation = self
        places = []
        children = []
        for depth, old_place in enumerate(old.places):
            found = [relocation.find(address) for address in old_place]
            place = tuple(address for address in found if address is not None)
            if len(place) < len(old_place):
                return None
            places.append(place)
            if depth < len(old.children):
                child = old.children[depth]
                if not has_bodies(relocation.new_item(place[-1])):
                    return None
                moved = relocation.bodies(old_place[-1]).get(child.body)
                if moved is None:
                    return None
                new_index, relocation = moved
                if not child.is_an_item:
                    child = attrs.evolve(child, index=new_index)
                children.append(child)
        return StepRoute(tuple(places), tuple(children))

    def _new_address(self, old_address: Sequence[int], what: str) -> list[int]:
        """Like ``find``, but refuses the graph if there is no answer. ``what`` is for the error."""
        new_address = self._landmarks.find(tuple(old_address))
        if new_address is not None:
            return list(new_address)
        _, first_leaf = next(leaves(self.old_item(old_address)), ((), "NOP"))
        raise not_found(
            f"{what}, {named(tag_of(first_leaf))} at {list(old_address)},",
            self._advice_on_renaming([first_leaf]),
        )

    def _new_slot(self, position: Position, what: str) -> int:
        """The slot of the new graph for a position in the old one."""
        if position is None or not position[0]:
            return slot_at(self._new_graph, position)  # The end or the top of the graph.
        old_address, offset = position
        new_address = self._new_address(old_address, what)
        _, start, end = locate(self._new_graph, tuple(new_address))
        old_item = self.old_item(old_address)
        new_item = self.new_item(new_address)

        if has_bodies(old_item) and has_bodies(new_item) and old_item["resumable"]:
            # All resumable steps have the same slots, so the offset holds whatever the bodies are.
            if not new_item["resumable"]:
                raise not_found(f"the resumable {named(tag_of(old_item))}")
        elif offset and old_item != new_item:
            # The offset counts slots of the old item, which say nothing about a changed container.
            offset_is_void = isinstance(old_item, list) or start + offset >= end
            if offset_is_void:
                raise not_found(f"{what}, at {old_address},")
        return int(start + offset)

    def _advice_on_renaming(self, lost_items: list[Any]) -> str:
        """Give the whole tag of a node that is gone, since messages show only the node's name."""
        advice = "An ALIAS helps only if the graph that saved the run had it already"
        new_tags = all_tags(self.new["items"])
        for _, leaf in leaves(lost_items):
            if isinstance(leaf, str) and is_a_node(leaf) and leaf not in new_tags:
                return f"If {named(leaf)} was renamed, write @Node(tag={leaf!r}). {advice}"
        return advice

    # The bodies of steps with children

    def bodies(self, address: Sequence[int]) -> dict[int, tuple[int, Relocation]]:
        """For the step at an old address: the new index and the relocation of each old body.

        The keys are the old indices. A body that cannot be found is left out.
        """
        old_address = tuple(address)
        if old_address not in self._moved_bodies:
            self._moved_bodies[old_address] = self._relocate_bodies(old_address)
        return self._moved_bodies[old_address]

    def _relocate_bodies(self, old_address: Address) -> dict[int, tuple[int, Relocation]]:
        new_address = tuple(self._new_address(old_address, _THE_POSITION))
        step = unaliased(locate(self._new_graph, new_address)[0])
        assert isinstance(step, StepWithChildren)
        old_bodies = self.old_item(old_address)["bodies"]
        new_bodies = self.new_item(new_address)["bodies"]
        moved = {}
        for old_index, new_index in self.pairing(old_address, new_address).new_indices.items():
            body = Relocation(old_bodies[old_index], new_bodies[new_index], step.graphs[new_index])
            moved[old_index] = (new_index, body)
        return moved

    def pairing(self, old_address: Address, new_address: Address) -> BodyPairing:
        """How the bodies of the step at ``old_address`` have moved in that at ``new_address``."""
        addresses = (old_address, new_address)
        if addresses not in self._pairings:
            old_step = self.old_item(old_address)
            self._pairings[addresses] = pair_bodies(old_step, self.new_item(new_address))
        return self._pairings[addresses]

    def count_bodies(self, old: Mapping[str, Any]) -> int:
        """How many bodies the resumable step had, at which this stored record stands."""
        return len(self.old_item(old["position"][0])["bodies"])

    def lost_body(self, address: Sequence[int], index: int) -> SnapshotError:
        """The error for a body that has a child under way, and that ``bodies`` leaves out."""
        body = self.old_item(address)["bodies"][index]
        advice = self._advice_on_renaming(body["items"])
        return not_found(f"body {index}, which is under way,", advice)


def _last_step_before_target(graph: Tree, frame: Record) -> str:
    """The tag of the last step or CALL in front of the ``into()`` target that has this frame."""
    (head_address, _), target_number = frame["region"]
    # The container has the head, the source, and then the targets.
    stage = item_at(graph["items"], [*head_address[:-1], target_number + 1])
    last_step = "NOP"
    for _, leaf in leaves(stage):
        tag = tag_of(leaf)
        if is_a_node(tag) or is_a_wait(tag) or tag.startswith("CALL("):
            last_step = tag
    return last_step


class _FittedFrames:
    """The stored frames of a machine in the new graph, which are added from the outermost in."""

    def __init__(self, graph: NodeComposeRendered) -> None:
        self._graph = graph
        self._table = table_of(graph)
        self._callee = self._table.whole  # The slots that the innermost call so far runs.
        self.frames: list[Record] = []
        self.new_indices: list[int] = []  # For each old frame so far, its index in ``frames``.

    def add_frames_around(self, slot: int, old_frames: list[Record]) -> None:
        """Add a frame for each region around ``slot`` in the callee, with the old frames' state."""
        if not self._callee.start <= slot <= self._callee.end:
            raise not_found("the rest of a call in progress")
        around = regions_around(self._table, slot, self._callee.start)
        regions = [region for region in reversed(around) if region.kind]
        indices = _fit([frame["kind"] for frame in old_frames], [each.kind for each in regions])
        old_frame_at = dict(zip(indices, old_frames, strict=True))
        for index, region in enumerate(regions):
            self._add(region, old_frame_at.get(index))

    def add_call(self, slot: int, old_frame: Record) -> None:
        """Add the frame of the CALL or INT at ``slot``. Later frames lie within its callee."""
        for region in self._table.regions.get(slot, ()):
            if region.kind == old_frame["kind"]:
                self._callee = region
                self._add(region, old_frame)
                return
        raise not_found("a call in progress")

    def _add(self, region: Region, old_frame: Record | None) -> None:
        state = {}
        if old_frame is not None:
            state = old_frame["state"]
            self.new_indices.append(len(self.frames))
        self.frames.append({"region": reference_to_region(self._graph, region), "state": state})


def _fit(old_kinds: list[str], new_kinds: list[str]) -> list[int]:
    """For the kind of each old frame, the index of its region among ``new_kinds``.

    There is just one way to fit the frames if fitting from either end gives the same result.
    """
    from_outside = _earliest_matches(old_kinds, new_kinds)
    if len(from_outside) < len(old_kinds):
        raise not_found(f"the {old_kinds[len(from_outside)]} that the run is in")

    backwards = _earliest_matches(old_kinds[::-1], new_kinds[::-1])
    from_inside = [len(new_kinds) - 1 - index for index in reversed(backwards)]
    if from_outside != from_inside:
        raise not_found(f"the {', '.join(old_kinds)} that the run is in")

    for index, kind in enumerate(new_kinds):
        if index not in from_outside and kind not in _MAY_BE_NEW:
            raise not_found(f"{_THE_POSITION}, which is now inside a new {kind},")
    return from_outside


def _earliest_matches(wanted: list[str], among: list[str]) -> list[int]:
    """The first indices at which ``among`` has ``wanted`` in order, as far as it has them."""
    indices: list[int] = []
    for index, kind in enumerate(among):
        if len(indices) < len(wanted) and kind == wanted[len(indices)]:
            indices.append(index)
    return indices
